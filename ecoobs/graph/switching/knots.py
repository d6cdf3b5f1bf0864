"""The times that every integration of a flow must land on: the one grid of all the methods.

*Switches* are where a jump or a kink in t is passed. They are found by bisection with interval
arithmetic, which cannot step over a season however short. Smooth *forcing* is resolved in the same
way: time is cut until no function of it covers more than half its range within one piece.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ecoobs.errors import EcoobsError
from ecoobs.graph.graph import Graph, Lowered, derived
from ecoobs.graph.switching.enclosures import Instruction, Range, evaluate, may_switch
from ecoobs.graph.switching.forcing import TimeProgram, time_program

_MOST_KNOTS = 2_000_000
_MOST_UNDECIDED = 200_000  # intervals; more can come of a function that only touches its threshold
_PARTS = 8  # into which an undecided interval is cut


class Knots(NamedTuple):
    """Increasing `times`, which of them are the `given` ones, and which are switches."""

    times: np.ndarray
    given: np.ndarray  # positions
    is_switch: np.ndarray


class _Coefficients(NamedTuple):
    """The coefficients of a program at some times, and linear between them."""

    times: np.ndarray
    rows: np.ndarray

    def over(self, low: np.ndarray, high: np.ndarray) -> list[Range]:
        """Give the range of the time and of each coefficient, on intervals."""
        ranges: list[Range] = [(low, high)]
        for column in self.rows.T:
            if (column == column[0]).all():
                ranges.append((column[0], column[0]))
            else:
                ends = [np.interp(t, self.times, column) for t in (low, high)]
                ranges.append((np.minimum(*ends), np.maximum(*ends)))
        return ranges


def knots(
    system: Lowered,
    times: np.ndarray,
    x: np.ndarray,
    u: np.ndarray,
    free: tuple[int, ...] = (),
    course_times: np.ndarray | None = None,
) -> Knots:
    """Add a flow's switches, and the times that its forcing needs, to increasing times.

    Timing that depends on the state or the inputs is taken for `x` and `u`. Each is one vector,
    or has a row for each of the `course_times`, which span the `times`. A switch that moves with
    the `free` parameters is located within a step, so it gets no knot, but a knot lies between
    any two.
    """
    graph = system.graph
    if not graph.reads_time or len(times) < 2:
        return Knots(times, np.arange(len(times)), np.zeros(len(times), dtype=bool))
    known = times[[0, -1]] if course_times is None else course_times
    (rows,) = time_program(graph, free).coefficients.sweep(known[:, None], x, u, system.values)
    if np.array_equal(rows[1:], rows[:-1], equal_nan=True):
        known, rows = known[[0, -1]], rows[:2]
    switches, between, edges = _search(graph, free, known.tobytes(), rows.tobytes())
    switches = _snapped(switches, times)
    merged = np.union1d(times, switches)
    # Where the given times are as close as the forcing needs, they suffice.
    inner, lengths = edges[1:-1], np.diff(edges)
    gaps = np.diff(merged)[merged.searchsorted(inner) - 1]
    needed = inner[gaps > np.minimum(lengths[:-1], lengths[1:])]
    merged = np.union1d(merged, _snapped(np.append(needed, between), merged, 1e-3))
    return Knots(merged, merged.searchsorted(times), np.isin(merged, switches))


def _snapped(new: np.ndarray, times: np.ndarray, fraction: float = 1e-12) -> np.ndarray:
    """Move each new time onto a given one that is within rounding, or a `fraction` of the gap."""
    after = np.clip(times.searchsorted(new), 1, len(times) - 1)
    left, right = times[after - 1], times[after]
    nearest = np.where(new - left < right - new, left, right)
    close = np.abs(new - nearest) <= 2e-14 * np.abs(new) + fraction * (right - left)
    return np.where(close, nearest, new)


@derived
def _search(
    graph: Graph, free: tuple[int, ...], known: bytes, rows: bytes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the switches, the midpoints between those that move, and the edges for the forcing."""
    program, times = time_program(graph, free), np.frombuffer(known)
    values = _Coefficients(times, np.frombuffer(rows).reshape(len(times), -1))
    switches = _switch_times(program, program.switches, values)
    moving = _switch_times(program, program.moving, values)
    pieces = np.unique(np.concatenate([times[[0, -1]], switches, moving]))
    edges = np.setdiff1d(_resolved(program, values, pieces), pieces[1:-1])
    return switches, (moving[1:] + moving[:-1]) / 2, edges


