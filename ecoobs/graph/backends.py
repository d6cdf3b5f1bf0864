"""Two ways to run one piece of matrix code: compiled from symbols, or on NumPy's BLAS.

The filters are written once against this interface. Vectors are columns.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, Self

import casadi as ca
import numpy as np
from scipy import special
from scipy.linalg import lapack

from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.kernel import Kernel

Step = Callable[..., Sequence[Any]]


class Scanner(Protocol):
    """A recurrence, as `Kernel.scan` runs it."""

    def scan(self, *arguments: Any) -> list[np.ndarray]: ...


class CasadiBackend:
    """CasADi expressions. Fastest up to about 10 states, and differentiable."""

    exp, log, sqrt, abs = map(staticmethod, (ca.exp, ca.log, ca.sqrt, ca.fabs))
    hstack, vstack = map(staticmethod, (ca.horzcat, ca.vertcat))
    where, eye, diag, flat = map(staticmethod, (ca.if_else, ca.SX.eye, ca.diag, ca.vec))
    diagonal, sum_rows = map(staticmethod, (ca.diag, ca.sum2))

    zeros = staticmethod(ca.SX.zeros)
    order: Literal["C", "F"] = "F"  # in which `flat` lays a matrix out

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def on(self, graph: Graph) -> Self:
        """Give the same backend for another graph."""
        return type(self)(graph)

    @staticmethod
    def symbol(size: int) -> Any:
        """Make a symbolic column."""
        return ca.SX.sym("argument", size)

    def call(self, kernel: Kernel, *columns: Any) -> Sequence[Any]:
        """Apply a kernel to columns."""
        return kernel.function.call(list(columns))

    @staticmethod
    def normal_cdf(x: Any) -> Any:
        return (1 + ca.erf(x / math.sqrt(2))) / 2

    def lower(self, matrix: Any) -> Any:
        """Mark a matrix as lower triangular."""
        return ca.densify(ca.tril(matrix))

    def lq(self, matrix: Any) -> Any:
        """Give a square lower triangular L with ``L Lᵀ = M Mᵀ``, by Householder reflections."""
        n = matrix.shape[0]
        rest = ca.densify(ca.horzcat(matrix, ca.SX(n, max(0, n - matrix.shape[1]))))
        L = ca.SX.zeros(n, n)
        for j in range(n):
            v, rest = rest[0, :], rest[1:, :] if j < n - 1 else ca.SX(0, rest.shape[1])
            squared = ca.sumsqr(v)
            norm = ca.copysign(ca.sqrt(squared), v[0])
            v[0] += norm
            rest -= (rest @ v.T) * ca.if_else(squared > 1e-290, 1 / (norm * v[0]), 0) @ v
            L[j:, j], rest = ca.vertcat(-norm, rest[:, 0]), rest[:, 1:]
        return L

    def solve_lower(self, L: Any, column: Any) -> Any:
        """Solve a lower triangular system."""
        result = ca.SX(column)
        for i in range(L.shape[0]):
            result[i] = (result[i] - sum(L[i, j] * result[j] for j in range(i))) / L[i, i]
        return result

    @staticmethod
    def maximum(matrix: Any, floor: float) -> Any:
        return ca.if_else(matrix < floor, floor, matrix)  # fmax would hide NaN

    @staticmethod
    def ones_like(matrix: Any) -> Any:
        return ca.SX.ones(*matrix.shape)

    def shaped(self, column: Any, rows: int) -> Any:
        """Undo `flat`."""
        return ca.reshape(column, rows, -1)

    def triangle(self, matrix: Any) -> Any:
        """Mark a matrix as symmetric. Reading one triangle spares computing the other."""
        return ca.tril2symm(ca.tril(ca.densify(matrix)))

    def symmetric(self, matrix: Any) -> Any:
        """Remove the asymmetry that rounding has left."""
        return self.triangle(matrix)

    def plus_diagonal(self, matrix: Any, column: Any) -> Any:
        return matrix + ca.diag(column)

    def divide_rows(self, matrix: Any, column: Any) -> Any:
        """Divide each row by its entry of a column. Structural zeros stay so."""
        return ca.diag(1 / column) @ matrix

    def either(self, condition: Any, yes: Sequence[Any], no: Sequence[Any]) -> Sequence[Any]:
        """Choose between two lists of matrices."""
        return [ca.if_else(condition, a, b) for a, b in zip(yes, no, strict=True)]

    def values(self, which: str, t: Any, points: Any, u: Any, p: Any) -> Any:
        """Give the graph's "update" or "output" at each column."""
        function = getattr(self.graph, which).function
        return ca.horzcat(*(function(t, x, u, p) for x in ca.horzsplit(ca.densify(points))))

    def tangent(self, which: str, t: Any, x: Any, u: Any, p: Any) -> tuple[Any, Any]:
        """Give the graph's "update" or "output", and its derivative in the state."""
        value, jacobian = tangent_kernel(self.graph, which).function(t, x, u, p)
        return value, ca.reshape(jacobian, self.graph.nx, -1).T

    def decorrelate(self, S: Any, floor: Any) -> tuple[Any, Any, Any]:
        """Give U with ``U S Uᵀ = diag(kept * variances)``, the `variances`, and `kept`.

        This is the inverse of L in ``S = L D Lᵀ``, but for the entries whose variance, given the
        earlier ones, is not above `floor`, if there is one: their rows are zero, and variances 1.
        """
        identity = self.eye(S.shape[0])
        U, variances, kept = 0 * identity, *(self.ones_like(S[:, :1]) for _ in range(2))
        for j in range(S.shape[0]):
            shared = U @ S[:, j : j + 1]
            slopes = shared / variances
            own = S[j, j] - slopes.T @ shared
            if floor is not None:
                kept[j, :] = own > floor[j, 0]
            variances[j, :] = self.where(kept[j, 0], own, 1)
            U[j : j + 1, :] = (identity[j, :] - slopes.T @ U) * kept[j, 0]
        return U, variances, kept

    def whiten(self, S: Any, floor: Any) -> Any:
        """Give W with ``W S Wᵀ = diag(kept)``, the inverse of a Cholesky factor."""
        U, variances, _ = self.decorrelate(S, floor)
        return self.divide_rows(U, self.sqrt(variances))

    def scanner(self, step: Step, sizes: Sequence[int]) -> Scanner:
        """Make a recurrence from a function of columns of these sizes."""
        symbols = [self.symbol(size) for size in sizes]
        results = [ca.SX(each) for each in step(*symbols)]
        # Merging equal expressions takes longer than building them. It pays only for calls.
        return Kernel.of(symbols, ca.cse(results) if self.graph.opaque else results)


