"""A mixture of Student's t distributions that resembles the posterior, and proposals from it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

_FREEDOM = 10.0  # tails heavier than the target's keep a chain from sticking far out
_MOST_COMPONENTS = 6
_POINTS_A_DIMENSION = 15  # that a component needs
_ITERATIONS = 7
_AXES = 3  # the principal components along which a ridge is looked for
_FEWEST_POINTS = 5  # points in a group
_GAIN = 0.03  # in log-likelihood a point; no split of a Gaussian gains anything
_MOST_GROUPS = 8  # groups


@dataclass(frozen=True, eq=False)
class Mixture:
    """Component k has a weight, and its points are ``m + y + b ((a·y)² - 1)``.

    Here m, a and b are its `means`, `axes` and `bends`, and y is t-distributed with the scale
    matrix ``L Lᵀ``, for L its `factors`. The last term follows a curved ridge, as where only a
    product of parameters is known. Since ``a·b = 0``, it keeps volumes.
    """

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    inverses: np.ndarray
    axes: np.ndarray
    bends: np.ndarray

    @classmethod
    def fitted(cls, z: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> "Mixture":
        """Fit weighted points by expectation-maximisation. Groups that lie apart stay apart."""
        size, effective = z.shape[1], weights.sum() ** 2 / (weights @ weights)
        weights, parts, masses = weights * effective / weights.sum(), [], []
        for rows in _separated(z, weights):
            count = int(weights[rows].sum() / (_POINTS_A_DIMENSION * (size + 2)))
            pieces = [weights[rows]]
            if count > 1:  # pieces fit the shape, but only the whole reaches its far ends
                pieces += [*_divided(z[rows], weights[rows], min(count, _MOST_COMPONENTS), random)]
            parts += [np.bincount(rows, each, len(z)) for each in pieces]
            masses += [each.sum() / min(len(pieces), 2) for each in pieces]
        mixture = _maximized(z, np.array(parts), curved=True)
        shares = np.array(masses) / sum(masses)
        # A small group needs more than its share of proposals, to hold its place.
        return dataclasses.replace(mixture, weights=0.8 * shares + 0.2 / len(parts))

    def joined(self, others: list["Mixture"], share: float = 0.25) -> "Mixture":
        """Give the others a share of the weight."""
        if not others:
            return self
        weights = [
            (1 - share) * self.weights,
            *(share / len(others) * each.weights for each in others),
        ]
        rest = zip(
            *((m.means, m.factors, m.inverses, m.axes, m.bends) for m in (self, *others)),
            strict=True,
        )
        return Mixture(np.concatenate(weights), *map(np.concatenate, rest))

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the log-density but for a constant, and each component's share, as (k, points)."""
        white = self._whitened(z)
        squares = np.einsum("kij,kij->ki", white, white)
        scale = np.log(self.weights) - np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        logs = scale[:, None] - (_FREEDOM + z.shape[1]) / 2 * np.log1p(squares / _FREEDOM)
        parts = np.exp(logs - (highest := logs.max(axis=0)))
        return highest + np.log(total := parts.sum(axis=0)), parts / total

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw independent points."""
        anywhere = np.zeros((count, self.means.shape[1]))
        return self.propose(anywhere, self.weights[:, None], np.ones(count), random)

    def propose(
        self, z: np.ndarray, shares: np.ndarray, steps: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Move each point by a kernel that is reversible under the mixture.

        A t distribution is a normal one with a random scale s. Given the point, draw its component
        and s, and take the Crank-Nicolson step ``m + √(1 - ρ²) (z - m) + ρ s L ξ``. A step ρ of 1
        draws the component and s afresh too, so it is an independent draw, and can change peaks.
        """
        (count, size), local, rows = z.shape, steps < 1, np.arange(len(z))
        edges = np.where(local, shares, self.weights[:, None]).cumsum(axis=0)
        own = (edges[:-1] < random.random(count)).sum(axis=0)
        white = self._whitened(z)[own, rows]
        squares = np.einsum("ij,ij->i", white, white)
        scale = np.sqrt((_FREEDOM + local * squares) / random.chisquare(_FREEDOM + local * size))
        white *= np.sqrt(1 - steps**2)[:, None]
        white += (steps * scale)[:, None] * random.standard_normal(z.shape)
        y = (white @ self.factors.mT)[own, rows]
        along = np.einsum("ij,ij->i", y, self.axes[own])[:, None]
        return self.means[own] + y + self.bends[own] * (along**2 - 1)

    def _whitened(self, z: np.ndarray) -> np.ndarray:
        return _straightened(z - self.means[:, None], self.axes, self.bends) @ self.inverses.mT


