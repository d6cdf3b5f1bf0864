"""The moments of the first state, compiled as a function of what they depend on."""

import enum
import functools

import casadi as ca
import numpy as np

from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.frontend import equations
from ecoobs.graph.graph import split, take
from ecoobs.graph.kernel import Kernel
from ecoobs.systems.scales import SCALES, Scaling


class Source(enum.Enum):
    """Where an initial value comes from, unless that is an equation in the parameters."""

    NUMBER = enum.auto()
    EQUILIBRIUM = enum.auto()
    PRESENT = enum.auto()  # a lag equals the state whose past it holds


class Unit(enum.Enum):
    """What an initial standard deviation is a multiple of, unless that is a parameter."""

    ONE = enum.auto()
    OWN_SIZE = enum.auto()
    PRESENT = enum.auto()  # a lag has no error but that of the state whose past it holds


@functools.lru_cache(maxsize=64)
def related(units: tuple[Unit | str, ...], presents: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Give the pairs of states that have one error between them."""
    owners = np.where([unit is Unit.PRESENT for unit in units], presents, range(len(units)))
    return np.nonzero(owners[:, None] == owners)


@functools.lru_cache(maxsize=64)
def moments_kernel(
    sources: tuple[Source | str, ...],
    units: tuple[Unit | str, ...],
    names: tuple[str, ...],
    scaling: Scaling,
    presents: tuple[int, ...],
) -> Kernel:
    """Compile the mean, the `related` covariances, and the gradients of a weighted sum of both."""
    n, (rows, columns) = len(sources), related(units, presents)
    values, equilibrium = ca.SX.sym("values", len(names)), ca.SX.sym("equilibrium", n)
    rest = ca.SX.sym("rest", 5 * n + len(rows))
    numbers, sd, firsts, widened, seed = split(rest, [n, n, n, n, n + len(rows)])
    scope = dict(zip(names, ca.vertsplit(values), strict=False))
    x, mean, variance, slope = (ca.SX.ones(n) for _ in range(4))
    for i, (source, unit, k) in enumerate(zip(sources, units, presents, strict=True)):
        if isinstance(source, str):
            x[i] = equations.evaluate([source], ca.SX(0), scope)
        else:
            x[i] = {Source.NUMBER: numbers[i], Source.EQUILIBRIUM: equilibrium[i]}.get(source, x[k])
        scale = SCALES[scaling.names[i]]
        mean[i] = scale.to(x[i], CasadiBackend)
        if unit is Unit.PRESENT:
            variance[i] = variance[k]
            if scaling.names[i] != scaling.names[k]:  # then the lag's is the linear
                slope[i] = 1 / SCALES[scaling.names[k]].derivative(x[k], CasadiBackend)
            continue
        if isinstance(unit, str):
            size = scope[unit]
        else:
            size = 1 if unit is Unit.ONE else scale.size(mean[i], CasadiBackend)
        variance[i] = ca.fmax((sd[i] * size) ** 2, widened[i] * (firsts[i] - mean[i]) ** 2)
    covariance = take(variance * slope, rows) * take(slope, columns)
    total = ca.dot(seed, ca.vertcat(mean, covariance))
    gradients = ca.gradient(total, values), ca.gradient(total, equilibrium)
    return Kernel.of([values, equilibrium, rest], [mean, covariance, *gradients])
