"""From a model, a noise and counts to the particle filter's estimate."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ecoobs.errors import ArgumentError, EcoobsError, listing, option, warn
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.filters.kalman.recursions import Divergence
from ecoobs.filters.particle.bootstrap import Generation, generations, suited_level
from ecoobs.filters.particle.genealogy import Sample, smoothed
from ecoobs.filters.steps import check_steps
from ecoobs.inference.filtering import diagnosed, tables
from ecoobs.inference.results.estimate import BAND, Estimate
from ecoobs.inference.results.signals import changed_parameters
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.data.time_grid import TimeGrid
from ecoobs.statespace.families import Discrete
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.statespace.observation import outputs_on_scales, sites_kernel
from ecoobs.statespace.sampling import sample_gaussians
from ecoobs.systems.model import Model
from ecoobs.systems.runs.step_checks import has_scheme
from ecoobs.systems.stochastic.noise import Noise
from ecoobs.systems.stochastic.scales import Scaling

PARTICLES = 10_000
_FEWEST = 30  # effective particles, under which they have collapsed
_LOST = 0.01  # the share of particles that may overflow where no count weeds them out
_KEPT = 2_000_000  # numbers
_COMPONENTS = 400  # of the mixture that stands for a predicted count


class Particles(NamedTuple):
    """How to run the filter. `starts` are the particles at the first row, if these are known."""

    number: int
    seed: int
    starts: np.ndarray | None = None


def run_particles(
    model: Model,
    noise: Noise,
    particles: Particles,
    prior: np.ndarray,
    counts: Counts,
    smooth: bool = False,
) -> Estimate:
    """Run the particle filter, or its smoother, from the moments `prior` of the first state."""
    run = _Run(model, noise, particles, prior, counts, smooth)
    states, changes = (
        run.ssm.structure.states,
        np.empty((3, len(counts.times), len(model.disturbances))),
    )
    # Sorting takes a third as long as filtering, so it waits if the particles can be kept.
    is_kept, kept = len(counts.times) * particles.number * model.nstates <= _KEPT, []
    with diagnosed(model, noise.scale, counts), np.errstate(over="ignore", invalid="ignore"):
        for i, sample in enumerate(run.draws()):
            kept.append(sample if is_kept else sample.quantiles(BAND))
            if model.disturbances:
                x, times = (
                    states.natural(sample.values),
                    np.full(len(sample.values), counts.times[i]),
                )
                changed = changed_parameters(model, times, x, counts.u[i])
                changes[:, i] = Sample(changed, sample.copies).quantiles(BAND)
    band = _Bands(states, kept, is_kept)
    if has_scheme(model):
        check_steps(model, counts, band(0))
    notes = run.collapse()
    for note in notes:
        warn(note)
    last = Particles(particles.number, particles.seed + 1, run.last)
    finite = np.clip(run.last, -700, None)  # an extinct population has no logarithm
    moments = np.append(finite.mean(axis=0), np.cov(finite.T))
    return Estimate(
        **tables(model, run.ssm, counts, band, changes, *run.innovations(), run.loglik),
        noise=noise,
        notes=notes,
        _title=f"{'Smoothed' if smooth else 'Filtered'} estimate ({particles.number:,} particles)",
        _resume=functools.partial(run_particles, model, noise, last, moments),
        _predict=functools.partial(_predicted, model, noise, particles, prior, counts, smooth),
        _start=prior if particles.starts is None else particles.starts,
    )


class _Bands:
    """The quantiles of the states, from each row's particles or, if not `raw`, its quantiles."""

    def __init__(self, states: Scaling, rows: list[Any], raw: bool) -> None:
        self.states, self.rows, self.raw = states, rows, raw

    def __call__(self, i: int) -> np.ndarray:
        if self.raw:
            self.rows, self.raw = [sample.quantiles(BAND) for sample in self.rows], False
        return self.states.natural(np.array([each[i] for each in self.rows]))


