"""The steps that lead from each count to the next, as the rows of one array."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ecoobs.errors import ArgumentError
from ecoobs.statespace.data.counts import Counts
from ecoobs.support.series import median_gap
from ecoobs.systems.timebase import Map

MOST_STEPS = 5_000_000  # into which a flow is cut
_MOST_SKIPPED = 20_000_000  # steps of a map, between the rows of the data
_SCALARS = 5


class Row(NamedTuple):
    """One step, of length `h` from time `t` to `end`, and the counts there, if there are any.

    `before` and `after` weigh the process noise added at its two ends. The inputs go from `u` to
    `next_u`. `y` is on the outputs' scales, and zero where `seen` is. A step of no length may
    apply a `pulse`, which is then its position among the model's, from 1.
    """

    t: Any
    h: Any
    end: Any  # exactly the time of the count, which t + h need not be
    before: Any
    after: Any
    u: Any
    next_u: Any
    y: Any
    seen: Any
    pulse: Any = 0

    @property
    def moves(self) -> Any:
        """Whether the step changes the state."""
        return self.h + self.pulse > 0

    @staticmethod
    def width(nu: int, ny: int) -> int:
        """Give the number of entries in a row."""
        return _SCALARS + 2 * (nu + ny) + 1

    @classmethod
    def of(cls, columns: Any, nu: int, ny: int) -> "Row":
        """Name the entries of a row, given as a column, or of several side by side."""
        edges = itertools.accumulate([0, *[1] * _SCALARS, nu, nu, ny, ny, 1])
        return cls(*(columns[a:b, :] for a, b in itertools.pairwise(edges)))


class TimeGrid(NamedTuple):
    """The rows, and the positions of those that end at the rows of the data."""

    rows: np.ndarray
    count_rows: np.ndarray

    def data_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the two rows of the data that each step lies between."""
        later = self.count_rows.searchsorted(np.arange(len(self.rows)))
        return np.maximum(later - 1, 0), later

    def noise_times(self, discrete: bool) -> np.ndarray:
        """Give the time at which each step reads the size of its process noise.

        For a map that is its start. For a flow it is the centre of the noise's two weights, kept
        off the step's end, where the size may jump.
        """
        t, h, _, before, after = self.rows.T[:_SCALARS]
        return t if discrete else t + h * np.minimum(after / (before + after + 1e-300), 1 - 1e-4)


