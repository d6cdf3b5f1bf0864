"""Default absolute tolerances, from each state's typical size and the structure of its rate."""

import functools

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from ecoobs.graph.graph import Graph, Lowered, derived, take
from ecoobs.graph.kernel import Kernel

_PROBES = 20
_SAMPLES = 2000  # times at which to look at a rate that depends on them


def absolute(
    system: Lowered,
    times: np.ndarray,
    start: np.ndarray,
    u0: np.ndarray,
    slopes: np.ndarray,
    rtol: float,
) -> np.ndarray:
    """Give each state's default absolute tolerance.

    A state whose rate vanishes with it can recover from any positive value, so it gets purely
    relative error control. So do stages that feed only each other, unless they start at zero.
    """
    sizes = _typical_sizes(system, times, start, u0, slopes)
    stages = _stages(system, times, start, u0[0], sizes) & (start > 0)
    fraction = np.where(multiplicative(system.graph) | stages, 1e-100, max(1e-3 * rtol, 1e-14))
    return np.maximum(fraction * sizes, 1e-280)


@derived
def multiplicative(graph: Graph) -> np.ndarray:
    """Tell which states have a rate that vanishes with them."""
    return np.array([rate.is_zero() for rate in _at_zero(graph)])


def _stages(
    system: Lowered, times: np.ndarray, start: np.ndarray, u: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Tell which states feed each other in a cycle, with no other source, and stay positive."""
    graph = system.graph
    group = _cycles(graph, (True,) * graph.nx)
    if group.any():
        fractions, factors = _probes(graph.nx)
        t = times[0] + fractions * (times[-1] - times[0])
        (inflow,) = _inflow(graph).sweep(t, sizes * factors, u, system.values)
        group = _cycles(graph, (*((inflow >= 0).all(axis=0) & (start >= 0)).tolist(),))
    return group


@functools.lru_cache(maxsize=8)
def _probes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give fractions of the time span, and factors on the states' sizes."""
    random = np.random.default_rng(0)
    return random.random((_PROBES, 1)), 10 ** random.uniform(-3, 3, (_PROBES, count))


@derived
def _at_zero(graph: Graph) -> list[ca.SX]:
    """Give each state's rate when it alone is zero."""
    return [ca.substitute(graph.f[i], graph.x[i], ca.SX(0)) for i in range(graph.nx)]


@derived
def _inflow(graph: Graph) -> Kernel:
    return Kernel.of(graph.arguments, [ca.vertcat(*_at_zero(graph))])


@derived
def _cycles(graph: Graph, among: tuple[bool, ...]) -> np.ndarray:
    """Tell which of these states lie in a strongly connected group whose rates vanish with it."""
    members = np.flatnonzero(among & ~multiplicative(graph))
    found = np.zeros(graph.nx, dtype=bool)
    labels = connected_components(graph.structure[np.ix_(members, members)], connection="strong")[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        group = members[labels == label]
        found[group] = _vanishes(graph, group)
    return found


def _vanishes(graph: Graph, group: np.ndarray) -> bool:
    rates = ca.substitute(take(graph.f, group), take(graph.x, group), ca.SX.zeros(len(group)))
    return all(rate.is_zero() for rate in rates.elements())


def _typical_sizes(
    system: Lowered, times: np.ndarray, start: np.ndarray, u0: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Give each state's size: its start or, from zero, its rate times the fastest time scale."""
    sizes = np.abs(start)
    if sizes.all():
        return sizes
    middle = u0 + slopes * np.diff(times)[:, None] / 2
    samples = min(len(middle), _SAMPLES if system.graph.reads_time else 8)
    rows = np.linspace(0, len(middle) - 1, samples).astype(int)
    rows = np.append(rows, np.abs(middle).argmax(axis=0))
    t, u = (times[rows] + times[rows + 1])[:, None] / 2, middle[rows]
    coupling = np.nan_to_num(np.abs(system.matrices(times[0], start, u[0])[0]), posinf=0)
    rate = max(np.abs(np.linalg.eigvals(coupling)).max(), 1 / (times[-1] - times[0]))
    uneven = np.random.default_rng(0).uniform(0.5, 1, start.size)  # so that no terms cancel
    while not sizes.all():
        (f,) = system.graph.update.sweep(t, sizes * uneven, u, system.values)
        growth = np.nan_to_num(np.abs(f), posinf=0).max(axis=0) / rate
        if not growth[sizes == 0].any():
            growth[:] = sizes[sizes > 0].min(initial=1)
        sizes = np.where(sizes > 0, sizes, growth)
    return sizes
