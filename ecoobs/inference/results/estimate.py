"""An estimate: what the counts say of every state, at every time."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError, EcoobsError, listing, plural, quiet, warn
from ecoobs.filters.base import FilterResult
from ecoobs.filters.diagnostics import check_steps
from ecoobs.filters.misfit import misfit
from ecoobs.inference.results.base import TABLES, Inferred, Sources
from ecoobs.inference.results.ensemble import (
    DRAWS,
    FUTURES,
    Ensemble,
    Forecast,
    PathSource,
    affordable,
)
from ecoobs.inference.results.plot import plot
from ecoobs.inference.results.simulated import Simulated, holds, pilots
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.parameters.draws import ParameterDraws
from ecoobs.support import report
from ecoobs.support.batch import generator
from ecoobs.support.lazy import Lazy
from ecoobs.support.report import BAND
from ecoobs.systems.model import Model
from ecoobs.systems.runs.limits import bands_beyond_limits, beyond_limits
from ecoobs.systems.stochastic.noise import Noise


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Inferred):
    """The result of `estimate`. Its tables have a row for each row of the data.

    ``found["B/K"]`` gives joint draws of any formula in the states, outputs, inputs and parameters,
    with time down the rows and a column for each draw. They use all the counts, whatever `smooth`.

    An observer gives no bands, likelihood or noise: they are None. Its one course is its only draw.

    Attributes
    ----------
    states, lower, upper : DataFrame
        The median of each state and its 95 % band, in natural units.
    parameters, parameters_lower, parameters_upper : DataFrame
        The same for each disturbed parameter.
    innovations, innovation_sd : DataFrame
        Each count less its prediction from the earlier ones, on the noise's scale, and the
        standard deviation that the filter expects of that.
    predicted, predicted_lower, predicted_upper : DataFrame
        For each output, the median and the 95 % band of a further count, its error included.
    loglik : float
        The log-likelihood of the counts on that scale.
    count_loglik : float
        The log-density of the counts themselves, which can be compared across scales.
    noise : Noise
        The noise that was used.
    noise_estimated : bool
        Whether some of it was estimated from the counts.
    misfit : list of str
        The ways in which the counts' quantile residuals contradict the model; often none.
    notes : list of str
        Why the method may not suit these counts, and which to use; often none.
    model : Model
    """

    model: Model
    noise: Noise | None
    noise_estimated: bool
    loglik: float | None
    notes: list[str]
    _found: FilterResult
    _source: PathSource
    # Making all these tables would take as long as filtering thousands of counts.
    states: Lazy[pd.DataFrame] = Lazy()
    lower: Lazy[pd.DataFrame | None] = Lazy()
    upper: Lazy[pd.DataFrame | None] = Lazy()
    parameters: Lazy[pd.DataFrame] = Lazy()
    parameters_lower: Lazy[pd.DataFrame | None] = Lazy()
    parameters_upper: Lazy[pd.DataFrame | None] = Lazy()
    predicted: Lazy[pd.DataFrame] = Lazy()
    predicted_lower: Lazy[pd.DataFrame | None] = Lazy()
    predicted_upper: Lazy[pd.DataFrame | None] = Lazy()
    innovations: Lazy[pd.DataFrame] = Lazy()
    innovation_sd: Lazy[pd.DataFrame | None] = Lazy()
    count_loglik: Lazy[float | None] = Lazy()
    _origin: Estimate | None = None

    @classmethod
    def _of(
        cls,
        found: FilterResult,
        noise: Noise | None,
        noise_estimated: bool = False,
        source: PathSource | None = None,
        origin: Estimate | None = None,
    ) -> Estimate:
        """Make the tables for the rows of a `source`, which are the last of a method's."""
        model, source = found.model, source or _Estimated(found, noise, found.counts)
        rows, tables = source.rows, dict[str, Any]()
        strays = _strays(found, rows)
        for doubt in (*found.doubts, *strays):
            warn(doubt)
        parts = found.states, found.parameters, found.predicted
        columns = model.state_labels, model.disturbances, model.output_labels
        for names, part, labels in zip(TABLES, parts, columns, strict=True):
            for i, name in enumerate(names):
                tables[name] = functools.partial(_table, rows, labels, part, i)
        for name, values, power in (
            ("innovations", found.innovations, 1),
            ("innovation_sd", found.innovation_variance, 0.5),
        ):
            tables[name] = functools.partial(_where_counted, rows, model, values, power)
        evidence = noise, noise_estimated, found.loglik, [*found.notes, *strays]
        tables["count_loglik"] = found.count_loglik
        return cls(model, *evidence, found, source, **tables, _origin=origin)

    @functools.cached_property
    def misfit(self) -> list[str]:
        """The ways in which the counts' quantile residuals contradict the model; often none."""
        return misfit(self._found.residuals(), self.model.output_labels)

    def forecast(self, timepts: ArrayLike, inputs: Any = None) -> Estimate:
        """Carry the estimate on beyond the data.

        A Kalman filter's bands are checked against simulated futures. Where they do not hold, as
        at extinction or in chaos, the bands are those of the futures.

        Parameters
        ----------
        timepts : array_like
            Times from that of the last row on.
        inputs : number, array_like or mapping, optional
            The model's inputs at those times, as for `simulate`. A mapping may also give the
            columns that the noise reads, which otherwise keep their last values.
        """
        ahead = Forecast(self._source, timepts, inputs, self._source.seed + 1)
        random = generator(ahead.seed)
        if self.noise is None:
            course = self._found.continued(ahead.all_rows)
            assert course is not None
            return self._of(course, None, source=_Estimated(course, None, ahead.rows), origin=self)
        try:
            with quiet():
                found, failure = self._found.continued(ahead.all_rows), None
        except EcoobsError as error:
            found, failure = None, error
        if found is None or not holds(found, ahead.futures(pilots(self.model), random)):
            futures = ahead.futures(FUTURES, random)
            if np.isnan(futures.x[:, -1]).all():
                raise failure or EcoobsError(futures.doubts[-1])
            return self._of(Simulated(futures), self.noise, source=ahead, origin=self)
        found.notes = found.doubts = ()  # on its approximations, which have now been checked
        check_steps(self.model, found.counts, np.asarray(found.states(0)))
        return self._of(found, self.noise, source=ahead, origin=self)

    def plot(self, truth: Any = None, names: Sequence[str] | None = None) -> Figure:
        """Plot each species and disturbed parameter with its band, and the counts.

        A forecast follows the estimate that it goes on from.

        Parameters
        ----------
        truth : DataFrame or Survey, optional
            Values to compare with, indexed by time, such as counts that were held back.
        names : list of str, optional
            The states, parameters and outputs to show. By default all, or a selection.
        """
        return plot(self, truth, names)

    def __str__(self) -> str:
        times, count = self._source.rows.times, int(np.isfinite(self._source.rows.y).sum())
        title = self._found.title if count else "Forecast"
        if count:
            title += f" from {plural(count, 'count')} of {listing(self.model.output_labels)}"
        lines = [f"{title}, time {times[0]:.10g} to {times[-1]:.10g}."]
        if self.noise is not None and count:
            origin = "Noise estimated from the data" if self.noise_estimated else "Noise"
            lines.append(f"{origin}: {self.noise}.")
        lines.append(report.table(self._row_table(f"at {times[-1]:.10g}", -1)))
        if self.loglik is not None and count:
            lines += [f"Log-likelihood: {self.loglik:.2f}", textwrap.fill(self._verdict(), 88)]
        return "\n".join([*lines, *(textwrap.fill(note, 88) for note in self.notes)])

    def _verdict(self) -> str:
        if self.misfit:
            return (
                f"The model does not fit the counts: {'; '.join(self.misfit)}. Do not trust the "
                "bands. Check the counts and the start, fit the parameters, allow more noise, or "
                "let a parameter change."
            )
        if beyond_limits(self.model, self._source.rows.times, dict(self.parameters.items())):
            return "The model meets the counts only with a parameter beyond its limits."
        return "The counts do not contradict the model. They cannot confirm what is not counted."

    @property
    def _sources(self) -> Sources:  # type: ignore[override]
        return Sources([[self._source]], pd.Series([1.0]))

    def _risk(self, condition: str, random: np.random.Generator) -> pd.Series:
        if self.noise is None:
            raise ArgumentError("A risk belongs to a filter's forecast: an observer has no bands.")
        return super()._risk(condition, random)


