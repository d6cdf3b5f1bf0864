"""Telling where a discretised model is far from its flow, along a filter's estimate."""

import numpy as np

from ecoobs.statespace.data.counts import Counts
from ecoobs.systems.model import Model
from ecoobs.systems.runs.step_checks import Trajectory, check_scheme, has_scheme


def check_steps(model: Model, counts: Counts, x: np.ndarray) -> None:
    """Warn if a discretised model is far from its flow, at the estimates or between two counts."""
    run = Trajectory(counts.times, x, counts.u)
    if not has_scheme(model) or len(x) < 2 or check_scheme(model, {}, run, is_free=False):
        return
    missing = np.isnan(counts.y)
    if not missing.any() and counts.times[-1] - counts.times[0] < (len(x) - 0.5) * model.dt:
        return  # every step ends at a count
    is_end = ~missing.all(axis=1)
    is_end[[0, -1]] = True
    ends = np.flatnonzero(is_end)
    longest = np.diff(counts.times[ends]).argmax()
    first, last = ends[longest : longest + 2]
    if counts.times[last] - counts.times[first] > 1.5 * model.dt:  # or it has just been checked
        check_scheme(model, {}, Trajectory(*(each[first : last + 1] for each in run)))
