"""Missing counts, NaN, as inputs of a system."""

from typing import Any

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend.interface import interface
from ecoobs.graph.graph import Graph, derived, split
from ecoobs.graph.ode.pulsed import integrate_pulsed
from ecoobs.graph.pulses import Pulsed


def may_be_missing(system: Any) -> list[str]:
    """Give the inputs that reach only blocks which skip a missing value.

    Anywhere else, a comparison could turn NaN into a number with no word said.
    """
    if (declared := interface(system))._definition:
        return may_be_missing(declared._definition.source)
    if not declared._blocks:
        return list(declared._may_be_missing)
    skips = [np.isin(block.input_labels, may_be_missing(block)) for block in declared._blocks]
    feeds = system.input_map != 0
    safe = feeds.any(axis=0) & ~feeds[~np.concatenate(skips)].any(axis=0)
    return [label for label, each in zip(system.input_labels, safe, strict=True) if each]


def count_inputs(system: Any) -> list[str]:
    """Give the inputs that an observer or estimator reads as counts, with no state in between.

    Noise that is added to a count made within the system is not among them.
    """
    if (declared := interface(system))._definition:
        return count_inputs(declared._definition.source)
    if not (blocks := declared._blocks):
        return list(declared._may_be_missing)
    is_count = np.concatenate([np.isin(each.input_labels, count_inputs(each)) for each in blocks])
    if not is_count.any():
        return []
    readers = np.repeat(range(len(blocks)), [block.ninputs for block in blocks])
    makers = np.repeat(range(len(blocks)), [block.noutputs for block in blocks])
    links, is_static = system.connect_map != 0, np.array([not each.nstates for each in blocks])
    # Entry (i, j) tells whether block input j reaches block input i through blocks with no states.
    passes = links @ ((makers[:, None] == readers) & is_static[readers])
    reaches = np.eye(len(readers), dtype=bool)[is_count]
    for _ in blocks:
        reaches |= reaches @ passes
    from_outside = ~(reaches @ links)[:, ~is_static[makers]].any(axis=1)
    feeds = (reaches[from_outside] @ (system.input_map != 0)).any(axis=0)
    return [label for label, each in zip(system.input_labels, feeds, strict=True) if each]


def never_held(system: Any, signals: list[np.ndarray]) -> np.ndarray:
    """Tell which inputs are missing at the steps that a run skips: the series of counts.

    Holding a count would feed it again, as if it were new. One number is a count at every step.
    """
    is_series = np.array([each.size > 1 for each in signals], dtype=bool)
    counts = is_series & np.isin(system.input_labels, count_inputs(system))
    if (refused := counts & ~np.isin(system.input_labels, may_be_missing(system))).any():
        raise ArgumentError(
            f"timepts skip steps, at which there is no count of "
            f"{listing(np.array(system.input_labels)[refused])}. Only observers and estimators can "
            "do without one, but another block reads it too. Give a count at every step, or wire "
            "it to them alone."
        )
    return counts


def has_gaps(system: Any, times: np.ndarray, u: np.ndarray) -> bool:
    """Tell whether an input is ever NaN, and refuse one that cannot be missing."""
    if not u.size or not (gaps := np.isnan(u)).any():
        return False
    if (refused := gaps & ~np.isin(system.input_labels, may_be_missing(system))).any():
        row, column = np.argwhere(refused)[0]
        raise ArgumentError(
            f"The input {system.input_labels[column]} must be finite, but is nan at "
            f"t = {times[row]:.6g}. Only a count can be missing, and only if nothing but observers "
            "and estimators reads it. For a table of counts with gaps, use eo.estimate."
        )
    return True


def integrate_with_gaps(
    system: Pulsed,
    times: np.ndarray,
    start: np.ndarray,
    leaving: np.ndarray,
    arriving: np.ndarray,
    rtol: float,
    atol: np.ndarray | None = None,
) -> np.ndarray:
    """Run a flow whose inputs go from `leaving` to `arriving` over each interval.

    An input that is NaN at either end is missing all through the interval.
    """
    if not leaving.size:
        return integrate_pulsed(system, times, start, leaving, leaving, rtol, atol)
    u0, slopes = leaving, (arriving - leaving) / (times[1:] - times[:-1])[:, None]
    if (gaps := np.isnan(slopes)).any():  # the solver itself needs finite inputs
        system = system.transformed(lambda each: each._replace(graph=_flagged(each.graph)))
        u0 = np.hstack([np.where(gaps, 0, u0), gaps])
        slopes = np.hstack([np.where(gaps, 0, slopes), 0 * gaps])
    return integrate_pulsed(system, times, start, u0, slopes, rtol, atol)


@derived
def _flagged(graph: Graph) -> Graph:
    """Add a flag for each input, which makes it NaN."""

    def build(t: ca.SX, x: ca.SX, signals: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        u, flags = split(signals, [graph.nu, graph.nu])
        return graph(t, x, ca.if_else(flags > 0.5, np.nan, u), p)

    return Graph(graph.nx, 2 * graph.nu, graph.nparams, build, graph.opaque)
