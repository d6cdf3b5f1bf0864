"""The papers' observer, driven by counts."""

from typing import Any

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing, warn
from ecoobs.filters.base import FilterResult
from ecoobs.graph.frontend.interface import MISSING
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.ode.integration import iterate
from ecoobs.graph.pulses import Pulsed
from ecoobs.observers.observer import Observer
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.initial import InitialState
from ecoobs.statespace.signals import changed_parameters
from ecoobs.systems.model import Model
from ecoobs.systems.runs.missing import integrate_with_gaps
from ecoobs.systems.runs.simulation import RTOL, explained, outputs_along
from ecoobs.systems.timebase import Map, timebase

_ADVICE = "The counts may be too far from the design point for this gain: try a gentler one."


def run_observer(model: Model, obs: Observer, initial: Any, data: Any) -> FilterResult:
    """Run the Luenberger observer ``z' = f(z, u) + K (y - h(z, u))`` over a table of counts."""
    _check_match(model, obs)
    counts = Counts.of(model, data)
    # An observer designed at a point of the user's choice may have no equilibrium.
    return ObserverResult(obs, InitialState.of(obs.plant, initial, counts, obs._local.x).x, counts)


def _check_match(model: Model, obs: Observer) -> None:
    """Refuse an observer that was made for other states, outputs or times."""
    for kind in ("state", "output", "input"):
        ours, theirs = (getattr(each, f"{kind}_labels") for each in (model, obs.plant))
        if ours != theirs:
            raise ArgumentError(
                f"The observer was designed for the {kind}s {listing(theirs)}, but the plant's "
                f"are {listing(ours)}. Pass the plant that it was designed for."
            )
    if model.dt != obs.plant.dt:
        raise ArgumentError(f"The observer has dt={obs.plant.dt}, but the plant dt={model.dt}.")


class ObserverResult(FilterResult):
    """One course of the states, with no bands."""

    title = "Observer's estimate"

    def __init__(self, obs: Observer, start: np.ndarray, counts: Counts) -> None:
        self._observer, self.model, self.counts = obs, obs.plant, counts
        self._x, self._last_counts = _run(obs, start, counts)
        labels = self.model.output_labels
        self._outputs = outputs_along(lower(self.model), counts.times, self._x, counts.u, labels)
        self.innovations = counts.y - self._outputs

    def states(self, i: int) -> np.ndarray | None:
        return None if i else self._x

    def parameters(self, i: int) -> np.ndarray | None:
        counts = self.counts
        return None if i else changed_parameters(self.model, counts.times, self._x, counts.u)

    def predicted(self, i: int) -> np.ndarray | None:
        return None if i else self._outputs

    def draw_paths(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._x[None]

    def continued(self, rows: Counts) -> FilterResult:
        if self.model.dt:  # a map's last count has yet to act
            rows.y[0] = self._last_counts
        return ObserverResult(self._observer, self._x[-1], rows)


def _run(obs: Observer, start: np.ndarray, counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Give the estimate at each row, and the counts at the last time."""
    model = obs.plant
    # Counts of one moment are averaged.
    times, moment = np.unique(counts.times, return_inverse=True)
    y = pd.DataFrame(counts.y).groupby(moment).mean().to_numpy()
    obs._require_positive(start, y)
    arriving = np.hstack([y, counts.u[np.searchsorted(counts.times, times)]])
    leaving = np.hstack([y, counts.u[np.searchsorted(counts.times, times, side="right") - 1]])
    system = lower(obs, live=(MISSING,) if np.isnan(y).any() else ())

    with explained("the observer", model.state_labels, _ADVICE):
        if isinstance(time := timebase(model.dt), Map):
            steps = time.steps(times, "The times")
            every = np.arange(steps[-1] + 1)
            latest = np.searchsorted(steps, every, side="right") - 1
            signals = leaving[latest]
            signals[steps[latest] != every, : model.noutputs] = np.nan
            z = iterate(system, times[0] + time.step * every, start, signals)[steps]
        else:
            _warn_of_unused_counts(model, ~np.isnan(y))
            z = integrate_with_gaps(Pulsed(system), times, start, leaving[:-1], arriving[1:], RTOL)
    return z[moment], y[-1]


def _warn_of_unused_counts(model: Model, seen: np.ndarray) -> None:
    """Warn of an output most of whose counts have no neighbour to interpolate to."""
    both = seen[:-1] & seen[1:]
    ends = np.pad(both, [(1, 1), (0, 0)])
    unused = (seen & ~ends[:-1] & ~ends[1:]).sum(axis=0)
    for name, lost, count in zip(model.output_labels, unused, seen.sum(axis=0), strict=True):
        if both.size and 2 * lost > count:
            warn(
                f"The observer makes no use of {lost} of the {count} counts of {name}: it corrects "
                "only between counts in neighbouring rows. Drop the empty rows to interpolate "
                'across them, or use method="ekf".'
            )
