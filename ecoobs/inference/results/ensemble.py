"""Joint draws of paths and parameters, and how they are carried on beyond the data."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecoobs.inference.results.marginals import Marginals
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.statespace.parameters.draws import ParameterDraws
from ecoobs.statespace.paths import ROUGH, Paths
from ecoobs.statespace.signals import signals
from ecoobs.support.batch import generator, stratified_normals
from ecoobs.systems.model import Model
from ecoobs.systems.runs.lag_checks import has_chains, lag_fault
from ecoobs.systems.runs.step_checks import Trajectory

DRAWS = 4000  # behind bands and joint paths
FUTURES = 20_000  # behind a risk
_HELD = 10_000_000  # numbers
_WORK = 20_000_000  # steps of all runs together, before any are halved
_BROKEN = 0.01  # the share of futures that may break down unremarked


def affordable(model: Model, rows: Counts, count: int) -> int:
    """Give so many draws or, of a long series, as few as a tenth."""
    return min(
        count, max(_HELD // (len(rows.times) * (model.nstates + model.noutputs)), count // 10)
    )


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Equally likely draws of one model over one series. `x` is (draws, rows, states).

    The `doubts` say what went wrong in simulating them.
    """

    model: Model
    draws: ParameterDraws
    rows: Counts
    x: np.ndarray
    doubts: tuple[str, ...] = ()

    def take(self, chosen: Any) -> Ensemble:
        """Give some of the draws."""
        return dataclasses.replace(self, draws=self.draws.take(chosen), x=self.x[chosen])

    def spread(self, count: int) -> Ensemble:
        """Give so many draws, evenly thinned out or repeated."""
        return self.take(np.arange(count) * len(self.x) // count)

    def last(self, count: int) -> Ensemble:
        """Give the last rows."""
        return dataclasses.replace(self, rows=self.rows.last(count), x=self.x[:, -count:])

    def signals(self) -> dict[str, Any]:
        """Name all that a formula may read."""
        return signals(self.model, self.rows, self.x, self.draws.params)

    def continued(self, rows: Counts, random: np.random.Generator, fewest: int = 0) -> Ensemble:
        """Carry the draws on over rows that start at their last. Many steps leave the `fewest`."""
        kept, ssm = self, self.state_space(rows)
        if fewest:
            probe = Paths(ssm, rows, self.x[:1, -1], random)
            count = max(_WORK // probe.steps(probe.halvings.start), fewest)
            kept = self.spread(count) if count < len(self.x) else self
        starts = kept.x[:, -1]
        paths = Paths(ssm, rows, starts, random, kept.draws.batch(ssm, len(starts)), 1e-3)
        broken = np.isnan(x := paths.advance()).any(axis=2).mean(axis=0)
        doubts = (ROUGH,) * paths.is_rough + _of_breakdowns(rows.times, broken)
        found = Ensemble(self.model, kept.draws, rows, x)
        return dataclasses.replace(found, doubts=found.of_lags(is_past_noisy=True) + doubts)

    def of_lags(self, is_past_noisy: bool = False) -> tuple[str, ...]:
        """Say if the chain of a lag does not hold, at the median parameters and first state."""
        if not has_chains(self.model):
            return ()
        params = {name: float(np.median(values)) for name, values in self.draws.params.items()}
        starts = self.x[np.isfinite(self.x[:, 0]).all(axis=1), :1]
        if not len(starts):
            return ()
        run = Trajectory(self.rows.times, np.median(starts, axis=0), self.rows.u)
        return (*filter(None, [lag_fault(self.model, params, run, is_past_noisy)]),)

    def marginals(
        self,
        random: np.random.Generator,
        ssm: StateSpaceModel | None = None,
        outputs: np.ndarray | None = None,
    ) -> Marginals:
        """Give the states, the disturbed parameters, and further counts of these `outputs`."""
        model, ssm, runs = self.model, ssm or self.state_space(self.rows), len(self.x)
        batch, counts = self.draws.batch(ssm, runs), {}
        outputs = self.outputs(ssm) if outputs is None else outputs
        errors = zip(ssm.structure.families, np.moveaxis(ssm.dispersions(batch), 2, 0), strict=True)
        for j, (family, r) in enumerate(errors):
            with np.errstate(all="ignore"):
                y, normal = outputs[..., j], stratified_normals(runs, 1, random)
                usable = np.clip(np.nan_to_num(y), 0 if family.is_whole else -1e150, 1e150)
                drawn = family.sample(usable, r, normal, random)
            counts[model.output_labels[j]] = np.where(np.isnan(y), np.nan, drawn)
        values = self.signals() if model.disturbances else {}
        states = dict(zip(model.state_labels, np.moveaxis(self.x, 2, 0), strict=True))
        return Marginals.of(states, {name: values[name] for name in model.disturbances}, counts)

    def outputs(self, ssm: StateSpaceModel) -> np.ndarray:
        """Give the true outputs, as (draws, rows, outputs)."""
        runs, length, n = self.x.shape
        t, u = np.tile(self.rows.times, runs)[:, None], np.tile(self.rows.u, (runs, 1))
        p = self.draws.batch(ssm, runs).p.repeat(length, axis=0)
        return ssm.system.graph.output.sweep(t, self.x.reshape(-1, n), u, p)[0].reshape(
            runs, length, -1
        )

    def state_space(self, rows: Counts) -> StateSpaceModel:
        """Give the model over rows that go on from the last of these."""
        sound = self.x[np.isfinite(self.x[:, -1]).all(axis=1), -1]
        typical = np.median(sound, axis=0) if len(sound) else np.ones(self.model.nstates)
        noise, params, _ = self.draws
        return StateSpaceModel.from_state(self.model, noise, typical, rows, [*params])


class PathSource:
    """The distribution of one model's paths over the `rows` of one series, to draw from."""

    model: Model
    rows: Counts
    seed = 0

    @property
    def paths(self) -> Ensemble:
        """The joint draws. They are made when they are first needed, and are always the same."""
        raise NotImplementedError

    def ends(self, count: int, random: np.random.Generator) -> Ensemble:
        """Draw about so many of the last row alone."""
        raise NotImplementedError


class Forecast(PathSource):
    """Another source, carried on to later times. Each of its paths continues the other's."""

    def __init__(self, origin: PathSource, timepts: Any, inputs: Any, seed: int) -> None:
        self.origin, self.model, self.seed = origin, origin.model, seed
        self.all_rows = origin.rows.ahead(origin.model, timepts, inputs)
        self.rows = self.all_rows.last(np.size(timepts))

    @functools.cached_property
    def paths(self) -> Ensemble:
        """The joint draws."""
        ahead = self.origin.paths.continued(self.all_rows, generator([self.seed, 1]))
        return ahead.last(len(self.rows.times))

    def ends(self, count: int, random: np.random.Generator) -> Ensemble:
        """Draw about so many of the last row alone."""
        return self.futures(count, random).last(1)

    def futures(self, count: int, random: np.random.Generator) -> Ensemble:
        """Draw so many, or fewer of a long forecast, with no need of the paths before it."""
        ends = self.origin.ends(affordable(self.model, self.rows, count), random)
        return ends.continued(self.all_rows, random, count // 10).last(len(self.rows.times))


def _of_breakdowns(times: np.ndarray, broken: np.ndarray) -> tuple[str, ...]:
    """Say if many futures are not numbers, given the share of them at each time."""
    if broken[-1] <= _BROKEN:
        return ()
    return (
        f"{100 * broken[-1]:.0f} % of the futures break down, from time "
        f"{times[(broken > _BROKEN).argmax()]:.10g} on: a value overflows, or leaves the domain of "
        "the equations. The bands leave them out from then on. A risk counts only what they did "
        "before, so it may be too low by that share. End timepts earlier, or narrow the priors.",
    )