def _divided(
    z: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Share the weights out among components, as (k, points), from centres that lie far apart."""
    white, distances = _maximized(z, weights[None])._whitened(z)[0], np.full((1, len(z)), 1e100)
    for _ in range(count):  # k-means++
        chances = weights * distances.min(axis=0)
        centre = white[random.choice(len(z), p=chances / chances.sum())]
        distances = np.vstack([distances, ((white - centre) ** 2).sum(axis=1) + 1e-300])
    parts = weights * (distances[1:] == distances.min(axis=0))
    for _ in range(_ITERATIONS):
        parts = weights * _maximized(z, parts[parts.sum(axis=1) >= 4]).evaluate(z)[1]
    return parts[parts.sum(axis=1) >= 4]


def _maximized(z: np.ndarray, parts: np.ndarray, curved: bool = False) -> Mixture:
    """Match moments to the weights (k, points). Few points borrow the others' shape."""
    totals, size = parts.sum(axis=1), z.shape[1]
    means, (axes, bends) = parts @ z / totals[:, None], np.zeros((2, len(parts), size))
    centred = z - means[:, None]
    for k in np.flatnonzero(curved & (totals > 4 * size + 10)) if size > 1 else ():
        axes[k], bends[k] = _bend(centred[k], parts[k])
    y = _straightened(centred, axes, bends)
    own = (y * parts[..., None]).mT @ y / totals[:, None, None]
    common = np.average(own, axis=0, weights=totals)
    common += np.diag(1e-3 * size / totals.sum() * common.diagonal() + 1e-24)
    ratios = np.einsum("ij,kji->k", np.linalg.inv(common), own)[:, None, None] / size
    borrowed = (size / (size + totals))[:, None, None]
    covariances = (1 - borrowed) * own + borrowed * ratios * common
    floor = 1e-10 * covariances.diagonal(axis1=1, axis2=2)[:, None] + 1e-24
    factors = np.linalg.cholesky(covariances + floor * np.eye(size))
    return Mixture(totals / totals.sum(), means, factors, np.linalg.inv(factors), axes, bends)


def _bend(centred: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress on the square of a leading principal component: the one that explains the most."""
    total, shares = weights.sum(), weights[:, None] / weights.sum()
    variances, vectors = np.linalg.eigh((shares * centred).T @ centred)
    sd = np.sqrt(np.maximum(variances, 1e-12 * variances[-1] + 1e-300))
    white = centred @ vectors / sd
    leading = white[:, : -_AXES - 1 : -1]
    squares = leading**2 - 1 - (shares * leading**3).sum(axis=0) * leading
    spread = (shares * squares**2).sum(axis=0) + 1e-12
    slopes = (shares * squares).T @ white / spread[:, None]
    explained = (slopes**2).sum(axis=1) * spread
    k = explained.argmax()
    slopes[k, -1 - k] = 0
    # By chance alone, each coordinate gives about 1/total.
    trusted = max(1 - 2 * len(sd) / total / (explained[k] + 1e-300), 0)
    return vectors[:, -1 - k] / sd[-1 - k], trusted * vectors @ (sd * slopes[k])


def _straightened(centred: np.ndarray, axes: np.ndarray, bends: np.ndarray) -> np.ndarray:
    if not bends.any():
        return centred
    return centred - ((centred @ axes[..., None]) ** 2 - 1) * bends[:, None]


def _separated(z: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Split points into groups that lie apart, however unequal in size. Give their rows."""
    pending, found = [np.arange(len(z))], list[np.ndarray]()
    while pending:
        rows = pending.pop(0)
        side = (
            _split(z[rows], weights[rows]) if len(found) + len(pending) + 1 < _MOST_GROUPS else None
        )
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
    if count < 4 * (size + _FEWEST_POINTS):
        return None
    centred = z - weights @ z
    variances, axes = np.linalg.eigh(weights * centred.T @ centred)
    white = centred @ axes / np.sqrt(np.maximum(variances, 1e-12 * variances[-1] + 1e-300))
    skew = weights * (white**2).sum(axis=1) @ white
    for _ in range(3):
        skew = weights * (white @ skew / (np.linalg.norm(skew) + 1e-300)) ** 2 @ white
    lines = np.vstack([centred.T, white.T[-3:], white @ skew])
    order, cuts = lines.argsort(), slice(_FEWEST_POINTS - 1, -_FEWEST_POINTS)
    ordered = np.take_along_axis(lines, order, axis=1)
    p, sums = (each.cumsum(axis=1)[:, cuts] for each in (weights[order], weights[order] * ordered))
    left = np.maximum(1 - sums**2 / (p * (1 - p)) / (lines**2 @ weights + 1e-300)[:, None], 1e-12)
    gains = -np.log(left) / 2 + p * np.log(p) + (1 - p) * np.log1p(-p)
    line, cut = np.unravel_index(gains.argmax(), gains.shape)
    side = lines[line] <= ordered[line, cuts][cut]
    return side if gains[line, cut] > _GAIN and not side.all() else None