class _Run:
    """One run. Going through its `draws` also collects the evidence."""

    def __init__(
        self,
        model: Model,
        noise: Noise,
        particles: Particles,
        prior: np.ndarray,
        counts: Counts,
        smooth: bool,
    ) -> None:
        self.model, self.counts, self.particles, self.smooth = model, counts, particles, smooth
        self.ssm = ssm = StateSpaceModel.of(model, noise, prior, counts)
        require_inexact(model, ssm, counts)
        problem = FilterProblem(ssm, counts, "ekf")
        self.grid: TimeGrid = problem.grid(suited_level(problem))
        self.loglik, self.last = 0.0, np.empty(0)
        self._effective, self._distinct = np.full((2, len(counts.times)), np.inf)
        self._moments = np.zeros((len(counts.y), 2 * model.noutputs))  # of the predicted outputs

    def draws(self) -> Iterator[Sample]:
        """Give the states at each row."""
        if not self.smooth:
            yield from (Sample(generation.particles) for generation in self._generations())
            return
        for i, sample in enumerate(smoothed(self._generations())):
            self._distinct[i] = len(sample.values)
            yield sample

    def innovations(self) -> tuple[np.ndarray, np.ndarray]:
        """Give them and their variances, from the moments of the predicted outputs."""
        structure, seen = self.ssm.structure, ~np.isnan(self.counts.y)
        y, (mean, squares) = (
            np.where(seen, structure.encode(self.counts.y), 0),
            np.hsplit(self._moments, 2),
        )
        variance = np.maximum(squares - mean**2, 0)
        mean = mean + np.column_stack(
            [f.centre(each) for f, each in zip(structure.families, y.T, strict=True)]
        )
        errors, noise, _ = sites_kernel(structure.families, False).sweep(
            mean, variance, y, seen, self.ssm.r
        )
        return errors, variance + noise

    def collapse(self) -> list[str]:
        """Say where too few particles carry the estimate."""
        more, fewest = "Use more " + option("particles"), min(_FEWEST, self.particles.number / 20)
        if (effective := self._effective.min()) < fewest:
            return [
                f"The particles collapse at time {self.counts.times[self._effective.argmin()]:.10g}"
                f": in effect {effective:.0f} of {self.particles.number:,} fit the count, so the "
                "bands and the likelihood are unreliable. Check that count and the start. "
                + more
                + ", or allow more noise. For precise counts use "
                + option("method", "iterated")
                + "."
            ]
        # Without noise of its own, a state can only keep the values that it started with.
        n, still = self.model.nstates, ~np.atleast_2d(self.ssm.q).any(axis=0)
        values = (np.unique(self.last[:, i], return_counts=True)[1] for i in np.flatnonzero(still))
        doubtful = self.ssm.prior[n :: n + 1][still] > 0
        few = doubtful & np.array([v.sum() ** 2 / (v @ v) < fewest for v in values], dtype=bool)
        if few.any() and np.isfinite(self.counts.y).any():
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

    def _generations(self) -> Iterator[Generation]:
        ssm, (count, seed, starts) = self.ssm, self.particles
        random = np.random.Generator(np.random.SFC64(seed))
        self.last = sample_gaussians(ssm.prior[None], count, random) if starts is None else starts
        for i, now in enumerate(generations(ssm, self.grid, ssm.as_batch(), self.last, random)):
            if now.sums is None:
                lost = ~(ssm.structure.states.natural(now.particles) < np.inf).all(axis=1)
                if lost.mean() > _LOST:
                    raise Divergence(i, np.nanmedian(self.last, axis=0))
            elif now.loglik[0] == -np.inf:
                if not np.isfinite(now.predicted).all(axis=1).any():
                    raise Divergence(i, np.nanmedian(self.last, axis=0))
                raise EcoobsError(
                    f"No particle can give the counts at time {self.counts.times[i]:.10g}. Check "
                    "them, the parameters and " + option("initial") + ", or allow more noise."
                )
            else:
                self._moments[i] = np.ones(len(now.sums)) @ now.sums / count
                self._effective[i] = now.effective[0]
            self.loglik, self.last = self.loglik + float(now.loglik[0]), now.particles
            yield now


def require_inexact(
    model: Model, ssm: StateSpaceModel, counts: Counts, instead: str = "iterated"
) -> None:
    """Refuse counts without error, which no particle can match, and name the method to use."""
    is_exact = ((ssm.r == 0) & ~np.isnan(counts.y)).any(axis=0)
    for name, family, exact in zip(
        model.output_labels, ssm.structure.families, is_exact, strict=True
    ):
        if exact and not isinstance(family, Discrete):
            raise ArgumentError(
                f"No particle can match an exact count, and {name} has no measurement noise. Give "
                "it some, or use " + option("method", instead) + "."
            )


def _predicted(
    model: Model,
    noise: Noise,
    particles: Particles,
    prior: np.ndarray,
    counts: Counts,
    smooth: bool,
) -> np.ndarray:
    """Repeat a run, for the quantiles of the counts."""
    run = _Run(model, noise, particles, prior, counts, smooth)
    chances = (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS
    outputs = [
        Sample(outputs_on_scales(run.ssm, z, counts.times[i], counts.u[i]), copies).quantiles(
            chances
        )
        for i, (z, copies) in enumerate(run.draws())
    ]
    return run.ssm.count_quantiles(np.array(outputs), 0, BAND)
