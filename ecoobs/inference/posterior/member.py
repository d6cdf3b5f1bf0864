"""One model's part in a posterior: its draws, its states and its notes."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ecoobs.errors import EcoobsError, option
from ecoobs.filters.base import Likelihood
from ecoobs.graph.frontend import equations
from ecoobs.inference.posterior import checks
from ecoobs.inference.posterior.problem import Problem
from ecoobs.inference.posterior.sampler import Draws
from ecoobs.inference.posterior.target import Target
from ecoobs.inference.results import formulas
from ecoobs.inference.results.ensemble import DRAWS, Ensemble, Forecast, PathSource, affordable
from ecoobs.inference.results.marginals import Marginals, pooled
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.parameters.draws import ParameterDraws
from ecoobs.statespace.parameters.replicates import naming
from ecoobs.support import report
from ecoobs.support.batch import generator
from ecoobs.support.report import BAND

_SMOOTHED = 500  # draws of the unknowns, at most; twice as many for a particle filter


class _JointDraws:
    """Draws of θ, each with paths in every series. They are made when they are first needed."""

    def __init__(self, target: Target, thetas: np.ndarray, seed: int) -> None:
        self.target, self.thetas, self.seed = target, thetas, seed

    def thinned(self, rows: Counts) -> tuple[np.ndarray, int]:
        """Choose evenly spread draws of θ, and how many states to draw for each."""
        points = affordable(self.target.problem.model, rows, DRAWS)
        count = min(len(self.thetas), _SMOOTHED * (1 + self.target.filter.is_random), points)
        return np.arange(count) * len(self.thetas) // count, points // count

    @functools.cached_property
    def drawn(self) -> tuple[np.ndarray, list[Ensemble]]:
        """The position of each path's θ among the draws, and the paths of each series."""
        parts, unknowns = self.target.likelihood.parts, self.target.problem.unknowns
        chosen, each = self.thinned(
            max((p.setup.counts for p in parts), key=lambda c: len(c.times))
        )
        random, found = generator([self.seed, 1]), []
        for part, own in zip(parts, unknowns.columns, strict=True):
            thetas = self.thetas[chosen][:, own]
            found.append(_ensemble(part, thetas, part.draw_paths(thetas, each, random)))
        kept = _sound(np.hstack([each.x for each in found]))
        return chosen.repeat(each)[kept], [ensemble.take(kept) for ensemble in found]


class _Series(PathSource):
    """One series of a posterior. `last` has the draws at its last row."""

    def __init__(self, joint: _JointDraws, position: int, rows: Counts, last: Ensemble) -> None:
        self.model, self.rows, self._last = last.model, rows, last
        self._joint, self._position = joint, position

    @property
    def paths(self) -> Ensemble:
        return self._joint.drawn[1][self._position]

    def ends(self, count: int, random: np.random.Generator) -> Ensemble:
        return self._last.spread(count)


