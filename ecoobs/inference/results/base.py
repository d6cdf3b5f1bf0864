"""What estimates, posteriors, their forecasts and trials share: bands, joint draws and risks."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend import equations
from ecoobs.inference.results import formulas
from ecoobs.inference.results.ensemble import FUTURES, Forecast, PathSource
from ecoobs.statespace.data.dates import Calendar
from ecoobs.statespace.parameters.replicates import naming
from ecoobs.support import report
from ecoobs.support.batch import generator

TABLES = [
    ("states", "lower", "upper"),
    ("parameters", "parameters_lower", "parameters_upper"),
    ("predicted", "predicted_lower", "predicted_upper"),
]


class Result(report.Report):
    """The median of each state with its band, and the joint draws that they summarise."""

    states: pd.DataFrame
    lower: pd.DataFrame | None
    upper: pd.DataFrame | None
    _index: pd.Index
    _column = "draw"

    def __getitem__(self, formula: str) -> pd.DataFrame:
        """Give a formula in each joint draw, with time down the rows and a column for each draw."""
        values = np.hstack([self._evaluated(formula, scope) for scope in self._scopes])
        return pd.DataFrame(values.T, self._index).rename_axis(columns=self._column)

    __iter__ = None  # or Python would try 0, 1, 2 as names

    def risk(self, condition: str, *, seed: Any = 0) -> pd.Series:
        """Give, for each time ahead, the chance that a condition has held at one of those so far.

        A run that has broken down counts only for what it did until then.

        Parameters
        ----------
        condition : str
            In the states, outputs, inputs and parameters: ``"lynx < 5"``.
        seed : int, default 0
            For a forecast's simulated futures. There are 20,000, whose share has a standard error
            under 0.004, or fewer if they are very long. Trials use their own runs.
        """
        return self._risk(condition, generator(seed))

    @property
    def _scopes(self) -> list[dict[str, Any]]:
        """For each series, the values of all that a formula may read, as (draws, rows)."""
        raise NotImplementedError

    def _risk(self, condition: str, random: np.random.Generator) -> pd.Series:
        raise NotImplementedError

    def _evaluated(self, formula: Any, scope: Mapping[str, Any]) -> np.ndarray:
        if isinstance(formula, str) and formula in scope:
            shape = np.broadcast_shapes(*map(np.shape, scope.values()))
            return np.broadcast_to(scope[formula], shape)
        return formulas.evaluated(formula, scope, f"the {self._column}s")


class Sources(NamedTuple):
    """Where joint draws come from: by model, then by series. With no `by` there is one series."""

    members: list[list[PathSource]]
    weights: pd.Series  # of the models, by name
    by: Hashable = None
    labels: tuple[Hashable, ...] = (None,)

    @property
    def is_forecast(self) -> bool:
        """Whether they lie beyond the data."""
        return isinstance(self.members[0][0], Forecast)

    def stacked(self, tables: list[Any]) -> Any:
        """Join a table for each series."""
        return (
            tables[0] if self.by is None else pd.concat(tables, keys=self.labels, names=[self.by])
        )

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the model of each joint draw, and its position among that model's draws.

        Each model has its weight's share. The order is mixed, so that any few are typical.
        """
        sizes = np.array([len(member[0].paths.x) for member in self.members])
        edges = np.rint(self.weights.cumsum().to_numpy() * sizes.min()).astype(int)
        shares, order = np.diff(edges, prepend=0), generator(0).permutation(edges[-1])
        positions = [
            np.arange(k) * size // max(k, 1) for k, size in zip(shares, sizes, strict=True)
        ]
        return np.arange(len(sizes)).repeat(shares)[order], np.concatenate(positions)[order]


