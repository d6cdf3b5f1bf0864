"""Tables with a time column for each species, whose rows are taken apart.

A start and an end date look much the same, and there the row is one record. So a row is taken
apart only where the headings or the empty cells leave no other reading.
"""

import itertools
import re

import pandas as pd

from ecoobs.errors import ArgumentError, listing, option, quiet, warn
from ecoobs.files.counts import dates, labels
from ecoobs.files.counts.cells import Notation, is_blank, is_value, readings
from ecoobs.files.counts.times import choose_time, holds_dates
from ecoobs.statespace.data import headings
from ecoobs.support import arguments

Owned = dict[str, list[str]]  # for each time column, the columns whose values are at its times


def assign(
    cells: pd.DataFrame,
    heads: dict[str, str],
    time: Owned | str | None,
    declared: list[str],
    notation: Notation,
    unit: str | None,
    whole: bool,
) -> tuple[Owned, list[str]]:
    """Give the time columns with their own columns, and the labels that go with all of them.

    `time` and the labels in `declared` are the user's. With `whole` there is one time column.
    """
    others = cells.drop(columns=[name for name in declared if name in cells and name != time])
    others = cells if others.empty else others
    clocks = list(time) if isinstance(time, dict) else _rival_times(others, time, heads)
    if len(clocks) > 1 and not whole:
        found = {*declared, *_shared_labels(cells, clocks)}
        if isinstance(time, dict):
            found -= {name for own in time.values() for name in own}
        shared = [name for name in cells.columns.drop(clocks) if name in found]
        if isinstance(time, dict):
            return _completed(time, cells.drop(columns=shared), heads), shared
        if owned := _owners(cells.drop(columns=shared), clocks, heads):
            return owned, shared
    if time is None:
        time = choose_time(others, notation, unit, clocks)
        _report_whole_rows(others, time, clocks, whole)
    clock = clocks[0] if isinstance(time, dict) else time
    return {clock: list(cells.columns.drop(clock))}, []


def _rival_times(cells: pd.DataFrame, time: str | None, heads: dict[str, str]) -> list[str]:
    """Find the columns with the same word for time and the same unit as `time`, or the first."""
    kinds = {
        name: (parts[0], headings.unit(heads.get(name, name)), holds_dates(cells[name]))
        for name in cells
        if (parts := headings.split_time(name)) and any(map(is_value, cells[name]))
    }
    return [name for name in kinds if kinds[name] == kinds.get(time or next(iter(kinds)))]


def _shared_labels(cells: pd.DataFrame, clocks: list[str]) -> list[str]:
    """Find the labels, which hold for a whole row and so go with each of its times."""
    separating = {name for clock in clocks for name in labels.separating(cells, [clock])}
    rows = cells[cells[clocks].map(is_value).any(axis=1)]
    worded = {n for n in rows if not any(is_value(cell) or is_blank(cell) for cell in rows[n])}
    leading = list(itertools.takewhile(lambda name: name not in clocks, cells))
    return [
        name
        for name, column in rows.drop(columns=clocks).items()
        if (headings.names_label(name) and (name in leading or labels.are_few(column)))
        or (headings.date_part(name) and labels.are_few(column))  # the year of both days
        or (name in separating | worded and not _named_after(name, clocks))
    ]


def _owners(cells: pd.DataFrame, clocks: list[str], heads: dict[str, str]) -> Owned:
    """Give each time column its counts, or give nothing if the rows are to stay whole."""
    qualifiers = {clock: name for clock in clocks if (name := _qualifier(clock))}
    if any(map(headings.names_event, qualifiers.values())):
        return {}
    plain = [clock for clock in clocks if clock not in qualifiers]
    counts, beside = _counts(cells), _beside(cells, clocks)
    others = list(cells.columns.drop(clocks))
    named = {name: clock for name in others if (clock := _named_after(name, clocks))}
    owner = {n: named.get(n) or (plain[0] if len(plain) == 1 else beside[n]) for n in others}
    owned = {clock: [name for name in others if owner[name] == clock] for clock in clocks}
    sizes = {sum(name in counts for name in own) for own in owned.values()}
    if 0 in sizes:
        return {}
    # A value that is written once, such as a setting of the experiment, has no time to lose.
    loose = [name for name in counts if name not in named and sum(map(is_value, cells[name])) > 1]
    # Beside other counts, moult_date and moult_score may only describe the row: lynx_n does not.
    confirmed = {
        clock
        for name, clock in named.items()
        if name in counts
        and not (plain and headings.names_label(name))
        and (not loose or headings.names_count_of(name, qualifiers[clock]))
    }
    if confirmed != set(qualifiers):
        if not _needs_own_times(cells, owned):
            return {}
        doubtful = counts
    elif len(plain) > 1:
        if _needs_own_times(cells, owned) or not _are_periods(cells[clocks]):
            return owned
        # Equal blocks under one heading are tables side by side, but date1 and date2 are a period.
        if len(sizes) > 1 or len({heads.get(clock) for clock in plain}) > 1:
            return {}
        doubtful = counts if holds_dates(cells[plain[0]]) else []
    else:
        doubtful = [] if plain or cells[clocks].nunique(axis=1).eq(1).all() else loose
    if doubtful:
        pairs = listing(f"{name!r} by {owner[name]!r}" for name in doubtful)
        way = option("time", {name: owner[name] for name in counts})
        warn(f"Timed {pairs}. To confirm or correct that, pass " + way + ".")
    return owned


