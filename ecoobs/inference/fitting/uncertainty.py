"""The covariance at an optimum, and what the user must know of it."""

import math
from typing import NamedTuple

import numpy as np

from ecoobs.errors import listing, option
from ecoobs.inference.fitting.convergence import Optimum, at_bound
from ecoobs.inference.fitting.objective import Objective, Point
from ecoobs.inference.fitting.transform import SPAN, ParameterTransform, influential_size
from ecoobs.statespace.levels import names_read
from ecoobs.support.series import median_gap
from ecoobs.systems.stochastic.counting import NegativeBinomial
from ecoobs.systems.stochastic.noise import Noise, entries

_FLAT = 1e-3  # a loss of log-likelihood that means nothing
_UNBOUNDED = 0.25  # each count that is met exactly gains 1 as the logarithm of its noise falls by 1


class Uncertainty(NamedTuple):
    """The covariance of the coordinates, and masks of those that are in trouble."""

    covariance: np.ndarray  # an infinite variance has NaN in the rest of its row
    vanished: np.ndarray  # positive values that fit as well at zero
    at_limit: np.ndarray
    unbounded: np.ndarray  # noises whose likelihood has no maximum
    converged: bool


def vanishing(objective: Objective, point: Point) -> np.ndarray:
    """Tell which positive values fit as well at zero, leaving out those with no effect at all."""
    transform, (cost, x, _) = objective.transform, point
    axes = np.eye(len(x), dtype=bool) & transform.is_log
    ends = np.vstack([np.where(axes, end, x) for end in (transform.low, np.maximum(x, 0) + 2)])
    at_floor, above = objective.values(ends).reshape(2, -1) < cost + _FLAT
    return _may_vanish(transform) & at_floor & (_is_noise(transform) | ~above)


def assess(transform: ParameterTransform, optimum: Optimum, vanished: np.ndarray) -> Uncertainty:
    """Invert the Hessian in the coordinates for which that means something."""
    x = optimum.point.x
    is_gaining = (x < -1) & (optimum.gradient > _UNBOUNDED)
    unbounded = _is_noise(transform) & _may_vanish(transform) & is_gaining
    vanished = vanished | unbounded
    at_limit = at_bound(transform, x) & ~vanished
    free = ~vanished & ~at_limit & ~optimum.rough

    # A direction with no curvature leaves every coordinate that it moves unknown.
    hessian = optimum.hessian[np.ix_(free, free)]
    scales = np.sqrt(np.maximum(hessian.diagonal(), 1e-2))
    curvatures, directions = np.linalg.eigh(hessian / np.outer(scales, scales))
    directions /= scales[:, None]
    lengths = np.linalg.norm(directions, axis=0)
    flat = (curvatures < 1e-4 * lengths**2) | (curvatures < 1e-9)
    covariance = optimum.spread.copy()
    covariance[np.ix_(free, free)] += (
        directions[:, ~flat] / curvatures[~flat] @ directions[:, ~flat].T
    )
    lost = vanished | at_limit
    lost[free] = np.linalg.norm((directions / lengths)[:, flat], axis=1) > 1e-2
    covariance[lost], covariance[:, lost] = np.nan, np.nan
    covariance[lost, lost] = np.inf
    converged = optimum.converged and not unbounded.any()
    return Uncertainty(covariance, vanished, at_limit, unbounded, converged)


def cautions(transform: ParameterTransform, x: np.ndarray, found: Uncertainty) -> list[str]:
    """Put the troubles of a fit into words."""
    labels, is_noise, notes = np.array(transform.labels), _is_noise(transform), list[str]()
    if not found.converged and not found.unbounded.any():
        notes.append(
            "The search did not converge, so these values are no optimum, and their errors and the "
            "AIC mean little. The likelihood is rugged here, or the filter fails close by. Start "
            "from other values, raise " + option("starts") + ", or allow more process noise."
        )
    elif (loose := _is_loose(transform, x, found)).any():
        notes.append(
            f"The data cannot pin down {listing(labels[loose])}: quite other values fit as "
            "well. Hold some at known values, or count more; eo.identifiability, in Python, tells "
            "which could be found at all."
        )
    if (floored := found.vanished & ~is_noise).any() or found.at_limit.any():
        notes.append(
            f"There is no standard error for {listing(labels[floored | found.at_limit])}: the fit "
            "ran to the end of the possible range. A profile gives a one-sided interval."
        )
        if floored.any():
            notes[-1] += (
                f" What starts positive stays so: if {listing(labels[floored], 'or')} can be "
                "negative, start it at 0 or below."
            )
    is_size = is_clumping(transform)
    if (poisson := found.vanished & is_size).any():
        notes.append(
            f"The {listing(labels[poisson])} is no more clumped than Poisson error, so its size "
            "has no upper bound. eo.Poisson() fits as well."
        )
    if (collapsed := found.vanished & is_noise & ~is_size).any():
        way_out = (
            "Use eo.infer in place of this fit: it keeps every noise off zero. Or give known "
            "levels, with " + option("fit_noise", False) + "."
        )
        notes.append(
            f"The fit drove the {listing(_noise_names(transform)[collapsed])} to zero, "
            + (
                "and the likelihood grows without bound as it does, because the model can meet a "
                "count exactly. The AIC and the log-likelihood mean nothing here, and standard "
                "errors may be too small. "
                if found.unbounded.any()
                else "so its bands and intervals can be far too narrow, and chance can pass for a "
                "trend. These counts cannot tell one noise from another. "
                if too_narrow(transform, found)
                else "so bands and standard errors may be too narrow. These counts cannot tell "
                "one noise from another. "
            )
            + way_out
        )
    return notes


