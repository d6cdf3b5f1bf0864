"""Read a table of counts into a DataFrame indexed by time."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ecoobs.errors import ArgumentError, option, require_known, unknown, warn
from ecoobs.files.counts import dates, times
from ecoobs.files.counts.cells import Notation, is_value, marks_shown, readings
from ecoobs.files.counts.grid import read_rows
from ecoobs.files.counts.layout import find, find_table
from ecoobs.files.text import cell_at
from ecoobs.statespace.data.headings import bare, unit
from ecoobs.support import arguments


def read_counts(
    path: str | os.PathLike[str],
    time: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    long: tuple[str, str] | None = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Iterable[str | float] = (),
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read counts from CSV, TSV, space-separated text or a workbook (.xlsx, .xls, .ods).

    The layout is found from the file. Where it is ambiguous, the message names the line and the
    option that settles it.

    Parameters
    ----------
    path : str or path
        The file.
    time : str, optional
        The time column. By default, one with a name such as year or date, or else the first.
        Where each species has its own, as in ``prey_time``, each count is put at its own time.
    columns : mapping, optional
        New names by old name: ``{"A_obs": "adults"}``. Other columns are kept too.
    where : mapping, optional
        Keep the rows with these values: ``{"rep": 2}``.
    long : (str, str), optional
        For a table with one count a row, the columns that say what was counted and how many.
    time_unit : {"hour", "day", "week", "month", "year"}, optional
        Needed for dates, in one column or as year, month and day. Time runs from the earliest.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February.
    missing : str, number or a list of them, optional
        Further spellings of "not counted".
    decimal : {".", ","}, optional
        The decimal mark.
    separator : str, optional
        The character between cells; ``" "`` stands for any run of spaces and tabs.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``.
    sheet : str, optional
        The name of the sheet. By default, the first visible one that holds a table.
    header_line : int, optional
        The line with the column names, counted from 1.
    names : sequence of str, optional
        A name for each column, where the file has none or in place of its own.

    Returns
    -------
    pandas.DataFrame
        Floats, sorted by time, with NaN for a missing count. A column with text stays text, and
        ``attrs["problems"][name]`` says why it cannot serve as counts. ``attrs["units"]`` has the
        units from the headings. With dates, ``attrs["start"]`` is the date of time 0.
    """
    for argument, value in dict(columns=columns, where=where).items():
        if not isinstance(value, Mapping | None):
            raise ArgumentError(f"{argument}= must be a mapping of column names, not {value!r}.")
    columns, where = columns or {}, where or {}
    arguments.names(columns.values(), "the new names of the columns")
    if time_unit is not None:
        time_unit = arguments.choice(str(time_unit).removesuffix("s"), "time_unit", dates.UNITS)
    if decimal is not None:
        require_known("decimal mark", [decimal], [".", ","])
    if dayfirst not in (None, True, False):
        raise ArgumentError(f"dayfirst must be True or False, not {dayfirst!r}.")
    if separator is not None and not (isinstance(separator, str) and len(separator) == 1):
        raise ArgumentError(f"separator must be one character, such as ';', not {separator!r}.")
    if header_line is not None:
        header_line = arguments.whole(header_line, "header_line")
    if names is not None:
        names = arguments.names(names, "the names of the columns")
    if long is not None and len(arguments.names(long, "long")) != 2:
        raise ArgumentError(option("long") + " takes two column names: the label and the count.")
    if isinstance(missing, str) or not isinstance(missing, Iterable):
        missing = [] if missing is None else [missing]

    rows, separator = read_rows(path, sheet, encoding, separator)
    if not rows:
        raise ArgumentError(f"{str(path)!r} is empty. Check that the counts were saved in it.")
    cells, headings = find_table(rows, separator, header_line, names)
    spellings = frozenset(str(each).strip().casefold() for each in missing)
    notation = Notation(decimal, spellings, marks_shown(cells.to_numpy().flat), separator)

    def column(name: str, argument: str) -> str:
        old = next((old for old, new in columns.items() if new == name), name)
        return find(name if str(name) in headings else old, headings, argument)

    for name, value in where.items():
        cells = cells[_matches(cells[column(name, "where")], value, notation)]
    if long is not None:
        long = column(long[0], "long"), column(long[1], "long")
    if time is not None:
        time = column(time, "time")
    elif time_unit:
        cells = times.with_joined_date(cells)

    series = []  # each column's text and its times, both indexed by line
    if is_matrix := time is None and _is_matrix(cells):
        time = cells.columns[0]
        series = [(cells[name], cells[time]) for name in cells.columns[1:]]
    else:
        owned = {} if long else times.own_times(cells, time, headings)
        if time is None:
            time = next(iter(owned)) if owned else times.choose_time(cells, notation, time_unit)
        for clock, own in (owned or {time: cells.columns.drop(time)}).items():
            block = times.timed_rows(cells[[clock, *own]], clock)
            when = times.read_times(block[clock], notation, time_unit, dayfirst)
            texts = _spread(block, when, *long) if long else [block[name] for name in own]
            series += [(text, when) for text in texts]
            times.report_order(when, block, block[long[0]] if long else None)

    kept = {name: headings.get(name, name) for name in [time, *(text.name for text, _ in series)]}
    renamed = _renaming(columns, kept)
    converted, problems = {}, {}
    for text, when in series:
        name = renamed.get(text.name, text.name)
        values, problem = notation.numbers(text)
        if problem and text.name in renamed and any(cell[:1].isdigit() for cell in text):
            raise ArgumentError(problem)
        if problem:
            problems[name] = problem
        # Counts share a row if they have the same time, and are the nth of their columns at it.
        at = when[values.index]
        converted[name] = values.set_axis([at, at.groupby(at).cumcount()])
    frame = pd.concat(converted, axis=1, sort=False).astype(dict.fromkeys(problems, object))
    frame = (frame if is_matrix else frame.sort_index()).droplevel(1)
    units = {renamed.get(n, n): unit(h) for n, h in headings.items() if n != h and n == bare(h)}
    frame.attrs = {"problems": problems, "units": units}
    return _timed(frame, time_unit).rename_axis(renamed.get(time, time))


