"""What a fit minimises, in the coordinates of its search."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ecoobs.errors import EcoobsError
from ecoobs.filters.base import Filter, JointLikelihood
from ecoobs.filters.diagnostics import Divergence
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.inference.fitting.transform import ParameterTransform
from ecoobs.statespace.refinement import refine

_TOLERANCE = 1e-3  # of a flow's steps while searching, in standard deviations
_AGREEMENT = 1e-2  # in log-likelihood, between the search's steps and those laid out for a point
_DIFFERENCE = 1e-4
_JUMP = 0.01  # in log-likelihood, over one such difference
HALVINGS = 4  # more, at most, each time that a point asks for shorter steps


class Point(NamedTuple):
    """The cost at some coordinates, and how often a flow's steps must be halved there."""

    cost: float
    x: np.ndarray
    halvings: int = 0


@dataclass(frozen=True, eq=False)
class FitProblem:
    """Everything that defines a fit, as data that can be sent to another process."""

    transform: ParameterTransform
    method: Filter
    noise_prior: bool = False

    def penalty(self, points: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Give minus the log-prior of the noise, if there is one, and its gradient.

        On a short series the likeliest level of a noise is often zero, and a band of no width
        follows. This prior is proportional to each halvings below its start, and flat above.
        """
        if not self.noise_prior:
            return 0.0, 0.0
        return np.logaddexp(0, -2 * points).sum(axis=-1) / 2, -1 / (1 + np.exp(2 * points))


class Objective:
    """Minus the log-likelihood, with any penalty. It is infinite where the filter fails."""

    def __init__(self, problem: FitProblem) -> None:
        self.problem, self.transform, self.halvings = problem, problem.transform, 0
        self.likelihood = JointLikelihood(self.transform.unknowns, problem.method)
        origin = self.likelihood.parts[0].models.origin
        self.is_discrete = origin.structure.time.discrete
        self.is_traced = origin.system.graph.is_traced

    def with_halvings(self, halvings: int) -> "Objective":
        """Give the same with a flow's steps halved so often."""
        if halvings == self.halvings or self.is_discrete:
            return self
        other = copy.copy(self)
        other.halvings, other.likelihood = halvings, self.likelihood.with_halvings(halvings)
        return other

    def filters_at(self, x: np.ndarray) -> list[FilterProblem]:
        """Give each series' filter at a point; none if a start, the equilibrium, is lost."""
        theta, columns = self.transform.values(x), self.transform.unknowns.columns
        pairs = zip(self.likelihood.parts, columns, strict=True)
        found = [run for part, own in pairs if (run := part.filter_at(theta[own])) is not None]
        return found if len(found) == len(columns) else []

    def value(self, x: np.ndarray) -> float:
        """Give the cost at a point."""
        return float(self.problem.penalty(x)[0] - self.likelihood.value(self.transform.values(x)))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Give the cost at each row."""
        logliks = self.likelihood.values(self.transform.values(points))
        return self.problem.penalty(points)[0] - logliks

    def __call__(self, x: np.ndarray, wanted: Any = True) -> tuple[float, np.ndarray]:
        """Give the cost and its gradient: exact or, where that is not finite, by differences.

        Entries of the gradient outside the mask `wanted` may be NaN.
        """
        theta = self.transform.values(x)
        if self.is_traced:
            loglik, gradient = self.likelihood.value_and_gradient(theta)
        else:  # the adjoint would need second differences of the function, which cost more
            loglik, gradient = self.likelihood.value(theta), np.nan * theta
        if loglik == -np.inf:
            return np.inf, np.zeros(len(x))
        penalty, penalty_gradient = self.problem.penalty(x)
        cost = float(penalty - loglik)
        gradient = penalty_gradient - gradient * self.transform.derivatives(theta)
        if (missing := ~np.isfinite(gradient) & wanted).any():
            gradient[missing] = self._differences(x, cost, np.flatnonzero(missing))
        return cost, gradient

    def refined(self, x: np.ndarray) -> Point:
        """Evaluate with shorter steps, so that no point gains from the errors of long ones."""
        if self.is_discrete:
            return Point(self.value(x), x)
        most_halvings, filters = self.halvings + HALVINGS, self.filters_at(x)
        try:
            runs = [each.solve(False, _TOLERANCE, most_halvings=most_halvings) for each in filters]
        except (Divergence, EcoobsError):
            runs = []
        if not runs:
            return Point(np.inf, x, self.halvings)
        cost = float(self.problem.penalty(x)[0] - sum(run.loglik for run in runs))
        # The last halving changed nothing, so the steps before it will do.
        halvings = max(0, *(run.halvings - 1 for run in runs))
        # Those steps were laid out for the point's own seasons and forcing. The search's are not.
        if filters[0].ssm.structure.free:
            halvings = refine(
                lambda count: self.with_halvings(count).value(x),
                lambda value, _: abs(value - cost),
                _AGREEMENT + 1e-4 * abs(cost),
                range(halvings, most_halvings + 3),
            ).halvings
        return Point(cost, x, halvings)

    def _differences(self, x: np.ndarray, cost: float, which: np.ndarray) -> np.ndarray:
        """Give derivatives by central differences, or one-sided ones beside a failure or a jump."""
        steps = _DIFFERENCE * np.eye(len(x))[which]
        ends = self.transform.clipped(np.stack([x - steps, x + steps]))
        rises = self.values(ends.reshape(-1, len(x))).reshape(2, -1) - cost
        sizes = np.abs(rises)
        is_used = (sizes < np.inf) & (sizes < _JUMP + 100 * sizes[::-1])
        lengths = np.where(is_used, np.abs(ends - x).sum(axis=-1), 0).sum(axis=0)
        below, above = np.where(is_used, rises, 0)
        return (above - below) / np.where(lengths > 0, lengths, 1)
