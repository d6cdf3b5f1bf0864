"""The Kalman filters and the iterated smoother, as methods of estimating the states."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from ecoobs.filters import diagnostics
from ecoobs.filters.base import Filter, FilterResult, Task
from ecoobs.filters.kalman.block import discrete_filter, kalman_bucy
from ecoobs.filters.kalman.covariance import FilterConfig
from ecoobs.filters.kalman.iterated import most_probable_path
from ecoobs.filters.kalman.likelihood import KalmanLikelihood
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.filters.kalman.recursions import FilterOutput, FilterPass, draw_paths
from ecoobs.graph.backends import tangent_kernel
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.graph import Graph
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.initial import sample_gaussians
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.residuals import Residuals
from ecoobs.statespace.setup import Setup
from ecoobs.statespace.signals import changed_parameters
from ecoobs.support.report import BAND
from ecoobs.systems.layout import Role
from ecoobs.systems.model import Model

_FORECAST_STEPS = 2**15


@dataclass(frozen=True)
class KalmanMethod(Filter):
    """The extended or the unscented Kalman filter, by its `name`."""

    name: str

    @property
    def kalman(self) -> "KalmanMethod":
        return KalmanMethod(self.name)

    def run(self, task: Task, smooth: bool) -> FilterResult:
        with diagnostics.diagnosed(task.model, task.noise.scale, task.counts):
            found = FilterProblem(task.ssm, task.counts, self.name).solve(smooth)
            title = f"{'Smoothed' if smooth else 'Filtered'} estimate ({self})"
            return GaussianResult(task, self.name, found, smooth, title)

    def likelihood(self, setup: Setup, unknowns: Unknowns, halvings: int) -> KalmanLikelihood:
        return KalmanLikelihood(setup, unknowns, self, halvings)

    def block(
        self, ssm: StateSpaceModel, names: tuple[str, ...], current: bool, wide: bool
    ) -> Graph:
        graph, structure = ssm.system.graph, ssm.structure
        if not structure.time.discrete:
            return kalman_bucy(graph, structure)
        return discrete_filter(graph, FilterConfig(self.name, structure), names, current, wide)


class IteratedMethod(KalmanMethod):
    """The most probable whole path, from that of the Kalman smoother."""

    can_filter = False

    def run(self, task: Task, smooth: bool) -> FilterResult:
        with diagnostics.diagnosed(task.model, task.noise.scale, task.counts):
            found, path = most_probable_path(FilterProblem(task.ssm, task.counts, self.name))
            return GaussianResult(task, self.name, found, True, "Most probable path", path)


class GaussianResult(FilterResult):
    """A Gaussian on the scales at each row. A `path` is that along which it was linearised."""

    def __init__(
        self,
        task: Task,
        method: str,
        found: FilterOutput,
        smooth: bool,
        title: str,
        path: np.ndarray | None = None,
    ) -> None:
        self._task, self._method, self._found, self._smooth = task, method, found, smooth
        self.model, self.counts, self.title, self._path = task.model, task.counts, title, path
        self.loglik, self._scaling = found.loglik, task.ssm.structure.states
        self.innovations, self.innovation_variance = found.innovations, found.innovation_variance
        model, counts, self._median = task.model, task.counts, self._scaling.natural(found.mean)
        if not np.isfinite(self._median).all():
            row = int(np.isfinite(self._median).all(axis=1).argmin())
            raise diagnostics.Divergence(row, found.mean[row - 1])
        diagnostics.check_steps(model, counts, self._median)
        jumps, splits = diagnostics.check_jumps(task.ssm, counts, map(self.states, range(3)))
        lost = diagnostics.lost_track(found.innovations, found.innovation_variance, self.residuals)
        lost += diagnostics.of_lags(model, counts, self._median)
        small = diagnostics.small_numbers(model, task.ssm.structure, counts)
        if "sqrt" in self._scaling.names and not small:
            small = diagnostics.near_zero(model, counts, self.states(1))
        self.notes = jumps + small + lost
        self.doubts = jumps * splits + lost
        if count := np.count_nonzero(found.contradictions):
            first = diagnostics.contradiction(counts, found.contradictions)
            self.doubts = [f"{first} Such counts ({count}) are not used.", *self.doubts]
        self._parameters = [np.empty((len(counts.times), 0))] * len(BAND)
        if model.disturbances:
            self._parameters = _parameters(model, counts, found, self._median)

    def states(self, i: int) -> np.ndarray:
        if not i:
            return self._median
        spread = special.ndtri(BAND[i]) * np.sqrt(self._found.variance)
        return self._scaling.natural(self._found.mean + spread)

    def parameters(self, i: int) -> np.ndarray:
        return self._parameters[i]

    def predicted(self, i: int) -> np.ndarray:
        return self._predicted[i]

    @functools.cached_property
    def _predicted(self) -> np.ndarray:
        found = self._found
        if not found.output_mean.size:  # the covariance form leaves the outputs out
            with diagnostics.diagnosed(self.model, self._task.noise.scale, self.counts):
                found = self._problem.run(found.halvings, True, self._smooth)
        moments = found.output_mean[:, None], found.output_variance[:, None]
        return self._task.ssm.count_quantiles(*moments, BAND)

    def residuals(self) -> Residuals:
        return self._found.residuals(self._task.ssm, self.counts)

    def count_loglik(self) -> float:
        found, structure = self._found, self._task.ssm.structure
        evidence = self.counts.y, found.innovations, found.innovation_variance
        return structure.count_loglik(found.loglik, *evidence)

    def draw_paths(self, count: int, random: np.random.Generator) -> np.ndarray:
        grid = self._problem.grid(self._found.halvings)
        with diagnostics.diagnosed(self.model, self._task.noise.scale, self.counts):
            forward = FilterPass(self._task.ssm, self._method, grid, True, True, self._path)
        return self._scaling.natural(draw_paths([forward], count, random))

    def draw_last(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._scaling.natural(sample_gaussians(self._found.last[None], count, random))

    def continued(self, rows: Counts) -> FilterResult:
        task = dataclasses.replace(self._task, prior=self._found.last, counts=rows)
        problem = FilterProblem(task.ssm, rows, self._method)
        # Steps that do not settle by then are not worth more, as simulation can take over.
        affordable = int(np.log2(_FORECAST_STEPS / max(problem.intervals.steps.sum(), 1)))
        with diagnostics.diagnosed(task.model, task.noise.scale, rows):
            most = max(affordable, problem.fewest_halvings() + 2)
            found = problem.solve(False, most_halvings=most)
            return GaussianResult(task, self._method, found, False, "Forecast")

    @property
    def _problem(self) -> FilterProblem:
        return FilterProblem(self._task.ssm, self.counts, self._method)


def _parameters(
    model: Model, counts: Counts, found: FilterOutput, x: np.ndarray
) -> list[np.ndarray]:
    """Give the course of each disturbed parameter and its band.

    The band's ends are the states at which the exosystem's signal is lowest and highest, so a
    parameter with a log effect gets a band that keeps its sign.
    """
    middle = changed_parameters(model, counts.times, x, counts.u)
    step, states = np.zeros_like(x), np.flatnonzero(model._layout.mask(Role.EXOSYSTEM))
    for name, change in model.disturbances.items():
        own, source = model.find_states(model.disturbance_states[name]), lower(change)
        signal = tangent_kernel(source.graph, "output")
        _, gradient = signal.sweep(counts.times[:, None], x[:, own], (), source.values)
        within = states.searchsorted(own)
        P = found.exosystem_covariance[:, within][:, :, within]
        covariance = np.einsum("tij,tj->ti", P, gradient)  # of the states with the signal
        sd = np.sqrt(np.maximum((covariance * gradient).sum(axis=1, keepdims=True), 1e-300))
        step[:, own] = special.ndtri(BAND[2]) * covariance / sd
    ends = [changed_parameters(model, counts.times, x + s, counts.u) for s in (-step, step)]
    return [middle, np.minimum(*ends), np.maximum(*ends)]