class Intervals(NamedTuple):
    """The rows of the data and any knots between them, before they are cut into steps."""

    times: np.ndarray
    u: np.ndarray
    data_rows: np.ndarray  # their positions among the times
    steps: np.ndarray  # how many lead to each time, before any halving
    discrete: bool
    pulses: np.ndarray | None = None  # the `Row.pulse` of the step to each time

    @classmethod
    def of_map(cls, counts: Counts, time: Map, reads_time: bool) -> "Intervals":
        """Count the steps of a map."""
        since_first = counts.steps(time)
        times = time.snapped(counts.times, since_first) if reads_time else counts.times
        steps = np.zeros_like(since_first)
        np.subtract(since_first[1:], since_first[:-1], out=steps[1:])
        if since_first[-1] - len(steps) > _MOST_SKIPPED:
            i = steps.argmax()
            raise ArgumentError(
                f"The time {counts.times[i]:.10g} is {steps[i]:,} steps after "
                f"{counts.times[i - 1]:.10g}, and at most {_MOST_SKIPPED:,} can be skipped. Check "
                "it for a typing error, and that the times are in the model's unit."
            )
        return cls(times, counts.u, np.arange(len(steps)), steps, True)

    @classmethod
    def of_flow(cls, counts: Counts, added: np.ndarray) -> "Intervals":
        """Insert further times, and take two steps for each usual gap between rows."""
        times, u = counts.times, counts.u
        after = times.searchsorted(added)
        fraction = ((added - times[after - 1]) / (times[after] - times[after - 1]))[:, None]
        u = np.insert(u, after, u[after - 1] + fraction * (u[after] - u[after - 1]), axis=0)
        data_rows = np.arange(len(times)) + added.searchsorted(times)
        # Counts that come in close pairs must not make every step as short.
        usual = max(median_gap(times), np.ptp(times) / len(times) / 4)
        times = np.insert(times, after, added)
        gaps = np.diff(times, prepend=times[0]) / usual
        return cls(times, u, data_rows, 2 * np.ceil(gaps * (1 - 1e-6)).astype(np.int64), False)

    def with_pulses(self, when: np.ndarray, which: np.ndarray, counts: Counts) -> "Intervals":
        """Repeat a time for each pulse at it, which so follows the counts there."""
        if not len(when):
            return self
        after = self.times.searchsorted(when, side="right")
        if counts.keeps_first_inputs:
            after[when == self.times[0]] = 1
        return Intervals(
            np.insert(self.times, after, when),
            np.insert(self.u, after, self.u[after - 1], axis=0),
            self.data_rows + after.searchsorted(self.data_rows, side="right"),
            np.insert(self.steps, after, 0),
            self.discrete,
            np.insert(np.zeros(len(self.times)), after, which + 1),
        )

    @property
    def lengths(self) -> np.ndarray:
        """The length of the steps in each interval that has any, before any halving."""
        return np.diff(self.times)[self.steps[1:] > 0] / self.steps[self.steps > 0]

    def grid(self, y: np.ndarray, halvings: int) -> TimeGrid:
        """Lay out the steps. The first count, and a repeated time, get a step of no length."""
        times = self.times
        u = self.u
        steps = self.steps if self.discrete else self.steps * 2**halvings
        if self.discrete and steps.max() <= 1 and self.pulses is None:
            return self._one_step_each(y)
        lengths = np.maximum(steps, 1)
        ends = np.cumsum(lengths) - 1
        rows = np.zeros((ends[-1] + 1, Row.width(u.shape[1], y.shape[1])))
        row = Row.of(rows.T, u.shape[1], y.shape[1])
        to = np.repeat(np.arange(len(times)), lengths)  # the time that each step leads to
        since, k = np.maximum(to - 1, 0), np.arange(len(rows)) - (ends - lengths + 1)[to]
        last = k == lengths[to] - 1
        row.h[:] = h = (times[to] - times[since]) / lengths[to] * (steps[to] > 0)
        row.t[:] = times[since] + k * h
        row.end[:] = np.where(last, times[to], row.t + h)
        if self.discrete:
            row.after[:] = h > 0
            fractions = 0, last
        else:  # Simpson's rule for the noise keeps the fourth order of the Runge-Kutta steps
            row.before[:] = h / 3 * (k == 0)
            row.after[:] = h / 3 * np.where(last, 1, 4 - 2 * (k % 2))
            fractions = k / lengths[to], (k + 1) / lengths[to]
        for inputs, fraction in zip((row.u, row.next_u), fractions, strict=True):
            inputs[:] = u[since].T * (1 - fraction) + u[to].T * fraction
        if self.pulses is not None:
            row.pulse[:] = self.pulses[to]
        seen, count_rows = ~np.isnan(y), ends[self.data_rows]
        row.y.T[count_rows], row.seen.T[count_rows] = np.where(seen, y, 0), seen
        return TimeGrid(rows, count_rows)

    def _one_step_each(self, y: np.ndarray) -> TimeGrid:
        """Lay out a map that skips no step, which needs no indexing."""
        times, u, missing = self.times, self.u, np.isnan(y.T)
        columns = np.empty((Row.width(u.shape[1], y.shape[1]), len(times)))
        row = Row.of(columns, u.shape[1], y.shape[1])
        row.t[0, 0], row.t[0, 1:], row.end[0] = times[0], times[:-1], times
        row.before[0], row.after[0], row.pulse[0] = 0, self.steps, 0
        row.h[0] = (times - row.t) * row.after
        row.u[:, :1], row.u[:, 1:], row.next_u[:] = u[:1].T, u[:-1].T, u.T
        row.y[:], row.seen[:] = y.T, 1
        if missing.any():
            row.y[missing] = row.seen[missing] = 0
        return TimeGrid(np.ascontiguousarray(columns.T), self.data_rows)
