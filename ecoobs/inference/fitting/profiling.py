"""Following the profile of the cost along one coordinate, with the others at their best."""

import math
from collections.abc import Callable

import numpy as np

from ecoobs.inference.fitting.descent import GAIN, descend, line_scan
from ecoobs.inference.fitting.objective import Objective, Point
from ecoobs.inference.fitting.transform import SPAN

# From a value of the coordinate and the nearest known points, the nearest last, to the best point.
# None means that the cost cannot be computed so far out.
Minimizer = Callable[[float, list[Point]], Point | None]

_STRIDE = 0.4  # wanted from one point to the next, in standard errors
_MOST_POINTS = 40  # on each side, before any are put in between


def minimizer(
    objective: Objective, i: int, held: np.ndarray | None = None, raised: np.ndarray | None = None
) -> Minimizer:
    """Make the function that minimises over all coordinates but i and those `held`.

    A noise at zero has no gradient by which to return, so those `raised` are tried from their start
    as well.
    """
    fixed = (np.arange(len(objective.transform.labels)) == i) | (False if held is None else held)
    columns = objective.transform.unknowns.columns
    neighbours = np.isin(np.arange(len(fixed)), columns[(columns == i).any(axis=1)])

    def minimize(place: float, near: list[Point]) -> Point:
        guesses = objective.transform.clipped(guessed(i, place, near))
        x = guesses[objective.values(guesses).argmin()]
        if (objective.transform.is_location & ~fixed & neighbours).any():
            x = line_scan(objective, x, fixed | ~neighbours)  # a gradient may not move them
        starts = [x] if raised is None or not raised.any() else [x, np.where(raised, 0, x)]
        return min((descend(objective, s, 1e-8, fixed) for s in starts), key=lambda end: end.cost)

    return minimize


def guessed(i: int, place: float, near: list[Point]) -> np.ndarray:
    """Give the nearest point and the line through the nearest two, with coordinate i in `place`."""
    last, guesses = near[-1].x, [near[-1].x]
    if len(near) > 1 and (run := last[i] - near[-2].x[i]):
        guesses.append(last + (last - near[-2].x) * (place - last[i]) / run)
    return np.where(np.arange(len(last)) == i, place, guesses)


def trace(
    minimize: Minimizer,
    best: Point,
    i: int,
    sd: float,
    ends: tuple[float, float],
    rise: float,
    bisections: int,
) -> list[Point]:
    """Go both ways from the `best` point, to the `ends` or until the cost is higher by `rise`.

    Where the cost then jumps between neighbours, bisect. The points are in order.
    """

    def distance(point: Point) -> float:
        return math.sqrt(2 * min(abs(point.cost - best.cost), 2 * rise))

    def between(a: Point, b: Point, depth: int) -> list[Point]:
        jumps = abs(distance(a) - distance(b)) > 2 * _STRIDE
        if not depth or not jumps or min(a.cost, b.cost) > best.cost + rise:
            return []
        near = [b, a] if a.cost < b.cost else [a, b]
        if (middle := minimize((a.x[i] + b.x[i]) / 2, near)) is None:
            return []
        return [*between(a, middle, depth - 1), middle, *between(middle, b, depth - 1)]

    sides = []
    for sign, end in zip((-1, 1), ends, strict=True):
        points, step = [best], _STRIDE * sd
        for _ in range(_MOST_POINTS):
            last = points[-1]
            if (room := sign * (end - last.x[i])) <= 0 or last.cost > best.cost + rise:
                break
            if (new := minimize(end if step >= room else last.x[i] + sign * step, points)) is None:
                break
            points += [*between(last, new, bisections), new]
            step *= np.clip(_STRIDE / (abs(distance(new) - distance(last)) + 1e-9), 0.7, 2)
        sides.append(points[1:])
    return [*reversed(sides[0]), best, *sides[1]]


def along_profiles(
    objective: Objective, point: Point, traced: np.ndarray, rough: np.ndarray, widths: np.ndarray
) -> tuple[Point, np.ndarray]:
    """Give the best point on the `traced` profiles, and the second moments along the `rough` ones.

    Each is traced with the earlier ones held, so that the moments add up as a Gaussian's would.
    """
    transform, held = objective.transform, np.zeros(len(rough), dtype=bool)
    spread, bisections = np.zeros((len(rough), len(rough))), 6 if objective.is_traced else 3
    for i in np.flatnonzero(traced).tolist():
        ends = max(transform.low[i], point.x[i] - SPAN), min(transform.high[i], point.x[i] + SPAN)
        minimize = minimizer(objective, i, held)
        path = trace(minimize, point, i, min(widths[i], 0.25), ends, 6, bisections * rough[i])
        costs, xs = np.array([each.cost for each in path]), np.array([each.x for each in path])
        if costs.min() < point.cost - GAIN:
            return path[costs.argmin()], spread
        if not rough[i]:
            continue
        # Between traced points the likelihood is taken as linear, or a level step would be biased.
        places = np.interp(np.linspace(0, 1, 8 * len(xs)), np.linspace(0, 1, len(xs)), xs[:, i])
        weights = np.interp(places, xs[:, i], np.exp(point.cost - costs)) * np.gradient(places)
        offsets = np.array([np.interp(places, xs[:, i], each) for each in (xs - point.x).T])
        spread += offsets * weights @ offsets.T / (weights.sum() or 1)
        held[i] = True
    return point, spread


def centred(objective: Objective, point: Point, steps: np.ndarray) -> Point:
    """Move to the middle of the values that are all as good, in coordinates that have `steps`."""
    x, axes = point.x, np.eye(len(steps))[steps]
    for _ in range(1 if len(axes) < 2 else 8):
        for axis in axes:
            below, above = (_level_length(objective, x, way * axis) for way in (-1, 1))
            if max(below, above) < SPAN:
                x = x + (above - below) / 2 * axis
    return point._replace(x=x)


def _level_length(objective: Objective, x: np.ndarray, direction: np.ndarray) -> float:
    """Give how far the cost stays the same in a direction, up to `SPAN`."""
    distances = np.append(0, np.geomspace(1e-3, SPAN, 15))
    for _ in range(4):
        points = x + distances[:, None] * direction
        costs = objective.values(points)
        is_level = np.isclose(costs, costs[0], 1e-12, 1e-9)
        if (is_level := is_level & (objective.transform.clipped(points) == points).all(1)).all():
            break
        first = is_level.argmin()
        distances = np.linspace(distances[first - 1], distances[first], 16)
    return float(distances[-1] if is_level.all() else distances[0])
