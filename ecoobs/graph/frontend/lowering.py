"""Lowering any python-control system to a graph."""

import copy
import functools
import weakref
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import control
import numpy as np

from ecoobs.errors import ArgumentError, EcoobsError, quiet
from ecoobs.graph.frontend.call import Function
from ecoobs.graph.frontend.inspection import parameters_read
from ecoobs.graph.frontend.interface import BlockInterface, Params, interface
from ecoobs.graph.frontend.tracing import lower_functions
from ecoobs.graph.frontend.wiring import Matrix, wire
from ecoobs.graph.graph import Graph, Lowered, times

MAX_STATES = 2000
_NUMBER = float | int
_last_lowered: weakref.WeakKeyDictionary[Any, tuple[Any, Lowered]] = weakref.WeakKeyDictionary()


def check_size(count: int, what: str) -> int:
    """Refuse more states, or signals, than the dense algebra on them can handle."""
    if count > MAX_STATES:
        raise ArgumentError(
            f"{what} number {count:,}; the limit is {MAX_STATES:,}. Group them into fewer."
        )
    return count


def as_system(system: Any) -> control.NonlinearIOSystem:
    """Give a python-control system in state-space form, or refuse what is not one."""
    if isinstance(system, control.TransferFunction):
        try:
            with quiet():  # as in `Linear`
                return control.ss(system)
        except ValueError as error:
            raise ArgumentError(f"{system.name} has no state-space form: {error}.") from None
    if not isinstance(system, control.NonlinearIOSystem):
        raise ArgumentError(
            f"Expected a Model or another python-control system, not {type(system).__name__}."
        )
    if system.nstates is None:
        raise ArgumentError(f"{system.name} does not declare its states: build it with states=.")
    check_size(system.nstates, f"The states of {system.name}")
    counts = system.nstates, system.ninputs or 0, system.noutputs or 0
    if counts != (len(system.state_index), len(system.input_index), len(system.output_index)):
        raise ArgumentError(
            f"Each state, input and output of {system.name} needs a name of its own, but one is "
            "used twice or missing."
        )
    return system


def lower(system: Any, params: Params | None = None, live: Collection[str] = ()) -> Lowered:
    """Give a system's graph, with `params` overriding its own as they do in python-control.

    A traced function may fix a parameter's value into its graph, but never one named in `live`.
    """
    system = as_system(system)
    uncached = params or live or isinstance(system, control.StateSpace)
    if uncached or (key := fingerprint(system)) is None:
        return _lower(system, params, live)
    # Lowering it again would take as long as a short run of it.
    last = _last_lowered.get(system)
    if last is None or last[0] != key:
        last = _last_lowered[system] = key, _lower(system, params, live)
    return last[1]._replace(values=last[1].values.copy())


def fingerprint(system: Any) -> tuple[Any, ...] | None:
    """Give all that a user could change in a system, or None if that is not known."""
    parts: Any
    arrays: tuple[Any, ...]
    if isinstance(system, control.StateSpace):
        parts, arrays = (), (system.A, system.B, system.C, system.D)
    elif isinstance(system, control.InterconnectedSystem):
        parts, arrays = system.syslist, (system.connect_map, system.input_map, system.output_map)
    elif (parts := interface(system)._parts) is not None:
        arrays = ()
    else:
        return None
    key: list[Any] = [np.asarray(each, float).tobytes() for each in arrays]
    for name, value in system.params.items():
        if not isinstance(value, _NUMBER):
            return None
        key += name, value
    for part in parts:
        if (inner := fingerprint(part)) is None:
            return None
        key += weakref.ref(part), inner
    return tuple(key)


def _lower(system: Any, params: Params | None, live: Collection[str]) -> Lowered:
    if isinstance(system, BlockInterface):
        return system._lower(params or {}, live)
    if isinstance(system, control.StateSpace):
        return lower_matrices(system.A, system.B, system.C, system.D)
    if isinstance(system, control.InterconnectedSystem):
        return lower_blocks(system, params or {}, live)
    update, output = _functions(system)
    return lower_functions(system, update, output, {**system.params, **(params or {})}, live)


