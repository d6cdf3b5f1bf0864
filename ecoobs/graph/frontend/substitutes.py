"""A copy of a Python function in which `math`, `min`, `max` and new arrays accept symbols.

The copy runs the same code with other globals, so nothing of the user's is changed. The functions
of its own module that it calls are copied too.
"""

import builtins
import contextlib
import dis
import functools
import math
from collections.abc import Callable, Iterator
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ecoobs.graph.frontend.symbols import Symbol, SymbolArray


def accepting_symbols(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give the copy. Raise `ValueError` if it could behave differently."""
    if isinstance(function, MethodType):
        return MethodType(accepting_symbols(function.__func__), function.__self__)
    if type(function) is functools.partial:
        inner = accepting_symbols(function.func)
        return functools.partial(inner, *function.args, **function.keywords)
    return _copy(function, {}) if isinstance(function, FunctionType) else function


def _copy(function: FunctionType, copies: dict[FunctionType, FunctionType]) -> FunctionType:
    code = function.__code__
    if function in copies:
        return copies[function]
    own, closure = dict(function.__globals__), function.__closure__ or ()
    cells = tuple(CellType() for _ in closure)
    copy = copies[function] = FunctionType(code, own, None, function.__defaults__, cells)
    copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__

    def substitute(value: Any) -> Any:
        if isinstance(value, FunctionType) and value.__globals__ is function.__globals__:
            return _copy(value, copies)
        is_listed = isinstance(value, ModuleType | BuiltinFunctionType | FunctionType)
        return _SUBSTITUTES.get(value, value) if is_listed else value

    known = vars(builtins) | own
    own.update({name: substitute(known[name]) for name in _globals_read(code) if name in known})
    for cell, original in zip(cells, closure, strict=True):
        with contextlib.suppress(ValueError):  # it is empty
            cell.cell_contents = substitute(original.cell_contents)
    return copy


@functools.lru_cache(maxsize=256)
def _globals_read(code: CodeType) -> frozenset[str]:
    """Give the globals that code reads, or refuse it.

    A copy would lose what it assigns outside itself. And `math` raises where a graph gives NaN, so
    a trace would miss the other path of a ``try``.
    """
    steps = [step for each in _nested(code) for step in dis.get_instructions(each)]
    for step in steps:
        is_outer = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        if is_outer or step.opname in ("STORE_GLOBAL", "PUSH_EXC_INFO"):
            raise ValueError(f"{code.co_name} cannot be copied")
    return frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, Symbol | SymbolArray)


def _scalar(plain: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of numbers that is `plain` unless it is given a symbol."""

    def function(*operands: Any) -> Any:
        if not any(map(_is_symbolic, operands)):
            return plain(*operands)
        result = symbolic(*(x.item() if isinstance(x, np.ndarray) else x for x in operands))
        if isinstance(result, Symbol) and plain.__name__ in _WITH_DOMAIN:
            result.tape.may_raise = True
        return result

    return function


def _extreme(plain: Callable[..., Any], pick: np.ufunc, strict: np.ufunc) -> Callable[..., Any]:
    """Make Python's `min` or `max`, which gives NaN only if its first value is.

    A NaN that may stand for an error of `math` is passed on, by `strict`.
    """

    def function(*given: Any, **options: Any) -> Any:
        values = list(given[0] if len(given) == 1 else given)
        symbol = next((each for each in values if isinstance(each, Symbol)), None)
        if options or symbol is None:
            return plain(values, **options)
        if symbol.tape.may_raise:
            return functools.reduce(strict, values)
        return functools.reduce(pick, values) + np.where(np.sign(values[0]) < 2, 0, np.nan)

    return function


def _new_array(plain: Callable[..., Any]) -> Callable[..., Any]:
    """Make a maker of arrays whose arrays of floats can be given symbols."""

    def function(*arguments: Any, **options: Any) -> np.ndarray:
        array = plain(*arguments, **options)
        return array.astype(object).view(SymbolArray) if array.dtype == np.float64 else array

    return function


def _conversion(plain: Callable[..., Any]) -> Callable[..., Any]:
    """Make a conversion to an array that leaves symbols as they are, if floats are asked for."""

    def function(value: Any, dtype: Any = None, **options: Any) -> np.ndarray:
        if dtype is not None and np.dtype(dtype) == np.float64:
            entries = plain(value, dtype=object, **options)
            if any(map(_is_symbolic, entries.flat)):
                return entries.view(SymbolArray)
        return plain(value, dtype=dtype, **options)

    return function


class _Module:
    """A module with the substitutes for its functions."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        return _SUBSTITUTES.get(value, value) if callable(value) else value


_WITH_DOMAIN = {"sqrt", "pow", "log", "log1p", "log2", "log10", "asin", "acos"}
_MATH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log1p", "log2", "log10", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("fabs", "floor", "ceil", "cbrt")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")},
    "pow": np.power,
    "hypot": lambda *sides: functools.reduce(np.hypot, sides, 0),
    "log": lambda x, *base: np.log(x) / np.log(*base) if base else np.log(x),
}
_SUBSTITUTES: dict[Any, Any] = {
    **{getattr(math, name): _scalar(getattr(math, name), f) for name, f in _MATH.items()},
    **{each: _new_array(each) for each in (np.zeros, np.ones, np.full, np.eye)},
    **{each: _conversion(each) for each in (np.array, np.asarray)},
    np.empty: _new_array(np.zeros),  # so that every trace of a function is the same
    min: _extreme(min, np.fmin, np.minimum),
    max: _extreme(max, np.fmax, np.maximum),
    math: _Module(math),
    np: _Module(np),
}
