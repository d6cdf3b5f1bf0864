"""What every method of estimating the states must offer.

A method is a `Filter`. It estimates the states from a table, gives the likelihood to `fit` and
`infer`, and makes a block for loops; or it refuses, by name, what it cannot do. Each of these runs
as one compiled recurrence, so none is called once a step.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ecoobs.errors import ArgumentError
from ecoobs.graph.graph import Graph
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.statespace.parameters.parametric import ParametricModel
from ecoobs.statespace.parameters.replicates import JointUnknowns
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.residuals import Residuals
from ecoobs.statespace.setup import Setup
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise


@dataclass(frozen=True, eq=False)
class Task:
    """A model, its noise, the moments of its first state, and counts. It can be pickled."""

    model: Model
    noise: Noise
    prior: np.ndarray
    counts: Counts
    strict: bool = False  # as for `pulse_rule`

    def __reduce__(self) -> tuple[Any, ...]:
        return Task, (self.model, self.noise, self.prior, self.counts, self.strict)

    @functools.cached_property
    def ssm(self) -> StateSpaceModel:
        """The state-space model."""
        return StateSpaceModel.of(self.model, self.noise, self.prior, self.counts, (), self.strict)


class Filter:
    """A method of estimating the states.

    Attributes
    ----------
    name : str
        What ``method=`` calls it.
    is_random : bool
        Whether it simulates the model. It then follows extinction, and its likelihood is noisy.
    can_filter : bool
        Whether it can leave the later counts out.
    """

    name: str
    is_random, can_filter = False, True

    def __str__(self) -> str:
        return self.name.upper()

    @property
    def kalman(self) -> Filter:
        """The Kalman filter that stands in for it where noise is estimated or steps are chosen."""
        raise NotImplementedError

    def check(
        self, model: Model, ssm: StateSpaceModel, counts: Counts | None, instead: str = "iterated"
    ) -> None:
        """Refuse counts that it cannot take, and recommend the method `instead`."""

    def run(self, task: Task, smooth: bool) -> FilterResult:
        """Estimate the states at each row, from the counts up to it or, if `smooth`, from all."""
        raise ArgumentError(f'method="{self.name}" cannot estimate from a table of counts.')

    def likelihood(self, setup: Setup, unknowns: Unknowns, halvings: int) -> Likelihood:
        """Give the likelihood of one series as a function of the unknowns."""
        raise ArgumentError(f'method="{self.name}" gives no likelihood for unknown parameters.')

    def block(
        self, ssm: StateSpaceModel, names: tuple[str, ...], current: bool, wide: bool
    ) -> Graph:
        """Give the graph of a block whose state starts at the prior, and takes a row at each step.

        It refuses an impossible count of the outputs `names`. Its output uses the present count if
        it is `current`. It holds its covariance in another way if the prior is very `wide`.
        """
        raise ArgumentError(f'method="{self.name}" cannot run as a block.')

    def memory(self, model: Model) -> int:
        """Count the states of the `block` that follow its estimates and their covariance."""
        return 0


class FilterResult:
    """What a method says of the states at each row of its `counts`, in natural units.

    A band's part i is that of the chance ``BAND[i]``. A method with no bands has only the first.

    Attributes
    ----------
    notes, doubts : sequence of str
        Why the method may not suit these counts, and what is to be warned of.
    innovations, innovation_variance : ndarray or None
        On the outputs' scales.
    """

    model: Model
    counts: Counts
    title: str
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()
    loglik: float | None = None
    innovations: np.ndarray
    innovation_variance: np.ndarray | None = None

    def states(self, i: int) -> np.ndarray | None:
        """Give a part of the band of the states, as (rows, states)."""
        raise NotImplementedError

    def parameters(self, i: int) -> np.ndarray | None:
        """Give the same for the disturbed parameters."""
        raise NotImplementedError

    def predicted(self, i: int) -> np.ndarray | None:
        """Give the same for a further count of each output."""
        raise NotImplementedError

    def residuals(self) -> Residuals | None:
        """Give the quantile residuals of the counts, if the method predicts their distribution."""
        return None

    def count_loglik(self) -> float | None:
        """Give the log-density of the counts in natural units."""
        return self.loglik

    def draw_paths(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw whole paths given all the counts, as (draws, rows, states)."""
        raise NotImplementedError

    def draw_last(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw the state at the last row, as (draws, states)."""
        raise NotImplementedError

    def continued(self, rows: Counts) -> FilterResult | None:
        """Go on over rows with no counts, the first of them at the last time. None: simulate."""
        return None


class RowDraws(NamedTuple):
    """Draws that are right at each row alone, in natural units. Those of a θ that fails are NaN."""

    states: np.ndarray  # (draws, rows, states)
    outputs: np.ndarray | None  # likewise, unless they follow from the states
    last: np.ndarray  # (draws, states), jointly


class Likelihood:
    """The log-likelihood of one series, on its scales. A flow's steps are halved so often."""

    def __init__(self, setup: Setup, unknowns: Unknowns, method: Filter, halvings: int = 0) -> None:
        self.setup, self.unknowns, self.method, self.halvings = setup, unknowns, method, halvings
        self.models = ParametricModel(setup, unknowns)
        self._intervals = self.models.origin.intervals(setup.counts)
        self._y = self.models.origin.structure.encode(setup.counts.y)
        self.grid = self._intervals.grid(self._y, halvings)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.setup, self.unknowns, self.method, self.halvings)

    def with_halvings(self, halvings: int) -> Self:
        """Give the same with other steps."""
        other = object.__new__(type(self))
        vars(other).update(
            vars(self), halvings=halvings, grid=self._intervals.grid(self._y, halvings)
        )
        return other

    def values(self, thetas: np.ndarray, random: Any = None, heavy: bool = False) -> np.ndarray:
        """Give it at each row of θ; -inf where the filter fails.

        Say `heavy` where thousands will follow: that compiles at once, with faster exp and log.
        """
        raise NotImplementedError

    def draw_paths(self, thetas: np.ndarray, each: int, random: np.random.Generator) -> np.ndarray:
        """Draw so many paths for each θ, as (draws, rows, states); NaN where the filter fails."""
        raise NotImplementedError

    def draw_rows(self, thetas: np.ndarray, each: int, random: np.random.Generator) -> RowDraws:
        """Draw the states for bands, which a method may do more quickly and evenly than paths."""
        x = self.draw_paths(thetas, each, random)
        return RowDraws(x, None, x[:, -1].copy())


