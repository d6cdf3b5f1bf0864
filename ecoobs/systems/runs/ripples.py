"""Telling when a flow's lag has turned a pulse into a value below zero.

No chain of an order above 1 with the accuracy of Padé's keeps every signal positive. Clipping all
lags would spoil those of states that change sign, so the user is told to clip where it matters.
"""

from typing import Any

import numpy as np

from ecoobs.errors import warn
from ecoobs.systems.layout import Role, layout_of

_ROUNDING = 1e-6  # of a state's largest size


def ripples(system: Any, x: np.ndarray) -> str:
    """Describe a lag that is below zero in some rows of states, though its source never is."""
    if _is_pulsed(system) and (pasts := [p for p in layout_of(system).pasts if not p.is_copy]):
        lowest = x.min(axis=0)
        for state, source, _ in pasts:
            if lowest[state] < 0 <= lowest[source]:
                name = system.state_labels[source]
                return (
                    f"A pulse comes through the lag of {name} with ripples, which dip below zero "
                    f"here. Write max(lag({name}, ...), 0) in place of the lag."
                )
    return ""


def check_ripples(system: Any, x: np.ndarray) -> None:
    """Warn if a population falls below zero in a run with such a lag."""
    if found := ripples(system, x):
        is_below = (x[0] >= 0) & (x.min(axis=0) < -_ROUNDING * np.abs(x).max(axis=0))
        if names := np.array(system.state_labels)[
            is_below & layout_of(system).mask(Role.POPULATION)
        ].tolist():
            warn(f"{names[0]} falls below zero. {found}")


def _is_pulsed(system: Any) -> bool:
    if hasattr(system, "_definition"):
        return system._definition.has_pulses
    return any(map(_is_pulsed, getattr(system, "syslist", ())))
