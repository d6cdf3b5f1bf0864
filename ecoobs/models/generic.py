"""Models that need no knowledge of the species: their sizes and their pace come from the counts."""

import difflib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, choices, listing, plural, warn
from ecoobs.graph.frontend.equations import quote
from ecoobs.support import arguments
from ecoobs.support.columns import column_for, folded
from ecoobs.support.series import median_gap, outliers, usual_size, visits
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.counting import LogNormal
from ecoobs.systems.stochastic.noise import Noise

Range = tuple[float, float]

_FEWEST = 5  # counts of a species
_DETECTION = 0.02  # of the usual size: what lies under it is too rare for its logarithm to matter
_TIMES = ("time", "year", "month", "week", "day", "hour", "generation")  # never a species
_FASTEST = 8  # the highest pace, times the mean gap between counts
_PULL = 0.05  # towards the usual level, relative to the pace


class _Species(NamedTuple):
    """What a species' counts suggest. With none, it is in units of its own usual level."""

    name: str
    counts: int = 0
    mean: float = 1
    detection: float | None = None  # the limit under which a count says only that
    level: float = 1  # the geometric mean
    spread: float = 1  # the standard deviation of the logarithms
    pace: float = 1  # the angular frequency of a cycle that would change as fast
    varies: bool = False
    has_column: bool = True

    @classmethod
    def of(cls, data: pd.DataFrame, name: str, names: list[str]) -> "_Species":
        if (y := column_for(data, name, names)) is None:
            return cls(name, has_column=False)
        times = arguments.array(data.index.to_numpy(), "The time (the index of the data)")
        series = pd.Series(y, times).dropna()
        if (series < 0).any():
            raise ArgumentError(
                f"The count of {name} at time {series.idxmin():.10g} is {series.min():g}. These "
                "models need abundances, which are not negative, and not their logarithms."
            )
        every = series.groupby(level=0).mean()
        if not every.any():
            return cls(name)
        detection = _DETECTION * usual_size(every.to_numpy())
        series = every[~outliers(every.to_numpy())]
        logs, times = np.log(np.maximum(series.to_numpy(), detection / 2)), series.index.to_numpy()
        found = cls(name, len(every), series.mean(), detection, math.exp(logs.mean()))
        if len(every) < _FEWEST:
            return found
        spread, visit = max(logs.std(), 0.02), visits(times)
        by_visit = np.bincount(visit, logs) / np.bincount(visit)
        variance = max(by_visit.std(), 0.02) ** 2
        correlation = np.clip(1 - np.mean(np.diff(by_visit) ** 2) / (2 * variance), 0, 0.99)
        # The filter must cross a long break in the counts at this pace too.
        pace = min(math.acos(correlation) / median_gap(times), _FASTEST / np.diff(times).mean())
        return found._replace(spread=spread, pace=pace, varies=every.nunique() > 1)


def candidates(
    data: pd.DataFrame, prey: str = "prey", predator: str = "predator"
) -> dict[str, Model]:
    """Give three unlike models of a prey N and its predator P, for `infer` to pool.

    Each is a flow that carries its noise, its start and its priors. With ``n = log(N/K1)`` and
    ``p = log(P/K2)``, the rates per head of the prey and the predator are::

        gompertz        -s1 n - a p
                        c n - s2 p
        lotka_volterra  s1 (1 - N/K1) + a (1 - P/K2) - pull n
                        c (N/K1 - 1) + s2 (1 - P/K2) - pull p
        bottom_up       -s1 n
                        c n - s2 p

    The weak ``pull`` keeps a hidden species from sinking out of reach of the counts.

    Parameters
    ----------
    data : DataFrame
        The counts, indexed by time. They centre the priors, so that units do not matter. A species
        with no column, or an empty one, is given relative to its usual level.
    prey, predator : str
        Their columns.
    """
    species, pace = _described(data, [prey, predator])
    (first, second), N, P = species, quote(prey), quote(predator)
    n, p, ratio = f"log({N}/K1)", f"log({P}/K2)", first.spread / second.spread

    def rates(limitation: float, **couplings: float) -> dict[str, Range]:
        centres = {"s1": limitation, "s2": limitation, **couplings}
        return {name: _about(pace * centre) for name, centre in centres.items()}

    # The couplings give a cycle of about the counts' pace, with their ratio of amplitudes.
    cycle = dict(a=0.7 * ratio, c=0.7 / ratio)
    models = {
        "gompertz": _scaled(
            species, pace, [f"-s1*{n} - a*{p}", f"c*{n} - s2*{p}"], rates(0.3, **cycle)
        ),
        "lotka_volterra": _scaled(
            [each._replace(level=each.mean) for each in species],
            pace,
            [
                f"s1*(1 - {N}/K1) + a*(1 - {P}/K2) - pull*{n}",
                f"c*({N}/K1 - 1) + s2*(1 - {P}/K2) - pull*{p}",
            ],
            rates(0.2, **cycle),
            pull=_PULL * pace,
        ),
        "bottom_up": _scaled(
            species, pace, [f"-s1*{n}", f"c*{n} - s2*{p}"], rates(0.5, c=0.5 / ratio)
        ),
    }
    for name, model in models.items():
        model.update_names(name=name)
        model._scaled_to = functools.partial(_candidate, name, prey, predator)
    return models


