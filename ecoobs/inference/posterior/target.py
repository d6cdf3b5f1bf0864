"""The likelihood that the sampler sees, computed as finely as its present draws need."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ecoobs.filters.joint import JointLikelihood, JointParticleLikelihood
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.inference.particles import require_inexact
from ecoobs.inference.posterior.mixture import Mixture
from ecoobs.inference.posterior.problem import Problem

STEP_ERROR = 0.03  # the mean change in the log-likelihood when a flow's steps are halved
PARTICLE_ERROR = 1.0  # the standard deviation of an estimated log-likelihood
_CUT_OFF = 0.01  # the share of the posterior that long steps may lose
_PROBES = 256
_CHECKED = 64  # draws
_MOST_HALVINGS = 5  # beyond those that the model's own values need
_PARTICLES = 64, 4096  # the fewest and the most, unless their number is given


@dataclass(frozen=True, eq=False)
class Target:
    """The log-likelihood in the priors' coordinates. A flow's steps are halved `level` times.

    The level may rise to `deepest`, and the number of `particles` to `most_particles`.
    """

    problem: Problem
    method: str
    level: int
    deepest: int
    particles: int
    most_particles: int

    @classmethod
    def of(cls, problem: Problem, method: str, particles: int | None) -> "Target":
        """Start from the coarsest steps and the fewest particles."""
        unknowns, levels = problem.unknowns, []
        for setup in unknowns.replicates.setups:
            ssm = setup.state_space(unknowns.each.noise, unknowns.each.names)
            if method == "particle":
                require_inexact(setup.model, ssm, setup.counts)
            levels.append(FilterProblem(ssm, setup.counts, "ekf").first_level())
        deepest = 0 if ssm.structure.time.discrete else max(levels) + _MOST_HALVINGS
        fewest, most = (particles, particles) if particles else _PARTICLES
        return cls(problem, method, max(max(levels) - 1, 0), deepest, fewest, most)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.problem.priors)

    @functools.cached_property
    def kalman(self) -> JointLikelihood:
        """The Kalman filter's likelihood. A particle filter's steps are judged by it too."""
        method = "ekf" if self.method == "particle" else self.method
        return JointLikelihood(self.problem.unknowns, method, self.level)

    @functools.cached_property
    def particle(self) -> JointParticleLikelihood:
        """The particle filter's likelihood."""
        return JointParticleLikelihood(self.problem.unknowns, self.particles, self.level)

    def loglik(self, z: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Give it at each row; -inf where the filter fails."""
        with np.errstate(all="ignore"):
            thetas = self.problem.thetas(z)
            if self.method != "particle":
                return self.kalman.values(thetas, heavy=True)
            values = self.particle.values(thetas, random)
        return np.where(np.isfinite(values), values, -np.inf)

    def refined(self, z: np.ndarray, beta: float, random: np.random.Generator) -> "Target":
        """Halve the steps, and double the particles, until errors cannot sway these draws."""
        target = self
        # Before the last stage, draws need only lead the right way.
        allowed = STEP_ERROR * (1 if beta == 1 else 4) * (3 if self.method == "particle" else 1)
        while target.level < self.deepest and target.step_error(z, beta) > allowed:
            target = target.halved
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
        if self.level == self.deepest:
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
        return dataclasses.replace(self, level=min(self.level + 2, self.deepest))

    @functools.cached_property
    def halved(self) -> "Target":
        """The target with steps half as long."""
        return dataclasses.replace(self, level=self.level + 1)

    def step_error(self, z: np.ndarray, beta: float = 1) -> float:
        """Give the mean effect of halving the steps. A draw that then fails counts for 1."""
        if not self.deepest:
            return 0.0
        coarse, fine = self._with_both_steps(_spread(z))
        with np.errstate(all="ignore"):
            change = np.where(coarse == fine, 0, beta * (fine - coarse))
            # A change that all draws share does not move the posterior.
            shared = np.clip(np.nan_to_num(np.median(change)), -0.2, 0.2)
        return float(np.fmin(np.abs(change - shared), 1).mean())

    def particle_error(self, z: np.ndarray, random: np.random.Generator) -> float:
        """Give the usual standard deviation of the log-likelihood, from pairs of estimates."""
        if self.method != "particle":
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
