"""The orbit that ``along=`` gives: the run, checked, then its units, pace and time grids."""

import itertools
from typing import Any, NamedTuple

import casadi as ca
import control
import numpy as np

from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.analysis.linear.rates import characteristic_rate
from ecoobs.analysis.linear.subspace import natural_units
from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.graph.ode.integration import integrate, iterate
from ecoobs.graph.switching.knots import knots
from ecoobs.observers import logarithms
from ecoobs.support import arguments
from ecoobs.systems.model import Model
from ecoobs.systems.runs.simulation import explained
from ecoobs.systems.timebase import Map, all_steps, timebase

_SAMPLES = 400  # of the run, from which its pace is judged
_RTOL = 1e-8
_CHECKED = 40  # intervals of the run
_RESTARTS = 32
_REMEDY = "Make it with eo.simulate(plant, timepts, initial_state=...)."


class ReferenceRun:
    """The times, states and inputs of an orbit. With constant inputs, it is `endless`."""

    def __init__(self, model: Model, response: Any) -> None:
        if not isinstance(response, control.TimeResponseData) or response.x is None:
            raise ArgumentError(
                f"along must be a run of the plant, not a {type(response).__name__}. {_REMEDY}"
            )
        if response.x.ndim != 2 or len(response.t) < 2:
            raise ArgumentError(f"along must be one run, with at least two times. {_REMEDY}")
        self.model, self.system, self.time = model, lower(model), timebase(model.dt)
        self.times = arguments.increasing(response.t, "The times of along")
        self.states = _columns(model.state_labels, "state", [(response.state_labels, response.x)])
        # In a run of a loop, a controller's outputs are the plant's inputs.
        signals = [(response.output_labels, response.y), (response.input_labels, response.u)]
        self.inputs = _columns(model.input_labels, "input", signals, len(self.times))
        self.endless = bool((self.inputs == self.inputs[0]).all())
        if isinstance(self.time, Map):
            if model.dt is True:  # each time is one step
                self.times = self.times[0] + np.arange(len(self.times))
            # A run of the flow, or of a sampled loop, may show the course between the steps too.
            if len(rows := all_steps((self.times - self.times[0]) / self.time.step)):
                self.times, self.states = self.times[rows], self.states[rows]
                self.inputs = self.inputs[rows]
            steps = self.time.steps(self.times, "The times of along")
            self.times = self.times[0] + self.time.step * steps
        self._check()

    def inputs_at(self, times: np.ndarray) -> np.ndarray:
        """Give the inputs as `simulate` takes them: held by a map, and interpolated by a flow."""
        if self.time.discrete:
            return self.inputs[self._latest(times)]
        columns = [np.interp(times, self.times, each) for each in self.inputs.T]
        return np.reshape(columns, (-1, len(times))).T

    def states_at(self, times: np.ndarray) -> np.ndarray:
        """Give the states at increasing times. Restarts keep a chaotic course on the run."""
        latest, result = self._latest(times), np.empty((len(times), self.model.nstates))
        rows = np.unique(latest[np.linspace(0, len(times) - 1, _RESTARTS).astype(int)])
        edges = [*latest.searchsorted(rows), len(times)]
        advice = "The design follows the orbit beyond the run, so it must stay bounded."
        with explained(self.model.name, self.model.state_labels, advice):
            for row, (first, last) in zip(rows, itertools.pairwise(edges), strict=True):
                result[first:last] = self._from(row, times[first:last])
        return result

    def _latest(self, times: np.ndarray) -> np.ndarray:
        slack = 1e-3 * self.time.step if self.time.discrete else 0
        return self.times.searchsorted(times + slack, side="right") - 1

    def _from(self, row: int, times: np.ndarray) -> np.ndarray:
        """Run the plant from a row of the run to some later times."""
        start, x = self.times[row], self.states[row]
        if self.time.discrete:
            steps = np.rint((times - start) / self.time.step).astype(int)
            every = start + self.time.step * np.arange(steps[-1] + 1)
            return iterate(self.system, every, x, self.inputs_at(every))[steps]
        last = row if self.endless else self.times.searchsorted(times[-1])
        grid = np.unique(np.concatenate([[start], self.times[row:last], times]))
        # Two times within rounding of each other count as one.
        grid = grid[np.diff(grid, prepend=-np.inf) > 1e-9 * (grid[-1] - start)]
        u = self.inputs_at(grid)
        slopes = np.diff(u, axis=0) / np.diff(grid)[:, None]
        states = integrate(self.system, grid, x, u[:-1], slopes, _RTOL)
        return states[grid.searchsorted(times, side="right") - 1]

    def _check(self) -> None:
        """Refuse a run whose states the plant does not lead to, from one time to the next."""
        rows = np.unique(np.linspace(0, len(self.times) - 2, _CHECKED).astype(int))
        before, after = self.states[rows], self.states[rows + 1]
        try:
            reached = np.vstack([self._from(i, self.times[i + 1 : i + 2]) for i in rows])
        except Breakdown:
            raise ArgumentError(
                f"along is no orbit of this plant, which blows up from its states. {_REMEDY}"
            ) from None
        # A flow's run may come from python-control's solver, with its tolerance of 0.001.
        share = 1e-6 if self.time.discrete else 0.03
        moved, size = (np.linalg.norm(each, axis=0) for each in (after - before, after))
        allowed = share * moved + 0.1 * share * size
        off = np.abs(reached - after)
        if (failing := np.linalg.norm(off, axis=0) > allowed).any():
            state = failing.argmax()
            worst = off[:, state].argmax()
            start, end = self.times[rows[worst] : rows[worst] + 2]
            raise ArgumentError(
                f"along is no orbit of this plant: from its state at t = {start:.6g}, the plant "
                f"reaches {self.model.state_labels[state]} = {reached[worst, state]:.6g} at "
                f"t = {end:.6g}, but the run has {after[worst, state]:.6g}. Simulate this plant, "
                "with these parameters; if it is chaotic, at closer times."
            )


