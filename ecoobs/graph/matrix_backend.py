"""The backend for middle-sized models, whose graph has a node for each matrix operation."""

import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.graph.backends import CasadiBackend, Step
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.low_rank import LowRank, factored_jacobian

_BLOCK = 8  # rows of the largest Cholesky factor that is written out entry by entry
# Never inline a call, and differentiate it in reverse mode rather than through its whole Jacobian.
_CALLED = {"jac_penalty": -1, "ad_weight": 1, "cse": True}


class MatrixBackend(CasadiBackend):
    """CasADi's MX expressions: differentiable, and quick to build and compile at any size."""

    eye, zeros = staticmethod(ca.MX.eye), staticmethod(ca.MX.zeros)

    @staticmethod
    def symbol(size: int) -> Any:
        """Make a symbolic column."""
        return ca.MX.sym("argument", size)

    @staticmethod
    def ones_like(matrix: Any) -> Any:
        """Give a matrix of ones."""
        return ca.MX.ones(*matrix.shape)

    def triangle(self, matrix: Any) -> Any:
        """Mark a matrix as symmetric. Dense products gain nothing from that."""
        return ca.densify(matrix)

    def symmetric(self, matrix: Any) -> Any:
        """Remove the asymmetry that rounding has left."""
        return 0.5 * (matrix + matrix.T)

    def plus_diagonal(self, matrix: Any, column: Any) -> Any:
        """Add a column to the diagonal."""
        result, n = ca.MX(ca.densify(matrix)), matrix.shape[0]
        result.nz[:: n + 1] = ca.vec(result.nz[:: n + 1]) + column
        return result

    def values(self, which: str, t: Any, points: Any, u: Any, p: Any) -> Any:
        """Give the graph's "update" or "output" at each column."""
        return _value(self.graph, which).map(points.shape[1])(t, ca.densify(points), u, p)

    def tangent(self, which: str, t: Any, x: Any, u: Any, p: Any) -> tuple[Any, Any]:
        """Give the graph's "update" or "output", and its Jacobian in the state."""
        function, patterns = _linearization(self.graph, which)
        value, entries = function(t, x, u, p)
        matrices = [
            ca.sparsity_cast(ca.vec(entries.nz[places]), sparsity) for sparsity, places in patterns
        ]
        return value, matrices[0] if len(matrices) == 1 else LowRank(*matrices)

    def decorrelate(self, S: Any, floor: Any) -> tuple[Any, Any, Any]:
        """As in the base class, by blocks.

        With ``B = U₁ S₁₂`` and ``C = D₁⁻¹ B``, U₂ decorrelates the Schur complement ``S₂₂ - CᵀB``,
        and ``U₂₁ = -U₂ Cᵀ U₁``.
        """
        S, n = ca.densify(S), S.shape[0]
        if n <= _BLOCK:
            return _decorrelation(n, floor is not None)(S, 0 if floor is None else floor)
        k = _BLOCK * -(-n // (2 * _BLOCK))
        upper, lower = (None, None) if floor is None else (floor[:k, :], floor[k:, :])
        U1, variances1, kept1 = self.decorrelate(S[:k, :k], upper)
        B = U1 @ S[:k, k:]
        C = self.divide_rows(B, variances1)
        U2, variances2, kept2 = self.decorrelate(S[k:, k:] - C.T @ B, lower)
        U = ca.blockcat(U1, ca.MX.zeros(k, n - k), -U2 @ (C.T @ U1), U2)
        return U, ca.vertcat(variances1, variances2), ca.vertcat(kept1, kept2)

    def scanner(self, step: Step, sizes: Sequence[int]) -> Kernel:
        """Make a recurrence from a function of columns of these sizes."""
        symbols = [self.symbol(size) for size in sizes]
        return Kernel.of(symbols, [ca.MX(each) for each in step(*symbols)])


@derived
def _value(graph: Graph, which: str) -> ca.Function:
    return ca.Function(which, graph.arguments, [graph.f if which == "update" else graph.h], _CALLED)


@derived
def _linearization(
    graph: Graph, which: str
) -> tuple[ca.Function, list[tuple[ca.Sparsity, list[int]]]]:
    """Give a function for the value and the distinct entries of the Jacobian or of its factors.

    Also give each matrix's sparsity, and the places of its nonzeros among those entries.
    """
    value = graph.f if which == "update" else graph.h
    # Equal totals in different equations must be one node, to be found as one.
    merged = ca.Function(which, graph.arguments, [ca.cse(value)])
    matrices: Sequence[ca.SX] | None = factored_jacobian(merged, graph.arguments, 1)
    if matrices is None:
        jacobian = ca.jacobian(value, graph.x)
        dense = jacobian.nnz() > jacobian.numel() / 3  # a dense product is then the faster
        matrices = [ca.densify(jacobian) if dense else jacobian]
    value, *matrices = ca.cse([value, *matrices])
    entries = [entry for matrix in matrices for entry in matrix.nonzeros()]
    keys = [entry.element_hash() for entry in entries]
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    distinct = ca.vertcat(ca.SX(0, 1), *(entries[i] for i in firsts))
    function = ca.Function(f"{which}_tangent", graph.arguments, [value, distinct], _CALLED)
    pieces = np.split(places, np.cumsum([matrix.nnz() for matrix in matrices[:-1]], dtype=int))
    return function, [(m.sparsity(), i.tolist()) for m, i in zip(matrices, pieces, strict=True)]


@functools.cache
def _decorrelation(n: int, floored: bool) -> ca.Function:
    S, floor = ca.SX.sym("S", n, n), ca.SX.sym("floor", n)
    results = CasadiBackend(None).decorrelate(S, floor if floored else None)  # type: ignore[arg-type]
    return ca.Function("decorrelate", [S, floor], [ca.densify(each) for each in results], _CALLED)
