"""One constant gain for an orbit: a search on one part of it, and a check on another.

The gain minimises the mean logarithm of the error in simulated runs that start far off. That
rewards a wide basin and fast decay. Once a run has converged, a little noise on the states and
the outputs sets its error, which keeps the gain moderate but not zero. The cost is not smooth on a
chaotic orbit, so the search is by differential evolution, which starts from the Kalman gains along
the orbit.
"""

from typing import Any, NamedTuple

import control
import numpy as np
import scipy.optimize

from ecoobs.errors import ArgumentError, EcoobsError, Message, option, quiet, warn
from ecoobs.observers.design.problem import DesignProblem, given_gain
from ecoobs.observers.orbits import error_dynamics
from ecoobs.observers.orbits.orbit import Orbit, ReferenceRun, Stretch
from ecoobs.systems.model import Model, require_outputs

_FACTOR = 3  # by which a start may be off
MAX_STATES = 20
_TOLERANCE = 1e-3  # the relative error at which a run has converged
_NOISE = 1e-4  # relative: on the states over a `slow` time, and on the outputs over a `fast` one
_TIME_CONSTANTS = 60  # in a run of the search: about ten cycles
_LEAST_STEPS, _MOST_STEPS = 60, 1200  # in such a run
_STEP = 0.5  # of the `fast` time
_WINDOWS, _STARTS = 12, 4  # places on the orbit, and starts at each
_GENERATIONS = 40
_RANGE = 8  # of asinh of the gain's entries, in the orbit's units
_STATES = 31  # of the orbit, kept for `basin`
_ENOUGH = 0.95  # of the starts; if fewer converge, there is a warning


class Verification(NamedTuple):
    """How a gain does on a part of the orbit that the search did not see.

    `states` are some of the orbit's, from which a run may begin at `time`.
    """

    decay_rate: float
    converged: int
    starts: int
    states: np.ndarray
    time: float

    @property
    def fraction(self) -> float:
        """The share of the starts that converged."""
        return self.converged / self.starts

    @property
    def share(self) -> str:
        """The same in words."""
        return f"{self.converged} of {self.starts} trial starts, up to a factor of {_FACTOR} off"


