"""Find the table among titles, comments and notes, and name its columns."""

import re
from collections import Counter

import pandas as pd

from ecoobs.errors import ArgumentError, choices, option, plural, warn
from ecoobs.files.counts.cells import is_garbled, is_value
from ecoobs.files.counts.grid import Row
from ecoobs.statespace.data.headings import bare, names_time


def find(name: object, headings: dict[str, str], argument: str) -> str:
    """Find the column that a name or a full heading means, whatever its case."""
    wanted = " ".join(str(name).split())
    if wanted in headings:
        return wanted
    folded = wanted.casefold()
    found = [key for key, text in headings.items() if folded in (key.casefold(), text.casefold())]
    if len(found) != 1:
        hint = choices(name, headings)
        raise ArgumentError(f"Unknown column {name!r} in " + option(argument) + ". " + hint)
    return found[0]


def find_table(
    rows: list[Row], separator: str | None, header_line: int | None, names: list[str] | None
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Give the table's cells as text, indexed by line, and the heading of each column."""
    body = [row for row in rows if not row.comment and row.line > (header_line or 0)]
    tally = Counter(i for row in body for i, cell in enumerate(row.cells) if is_value(cell))
    if not tally:
        fact = "The file has no rows of numbers"
        if header_line:
            fact += " below " + option("header_line", header_line)
        raise ArgumentError(fact + ". It needs a column of times and a column of counts.")
    most = max(tally.values())
    numeric = sorted(i for i, count in tally.items() if 2 * count > most)
    start = _first_row(body, numeric)
    if header_line:
        header = next((row for row in rows if row.line == header_line), None)
        if header is None:
            raise ArgumentError(f"Line {header_line} is empty. The first line is number 1.")
    else:
        header = _header([row for row in rows if row.line < start], numeric)
    if header:
        body = [row for row in body if row.line > header.line]
    else:
        entries = (r for r in body for i in numeric if is_value(r.at(i)) or is_garbled(r.at(i)))
        body = body[body.index(next(entries)) :]
    data = [row for row in body if is_value(row.at(numeric[0]))]
    width = Counter(len(row.cells) for row in data).most_common(1)[0][0]

    headings = names or (header.cells if header else [])
    if names and (is_value(data[0].at(len(names))) or len(names) > max(len(r.cells) for r in rows)):
        sizes = f"{plural(len(names), 'name')}, but line {data[0].line} has {len(data[0].cells)}"
        raise ArgumentError(option("names") + f" has {sizes} cells. Give one name for each column.")
    # R's write.table numbers the rows, and gives that column no heading.
    numbered = all(row.at(0) == str(number) for number, row in enumerate(data, 1))
    if numbered and separator in (" ", "\t") and not names and len(headings) == width - 1:
        headings = ["", *headings]
    if separator:
        _check_widths(data, len(headings) or width, width, separator)
    columns = _columns(body, headings)
    if len(columns) < 2:
        way = "If it has more, pass the character between them as " + option("separator") + "."
        raise ArgumentError(f"Line {data[0].line} has only one column, but needs two. " + way)
    unnamed = [i for i in numeric[1:] if i < len(headings) and not headings[i]]
    if unnamed and any(i > unnamed[0] and not any(row.at(i) for row in body) for i in columns):
        fact = f"Column {unnamed[0] + 1} has numbers but no name, and a later one has only a name."
        warn(fact + " If the header has slipped, correct it or pass " + option("names") + ".")
    named = _name(columns)
    cells = [[row.at(i) for i in columns] for row in body]
    return pd.DataFrame(cells, [row.line for row in body], list(named), dtype=object), named


def _first_row(body: list[Row], numeric: list[int]) -> int:
    """Find the line of the first row of counts; a title may hold a number too."""
    timed = [is_value(row.at(numeric[0])) for row in body]
    filled = [sum(is_value(row.at(column)) for column in numeric) > 1 for row in body]
    first = next((i for i, full in enumerate(filled) if full and timed[i]), timed.index(True))
    while first and timed[first - 1]:
        first -= 1
    return body[first].line


def _header(above: list[Row], numeric: list[int]) -> Row | None:
    """Choose the row that best names the numeric columns, over titles and rows of units."""

    def has_time(row: Row) -> bool:
        return any(names_time(row.at(i)) for i in numeric)

    def merit(row: Row) -> tuple[bool, bool, int, int]:
        words = {row.at(i) for i in numeric if re.fullmatch(r"[^(\[][^/]*", row.at(i))}
        count = sum(not is_value(word) for word in words)
        # Of two equal rows that both name a time, the lower gives the units.
        return not row.comment, has_time(row), count, -row.line if has_time(row) else row.line

    def may_name(row: Row) -> bool:
        if row.comment and not (has_time(row) and row is above[-1]):
            return False
        words = [cell for cell in row.cells if cell and not is_value(cell)]
        return sum(map(bool, row.cells)) > 1 and (len(words) > 1 or has_time(row))

    candidates = list(filter(may_name, above))
    # With nothing better, a lone word over the counts is their name: ",hare".
    if not candidates and above and not (last := above[-1]).comment:
        return last if last.at(1) and not last.at(0) else None
    return max(candidates, key=merit, default=None)


def _check_widths(data: list[Row], named: int, usual: int, separator: str) -> None:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    regular = [row for row in data if len(row.cells) <= named]
    ends_in_text = bool(regular) and not any(is_value(row.at(named - 1)) for row in regular)
    for row in data:
        size, extra = len(row.cells), row.cells[named:]
        has_thousands = re.search(r"(^|,)\d{1,3},\d{3}\b", ",".join(row.cells))
        if size < named and separator == " ":
            way = "Write NA for a missing count, and quote names with spaces"
        elif extra and (
            is_value(extra[0])
            or (is_value(row.at(named - 1)) and ends_in_text)
            or (separator == "," and size > usual and not any(extra) and has_thousands)
        ):
            way = 'Quote any cell that holds the separator, such as "1,234"'
        else:
            continue
        fact = f"Line {row.line} has {plural(size, 'cell')}, but the table has {named} columns."
        raise ArgumentError(f"{fact} {way}, or pass " + option("names") + ".")


def _columns(body: list[Row], headings: list[str]) -> dict[int, str]:
    """Give the heading of each column of the table, leaving out the notes beside it."""
    filled = {i for row in body for i, cell in enumerate(row.cells) if cell}
    named = {i: " ".join(text.split()) for i, text in enumerate(headings) if text}
    columns: dict[int, str] = {}
    for i in sorted(filled | set(named)):
        beside = bool(columns) and i - 1 not in columns
        if i in named:
            if i in filled or not beside:
                columns[i] = named[i]
        elif not named or i < max(named) or (not beside and any(is_value(r.at(i)) for r in body)):
            columns[i] = f"column {i + 1}"
    return columns


def _name(columns: dict[int, str]) -> dict[str, str]:
    """Map distinct names to headings, dropping a unit unless it tells two columns apart."""
    uses = Counter(bare(heading).casefold() for heading in set(columns.values()))
    named: dict[str, str] = {}
    for heading in columns.values():
        name = base = bare(heading) if uses[bare(heading).casefold()] == 1 else heading
        copy = 0
        while name in named:
            copy += 1
            name = f"{base}.{copy}"
        if copy and not names_time(base):
            fact = f"Two columns are called {heading!r}, and became {base!r} and {name!r}."
            warn(fact + " Rename the one that you mean with " + option("columns") + ".")
        named[name] = heading
    return named