def lower_blocks(system: Any, params: Params, live: Collection[str]) -> Lowered:
    """Lower an interconnection, whose parameters override those of its blocks."""
    blocks = handed_down(system, params)
    return wire(system, [lower(block, own, live).private(kept) for block, own, kept in blocks])


def handed_down(system: Any, params: Params) -> Iterator[tuple[Any, Params, Collection[str]]]:
    """Give each block of an interconnection, the values that reach it, and the names that don't."""
    shared = {**system.params, **params}
    withheld = interface(system)._withheld(shared)
    for i, block in enumerate(system.syslist):
        kept = {*withheld} if i else set()
        kept -= {name for name in kept & shared.keys() if _needs(block, shared, name)}
        yield block, {name: value for name, value in shared.items() if name not in kept}, kept


def _needs(block: Any, params: Params, name: str) -> bool:
    """Tell whether a block reads a parameter for which it has neither a value nor a default."""
    if name in parameters(block) or name not in undeclared_parameters(block, params):
        return False
    try:
        lower(block, {key: value for key, value in params.items() if key != name})
    except EcoobsError:
        return True
    return False


def lower_matrices(*matrices: Any) -> Lowered:
    """Lower the linear system with the matrices A, B, C and D."""
    return Lowered(_linear(*map(Matrix.of, matrices)), np.empty(0), ())


def parameters(system: Any) -> dict[str, list[Any]]:
    """Give the parameters that can be set from outside, each with its values in the blocks."""
    found: dict[str, list[Any]] = {}
    if not (declared := interface(system))._keeps_params:
        withheld = declared._withheld({})
        for i, block in enumerate(declared._blocks):
            for name, values in parameters(block).items():
                if not i or name not in withheld:
                    found.setdefault(name, []).extend(values)
    return found | {name: [value] for name, value in system.params.items()}


def undeclared_parameters(system: Any, params: Params) -> set[str]:
    """Give the names that a system's functions read, as in ``params.get("m", 1)``."""
    declared = interface(system)
    if declared._keeps_params or isinstance(system, control.StateSpace | tuple):
        return set()
    params = {**system.params, **params}
    if declared._definition:
        return undeclared_parameters(declared._definition.source, params)
    if blocks := declared._blocks:
        return {name for block in blocks for name in undeclared_parameters(block, params)}
    sizes = system.nstates or 0, system.ninputs or 0
    return {name for each in _functions(system) for name in parameters_read(each, *sizes, params)}


@functools.lru_cache(maxsize=256)
def _linear(*matrices: Matrix) -> Graph:
    A, B, C, D = (each.array for each in matrices)

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        return times(A, x) + times(B, u), times(C, x) + times(D, u)

    return Graph(len(A), B.shape[1], 0, build)


@dataclass(frozen=True)
class _Method:
    """Evaluates a subclass that overrides how python-control evaluates it."""

    system: Any
    name: str

    def __call__(self, t: Any, x: Any, u: Any, params: dict[str, Any]) -> Any:
        # python-control keeps the parameters on the system, and ours may be symbols.
        return getattr(copy.copy(self.system), self.name)(t, x, u, params)


@dataclass(frozen=True)
class _States:
    """The output of a system with no output function."""

    count: int | None

    def __call__(self, t: Any, x: Any, u: Any, params: dict[str, Any]) -> Any:
        return x[: self.count]


def _functions(system: Any) -> tuple[Function, Function]:
    stock, kind = control.NonlinearIOSystem, type(system)
    if kind._rhs is not stock._rhs or kind._out is not stock._out:
        return _Method(system, "dynamics"), _Method(system, "output")
    return system.updfcn, system.outfcn or _States(system.noutputs)
