"""Solving a fit by a Kalman filter's likelihood, and going on from there by a particle filter's."""

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from ecoobs.errors import ArgumentError, EcoobsError, listing, option, plural
from ecoobs.filters.diagnostics import contradiction, diagnosed
from ecoobs.filters.particle.bootstrap import suited_halvings
from ecoobs.filters.particle.method import ParticleMethod
from ecoobs.inference.fitting import optimize
from ecoobs.inference.fitting.convergence import Optimum, hessian_above_floor, settle
from ecoobs.inference.fitting.objective import FitProblem, Objective, Point
from ecoobs.inference.fitting.response_surface import REPEATS, ResponseSurface
from ecoobs.inference.fitting.uncertainty import Uncertainty, assess, vanishing
from ecoobs.statespace.parameters.replicates import naming

_SMALLEST_NOISE = -2.0  # the logarithm of its ratio to its start, from which the particles go on


class Solution(NamedTuple):
    """A solved fit, as data. With `particles`, `scatter` is the sd of one run's log-likelihood."""

    problem: FitProblem
    point: Point
    uncertainty: Uncertainty
    particles: int = 0
    scatter: float = 0.0

    @property
    def error(self) -> float:
        """The Monte Carlo error of the log-likelihood."""
        return self.scatter / math.sqrt(REPEATS)


def search(
    objective: Objective, starts: int, random: np.random.Generator, executor: Executor | None
) -> tuple[Objective, np.ndarray]:
    """Give the best point found, and the objective with steps short enough to refine it."""
    labels, count = objective.transform.labels, objective.transform.unknowns.replicates.count
    if not labels:
        raise ArgumentError(
            "There is nothing to fit: name some parameters in " + option("params") + "."
        )
    if count <= len(labels):
        raise ArgumentError(
            f"{plural(count, 'count')} cannot settle {listing(labels)}. Fit fewer parameters, or "
            "give the noise (to fit, with " + option("fit_noise", False) + ")."
        )
    best = optimize.maximize(objective, starts, random, executor)
    if best.cost == np.inf:
        _explain_failure(objective)
    return objective.with_halvings(best.halvings + 1), best.x


def by_kalman(objective: Objective, x: np.ndarray) -> Solution:
    """Refine the result of a `search`."""
    optimum = settle(objective, x)
    vanished = vanishing(objective, optimum.point)
    if (unbounded := assess(objective.transform, optimum, vanished).unbounded).any():
        optimum = optimum._replace(hessian=hessian_above_floor(objective, optimum, unbounded))
    return Solution(
        objective.problem, optimum.point, assess(objective.transform, optimum, vanished)
    )


def by_particles(
    objective: Objective, rough: Solution, particles: int, random: np.random.Generator
) -> Solution:
    """Go on from a Kalman filter's solution."""
    transform, found = objective.transform, rough.uncertainty
    replicates = transform.unknowns.replicates
    # A Kalman filter's approximation can itself drive a noise to zero.
    x = np.where(found.vanished, np.maximum(rough.point.x, _SMALLEST_NOISE), rough.point.x)
    if not (filters := objective.filters_at(x)):
        filters = objective.filters_at(x := rough.point.x)
    for setup, run in zip(replicates.setups, filters, strict=True):
        ParticleMethod(particles).check(setup.model, run.ssm, setup.counts, "ekf")
    # Along a flat ridge a small error of the steps moves the optimum far, so halve them once more.
    halvings = max(map(suited_halvings, filters)) + (not objective.is_discrete)
    if filters[0].ssm.structure.free:
        halvings = max(halvings, objective.halvings - 1)
    surface, covariance = ResponseSurface(transform, particles, halvings, random), found.covariance
    if surface.repeated(0 * x)[0] < surface.repeated(x)[0] - 2:
        x, covariance = 0 * x, 0.1**2 * np.eye(len(x))
    peak = surface.minimize(x, covariance, np.ones(len(x), dtype=bool), 3)
    cost, scatter = surface.repeated(x := surface.unskewed(peak))
    if cost == np.inf:
        raise EcoobsError(
            "No particle can give these counts, even where a Kalman filter fits best. Allow more "
            "noise, or use " + option("method", "ekf") + "."
        )
    # The floors are tested by the particles too, and within their error.
    floors = np.where(np.eye(len(x), dtype=bool) & transform.is_log, transform.low, x)
    vanished = found.vanished.copy()
    vanished[vanished] = [
        surface.repeated(each)[0] < cost + 0.1 + scatter for each in floors[vanished]
    ]
    if vanished.any():
        cost, scatter = surface.repeated(x := np.where(vanished, transform.low, x))
    smooth = np.zeros(len(x), dtype=bool)
    optimum = Optimum(peak.point, peak.converged, 0 * x, peak.hessian, smooth, 0 * peak.hessian)
    uncertainty = assess(transform, optimum, vanished)
    return Solution(objective.problem, Point(cost, x, halvings), uncertainty, particles, scatter)


def _explain_failure(objective: Objective) -> None:
    """Raise what goes wrong at the start."""
    replicates = objective.transform.unknowns.replicates
    filters = objective.filters_at(np.zeros(len(objective.transform.labels)))
    for label, setup, run in zip(replicates.labels, replicates.setups, filters, strict=True):
        with naming(replicates.by, label), diagnosed(setup.model, setup.noise.scale, setup.counts):
            if (found := run.solve(False)).contradictions.any():
                raise EcoobsError(contradiction(setup.counts, found.contradictions))
    raise EcoobsError("Every search ended where the filter fails. Start from other values.")
