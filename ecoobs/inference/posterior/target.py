"""The likelihood that the sampler sees, computed as finely as its present draws need."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ecoobs.filters.base import Filter, JointLikelihood
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.filters.methods import named_filter
from ecoobs.inference.posterior.mixture import Mixture
from ecoobs.inference.posterior.problem import Problem
from ecoobs.statespace.refinement import refine

STEP_ERROR = 0.03  # the mean change in the log-likelihood when a flow's steps are halved
PARTICLE_ERROR = 1.0  # the standard deviation of an estimated log-likelihood
_CUT_OFF = 0.01  # the share of the posterior that long steps may lose
_PROBES = 256
_CHECKED = 64  # draws
_MOST_HALVINGS = 5  # beyond those that the model's own values need
_PARTICLES = 64, 4096  # the fewest and the most, unless their number is given


@dataclass(frozen=True, eq=False)
class Target:
    """The log-likelihood in the priors' coordinates.

    The `halvings` of a flow's steps may rise to `most_halvings`, and the number of `particles` to
    `most_particles`.
    """

    problem: Problem
    method: str
    halvings: int
    most_halvings: int
    particles: int
    most_particles: int

    @classmethod
    def of(cls, problem: Problem, method: str, particles: int | None) -> "Target":
        """Start from the coarsest steps and the fewest particles."""
        unknowns, needed = problem.unknowns, []
        for setup in unknowns.replicates.setups:
            ssm = setup.state_space(unknowns.each.noise, unknowns.each.names)
            named_filter(method, ["particle"], particles or _PARTICLES[0]).check(
                setup.model, ssm, setup.counts
            )
            needed.append(FilterProblem(ssm, setup.counts, "ekf").fewest_halvings())
        most_halvings = 0 if ssm.structure.time.discrete else max(needed) + _MOST_HALVINGS
        fewest, most = (particles, particles) if particles else _PARTICLES
        return cls(problem, method, max(max(needed) - 1, 0), most_halvings, fewest, most)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.problem.priors)

    @functools.cached_property
    def filter(self) -> Filter:
        """The method, with the present number of particles."""
        return named_filter(self.method, ["particle"], self.particles)

    @functools.cached_property
    def kalman(self) -> JointLikelihood:
        """The Kalman filter's likelihood. A particle filter's steps are judged by it too."""
        return JointLikelihood(self.problem.unknowns, self.filter.kalman, self.halvings)

    @functools.cached_property
    def likelihood(self) -> JointLikelihood:
        """The method's own likelihood."""
        if not self.filter.is_random:
            return self.kalman
        return JointLikelihood(self.problem.unknowns, self.filter, self.halvings)

    @property
    def steps(self) -> int:
        """The steps of the filter in one likelihood."""
        return sum(len(part.grid.rows) for part in self.kalman.parts)

    def loglik(self, z: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Give it at each row; -inf where the filter fails."""
        with np.errstate(all="ignore"):
            values = self.likelihood.values(self.problem.thetas(z), random, heavy=True)
        return np.where(np.isfinite(values), values, -np.inf)

    def refined(
        self, z: np.ndarray, beta: float, most_steps: float, random: np.random.Generator
    ) -> "Target":
        """Halve the steps, and double the particles, until errors cannot sway these draws."""
        # Before the last stage, draws need only lead the right way.
        allowed = STEP_ERROR * (1 if beta == 1 else 4) * (3 if self.filter.is_random else 1)
        affordable = self.halvings + np.log2(max(most_steps / self.steps, 1))
        most = int(min(self.most_halvings, affordable))
        target = refine(
            self._with_halvings,
            lambda each, _: each.step_error(z, beta) if each.halvings < most else 0,
            allowed,
            range(self.halvings, most + 1),
        ).result
        while (
            target.particles < self.most_particles
            and beta * target.particle_error(z, random) > PARTICLE_ERROR
        ):
            target = dataclasses.replace(target, particles=2 * target.particles)
        return target

    def covering(self, z: np.ndarray, mixture: Mixture, random: np.random.Generator) -> "Target":
        """Give a target with shorter steps, if these cut a tail off the posterior; or else itself.

        Long steps fail for fast rates. The draws z then stay away, so they cannot show it. Weigh
        points from the `mixture`, some shifted on beyond the draws whose step error is largest.
        """
        if self.halvings == self.most_halvings:
            return self
        z = z[:: max(len(z) // _PROBES, 1)]
        with np.errstate(invalid="ignore"):
            errors = np.abs(np.subtract(*self._with_both_steps(z)))
        shift = z[errors.argsort()[-len(z) // 20 :]].mean(axis=0) - z.mean(axis=0)
        beyond = [dataclasses.replace(mixture, means=mixture.means + k * shift) for k in (1, 2)]
        mixture = mixture.joined(beyond, 0.6)
        points = mixture.sample(2 * _PROBES, random)
        coarse, fine = self._with_both_steps(points)
        if not np.isfinite(fine).any():
            return self
        weights = special.softmax(fine - (points**2).sum(axis=1) / 2 - mixture.evaluate(points)[0])
        if weights[fine > coarse + 1].sum() < _CUT_OFF:
            return self
        return dataclasses.replace(self, halvings=min(self.halvings + 2, self.most_halvings))

    @functools.cached_property
    def halved(self) -> "Target":
        """The target with steps half as long."""
        return dataclasses.replace(self, halvings=self.halvings + 1)

    def _with_halvings(self, count: int) -> "Target":
        return self if count == self.halvings else self.halved._with_halvings(count)

    def step_error(self, z: np.ndarray, beta: float = 1) -> float:
        """Give the mean effect of halving the steps. A draw that then fails counts for 1."""
        if not self.most_halvings:
            return 0.0
        coarse, fine = self._with_both_steps(_spread(z))
        with np.errstate(all="ignore"):
            change = np.where(coarse == fine, 0, beta * (fine - coarse))
            # A change that all draws share does not move the posterior.
            shared = np.clip(np.nan_to_num(np.median(change)), -0.2, 0.2)
        return float(np.fmin(np.abs(change - shared), 1).mean())

    def particle_error(self, z: np.ndarray, random: np.random.Generator) -> float:
        """Give the usual standard deviation of the log-likelihood, from pairs of estimates."""
        if not self.filter.is_random:
            return 0.0
        pairs = self.loglik(np.tile(_spread(z), (2, 1)), random).reshape(2, -1)
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(pairs[0] - pairs[1]), nan=1e300, posinf=1e300)
        return float(np.median(gaps) / 0.954)  # the median of |a - b| for standard normal a and b

    def _with_both_steps(self, z: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            thetas = self.problem.thetas(z)
            return [each.kalman.values(thetas, heavy=True) for each in (self, self.halved)]


def _spread(z: np.ndarray) -> np.ndarray:
    return z[:: max(len(z) // _CHECKED, 1)][:_CHECKED]
