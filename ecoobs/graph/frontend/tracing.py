"""Lowering a block that is given as Python functions.

The functions are recorded afresh at every lowering, so a changed global or closure is never
missed. Only a recording that has not been seen before is built into a graph and checked.
"""

import functools
import weakref
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.errors import FILTERS_LOCK, warn
from ecoobs.graph.callback import Opaque
from ecoobs.graph.frontend import probing
from ecoobs.graph.frontend.call import Call, Function, flatten
from ecoobs.graph.frontend.program import StraightLineProgram
from ecoobs.graph.frontend.symbols import Untraceable
from ecoobs.graph.graph import Graph, Lowered


@dataclass
class _History:
    """What has been found out about one system's functions."""

    faults: dict[StraightLineProgram, str | None] = field(default_factory=dict)
    called: bool = False
    warned: bool = False


_histories: weakref.WeakKeyDictionary[Any, _History] = weakref.WeakKeyDictionary()


def lower_functions(
    system: Any, update: Function, output: Function, params: dict[str, Any], live: Collection[str]
) -> Lowered:
    """Lower the functions of a system. The parameters in `live` are sure to get slots."""
    with FILTERS_LOCK:  # which the probes need, and which guards the histories too
        history = _histories.setdefault(system, _History())
        return _lower(system, update, output, params, live, history)


def _lower(
    system: Any,
    update: Function,
    output: Function,
    params: dict[str, Any],
    live: Collection[str],
    history: _History,
) -> Lowered:
    numeric = tuple(name for name, value in params.items() if _is_numeric(value))
    needed = tuple(name for name in numeric if name in live)
    nx, nu = system.nstates or 0, system.ninputs or 0
    roles = {"update": (update, nx), "output": (output, system.noutputs)}

    # A function may branch on a parameter, or count with one. Then the parameters stay plain
    # numbers, at the cost of a new graph for each new value.
    for symbolic in dict.fromkeys([numeric, needed]):
        calls = [
            Call(function, f"{role} function of {system.name}", nx, nu, size, symbolic, params)
            for role, (function, size) in roles.items()
        ]
        if not history.called:
            history.called = True
            for call in calls:
                probing.call_once(call)
        traces = [_trace(call, history) for call in calls]
        if all(isinstance(trace, StraightLineProgram) for trace in traces):
            break

    parts = [
        trace if isinstance(trace, StraightLineProgram) else _fall_back(call, trace, history)
        for call, trace in zip(calls, traces, strict=True)
    ]
    values = flatten(params, symbolic)
    slots = [
        name if np.ndim(params[name]) == 0 else None
        for name in symbolic
        for _ in range(np.size(params[name]))
    ]
    return Lowered(_graph(nx, nu, values.size, *parts), values, tuple(slots))


def _trace(call: Call, history: _History) -> StraightLineProgram | str:
    """Give the function's checked program, or the reason why it has none."""
    try:
        program, is_of_copy = call.record()
    except Untraceable as reason:
        return str(reason)
    except Exception as error:  # a real fault shows again when it is called with numbers
        return probing.raising(error)
    if program not in history.faults:
        if len(history.faults) > 16:
            history.faults.clear()
        # The exact slope of sqrt(max(x, 0)) is inf * 0 for x < 0. Differences give 0, and
        # released programs that use `math` or `max` rely on that.
        history.faults[program] = probing.fault_of(call, program, needs_slopes=is_of_copy)
    return history.faults[program] or program


def _fall_back(call: Call, reason: str, history: _History) -> Call:
    size = call.size
    if not history.warned or size is None:
        samples = probing.samples(call, reason)
        size = samples[0][1].size if samples else size
    if not history.warned:
        history.warned = True
        warn(
            f"The {call.role} cannot be traced: {reason}. It will be called as it is, with "
            "derivatives by central differences, which is slower and less exact."
        )
    # The node that is cached for this call keeps all these objects alive, so ids stay unique.
    fixed = tuple(
        (name, (np.shape(value), np.asarray(value).tobytes()) if _is_numeric(value) else id(value))
        for name, value in call.params.items()
        if name not in call.symbolic
    )
    params = {k: v.copy() if _is_numeric(v) and np.ndim(v) else v for k, v in call.params.items()}
    key = (call.function if isinstance(call.function, Hashable) else id(call.function), fixed)
    return Call(call.function, call.role, call.nx, call.nu, size, call.symbolic, params, key)


@functools.lru_cache(maxsize=64)
def _graph(nx: int, nu: int, nparams: int, *parts: StraightLineProgram | Call) -> Graph:
    nodes = {
        part: Opaque(part.node, (part.reads_time + nx + nu + nparams, part.size or 0))
        for part in parts
        if isinstance(part, Call)
    }

    def build(*arguments: ca.SX) -> tuple[ca.SX, ca.SX]:
        point = ca.vertcat(*arguments)
        variables = dict(enumerate(ca.vertsplit(point)))

        def called(part: Call) -> ca.SX:
            return nodes[part](point[1 - part.reads_time :, 0])

        f, h = (called(p) if isinstance(p, Call) else p.run(variables) for p in parts)
        return f, h

    return Graph(nx, nu, nparams, build, nodes.values())


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return type(value) is np.ndarray and value.dtype.kind in "fiu"
    return isinstance(value, Real) and not isinstance(value, bool)
