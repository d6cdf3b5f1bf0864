"""Missing counts, NaN, as inputs of a system."""

from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend.interface import MISSING, Params, interface
from ecoobs.graph.frontend.lowering import handed_down, lower
from ecoobs.graph.frontend.pulsed import wired_blocks
from ecoobs.graph.frontend.wiring import wire
from ecoobs.graph.graph import Graph, Lowered, derived, split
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
    if not declared._blocks or declared._keeps_params:
        return may_be_missing(system)
    feeds = np.count_nonzero(_count_sources(system), axis=0)
    return [label for label, each in zip(system.input_labels, feeds, strict=True) if each]


def _count_sources(system: Any) -> np.ndarray:
    """Tell, for each block input that is a count from outside, which inputs it is made from."""
    blocks = system.syslist
    is_count = np.concatenate([np.isin(each.input_labels, count_inputs(each)) for each in blocks])
    readers = np.repeat(range(len(blocks)), [block.ninputs for block in blocks])
    makers = np.repeat(range(len(blocks)), [block.noutputs for block in blocks])
    links, is_static = system.connect_map != 0, np.array([not each.nstates for each in blocks])
    # Entry (i, j) tells whether block input j reaches block input i through blocks with no states.
    reaches = np.diag(is_count)
    for _ in range(is_static.sum()):
        reaches = reaches | reaches @ links @ ((makers[:, None] == readers) & is_static[readers])
    follows_a_state = (reaches @ links)[:, ~is_static[makers]].any(axis=1)
    return reaches @ (system.input_map != 0) & ~follows_a_state[:, None]


def lower_skipping(system: Any, params: Params) -> Lowered:
    """Lower a system with a flag for each input, after the inputs. It marks a count as missing.

    Only observers and estimators see that. Any other block still reads the input's value.
    """
    if not (shared := {*count_inputs(system)} - {*may_be_missing(system)}):
        lowered = lower(system, params, (MISSING,))
        return lowered._replace(graph=_flagged(lowered.graph))
    if not wired_blocks(system):
        raise ArgumentError(
            f"timepts skip steps, at which there is no count of {listing(sorted(shared))}. Within "
            f"{system.name}, more than observers and estimators read it. Give a count at every "
            "step, or simulate the interconnection itself, and not a Model made from it."
        )
    sizes = [block.ninputs for block in system.syslist]
    ends = np.repeat(np.cumsum(sizes), sizes)  # each block's flags follow its inputs
    feed, sources = system.input_map, _count_sources(system)
    wiring = SimpleNamespace(
        name=system.name,
        syslist=system.syslist,
        connect_map=np.insert(system.connect_map, ends, 0, axis=0),
        input_map=np.insert(np.hstack([feed, 0 * feed]), ends, np.hstack([0 * feed, sources]), 0),
        output_map=np.insert(system.output_map, system.connect_map.shape[1] + ends, 0, axis=1),
    )
    blocks = handed_down(system, params)
    return wire(wiring, [lower_skipping(block, own) for block, own, _ in blocks])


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
