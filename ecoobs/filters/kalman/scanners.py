"""The steps of the filters and smoothers as recurrences, each built once for a graph."""

import functools
from typing import Any

import numpy as np

from ecoobs.filters.kalman import adjoint
from ecoobs.filters.kalman.covariance import FilterConfig, KalmanFilter, backend
from ecoobs.filters.kalman.linearization import ROUNDING
from ecoobs.filters.kalman.square_root import SquareRootFilter
from ecoobs.graph.backends import NumpyBackend, Scanner
from ecoobs.graph.graph import Graph, derived

RESULTS = 5  # of a forward step, besides its carry and what the smoother needs


def as_carry(moments: np.ndarray, graph: Graph, factored: bool) -> np.ndarray:
    """Give a mean and a covariance as a filter carries them."""
    if not factored:
        return moments
    n = graph.nx
    P = moments[n:].reshape(n, n)
    W = NumpyBackend(graph).whiten(P, ROUNDING * P.diagonal()[:, None])
    return np.append(moments[:n], np.tril(P @ W.T).ravel(backend(graph, True).order))


def from_carry(packed: np.ndarray, graph: Graph, factored: bool) -> np.ndarray:
    """Undo `as_carry`."""
    if not factored:
        return packed
    L = packed[graph.nx :].reshape(graph.nx, -1, order=backend(graph, True).order)
    return np.append(packed[: graph.nx], L @ L.T)


@derived
def forward_scanner(
    graph: Graph, config: FilterConfig, factored: bool, for_smoother: bool, along_path: bool
) -> Scanner:
    """Give the filter's step.

    Its `RESULTS` are the means and their variances, the innovations and theirs, and then together
    the log-likelihood, the number of contradictions and any further moments.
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
        results = reported[:n, :], reported[n : 2 * n, :], done.innovation, done.variance
        return [kalman.pack(done.state), *results, xp.vstack(*rest), *stored]

    return xp.scanner(step, kalman.sizes() + ([2 * graph.nx] if along_path else []))


@derived
def backward_scanner(graph: Graph, config: FilterConfig) -> Scanner:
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
def adjoint_scanner(graph: Graph, config: FilterConfig) -> Scanner:
    """Give the smoother's step in covariance form."""
    kalman = KalmanFilter(backend(graph), config)
    step = functools.partial(adjoint.backward_step, kalman)
    return kalman.xp.scanner(step, adjoint.sizes(kalman))