def _completed(owned: Owned, cells: pd.DataFrame, heads: dict[str, str]) -> Owned:
    """Check the user's own pairs, and give the first time column the columns that they omit."""
    named = [name for own in owned.values() for name in own]
    arguments.names([*owned, *named], "the columns in time")
    units = {headings.unit(heads[clock]) for clock in owned} - {None}
    if len(units) > 1 or len({holds_dates(cells[clock]) for clock in owned}) > 1:
        raise ArgumentError(
            f"The time columns {listing(map(repr, owned))} must all hold dates, or all numbers in "
            "one unit. Convert them."
        )
    first = next(iter(owned))
    return owned | {first: owned[first] + list(cells.columns.drop([*owned, *named]))}


def _report_whole_rows(cells: pd.DataFrame, time: str, clocks: list[str], whole: bool) -> None:
    """Warn that one of several time columns was chosen for whole rows, if there is cause to."""
    rivals = [clock for clock in clocks if not cells[clock].equals(cells[time])]
    if time not in clocks or not rivals:
        return
    beside = _beside(cells, clocks)
    by_place = {name: beside[name] for name in _counts(cells) if not headings.names_label(name)}
    may_be_own = set(by_place.values()) == set(clocks)
    if not may_be_own and not _qualifier(time) and all(map(_qualifier, rivals)):
        return  # as for date and entry_date
    fact = f"Columns {listing(map(repr, [time, *rivals]))} hold times. Each row was kept whole, at "
    way = f"its {time!r}. Confirm that with " + option("time", time) + ", or name another"
    if may_be_own and not whole:
        way += "; to give each count its own time, pass " + option("time", by_place)
    warn(fact + way + ".")


def _qualifier(clock: str) -> str | None:
    parts = headings.split_time(clock)
    return parts[1] if parts else None


def _named_after(name: str, clocks: list[str]) -> str | None:
    """Find the time column that is named after a column, as pred_time is after predators."""
    starts = {c: rf"(?i)(\b|_){re.escape(q)}" for c in clocks if (q := _qualifier(c))}
    return max((c for c, start in starts.items() if re.search(start, name)), key=len, default=None)


def _counts(cells: pd.DataFrame) -> list[str]:
    """Give the columns that may be counts: they have numbers, and are no kind of time."""
    return [
        name
        for name, column in cells.items()
        if any(map(is_value, column)) and not (headings.split_time(name) or holds_dates(column))
    ]


def _beside(cells: pd.DataFrame, clocks: list[str]) -> pd.Series:
    """Give each column the time column before it or, if one ends the table, after it."""
    nearest = pd.Series(clocks, clocks).reindex(cells.columns)
    return nearest.bfill() if cells.columns[-1] in clocks else nearest.ffill().bfill()


def _needs_own_times(cells: pd.DataFrame, owned: Owned) -> bool:
    """Tell whether each value has a time in its own column, and some have none in the first."""
    filled, first = cells.map(is_value), next(iter(owned))
    rows = {clock: filled[own].any(axis=1) for clock, own in owned.items()}
    has_own = all(filled[clock][counted].all() for clock, counted in rows.items())
    return has_own and not all(filled[first][counted].all() for counted in rows.values())


def _are_periods(times: pd.DataFrame) -> bool:
    """Tell whether time columns may be starts and ends: they differ, and nearly always one way."""
    times = times[times.map(is_value).all(axis=1)]
    if times.nunique(axis=1).eq(1).all():
        return False
    if holds_dates(times.iloc[:, 0]):
        try:
            with quiet():
                values = times.apply(dates.parse, dayfirst=None)
        except ArgumentError:  # the order of day and month is open, and so is that of the dates
            return True
    else:
        values = times.map(lambda cell: min(readings(cell).values(), default=0))
    pairs = itertools.pairwise(column for _, column in values.items())
    return all(max((a <= b).mean(), (a >= b).mean()) >= 0.9 for a, b in pairs)
