"""The bootstrap particle filter, as a method of estimating the states."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecoobs.errors import ArgumentError, EcoobsError, listing, option, warn
from ecoobs.filters.base import Filter, FilterResult, Likelihood, Task
from ecoobs.filters.diagnostics import Divergence, check_steps, diagnosed, of_lags
from ecoobs.filters.kalman.method import KalmanMethod
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.filters.particle.bootstrap import Generation, generations, suited_halvings
from ecoobs.filters.particle.genealogy import Genealogy, LagTooShort, Sample, smoothed
from ecoobs.filters.particle.residuals import particle_residuals
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.initial import sample_gaussians
from ecoobs.statespace.model import MIXTURE, StateSpaceModel
from ecoobs.statespace.observation import outputs_on_scales, sites_kernel
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.residuals import Residuals
from ecoobs.statespace.setup import Setup
from ecoobs.statespace.signals import changed_parameters
from ecoobs.support.report import BAND
from ecoobs.systems.model import Model
from ecoobs.systems.runs.lag_checks import has_chains
from ecoobs.systems.runs.step_checks import has_scheme

_FEWEST = 30  # effective particles, under which they have collapsed
_FEWEST_POOLED = 5  # the same for each of several runs that are pooled
_LOST = 0.01  # the share of particles that may overflow where no count weeds them out
_KEPT = 2_000_000  # numbers
_HELD = 10_000_000  # numbers
_BATCH = 100_000  # particles, of all runs together, that stay in the processor's cache
_ANCESTORS = 0.1  # effective ones behind whole paths, as a share of the particles
_MOST_RUNS = 30  # of the filter, to gather them


@dataclass(frozen=True)
class ParticleMethod(Filter):
    """The filter with so many `particles`."""

    particles: int
    seed: int = 0
    name, is_random = "particle", True

    def __str__(self) -> str:
        return f"{self.particles:,} particles"

    @property
    def kalman(self) -> Filter:
        return KalmanMethod("ekf")

    def check(
        self, model: Model, ssm: StateSpaceModel, counts: Counts | None, instead: str = "iterated"
    ) -> None:
        if exact := ssm.exact_outputs(model, counts):
            raise ArgumentError(
                f"No particle can match an exact count, and {exact[0]} has no measurement noise. "
                "Give it some, or use " + option("method", instead) + "."
            )

    def run(self, task: Task, smooth: bool) -> FilterResult:
        self.check(task.model, task.ssm, task.counts)
        return ParticleResult(task, self, smooth)

    def likelihood(self, setup: Setup, unknowns: Unknowns, halvings: int) -> Likelihood:
        return ParticleLikelihood(setup, unknowns, self, halvings)


class ParticleLikelihood(Likelihood):
    """The filter's estimate of the log-likelihood, whose exponential is unbiased."""

    method: ParticleMethod

    def values(self, thetas: np.ndarray, random: Any = None, heavy: bool = False) -> np.ndarray:
        parts = self._runs(thetas, _BATCH // self.method.particles, random)
        return np.concatenate([sum(each.loglik for each in part) for part in parts])

    def draw_paths(self, thetas: np.ndarray, each: int, random: np.random.Generator) -> np.ndarray:
        count, found = self.method.particles, []
        numbers = count * len(self.grid.count_rows) * (self.setup.model.nstates + 1)
        with np.errstate(all="ignore"):
            for tree in map(Genealogy, self._runs(thetas, _HELD // numbers, random)):
                runs = np.arange(len(tree.loglik)).repeat(each)
                z = tree.paths(count * runs + random.integers(count, size=len(runs)))
                found.append(np.where(np.isfinite(tree.loglik[runs, None, None]), z, np.nan))
        return self.models.origin.structure.states.natural(np.concatenate(found))

    def _runs(
        self, thetas: np.ndarray, size: int, random: np.random.Generator
    ) -> Iterator[Iterator[Generation]]:
        """Run the filter for so many θ at a time."""
        for first in range(0, len(thetas), size := max(size, 1)):
            batch = self.models.batch(thetas[first : first + size])
            starts = sample_gaussians(batch.prior, self.method.particles, random)
            yield generations(self.models.origin, self.grid, batch, starts, random)


class ParticleResult(FilterResult):
    """The particles at each row. What is not kept of them is found by running the filter again."""

    _rows: list[Any]  # each row's `Sample` or, once they are sorted, its quantiles
    _whole_paths: np.ndarray  # empty, unless the smoother's lag would be too short

    def __init__(self, task: Task, method: ParticleMethod, smooth: bool) -> None:
        self._task, self._method, self._smooth = task, method, smooth
        self.model, self.counts, self._scaling = task.model, task.counts, task.ssm.structure.states
        self.title = f"{'Smoothed' if smooth else 'Filtered'} estimate ({method})"
        problem = FilterProblem(task.ssm, task.counts, "ekf")
        self._grid, self._whole_paths = problem.grid(suited_halvings(problem)), np.empty(0)
        self._effective, self._distinct = np.full((2, len(task.counts.times)), np.inf)
        self._moments = np.zeros((len(task.counts.y), 2 * task.model.noutputs))  # of the outputs
        with diagnosed(task.model, task.noise.scale, task.counts), np.errstate(all="ignore"):
            try:
                self._summarize()
            except LagTooShort:
                count = min(
                    method.particles, max(400, _HELD // (len(self._distinct) * self.model.nstates))
                )
                self._whole_paths, ancestors = self._drawn_paths(
                    count, np.random.default_rng(method.seed)
                )
                self._summarize()
                self._distinct[0] = ancestors
            self.innovations, self.innovation_variance = self._innovations()
        if has_scheme(self.model):
            check_steps(self.model, self.counts, self.states(0))
        self.notes = self.doubts = self._collapse()
        if has_chains(self.model):
            self.notes = self.doubts = self.notes + of_lags(self.model, self.counts, self.states(0))

    def states(self, i: int) -> np.ndarray:
        if isinstance(self._rows[0], Sample):
            self._rows = [sample.quantiles(BAND) for sample in self._rows]
        return self._scaling.natural(np.array([each[i] for each in self._rows]))

    def parameters(self, i: int) -> np.ndarray:
        return self._parameters[i]

    def predicted(self, i: int) -> np.ndarray:
        return self._predicted[i]

    @functools.cached_property
    def _predicted(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            rows = zip(self._samples(), self.counts.times, self.counts.u, strict=True)
            outputs = [
                Sample(outputs_on_scales(self._task.ssm, z, t, u), copies).quantiles(MIXTURE)
                for (z, copies), t, u in rows
            ]
        return self._task.ssm.count_quantiles(np.array(outputs), 0, BAND)

    def residuals(self) -> Residuals | None:
        ssm, method = self._task.ssm, self._method
        return particle_residuals(ssm, self.counts, method.particles, method.seed)

    def count_loglik(self) -> float:
        assert self.loglik is not None
        evidence = self.counts.y, self.innovations, np.asarray(self.innovation_variance)
        return self._task.ssm.structure.count_loglik(self.loglik, *evidence)

    def draw_paths(self, count: int, random: np.random.Generator) -> np.ndarray:
        with diagnosed(self.model, self._task.noise.scale, self.counts), np.errstate(all="ignore"):
            z, ancestors = self._drawn_paths(count, random)
        if ancestors < self._fewest:
            warn(
                f"In effect only {ancestors:.0f} of the paths differ at the first rows, so they "
                "vary too little there. Use more " + option("particles") + "."
            )
        return self._scaling.natural(z)

    def draw_last(self, count: int, random: np.random.Generator) -> np.ndarray:
        last = self._whole_paths[:, -1] if self._whole_paths.size else self._last
        return self._scaling.natural(last[np.resize(random.permutation(len(last)), count)])

    def _drawn_paths(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, float]:
        """Draw whole paths from several runs, as one has few ancestors. Also count these."""
        particles, tree = self._method.particles, Genealogy(self._generations(self._method.seed))
        runs = min(math.ceil(_ANCESTORS * particles / tree.first_row().effective), _MOST_RUNS)
        found, ancestors = [], 0.0
        for run, share in enumerate(np.array_split(np.arange(count), runs)):
            if run:
                tree = Genealogy(self._generations(int(random.integers(2**62))))
            found.append(tree.paths(np.resize(random.permutation(particles), len(share))))
            ancestors += tree.first_row().effective
        return np.concatenate(found), ancestors

    def _samples(self) -> Iterator[Sample]:
        """Give the states at each row, on their scales."""
        if self._whole_paths.size:
            return map(Sample, self._whole_paths.transpose(1, 0, 2))
        run = self._generations(self._method.seed)
        return smoothed(run) if self._smooth else (Sample(each.particles) for each in run)

    def _summarize(self) -> None:
        model, counts = self.model, self.counts
        self._parameters = np.empty((len(BAND), len(counts.times), len(model.disturbances)))
        # Sorting takes a third as long as filtering, so it waits if the particles can be kept.
        is_kept = len(counts.times) * self._method.particles * model.nstates <= _KEPT
        self._rows = []
        for i, sample in enumerate(self._samples()):
            self._rows.append(sample if is_kept else sample.quantiles(BAND))
            self._distinct[i] = len(sample.values)
            if model.disturbances:
                x, t = self._scaling.natural(sample.values), counts.times[i]
                changed = changed_parameters(model, np.full(len(x), t), x, counts.u[i])
                self._parameters[:, i] = Sample(changed, sample.copies).quantiles(BAND)

    def _innovations(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the innovations and their variances, from the moments of the predicted outputs."""
        structure, seen = self._task.ssm.structure, ~np.isnan(self.counts.y)
        y = np.where(seen, structure.encode(self.counts.y), 0)
        (mean, squares) = np.hsplit(self._moments, 2)
        variance = np.maximum(squares - mean**2, 0)
        mean = mean + np.column_stack(
            [f.centre(each) for f, each in zip(structure.families, y.T, strict=True)]
        )
        errors, noise, _ = sites_kernel(structure.families, False).sweep(
            mean, variance, y, seen, self._task.ssm.r
        )
        return errors, variance + noise

    @property
    def _fewest(self) -> float:
        return min(_FEWEST, self._method.particles / 20)

    def _collapse(self) -> list[str]:
        """Say where too few particles carry the estimate."""
        more, fewest = "Use more " + option("particles"), self._fewest
        if (effective := self._effective.min()) < fewest:
            return [
                f"The particles collapse at time {self.counts.times[self._effective.argmin()]:.10g}"
                f": in effect {effective:.0f} of {self._method.particles:,} fit the count, so the "
                "bands and the likelihood are unreliable. Check that count and the start. "
                + more
                + ", or allow more noise. For precise counts use "
                + option("method", "iterated")
                + "."
            ]
        # Without noise of its own, a state can only keep the values that it started with.
        n, still = self.model.nstates, ~np.atleast_2d(self._task.ssm.q).any(axis=0)
        values = (np.unique(self._last[:, i], return_counts=True)[1] for i in np.flatnonzero(still))
        doubtful = (self._task.prior[n :: n + 1] > 0)[still] & np.isfinite(self._task.prior[:n])[
            still
        ]
        least = _FEWEST_POOLED if self._whole_paths.size else fewest
        few = doubtful & np.array([v.sum() ** 2 / (v @ v) < least for v in values], dtype=bool)
        if few.any():
            return [
                f"The particles collapse: {listing(np.array(self.model.state_labels)[still][few])} "
                "has no process noise, and only a few of its starting values survive, so its band "
                "is unreliable. "
                + more
                + ", give it some noise or drift, or use "
                + option("method", "iterated")
                + "."
            ]
        if self._distinct.min() < fewest:
            time = self.counts.times[self._distinct.argmin()]
            return [
                f"The particles collapse at time {time:.10g}: "
                f"only {self._distinct.min():.0f} there lead to the later counts, so the smoothed "
                "bands are too narrow. " + more + ", or " + option("smooth", False) + "."
            ]
        return []

    def _generations(self, seed: int) -> Iterator[Generation]:
        """Run the filter. The run with the method's own seed also records the evidence."""
        ssm, count, loglik = self._task.ssm, self._method.particles, 0.0
        random = np.random.Generator(np.random.SFC64(seed))
        last = sample_gaussians(ssm.prior[None], count, random)
        for i, now in enumerate(generations(ssm, self._grid, ssm.as_batch(), last, random)):
            if now.sums is None:
                lost = ~(self._scaling.natural(now.particles) < np.inf).all(axis=1)
                if lost.mean() > _LOST:
                    raise Divergence(i, np.nanmedian(last, axis=0))
            elif now.loglik[0] == -np.inf:
                if not (now.predicted < np.inf).all(axis=1).any():
                    raise Divergence(i, np.nanmedian(last, axis=0))
                raise EcoobsError(
                    f"No particle can give the counts at time {self.counts.times[i]:.10g}. Check "
                    "them, the parameters and " + option("initial") + ", or allow more noise."
                )
            elif seed == self._method.seed:
                self._moments[i] = np.ones(len(now.sums)) @ now.sums / count
                self._effective[i] = now.effective[0]
            loglik, last = loglik + float(now.loglik[0]), now.particles
            yield now
        if seed == self._method.seed:
            self.loglik, self._last = loglik, last
