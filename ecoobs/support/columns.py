"""Taking columns of numbers from a table, by name."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing


def column_for(table: pd.DataFrame, name: str, names: list[str]) -> np.ndarray | None:
    """Give the numbers in the column for one of the names, if the table has it."""
    return None if (label := column_label(table, name, names)) is None else _numbers(table, label)


def column_label(table: pd.DataFrame, name: str, names: list[str]) -> Any:
    """Find the column for one of the names, ignoring case and spaces. None if there is none."""
    labels = table.columns.tolist()
    matches = [c for c in labels if c == name]
    # Names that differ only in case, such as N and n, cannot stand in for each other.
    if not matches and sum(folded(other) == folded(name) for other in names) == 1:
        matches = [c for c in labels if folded(c) == folded(name)]
    if len(matches) > 1:
        raise ArgumentError(f"The columns {listing(map(repr, matches))} all match {name}.")
    return matches[0] if matches else None


def _numbers(table: pd.DataFrame, name: Any) -> np.ndarray:
    column = table[name]
    if column.dtype == np.float64 and not np.isinf(values := column.to_numpy()).any():
        return values
    if column.dtype.kind in "mM":
        raise ArgumentError(f"The column {name} holds dates, not counts.")
    numeric = column if column.dtype.kind in "fiu" else pd.to_numeric(column, errors="coerce")
    values = numeric.to_numpy(dtype=float, na_value=np.nan)
    bad = np.isinf(values)
    if numeric is not column:
        if name in table.attrs.get("problems", {}):
            raise ArgumentError(table.attrs["problems"][name])
        bad |= np.isnan(values) & column.notna().to_numpy()
    if bad.any():
        raise ArgumentError(
            f"The column {name} holds {column.iloc[bad.argmax()]!r} at time "
            f"{table.index[bad.argmax()]}, which is not a count. Correct it, or leave it empty."
        )
    return values


def folded(name: object) -> str:
    """Give a name without its case and the spaces around it, and with accents encoded one way."""
    return unicodedata.normalize("NFC", str(name)).strip().casefold()
