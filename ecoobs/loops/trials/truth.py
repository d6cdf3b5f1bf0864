"""Paths of the plant that are the same whatever watches it.

The plant alone, on steps of its own, defines the truth at the end of each panel: a pair of steps,
over which Simpson's rule weighs the noise. A loop that needs the plant at other times takes its own
steps through each panel. Its process noise dW is a Brownian bridge, drawn given the truth's moments
``∫ dW``, ``∫ t dW`` and ``∫ t² dW`` over the panel. That brings its plant close to the truth at the
panel's end. The small residual is made up earlier, because a jump at the end would be all error to
a fast observer.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ecoobs.graph.pulses import resolution
from ecoobs.statespace.data.time_grid import Row, TimeGrid
from ecoobs.statespace.paths import Attempt, Inputs, Paths

_GAUSS = np.polynomial.legendre.leggauss(3)
_AHEAD = 64  # rows
_RERUN = 16  # steps, in which the fastest block forgets a jump
_NEGLIGIBLE = 0.01  # of the change in a step
_CALM = 0.01  # of the tolerance: steps twice as long would have 32 times this error


class Increments(NamedTuple):
    """White noise as a quadrature: ``∫ g dW = Σ g(times) √weights normals``."""

    times: np.ndarray
    weights: np.ndarray
    normals: np.ndarray  # (times, runs, states)

    def basis(self, start: float, end: float) -> np.ndarray:
        """Give the orthonormal columns that turn the normals into moments of degree 0, 1 and 2."""
        nodes = np.array([self.times - start, self.weights]) / (end - start)
        return _basis(nodes.round(12).tobytes())  # most panels are alike


@functools.lru_cache(maxsize=64)
def _basis(nodes: bytes) -> np.ndarray:
    times, weights = np.frombuffer(nodes).reshape(2, -1)
    Q, R = np.linalg.qr(np.sqrt(weights)[:, None] * np.vander(times - 0.5, 3, increasing=True))
    return Q * np.where(R.diagonal() < 0, -1, 1)


class TrialPaths(Paths):
    """Paths that go one row at a time, and whose steps lengthen again when the flow calms down.

    The random numbers are drawn step by step, so a map's path does not depend on where it stops.
    """

    _wait, _patience, _last_error = 0, 1, np.inf  # in rows, until longer steps are tried

    def advance(self, last: int | None = None, inputs: Inputs | None = None) -> np.ndarray:
        """Give the states at the next rows up to the `last`, as (runs, rows, states)."""
        first, self._wait = self.halvings.start, self._wait - 1
        # After a breakdown, the shorter steps have shown that long ones were not its cause.
        may_lengthen = first > self._fewest and self._wait <= 0 and self._confirmations == 2
        if lengthens := may_lengthen and self._last_error < _CALM:
            self.halvings = range(first - 1, self.halvings.stop)
        states = super().advance(last, inputs)
        if lengthens and not (self.halvings.start < first and self._last_error <= 1):
            # A rejected attempt is drawn anew, which favours calm noise. So keep those rare.
            self.halvings = range(max(first, self.halvings.start), self.halvings.stop)
            self._wait = self._patience = 4 * self._patience
        return states

    @property
    def states(self) -> np.ndarray:
        """The present state of each run."""
        return self._x.copy()

    def replace(self, positions: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Give some states other values, and give all of them."""
        self._x[:, positions] = x
        return self.states

    def _error(self, found: Attempt, coarser: Attempt | None) -> float:
        self._last_error = super()._error(found, coarser)
        return self._last_error

    def _steps(self, halvings: int) -> TimeGrid:
        """Share the noise between two panels out to both, so that a panel ends at a true draw."""
        grid, graph = super()._steps(halvings), self._ssm.system.graph
        if not self._intervals.discrete:
            row = Row.of(grid.rows.T, graph.nu, graph.ny)
            firsts, seconds = np.flatnonzero(row.h).reshape(-1, 2).T
            row.before[0, firsts] = row.after[0, seconds] = row.h[0, firsts] / 3
        return grid

    def _normals(self, steps: np.ndarray, runs: int, size: int) -> np.ndarray:
        return self._random.standard_normal((len(steps), runs, size)).transpose(1, 0, 2)

    def _increments(self, steps: np.ndarray, normals: np.ndarray, own: Any) -> Increments:
        """Give the noise of the `own` states, before and after each step in turn."""
        t, _, end, before, after = steps.T[:5]
        both = normals.reshape(*normals.shape[:2], 2, -1)[..., own].transpose(1, 2, 0, 3)
        pairs = (np.column_stack(each).ravel() for each in ((t, end), (before, after)))
        times, weights = pairs
        return Increments(times, weights, both.reshape(-1, *both.shape[2:]))


