"""An SX function as straight-line machine code.

It is called as ``routine(base, offsets)``. Its arguments, results and then its scratch memory are
at ``base + offsets[i]``, and do not overlap. With lanes, each entry is a vector.
"""

import itertools
from typing import NamedTuple

import casadi as ca

from ecoobs.graph.jit import loops, operations
from ecoobs.graph.jit.builder import Builder, constant, vector
from ecoobs.graph.jit.engine import Code, Unsupported

# LLVM's time grows faster than the length of a function, so long ones are cut into parts.
_PART = 5000
_RESULT = -1  # the code of an instruction that fetches a result of the call before it


class Instruction(NamedTuple):
    """An operation in static single assignment form: its operands are earlier instructions."""

    code: int
    operands: list[int]
    entry: tuple[int, int] | None = None  # the array and the index of an input or an output
    value: float = 0.0
    loop: loops.Loop | None = None  # what a call runs


def write(
    function: ca.Function, lanes: int = 1, vector_math: bool = False, optimize: bool = True
) -> str:
    """Give the IR of a function. It needs `loops.scratch_size` entries of scratch memory.

    The loops that it calls are compiled now, and with optimisation if `optimize`. They get no
    `vector_math`, because the interpreter has one version of each loop for all its callers.
    """
    instructions, slots = read(function, with_loops=True)
    drivers = {loop: _driver(loop, lanes, optimize) for loop in loops.called(function)}
    b, scratch = Builder(), function.n_in() + function.n_out()
    crossing = {
        operand
        for k, instruction in enumerate(instructions)
        for operand in instruction.operands
        if operand // _PART != k // _PART
    }
    starts = range(0, len(instructions), _PART)
    for start in starts:
        name = "routine" if len(starts) == 1 else f"part{start}"
        with b.function("i64 %base, i64 %offsets", name):
            part = _Part(b, lanes, instructions, slots, scratch)
            for k in range(start, min(start + _PART, len(instructions))):
                if loop := instructions[k].loop:
                    part.call(k, drivers[loop], function.sz_w())
                else:
                    part.write(k, vector_math, saved=k in crossing)
    if len(starts) != 1:
        with b.function("i64 %base, i64 %offsets"):
            for start in starts:
                b.do(f"call void @part{start}(i64 %base, i64 %offsets)")
    return b.text()


def _driver(loop: loops.Loop, lanes: int, optimize: bool) -> int:
    """Give the address of a loop's routine, which all its callers share."""
    key = lanes, optimize
    if key not in loop.code:
        parts = [Code(write(each, lanes), optimize) for each in loop.functions]
        start, step = (each.address for each in parts)
        loop.code[key] = [Code(loops.driver(start, step, loop, lanes), optimize), *parts]
    return loop.code[key][0].address


def read(function: ca.Function, with_loops: bool = False) -> tuple[list[Instruction], list[int]]:
    """Give the instructions, and the slot of CasADi's work vector that holds each one's result."""
    instructions, slots, writer = [], [], dict[int, int]()
    nodes = function.instructions_sx() if with_loops and loops.called(function) else None
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        source, target = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_CALL:
            if nodes is None or not (loop := loops.loop_of(nodes[k].which_function())):
                raise Unsupported("it calls Python")
            instructions.append(Instruction(code, [writer[slot] for slot in source], loop=loop))
            slots.append(-1)
            scratch, first = function.n_in() + function.n_out(), function.sz_w() + len(source) + 1
            for i, slot in enumerate(target):
                if slot >= 0:
                    writer[slot] = len(instructions)
                    instructions.append(Instruction(_RESULT, [], (scratch, first + i)))
                    slots.append(slot)
            continue
        if code == ca.OP_OUTPUT:
            entry = (function.n_in() + target[0], target[1])
            instructions.append(Instruction(code, [writer[source[0]]], entry))
            slots.append(-1)
            continue
        if code == ca.OP_INPUT:
            instructions.append(Instruction(code, [], (source[0], source[1])))
        elif code == ca.OP_CONST:
            instructions.append(Instruction(code, [], value=function.instruction_constant(k)))
        else:
            instructions.append(Instruction(code, [writer[slot] for slot in source]))
        writer[target[0]] = len(slots)
        slots.append(target[0])
    return instructions, slots


