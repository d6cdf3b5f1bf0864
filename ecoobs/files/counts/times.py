"""Choose the time column, read it, and report times that are out of order or repeated."""

import re

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing, option, warn
from ecoobs.files.counts import dates
from ecoobs.files.counts.cells import Notation, is_garbled, is_value, readings
from ecoobs.files.text import cell_at
from ecoobs.statespace.data import headings

_CLOCK = r"(?i)\d\d?:\d\d(?::\d\d)? ?(?:[ap]m)?"


def _date_parts(cells: pd.DataFrame) -> dict[str, list[str]]:
    """Find the columns that make up a date, unless they fall short or another holds it whole."""
    found: dict[str, list[str]] = {}
    for name in cells:
        if part := headings.date_part(name):
            found.setdefault(part, []).append(name)
    enough = "year" in found and ("month" in found or "day of year" in found)
    others = (name for name in cells if headings.names_time(name) or headings.hints_at_time(name))
    if not enough or any(holds_dates(cells[name]) for name in others):
        return {}

    def doubt(name: str) -> tuple[bool, bool]:  # mm may be rain or minutes, and day the weekday
        return headings.bare(name).casefold() == "mm", not any(map(is_value, cells[name]))

    parts = {}
    for part, names in found.items():
        # Beside year and month, a column of days or hours is the effort.
        if part in ("day", "hour") and not any(map(_is_plural, found["year"])):
            names = [name for name in names if not _is_plural(name)]
        if names:
            parts[part] = [name for name in names if doubt(name) == min(map(doubt, names))]
    return parts


def _is_plural(heading: str) -> bool:
    return headings.bare(heading).casefold().endswith(("years", "days", "hours"))


def with_joined_date(cells: pd.DataFrame) -> pd.DataFrame:
    """Put one column of dates in place of columns of year, month, day and hour."""
    if not (found := _date_parts(cells)):
        return cells
    for part, rivals in found.items():
        if cells[rivals].nunique(axis=1).gt(1).any():
            fact = f"Columns {listing(map(repr, rivals), 'or')} could be the {part} of the date. "
            raise ArgumentError(fact + "Give the other a new name, with " + option("names") + ".")
    names = {part: rivals[0] for part, rivals in found.items()}
    if "day" not in names and "day of year" not in names:
        names.pop("hour", None)
    if len(names) == len(cells.columns):
        raise ArgumentError(f"Columns {listing(cells)} make a date. Add a column of counts.")
    rows = timed_rows(cells, names["year"])
    parts = {part: rows[name].str.removesuffix(".0") for part, name in names.items()}
    if "day of year" in parts and not ("month" in parts and "day" in parts):
        text = parts["year"] + "-" + parts["day of year"].str.zfill(3)
    else:
        text = parts["year"] + "-" + parts["month"] + "-" + parts.get("day", "1")
    if "hour" in parts:
        text += " " + parts["hour"].str.replace(r"^(\d+)$", r"\1:00", regex=True)
    if not (valid := text.map(dates.is_date)).all():
        raise ArgumentError(f"{cell_at(text.rename('date'), valid.idxmin())} is not a full date.")
    return rows.drop(columns=list(names.values())).assign(date=text)


def choose_time(
    cells: pd.DataFrame, notation: Notation, unit: str | None, clocks: list[str]
) -> str:
    """Choose the time column by its name, its dates or its place, and say if in doubt.

    A doubt between the `clocks`, which are times of one kind, is left to the caller.
    """
    valued = [name for name in cells if any(map(is_value, cells[name]))]
    named = [name for name in cells if headings.names_time(name)]
    dated = [name for name in valued if holds_dates(cells[name])]
    candidates = [n for n in named if n in valued] + list(filter(headings.hints_at_time, valued))
    if unit:  # which only dates need
        candidates = [name for name in candidates if name in dated] or candidates
    chosen = next(iter(candidates or dated or named), cells.columns[0])
    if not (candidates or dated or named):
        _check_guess(cells.apply(notation.rough))
    for name, text in cells.items():
        if chosen in dated and text.str.fullmatch(_CLOCK).mean() > 0.5 and text.nunique() > 1:
            way = f"Add them to {chosen!r}, as in 2024-03-31 08:00, or pass " + option("time")
            warn(f"The times of day in column {name!r} are not used. " + way + " to confirm.")
    rivals = [name for name in candidates[1:] if not {chosen, name} <= set(clocks)]
    varying = {headings.date_part(name) for name in cells if cells[name].nunique() > 1}
    if _date_parts(cells) and varying - {None, "year"}:
        way = "For dates from year, month and day, pass " + option("time_unit")
        warn(f"Only {chosen!r} is the time. " + way + "; to confirm, " + option("time") + ".")
    elif rival := next((n for n in rivals if _differ(cells, chosen, n, notation)), None):
        fact = f"Columns {chosen!r} and {rival!r} give different times, and the first was used"
        warn(fact + " for every count. Choose the one that suits all with " + option("time") + ".")
    return chosen


def _differ(cells: pd.DataFrame, time: str, other: str, notation: Notation) -> bool:
    """Tell whether two columns differ by more than their unit, as weeks and fortnights do."""
    both = cells[[time, other]].apply(notation.rough).dropna()
    apart = len(both) > 2 and np.linalg.matrix_rank(both - both.mean(), rtol=1e-9) > 1
    pairs = cells.loc[cells[time].map(is_value), [time, other]].drop_duplicates()
    return apart or pairs[time].duplicated().any()


