"""Dates on an axis whose units stay those of the model's time, so that users can add to it."""

import contextlib
import datetime
from collections.abc import Sequence
from typing import Protocol

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.ticker import Formatter, Locator

_UTC = datetime.UTC  # whatever time zone Matplotlib is set to: the dates have none


class Calendar(Protocol):
    """What converts between a model's times and dates. Its `str` names the unit and the start."""

    def date(self, time: float) -> datetime.datetime:
        """Give the date of a time, or raise an OverflowError."""

    def time(self, date: datetime.datetime) -> float:
        """Give the time of a date."""


def fits(calendar: Calendar, times: Sequence[float]) -> bool:
    """Tell whether all these times have dates."""
    with contextlib.suppress(OverflowError):
        return all(map(calendar.date, times))
    return False


def label(ax: Axes, calendar: Calendar) -> None:
    """Put ticks at round dates."""
    locator = _Locator(calendar)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(_Formatter(calendar, locator.dates))


class _Locator(Locator):
    def __init__(self, calendar: Calendar) -> None:
        self.calendar, self.dates = calendar, AutoDateLocator(_UTC, minticks=3, maxticks=8)

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        try:
            ends = [self.calendar.date(time).replace(tzinfo=_UTC) for time in (vmin, vmax)]
            dates = num2date(self.dates.tick_values(*ends), _UTC)
        except (OverflowError, ValueError):  # a user's limits are beyond the year 9999
            return []
        times = (self.calendar.time(date.replace(tzinfo=None)) for date in dates)
        return [time for time in times if vmin <= time <= vmax]


class _Formatter(Formatter):
    def __init__(self, calendar: Calendar, locator: AutoDateLocator) -> None:
        self.calendar = calendar
        self.dates = ConciseDateFormatter(
            locator,
            _UTC,
            formats=["%Y", "%b\n%Y", "%d %b\n%Y", "%H:%M\n%d %b", "%H:%M", "%H:%M:%S"],
            zero_formats=["%Y", "%b\n%Y", "%d %b\n%Y", "%H:%M\n%d %b", "%H:%M", "%H:%M:%S"],
            offset_formats=["", "", "", "%Y", "%d %b %Y", "%d %b %Y"],
        )

    def __call__(self, x: float, pos: int | None = None) -> str:
        if not fits(self.calendar, [x]):
            return ""
        return str(self.calendar.date(x)).removesuffix(" 00:00:00")

    def format_ticks(self, values: list[float]) -> list[str]:
        if len(values) < 2 or not fits(self.calendar, values):
            return [self(x) for x in values]
        return self.dates.format_ticks(date2num([self.calendar.date(x) for x in values]))

    def get_offset(self) -> str:
        return self.dates.get_offset()
