"""The linear matrix inequalities (LMIs) of quadratic stability on a polytope.

Let D be a vertex of the Jacobians of the error's rate: ``A - KC`` for a flow, and
``(A - KC - I) / h`` for a map of step h. Then ``sqrt(eᵀ P e)`` decays at the rate α if::

    DᵀP + PD + h DᵀPD + 2bP < 0,    P > 0

For a flow h = 0 and b = α; for a map ``b = (1 - exp(-2αh)) / 2h``. To design K, substitute
``Y = PK``, and take the Schur complement of the term in h. `verified` checks the solver's result.

References
----------
S. Boyd, L. El Ghaoui, E. Feron and V. Balakrishnan, Linear Matrix Inequalities in System and
Control Theory, SIAM, 1994.
"""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecoobs.analysis.linear import spectrum
from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.analysis.linear.rates import deadbeat_rate
from ecoobs.analysis.linear.subspace import natural_units
from ecoobs.errors import EcoobsError, quiet
from ecoobs.graph.verified.intervals import EPS, TINY
from ecoobs.observers.lmi.enclosure import MAX_TERMS, NotProved, Polytope
from ecoobs.support.batch import progress
from ecoobs.systems.timebase import Flow, TimeBase

_ROUNDS = 40
_FIRST = 8  # vertices that the solver starts with
TOLERANCE = 0.005  # how near the search comes to the best rate that can be proved
_BISECTIONS = 30
_SLACKS = (1e-6, 1e-3, 0.1, 0.5)  # of the rate, given up to rounding; a deadbeat map needs most


class Solution(NamedTuple):
    """A Lyapunov matrix and a gain, in scaled units."""

    P: np.ndarray
    K: np.ndarray


def solver() -> Any:
    """Give cvxpy, which is optional and slow to import."""
    try:
        return importlib.import_module("cvxpy")
    except ImportError:
        raise EcoobsError(
            "Certificates and gains for a box need cvxpy, which is not installed. It comes with "
            "the extra 'certify' of ecoobs-control, or by itself: python -m pip install cvxpy"
        ) from None


def shift(rate: float, time: TimeBase) -> float:
    """Give the b of a decay rate."""
    return float(-np.expm1(-2 * rate * time.step) / (2 * time.step)) if time.discrete else rate


def lyapunov_derivative(D: np.ndarray, P: np.ndarray, step: float) -> np.ndarray:
    """Give the matrix of the change of ``eᵀ P e`` per unit time, at each vertex."""
    PD = P @ D
    return PD + PD.mT + step * D.mT @ PD


