"""Writing tables and figures, but never over an input."""

import itertools
import os
import re
from collections.abc import Iterable
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from ecoobs.errors import ArgumentError
from ecoobs.files.atomic import destination, replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")
# What XML forbids, and the start of any text that would pass for its escape.
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def check_apart(outputs: Iterable[Path], inputs: Iterable[str | Path]) -> None:
    """Refuse, before any work, an output that is a folder, or an input under whatever name."""
    sources = [path for each in inputs if os.path.exists(path := os.path.expanduser(each))]
    for output in outputs:
        # Test the very path that will be written. The file system then says whether it is an
        # input, which covers hard links and its own rules on case and on trailing dots.
        target = destination(output)
        if os.path.isdir(target):
            raise ArgumentError(f"{output} is a folder. Name a file with --out.")
        for source in sources:
            if os.path.exists(target) and os.path.samefile(target, source):
                raise ArgumentError(
                    f"Writing {output} would replace the input {source}. Name another with --out."
                )


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV or a workbook, in which a spreadsheet takes no name or label for a formula."""
    is_workbook = path.suffix.lower() == ".xlsx"
    escape = _as_xml if is_workbook else _as_text
    safe = table.rename(columns=escape).rename_axis(escape(table.index.name or "time"))
    texts = [safe.index.name, *safe]
    for i, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O":
            cells = [escape(cell) if isinstance(cell, str) else cell for cell in column]
            safe.isetitem(i, pd.array(cells, dtype=object))
            texts += map(str, cells)
    with replacing(path) as draft:
        if is_workbook:
            with draft.open("wb") as stream, pd.ExcelWriter(stream, engine="openpyxl") as book:
                safe.to_excel(book, sheet_name="estimate")
                for cell in itertools.chain.from_iterable(book.sheets["estimate"]):
                    if cell.data_type in ("f", "e"):  # openpyxl's guess for =1+1 and #N/A
                        cell.data_type = "s"
        else:
            # Without a byte-order mark, spreadsheets take accents for a legacy code page.
            safe.to_csv(draft, encoding="utf-8" if "".join(texts).isascii() else "utf-8-sig")


def write_figure(figure: Figure, path: Path) -> None:
    """Write a figure, and close it."""
    try:
        with replacing(path) as draft:
            figure.savefig(draft, format="png", dpi=110)
    finally:
        plt.close(figure)


def _as_xml(name: str) -> str:
    """Escape the characters that XML forbids, in the way that spreadsheets read back."""
    return _NOT_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", name)


def _as_text(name: str) -> str:
    is_formula = name.startswith(_FORMULA_STARTS) and not _SIGNED_NUMBER.fullmatch(name)
    return f"'{name}" if is_formula else name
