"""CasADi's scalar operations in LLVM IR, on one number or on a vector of lanes.

No fast-math flag is set and nothing is fused, so each operation rounds as the interpreter's does.
"""

import casadi as ca

from ecoobs.graph.jit import agreement, elementary
from ecoobs.graph.jit.builder import Builder, constant, vector
from ecoobs.graph.jit.engine import Unsupported, shared


def _by_code(**entries: str) -> dict[int, str]:
    return {getattr(ca, f"OP_{name.upper()}"): entry for name, entry in entries.items()}


_ARITHMETIC = _by_code(add="fadd", sub="fsub", mul="fmul", div="fdiv")
_COMPARISONS = _by_code(lt="olt", le="ole", eq="oeq", ne="une")
_INTRINSICS = _by_code(sqrt="sqrt", fabs="fabs", floor="floor", ceil="ceil", copysign="copysign")
_C_LIBRARY = _by_code(
    constpow="pow",
    **{
        name: name
        for name in (
            *("exp", "expm1", "log", "log1p", "pow", "hypot", "fmod", "remainder", "erf"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
)


def calls_c_library(code: int) -> bool:
    """Tell whether an operation gains nothing from lanes."""
    return code in _C_LIBRARY


def apply(b: Builder, code: int, operands: list[str], lanes: int, vector_math: bool = False) -> str:
    """Write an operation. With `vector_math`, exp and log come from `elementary`."""
    kind, x, y = vector(lanes), operands[0], operands[-1]
    if code in _ARITHMETIC:
        return b.let(f"{_ARITHMETIC[code]} {kind} {x}, {y}")
    if code in _INTRINSICS:
        return b.math(_INTRINSICS[code], lanes, *operands)
    if vector_math and code in elementary.FORMULAS:
        return b.call(shared(elementary.routine, code, lanes), kind, x)
    if code in _C_LIBRARY:
        function = agreement.library_function(_C_LIBRARY[code], code, len(operands))
        if lanes > 1:
            function = shared(_each_lane, function, len(operands), lanes)
        return b.call(function, kind, *operands)

    flags, zero, one = vector(lanes, "i1"), constant(0, lanes), constant(1, lanes)

    def compare(predicate: str, left: str, right: str = zero) -> str:
        return b.let(f"fcmp {predicate} {kind} {left}, {right}")

    def select(condition: str, yes: str = one, no: str = zero) -> str:
        return b.let(f"select {flags} {condition}, {kind} {yes}, {kind} {no}")

    match code:
        case ca.OP_ASSIGN:
            return x
        case ca.OP_NEG:
            return b.let(f"fneg {kind} {x}")
        case ca.OP_SQ:
            return b.let(f"fmul {kind} {x}, {x}")
        case ca.OP_TWICE:
            return b.let(f"fadd {kind} {x}, {x}")
        case ca.OP_INV:
            return b.let(f"fdiv {kind} {one}, {x}")
        case ca.OP_LT | ca.OP_LE | ca.OP_EQ | ca.OP_NE:
            return select(compare(_COMPARISONS[code], x, y))
        case ca.OP_NOT:
            return select(compare("oeq", x))
        case ca.OP_AND | ca.OP_OR:
            logic = "and" if code == ca.OP_AND else "or"
            return select(b.let(f"{logic} {flags} {compare('une', x)}, {compare('une', y)}"))
        case ca.OP_IF_ELSE_ZERO:
            return select(compare("une", x), y)
        case ca.OP_SIGN:  # a zero keeps its sign, and NaN stays NaN
            return select(compare("one", x), b.math("copysign", lanes, one, x), x)
        case ca.OP_FMIN | ca.OP_FMAX:  # NaN gives way to the other operand
            better = compare("olt" if code == ca.OP_FMIN else "ogt", y, x)
            chosen = select(better, y, x)
            if (ties := agreement.negative_ties(code)) != (True, False):  # which `chosen` gives
                chosen = select(compare("oeq", x, y), _tie(b, lanes, x, y, *ties), chosen)
            return select(compare("uno", x), y, chosen)
    raise Unsupported(f"operation {code}")


def _tie(b: Builder, lanes: int, x: str, y: str, first: bool, second: bool) -> str:
    """Choose between equal numbers, given whether -0 wins over 0 when it is first, and second."""
    if first != second:
        return x if first else y
    kind, integers = vector(lanes), vector(lanes, "i64")
    left, right = (b.let(f"bitcast {kind} {each} to {integers}") for each in (x, y))
    bits = b.let(f"{'or' if first else 'and'} {integers} {left}, {right}")
    return b.let(f"bitcast {integers} {bits} to {kind}")


def if_else(b: Builder, lanes: int, condition: str, yes: str, no: str) -> str:
    """Write one choice in place of CasADi's two and their sum, which turns -0 into 0."""
    kind, zero = vector(lanes), constant(0, lanes)
    holds = b.let(f"fcmp une {kind} {condition}, {zero}")
    chosen = b.let(f"select {vector(lanes, 'i1')} {holds}, {kind} {yes}, {kind} {no}")
    return b.let(f"fadd {kind} {chosen}, {zero}")


def _each_lane(function: int, arity: int, lanes: int) -> str:
    """Write a routine that applies a scalar function to each lane."""
    b, kind, result = Builder(), vector(lanes), "poison"
    names = [f"%x{i}" for i in range(arity)]
    with b.function(", ".join(f"{kind} {name}" for name in names), returns=kind):
        for lane in range(lanes):
            scalars = [b.let(f"extractelement {kind} {name}, i32 {lane}") for name in names]
            value = b.call(function, "double", *scalars)
            result = b.let(f"insertelement {kind} {result}, double {value}, i32 {lane}")
        b.do(f"ret {kind} {result}")
    return b.text()