def _switch_times(
    program: TimeProgram, switches: list[Instruction], values: _Coefficients
) -> np.ndarray:
    def undecided(ranges: list[Range]) -> np.ndarray:
        found = np.zeros(len(low), dtype=bool)
        for op, positions in switches:
            found |= may_switch(op, *(ranges[i] for i in positions))
        return found

    low, high, located = values.times[:-1], values.times[1:], [np.empty(0)]
    start, end = low[0], high[-1]
    while low.size and switches:
        keep = undecided(evaluate(program.instructions, values.over(low, high)))
        if keep.sum() > _MOST_UNDECIDED:  # then only a change between the ends counts
            ends = (evaluate(program.instructions, values.over(t, t)) for t in (low, high))
            keep &= _differs(switches, *ends)
        _check_count(keep.sum(), start, end)
        low, high = low[keep], high[keep]
        done = high - low <= 2 * np.spacing(np.abs(high)) + 1e-17 * (end - start)
        located.append(high[done])
        cuts = np.linspace(low[~done], high[~done], _PARTS + 1, axis=1)
        low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        low, high = low[low < high], high[low < high]
    times = np.sort(np.concatenate(located))
    apart = np.diff(times, prepend=-np.inf) > 2e-14 * np.abs(times) + 1e-16 * (end - start)
    return times[apart]


def _differs(switches: list[Instruction], first: list[Range], last: list[Range]) -> np.ndarray:
    """Tell where a switch has different branches at two sets of single times."""
    found = np.zeros(len(first[0][0]), dtype=bool)
    for op, positions in switches:
        a, b = ([each[i][0] for i in positions] for each in (first, last))
        if op != ca.OP_FMOD and len(positions) == 2:
            a, b = [a[0] - a[1]], [b[0] - b[1]]
        found |= may_switch(op, *zip(map(np.fmin, a, b), map(np.fmax, a, b), strict=True))
    return found


def _resolved(program: TimeProgram, values: _Coefficients, pieces: np.ndarray) -> np.ndarray:
    """Bisect the pieces between switches until the forcing is resolved. Give all the edges."""
    edges, shortest = pieces, 1e-10 * (pieces[-1] - pieces[0]) + 1e-11 * np.abs(pieces).max()
    while program.forcing:
        lengths = np.diff(edges)
        margin = np.minimum(lengths / 4, shortest / 10)  # off the switches at the ends
        low, high = edges[:-1] + margin, edges[1:] - margin
        samples = np.concatenate([low, high, low + 0.382 * (high - low)])
        ranges = evaluate(program.instructions, values.over(low, high))
        sampled = evaluate(program.instructions, values.over(samples, samples))
        cut = np.zeros(len(lengths), dtype=bool)
        for i in program.forcing:
            seen = np.broadcast_to(sampled[i][0], samples.shape)
            if (seen := seen[np.isfinite(seen)]).size:
                allowed = max(0.55 * np.ptp(seen), 1e-3 * np.abs(seen).max())
                with np.errstate(invalid="ignore"):
                    cut |= ranges[i][1] - ranges[i][0] > allowed
        # Lengths change gradually, or the tail of a narrow pulse would lie in one long piece.
        joined = ~np.isin(edges[1:-1], pieces)
        cut[:-1] |= joined & (lengths[:-1] > 3 * lengths[1:])
        cut[1:] |= joined & (lengths[1:] > 3 * lengths[:-1])
        cut &= lengths > shortest
        if not cut.any():
            break
        edges = np.union1d(edges, (edges[:-1] + lengths / 2)[cut])
        _check_count(len(edges), pieces[0], pieces[-1])
    return edges


def _check_count(count: int, start: float, end: float) -> None:
    if count > _MOST_KNOTS:
        raise EcoobsError(
            f"From t = {start:.10g} to {end:.10g}, the model's terms in t would need over "
            f"{_MOST_KNOTS:,} steps. Check that the times are in the model's unit of time."
        )