def _ensemble(part: Likelihood, thetas: np.ndarray, x: np.ndarray) -> Ensemble:
    draws = ParameterDraws.of(part.unknowns, thetas.repeat(len(x) // len(thetas), axis=0))
    return Ensemble(part.setup.model, draws, part.setup.counts, x)


def _sound(x: np.ndarray) -> np.ndarray:
    if not (kept := ~np.isnan(x).any(axis=(1, 2))).mean() > 0.5:
        raise EcoobsError(
            "The smoother fails for most draws. Check the priors and the start or, for a particle "
            "filter, use more " + option("particles") + "."
        )
    return kept


@dataclass(frozen=True, eq=False)
class Member:
    """The draws of one model. It has one of the `sources` of paths for each series.

    The `doubts` are the notes that are also warned of. `last` has, for each series, draws of the
    state at its last row, and the position of each one's θ among the `draws`.
    """

    problem: Problem
    method: str
    sampled: Draws
    joint: _JointDraws
    sources: list[PathSource]
    doubts: list[str]
    notes: list[str]
    last: list[tuple[np.ndarray, Ensemble]]

    @classmethod
    def of(cls, sampled: Draws, random: np.random.Generator) -> tuple["Member", list[Marginals]]:
        """Draw the states of each series, and check the result."""
        target = sampled.target
        assert isinstance(target, Target)
        problem, sources, marginals = target.problem, list[PathSource](), []
        every = problem.thetas(sampled.z.reshape(-1, target.size))
        joint = _JointDraws(target, every, int(random.integers(2**62)))
        of_lags: tuple[str, ...] = ()
        finals, learnt, strays = [], list[str](), list[str]()
        for i, part in enumerate(target.likelihood.parts):
            chosen, each = joint.thinned(rows := part.setup.counts)
            thetas = every[chosen][:, problem.unknowns.columns[i]]
            x, outputs, last = part.draw_rows(thetas, each, random)
            by_row = _ensemble(part, thetas, x).take(kept := _sound(x))
            outputs = outputs if outputs is None else outputs[kept]
            marginals.append(by_row.marginals(random, part.models.origin, outputs))
            of_lags = of_lags or by_row.of_lags()
            ends = dataclasses.replace(by_row.last(1), x=last[kept, None])
            sources.append(_Series(joint, i, rows, ends))
            finals.append((chosen.repeat(each)[kept], ends))
            learnt += checks.learnt_changes(part, thetas, by_row)
            strays = strays or checks.of_limits(problem.model, rows, marginals[-1])
        bands = [pooled([each], np.ones(1)) for each in marginals]
        doubts = [*checks.unreliable(target, sampled, random), *of_lags, *strays]
        notes = (
            checks.of_counts(problem)
            + checks.of_trends(problem)
            + checks.of_parameters(target, sampled, learnt)
            + checks.of_signs(target, sampled)
            + checks.of_filter(target, sampled, bands)
        )
        found = cls(
            problem, str(target.filter), sampled, joint, sources, doubts, doubts + notes, finals
        )
        return found, marginals

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each unknown, by independent run and draw."""
        runs, count, size = self.sampled.z.shape
        index = pd.MultiIndex.from_product([range(runs), range(count)], names=["chain", "draw"])
        return pd.DataFrame(self.problem.named(self.sampled.z.reshape(-1, size)), index)

    @property
    def priors(self) -> pd.DataFrame:
        """The kind of each prior, its median and its central 95 %."""
        named = self.problem.named(np.tile(special.ndtri(BAND)[:, None], len(self.problem.priors)))
        rows = [
            (p.kind, v[0], *sorted(v[1:]))
            for p, v in zip(self.problem.priors, named.values(), strict=True)
        ]
        return pd.DataFrame(rows, list(named), ["kind", "median", "lower", "upper"])

    def forecast(self, timepts: Any, inputs: Any, seed: int) -> tuple["Member", list[Marginals]]:
        """Carry each series on."""
        replicates, random = self.problem.unknowns.replicates, generator(seed)
        sources, marginals, doubts = list[PathSource](), [], list[str]()
        for label, source in zip(replicates.labels, self.sources, strict=True):
            with naming(replicates.by, label):
                ahead = Forecast(source, timepts, inputs, int(random.integers(2**62)))
                futures = ahead.futures(DRAWS, random)
            sources.append(ahead)
            marginals.append(futures.marginals(random))
            doubts = doubts or [
                *futures.doubts,
                *checks.of_limits(ahead.model, ahead.rows, marginals[-1]),
            ]
        notes = doubts + self.notes
        return dataclasses.replace(self, sources=sources, doubts=doubts, notes=notes), marginals

    @property
    def summarised(self) -> dict[str, np.ndarray]:
        """The draws of each row of the summary.

        A disturbed parameter has the value that acts at the last row, and its baseline apart.
        """
        model, found = self.problem.model, dict[str, np.ndarray]()
        for name in (*model._shifted, *model._slopes):
            found |= self.evaluated(name, equations.quote(name))
        draws = self.draws.items()
        return found | {self._labelled(str(k), model._shifted): v.to_numpy() for k, v in draws}

    def _labelled(self, label: str, disturbed: Collection[str]) -> str:
        """Say of an unknown that it is only the baseline of one of these parameters."""
        unknowns = self.problem.unknowns
        name = unknowns.each.labels[unknowns.sources[unknowns.labels.index(label)]]
        return f"{label} (baseline)" if name in disturbed else label

    def knows(self, text: Any) -> bool:
        """Tell whether it has every name in a formula."""
        return not isinstance(text, str) or {*equations.parse(text).variables} <= {
            *self.problem.model._scalars,
            *self.problem.model._slopes,
            *self.problem.unknowns.labels,
            *self.problem.unknowns.each.labels,
            "pi",
        }

    def evaluated(self, name: str, text: str) -> dict[str, np.ndarray]:
        """Give a formula's draws: one set for each series, if it reads what they do not share."""
        model, unknowns = self.problem.model, self.problem.unknowns
        draws = self.draws
        scope: Mapping[str, Any] = {k: model.params[k] for k in model._scalars} | {
            k: v.to_numpy() for k, v in draws.items()
        }
        own = {k: j for j, k in enumerate(unknowns.each.labels) if k not in unknowns.labels}
        equations.check(text, {*scope, *own, *model._slopes}, name)
        read, values, found = {*equations.parse(text).variables}, draws.to_numpy(), {}
        changing = read & {*model._shifted, *model._slopes}
        if not (changing or own.keys() & read):
            return {name: formulas.evaluated(text, scope, name)}
        series = zip(unknowns.replicates.labels, unknowns.columns, self.last, strict=True)
        for label, columns, (positions, last) in series:
            given = {**scope, **{k: values[:, columns[j]] for k, j in own.items()}}
            if changing:
                given = {k: v[positions] if np.ndim(v) else v for k, v in given.items()}
                given |= {k: v[:, 0] for k, v in last.signals().items() if k in changing}
            row = name if unknowns.replicates.by is None else f"{name}[{label}]"
            found[row] = formulas.evaluated(text, given, name)
        return found

    def __str__(self) -> str:
        draws, sampled = self.draws, self.sampled
        rows = [["", "median", "95 % band", "prior, 95 %", ""]]
        for (name, values), prior in zip(draws.items(), self.priors.itertuples(), strict=True):
            middle, low, high = np.quantile(values, BAND)
            rows.append(
                [
                    self._labelled(str(name), self.problem.model.disturbances),
                    f"{middle:.4g}",
                    _range(low, high),
                    _range(prior.lower, prior.upper),
                    prior.kind,
                ]
            )
        return (
            report.table(rows, 60) + f"\n  {len(draws):,} draws ({self.method}), worth at least "
            f"{sampled.effective.min():,.0f} independent ones; R-hat {sampled.r_hat.max():.2f}."
        )


def _range(low: float, high: float) -> str:
    """Write two ends with enough digits to tell them apart, as years need."""
    size, width = max(abs(low), abs(high)), high - low
    digits = 3 if not width else int(np.clip(np.log10(size / width) + 3, 3, 10))
    digits = max(digits, int(np.log10(size)) + 1 if 1 <= size < 1e6 else 0)
    return f"{low:.{digits}g} to {high:.{digits}g}"