class NumpyBackend(CasadiBackend):
    """NumPy arrays. Only the model's own equations and their derivatives are compiled."""

    exp, log, sqrt, abs = map(staticmethod, (np.exp, np.log, np.sqrt, np.abs))
    maximum, where = staticmethod(np.maximum), staticmethod(np.where)  # type: ignore[assignment]
    eye, ones_like = staticmethod(np.eye), staticmethod(np.ones_like)  # type: ignore[assignment]

    normal_cdf, order = staticmethod(special.ndtr), "C"

    def call(self, kernel: Kernel, *columns: Any) -> Sequence[Any]:
        return [result[:, None] for result in kernel(*columns)]

    def zeros(self, *shape: int) -> Any:
        return np.zeros(shape)

    def lower(self, matrix: Any) -> Any:
        return matrix

    def lq(self, matrix: Any) -> Any:
        n = len(matrix)
        if matrix.shape[1] < n:
            matrix = np.pad(matrix, [(0, 0), (0, n - matrix.shape[1])])
        return np.tril(lapack.dgeqrf(matrix.T, lwork=32 * n)[0][:n].T)

    def solve_lower(self, L: Any, column: Any) -> Any:
        return lapack.dtrtrs(L, column, lower=True)[0]

    def hstack(self, *matrices: Any) -> Any:
        return np.concatenate(matrices, axis=1)

    def vstack(self, *matrices: Any) -> Any:
        return np.concatenate(matrices)

    def diag(self, column: Any) -> Any:
        return column * _identity(len(column))

    def diagonal(self, matrix: Any) -> Any:
        return matrix.diagonal()[:, None]

    def flat(self, matrix: Any) -> Any:
        return matrix.reshape(-1, 1)

    def sum_rows(self, matrix: Any) -> Any:
        return matrix.sum(axis=1, keepdims=True)

    def shaped(self, column: Any, rows: int) -> Any:
        return column.reshape(rows, -1)

    def triangle(self, matrix: Any) -> Any:
        return matrix

    def symmetric(self, matrix: Any) -> Any:
        result = matrix + matrix.T
        result *= 0.5
        return result

    def plus_diagonal(self, matrix: Any, column: Any) -> Any:
        result = matrix.copy()
        result.reshape(-1)[:: len(result) + 1] += column[:, 0]
        return result

    def either(self, condition: Any, yes: Sequence[Any], no: Sequence[Any]) -> Sequence[Any]:
        return yes if condition else no

    def values(self, which: str, t: Any, points: Any, u: Any, p: Any) -> Any:
        return getattr(self.graph, which).sweep(t[0], points.T, u[:, 0], p[:, 0])[0].T

    def tangent(self, which: str, t: Any, x: Any, u: Any, p: Any) -> tuple[Any, Any]:
        kernel, places = _distinct(self.graph, which)
        (entries,) = kernel(np.concatenate([t, x, u, p]))
        return entries[-len(places) :, None], entries.take(places, mode="clip")

    def decorrelate(self, S: Any, floor: Any) -> tuple[Any, Any, Any]:
        factor, failed = lapack.dpotrf(S, lower=True)
        variances = (sd := factor.diagonal()[:, None]) ** 2
        if failed or (floor is not None and (variances <= floor).any()):
            return super().decorrelate(S, floor)
        return sd * lapack.dtrtri(factor, lower=True)[0], variances, variances > 0

    def divide_rows(self, matrix: Any, column: Any) -> Any:
        return matrix / column

    def scanner(self, step: Step, sizes: Sequence[int]) -> Scanner:
        return _Loop(step)


