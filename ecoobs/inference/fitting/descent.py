"""Local moves of a search: along the gradient, and along the axes of locations."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import optimize

from ecoobs.inference.fitting.objective import Objective, Point
from ecoobs.inference.fitting.transform import SPAN, ParameterTransform

GAIN = 1e-4  # in log-likelihood; a smaller one is not worth a step
_FIRST_STEP = 0.3
_FLAT = 1e-5  # a gradient that counts as zero
_MOST_HOPS = 100
# Moves of a season's two locations, be they its ends or its start and length, in gaps between rows.
_HOPS = np.array([(1, 0), (0, 1), (1, 1), (1, -1), (1, -2), (2, -1)])


def descend(
    objective: Objective, x: np.ndarray, tolerance: float, held: np.ndarray | None = None
) -> Point:
    """Run L-BFGS-B, and start it afresh for as long as that helps. `held` masks what must stay."""
    free = np.ones(len(x), dtype=bool) if held is None else ~held
    transform, x, (best, gradient) = objective.transform, x.copy(), objective(x, free)

    def cost(step: np.ndarray, start: np.ndarray, base: float, unit: float) -> tuple[float, Any]:
        nonlocal x, best, gradient
        moved, value, slopes = start.copy(), best, gradient
        moved[free] += unit * step
        if not np.array_equal(moved, x):
            value, slopes = objective(moved, free)
        if value < best:
            x, best, gradient = moved, value, slopes
        # Compress large costs with log1p, so that L-BFGS-B can backtrack, also from a failure.
        if value <= base:
            return value - base, unit * slopes[free]
        rise = min(value - base, 1e6)
        return np.log1p(rise), unit * slopes[free] / (1 + rise) * (rise < 1e6)

    for _ in range(5):
        if (steepest := np.abs(gradient[free]).max(initial=0)) < _FLAT:
            break
        # Within bounds, L-BFGS-B's first step is the whole gradient, however large.
        base, unit = best, math.sqrt(min(_FIRST_STEP / steepest, 0.1))
        optimize.minimize(
            cost,
            np.zeros(free.sum()),
            (x, base, unit),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(
                *((np.array([transform.low, transform.high]) - x)[:, free] / unit)
            ),
            options={"ftol": tolerance, "gtol": _FLAT * unit, "maxcor": 30, "maxiter": 500},
        )
        if best > base - GAIN or np.abs(gradient[free]).max() < 1e-2:
            break
    return Point(best, x, objective.halvings)


def line_scan(objective: Objective, x: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
    """Move each location in turn, and each pair of them, to the best place on its axis."""
    transform, best = objective.transform, objective.value(x)
    for i, direction in _scan_directions(transform, held):
        points = transform.clipped(x + (transform.scan(x, i) - x[i])[:, None] * direction)
        if (costs := objective.values(points)).min() < best - GAIN:
            x, best = points[costs.argmin()], costs.min()
    return x


def basin_hopping(objective: Objective, point: Point) -> Point:
    """Shift pairs of locations by a row or two and descend, for as long as that gains.

    A scan misses a longer but milder season, since it holds the season's strength.
    """
    transform = objective.transform
    gap = SPAN / max(len(transform.unknowns.replicates.fullest.counts.counted_times) - 1, SPAN)
    axes = np.eye(len(point.x))
    moves = [
        way * gap * hop @ axes[[i, j]]
        for i, j in _pairs(transform, transform.is_location)
        for hop in _HOPS
        for way in (-1, 1)
    ]
    for _ in range(_MOST_HOPS):
        tried = (descend(objective, transform.clipped(point.x + move), 1e-6) for move in moves)
        if (better := next((p for p in tried if p.cost < point.cost - GAIN), None)) is None:
            break
        point = better
    return point


def _scan_directions(
    transform: ParameterTransform, held: np.ndarray | None
) -> list[tuple[int, np.ndarray]]:
    """Give the locations' axes and, for the two ends of a season, the diagonals between them."""
    is_free = transform.is_location if held is None else transform.is_location & ~held
    axes = np.eye(len(is_free))
    found = [(i, axes[i]) for i in np.flatnonzero(is_free).tolist()]
    for i, j in _pairs(transform, is_free):
        same_distance = axes[j] * transform.unit[i] / transform.unit[j]
        found += [(i, axes[i] + same_distance), (i, axes[i] - same_distance)]
    return found


def _pairs(transform: ParameterTransform, among: np.ndarray) -> list[tuple[int, int]]:
    """Give the pairs of additive coordinates that some series reads both of."""
    pairs = itertools.combinations(np.flatnonzero(among & ~transform.is_log).tolist(), 2)
    return [pair for pair in pairs if any({*pair} <= {*own} for own in transform.unknowns.columns)]