def gompertz(data: pd.DataFrame | Sequence[str], species: Sequence[str] | None = None) -> Model:
    """Give a linear model of the logarithms of any species, with priors for `infer`.

    With ``x_i = log(N_i/K_i)``, it is the flow ``x_i' = -s_i x_i + Σ b_ij x_j``. The parameters are
    ``K1, s1, b1_2`` and so on. An effect b may have either sign.

    Parameters
    ----------
    data : DataFrame or list of str
        The counts, which centre the priors, as for `candidates`. Or only the names of the species:
        the priors must then allow for any units, and are very wide.
    species : list of str, optional
        The columns to model; by default all.
    """
    if isinstance(data, pd.DataFrame) and species is None:
        for name in (k for k in data if folded(k) in _TIMES):
            raise ArgumentError(
                f"The column {name!r} would be taken for a species. Pass data.set_index({name!r}), "
                "or name the species."
            )
    is_scaled = isinstance(data, pd.DataFrame) or species is not None
    names = arguments.names(
        getattr(data, "columns", data) if species is None else species, "species"
    )
    found, pace = _described(data, names) if is_scaled else ([*map(_Species, names)], 0.3)
    texts, priors = [], {}
    for i, own in enumerate(found, 1):
        terms, priors[f"s{i}"] = [f"-s{i}*log({quote(own.name)}/K{i})"], _about(0.5 * pace)
        for j, other in enumerate(found, 1):
            if j != i:
                terms.append(f"b{i}_{j}*log({quote(other.name)}/K{j})")
                end = 2 * pace * own.spread / other.spread / math.sqrt(len(found) - 1)
                priors[f"b{i}_{j}"] = -end, end
        texts.append(" + ".join(terms))
        if not is_scaled:
            priors[f"K{i}"] = 1e-4, 1e8
    model = _scaled(found, pace, texts, priors)
    model.update_names(name="gompertz")
    if is_scaled:
        model._scaled_to = functools.partial(gompertz, species=names)
    return model


def _candidate(name: str, prey: str, predator: str, data: pd.DataFrame) -> Model:
    return candidates(data, prey, predator)[name]


def _described(data: Any, names: list[str]) -> tuple[list[_Species], float]:
    """Describe each species, and give their common pace."""
    if not isinstance(data, pd.DataFrame):
        raise ArgumentError(f"data must be a DataFrame indexed by time, not {type(data).__name__}.")
    if data.index.nlevels == 2:  # replicate series, which have fewer labels than times
        data = data.droplevel(int(np.argmin([len(data.index.unique(i)) for i in (0, 1)])))
    if isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        raise ArgumentError(
            "The time must be numbers, but the data are indexed by dates. "
            "eo.read_counts(path, time_unit=...) converts them."
        )
    names = arguments.signal_names(names, "the species")
    species = [_Species.of(data, name, names) for name in names]
    _check_absent(data, species)
    if not (known := [each for each in species if each.counts >= _FEWEST]):
        most = max((each.counts for each in species), default=0)
        raise ArgumentError(
            f"The series is too short: {listing(names, 'or')} must have counts, not all zero, at "
            f"{_FEWEST} times or more, and the most is {plural(most, 'time')}."
        )
    steady = [each for each in known if not each.varies]
    # Many equal counts would draw the noise to zero. A few may be chance.
    if steady == known or any(each.counts >= 2 * _FEWEST for each in steady):
        raise ArgumentError(
            f"The counts of {listing(each.name for each in steady)} never change, so they say "
            "nothing of how the species drive each other."
        )
    weights = [each.counts for each in known]
    pace, spread = np.exp(np.average(np.log([(k.pace, k.spread) for k in known]), 0, weights))
    return [k if k in known else k._replace(spread=spread) for k in species], float(pace)


def _check_absent(data: pd.DataFrame, species: list[_Species]) -> None:
    """Tell a species that was never counted from one whose name is mistyped."""
    used = {folded(each.name) for each in species}
    spare = {folded(k): k for k in data.select_dtypes("number") if folded(k) not in used}
    absent = [each.name for each in species if not each.has_column]
    for name in absent:
        is_alike = difflib.get_close_matches(folded(name), spare, cutoff=0.7)
        if is_alike or len(absent) == len(species):
            raise ArgumentError(
                f"The data have no column for {name}. {choices(name, data.columns)} If it was "
                "never counted, add an empty column."
            )
    if absent and spare:
        warn(
            f"No column is named {listing(absent, 'or')}, so it is taken as never counted, and no "
            f"use is made of {listing(spare.values())}. If that is right, add an empty column."
        )


def _about(centre: float, sd: float = 1) -> Range:
    """Give the 95 % range of a log-normal prior."""
    return centre * math.exp(-1.96 * sd), centre * math.exp(1.96 * sd)


def _scaled(
    species: list[_Species],
    pace: float,
    per_head: list[str],
    priors: Mapping[str, Range],
    **fixed: float,
) -> Model:
    """Make a flow from its rates per head, in which ``K1, K2, ...`` are the usual levels."""
    levels = {f"K{i}": each for i, each in enumerate(species, 1)}
    priors = {k: _about(each.level, 0.5) for k, each in levels.items() if each.counts} | {**priors}
    centres = {k: math.sqrt(a * b) if a > 0 else (a + b) / 2 for k, (a, b) in priors.items()}
    values = dict.fromkeys(levels, 1.0) | centres | fixed
    if taken := [each.name for each in species if each.name in (*values, "t")]:
        raise ArgumentError(f"These models use the name {taken[0]} themselves. Rename that column.")
    texts = {k.name: f"{quote(k.name)}*({rate})" for k, rate in zip(species, per_head, strict=True)}
    limits = {name: (0.0, math.inf) for name, value in values.items() if value > 0}
    errors = {each.name: LogNormal(0.3 * each.spread, each.detection) for each in species}
    noise = Noise({each.name: 0.5 * each.spread * math.sqrt(pace) for each in species}, errors)
    model = Model.from_equations(texts, values, limits=limits)
    if not all(each.has_column for each in species):
        model = model.observe(*(each.name for each in species if each.has_column))
    start = {each.name: name for name, each in levels.items()}
    return model.with_defaults(noise=noise, initial=start, priors=priors)
