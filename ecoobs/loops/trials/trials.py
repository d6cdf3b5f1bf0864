"""Running a model or a loop many times: what fisheries call management strategy evaluation."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import control
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError, EcoobsError, listing, warn
from ecoobs.graph.frontend.lowering import as_system
from ecoobs.loops.trials.draws import Draws
from ecoobs.loops.trials.parts import Parts
from ecoobs.loops.trials.result import Trials
from ecoobs.loops.trials.runs import Experiment, Schedule
from ecoobs.statespace.data.counts import check_step
from ecoobs.statespace.families import Censored
from ecoobs.statespace.initial_state import InitialState
from ecoobs.statespace.model import families
from ecoobs.support import arguments
from ecoobs.support.batch import generator, mapped
from ecoobs.systems.blocks import state_vector
from ecoobs.systems.lags import free_delays
from ecoobs.systems.runs.inputs import input_rows
from ecoobs.systems.runs.step_checks import LONG_STEP, Trajectory, check_scheme, has_scheme
from ecoobs.systems.stochastic.noise import Noise
from ecoobs.systems.timebase import Map

_BATCH, _UNTRACED_BATCH = 2000, 25  # runs in a job; fixed, so that no executor changes a result
_MOST_VALUES = 5e8  # in the result
_MOST_SAMPLES = 10_000_000
_SLACK = 1e-4  # of a step: a time so near a sample is that sample's


def trials(
    system: control.InputOutputSystem,
    timepts: ArrayLike,
    initial_state: Any,
    *,
    noise: Noise | None = None,
    params: Any = None,
    inputs: Any = None,
    missing: float = 0,
    runs: int = 1000,
    seed: Any = 0,
    executor: Executor | None = None,
) -> Trials:
    """Run a model or a loop many times, with noise and uncertain parameters.

    The process noise and the parameters act on the plant alone. The counting errors lie between
    the plant and the blocks that read it.

    Parameters
    ----------
    system : Model or control.InputOutputSystem
        In a loop that `monitor` did not make, the plant is the one `Model`, or else the first block
        with states.
    timepts, initial_state
        As for `simulate`. The times are those that are reported, and that a risk looks at.
    noise : Noise, optional
        By default the plant's own, from `Model.defaults`, or else none.
    params : list, dict, DataFrame or the result of `infer`, optional
        Priors, as for `infer`, and by default those that the plant carries; a number is a fixed
        value. Or joint draws, of which each run takes one. The result of `infer` also gives the
        levels that `noise` leaves out. Draws of a parameter that is now an input are not used.
    inputs : number, array_like or mapping, optional
        As for `simulate`. By default the plant's usual values, and zero for a loop's other inputs.
    missing : float, default 0
        The chance that a count is not made.
    runs : int, default 1000
    seed : int, default 0
    executor : concurrent.futures.Executor, optional
        Shares out the runs. The result is the same.

    Warns
    -----
    EcoobsWarning
        If some runs break down, or the plant's fixed steps are far from its flow.

    Notes
    -----
    The noise is that of `survey`. A discrete block reads a new count at each of its steps. A
    continuous one reads white noise, whose level is that of the mean over one unit of time, and
    `missing` is then the chance of no reading from one of the `timepts` to the next.
    """
    system = as_system(system)
    parts, index = Parts.of(system), pd.Index(np.asarray(timepts).ravel(), name="time")
    plant, times = parts.plant, arguments.increasing(timepts, "timepts")
    runs, missing = arguments.whole(runs, "runs"), arguments.number(missing, "missing", 0, 1)
    if runs * len(times) * (plant.nstates + system.noutputs) > _MOST_VALUES:
        raise ArgumentError(
            f"{runs:,} runs at {len(times):,} times are too many to hold. Ask for fewer of either."
        )
    places = [place for place in (parts.continuous, parts.sampled) if place]
    counted = [place.counted(plant.noutputs, missing > 0) for place in places]
    of_draws, of_runs = generator(seed).spawn(2)
    read = np.any([np.zeros(plant.noutputs), *counted], axis=0)
    draws = Draws.of(plant, read, noise, params, runs, of_draws)
    if parts.continuous:
        _require_no_limit(plant, draws.noise, counted[0])

    starts = _starts(system, initial_state, plant, draws.params)
    start = starts[0]
    scaling = plant._layout.scaling(draws.noise.scale)
    InitialState(start[parts.states], (), None).check_scale(plant, scaling)
    usual = [plant.usual_inputs.get(label, 0) for label in system.input_labels]
    u = input_rows(usual if inputs is None else inputs, system.input_labels, times)
    check_step(plant, times)
    experiment = Experiment(parts, _schedule(parts, times, u), missing)

    size = _BATCH if experiment.is_compiled else _UNTRACED_BATCH
    batches = [slice(first, first + size) for first in range(0, runs, size)]
    streams = zip(batches, of_runs.spawn(len(batches)), strict=True)
    jobs = [(draws.rows(rows), starts[rows], random) for rows, random in streams]
    outcomes = mapped(experiment.run, jobs, executor, "trials")

    failures = pd.Series(np.concatenate([each.failures for each in outcomes])).dropna()
    reason = next((each.reason for each in outcomes if each.reason), "")
    if reason and has_scheme(plant):
        reason += f" {LONG_STEP}"
    if len(failures) == runs:
        raise EcoobsError(f"Every run of {system.name} breaks down. {reason}")
    signals = {k: np.vstack([each.signals[k] for each in outcomes]) for k in outcomes[0].signals}
    given = dict(zip(system.input_labels, u.T, strict=True))
    result = Trials(
        plant, draws.params, failures, index, given | signals, system.state_labels, reason
    )
    if len(failures):
        warn(result._breakdowns())
    if any(each.is_rough for each in outcomes):
        warn(
            "Even the shortest steps are too long for this flow, so the runs are inexact. Give "
            'closer timepts, or the map plant.discretize(step, "exact").'
        )
    if has_scheme(plant):
        _check_steps(parts, draws.params, times, given | signals, failures)
    return result


def _starts(system: Any, given: Any, plant: Any, params: pd.DataFrame) -> np.ndarray:
    """Give each run's first state. A past that is a function is read at the run's own delays."""
    delays = sorted(free_delays(plant._definition.chains) & {*params})
    each = params[delays].to_dict("records") if delays else [{}]
    rows = np.array([state_vector(system, given, "initial_state", values) for values in each])
    return np.broadcast_to(rows, (len(params), rows.shape[1]))


def _check_steps(
    parts: Parts, params: pd.DataFrame, times: np.ndarray, signals: Any, failures: pd.Series
) -> None:
    """Compare a plant's fixed steps with its flow, along the first run that did not break down."""
    plant, run = parts.plant, params.index.difference(failures.index)[0]

    def course(names: list[str]) -> np.ndarray:
        rows = [np.broadcast_to(signals[k], (len(params), len(times)))[run] for k in names]
        return np.reshape(rows, (len(names), len(times))).T

    if {*plant.state_labels, *plant.input_labels} <= signals.keys():
        along = Trajectory(times, course(plant.state_labels), course(plant.input_labels))
        check_scheme(plant, params.loc[run].to_dict(), along, is_free=not parts.sampled)


