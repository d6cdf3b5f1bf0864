"""Replacing a function of a Gaussian state by an affine one, and a residual noise.

The EKF takes the tangent at the mean. The UKF takes the regression through sigma points. Neither
sees a jump, so the Gaussian is first cut in two at the nearest one.
"""

import math
from typing import Any, NamedTuple

from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.functions import StateFunction

# Sigma points of a wide Gaussian would otherwise lie where a model's populations turn negative.
_ALPHA = 0.1
_SPREAD = _ALPHA * math.sqrt(3)  # of the sigma points, in standard deviations
ROUNDING = 1e-13  # a variance this small, relative to its reference, is zero
_NEGLIGIBLE = 5.0  # standard deviations from a jump


class Gaussian(NamedTuple):
    """A mean with its covariance P or, if `factored`, with a matrix L such that P = L Lᵀ."""

    mean: Any
    spread: Any
    factored: bool = False


class Affine(NamedTuple):
    """A function's mean, its Jacobian F, and factors of the covariance that F leaves out.

    For a factored Gaussian the `jacobian` is F L.
    """

    mean: Any
    jacobian: Any
    residuals: list[Any]


def linearize(method: str, function: StateFunction, state: Gaussian, row: Row, p: Any) -> Affine:
    """Linearise as the "ekf" or the "ukf" does."""
    if function.jumps is not None:
        return _across_jump(method, function, state, row, p)
    if method == "ukf" and function.is_smooth:
        return statistical_linearization(function, state, row, p)
    mean, F = function.linearized(state.mean, row, p)
    return Affine(mean, F @ state.spread if state.factored else F, [])


def statistical_linearization(function: StateFunction, state: Gaussian, row: Row, p: Any) -> Affine:
    """Give the unscented transform, with β = 2 and κ = 3 - n, as a regression."""
    xp, mean, n, L = function.xp, state.mean, state.mean.shape[0], state.spread
    if not state.factored:
        W = xp.whiten(state.spread, ROUNDING * xp.abs(xp.diagonal(state.spread)))
        L = state.spread @ W.T
    images = function.mean(xp.hstack(mean, mean + _SPREAD * L, mean - _SPREAD * L), row, p)
    centre, up, down = images[:, :1], images[:, 1 : n + 1], images[:, n + 1 :]
    FL, curvature = (up - down) / (2 * _SPREAD), up + down - 2 * centre
    bias = xp.sum_rows(curvature) / (2 * _SPREAD**2)
    residuals = [curvature / (2 * _SPREAD), math.sqrt(2 - _ALPHA**2) * bias]
    return Affine(centre + bias, FL if state.factored else FL @ W, residuals)


def _across_jump(method: str, function: StateFunction, state: Gaussian, row: Row, p: Any) -> Affine:
    """Match the moments of a mixture: the branches on the two sides of the nearest jump.

    Write the state as ``m + d ξ + rest``, where ξ is standard normal and the jump is at ξ = c. On
    each side ξ is a truncated normal, and the branch is linearised at its mean there.
    """
    xp, (guards, G) = function.xp, function.guards(state.mean, row, p)
    GL = G @ state.spread
    sd = xp.sqrt(xp.abs(xp.sum_rows(GL * (GL if state.factored else G))) + 1e-200)
    c, gradient = _NEGLIGIBLE + 0 * sd[:1, :], 0 * G[:1, :]  # of ξ
    for j in range(guards.shape[0]):
        one = slice(j, j + 1)
        nearer = guards[one, :] < c * sd[one, :]
        c = xp.where(nearer, guards[one, :] / sd[one, :], c)
        gradient = xp.where(nearer, -G[one, :] / sd[one, :], gradient)
    # In the coordinates that the Jacobian acts on: the direction d, and the gradient of ξ.
    direction = (gradient @ state.spread).T
    d, gradient = (
        (state.spread @ direction, direction.T) if state.factored else (direction, gradient)
    )

    density, tail = xp.exp(-(c**2) / 2) / math.sqrt(2 * math.pi), xp.normal_cdf(-c)
    sides = []
    for weight, centre in ((1 - tail, -density / (1 - tail)), (tail, density / tail)):
        z = state.mean + d * centre
        branch, its_row = function.locked(z, row, p)
        side = linearize(method, branch, state._replace(mean=z), its_row, p)
        sides.append((weight, centre, 1 + c * centre - centre**2, side, side.jacobian @ direction))
    mean = sum(weight * side.mean for weight, _, _, side, _ in sides)
    # The regression of the value on ξ takes the place of the branches' slopes along d.
    regression = sum(w * ((s.mean - mean) * mu + v * slope) for w, mu, v, s, slope in sides)
    jacobian, residuals = regression @ gradient, []
    for weight, centre, variance, side, slope in sides:
        dense = side.jacobian @ xp.eye(gradient.shape[1])
        jacobian = jacobian + weight * (dense - slope @ gradient)
        own = [side.mean - mean - regression * centre, xp.sqrt(variance) * (slope - regression)]
        residuals += [xp.sqrt(weight) * each for each in (*own, *side.residuals)]
    return Affine(mean, jacobian, residuals)