class _Estimated(PathSource):
    """The paths that a method gives at its last `rows`. The parameters are the model's own."""

    def __init__(self, found: FilterResult, noise: Noise | None, rows: Counts) -> None:
        self.model, self.rows, self._found = found.model, rows, found
        self._draws = ParameterDraws(noise or Noise(), {}, {})

    @functools.cached_property
    def paths(self) -> Ensemble:
        x = self._found.draw_paths(affordable(self.model, self.rows, DRAWS), generator([0, 1]))
        return Ensemble(self.model, self._draws, self.rows, x[:, -len(self.rows.times) :])

    def ends(self, count: int, random: np.random.Generator) -> Ensemble:
        x = self._found.draw_last(count, random)[:, None]
        return Ensemble(self.model, self._draws, self.rows.last(1), x)


def _strays(found: FilterResult, rows: Counts) -> list[str]:
    """Say which disturbed parameters leave their limits at the last `rows`."""
    model = found.model
    if not model.disturbances:
        return []
    parts = np.array([v for v in map(found.parameters, range(len(BAND))) if v is not None])
    bands = zip(model.disturbances, np.moveaxis(parts[:, -len(rows.times) :], 2, 0), strict=True)
    return bands_beyond_limits(model, rows.times, dict(bands))


def _table(rows: Counts, labels: Any, part: Callable[[int], Any], i: int) -> pd.DataFrame | None:
    values = part(i)
    return None if values is None else rows.frame(values[-len(rows.times) :], labels)


def _where_counted(rows: Counts, model: Model, values: Any, power: float) -> pd.DataFrame | None:
    if values is None:
        return None
    counted = np.where(np.isnan(rows.y), np.nan, values[-len(rows.times) :] ** power)
    return rows.frame(counted, model.output_labels)
