"""Telling where a Gaussian estimate lies on both sides of a jump in the model."""

from collections.abc import Iterable

import numpy as np

from ecoobs.errors import option, warn
from ecoobs.graph.graph import Lowered
from ecoobs.graph.switching import modes
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.model import StateSpaceModel

_MOST_ROWS = 200  # that are looked at closely
_BISECTIONS = 40


def check_jumps(
    ssm: StateSpaceModel, counts: Counts, bands: Iterable[np.ndarray], warns: bool = True
) -> list[str]:
    """Give a note if a band spans a jump, or the estimate crosses one between two rows.

    A flow's rate that jumps only skews the estimate. A map, a pulse or an output that jumps within
    a band splits it in two, and that is also warned of.
    """
    pulses = (ssm.system._replace(graph=each.graph) for each in ssm.structure.pulses)
    functions = [(ssm.system, "output"), *((each, "update") for each in (*pulses, ssm.system))]
    for system, which in functions:
        if modes.in_state(system.graph, which) is None:
            continue
        median, lower, upper = bands = list(bands)
        spans = np.zeros(len(median), dtype=bool)
        for own in np.eye(median.shape[1], dtype=bool):
            for end in (lower, upper):
                spans |= _jumps(system, which, counts, median, median + own * (end - median))
        crosses = _jumps(system, which, counts, median, np.vstack([median[1:], median[-1:]]))
        if which == "update":
            spans[-1] = False  # no step is taken from there
        if (found := spans | (crosses & (lower < upper).any() & (which == "update"))).any():
            note = (
                f"The model jumps within the range of the estimate, first about time "
                f"{counts.times[found.argmax()]:.10g}. A Gaussian filter is only approximate "
                "there: use " + option("method", "particle") + "."
            )
            is_rate = which == "update" and system is ssm.system and not ssm.structure.time.discrete
            if warns and spans.any() and not is_rate:
                warn(note)
            return [note]
    return []


def _jumps(system: Lowered, which: str, counts: Counts, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Tell at which rows the function jumps between the states a and b. A kink is no jump."""
    (graph, p, _), hybrid = system, modes.in_state(system.graph, which)
    assert hybrid is not None
    t, u, found = counts.times[:, None], counts.u, np.zeros(len(a), dtype=bool)
    own, other = (hybrid.modes.output.sweep(t, x, u, p)[0] for x in (a, b))
    rows = np.flatnonzero((own != other).any(axis=1) & np.isfinite(b).all(axis=1))[:_MOST_ROWS]
    if not rows.size:
        return found
    t, u, a, b, own = (each[rows] for each in (t, u, a, b, own))

    def gap() -> np.ndarray:
        return np.abs(np.subtract(*(getattr(graph, which).sweep(t, x, u, p)[0] for x in (a, b))))

    whole = gap()
    for _ in range(_BISECTIONS):
        middle = (a + b) / 2
        same = (hybrid.modes.output.sweep(t, middle, u, p)[0] == own).all(axis=1, keepdims=True)
        a, b = np.where(same, middle, a), np.where(same, b, middle)
    found[rows] = (gap() > 1e-3 * whole).any(axis=1)
    return found