class Inequalities:
    """A polytope's inequalities, in units of state, output and time that suit it.

    The solver sees only the vertices that have mattered so far, and the rest are checked.
    """

    def __init__(self, polytope: Polytope) -> None:
        vertices, self.time, n = polytope.vertices, polytope.time, len(polytope.extent)
        largest = np.abs(vertices).max(axis=0)
        linear = Linearization(largest[:n], largest[n:], polytope.extent, Flow(), 0)
        self.units = natural_units(linear)
        outputs = np.linalg.norm(largest[n:] * self.units, axis=1)
        self.output_units = np.where(outputs > 0, outputs, 1)
        self.typical_rate = spectrum.rate_bound(largest[:n], Flow()) or 1 / self.time.step
        self.A = vertices[:, :n] * self.units / self.units[:, None] / self.typical_rate
        self.C = vertices[:, n:] * self.units / self.output_units[:, None]
        self._step = self.time.step * self.typical_rate if self.time.discrete else 0
        self._active = set(np.linspace(0, len(vertices) - 1, _FIRST).astype(int).tolist())

    def rates(self, P: np.ndarray, K: np.ndarray) -> np.ndarray:
        """Give the decay rate that P shows at each vertex."""
        root = np.linalg.cholesky(P).T
        D = root @ (self.A - K @ self.C) @ np.linalg.inv(root)
        worst = np.linalg.eigvalsh(lyapunov_derivative(D, np.eye(len(P)), self._step))[:, -1]
        if not self.time.discrete:
            return -worst / 2 * self.typical_rate
        return -np.log1p(np.maximum(worst * self._step, 1e-15 - 1)) / (2 * self.time.step)

    def lyapunov(self, rate: float, guess: np.ndarray) -> np.ndarray | None:
        """Find a P that proves a rate with no further gain. The guess conditions the problem."""
        cp, n, root = solver(), len(guess), np.linalg.cholesky(guess).T
        P, _ = _basis(n, 0)
        K = np.zeros((n, self.C.shape[1]))

        def solve(chosen: list[int]) -> Solution | None:
            v, margin = cp.Variable(len(P)), cp.Variable()
            D = root @ self.A[chosen] @ np.linalg.inv(root)
            blocks = -lyapunov_derivative(D[:, None], P, self._step) - 2 * self._shift(rate) * P
            # Dividing by the size of D keeps the margin comparable with that of P.
            blocks /= max(np.abs(D).max(), 1e-300)
            constraints = [_sum(block, v) >> margin * np.eye(n) for block in (*blocks, P)]
            constraints.append(np.trace(P, axis1=1, axis2=2) @ v == n)
            if not _solved(cp.Maximize(margin), constraints) or margin.value <= 0:
                return None
            return Solution(root.T @ np.tensordot(v.value, P, 1) @ root, K)

        found = self._solve_all_vertices(solve, rate)
        return None if found is None else found.P

    def gain(self, rate: float) -> np.ndarray | None:
        """Find a small gain, in the model's units, for which some P proves a rate."""
        cp, (m, n) = solver(), self.C.shape[1:]
        P, Y = _basis(n, m)  # Y stands for P K

        def solve(chosen: list[int]) -> Solution | None:
            v, cost = cp.Variable(len(P)), cp.Variable((m, m), symmetric=True)
            PD = P @ self.A[chosen, None] - Y @ self.C[chosen, None]
            blocks = -PD - PD.mT - 2 * self._shift(1.01 * rate) * P
            if self._step:
                side = np.sqrt(self._step) * PD
                blocks = np.block([[blocks, side.mT], [side, np.broadcast_to(P, PD.shape)]])
            lyapunov, product = _sum(P, v), _sum(Y, v)
            constraints = [_sum(block, v) >> 0 for block in blocks]
            constraints += [
                lyapunov >> np.eye(n),
                cp.bmat([[lyapunov, product], [product.T, cost]]) >> 0,
            ]
            # The first term bounds the square of the gain. The second keeps the overshoot small.
            goal = cp.trace(cost) + self._shift(rate) ** 2 * cp.trace(lyapunov)
            if not _solved(cp.Minimize(goal), constraints):
                return None
            found = np.tensordot(v.value, P, 1)
            return Solution(found, np.linalg.solve(found, np.tensordot(v.value, Y, 1)))

        found = self._solve_all_vertices(solve, rate)
        # K corrects a rate here, but the gain of a map corrects a whole step.
        scale = self.typical_rate * self.time.step * self.units[:, None] / self.output_units
        return None if found is None else found.K * scale

    def _shift(self, rate: float) -> float:
        return shift(rate, self.time) / self.typical_rate

    def _solve_all_vertices(
        self, solve: Callable[[list[int]], Solution | None], rate: float
    ) -> Solution | None:
        """Solve by constraint generation: add violated vertices until there are none."""
        for _ in range(_ROUNDS):
            try:
                if (found := solve(sorted(self._active))) is None:
                    return None
                rates = self.rates(*found)
            except np.linalg.LinAlgError:
                return None
            failed = np.argsort(rates)[: np.count_nonzero(~(rates > rate))]
            if not failed.size:
                return found
            if failed[0] in self._active:  # the solver has reached the end of its accuracy
                return None
            # The worst vertices are neighbours and nearly redundant, so add a spread of them.
            self._active.update(failed[[0, failed.size // 16, failed.size // 4]].tolist())
        return None


def _basis(n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Give a basis of the pairs of a symmetric n by n matrix and an n by m one."""
    rows, columns = np.triu_indices(n)
    count, k = len(rows) + n * m, np.arange(len(rows))
    P = np.zeros((count, n, n))
    P[k, rows, columns] = P[k, columns, rows] = 1
    return P, np.eye(count)[:, len(rows) :].reshape(count, n, m)


def _sum(matrices: np.ndarray, weights: Any) -> Any:
    """Combine a stack of matrices. cvxpy compiles this far faster than products of matrices."""
    flat = matrices.reshape(len(matrices), -1).T @ weights
    return solver().reshape(flat, matrices.shape[1:], order="C")


def _solved(objective: Any, constraints: Sequence[Any]) -> bool:
    cp = solver()
    problem = cp.Problem(objective, constraints)
    try:
        with quiet():
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def prove(polytope: Polytope, enough: float = np.inf) -> tuple[float, np.ndarray]:
    """Give a rate and a P for which `verified` holds, or raise `NotProved`.

    The search may stop at a rate that is `enough`. The full search then gives at least as much.
    """
    problem, time, n = Inequalities(polytope), polytope.time, len(polytope.extent)
    rates = np.linalg.eigvals(problem.A) * problem.typical_rate
    poles = 1 + rates * time.step if time.discrete else rates
    high = float(time.decay_rates(poles).min())
    if high <= 0:
        raise NotProved(
            "at a corner of the box, the linearised error does not die away"
            if polytope.exact
            else "the enclosure of the Jacobians over the box holds one for which the error does "
            "not die away"
        )
    high = min(high, deadbeat_rate(time))

    best_rate, best_P = 0.0, np.eye(n)
    low, target, P = 0.0, 0.0, np.eye(n)
    for _ in progress(range(_BISECTIONS), "Proving"):
        if (better := problem.lyapunov(target, P)) is None:
            high = target
        else:
            P, low = better, float(problem.rates(better, np.zeros((n, 0))).min())
            scaled = P / np.linalg.eigvalsh(P)[-1] / np.outer(problem.units, problem.units)
            scaled = (scaled + scaled.T) / 2
            claims = (low * (1 - slack) for slack in _SLACKS)
            if (rate := next((r for r in claims if verified(polytope, scaled, r)), 0)) > best_rate:
                best_rate, best_P = rate, scaled
        if high <= low * (1 + TOLERANCE) or best_rate > enough:
            break
        target = (low + high) / 2
    if best_rate:
        return best_rate, best_P
    if not low:
        raise NotProved("no one quadratic Lyapunov function was found for all of the box")
    raise NotProved("the solver's Lyapunov function is too marginal to be checked beyond rounding")


def verified(polytope: Polytope, P: np.ndarray, rate: float) -> bool:
    """Tell whether ``sqrt(eᵀ P e)`` is sure to decay at this rate, rounding errors included.

    The inequality is convex in the Jacobian, so what holds at the vertices holds between them.
    """
    time = polytope.time
    step, b = time.step if time.discrete else 0, shift(rate, time)
    # Bounds the relative error of the vertices and of two matrix products, with room to spare.
    rounding = 4 * (MAX_TERMS + len(P) + 8) * EPS
    with np.errstate(all="ignore"):
        decrease = -lyapunov_derivative(polytope.vertices, P, step) - 2 * b * P
        error = rounding * (lyapunov_derivative(polytope.size, np.abs(P), step) + 2 * b * np.abs(P))
        sound = rate > 0 and np.array_equal(P, P.T) and _positive_definite(P, 0 * P, rounding)
        return sound and _positive_definite(decrease, error + TINY, rounding)


def _positive_definite(matrices: np.ndarray, error: np.ndarray, rounding: float) -> bool:
    """Tell whether every symmetric matrix within `error` of these is positive definite.

    It is if some congruence makes it diagonally dominant, however that congruence was found.
    """
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))[..., None] ** -0.5
    try:
        T = np.linalg.inv(np.linalg.cholesky(matrices * diagonal * diagonal.mT)) * diagonal.mT
    except np.linalg.LinAlgError:
        return False
    error_bound = np.abs(T) @ (error + rounding * np.abs(matrices)) @ np.abs(T).mT
    distance = np.abs(T @ matrices @ T.mT - np.eye(len(error))) + error_bound
    return bool((distance.sum(axis=-1) < 0.9).all())