class UndrivenMap(TrialPaths):
    """A map whose inputs are known beforehand. It runs many rows ahead, which saves calls."""

    _ahead: Iterator[np.ndarray] = iter(())

    def advance(self, last: int | None = None, inputs: Inputs | None = None) -> np.ndarray:
        """Give the states at the next row, which is the `last`, as (runs, 1, states)."""
        if (x := next(self._ahead, None)) is None:
            count = min(_AHEAD, len(self._blank) - 1 - max(self._row, 0))
            states = super().advance(max(self._row, 0) + count)[:, -count:]
            x = next(ahead := iter(states.transpose(1, 0, 2)))
            self._ahead = ahead
        self._x = x
        return x[:, None]


class Truth(TrialPaths):
    """The plant alone, as a flow.

    It is run once to settle its steps, and again panel by panel, so that they need not be stored.
    """

    def run(self) -> np.ndarray:
        """Run through all rows, and give the times at which the panels end."""
        self._settled: list[tuple[int, Any]] = []
        ends = [np.empty(0)]
        for k in range(1, len(self._blank)):
            self.restart(np.isnan(self.advance(k)[:, -1]).any(axis=1))
            self._settled.append(self._attempted)
            steps = self._grid(self._attempted[0])[0].rows
            ends.append(steps[self._panel_bounds(k, self._attempted[0])[1:] - 1, 2])
        return np.concatenate(ends)

    def panels(self) -> Iterator[tuple[Increments, np.ndarray]]:
        """Give the noise in each panel, and the states at its end."""
        n = self._starts.shape[1]
        carry = np.hstack([self._starts, np.zeros((len(self._starts), 2 * n + 1))])
        for k, (halvings, state) in enumerate(self._settled, 1):
            self._random.bit_generator.state, bounds = state, self._panel_bounds(k, halvings)
            for own in map(slice, bounds[:-1], bounds[1:]):
                (steps, _, normals, *_), carry, x = self._scan(carry, own, halvings, None)
                yield self._increments(steps[0], normals, slice(n)), x[:, -1]
            lost = ~np.isfinite(x[:, -1]).all(axis=1)
            carry[lost, :n] = self._starts[lost]

    def _panel_bounds(self, k: int, halvings: int) -> np.ndarray:
        """Give the step at which each panel on the way to a row starts, and one past the last."""
        steps, count_rows = self._grid(halvings)[0]
        first = count_rows[k - 1] + 1 if k > 1 else 0
        moving = first + np.flatnonzero(steps[first : count_rows[k] + 1, 1])
        return np.concatenate([[first], moving[1:-1:2] + 1, [count_rows[k] + 1]])

    def _attempt(
        self, last: int, inputs: Inputs | None, halvings: int, runs: int | None = None
    ) -> Attempt:
        self._attempted = halvings, self._random.bit_generator.state
        return super()._attempt(last, inputs, halvings, runs)


