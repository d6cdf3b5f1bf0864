"""Running a Kalman filter and its smoother, in the form and with the steps that the counts need."""

import contextlib
import functools
from dataclasses import dataclass

import numpy as np

from ecoobs.errors import option, warn
from ecoobs.filters.diagnostics import Divergence
from ecoobs.filters.kalman.recursions import FilterOutput, FilterPass
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.data.time_grid import Intervals, TimeGrid
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.statespace.refinement import fastest_rate, halvings_for, refine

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

    def grid(self, halvings: int) -> TimeGrid:
        """Lay out the steps. A flow's are halved so often."""
        return self.intervals.grid(self.ssm.structure.encode(self.counts.y), halvings)

    def solve(
        self, smooth: bool, tolerance: float = 1e-5, most_halvings: int | None = None
    ) -> FilterOutput:
        """Run, halving a flow's steps until the result moves by less than `tolerance` sd.

        With `most_halvings`, a result that has not settled is given without a warning.
        """
        if self.ssm.structure.time.discrete:
            halvings, forward = 0, self._filter(0, smooth)
        else:
            halvings, forward = self._converged(smooth, tolerance, most_halvings)
        found = forward.smoothed() if smooth else forward.filtered
        if smooth and not (forward.factored or _keeps_digits(found)):
            # The sigma points of the two forms differ, and smoothing must not change the evidence.
            evidence = ("innovations", "innovation_variance", "loglik", "contradictions", "last")
            kept = {name: getattr(found, name) for name in (*evidence, "predictions")}
            found = self.run(halvings, factored=True, smooth=True)._replace(**kept)
        return found._replace(halvings=halvings)

    def fewest_halvings(self, most: int | None = None) -> int:
        """Give the halvings that make steps as short as the fastest time scale at the start."""
        return self._halvings(most).start

    def _halvings(self, most: int | None) -> range:
        ssm, intervals = self.ssm, self.intervals
        if intervals.discrete or not (lengths := intervals.lengths).size:
            return range(1)
        # A rate that changes with time may be this fast only in a short season.
        length = lengths[0] if ssm.system.graph.reads_time else lengths.max()
        t, u = intervals.times[0] + length / 2, intervals.u[0]
        needed = length * fastest_rate(ssm.system, t, ssm.initial_state, u)
        return halvings_for(intervals, needed, most)

    def _converged(
        self, smooth: bool, tolerance: float, most_halvings: int | None
    ) -> tuple[int, FilterPass]:
        if self.ssm.structure.states.is_linear and self.ssm.system.graph.is_linear:
            tolerance = 1e-8  # here the steps are the only approximation
        elif self.ssm.system.graph.opaque:
            tolerance = max(tolerance, 1e-3)  # each halving doubles the calls of Python

        def attempt(halvings: int) -> FilterPass | Divergence:
            try:
                return self._filter(halvings, smooth)
            except Divergence as stop:
                return stop

        # Sigma points and kinks converge slowly, and have larger errors of their own.
        forward, halvings, settled = refine(
            attempt, self._change, tolerance, self._halvings(most_halvings), rough=1e-2
        )
        if isinstance(forward, Divergence):
            raise forward
        if not settled and most_halvings is None and self.intervals.steps.any():
            warn(
                "The steps between counts could not be made short enough to settle the "
                "result. The model may be chaotic, or have very fast rates. If a population "
                "touches zero, use " + option("method", "particle") + "."
            )
        return halvings, forward

    def _change(self, finer: object, coarser: object) -> float:
        """Give how far a halving has moved the estimate, in standard deviations."""
        if not (isinstance(finer, FilterPass) and isinstance(coarser, FilterPass)):
            return np.inf
        fine, coarse = finer.filtered, coarser.filtered
        size, sd = self.ssm.structure.states.size(fine.mean.T).T, np.sqrt(fine.variance)
        moved = np.maximum(abs(coarse.mean - fine.mean), abs(np.sqrt(coarse.variance) - sd))
        return float((moved / np.maximum(sd, 1e-2 * size.max(axis=0) + 1e-300)).max())

    def _filter(self, halvings: int, for_smoother: bool) -> FilterPass:
        """Run the covariance form, which is the faster, unless it loses its digits."""
        grid = self.grid(halvings)
        with contextlib.suppress(Divergence):
            forward = FilterPass(self.ssm, self.method, grid, False, for_smoother)
            found = forward.filtered
            is_whole = [each.is_whole for each in self.ssm.structure.families]
            noise = np.where(is_whole, 1e-4, self.ssm.r)
            variances, limit = found.innovation_variance, _CANCELLATION * noise
            keeps_digits = (
                variances.max(initial=0) <= limit.min(initial=np.inf)
                or not ((variances > limit) & ~np.isnan(self.counts.y)).any()
            )
            if keeps_digits and found.variance.min() >= 0:
                return forward
        return FilterPass(self.ssm, self.method, grid, True, for_smoother)

    def run(self, halvings: int, factored: bool, smooth: bool = False) -> FilterOutput:
        """Run once, with a flow's steps halved so often."""
        forward = FilterPass(self.ssm, self.method, self.grid(halvings), factored, smooth)
        return (forward.smoothed() if smooth else forward.filtered)._replace(halvings=halvings)


def _keeps_digits(smoothed: FilterOutput) -> bool:
    """Tell whether the covariance form's smoother has lost none: it marks such a variance."""
    return bool(smoothed.variance.min() >= 0 and np.isfinite(smoothed.mean).all())
