"""Running any python-control system on its compiled graph."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError, EcoobsError
from ecoobs.graph.callback import raised
from ecoobs.graph.frontend.interface import MISSING, initial_state_of, interface
from ecoobs.graph.frontend.lowering import Params, as_system
from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.graph.graph import Lowered
from ecoobs.graph.iteration import IterationError
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.graph.ode.integration import iterate
from ecoobs.support import arguments, report
from ecoobs.systems.blocks import check_start, overrides, state_vector
from ecoobs.systems.layout import shown
from ecoobs.systems.runs.inputs import as_rows, input_signals, usual_inputs
from ecoobs.systems.runs.lag_checks import check_lags
from ecoobs.systems.runs.limits import check_limits, unchecked
from ecoobs.systems.runs.missing import count_inputs, has_gaps, integrate_with_gaps, lower_skipping
from ecoobs.systems.runs.pulse_times import check_pulse_times
from ecoobs.systems.runs.step_checks import Trajectory, check_scheme, diagnosed_steps
from ecoobs.systems.timebase import Map

RTOL = 1e-9
_ADVICE = (
    "Check the equations, parameters and initial state. If a rate just jumps there, give a "
    "larger atol."
)
_BATCH = 20_000  # steps of a map that are held in memory, when only some of them are asked for


def simulate(
    system: control.InputOutputSystem,
    timepts: ArrayLike,
    inputs: Any = 0,
    initial_state: Any = None,
    *,
    params: Params | None = None,
    rtol: float = RTOL,
    atol: arguments.Vector | None = None,
) -> control.TimeResponseData:
    """Run a system: a fast and strict `control.input_output_response`.

    Parameters
    ----------
    system : control.InputOutputSystem
        A model, an observer, a loop or any other python-control system.
    timepts : array_like
        Increasing times. For a map they lie whole steps apart, unless it is a `monitor` loop
        with a continuous plant.
    inputs : number, array_like or mapping, default 0
        A number for all inputs, or for each a number or its value at every time. A list may
        also hold vectors of inputs, as in ``[xd, ud]``. Between the times a flow interpolates
        them linearly, and a map holds them. A mapping may leave out those with a usual value.
        For an observer or estimator NaN is a missing count, and a series of counts is not held:
        the steps that `timepts` skip have none.
    initial_state : sequence or mapping
        The state at the first time. For a loop, also a list of its parts: ``[x0, z0]``. A
        mapping may leave out exosystems at rest. Zero by default, or an estimator's prior. The
        past of a lagged state N equals its start, unless the mapping gives ``N_past``: a number,
        or a function of the (negative) time from the start.
    params : dict, optional
        Overrides parameters for this run. An observer keeps its own, and in a `monitor` loop a
        name that the plant has reaches the plant alone.
    rtol, atol : float, optional
        The tolerances of a flow's solver. By default `atol` follows each state's size, so the
        accuracy does not depend on units.

    Returns
    -------
    control.TimeResponseData

    Raises
    ------
    EcoobsError
        With the time, if the run cannot be continued or a value is not finite.
    """
    system = as_system(system)
    if system.ninputs is None and not (np.isscalar(inputs) and inputs == 0):
        raise ArgumentError(f"{system.name} does not declare its inputs: build it with inputs=.")
    times = arguments.increasing(timepts, "timepts")
    usual = usual_inputs(system) if arguments.is_named(inputs) else {}
    signals = input_signals(inputs, system.input_labels, times, usual, gaps=True)
    u = as_rows(signals, times)
    live = (MISSING,) if has_gaps(system, times, u) else ()
    if initial_state is None:
        initial_state = initial_state_of(system)
    values = overrides(system, params)
    given = 0 if initial_state is None else initial_state
    start = state_vector(system, given, "initial_state", values)
    check_start(system, start)
    pulsed = lower_pulsed(system, values, live)
    lowered = pulsed.flow
    rtol = arguments.number(rtol, "rtol", 1e-14, 0.1)
    declared = interface(system)
    floor = None if atol is None or not declared._takes_atol else state_vector(system, atol, "atol")
    if floor is not None and not (floor > 0).all():
        raise ArgumentError("atol must be positive. Leave it out to have it follow the states.")

    with unchecked():
        course = declared._between_samples(times, start, u, values)
    if course:
        x, y, u = course
    else:
        advice = declared._advice or ("" if system.dt else _ADVICE)
        with (
            explained(system.name, system.state_labels, advice),
            diagnosed_steps(system, values, times, u),
        ):
            if (unheld := _skipped_counts(system, times, signals)) is not None:
                x = _run_map(lower_skipping(system, values), system.dt, times, start, u, unheld)
            elif system.dt:
                x = _run_map(lowered, system.dt, times, start, u)
            else:
                x = integrate_with_gaps(pulsed, times, start, u[:-1], u[1:], rtol, floor)
            if raised.error is not None:
                _require_no_exception(lowered, times[:-1], x, u)
        check_scheme(system, values, Trajectory(times, x, u), lowered=lowered)
        y = outputs_along(lowered, times, x, u, system.output_labels)
    check_pulse_times(system, times)
    check_lags(system, values, Trajectory(times, x, u))
    check_limits(system, values, times, x.T)
    if initial_state is None and x.size and not x.any() and not lowered.graph.is_linear:
        raise ArgumentError(f"From zero, nothing happens in {system.name}: give initial_state=.")

    # The constructor copies its arrays, which would take as long as the run: swap them in after.
    response = control.TimeResponseData(
        times[:1],
        y[:1].T,
        x[:1].T if system.nstates else None,
        u[:1].T,
        issiso=system.issiso(),
        output_labels=system.output_labels or None,
        state_labels=system.state_labels,
        input_labels=system.input_labels,
        sysname=system.name,
        title=f"Input/output response for {system.name}",
        params=params,
        plot_inputs=bool(system.ninputs),
    )
    response.t, response.y, response.u = times, y.T, u.T
    response.x = x.T if system.nstates else None
    return response


def outputs_along(
    lowered: Lowered, times: np.ndarray, x: np.ndarray, u: np.ndarray, labels: Sequence[str]
) -> np.ndarray:
    """Give the outputs at each row of a trajectory, or refuse one that is not finite."""
    raised.error = None
    (y,) = lowered.graph.output.sweep(times[:, None], x, u, lowered.values)
    if not np.isfinite(y).all():
        row, column = np.argwhere(~np.isfinite(y))[0]
        point = times[row], x[row], u[row], lowered.values
        lowered.graph.output.into([y[row].copy()], point)  # for this row's exception
        raise EcoobsError(
            f"The output {labels[column] if labels else column} is {y[row, column]} at "
            f"t = {times[row]:.6g}. {cause()}"
        ) from raised.error
    return y


@contextlib.contextmanager
def explained(name: str, labels: Sequence[str], advice: str = "") -> Iterator[None]:
    """Turn the breakdown of a run into an error in the user's words."""
    raised.error = None
    try:
        yield
    except Breakdown as stop:
        if stop.too_long:
            raise EcoobsError(
                f"The run of {name} has too many cycles to follow between t = {stop.time:.6g} and "
                "the next time. Check that the times are in the model's unit, or end sooner."
            ) from None
        own, when = shown(labels), f"t = {stop.time:.6g}"
        last = report.point([labels[i] for i in own], stop.state[own])
        if stop.culprit is None:
            what = f"cannot be continued beyond {when}, where {last}"
        elif raised.error is not None:
            what = f"fails in the step to {when}, from {last}"
        else:
            culprit = labels[stop.culprit]
            what = f"fails at {when}: {culprit} is no longer finite, one step after {last}"
        if raised.error is not None:
            raise EcoobsError(f"The run of {name} {what}. {cause()}") from raised.error
        advice = advice or "Check the equations, parameters and initial state."
        advice = " ".join([advice, *getattr(stop, "__notes__", ())])
        raise EcoobsError(f"The run of {name} {what}. {cause()} {advice}") from None


