"""Columns of labels, such as sites: finding them, keeping their spelling, and choosing by them."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ecoobs.errors import ArgumentError, listing, option, unknown, warn
from ecoobs.files.counts.cells import Notation, Stored, is_value, readings
from ecoobs.files.text import cell_at
from ecoobs.statespace.data.headings import names_label
from ecoobs.statespace.data.labels import likeness

# A number that a float gives back digit for digit, and one that may end in zeros.
_PLAIN = re.compile(r"-?(0|[1-9]\d{0,14})([.,]\d{0,14}[1-9])?")
_DECIMAL = re.compile(r"-?(?:0|[1-9]\d{0,14})[.,](\d{1,15})")


def separating(cells: pd.DataFrame, keys: list[str]) -> list[str]:
    """Find the columns of labels that tell apart the rows with equal `keys`, such as one time."""
    rows = cells[cells[keys[0]].map(is_value).astype(bool)]
    repeats = rows.duplicated(keys).sum()
    few = [
        name
        for name, column in rows.drop(columns=keys).items()
        if repeats and (column != "").all() and are_few(column)
    ]
    found = [
        name
        for name in few
        if (names_label(name) or not any(map(is_value, rows[name])))
        and rows.duplicated([*keys, name]).sum() < repeats
    ]
    keys = keys + found
    if not rows.duplicated(keys).any():
        return found
    # Other numbers are likelier to be counts, unless they are few and leave no repeat at all.
    most = 2 * rows.value_counts(keys).max()
    return found + [
        name
        for name in few
        if rows[name].nunique() <= most and not rows.duplicated([*keys, name]).any()
    ]


def stay_text(cells: pd.Series, notation: Notation, declared: bool) -> bool:
    """Tell whether labels would lose their spelling as floats, as ``01`` and ``1.10`` would.

    A column that the user has not `declared` to hold labels may hold measurements, so there a
    fixed number of decimals is no spelling, and neither are digits that change on most rows.
    """
    spelt = [cell for cell in cells.unique() if not notation.is_missing(cell)]
    odd = [cell for cell in spelt if not (isinstance(cell, Stored) or _PLAIN.fullmatch(cell))]
    if same_number(cells, notation) or not all(map(readings, spelt)):
        return True
    if declared or any(re.match(r"0\d", cell) for cell in odd):
        return bool(odd or not spelt)
    decimals = {cell: match[1] for cell in spelt if (match := _DECIMAL.fullmatch(cell))}
    is_fixed = len(decimals) == len(spelt) and len(set(map(len, decimals.values()))) == 1
    return are_few(cells) and not is_fixed and any(decimals.get(cell) != "0" for cell in odd)


def are_few(cells: pd.Series) -> bool:
    """Tell whether the values of a column recur, as labels do."""
    return cells.nunique() <= len(cells) / 2


def as_text(cells: pd.Series, notation: Notation) -> tuple[pd.Series, str | None]:
    """Keep labels as text, and say why they cannot serve as counts.

    Among numbers NA is a missing label, and among words it is a word.
    """
    problem = notation.problem(cells)
    has_numbers = problem is None and any(map(readings, cells))
    absent = cells.map(notation.is_missing).astype(bool) if has_numbers else cells == ""
    return cells.map(str).mask(absent), problem


def same_number(cells: pd.Series, notation: Notation) -> list[str]:
    """Give two spellings of one number in a column, if it has any."""
    spelt = cells.drop_duplicates()
    numbers = notation.rough(spelt).dropna()
    twice = numbers[numbers.duplicated()]
    return [] if twice.empty else list(map(str, spelt[numbers.index[numbers == twice.iloc[0]][:2]]))


def matches(cells: pd.Series, value: Any, notation: Notation) -> pd.Series:
    """Mark the cells that hold one label, or that are missing for None."""
    text = str(value).strip()
    if value is None or text == "nan":
        found = cells.map(notation.is_missing).astype(bool)
    else:
        found = cells == _spelling(cells, value, notation)
    if not found.any():
        raise unknown("value", value, cells[cells != ""].unique(), f" of {cells.name!r}")
    blank = (cells == "") & ~found
    if (below := blank & found.astype(float).mask(blank).ffill().eq(1)).any():
        fact = f"Line {below.idxmax()} has nothing in column {cells.name!r}, so it was left out"
        warn(f"{fact} ({below.sum()} such in all). If they are {text!r}, write that on each row.")
    if isinstance(value, str):
        report_spellings(cells[~found], [text])
    return found


def _spelling(cells: pd.Series, value: Any, notation: Notation) -> str:
    """Find how a column spells a value: the same, as an equal number, or in another case."""
    text, spelt = str(value).strip(), cells.drop_duplicates()
    if isinstance(value, str) and (spelt == text).any():
        return text
    equal = list(spelt[notation.rough(spelt) == readings(text).get(".")])
    near = equal or [cell for cell in spelt if cell.casefold().split() == text.casefold().split()]
    if not near:
        return text
    own = [cell for cell in (text, text.removesuffix(".0")) if cell in near]
    chosen = (own or near)[0]
    is_code = isinstance(value, str) and not _PLAIN.fullmatch(text.removesuffix(".0"))
    way = "Give the label as the file spells it, as in " + option("where", {cells.name: chosen})
    if len(near) > 1:
        fact = f"In column {cells.name!r}, {value!r} could be {listing(map(repr, near), 'or')}"
        if not own:
            raise ArgumentError(f"{fact}. " + way + ".")
        warn(f"{fact}, and only {chosen!r} was kept. " + way + ".")
    elif equal and is_code and not isinstance(chosen, Stored):
        warn(f"Column {cells.name!r} has no {text!r}, so {chosen!r} was kept. " + way + ".")
    return chosen


def report_spellings(cells: pd.Series, labels: Iterable[str]) -> None:
    """Warn of labels that may be one. They are not merged, since genotype Aa is not aa."""
    spelt = {likeness(label): label for label in reversed(list(labels))}
    for line, cell in cells.drop_duplicates().items():
        if cell and (other := spelt.get(likeness(cell), cell)) != cell:
            warn(f"{cell_at(cells, line)} was kept apart from {other!r}. If alike, respell it.")
