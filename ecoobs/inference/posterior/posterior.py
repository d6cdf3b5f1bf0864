"""A posterior: what the counts say of states, parameters and noise together."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError, listing, plural, warn
from ecoobs.inference.posterior.member import Member
from ecoobs.inference.posterior.regression import regression
from ecoobs.inference.results.base import TABLES, Inferred, Sources
from ecoobs.inference.results.marginals import Marginals, pooled
from ecoobs.inference.results.plot import plot
from ecoobs.statespace.initial import counted_states
from ecoobs.support.batch import generator
from ecoobs.support.report import BAND, table

REGRESSION = "regression"


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Inferred):
    """The result of `infer`. Its bands include the doubt in the parameters and the noise.

    Its tables have a row for each row of the data. With `by`, the series comes first in the index.

    ``found["B/K"]`` gives joint draws of any formula in the states, outputs, inputs and parameters,
    with time down the rows and a column for each draw of the path and the parameters together.

    Attributes
    ----------
    states, lower, upper : DataFrame
        The median of each state and its 95 % band. A pool has the states that its models share.
    parameters, parameters_lower, parameters_upper : DataFrame
        The same for each disturbed parameter. The constant ones are in `summary` and `draws`.
    predicted, predicted_lower, predicted_upper : DataFrame
        The same for a further count of each output, its error included.
    weights : Series
        The share of each model in the pool, and of the regression if there is one.
    members : dict
        In a pool, the posterior of each model alone.
    notes : list of str
        What must be known before believing it.
    """

    states: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    parameters: pd.DataFrame
    parameters_lower: pd.DataFrame
    parameters_upper: pd.DataFrame
    predicted: pd.DataFrame
    predicted_lower: pd.DataFrame
    predicted_upper: pd.DataFrame
    weights: pd.Series
    members: dict[Hashable, Posterior]
    notes: list[str]
    _parts: list[Member]
    _sources: Sources  # its weights are those of the models, without the regression
    _seed: int
    _dropped: Sequence[str]  # the notes on models that were left out
    _regressed: list[Marginals]  # for each series, if the regression takes part
    _origin: Posterior | None = None

    @classmethod
    def _of(
        cls,
        parts: list[Member],
        marginals: list[list[Marginals]],
        weights: pd.Series,
        is_pool: bool,
        seed: int,
        dropped: Sequence[str] = (),
        of_regression: float = 0,
        origin: Posterior | None = None,
    ) -> Posterior:
        """Pool the `marginals`, which are by member and then by series."""
        regressed, said = _regressed(parts[0], marginals[0], seed) if of_regression else ([], [])
        every, shares = marginals, weights
        if said:
            every, shares = [*marginals, regressed], weights * (1 - of_regression)
            shares[REGRESSION] = of_regression
        bands = [pooled(each, shares.to_numpy()) for each in zip(*every, strict=True)]
        replicates, tables = parts[0].problem.unknowns.replicates, {}
        sources = Sources([p.sources for p in parts], weights, replicates.by, (*replicates.labels,))
        for kind, names in enumerate(TABLES):
            for end, name in enumerate(names):
                frames = [
                    pd.DataFrame({k: v[end] for k, v in band[kind].items()}, source.rows.index)
                    for band, source in zip(bands, parts[0].sources, strict=True)
                ]
                tables[name] = sources.stacked(frames)
        origins = {} if origin is None else origin.members
        members = {
            name: cls._of(
                [part], [own], pd.Series({name: 1.0}), False, seed, origin=origins.get(name)
            )
            for name, part, own in zip(weights.index, parts, marginals, strict=True)
            if is_pool
        }
        own_notes = attributed(
            {name: part.notes for name, part in zip(weights.index, parts, strict=True)}
        )
        return cls(
            **tables,
            weights=shares,
            _sources=sources,
            members=members,
            notes=[*dropped, *said, *own_notes],
            _parts=parts,
            _seed=seed,
            _dropped=dropped,
            _regressed=regressed,
            _origin=origin,
        )

    @property
    def draws(self) -> pd.DataFrame:
        """Equally likely parameters and levels of noise, a column for each.

        The index is the independent run and the draw, so ArviZ takes ``draws.to_xarray()``. In a
        pool the model comes first, and has NaN for what it lacks. Of a disturbed parameter this
        is the baseline: ``found["r"]`` has the values that act.
        """
        return self._by_member([part.draws for part in self._parts])

    @property
    def priors(self) -> pd.DataFrame:
        """The kind of each unknown's prior, its median and its central 95 %."""
        return self._by_member([part.priors for part in self._parts])

    def summary(self, /, **formulas: str) -> pd.DataFrame:
        """Give the median, the 95 % band, the mean and the sd of each unknown.

        For a disturbed parameter r, the row ``r`` and all formulas have the value that acts at the
        last row of the data, and ``r (baseline)`` is the unknown without its change. Under a
        `Sinusoid` alone ``r`` is the baseline, about which it cycles. A `Ramp` adds ``r_slope``.

        Parameters
        ----------
        **formulas : str
            Further rows, as text in the parameters: ``msy="r*K/4"``. In a pool each model that has
            those parameters gets the row.
        """
        columns = [part.summarised for part in self._parts]
        for name, text in formulas.items():
            able = [i for i, part in enumerate(self._parts) if part.knows(text)]
            for i in able or [0]:  # which then names what is wrong
                if name in columns[i]:
                    raise ArgumentError(f"{name} is a parameter: give the formula another name.")
                columns[i] |= self._parts[i].evaluated(name, text)
        return self._by_member([_summarized(each) for each in columns])

    def forecast(self, timepts: ArrayLike, inputs: Any = None) -> Posterior:
        """Carry every draw on beyond the data, with its own parameters and noise.

        Parameters
        ----------
        timepts : array_like
            Times from that of the last row on.
        inputs : number, array_like or mapping, optional
            The model's inputs at those times, as for `simulate`. A mapping may also give the
            columns that the noise reads, which otherwise keep their last values.
        """
        weights, parts, marginals = self._sources.weights, [], []
        for i, part in enumerate(self._parts):
            ahead, own = part.forecast(timepts, inputs, self._seed + i)
            parts.append(ahead)
            marginals.append(own)
        for note in attributed({k: p.doubts for k, p in zip(weights.index, parts, strict=True)}):
            warn(note)
        seed = self._seed + len(parts)
        return self._of(
            parts, marginals, weights, bool(self.members), seed, self._dropped, origin=self
        )

    def plot(
        self, truth: Any = None, names: Sequence[str] | None = None, series: Any = None
    ) -> Figure:
        """Plot each species and disturbed parameter with its band, and the counts.

        A forecast follows the estimate that it goes on from.

        Parameters
        ----------
        truth : DataFrame or Survey, optional
            Values to compare with, indexed by time, such as counts that were held back.
        names : list of str, optional
            The states, parameters and outputs to show. By default all, or a selection.
        series : label or list, optional
            With `by`, those to show. By default the first few.
        """
        return plot(self, truth, names, series)

    def __str__(self) -> str:
        return _described(self, self._parts, self._sources.is_forecast)

    @functools.cached_property
    def _scopes(self) -> list[dict[str, Any]]:
        """The models' draws. In its share of them, the regression's values take their place.

        It has no paths of its own, so each draw gets the value whose rank that draw had.
        """
        scopes, model = super()._scopes, self._parts[0].problem.model
        for scope, regressed in zip(scopes, self._regressed, strict=False):
            for state, j in counted_states(model).items():
                if state not in regressed.states:
                    continue
                values, own = np.array(scope[state]), regressed.states[state]
                part = values[: round(self.weights[REGRESSION] * len(values))]
                ranks = (
                    (part.argsort(axis=0).argsort(axis=0) + 0.5) / len(part) * own.shape[1]
                ).astype(int)
                found = np.take_along_axis(own.T, ranks, axis=0)
                part[:] = np.where(np.isnan(found), part, found)
                scope |= dict.fromkeys({state, model.output_labels[j]} & scope.keys(), values)
        return scopes

    def _by_member(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        return (
            pd.concat(tables, keys=self._sources.weights.index, names=["model"])
            if self.members
            else tables[0]
        )


def _regressed(part: Member, like: list[Marginals], seed: int) -> tuple[list[Marginals], list[str]]:
    """Give the regression's values for each series, and a note if it has any."""
    random, setups = generator(seed), part.problem.unknowns.replicates.setups
    found = [
        regression(s.model, s.counts, own, random) for s, own in zip(setups, like, strict=True)
    ]
    if not (names := [*dict.fromkeys(name for _, used in found for name in used)]):
        return [], []
    return [values for values, _ in found], [
        f"Where {listing(names, 'or')} is not counted, the pool includes a regression on the other "
        "counts. That is no model: it learns from the rows that have both, and takes no part in a "
        "forecast."
    ]


def _summarized(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    rows = []
    for name, values in draws.items():
        if (share := np.mean(~np.isfinite(values))) > 0:
            raise ArgumentError(
                f"The formula for {name} has no finite value in {100 * share:.2g} % of the draws. "
                "Check its divisions, roots and logarithms."
            )
        rows.append([*np.quantile(values, BAND), values.mean(), values.std(ddof=1)])
    return pd.DataFrame(rows, list(draws), ["median", "lower", "upper", "mean", "sd"])


def _described(found: Posterior, parts: list[Member], is_forecast: bool) -> str:
    """Give the last states, each model's unknowns beside their priors, and the notes."""
    problem, rows = parts[0].problem, [each.rows for each in parts[0].sources]
    replicates, title = problem.unknowns.replicates, "Forecast" if is_forecast else "Posterior"
    if found.members:
        title += f" of {plural(len(found.members), 'model')}"
    if not is_forecast:
        outputs = listing(problem.model.output_labels)
        title += f" from {plural(replicates.count, 'count')} of {outputs}"
    first, last = min(each.times[0] for each in rows), max(each.times[-1] for each in rows)
    if replicates.by is None:
        cells = found._row_table(f"at {last:.10g}", -1)
    else:
        title += f" in {len(rows)} series"
        cells = [["at the end", "estimate", "95 % band"]]
        ends = np.cumsum([len(each.times) for each in rows]) - 1
        for label, end in zip(replicates.labels, ends, strict=True):
            cells += [[f"{k}[{label}]", *rest] for k, *rest in found._row_table("", end)[1:]]
    lines = [f"{title}, time {first:.10g} to {last:.10g}.", table(cells)]
    for i, (name, weight) in enumerate(() if is_forecast else found.weights.items()):
        if i < len(parts):
            heading = f"{name}, weight {weight:.2g}:" if found.members else "Unknowns:"
            lines += [heading, str(parts[i])]
        else:  # the regression, which has no unknowns to show
            lines.append(f"{name}, weight {weight:.2g}.")
    return "\n".join([*lines, *(textwrap.fill(note, 88) for note in found.notes)])


def attributed(notes: Mapping[Hashable, list[str]]) -> list[str]:
    """Give each note once, after the names of its models unless it is true of all."""
    found = []
    for note in dict.fromkeys(note for own in notes.values() for note in own):
        names = [name for name, own in notes.items() if note in own]
        found.append(note if len(names) == len(notes) else f"{listing(names)}: " + note)
    return found
