"""Drawing states and counts from the state-space model."""

import itertools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.data.time_grid import MOST_STEPS, Row, TimeGrid
from ecoobs.statespace.model import Batch, StateSpaceModel, Structure, correlated
from ecoobs.statespace.transition import Transition
from ecoobs.systems.stochastic.scales import Scaling

_LEVELS = 12
_FEWEST = 10  # runs that show a spread
_HELD = 4_000_000  # random numbers at a time
_RETRIES = 2
_SHORT = 0.03  # a step, in units of the time of the fastest mode
_EXTINCT = 1e-300
_OUTLIERS = 0.01  # the share of many runs that need not meet the tolerance


class Paths(NamedTuple):
    """Runs of the model, in natural units."""

    states: np.ndarray  # (runs, rows, states); not finite once a run has broken down
    failure: tuple[float, np.ndarray] | None  # the time and the last state of a run that did


def sample_gaussians(moments: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw `count` points from each row's mean and covariance, as (rows * count, size)."""
    n = int(np.sqrt(moments.shape[1]))
    P = np.nan_to_num(moments[:, n:]).reshape(-1, n, n)
    sd = np.sqrt(np.abs(P.diagonal(axis1=1, axis2=2)))
    # The correlations are factored, so that units do not matter.
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(P / unit[:, None] / unit[..., None])
    factors = sd[..., None] * vectors * np.sqrt(np.maximum(values, 0))[:, None]
    normal = random.standard_normal((len(P), count, n))
    return (moments[:, None, :n] + normal @ factors.mT).reshape(-1, n)


def sample_counts(
    structure: Structure, outputs: np.ndarray, r: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draw a count for each output, in natural units. The last axes run over the outputs."""
    normal, counts = random.normal(size=outputs.shape), np.empty_like(outputs)
    normal = correlated(structure.measurement_factor, normal[..., None])[..., 0]
    for j, family in enumerate(structure.families):
        counts[..., j] = family.sample(outputs[..., j], r[..., j], normal[..., j], random)
    return counts


def sample_paths(
    ssm: StateSpaceModel,
    at: Counts,
    starts: np.ndarray,
    random: np.random.Generator,
    batch: Batch | None = None,
    tolerance: float = 1e-4,
    absorbing: bool = False,
) -> Paths:
    """Draw the states at the rows, from each of the `starts`, which are on their scales.

    A `batch` gives each run its own numbers. A flow's steps are halved until the error of each,
    relative to the state's size, is within the `tolerance`. If zero is `absorbing`, a population on
    the log scale that falls to it is extinct, and that is no breakdown.
    """
    batch, intervals = batch or ssm.as_batch(), ssm.intervals(at)
    allowed, retries = _OUTLIERS * len(starts), _RETRIES
    deepest = _LEVELS
    for level in itertools.count():
        grid = intervals.grid(at.y, level)
        if level == _LEVELS:
            deepest += further_levels(ssm, grid, starts[0])
        final = ssm.structure.time.discrete or level == deepest or 2 * len(grid.rows) > MOST_STEPS
        parts, inexact, broken = [], 0, 0
        size = max(1, _HELD // (2 * starts.shape[1] * len(grid.rows)))
        for runs in (slice(first, first + size) for first in range(0, len(starts), size)):
            own = Batch(*(each if len(each) == 1 else each[runs] for each in batch))
            part, errors = _run(ssm, grid, own, starts[runs], random, absorbing)
            parts.append(part)
            inexact += int(np.sum(np.isfinite(errors) & (errors > tolerance)))
            broken += int(np.sum(~np.isfinite(errors)))
            # A kink is never smooth enough, and does no harm in the shortest steps.
            if not final and inexact + broken * (not absorbing) > allowed:
                break
        else:
            # Long steps alone can break a run, but not where they are exact for the others.
            if not final and inexact + broken > allowed and retries:
                retries -= broken < len(starts)
                continue
            failure = next((part.failure for part in parts if part.failure), None)
            return Paths(np.concatenate([part.states for part in parts]), failure)
    raise AssertionError("the last level is final")


def further_levels(ssm: StateSpaceModel, grid: TimeGrid, z: np.ndarray) -> int:
    """Tell how many more halvings make a grid's steps short beside a flow's fastest mode at z.

    Steps start from the gaps between the times, which can be any number of the flow's cycles.
    """
    graph = ssm.system.graph
    row = Row.of(grid.rows.T, graph.nu, graph.ny)
    A = ssm.system.matrices(row.t[0, 0], ssm.structure.states.natural(z), row.u[:, 0])[0]
    rate = np.abs(np.linalg.eigvals(A)).max() if np.isfinite(A).all() else 0
    return int(np.ceil(np.log2(max(1, row.h.max() * rate / _SHORT))))


def _run(
    ssm: StateSpaceModel,
    grid: TimeGrid,
    batch: Batch,
    starts: np.ndarray,
    random: np.random.Generator,
    absorbing: bool,
) -> tuple[Paths, np.ndarray]:
    """Also give each run's largest relative error."""
    (rows, count_rows), structure, (p, q, _) = grid, ssm.structure, batch.constants(grid)
    normal = random.normal(size=(len(starts), len(rows), 2 * starts.shape[1]))
    _, z, error = checked_step(ssm.system.graph, structure, absorbing).scan_batch(
        starts, rows, normal, p, q
    )
    states, failure = structure.states.natural(z), None
    if not (finite := np.isfinite(states).all(axis=2)).all():
        run, step = np.argwhere(~finite)[0]
        last = states[run, step - 1] if step else structure.states.natural(starts[run])
        failure = float(rows[step, 0]), last
    with np.errstate(invalid="ignore", over="ignore"):
        reference = error_reference(np.abs(states).max(axis=1), states[finite[:, -1], -1])
        errors = np.abs(error).max(axis=1) / (reference + 1e-300)
    return Paths(states[:, count_rows], failure), errors.max(axis=1)


def error_reference(sizes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Give what errors are measured against. A small spread of the runs must be right too."""
    if len(x) < _FEWEST:
        return sizes
    spread = 10 * x.std(axis=0)
    return np.where(spread > 1e-10 * sizes, np.minimum(sizes, spread), sizes)


@derived
def checked_step(graph: Graph, structure: Structure, absorbing: bool) -> Kernel:
    """Take a step with its noise. A flow's is two halves, and the whole one gives its error."""
    xp, n = CasadiBackend(graph), graph.nx
    states, transition = (
        structure.states,
        Transition(xp, structure._replace(states=Scaling(("linear",) * n)), not absorbing),
    )
    z, normal, q = ca.SX.sym("z", n), ca.SX.sym("normal", 2 * n), ca.SX.sym("q", n)
    column = ca.SX.sym("row", Row.width(graph.nu, graph.ny))
    row = Row.of(column, graph.nu, graph.ny)
    start = z + ca.sqrt(row.before * q) * correlated(structure.process_factor, normal[:n])
    start = states.back(start, xp)
    end, error = transition.mean(start, row, graph.p), ca.SX.zeros(n)
    if not structure.time.discrete:
        half, between = row.h / 2, (row.u + row.next_u) / 2
        middle = transition.mean(start, row._replace(h=half, next_u=between), graph.p)
        finer = transition.mean(
            middle, row._replace(t=row.t + half, h=half, u=between, pulse=0), graph.p
        )
        end, error = finer, finer - end
    for i in np.flatnonzero(np.equal(states.names, "log") & absorbing).tolist():
        end[i] = ca.if_else(end[i] < _EXTINCT, _EXTINCT, end[i])
    end = states.to(end, xp)
    after = ca.if_else(
        row.moves,
        end + ca.sqrt(row.after * q) * correlated(structure.process_factor, normal[n:]),
        z,
    )
    return Kernel.of([z, column, normal, graph.p, q], [after, after, error])
