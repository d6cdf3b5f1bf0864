"""exp and log without branches, for vectors of lanes, and within one unit in the last place.

Each is written once, and becomes either LLVM IR or a CasADi expression. Both make the same IEEE 754
operations in the same order, none of them fused, so the interpreter gives the machine code's bits.
"""

import functools
import math
import operator
import struct
import sys
from collections.abc import Callable, Sequence
from decimal import Context, Decimal
from typing import Any

import casadi as ca

from ecoobs.graph.jit.builder import Builder, constant, vector

# ln 2 in two parts. The first has 32 bits, so that its product with an exponent is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = float(Context(40).subtract(Context(40).ln(2), Decimal(_LN2_HIGH)))
_ROUNDER = 1.5 * 2**52  # adding this rounds to an integer, and leaves it in the lowest bits
_MANTISSA_BITS, _BIAS = 52, 1023
_SQRT_HALF = math.sqrt(0.5)
_SQRT_HALF_BITS, _ROUNDER_BITS = struct.unpack("2q", struct.pack("2d", _SQRT_HALF, _ROUNDER))

Operand = Any  # a value of the IR or an SX, or a Python number


class _Lanes(Builder):
    """Arithmetic on vectors of floats and on their bits. A Python number stands for every lane."""

    def __init__(self, lanes: int) -> None:
        super().__init__()
        self.lanes, self.kind, self.integers = lanes, vector(lanes), vector(lanes, "i64")

    def real(self, instruction: str, x: Operand, y: Operand) -> str:
        return self.let(f"{instruction} {self.kind} {self._value(x)}, {self._value(y)}")

    def where(self, condition: str, yes: Operand, no: Operand) -> str:
        branches = f"{self.kind} {self._value(yes)}, {self.kind} {self._value(no)}"
        return self.let(f"select {vector(self.lanes, 'i1')} {condition}, {branches}")

    def rounded(self, x: str) -> str:
        return self.real("fsub", self.real("fadd", x, _ROUNDER), _ROUNDER)

    def scaled(self, x: str, k: str) -> str:
        """Give ``x 2^k``. The power is two factors, as it may itself overflow or be subnormal."""
        bits = self._bits(self.real("fadd", k, _ROUNDER))
        biased = self._integer("add", bits, 2 * _BIAS - _ROUNDER_BITS)
        half = self._integer("lshr", biased, 1)
        for exponent in (half, self._integer("sub", biased, half)):
            x = self.real("fmul", x, self._float(self._integer("shl", exponent, _MANTISSA_BITS)))
        return x

    def split(self, x: str) -> tuple[str, str]:
        """Give the m and k of ``x = m 2^k``, with ``√½ <= m < √2``, for a positive finite x."""
        subnormal = self.real("fcmp olt", x, sys.float_info.min)
        bits = self._bits(self.real("fmul", x, self.where(subnormal, 2.0**54, 1.0)))
        shifted = self._integer("add", bits, (_BIAS << _MANTISSA_BITS) - _SQRT_HALF_BITS)
        biased = self._integer("lshr", shifted, _MANTISSA_BITS)
        offset = self.where(subnormal, _ROUNDER + _BIAS + 54, _ROUNDER + _BIAS)
        k = self.real("fsub", self._float(self._integer("or", biased, _ROUNDER_BITS)), offset)
        mantissa = self._integer("and", shifted, 2**_MANTISSA_BITS - 1)
        return self._float(self._integer("add", mantissa, _SQRT_HALF_BITS)), k

    def _value(self, x: Operand) -> str:
        return x if isinstance(x, str) else constant(x, self.lanes)

    def _integer(self, instruction: str, x: str, y: str | int) -> str:
        y = y if isinstance(y, str) else f"splat (i64 {y})"
        return self.let(f"{instruction} {self.integers} {x}, {y}")

    def _bits(self, x: str) -> str:
        return self.let(f"bitcast {self.kind} {x} to {self.integers}")

    def _float(self, x: str) -> str:
        return self.let(f"bitcast {self.integers} {x} to {self.kind}")


_OPERATORS: dict[str, Callable[[Operand, Operand], Operand]] = {
    "fadd": operator.add,
    "fsub": operator.sub,
    "fmul": operator.mul,
    "fdiv": operator.truediv,
    "fcmp oeq": operator.eq,
    "fcmp ogt": operator.gt,
    "fcmp olt": operator.lt,
}


