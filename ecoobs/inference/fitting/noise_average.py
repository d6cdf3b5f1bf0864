"""The covariance of a fit whose process noise has fallen to zero.

The curvature there is that of a model with no process noise, though on a short series far larger
levels σ fit nearly as well. So the covariance is averaged over them. With θ(σ) the best of the
other unknowns, H(σ) the Hessian in them, and θ₀ the fit, it is the mean of

    H⁻¹ + (θ - θ₀)(θ - θ₀)ᵀ     under the weights     L(θ, σ) / √det H  dσ,

which are Laplace's approximation of the posterior of σ under a flat prior.
"""

import numpy as np

from ecoobs.inference.fitting.convergence import hessian_at
from ecoobs.inference.fitting.descent import descend
from ecoobs.inference.fitting.objective import Objective
from ecoobs.inference.fitting.solution import Solution
from ecoobs.inference.fitting.uncertainty import Uncertainty, vanished_process

_STEP = 0.5  # in log σ
_MOST_LEVELS = 16
_UNNOTICED = 0.02  # a loss of log-likelihood, at the level from which the average starts
_NEGLIGIBLE = 5.0  # the same, at which it ends


def widened(objective: Objective, solution: Solution) -> Uncertainty:
    """Give the uncertainty with that average as the parameters' covariance, where it is wider."""
    transform, found, (least, best, _) = objective.transform, solution.uncertainty, solution.point
    noises = vanished_process(transform, found)
    own = np.isfinite(found.covariance.diagonal()) & ~transform.unknowns.is_noise
    if not (noises.any() and own.any() and found.converged):
        return found
    # The curvature in a date may mean nothing, so its variance stays that of its profile.
    own &= ~transform.is_location
    levels = np.arange(transform.low[noises].max(), transform.high[noises].min(), _STEP)
    losses = objective.values(np.where(noises, levels[:, None], best)) - least
    first = max(int((losses > _UNNOTICED).argmax()) - 1, 0)
    x, logs, moments = best, list[float](), []
    for level in levels[first : first + _MOST_LEVELS]:
        cost, x, _ = descend(objective, np.where(noises, level, x), 1e-6, noises)
        if not cost < least + _NEGLIGIBLE:
            break
        hessian = hessian_at(objective, x, objective(x)[1])[np.ix_(own, own)]
        if not (curvatures := np.linalg.eigvalsh(hessian)).min(initial=1) > 0:
            break
        # The first level stands for all below it as well.
        width = level if logs else level - np.log1p(-np.exp(-_STEP))
        logs.append(width + least - cost - np.log(curvatures).sum() / 2)
        moments.append(np.linalg.inv(hessian) + np.outer((x - best)[own], (x - best)[own]))
    if len(logs) < 2:
        return found
    average = np.average(moments, axis=0, weights=np.exp(logs - np.max(logs)))
    # Add only the directions in which it is wider, so that the whole stays a covariance.
    covariance, block = found.covariance.copy(), np.ix_(own, own)
    units = np.outer(sd := np.sqrt(covariance.diagonal()[own]), sd)
    excess, directions = np.linalg.eigh((average - covariance[block]) / units)
    covariance[block] += units * (directions * excess.clip(0) @ directions.T)
    return found._replace(covariance=covariance)
