"""The bootstrap particle filter, for one model or for a batch of them.

At each row of the data, every particle is moved by the transition with its own noise, and weighed
by the density w of the counts. The particles are then drawn anew in proportion to w, by systematic
resampling. The product over the rows of the mean of w is an unbiased estimate of the likelihood.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ecoobs.errors import EcoobsError, quiet
from ecoobs.filters.diagnostics import Divergence
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.graph import Graph, derived, split
from ecoobs.graph.jit import resampling
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.data.time_grid import Row, TimeGrid
from ecoobs.statespace.initial import sample_gaussians
from ecoobs.statespace.model import Batch, StateSpaceModel, Structure
from ecoobs.statespace.observation import Observation
from ecoobs.statespace.paths import Paths
from ecoobs.statespace.transition import Transition

_HELD = 2_000_000  # random numbers at a time
_BLOCK = 8  # particles in one call of a short kernel, whose exponentials can then overlap
_SHORT = 150  # instructions
_PILOTS = 200  # paths


class Generation(NamedTuple):
    """The particles at one row of the data. Those of all runs lie end to end."""

    predicted: np.ndarray  # before the row's counts were used
    sums: np.ndarray | None  # partial ones of η less its `centre`, then of its square, if counted
    ancestors: np.ndarray | None  # which of those each particle is a copy of
    particles: np.ndarray
    loglik: np.ndarray  # for each run; -inf if no particle can give the counts
    effective: np.ndarray  # for each run, the effective sample size (Σw)² / Σw²


def generations(
    ssm: StateSpaceModel,
    grid: TimeGrid,
    batch: Batch,
    starts: np.ndarray,
    random: np.random.Generator,
) -> Iterator[Generation]:
    """Go through the rows of the data, from the same number of `starts` for each run."""
    graph, (rows, count_rows), runs, z = ssm.system.graph, grid, len(batch.p), starts
    count = len(z) // runs
    kernels = _kernels(graph, ssm.structure, math.gcd(count, _BLOCK))
    steps, longest = Row.of(rows.T, graph.nu, graph.ny), max(1, _HELD // z.size)
    is_counted, (p, q, r) = steps.seen.any(axis=0).tolist(), ssm.batch_constants(grid, batch)
    width = kernels.move.function.nnz_in(2)
    noisy = np.flatnonzero(
        np.resize(q.any(axis=(0, 1)) | bool(ssm.structure.process_factor), width)
    )
    # The noise before a step is added to that after the one before, but for an interval's first.
    before, after = q * steps.before.T, q * steps.after.T
    is_merged = np.ones((len(rows) - 1, 1))
    is_merged[count_rows[:-1]] = 0
    after[:, :-1] += is_merged * before[:, 1:]
    sd = np.sqrt(after)
    (_, shared) = kernels.shared.scan_batch(
        np.zeros((runs, 1)), *(_at(each, count_rows) for each in (rows[None], p, sd, r))
    )

    def each(values: np.ndarray) -> np.ndarray:
        """Give a run's values to each of its particles."""
        return values if runs == 1 else values.repeat(count, axis=0)

    def normal(length: int) -> np.ndarray:
        """Draw the noise in antithetic pairs, which costs half as much and varies less."""
        half = -(-len(z) // 2)
        if len(noisy) == width:
            random.standard_normal(out=(drawn := np.empty((2 * half, length, width)))[:half])
        else:
            drawn = np.zeros((2 * half, length, width))
            drawn[:half, :, noisy] = random.standard_normal((half, length, len(noisy)))
        np.negative(drawn[:half], out=drawn[half:])
        return drawn[: len(z)]

    # Offsets keep clear of 0 and 1, where rounding could give a run another's particle.
    offsets = random.uniform(1e-5, 1 - 1e-5, (len(count_rows), runs)) + count * np.arange(runs)
    first, befores = 0, steps.before[0].tolist()
    for i, last in enumerate(count_rows.tolist()):
        if befores[first]:
            own = each(np.sqrt(before[:, [first]]))
            (z,) = kernels.perturb.scan_batch(z, rows[first], normal(1), each(p), own)
        # The last step and the density of its counts are one kernel.
        for a in range(first, stop := last + 1 - is_counted[last], longest):
            part = slice(a, min(a + longest, stop))
            noise = normal(part.stop - a)
            (z,) = kernels.move.scan_batch(z, rows[part], noise, each(p), each(sd[:, part]))
        first = last + 1
        if not is_counted[last]:
            yield Generation(z, None, None, z, np.zeros(runs), np.full(runs, count))
            continue
        predicted, relative, sums, shifts = _weighed(kernels, z, normal(1), shared[:, i])
        totals = relative.sum(axis=1)
        if not all(total > 0 for total in totals.tolist()):
            shifts = np.where(totals > 0, shifts, -np.inf)
            relative[totals == 0], totals[totals == 0] = 1, count
        scales = count / totals
        ancestors = resampling.ancestors(relative, scales, offsets[i])
        z, effective = predicted.take(ancestors, axis=0), totals**2 / np.vecdot(relative, relative)
        yield Generation(predicted, sums, ancestors, z, shifts - np.log(scales), effective)


def _weighed(
    kernels: "_Kernels", z: np.ndarray, normal: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Take a step. Give the states, the weights by run, the outputs' sums and the weights' shifts.

    A weight is the density over ``exp(shift)``. Where they would underflow, the shift is moved.
    """
    runs, blocks = len(shared), len(z) // kernels.block
    for is_last in (False, True):
        fixed = shared[0] if runs == 1 else shared.repeat(blocks // runs, axis=0)
        moved, sums, highest, weights = kernels.weigh.sweep(
            z.reshape(blocks, -1), normal.reshape(blocks, -1), fixed
        )
        highest = highest.reshape(runs, -1).max(axis=1)
        if is_last or not any(200 < abs(each) < math.inf for each in highest.tolist()):
            break
        shared = shared.copy()
        shared[:, 0] += np.where(highest > -np.inf, highest, 0)
    return moved.reshape(z.shape), weights.reshape(runs, -1), sums, shared[:, 0]


def _at(values: np.ndarray, steps: Any) -> np.ndarray:
    """Pick steps from values (runs, steps, size), unless all steps have the same."""
    return values if values.shape[1] == 1 else values[:, steps]


def suited_halvings(problem: FilterProblem) -> int:
    """Give how often to halve a flow's steps, from a Kalman filter's run of the same model.

    Where that fails, as it does at extinction, some simulated paths tell.
    """
    ssm, random = problem.ssm, np.random.default_rng(0)
    if ssm.structure.time.discrete:
        return 0
    starts = ssm.structure.states.natural(sample_gaussians(ssm.prior[None], _PILOTS, random))
    first = problem.fewest_halvings()
    with quiet(), contextlib.suppress(Divergence, EcoobsError):
        # The last halving changed nothing, so the steps before it will do.
        return max(first, problem.solve(False, 1e-2, most_halvings=first + 4).halvings - 1)
    pilots = Paths(ssm, problem.counts, starts, random, tolerance=1e-3)
    pilots.advance()
    return min(max(pilots.halvings.start + 1, first + 2), first + 6)


class _Kernels(NamedTuple):
    perturb: Kernel  # the noise alone
    move: Kernel  # one step
    shared: Kernel  # the highest log-density of a row's counts, and what else its particles share
    weigh: Kernel  # a step, the `sums`, the highest relative log-density, and the densities
    block: int  # of particles that it takes at once


@derived
def _kernels(graph: Graph, structure: Structure, block: int) -> _Kernels:
    xp, n, p = CasadiBackend(graph), graph.nx, graph.p
    transition = Transition(xp, structure)
    z, normal, sd = (ca.SX.sym("argument", size) for size in (n, transition.normals, n))
    column, r = ca.SX.sym("row", Row.width(graph.nu, graph.ny)), ca.SX.sym("r", graph.ny)
    row, observation = Row.of(column, graph.nu, graph.ny), Observation(xp, structure)
    perturbed, moved = (
        each + transition.noise(each, row, p, sd, normal)
        for each in (z, transition.advance(z, row, p))
    )

    eta = observation.of_particle(moved, row, p)
    centres = ca.vertcat(
        *(f.centre(y, xp) for f, y in zip(structure.families, row.y.elements(), strict=True))
    )
    highest = ca.SX.sym("highest")
    relative = observation.log_density(eta, row, r) - highest
    # A particle that has overflowed, or whose density is not a number, cannot give the counts.
    is_valid = math.prod([relative < np.inf, *(each < 1e300 for each in moved.elements())])
    relative, constants = ca.if_else(is_valid, relative, -np.inf), [column, p, sd, r]
    errors = ca.if_else(ca.fabs(eta - centres) < 1e100, eta - centres, 0)
    results, symbols, terms = ca.extract_parametric(
        ca.vertcat(moved, errors, relative), ca.vertcat(*constants), {"extract_trivial": True}
    )
    common = ca.vertcat(highest, *symbols)
    one = ca.Function("weigh", [z, normal, common], split(results, [n, graph.ny, 1]))
    block = block if one.n_instructions() < _SHORT else 1
    states, normals = (ca.SX.sym("block", each.numel(), block) for each in (z, normal))
    after, errors, logs = one.map(block)(states, normals, common)
    weighed = [after, ca.sum2(ca.vertcat(errors, errors**2)), ca.mmax(logs), ca.exp(logs)]

    peak, unused = observation.log_density(centres, row, r), ca.SX.sym("carry")
    shared = ca.vertcat(ca.if_else(ca.fabs(peak) < np.inf, peak, 0), *terms)
    return _Kernels(
        Kernel.of([z, column, normal, p, sd], [perturbed]),
        Kernel.of([z, column, normal, p, sd], [moved], True),
        Kernel.of([unused, *constants], [unused, shared]),
        Kernel.of([ca.vec(states), ca.vec(normals), common], weighed, True),
        block,
    )
