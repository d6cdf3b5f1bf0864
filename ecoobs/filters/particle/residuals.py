"""Quantile residuals from a particle filter's predictions."""

import dataclasses

import numpy as np
from scipy import special

from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.filters.particle.bootstrap import generations, suited_halvings
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.families import mixed_score
from ecoobs.statespace.initial import sample_gaussians
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.statespace.observation import outputs_on_scales
from ecoobs.statespace.residuals import Residuals

# A row's particles are condensed into quantiles that lie closer together in the tails.
_EDGES = special.ndtr(np.array([-np.inf, *np.linspace(-4, 4, 161), np.inf]))
_CHANCES, _WEIGHTS = (_EDGES[:-1] + _EDGES[1:]) / 2, np.diff(_EDGES)
_RESOLVED = 5  # particles, fewer than which cannot measure a tail


def particle_residuals(
    ssm: StateSpaceModel, counts: Counts, particles: int, seed: int = 0
) -> Residuals | None:
    """Run a particle filter for its residuals. None means that no particle can give some count."""
    halvings = suited_halvings(FilterProblem(ssm, counts, "ekf"))
    families = tuple(family.with_exact_zeros() for family in ssm.structure.families)
    ssm = dataclasses.replace(ssm, structure=ssm.structure._replace(families=families))
    grid = FilterProblem(ssm, counts, "ekf").grid(halvings)
    random = np.random.Generator(np.random.SFC64(seed))
    starts = sample_gaussians(ssm.prior[None], particles, random)
    eta, seen = np.zeros((*counts.y.shape, len(_CHANCES))), ~np.isnan(counts.y)
    with np.errstate(all="ignore"):
        for i, now in enumerate(generations(ssm, grid, ssm.as_batch(), starts, random)):
            if now.loglik[0] == -np.inf:
                return None
            if seen[i].any():
                outputs = outputs_on_scales(ssm, now.predicted, counts.times[i], counts.u[i])
                for j in np.flatnonzero(seen[i]).tolist():
                    own = np.sort(outputs[outputs[:, j] < np.inf, j])
                    eta[i, j] = own[(_CHANCES * len(own)).astype(int)]
        eta[np.isneginf(eta)] = -800  # the logarithm of an extinct population
        mean = eta @ _WEIGHTS
        variance, r = (eta - mean[..., None]) ** 2 @ _WEIGHTS, np.broadcast_to(ssm.r, seen.shape)
        gaussian, ends = Residuals.of(ssm, counts, mean, variance, r), np.empty((2, *seen.shape))
        for j, family in enumerate(families):
            each = family.residual(eta[:, j], 0, counts.y[:, [j]], r[:, [j]])
            ends[..., j] = mixed_score(each, _WEIGHTS)
    # The particles end abruptly, which makes a precise count just beyond them look impossible.
    # So there the tail is no thinner than that of a Gaussian with their moments.
    reach = np.maximum(-special.ndtri(min(_RESOLVED / particles, 0.01)), np.abs(gaussian.ends))
    return Residuals(ssm, counts, np.where(seen, np.clip(ends, -reach, reach), np.nan), False)
