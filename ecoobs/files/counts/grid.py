"""From a text file or a workbook to rows of text cells that know their line."""

import csv
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

import python_calamine as calamine

from ecoobs.errors import ArgumentError, listing, option, unknown, warn
from ecoobs.files.counts.cells import Copied, CopiedNumber, Stored, is_value
from ecoobs.files.text import content_of, decode

MAX_BYTES = 50_000_000

# In order of preference: commas and spaces also occur inside numbers.
_SEPARATORS = "\t;|, "
_SAMPLE_LINES = 500
# A spreadsheet's #N/A, #REF! or #NAME? starts a row of counts, not a comment.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|//|%)')
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f\x1a"))
_SAVE_AS = "Save it from a spreadsheet program as .xlsx or CSV."
_TOO_LARGE = "Save only the part that you need, or read it with pandas and index it by time."
_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BARE_FORMULA = rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(</f>)?(<v ?/>|<v></v>)?</c>'
_UNCOMPUTED = "#UNCOMPUTED!"
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Row(NamedTuple):
    """One line of a text file, or one row of a sheet."""

    line: int
    cells: list[str]
    comment: bool = False

    def at(self, column: int) -> str:
        """Get a cell, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


def read_rows(
    path: str | os.PathLike[str], sheet: str | None, encoding: str | None, separator: str | None
) -> tuple[list[Row], str | None]:
    """Read the rows that hold anything, and the separator, which is None for a workbook."""
    content, name = content_of(path, MAX_BYTES, _TOO_LARGE), repr(str(path))
    if content.startswith((_ZIP, _XLS)):
        return _choose_sheet(*_sheets(content, name), sheet), None
    if sheet is not None:
        raise ArgumentError(f"{name} is not a workbook: leave out " + option("sheet") + ".")
    advice = "Pass " + option("encoding") + " to confirm or correct that."
    if (decoded := decode(content, name, encoding, advice)) is None:
        kind = f"{encoding} text" if encoding else "text or a workbook"
        raise ArgumentError(f"{name} is not {kind}. {_SAVE_AS} Or pass " + option("encoding") + ".")
    lines = re.split(r"\r*\n|\r", _clean(decoded))
    try:
        separator = separator or _guess_separator(lines)
        return [row for row in _split(lines, separator) if any(row.cells)], separator
    except csv.Error as error:
        raise ArgumentError(f"{name} is not a table ({error}). {_SAVE_AS}") from None


def _clean(text: str) -> str:
    """Make text that looks the same compare the same."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("_x000D_", ""))


def _guess_separator(lines: list[str]) -> str:
    # Spaces must win clearly, or one cell such as "about 12" would decide for the whole file.
    return max(_SEPARATORS, key=lambda each: _fit(lines, each) * (0.75 if each == " " else 1))


