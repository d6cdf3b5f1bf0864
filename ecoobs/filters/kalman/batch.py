"""The smoother for many runs of one model at once."""

import contextlib
from typing import NamedTuple

import numpy as np

from ecoobs.filters.kalman.covariance import FilterConfig
from ecoobs.filters.kalman.recursions import HELD, Divergence, smooth
from ecoobs.filters.kalman.scanners import (
    RESULTS,
    as_carry,
    backward_scanner,
    forward_scanner,
)
from ecoobs.graph.graph import Graph
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.data.time_grid import TimeGrid
from ecoobs.statespace.model import Batch, StateSpaceModel
from ecoobs.systems.layout import Role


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
    forward, backward = (
        forward_scanner(graph, config, True, True, False),
        backward_scanner(graph, config),
    )
    k = int(config.structure.layout.mask(Role.EXOSYSTEM).sum())
    size, known = HELD // ((3 * n * n + 4 * ny + 20) * len(rows)), 2 * n + k * k
    reported = np.full((runs, len(count_rows), known + 2 * ny), np.nan)
    last = np.full(batch.prior.shape, np.nan)
    if isinstance(forward, Kernel) and isinstance(backward, Kernel) and size:
        for own in (slice(first, first + size) for first in range(0, runs, size)):
            part = Batch(*(each[own] for each in batch))
            p, q, r = part.constants(grid)
            packed, *results = forward.scan_batch(_factored_rows(part.prior, graph), rows, p, q, r)
            later = np.tile(np.append(np.zeros(n), np.eye(n)), (len(packed), 1))
            backwards = (each[:, ::-1] for each in results[RESULTS:])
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
        return np.array([as_carry(each, graph, True) for each in moments])
    return np.hstack([moments[:, :n], np.sqrt(moments[:, n:])])
