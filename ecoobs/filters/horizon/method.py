"""The graph of the moving-horizon estimator as a block.

The state is the predicted state, in natural units; the triangle of the arrival covariance; the
arrival mean; and a slot for each earlier step of the window. All but the first part can start at
zero.

The arrival cost is the filtering one. When a step leaves the window, the mean becomes the model's
image of the estimate that was made at that step, and the covariance takes one step of the EKF about
that estimate. On a linear model with no active bound, these are the Kalman filter's own.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, listing, option
from ecoobs.filters.base import Filter
from ecoobs.filters.horizon.window import FAILURES, Bound, Solver, Window, flat
from ecoobs.filters.kalman.block import Constants, Counter, recalled, stored
from ecoobs.filters.kalman.linearization import Gaussian
from ecoobs.graph.frontend.lowering import MAX_STATES
from ecoobs.graph.graph import Graph, derived, split
from ecoobs.graph.iteration import Iteration
from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.model import StateSpaceModel, Structure
from ecoobs.support import arguments
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise

_MOST_WORK = 100_000  # in a window: its length, times the cube of the number of states
_HORIZON = 10


@dataclass(frozen=True)
class Horizon(Filter):
    """The method: how many steps it looks back, and each state's bounds in natural units."""

    steps: int
    low: tuple[float, ...]
    high: tuple[float, ...]
    name = "mhe"

    @classmethod
    def of(cls, model: Model, noise: Noise, horizon: Any, bounds: Any) -> "Horizon":
        """Read ``horizon=`` and ``bounds=``."""
        steps = arguments.whole(_HORIZON if horizon is None else horizon, "horizon")
        n = model.nstates
        _check_length(model, steps)
        low, high = [-math.inf] * n, [math.inf] * n
        given = arguments.by_label(arguments.named(bounds, "bounds"), model.state_labels, "bounds")
        for name, ends in given.items():
            if isinstance(ends, str) or not np.iterable(ends) or len(ends := list(ends)) != 2:
                raise ArgumentError(f"The bounds of {name} must be (low, high), not {ends!r}.")
            i = model.state_index[name]
            for side, end in zip((low, high), ends, strict=True):
                if end is not None and end != side[i]:
                    side[i] = arguments.number(end, f"A bound of {name}")
            if low[i] > high[i]:
                raise ArgumentError(
                    f"The bounds of {name} run from {low[i]:g} down to {high[i]:g}."
                )
            if low[i] == high[i]:
                raise ArgumentError(
                    f"The bounds of {name} are both {low[i]:g}: leave room between."
                )
            if high[i] <= 0 and model._layout.scaling(noise.scale).names[i] != "linear":
                raise ArgumentError(
                    f"{name} must stay under {high[i]:g}, which the {noise.scale} scale cannot "
                    "hold. Use " + option("scale", "linear") + "."
                )
        return cls(steps, tuple(low), tuple(high))

    def check(self, model: Model, ssm: StateSpaceModel, counts: Any, instead: str = "") -> None:
        if exact := ssm.exact_outputs(model, None):
            raise ArgumentError(f'For method="mhe", {listing(exact)} needs some measurement noise.')

    def block(
        self, ssm: StateSpaceModel, names: tuple[str, ...], current: bool, wide: bool
    ) -> Graph:
        return _moving_horizon(ssm.system.graph, ssm.structure, self, names, current)

    def memory(self, model: Model) -> int:
        return model.nstates + self.steps * Slot.size(model)

    def on_scales(self, structure: Structure) -> tuple[Bound, ...]:
        """Give the bounds that the scales do not keep already."""
        with np.errstate(all="ignore"):
            low, high = structure.states.to(np.array([self.low, self.high]).T).T
        both = [Bound(i, -1, v) for i, v in enumerate(low)]
        both += [Bound(i, 1, v) for i, v in enumerate(high)]
        return tuple(bound for bound in both if np.isfinite(bound.value))

    def clipped(self, x: ca.SX) -> ca.SX:
        """Put states within their bounds. NaN stays, which fmin and fmax would hide."""
        low, high = ca.DM(self.low), ca.DM(self.high)
        return ca.if_else(x < low, low, ca.if_else(x > high, high, x))