def _timed(frame: pd.DataFrame, time_unit: str | None) -> pd.DataFrame:
    """Turn an index of dates into elapsed time, and one of whole numbers into integers."""
    index = frame.index.to_series()
    if time_unit and index.dtype.kind == "M":
        calendar, index = index, dates.elapsed(index, time_unit)
        frame.attrs["start"] = str(calendar.min()).removesuffix(" 00:00:00")
        frame.attrs["dates"] = _Dates(zip(index.tolist(), calendar.astype(str), strict=True))
    whole = index.dtype == float and ((index % 1 == 0) & (index.abs() < 2**53)).all()
    return frame.set_axis(pd.Index(index.astype("int64") if whole else index))


class _Dates(dict[float, str]):
    """The date of each time. pandas would copy a plain dict in every operation on the table."""

    def __deepcopy__(self, memo: object) -> _Dates:
        return self


def _matches(cells: pd.Series, value: Any, notation: Notation) -> pd.Series:
    """Mark the cells that hold a value: as text, as a number, or missing for None."""
    text = str(value).strip()
    found = cells == text
    if value is None or text == "nan":
        found = cells.map(notation.is_missing)
    elif not (isinstance(value, str) and found.any()):
        found |= notation.rough(cells) == readings(text).get(".")
    if not found.any():
        found = cells.map(str.casefold) == text.casefold()
    if not found.any():
        raise unknown("value", value, cells[cells != ""].unique(), f" of {cells.name!r}")
    blank = (cells == "") & ~found
    if (below := blank & found.astype(float).mask(blank).ffill().eq(1)).any():
        fact = f"Line {below.idxmax()} has nothing in column {cells.name!r}, so it was left out"
        warn(f"{fact} ({below.sum()} such in all). If they are {text!r}, write that on each row.")
    if isinstance(value, str):
        _report_spellings(cells[~found], [text])
    return found


def _report_spellings(cells: pd.Series, labels: Iterable[str]) -> None:
    """Warn of labels that may be one. They are not merged, since genotype Aa is not aa."""

    def key(label: str) -> str:
        return re.sub(r"[\s_]|\.$", "", unicodedata.normalize("NFKC", label).casefold())

    spelt = {key(label): label for label in reversed(list(labels))}
    for line, cell in cells.drop_duplicates().items():
        if cell and (other := spelt.get(key(cell), cell)) != cell:
            warn(f"{cell_at(cells, line)} was kept apart from {other!r}. If alike, respell it.")


def _is_matrix(cells: pd.DataFrame) -> bool:
    """Recognise a stage matrix, whose rows have the names of its columns and no time."""
    stages = list(cells.iloc[:, 0])
    return stages == list(cells.columns[1:]) and not any(map(is_value, stages))


def _spread(cells: pd.DataFrame, when: pd.Series, label: str, count: str) -> list[pd.Series]:
    """Give each label of a long table a column of its own."""
    if len({label, count} & set(cells.columns.drop(when.name))) < 2:
        raise ArgumentError(option("long") + " takes two columns, and neither can be the time.")
    labels = cells[label]
    if (blank := labels == "").any():
        raise ArgumentError(f"Line {blank.idxmax()} has nothing in column {label!r}. Fill it in.")
    _report_spellings(labels, labels.unique())
    row = [when, when.groupby([when, labels]).cumcount()]
    spread = [part.rename(key) for key, part in cells[count].groupby(labels, sort=False)]
    for name, text in cells.drop(columns=[when.name, label, count]).items():
        if text.groupby(row).nunique().max() == 1:
            spread.append(text.groupby(row).head(1))
        else:
            spread += [part.rename(f"{k} {name}") for k, part in text.groupby(labels, sort=False)]
    arguments.names([when.name, *(text.name for text in spread)], "the columns made from labels")
    return spread


def _renaming(columns: Mapping[str, str], headings: dict[str, str]) -> dict[str, str]:
    renamed = {find(old, headings, "columns"): new for old, new in columns.items()}
    kept = {name.casefold(): name for name in headings if name not in renamed}
    for old, new in renamed.items():
        # Outputs are matched to columns whatever their case.
        if other := kept.get(new.casefold()):
            raise ArgumentError(f"Cannot rename {old!r}: there is a column {other!r} already.")
    return renamed
