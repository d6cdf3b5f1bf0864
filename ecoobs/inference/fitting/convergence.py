"""Checking that a search has ended at an optimum, and measuring the likelihood's width there."""

from typing import NamedTuple

import numpy as np

from ecoobs.inference.fitting.descent import GAIN, basin_hopping, descend, line_scan
from ecoobs.inference.fitting.locations import has_kinks
from ecoobs.inference.fitting.objective import Objective, Point
from ecoobs.inference.fitting.profiling import along_profiles, centred
from ecoobs.inference.fitting.transform import ParameterTransform

_ROUNDS = 12
_POLLS = np.array([1e-3, 0.03, 0.25, 1, 4])  # distances along each coordinate
_DIFFERENCE, _UNTRACED_DIFFERENCE = 1e-5, 2e-3
_PROMISE = 0.05  # a gain in log-likelihood, which the gradient may promise at an optimum
_BOUND = 1e-4


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes
    ----------
    point : Point
    converged : bool
        Whether no step was found that gains, and the gradient promises none.
    gradient, hessian : ndarray
        Of the cost.
    rough : ndarray
        The coordinates in which the cost has a step or a corner, so that these say nothing.
    spread : ndarray
        The part of the covariance that comes from those, from their profiles.
    """

    point: Point
    converged: bool
    gradient: np.ndarray
    hessian: np.ndarray
    rough: np.ndarray
    spread: np.ndarray


def settle(objective: Objective, x: np.ndarray) -> Optimum:
    """Descend, poll around the result, and descend again for as long as a poll gains."""
    transform, unknowns = objective.transform, objective.transform.unknowns
    may_be_rough = ~unknowns.is_noise & has_kinks(unknowns.replicates.fullest, unknowns.each.names)
    for _ in range(_ROUNDS):
        point = descend(objective, x, 1e-12)
        x, gradient = point.x, objective(point.x)[1]
        hessian, is_free = hessian_at(objective, x, gradient), ~at_bound(transform, x)
        best, rises = _polled(objective, point, gradient, hessian, is_free)
        rough, spread = may_be_rough & is_free & _is_rough(rises, hessian, gradient), 0 * hessian
        if best.cost > point.cost - GAIN and transform.is_location.any():
            moved = line_scan(objective, x)
            best = basin_hopping(objective, Point(objective.value(moved), moved))
        # Between each two counts, a switch time can have an optimum of its own.
        traced = rough | may_be_rough & transform.is_location
        if best.cost > point.cost - GAIN and traced.any():
            point = centred(objective, point, rough & (gradient == 0))
            best, spread = along_profiles(objective, point, traced, rough, _widths(rises))
        if best.cost > point.cost - GAIN:
            break
        x = best.x
    else:
        return Optimum(point, False, gradient, hessian, rough, spread)

    smooth = is_free & ~rough
    if may_be_rough.any() and _is_rugged(rises, hessian, smooth):
        # A switch that passes from one step to the next leaves ripples: look across them.
        hessian = hessian_at(objective, point.x, gradient, np.minimum(_widths(rises), 0.25))
        rises = _polled(objective, point, gradient, hessian, is_free)[1]
    promise = -gradient @ _newton_steps(gradient, hessian, smooth)[0] / 2
    converged = bool(promise < _PROMISE) and not _is_rugged(rises, hessian, smooth)
    return Optimum(point, converged, gradient, hessian, rough, spread)


def hessian_above_floor(objective: Objective, optimum: Optimum, noises: np.ndarray) -> np.ndarray:
    """Give the Hessian with `noises` as large as they can be while the rest hardly notices.

    At the floor of a likelihood with no maximum, one count's curvature leaves no digits to others.
    """
    for height in (8, 6, 4, 2):
        x = optimum.point.x + height * noises
        if np.allclose(objective(x)[1][noises], optimum.gradient[noises], rtol=0, atol=0.01):
            x = descend(objective, x, 1e-12, noises).x
            return hessian_at(objective, x, objective(x)[1])
    return optimum.hessian


def at_bound(transform: ParameterTransform, x: np.ndarray) -> np.ndarray:
    """Tell which coordinates are at an end of their range."""
    return np.minimum(x - transform.low, transform.high - x) < _BOUND


def hessian_at(
    objective: Objective, x: np.ndarray, gradient: np.ndarray, lengths: np.ndarray | None = None
) -> np.ndarray:
    """Give the Hessian by differences of the gradient: central, but for beside a failure."""
    if lengths is None:
        lengths = np.full(len(x), _DIFFERENCE if objective.is_traced else _UNTRACED_DIFFERENCE)
    rows = []
    for step in np.diag(lengths):
        (below, left), (above, right) = objective(x - step), objective(x + step)
        sides = [(gradient - left, below), (right - gradient, above)]
        rows.append(np.mean([each for each, cost in sides if cost < np.inf] or [0 * x], axis=0))
    matrix = np.array(rows) / lengths[:, None]
    return (matrix + matrix.T) / 2


def _polled(
    objective: Objective, point: Point, gradient: np.ndarray, hessian: np.ndarray, free: np.ndarray
) -> tuple[Point, np.ndarray]:
    """Give the best of some points around, and the rises in cost as (sides, distances, axes).

    The first distance is the standard error with all else held. The others are `_POLLS`.
    """
    x = point.x
    distances = np.vstack([_conditional_sd(hessian), np.outer(_POLLS, np.ones(len(x)))])
    polls = np.stack([-distances, distances])[..., None] * np.eye(len(x))
    # A positive value that has shrunk to no effect can only be seen to matter from afar.
    steps = [polls.reshape(-1, len(x)), -np.diag(x), _newton_steps(gradient, hessian, free)]
    trials = objective.transform.clipped(x + np.vstack(steps))
    costs = objective.values(trials)
    rises = costs[: len(steps[0])].reshape(polls.shape[:-1]) - point.cost
    return Point(costs.min(), trials[costs.argmin()]), rises


def _conditional_sd(hessian: np.ndarray) -> np.ndarray:
    return np.maximum(hessian.diagonal(), _POLLS[-1] ** -2) ** -0.5


def _widths(rises: np.ndarray) -> np.ndarray:
    """Give for each coordinate the longest poll that stays within a standard error."""
    return np.where((rises[:, 1:] < 0.5).all(axis=0), _POLLS[:, None], _POLLS[0]).max(axis=0)


def _newton_steps(gradient: np.ndarray, hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Give Newton's step and fractions of it, then steps along the flattest direction."""
    curvatures, directions = np.linalg.eigh(hessian[np.ix_(free, free)])
    steps = np.zeros((10, len(free)))
    if free.any():
        slopes = gradient[free] @ directions
        # No curvature must not mean an endless step.
        newton = -directions @ (slopes / np.maximum(np.abs(curvatures), np.abs(slopes) / 4 + 1e-6))
        steps[:6, free] = np.outer([1, 0.5, 0.2, 0.05, 0.01, 1e-3], newton)
        steps[6:, free] = np.outer([-1, -0.1, 0.1, 1], directions[:, 0])
    return steps