class Slot(NamedTuple):
    """An earlier step: whether there was one, what was known at it, and its estimate."""

    filled: Any
    t: Any
    u: Any
    y: Any
    seen: Any
    estimate: Any

    @staticmethod
    def size(model: Model) -> int:
        """Give the number of the block's states that hold one."""
        return 2 + model.ninputs + 2 * model.noutputs + model.nstates


def _check_length(model: Model, steps: int) -> None:
    """Refuse a horizon that takes too many states, or too long to set up."""
    n, each = model.nstates, Slot.size(model)
    by_states, by_work = (MAX_STATES - 2 * n - n * (n + 1) // 2) // each, _MOST_WORK // n**3
    if steps <= min(by_states, by_work):
        return
    if by_states < by_work:
        why = f"Each step takes {each} of the block's states, whose limit is {MAX_STATES:,}."
    else:
        why = f"Times the cube of its {n} states, the limit is {_MOST_WORK:,}."
    raise ArgumentError(
        f"For this model the horizon can be at most {min(by_states, by_work)}, not {steps}. {why} "
        "Older counts still act, through the arrival cost."
    )


@derived
def _moving_horizon(
    graph: Graph, structure: Structure, horizon: Horizon, names: tuple[str, ...], current: bool
) -> Graph:
    """Solve for the window that ends now. The output is its last state if `current`."""
    n, nu, ny, sizes = graph.nx, graph.nu, graph.ny, Constants.sizes(graph)
    solver = Solver(graph, structure, horizon.steps + 1, horizon.on_scales(structure))
    xp, kalman, scaling = solver.xp, solver.kalman, structure.states
    solve = Iteration(solver.functions, (flat(solver.window).numel(), n), FAILURES)
    counter, widths = Counter(graph, structure, names), [1, 1, nu, ny, ny, n]
    parts = [n, sizes[-1], n, *[sum(widths)] * horizon.steps]

    def build(t: ca.SX, state: ca.SX, signals: ca.SX, constants: ca.SX) -> tuple[ca.SX, ca.SX]:
        (x, spread, arrival, *memory), (y, u) = split(state, parts), split(signals, [ny, nu])
        p, q, r, prior = split(constants, sizes)
        now, z = counter.row(t, y, u), scaling.to(x, xp)
        slots = [Slot(*split(each, widths)) for each in memory]
        mean, P = ca.if_else(slots[-1].filled, arrival, z), recalled(spread, prior)

        def row(slot: Slot) -> Row:
            return now._replace(
                t=slot.t, end=slot.t, u=slot.u, next_u=slot.u, y=slot.y, seen=slot.seen
            )

        # The model is called for empty slots too, so give them values that it can take. The solve
        # reads only those of the present inputs that an output does, or a loop would be algebraic.
        read = ca.DM(graph.structure[n:, n:].any(axis=0).astype(float))
        present = Slot(1, t, read * u, now.y, now.seen, z)
        stages = [present]
        for slot in reversed(slots):
            empty = stages[0]._replace(filled=0, y=0 * y, seen=0 * y)
            stages.insert(0, Slot(*xp.either(slot.filled, slot, empty)))
        columns = [(flat(row(each)), each.filled, each.estimate) for each in stages]
        rows, filled, guesses = (ca.horzcat(*each) for each in zip(*columns, strict=True))
        estimate = solve(flat(Window(mean, P, rows, filled, guesses, p, q, r)))

        oldest = Slot(*xp.either(slots[0].filled, slots[0], present._replace(u=u)))
        corrected = kalman.correct(Gaussian(oldest.estimate, P), row(oldest), p, r).state
        later = kalman.predict(corrected._replace(mean=oldest.estimate), row(oldest), p, q)
        mean, P = xp.either(slots[0].filled, later[:2], (mean, P))
        predicted = horizon.clipped(scaling.back(kalman.transition.mean(estimate, now, p), xp))
        newest = present._replace(u=u, estimate=estimate)
        update = flat([predicted, stored(P), mean, *memory[1:], *newest])
        return update, horizon.clipped(scaling.back(estimate, xp) if current else x)

    return Graph(sum(parts), ny + nu, sum(sizes), build, [solve, *counter.nodes, *graph.opaque])
