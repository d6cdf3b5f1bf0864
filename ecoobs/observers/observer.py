"""The Luenberger observer ``z' = f(z, u) + K (y - h(z, u))``."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from typing import Any

import control
import numpy as np

from ecoobs.analysis.equilibria.equilibria import Point
from ecoobs.analysis.linear import spectrum
from ecoobs.analysis.linear.subspace import unobservable_subspace
from ecoobs.analysis.observability import fixed_modes, verdict
from ecoobs.errors import ArgumentError, listing, warn
from ecoobs.graph.frontend.interface import MISSING
from ecoobs.graph.frontend.lowering import Params
from ecoobs.graph.graph import Lowered
from ecoobs.observers import assembly, convergence, logarithms
from ecoobs.observers.design import gains
from ecoobs.observers.design.box_gain import point_in
from ecoobs.observers.design.problem import DesignProblem, given_gain
from ecoobs.observers.orbits.search import Verification, design_along
from ecoobs.support import arguments, report
from ecoobs.systems.blocks import OrderedDiagram
from ecoobs.systems.model import as_model
from ecoobs.systems.stochastic.noise import Noise

_LOG_ADVICE = "On the log scale, every count and the start of every population must be above zero."


class Observer(OrderedDiagram):
    """A Luenberger observer, as `observer` makes it: a `control.InterconnectedSystem`.

    Its inputs are the plant's outputs, then the plant's inputs. Its states and outputs are the
    estimates, ``<state>_hat``, in the plant's order. It keeps its own parameter values in any
    interconnection, and ``params=`` does not reach it.

    Attributes
    ----------
    plant : Model
        The model that it was designed for.
    scale : {"linear", "log"}
        The scale of the correction, and so of `gain` and `noise_gain`.
    gain : ndarray
        K, with a row for each state and a column for each output.
    poles : ndarray
        The eigenvalues of ``A - KC`` at the design point. Along an orbit there are none.
    decay_rate : float
        The rate, per unit of model time, at which a small error dies away. Along an orbit, it is
        minus the error's largest Lyapunov exponent.
    noise_gain : float
        The H2 norm from measurement noise to estimation error. Along an orbit, NaN.
    fixed_modes : ndarray
        The poles that no gain can move, if the plant is not observable.
    """

    _keeps_params, _is_wired = True, False

    def __init__(
        self, problem: DesignProblem, gain: np.ndarray, name: str, orbit: Verification | None = None
    ) -> None:
        plant, linear, parts, scale = problem.model, problem.linear, problem.parts, problem.scale
        self.plant, self.scale, self._gain, self._orbit = plant, scale, gain, orbit
        self._inputs, self._local, self._on_scale = problem.inputs, problem.natural, linear
        if orbit is None:
            self.poles = gains.error_poles(linear, gain)
            self.decay_rate = spectrum.decay_rate(self.poles, linear.time)
        else:
            self.poles, self.decay_rate = np.empty(0, dtype=complex), orbit.decay_rate
        if scale == "log":
            self._advice = _LOG_ADVICE
        if len(parts) == 1:
            members = assembly.blocks_of(plant, gain, parts[0], scale)
        else:
            numbers = sorted(range(len(parts)), key=lambda k: parts[k].states)
            members = [
                assembly.subsystem(
                    assembly.blocks_of(plant, gain, parts[k], scale), f"block{k + 1}"
                )
                for k in numbers
            ]
        estimates = assembly.hats(plant.state_labels)
        super().__init__(
            blocks=members,
            inputs=plant.output_labels + plant.input_labels,
            outputs=estimates,
            states=[label for each in members for label in each.state_labels],
            order=estimates,  # the blocks of a cascade may interleave in the plant's order
            name=name,
        )
        self._resting = {label + arguments.HAT: value for label, value in plant._resting.items()}

    @property
    def gain(self) -> np.ndarray:
        """K, as a copy: for another gain, make another observer."""
        return self._gain.copy()

    @functools.cached_property
    def noise_gain(self) -> float:
        """The H2 norm from measurement noise to estimation error."""
        return np.nan if self._orbit else gains.noise_gain(self._on_scale, self._gain)

    @functools.cached_property
    def fixed_modes(self) -> np.ndarray:
        """The poles that no gain can move."""
        if self._orbit:
            return np.empty(0, dtype=complex)
        return fixed_modes(self._on_scale, unobservable_subspace(self._on_scale))

    def _require_positive(self, start: np.ndarray, counts: np.ndarray) -> None:
        """On the log scale, refuse a start or a count that has no logarithm."""
        if self.scale == "log":
            logged = logarithms.logged_states(self.plant, self.scale)
            names = np.array(self.plant.state_labels)[logged]
            logarithms.require_positive(names, start[logged], "in the estimate")
            logarithms.require_positive(self.plant.output_labels, counts, "in a count")

    def _rhs(self, t: float, x: Any, u: Any) -> np.ndarray:
        if np.size(x) == self.nstates and np.size(u) == self.ninputs:  # or else it is explained
            # A solver's trial step may overshoot below zero, which it then corrects.
            state = np.ravel(x) if self.dt else np.abs(np.ravel(x))
            self._require_positive(state, np.ravel(u)[: self.plant.noutputs])
        return super()._rhs(t, x, u)

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        return super()._lower({}, (MISSING,) if MISSING in live else ())

    def __str__(self) -> str:
        plant, linear = self.plant, self._on_scale
        rows = [(name, *row) for name, row in zip(plant.state_labels, self._gain, strict=True)]
        scale = ", on the log scale" if self.scale == "log" else ""
        lines = [
            f"Observer of {listing(plant.state_labels)} from {listing(plant.output_labels)}{scale}",
            report.table([row[:9] for row in [("gain", *plant.output_labels), *rows]]),
        ]
        if self._orbit:
            rate = f"Decay rate along the orbit: {self.decay_rate:.4g}"
            return "\n".join([*lines, rate, f"It converged from {self._orbit.share}."])
        lines += [
            f"Poles: {report.modes(self.poles)}",
            f"Decay rate: {self.decay_rate:.4g} "
            f"(the uncorrected model: {spectrum.decay_rate(linear.poles, linear.time):.4g})",
            f"Noise gain: {self.noise_gain:.4g}",
        ]
        if self.fixed_modes.size:
            lines.append(f"Fixed modes: {report.modes(self.fixed_modes)}")
        return "\n".join(lines)


def observer(
    plant: control.InputOutputSystem,
    at: Point | None = None,
    *,
    gain: Any = None,
    poles: Any = None,
    decay_rate: float | None = None,
    noise_gain: float | None = None,
    noise: Noise | None = None,
    box: Mapping[str, tuple[float, float]] | None = None,
    cascade: bool = False,
    name: str = "observer",
    scale: str = "linear",
    along: control.TimeResponseData | None = None,
) -> Observer:
    """Design a Luenberger observer, which recovers a plant's states from its outputs.

    Give at most one specification. With none, the gain is a moderate one that is never slower
    than the uncorrected model. Every design is verified on the linearisation, so convergence is
    assured only near `at`. For a cycle or a chaotic orbit, use `along`.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
    at : Equilibrium, sequence or mapping, optional
        The design point, as for `linearize`. With a `box` that holds no single positive
        equilibrium, the default is the middle of the box.
    gain : array_like, mapping or DataFrame, optional
        K itself; names, where it has them, decide the order. With `cascade`, also a list of each
        block's gain.
    poles : array_like, optional
        The eigenvalues of ``A - KC``; they may repeat, and fixed modes may be left out. With
        `cascade`, a list of each block's, or all of them in the order of the blocks.
    decay_rate : float, optional
        The least rate, per unit of model time, at which a small error is to die away.
    noise_gain : float, optional
        A budget for the observer's `noise_gain`. The gain is the fastest that a local search
        finds within it; `tradeoff` shows what each budget buys.
    noise : Noise, optional
        Gives the steady-state Kalman gain, in predictor form for a map, with the noise's scale
        linearised at `at`. An exosystem's process noise is its `drift`. A flow is taken to be
        counted once in each unit of time.
    box : dict, optional
        ``{name: (low, high)}``. Gives a moderate gain that `certify` proves on that box, at a rate
        of at least `decay_rate` if that is given too. This needs cvxpy, the extra ``certify``.
    cascade : bool, default False
        Design each block of `cascade` alone, and chain the block observers. The blocks share one
        budget of `noise_gain`.
    name : str, default "observer"
    scale : {"linear", "log"}
        With "log" the correction acts on the logarithms of the populations, by the error in those
        of the outputs, so estimates stay positive. Starts and counts must then be positive too.
        `gain` and `noise_gain` refer to the logarithms. Exosystems stay linear.
    along : control.TimeResponseData, optional
        A run of the plant from `simulate`, in place of `at`. The gain is searched for on that
        orbit, and verified further along it from starts up to a factor of 3 off. It goes with
        `cascade`, or with a `gain` that is to be verified, but with no other specification.

    Raises
    ------
    EcoobsError
        If the outputs do not allow the design, with what else to observe. Also if `along` is no
        orbit of the plant, or no gain is found under which a small error decays along it.

    Warns
    -----
    EcoobsWarning
        If a given gain does not stabilise, or if some modes cannot be moved. Also if the plant is
        unstable at the design point, and the observer fails in trial runs that leave it. A point
        given as `at` or by `box` is taken to be held by a controller, if the inputs can do that.
        With `along`, if under 95 % of the verification's starts converge.

    Notes
    -----
    The observer is ``z' = f(z, u) + K (y - h(z, u))``; for a map, z' is the next estimate. Near the
    design point the error ``e = x - z`` follows ``e' = (A - KC) e``, with ``A = ∂f/∂x`` and
    ``C = ∂h/∂x``. If ``A - KC`` is stable and the point is a Lyapunov stable equilibrium, a small
    error decays exponentially. The gain comes from:

    - the default and `decay_rate`: the Riccati equation of ``(A + αI, C)``, which puts every pole
      to the left of -α; for a map, that of ``(A exp(α dt), C)``;
    - `poles`: pole placement on the dual pair ``(Aᵀ, Cᵀ)``;
    - `noise`: ``K = P Cᵀ R⁻¹``, where ``A P + P Aᵀ + Q - P Cᵀ R⁻¹ C P = 0``;
    - `noise_gain`: the largest decay rate subject to a bound on the H2 norm of
      ``(sI - A + KC)⁻¹ K``;
    - `box`: the linear matrix inequalities (LMIs) of `certify`, solved for P and ``Y = PK``;
    - `along`: the least mean logarithm of the error, in runs from far starts along the orbit.

    On the log scale the same holds for ``log x`` and ``log y``. With ``c = K log(y / h(z, u))``, a
    flow's observer is ``z' = f(z, u) + z c`` and a map's ``z' = f(z, u) exp(c)``, entry by entry.
    A count that is NaN is missing, and skips its own correction.

    References
    ----------
    V. Sundarapandian, Local observer design for nonlinear systems, Math. Comput. Model. 35 (2002)
    25-36; Observer design for discrete-time nonlinear systems, same volume, 37-44.
    """
    spec = dict(gain=gain, poles=poles, decay_rate=decay_rate, noise_gain=noise_gain, noise=noise)
    spec = {key: value for key, value in spec.items() if value is not None}
    name = arguments.signal_names([name], "the name")[0]
    arguments.choice(scale, "scale", logarithms.SCALES)
    if along is not None:
        others = {**spec, "at": at, "box": box, "gain": None}
        if clashing := [f"{key}=" for key, value in others.items() if value is not None]:
            raise ArgumentError(
                f"along= designs for a whole orbit, not a point: leave out {listing(clashing)}."
            )
        problem, K, found = design_along(plant, along, gain, cascade, scale)
        return Observer(problem, K, name, found)
    point_given = at is not None or box is not None
    if box is not None:
        spec["box"] = box, spec.pop("decay_rate", None)
        if cascade:
            raise ArgumentError("box= designs the whole gain at once: leave out cascade=True.")
        at = point_in(as_model(plant), box) if at is None else at
    if len(spec) > 1:
        raise ArgumentError(f"Give only one of {listing(f'{key}=' for key in spec)}.")
    problem = DesignProblem.of(plant, at, cascade, scale)
    if gain is None:
        K = problem.solve(lambda designs: problem.gain(designs, spec))
    else:
        K = given_gain(problem.model, problem.parts, gain)
    linear, unverified = problem.linear, gain is not None or box is not None
    if unverified and linear.stability(gains.error_poles(linear, K)) != "stable":
        advice = "Leave gain= out to have one designed."
        _warn_unstable_gain(
            problem, K, advice if box is None else "The point at= lies outside the box."
        )
    elif convergence.loses_track(problem, K, point_given):
        warn(convergence.lost_track_message(problem, "the observer"))
    return Observer(problem, K, name)


def _warn_unstable_gain(problem: DesignProblem, K: np.ndarray, advice: str) -> None:
    model, linear = problem.model, problem.linear
    observability = verdict(model, linear, unobservable_subspace(linear))
    warn(
        "This gain does not stabilise the observer, so the estimate will not converge: "
        f"A - KC has the poles {report.modes(gains.error_poles(linear, K))}. "
        f"{advice if observability.detectable else observability}"
    )
