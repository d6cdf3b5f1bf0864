"""Splitting points into groups that lie apart, however unequal in size."""

import numpy as np

_FEWEST = 5  # points in a group
_GAIN = 0.03  # in log-likelihood a point; no split of a Gaussian gains anything
_MOST = 8  # groups


def separated(z: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Give the rows of each group."""
    pending, found = [np.arange(len(z))], list[np.ndarray]()
    while pending:
        rows = pending.pop(0)
        side = _split(z[rows], weights[rows]) if len(found) + len(pending) + 1 < _MOST else None
        if side is None:
            found.append(rows)
        else:
            pending += [rows[side], rows[~side]]
    return found


def _split(z: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Find the cut at which two Gaussians on a line fit better than one.

    The lines tried are the axes, the principal components, and the direction of greatest skew,
    which points at a small group. A cut into shares p and 1 - p, which leaves a share v of the
    variance, gains ``-log(v)/2 + p log p + (1 - p) log(1 - p)``.
    """
    (count, size), weights = z.shape, weights / weights.sum()
    if count < 4 * (size + _FEWEST):
        return None
    centred = z - weights @ z
    variances, axes = np.linalg.eigh(weights * centred.T @ centred)
    white = centred @ axes / np.sqrt(np.maximum(variances, 1e-12 * variances[-1] + 1e-300))
    skew = weights * (white**2).sum(axis=1) @ white
    for _ in range(3):
        skew = weights * (white @ skew / (np.linalg.norm(skew) + 1e-300)) ** 2 @ white
    lines = np.vstack([centred.T, white.T[-3:], white @ skew])
    order, cuts = lines.argsort(), slice(_FEWEST - 1, -_FEWEST)
    ordered = np.take_along_axis(lines, order, axis=1)
    p, sums = (each.cumsum(axis=1)[:, cuts] for each in (weights[order], weights[order] * ordered))
    left = np.maximum(1 - sums**2 / (p * (1 - p)) / (lines**2 @ weights + 1e-300)[:, None], 1e-12)
    gains = -np.log(left) / 2 + p * np.log(p) + (1 - p) * np.log1p(-p)
    line, cut = np.unravel_index(gains.argmax(), gains.shape)
    side = lines[line] <= ordered[line, cuts][cut]
    return side if gains[line, cut] > _GAIN and not side.all() else None
