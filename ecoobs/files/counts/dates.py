"""Dates as people write them, turned into elapsed time."""

import datetime
import re

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, option, warn
from ecoobs.files.text import cell_at
from ecoobs.statespace.data.dates import HOURS, MONTHS

UNITS = [*HOURS, *MONTHS]

_CLOCK = r"(?P<clock>[T ]\s*\d\d?:\d\d[\d:.]*\s*([AP]M)?\s*(Z|UTC|[+-]\d\d:?\d\d)?)?"
_MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = rf"(?P<name>{'|'.join(_MONTH_NAMES)})[a-z]{{0,6}}\.?"
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)(st|nd|rd|th)?", r"(?P<month>\d\d?)", r"(?P<year>\d{4})"
_ANY_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        rf"{_YEAR}[-/.] ?({_MONTH}|{_NAME})[-/.] ?{_DAY}\.?",
        rf"{_YEAR}[-/](?P<month>\d\d)",
        rf"{_YEAR}-(?P<ordinal>\d\d\d)",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)?",
        rf"{_MONTH}[-/.]{_YEAR}",
        rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_ANY_YEAR}",
        rf"{_DAY}\.?[- /]?{_NAME},?[- /]?{_ANY_YEAR}",
        rf"{_NAME}[- ]({_DAY},? )?{_YEAR}",
    )
]
# 20240131, 202401 and 01.2024 are numbers too.
_COMPACT = re.compile(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?|(0[1-9]|1[0-2])\.(19|20)\d\d")
_SERIAL = re.compile(r"[1-6]\d{4}(\.\d+)?")


def is_date(cell: str) -> bool:
    """Tell whether a cell has the shape of a date."""
    return bool(_parts(cell))


def are_numeric_dates(cells: pd.Series) -> bool:
    """Tell whether a column of numbers is one of dates, which every cell must bear out."""
    return all(map(_COMPACT.fullmatch, cells)) or _are_serial(cells)


def parse(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Convert a column of text, indexed by line, to dates."""
    if _are_serial(cells):
        return pd.to_datetime(cells.astype(float), unit="D", origin="1899-12-30").dt.round("s")
    parts = {line: _parts(cell) for line, cell in cells.items()}
    if len(set(cells)) > 1 and all(map(_is_season, parts.values())):
        way = "Write it as one number, such as the year in which it starts."
        raise ArgumentError(f"{cell_at(cells, cells.index[0])} looks like a season. {way}")
    if dayfirst is None:
        dayfirst = _day_comes_first(cells, parts)
    dates = {}
    for line, part in parts.items():
        try:
            dates[line] = _date(part, dayfirst)
        except (KeyError, ValueError):
            order = " with " + option("dayfirst", dayfirst) if "first" in part else ""
            fact = f"{cell_at(cells, line)} is not a date" + order
            raise ArgumentError(fact + ". Write year-month-day, such as 2024-03-31.") from None
    if short := next((line for line, part in parts.items() if len(part["year"]) == 2), None):
        warn(f"{cell_at(cells, short)} was read as {dates[short]:%d %B %Y}. Write years in full.")
    return pd.Series(dates, dtype="datetime64[us]", name=cells.name)


def elapsed(dates: pd.Series, unit: str) -> pd.Series:
    """Measure the time since the earliest date."""
    if dates.dt.is_month_end.all():
        # From 30 April to 31 May is one month.
        dates = dates + np.timedelta64(1, "D")
    start, hour = dates.min(), np.timedelta64(1, "h")
    hours = (dates - start) / hour
    if unit in HOURS:
        return hours / HOURS[unit]
    # Calendar months keep a census on a fixed date a whole number of steps from the last.
    months = range(12 * (dates.max().year - start.year + 1) + 1)
    knots = [(start + pd.DateOffset(months=month) - start) / hour for month in months]
    return pd.Series(np.interp(hours, knots, months) / MONTHS[unit], dates.index, name=dates.name)


def _parts(cell: str) -> dict[str, str]:
    match = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
    return {key: text for key, text in match.groupdict().items() if text} if match else {}


def _are_serial(cells: pd.Series) -> bool:
    """Recognise a spreadsheet's dates that have lost their format and become day numbers."""
    dated = re.search(r"(\b|_)(date|datum|fecha)(\b|_)", str(cells.name), re.IGNORECASE)
    return bool(dated) and all(map(_SERIAL.fullmatch, cells))


def _is_season(part: dict[str, str]) -> bool:
    """Recognise 2001-02 as the winter of those years, which could pass for February."""
    return part.keys() == {"year", "month"} and int(part["month"]) == (int(part["year"]) + 1) % 100


def _day_comes_first(cells: pd.Series, parts: dict[int, dict[str, str]]) -> bool:
    pairs = {line: (int(p["first"]), int(p["second"])) for line, p in parts.items() if "first" in p}
    for first, second in pairs.values():
        if max(first, second) > 12:
            return first > 12
    for line, (first, second) in pairs.items():
        if first != second:
            way = "Pass " + option("dayfirst", True) + " or " + option("dayfirst", False) + "."
            raise ArgumentError(f"{cell_at(cells, line)} may have the day or month first. " + way)
    return True


def _date(part: dict[str, str], dayfirst: bool) -> pd.Timestamp:
    year = int(part["year"])
    if year == datetime.MAXYEAR:
        raise ValueError("Databases write 9999-12-31 for no date.")
    if len(part["year"]) == 2:
        # Counts lie in the past.
        year += 2000 if year + 2000 <= datetime.date.today().year else 1900
    if "ordinal" in part:
        start = pd.to_datetime(f"{year}-{part['ordinal']}", format="%Y-%j")
        if start.year != year:
            raise ValueError("Day 366 of a common year would pass for 1 January of the next.")
        day, month = start.day, start.month
    elif "first" in part:
        first, second = int(part["first"]), int(part["second"])
        day, month = (first, second) if dayfirst else (second, first)
    else:
        day = int(part.get("day", 1))
        month = int(part.get("month") or _MONTH_NAMES.index(part["name"].lower()) + 1)
    date = pd.Timestamp(f"{datetime.date(year, month, day)}{part.get('clock', '')}")
    return date.tz_convert(None) if date.tz else date
