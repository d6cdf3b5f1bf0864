"""Judging a run of a plant and its observer.

In any run, ``<name>_hat`` is the estimate of ``<name>``. A run of a `monitor` loop also says
which states belong to exosystems. For other runs, that naming convention is all there is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import control
import numpy as np
from matplotlib.figure import Figure

from ecoobs.errors import ArgumentError, require_known
from ecoobs.loops.monitor import LoopName
from ecoobs.plotting import courses
from ecoobs.support import arguments
from ecoobs.support.arguments import HAT
from ecoobs.systems.timebase import all_steps


class Pair(NamedTuple):
    """A quantity and its estimate over time. The truth of a parameter may be unknown."""

    truth: Any
    estimate: np.ndarray


Pairs = dict[str, Pair]


def settling_time(run: control.TimeResponseData, fraction: float = 0.01) -> float:
    """Give how long the estimation error takes to fall, for good, below a fraction of its start.

    The error is the Euclidean norm over the states, at the times of the run, or at a discrete
    observer's samples if the run holds them all. The result is infinite if it has not settled by
    the last of them.

    Parameters
    ----------
    run : control.TimeResponseData
        A run of a `monitor` loop.
    fraction : float, default 0.01
    """
    fraction = arguments.positive(fraction, "fraction")
    times, error = _error(run, _state_pairs(run))
    if error[0] == 0:
        raise ArgumentError("The estimate starts at the truth, so there is no error to settle.")
    settled = np.flatnonzero(~(error < fraction * error[0])).max(initial=-1) + 1
    return float(times[settled] - times[0]) if settled < len(error) else np.inf


def plot_tracking(run: control.TimeResponseData, names: Sequence[str] | None = None) -> Figure:
    """Plot truth against estimate for each species and disturbed parameter, and the error.

    Parameters
    ----------
    run : control.TimeResponseData
        A run of a `monitor` loop.
    names : list of str, optional
        The states and parameters to show. By default all, or a selection when there are many.
    """
    states = _state_pairs(run)
    signals = dict(zip(run.output_labels, run.y, strict=True))
    if run.input_labels:  # the truth of a parameter may be an input of the plant
        signals = dict(zip(run.input_labels, run.u, strict=True)) | signals
    unseen = _loop(run).disturbed_inputs
    changes = {
        name: Pair(None if name in unseen else signals.get(name), signals[label])
        for label in run.output_labels
        if (name := label.removesuffix(HAT)) not in (label, *states)
        and label not in run.state_labels
    }
    pairs = states | changes
    total = 0
    if names is None:
        # The states of exosystems show through their parameters.
        omitted = {label for each in _loop(run).exosystems for label in each.states}
        species = [name for name in states if name not in omitted]
        names, total = [*courses.selection(species), *changes], len(species) + len(changes)
    require_known("state or parameter", names := arguments.names(names, "names"), pairs)
    panels = [
        courses.Panel(name, run.time, estimate=pairs[name].estimate, truth=pairs[name].truth)
        for name in names
    ]
    figure = courses.draw(panels, error=_error(run, states))
    courses.say_left_out(figure, len(panels), total)
    return figure


def _state_pairs(run: Any) -> Pairs:
    """Give each state and its estimate."""
    labels = getattr(run, "state_labels", None) or []
    rows = dict(zip(labels, run.x, strict=True)) if labels else {}
    pairs = {name: Pair(rows[name], rows[name + HAT]) for name in rows if name + HAT in rows}
    pairs = pairs or _prefixed_pairs(rows)
    if not pairs:
        raise ArgumentError(
            "This run has no state with an estimate. Simulate eo.monitor(plant, observer)."
        )
    signals = dict(zip(run.output_labels or [], run.y, strict=False))
    for each in _loop(run).exosystems:
        name = each.parameter
        if not each.comparable(run.params or {}) and name + HAT in signals:
            # These states can never agree, so compare the parameter in their place.
            pairs = {label: pair for label, pair in pairs.items() if label not in each.states}
            pairs[each.states[0]] = Pair(signals[name], signals[name + HAT])
    return pairs


def _loop(run: control.TimeResponseData) -> LoopName:
    return run.sysname if isinstance(run.sysname, LoopName) else LoopName()


def _prefixed_pairs(rows: dict[str, np.ndarray]) -> Pairs:
    """Pair the states of a `control.interconnect`, which are named ``<block>_<state>``."""
    estimates = [label.removesuffix(HAT) for label in rows if label.endswith(HAT)]
    if not estimates:
        return {}
    first, best = estimates[0], Pairs()
    # Names of blocks and of states may both hold underscores: take the cut that pairs the most.
    for cut in (i + 1 for i, letter in enumerate(first) if letter == "_"):
        observer, tail = first[:cut], first[cut:]
        names = [each[cut:] for each in estimates if each.startswith(observer)]
        for plant in (label.removesuffix(tail) for label in rows if label.endswith(f"_{tail}")):
            pairs = {
                name: Pair(rows[plant + name], rows[observer + name + HAT])
                for name in names
                if plant + name in rows
            }
            best = max(best, pairs, key=len)
    return best


def _error(run: control.TimeResponseData, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Give times and the error at them. Between samples, a held estimate is only out of date."""
    error = np.linalg.norm([truth - estimate for truth, estimate in pairs.values()], axis=0)
    if (step := _loop(run).step) and len(samples := all_steps((run.time - run.time[0]) / step)):
        return run.time[samples], error[samples]
    return run.time, error