def _require_no_exception(
    lowered: Lowered, times: np.ndarray, x: np.ndarray, u: np.ndarray
) -> None:
    """Stop at an exception on the trajectory, whose NaN a later block's comparison has hidden."""
    for t, state, inputs in zip(times, x, u, strict=False):
        raised.error = None
        lowered.graph.update(t, state, inputs, lowered.values)
        if raised.error is not None:
            raise Breakdown(t, state)


def cause() -> str:
    """Say why a value is not finite, as far as that is known."""
    if isinstance(raised.error, IterationError):
        return str(raised.error)
    if raised.error is not None:
        return f"A function of the system raised {type(raised.error).__name__}: {raised.error}."
    return (
        "A value blows up, switches back and forth without end, or leaves the domain of a "
        "division, root or logarithm."
    )


def _skipped_counts(system: Any, times: np.ndarray, signals: list[np.ndarray]) -> np.ndarray | None:
    """Tell which inputs are series of counts, or give None unless a map's run skips some.

    To hold a count would feed it again, as if it were new. One number is a count at every step.
    """
    dt, is_series = system.dt, np.array([each.size > 1 for each in signals])
    if not dt or dt is True or not is_series.any() or (np.diff(times) < 1.5 * dt).all():
        return None
    counts = is_series & np.isin(system.input_labels, count_inputs(system))
    return counts if counts.any() else None


def _run_map(
    lowered: Lowered,
    dt: float,
    times: np.ndarray,
    start: np.ndarray,
    u: np.ndarray,
    unheld: np.ndarray | None = None,
) -> np.ndarray:
    """Give a map's states, with its inputs held over skipped steps.

    With `unheld`, the map is from `lower_skipping`, and those inputs are flagged at such steps.
    """
    if dt is True and len(times) > 1:  # the step is not stated: python-control takes it from these
        dt = times[1] - times[0]
        if np.ptp(np.diff(times)) > 1e-4 * dt:
            raise ArgumentError(
                "With dt=True each of the timepts is one step, so they must be equally spaced. "
                "To skip steps, state the length of one, as in dt=1."
            )
        return iterate(lowered, times, start, u)
    steps = Map(float(dt)).steps(times, "timepts")
    if steps[-1] == len(times) - 1 and (steps[1:] > steps[:-1]).all():
        if lowered.graph.reads_time:
            times = Map(float(dt)).snapped(times, steps)
        return iterate(lowered, times, start, u)
    states = np.empty((len(times), start.size))
    for first in range(0, steps[-1] + 1, _BATCH):
        every = np.arange(first, min(first + _BATCH, steps[-1]) + 1)
        rows = np.searchsorted(steps, every, side="right") - 1
        held = u[rows]
        if unheld is not None:
            held = np.hstack([held, np.outer(steps[rows] < every, unheld)])
        run = iterate(lowered, times[0] + dt * every, start, held)
        wanted = slice(*np.searchsorted(steps, [first, every[-1] + 1]))
        states[wanted], start = run[steps[wanted] - first], run[-1]
    return states
