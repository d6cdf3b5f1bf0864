"""Maximising a particle filter's likelihood, which is noisy, by local quadratic regression.

Each round draws points within about a standard error of the centre, and estimates the likelihood at
all of them as one batch. A quadratic is fitted to every nearby estimate so far. Its peak is the
next centre, and its curvature gives the next standard errors.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ecoobs.filters.base import JointLikelihood
from ecoobs.filters.particle.method import ParticleMethod
from ecoobs.inference.fitting.objective import Point
from ecoobs.inference.fitting.transform import ParameterTransform
from ecoobs.support.batch import progress

_WIDTH = 0.7  # of the design, in standard errors; a wider one is biased by the likelihood's skew
_NARROW = 0.35
_LONGEST_STEP = 2.0  # in standard errors
_WIDEST = 1.0  # standard error of a coordinate, for the design
_ROUNDS = 25
REPEATS = 10


class Peak(NamedTuple):
    """The best point, the Hessian of the cost there, and whether the rounds came to rest."""

    point: Point
    hessian: np.ndarray
    converged: bool


class ResponseSurface:
    """Minus a particle filter's log-likelihood, in the coordinates of a search."""

    def __init__(
        self,
        transform: ParameterTransform,
        particles: int,
        halvings: int,
        random: np.random.Generator,
    ) -> None:
        self.transform, self.halvings, self.random = transform, halvings, random
        self.likelihood = JointLikelihood(transform.unknowns, ParticleMethod(particles), halvings)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Estimate the cost at each row."""
        with np.errstate(all="ignore"):
            costs = -self.likelihood.values(self.transform.values(points), self.random)
        return np.where(np.isnan(costs), np.inf, costs)

    def repeated(self, x: np.ndarray) -> tuple[float, float]:
        """Give the cost from the mean likelihood of several runs, and their standard deviation."""
        costs = self.values(np.tile(x, (REPEATS, 1)))
        if np.isinf(costs).any():
            return float(costs.min()), math.inf
        return float(math.log(REPEATS) - special.logsumexp(-costs)), float(costs.std(ddof=1))

    def minimize(self, x: np.ndarray, covariance: np.ndarray, free: np.ndarray, rests: int) -> Peak:
        """Move the `free` coordinates until `rests` rounds in a row promise next to no gain."""
        x, hessian, k = x.copy(), np.zeros_like(covariance), int(free.sum())
        if not k:
            return Peak(Point(self.repeated(x)[0], x, self.halvings), hessian, True)
        factor, half = _factor(covariance[np.ix_(free, free)]), max(8, (k + 1) * (k + 2))
        points, costs, rested, cost = np.empty((0, len(x))), np.empty(0), 0, math.inf
        for _ in progress(range(_ROUNDS), "Fitting") if rests > 1 else range(_ROUNDS):
            design, offsets = np.tile(x, (2 * half, 1)), self.random.normal(size=(half, k))
            design[:, free] += _WIDTH * np.vstack([offsets, -offsets]) @ factor.T
            design = self.transform.clipped(design)
            points, costs = np.vstack([points, design]), np.append(costs, self.values(design))
            z = np.linalg.solve(factor, (points - x)[:, free].T).T
            if (fitted := _quadratic(z, costs)) is None:
                factor /= 2
                continue
            cost, gradient, curvature, error = fitted
            inverse = np.linalg.inv(factor)
            hessian[np.ix_(free, free)] = inverse.T @ curvature @ inverse
            sizes, directions = np.linalg.eigh(curvature)
            step = -directions @ (gradient @ directions / np.maximum(sizes, 0.5))
            step /= max(1, float(np.linalg.norm(step)) / _LONGEST_STEP)
            before = x[free]
            x[free] += factor @ step
            x = self.transform.clipped(x)
            step = inverse @ (x[free] - before)
            gain = -(gradient @ step + step @ curvature @ step / 2)
            cost -= gain
            is_at_rest = gain < 0.03 + k * error**2 and sizes.max() < 3
            if (rested := rested + 1 if is_at_rest else 0) == rests:
                break
            wider = factor @ directions / np.sqrt(np.clip(sizes, 0.5, 16))
            factor = _factor(wider @ wider.T)
        return Peak(Point(cost, x, self.halvings), hessian, rested == rests)

    def unskewed(self, peak: Peak) -> np.ndarray:
        """Take Newton steps with the gradient from a narrow design, which skew hardly biases."""
        x, k = peak.point.x, len(peak.point.x)
        curvatures, directions = np.linalg.eigh(peak.hessian)
        factor = directions / np.sqrt(np.maximum(curvatures, _WIDEST**-2))
        for pairs in (10 * k, 20 * k):
            z = _NARROW * self.random.normal(size=(pairs, k))
            ends = self.transform.clipped(x + np.stack([z, -z]) @ factor.T)
            costs = self.values(ends.reshape(-1, k)).reshape(2, -1)
            ends, costs = (each[:, (costs < np.inf).all(axis=0)] for each in (ends, costs))
            spans = np.linalg.solve(factor, (ends[0] - ends[1]).T).T
            step = -np.linalg.lstsq(spans, costs[0] - costs[1])[0]
            x = self.transform.clipped(x + factor @ step / max(1, 2 * np.linalg.norm(step)))
        return x


def _factor(covariance: np.ndarray) -> np.ndarray:
    """Give a square root of a covariance whose unknown and huge variances are cut down."""
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance, posinf=_WIDEST**2))
    return directions * np.sqrt(np.clip(variances, 1e-16, _WIDEST**2))


def _quadratic(
    z: np.ndarray, costs: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, float] | None:
    """Give the value, gradient and Hessian at zero, and the gradient's standard error.

    None if too few of the points are near, and have a cost.
    """
    k, upper = z.shape[1], np.triu_indices(z.shape[1])
    near = (np.linalg.norm(z, axis=1) < _WIDTH * (math.sqrt(k) + 2)) & (costs < np.inf)
    z, costs = z[near], costs[near]
    terms = np.column_stack([np.ones(len(z)), z, z[:, upper[0]] * z[:, upper[1]]])
    if len(z) < 1.4 * terms.shape[1]:
        return None
    # Where the fit is poor, the particles are few and the estimates noisy and biased.
    weights = 1 / (1 + np.maximum(costs - np.median(costs), 0) / 3)
    inverse = np.linalg.pinv(terms * weights[:, None])
    coefficients = inverse @ (costs * weights)
    residuals = (costs - terms @ coefficients) * weights
    variance = residuals @ residuals / (len(z) - terms.shape[1])
    hessian = np.zeros((k, k))
    hessian[upper] = coefficients[k + 1 :]
    error = math.sqrt(variance * (inverse[1 : k + 1] ** 2).sum() / k)
    return coefficients[0], coefficients[1 : k + 1], hessian + hessian.T, error