class _Symbols:
    """The operations of `_Lanes` on CasADi's symbols, whose bits are out of reach."""

    def real(self, instruction: str, x: Operand, y: Operand) -> ca.SX:
        return _OPERATORS[instruction](x, y)

    def where(self, condition: ca.SX, yes: Operand, no: Operand) -> ca.SX:
        return ca.if_else(condition, yes, no)

    def rounded(self, x: ca.SX) -> ca.SX:
        return ca.fabs(x + _ROUNDER) - _ROUNDER  # without fabs, CasADi would simplify this to x

    def scaled(self, x: ca.SX, k: ca.SX) -> ca.SX:
        half = ca.floor(k / 2)
        power = 2**half
        return x * power * (power * (1 + (k - 2 * half)))

    def split(self, x: ca.SX) -> tuple[ca.SX, ca.SX]:
        k = ca.floor(ca.log(x) / math.log(2))  # this or the next integer, however log rounds
        m = self.scaled(x, -k)
        is_large = m >= 2 * _SQRT_HALF
        return m / (1 + is_large), k + is_large


def _multiply_add(b: _Lanes | _Symbols, x: Operand, y: Operand, z: Operand) -> Operand:
    return b.real("fadd", b.real("fmul", x, y), z)


def _polynomial(b: _Lanes | _Symbols, x: Operand, coefficients: Sequence[Operand]) -> Operand:
    """Evaluate by Estrin's scheme, whose chain of dependencies is shorter than Horner's."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms = [_multiply_add(b, p[1], x, p[0]) if len(p) == 2 else p[0] for p in pairs]
        x = b.real("fmul", x, x)
    return terms[0]


def _exp(b: _Lanes | _Symbols, x: Operand) -> Operand:
    """Write ``exp(x) = 2^k exp(r)``, with ``r = x - k ln 2`` and Taylor's series to ``r^13``."""
    # Beyond these limits the result is infinite or zero anyway. NaN passes through.
    x = b.where(b.real("fcmp ogt", x, 710.0), 710.0, x)
    x = b.where(b.real("fcmp olt", x, -746.0), -746.0, x)
    k = b.rounded(b.real("fmul", x, 1 / math.log(2)))
    high, low = _multiply_add(b, k, -_LN2_HIGH, x), b.real("fmul", k, -_LN2_LOW)
    r = b.real("fadd", high, low)
    series = _polynomial(b, r, [1 / math.factorial(n) for n in range(2, 14)])
    tail = _multiply_add(b, b.real("fmul", r, r), series, low)
    return b.scaled(b.real("fadd", 1.0, b.real("fadd", high, tail)), k)


def _log(b: _Lanes | _Symbols, x: Operand) -> Operand:
    """Write ``log(x) = k ln 2 + log(1 + f)``, with ``1 + f`` between √½ and √2.

    With ``s = f/(2 + f)``, ``log(1 + f) = 2 atanh(s) = f - f²/2 + s (f²/2 + R)``, where
    ``R = 2s²/3 + 2s⁴/5 + ...``. The leading term f is exact.
    """
    m, k = b.split(x)
    f = b.real("fsub", m, 1.0)
    s = b.real("fdiv", f, b.real("fadd", f, 2.0))
    s2, half_f2 = b.real("fmul", s, s), b.real("fmul", b.real("fmul", f, 0.5), f)
    series = _polynomial(b, s2, [2 / n for n in range(3, 23, 2)])
    small = _multiply_add(b, s, _multiply_add(b, s2, series, half_f2), b.real("fmul", k, _LN2_LOW))
    result = _multiply_add(b, k, _LN2_HIGH, b.real("fsub", f, b.real("fsub", half_f2, small)))
    result = b.where(b.real("fcmp oeq", x, math.inf), math.inf, result)
    at_or_below_zero = b.where(b.real("fcmp oeq", x, 0.0), -math.inf, math.nan)
    return b.where(b.real("fcmp ogt", x, 0.0), result, at_or_below_zero)


FORMULAS = {ca.OP_EXP: _exp, ca.OP_LOG: _log}


def routine(code: int, lanes: int) -> str:
    """Write the IR of one of the `FORMULAS`."""
    b = _Lanes(lanes)
    with b.function(f"{b.kind} %x", returns=b.kind):
        b.do(f"ret {b.kind} {FORMULAS[code](b, '%x')}")
    return b.text()


@functools.cache
def functions() -> dict[int, ca.Function]:
    """Give the `FORMULAS` for the interpreter."""
    x = ca.SX.sym("x")
    return {
        code: ca.Function("elementary", [x], [formula(_Symbols(), x)])
        for code, formula in FORMULAS.items()
    }