def _fit(lines: list[str], separator: str) -> int:
    """Score a separator by the lines in which it sets a time and a count apart."""
    sample = lines[:: len(lines) // _SAMPLE_LINES + 1]
    rows = [_cells(line, separator) for line in sample if not _COMMENT.match(line)]
    return sum(min(2, sum(map(is_value, cells))) for cells in rows if len(cells) > 1)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A no-break space parts cells unless it groups thousands.
        line = re.sub(r"(?<!\d)\xa0|\xa0(?!\d{3}\b)", " ", line)
        # A unit in brackets belongs to the name before it.
        words = re.findall(r'"[^"]*"|[^ \t]+(?: [(\[][^)\]]*[)\]])?', line)
        return [word.strip('"').strip() for word in words]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    gap = re.escape(separator)
    unclosed = re.compile(rf'(?: *(?:"(?:[^"]|"")*+"|(?![ "]))[^{gap}]*{gap})*+ *"(?:[^"]|"")*+')
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if comment := _COMMENT.match(line):
            yield Row(number, _cells(line[comment.end() :], separator), comment=True)
            continue
        while '"' in line and unclosed.fullmatch(line):
            # A quoted note may run over several lines, but must not swallow rows of counts.
            _, more = next(numbered, (0, None))
            if more is None or _fit([more.partition('"')[0]], separator) == 2:
                raise ArgumentError(f"Line {number} opens a quotation mark. Close or remove it.")
            line += "\n" + more
        yield Row(number, _cells(line, separator))


def _sheets(content: bytes, name: str) -> tuple[dict[str, list[Row]], list[str]]:
    """Read each sheet of a workbook, and list the hidden ones."""
    try:
        content, ods = _unpacked(content) if content.startswith(_ZIP) else (content, None)
        book = calamine.load_workbook(io.BytesIO(content))
        about = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        sheets = {s.name: list(_sheet_rows(book.get_sheet_by_name(s.name), ods)) for s in about}
    except Exception as error:  # A damaged file can fail in zipfile, zlib, XML or calamine.
        kinds = ".xlsx, .xls or .ods workbook"
        raise ArgumentError(f"{name} is not a readable {kinds} ({error}). {_SAVE_AS}") from error
    return sheets, [s.name for s in about if s.visible != calamine.SheetVisibleEnum.Visible]


def _unpacked(content: bytes) -> tuple[bytes, ElementTree.Element | None]:
    """Make text of the .xlsx cells that calamine would read as empty, and give an .ods's XML."""
    copy, ods = io.BytesIO(), None
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(copy, "w") as target:
        if sum(member.file_size for member in source.infolist()) > MAX_BYTES:
            raise ValueError(f"once unpacked, it is over the limit of {MAX_BYTES / 1e6:g} MB")
        for member in dict.fromkeys(source.namelist()):
            data = source.read(member)
            if re.fullmatch(r"xl/worksheets/.*\.xml", member):
                marker = rf'<c r="\1" t="str"><v>{_UNCOMPUTED}\1</v></c>'.encode()
                data = re.sub(_BARE_FORMULA, marker, data).replace(b' t="e"', b' t="str"')
            elif member == "content.xml":
                ods = ElementTree.fromstring(data)
            target.writestr(member, data)
    return copy.getvalue(), ods


def _merged_in_ods(ods: ElementTree.Element, title: str) -> Iterator[Any]:
    """Find the merged ranges, which calamine gives for the other formats only."""
    sheet = next(each for each in ods.iter(_ODS + "table") if each.get(_ODS + "name") == title)
    top = 0
    for row in sheet.iter(_ODS + "table-row"):
        left = 0
        for cell in row:
            if (height := int(cell.get(_ODS + "number-rows-spanned", 1))) > 1:
                yield (top, left), (top + height - 1, left)
            left += int(cell.get(_ODS + "number-columns-repeated", 1))
        top += int(row.get(_ODS + "number-rows-repeated", 1))


def _sheet_rows(sheet: Any, ods: ElementTree.Element | None) -> Iterator[Row]:
    grid = [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    merged = sheet.merged_cell_ranges if ods is None else _merged_in_ods(ods, sheet.name)
    for (top, left), (bottom, _) in merged or ():
        # A merged cell holds for all its rows, but does not make a row of an empty one.
        for cells in filter(any, grid[top + 1 : bottom + 1]):
            cells[left : left + 1] = map(_copied, grid[top][left : left + 1])
    for number, cells in enumerate(grid, 1):
        if any(cells):
            if comment := _COMMENT.match(cells[0]):
                cells[0] = cells[0][comment.end() :].strip()
            yield Row(number, cells, bool(comment))


def _copied(cell: str) -> str:
    return CopiedNumber(cell) if isinstance(cell, Stored) else Copied(cell)


def _text(value: Any) -> str:
    if type(value) in (int, float):
        return Stored(str(value).removesuffix(".0"))
    return "" if value == "" else _clean(str(value)).strip()


def _choose_sheet(sheets: dict[str, list[Row]], hidden: list[str], sheet: str | None) -> list[Row]:
    if sheet is None:
        tables = [t for t in sheets if sum(any(map(is_value, r.cells)) for r in sheets[t]) > 1]
        visible = [title for title in tables if title not in hidden]
        sheet = next(iter(visible or tables or sheets), "")
        if len(visible) > 1 or sheet in hidden:
            warn(
                f"There are numbers in sheet {listing(map(repr, visible or tables))}, and "
                f"{sheet!r} was read. Choose one with " + option("sheet") + "."
            )
    if (rows := sheets.get(str(sheet))) is None:
        raise unknown("sheet", sheet, sheets)
    if cell := next((c for row in rows for c in row.cells if c.startswith(_UNCOMPUTED)), None):
        raise ArgumentError(
            f"Cell {cell.removeprefix(_UNCOMPUTED)} of sheet {sheet!r} is a formula that was saved "
            "without its value. Open the workbook in a spreadsheet program and save it again."
        )
    return rows
