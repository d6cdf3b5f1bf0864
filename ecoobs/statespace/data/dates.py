"""The dates that a table's times stand for."""

import datetime
import math
from calendar import monthrange
from dataclasses import dataclass

import numpy as np
import pandas as pd

HOURS = {"hour": 1, "day": 24, "week": 168}
MONTHS = {"month": 1, "year": 12}


@dataclass(frozen=True)
class Calendar:
    """Time in a `unit` since the `start`, as `read_counts` measures it.

    Months follow the calendar. If all counts were at `month_ends`, so is every whole month.
    """

    start: datetime.datetime
    unit: str
    month_ends: bool = False

    @classmethod
    def of(cls, table: pd.DataFrame, counted: np.ndarray | None = None) -> "Calendar | None":
        """Give a table's calendar, if its times, or the `counted` ones, are still as read."""
        dates, unit = table.attrs.get("dates"), table.attrs.get("time_unit")
        if not isinstance(dates, dict) or unit not in (*HOURS, *MONTHS):
            return None
        # pandas keeps attrs when the index is replaced. Empty rows may have been added, though.
        times = (table.index if counted is None else counted).tolist()
        if "start" not in table.attrs or not dates.keys() >= {*times}:
            return None
        ends = unit in MONTHS and all(pd.Timestamp(each).is_month_end for each in dates.values())
        return cls(pd.Timestamp(table.attrs["start"]).to_pydatetime(), unit, ends)

    def date(self, time: float) -> datetime.datetime:
        """Give the date of a time, to the second. It overflows outside the years 1 to 9999."""
        if self.unit in HOURS:
            before, seconds = self.start, 3600 * HOURS[self.unit] * time
        else:
            whole = math.floor(months := time * MONTHS[self.unit])
            before = self._after(whole)
            seconds = (months - whole) * (self._after(whole + 1) - before).total_seconds()
        return before + datetime.timedelta(seconds=round(seconds))

    def time(self, date: datetime.datetime) -> float:
        """Give the time of a date."""
        if self.unit in HOURS:
            return (date - self.start) / datetime.timedelta(hours=HOURS[self.unit])
        whole = 12 * (date.year - self.start.year) + date.month - self.start.month
        whole -= self._after(whole) > date
        before, after = self._after(whole), self._after(whole + 1)
        return (whole + (date - before) / (after - before)) / MONTHS[self.unit]

    def __str__(self) -> str:
        return f"{self.unit}s since {str(self.start).removesuffix(' 00:00:00')}"

    def _after(self, months: int) -> datetime.datetime:
        years, month = divmod(self.start.month - 1 + months, 12)
        if not datetime.MINYEAR <= (year := self.start.year + years) <= datetime.MAXYEAR:
            raise OverflowError(f"The year {year} has no dates.")
        last = monthrange(year, month + 1)[1]
        day = last if self.month_ends else min(self.start.day, last)
        return self.start.replace(year, month + 1, day)
