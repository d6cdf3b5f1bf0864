"""One pass of a Kalman filter over a time grid, and of its smoother back over it.

The steps are compiled as recurrences, once for a graph, and run for one model or for a batch.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecoobs.filters.diagnostics import Divergence
from ecoobs.filters.kalman import adjoint
from ecoobs.filters.kalman.covariance import FilterConfig, KalmanFilter, backend
from ecoobs.filters.kalman.linearization import ROUNDING
from ecoobs.filters.kalman.square_root import SquareRootFilter
from ecoobs.graph.backends import NumpyBackend, Scanner
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.data.time_grid import TimeGrid
from ecoobs.statespace.model import Batch, StateSpaceModel
from ecoobs.statespace.residuals import Residuals
from ecoobs.systems.layout import Role

_RESULTS = 5  # of a forward step, besides its carry and what the smoother needs
_HELD = 2_000_000  # numbers; beyond them the smoother recomputes what it would have to store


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
    predictions: np.ndarray  # the outputs' means, then variances; no columns if all are Gaussian
    halvings: int = 0  # how often the steps were halved

    def residuals(self, ssm: StateSpaceModel, counts: Counts) -> Residuals:
        """Give the quantile residuals of the counts."""
        if self.predictions.size:
            mean, variance = np.hsplit(self.predictions, 2)
            return Residuals.of(ssm, counts, mean, np.maximum(variance, 0), ssm.r)
        mean = ssm.structure.encode(counts.y) - self.innovations
        return Residuals.of(ssm, counts, mean, self.innovation_variance, 0)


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
        self._length = max(16, _HELD // (stored + 3 * n + 4 * graph.ny + 20))
        self._forward = _forward_scanner(
            graph, self._config, factored, for_smoother, path is not None
        )
        self._checkpoints: dict[int, np.ndarray] = {}
        self.filtered = self._filter(_as_carry(ssm.prior, graph, factored))

    def _filter(self, packed: np.ndarray) -> FilterOutput:
        pieces, checked = [], 2 + self._exosystems**2
        for first in range(0, len(self._grid.rows), self._length):
            self._checkpoints[first] = packed
            packed, *results = self._forward.scan(packed, *self._piece(first))
            results, self._last_stored = results[:_RESULTS], results[_RESULTS:]
            if (i := _first_failure(*results[:-1], results[-1][:, :checked])) is not None:
                before = results[0][i - 1] if i else self._checkpoints[first][: self._graph.nx]
                raise Divergence(int(self._grid.count_rows.searchsorted(first + i)), before)
            pieces.append([self._at_counts(first, each) for each in results])
        mean, variance, innovations, innovation_variance, rest = map(
            _joined, zip(*pieces, strict=True)
        )
        contradictions = rest[:, 1] > 0
        end = rest.shape[1] - (0 if self._config.structure.is_gaussian else 2 * self._graph.ny)
        return FilterOutput(
            mean,
            variance,
            **self._other_moments(rest[:, 2:end]),
            innovations=innovations,
            innovation_variance=innovation_variance,
            loglik=-np.inf if contradictions.any() else float(rest[:, 0].sum()),
            contradictions=contradictions,
            last=_from_carry(packed, self._graph, self.factored),
            predictions=rest[:, end:],
        )

    def smoothed(self, every_step: bool = False) -> FilterOutput:
        """Give the smoothed moments at the rows of the data, or at `every_step`."""
        n, pieces = self._graph.nx, list[np.ndarray]()
        backward = (_backward_scanner if self.factored else _adjoint_scanner)(
            self._graph, self._config
        )
        later = np.append(np.zeros(n), self.factored * np.eye(n))
        for first, stored in self.stored():
            steps, p, q, *_ = self._piece(first)
            given = (*stored, steps, p) if self.factored else (*stored, steps, p, q)
            later, reported = backward.scan(later, *(a[::-1] if a.ndim == 2 else a for a in given))
            pieces.append(reported[::-1] if every_step else self._at_counts(first, reported[::-1]))
        mean, variance, others = np.hsplit(_joined(pieces[::-1]), [n, 2 * n])
        return self.filtered._replace(mean=mean, variance=variance, **self._other_moments(others))

    def stored(self) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Give each piece of the grid, from the last: its start, and what the way back needs."""
        stored = self._last_stored
        for first, packed in reversed(self._checkpoints.items()):
            yield first, stored or self._forward.scan(packed, *self._piece(first))[1 + _RESULTS :]
            stored = []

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