def vanished_process(transform: ParameterTransform, found: Uncertainty) -> np.ndarray:
    """Tell which coordinates are of a process noise that has fallen to zero."""
    each, model = transform.unknowns.each, transform.unknowns.replicates.fullest.model
    read = names_read(Noise(each.noise.process, 0, each.noise.scale), model)
    levels = [level.positions[0] < model.nstates for level in each.levels]
    is_process = np.array([name in read for name in each.names] + levels)
    return found.vanished & is_process[transform.unknowns.sources]


def too_narrow(transform: ParameterTransform, found: Uncertainty) -> list[str]:
    """Give the caution that goes with every interval of a fit with no process noise left."""
    if not (vanished := vanished_process(transform, found)).any():
        return []
    return [
        f"The fit drove the {listing(_noise_names(transform)[vanished])} to zero, so its intervals "
        "can be too narrow. Use eo.infer in place of this fit: it keeps every noise off zero."
    ]


def is_clumping(transform: ParameterTransform) -> np.ndarray:
    """Tell which coordinates stand for the size of a negative binomial count."""
    unknowns = transform.unknowns
    given = entries(unknowns.each.noise, unknowns.replicates.fullest.model)
    levels = [isinstance(given[k.positions[0]], NegativeBinomial) for k in unknowns.each.levels]
    return np.array([False] * len(unknowns.each.names) + levels)[unknowns.sources]


def _is_noise(transform: ParameterTransform) -> np.ndarray:
    """Tell which coordinates are levels of noise, or positive parameters in one."""
    unknowns = transform.unknowns
    read = names_read(unknowns.each.noise, unknowns.replicates.fullest.model)
    in_text = np.isin(unknowns.each.labels, read)[unknowns.sources]
    return unknowns.is_noise | in_text & transform.is_log


def _may_vanish(transform: ParameterTransform) -> np.ndarray:
    """Tell which coordinates are of positive values that no limit keeps off zero."""
    return transform.is_log & (transform.limits[:, 0] <= 0)


def _noise_names(transform: ParameterTransform) -> np.ndarray:
    unknowns = transform.unknowns
    pairs = zip(unknowns.labels, unknowns.is_noise, strict=True)
    return np.array([label if is_level else f"noise level {label}" for label, is_level in pairs])


def _is_loose(transform: ParameterTransform, x: np.ndarray, found: Uncertainty) -> np.ndarray:
    """Tell which parameters have errors above their own size, and large enough to matter."""
    unknowns = transform.unknowns
    theta, sd = transform.values(x), np.sqrt(found.covariance.diagonal())
    errors, on_axis = sd * transform.derivatives(theta), transform.is_location & ~transform.is_log
    loose = np.where(on_axis, sd > SPAN / 5, errors > np.abs(theta))
    loose &= ~unknowns.is_noise & ~found.vanished & ~found.at_limit
    for i in np.flatnonzero(loose & ~on_axis & (sd < np.inf)):
        series = (unknowns.columns == i).any(axis=1).argmax()
        setup, names = unknowns.replicates.setups[series], unknowns.each.names
        values = dict(zip(names, theta[unknowns.columns[series]].tolist(), strict=False))
        size = influential_size(
            setup.model, names[unknowns.sources[i]], setup.initial.state.x, setup.counts, values, 0
        )
        # The longer the series, the smaller the effects that it should be able to show.
        gaps = np.ptp(setup.counts.counted_times) / median_gap(setup.counts.counted_times)
        loose[i] = errors[i] > size * min(1, 5 / math.sqrt(gaps or 1))
    return loose