class Bridged(TrialPaths):
    """Paths whose `own` states follow a truth. They have a row at the end of each of its panels."""

    _remaining: Increments  # the noise from the present row to the panel's end

    def follow(self, truth: Truth, ends: np.ndarray, own: np.ndarray) -> None:
        """Name the truth, before the first step."""
        self._own, self._panels = own, zip(ends, truth.panels(), strict=True)
        self._times, self._end = self._intervals.times[self._intervals.data_rows], -np.inf
        self._is_population = np.not_equal(self._ssm.structure.states.names, "linear")[own]

    def _shifted(self, x: np.ndarray, end: np.ndarray, goal: np.ndarray, share: Any) -> np.ndarray:
        """Add a share of the residual to the plant's states. A population stays above zero."""
        scaled = np.where((end > 0) & (goal > 0), x * (goal / end) ** share, x)
        shifted = np.where(self._is_population, scaled, x + share * (goal - end))
        return np.where(np.isfinite(shifted), shifted, x)

    def _attempt(
        self, last: int, inputs: Inputs | None, halvings: int, runs: int | None = None
    ) -> Attempt:
        self._undrawn = self._remaining._replace(normals=self._remaining.normals[:, :runs])
        return super()._attempt(last, inputs, halvings, runs)

    def _normals(self, steps: np.ndarray, runs: int, size: int) -> np.ndarray:
        """Draw the noise of these steps and of the panel's rest, given the moments of the whole."""
        normals, given = super()._normals(steps, runs, size), self._undrawn
        start, reached = steps[0, 0], steps[-1, 2]
        if start >= self._end:  # steps of no length have no noise
            return normals
        own, half = self._increments(steps, normals, self._own), (self._end - reached) / 2
        times, weights = reached + half * (1 + _GAUSS[0]), half * _GAUSS[1]
        rest = self._random.standard_normal((3, runs, len(self._own)))
        whole = Increments(*map(np.concatenate, zip(own, (times, weights, rest), strict=True)))
        old, new = (each.basis(start, self._end) for each in (given, whole))
        # Exchanging standard normal coordinates for others leaves the normals standard.
        change = np.tensordot(old.T, given.normals, 1) - np.tensordot(new.T, whole.normals, 1)
        drawn = whole.normals + np.tensordot(new, change, 1)
        self._undrawn = Increments(times, weights, drawn[-3:])
        for side in (0, 1):
            normals[..., side * size // 2 + self._own] = drawn[side:-3:2].transpose(1, 0, 2)
        return normals


class BridgedPlant(Bridged):
    """The plant alone. It runs a whole panel ahead, and spreads the residual evenly over it."""

    def advance(self, last: int | None = None, inputs: Inputs | None = None) -> np.ndarray:
        """Give the states at the next row, which is the `last`, as (runs, 1, states)."""
        if self._times[last] > self._end:
            self._end, (self._remaining, goal) = next(self._panels)
            times = self._times[max(self._row, 0) : self._times.searchsorted(self._end) + 1]
            x = super().advance(max(self._row, 0) + len(times) - 1, inputs)[:, 1 - len(times) :]
            shares = (times[1:, None] - times[0]) / np.ptp(times)
            x = self._shifted(x, x[:, -1:], goal[:, None], shares)
            x[:, -1] = goal
            self._ahead = iter(x.transpose(1, 0, 2))
        return self.replace(self._own, next(self._ahead))[:, None]


class BridgedLoop(Bridged):
    """The plant with continuous blocks. It retakes a panel's last steps from a shifted plant."""

    def advance(self, last: int | None = None, inputs: Inputs | None = None) -> np.ndarray:
        """Give the states at the next row, which is the `last`, as (runs, 1, states)."""
        if self._times[last] > self._end:
            self._end, (self._remaining, self._goal) = next(self._panels)
        states = super().advance(last, inputs)[:, -1:]
        self._remaining = self._undrawn
        if self._times[last] < self._end:
            return states
        self._approach_goal()
        return self.replace(self._own, self._goal)[:, None]

    def _approach_goal(self) -> None:
        (carry, arguments, x), own, goal = self._last_scan, self._own, self._goal
        if (skipped := x.shape[1] - _RERUN) > 0:
            carry[:, : x.shape[2]] = x[:, skipped - 1]
            arguments = tuple(each[:, -_RERUN:] for each in arguments)
        last = np.diff(x[:, -2:, own], axis=1).sum(axis=1)
        for _ in range(2):
            end = self._x[:, own]
            residual, step = (np.nansum(np.abs(each), axis=0) for each in (goal - end, last))
            if (residual <= _NEGLIGIBLE * step).all():
                return
            carry[:, own] = self._shifted(carry[:, own], end, goal, 1)
            again = self._kernel.scan_batch(carry, *arguments)[1][:, -1]
            distances = [np.abs(goal - each).sum(axis=1) for each in (again[:, own], end)]
            is_closer = np.less(*distances) & np.isfinite(again).all(axis=1)
            self._x[is_closer] = again[is_closer]

    def _scan(
        self, carry: np.ndarray, own: slice, halvings: int, inputs: Inputs | None
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        arguments, after, x = super()._scan(carry, own, halvings, inputs)
        self._last_scan = carry, arguments, x
        return arguments, after, x


def snapped(ends: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Move the ends of the panels onto the `times` that they are within rounding of."""
    slack = resolution(ends, np.diff(ends, prepend=times[0]))
    nearest = times[times.searchsorted(ends - slack)]
    return np.where((nearest <= ends + slack) & ~np.isin(ends, times), nearest, ends)