def _is_rough(rises: np.ndarray, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Tell where the polls contradict the derivatives."""
    sd, at_sd = _conditional_sd(hessian), rises[:, 0].mean(axis=0)  # a half, for a parabola
    is_step = (gradient == 0) & (np.abs(rises) > GAIN).any(axis=(0, 1))
    is_corner = (sd < 1) & ((at_sd < 0.2) | (at_sd > 2.5) | (np.abs(gradient) * sd > 0.05))
    return is_step | is_corner


def _is_rugged(rises: np.ndarray, hessian: np.ndarray, smooth: np.ndarray) -> bool:
    """Tell whether a smooth cost is far from a parabola even close by, as under chaos."""
    curvatures = hessian.diagonal()
    at_sd = rises[:, 0].mean(axis=0)
    is_odd = (curvatures < -10) | (curvatures > 1e3) & ((at_sd < 0.1) | (at_sd > 5))
    is_odd |= np.isinf(rises[:, 1]).all(axis=0)  # the filter fails on both sides
    scales = np.sqrt(np.maximum(np.abs(curvatures[smooth]), 10))
    scaled = hessian[np.ix_(smooth, smooth)] / np.outer(scales, scales)
    return bool(is_odd[smooth].any() or np.linalg.eigvalsh(scaled).min(initial=0) < -0.1)
