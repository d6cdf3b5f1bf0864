"""The table, the plot and the forecast that ``estimate`` and ``infer`` give."""

import argparse
import contextlib
import dataclasses
import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ecoobs.cli import inputs, outputs
from ecoobs.cli.wording import with_flags
from ecoobs.errors import ArgumentError, listing, require_known
from ecoobs.files.atomic import together
from ecoobs.graph.frontend import equations
from ecoobs.statespace.data.dates import Calendar
from ecoobs.support import arguments, report
from ecoobs.support.series import median_gap
from ecoobs.systems.model import Model

_MOST_TIMES = 10_000  # of a forecast


class Future(NamedTuple):
    """The times of a forecast, the inputs then, and the conditions whose risk is wanted."""

    times: np.ndarray
    inputs: dict[str, float]
    risks: list[str]

    @classmethod
    def of(cls, args: argparse.Namespace, plant: Model, data: pd.DataFrame) -> "Future | None":
        """Read the options, before any work. The times are as far apart as the counts are."""
        if args.forecast is None:
            if args.risk or args.future:
                raise ArgumentError(
                    "--risk and --future belong to a forecast: add --forecast TIME."
                )
            return None
        known = np.unique(data.index.to_numpy(dtype=float))
        step = float(plant.dt or median_gap(known))
        end = _end(args.forecast, data)
        steps = (end - known[-1]) / step
        if not (1 - 1e-9 if plant.dt else 0) < steps <= _MOST_TIMES:
            raise ArgumentError(
                f"--forecast takes the time up to which to forecast, such as "
                f"{known[-1] + 10 * step:.10g}. It must be after the last row, at "
                f"{known[-1]:.10g}, by at most {_MOST_TIMES:,} steps of {step:g}."
            )
        times = known[-1] + step * np.arange(int(steps + 1e-9) + 1)
        if not plant.dt and end > times[-1] + 1e-9 * step:
            times = np.append(times, end)
        names = [*plant.state_labels, *plant.output_labels, *plant.input_labels, *plant.params]
        for condition in args.risk:
            equations.check(condition, dict.fromkeys(names), "the risk")
        values = inputs.numbers(args.future, "--future")
        require_known("input", values, plant.input_labels)
        if missing := [name for name in plant.input_labels if name not in values]:
            raise ArgumentError(f"Give the future {listing(missing)}, with --future NAME=VALUE.")
        # An input that the last row leaves empty is given by starting the forecast there.
        is_open = bool(values) and data.sort_index().iloc[-1].isna().any()
        return cls(times[0 if is_open else 1 :], values, args.risk)


def _end(given: float | str, data: pd.DataFrame) -> float:
    """Read ``--forecast``, which may be a date if the counts have dates."""
    if (calendar := Calendar.of(data)) is None:
        return arguments.number(given, "--forecast")
    last = calendar.date(latest := data.index.max())
    example = f"{last + pd.DateOffset(years=5):%Y-%m-%d}"
    if isinstance(given, float):
        if given.is_integer() and 0 <= given - last.year <= 200 and given > 2 * latest:
            raise ArgumentError(
                f"--forecast {given:g} would be that many {calendar.unit}s after the first count. "
                f"Give a date, such as {example}."
            )
        return given
    try:
        end = datetime.datetime.combine(datetime.date.fromisoformat(given), datetime.time())
    except ValueError:
        raise ArgumentError(f"--forecast takes a date such as {example}, not {given!r}.") from None
    return calendar.time(end)


def paths(
    args: argparse.Namespace, counts: Path, command: str, models: list[str], *suffixes: str
) -> list[Path]:
    """Name the table, the plot and any further files. Refuse one that would replace an input."""
    table = args.out or Path(f"{counts.stem}-{command}.csv")
    if table.suffix.lower() not in (".csv", ".xlsx"):
        raise ArgumentError(f"--out must end in .csv or .xlsx, but is {table}.")
    found = [table, *map(table.with_suffix, (".png", *suffixes))]
    outputs.check_apart(found, [*models, counts])
    return found


def write(
    result: Any, future: Future | None, data: pd.DataFrame, truth: Any, table: Path, plot: Path
) -> str:
    """Write an estimate or a posterior, with its forecast after it. Give the report."""
    frame, text, ahead = result.to_frame(), _report(result, []), result
    if future is not None:
        ahead = result.forecast(future.times, future.inputs or None)
        later = ahead.to_frame()
        later = later[~later.index.isin(frame.index)]
        text += "\n" + _report(ahead, result.notes)
        for condition in future.risks:
            later[f"risk of {condition}"] = chances = ahead.risk(condition)
            last = chances.groupby(level=0, sort=False).last() if frame.index.nlevels > 1 else None
            text += f"\nThe chance that {condition} by time {future.times[-1]:.10g}"
            if last is None:
                text += f" is {_percent(chances.iloc[-1])}."
            else:
                text += ":\n" + report.table([(k, _percent(v)) for k, v in last.items()])
        frame = pd.concat([frame, later]).sort_index(kind="stable")
    figure = for_table(ahead.plot(truth))
    with together():
        outputs.write_table(dated(frame, data), table)
        outputs.write_figure(figure, plot)
    return text


def dated(frame: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Index a table by time alone, with its series and its dates, if any, as the first columns."""
    if frame.index.nlevels > 1:
        frame = frame.reset_index(0)
        if (labels := frame.iloc[:, 0]).dtype == float:  # the site 2, beside the site 2.5
            frame.isetitem(0, pd.array([int(k) if k % 1 == 0 else k for k in labels], dtype=object))
    else:
        frame = frame.copy()
    if calendar := Calendar.of(data):
        known = data.attrs["dates"]
        width, dates = len(next(iter(known.values()))), dict(known)  # with or without a time of day
        with contextlib.suppress(OverflowError):  # a forecast beyond the year 9999
            for time in frame.index.difference(list(known)):
                dates[time] = str(calendar.date(time))[:width]
        frame.insert(0, "calendar date" if "date" in frame else "date", frame.index.map(dates))
    return frame


def _report(result: Any, said: list[str]) -> str:
    notes = [with_flags(note) for note in result.notes if note not in said]
    return str(dataclasses.replace(result, notes=notes))


def _percent(chance: float) -> str:
    return "under 0.1 %" if chance < 0.001 else f"{100 * chance:.1f} %"


def for_table(figure: Figure) -> Figure:
    """Where a figure leaves panels out, point to the table: the command line has no ``names=``."""
    if note := figure.get_suptitle():
        figure.texts[0].set_text(note.partition(". ")[0] + ". The table has them.")
    return figure
