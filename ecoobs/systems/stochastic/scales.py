"""The scales on which noise is added and the filters work.

Each method takes `xp`, NumPy or an object with the same functions for symbols.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np


class Scale:
    """The linear scale, and what the others must offer."""

    lowest = -np.inf  # of a natural value

    def to(self, x: Any, xp: Any = np) -> Any:
        """Put natural values on the scale."""
        return x

    def back(self, value: Any, xp: Any = np) -> Any:
        """Give natural values."""
        return value

    def derivative(self, x: Any, xp: Any = np) -> Any:
        """Give the derivative of `to`."""
        return xp.ones_like(x)

    def size(self, value: Any, xp: Any = np) -> Any:
        """Give the step on the scale that changes a value by about its own size."""
        return xp.abs(value)


class Log(Scale):
    """Noise in proportion to the population."""

    lowest = np.finfo(float).tiny

    def to(self, x: Any, xp: Any = np) -> Any:
        return xp.log(x)

    def back(self, value: Any, xp: Any = np) -> Any:
        return xp.exp(value)

    def derivative(self, x: Any, xp: Any = np) -> Any:
        return 1 / x

    def size(self, value: Any, xp: Any = np) -> Any:
        return xp.ones_like(value)


class SquareRoot(Scale):
    """Noise like that of a Poisson count. What falls below zero is zero."""

    lowest = 0.0
    # Zero is held as this tiny value, so that the Jacobian between two empty classes is finite.
    floor = 1e-30
    extinct = 1e3 * floor  # on the scale, what is no larger stands for zero

    def to(self, x: Any, xp: Any = np) -> Any:
        return xp.sqrt(xp.maximum(x, self.floor**4))

    def back(self, value: Any, xp: Any = np) -> Any:
        return xp.maximum(value, self.floor) ** 2

    def derivative(self, x: Any, xp: Any = np) -> Any:
        return (x > 0) / (2 * self.to(x, xp))

    def size(self, value: Any, xp: Any = np) -> Any:
        return xp.abs(value) / 2


SCALES = {"log": Log(), "sqrt": SquareRoot(), "linear": Scale()}


class Scaling(NamedTuple):
    """The name of a scale for each entry of a vector. Vectors are the columns of a matrix."""

    names: tuple[str, ...]

    def to(self, x: Any, xp: Any = np) -> Any:
        """Put natural values on their scales."""
        return self._apply("to", x, xp)

    def back(self, value: Any, xp: Any = np) -> Any:
        """Give natural values."""
        return self._apply("back", value, xp)

    def derivative(self, x: Any, xp: Any = np) -> Any:
        """Give the derivative of `to`."""
        return self._apply("derivative", x, xp)

    def size(self, value: Any, xp: Any = np) -> Any:
        """Give the steps on the scales that change values by about their own size."""
        return self._apply("size", value, xp)

    def natural(self, rows: np.ndarray) -> np.ndarray:
        """Give rows of values in natural units, for a user: with true zeros, and in a new array."""
        result = rows.copy(order="K")
        for scale, part in _runs(self.names):
            if type(scale) is Scale:
                continue
            with np.errstate(over="ignore"):
                values = scale.back(rows[..., part])
            if isinstance(scale, SquareRoot):
                values[values <= scale.extinct**2] = 0
            result[..., part] = values
        return result

    @property
    def is_linear(self) -> bool:
        """Whether every value is its own natural value."""
        return {*self.names} <= {"linear"}

    def _apply(self, method: str, x: Any, xp: Any) -> Any:
        runs = _runs(self.names)
        if len(runs) <= 1:
            return getattr(runs[0][0], method)(x, xp) if runs else x
        parts = [getattr(scale, method)(x[part, :], xp) for scale, part in runs]
        return np.concatenate(parts) if xp is np else xp.vstack(*parts)


@functools.lru_cache(maxsize=128)
def _runs(names: tuple[str, ...]) -> list[tuple[Scale, slice]]:
    """Group neighbours that share a scale."""
    runs, start = [], 0
    for name, members in itertools.groupby(names):
        stop = start + len(list(members))
        runs.append((SCALES[name], slice(start, stop)))
        start = stop
    return runs
