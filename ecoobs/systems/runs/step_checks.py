"""Checks along a run: whether a map's scheme follows its flow, and what a pulse did.

A model that is discretised by Euler's or Runge and Kutta's method is a map in its own right, and
small differences from its flow are expected. Only gross ones get a warning.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ecoobs.errors import warn
from ecoobs.graph.frontend.interface import interface, plant_of
from ecoobs.graph.frontend.lowering import Params, lower
from ecoobs.graph.frontend.pulsed import wired_blocks
from ecoobs.graph.frontend.wiring import wire
from ecoobs.graph.graph import Graph, Lowered, derived
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.graph.ode.integration import iterate
from ecoobs.graph.pulses import occurrences, resolution
from ecoobs.systems import lags
from ecoobs.systems.layout import Role, layout_of

LONG_STEP = 'The step of discretize may be too long for its method: try "exact".'
_ROWS = 48  # from the start of a run, and as many again from all over it
_FEWEST_STEPS, _MOST_STEPS = 5, 1000  # of a run that is repeated with the exact map
_ONE_STEP = {"euler": 0.4, "rk4": 0.05}  # the gross error of one step, relative to the state
_WHOLE_RUN = 1 / 3  # the gross error in the range of a state


class Trajectory(NamedTuple):
    """Some rows of a system's run."""

    times: np.ndarray
    x: np.ndarray
    u: np.ndarray


def has_scheme(system: Any) -> bool:
    """Tell whether a system, or a block of it, is discretised by a method of fixed step."""
    if made := interface(system)._definition:
        return made.scheme is not None and not made.is_exact
    return any(map(has_scheme, wired_blocks(system)))


@contextlib.contextmanager
def diagnosed_steps(
    system: Any, params: Params, times: np.ndarray, u: np.ndarray
) -> Iterator[None]:
    """Blame the breakdown of a map on a pulse, if that is the cause, or else note its scheme."""
    try:
        yield
    except Breakdown as stop:
        if note := not system.dt and ripples(system, stop.state[None]):
            stop.add_note(note)
        if system.dt:
            t = stop.time - float(system.dt)
            row = max(0, times.searchsorted(t + 1e-4 * system.dt) - 1)
            diagnose_step(system, params, stop, t, u[row])
        raise


def diagnose_step(
    system: Any, params: Params, stop: Breakdown, t: float, u: np.ndarray, end: float | None = None
) -> None:
    """Refuse a pulse that makes the last state of a run negative, at t or from t up to the `end`.

    Failing that, add a note on any scheme, and let an exact map record why it fails.
    """
    if note := ripples(system, stop.state[None]):
        stop.add_note(note)
    for model, values, run in models_along(
        system, params, Trajectory(np.array([t]), stop.state[None], u[None])
    ):
        made, state, step = model._definition, run.x[0], float(model.dt or 0)
        if made.is_exact:
            graph, p, _ = lower(model, values)
            graph.update.into([np.empty(graph.nx)], (t, state, run.u[0], p))
        elif made.has_pulses:
            flow, pulses = made.undiscretized(values)
            span = np.array([t, max(end or t, t + step) + 2 * resolution(t, 1) * (not step)])
            when, which = occurrences(pulses, span)
            for k in which[when == when[:1]] if len(when) else ():
                state = pulses[k].applied(when[0], state, run.u[0], flow.values)
    if system.dt and has_scheme(system):
        stop.add_note(LONG_STEP)