def _columns(names: list[str], kind: str, sources: list[Any], rows: int = 0) -> np.ndarray:
    """Pick signals by name from pairs of labels and arrays, with time down the rows."""
    found = {
        label: signal
        for labels, signals in sources
        if labels and signals is not None
        for label, signal in zip(labels, np.atleast_2d(signals), strict=False)
    }
    if missing := [name for name in names if name not in found]:
        raise ArgumentError(
            f"along is no orbit of this plant: it has no {kind} {listing(missing, 'or')}. {_REMEDY}"
        )
    if not names:
        return np.empty((rows, 0))
    return arguments.array([found[name] for name in names], f"The {kind}s of along").T.copy()


class Stretch(NamedTuple):
    """Steps along an orbit. A flow's values are those at the middle of each step.

    The states `x`, the update `f` and the outputs `y` are on the observer's scale.
    """

    t: np.ndarray
    h: np.ndarray
    u: np.ndarray
    x: np.ndarray
    f: np.ndarray
    y: np.ndarray


class Orbit:
    """A run as the design sees it.

    Attributes
    ----------
    point, inputs
        The linearisation at the most central state of the run, in natural units, and its inputs.
    units, output_units
        The typical size of each state and output, which is 1 for a logarithm.
    slow, fast
        The longest and the shortest time over which the populations move.
    """

    def __init__(self, run: ReferenceRun, scale: str) -> None:
        self.run, self.scale, self.time, model = run, scale, run.time, run.model
        self.system = logarithms.lowered(model, scale)
        self.logged = logarithms.logged_states(model, scale)
        start, end = run.times[0], run.times[-1]
        # Irregular times, so that no period is missed.
        times = start + (end - start) * np.sort(np.arange(_SAMPLES) * 0.618034 % 1)
        if self.time.discrete:
            times = np.unique(start + self.time.step * np.rint((times - start) / self.time.step))
        natural = run.states_at(times)
        sample = self._on_scale(times, np.ones(len(times)), natural)

        spread = sample.x.std(axis=0)
        offsets = (sample.x - np.median(sample.x, axis=0)) / np.where(spread > 0, spread, 1)
        central = np.linalg.norm(offsets, axis=1).argmin()
        self.inputs = sample.u[central]
        self.point = Linearization.of(model, natural[central], self.inputs)
        sizes = _rms(sample.x)
        self.is_population = logarithms.logged_states(model, "log")
        usual = np.where(self.is_population & (sizes > 0), sizes, natural_units(self.point))
        self.units = np.where(self.logged, 1, np.maximum(sizes, usual))
        A, C = self.jacobians(sample)
        reach = np.linalg.norm(_rms(C) * self.units, axis=1)
        self.output_units = np.where(reach > 0, reach, 1)
        self.slow, self.fast = self._pace(sample, np.linalg.eigvals(A))

    def stretch(self, start: float, end: float, step: float) -> Stretch:
        """Cut a span into steps, which land on a flow's switches in time."""
        if self.time.discrete:
            origin, step = self.run.times[0], self.time.step
            times = origin + step * np.arange(*np.rint((np.array([start, end]) - origin) / step))
            return self._on_scale(times, np.full(len(times), step), self.run.states_at(times))
        edges = np.linspace(start, end, int(np.ceil((end - start) / step)) + 1)
        edges = knots(self.run.system, edges, self.point.x, self.inputs).times
        times = (edges[1:] + edges[:-1]) / 2
        return self._on_scale(times, np.diff(edges), self.run.states_at(times))

    def jacobians(self, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        """Give A and C at each step."""
        graph, values, _ = self.system
        (flat,) = _jacobian(graph).sweep(stretch.t[:, None], stretch.x, stretch.u, values)
        if not np.isfinite(flat).all():
            t = stretch.t[~np.isfinite(flat).all(axis=1)][0]
            raise ArgumentError(f"The plant has no finite slope on this orbit, at t = {t:.6g}.")
        whole = flat.reshape(len(flat), -1, graph.nx)
        return whole[:, : graph.nx], whole[:, graph.nx :]

    def _on_scale(self, t: np.ndarray, h: np.ndarray, natural: np.ndarray) -> Stretch:
        model, u, x = self.run.model, self.run.inputs_at(t), natural.copy()
        graph, values, _ = self.system
        if self.scale == "log":
            (y,) = self.run.system.graph.output.sweep(t[:, None], natural, u, values)
            names = [*np.array(model.state_labels)[self.logged], *model.output_labels]
            logarithms.require_positive(names, np.hstack([x[:, self.logged], y]), "on the orbit")
            x[:, self.logged] = np.log(x[:, self.logged])
        f, y = (each.sweep(t[:, None], x, u, values)[0] for each in (graph.update, graph.output))
        return Stretch(t, h, u, x, f, y)

    def _pace(self, sample: Stretch, poles: np.ndarray) -> tuple[float, float]:
        """Take the times from the motion itself and from the Jacobians along it."""
        spread, speed = sample.x.std(axis=0), _rms(self.time.rate(sample.f, sample.x))
        moving = self.is_population & (spread > 1e-4 * self.units) & (speed > 0)
        typical = np.median([characteristic_rate(each, self.time) for each in poles])
        times = [1 / typical, *(spread[moving] / speed[moving])]
        if self.time.discrete:
            return max(*times, self.time.step), self.time.step
        # Fast decay needs no short steps, but fast turning and growth do.
        quickest = np.quantile(np.maximum(np.abs(poles.imag), poles.real).max(axis=1), 0.98)
        return max(times), 1 / max(1 / min(times), quickest)


def _rms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt((rows**2).mean(axis=0))


@derived
def _jacobian(graph: Graph) -> Kernel:
    return Kernel.of(graph.arguments, [ca.jacobian(ca.vertcat(graph.f, graph.h), graph.x).T])
