"""Matching a table of counts to a model."""

import dataclasses
import datetime
import functools
import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, choices, listing, option, warn
from ecoobs.graph.frontend.lowering import lower
from ecoobs.statespace.data.dates import Calendar
from ecoobs.statespace.data.headings import names_time
from ecoobs.support import arguments
from ecoobs.support.columns import column_for, folded
from ecoobs.support.series import median_gap
from ecoobs.systems.model import Model
from ecoobs.systems.runs.inputs import input_rows, usual_inputs
from ecoobs.systems.runs.pulse_times import check_pulse_times
from ecoobs.systems.timebase import Map, timebase

_DATE = re.compile(r"\s*(\d{4}-\d\d|\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4})\b")


@dataclass(frozen=True, eq=False)
class Counts:
    """A table's rows in order of time: outputs `y`, NaN where missing, and inputs `u`.

    A pulse reads the inputs of the last row at its time. But if the table `keeps_first_inputs`,
    one at the first time reads the first row's: in a forecast, that is the last row of the data.
    """

    index: pd.Index
    times: np.ndarray
    y: np.ndarray
    u: np.ndarray
    missing_last_inputs: tuple[str, ...] = ()  # inputs that the last row does not give
    covariates: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # for the noise
    keeps_first_inputs: bool = False
    calendar: Calendar | None = None  # if the times came from dates
    _steps: dict[Map, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def of(cls, model: Model, data: Any, noise_reads: Iterable[str] = ()) -> "Counts":
        """Take a model's outputs and inputs from a table, and the columns that a noise reads."""
        table = _table(model, data)
        times = arguments.array(table.index.to_numpy(), "The time (the index of the data)")
        order = np.argsort(times, kind="stable") if (times[1:] < times[:-1]).any() else slice(None)
        y, u = (_columns(table, model, kind)[order] for kind in ("output", "input"))
        check_step(model, times[order])
        _warn_of_outlying_time(times[order])
        if np.isnan(y).all():
            raise ArgumentError(f"The data hold no count of {listing(model.output_labels)}.")
        covariates = {k: v[order].copy() for k, v in _covariates(table, model, noise_reads).items()}
        counts = cls(table.index[order], times[order], y, u, (), covariates)
        if table.attrs and (calendar := Calendar.of(table, counts.counted_times)):
            counts = dataclasses.replace(counts, calendar=calendar)
        missing = _checked_inputs(model, counts)
        return dataclasses.replace(counts, missing_last_inputs=missing) if missing else counts

    @classmethod
    def blank(
        cls, model: Model, index: pd.Index, u: np.ndarray, covariates: Mapping[str, np.ndarray]
    ) -> "Counts":
        """Give rows with inputs but no counts. The noise may read the inputs too."""
        y = np.full((len(u), model.noutputs), np.nan)
        columns = zip(model.input_labels, u.T, strict=False)
        return cls(index, index.to_numpy(float), y, u, (), {**covariates, **dict(columns)})

    def steps(self, time: Map, what: str = "The times") -> np.ndarray:
        """Count a map's steps from the first row to each; refuse a time between two steps."""
        if time not in self._steps:
            self._steps[time] = time.steps(self.times, what)
        return self._steps[time]

    def ahead(self, model: Model, timepts: Any, inputs: Any) -> "Counts":
        """Give rows with no counts that lead from the last of these, and end with `timepts`."""
        times, end = arguments.increasing(timepts, "timepts"), self.times[-1]
        if times[0] < end:
            raise ArgumentError(
                f"A forecast starts from the last row, at time {end:g}, but timepts starts at "
                f"{times[0]:g}. Give times on the clock of the data."
            )
        if model.ninputs and inputs is None:
            raise ArgumentError(f"Give the future {listing(model.input_labels)}, with inputs=.")
        if self.missing_last_inputs and times[0] > end:
            raise ArgumentError(
                f"The data do not give {listing(self.missing_last_inputs)} at time {end:g}. "
                "Start timepts there, so that inputs= gives it."
            )
        inputs, given = split_inputs(model, inputs, self.covariates, times)
        u = self._future_inputs(model, {} if inputs is None else inputs, times)
        check_pulse_times(model, np.append(end, times))
        # The new inputs hold from the first moment that the data leave open.
        every = np.concatenate([[end, min(end + (model.dt or 0), times[0])], times])
        if isinstance(time := timebase(model.dt), Map):
            time.steps(every, "The last time of the data and timepts")
        whole = self.index.dtype.kind in "iu" and (every == np.rint(every)).all()
        index = pd.Index(every.astype(int) if whole else every, name=self.index.name)
        y = np.full((len(every), model.noutputs), np.nan)
        u = np.vstack([self.u[-1:], u[:1], u])
        held = {k: np.full(len(every), filled(v)[-1]) for k, v in self.covariates.items()}
        held |= {k: np.concatenate([held[k][:1], v[:1], v]) for k, v in given.items()}
        held |= {k: v for k, v in zip(model.input_labels, u.T, strict=True) if k in held}
        return Counts(index, every, y, u, (), held, bool(times[0] > end), self.calendar)

    def _future_inputs(self, model: Model, inputs: Any, times: np.ndarray) -> np.ndarray:
        """Read a forecast's inputs, and warn if one that is left out would change unasked."""
        usual = usual_inputs(model)
        u = input_rows(inputs, model.input_labels, times, usual)
        if arguments.is_named(inputs):
            named = arguments.by_label(inputs, model.input_labels, "inputs")
            for name, last in zip(model.input_labels, self.u[-1], strict=True):
                if name not in named and last != usual[name]:
                    warn(
                        f"The forecast takes {name} at its usual value, {usual[name]:g}, but the "
                        f"data end with {last:g}. Give its future in inputs=."
                    )
        return u

    @property
    def counted_times(self) -> np.ndarray:
        """The times with a count. Defaults rest on these, so that empty rows change nothing."""
        return self.times[~np.isnan(self.y).all(axis=1)]

    def last(self, count: int) -> "Counts":
        """Give the last rows."""
        return self.rows(slice(len(self.times) - count, None))

    def at_first_time(self) -> "Counts":
        """Give the rows at the first time."""
        return self.rows(slice(self.times.searchsorted(self.times[0], side="right")))

    def rows(self, rows: slice) -> "Counts":
        """Give some of the rows."""
        return dataclasses.replace(
            self,
            **{key: getattr(self, key)[rows] for key in ("index", "times", "y", "u")},
            covariates={name: column[rows] for name, column in self.covariates.items()},
            keeps_first_inputs=False,
        )

    def frame(self, values: np.ndarray, names: Iterable[str]) -> pd.DataFrame:
        """Make a table with these rows."""
        return pd.DataFrame(values, self.index, _header(*names).view(), copy=False)


def split_inputs(
    model: Model, inputs: Any, noise_reads: Iterable[str], times: np.ndarray
) -> tuple[Any, dict[str, np.ndarray]]:
    """Split ``inputs=`` into those of the model, and the columns in it that the noise reads."""
    given = dict(inputs.items()) if arguments.is_named(inputs) else {}
    own = {*model._scalars, *model.input_labels}
    if not (names := [name for name in noise_reads if name in given and name not in own]):
        return inputs, {}
    columns = input_rows({name: given.pop(name) for name in names}, names, times)
    return given or None, dict(zip(names, columns.T, strict=True))


def filled(column: np.ndarray) -> np.ndarray:
    """Fill each gap with the value before it or, at the start, with the first."""
    return pd.Series(column).ffill().bfill().to_numpy() if np.isnan(column).any() else column


def _warn_of_outlying_time(times: np.ndarray) -> None:
    """Warn of a first or last time that is far from all the others, as a slip of the keys is."""
    if len(times) < 5 or times[1] == times[-2]:
        return
    rest = times[-2] - times[1]
    for outlier, nearest in ((times[0], times[1]), (times[-1], times[-2])):
        gap = abs(outlier - nearest)
        if gap > 20 * rest and gap > 500 * median_gap(times[1:-1]):
            warn(
                f"The time {outlier:.10g} is far from the others, which run from {times[1]:.10g} "
                f"to {times[-2]:.10g}. If it is a typing error, correct it. Crossing so long a "
                "gap can take minutes."
            )


def check_step(model: Model, times: np.ndarray) -> None:
    """Refuse times that leave the step of a map with ``dt=True`` in doubt; warn of rounded ones."""
    check_pulse_times(model, times)
    if model.dt is True and (gaps := np.diff(np.unique(times))).size and abs(gaps.min() - 1) > 1e-4:
        raise ArgumentError(
            f"With dt=True a step is taken to be 1, but the closest times are {gaps.min():g} "
            "apart. State the length of a step, as in dt=1."
        )


@functools.lru_cache(maxsize=32)
def _header(*names: str) -> pd.Index:
    """Make the names of columns. That takes longer than all the rest of a table."""
    return pd.Index(names, dtype=str)


def _checked_inputs(model: Model, counts: Counts) -> tuple[str, ...]:
    """Refuse a missing input, but for one that has no effect: zero it, and give its name."""
    time, n, unused = timebase(model.dt), model.nstates, np.zeros(model.ninputs, dtype=bool)
    times, u = counts.times, counts.u
    if isinstance(time, Map):
        steps = counts.steps(time, "The times of the data")
        if model.ninputs and (skipped := np.diff(steps) > 1).any():
            warn(
                f"The data skip steps after time {times[skipped.argmax()]:g}, so "
                f"each input ({listing(model.input_labels)}) keeps its last value. Add the rows, "
                "with empty counts, to give other values."
            )
        if np.isnan(u[-1]).any():  # they act only after the end, unless an output reads them
            unused = np.isnan(u[-1]) & ~lower(model._between_pulses).graph.structure[n:, n:].any(
                axis=0
            )
            u[-1, unused] = 0
    if np.isnan(u).any():
        row, column = np.argwhere(np.isnan(u))[0]
        raise ArgumentError(
            f"The input {model.input_labels[column]} is missing at time {times[row]:g}. "
            "A count may be missing, but an input must be known: fill it in."
        )
    return tuple(itertools.compress(model.input_labels, unused))


def _table(model: Model, data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        data = data.to_frame(model.output_labels[0]) if data.name is None else data.to_frame()
    if not isinstance(data, pd.DataFrame):
        raise ArgumentError(
            f"data must be a DataFrame indexed by time, not {type(data).__name__}. "
            "eo.read_counts makes one from a file."
        )
    if isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        raise ArgumentError(
            "The data are indexed by dates, but a model needs numbers in its own unit of time. "
            + option("time_unit", text="eo.read_counts(path, time_unit=...)")
            + " converts them."
        )
    if data.index.name is None:
        signals = {folded(name) for name in model.output_labels + model.input_labels}
        for name, column in data.items():
            if folded(name) not in signals and _is_likelier_time(folded(name), column):
                raise ArgumentError(
                    f"The index of the data must be the time, but {name!r} is a column. Pass "
                    f"data.set_index({name!r}) or, if the index is the time, give it a name."
                )
    return data


def _is_likelier_time(name: str, column: pd.Series) -> bool:
    """Tell whether a column is likelier to be the time than an unnamed index is."""
    numbered = column.index.dtype.kind == "i" and column.index.min() < 1000  # no years
    if np.array_equal(column, column.index) or not (numbered or names_time(name)):
        return False
    rises = column.is_monotonic_increasing and column.nunique() > 1
    if names_time(name):
        return numbered or rises
    if _holds_dates(column):
        return column.nunique() > 1
    is_years = column.dtype.kind in "iuf" and column.between(1700, 2200).all()
    has_time_word = any(len(w) > 3 and names_time(w) for w in re.split(r"[\W_]+", name))
    return rises and (is_years or has_time_word)


def _holds_dates(column: pd.Series) -> bool:
    if not (values := column.dropna()).size:
        return False
    first = values.iloc[0]
    if isinstance(first, str):
        return bool(_DATE.match(first))
    return isinstance(first, datetime.date | datetime.timedelta | pd.Period)


def _columns(table: pd.DataFrame, model: Model, kind: str) -> np.ndarray:
    names = model.output_labels if kind == "output" else model.input_labels
    result = np.empty((len(table), len(names)), order="F")  # NumPy is slow along short rows
    for i, name in enumerate(names):
        if (values := column_for(table, name, model.output_labels + model.input_labels)) is None:
            message = (
                f"The data have no column for the model's {kind} {name}. "
                f"{choices(name, table.columns)} Rename one with "
                + option("columns", text="read_counts(columns=...)")
                + "."
            )
            if kind == "output":
                message += " If it was not counted, leave it out with "
                message += option("observe", text="observe") + "."
            raise ArgumentError(message)
        result[:, i] = values
    return result


def _covariates(table: pd.DataFrame, model: Model, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Give the columns for those names in a noise that are not parameters."""
    found = {}
    for name in (names := list(names)):
        if name in model._scalars:
            if name in table.columns:
                raise ArgumentError(
                    f"The noise reads {name}, which is both a parameter and a column of the data. "
                    "Rename one."
                )
        elif (column := column_for(table, name, names)) is not None:
            found[name] = column
        else:
            raise ArgumentError(
                f"The noise reads {name!r}, which is neither a parameter of the model nor a column "
                f"of the data. {choices(name, [*model._scalars, *table.columns])}"
            )
    return found
