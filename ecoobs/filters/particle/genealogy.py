"""The particle smoother: the ancestors of later particles are draws given the later counts.

Far enough back, all particles share a few ancestors. So each row takes its draws from the latest
row whose particles still have enough distinct ancestors there: a fixed-lag smoother whose lag
adapts. It needs no transition density, so it serves flows and states without noise too.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ecoobs.filters.particle.bootstrap import Generation

_HELD = 30_000_000  # numbers
_SHORTEST_LAG = 10  # rows with counts


class Sample(NamedTuple):
    """Rows of values, each of which stands for so many equally likely draws; for one by default."""

    values: np.ndarray
    copies: np.ndarray | None = None

    def quantiles(self, chances: np.ndarray) -> np.ndarray:
        """Give those of each column. Sorting is several times faster than `np.quantile`."""
        values, copies = self
        if copies is None or 3 * len(values) > copies.sum():
            draws = values if copies is None else values.repeat(copies, axis=0)
            return np.sort(draws.T)[:, (chances * len(draws)).astype(int)].T
        ranks, orders = (chances * copies.sum()).astype(int), values.T.argsort()
        picked = [order[copies[order].cumsum().searchsorted(ranks, "right")] for order in orders]
        return np.take_along_axis(values, np.column_stack(picked), axis=0)


def smoothed(generations: Iterable[Generation]) -> Iterator[Sample]:
    """Give each row's distinct ancestors, with the number of their descendants."""
    window: list[tuple[np.ndarray, np.ndarray | None]] = []
    for generation in generations:
        window.append((generation.predicted, generation.ancestors))
        numbers = generation.predicted.size + len(generation.predicted)
        if len(window) >= max(4 * _SHORTEST_LAG, _HELD // numbers):
            done = len(window) // 2
            yield from _traced(window)[:done]
            del window[:done]
    yield from _traced(window)


def _traced(window: list[tuple[np.ndarray, np.ndarray | None]]) -> list[Sample]:
    count = len(window[0][0])
    enough, found = min(count // 20, 300), dict[int, Sample]()
    counted = np.cumsum([ancestors is not None for _, ancestors in window])
    horizon = len(window) - 1
    while len(found) < len(window):
        # The distinct ancestors, and where the descendants of each begin. They stay in order.
        lineage, edges = np.arange(count), np.arange(count + 1)
        for i in range(horizon, -1, -1):
            particles, ancestors = window[i]
            if ancestors is not None:
                lineage, is_first = ancestors.take(lineage), np.ones(len(edges), dtype=bool)
                np.not_equal(lineage[1:], lineage[:-1], out=is_first[1:-1])
                firsts = np.flatnonzero(is_first)
                lineage, edges = lineage.take(firsts[:-1]), edges.take(firsts)
            if i in found:
                continue
            if (
                len(lineage) < enough
                and (lag := counted[horizon] - counted[i]) >= 2 * _SHORTEST_LAG
            ):
                horizon = int(counted.searchsorted(counted[i] + lag // 2))
                break
            found[i] = Sample(particles.take(lineage, axis=0), edges[1:] - edges[:-1])
    return [found[i] for i in range(len(window))]
