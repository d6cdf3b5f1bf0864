"""A filter and smoother on a fine grid, for one state on the log scale."""

import numpy as np
from scipy import stats


def on_grid(step, sd, density, counts, mean, initial_sd, low=-7, high=8, points=1500):
    """Give the log-likelihood, and the smoothed 2.5, 50 and 97.5 % points of the state."""
    z = np.linspace(low, high, points)
    move = stats.norm.pdf(z[:, None], np.log(step(np.exp(z))), sd) * (z[1] - z[0])
    weights = [np.ones(points) if np.isnan(y) else density(y, np.exp(z)) for y in counts]
    belief, filtered, loglik = stats.norm.pdf(z, np.log(mean), initial_sd) * (z[1] - z[0]), [], 0
    for weight in weights:
        total = belief @ weight
        filtered.append(belief * weight / total)
        belief, loglik = move @ filtered[-1], loglik + np.log(total)
    later, found = np.ones(points), []
    for belief, weight in zip(filtered[::-1], weights[::-1], strict=True):
        mass = belief * later / (belief @ later)
        found.append(np.interp([0.025, 0.5, 0.975], mass.cumsum() - mass / 2, z))
        later = (later * weight) @ move
        later /= later.max()
    return loglik, np.array(found[::-1])


def log_bands(estimate):
    return np.log(np.hstack([estimate.lower, estimate.states, estimate.upper]))
