"""The most probable states over a window of counts, within bounds.

The unknowns are standard normal noises w, so a covariance may be singular::

    minimise    Σ ½ |w[j]|² - log p(y[j] | z[j])
    subject to  z[j] = a[j] + G[j] w[j],   low <= z[j] <= high
                a[0] = m,  G[0] G[0]ᵀ = P;   a[j] = φ(z[j-1]),  G[j] G[j]ᵀ = Q

The method is the iterative LQR: a Riccati recursion back over the window gives the Gauss-Newton
step as a feedback law, and the model runs forward under it, with backtracking. The bounds enter
by an augmented Lagrangian. One iteration is one step of a `Loop`, so the whole solve compiles.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ecoobs.filters.kalman.covariance import FilterConfig, KalmanFilter
from ecoobs.filters.kalman.linearization import ROUNDING
from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.graph import Graph
from ecoobs.graph.kernel import dense_column
from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.model import Structure, noise_root

_MOST_ITERATIONS = 2000
# Squared Newton decrements, which are squared distances from the optimum in standard deviations.
_EXACT, _CLOSE = 1e-13, 1e-6
_ROUNDING = 1e-9  # of the cost, which an exact map's tolerance sets
_FIRST_PENALTY, _LAST_PENALTY = 1e2, 1e22  # in units of a state's prior precision
FAILURES = (
    "The moving-horizon estimator's model has no finite value along its estimates. On the log "
    "scale, the model must keep every population above zero.",
    "The moving-horizon estimator finds no course of the model that keeps within its bounds. "
    "Widen them, or allow process noise and doubt about the start.",
    "The moving-horizon estimator's solve does not converge. The model may have a kink or a jump "
    "there, or fit the counts very badly. Shorten the horizon, allow more noise, or use the EKF.",
)


class Bound(NamedTuple):
    """``sign * (z[state] - value) <= 0``, on the state's scale."""

    state: int
    sign: int
    value: float


class Window(NamedTuple):
    """One problem. The first stages may be empty, and then pass the arrival's Gaussian on."""

    mean: Any
    covariance: Any
    rows: Any  # a column for each stage, as are the next two
    filled: Any
    guesses: Any
    p: Any
    q: Any
    r: Any


class Plan(NamedTuple):
    """A path, and the law ``w + length k + K (a' - a)`` that improves it, stage by stage."""

    z: Any
    a: Any
    w: Any
    k: Any
    K: Any
    cost: Any
    decrement: Any


class Search(NamedTuple):
    """What the solver carries besides its plan."""

    multipliers: Any
    penalty: Any
    violation: Any  # when the multipliers were last updated
    length: Any  # of the next step; at zero, the path is only evaluated again
    count: Any
    failure: Any


class Penalty(NamedTuple):
    """``Σ (max(0, λ + ρc)² - λ²)/2ρ`` for the bounds ``c <= 0``, with its derivatives in z."""

    cost: Any
    slopes: Any
    curvatures: Any
    multipliers: Any  # the next λ
    violation: Any  # Σ (next λ - λ)²/ρ
    hold: Any


def flat(parts: Any) -> ca.SX:
    """Lay matrices end to end."""
    return ca.vertcat(*(dense_column(ca.SX(each)) for each in parts))


def _symbols(*shapes: tuple[int, int]) -> list[ca.SX]:
    return [ca.SX.sym("entry", *shape) for shape in shapes]


