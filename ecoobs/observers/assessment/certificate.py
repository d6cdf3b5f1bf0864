"""A proof that an observer converges anywhere in a box."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ecoobs.errors import ArgumentError
from ecoobs.graph.frontend.lowering import lower
from ecoobs.observers import logarithms
from ecoobs.observers.convergence import leaves_point
from ecoobs.observers.lmi.enclosure import NotProved, enclose
from ecoobs.observers.lmi.inequalities import prove, solver
from ecoobs.observers.observer import Observer
from ecoobs.support import report
from ecoobs.support.box import bounds


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(report.Report):
    """The outcome of an attempt to prove convergence.

    Attributes
    ----------
    holds : bool
        Whether there is a proof. False does not mean that the observer diverges.
    decay_rate : float
        The size ``sqrt(eᵀ P e)`` of the error falls at least as fast as ``exp(-decay_rate t)``,
        while state and estimate stay in the box. NaN if there is no proof.
    lyapunov : ndarray or None
        P, in the order and the units of the plant's states. For an observer on the log scale, e is
        the error in the logarithms of the populations.
    """

    holds: bool
    decay_rate: float
    lyapunov: np.ndarray | None
    _summary: str

    def __str__(self) -> str:
        return self._summary


def certify(obs: Observer, box: Mapping[str, tuple[float, float]]) -> Certificate:
    """Try to prove that an observer's error decays while state and estimate stay in a box.

    The proof is a quadratic Lyapunov function, common to an enclosure of all the Jacobians in the
    box. It takes the observer's model to be right and the outputs to be free of noise. This needs
    cvxpy, the extra ``certify``.

    Parameters
    ----------
    obs : Observer
    box : dict
        ``{name: (low, high)}`` for each state and input that the Jacobian depends on.

    Notes
    -----
    By the mean value theorem the error follows ``e' = D e``, with D in the convex hull of the
    Jacobians of ``f - K h`` over the box. A semidefinite program seeks one ``P > 0`` that meets the
    linear matrix inequality (LMI) ``DᵀP + PD + 2αP < 0`` at every vertex of an enclosing polytope;
    for a map, ``DᵀPD < exp(-2α dt) P``. Bisection finds the largest α, and P is then checked with
    bounds on the rounding errors.

    References
    ----------
    S. Boyd, L. El Ghaoui, E. Feron and V. Balakrishnan, Linear Matrix Inequalities in System and
    Control Theory, SIAM, 1994.
    """
    if not isinstance(obs, Observer):
        raise ArgumentError(
            f"certify takes an observer, as eo.observer(plant) makes, not {type(obs).__name__}."
        )
    solver()
    plant = obs.plant
    try:
        polytope = enclose(*logarithms.with_box(plant, box, obs.scale), obs.gain)
        rate, P = prove(polytope)
    except NotProved as reason:
        return Certificate(
            False,
            math.nan,
            None,
            f"Not proved: {reason}.\nThe observer may converge all the same. A smaller box, or "
            "the gain of eo.observer(plant, box=box), may have a proof.",
        )
    error = "error in the logarithms" if obs.scale == "log" else "error"
    since = "" if lower(plant).graph.is_autonomous else ", from time 0 on,"
    ranges = zip(plant.state_labels + plant.input_labels, *bounds(plant, box), strict=True)
    rows = [(k, "any", "") if np.isnan(low) else (k, low, high) for k, low, high in ranges]
    lines = [
        f"Proved: the {error} decays at a rate of at least {rate:.4g}{since} while state and "
        "estimate stay in the box.",
        report.table([("", "low", "high"), *rows], most=1 + len(rows)),
    ]
    if obs._orbit is None and leaves_point(plant, obs._local):
        lines.append(
            "The plant is unstable at the design point. Unless a controller holds it, it may leave "
            "the box, and the proof then says nothing."
        )
    return Certificate(True, rate, P, "\n".join(lines))