def _schedule(parts: Parts, times: np.ndarray, u: np.ndarray) -> Schedule:
    """Put a loop's samples among the times."""
    if parts.plant.dt:
        Map(float(parts.plant.dt)).steps(times, "timepts")
    if not parts.sampled:
        return Schedule(times, np.zeros(len(times), bool), np.ones(len(times), bool), u)
    step = float(parts.sampled.loop.dt)
    elapsed = (times - times[0]) / step
    if elapsed[-1] > _MOST_SAMPLES:
        raise ArgumentError(
            f"timepts span {elapsed[-1]:.3g} steps of dt = {step:g}. Are they in the model's unit?"
        )
    nearest = np.rint(elapsed)
    is_on = np.abs(elapsed - nearest) <= _SLACK
    samples = times[0] + step * np.arange(int(elapsed[-1] + _SLACK) + 1)
    samples[nearest[is_on].astype(int)[::-1]] = times[is_on][::-1]  # of two, the earlier
    every = np.union1d(times, samples)
    read = samples[samples.searchsorted(every, side="right") - 1]  # inputs are held from a sample
    held = u[times.searchsorted(read, side="right") - 1]
    return Schedule(every, np.isin(every, samples), np.isin(every, times), held)


def _require_no_limit(plant: Any, noise: Noise, read: np.ndarray) -> None:
    outputs = zip(plant.output_labels, families(plant, noise), read, strict=True)
    if names := [name for name, family, k in outputs if k and isinstance(family, Censored)]:
        raise ArgumentError(
            f"A continuous block reads {listing(names)} all the time, so it can have no detection "
            'limit. For counts now and then, design the block on plant.discretize(step, "exact").'
        )
