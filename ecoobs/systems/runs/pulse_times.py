"""Whether a time that is meant to be a pulse's own has been rounded to just after it.

The state at a pulse's time is the one before it, so a time that is rounded down does no harm.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecoobs.errors import warn
from ecoobs.graph.frontend.interface import interface, plant_of
from ecoobs.graph.pulses import Schedule, resolution

_LONG = 10  # decimals of a number that has not been rounded
_COARSEST = 0.15  # unit of rounding, relative to the spacing of the rows and of the pulses


def check_pulse_times(system: Any, times: np.ndarray) -> None:
    """Warn of the first of some increasing times that follows a pulse by no more than rounding."""
    for schedule, step in _schedules(system) if len(times) > 1 else ():
        rows = np.unique(times)
        gaps = np.diff(rows, prepend=-np.inf, append=np.inf)
        spans = np.minimum(np.minimum(gaps[:-1], gaps[1:]), schedule.every or np.inf)
        pulses = schedule.around(rows[0] - (step or 0), rows[-1])
        pulses = pulses[(pulses >= rows[0] - (step or spans[0]) / 2) & (pulses < rows[-1])]
        if step:  # the steps of a map are counted from the first row, so only that one matters
            after, spans = np.zeros(len(pulses), dtype=int), np.array([step])
            moved = pulses - step * np.rint((pulses - rows[0]) / step)
        else:
            after, moved = rows.searchsorted(pulses - resolution(pulses, spans.min())), pulses
        if (found := _is_rounded(rows[after], moved, spans[after])).any():
            i = found.argmax()
            t, late = rows[after[i]] + pulses[i] - moved[i], rows[after[i]] - moved[i]
            warn(
                f"The {'step from' if step else 'row at'} t = {t:.12g} comes after the pulse at "
                f"{pulses[i]:.12g} only by rounding, so its state includes that pulse. At a "
                "pulse's own time the state is the one before it: for that, give both times in "
                f"full, as np.arange(n)/12 does for months. To come after the pulse, add "
                f"{10 ** np.ceil(np.log10(30 * late)):g} to its time."
            )
            return


def _schedules(system: Any) -> Iterator[tuple[Schedule, float | None]]:
    """Give the times of every pulse in a system, each with the step of its model."""
    declared = interface(system)
    parts = [*declared._blocks, plant_of(system)]
    if (made := declared._definition) and not made.skips_pulses:
        step = float(made.step or 0) or None
        for _, schedule in made.pulses:
            # A pulse that starts every step of a map can be missed only the first time.
            is_always = step and not made.is_exact and np.isclose(schedule.every or 0, step)
            yield (Schedule(schedule.times) if is_always else schedule), step
        parts.append(None if isinstance(made.source, tuple) else made.source)
    for part in parts:
        if part is not None:
            yield from _schedules(part)


def _is_rounded(rows: np.ndarray, pulses: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Tell which rows are later than their pulses just because one of the two is rounded."""
    late = rows - pulses
    found = (late > resolution(rows, spans)) & (late < _COARSEST * spans)
    if not found.any():
        return found
    is_rounded = np.zeros_like(found)
    for rounded, true, fewest in ((rows, pulses, 2), (pulses, rows, 3)):
        decimals = _decimals(rounded)
        with np.errstate(over="ignore"):
            single = rounded.astype(np.float32)
        error, unit = 2 * np.spacing(np.abs(single)), 10.0**-decimals
        is_rounded |= (single == rounded) & (decimals > 4) & (late <= error)
        # A time such as 0.749 has been chosen, whereas a twelfth or a sixteenth gets rounded.
        is_fraction = (_decimals(true) == _LONG) | (true * 64 % 1 == 0) & (
            _decimals(true) > decimals
        )
        is_short = (fewest <= decimals) & (decimals < _LONG) & (unit <= _COARSEST * spans)
        is_rounded |= is_short & is_fraction & (late <= 0.501 * unit + error * (decimals > 5))
    return found & is_rounded


def _decimals(times: np.ndarray) -> np.ndarray:
    """Count the decimals that each time has, up to `_LONG`."""
    close = 1e-14 + 2e-15 * np.abs(times)
    return np.sum([np.abs(times.round(k) - times) > close for k in range(_LONG)], axis=0)
