"""When to compile: once the time that faster code would have saved equals the cost of making it.

That never costs more than about twice the best choice for the calls that actually come.
"""

import functools
import math
from typing import NamedTuple

import casadi as ca

from ecoobs.graph.jit import agreement, engine, loops
from ecoobs.graph.jit.matrices.lowering import mapped
from ecoobs.graph.jit.program import Program

# All times are in seconds. Only their ratios matter, and those vary little between machines.
_LOADING = 0.07  # importing llvmlite, and compiling a driver
_MODULE = 0.004
_ROUTINES = 0.15  # compiling the matrix routines that are not there yet
_NODE = 1e-4  # planning a matrix operation
_ITERATIONS = 30  # of a loop, as a guess
_PYTHON = 5e-5  # the interpreter's call of a loop
_SHORT = 500  # instructions
_ROW = 20  # the overhead of a row, in instructions


class _Tier(NamedTuple):
    """The times to compile and to run a scalar instruction, and to run one within a matrix."""

    optimize: bool
    compiling: float
    scalar: float
    matrix: float


_INTERPRETER = _Tier(False, 0, 7e-9, 5e-10)
_TIERS = (_Tier(False, 2e-5, 4.5e-10, 1e-10), _Tier(True, 6e-5, 3e-10, 1e-10))


class _Workload:
    """What one evaluation of a function takes."""

    def __init__(self, function: ca.Function) -> None:
        self.modules: dict[int, int] = {}  # the length of each distinct SX function
        self.scalar, self.matrix, self.nodes = _ROW, 0, 0
        self.has_products = False
        self.loops: list[loops.Loop] = []  # these also keep their machine code valid
        self._count(function, 1)

    def _count(self, function: ca.Function, times: int) -> None:
        if function.is_a("SXFunction"):
            self.modules[hash(function)] = function.n_instructions()
            self.scalar += times * function.n_instructions()
            for loop in loops.called(function):
                self.loops += [loop] * times
                self._count(loop.functions[1], times * _ITERATIONS)
        elif function.is_a("Map"):
            inner, count = mapped(function)
            self._count(inner, times * count)
        elif function.is_a("MXFunction"):
            self.nodes += times * function.n_instructions()
            for k in range(function.n_instructions()):
                node = function.instruction_MX(k)
                self.has_products |= node.op() in (ca.OP_MTIMES, ca.OP_DOT)
                if node.is_call():
                    self._count(node.which_function(), times)
                elif node.is_op(ca.OP_MTIMES):
                    X, Y = node.dep(1), node.dep(2)
                    self.matrix += times * X.nnz() * Y.nnz() // max(X.size2(), 1)
                else:  # outputs and splits have no sparsity of their own
                    sized = node.dep(0) if node.is_op(ca.OP_OUTPUT) or node.has_output() else node
                    self.matrix += times * (sized.nnz() + _ROW)

    def running(self, tier: _Tier) -> float:
        calls = len(self.loops) * _PYTHON if tier is _INTERPRETER else 0
        return self.scalar * tier.scalar + self.matrix * tier.matrix + calls

    def compiling(self, tier: _Tier) -> float:
        planning = _ROUTINES + self.nodes * _NODE if self.nodes else 0
        return planning + sum(_MODULE + size * tier.compiling for size in self.modules.values())


class Compiler:
    """Counts the rows that a function evaluates, and compiles it for a number of lanes."""

    def __init__(self, function: ca.Function, lanes: int, vector_math: bool = False) -> None:
        self.program: Program | None = None
        self._function, self._lanes, self._vector_math = function, lanes, vector_math
        self._rows, self._next_review = 0, 0.0
        self._tier, self._faster = _INTERPRETER, list(_TIERS)

    def program_for(self, rows: int) -> Program | None:
        """Count rows that are about to be evaluated, and give the best code so far, if any."""
        self._rows += rows
        if self._rows >= self._next_review:
            with engine.lock:
                self._review()
        return self.program

    @functools.cached_property
    def _workload(self) -> _Workload:
        return _Workload(self._function)

    def _review(self) -> None:
        if not engine.enabled():
            self._faster = []
        due = [tier for tier in self._faster if self._rows >= self._break_even(tier)]
        if self._vector_math and self.program is None:
            # Its batches are heavy, so a short kernel is worth optimising at once.
            is_short = self._workload.scalar < _SHORT
            due = due or (self._faster[-1:] if is_short else self._faster[:1])
        elif self._faster and self.program is None and self._would_round_differently():
            due = due or self._faster[:1]  # no row may be interpreted first
        if due:
            self._compile(min(due, key=self._total_time))
        # Another kernel may load LLVM meanwhile, which lowers the cost.
        thresholds = (self._break_even(tier, loaded=True) for tier in self._faster)
        self._next_review = max(min(thresholds, default=math.inf), 1.25 * self._rows)

    def _would_round_differently(self) -> bool:
        return self._workload.has_products and not agreement.products_agree()

    def _compile(self, tier: _Tier) -> None:
        function, seconds = self._function, self._running(tier)
        try:
            if not engine.available():
                raise engine.Unsupported("llvmlite is not usable")
            if function.is_a("SXFunction"):
                self.program = Program.of_expressions(
                    function, seconds, tier.optimize, self._lanes, self._vector_math
                )
            else:
                self.program = Program.of_matrices(function, seconds, tier.optimize)
        except engine.Unsupported:
            self._faster = []
        else:
            self._tier = tier
            self._faster = [each for each in self._faster if each.scalar < tier.scalar]

    def _running(self, tier: _Tier) -> float:
        return self._workload.running(tier) / (1 if tier is _INTERPRETER else self._lanes)

    def _total_time(self, tier: _Tier) -> float:
        return self._workload.compiling(tier) + self._rows * self._running(tier)

    def _break_even(self, tier: _Tier, loaded: bool = False) -> float:
        """Give the number of rows on which a tier would save what it costs to compile."""
        loading = 0 if loaded or engine.started() else _LOADING
        saved = self._running(self._tier) - self._running(tier)
        return (loading + self._workload.compiling(tier)) / saved
