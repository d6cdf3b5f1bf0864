"""The result of `trials`: every run, and their bands and risks."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ecoobs.errors import ArgumentError, listing, plural
from ecoobs.inference.results import formulas
from ecoobs.inference.results.base import Result
from ecoobs.plotting import courses
from ecoobs.statespace.data.dates import Calendar
from ecoobs.support import arguments, report
from ecoobs.support.report import BAND
from ecoobs.systems.model import Model

_EXAMPLES = 3  # runs that a plot shows


@dataclass(frozen=True, eq=False, repr=False)
class Trials(Result):
    """The result of `trials`.

    ``runs["N"]`` is a table of every run, with a row for each time and a column for each run. The
    name may be that of any state, output or input, or a formula in those and the plant's
    parameters: ``runs["h*N"].sum()`` is each run's yield. The plant's outputs are the true ones.

    Attributes
    ----------
    states, lower, upper : DataFrame
        The median of each state over the runs, and the band that holds 95 % of them.
    params : DataFrame
        The parameters that each run drew.
    failures : Series
        For each run that broke down, the time at which it did. From then on its values are NaN,
        the bands leave it out, and a `risk` counts only what it did until then. Extinction is no
        breakdown.
    series : Series or None
        With a posterior of several series, the one that each run stands for.
    plant : Model
    """

    plant: Model
    params: pd.DataFrame
    failures: pd.Series
    series: pd.Series | None
    _index: pd.Index
    _signals: Mapping[str, np.ndarray]
    _states: Sequence[str]
    _reason: str
    _calendar: Calendar | None = None  # that of the result which the runs start from
    _column = "run"

    @property
    def states(self) -> pd.DataFrame:
        """The median of each state."""
        return self._bands[0]

    @property
    def lower(self) -> pd.DataFrame:  # type: ignore[override]
        """The lower end of its 95 % band."""
        return self._bands[1]

    @property
    def upper(self) -> pd.DataFrame:  # type: ignore[override]
        """The upper end of its 95 % band."""
        return self._bands[2]

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """Plot the median and the 95 % band, with a few of the runs.

        Parameters
        ----------
        names : list of str, optional
            Signals or formulas. By default the plant's populations, and its inputs that vary.
        """
        usual = []
        if names is None:
            inputs = [name for name in self.plant.input_labels if name in self._signals]
            varying = [k for k in inputs if np.nanmin(v := self._signals[k]) < np.nanmax(v)]
            states = [name for name in self.plant.populations if name in self._signals]
            names = courses.selection(usual := [*(states or self.states), *varying])
        if not (values := {name: self._values(name) for name in arguments.names(names, "names")}):
            raise ArgumentError("Name something to plot.")
        panels = {name: (_quantiles(v), v[:_EXAMPLES]) for name, v in values.items()}
        figure = courses.draw_runs(self._index.to_numpy(float), panels, self._calendar)
        courses.say_left_out(figure, len(panels), len(usual))
        return figure

    def __str__(self) -> str:
        first, last = self._index[[0, -1]]
        title = f"{plural(len(self.params), 'run')} from time {first:.10g} to {last:.10g}"
        if self.params.shape[1]:
            title += f", each with its own {listing(self.params)}"
        if self.series is not None:
            title += f", for {self.series.name} {listing(self.series.unique())}"
        rows: list[list[Any]] = [[f"at {last:.10g}", "median", "95 % band"]]
        for name in self.states:
            middle, low, high = (each[name].iloc[-1] for each in self._bands)
            rows.append([name, f"{middle:.4g}", f"{low:.4g} to {high:.4g}"])
        notes = [textwrap.fill(self._breakdowns(), 88)] if len(self.failures) else []
        return "\n".join([title + ".", report.table(rows), *notes])

    def _breakdowns(self) -> str:
        return (
            f"{len(self.failures):,} of the {len(self.params):,} runs broke down: see .failures. "
            f"The bands leave them out from then on, and a risk counts only what they did until "
            f"then, so it may be too low by that share. {self._reason}"
        )

    @functools.cached_property
    def _bands(self) -> list[pd.DataFrame]:
        names = [name for name in self._states if name in self._signals]
        bands = np.dstack([_quantiles(self._values(name)) for name in names])
        return [pd.DataFrame(each, self._index, names) for each in bands]

    @functools.cached_property
    def _is_lost(self) -> np.ndarray:
        ends = self.failures.reindex(self.params.index).to_numpy()
        return self._index.to_numpy(float) >= ends[:, None]

    @functools.cached_property
    def _scopes(self) -> list[dict[str, Any]]:
        values = {name: self.plant.params[name] for name in self.plant._scalars}
        values |= {name: column.to_numpy()[:, None] for name, column in self.params.items()}
        return [{**values, "t": self._index.to_numpy(float), **self._signals}]

    def _risk(self, condition: str, random: np.random.Generator) -> pd.Series:
        return formulas.risk(condition, self._scopes[0], self._index)

    def _evaluated(self, formula: Any, scope: Mapping[str, Any]) -> np.ndarray:
        return np.where(self._is_lost, np.nan, super()._evaluated(formula, scope))

    def _values(self, formula: Any) -> np.ndarray:
        return self._evaluated(formula, self._scopes[0])


def _quantiles(values: np.ndarray) -> np.ndarray:
    values = np.sort(values, axis=0)  # which is vectorised, unlike the partition in quantile
    if not np.isfinite(values[[0, -1]]).all():
        return np.nanquantile(values, BAND, axis=0)
    shares, ranks = np.modf(np.multiply(BAND, len(values) - 1))
    below, above = (values[np.minimum(ranks.astype(int) + i, len(values) - 1)] for i in (0, 1))
    return below + shares[:, None] * (above - below)
