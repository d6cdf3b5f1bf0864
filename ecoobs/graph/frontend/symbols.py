"""Symbolic numbers and arrays that record what a Python function does to them."""

import contextlib
import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ecoobs.graph.frontend.program import OPERATIONS, Tape

# On the results of comparisons, & | ~ are the logical operations.
_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}
_SYNONYMS = _BITWISE | {"float_power": "power"}


class Untraceable(BaseException):
    """The function needs a symbol's value.

    Not an `Exception`, so that an ``except Exception`` in the function cannot hide it.
    """


def _apply(operation: str, *operands: Any) -> Any:
    """Record an operation on scalars, or just do it when all of them are plain numbers."""
    tape = next((each.tape for each in operands if isinstance(each, Symbol)), None)
    if tape is None:
        return np.asarray(getattr(np, operation)(*operands)).item()
    if operation in _BITWISE and any(_is_integer(each) for each in operands):
        raise Untraceable("it works on the bits of a whole number")
    operation = _SYNONYMS.get(operation, operation)
    return Symbol(tape, tape.record(operation, *[position(each, tape) for each in operands]))


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def position(value: Any, tape: Tape) -> int:
    """Give the step of the tape that holds a symbol or a number."""
    if isinstance(value, Symbol):
        if value.tape is not tape:
            raise Untraceable("it keeps values from one call to the next")
        return value.position
    if isinstance(value, np.ndarray) and value.size == 1:
        return position(value.item(), tape)
    return tape.record("constant", float(value))


def _objects(value: Any) -> Any:
    """Strip our own types, so that NumPy does not dispatch to them again."""
    if isinstance(value, list | tuple):
        return type(value)(_objects(each) for each in value)
    return np.asarray(value, dtype=object) if isinstance(value, _Dispatch) else value


def _wrap(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def _elementwise(operation: str, count: int) -> np.ufunc:
    # An identity, even None, lets NumPy reduce over several axes at once.
    return np.frompyfunc(lambda *operands: _apply(operation, *operands), count, 1, identity=None)


def _where(*operands: Any) -> Any:
    return _wrap(_elementwise("where", 3)(*_objects(operands)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


class _Dispatch:
    """Routes NumPy's functions to the tape."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if (name := ufunc.__name__) in OPERATIONS or name in _SYNONYMS:
            ufunc = _elementwise(name, ufunc.nin)
        elif name != "matmul":
            raise Untraceable(f"it calls {name}")
        if "out" in options:
            if any(each.dtype != object for each in options["out"]):
                raise Untraceable("it stores a state in an array of floats")
            options["out"] = _objects(options["out"])
        return _wrap(getattr(ufunc, method)(*_objects(inputs), **options))

    def __array_function__(self, func: Any, types: Any, args: Any, options: Any) -> Any:
        if func is np.where or func is np.clip:
            return (_where if func is np.where else _clip)(*args, **options)
        if func is not np.nan_to_num:  # which leaves an array of objects as it is
            with contextlib.suppress(TypeError, RecursionError):
                return _wrap(func(*_objects(args), **options))
        raise Untraceable(f"it calls {func.__module__}.{func.__name__}")


class SymbolArray(_Dispatch, np.ndarray):
    """An array of symbols and numbers."""

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        """Limit the values, as `numpy.ndarray.clip` does."""
        return _clip(self, min, max)


class Symbol(_Dispatch):
    """A number that is not known yet. Asking for its value raises `Untraceable`."""

    __slots__ = ("position", "tape")

    def __init__(self, tape: Tape, position: int) -> None:
        self.tape, self.position = tape, position

    def _refuse(self, reason: str) -> NoReturn:
        self.tape.fault = self.tape.fault or reason  # in case a bare except hides the exception
        raise Untraceable(reason)

    def __bool__(self) -> NoReturn:
        self._refuse("it branches on a value (numpy.where, minimum and maximum are traceable)")

    def __float__(self) -> NoReturn:
        self._refuse(
            "it needs a plain float, as float(), a table look-up and an array of floats do "
            "(NumPy's functions, and results in a list, are traceable)"
        )

    def __hash__(self) -> NoReturn:
        # Otherwise `harvests.get(t, 0)` would be recorded as 0, and no probe would tell.
        self._refuse("it looks a value up in a dict or a set")

    __int__ = __index__ = __float__

    def __str__(self) -> str:
        if self.tape.is_recording:  # afterwards it may be part of an error's message
            self._refuse("it makes text of a value")
        return "a symbol"

    def __format__(self, specification: str) -> str:
        return str(self)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # pandas rejects a key of the wrong type without hashing it, so `harvests.get(t, 0)` would
        # be 0 for a Series. Its `isinstance` of the key comes here, directly or through `abc`.
        frame = inspect.currentframe()
        for _ in range(2):
            frame = frame and frame.f_back
            is_pandas = frame and frame.f_globals.get("__name__", "").startswith("pandas.")
            if frame and is_pandas and frame.f_locals.get("key") is self:
                self._refuse("it looks a value up in a table")
        return Symbol

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # On an ordinary array of objects, numpy.exp looks for a method exp, and so on.
        if name in OPERATIONS:
            return lambda *others: _apply(name, self, *others)
        raise AttributeError(name)


def _operator(operation: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        if not others or isinstance(others[0], Symbol | float | Real):
            return _apply(operation, *operands)
        return getattr(np, operation)(*operands)

    return method


for _name, _operation in {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "floordiv": "floor_divide",
    "mod": "remainder",
    "pow": "power",
    "and": "bitwise_and",
    "or": "bitwise_or",
}.items():
    setattr(Symbol, f"__{_name}__", _operator(_operation))
    setattr(Symbol, f"__r{_name}__", _operator(_operation, reflected=True))
for _name, _operation in {
    "neg": "negative",
    "pos": "positive",
    "abs": "absolute",
    "invert": "invert",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}.items():
    setattr(Symbol, f"__{_name}__", _operator(_operation))


def variables(tape: Tape, count: int) -> SymbolArray:
    """Make an array of symbols, for the variables numbered from zero."""
    array = np.empty(count, dtype=object)
    for i in range(count):
        array[i] = Symbol(tape, tape.record("variable", i))
    return array.view(SymbolArray)
