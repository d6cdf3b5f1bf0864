"""The moments of the first state, compiled as a function of what they depend on."""

import enum
import functools

import casadi as ca
import numpy as np

from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.frontend import equations
from ecoobs.graph.graph import split, take
from ecoobs.graph.kernel import Kernel
from ecoobs.systems.stochastic.scales import SCALES, Scaling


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
    owners = _owners(units, presents)
    return np.nonzero(owners[:, None] == owners)


def _owners(units: tuple[Unit | str, ...], presents: tuple[int, ...]) -> np.ndarray:
    """Give, for each state, the one whose error it has."""
    return np.where([unit is Unit.PRESENT for unit in units], presents, range(len(units)))


@functools.lru_cache(maxsize=64)
def moments_kernel(
    sources: tuple[Source | str, ...],
    units: tuple[Unit | str, ...],
    names: tuple[str, ...],
    scaling: Scaling,
    presents: tuple[int, ...],
) -> Kernel:
    """Compile the mean and the `related` covariances, end to end.

    The arguments are the values of the `names`, the equilibrium, and the rest: the states that are
    numbers, the standard deviations, the first counts, and which states have one.
    """
    n, (rows, columns) = len(sources), related(units, presents)
    values, equilibrium = ca.SX.sym("values", len(names)), ca.SX.sym("equilibrium", n)
    rest = ca.SX.sym("rest", 4 * n)
    numbers, sd, firsts, widened = split(rest, [n] * 4)
    scope = dict(zip(names, ca.vertsplit(values), strict=False))
    fixed = {Source.NUMBER: ca.vertsplit(numbers), Source.EQUILIBRIUM: ca.vertsplit(equilibrium)}
    x = list[ca.SX]()
    for i, (source, k) in enumerate(zip(sources, presents, strict=True)):
        if isinstance(source, str):
            x.append(equations.evaluate([source], ca.SX(0), scope))
        else:
            x.append(x[k] if source is Source.PRESENT else fixed[source][i])
    mean = scaling.to(ca.vertcat(*x), CasadiBackend)
    sizes, slopes = ca.vertsplit(scaling.size(mean, CasadiBackend)), ca.SX.ones(n)
    for i, (unit, k) in enumerate(zip(units, presents, strict=True)):
        if unit is not Unit.OWN_SIZE:
            sizes[i] = scope[unit] if isinstance(unit, str) else 1
        if unit is Unit.PRESENT and scaling.names[i] != scaling.names[k]:  # the lag's is linear
            slopes[i] = 1 / SCALES[scaling.names[k]].derivative(x[k], CasadiBackend)
    variances = ca.fmax((sd * ca.vertcat(*sizes)) ** 2, widened * (firsts - mean) ** 2)
    owned = take(variances, _owners(units, presents)) * slopes
    covariances = take(owned, rows) * take(slopes, columns)
    return Kernel.of([values, equilibrium, rest], [ca.vertcat(mean, covariances)])


@functools.lru_cache(maxsize=64)
def gradient_kernel(moments: Kernel) -> Kernel:
    """Compile the gradients of a weighted sum of the moments, in the values and the equilibrium."""
    values, equilibrium, _ = arguments = moments.function.sx_in()
    seed = ca.SX.sym("seed", moments.function.nnz_out(0))
    total = ca.dot(seed, moments.function(*arguments))
    return Kernel.of(
        [*arguments, seed], [ca.gradient(total, each) for each in (values, equilibrium)]
    )