def timed_rows(cells: pd.DataFrame, time: str) -> pd.DataFrame:
    """Leave out notes, rows of units and totals, but no count that ought to have a time."""
    timed = cells[time].map(is_value).astype(bool)
    ways = "name another column with " + option("time") + ", or the header with "
    ways += option("header_line") + "."
    if not timed.any():
        fact = f"{cell_at(cells[time], cells.index[0])} is not a number or a date like 2024-03-31."
        raise ArgumentError(fact + " Correct it, " + ways)
    first, last = cells.index[timed][[0, -1]]
    totals = []
    for line, row in cells[~timed].iterrows():
        cell, counted = row[time], any(map(is_value, row))
        numbered = cell[:1].isdigit() and (row != "").sum() > 1
        is_heading = headings.names_time(cell) or _start(cell) == _start(time)
        if is_heading and line > first and not counted:
            if [_start(each) for each in row] != [_start(name) for name in cells]:
                raise ArgumentError(f"Line {line} starts a second table. Give it its own file.")
        elif line > last and counted != numbered and not is_garbled(cell):
            totals.append(line)
        elif counted or numbered or is_garbled(cell):
            fact = f"{cell_at(cells[time], line)} is not a time."
            raise ArgumentError(fact + " Correct it, start the line with # to skip it, " + ways)
    if totals:
        warn(f"Left out for having no time in column {time!r}: line {listing(totals)}.")
    return cells[timed]


def read_times(
    cells: pd.Series, notation: Notation, unit: str | None, dayfirst: bool | None
) -> pd.Series:
    """Convert the time column to numbers or to dates."""
    if holds_dates(cells):
        calendar = dates.parse(cells, dayfirst)
        if unit is None:
            way = "Give the model's unit of time, such as day, with " + option("time_unit") + "."
            raise ArgumentError(f"Line {cells.index[0]}: column {cells.name!r} holds dates. " + way)
        return calendar
    times, problem = notation.numbers(cells)
    if problem or times.isna().any():
        raise ArgumentError(problem or f"Line {times.isna().idxmax()} has no time. Give it one.")
    if unit:
        warn(option("time_unit") + f" converts dates only: {cells.name!r} was left as it is.")
    return times


def report_order(times: pd.Series, cells: pd.DataFrame, apart: list[str]) -> None:
    """Warn once of rows out of order and once of repeated times, within the labels in `apart`."""
    labels = cells.groupby(apart).ngroup() if apart else pd.Series(0, times.index)
    keys = pd.DataFrame({"label": labels, "time": times})
    back, again = times < times.groupby(labels).shift(), keys.duplicated()
    if not (times > times.groupby(labels).shift()).any():
        back[:] = False  # newest first is an order too
    if not (back.any() or again.any()):
        return
    hint = ""
    if name := _series_column(keys, cells.drop(columns=times.name), int(back.sum())):
        value = cells[name].iloc[0]
        where = option("where", {name: int(value) if re.fullmatch(r"[1-9]\d*", value) else value})
        hint = f" Column {name!r} tells series apart: choose one with " + where + "."
        if not apart and not is_value(value):
            hint += " If it says what was counted, pass " + option("long", (name, "COUNT")) + "."
    shown = cells[times.name]
    if back.any():
        line = back.idxmax()
        warn(f"Line {line}: time {shown[line]} is out of order, so the rows were sorted." + hint)
    if again.any():
        line = again.idxmax()
        same = (keys == keys.loc[line]).all(axis=1).idxmax()
        fact = f"Line {line} repeats time {shown[line]} of line {same}."
        warn(fact + " Such rows were kept, as further counts of one moment." + hint)


def _series_column(keys: pd.DataFrame, cells: pd.DataFrame, restarts: int) -> str | None:
    """Find a column with a few labels that explain the repeats, or else the restarts."""
    repeats, deepest = keys.duplicated().sum(), keys.value_counts().max()
    found = {}
    for name, column in cells.items():
        kinds, runs = column.nunique(), (column != column.shift()).sum()
        left = keys.assign(series=column).duplicated().sum()
        explains = left < repeats and kinds <= 2 * deepest if repeats else runs == restarts + 1
        if explains and 1 < kinds <= len(column) / 2 and (column != "").all():
            found[name] = left, kinds
    return min(found, key=found.__getitem__, default=None)


def holds_dates(cells: pd.Series) -> bool:
    """Tell a column of dates from one of numbers."""
    values = cells[cells.map(is_value)]
    worded = 2 * sum(not readings(value) for value in values) > len(values)
    return worded or (not values.empty and dates.are_numeric_dates(values))


def _check_guess(numbers: pd.DataFrame) -> None:
    """Accept a first column that only times would look like, and doubt or refuse any other."""
    times, names = numbers.iloc[:, 0].dropna(), list(numbers)
    steps = np.diff(np.unique(times))
    even = len(steps) > 1 and np.allclose(steps, steps[0])
    # Even steps beside a column of years are row numbers.
    if _are_years(times) or (even and not any(_are_years(numbers[n].dropna()) for n in names)):
        return
    if times.empty or not times.is_monotonic_increasing:
        way = f"Name one of {listing(map(repr, names), 'or')} with " + option("time")
        raise ArgumentError("No column is clearly the time. " + way + ", or transpose the table.")
    warn(f"Column 1, {names[0]!r}, was taken as the time. Confirm it with " + option("time") + ".")


def _are_years(numbers: pd.Series) -> bool:
    return not numbers.empty and (numbers.between(1600, 2100) & (numbers % 1 == 0)).all()


def _start(heading: str) -> str:
    return re.split(r"[(\[.]", heading)[0].strip().casefold()
