"""An estimate: what the counts say of every state, at every time."""

from __future__ import annotations

import dataclasses
import functools
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError, listing, plural, require_known
from ecoobs.filters.diagnostics import misfit
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.ode.integration import Breakdown
from ecoobs.inference.results import formulas
from ecoobs.inference.results.signals import signals
from ecoobs.inference.results.truths import truths_of, unused
from ecoobs.plotting import courses
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.initial_state import counted_states
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.statespace.sampling import sample_gaussians, sample_paths
from ecoobs.support import arguments, report
from ecoobs.support.batch import generator
from ecoobs.support.lazy import Lazy
from ecoobs.systems.model import Model
from ecoobs.systems.runs.simulation import explained, outputs_along
from ecoobs.systems.stochastic.noise import Noise

BAND = np.array([0.5, 0.025, 0.975])  # the chances of the median, and of a band's two ends
_RUNS = 20_000  # behind a risk


class Bands(report.Report):
    """What an estimate and a posterior share: tables of medians, with bands if there are any."""

    states: pd.DataFrame
    lower: pd.DataFrame | None
    upper: pd.DataFrame | None
    parameters: pd.DataFrame
    parameters_lower: pd.DataFrame | None
    parameters_upper: pd.DataFrame | None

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
    def _species(self) -> list[str]:
        raise NotImplementedError

    def _row_table(self, heading: str, row: int) -> list[list[Any]]:
        """Give the cells that show each species and disturbed parameter at one row."""
        rows = [[heading, "estimate", *["95 % band"] * (self.lower is not None)]]
        for name in [*self._species, *self.parameters]:
            middle, band = self._course(name)
            limits = [f"{band[0][row]:.4g} to {band[1][row]:.4g}"] if band else []
            rows.append([name, f"{middle[row]:.4g}", *limits])
        return rows

    def _course(self, name: str) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
        middle, low, high = self.states, self.lower, self.upper
        if name in self.parameters:
            middle, low, high = self.parameters, self.parameters_lower, self.parameters_upper
        if low is None or high is None:
            return middle[name].to_numpy(), None
        return middle[name].to_numpy(), (low[name].to_numpy(), high[name].to_numpy())


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Bands):
    """The result of `estimate`. Its tables have a row for each row of the data.

    An observer gives no bands, likelihood or noise: they are None.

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
        The ways in which the innovations show that the model does not fit; often none.
    notes : list of str
        Why the method may not suit these counts, and which to use; often none.
    model : Model
    """

    model: Model
    _title: str
    _counts: Counts
    _resume: Callable[[Counts], Estimate]  # runs the same method on from the last row
    # Making all these tables would take as long as filtering thousands of counts.
    states: Lazy[pd.DataFrame] = Lazy()
    parameters: Lazy[pd.DataFrame] = Lazy()
    innovations: Lazy[pd.DataFrame] = Lazy()
    lower: Lazy[pd.DataFrame | None] = Lazy()
    upper: Lazy[pd.DataFrame | None] = Lazy()
    parameters_lower: Lazy[pd.DataFrame | None] = Lazy()
    parameters_upper: Lazy[pd.DataFrame | None] = Lazy()
    innovation_sd: Lazy[pd.DataFrame | None] = Lazy()
    loglik: float | None = None
    noise: Noise | None = None
    noise_estimated: bool = False
    count_loglik: Lazy[float | None] = Lazy()
    notes: list[str] = dataclasses.field(default_factory=list)
    _predict: Callable[[], np.ndarray] | None = None  # gives the bands of the counts
    _start: np.ndarray | None = None  # the first state's moments, or rows of particles
    _forecast_rows: Counts | None = None  # all those of a forecast, from the last of the data

    @property
    def predicted(self) -> pd.DataFrame:
        """The median of a further count of each output."""
        return self._predictions[0]

    @property
    def predicted_lower(self) -> pd.DataFrame | None:
        """The lower end of its 95 % band."""
        return self._predictions[1]

    @property
    def predicted_upper(self) -> pd.DataFrame | None:
        """The upper end of its 95 % band."""
        return self._predictions[2]

    @functools.cached_property
    def _predictions(self) -> list[Any]:
        counts, labels = self._counts, self.model.output_labels
        if self._predict is None:
            y = outputs_along(
                lower(self.model._between_pulses),
                counts.times,
                self.states.to_numpy(),
                counts.u,
                labels,
            )
            return [counts.frame(y, labels), None, None]
        return [counts.frame(each[-len(counts.times) :], labels) for each in self._predict()]

    @functools.cached_property
    def misfit(self) -> list[str]:
        """The ways in which the innovations show that the model does not fit; often none."""
        return [] if self.innovation_sd is None else misfit(self.innovations, self.innovation_sd)

    def forecast(self, timepts: ArrayLike, inputs: Any = None) -> Estimate:
        """Carry the estimate on beyond the data.

        Parameters
        ----------
        timepts : array_like
            Times from that of the last row on.
        inputs : number, array_like or mapping, optional
            The model's inputs at those times, as for `simulate`.
        """
        whole, count = (
            self._resume(self._counts.ahead(self.model, timepts, inputs)),
            np.size(timepts),
        )
        fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)}
        tables = {k: v.iloc[-count:] for k, v in fields.items() if isinstance(v, pd.DataFrame)}
        rows = whole._counts
        return dataclasses.replace(
            whole, _title="Forecast", _counts=rows.last(count), _forecast_rows=rows, **tables
        )

    def risk(self, condition: str, *, seed: Any = 0) -> pd.Series:
        """Give, for a forecast, the chance that a condition has held at one of its times so far.

        Parameters
        ----------
        condition : str
            In the states, outputs, inputs and parameters: ``"lynx < 5"``.
        seed : int, default 0
            For the 20,000 simulated futures, whose share has a standard error under 0.004.
        """
        model, rows, start, random = self.model, self._forecast_rows, self._start, generator(seed)
        if rows is None or start is None or self.noise is None:
            raise ArgumentError(
                "A risk belongs to a filter's forecast: call estimate.forecast(timepts).risk(...)."
            )
        if start.ndim == 1:
            starts = sample_gaussians(start[None], _RUNS, random)
        else:
            starts = random.choice(start, _RUNS)
        prior = np.append(np.median(starts, axis=0), np.zeros(model.nstates**2))
        x, failure = sample_paths(
            StateSpaceModel.of(model, self.noise, prior, rows), rows, starts, random, absorbing=True
        )
        with explained(model.name, model.state_labels):
            if failure and np.isnan(x[:, -1]).any(axis=1).mean() > 1e-3:
                raise Breakdown(*failure)
        values = signals(model, self._counts, x[:, -len(self.states) :])
        return formulas.risk(condition, values, self._counts.index)

    def plot(self, truth: Any = None, names: Sequence[str] | None = None) -> Figure:
        """Plot each species and disturbed parameter with its band, and the counts.

        Parameters
        ----------
        truth : DataFrame or Survey, optional
            Values to compare with, indexed by time, such as counts that were held back.
        names : list of str, optional
            The states, parameters and outputs to show. By default all, or a selection.
        """
        model, counts, direct = self.model, self._counts, counted_states(self.model)
        outputs = {k: j for j, k in enumerate(model.output_labels) if j not in direct.values()}
        if names is None:
            measured = [name for name, j in outputs.items() if np.isfinite(counts.y[:, j]).any()]
            species = courses.selection(model.populations)
            names = [*dict.fromkeys([*species, *self.parameters, *courses.selection(measured)])]
        known = [*self.states, *self.parameters, *outputs]
        require_known("state, parameter or output", names := arguments.names(names, "names"), known)
        truths, panels = truths_of(truth, known), []
        for name in names:
            j, true = direct.get(name), truths.get(name)
            if name in self.states or name in self.parameters:
                middle, band = self._course(name)
            else:
                j, x, band = outputs[name], self.states.to_numpy(), None
                middle = outputs_along(lower(model._between_pulses), counts.times, x, counts.u, ())[
                    :, j
                ]
            seen = None if j is None or np.isnan(counts.y[:, j]).all() else counts.y[:, j]
            true = unused(true, counts.times, seen)
            panels.append(courses.Panel(name, counts.times, middle, None, band, seen, true))
        return courses.draw(panels, time_label=str(counts.index.name or "time"))

    def __str__(self) -> str:
        times, count = self._counts.times, int(np.isfinite(self._counts.y).sum())
        title = self._title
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
        return "The counts do not contradict the model. They cannot confirm what is not counted."

    @property
    def _species(self) -> list[str]:
        return self.model.populations
