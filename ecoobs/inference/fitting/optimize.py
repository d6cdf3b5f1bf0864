"""Finding the highest likelihood from several starts."""

import functools
from concurrent.futures import Executor

import numpy as np

from ecoobs.inference.fitting.descent import GAIN, descend, line_scan
from ecoobs.inference.fitting.objective import FitProblem, Objective, Point
from ecoobs.support.batch import mapped

_CANDIDATES = 16  # random points looked at for each start that is kept
_ROUNDS = 4


def maximize(
    objective: Objective, starts: int, random: np.random.Generator, executor: Executor | None
) -> Point:
    """Search from the given values and from the best of some random ones."""
    origin = np.zeros(len(objective.transform.labels))
    objective = objective.with_halvings(_fewest_halvings(objective, origin))
    points = [origin, *_scattered(objective, starts - 1, random)]
    if objective.transform.is_location.any():  # a descent may switch off what a scan would find
        points.insert(1, line_scan(objective, origin))
    work = (
        functools.partial(_search, objective)
        if executor is None
        else functools.partial(_search_afresh, objective.problem, objective.halvings)
    )
    found = mapped(work, points, executor, "Fitting")
    found += [_search(objective, x) for x in _exact_starts(objective, min(found, key=_cost).x)]
    # Among equals prefer the earliest, so that rounding does not choose.
    least = min(map(_cost, found))
    best = next(each for each in found if each.cost <= least + GAIN)
    for _ in range(_ROUNDS):  # the optimum may need shorter steps than the start did
        if best.halvings <= objective.halvings:
            break
        objective = objective.with_halvings(best.halvings)
        if (again := _search(objective, best.x)).cost < np.inf:
            best = again
    return best


def _fewest_halvings(objective: Objective, origin: np.ndarray) -> int:
    """Give the halvings that the start needs, wherever its locations are put."""
    if objective.is_discrete:
        return 0
    transform, points = objective.transform, [origin]
    objective = objective.with_halvings(
        max(run.fewest_halvings() for run in objective.filters_at(origin))
    )
    for i in np.flatnonzero(transform.is_location & ~transform.is_log).tolist():
        places = np.quantile(transform.scan(origin, i), [0.237, 0.519, 0.761])
        points += list(places[:, None] * np.eye(len(origin))[i])
    return max(objective.refined(each).halvings for each in points)


def _scattered(objective: Objective, count: int, random: np.random.Generator) -> list[np.ndarray]:
    """Give a start for each width of scatter, and for each stretch of a location's axis."""
    if not count:
        return []
    transform = objective.transform
    shape = count, _CANDIDATES, len(transform.labels)
    points = np.geomspace(0.3, 2, count)[:, None, None] * random.normal(size=shape)
    for i in np.flatnonzero(transform.is_location).tolist():
        shares = (random.permutation(count)[:, None] + random.random(shape[:2])) / count
        points[..., i] = np.quantile(transform.scan(np.zeros(shape[2]), i), shares)
    points = transform.clipped(points)
    costs = objective.values(points.reshape(-1, shape[2])).reshape(shape[:2])
    return list(points[np.arange(count), costs.argmin(axis=1)])


def _exact_starts(objective: Objective, x: np.ndarray) -> list[np.ndarray]:
    """Give starts from which a likelihood that has no maximum shows it, whatever the others do.

    If a first state is known exactly, its count may be met with ever less measurement noise, while
    the process noise explains the others.
    """
    unknowns = objective.transform.unknowns
    kinds = np.array([label.split()[0] for label in unknowns.labels])
    is_process, is_measurement = (
        unknowns.is_noise & (kinds == k) for k in ("process", "measurement")
    )
    if not unknowns.each.sd[: unknowns.replicates.fullest.model.nstates].any() or not any(
        not each.initial.sd.all() and not np.isnan(each.counts.y[0]).all()
        for each in unknowns.replicates.setups
    ):
        return []
    x = np.where(is_process, np.maximum(x, 0), x)
    x = np.where(is_measurement, np.minimum(x, 0) - 3, x)
    return [objective.transform.clipped(x)] if is_measurement.any() else []


def _cost(point: Point) -> float:
    return point.cost


def _search(objective: Objective, x: np.ndarray) -> Point:
    found = descend(objective, x, 1e-8)
    for _ in range(_ROUNDS if objective.transform.is_location.any() else 0):
        if (moved := line_scan(objective, found.x)) is found.x:
            break
        found = descend(objective, moved, 1e-8)
    return found if objective.is_discrete else objective.refined(found.x)


def _search_afresh(problem: FitProblem, halvings: int, x: np.ndarray) -> Point:
    return _search(Objective(problem).with_halvings(halvings), x)
