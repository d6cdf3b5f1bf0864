"""Designing a gain whose convergence can be proved on a box.

With ``Y = PK``, the Lyapunov inequality at each vertex ``(A, C)`` of the Jacobians' polytope is
an LMI in P and Y: ``(PA - YC) + (PA - YC)ᵀ + 2αP < 0``. See `ecoobs.observers.lmi.inequalities`.
"""

import bisect
import contextlib
import functools
from typing import Any

import numpy as np

from ecoobs.analysis.equilibria.equilibria import operating_point
from ecoobs.analysis.linear import spectrum
from ecoobs.analysis.linear.rates import characteristic_rate, target_decay_rate
from ecoobs.errors import EcoobsError, quiet
from ecoobs.observers.lmi.enclosure import NotProved, Polytope, enclose
from ecoobs.observers.lmi.inequalities import TOLERANCE, Inequalities, prove, solver
from ecoobs.support import arguments
from ecoobs.support.box import bounds
from ecoobs.systems.model import Model

_HALVINGS = 20  # of the rate, before a design is given up


def point_in(model: Model, box: Any) -> dict[str, float]:
    """Give the ``at=`` of a box: the usual design point if it lies inside, or else the middle."""
    low, high = bounds(model, box)
    point, found = np.append(np.zeros(model.nstates), model._usual_u), False
    with contextlib.suppress(EcoobsError), quiet():  # the design does not depend on this point
        point, found = np.concatenate(operating_point(model, None)), True
    if not found or ((point < low) | (point > high)).any():
        point = np.where(np.isnan(low), point, (low + high) / 2)
    return dict(zip(model.state_labels + model.input_labels, point, strict=True))


def gain_for_box(model: Model, box: Any, decay_rate: float | None) -> np.ndarray:
    """Give a moderate gain that `certify` proves on a box, with at least this rate if given.

    The default rate is typical of the model, but at most half of the best that can be proved,
    near which gains grow without bound.
    """
    asked = None if decay_rate is None else arguments.positive(decay_rate, "decay_rate")
    solver()
    try:
        polytope = enclose(model, box)
    except NotProved as reason:
        raise EcoobsError(f"No gain can be proved to work on this box: {reason}.") from None
    design = functools.cache(Inequalities(polytope).gain)

    def proved(rate: float, least: float) -> np.ndarray | None:
        """Design for a rate, and keep the gain only if the proof that users will ask for holds."""
        if (gain := design(rate)) is not None:
            with contextlib.suppress(NotProved):
                proved_rate, _ = prove(enclose(model, box, gain), enough=least)
                if proved_rate >= least:
                    return gain
        return None

    if asked:
        for margin in (1 + TOLERANCE, 1.05, 1.25):
            if (gain := proved(margin * asked, asked)) is not None:
                return gain
    rates = ((asked or 2 * _default_rate(polytope)) * 0.5 ** np.arange(_HALVINGS)).tolist()
    first = bisect.bisect(rates, False, key=lambda rate: design(rate) is not None)
    for rate in rates[max(first, 1) if asked else first + 1 :][:3]:
        if (gain := proved(rate, rate if asked else 0)) is None:
            continue
        if not asked:
            return gain
        raise EcoobsError(
            f"No gain was found with a proof of decay_rate={asked:g} on this box, though at "
            f"least {rate:.3g} can be proved. Ask for less, take a smaller box, or observe more."
        )
    raise EcoobsError(
        "No gain was found that can be proved to work on all of this box. Take a smaller box, "
        "clear of extinctions, or observe more: eo.observability tells whether the outputs suffice."
    )


def _default_rate(polytope: Polytope) -> float:
    """Give a rate typical of the model at the box's centre, and above its open-loop rate."""
    time, n = polytope.time, len(polytope.extent)
    middle = polytope.vertices.mean(axis=0)
    rates = spectrum.eigenvalues(np.where(np.abs(middle) > 1e-12 * polytope.size, middle, 0)[:n])
    neutral = 1 if time.discrete else 0
    poles = rates * time.step + neutral
    # Where the Jacobian vanishes at the centre, take the rates from the box's edges.
    edges = spectrum.eigenvalues(polytope.size[:n])
    moves = np.abs(rates).max() > 1e-6 * np.abs(edges).max()
    typical = characteristic_rate(poles if moves else edges * time.step + neutral, time)
    rate = target_decay_rate(spectrum.decay_rate(poles, time), typical)
    return min(rate, 1 / time.step) if time.discrete else rate
