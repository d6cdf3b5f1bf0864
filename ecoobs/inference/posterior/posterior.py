"""A posterior: what the counts say of states, parameters and noise together."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError, listing, warn
from ecoobs.inference.posterior.member import Member
from ecoobs.inference.posterior.plot import plot
from ecoobs.inference.posterior.pooling import Marginals, pooled
from ecoobs.inference.posterior.regression import regression
from ecoobs.inference.posterior.wording import attributed, described
from ecoobs.inference.results.estimate import BAND, Bands
from ecoobs.statespace.parameters.replicates import Replicates, naming
from ecoobs.support.batch import generator

REGRESSION = "regression"
_TABLES = [
    ("states", "lower", "upper"),
    ("parameters", "parameters_lower", "parameters_upper"),
    ("predicted", "predicted_lower", "predicted_upper"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Bands):
    """The result of `infer`. Its bands include the doubt in the parameters and the noise.

    Its tables have a row for each row of the data. With `by`, the series comes first in the index.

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
    _weights: pd.Series  # of the models, without the regression
    _seed: int
    _dropped: Sequence[str]  # the notes on models that were left out
    _risk: Callable[[str, np.random.Generator], pd.Series] | None = None  # of a forecast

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
    ) -> Posterior:
        """Pool the `marginals`, which are by member and then by series."""
        regressed, said = _regressed(parts[0], marginals[0], seed) if of_regression else ([], [])
        every, shares = marginals, weights
        if said:
            every, shares = [*marginals, regressed], weights * (1 - of_regression)
            shares[REGRESSION] = of_regression
        bands = [pooled(each, shares.to_numpy()) for each in zip(*every, strict=True)]
        replicates, tables = parts[0].problem.unknowns.replicates, {}
        for kind, names in enumerate(_TABLES):
            for end, name in enumerate(names):
                frames = [
                    pd.DataFrame({k: v[end] for k, v in band[kind].items()}, ensemble.rows.index)
                    for band, ensemble in zip(bands, parts[0].ensembles, strict=True)
                ]
                tables[name] = _stacked(frames, replicates)
        members = {
            name: cls._of([part], [own], pd.Series({name: 1.0}), False, seed)
            for name, part, own in zip(weights.index, parts, marginals, strict=True)
            if is_pool
        }
        own_notes = attributed(
            {name: part.notes for name, part in zip(weights.index, parts, strict=True)}
        )
        return cls(
            **tables,
            weights=shares,
            _weights=weights,
            members=members,
            notes=[*dropped, *said, *own_notes],
            _parts=parts,
            _seed=seed,
            _dropped=dropped,
        )

    @property
    def draws(self) -> pd.DataFrame:
        """Equally likely parameters and levels of noise, a column for each.

        The index is the independent run and the draw, so ArviZ takes ``draws.to_xarray()``. In a
        pool the model comes first, and has NaN for what it lacks.
        """
        return self._by_member([part.draws for part in self._parts])

    @property
    def priors(self) -> pd.DataFrame:
        """The kind of each unknown's prior, its median and its central 95 %."""
        return self._by_member([part.priors for part in self._parts])

    def summary(self, /, **formulas: str) -> pd.DataFrame:
        """Give the median, the 95 % band, the mean and the sd of each unknown.

        Parameters
        ----------
        **formulas : str
            Further rows, as text in the parameters: ``msy="r*K/4"``. In a pool each model that has
            those parameters gets the row.
        """
        columns = [{k: v.to_numpy() for k, v in part.draws.items()} for part in self._parts]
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
            The model's inputs at those times, as for `simulate`.
        """
        random, parts, marginals = generator(self._seed), [], []
        for part in self._parts:
            ahead, own = part.forecast(timepts, inputs, random)
            parts.append(ahead)
            marginals.append(own)
        for note in attributed(
            {k: part.doubts for k, part in zip(self._weights.index, parts, strict=True)}
        ):
            warn(note)
        found = self._of(
            parts, marginals, self._weights, bool(self.members), self._seed + 1, self._dropped
        )
        return found._forecast_from(self, np.array(timepts, dtype=float), copy.deepcopy(inputs))

    def risk(self, condition: str, *, seed: Any = 0) -> pd.Series:
        """Give, for a forecast, the chance that a condition has held at one of its times so far.

        Parameters
        ----------
        condition : str
            In the states, outputs, inputs and parameters: ``"lynx < 5"``.
        seed : int, default 0
            For the simulated futures.
        """
        if self._risk is None:
            raise ArgumentError("A risk belongs to a forecast: call forecast(timepts).risk(...).")
        return self._risk(condition, generator(seed))

    def plot(
        self, truth: Any = None, names: Sequence[str] | None = None, series: Any = None
    ) -> Figure:
        """Plot each species and disturbed parameter with its band, and the counts.

        Parameters
        ----------
        truth : DataFrame or Survey, optional
            Values to compare with, indexed by time, such as counts that were held back.
        names : list of str, optional
            The states, parameters and outputs to show. By default all, or a selection.
        series : label or list, optional
            With `by`, those to show.
        """
        return plot(self, self._parts[0], truth, names, series)

    def __str__(self) -> str:
        return described(self, self._parts, self._risk is not None)

    @property
    def _species(self) -> list[str]:
        return [name for name in self._parts[0].problem.model.populations if name in self.states]

    def _by_member(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        return (
            pd.concat(tables, keys=self._weights.index, names=["model"])
            if self.members
            else tables[0]
        )

    def _forecast_from(self, start: Posterior, timepts: np.ndarray, inputs: Any) -> Posterior:
        members = {
            k: each._forecast_from(start.members[k], timepts, inputs)
            for k, each in self.members.items()
        }
        risk = functools.partial(_risk, start, timepts, inputs)
        return dataclasses.replace(self, members=members, _risk=risk)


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


def _risk(
    start: Posterior, timepts: np.ndarray, inputs: Any, condition: str, random: np.random.Generator
) -> pd.Series:
    total = 0
    for (name, weight), part in zip(start._weights.items(), start._parts, strict=True):
        with naming("model" if start.members else None, name):
            chances = [each.risk(condition, timepts, inputs, random) for each in part.ensembles]
        total += weight * _stacked(chances, part.problem.unknowns.replicates)
    return pd.Series(np.minimum(total, 1), name=condition)


def _stacked(tables: list[Any], replicates: Replicates) -> Any:
    if replicates.by is None:
        return tables[0]
    return pd.concat(tables, keys=replicates.labels, names=[replicates.by])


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