def draw_paths(passes: Sequence[FilterPass], each: int, random: np.random.Generator) -> np.ndarray:
    """Draw so many paths for each pass in square-root form, as (draws, rows of the data, states).

    They are sampled backwards: ξ is standard normal at the last step, the state is ``m + L ξ``,
    and ``ξ[k-1] = offset + G ξ[k] + N η``. All the passes have one graph and one grid.
    """
    graph, count_rows = passes[0]._graph, passes[0]._grid.count_rows.tolist()
    n, is_column_major = graph.nx, backend(graph, True).order == "F"
    z = np.empty((len(passes), each, len(count_rows), n))
    xi = random.standard_normal((len(passes), each, n))
    for pieces in zip(*(forward.stored() for forward in passes), strict=True):
        packed, offset, G, N = (
            np.stack(a, axis=1) for a in zip(*(s for _, s in pieces), strict=True)
        )
        # The draws are rows, so each matrix is wanted as its transpose.
        L, G, N = (a.reshape(*a.shape[:2], n, n) for a in (packed[..., n:], G, N))
        L, G, N = (L, G, N) if is_column_major else (L.mT, G.mT, N.mT)
        for k in reversed(range(len(packed))):
            if count_rows and count_rows[-1] == pieces[0][0] + k:
                count_rows.pop()
                z[:, :, len(count_rows)] = packed[k, :, None, :n] + xi @ L[k]
            xi = offset[k, :, None] + xi @ G[k] + random.standard_normal(xi.shape) @ N[k]
    return z.reshape(-1, *z.shape[2:])


def _joined(pieces: Sequence[np.ndarray]) -> np.ndarray:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _first_failure(*results: np.ndarray) -> int | None:
    """Give the first row that is not finite. A finite sum of squares shows quickly that all are."""
    with np.errstate(all="ignore"):
        if all(math.isfinite(np.vdot(each, each)) for each in results):
            return None
    finite = np.isfinite(np.hstack(results)).all(axis=1)
    return None if finite.all() else int(finite.argmin())


def _as_carry(moments: np.ndarray, graph: Graph, factored: bool) -> np.ndarray:
    """Give a mean and a covariance as a filter carries them."""
    if not factored:
        return moments
    n = graph.nx
    P = moments[n:].reshape(n, n)
    W = NumpyBackend(graph).whiten(P, ROUNDING * P.diagonal()[:, None])
    return np.append(moments[:n], np.tril(P @ W.T).ravel(backend(graph, True).order))


def _from_carry(packed: np.ndarray, graph: Graph, factored: bool) -> np.ndarray:
    """Undo `_as_carry`."""
    if not factored:
        return packed
    L = packed[graph.nx :].reshape(graph.nx, -1, order=backend(graph, True).order)
    return np.append(packed[: graph.nx], L @ L.T)


@derived
def _forward_scanner(
    graph: Graph, config: FilterConfig, factored: bool, for_smoother: bool, along_path: bool
) -> Scanner:
    """Give the filter's step.

    Its `_RESULTS` are the means and their variances, the innovations and theirs, and then together
    the log-likelihood, the number of contradictions, any further moments and any `predictions`.
    """
    xp = backend(graph, factored)
    kalman = (SquareRootFilter if factored else KalmanFilter)(xp, config)

    def step(packed: Any, column: Any, p: Any, *others: Any) -> list[Any]:
        if isinstance(kalman, SquareRootFilter) and for_smoother:
            done, backward = kalman.step_for_smoother(packed, column, p, *others)
            reported, stored = kalman.reported(done.state), [kalman.pack(done.state), *backward]
        else:
            done = kalman.step(packed, column, p, *others)
            stored = adjoint.stored(kalman, packed, done) if for_smoother else []
            reported = kalman.reported(done.state)
            if isinstance(kalman, SquareRootFilter):
                reported = xp.vstack(reported, kalman.outputs(done.state, column, p))
        # Arrays of their own need no copying, and NumPy is quick over the whole of one.
        n, rest = graph.nx, [done.loglik, done.contradictions]
        rest += [reported[2 * n :, :]] if reported.shape[0] > 2 * n else []
        rest += [] if config.structure.is_gaussian else done.prediction
        results = reported[:n, :], reported[n : 2 * n, :], done.innovation, done.variance
        return [kalman.pack(done.state), *results, xp.vstack(*rest), *stored]

    return xp.scanner(step, kalman.sizes() + ([2 * graph.nx] if along_path else []))