class Solver:
    """Builds the start and the step of the loop, for windows of so many `stages`."""

    def __init__(
        self, graph: Graph, structure: Structure, stages: int, bounds: tuple[Bound, ...]
    ) -> None:
        self.xp, self.structure, self.bounds = CasadiBackend(graph), structure, bounds
        self.kalman, n = KalmanFilter(self.xp, FilterConfig("ekf", structure)), graph.nx
        by_stage = [(rows, stages) for rows in (Row.width(graph.nu, graph.ny), 1, n)]
        constants = [(size, 1) for size in (graph.nparams, n, graph.ny)]
        self.window = Window(*_symbols((n, 1), (n, n), *by_stage, *constants))
        self.plan = Plan(*_symbols(*[(n, stages)] * 4, (n, n * stages), (1, 1), (1, 1)))
        self.search = Search(*_symbols((len(bounds), stages), *[(1, 1)] * 5))

    def functions(self) -> tuple[ca.Function, ca.Function]:
        """Give the loop. Its carry is ``[running, the last state, plan, search]``."""
        n, window = self.xp.graph.nx, flat(self.window)
        carry = flat([*_symbols((1 + n, 1)), *self.plan, *self.search])
        step = ca.if_else(carry[0], self._step(), carry)
        return (
            ca.Function("start", [window], [ca.cse(self._start())]),
            ca.Function("step", [carry, window], [ca.cse(step)]),
        )

    def _start(self) -> ca.SX:
        """Begin with a law that follows the guesses as closely as the noise allows."""
        guesses, S = self.window.guesses, ca.diag(1e4 / self._variances())
        gains = ca.horzcat(*(-_inverse(G, S) @ G.T @ S for G in self._factors()))
        plan = Plan(guesses, guesses, 0 * guesses, 0 * guesses, gains, np.inf, np.inf)
        search = Search(0 * self.search.multipliers, _FIRST_PENALTY, np.inf, 0, 0, 0)
        return flat([1, guesses[:, -1], *plan, *search])

    def _step(self) -> ca.SX:
        old, (multipliers, penalty, earlier, length, count, _) = self.plan, self.search
        new, bounds = self._improved()
        # Close to the optimum, rounding hides the fall in the cost, but not that in the slope.
        rounding = _ROUNDING * (1 + ca.fabs(old.cost))
        flattens = (new.cost < old.cost + rounding) * (new.decrement < old.decrement / 2 + _EXACT)
        falls = new.cost < old.cost - 0.1 * length * old.decrement
        is_tired = ca.logic_or(length < 1e-9, count > _MOST_ITERATIONS / 4)
        settles = is_tired * (new.decrement < _CLOSE) + (new.decrement < _EXACT) > 0
        is_finite = ca.fabs(new.cost) + new.decrement < np.inf
        accepted = is_finite * ((length == 0) + falls + flattens + settles > 0)

        stepped = accepted * (length > 0)
        done = stepped * bounds.hold * settles
        is_near = ca.logic_or(settles, new.decrement < 1e-4 * ca.fmin(1, bounds.violation))
        updates = stepped * (1 - bounds.hold) * is_near
        is_stuck = ca.logic_or(length < 1e-14, count > _MOST_ITERATIONS) * (length > 0) * (1 - done)
        failure = ca.if_else(is_stuck + (length == 0) * (1 - accepted), 1 + 2 * (count > 0), 0)
        failure = ca.if_else((penalty > _LAST_PENALTY) + failure * (penalty > 1e10), 2, failure)
        search = Search(
            ca.if_else(updates, bounds.multipliers, multipliers),
            ca.if_else(updates * (bounds.violation > 1e-3 * earlier), 10 * penalty, penalty),
            ca.if_else(updates, bounds.violation, earlier),
            ca.if_else(accepted, 1 - updates, 0.4 * length),
            count + 1,
            failure,
        )
        plan = ca.if_else(accepted, flat(new), flat(old))
        last = ca.if_else(failure, np.nan, new.z[:, -1])
        return flat([ca.logic_not(done + failure), last, plan, *search])

    def _improved(self) -> tuple[Plan, Penalty]:
        """Take the step, and plan the next."""
        factors = self._factors()
        z, a, w, jacobians = self._forward(factors)
        n, stages = z.shape
        bounds = self._penalty(z, a)
        cost, S, s = ca.sumsqr(w) / 2 + bounds.cost, ca.SX(n, n), ca.SX(n, 1)
        k, K, decrement = [], [], 0
        for j in reversed(range(stages)):
            deviance, slope, curvature = self._misfit(z[:, j], self._row(j))
            cost, G = cost + deviance, factors[j]
            S, s = S + curvature + ca.diag(bounds.curvatures[:, j]), s + slope + bounds.slopes[:, j]
            inverse, gradient = _inverse(G, S), w[:, j] + G.T @ s
            k.append(-inverse @ gradient)
            K.append(-inverse @ (G.T @ S))
            decrement -= gradient.T @ k[-1]
            # The cost to go from the state before, in Joseph's form, which stays positive.
            KF = K[-1] @ jacobians[j]
            closed = jacobians[j] + G @ KF
            S = self.xp.triangle(closed.T @ S @ closed + KF.T @ KF)
            s = closed.T @ s + KF.T @ w[:, j]
        return Plan(z, a, w, ca.horzcat(*k[::-1]), ca.horzcat(*K[::-1]), cost, decrement), bounds

    def _forward(self, factors: list[ca.SX]) -> tuple[ca.SX, ca.SX, ca.SX, list[ca.SX]]:
        """Run the model under the plan's law. Give z, a, w and the Jacobians that lead to them."""
        window, plan, n = self.window, self.plan, self.xp.graph.nx
        stages, a, F = list[Any](), window.mean, ca.SX(n, n)
        for j, (G, K) in enumerate(zip(factors, ca.horzsplit(plan.K, n), strict=True)):
            if j:
                z, filled = stages[-1][0], window.filled[j - 1]
                a, F = self.kalman.transition.linearized(z, self._row(j - 1), window.p)
                a, F = self.xp.either(filled, (a, F), (z, ca.SX.eye(n)))
            w = plan.w[:, j] + self.search.length * plan.k[:, j] + K @ (a - plan.a[:, j])
            stages.append((a + G @ w, a, w, F))
        z, a, w, jacobians = zip(*stages, strict=True)
        return ca.horzcat(*z), ca.horzcat(*a), ca.horzcat(*w), list(jacobians)

    def _misfit(self, z: ca.SX, row: Row) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Give minus the log-density of a row's counts, its gradient and Gauss-Newton Hessian."""
        observation, r = self.kalman.observation, self.window.r
        expected, H = observation.linearized(z, row, self.window.p)
        innovation, variance, _ = observation.sites(expected, None, row, r)
        root = noise_root(self.structure.measurement_factor, variance * row.seen, self.xp)
        weighted = ca.solve(root @ root.T + ca.diag(1 - row.seen), H).T
        return -observation.log_density(expected, row, r), -weighted @ innovation, weighted @ H

    def _penalty(self, z: ca.SX, a: ca.SX) -> Penalty:
        old, variances, filled = self.search.multipliers, self._variances(), self.window.filled
        sizes = self.structure.states.size(ca.horzcat(z, a), self.xp)
        slopes, curvatures, new = ca.SX(*z.shape), ca.SX(*z.shape), ca.SX(old)
        cost, violation, hold = 0, 0, 1
        for b, (i, sign, value) in enumerate(self.bounds):
            rho = self.search.penalty / variances[i]
            excess = ca.fmax(sign * (z[i, :] - value), -old[b, :] / rho) * filled
            is_active = (excess > -old[b, :] / rho) * filled
            new[b, :] = is_active * (old[b, :] + rho * excess)
            slopes[i, :] += sign * new[b, :]
            curvatures[i, :] += rho * is_active
            cost += ca.dot(excess, old[b, :] + new[b, :]) / 2
            violation += rho * ca.sumsqr(excess)
            tolerance = 1e-10 * ca.mmax(sizes[i, :]) + 1e-14 * ca.sqrt(variances[i])
            hold *= ca.mmax(ca.fabs(excess)) <= tolerance
        return Penalty(cost, slopes, curvatures, new, violation, hold)

    def _row(self, j: int) -> Row:
        return Row.of(self.window.rows[:, j], self.xp.graph.nu, self.xp.graph.ny)

    def _factors(self) -> list[ca.SX]:
        """Give G for each stage."""
        P = self.window.covariance
        noise = noise_root(self.structure.process_factor, self.window.q, self.xp)
        W = self.xp.whiten(P, ROUNDING * ca.fabs(ca.diag(P)))
        return [ca.tril(P @ W.T), *(noise * each for each in self.window.filled.elements()[:-1])]

    def _variances(self) -> ca.SX:
        """Give a positive variance for each state, which sets the units of the penalties."""
        window = self.window
        sizes = self.structure.states.size(window.guesses, self.xp)
        return ca.diag(window.covariance) + window.q + 1e-10 * ca.sum2(sizes**2) + 1e-100


def _inverse(G: ca.SX, S: ca.SX) -> ca.SX:
    """Give the inverse of ``I + Gᵀ S G``. Only rounding can put one of its pivots under 1."""
    identity = ca.SX.eye(G.shape[1])
    pivots, upper, order = ca.ldl(ca.tril2symm(ca.tril(identity + G.T @ S @ G)), False)
    return ca.ldl_solve(identity, ca.fmax(pivots, 1), upper, order)
