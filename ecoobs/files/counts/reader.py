"""Read a table of counts into a DataFrame indexed by time."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ecoobs.errors import ArgumentError, option, require_known
from ecoobs.files.counts import dates, own_times, placing, times
from ecoobs.files.counts.cells import Notation, is_value, marks_shown
from ecoobs.files.counts.grid import read_rows
from ecoobs.files.counts.labels import as_text, matches, same_number, separating, stay_text
from ecoobs.files.counts.layout import find, find_table
from ecoobs.statespace.data.headings import bare, names_label, unit
from ecoobs.support import arguments


def read_counts(
    path: str | os.PathLike[str],
    time: str | Mapping[str, str] | None = None,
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
    labels: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read counts from CSV, TSV, space-separated text or a workbook (.xlsx, .xls, .ods).

    The layout is found from the file. Where it is ambiguous, the message names the line and the
    option that settles it.

    Parameters
    ----------
    path : str or path
        The file.
    time : str or mapping, optional
        The time column. By default, one with a name such as year or date, or else the first.
        Where each species has its own, as in ``prey_time``, each count is put at its own time.
        A mapping says which is whose: ``{"hare": "t1", "lynx": "t2"}``.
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
    labels : str or a list of them, optional
        Columns that tell series apart, if the reader does not find them. Their labels keep their
        spelling, as ``01`` or ``1.10``, unless all are plain numbers.

    Returns
    -------
    pandas.DataFrame
        Floats, sorted by time, with NaN for a missing count. A column with text stays text, and
        ``attrs["problems"][name]`` says why it cannot serve as counts. ``attrs["units"]`` has the
        units from the headings. With dates, ``attrs["start"]`` is the date of time 0,
        ``attrs["time_unit"]`` the unit, and ``attrs["dates"]`` the date of each time.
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
    if isinstance(time, Mapping) and (long is not None or not time):
        fact = option("time") + " must name one column or, without " + option("long")
        raise ArgumentError(fact + ", map each count to its time column.")
    if isinstance(missing, str) or not isinstance(missing, Iterable):
        missing = [] if missing is None else [missing]

    rows, separator = read_rows(path, sheet, encoding, separator)
    if not rows:
        raise ArgumentError(f"{str(path)!r} is empty. Check that the counts were saved in it.")
    cells, headings = find_table(rows, separator, header_line, names)

    def column(name: str, argument: str) -> str:
        old = (old for old, new in columns.items() if new.casefold() == str(name).casefold())
        return find(name if str(name) in headings else next(old, name), headings, argument)

    declared = [column(name, "labels") for name in arguments.names(labels or (), "labels")]
    labelled = {*declared, *filter(names_label, cells)}
    new_labels = {str(old).casefold() for old, new in columns.items() if names_label(new)}
    labelled |= {name for name in cells if name.casefold() in new_labels}
    spellings = frozenset(str(each).strip().casefold() for each in missing)
    # The site 1.1 does not show how the counts are written.
    marks = marks_shown(cells.drop(columns=list(labelled)).to_numpy().flat)
    notation = Notation(decimal, spellings, marks, separator)

    owned: own_times.Owned = {}
    if isinstance(time, Mapping):
        for name, clock in time.items():
            owned.setdefault(column(clock, "time"), []).append(column(name, "time"))
        time = next(iter(owned))
    elif time is not None:
        time = column(time, "time")
    if long is not None:
        long = column(long[0], "long"), column(long[1], "long")
    chosen = [(column(name, "where"), value) for name, value in where.items()]
    if separator is None:
        cells = placing.without_copied_counts(cells, {time, *owned, *labelled, *dict(chosen)})
    for name, value in chosen:
        cells = cells[matches(cells[name], value, notation)]
    if time is None and time_unit:
        cells = times.with_joined_date(cells)

    if is_matrix := time is None and _is_matrix(cells):
        time = cells.columns[0]
        placed = placing.wide(cells, [(cells[time], list(cells.columns[1:]))], [])
    else:
        owned, shared = own_times.assign(
            cells, headings, owned or time, declared, notation, time_unit, whole=long is not None
        )
        time = time or next(iter(owned))
        if long and len(set(long) - {time}) < 2:
            raise ArgumentError(option("long") + " takes two columns, and neither can be the time.")
        series = [name for name in cells.columns.drop(list(owned)) if name in declared]
        timed = []
        for clock, own in owned.items():
            block = cells.loc[times.timed_rows(cells[[clock, *own]], clock).index]
            when = times.read_times(block[clock], notation, time_unit, dayfirst)
            times.report_order(when, block, [*series, *long[:1]] if long else series)
            timed.append((when, own))
        if long:
            shared = separating(cells.drop(columns=long[1]), [time, long[0]])
            keys = [name for name in dict.fromkeys([*series, *shared]) if name not in long]
            placed = placing.long(cells, when, *long, keys)
        else:
            placed = placing.wide(cells, timed, shared)
        labelled |= set(shared if shared or long else separating(cells, [time]))

    assert isinstance(time, str)
    kept = [time, *(text.name for text, _ in placed.columns)]
    renamed = _renaming(columns, {name: headings.get(name, name) for name in kept})
    declared += [name for name, value in chosen if isinstance(value, str)]
    frame = _converted(placed, renamed, {*labelled, *declared}, declared, notation)
    frame = frame if is_matrix else frame.sort_index(kind="stable")
    units = {renamed.get(n, n): unit(h) for n, h in headings.items() if n != h and n == bare(h)}
    frame.attrs["units"] = units
    return _timed(frame, time_unit).rename_axis(renamed.get(time, time))


def _converted(
    placed: placing.Placed,
    renamed: dict[str, str],
    labelled: set[str],
    declared: list[str],
    notation: Notation,
) -> pd.DataFrame:
    """Make a table of floats, but for the columns of labels and those with other text."""
    converted, problems, respelt = {}, {}, {}
    for text, row in placed.columns:
        name = renamed.get(text.name, text.name)
        if text.name in labelled and stay_text(text, notation, text.name in declared):
            values, problem = as_text(text, notation)
        else:
            values, problem = notation.numbers(text)
            if problem and text.name in renamed and any(cell[:1].isdigit() for cell in text):
                raise ArgumentError(problem)
            if not problem and (pair := same_number(text, notation)):
                respelt[name] = pair  # harmless in counts, but `split` must not take them for one
        if problem:
            problems[name] = problem
        row = row.drop_duplicates()
        converted[name] = values.loc[row.index].set_axis(row).reindex(placed.times.index)
    frame = pd.DataFrame(converted).set_axis(placed.times)
    frame = frame.astype({name: object for name in frame if frame[name].dtype != float})
    frame.attrs = {"problems": problems} | ({"respelt": respelt} if respelt else {})
    return frame


def _timed(frame: pd.DataFrame, time_unit: str | None) -> pd.DataFrame:
    """Turn an index of dates into elapsed time, and one of whole numbers into integers."""
    index = frame.index.to_series()
    if time_unit and index.dtype.kind == "M":
        calendar, index = index, dates.elapsed(index, time_unit)
        frame.attrs["start"] = str(calendar.min()).removesuffix(" 00:00:00")
        frame.attrs["time_unit"] = time_unit
        frame.attrs["dates"] = _Dates(zip(index.tolist(), calendar.astype(str), strict=True))
    whole = index.dtype == float and ((index % 1 == 0) & (index.abs() < 2**53)).all()
    return frame.set_axis(pd.Index(index.astype("int64") if whole else index))


class _Dates(dict[float, str]):
    """The date of each time. pandas would copy a plain dict in every operation on the table."""

    def __deepcopy__(self, memo: object) -> _Dates:
        return self


def _is_matrix(cells: pd.DataFrame) -> bool:
    """Recognise a stage matrix, whose rows have the names of its columns and no time."""
    stages = list(cells.iloc[:, 0])
    return stages == list(cells.columns[1:]) and not any(map(is_value, stages))


def _renaming(columns: Mapping[str, str], headings: dict[str, str]) -> dict[str, str]:
    renamed = {find(old, headings, "columns"): new for old, new in columns.items()}
    kept = {name.casefold(): name for name in headings if name not in renamed}
    for old, new in renamed.items():
        # Outputs are matched to columns whatever their case.
        if other := kept.get(new.casefold()):
            raise ArgumentError(f"Cannot rename {old!r}: there is a column {other!r} already.")
    return renamed
