"""The particle smoother: the ancestors of later particles are draws given the later counts.

Far enough back, all particles share a few ancestors. So each row takes its draws from the latest
row whose particles still have enough distinct ancestors there: a fixed-lag smoother whose lag
adapts. It needs no transition density, so it serves flows and states without noise too.

The counts after that row bear on an earlier state only through the state then. So they can be left
out only if the two are all but uncorrelated, which is checked.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ecoobs.filters.particle.bootstrap import Generation

_HELD = 30_000_000  # numbers
_SHORTEST_LAG = 10  # rows with counts
_FORGOTTEN = 0.1  # a squared correlation; the later counts could narrow a band by half of that


class Sample(NamedTuple):
    """Rows of values, each of which stands for so many equally likely draws; for one by default."""

    values: np.ndarray
    copies: np.ndarray | None = None

    @property
    def effective(self) -> float:
        """The effective sample size, ``(Σw)² / Σw²``."""
        copies = self.copies
        return len(self.values) if copies is None else float(copies.sum() ** 2 / (copies @ copies))

    def quantiles(self, chances: np.ndarray) -> np.ndarray:
        """Give those of each column. Sorting is several times faster than `np.quantile`."""
        values, copies = self
        if copies is None or 3 * len(values) > copies.sum():
            draws = values if copies is None else values.repeat(copies, axis=0)
            return np.sort(draws.T)[:, (chances * len(draws)).astype(int)].T
        ranks, orders = (chances * copies.sum()).astype(int), values.T.argsort()
        picked = [order[copies[order].cumsum().searchsorted(ranks, "right")] for order in orders]
        return np.take_along_axis(values, np.column_stack(picked), axis=0)


class LagTooShort(Exception):
    """The counts that the smoother would leave out still bear on some state."""


def smoothed(generations: Iterable[Generation]) -> Iterator[Sample]:
    """Give each row's distinct ancestors, with the number of their descendants."""
    window: list[tuple[np.ndarray, np.ndarray | None]] = []
    for generation in generations:
        window.append((generation.predicted, generation.ancestors))
        numbers = generation.predicted.size + len(generation.predicted)
        if len(window) >= max(4 * _SHORTEST_LAG, _HELD // numbers):
            done = len(window) // 2
            yield from _trace_ancestors(window, done)
            del window[:done]
    yield from _trace_ancestors(window, len(window))


def _trace_ancestors(window: list[tuple[np.ndarray, np.ndarray | None]], rows: int) -> list[Sample]:
    """Give the first rows of a window. Unless these are all, more counts follow it."""
    count = len(window[0][0])
    enough, found = min(count // 20, 300), dict[int, Sample]()
    is_checked = rows == len(window)
    counted = np.cumsum([ancestors is not None for _, ancestors in window])
    horizon = len(window) - 1
    while len(found) < rows:
        # The distinct ancestors, and where the descendants of each begin. They stay in order.
        lineage, edges = np.arange(count), np.arange(count + 1)
        for i in range(horizon, -1, -1):
            particles, ancestors = window[i]
            if ancestors is not None:
                lineage, is_first = ancestors.take(lineage), np.ones(len(edges), dtype=bool)
                np.not_equal(lineage[1:], lineage[:-1], out=is_first[1:-1])
                firsts = np.flatnonzero(is_first)
                lineage, edges = lineage.take(firsts[:-1]), edges.take(firsts)
            if i in found or i >= rows:
                continue
            if (
                len(lineage) < enough
                and (lag := counted[horizon] - counted[i]) >= 2 * _SHORTEST_LAG
            ):
                horizon, is_checked = int(counted.searchsorted(counted[i] + lag // 2)), False
                break
            found[i] = Sample(particles.take(lineage, axis=0), edges[1:] - edges[:-1])
            if not is_checked:  # the row that is nearest to the horizon is the worst
                _require_forgotten(found[i], *window[horizon])
                is_checked = True
    return [found[i] for i in range(rows)]


def _require_forgotten(sample: Sample, later: np.ndarray, ancestors: np.ndarray | None) -> None:
    assert sample.copies is not None
    descendants = later if ancestors is None else later[ancestors]
    # A row for each state, because NumPy reduces along short rows many times more slowly.
    both = np.array([*sample.values.T.repeat(sample.copies, axis=1), *descendants.T])
    both, n = np.nan_to_num(both, neginf=-50), later.shape[1]  # extinct, on the log scale
    with np.errstate(all="ignore"):
        varies = both.std(axis=1) > 1e-12 * np.abs(both).max(axis=1)
        squares = (np.corrcoef(both) ** 2 * np.outer(varies, varies))[:n, n:]
    if (squares > _FORGOTTEN + 4 / sample.effective).any():
        raise LagTooShort


class Genealogy:
    """The whole paths of the last particles. Ancestors with no descendants are dropped."""

    def __init__(self, generations: Iterable[Generation]) -> None:
        self._rows, self.loglik, held = list[tuple[np.ndarray, np.ndarray]](), np.zeros(1), 0
        for _, _, ancestors, particles, loglik, _ in generations:
            parents = np.arange(len(particles)) if ancestors is None else ancestors
            self._rows.append((particles, parents))
            self.loglik = self.loglik + loglik
            if (held := held + particles.size + len(particles)) > _HELD:
                self._prune()
                held = 0

    def paths(self, chosen: np.ndarray) -> np.ndarray:
        """Give those of some of the last particles, as (chosen, rows, states)."""
        found = []
        for particles, parents in reversed(self._rows):
            found.append(particles[chosen])
            chosen = parents[chosen]
        return np.stack(found[::-1], axis=1)

    def first_row(self) -> Sample:
        """Give the ancestors at the first row, which are the fewest."""
        lineage = np.arange(len(self._rows[-1][1]))
        for _, parents in reversed(self._rows):
            lineage = parents[lineage]
        return Sample(*np.unique(lineage, return_counts=True))

    def _prune(self) -> None:
        kept = np.arange(len(self._rows[-1][1]))
        for i, (particles, parents) in reversed(list(enumerate(self._rows))):
            values = particles[kept]
            kept, parents = np.unique(parents[kept], return_inverse=True)
            self._rows[i] = values, parents
