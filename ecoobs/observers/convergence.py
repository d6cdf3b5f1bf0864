"""Convergence by simulation, also along the orbits that leave an unstable design point.

A stable ``A - KC`` assures convergence only while the plant stays near the design point. Along
another orbit x(t) the error follows ``e' = (A(x(t)) - K C(x(t))) e``, which may grow.
"""

import dataclasses
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ecoobs.analysis.linear import spectrum
from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.analysis.linear.subspace import natural_units, unobservable_subspace
from ecoobs.analysis.observability import fixed_modes
from ecoobs.errors import Message, option
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.graph.ode import ensemble
from ecoobs.observers.assembly import corrected, innovation
from ecoobs.observers.design.gains import error_poles
from ecoobs.observers.design.problem import DesignProblem
from ecoobs.support import report
from ecoobs.systems.model import Model
from ecoobs.systems.timebase import TimeBase

CHECKS = 20  # how often, over the horizon, the error is checked
_TIME_CONSTANTS = 100
_LEAST_STEPS = 1000  # on a chaotic orbit, an unstable error can stay small for dozens of steps
_TRIALS = 16


@dataclass(frozen=True)
class ConvergenceTest:
    """When a run of a plant and its observer counts as converged.

    The states at `estimates` must be within `tolerance` times `sizes` of those at `truths`, at
    two checks in a row. Away from an equilibrium that is too little: an error can dip and grow
    again, or round to exactly zero. So a `lasting` test perturbs the estimate by a thousandth of
    the tolerance at each check, and asks that the last quarter of the checks all pass.
    """

    time: TimeBase
    start: float
    horizon: float
    sizes: np.ndarray
    truths: np.ndarray
    estimates: np.ndarray
    tolerance: float
    lasting: bool

    @property
    def span(self) -> float:
        """The time between two checks."""
        return _whole_steps(self.horizon / CHECKS, self.time)

    def run(self, system: Lowered, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tell which rows of states and inputs converge, and which blow up."""
        converged, blew_up = np.zeros((2, len(x)), dtype=bool)
        active, passes = np.arange(len(x)), np.zeros(len(x), dtype=int)
        limits = self.tolerance * self.sizes[self.truths]
        for k in range(CHECKS):
            x = _advance(system, self.time, self.start + k * self.span, self.span, x, u, self.sizes)
            finite = np.isfinite(x).all(axis=1)
            with np.errstate(all="ignore"):
                near = (np.abs(x[:, self.truths] - x[:, self.estimates]) < limits).all(axis=1)
            passes = np.where(near & finite, passes + 1, 0)
            done = (passes >= CHECKS // 4) & (k == CHECKS - 1) if self.lasting else passes >= 2
            converged[active], blew_up[active] = done, ~finite
            x, u, active, passes = (each[finite & ~done] for each in (x, u, active, passes))
            if not active.size:
                break
            if self.lasting:
                signs = np.random.default_rng(k).choice([-1, 1], len(self.estimates))
                x[:, self.estimates] *= 1 + 1e-3 * self.tolerance * signs
        return converged, blew_up


def default_horizon(linear: Linearization, decay_rate: float, lasting: bool) -> float:
    """Give 100 time constants of the observer or of the model, whichever is slower."""
    rates = [rate for rate in (decay_rate, linear.speed) if 0 < rate < np.inf]
    horizon = _TIME_CONSTANTS / min(rates, default=1 / linear.time.step)
    if lasting and linear.time.discrete:
        return max(horizon, _LEAST_STEPS * linear.time.step)
    return horizon


def leaves_point(model: Model, linear: Linearization) -> bool:
    """Tell whether a plant is unstable at a point, and nonlinear, so that where it goes matters."""
    return linear.stability(linear.poles) == "unstable" and not lower(model).graph.is_linear


def perturbed_states(linear: Linearization, count: int) -> np.ndarray:
    """Give states 0.1 to 1 % from an unstable point, along its growing modes, on both sides."""
    units, random = natural_units(linear), np.random.default_rng(0)
    poles, modes = np.linalg.eig(linear.A * units / units[:, None])
    rates = linear.time.decay_rates(poles)
    growing = modes[:, rates <= 1e-6 * rates.min()]
    basis = np.hstack([growing.real, growing.imag])
    directions = random.normal(size=(math.ceil(count / 2), basis.shape[1])) @ basis.T
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    offsets = np.hstack([directions, -directions]).reshape(-1, len(units))[:count] * units
    offsets *= 10 ** random.uniform(-3, -2, (count, 1))
    return linear.x + np.where(linear.x == 0, np.abs(offsets), offsets)  # none becomes negative


def attractor_states(
    model: Model, linear: Linearization, u: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """Give states that a plant reaches from near an unstable point, and the time that it took.

    That is 20 time constants of the growth. A row is not finite if the plant diverges.
    """
    growth = -spectrum.decay_rate(linear.poles, linear.time)
    duration = _whole_steps(min(20 / growth, _longest_run(linear)), linear.time)
    x, held = perturbed_states(linear, count), np.tile(u, (count, 1))
    states = _advance(lower(model), linear.time, 0, duration, x, held, natural_units(linear))
    return states, duration


def loses_track(problem: DesignProblem, gain: np.ndarray, point_given: bool) -> bool:
    """Tell whether the plant leaves its design point, and trial runs of the observer then fail.

    A point that the user gave, and that the inputs can stabilise, is taken to be held by control.
    """
    model, linear, n = problem.model, problem.natural, problem.model.nstates
    if not leaves_point(model, linear) or (point_given and _stabilizable(problem)):
        return False
    x, start = attractor_states(model, linear, problem.inputs, _TRIALS)
    if not np.isfinite(x).all():
        return True
    decay_rate = spectrum.decay_rate(error_poles(problem.linear, gain), linear.time)
    horizon = default_horizon(linear, decay_rate, lasting=True)
    # Where the error has no time to decay, start within the tolerance and look for growth.
    error = 1e-2 if horizon <= _longest_run(linear) else 1e-4
    z = x * (1 + error * np.random.default_rng(0).uniform(-1, 1, x.shape))
    test = ConvergenceTest(
        linear.time,
        start,
        min(horizon, _longest_run(linear)),
        sizes=np.tile(np.maximum(natural_units(linear), np.abs(x).max(axis=0)), 2),
        truths=np.arange(n),
        estimates=n + np.arange(n),
        tolerance=1e-3,
        lasting=True,
    )
    plant = lower(model)
    scales = model._layout.scaling(problem.scale).names
    graph = _with_observer(plant.graph, scales, problem.scale, linear.time.discrete)
    loop = Lowered(graph, np.append(plant.values, gain.T), ())
    converged, _ = test.run(loop, np.hstack([x, z]), np.tile(problem.inputs, (_TRIALS, 1)))
    return not converged.all()


def lost_track_message(problem: DesignProblem, subject: str) -> Message:
    """Word the warning for `loses_track`."""
    linear = problem.natural
    growing = [pole for pole in linear.poles if linear.stability(np.array([pole])) == "unstable"]
    message = Message(
        f"The plant is unstable at the design point (eigenvalues {report.modes(growing)}), so it "
        f"will not stay there, and in trial runs {subject} did not converge once it had left, or "
        "the plant diverged. For a cycle or a chaotic orbit, give eo.observer a run of the plant "
        "from eo.simulate as "
    )
    message += option("along") + ", with " + option("scale", "log") + ". "
    message += "Or use eo.estimate or eo.estimator, whose gain follows the state."
    if _stabilizable(problem):
        message += " If a controller holds the plant at this point, pass the point as "
        message += option("at") + "."
    return message


def _stabilizable(problem: DesignProblem) -> bool:
    """Tell whether every growing mode is controllable: that is, observable in ``(Aᵀ, Bᵀ)``."""
    linear = problem.natural
    _, B, _, _ = lower(problem.model).matrices(0, linear.x, problem.inputs)
    dual = dataclasses.replace(linear, A=linear.A.T, C=B.T, x=1 / natural_units(linear))
    return linear.stability(fixed_modes(dual, unobservable_subspace(dual))) != "unstable"


def _longest_run(linear: Linearization) -> float:
    """Bound the work where the growth is very slow beside the plant's fastest rate."""
    longest = 1e4 / linear.speed
    return min(longest, 1e5 * linear.time.step) if linear.time.discrete else longest


def _whole_steps(duration: float, time: TimeBase) -> float:
    return time.step * math.ceil(duration / time.step) if time.discrete else duration


def _advance(
    system: Lowered,
    time: TimeBase,
    start: float,
    span: float,
    x: np.ndarray,
    u: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    if time.discrete:
        times = start + time.step * np.arange(round(span / time.step))
        return ensemble.iterate_batch(system, times, x, u)
    return ensemble.integrate_batch(system, start, start + span, x, u, sizes)


@derived
def _with_observer(graph: Graph, scales: tuple[str, ...], scale: str, discrete: bool) -> Graph:
    """Join a plant and its observer. The gain follows the parameters, so one graph serves all."""
    n, m = graph.nx, graph.ny

    def build(t: ca.SX, states: ca.SX, u: ca.SX, constants: ca.SX) -> tuple[ca.SX, ca.SX]:
        (x, z), (p, K) = split(states, [n, n]), split(constants, [graph.nparams, n * m])
        (f, y), (f_hat, y_hat) = graph(t, x, u, p), graph(t, z, u, p)
        correction = ca.reshape(K, n, m) @ innovation(y, y_hat, scale)
        return ca.vertcat(f, corrected(f_hat, z, correction, scales, discrete)), y

    return Graph(2 * n, graph.nu, graph.nparams + n * m, build, graph.opaque)
