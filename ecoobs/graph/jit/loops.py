"""Calls, within an SX function, of loops whose number of iterations depends on the data."""

import functools
import weakref
from collections.abc import Callable

import casadi as ca

from ecoobs.graph.jit.builder import Builder, constant, vector
from ecoobs.graph.jit.engine import Code

_by_name: "weakref.WeakValueDictionary[str, Loop]" = weakref.WeakValueDictionary()


class Loop:
    """What a node computes: ``c = start(a); while c[0]: c = step(c, a)``, then ``c[1:]``.

    Once ``c[0]`` is zero the step must change nothing, so that lanes can finish at different times.

    Parameters
    ----------
    name : str
        That of the node's CasADi function.
    build : callable
        Gives `start` and `step`, when they are first needed.
    """

    def __init__(self, name: str, build: Callable[[], tuple[ca.Function, ca.Function]]) -> None:
        self._build = build
        self.code: dict[tuple[int, bool], list[Code]] = {}  # by the compiler's options
        _by_name[name] = self

    @functools.cached_property
    def functions(self) -> tuple[ca.Function, ca.Function]:
        """The start and the step."""
        return self._build()

    @property
    def memory(self) -> tuple[int, int, int, int]:
        """The sizes of the argument, of two carries, and of the functions' scratch memory."""
        start, step = self.functions
        carry = start.nnz_out(0)
        return start.nnz_in(0), carry, carry, max(scratch_size(start), scratch_size(step))


def loop_of(function: ca.Function) -> Loop | None:
    """Give the loop that a called function stands for, if it does."""
    return _by_name.get(function.name())


def called(function: ca.Function) -> list[Loop]:
    """Give the loops that an SX function calls."""
    return [loop for each in function.find_functions(0) if (loop := loop_of(each))]


def scratch_size(function: ca.Function) -> int:
    """Give the entries of scratch memory that an SX function needs: its own, then its loops'."""
    return function.sz_w() + max((sum(loop.memory) for loop in called(function)), default=0)


def driver(start: int, step: int, loop: Loop, lanes: int) -> str:
    """Write ``routine(base)``, which runs a loop on the `Loop.memory` at that address.

    `start` and `step` are the addresses of its compiled functions. The result is the first carry.
    """
    b, kind, width = Builder(), vector(lanes), 8 * lanes
    first, size, *_ = loop.memory
    argument, carry, spare, scratch = (
        width * k for k in (0, first, first + size, first + 2 * size)
    )

    def table(*offsets: int) -> str:
        address = b.let(f"ptrtoint ptr {b.let(f'alloca [{len(offsets)} x i64]')} to i64")
        for i, offset in enumerate(offsets):
            b.store(b.at(address, i), offset)
        return address

    with b.function("i64 %base"):
        starting, stepping = table(argument, carry, scratch), table(carry, argument, spare, scratch)
        b.do(f"call void {b.pointer(start)}(i64 %base, i64 {starting})")
        with b.repeat() as again:
            b.do(f"call void {b.pointer(step)}(i64 %base, i64 {stepping})")
            b.copy(b.add("%base", carry), b.add("%base", spare), width * size)
            flags = b.load(b.add("%base", carry), kind)
            running = b.let(f"fcmp one {kind} {flags}, {constant(0, lanes)}")
            bits = b.let(f"bitcast {vector(lanes, 'i1')} {running} to i{lanes}")
            again.append(f"icmp ne i{lanes} {bits}, 0")
    return b.text()