class OrbitDesign:
    """The search for a gain along an orbit, and its verification."""

    def __init__(self, orbit: Orbit) -> None:
        run, self.orbit = orbit.run, orbit
        if run.model.nstates > MAX_STATES:
            raise ArgumentError(
                f"along= takes up to {MAX_STATES} states, and the plant has {run.model.nstates}. "
                "Use eo.estimator, whose gain follows the state."
            )
        self.step = orbit.fast if orbit.time.discrete else _STEP * orbit.fast
        steps = np.clip(_TIME_CONSTANTS * orbit.slow / self.step, _LEAST_STEPS, _MOST_STEPS)
        self.horizon, span = steps * self.step, run.times[-1] - run.times[0]
        if run.endless:  # the search takes the run, or the end of a long one, and the check goes on
            length = np.clip(span, 4 * self.horizon, 12 * self.horizon)
            self.start = max(run.times[0], run.times[-1] - length)
            self.middle, self.end = self.start + length, np.inf
        else:
            self.horizon, self.start = min(self.horizon, span / 4), run.times[0]
            self.middle, self.end = self.start + span / 2, run.times[-1]
            if self.horizon < 10 * orbit.slow:
                raise ArgumentError(
                    f"along is too short: its inputs change, so the design cannot continue it. "
                    f"Give a run of at least {40 * orbit.slow:.3g} units of time."
                )

    def design(self, free: np.ndarray) -> tuple[np.ndarray, Verification]:
        """Search over the `free` entries of the gain, and again more widely if some starts fail."""
        stretch = self.orbit.stretch(self.start, self.middle, self.step)
        gains, attempts = self._kalman_gains(stretch, max(32, min(4 * free.sum(), 96))), []
        for effort in (1, 2):
            gains = self._evolve(stretch, gains, free, effort)
            attempts.append((gains[0], found := self.verify(gains[0])))
            if found.fraction == 1:
                break
        gain, _ = max(attempts, key=lambda each: (each[1].decay_rate > 0, each[1].fraction))
        # The starts that chose between the attempts would flatter the winner.
        return gain, found if len(attempts) == 1 else self.verify(gain, seed=1)

    def verify(self, gain: np.ndarray, seed: int = 0) -> Verification:
        """Give the error's decay rate, and run the observer from new starts with shorter steps."""
        orbit, random = self.orbit, np.random.default_rng([1, seed])
        length = (150 if orbit.time.discrete else 8) * self.horizon
        stretch = orbit.stretch(self.middle, min(self.middle + length, self.end), self.step / 3)
        rate = -error_dynamics.lyapunov_exponent(orbit, stretch, gain)
        wait = max(3 * self.horizon, 30 / rate if rate > 0 else 0)
        converged = []
        for window in _windows(stretch, min(wait, 0.75 * stretch.h.sum()), 2 * _WINDOWS):
            # Without noise, an unstable error could round to exactly zero.
            noisy = self._with_noise(window, 1e-12, random)
            errors = self._errors(window, random.uniform(-1, 1, (8, len(gain))))
            last, _ = error_dynamics.run_errors(orbit, noisy, gain[None], errors)
            converged.extend((np.abs(last[0]) < _TOLERANCE * orbit.units).all(axis=1))
        # Where the time matters, a state of the orbit belongs to its own time only.
        timeless = orbit.system.graph.is_autonomous
        rows = random.integers(len(stretch.t), size=_STATES) if timeless else np.array([0])
        states = stretch.x[rows]
        states[:, orbit.logged] = np.exp(states[:, orbit.logged])
        # An unstable error ends small only by chance, when a chaotic run happens to pass the truth.
        successes = int(sum(converged)) if rate > 0 else 0
        return Verification(rate, successes, len(converged), states, stretch.t[0])

    def _with_noise(self, window: Stretch, level: float, random: np.random.Generator) -> Stretch:
        orbit, h = self.orbit, window.h[:, None]
        change = level * orbit.units * np.sqrt(h / orbit.slow) * random.normal(size=window.f.shape)
        error = level * orbit.output_units * np.sqrt(orbit.fast / h)
        return window._replace(
            f=window.f + (change if orbit.time.discrete else change / h),
            y=window.y + error * random.normal(size=window.y.shape),
        )

    def _errors(self, window: Stretch, shares: np.ndarray) -> np.ndarray:
        """Turn shares from -1 to 1 into first errors.

        A population is off by a factor, and its past by the same. Others are off by up to a tenth.
        """
        orbit, layout = self.orbit, self.orbit.run.model._layout
        logs = shares[:, layout.sources] * np.log(_FACTOR)
        by_factor = np.where(orbit.logged, logs, window.x[0] * np.expm1(logs))
        return np.where(orbit.is_population[layout.sources], by_factor, 0.1 * shares * orbit.units)

    def _evolve(
        self, stretch: Stretch, gains: np.ndarray, free: np.ndarray, effort: int
    ) -> np.ndarray:
        """Improve a population of gains, and give it with the best first."""
        orbit, random = self.orbit, np.random.default_rng([0, effort])
        unit = orbit.units[:, None] / orbit.output_units
        unit = (0.3 * unit if orbit.time.discrete else unit / orbit.slow)[free]
        trials = []
        for window in _windows(stretch, self.horizon, effort * _WINDOWS):
            shares = random.uniform(-1, 1, (_STARTS, len(free)))
            # Most starts are near the corners, where convergence is hardest.
            errors = self._errors(window, np.cbrt(shares))
            trials.append((self._with_noise(window, _NOISE, random), errors))

        def matrices(points: np.ndarray) -> np.ndarray:
            result = np.zeros((len(points), *free.shape))
            result[:, free] = np.sinh(points) * unit
            return result

        def cost(columns: np.ndarray) -> np.ndarray:
            K = matrices(columns.T)
            runs = [error_dynamics.run_errors(orbit, window, K, e) for window, e in trials]
            logs = np.sort(np.hstack([mean for _, mean in runs]), axis=1)
            return logs.mean(axis=1) + logs[:, -logs.shape[1] // 8 :].mean(axis=1)

        points = np.arcsinh(gains[:, free] / unit)
        points[1:] += 0.1 * effort**2 * random.normal(size=points[1:].shape)
        found = scipy.optimize.differential_evolution(
            cost,
            [(-_RANGE, _RANGE)] * free.sum(),
            strategy="randtobest1bin",
            maxiter=_GENERATIONS,
            tol=0,
            atol=0.02,
            mutation=(0.4, 0.9),
            recombination=0.9,
            rng=random,
            polish=False,
            init=points,
            updating="deferred",
            vectorized=True,
        )
        return matrices(found.population[np.argsort(found.population_energies)])

    def _kalman_gains(self, stretch: Stretch, count: int) -> np.ndarray:
        """Give no gain, the mean and median Kalman gain for several noises, and single gains."""
        orbit = self.orbit
        stretch = Stretch(*(each[-_MOST_STEPS:] for each in stretch))
        A, C = orbit.jacobians(stretch)
        C, n = C * orbit.units / orbit.output_units[:, None], A.shape[1]
        ratios = np.logspace(-2, 4, 7)[:, None, None]  # of process to measurement variance
        P, gains = ratios * np.eye(n), []
        steps = error_dynamics.transitions(orbit, stretch, A)
        with quiet():
            for F, H, h in zip(steps, C, stretch.h, strict=True):
                R = orbit.slow / h * np.eye(len(H))
                K = np.linalg.solve(H @ P @ H.T + R, H @ P).mT
                closed = F @ (np.eye(n) - K @ H)
                P = closed @ P @ closed.mT + F @ K @ R @ (F @ K).mT
                P = np.clip(P + ratios * h / orbit.slow * np.eye(n), -1e12, 1e12)
                gains.append(F @ K if orbit.time.discrete else K / h)
        along = np.nan_to_num(gains[len(gains) // 4 :])
        single = np.random.default_rng(0).choice(np.concatenate(along), count)
        chosen = np.concatenate([0 * single[:1], along.mean(axis=0), np.median(along, 0), single])
        return chosen[:count] * orbit.units[:, None] / orbit.output_units


def _windows(stretch: Stretch, duration: float, count: int) -> list[Stretch]:
    """Give parts of a stretch that last so long, and begin at irregular places."""
    begins = np.cumsum(stretch.h) - stretch.h
    places = (stretch.h.sum() - duration) * (np.arange(count) * 0.618034 % 1)
    ends = np.array([begins.searchsorted(places), begins.searchsorted(places + duration)])
    return [Stretch(*(each[first:last] for each in stretch)) for first, last in ends.T]


def design_along(
    plant: control.InputOutputSystem, run: Any, gain: Any, cascade: bool, scale: str
) -> tuple[DesignProblem, np.ndarray, Verification]:
    """Design a gain along an orbit, or verify a given one there."""
    model = Model.from_iosys(plant)
    require_outputs(model)
    orbit = Orbit(ReferenceRun(model, run), scale)
    problem = DesignProblem.around(model, orbit.point, orbit.inputs, cascade, scale)
    search = OrbitDesign(orbit)
    remedy = Message("Observe more, or use eo.estimate or eo.estimator, whose gain varies.")
    if scale == "linear":
        remedy = "Try " + option("scale", "log") + ". " + remedy
    if gain is None:
        free = np.zeros((model.nstates, model.noutputs), dtype=bool)
        for part in problem.parts:
            free[np.ix_(*part)] = True
        K, found = search.design(free)
        if not found.decay_rate > 0 or not found.converged:
            raise EcoobsError(
                "No constant gain was found that follows this orbit. The best has the decay rate "
                f"{found.decay_rate:.3g}, and converged from {found.share}. " + remedy
            )
    else:
        K, remedy = given_gain(model, problem.parts, gain), Message("Leave gain= out.")
        found = search.verify(K)
    if not found.decay_rate > 0 or found.fraction < _ENOUGH:
        warn(
            f"Along this orbit the observer has the decay rate {found.decay_rate:.3g}, and "
            f"converged from {found.share}. " + remedy
        )
    return problem, K, found
