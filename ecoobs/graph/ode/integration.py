"""Trajectories of a graph: a loop for maps, and `dopri5` or `cvodes` for flows.

A map is ``x[k+1] = f(t[k], x[k], u[k], p)``. A flow is ``dx/dt = f(t, x, u(t), p)``, with
``u(t) = u0[k] + slopes[k] (t - t[k])`` from ``t[k]`` to ``t[k+1]``.

Both give states with time down the rows, and raise `Breakdown` rather than return a number that
is not finite.
"""

import contextlib

import casadi as ca
import numpy as np

from ecoobs.graph.callback import interruptible
from ecoobs.graph.graph import Graph, Lowered, derived
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.ode import dopri5, tolerances
from ecoobs.graph.ode.cvodes import Breakdown, Cvodes, corners
from ecoobs.graph.switching.expressions import with_expressions
from ecoobs.graph.switching.forcing import autonomous_states, time_program
from ecoobs.graph.switching.knots import Knots, knots

_COURSE_POINTS = 2001  # at which the states that time a season are taken


def iterate(system: Lowered, times: np.ndarray, start: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Run a map, one step from each time to the next."""
    _, states = _map(system.graph).scan(start, times[:, None], u, system.values)
    if not np.isfinite(states).all():
        row, culprit = np.argwhere(~np.isfinite(states))[0]
        if system.graph.opaque:  # the interpreter records why a node fails; machine code does not
            arguments = times[row - 1], states[row - 1], u[row - 1], system.values
            system.graph.update.into([np.empty(start.size)], arguments)
        raise Breakdown(times[row], states[row - 1], int(culprit))
    return states


@derived
def _map(graph: Graph) -> Kernel:
    return Kernel.of([graph.x, graph.t, graph.u, graph.p], [graph.f, graph.x])


def integrate(
    system: Lowered,
    times: np.ndarray,
    start: np.ndarray,
    u0: np.ndarray,
    slopes: np.ndarray,
    rtol: float,
    atol: np.ndarray | None = None,
) -> np.ndarray:
    """Run a flow whose inputs start each interval at `u0` and change along it by `slopes`."""
    if len(times) < 2 or not start.size:
        return np.tile(start, (len(times), 1))
    grid = _grid(system, times, start, u0, slopes, rtol)
    if len(grid.times) > len(times):
        row = times.searchsorted(grid.times[:-1], side="right") - 1
        u0 = u0[row] + slopes[row] * (grid.times[:-1] - times[row])[:, None]
        times, slopes = grid.times, slopes[row]
    if atol is None:
        atol = tolerances.absolute(system, times, start, u0, slopes, rtol)
    if not u0.size or (not slopes.any() and (u0 == u0[0]).all()):
        states = dopri5.trajectory(system, times, start, u0[0], rtol, atol)
        if states is not None:
            return states
    states = start[None]
    rough = corners(times, u0, slopes, min(100 * rtol, 1e-3)) | grid.is_switch[1:-1]
    if rough.sum() > rough.size / 4:
        states = dopri5.piecewise(system, times, start, u0, slopes, rtol, atol)
    if (i := len(states) - 1) < len(times) - 1:
        solver, switches = Cvodes(system, rtol, atol), np.flatnonzero(grid.is_switch[i:]).tolist()
        with interruptible():
            rest = solver.run(times[i:], states[i], u0[i:], slopes[i:], switches)
        states = np.concatenate([states[:i], rest])
    return states[grid.given]


def _grid(
    system: Lowered,
    times: np.ndarray,
    x: np.ndarray,
    u0: np.ndarray,
    slopes: np.ndarray,
    rtol: float,
) -> Knots:
    """Find the knots along the course of the signals that set a season's timing."""
    if not system.graph.reads_time:
        return knots(system, times, x, u0[0])
    reads_states = time_program(system.graph, ()).reads_states
    known = np.union1d(times, np.linspace(times[0], times[-1], _COURSE_POINTS * reads_states))
    row = times[:-1].searchsorted(known, side="right") - 1
    u = u0[row] + slopes[row] * (known - times[row])[:, None]
    if reads_states:
        alone = system._replace(graph=_autonomous_part(system.graph))
        with contextlib.suppress(Breakdown):  # the whole system's run will report it
            x = integrate(alone, known, x, u[:-1], slopes[row[:-1]], rtol)
    return knots(system, times, x, u, course_times=known)


@derived
def _autonomous_part(graph: Graph) -> Graph:
    """Hold still the states that the time has any influence on."""
    pairs = zip(graph.f.elements(), autonomous_states(graph), strict=True)
    return with_expressions(graph, ca.vertcat(*(f if kept else 0 for f, kept in pairs)), graph.h)