class Inferred(Result):
    """What an estimate and a posterior share."""

    parameters: pd.DataFrame
    parameters_lower: pd.DataFrame | None
    parameters_upper: pd.DataFrame | None
    predicted: pd.DataFrame
    predicted_lower: pd.DataFrame | None
    predicted_upper: pd.DataFrame | None
    _sources: Sources
    _origin: Inferred | None  # of a forecast: the result that it goes on from

    def to_frame(self) -> pd.DataFrame:
        """Give one table of each species and disturbed parameter, with its band beside it."""
        columns, names = {}, [*self._species, *self.parameters]
        for name in names:
            columns[name], band = self._course(name)
            for label, end in zip([f"{name}_lower", f"{name}_upper"], band or (), strict=False):
                while label in names:  # as in trout and trout_upper
                    label += "_band"
                columns[label] = end
        return pd.DataFrame(columns, self.states.index)

    @property
    def _index(self) -> pd.Index:
        return self.states.index

    @property
    def _calendar(self) -> Calendar | None:
        return self._sources.members[0][0].rows.calendar

    @property
    def _species(self) -> list[str]:
        return [k for k in self._sources.members[0][0].model.populations if k in self.states]

    @functools.cached_property
    def _scopes(self) -> list[dict[str, Any]]:
        (models, positions), found = self._sources.columns(), []
        for series in zip(*self._sources.members, strict=True):
            own = [s.paths.take(positions[models == i]) for i, s in enumerate(series)]
            parts = [(each.signals(), len(each.x)) for each in own if len(each.x)]
            scope, places = parts[0][0], models.argsort(kind="stable").argsort()
            if len(series) > 1:
                names = [k for k in scope if all(k in values for values, _ in parts)]
                length = len(series[0].rows.times)
                scope = {
                    k: np.vstack([np.broadcast_to(v[k], (n, length)) for v, n in parts])[places]
                    for k in names
                }
            found.append(scope)
        return found

    def _evaluated(self, formula: Any, scope: Mapping[str, Any]) -> np.ndarray:
        if isinstance(formula, str) and formula not in scope:
            models = [member[0].model for member in self._sources.members]
            for name in (k for k in equations.parse(formula).variables if k not in scope):
                has = [name in (*m._scalars, *m.state_labels, *m.output_labels) for m in models]
                if any(has):
                    owners = self._sources.weights.index[has]
                    raise ArgumentError(
                        f"Not every model of the pool has {name}, only {listing(owners)}. Ask one "
                        f"of them, as in .members[{owners[0]!r}][{formula!r}]."
                    )
        return super()._evaluated(formula, scope)

    def _risk(self, condition: str, random: np.random.Generator) -> pd.Series:
        sources, total = self._sources, 0
        for (name, weight), member in zip(sources.weights.items(), sources.members, strict=True):
            chances = []
            for series in member:
                if not isinstance(series, Forecast):
                    raise ArgumentError(
                        "A risk belongs to a filter's forecast, or a posterior's: call "
                        ".forecast(timepts).risk(...). For the chance at each row of the data, use "
                        f"found[{condition!r}].mean(axis=1)."
                    )
                with naming("model" if len(sources.members) > 1 else None, name):
                    values = series.futures(FUTURES, random).signals()
                    chances.append(formulas.risk(condition, values, series.rows.index))
            total += weight * sources.stacked(chances)
        return pd.Series(np.minimum(total, 1), name=condition)

    def _row_table(self, heading: str, row: int) -> list[list[Any]]:
        """Give the cells that show each species, disturbed parameter and slope at one row."""
        rows = [[heading, "estimate", *["95 % band"] * (self.lower is not None)]]
        slopes = [k for k in self._sources.members[0][0].model._slopes if k in self.states]
        for name in [*self._species, *self.parameters, *slopes]:
            middle, band = self._course(name)
            limits = [f"{band[0][row]:.4g} to {band[1][row]:.4g}"] if band else []
            rows.append([name, f"{middle[row]:.4g}", *limits])
        return rows

    def _course(self, name: str) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
        middle, low, high = self.states, self.lower, self.upper
        if name in self.parameters:
            middle, low, high = self.parameters, self.parameters_lower, self.parameters_upper
        elif name not in self.states:
            middle, low, high = self.predicted, self.predicted_lower, self.predicted_upper
        if low is None or high is None:
            return middle[name].to_numpy(), None
        return middle[name].to_numpy(), (low[name].to_numpy(), high[name].to_numpy())
