"""Checking a Gaussian's bands by simulation where no count corrects it, and what replaces them."""

import dataclasses

import numpy as np
from scipy import special

from ecoobs.errors import EcoobsError, option, quiet
from ecoobs.filters.base import Filter, FilterResult, Task
from ecoobs.graph.frontend.lowering import lower
from ecoobs.inference.results.ensemble import DRAWS, Ensemble, affordable
from ecoobs.inference.results.marginals import quantiles
from ecoobs.statespace.initial import counted_states
from ecoobs.statespace.model import MIXTURE
from ecoobs.statespace.parameters.draws import ParameterDraws
from ecoobs.support.batch import generator
from ecoobs.support.report import BAND
from ecoobs.support.series import median_gap
from ecoobs.systems.model import Model

# How far the log-odds below each part of a band may be off, beyond sampling error. A
# forecast can fall back on simulation, so it is held closely. A gap can only be warned of.
_SLACK = 0.1
_SLACK_IN_GAPS = 1.0
_LONG_GAP = 5  # usual gaps between counts


class Simulated(FilterResult):
    """A forecast whose bands are those of simulated futures."""

    loglik = 0.0

    def __init__(self, futures: Ensemble) -> None:
        model, ssm = futures.model, futures.state_space(futures.rows)
        self.model, self.counts = model, futures.rows
        self.notes = self.doubts = futures.doubts
        self.innovations = self.innovation_variance = futures.rows.y
        self._task = Task(model, futures.draws.noise, ssm.prior, futures.rows)
        values = futures.signals() if model.disturbances else {}
        changed = [np.empty((*futures.x.shape[:2], 0)), *(values[k] for k in model.disturbances)]
        self._states = quantiles(futures.x, BAND)
        self._parameters = quantiles(np.dstack(changed), BAND)
        y = quantiles(futures.outputs(ssm), MIXTURE).T  # (outputs, rows, quantiles)
        with np.errstate(all="ignore"):
            self._outputs = np.moveaxis(ssm.structure.outputs.to(y), 0, 2)

    def states(self, i: int) -> np.ndarray:
        return self._states[i]

    def parameters(self, i: int) -> np.ndarray:
        return self._parameters[i]

    def predicted(self, i: int) -> np.ndarray:
        return self._task.ssm.count_quantiles(self._outputs, 0, BAND[[i]])[0]


def pilots(model: Model) -> int:
    """Give the number of futures for a check: fewer if each step calls Python."""
    return DRAWS if lower(model._between_pulses).graph.is_traced else DRAWS // 10


def holds(found: FilterResult, futures: Ensemble) -> bool:
    """Tell whether futures bear out the bands of a forecast, at its last rows."""
    count, length, _ = futures.x.shape
    states = np.array([found.states(i) for i in range(len(BAND))])[:, -length:]
    if futures.doubts or not _has_its_chances(states, futures.x, count, _SLACK):
        return False
    if len(counted_states(found.model)) == found.model.noutputs:
        return True
    # Other outputs are linearised once more.
    try:
        bands = np.array([found.predicted(i) for i in range(len(BAND))])[:, -length:]
    except EcoobsError:
        return False
    counts = np.array([*futures.marginals(generator(0)).counts.values()]).T
    return _has_its_chances(bands, counts, count, _SLACK)


def of_gaps(task: Task, method: Filter) -> list[str]:
    """Say if a Gaussian does not hold across the longest gap in the counts, or after the last."""
    counts, ssm = task.counts, task.ssm
    if method.is_random or not np.isnan(counts.y).any():
        return []
    times, counted = counts.times, np.flatnonzero(~np.isnan(counts.y).all(axis=1))
    gaps, stretches = np.diff(times[counted]), []
    # Only a gap that has rows of its own shows bands that no count has corrected.
    if (inner := gaps * (np.diff(counted) > 1)).any() and inner.max() >= _LONG_GAP * median_gap(
        times[counted]
    ):
        stretches.append((counted[inner.argmax()], counted[inner.argmax() + 1] - 1))
    if times[-1] > times[counted[-1]]:
        stretches.append((counted[-1], len(times) - 1))
    if stretches and ssm.structure.states.is_linear and ssm.system.graph.is_linear:
        return []
    for first, last in stretches:
        if not _holds_across(task, method, first, last):
            ahead = "leave those rows out and ask for a forecast, or " * bool(
                last == len(times) - 1
            )
            return [
                f"With no counts from time {times[first]:.10g} to {times[last]:.10g}, the estimate "
                "strays too far for a Gaussian to describe it, so its bands are wrong there. To "
                f"simulate them, {ahead}use " + option("method", "particle") + "."
            ]
    return []


def _holds_across(task: Task, method: Filter, first: int, last: int) -> bool:
    model, random, rows = task.model, generator(0), task.counts.rows(slice(first, last + 1))
    rows = dataclasses.replace(rows, y=np.full_like(rows.y, np.nan))
    try:
        with quiet():
            before = dataclasses.replace(task, counts=task.counts.rows(slice(first + 1)))
            found = method.kalman.run(before, smooth=False)
            ahead = found.continued(rows)
    except EcoobsError:
        return False
    assert ahead is not None
    x = found.draw_last(count := affordable(model, rows, pilots(model)), random)[:, None]
    ends = Ensemble(model, ParameterDraws(task.noise, {}, {}), before.counts.last(1), x)
    x = ends.continued(rows, random, count // 10).x
    states = np.array([ahead.states(i) for i in range(len(BAND))])
    return _has_its_chances(states, x, len(x), _SLACK_IN_GAPS)


def _has_its_chances(bands: np.ndarray, draws: np.ndarray, count: int, slack: float) -> bool:
    """Tell whether each part of bands (3, rows, size) has its share of so many draws below it."""
    low, high = (special.expit(special.logit(BAND[:, None, None]) + s) for s in (-slack, slack))
    low, high = (p + z * np.sqrt(p * (1 - p) / count) for p, z in ((low, -4), (high, 4)))
    margin = 1e-3 * np.abs(bands[0]).max(axis=0)  # what is all but known has the steps' error
    margin = np.where(bands[2] - bands[1] < margin, margin, 0)
    below = (draws < (bands - margin)[:, None]).mean(axis=1)
    within = (draws <= (bands + margin)[:, None]).mean(axis=1)
    return bool(((below < high) & (within > low)).all())