class _Part:
    """Consecutive instructions. What a later part needs goes through the scratch memory."""

    def __init__(
        self,
        b: Builder,
        lanes: int,
        instructions: list[Instruction],
        slots: list[int],
        scratch: int,
    ) -> None:
        self.b, self.lanes, self.kind = b, lanes, vector(lanes)
        self.instructions, self.slots, self.scratch = instructions, slots, scratch
        self.values: dict[int, str] = {}
        self.arrays: dict[int, str] = {}
        self.written: dict[tuple[object, ...], str] = {}  # so that none is computed twice

    def write(self, k: int, vector_math: bool, saved: bool) -> None:
        code, operands, entry, *_ = self.instructions[k]
        if code in (ca.OP_INPUT, ca.OP_CONST):  # these are written where they are used
            return
        values = [self._value(operand) for operand in operands]
        if code == ca.OP_ADD and (branches := self._branches(operands)):
            self.values[k] = operations.if_else(self.b, self.lanes, *branches)
        elif entry is None:
            if (key := (code, *values)) not in self.written:
                self.written[key] = operations.apply(self.b, code, values, self.lanes, vector_math)
            self.values[k] = self.written[key]
        elif code == _RESULT:  # now, as the next call overwrites it
            self.values[k] = self._load(*entry)
        else:
            self._store(values[0], *entry)
        if saved:
            self._store(self.values[k], self.scratch, self.slots[k])

    def call(self, k: int, driver: int, first: int) -> None:
        """Run a loop on the scratch memory from its entry `first` on."""
        for i, operand in enumerate(self.instructions[k].operands):
            self._store(self._value(operand), self.scratch, first + i)
        base = self.b.let(f"ptrtoint ptr {self._pointer(self.scratch, first)} to i64")
        self.b.do(f"call void {self.b.pointer(driver)}(i64 {base})")

    def _branches(self, terms: list[int]) -> list[str] | None:
        """Give c, a and b, if the terms are those of CasADi's ``(c ? a : 0) + (!c ? b : 0)``."""
        yes, no = (self.instructions[k] for k in terms)
        if yes.code != ca.OP_IF_ELSE_ZERO or no.code != ca.OP_IF_ELSE_ZERO:
            return None
        for (c, a), (other, b) in itertools.permutations([yes.operands, no.operands]):
            # The slot of a value that this part has not read may hold another by now.
            if self.instructions[other][:2] == (ca.OP_NOT, [c]) and self.values.keys() >= {c, a, b}:
                return [self.values[k] for k in (c, a, b)]
        return None

    def _value(self, k: int) -> str:
        if k not in self.values:
            code, _, entry, value, _ = self.instructions[k]
            if code == ca.OP_CONST:
                self.values[k] = constant(value, self.lanes)
            elif entry and code == ca.OP_INPUT:
                self.values[k] = self._load(*entry)
            else:
                self.values[k] = self._load(self.scratch, self.slots[k])
        return self.values[k]

    def _load(self, array: int, index: int) -> str:
        return self.b.let(f"load {self.kind}, ptr {self._pointer(array, index)}, align 8")

    def _store(self, value: str, array: int, index: int) -> None:
        self.b.do(f"store {self.kind} {value}, ptr {self._pointer(array, index)}, align 8")

    def _pointer(self, array: int, index: int) -> str:
        b = self.b
        if array not in self.arrays:
            self.arrays[array] = b.pointer(b.add("%base", b.load(b.at("%offsets", array))))
        return b.let(f"getelementptr {self.kind}, ptr {self.arrays[array]}, i64 {index}")
