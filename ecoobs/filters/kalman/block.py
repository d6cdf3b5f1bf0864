"""The graphs of the Kalman filter as a block.

The state is the estimate, in natural units, then the triangle of how far its covariance has moved
from the prior's. Under a very wide prior that would lose its digits, so a map then holds the
covariance itself, with zeros for the prior's. The inputs are the counts, then the plant's inputs.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ecoobs.filters.kalman.covariance import FilterConfig, KalmanFilter
from ecoobs.filters.kalman.linearization import Gaussian
from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.graph import Graph, derived, split
from ecoobs.graph.iteration import Assertion
from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.families import Family
from ecoobs.statespace.model import StateSpaceModel, Structure, noise_root

_MARK = 1e-300


class Constants(NamedTuple):
    """The block's parameter vector: the plant's, the noise, and the prior's covariance."""

    p: ca.SX
    q: ca.SX
    r: ca.SX
    prior: ca.SX

    @staticmethod
    def values(ssm: StateSpaceModel) -> np.ndarray:
        """Give the numbers."""
        n = ssm.system.graph.nx
        prior = ssm.prior[n:].reshape(n, n)[np.triu_indices(n)]
        return np.concatenate([ssm.system.values, ssm.q, ssm.r, prior])

    @staticmethod
    def sizes(graph: Graph) -> list[int]:
        """Give the length of each part."""
        return [graph.nparams, graph.nx, graph.ny, graph.nx * (graph.nx + 1) // 2]


def triangle(matrix: ca.SX) -> ca.SX:
    """Give the distinct entries of a symmetric matrix."""
    return ca.vec(ca.densify(matrix)[ca.Sparsity.lower(matrix.shape[0])].nz[:])


def symmetric(entries: ca.SX) -> ca.SX:
    """Undo `triangle`."""
    return ca.tril2symm(ca.SX(ca.Sparsity.lower(int(np.sqrt(2 * entries.numel()))), entries))


def stored(P: ca.SX) -> ca.SX:
    """Give the states that hold a map's covariance. Not all are zero, even if it is.

    To hold the change from the prior's would lose the digits of a covariance far below that.
    """
    entries = triangle(P)
    entries[0] += _MARK
    return entries


def recalled(entries: ca.SX, prior: ca.SX) -> ca.SX:
    """Undo `stored`. Zeros give the prior's covariance."""
    own = ca.SX(entries)
    own[0] -= _MARK
    return symmetric(ca.if_else(entries[0] == 0, prior, own))


class Counter:
    """Turns a block's inputs into a row of the time grid, and refuses an impossible count.

    That count becomes NaN. Given the outputs' `names`, an assertion also says why.
    """

    def __init__(self, graph: Graph, structure: Structure, names: tuple[str, ...]) -> None:
        self.xp, self.structure = CasadiBackend(graph), structure
        asserts = names and any(f.lowest > -np.inf for f in structure.families)
        reasons = [*map(refusal, names, structure.families)]
        self.nodes = [Assertion(reasons)] if asserts else []

    def row(self, t: ca.SX, y: ca.SX, u: ca.SX) -> Row:
        """Give the row that has these counts at its start. NaN is a missing one."""
        families, seen = self.structure.families, ca.fabs(y) <= np.inf
        y = ca.if_else(seen, y, 1)
        impossible = y < ca.DM([family.lowest for family in families])
        encoded = ca.vertcat(*(family.encode(y[j], self.xp) for j, family in enumerate(families)))
        fault = self.nodes[0](impossible) if self.nodes else ca.if_else(impossible, np.nan, 0)
        return Row(t, self.structure.time.step, t, 0, 1, u, u, seen * encoded + fault, seen)


def refusal(name: str, family: Family) -> str:
    """Say why an output's count is impossible, and what to do."""
    if family.lowest > 0:
        return (
            f"A count of {name} is zero or negative, which the estimator's log scale cannot hold. "
            'For real zeros give it scale="sqrt", or a counting error that allows them: Poisson, '
            "NegativeBinomial, or LogNormal with a limit below=. For 'not counted', pass NaN."
        )
    return (
        f"A count of {name} is negative, which the estimator's noise cannot hold. Give it a Normal "
        "counting error. For 'not counted', pass NaN."
    )


@derived
def discrete_filter(
    graph: Graph, config: FilterConfig, names: tuple[str, ...], current: bool, wide: bool
) -> Graph:
    """Correct and then predict. The output has the correction if it is `current`."""
    xp, sizes = CasadiBackend(graph), Constants.sizes(graph)
    kalman, scaling = KalmanFilter(xp, config), config.structure.states
    counter = Counter(graph, config.structure, names)

    def build(t: ca.SX, state: ca.SX, signals: ca.SX, constants: ca.SX) -> tuple[ca.SX, ca.SX]:
        x, spread = split(state, [graph.nx, sizes[-1]])
        p, q, r, prior = split(constants, sizes)
        row = counter.row(t, *split(signals, [graph.ny, graph.nu]))
        P = recalled(spread, prior) if wide else symmetric(prior + spread)
        before = Gaussian(scaling.to(x, xp), P)
        corrected = kalman.correct(before, row, p, r).state
        mean, P, _ = kalman.predict(corrected, row, p, q)
        update = ca.vertcat(scaling.back(mean, xp), stored(P) if wide else triangle(P) - prior)
        return update, scaling.back(corrected.mean, xp) if current else x

    nodes = [*counter.nodes, *graph.opaque]
    return Graph(graph.nx + sizes[-1], graph.ny + graph.nu, sum(sizes), build, nodes)


@derived
def kalman_bucy(graph: Graph, structure: Structure) -> Graph:
    """Filter on the scales, with the mean's rate put back in natural units."""
    xp, sizes, scaling = CasadiBackend(graph), Constants.sizes(graph), structure.states
    observation = KalmanFilter(xp, FilterConfig("ekf", structure)).observation
    counter = Counter(graph, structure, ())  # a flow's solver would call an assertion too often

    def build(t: ca.SX, state: ca.SX, signals: ca.SX, constants: ca.SX) -> tuple[ca.SX, ca.SX]:
        (x, moved) = split(state, [graph.nx, sizes[-1]])
        (y, u) = split(signals, [graph.ny, graph.nu])
        p, q, r, prior = split(constants, sizes)
        mean, P, row = scaling.to(x, xp), symmetric(prior + moved), counter.row(t, y, u)
        z = ca.SX.sym("z", graph.nx)
        at = scaling.back(z, xp)
        drift = scaling.derivative(at, xp) * graph.update.function(t, at, u, p)
        A = ca.substitute(ca.jacobian(drift, z), z, mean)
        expected, H = observation.linearized(mean, row, p)
        of_counts = noise_root(structure.measurement_factor, r * row.seen, xp)
        of_states = noise_root(structure.process_factor, q, xp)
        K = P @ ca.solve(of_counts @ of_counts.T + ca.diag(1 - row.seen), H).T
        correction = K @ (row.y - expected) / scaling.derivative(x, xp)
        change = A @ P + P @ A.T + of_states @ of_states.T - K @ H @ P
        return ca.vertcat(graph.update.function(t, x, u, p) + correction, triangle(change)), x

    return Graph(graph.nx + sizes[-1], graph.ny + graph.nu, sum(sizes), build, graph.opaque)
