"""What a cell holds: a number in either convention, a date, a missing value or text."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from ecoobs.errors import ArgumentError, option, warn
from ecoobs.files.counts.dates import is_date
from ecoobs.files.text import cell_at

# "none" and "nil" are absent on purpose: in a survey they as often mean zero.
_MISSING = re.compile(
    r"|[-–—.?]+|[#<]?n[./]?a[.>]?( yet)?|nan|null|n[./]?d\.?|missing|unknown|no data"
    r"|not (available|counted|recorded|surveyed)",
    re.IGNORECASE,
)
_NOT_DETECTED = re.compile(r"n[./]?d\.?", re.IGNORECASE)
_SIMPLE = re.compile(r"\d{1,20}(\.(\d\d?|\d{4,}))?")
_ASCII = str.maketrans("−－．，", "--.,")
_NUMBER = r"[+-]?((\d+|[1-9]\d?\d?({gap}\d{{3}})+)({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?"
_CONVENTIONS = {
    ".": re.compile(_NUMBER.format(mark=r"\.", gap="[,'’ \xa0\u2009\u202f]")),
    ",": re.compile(_NUMBER.format(mark=",", gap="[.'’ \xa0\u2009\u202f]")),
}


class Stored(str):
    """A number that a workbook stores as a number, and so has no convention to guess."""


class Copied(str):
    """The text of a merged cell, on one of its rows after the first."""


class CopiedNumber(Copied, Stored):
    """The same, for a stored number."""


def readings(cell: str) -> dict[str, float]:
    """Read a cell with each decimal mark that makes it a number."""
    if isinstance(cell, Stored):
        return dict.fromkeys(_CONVENTIONS, float(cell))
    # Most cells are plain, and every cell is read several times.
    if _SIMPLE.fullmatch(cell):
        return {".": float(cell)} if "." in cell else dict.fromkeys(_CONVENTIONS, float(cell))
    text = cell.translate(_ASCII).removeprefix("'")
    values = {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _CONVENTIONS.items()
        if pattern.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def is_value(cell: str) -> bool:
    """Tell a number or a date from anything else."""
    return bool(cell and (readings(cell) or is_date(cell)))


def is_blank(cell: str) -> bool:
    """Tell whether a cell is empty, or has one of the usual words for no count."""
    return bool(_MISSING.fullmatch(cell))


def is_garbled(cell: str) -> bool:
    """Tell a mistyped value, such as ``2001*``, from a value and from a note in words."""
    return cell[:1].isdigit() and not is_value(cell) and not re.search(r"[^\W\d]{4}", cell)


def marks_shown(cells: Iterable[str]) -> set[str]:
    """Find the decimal marks that some cell proves: 1,5 proves a comma, 1,500 nothing."""
    return {mark for each in map(readings, cells) if len(each) == 1 for mark in each}


@dataclass(frozen=True)
class Notation:
    """How one file writes its numbers. Columns come as text, indexed by line."""

    decimal: str | None
    missing: frozenset[str]
    shown: set[str]
    separator: str | None

    def is_missing(self, cell: str) -> bool:
        """Tell whether a cell stands for no count."""
        return is_blank(cell) or cell.casefold() in self.missing

    def rough(self, cells: pd.Series) -> pd.Series:
        """Read what numbers a column has, only to compare them or to judge its shape."""
        mark = self._mark(cells)
        return cells.map(lambda cell: readings(cell).get(mark, math.nan)).astype(float)

    def problem(self, cells: pd.Series) -> str | None:
        """Say which cell of a column is not a number, if any."""
        filled = cells[~cells.map(self.is_missing).astype(bool)]
        mark = self._mark(filled)
        for line, cell in filled.items():
            if mark not in readings(cell):
                way: str = "If it means 'not counted', pass " + option("missing", [cell]) + "."
                if readings(cell):
                    way = f"Write the column with one decimal mark (it was read with {mark!r})."
                return f"{cell_at(cells, line)} is not a number. " + way
        return None

    def numbers(self, cells: pd.Series) -> tuple[pd.Series, str | None]:
        """Convert a column, or keep it as text and say which cell is not a number."""
        if problem := self.problem(cells):
            return cells.map(str).where(cells != ""), problem
        filled = cells[~cells.map(self.is_missing).astype(bool)]
        mark = self._mark(filled)
        if not self.decimal and len(marks_shown(filled) or self.shown) != 1:
            self._refuse_ambiguous(filled)
        column = filled.map(lambda cell: readings(cell)[mark]).astype(float).reindex(cells.index)
        codes = [each[mark] for each in map(readings, self.missing) if mark in each]
        column = column.mask(column.isin(codes))
        doubtful = _are_sentinels(column) | cells.map(self._may_be_zero).astype(bool)
        if doubtful.any():
            cell = cells[line := doubtful.idxmax()]
            zero = " If it means 'not detected', write 0." if self._may_be_zero(cell) else ""
            code = int(column[line]) if readings(cell) else cell
            fact = f"Line {line}: {code!r} in column {cells.name!r} was read as missing.{zero} "
            warn(fact + "To confirm that it is missing, pass " + option("missing", [code]) + ".")
        return column.mask(doubtful), None

    def _mark(self, cells: pd.Series) -> str:
        return self.decimal or min(marks_shown(cells) or self.shown or {"."})

    def _may_be_zero(self, cell: str) -> bool:
        return bool(_NOT_DETECTED.fullmatch(cell)) and cell.casefold() not in self.missing

    def _refuse_ambiguous(self, filled: pd.Series) -> None:
        # Between commas or spaces a point is a decimal point, unless whole numbers beside it
        # suggest thousands: 987, 1.234.
        if self.separator in (",", " ") and all("." in cell for cell in filled if cell != "0"):
            return
        for line, both in filled.map(readings).items():
            if len(set(both.values())) > 1:
                fact = f"{cell_at(filled, line)} could be {both['.']:g} or {both[',']:g}. "
                raise ArgumentError(fact + "Give the decimal mark with " + option("decimal") + ".")


def _are_sentinels(column: pd.Series) -> pd.Series:
    coded = column.isin([-99, -999, -9999])
    # A frost of -12 beside -999 leaves no doubt, but -80 beside -99 does.
    return coded & ~(column[~coded] < column[coded].max() / 2).any()
