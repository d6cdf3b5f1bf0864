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
from ecoobs.inference.results.base import Inferred
from ecoobs.loops.trials.draws import drawn
from ecoobs.loops.trials.parts import Parts
from ecoobs.loops.trials.result import Trials
from ecoobs.loops.trials.runs import Experiment
from ecoobs.loops.trials.schedule import Schedule
from ecoobs.loops.trials.white_noise import SAMPLE
from ecoobs.statespace.data.counts import check_step, split_inputs
from ecoobs.statespace.initial import check_scale
from ecoobs.statespace.levels import names_in, names_read
from ecoobs.statespace.model import families
from ecoobs.statespace.paths import ROUGH
from ecoobs.support import arguments
from ecoobs.support.batch import generator, mapped
from ecoobs.systems.blocks import check_start
from ecoobs.systems.runs.inputs import input_rows, usual_inputs
from ecoobs.systems.runs.lag_checks import check_lags, has_chains
from ecoobs.systems.runs.limits import check_limits
from ecoobs.systems.runs.step_checks import LONG_STEP, Trajectory, check_scheme, has_scheme
from ecoobs.systems.stochastic.noise import Noise, counting_errors

_BATCH, _UNTRACED_BATCH = 2000, 25  # runs in a job; fixed, so that no executor changes a result
_MOST_VALUES = 5e8  # in the result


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
    series: Any = None,
    sample: float | None = None,
) -> Trials:
    """Run a model or a loop many times, with noise and uncertain parameters.

    The process noise and the parameters act on the plant alone. The counting errors lie between
    the plant and the blocks that read it.

    Parameters
    ----------
    system : Model or control.InputOutputSystem
        In a loop that `monitor` did not make, the plant is the one `Model`, or else the first block
        with states.
    timepts : array_like
        The times that are reported, and that a risk looks at.
    initial_state
        As for `simulate`. The plant's may also be an estimate, a posterior or a forecast, as in
        ``[found, {}]`` for a loop. Each run then starts from its own joint draw at the first time.
    noise : Noise, optional
        By default the plant's own, from `Model.defaults`, or else none.
    params : list, dict, DataFrame or the result of `infer`, optional
        Priors, as for `infer`, and by default those that the plant carries; a number is a fixed
        value. Or joint draws, of which each run takes one. The result of `infer` also gives the
        levels that `noise` leaves out, and if it is the start too, each run has the parameters of
        its own path. Draws of a parameter that is now an input are not used.
    inputs : number, array_like or mapping, optional
        As for `simulate`. By default the plant's usual values, and zero for a loop's other inputs.
        A mapping also gives the columns that the noise reads.
    missing : float, default 0
        The chance that a count is not made.
    runs : int, default 1000
    seed : int, default 0
    executor : concurrent.futures.Executor, optional
        Shares out the runs. The result is the same.
    series : label or list, optional
        For a posterior of several series, those that the runs stand for. By default all, in turn.
    sample : float, optional
        Continuous blocks read a count that is taken at this interval, and held. The counting error
        and `missing` are then those of each count. Discrete blocks keep their own step.

    Warns
    -----
    EcoobsWarning
        If some runs break down, or the plant's fixed steps are far from its flow.

    Notes
    -----
    The noise, and extinction, are those of `survey`. A discrete block reads a new count at each of
    its steps. Without `sample`, a continuous one reads white noise, whose level is that of the mean
    over one unit of time, and `missing` is the chance of no reading from one of the `timepts` to
    the next. White noise can enter only a rate that is linear in the count, its log or its square
    root: a relay, a saturation or code that cannot be traced needs `sample`.

    If no block drives the plant, then one `seed`, `timepts` and number of `runs` give the paths and
    parameters of the plant alone, whatever watches it, until a run breaks down. Loops that count at
    the same times also read the same counts. A loop with a discrete block holds its inputs, so it
    does drive a flow whose inputs change.
    """
    system = as_system(system)
    parts, index = Parts.of(system), pd.Index(np.asarray(timepts).ravel(), name="time")
    plant, times = parts.plant, arguments.increasing(timepts, "timepts")
    runs, missing = arguments.whole(runs, "runs"), arguments.number(missing, "missing", 0, 1)
    sample = None if sample is None else arguments.positive(sample, "sample")
    if runs * len(times) * (plant.nstates + system.noutputs) > _MOST_VALUES:
        raise ArgumentError(
            f"{runs:,} runs at {len(times):,} times are too many to hold. Ask for fewer of either."
        )
    places = [place for place in (parts.continuous, parts.sampled) if place]
    counted = [place.counted(plant.noutputs, missing > 0) for place in places]
    of_draws, of_runs = generator(seed).spawn(2)
    read = np.any([np.zeros(plant.noutputs), *counted], axis=0)
    given = dict(noise=noise, params=params, initial_state=initial_state, series=series)
    draws, starts, labels = drawn(parts, read, given, times[0], runs, of_draws)
    check_start(system, starts[0])
    if parts.continuous and not sample:
        _check_white_noise(plant, draws.noise, counted[0])
    check_scale(plant, starts[:, parts.states].min(axis=0), draws.noise.scale, may_be_extinct=True)
    # The counting errors of outputs that nothing reads have been dropped, but not their columns.
    reads, stated = names_read(draws.noise, plant), noise or plant.defaults.get("noise")
    inputs, columns = split_inputs(plant, inputs, {*reads, *names_in(stated)}, times)
    if driven := [k for k in reads if k in plant.input_labels and k not in system.input_labels]:
        raise ArgumentError(
            f"The noise reads {listing(driven)}, which the loop sets anew in each run. In trials "
            "it can read only the parameters, t, and what inputs= gives."
        )
    usual = [plant.usual_inputs.get(label, 0) for label in system.input_labels]
    inputs = usual if inputs is None else inputs
    u = input_rows(inputs, system.input_labels, times, usual_inputs(system))
    columns |= zip(system.input_labels, u.T, strict=True)
    check_step(plant, times)
    experiment = Experiment(parts, Schedule.of(parts, times, u, columns, sample), missing)

    size = _UNTRACED_BATCH if experiment.has_small_batches else _BATCH
    batches = [slice(first, first + size) for first in range(0, runs, size)]
    streams = zip(batches, of_runs.spawn(len(batches)), strict=True)
    jobs = [(draws.take(rows), starts[rows], random) for rows, random in streams]
    outcomes = mapped(experiment.run, jobs, executor, "trials")

    failures = pd.Series(np.concatenate([each.failures for each in outcomes])).dropna()
    reason = next((each.reason for each in outcomes if each.reason), "")
    if reason and has_scheme(plant):
        reason += f" {LONG_STEP}"
    if len(failures) == runs:
        raise EcoobsError(f"Every run of {system.name} breaks down. {reason}")
    signals = {k: np.vstack([each.signals[k] for each in outcomes]) for k in outcomes[0].signals}
    signals = dict(zip(system.input_labels, u.T, strict=True)) | signals
    table = pd.DataFrame(draws.params, range(runs))
    pieces = initial_state if isinstance(initial_state, list | tuple) else [initial_state]
    calendar = next((each._calendar for each in pieces if isinstance(each, Inferred)), None)
    result = Trials(
        plant, table, failures, labels, index, signals, system.state_labels, reason, calendar
    )
    if len(failures):
        warn(result._breakdowns())
    if any(each.is_rough for each in outcomes):
        warn(ROUGH)
    by_run = {name: each[:, None] for name, each in draws.params.items()}
    check_limits(system, by_run, times, [*map(signals.get, system.state_labels)])
    if has_scheme(plant) or has_chains(plant):
        _check_steps(parts, table, times, signals, failures)
    return result


