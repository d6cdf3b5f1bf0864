"""Which row of the result each cell goes to. A value never leaves its labels."""

from typing import NamedTuple

import pandas as pd

from ecoobs.errors import ArgumentError, warn
from ecoobs.files.counts.cells import Copied, readings
from ecoobs.files.counts.labels import report_spellings
from ecoobs.files.text import cell_at
from ecoobs.statespace.data.headings import date_part, split_time
from ecoobs.support import arguments


class Placed(NamedTuple):
    """The time of each row, and each column's text with the row of each cell, both by line."""

    times: pd.Series
    columns: list[tuple[pd.Series, pd.Series]]


def wide(cells: pd.DataFrame, timed: list[tuple[pd.Series, list[str]]], keys: list[str]) -> Placed:
    """Put each list of columns at its times, and repeat the labels in `keys` at all of them."""
    times, each = _rows([when for when, _ in timed], cells[keys])
    every = pd.concat(each)
    columns = [(cells.loc[every.index.unique(), name], every) for name in keys]
    for (_, own), row in zip(timed, each, strict=True):
        columns += [(cells.loc[row.index, name], row) for name in own]
    return Placed(times, columns)


def long(cells: pd.DataFrame, when: pd.Series, label: str, count: str, keys: list[str]) -> Placed:
    """Give each label of a long table its own column. Rows that differ in `keys` stay apart."""
    cells = cells.loc[when.index]
    labels = cells[label]
    if (blank := labels == "").any():
        raise ArgumentError(f"Line {blank.idxmax()} has nothing in column {label!r}. Fill it in.")
    report_spellings(labels, labels.unique())
    groups = {str(kind): part for kind, part in when.groupby(labels, sort=False)}
    times, each = _rows(list(groups.values()), cells[keys])
    rows, every = dict(zip(groups, each, strict=True)), pd.concat(each).sort_index()
    columns = [(cells.loc[row.index, count].rename(kind), row) for kind, row in rows.items()]
    for name, text in cells.drop(columns=[when.name, label, count]).items():
        if text.groupby(every).nunique().max() == 1:
            columns.append((text, every))
        else:
            columns += [(text[row.index].rename(f"{k} {name}"), row) for k, row in rows.items()]
    names = [when.name, *(text.name for text, _ in columns)]
    arguments.names(names, "the columns made from labels")
    return Placed(times, columns)


def _rows(whens: list[pd.Series], labels: pd.DataFrame) -> tuple[pd.Series, list[pd.Series]]:
    """Give the time of each row of the result and, for each of `whens`, the row of each line.

    Values share a row if they have the same time and labels, and are the nth of their kind there.
    """
    series = labels.groupby(list(labels)).ngroup() if labels.size else pd.Series(0, labels.index)
    parts = [pd.DataFrame({"time": when, "series": series[when.index]}) for when in whens]
    parts = [part.assign(nth=part.groupby(list(part)).cumcount()) for part in parts]
    keys = pd.concat(parts, keys=range(len(parts))).sort_index(level=1)
    row = keys.groupby(list(keys), sort=False).ngroup()
    return keys["time"].groupby(row).first(), [row.loc[i] for i in range(len(parts))]


def without_copied_counts(cells: pd.DataFrame, spared: set[str | None]) -> pd.DataFrame:
    """Leave a count that is merged over several rows on the first: it was made only once.

    Times and labels hold for all their rows, as does a column that is mostly merged cells.
    """
    cells = cells.copy()
    for name, column in list(cells.items())[1:]:
        if name in spared or split_time(name) or date_part(name):
            continue
        numbers = column[column.map(readings).astype(bool)]
        copied = numbers.map(lambda cell: isinstance(cell, Copied)).astype(bool)
        if copied.any() and copied.shift(-1, fill_value=False)[~copied].mean() <= 0.5:
            cells.loc[copied.index[copied], name] = ""
            fact = f"{cell_at(column, copied.idxmax())} is merged with the cell above, and was kept"
            warn(fact + " on its first row only. If it holds for each row, unmerge and repeat it.")
    return cells
