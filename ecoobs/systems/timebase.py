"""The formulas that differ between continuous and discrete time."""

from dataclasses import dataclass
from typing import Any

import control
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError
from ecoobs.support import arguments

SLACK = 1e-4  # of a step: a time so near a sample is that sample's


@dataclass(frozen=True)
class Flow:
    """Continuous time: the update is a rate of change."""

    discrete = False
    step = 1.0  # what turns a rate into an update
    stable_region = "a negative real part"

    def rate(self, update: Any, state: Any) -> Any:
        """Give the change per unit time, which is zero at an equilibrium."""
        return update

    def decay_rates(self, poles: ArrayLike) -> np.ndarray:
        """Give the rate at which each mode decays; it is negative for one that grows."""
        return -np.real(poles) + 0.0

    def generated(self, generator: np.ndarray) -> np.ndarray:
        """Give the update matrix of the linear flow ``x' = generator x``."""
        return generator

    def covariance(self, A: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """Give the steady covariance of a stable system driven by noise of covariance Q."""
        return scipy.linalg.solve_continuous_lyapunov(A, -Q)

    def kalman_gain(
        self, A: np.ndarray, C: np.ndarray, Q: np.ndarray, R: np.ndarray, margin: float = 0
    ) -> np.ndarray:
        """Give the Kalman gain of the system made less stable by `margin`, which it then beats."""
        identity = np.eye(len(A))
        return control.lqe(A + margin * identity, identity, C, Q, R, method="scipy")[0]


@dataclass(frozen=True)
class Map:
    """Discrete time: the update is the state one step later. The methods are those of `Flow`."""

    step: float
    discrete = True
    stable_region = "a modulus below 1"

    def rate(self, update: Any, state: Any) -> Any:
        """Give the change per unit time."""
        return (update - state) / self.step

    def decay_rates(self, poles: ArrayLike) -> np.ndarray:
        """Give the rate at which each mode decays; it is infinite for a pole at zero."""
        with np.errstate(divide="ignore"):
            return -np.log(np.abs(poles)) / self.step + 0.0

    def generated(self, generator: np.ndarray) -> np.ndarray:
        """Sample the linear flow exactly."""
        return scipy.linalg.expm(generator * self.step)

    def covariance(self, A: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """Give the steady covariance."""
        return scipy.linalg.solve_discrete_lyapunov(A, Q)

    def kalman_gain(
        self, A: np.ndarray, C: np.ndarray, Q: np.ndarray, R: np.ndarray, margin: float = 0
    ) -> np.ndarray:
        """Give the gain in predictor form, ``A P Cᵀ (C P Cᵀ + R)⁻¹``, as observers use it."""
        radius = np.exp(-margin * self.step)
        return radius * control.dlqe(A / radius, np.eye(len(A)), C, Q, R, method="scipy")[0]

    def steps(self, times: np.ndarray, what: str) -> np.ndarray:
        """Count the steps from the first time to each; refuse a time between two steps."""
        counts = (times - times[0]) / self.step
        whole = np.rint(counts)
        if (misses := counts - whole).max() > 1e-4 or misses.min() < -1e-4:
            off = np.abs(misses) > 1e-4
            raise ArgumentError(
                f"{what} must lie whole steps of dt = {self.step:g} apart, but "
                f"{times[off.argmax()]:.10g} is {counts[off.argmax()]:.6g} steps after "
                f"{times[0]:.10g}. Round them to whole steps or, for a yearly census, give "
                "the year alone."
            )
        if whole[-1] > 1e8:
            raise ArgumentError(
                f"{what} span {whole[-1]:.3g} steps of dt = {self.step:g}; the limit is 1e8. "
                "Are they in the model's unit of time?"
            )
        return whole.astype(int)

    def snapped(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Move times that were rounded onto their `steps`, so that no two steps overlap."""
        exact = times[0] + self.step * steps
        return np.where(
            np.abs(exact - times) > 1e-11 * self.step + 2e-15 * np.abs(times), exact, times
        )


TimeBase = Flow | Map


def timebase(dt: float | None) -> TimeBase:
    """Give the time base for python-control's `dt`. None is continuous and True a step of 1."""
    return Map(float(dt)) if dt else Flow()


def all_steps(elapsed: np.ndarray) -> np.ndarray:
    """Give the rows at which a whole number of steps has elapsed; none if a step is left out."""
    (rows,) = np.nonzero(np.abs(elapsed - np.rint(elapsed)) <= SLACK)
    return rows if len(rows) > elapsed[-1] + SLACK >= 1 else rows[:0]


def checked_dt(dt: Any) -> float | None:
    """Convert to a `dt` that python-control accepts, which NumPy's integers are not."""
    return dt if dt is None or dt is True else arguments.number(dt, "dt", 0) or 0
