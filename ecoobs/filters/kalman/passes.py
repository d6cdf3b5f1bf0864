"""Running a Kalman filter and its smoother, in the form and with the steps that the counts need."""

import contextlib
import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ecoobs.errors import EcoobsError, option, warn
from ecoobs.filters.kalman.recursions import Divergence, FilterOutput, FilterPass
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.data.time_grid import MOST_STEPS, Intervals, TimeGrid
from ecoobs.statespace.families import Discrete
from ecoobs.statespace.model import StateSpaceModel

_RETRIES = 6
_CANCELLATION = 1e7  # a count that shrinks a variance by more than this costs it too many digits


@dataclass(frozen=True, eq=False)
class FilterProblem:
    """A state-space model, its counts, and which Kalman filter to run."""

    ssm: StateSpaceModel
    counts: Counts
    method: str

    @functools.cached_property
    def intervals(self) -> Intervals:
        """The rows of the data, and the knots between them."""
        return self.ssm.intervals(self.counts)

    def grid(self, level: int) -> TimeGrid:
        """Lay out the steps. A flow's are halved at each `level`."""
        return self.intervals.grid(self.ssm.structure.encode(self.counts.y), level)

    def solve(
        self, smooth: bool, tolerance: float = 1e-5, deepest: int | None = None
    ) -> FilterOutput:
        """Run, halving a flow's steps until the result moves by less than `tolerance` sd.

        At the `deepest` level, a result that has not settled is given without a warning.
        """
        if self.ssm.structure.time.discrete:
            level, forward = 0, self._filter(0, smooth)
        else:
            level, forward = self._converged(smooth, tolerance, deepest)
        found = forward.smoothed() if smooth else forward.filtered
        if smooth and not (forward.factored or _keeps_digits(found)):
            # The sigma points of the two forms differ, and smoothing must not change the evidence.
            evidence = ("innovations", "innovation_variance", "loglik", "contradictions", "last")
            kept = {name: getattr(found, name) for name in evidence}
            found = self.run(level, factored=True, smooth=True)._replace(**kept)
        return found._replace(level=level)

    def first_level(self, deepest: int | None = None) -> int:
        """Give the level at which steps are no longer than the fastest time scale at the start."""
        ssm, (times, u, _, steps, discrete, _) = self.ssm, self.intervals
        if discrete or not steps.any():
            return 0
        lengths = np.diff(times)[steps[1:] > 0] / steps[steps > 0]
        # A rate that changes with time may be this fast only in a short season.
        length = lengths[0] if ssm.system.graph.reads_time else lengths.max()
        A, *_ = ssm.system.matrices(times[0] + length / 2, ssm.initial_state, u[0])
        needed = np.abs(np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0))).max() * length
        level = int(min(np.ceil(np.log2(max(needed, 1))), np.inf if deepest is None else deepest))
        if self.intervals.step_count(level) > MOST_STEPS:
            raise EcoobsError(
                f"The model's fastest rate would need over {MOST_STEPS:,} steps across these "
                "times. Check that both are in one unit of time, or put fast processes at their "
                "balance."
            )
        return level

    def _converged(
        self, smooth: bool, tolerance: float, deepest: int | None
    ) -> tuple[int, FilterPass]:
        if self.ssm.structure.states.is_linear and self.ssm.system.graph.is_linear:
            tolerance = 1e-8  # here the steps are the only approximation
        elif self.ssm.system.graph.opaque:
            tolerance = max(tolerance, 1e-3)  # each halving doubles the calls of Python
        coarse, change, failures, stalls = None, np.inf, 0, 0
        for level in itertools.count(self.first_level(deepest)):
            final = self.intervals.step_count(level + 1) > MOST_STEPS or level == deepest
            try:
                forward = self._filter(level, smooth)
            except Divergence:
                coarse, failures = None, failures + 1  # long steps alone can cause it
                if final or failures > _RETRIES:
                    raise
                continue
            fine = forward.filtered
            before, change = change, np.inf if coarse is None else self._change(coarse, fine)
            # Sigma points and kinks converge slowly, and have larger errors of their own.
            if change < tolerance or before / 4 < change < 1e-2:
                break
            stalls += 0.8 * before < change < np.inf
            final = final or stalls > _RETRIES
            if final and deepest is None:
                warn(
                    "The steps between counts could not be made short enough to settle the "
                    "result. The model may be chaotic, or have very fast rates. If a population "
                    "touches zero, use " + option("method", "particle") + "."
                )
            if final:
                break
            coarse = fine
        return level, forward

    def _change(self, coarse: FilterOutput, fine: FilterOutput) -> float:
        size, sd = self.ssm.structure.states.size(fine.mean.T).T, np.sqrt(fine.variance)
        moved = np.maximum(abs(coarse.mean - fine.mean), abs(np.sqrt(coarse.variance) - sd))
        return float((moved / np.maximum(sd, 1e-2 * size.max(axis=0) + 1e-300)).max())

    def _filter(self, level: int, for_smoother: bool) -> FilterPass:
        """Run the covariance form, which is the faster, unless it loses its digits."""
        grid = self.grid(level)
        with contextlib.suppress(Divergence):
            forward = FilterPass(self.ssm, self.method, grid, False, for_smoother)
            found = forward.filtered
            is_discrete = [isinstance(each, Discrete) for each in self.ssm.structure.families]
            noise = np.where(is_discrete, 1e-4, self.ssm.r)
            variances, limit = found.innovation_variance, _CANCELLATION * noise
            keeps_digits = (
                variances.max(initial=0) <= limit.min(initial=np.inf)
                or not ((variances > limit) & ~np.isnan(self.counts.y)).any()
            )
            if keeps_digits and found.variance.min() >= 0:
                return forward
        return FilterPass(self.ssm, self.method, grid, True, for_smoother)

    def run(self, level: int, factored: bool, smooth: bool = False) -> FilterOutput:
        """Run once, with a flow's steps halved `level` times."""
        forward = FilterPass(self.ssm, self.method, self.grid(level), factored, smooth)
        return (forward.smoothed() if smooth else forward.filtered)._replace(level=level)


def _keeps_digits(smoothed: FilterOutput) -> bool:
    """Tell whether the covariance form's smoother has lost none: it marks such a variance."""
    return bool(smoothed.variance.min() >= 0 and np.isfinite(smoothed.mean).all())
