"""A Kalman filter's log-likelihood as a function of the unknowns: in batches, or with its gradient.

The gradient takes one run of the filter and one run of its adjoint, however many unknowns there
are.
"""

import contextlib
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.filters.base import Filter, Likelihood, RowDraws
from ecoobs.filters.diagnostics import Divergence
from ecoobs.filters.kalman.covariance import FilterConfig, KalmanFilter, backend
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.filters.kalman.recursions import (
    FilterOutput,
    FilterPass,
    draw_paths,
    smooth,
    smooth_batch,
)
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.initial import sample_gaussians
from ecoobs.statespace.model import Batch, StateSpaceModel
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.setup import Setup
from ecoobs.support.batch import stratified_normals
from ecoobs.systems.layout import Role

_HELD = 10_000_000  # numbers


class KalmanLikelihood(Likelihood):
    """A Kalman filter's likelihood. `FilterProblem.solve` tells what steps a θ needs."""

    def __init__(self, setup: Setup, unknowns: Unknowns, method: Filter, halvings: int = 0) -> None:
        super().__init__(setup, unknowns, method, halvings)
        origin = self.models.origin
        self._graph, self._config = origin.system.graph, FilterConfig(method.name, origin.structure)

    def filter_at(self, theta: np.ndarray) -> FilterProblem | None:
        """Give the filter at θ, or None if its start, the equilibrium, is lost."""
        ssm = self.models.at(theta)
        return None if ssm is None else FilterProblem(ssm, self.setup.counts, self.method.name)

    def smoothed(self, batch: Batch, run: int) -> FilterOutput:
        """Run the smoother on these steps, for one run of ``models.batch(thetas)``."""
        return smooth(self.models.origin.run_of(batch, run), self.method.name, self.grid)

    def values(self, thetas: np.ndarray, random: Any = None, heavy: bool = False) -> np.ndarray:
        batch = self.models.batch(thetas)
        (last,) = _summing(self._graph, self._config, heavy).scan_batch(
            np.hstack([batch.prior, np.zeros((len(thetas), 1))]),
            self.grid.rows,
            *self.models.origin.batch_constants(self.grid, batch),
        )
        return np.where(np.isfinite(last[:, -1]), last[:, -1], -np.inf)

    def draw_paths(self, thetas: np.ndarray, each: int, random: np.random.Generator) -> np.ndarray:
        ssm, batch, n = self.models.origin, self.models.batch(thetas), self._graph.nx
        z = np.full((len(thetas), each, len(self.grid.count_rows), n), np.nan)
        size = max(1, _HELD // (4 * n * n * len(self.grid.rows)))
        for first in range(0, len(thetas), size):
            passes = {}
            for run in range(len(thetas))[first : first + size]:
                with contextlib.suppress(Divergence):
                    own = ssm.run_of(batch, run)
                    passes[run] = FilterPass(own, self.method.name, self.grid, True, True)
            if passes:
                z[list(passes)] = draw_paths([*passes.values()], each, random).reshape(
                    -1, *z.shape[1:]
                )
        return ssm.structure.states.natural(z.reshape(-1, *z.shape[2:]))

    def draw_rows(self, thetas: np.ndarray, each: int, random: np.random.Generator) -> RowDraws:
        structure, count = self.models.origin.structure, len(thetas) * each
        found = smooth_batch(
            self.models.origin, self.method.name, self.grid, self.models.batch(thetas)
        )

        def drawn(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
            normal = stratified_normals(count, mean.shape[2], random)[:, None]
            return mean.repeat(each, axis=0) + np.sqrt(variance).repeat(each, axis=0) * normal

        z = drawn(found.mean, found.variance)
        if (own := structure.layout.mask(Role.EXOSYSTEM)).any():  # their signal needs them jointly
            values, vectors = np.linalg.eigh(np.nan_to_num(found.exosystem_covariance))
            roots = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
            normal = stratified_normals(count, own.sum(), random)
            shifts = np.einsum("ptij,pj->pti", roots.repeat(each, axis=0), normal)
            z[..., own] = found.mean[..., own].repeat(each, axis=0) + shifts
        outputs = structure.outputs.natural(drawn(found.output_mean, found.output_variance))
        last = sample_gaussians(found.last, each, random)
        return RowDraws(structure.states.natural(z), outputs, structure.states.natural(last))

    def value(self, theta: np.ndarray) -> float:
        """Give the log-likelihood at one θ."""
        return self._forward(theta)[0]

    def value_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log-likelihood and its gradient. That is NaN where it does not exist."""
        value, ssm, gaussians, constants = self._forward(theta)
        gradient = np.full(len(theta), np.nan)
        if ssm is None or value == -np.inf:
            return value, gradient
        in_prior, in_p, *in_variances = _adjoint(self._graph, self._config).scan(
            np.zeros(gaussians.shape[1]),
            gaussians[::-1],
            *(each[::-1] if each.ndim == 2 else each for each in (self.grid.rows, *constants)),
        )
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            levels, table = ssm.levels, ssm.level_table(self.grid)
            by_step = np.hstack(in_variances)[::-1]
            in_levels = levels.pull_back(levels.numbers, levels.values, table, by_step)
            gradient = self.models.pull_back(theta, Batch(in_prior, in_p.sum(axis=0), *in_levels))
        return value, gradient

    def _forward(
        self, theta: np.ndarray
    ) -> tuple[float, StateSpaceModel | None, np.ndarray, tuple[np.ndarray, ...]]:
        if (ssm := self.models.at(theta)) is None:
            return -np.inf, None, np.empty(0), ()
        constants = ssm.constants(self.grid)
        _, gaussians, terms = _storing(self._graph, self._config).scan(
            ssm.prior, self.grid.rows, *constants
        )
        with np.errstate(all="ignore"):
            total = float(terms.sum())
        return total if np.isfinite(total) else -np.inf, ssm, gaussians, constants


@derived
def _step(graph: Graph, config: FilterConfig) -> tuple[list[Any], Any, Any, Any]:
    """Give the arguments of a step, the Gaussian after it, and two forms of its log-likelihood."""
    xp = backend(graph, symbolic=True)
    kalman = KalmanFilter(xp, config)
    symbols = [xp.symbol(size) for size in kalman.sizes()]
    done = kalman.step(*symbols)
    after, loglik, impossible = ca.cse([kalman.pack(done.state), done.loglik, done.contradictions])
    # A count that contradicts certainty is impossible. Skipping it would reward the search.
    return symbols, after, loglik, ca.if_else(impossible, -np.inf, loglik)


@derived
def _storing(graph: Graph, config: FilterConfig) -> Kernel:
    symbols, after, _, term = _step(graph, config)
    return Kernel.of(symbols, [after, symbols[0], term])


@derived
def _summing(graph: Graph, config: FilterConfig, heavy: bool) -> Kernel:
    symbols, after, _, term = _step(graph, config)
    step = Kernel.of(symbols, [after, term]).function
    carry = type(after).sym("carry", after.numel() + 1)
    after, term = step.call([carry[:-1], *symbols[1:]], True, False)
    return Kernel.of([carry, *symbols[1:]], [ca.vertcat(after, carry[-1] + term)], heavy)


@derived
def _adjoint(graph: Graph, config: FilterConfig) -> Kernel:
    symbols, after, loglik, _ = _step(graph, config)
    later, (gaussian, _, *constants) = type(after).sym("adjoint", after.numel()), symbols
    varied = [gaussian, *constants]
    gradient = ca.gradient(loglik + ca.dot(later, after), ca.vertcat(*varied))
    edges = np.cumsum([0, *(each.numel() for each in varied)]).tolist()
    return Kernel.of([later, *symbols], ca.vertsplit(gradient, edges))
