"""The vertical axis of a time series: linear, logarithmic, or logarithmic down to a linear zero."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator

_RANGE = 100  # from the lowest values to the top, beyond which a linear axis hides the lowest
_HEADROOM = 15  # the same from the median of the past
_REACH = 1e3  # how far a log axis follows a band beyond the values, as a factor
_LINEAR_REACH = 3  # the same on a linear axis with negative values, in ranges of the past
_MOST_TICKS = 6


class Scale(NamedTuple):
    """The values to show. A log axis is linear from zero to its `threshold`, if it has one."""

    low: float
    high: float
    is_log: bool = False
    threshold: float = 0

    def apply(self, ax: Axes) -> None:
        """Set an axis on which all has been drawn."""
        if self.is_log:
            if self.threshold:
                decades = math.log10(self.high / self.threshold)
                room = max(0.7, decades / 6)  # between the labels of zero and of the threshold
                ax.set_yscale("symlog", linthresh=self.threshold, linscale=room)
            else:
                ax.set_yscale("log")
            ax.yaxis.set_major_locator(_Decades(self.threshold))
            ax.yaxis.set_minor_locator(_Decades(self.threshold, is_minor=True))
            ax.yaxis.set_major_formatter(_Plain())
            ax.yaxis.set_minor_formatter("")
        # Fixed limits would not follow a user's later lines, or a change of scale.
        ax.dataLim.intervaly = self.low, self.high
        ax.autoscale(axis="y")


def choose(
    lines: Sequence[np.ndarray],
    counts: Sequence[np.ndarray] = (),
    band: Sequence[np.ndarray] | None = None,
    forecast: Sequence[np.ndarray] | None = None,
    allow_log: bool = True,
) -> Scale:
    """Choose the axis for lines, counts, a band's two ends, and a forecast's median and two ends.

    It is logarithmic if nothing is negative, and a linear one would flatten much of the series.
    """
    if not (past := _finite([*lines, *counts])).size:
        return Scale(0, 1)
    median, ends = _finite((forecast or ())[:1]), _finite((forecast or ())[1:])
    low, high = past.min(), past.max()
    # A wide prior at the start should not flatten the rest of the series.
    settled = _finite(end[(len(end) + 8) // 10 :] for end in band or ())
    low, high = settled.min(initial=low), settled.max(initial=high)
    room, whole = (high - low) / 5, _finite(band or ())
    low, high = max(whole.min(initial=low), low - room), min(whole.max(initial=high), high + room)
    every = np.concatenate([[low, high], median, ends])
    positive = past[past > 0]
    if not positive.size or every.min() < -1e-9 * np.median(positive):  # beyond a solver's error
        reach = _LINEAR_REACH * (high - low) or np.inf
        every = np.append(np.clip(every, low - reach, high + reach), median)
        return Scale(every.min(), every.max())

    # A line may pass through small values on its way from zero, but a crash ends in them.
    courses = [*lines, *(forecast or ())[:1]]
    counted, last = _positive(counts), _positive(each[-1:] for each in courses)
    lowest = np.append(counted, last).min(initial=np.quantile(_positive([*courses, *counts]), 0.1))
    top, usual = every.max(), np.median(positive)
    if not allow_log or (top < _RANGE * lowest and top < _HEADROOM * usual):
        return Scale(every.min(), top)
    top = min(top, _REACH * min(median.max(initial=past.max()), _REACH * past.max()))
    # An estimate that dies out falls without end. Far under the counts, or its start, it is zero.
    floor = _positive([*(each[:1] for each in lines), counted]).min(initial=past.max()) / _REACH
    if (
        counted.size and _finite(counts).min() <= 0
    ):  # then the least count is near the limit of detection
        floor = counted.min() / 30
    floor = max(floor, top * 1e-100)  # Matplotlib's margins would underflow
    shown = np.concatenate([past, settled, median, ends])
    if shown.min() >= floor:
        return Scale(shown.min(), top, True)
    threshold = max(_positive([shown]).min(), floor)
    return Scale(0, top, True, 10.0 ** round(math.log10(threshold)))


def _finite(parts: Iterable[np.ndarray]) -> np.ndarray:
    values = np.concatenate([[], *map(np.ravel, parts)])
    return values[np.isfinite(values)]


def _positive(parts: Iterable[np.ndarray]) -> np.ndarray:
    return (values := _finite(parts))[values > 0]


class _Decades(Locator):
    """Ticks at zero, and at round numbers from the `threshold` up."""

    def __init__(self, threshold: float, is_minor: bool = False) -> None:
        self.threshold, self.is_minor = threshold, is_minor

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low = max(vmin, self.threshold)
        if not 0 < 5 * low < vmax:  # the user has zoomed in
            return [] if self.is_minor else [*MaxNLocator(4).tick_values(vmin, vmax)]
        first, last = math.log10(low), math.log10(vmax)
        multiples, stride = [1], math.ceil((last - first) / (_MOST_TICKS - (vmin <= 0) - 0.5))
        if self.is_minor:
            multiples, stride = [*range(1, 10)] if stride == 1 else [1], 1 + stride // 5
        elif last - first < 2.2:
            multiples = [1, 2, 5] if last - first < 1.7 and vmin > 0 else [1, 3]
        powers = [k for k in range(math.floor(first), math.floor(last) + 1) if k % stride == 0]
        ticks = [tick for k in powers for m in multiples if low <= (tick := m * 10.0**k) <= vmax]
        return [0, *ticks] if vmin <= 0 else ticks

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        if self.threshold:
            return super().nonsingular(v0, v1)
        locator = LogLocator()  # which leaves out the zeros that a user has added
        locator.set_axis(self.axis)
        return locator.nonsingular(v0, v1)


class _Plain(Formatter):
    """Labels such as 0.01 and 10,000, or powers of ten where those would be long."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.10g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        powers = np.log10([abs(x) for x in values if x] or [1])
        if -4.5 < powers.min() <= powers.max() < 5.5 or not np.allclose(powers, powers.round()):
            return [self(x) for x in values]
        return [f"$10^{{{round(math.log10(x))}}}$" if x > 0 else self(x) for x in values]