class JointLikelihood:
    """The sum of a `Likelihood` for each of some independent series, its `parts`."""

    def __init__(self, unknowns: JointUnknowns, method: Filter, halvings: int = 0) -> None:
        self.unknowns, setups = unknowns, unknowns.replicates.setups
        self.parts: list[Any] = [method.likelihood(s, unknowns.each, halvings) for s in setups]

    def with_halvings(self, halvings: int) -> JointLikelihood:
        """Give the same with other steps."""
        other = copy.copy(self)
        other.parts = [part.with_halvings(halvings) for part in self.parts]
        return other

    def values(self, thetas: np.ndarray, random: Any = None, heavy: bool = False) -> np.ndarray:
        """Give the log-likelihood at each row of θ."""
        pairs = zip(self.parts, self.unknowns.columns, strict=True)
        return np.sum([part.values(thetas[:, own], random, heavy) for part, own in pairs], axis=0)

    def value(self, theta: np.ndarray) -> float:
        """Give the log-likelihood at one θ. This and the next need a Kalman filter."""
        pairs = zip(self.parts, self.unknowns.columns, strict=True)
        return sum(part.value(theta[own]) for part, own in pairs)

    def value_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log-likelihood and its gradient. That is NaN where it does not exist."""
        total, gradient = 0.0, np.zeros(len(theta))
        for part, own in zip(self.parts, self.unknowns.columns, strict=True):
            value, in_own = part.value_and_gradient(theta[own])
            total += value
            with np.errstate(invalid="ignore"):
                gradient[own] += in_own
        return total, gradient
