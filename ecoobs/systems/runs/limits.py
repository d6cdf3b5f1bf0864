"""Checking that disturbed parameters stay within their limits.

Cutting a course off at a limit would leave a filter no slope by which to come back, and bending it
would change the model. So a course is left as its effect makes it, and one that strays is reported.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np

from ecoobs.errors import warn
from ecoobs.graph.frontend.interface import interface, plant_of
from ecoobs.graph.frontend.lowering import Params, lower
from ecoobs.graph.frontend.transforms import affected

if TYPE_CHECKING:
    from ecoobs.systems.model import Model

_ROUNDING = 1e-9  # of the parameter's largest value
_is_unchecked = ContextVar("is_unchecked", default=False)


def beyond_limits(
    model: Model,
    times: np.ndarray,
    courses: Mapping[str, Any],
    subject: str = "{}",
    by_run: bool = False,
) -> list[str]:
    """Say which parameters leave their limits, in `courses` whose last axis is the time."""
    notes = []
    for name in (k for k in model.limits if k in courses and k in model.params):
        low, high = model.limits[name]
        values = np.reshape(courses[name], (-1, len(times)))
        excess = np.fmax(np.fmax(low - values, values - high), 0)
        slack = _ROUNDING * np.abs(values).max(initial=0, where=np.isfinite(values))
        if (outside := excess > slack).any():
            runs = f" in {outside.any(axis=1).sum()} of {len(values)} runs" if by_run else ""
            first, furthest = times[outside.any(axis=0).argmax()], values.flat[excess.argmax()]
            notes.append(
                f"{subject.format(name)} leaves its limits, {low:g} to {high:g},{runs} first at "
                f"time {first:.10g}, and reaches {furthest:.6g}. Do not trust what rests on such "
                f'values. To keep {name} within them, give its change effect="logit".'
            )
    return notes


def bands_beyond_limits(model: Model, times: np.ndarray, bands: Mapping[str, Any]) -> list[str]:
    """Do the same for medians with their bands, as (3, rows), or for medians alone."""
    notes = []
    for name, band in bands.items():
        of_median = beyond_limits(model, times, {name: band[0]}, "The estimate of {}")
        notes += of_median or beyond_limits(model, times, {name: band}, "The band of {}")
    return notes


def check_limits(system: Any, params: Params, times: np.ndarray, states: Any) -> None:
    """Warn if a disturbed parameter, or an observer's estimate of one, strays in a run.

    `states` has the course of each state, as (times,) or (runs, times). `params` broadcast to it.
    """
    if _is_unchecked.get():
        return
    for model, positions, is_estimate in _models(system, np.arange(len(states))):
        values, courses = model.params if is_estimate else {**model.params, **params}, {}
        for name, change in model.disturbances.items():
            if name in model.limits and name in model.params and change.effect != "logit":
                own = positions[model.find_states(model.disturbance_states[name])]
                source, x = lower(change), np.stack([states[i] for i in own], axis=-1)
                t = np.broadcast_to(times, x.shape[:-1]).reshape(-1, 1)
                (y,) = source.graph.output.sweep(t, x.reshape(len(t), -1), (), source.values)
                signal = change.gain * y.reshape(x.shape[:-1])
                with np.errstate(all="ignore"):
                    courses[name] = affected(change.effect, values[name], signal)
                if is_estimate and _recovers(courses[name], *model.limits[name]):
                    del courses[name]
        subject = "The estimate of {}" if is_estimate else "The disturbed {}"
        for note in (
            beyond_limits(model, times, courses, subject, np.ndim(states[0]) > 1) if courses else ()
        ):
            warn(note)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Skip `check_limits`, as for the pieces of a run that is checked as a whole."""
    token = _is_unchecked.set(True)
    try:
        yield
    finally:
        _is_unchecked.reset(token)


def _recovers(course: np.ndarray, low: float, high: float) -> bool:
    """Tell whether the caller started an estimate outside, and its later half is within."""
    outside = (course < low) | (course > high)
    return bool(outside[..., 0].all() and not outside[..., outside.shape[-1] // 2 :].any())


def _models(system: Any, positions: np.ndarray) -> Iterator[tuple[Model, np.ndarray, bool]]:
    """Give each model in a system, where its states stand, and whether those are estimates."""
    declared, plant = interface(system), plant_of(system)
    if declared._definition is not None:
        yield system, positions, False
    elif plant is not None and plant.nstates <= len(positions):
        yield from ((m, own, True) for m, own, _ in _models(plant, positions[: plant.nstates]))
    else:
        positions = positions if declared._order is None else positions[list(declared._order)]
        for block in declared._blocks:
            own, positions = np.split(positions, [block.nstates or 0])
            yield from _models(block, own)
