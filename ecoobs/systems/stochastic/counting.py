"""The ways in which a count can differ from the output that it measures."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ecoobs.errors import ArgumentError
from ecoobs.support import arguments


@dataclass(frozen=True)
class CountingError:
    """The distribution of a count, given the output.

    Each has one level, which is a number or text. Its *deviation* is that level as a standard
    deviation, so that a fit can treat all of them alike.
    """

    _level_name: ClassVar[str] = "sd"

    def __post_init__(self) -> None:
        what = f"The {self._level_name} of {type(self).__name__}"
        object.__setattr__(self, self._level_name, checked_level(self._level, what))

    def __str__(self) -> str:
        given = {k: v for k, v in vars(self).items() if v is not None}
        shown = (f"{k} {v}" if isinstance(v, str) else f"{k} {v:.3g}" for k, v in given.items())
        return f"{type(self).__name__}({', '.join(shown)})" if given else type(self).__name__

    @property
    def _level(self) -> float | str:
        return getattr(self, self._level_name)

    @property
    def _deviation(self) -> float | str:
        return self._level

    def _with_deviation(self, deviation: float) -> Self:
        return dataclasses.replace(self, **{self._level_name: deviation})

    def _natural_sd(self, output: float, deviation: float) -> float:
        """Give the standard deviation of a count, to first order."""
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(CountingError):
    """An error of constant size: ``count ~ N(output, sd²)``.

    Parameters
    ----------
    sd : float or str
        In the units of the count. Text may use parameters, and columns of the data.
    """

    sd: float | str

    def _natural_sd(self, output: float, deviation: float) -> float:
        return deviation


@dataclass(frozen=True)
class LogNormal(CountingError):
    """An error in proportion to the output: ``log(count) ~ N(log(output), sd²)``.

    Parameters
    ----------
    sd : float or str
        0.1 means about 10 %. Text may use parameters, and columns of the data.
    below : float, optional
        The detection limit. A count under it, zero too, says only that it was under it.
    """

    sd: float | str
    below: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.below is not None:
            object.__setattr__(self, "below", arguments.positive(self.below, "below"))

    def _natural_sd(self, output: float, deviation: float) -> float:
        return deviation * abs(output)


@dataclass(frozen=True)
class Poisson(CountingError):
    """A whole number of individuals, each seen by chance. Its mean and variance are the output."""

    def __post_init__(self) -> None:
        pass

    @property
    def _level(self) -> float:
        return 0.0

    def _with_deviation(self, deviation: float) -> Self:
        return self

    def _natural_sd(self, output: float, deviation: float) -> float:
        return math.sqrt(max(output, 0))


@dataclass(frozen=True)
class NegativeBinomial(CountingError):
    """A whole number of individuals that come in clumps, with variance ``mean + mean²/size``.

    Parameters
    ----------
    size : float or str
        The smaller, the more clumped. Text may use parameters, and columns of the data.
    """

    size: float | str
    _level_name = "size"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size == 0:
            raise ArgumentError("The size of NegativeBinomial must be positive.")

    @property
    def _deviation(self) -> float | str:
        return f"({self.size})^(-0.5)" if isinstance(self.size, str) else self.size**-0.5

    def _with_deviation(self, deviation: float) -> Self:
        return dataclasses.replace(self, size=deviation**-2)

    def _natural_sd(self, output: float, deviation: float) -> float:
        return math.sqrt(max(output, 0) + (deviation * output) ** 2)


def checked_level(level: Any, what: str) -> float | str:
    """Read one level: a number that is not negative, or text."""
    if not isinstance(level, str):
        return arguments.number(level, what, 0)
    if not level.strip():
        raise ArgumentError(f"{what} is empty: give a number, a parameter or a column.")
    return level
