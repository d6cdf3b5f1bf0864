"""Missing counts, NaN, as inputs of a system."""

from typing import Any

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError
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
