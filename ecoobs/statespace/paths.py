"""Drawing paths of the state-space model: what surveys, forecasts and trials all run on."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, warn
from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.callback import raised
from ecoobs.graph.graph import Graph, derived, split
from ecoobs.graph.iteration import IterationError
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.graph.ode.per_capita import rates_per_head
from ecoobs.graph.pulses import negative
from ecoobs.graph.switching import modes
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.data.time_grid import MOST_STEPS, Row, TimeGrid
from ecoobs.statespace.model import Batch, StateSpaceModel, Structure
from ecoobs.statespace.refinement import fastest_rate, halvings_for, refine
from ecoobs.statespace.transition import Transition

ROUGH = (
    "Even the shortest steps are too long for this flow, so the runs are inexact. Give closer "
    'timepts, or the map plant.discretize(step, "exact").'
)
_HELD = 130_000  # random numbers at a time, which the processor's cache can hold
_FEWEST_HELD = 32  # steps at a time
_MOST_WORK = 4_000_000_000  # steps of all runs together, which take some minutes
_MOST_HALVINGS = 12  # beyond those that the start needs
_OUTLIERS = 0.01  # the share of runs that need not meet the tolerance
_PILOTS, _PILOT_WORK = 100, 100_000  # so many runs find the length of step for so many steps
_FEWEST = 10  # runs that show a spread
_PER_HEAD = 1e-3  # the error of a step, relative to the size of a population that can regrow
_GROSS = 0.01  # the error of a step, relative to the state's largest size
_LOG_VARIANCE = 0.1  # that the noise may add in one step
_AT_JUMPS = 8  # parts of a step, at least, where the rate jumps with the state

# From the lengths of some steps, the inputs of each run, as (runs, steps or 1, inputs).
Inputs = Callable[[np.ndarray], np.ndarray]


class Attempt(NamedTuple):
    """The runs across some rows, with one length of step."""

    states: np.ndarray  # (runs, rows, states)
    errors: np.ndarray  # the largest of a step, by run and state
    sizes: np.ndarray  # the largest so far, likewise
    relative: np.ndarray  # by run, the largest error of a step relative to the state then
    failed_step: tuple[np.ndarray, ...] | None  # the arguments of the first that broke a run


class Paths:
    """Many runs of a state-space model from row to row, in natural units.

    A flow's steps are halved, and stay so, whenever too many runs exceed the tolerance. A run that
    overflows or leaves the domain of the equations has broken down, and is NaN from then on.

    Parameters
    ----------
    rows : Counts
        The times, and the inputs that all runs share.
    starts : ndarray
        The state of each run at the first row.
    batch : Batch, optional
        The parameters and the levels of noise of each run, if they are not the model's.
    tolerance : float
        For the error of a step, relative to the state's largest size so far, or to its spread.
    own_inputs : range
        The inputs that each run has for itself.
    is_graded : bool
        Whether the first rows lie close together because the flow is fast only there.

    Attributes
    ----------
    halvings : range
        The numbers of halvings that remain to be tried, from the present one.
    is_rough : bool
        Whether even the shortest steps have left a gross error in most runs.
    """

    def __init__(
        self,
        ssm: StateSpaceModel,
        rows: Counts,
        starts: np.ndarray,
        random: np.random.Generator,
        batch: Batch | None = None,
        tolerance: float = 1e-4,
        own_inputs: range = range(0),
        is_graded: bool = False,
    ) -> None:
        self._ssm, self._batch, self._random = ssm, batch or ssm.as_batch(), random
        self._kernel = _step(ssm.system.graph, ssm.structure, own_inputs)
        self._normals_per_step = self._kernel.function.nnz_in(3)
        self._intervals, self._blank, self._tolerance = ssm.intervals(rows), rows.y, tolerance
        self._starts, self._x, self._sizes = starts, np.array(starts), np.abs(starts)
        self._row, self._is_ignored = -1, np.zeros(len(starts), dtype=bool)
        self._grid = functools.lru_cache(maxsize=2)(self._laid_out)
        self._failed_step: tuple[np.ndarray, ...] | None = None
        self._confirmations = 2
        self.halvings, self.is_rough = self._first_halvings(is_graded), False
        self._fewest = self.halvings.start

    def steps(self, halvings: int) -> int:
        """Count the steps of a run."""
        return len(self._grid(halvings)[0].rows)

    def advance(self, last: int | None = None, inputs: Inputs | None = None) -> np.ndarray:
        """Give the states at the next rows up to the `last`, as (runs, rows, states)."""
        last = len(self._blank) - 1 if last is None else last
        attempt = functools.partial(self._attempt, last, inputs)
        if self._intervals.discrete:
            found = attempt(0)
        else:
            with np.errstate(all="ignore"):
                tried = self.halvings
                if len(self._x) > 2 * _PILOTS and self._work(last) > _PILOT_WORK:
                    pilots = functools.partial(attempt, runs=_PILOTS)
                    _, halvings, settled = refine(pilots, self._error, 1, tried, rough=10)
                    tried = range(halvings, tried.stop if settled else halvings + 1)
                found, halvings, settled = refine(attempt, self._error, 1, tried, rough=10)
            if settled:
                self.halvings = range(halvings, self.halvings.stop)
            else:
                is_gross = (found.errors > _GROSS * found.sizes).any(axis=1)
                is_gross &= self._sound(found.states[:, -1])
                self.is_rough |= bool(is_gross.mean() > 0.5)
            self._sizes = found.sizes
        self._row, self._x = last, found.states[:, -1].copy()
        self._failed_step = self._failed_step or found.failed_step
        return found.states

    def restart(self, runs: np.ndarray) -> None:
        """Put runs that have broken down back at the start. Their errors no longer count."""
        self._x[runs], self._is_ignored[runs] = self._starts[runs], True

    def breakdown(self) -> Breakdown | None:
        """Give the time and the last state of the first run that broke down.

        Its step is taken again in the interpreter, which records in `raised` why a node fails.
        """
        if self._failed_step is None:
            return None
        (carry, step, *_), graph = self._failed_step, self._ssm.system.graph
        after, raised.error = np.empty(graph.nx), None
        self._kernel.into([np.empty_like(carry), after], self._failed_step)
        row = Row.of(step[:, None], graph.nu, graph.ny)
        if pulse := int(row.pulse.item()):
            for i, name in self._ssm.structure.pulses[pulse - 1].populations:
                if np.isnan(after[i]):
                    raised.error = IterationError(negative(name))
        return Breakdown(row.t.item(), carry[: graph.nx])

    def _first_halvings(self, is_graded: bool) -> range:
        """Start from steps that are short beside the rates at the start, and beside the noise."""
        ssm, intervals, x = self._ssm, self._intervals, self._x
        most_steps, graph = _MOST_WORK // len(x), ssm.system.graph
        if intervals.steps.sum() > most_steps:
            raise ArgumentError(
                f"{len(x):,} runs of {intervals.steps.sum():,} steps each would take too long. "
                "Check that the times are in the model's unit, or end sooner."
            )
        if intervals.discrete or not (lengths := intervals.lengths).size:
            return range(1)
        length = lengths[0] if graph.reads_time or is_graded else lengths.max()
        t, u, p = intervals.times[0] + length / 2, intervals.u[0], self._batch.p
        # Noise soon moves a run off a point where the flow has no slope, so look around it too.
        rates = [
            fastest_rate(ssm.system._replace(values=p[i % len(p)]), t, factor * x[i % len(x)], u)
            for i, factor in enumerate([1, 0.8, 1.25])
        ]
        # Runge-Kutta steps of several times the time scale are unstable, so not worth trying.
        needed = length * max(rates) / 4
        levels, is_log = ssm.levels, np.equal(ssm.structure.states.names, "log")
        q, _ = levels.variances(self._batch.sd[:100], self._batch.level_params[:100], levels.table)
        # The error of the integration does not show that of taking the noise apart from the rates.
        needed = max(
            needed, (lengths.max() * q.mean(axis=0)[:, is_log] / _LOG_VARIANCE).max(initial=0)
        )
        if q.any() and modes.in_state(graph, "update"):
            needed = max(needed, _AT_JUMPS)
        further = _MOST_HALVINGS + int(np.log2(lengths.max() / length)) * is_graded
        return halvings_for(intervals, needed, None, min(most_steps, MOST_STEPS))[: further + 1]

    def _work(self, last: int) -> int:
        """Count the steps of all runs up to a row."""
        ends = self._grid(self.halvings.start)[0].count_rows
        return len(self._x) * (ends[last] - ends[max(self._row, 0)])

    def _laid_out(self, halvings: int) -> tuple[TimeGrid, np.ndarray, np.ndarray | None]:
        """Give the steps, what the levels read at them, and q if it is the same at all."""
        grid = self._steps(halvings)
        table = self._ssm.level_table(grid)
        return grid, table, None if self._ssm.levels.columns else self._q(table)

    def _steps(self, halvings: int) -> TimeGrid:
        return self._intervals.grid(self._blank, halvings)

    def _normals(self, steps: np.ndarray, runs: int, size: int) -> np.ndarray:
        """Draw the random numbers of some steps, as (runs, steps, size)."""
        return self._random.standard_normal((runs, len(steps), size))

    def _q(self, table: np.ndarray) -> np.ndarray:
        return self._ssm.levels.variances(self._batch.sd, self._batch.level_params, table)[0]

    def _attempt(
        self, last: int, inputs: Inputs | None, halvings: int, runs: int | None = None
    ) -> Attempt:
        count_rows = self._grid(halvings)[0].count_rows
        ends, carry = count_rows[self._row + 1 : last + 1], self._x[:runs]
        (runs, n), parts, failed = carry.shape, [], None
        if not self._intervals.discrete:
            carry = np.hstack([carry, np.zeros((runs, n)), self._sizes[:runs], np.zeros((runs, 1))])
        start, stop = count_rows[self._row] + 1 if self._row >= 0 else 0, int(ends[-1]) + 1
        most = max(_FEWEST_HELD, _HELD // (len(self._x) * self._normals_per_step))
        length = math.ceil((stop - start) / math.ceil((stop - start) / most))  # in equal pieces
        for first in range(start, stop, length):
            own = slice(first, min(first + length, stop))
            before, (arguments, carry, x) = carry, self._scan(carry, own, halvings, inputs)
            if failed is None and not np.isfinite(x[:, -1]).all():
                failed = self._first_failure(before, x, arguments)
            parts.append(x[:, ends[slice(*ends.searchsorted([first, own.stop]))] - first])
        states = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        if not np.isfinite(states[:, -1]).all():
            states[~np.isfinite(states).all(axis=2)] = np.nan
        return Attempt(states, carry[:, n : 2 * n], carry[:, 2 * n : 3 * n], carry[:, -1], failed)

    def _scan(
        self, carry: np.ndarray, own: slice, halvings: int, inputs: Inputs | None
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        """Take some steps with the first runs. Give the arguments, the carry and every state."""
        (steps, _), table, q = self._grid(halvings)
        arguments: tuple[np.ndarray, ...] = (
            steps[None, own],
            inputs(steps[own, 1]) if inputs else np.empty((1, 1, 0)),
            self._normals(steps[own], len(carry), self._normals_per_step),
            self._batch.p[:, None],
            self._q(table[own]) if q is None else q,
        )
        arguments = tuple(each[: len(carry)] for each in arguments)
        carry, x = self._kernel.scan_batch(carry, *arguments)
        return arguments, carry, x

    def _first_failure(
        self, carry: np.ndarray, x: np.ndarray, arguments: tuple[np.ndarray, ...]
    ) -> tuple[np.ndarray, ...] | None:
        """Pick the arguments of the first step in which a run that was sound broke down."""
        n = x.shape[2]
        was_sound = self._sound(carry[:, :n])
        if not (broken := was_sound & ~np.isfinite(x[:, -1]).all(axis=1)).any():
            return None
        steps = np.where(broken, np.isfinite(x).all(axis=2).argmin(axis=1), x.shape[1])
        step = steps[run := steps.argmin()]
        before = np.append(x[run, step - 1], carry[run, n:]) if step else carry[run]
        return before, *(each[run % len(each), step % each.shape[1]].copy() for each in arguments)

    def _sound(self, x: np.ndarray) -> np.ndarray:
        """Tell which of the first runs have never broken down."""
        return np.isfinite(x).all(axis=1) & ~self._is_ignored[: len(x)]

    def _error(self, found: Attempt, coarser: Attempt | None) -> float:
        """Give the error that all but a few runs are within, as a multiple of the tolerance."""
        sound = self._sound(found.states[:, -1])
        if not sound.any():
            return 0 if found.failed_step is None else np.inf
        kept = slice(None) if sound.all() else sound  # a slice copies nothing
        sizes = found.sizes[kept]
        if len(sizes) >= _FEWEST:  # a small spread of the runs must be right too
            spread = 10 * found.states[kept].std(axis=0).max(axis=0)
            sizes = np.where(spread > 1e-10 * sizes, np.minimum(sizes, spread), sizes)
        errors = (found.errors[kept] / (self._tolerance * sizes + 1e-300)).max(axis=1)
        errors = np.maximum(errors, found.relative[kept] / _PER_HEAD)
        error = float(np.sort(errors)[-1 - int(_OUTLIERS * len(errors))])
        # Long steps alone can break a run. That is ruled out once, by two further halvings.
        if found.failed_step is not None and self._confirmations:
            self._confirmations -= error <= 1
            return np.inf if error <= 10 else error
        return error


def sample_path(
    ssm: StateSpaceModel, rows: Counts, start: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draw one accurate path, as (rows, states). Raise its `Breakdown`, if it has one."""
    paths = functools.partial(Paths, ssm, rows, start[None])
    if ssm.structure.time.discrete or not ssm.q.any():
        run = paths(random, tolerance=1e-8)
    else:
        # A path that judged its own steps would be kept more often if it were calm.
        run, pilot = paths(random, tolerance=1e-5), paths(random.spawn(1)[0], tolerance=1e-8)
        pilot.advance()
        run.halvings = pilot.halvings
        # Each length of step has its own stretch of the random numbers.
        random.standard_normal(2 * len(start) * sum(map(run.steps, range(run.halvings.start))))
    (x,) = run.advance()
    if stop := run.breakdown():
        raise stop
    if run.is_rough:
        warn(ROUGH)
    return x