def check_scheme(
    system: Any,
    params: Params,
    run: Trajectory,
    is_free: bool = True,
    lowered: Lowered | None = None,
) -> bool:
    """Warn if a model's scheme is far from its flow along a run, and tell whether it is.

    The errors of the steps add up only in a run that `is_free`: one that no counts correct.
    """
    if not (system.dt and has_scheme(system)):
        return False
    # Checking can take longer than the run, so a run that is repeated is not checked again.
    lowered = lowered or lower(system, params)
    ends = (lowered.values, *(each[i] for each in run for i in (0, len(each) // 2, -1)))
    verdict = verdicts(
        lowered.graph, b"".join(each.tobytes() for each in ends), len(run.x), is_free
    )
    if not verdict:
        run = _with_first_steps(lowered, system.dt, run) if is_free else run
        models = (each for each in models_along(system, params, run) if has_scheme(each[0]))
        found = (_fault(*each, is_free and each[0] is system) for each in models)
        verdict.append(next(filter(None, found), ""))
    if verdict[0]:
        warn(verdict[0])
    return bool(verdict[0])


@derived
def verdicts(graph: Graph, *key: Any) -> list[str]:
    """Give the list that keeps the verdict on a run, so that it is checked only once."""
    return []


def models_along(
    system: Any, params: Params, run: Trajectory
) -> Iterator[tuple[Any, Params, Trajectory]]:
    """Give each model within a system, with its parameters and its part of the run."""
    if interface(system)._definition:
        yield system, system._overridden(params), run
    blocks, declared = wired_blocks(system), interface(system)
    if declared._order and not plant_of(system):  # a loop that lists its states in another order
        blocks, run = declared._blocks, run._replace(x=run.x[:, declared._order])
    if not blocks:
        return
    run, shared = _sample(run), {**system.params, **params}
    states = np.hsplit(run.x, np.cumsum([block.nstates for block in blocks])[:-1])
    inputs = None
    for i, block in enumerate(blocks):
        if _holds_models(block):
            if block.ninputs and inputs is None:
                inputs = _block_inputs(system, shared, run)
            u = inputs[i] if inputs else run.u[:, :0]
            yield from models_along(block, shared, Trajectory(run.times, states[i], u))


def _holds_models(system: Any) -> bool:
    return bool(interface(system)._definition) or any(map(_holds_models, wired_blocks(system)))


def _block_inputs(system: Any, params: Params, run: Trajectory) -> list[np.ndarray]:
    """Give what each block of an interconnection reads, along its run."""
    parts = [lower(block, params) for block in system.syslist]
    outputs, inputs = sum(p.graph.ny for p in parts), np.cumsum([p.graph.nu for p in parts])
    tapped = copy.copy(system)
    tapped.output_map = np.eye(outputs + inputs[-1])[outputs:]
    graph, values, _ = wire(tapped, parts)
    (u,) = graph.output.sweep(run.times[:, None], run.x, run.u, values)
    return np.hsplit(u, inputs[:-1])


def _with_first_steps(system: Lowered, dt: float, run: Trajectory) -> Trajectory:
    """Put back the first of the steps that a run's times skip."""
    times, u = _every_step(run, dt)
    if run.times.searchsorted(times[-1] + dt / 2) == len(times):
        return run
    with contextlib.suppress(Breakdown):
        first = Trajectory(times, iterate(system, times, run.x[0], u), u)
        later = run.times > times[-1]
        return Trajectory(*(np.concatenate([a, b[later]]) for a, b in zip(first, run, strict=True)))
    return run


def _every_step(run: Trajectory, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the times of a run's first steps, and the inputs that are held at them."""
    steps = min(round((run.times[-1] - run.times[0]) / dt), _MOST_STEPS)
    times = run.times[0] + dt * np.arange(steps + 1)
    return times, run.u[run.times.searchsorted(times + 1e-4 * dt) - 1]


def _sample(run: Trajectory) -> Trajectory:
    if (count := len(run.times)) <= 2 * _ROWS:
        return run
    rows = np.append(np.arange(_ROWS), np.linspace(_ROWS, count - 1, _ROWS).astype(int))
    return Trajectory(*(each[rows] for each in run))


def _fault(model: Any, params: Params, run: Trajectory, is_free: bool) -> str:
    """Describe a gross error of a model's scheme, if there is one."""
    made = model._definition
    step, method, substeps = made.scheme
    own, sample = made.closed(params).flow, _sample(run)
    counted = np.flatnonzero(~made.layout.mask(Role.EXOSYSTEM))
    steps = min(round((run.times[-1] - run.times[0]) / step), _MOST_STEPS) if is_free else 0
    if len(run.times) > 1:  # no step is taken from the last row
        sample = Trajectory(*(each[:-1] for each in sample))
    ahead = _stepped(own, sample)
    turns_negative = made.layout.mask(Role.POPULATION) & (sample.x >= 0) & (ahead < 0)

    # A finer scheme is cheap, and clears most runs. It could miss a season too.
    finer = made.rediscretized(params, "rk4", 2 * substeps)
    errors = _errors(sample.x, ahead, _stepped(finer, sample))[:, counted]
    is_small = errors.max() < _ONE_STEP[method] / 2 and errors.mean(axis=0).max() * steps < 0.1
    if is_small and not turns_negative.any() and not own.graph.reads_time:
        return ""

    exact = made.rediscretized(params, "exact")
    true = _stepped(exact, sample)
    is_gross = _errors(sample.x, ahead, true) > _ONE_STEP[method]
    is_gross |= turns_negative & (true >= 0)
    is_gross &= np.isfinite(true)
    found = ""
    if is_gross[:, counted].any():
        row, column = np.argwhere(is_gross[:, counted])[0]
        i = counted[column]
        found = (
            f"in the step from t = {sample.times[row]:.10g}, {model.state_labels[i]} goes from "
            f"{sample.x[row, i]:.4g} to {ahead[row, i]:.4g}, but the flow to {true[row, i]:.4g}"
        )
    elif steps >= _FEWEST_STEPS:
        found = _drift(model, own, exact, run, steps)
    return found and (
        f'A step of {step:g} is too long for "{method}" here: {found}. Use '
        f'discretize({step:g}, "exact"), or more substeps. If this map is what you mean, write it '
        "with dt= in from_equations."
    )


def _stepped(system: Lowered, run: Trajectory) -> np.ndarray:
    return system.graph.update.sweep(run.times[:, None], run.x, run.u, system.values)[0]


def _errors(x: np.ndarray, found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Give errors relative to each state's size there or, if that is more, half its largest."""
    size = np.fmax(np.fmax(np.abs(x), np.abs(true)), np.abs(x).max(axis=0) / 2)
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.abs(found - true) / (size + 1e-300), nan=np.inf)


def _drift(model: Any, own: Lowered, exact: Lowered, run: Trajectory, steps: int) -> str:
    """Compare the ranges over the last third of the run. A mere shift in phase does not count."""
    times, u = _every_step(run, model.dt)
    with contextlib.suppress(Breakdown):
        found, true = (iterate(each, times, run.x[0], u) for each in (own, exact))
        floor = 0.05 * np.abs(true).max(axis=0)
        late = np.array([found, true])[:, 2 * steps // 3 :]
        ends = np.array([late.min(axis=1), late.max(axis=1)])  # by end, run and state
        size = np.maximum(np.abs(ends).max(axis=(0, 1)), floor)
        for i in np.flatnonzero((np.ptp(ends, axis=1) > _WHOLE_RUN * size).any(axis=0)):
            return (
                f"from t = {times[2 * steps // 3]:.10g} to {times[-1]:.10g}, "
                f"{model.state_labels[i]} lies between {ends[0, 0, i]:.4g} and "
                f"{ends[1, 0, i]:.4g}, but in the flow between {ends[0, 1, i]:.4g} and "
                f"{ends[1, 1, i]:.4g}"
            )
    return ""


def ripples(system: Any, x: np.ndarray) -> str:
    """Describe a lag that is below zero in some rows of states, though its source never is.

    No chain of an order above 1 with the accuracy of Padé's keeps every signal positive. Clipping
    the lag is no way out: it adds what the ripples below zero would have taken away.
    """
    if _is_pulsed(system) and (pasts := [p for p in layout_of(system).pasts if not p.is_copy]):
        lowest = x.min(axis=0)
        for state, source, _ in pasts:
            if lowest[state] < 0 <= lowest[source]:
                name = system.state_labels[source]
                return (
                    f"A pulse comes through the lag of {name} with ripples, which dip below zero "
                    f"here, at any order. {lags.AS_MAP}{lags.PULSE_AS_TERM}"
                )
    return ""


def _is_pulsed(system: Any) -> bool:
    if made := interface(system)._definition:
        return made.has_pulses
    return any(map(_is_pulsed, interface(system)._blocks))