@derived
def _backward_scanner(graph: Graph, config: FilterConfig) -> Scanner:
    """Give the smoother's step in square-root form."""
    xp, n = backend(graph, True), graph.nx
    kalman = SquareRootFilter(xp, config)
    packed, row, parameters, *_ = kalman.sizes()

    def step(*arguments: Any) -> list[Any]:
        *stored, column, p = arguments
        earlier, state = kalman.smooth(*stored)
        return [earlier, xp.vstack(kalman.reported(state), kalman.outputs(state, column, p))]

    return xp.scanner(step, [packed, packed, n, n * n, n * n, row, parameters])


@derived
def _adjoint_scanner(graph: Graph, config: FilterConfig) -> Scanner:
    """Give the smoother's step in covariance form."""
    kalman = KalmanFilter(backend(graph), config)
    step = functools.partial(adjoint.backward_step, kalman)
    return kalman.xp.scanner(step, adjoint.sizes(kalman))


class SmoothedBatch(NamedTuple):
    """Those fields of a `FilterOutput` for many runs, which are the first axis."""

    mean: np.ndarray
    variance: np.ndarray
    exosystem_covariance: np.ndarray
    output_mean: np.ndarray
    output_variance: np.ndarray
    last: np.ndarray


def smooth_batch(ssm: StateSpaceModel, method: str, grid: TimeGrid, batch: Batch) -> SmoothedBatch:
    """Smooth each run of a batch, across vector lanes where that can be. One that fails is NaN."""
    graph, (rows, count_rows), runs = ssm.system.graph, grid, len(batch.p)
    config, n, ny = FilterConfig(method, ssm.structure), graph.nx, graph.ny
    forward = _forward_scanner(graph, config, True, True, False)
    backward = _backward_scanner(graph, config)
    k = int(config.structure.layout.mask(Role.EXOSYSTEM).sum())
    size, known = _HELD // ((3 * n * n + 4 * ny + 20) * len(rows)), 2 * n + k * k
    reported = np.full((runs, len(count_rows), known + 2 * ny), np.nan)
    last = np.full(batch.prior.shape, np.nan)
    if isinstance(forward, Kernel) and isinstance(backward, Kernel) and size:
        for own in (slice(first, first + size) for first in range(0, runs, size)):
            part = Batch(*(each[own] for each in batch))
            p, q, r = ssm.batch_constants(grid, part)
            packed, *results = forward.scan_batch(_factored_rows(part.prior, graph), rows, p, q, r)
            later = np.tile(np.append(np.zeros(n), np.eye(n)), (len(packed), 1))
            backwards = (each[:, ::-1] for each in results[_RESULTS:])
            _, moments = backward.scan_batch(later, *backwards, rows[::-1], p)
            reported[own] = moments[:, ::-1][:, count_rows]
            L = packed[:, n:].reshape(-1, n, n).mT  # a kernel's results are in column-major order
            last[own] = np.hstack([packed[:, :n], (L @ L.mT).reshape(len(L), -1)])
    else:
        for run in range(runs):
            with contextlib.suppress(Divergence):
                found = smooth(ssm.run_of(batch, run), method, grid)
                reported[run] = np.hstack([each.reshape(len(count_rows), -1) for each in found[:5]])
                last[run] = found.last
    mean, variance, exosystem, *outputs = np.split(reported, [n, 2 * n, known, known + ny], axis=2)
    exosystem = exosystem.reshape(*mean.shape[:2], k, k)
    return SmoothedBatch(mean, variance, exosystem, outputs[0], outputs[1], last)


def _factored_rows(moments: np.ndarray, graph: Graph) -> np.ndarray:
    """Give rows of moments with their covariances factored, which mostly are diagonal."""
    n = graph.nx
    if moments[:, n:][:, ~np.eye(n, dtype=bool).ravel()].any():
        return np.array([_as_carry(each, graph, True) for each in moments])
    return np.hstack([moments[:, :n], np.sqrt(moments[:, n:])])