@derived
def _step(graph: Graph, structure: Structure, own_inputs: range) -> Kernel:
    """Compile a step. A flow's carry also has the `errors`, `sizes` and `relative` so far."""
    transition, n = Transition(CasadiBackend(graph), structure), graph.nx
    carry = ca.SX.sym("carry", n if transition.discrete else 3 * n + 1)
    column = ca.SX.sym("row", Row.width(graph.nu, graph.ny))
    inputs = ca.SX.sym("u", len(own_inputs))
    normal, q = ca.SX.sym("normal", 2 * transition.normals), ca.SX.sym("q", n)
    row, x = Row.of(column, graph.nu, graph.ny), carry[:n]
    if own_inputs:
        shared = slice(own_inputs.start)
        row = row._replace(
            u=ca.vertcat(row.u[shared, :], inputs), next_u=ca.vertcat(row.next_u[shared, :], inputs)
        )
    after, error = transition.sample(x, row, graph.p, q, normal)
    after = ca.if_else(ca.fabs(x) < np.inf, after, np.nan)  # no equation revives a broken run
    results = after
    if not transition.discrete:
        _, errors, sizes, relative = split(carry, [n, n, n, 1])
        error = ca.if_else(ca.fabs(error) < 1e300, ca.fabs(error), 1e300)
        # A population that has crashed regrows from its own size, so that must be right too.
        for i in np.flatnonzero(
            np.equal(structure.states.names, "log") & rates_per_head(graph)[1]
        ).tolist():
            relative = ca.fmax(relative, error[i] / (x[i] + after[i] + 1e-290))
        results = ca.vertcat(
            after, ca.fmax(errors, error), ca.fmax(sizes, ca.fabs(after)), relative
        )
    return Kernel.of([carry, column, inputs, normal, graph.p, q], [results, after])
