"""Straight-line programs: what equation text and traced functions both become.

A program is plain, hashable data. Recording one costs far less than building a CasADi graph, so
it serves as the key under which the graph is cached.
"""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca


def _remainder(a: ca.SX, b: ca.SX) -> ca.SX:
    # Not a - b*floor(a/b), whose rounding puts 1 % 0.1 on the other side of the jump.
    rest = ca.fmod(a, b)
    return rest + b * (ca.sign(rest) * ca.sign(b) < 0)


def _strict(pick: Callable[[ca.SX, ca.SX], ca.SX]) -> Callable[[ca.SX, ca.SX], ca.SX]:
    """Pass NaN on, as NumPy does. CasADi's max(0, NaN) is 0, which would hide a failure."""
    # Only NaN fails this test. CasADi would simplify plainer ones, such as 0 <= sqrt(x), away.
    return lambda a, b: pick(a, b) + ca.if_else(ca.sign(a) + ca.sign(b) < 3, 0, math.nan)


# Keyed by the names of NumPy's functions.
OPERATIONS: dict[str, Callable[..., ca.SX]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "floor_divide": lambda a, b: ca.floor((a - _remainder(a, b)) / b + 0.5),
    "remainder": _remainder,
    "negative": operator.neg,
    "positive": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "absolute": ca.fabs,
    "minimum": _strict(ca.fmin),
    "maximum": _strict(ca.fmax),
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "heaviside": lambda a, b: ca.if_else(a == 0, b, (ca.sign(a) + 1) / 2),
    "log2": lambda a: ca.log(a) / math.log(2),
    "arcsin": ca.asin,
    "arccos": ca.acos,
    "arctan": ca.atan,
    "arctan2": ca.atan2,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "logical_and": ca.logic_and,
    "logical_or": ca.logic_or,
    "logical_not": ca.logic_not,
    "where": ca.if_else,
} | {
    name: getattr(ca, name)
    for name in (
        *("exp", "expm1", "log", "log1p", "log10", "sqrt", "hypot", "fabs", "fmin", "fmax"),
        *("sign", "floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    )
}

Step = tuple[Any, ...]


class StraightLineProgram(NamedTuple):
    """Steps, and the positions of those that are the results.

    A step is ``("variable", key)``, ``("constant", value)``, or the name of an operation followed
    by the positions of its operands.
    """

    steps: tuple[Step, ...]
    results: tuple[int, ...]

    @property
    def variables(self) -> list[Any]:
        """The keys of the variables, in order of first use."""
        return list(dict.fromkeys(step[1] for step in self.steps if step[0] == "variable"))

    def keys(self, kind: type) -> list[Any]:
        """Give the `variables` of one type."""
        return [key for key in self.variables if isinstance(key, kind)]

    def run(self, variables: Mapping[Any, ca.SX]) -> ca.SX:
        """Give the results as a column of expressions in the variables."""
        values: list[ca.SX] = []
        for name, *operands in self.steps:
            if name == "variable":
                values.append(variables[operands[0]])
            elif name == "constant":
                values.append(ca.SX(operands[0]))
            else:
                values.append(OPERATIONS[name](*(values[i] for i in operands)))
        return ca.vertcat(ca.SX(0, 1), *(values[i] for i in self.results))


class Tape:
    """Records a program, a step at a time.

    `fault` says why the record is not to be trusted. Once it `may_raise`, a NaN in it can stand
    for an exception of the function.
    """

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.fault: str | None = None
        self.is_recording, self.may_raise = True, False

    def record(self, *step: Hashable) -> int:
        """Append a step and give its position."""
        self.steps.append(step)
        return len(self.steps) - 1

    def finish(self, results: Iterable[int]) -> StraightLineProgram:
        """Give the program whose results are the steps at these positions."""
        positions = tuple(results)
        return StraightLineProgram(tuple(self.steps), positions)
