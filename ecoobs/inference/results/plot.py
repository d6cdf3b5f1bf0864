"""The figure of an estimate or a posterior, with its forecast and any true values."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ecoobs.errors import ArgumentError, listing, option, require_known, unknown
from ecoobs.inference.results.base import Inferred
from ecoobs.plotting import courses
from ecoobs.statespace.data.dates import Calendar
from ecoobs.statespace.initial import counted_states
from ecoobs.statespace.parameters.replicates import split
from ecoobs.support import arguments
from ecoobs.support.columns import column_for


def plot(found: Inferred, truth: Any, names: Sequence[str] | None, series: Any = None) -> Figure:
    """Draw a panel for each name in each series. Another output shows its counts' band."""
    forecasts: list[Inferred] = []
    while found._origin is not None:
        found, forecasts = found._origin, [found, *forecasts]
    members, _, by, labels = found._sources
    model, every = members[0][0].model, [each.rows for each in members[0]]
    direct = {k: j for k, j in counted_states(model).items() if k in found.states}
    shared = [k for k in model.output_labels if all(k in m[0].model.output_labels for m in members)]
    outputs = {k: j for k in shared if (j := model.output_index[k]) not in direct.values()}
    omitted = 0
    if names is None:
        counted = [
            k for k, j in outputs.items() if any(np.isfinite(r.y[:, j]).any() for r in every)
        ]
        usual = [*courses.selection(found._species), *found.parameters, *courses.selection(counted)]
        names = [*dict.fromkeys(usual)]
        omitted = len({*found._species, *found.parameters, *counted}) - len(names)
    known = [*found.states, *found.parameters, *outputs]
    require_known("state, parameter or output", names := arguments.names(names, "names"), known)
    if not names:
        raise ArgumentError("Name something to plot.")
    truths: dict[Any, Any] = {None: truth} if truth is None or by is None else split(truth, by)[1]
    chosen, panels = chosen_series(by, labels, series, 10 // len(names)), []
    for i in chosen:
        rows = every[i]
        true_values = _truths(truths.get(labels[i]), known, rows.calendar)
        for name in names:
            is_output = name not in found.states and name not in found.parameters
            j = (outputs if is_output else direct).get(name)
            seen = None if j is None or np.isnan(rows.y[:, j]).all() else rows.y[:, j]
            title = name if by is None else f"{name}[{courses.series_name(labels[i])}]"
            true = _unused(true_values.get(name), rows.times, seen)
            time, middle, *ends = _course(found, name, i)
            band = (ends[0], ends[1]) if ends else None
            ahead = np.hstack([_course(f, name, i) for f in forecasts]) if forecasts else None
            panels.append(courses.Panel(title, time, middle, None, band, seen, true, ahead))
    figure = courses.draw(panels, None, str(every[0].index.name or "time"), found._calendar)
    others = len(labels) - len(chosen) if series is None else 0
    ways = ["names=[...]"] * bool(omitted) + ["series=[...]"] * bool(others)
    total = (len(names) + omitted) * (len(chosen) + others)
    courses.say_left_out(figure, len(panels), total, " and ".join(ways))
    return figure


def _course(found: Inferred, name: str, series: int) -> np.ndarray:
    """Give rows of one series' times, its median and, if it has a band, the two ends."""
    times = [each.rows.times for each in found._sources.members[0]]
    start, (middle, band) = sum(map(len, times[:series])), found._course(name)
    own = slice(start, start + len(times[series]))
    return np.array([times[series], *(each[own] for each in (middle, *(band or ())))])


def chosen_series(by: Hashable, labels: Sequence[Hashable], series: Any, most: int) -> list[int]:
    """Read ``series=``, and give positions among the labels: by default the first few."""
    if series is None:
        return list(range(min(len(labels), max(most, 1))))
    if by is None:
        raise ArgumentError("There is one series only, since " + option("by") + " was not given.")
    is_one = not pd.api.types.is_list_like(series) or (type(series) is tuple and series in labels)
    if not (chosen := [series] if is_one else list(series)):
        raise ArgumentError("Name a series to plot.")
    for label in chosen:
        if label not in labels:
            raise unknown("series", label, labels)
    return [labels.index(label) for label in chosen]


def _unused(true: Any, times: np.ndarray, seen: np.ndarray | None) -> Any:
    """Give true times and values without those that are the very counts that were used."""
    if true is None or seen is None:
        return true
    used = {*zip(times.tolist(), seen.tolist(), strict=True)}
    kept = np.array([pair not in used for pair in zip(*true, strict=True)]) & ~np.isnan(true[1])
    return (true[0][kept], true[1][kept]) if kept.any() else None


def _truths(
    truth: Any, names: list[str], calendar: Calendar | None
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Read ``truth=``: the times and the values of each name that it has."""
    if truth is None:
        return {}
    if isinstance(getattr(truth, "parameters", None), pd.DataFrame):
        truth = pd.concat([truth.states, truth.parameters], axis=1)
    table = truth.to_frame() if isinstance(truth, pd.Series) else truth
    if not isinstance(table, pd.DataFrame):
        raise ArgumentError(f"truth must be a DataFrame or a survey, not {type(truth).__name__}.")
    times = arguments.array(table.index.to_numpy(), "The time (the index of truth)")
    if calendar and (own := Calendar.of(table)) and own != calendar:  # another file's
        times = np.array([calendar.time(own.date(time)) for time in times])
    columns = {name: column_for(table, name, names) for name in names}
    if all(values is None for values in columns.values()):
        raise ArgumentError(f"truth has no column for any of {listing(names)}.")
    return {name: (times, values) for name, values in columns.items() if values is not None}
