"""Many runs of one system at once, where only their ends matter.

Starting CVODES costs more than a short run does. So a flow takes explicit steps, every run
with its own step size, and only a run that turns out to be stiff goes to CVODES.
"""

import itertools

import casadi as ca
import numpy as np

from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.graph.ode.dopri5 import adaptive_step
from ecoobs.graph.ode.integration import integrate
from ecoobs.graph.switching.events import stage_time
from ecoobs.graph.switching.knots import knots

RTOL = 1e-6
_BATCHES = (4, 4, 8, 16, 32, 64, *[128] * 15)  # explicit steps; finished runs leave between them
_DIVERGED = 1e9  # times a state's size: such a run has diverged
_SINGULAR = 1e5  # e-foldings over the span: a run that grows so fast is at a pole


def iterate_batch(system: Lowered, times: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Take a step of a map at each of the times, for each row of states and inputs."""
    return _map(system.graph).scan_batch(x, times[:, None], u[:, None], system.values)[0]


@derived
def _map(graph: Graph) -> Kernel:
    return Kernel.of([graph.x, graph.t, graph.u, graph.p], [graph.f])


def integrate_batch(
    system: Lowered, start: float, end: float, x: np.ndarray, u: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Integrate each row of states to the end of a span. One that diverges becomes NaN."""
    x = np.array(x, dtype=float)
    steps = np.full(len(x), (end - start) / 100)
    for low, high in itertools.pairwise(_grid(system, start, end, x, u)):
        live = np.flatnonzero(np.isfinite(x).all(axis=1))
        runs = np.column_stack([np.full(live.size, low), steps[live], x[live]])
        for i in _explicit(system, low, high, runs, u[live], sizes):
            runs[i, 2:] = _implicit(system, runs[i, 0], high, runs[i, 2:], u[live[i]], end - start)
        x[live], steps[live] = runs[:, 2:], np.minimum(runs[:, 1], end - start)
    return x


def _grid(system: Lowered, start: float, end: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Give the times that every run must land on, so that none steps over a season."""
    span = np.array([start, end])
    if not system.graph.reads_time:
        return span
    # The inputs may set the pace of a forcing.
    finite = np.flatnonzero(np.isfinite(x).all(axis=1))
    extremes = {*finite[:1]}
    if finite.size:
        extremes |= {*finite[u[finite].argmin(axis=0)], *finite[u[finite].argmax(axis=0)]}
    return np.unique(np.hstack([span, *(knots(system, span, x[i], u[i]).times for i in extremes)]))


def _explicit(
    system: Lowered, start: float, end: float, runs: np.ndarray, u: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Advance rows of ``[t, h, x]`` in place. Give those that have not reached the end."""
    kernel = adaptive_step(_within(system.graph), False)
    # Nearly a relative error, so that a rare population keeps its digits and its sign.
    constants = np.concatenate([[end, RTOL], 1e-12 * RTOL * sizes, system.values, [start, end]])
    live = np.arange(len(runs))
    for count in _BATCHES:
        if not live.size:
            break
        every_step = np.broadcast_to(constants, (count, constants.size))
        (now,) = kernel.scan_batch(runs[live], u[live, None], every_step)
        stalled = (now[:, 0] < end) & (now[:, 1] < 1e-14 * abs(end))
        now[stalled | (np.abs(now[:, 2:]) > _DIVERGED * sizes).any(axis=1)] = np.nan
        runs[live], live = now, live[now[:, 0] < end]
    return live


def _implicit(
    system: Lowered, start: float, end: float, x: np.ndarray, u: np.ndarray, span: float
) -> np.ndarray:
    """Finish one stiff run.

    Tiny steps also come of a pole that attracts from both sides, as a Holling response has at a
    negative prey. No solution continues there, and CVODES takes seconds to give up. Unlike
    stiffness, it shows as a huge *positive* eigenvalue.
    """
    A = system.matrices(start, x, u)[0]
    growth = np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0)).real.max()
    if growth * span > _SINGULAR:
        return np.full(len(x), np.nan)
    try:
        return integrate(system, np.array([start, end]), x, u[None], 0 * u[None], RTOL)[-1]
    except Breakdown:
        return np.full(len(x), np.nan)


@derived
def _within(graph: Graph) -> Graph:
    """Keep the time strictly between two more parameters, where a switch has one value."""

    def build(t: ca.SX, x: ca.SX, u: ca.SX, constants: ca.SX) -> tuple[ca.SX, ca.SX]:
        p, start, end = split(constants, [graph.nparams, 1, 1])
        return graph(stage_time(start, end - start, t - start), x, u, p)

    return Graph(graph.nx, graph.nu, graph.nparams + 2, build, graph.opaque)
