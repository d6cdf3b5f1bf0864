"""Calling a user's function ``f(t, x, u, params)``, on numbers or on symbols."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecoobs.errors import ArgumentError, plural
from ecoobs.graph.frontend import inspection, symbols
from ecoobs.graph.frontend.program import StraightLineProgram, Tape
from ecoobs.graph.frontend.substitutes import accepting_symbols
from ecoobs.graph.frontend.symbols import Untraceable

Function = Callable[[Any, Any, Any, dict[str, Any]], Any]
_ZERO = np.zeros(1)


@dataclass(frozen=True)
class Call:
    """A user's function as a function of one vector: time, states, inputs, symbolic parameters."""

    function: Function = field(compare=False)
    role: str
    nx: int
    nu: int
    size: int | None
    symbolic: tuple[str, ...]
    params: dict[str, Any] = field(compare=False)
    fingerprint: Hashable = None

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """Evaluate at a point."""
        # A copy, because the function may change its arguments in place.
        return self._result(point.copy(), float)

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether the function may use its first argument."""
        return inspection.reads_time(self.function)

    def node(self, point: np.ndarray) -> np.ndarray:
        """Evaluate without the time if it is not used, which lets a solver take longer steps."""
        return (
            self(point) if self.reads_time else self._result(np.concatenate([_ZERO, point]), float)
        )

    def record(self) -> tuple[StraightLineProgram, bool]:
        """Trace the function or else its copy that takes symbols. Tell whether it was the copy."""
        try:
            return self._record(), False
        except Untraceable:
            # A copy that fails in some other way says nothing of the function itself.
            with contextlib.suppress(Exception):
                copy = dataclasses.replace(self, function=accepting_symbols(self.function))
                return copy._record(), True
            raise

    def _record(self) -> StraightLineProgram:
        tape = Tape()
        try:
            result = self._result(symbols.variables(tape, self.length), object)
        finally:
            tape.is_recording = False
            if tape.fault:
                raise Untraceable(tape.fault)
        return tape.finish(symbols.position(each, tape) for each in result)

    def _result(self, point: np.ndarray, dtype: type) -> np.ndarray:
        params, start = self.params.copy(), 1 + self.nx + self.nu
        t, x, u = point[0], point[1 : 1 + self.nx], point[1 + self.nx : start]
        for name, shape in self._shapes:
            end = start + math.prod(shape)
            params[name] = point[start:end].reshape(shape) if shape else point[start]
            start = end
        returned = self.function(t, x, u, params)
        if returned is None:
            raise ArgumentError(f"The {self.role} returns nothing: add a return statement.")
        if dtype is float and (returned := np.asarray(returned)).dtype.kind == "c":
            raise ValueError("its result is a complex number")
        result: np.ndarray = np.asarray(returned, dtype=dtype).reshape(-1)
        if self.size is not None and result.size != self.size:
            raise ArgumentError(
                f"The {self.role} returns {plural(result.size, 'value')}, but should return "
                f"{self.size}: one for each name that the system declares."
            )
        return result

    @functools.cached_property
    def _shapes(self) -> list[tuple[str, tuple[int, ...]]]:
        return [(name, np.shape(self.params[name])) for name in self.symbolic]

    @property
    def length(self) -> int:
        """The number of entries in a point."""
        return 1 + self.nx + self.nu + sum(math.prod(shape) for _, shape in self._shapes)


def flatten(params: Mapping[str, Any], names: Collection[str]) -> np.ndarray:
    """Put the values of some parameters end to end."""
    return np.concatenate([np.empty(0), *(np.ravel(params[name]).astype(float) for name in names)])
