"""A Kalman filter's log-likelihood as a function of the unknowns: in batches, or with its gradient.

The gradient takes one run of the filter and one run of its adjoint, however many unknowns there
are.
"""

import contextlib
import copy
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.filters.kalman.covariance import FilterConfig, KalmanFilter, backend
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.filters.kalman.recursions import FilterOutput, smooth
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.model import Batch, data_rows
from ecoobs.statespace.parameters.parametric import ParametricModel
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.setup import Setup


class Likelihood:
    """The log-likelihood of one series, on its scales. It is -inf where the filter fails.

    A flow's steps are halved `level` times, whatever θ. `FilterProblem.solve` tells what a θ needs.
    """

    def __init__(self, setup: Setup, unknowns: Unknowns, method: str, level: int = 0) -> None:
        self.setup, self.unknowns, self.method, self.level = setup, unknowns, method, level
        self.models = ParametricModel(setup, unknowns)
        origin = self.models.origin
        self._graph, self._config = origin.system.graph, FilterConfig(method, origin.structure)
        self._problem = FilterProblem(origin, setup.counts, method)
        self.grid = self._problem.grid(level)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.setup, self.unknowns, self.method, self.level)

    def at_level(self, level: int) -> "Likelihood":
        """Give the same with other steps."""
        other = copy.copy(self)
        other.level, other.grid = level, self._problem.grid(level)
        return other

    def filter_at(self, theta: np.ndarray) -> FilterProblem | None:
        """Give the filter at θ, or None if its start, the equilibrium, is lost."""
        ssm = self.models.at(theta)
        return None if ssm is None else FilterProblem(ssm, self.setup.counts, self.method)

    def smoothed(self, batch: Batch, run: int) -> FilterOutput:
        """Run the smoother on these steps, for one run of ``models.batch(thetas)``."""
        return smooth(self.models.origin.run_of(batch, run), self.method, self.grid)

    def values(self, thetas: np.ndarray, heavy: bool = False) -> np.ndarray:
        """Give the log-likelihood at each row of θ, across vector lanes and cores.

        Say `heavy` where thousands will follow: that compiles at once, with faster exp and log.
        """
        batch = self.models.batch(thetas)
        (last,) = _summing(self._graph, self._config, heavy).scan_batch(
            np.hstack([batch.prior, np.zeros((len(thetas), 1))]),
            self.grid.rows,
            *batch.constants(self.grid),
        )
        return np.where(np.isfinite(last[:, -1]), last[:, -1], -np.inf)

    def value(self, theta: np.ndarray) -> float:
        """Give the log-likelihood at one θ."""
        return self._forward(theta)[0]

    def value_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log-likelihood and its gradient. That is NaN where it does not exist."""
        value, gaussians, constants = self._forward(theta)
        gradient = np.full(len(theta), np.nan)
        if value == -np.inf:
            return value, gradient
        in_prior, in_p, *in_variances = _adjoint(self._graph, self._config).scan(
            np.zeros(gaussians.shape[1]),
            gaussians[::-1],
            *(each[::-1] if each.ndim == 2 else each for each in (self.grid.rows, *constants)),
        )
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            in_q, in_r = map(self._by_data_row, in_variances, data_rows(self.grid), constants[1:])
            gradient = self.models.pull_back(theta, Batch(in_prior, in_p.sum(axis=0), in_q, in_r))
        return value, gradient

    def _by_data_row(
        self, reversed_: np.ndarray, rows: np.ndarray, level: np.ndarray
    ) -> np.ndarray:
        if level.ndim == 1:
            return reversed_.sum(axis=0, keepdims=True)
        total = np.zeros((len(self.grid.count_rows), level.shape[1]))
        np.add.at(total, rows, reversed_[::-1])
        return total

    def _forward(self, theta: np.ndarray) -> tuple[float, np.ndarray, tuple[np.ndarray, ...]]:
        if (ssm := self.models.at(theta)) is None:
            return -np.inf, np.empty(0), ()
        constants = ssm.constants(self.grid)
        _, gaussians, terms = _storing(self._graph, self._config).scan(
            ssm.prior, self.grid.rows, *constants
        )
        with np.errstate(all="ignore"):
            total = float(terms.sum())
        return total if np.isfinite(total) else -np.inf, gaussians, constants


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
