"""One model's part in a posterior: its draws, its states and its notes."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ecoobs.graph.frontend import equations
from ecoobs.inference.posterior import checks, states
from ecoobs.inference.posterior.pooling import Marginals, pooled
from ecoobs.inference.posterior.problem import Problem
from ecoobs.inference.posterior.sampler import Draws
from ecoobs.inference.posterior.target import Target
from ecoobs.inference.results import formulas
from ecoobs.inference.results.estimate import BAND
from ecoobs.statespace.parameters.replicates import naming
from ecoobs.support import report


@dataclass(frozen=True, eq=False)
class Member:
    """The draws of one model. It has one of the `ensembles` for each series.

    The `doubts` are the notes that are also warned of.
    """

    problem: Problem
    method: str
    sampled: Draws
    ensembles: list[states.Ensemble]
    doubts: list[str]
    notes: list[str]

    @classmethod
    def of(cls, sampled: Draws, random: np.random.Generator) -> tuple["Member", list[Marginals]]:
        """Draw the states of each series, and check the result."""
        target = sampled.target
        assert isinstance(target, Target)
        problem = target.problem
        thetas, columns = (
            problem.thetas(sampled.z.reshape(-1, target.size)),
            problem.unknowns.columns,
        )
        if target.method == "particle":
            drawn = [
                states.traced(p, thetas[:, own], random)
                for p, own in zip(target.particle.parts, columns, strict=True)
            ]
        else:
            drawn = [
                states.smoothed(p, thetas[:, own], random)
                for p, own in zip(target.kalman.parts, columns, strict=True)
            ]
        ensembles, marginals = map(list, zip(*drawn, strict=True))
        bands = [pooled([each], np.ones(1)) for each in marginals]
        doubts = checks.unreliable(target, sampled, random)
        notes = (
            checks.of_counts(problem)
            + checks.of_trends(problem)
            + checks.of_parameters(problem, sampled)
            + checks.of_signs(target, sampled)
            + checks.of_filter(target, sampled, bands)
        )
        method = (
            f"{target.particles:,} particles"
            if target.method == "particle"
            else target.method.upper()
        )
        return cls(problem, method, sampled, ensembles, doubts, doubts + notes), marginals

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

    def forecast(
        self, timepts: Any, inputs: Any, random: np.random.Generator
    ) -> tuple["Member", list[Marginals]]:
        """Carry each series on."""
        replicates, found = self.problem.unknowns.replicates, []
        for label, ensemble in zip(replicates.labels, self.ensembles, strict=True):
            with naming(replicates.by, label):
                found.append(ensemble.forecast(timepts, inputs, random))
        ensembles, marginals, broken = map(list, zip(*found, strict=True))
        doubts = checks.of_futures(ensembles[0].rows.times, np.max(broken, axis=0))
        return dataclasses.replace(
            self, ensembles=ensembles, doubts=doubts, notes=doubts + self.notes
        ), marginals

    def knows(self, text: Any) -> bool:
        """Tell whether it has every name in a formula."""
        return not isinstance(text, str) or {*equations.parse(text).variables} <= {
            *self.problem.model._scalars,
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
        equations.check(text, {*scope, *own}, name)
        if not own.keys() & {*equations.parse(text).variables}:
            return {name: formulas.evaluated(text, scope, name)}
        values = draws.to_numpy()
        return {
            f"{name}[{label}]": formulas.evaluated(
                text, {**scope, **{k: values[:, columns[j]] for k, j in own.items()}}, name
            )
            for label, columns in zip(unknowns.replicates.labels, unknowns.columns, strict=True)
        }

    def __str__(self) -> str:
        draws, sampled = self.draws, self.sampled
        rows = [["", "median", "95 % band", "prior, 95 %", ""]]
        for (name, values), prior in zip(draws.items(), self.priors.itertuples(), strict=True):
            middle, low, high = np.quantile(values, BAND)
            rows.append(
                [
                    name,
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
