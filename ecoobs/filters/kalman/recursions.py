"""One pass of a Kalman filter over a time grid, and of its smoother back over it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ecoobs.filters.kalman.covariance import FilterConfig
from ecoobs.filters.kalman.scanners import (
    RESULTS,
    adjoint_scanner,
    as_carry,
    backward_scanner,
    forward_scanner,
    from_carry,
)
from ecoobs.statespace.data.time_grid import TimeGrid
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.systems.layout import Role

HELD = 2_000_000  # numbers; beyond them the smoother recomputes what it would have to store


@dataclass
class Divergence(Exception):
    """The filter is not finite at this row of the data. `mean` is the one before, on the scale."""

    row: int
    mean: np.ndarray


class FilterOutput(NamedTuple):
    """The result of a filter or smoother at each row of the data, on its scale."""

    mean: np.ndarray
    variance: np.ndarray
    exosystem_covariance: np.ndarray
    output_mean: np.ndarray  # these two have no columns, unless the form is the square root
    output_variance: np.ndarray
    innovations: np.ndarray  # zero where nothing is counted
    innovation_variance: np.ndarray
    loglik: float
    contradictions: np.ndarray
    last: np.ndarray  # the filtered mean and covariance at the end
    level: int = 0  # how often the steps were halved


class FilterPass:
    """A run of the filter, in covariance or `factored` form, whose result is `filtered`.

    If it is `for_smoother`, it keeps what the way back needs. A `path` has a state for each step,
    at which to linearise.
    """

    def __init__(
        self,
        ssm: StateSpaceModel,
        method: str,
        grid: TimeGrid,
        factored: bool,
        for_smoother: bool = False,
        path: np.ndarray | None = None,
    ) -> None:
        self.factored, self._grid = factored, grid
        self._graph, self._config = ssm.system.graph, FilterConfig(method, ssm.structure)
        self._arguments = [grid.rows, *ssm.constants(grid)]
        if path is not None:
            self._arguments.append(np.hstack([np.vstack([path[:1], path[:-1]]), path]))
        graph, n = self._graph, self._graph.nx
        self._exosystems = ssm.structure.layout.roles.count(Role.EXOSYSTEM)
        stored = 3 * max(n, graph.ny) ** 2 if for_smoother else 0
        self._length = max(16, HELD // (stored + 3 * n + 4 * graph.ny + 20))
        self._forward = forward_scanner(
            graph, self._config, factored, for_smoother, path is not None
        )
        self._checkpoints: dict[int, np.ndarray] = {}
        self.filtered = self._filter(as_carry(ssm.prior, graph, factored))

    def _filter(self, packed: np.ndarray) -> FilterOutput:
        pieces, checked = [], 2 + self._exosystems**2
        for first in range(0, len(self._grid.rows), self._length):
            self._checkpoints[first] = packed
            packed, *results = self._forward.scan(packed, *self._piece(first))
            results, self._last_stored = results[:RESULTS], results[RESULTS:]
            if (i := _first_failure(*results[:-1], results[-1][:, :checked])) is not None:
                before = results[0][i - 1] if i else self._checkpoints[first][: self._graph.nx]
                raise Divergence(int(self._grid.count_rows.searchsorted(first + i)), before)
            pieces.append([self._at_counts(first, each) for each in results])
        mean, variance, innovations, innovation_variance, rest = map(
            _joined, zip(*pieces, strict=True)
        )
        contradictions = rest[:, 1] > 0
        return FilterOutput(
            mean,
            variance,
            **self._other_moments(rest[:, 2:]),
            innovations=innovations,
            innovation_variance=innovation_variance,
            loglik=-np.inf if contradictions.any() else float(rest[:, 0].sum()),
            contradictions=contradictions,
            last=from_carry(packed, self._graph, self.factored),
        )

    def smoothed(self, every_step: bool = False) -> FilterOutput:
        """Give the smoothed moments at the rows of the data, or at `every_step`."""
        n, stored, pieces = self._graph.nx, self._last_stored, list[np.ndarray]()
        backward = (backward_scanner if self.factored else adjoint_scanner)(
            self._graph, self._config
        )
        later = np.append(np.zeros(n), self.factored * np.eye(n))
        for first, packed in reversed(self._checkpoints.items()):
            steps, p, q, *_ = piece = self._piece(first)
            stored = stored or self._forward.scan(packed, *piece)[1 + RESULTS :]
            given = (*stored, steps, p) if self.factored else (*stored, steps, p, q)
            later, reported = backward.scan(later, *(a[::-1] if a.ndim == 2 else a for a in given))
            pieces.append(reported[::-1] if every_step else self._at_counts(first, reported[::-1]))
            stored = []
        mean, variance, others = np.hsplit(_joined(pieces[::-1]), [n, 2 * n])
        return self.filtered._replace(mean=mean, variance=variance, **self._other_moments(others))

    def _piece(self, first: int) -> list[np.ndarray]:
        rows = slice(first, first + self._length)
        return [each[rows] if each.ndim == 2 else each for each in self._arguments]

    def _at_counts(self, first: int, result: np.ndarray) -> np.ndarray:
        rows, count_rows = self._grid
        if len(count_rows) == len(rows):
            return result
        a, b = count_rows.searchsorted([first, first + self._length])
        return result[count_rows[a:b] - first]

    def _other_moments(self, columns: np.ndarray) -> dict[str, Any]:
        k, ny = self._exosystems, self._graph.ny
        return dict(
            exosystem_covariance=columns[:, : k * k].reshape(len(columns), k, k),
            output_mean=columns[:, k * k : k * k + ny],
            output_variance=columns[:, k * k + ny :],
        )


def smooth(
    ssm: StateSpaceModel,
    method: str,
    grid: TimeGrid,
    path: np.ndarray | None = None,
    every_step: bool = False,
) -> FilterOutput:
    """Run the smoother in square-root form."""
    return FilterPass(ssm, method, grid, True, True, path).smoothed(every_step)


def _joined(pieces: Sequence[np.ndarray]) -> np.ndarray:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _first_failure(*results: np.ndarray) -> int | None:
    """Give the first row that is not finite. A finite sum of squares shows quickly that all are."""
    with np.errstate(all="ignore"):
        if all(math.isfinite(np.vdot(each, each)) for each in results):
            return None
    finite = np.isfinite(np.hstack(results)).all(axis=1)
    return None if finite.all() else int(finite.argmin())
