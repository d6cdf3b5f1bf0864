"""The graph of a system, and that graph with values for its parameters."""

import functools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ecoobs.graph.callback import Opaque
from ecoobs.graph.inlining import flattened
from ecoobs.graph.kernel import Kernel, dense_column

Builder = Callable[[ca.SX, ca.SX, ca.SX, ca.SX], tuple[ca.SX, ca.SX]]
_P = ParamSpec("_P")
_T = TypeVar("_T")
_DERIVED_PER_GRAPH = 48
_ABSENT = object()
JUMPS = {
    getattr(ca, f"OP_{name}")
    for name in ("LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "SIGN", "FLOOR", "CEIL", "FMOD")
}
KINKS = {*JUMPS, ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}


class Graph:
    """The update ``f(t, x, u, p)`` and the output ``h(t, x, u, p)`` of a system.

    A graph never changes, so what is derived from it can be cached on it, with `derived`.
    `opaque` holds the nodes that cannot be looked into, which must live as long as it does:
    untraced Python functions, and the integrations of exact maps.
    """

    def __init__(
        self, nx: int, nu: int, nparams: int, build: Builder, opaque: Iterable[Opaque] = ()
    ) -> None:
        self.t, self.x = ca.SX.sym("t"), ca.SX.sym("x", nx)
        self.u, self.p = ca.SX.sym("u", nu), ca.SX.sym("p", nparams)
        self.arguments = [self.t, self.x, self.u, self.p]
        self.f, self.h = (dense_column(ca.SX(each)) for each in build(*self.arguments))
        self.nx, self.nu, self.nparams, self.ny = nx, nu, nparams, self.h.numel()
        self.opaque = tuple(opaque)
        self.update = Kernel.of(self.arguments, [self.f])
        self.output = Kernel.of(self.arguments, [self.h])
        self.cache: dict[Hashable, Any] = {}

    def __call__(self, t: Any, x: Any, u: Any, p: Any) -> tuple[ca.SX, ca.SX]:
        """Give the update and the output as expressions in other symbols."""
        arguments = [ca.SX(each) for each in (t, x, u, p)]
        return self.update.function(*arguments), self.output.function(*arguments)

    @functools.cached_property
    def jacobian(self) -> ca.SX:
        """The block matrix ``[[A, B], [C, D]]``."""
        jacobian = ca.jacobian(ca.vertcat(self.f, self.h), ca.vertcat(self.x, self.u))
        if not self.opaque:
            return jacobian
        return flattened(ca.Function("jacobian", self.arguments, [jacobian]))(*self.arguments)

    @functools.cached_property
    def structure(self) -> np.ndarray:
        """Which of the states and inputs each update and each output reads, as booleans."""
        return reads(ca.vertcat(self.f, self.h), ca.vertcat(self.x, self.u))

    @property
    def is_traced(self) -> bool:
        """Whether it calls none of the user's Python functions."""
        return all(node.is_exact for node in self.opaque)

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the Jacobian is the same at every state and input, with no jump in between."""
        state = ca.vertcat(self.x, self.u)
        if not self.is_traced or reads(self.jacobian.nz[:], state).any():
            return False
        kernels = self.update, self.output
        steps = (
            step for kernel in kernels for step in kernel.function.instructions_sx().nonzeros()
        )
        jumps = [step for step in steps if step.op() in JUMPS]
        return not reads(ca.vertcat(ca.SX(0, 1), *jumps), state).any()

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether the update is traced, and has no jump or kink."""
        function = self.update.function
        operations = map(function.instruction_id, range(function.n_instructions()))
        return not self.opaque and KINKS.isdisjoint(operations)

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether the update may depend on the time."""
        return bool(reads(self.f, self.t).any())

    @functools.cached_property
    def is_autonomous(self) -> bool:
        """Whether neither the update nor the output depends on the time, from time 0 on."""
        both = ca.vertcat(self.f, self.h)
        if not reads(both, self.t).any():
            return True
        # CasADi simplifies |t| < 0 to 0, which removes what holds only at negative times.
        return not reads(ca.substitute(both, self.t, ca.fabs(self.t)), self.t).any()


class Lowered(NamedTuple):
    """A graph and its parameter vector.

    `slots` names each entry of `values`. A name can fill several slots; None marks a slot that
    cannot be reached by name, such as an observer's own copy of a parameter.
    """

    graph: Graph
    values: np.ndarray
    slots: tuple[str | None, ...]

    def private(self, names: Collection[str] | None = None) -> "Lowered":
        """Make these parameters, or all of them, inaccessible by name."""
        hidden = self.slots if names is None else names
        return self._replace(slots=tuple(None if s in hidden else s for s in self.slots))

    def slots_of(self, name: str) -> tuple[int, ...]:
        """Give the positions that a parameter fills."""
        return tuple(i for i, slot in enumerate(self.slots) if slot == name)

    def matrices(self, t: float, x: ArrayLike, u: ArrayLike) -> tuple[np.ndarray, ...]:
        """Give the Jacobians A, B, C and D at a point."""
        graph, n = self.graph, self.graph.nx
        (flat,) = _jacobian(graph)(t, x, u, self.values)
        whole = flat.reshape(n + graph.ny, n + graph.nu)
        return whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]


def side_by_side(graph: Graph, parts: Sequence[Lowered]) -> Lowered:
    """Bind a graph whose parameter vector is those of the parts, end to end."""
    values = np.concatenate([np.empty(0), *(part.values for part in parts)])
    return Lowered(graph, values, sum((part.slots for part in parts), ()))


def derived(
    build: Callable[Concatenate[Graph, _P], _T],
) -> Callable[Concatenate[Graph, _P], _T]:
    """Cache, on the graph, a function of a graph and of hashable positional arguments."""

    @functools.wraps(build)
    def cached(graph: Graph, /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        key = (build, *args)
        # Taking an entry out and putting it back keeps the least recently used first.
        result: Any = graph.cache.pop(key, _ABSENT)
        if result is _ABSENT:
            result = build(graph, *args, **kwargs)
            for old in list(graph.cache)[:-_DERIVED_PER_GRAPH]:
                graph.cache.pop(old, None)
        graph.cache[key] = result
        return result

    return cached


@derived
def _jacobian(graph: Graph) -> Kernel:
    return Kernel.of(graph.arguments, [graph.jacobian.T])


def reads(expressions: ca.SX, symbols: ca.SX) -> np.ndarray:
    """Tell, for each expression, which of the symbols it is computed from."""
    pattern = np.zeros((expressions.numel(), symbols.numel()), dtype=bool)
    if pattern.size:
        rows, columns = ca.jacobian_sparsity(ca.vec(expressions), symbols).get_triplet()
        pattern[rows, columns] = True
    return pattern


def split(vector: ca.SX, sizes: Iterable[int]) -> list[ca.SX]:
    """Cut a column into consecutive pieces."""
    return ca.vertsplit(vector, np.cumsum([0, *sizes]).tolist())


def take(vector: ca.SX, indices: Iterable[int]) -> ca.SX:
    """Pick entries as a column. Plain indexing gives a row when the vector has one entry."""
    return ca.vec(vector[[int(i) for i in indices]])


def times(matrix: np.ndarray, vector: ca.SX) -> ca.SX:
    """Multiply by a constant matrix, leaving its zeros out of the graph."""
    rows, columns = np.nonzero(matrix)
    # Most connections are empty or only pick entries, and each call of CasADi is slow.
    if not rows.size:
        return ca.SX.zeros(len(matrix), vector.size2())
    if np.array_equal(rows, range(len(matrix))) and (matrix[rows, columns] == 1).all():
        return ca.densify(vector[columns.tolist(), :])
    entries = ca.DM(matrix[rows, columns].tolist())
    sparse = ca.DM.triplet(rows.tolist(), columns.tolist(), entries, *matrix.shape)
    return ca.densify(ca.mtimes(sparse, vector))
