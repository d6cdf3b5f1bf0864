"""Advancing many runs of a plant, or of a continuous loop, from one time to the next."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from ecoobs.graph.callback import raised
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.iteration import IterationError
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.pulses import negative
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.data.time_grid import MOST_STEPS, Row
from ecoobs.statespace.model import StateSpaceModel, Structure
from ecoobs.statespace.sampling import checked_step, error_reference, further_levels

_LEVELS = 10
_OUTLIERS = 0.01  # the share of runs that need not meet the tolerance
_GROSS = 0.01  # an error of one step, relative to the state's size
_TRUSTED = 4  # the level from which a run that is lost is not blamed on the length of the steps
_HELD = 4_000_000  # random numbers at a time

# From the lengths of some steps, the inputs of each run, as (runs, steps or 1, inputs).
Inputs = Callable[[np.ndarray], np.ndarray]


class Stepper:
    """Draws from the transition of a state-space model, whose inputs may differ between runs.

    A flow's steps are halved, and stay so, whenever too many runs exceed the tolerance. It
    `is_rough` if even the shortest have left a gross error in most runs.

    Parameters
    ----------
    at : Counts
        The times, and the inputs that all runs share.
    own : range
        The inputs that each run has for itself.
    p, q : ndarray
        The parameters, and the variances of the process noise, by run.
    tolerance : float
        For the error of a step, relative to the state's largest size so far, or to its spread.
    """

    def __init__(
        self,
        ssm: StateSpaceModel,
        at: Counts,
        own: range,
        p: np.ndarray,
        q: np.ndarray,
        tolerance: float,
    ) -> None:
        self.kernel, self._structure = _step(ssm.system.graph, ssm.structure, own), ssm.structure
        self._intervals, self._blank, self._tolerance = ssm.intervals(at), at.y, tolerance
        self._p, self._q, self._sizes = p[:, None], q[:, None], np.full(q.shape, 1e-300)
        self._ssm, self._widths = ssm, (ssm.system.graph.nu, ssm.system.graph.ny)
        self._deepest, self.is_rough = self._affordable(_LEVELS), False
        self._suspected = self._deepest  # up to this level, long steps may be why runs are lost
        self._refine(0)

    def advance(
        self, k: int, z: np.ndarray, inputs: Inputs, random: np.random.Generator
    ) -> np.ndarray:
        """Give the states at the time k, on their scales, from those at the time before."""
        while True:
            after, error = self._run(k, z, inputs, random)
            if self._structure.time.discrete:
                return after
            x = self._structure.states.natural(after)
            lost, sizes = ~np.isfinite(x).all(axis=1), np.fmax(self._sizes, np.abs(x))
            inexact = (error > self._tolerance * error_reference(sizes, x[~lost])).any(
                axis=1
            ) & ~lost
            if self._level == self._deepest and (lost.mean() > 0.5 or inexact.mean() > _OUTLIERS):
                self._deepen()
            suspected = self._suspected if lost.mean() > 0.5 else min(self._suspected, _TRUSTED)
            if lost.any() and self._level < suspected:
                self._refine(min(suspected, max(_TRUSTED, self._level + 2)))
            elif inexact.mean() > _OUTLIERS and self._level < self._deepest:
                self._refine(self._level + 1)
            else:
                if lost.mean() > 0.5 and self._level > _TRUSTED:  # the short steps were no help
                    self._suspected = _TRUSTED
                    self._refine(_TRUSTED)
                self.is_rough |= (error > _GROSS * sizes)[~lost].any(axis=1).sum() > len(z) / 2
                self._sizes[~lost] = sizes[~lost]
                return after

    def _deepen(self) -> None:
        """Allow further halvings, if the steps are still long beside the flow's first modes."""
        further = further_levels(self._ssm, self._grid, self._ssm.prior)
        deepest = self._affordable(self._level + further)
        self._suspected = deepest if self._suspected == self._deepest else self._suspected
        self._deepest = deepest

    def _affordable(self, level: int) -> int:
        while level and self._intervals.step_count(level) > MOST_STEPS:
            level -= 1
        return level

    def _refine(self, level: int) -> None:
        self._level, self._grid = level, self._intervals.grid(self._blank, level)

    def _run(
        self, k: int, z: np.ndarray, inputs: Inputs, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Also give each state's largest error."""
        (rows, ends), error = self._grid, np.zeros_like(z)
        length = max(1, _HELD // (2 * z.size))
        for first in range(ends[k - 1] + 1, ends[k] + 1, length):
            steps = rows[first : min(first + length, ends[k] + 1)]
            normal = random.standard_normal((len(z), len(steps), self.kernel.function.nnz_in(3)))
            self.last = z, steps, inputs(steps[:, 1]), normal, self._p, self._q
            if len(steps) == 1:  # the same, with less overhead
                z, errors = self.kernel.sweep(z, steps[0], *(each[:, 0] for each in self.last[2:]))
            else:
                z, errors = self.kernel.scan_batch(*self.last)
                errors = np.abs(errors).max(axis=1)
            error = np.fmax(error, np.abs(errors))
        return z, error

    def replay(self, run: int) -> None:
        """Take a run's last steps again in the interpreter, which records why a node fails."""
        z, steps, inputs, normal, p, q = self.last
        state, error = z[run].copy(), np.empty(z.shape[1])
        inputs = np.broadcast_to(inputs[run], (len(steps), inputs.shape[2]))
        for step, u, noise in zip(steps, inputs, normal[run], strict=True):
            self.kernel.into([state, error], (state.copy(), step, u, noise, p[run], q[run]))
            if not (state < np.inf).all():
                pulse = int(Row.of(step[:, None], *self._widths).pulse.item())
                for i, name in self._structure.pulses[pulse - 1].populations if pulse else ():
                    if np.isnan(state[i]):
                        raised.error = IterationError(negative(name))
                return


@derived
def _step(graph: Graph, structure: Structure, own: range) -> Kernel:
    step = checked_step(graph, structure, False).function
    z, column, normal, p, q = step.sx_in()
    inputs, row = ca.SX.sym("inputs", len(own)), ca.SX(column)
    places = Row.of(np.arange(column.numel())[:, None], graph.nu, graph.ny)
    for each in (places.u, places.next_u) if own else ():
        row[each[own, 0].tolist()] = inputs
    if structure.time.discrete:  # a map has no noise before its step
        normal = normal[graph.nx :]
        after, _, error = step(z, row, ca.vertcat(0 * normal, normal), p, q)
    else:
        after, _, error = step(z, row, normal, p, q)
    return Kernel.of([z, column, inputs, normal, p, q], [after, error])