@functools.cache
def _identity(size: int) -> np.ndarray:
    return np.eye(size)


class _Loop:
    def __init__(self, step: Step) -> None:
        self.step = step

    def scan(self, carry: np.ndarray, *arguments: np.ndarray) -> list[np.ndarray]:
        count = next(len(each) for each in arguments if each.ndim == 2)
        columns = [np.broadcast_to(a, (count, a.shape[-1]))[:, :, None] for a in arguments]
        state, results = carry[:, None], list[np.ndarray]()
        with np.errstate(all="ignore"):
            for i, row in enumerate(zip(*columns, strict=True)):
                state, *others = self.step(state, *row)
                results = results or [np.empty((count, each.size)) for each in others]
                for result, each in zip(results, others, strict=True):
                    result[i] = each.ravel()
        return [state[:, 0], *results]


@derived
def tangent_kernel(graph: Graph, which: str) -> Kernel:
    """Compile the "update" or "output" with its derivative in the state, row after row."""
    value = graph.f if which == "update" else graph.h
    return Kernel.of(graph.arguments, ca.cse([value, ca.jacobian(value, graph.x).T]))


@derived
def _distinct(graph: Graph, which: str) -> tuple[Kernel, np.ndarray]:
    """Compile the jacobian's distinct entries, which are few, then the value. Give their places."""
    value, jacobian = tangent_kernel(graph, which).function(*graph.arguments)
    entries = jacobian.elements()
    keys = [entry.element_hash() for entry in entries]
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    distinct = ca.vertcat(*(entries[i] for i in first), value)
    return Kernel.of([ca.vertcat(*graph.arguments)], [distinct]), places.reshape(-1, graph.nx)
