"""How the counts arise from the state, at the end of a step."""

import functools
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.switching import modes
from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.families import LOG_ROOT_TWO_PI, Family, Site
from ecoobs.statespace.functions import StateFunction
from ecoobs.statespace.log_rates import logs_simplified
from ecoobs.statespace.model import StateSpaceModel, Structure, correlated, noise_root

_LEAST_OUTPUT = 1e-100  # stands for zero, where a count of zero is possible on the log scale


class Observation(StateFunction):
    """``η = h(z)`` on the outputs' scales and ``y ~ p(y | η)``, in a backend `xp`.

    An output that a row does not count is zero, with a zero Jacobian.
    """

    def __init__(self, xp: CasadiBackend, structure: Structure) -> None:
        super().__init__(xp, structure)
        self.families, self.outputs = structure.families, structure.outputs
        self.jumps = modes.in_state(xp.graph, "output")
        self.is_gaussian, self._factor = structure.is_gaussian, structure.measurement_factor

    def time_and_inputs(self, row: Row) -> tuple[Any, Any]:
        """Give the time of the counts, and the inputs then."""
        return row.end, row.next_u

    def mean(self, z: Any, row: Row, p: Any) -> Any:
        """Give h at each column."""
        xp = self.xp
        y = xp.values("output", row.end, self.states.back(z, xp), row.next_u, p)
        seen = row.seen * xp.ones_like(y)
        return seen * self.outputs.to(self._floored(xp.where(seen, y, 1)), xp)

    def linearized(self, z: Any, row: Row, p: Any) -> tuple[Any, Any]:
        """Give h and its Jacobian."""
        xp, x = self.xp, self.states.back(z, self.xp)
        y, H = xp.tangent("output", row.end, x, row.next_u, p)
        y = self._floored(xp.where(row.seen, y, 1))  # what is not counted need have no logarithm
        if not (self.states.is_linear and self.outputs.is_linear):  # the chain rule
            H = self.outputs.derivative(y, xp) * (H.T * (1 / self.states.derivative(x, xp))).T
        return row.seen * self.outputs.to(y, xp), row.seen * H

    def of_particle(self, z: ca.SX, row: Row, p: ca.SX) -> ca.SX:
        """Give `mean` for one state, in fewer operations."""
        y = self.xp.values("output", row.end, self.states.back(z, self.xp), row.next_u, p)
        eta = logs_simplified(self.outputs.to(y, self.xp))
        for j, family in enumerate(self.families):
            if not family.is_normal and family.scale == "log":
                eta[j] = ca.fmax(eta[j], np.log(_LEAST_OUTPUT))
        return ca.if_else(row.seen, eta, 0)

    def sites(self, expected: Any, variance: Any, row: Row, r: Any) -> Site:
        """Give Gaussian stand-ins for the counts. With no `variance` of η, they are Laplace's."""
        if self.is_gaussian:
            return Site(row.y - expected, r, 0)
        kernel = sites_kernel(self.families, variance is None)
        spread = 0 * expected if variance is None else variance
        return Site(*self.xp.call(kernel, expected, spread, row.y, row.seen, r))

    def log_density(self, eta: ca.SX, row: Row, r: ca.SX) -> ca.SX:
        """Give the log-density of a row's counts."""
        if self._factor is not None:
            root = noise_root(self._factor, r * row.seen, self.xp)
            U, variances, _ = self.xp.decorrelate(root @ root.T + ca.diag(1 - row.seen), None)
            deviance = ca.sum1((U @ (row.y - eta)) ** 2 / variances + ca.log(variances))
            return -deviance / 2 - LOG_ROOT_TWO_PI * ca.sum1(row.seen)
        return sum(
            ca.if_else(row.seen[j], family.log_density(eta[j], row.y[j], r[j]), 0)
            for j, family in enumerate(self.families)
        )

    def _floored(self, y: Any) -> Any:
        if self.is_gaussian:
            return y
        rows = [y[j : j + 1, :] for j in range(len(self.families))]
        for j, family in enumerate(self.families):
            if not family.is_normal and family.scale == "log":
                rows[j] = self.xp.maximum(rows[j], _LEAST_OUTPUT)
        return self.xp.vstack(*rows)


def sample_counts(
    structure: Structure, outputs: np.ndarray, r: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draw a count for each output, in natural units. The last axes run over the outputs."""
    normal, counts = random.normal(size=outputs.shape), np.empty_like(outputs)
    normal = correlated(structure.measurement_factor, normal[..., None])[..., 0]
    for j, family in enumerate(structure.families):
        counts[..., j] = family.sample(outputs[..., j], r[..., j], normal[..., j], random)
    return counts


def outputs_on_scales(ssm: StateSpaceModel, z: np.ndarray, t: float, u: np.ndarray) -> np.ndarray:
    """Give η for each row of states, at one time."""
    return _outputs(ssm.system.graph, ssm.structure).sweep(t, z, u, ssm.system.values)[0]


@derived
def _outputs(graph: Graph, structure: Structure) -> Kernel:
    row = Row.of(ca.SX.ones(Row.width(graph.nu, graph.ny)), graph.nu, graph.ny)
    row = row._replace(end=graph.t, next_u=graph.u)
    return Kernel.of(
        graph.arguments, [Observation(CasadiBackend(graph), structure).mean(graph.x, row, graph.p)]
    )


@functools.lru_cache(maxsize=64)
def sites_kernel(families: tuple[Family, ...], laplace: bool) -> Kernel:
    """Compile the sites of a row, from the moments of η, the counts, which are seen, and r."""
    arguments = mean, variance, y, seen, r = [ca.SX.sym("a", len(families)) for _ in range(5)]
    found = []
    for j, family in enumerate(families):
        if laplace:
            site = family.laplace(mean[j], y[j], r[j])
        else:
            site = family.site(mean[j], variance[j], y[j], r[j])
        found.append([ca.if_else(seen[j], a, b) for a, b in zip(site, (0, 1, 0), strict=True)])
    innovations, variances, offsets = (ca.vertcat(*each) for each in zip(*found, strict=True))
    return Kernel.of(arguments, ca.cse([innovations, variances, ca.sum1(offsets)]))
