"""Reading ``along=``: a run of the plant, checked, and its course between and beyond its times."""

import itertools
from typing import Any

import control
import numpy as np

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.graph.ode.integration import integrate, iterate
from ecoobs.observers.sampling import all_steps
from ecoobs.support import arguments
from ecoobs.systems.model import Model
from ecoobs.systems.runs.simulation import explained
from ecoobs.systems.timebase import Map, timebase

_RTOL = 1e-8
_CHECKED = 40  # intervals of the run
_RESTARTS = 32
_REMEDY = "Make it with eo.simulate(plant, timepts, initial_state=...)."


class Run:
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