def _check_steps(
    parts: Parts, params: pd.DataFrame, times: np.ndarray, signals: Any, failures: pd.Series
) -> None:
    """Check a plant's fixed steps and its lags, along the first run that did not break down."""
    plant, run = parts.plant, params.index.difference(failures.index)[0]

    def course(names: list[str]) -> np.ndarray:
        rows = [np.broadcast_to(signals[k], (len(params), len(times)))[run] for k in names]
        return np.reshape(rows, (len(names), len(times))).T

    if {*plant.state_labels, *plant.input_labels} <= signals.keys():
        along = Trajectory(times, course(plant.state_labels), course(plant.input_labels))
        check_scheme(plant, params.loc[run].to_dict(), along, is_free=not parts.sampled)
        check_lags(plant, params.loc[run].to_dict(), along)


def _check_white_noise(plant: Any, noise: Noise, read: np.ndarray) -> None:
    """Refuse the counting errors that have no meaning for a block that reads all the time."""
    errors = zip(families(plant, noise), counting_errors(noise, plant), read, strict=True)
    for name, (family, error, is_read) in zip(plant.output_labels, errors, strict=True):
        varies = {*names_in(Noise(0, error))} - {*plant._scalars}
        if is_read and (family.limit or varies):
            raise ArgumentError(
                f"A continuous block reads {name} all the time, so it can have no detection limit, "
                f"and no measurement noise that reads t or a column. {SAMPLE}"
            )
