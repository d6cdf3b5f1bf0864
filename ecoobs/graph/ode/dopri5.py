"""The Dormand-Prince 5(4) explicit Runge-Kutta method, for flows that are not stiff.

With the Butcher tableau (a, b, c) and the error weights e of `scipy.integrate.RK45`, a step is::

    k_i = h f(t + c_i h, x + sum_j a_ij k_j)
    x+  = x + sum_i b_i k_i
    err = rms(sum_i e_i k_i / (atol + rtol max(|x|, |x+|)))

It is accepted if ``err <= 1``. The next step size is ``h clip(0.9 err^(-1/5), 0.2, 5)``. Dense
output is Shampine's quartic. On small systems this is faster than CVODES, whose overhead dominates.

References
----------
Dormand and Prince (1980), A family of embedded Runge-Kutta formulae, J. Comput. Appl. Math. 6,
19-26. Shampine (1986), Some practical Runge-Kutta formulas, Math. Comp. 46, 135-150.
"""

import functools
from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.integrate import RK45

from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.switching.events import stage_time
from ecoobs.graph.switching.modes import in_state

_BATCH, _MAX_STEPS = 96, 1600  # steps
_ROUND = 16  # a batch is a multiple of this, so that the interpreter builds few loops
_STEPS_PER_RESTART = 30  # as many cost about as much as starting CVODES afresh
_MOST_STATES, _MOST_INSTRUCTIONS = 24, 2000  # beyond these, building the step takes too long


class Step:
    """One step of ``x' = rate(t, x)`` as expressions: the state `after` it, and its `error`."""

    def __init__(self, rate: Callable[[ca.SX, ca.SX], ca.SX], t: ca.SX, x: ca.SX, h: ca.SX) -> None:
        self._stages = h * rate(t, x)
        for weights, node in zip([*RK45.A[1:], RK45.B], [*RK45.C[1:].tolist(), 1], strict=True):
            self.after = x + self.combined(weights)
            self._stages = ca.horzcat(self._stages, h * rate(t + node * h, self.after))
        self.error = self.combined(RK45.E)

    def combined(self, weights: np.ndarray) -> ca.SX:
        """Give a weighted sum of the stages so far for each column of weights."""
        return self._stages @ weights[: self._stages.size2()]


def trajectory(
    system: Lowered, times: np.ndarray, x: np.ndarray, u: np.ndarray, rtol: float, atol: np.ndarray
) -> np.ndarray | None:
    """Give the states of a small, smooth flow under constant inputs; None if CVODES is better."""
    graph, elapsed = system.graph, times - times[0]
    if not _is_small(graph) or graph.reads_time or not graph.is_smooth:
        return None
    end, kernel = elapsed[-1], adaptive_step(graph, True)
    carry = np.concatenate([[0, end / 100], x])
    constants = np.concatenate([[end, rtol], atol, system.values])
    held, batches, taken = u[None].repeat(_BATCH, axis=0), list[np.ndarray](), 0
    while (rest := end - carry[0]) > 0:
        # The steps that are left, if their size stays.
        needed = rest / max(carry[1], 1e-9 * end) if batches else _BATCH
        if taken >= _MAX_STEPS or needed > _MAX_STEPS:
            return None
        carry, records = kernel.scan(carry, held[: _ROUND * (1 + int(needed / _ROUND))], constants)
        batches.append(records)
        taken += len(records)
    steps = np.concatenate(batches)
    # The last step to start by each time. Rejected ones have the start of the next accepted one.
    starts = steps[:, 0]
    rows = starts[: starts.searchsorted(end)].searchsorted(elapsed, side="right") - 1
    (states,) = _dense_output(graph.nx).sweep(elapsed[:, None], steps.take(rows, axis=0))
    return states if np.isfinite(states).all() else None


def piecewise(
    system: Lowered,
    times: np.ndarray,
    x: np.ndarray,
    u0: np.ndarray,
    slopes: np.ndarray,
    rtol: float,
    atol: np.ndarray,
) -> np.ndarray:
    """Land on every time, for corners and switches. Give the states for as long as that pays.

    They cost a one-step method nothing, while CVODES has to build up its order again.
    """
    graph, states = system.graph, [x]
    if not _is_small(graph) or in_state(graph, "update"):
        return np.array(states)
    kernel, lengths = adaptive_step(_on_interval(graph), False), np.diff(times)
    constants = np.concatenate([[0, rtol], atol, system.values])
    carry, spare = np.concatenate([[0, lengths[0]], x]), 2 * _STEPS_PER_RESTART
    for inputs in np.column_stack([u0, slopes, times[:-1], lengths]):
        carry[0], constants[0] = 0, inputs[-1]
        spare = min(spare + _STEPS_PER_RESTART, 4 * _STEPS_PER_RESTART)
        while carry[0] < inputs[-1] and spare:
            (carry,), spare = kernel(carry, inputs, constants), spare - 1
        if carry[0] < inputs[-1] or not np.isfinite(carry).all():
            break
        states.append(carry[2:])
    return np.array(states)


@derived
def _is_small(graph: Graph) -> bool:
    return graph.nx <= _MOST_STATES and graph.update.function.n_instructions() < _MOST_INSTRUCTIONS


@derived
def _on_interval(graph: Graph) -> Graph:
    """Count time from an interval's start. Its inputs are u0, slopes, start and length."""

    def build(elapsed: ca.SX, x: ca.SX, inputs: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        u0, slope, start, length = split(inputs, [graph.nu, graph.nu, 1, 1])
        t = stage_time(start, length, elapsed, 1e-11)
        return graph.update.function(t, x, u0 + slope * elapsed, p), ca.SX(0, 1)

    return Graph(graph.nx, 2 * graph.nu + 2, graph.nparams, build, graph.opaque)


@derived
def adaptive_step(graph: Graph, recorded: bool) -> Kernel:
    """Map ``[t, h, x]`` to its next value, given the inputs and ``[end, rtol, atol, parameters]``.

    The record, if asked for, is the step's start, its size (zero if it is rejected), and the
    coefficients of the polynomial that interpolates it.
    """
    n = graph.nx
    carry, constants = ca.SX.sym("carry", 2 + n), ca.SX.sym("constants", 2 + n + graph.nparams)
    t, wanted, x = split(carry, [1, 1, n])
    end, rtol, atol, p = split(constants, [1, 1, n, graph.nparams])
    h = ca.fmin(wanted, end - t)
    step = Step(lambda t, x: graph.update.function(t, x, graph.u, p), t, x, h)
    allowed = atol + rtol * ca.fmax(ca.fabs(x), ca.fabs(step.after))
    squared = ca.sumsqr(step.error / allowed) / n
    accepted = squared <= 1
    factor = ca.fmin(5, ca.fmax(0.2, 0.9 * squared**-0.1))  # 0.2 for NaN
    following = ca.fmin(wanted * factor, ca.fmax(wanted, 5 * h))
    taken = ca.vertcat(ca.if_else(h < wanted, end, t + h), following, step.after)
    results = [ca.if_else(accepted, taken, ca.vertcat(t, h * factor, x))]
    if recorded:
        results.append(ca.vertcat(t, accepted * h, x, ca.vec(step.combined(RK45.P))))
    return Kernel.of([carry, graph.u, constants], results)


@functools.cache
def _dense_output(n: int) -> Kernel:
    time, record = ca.SX.sym("time"), ca.SX.sym("record", 2 + 5 * n)
    start, length, *terms = split(record, [1, 1, *[n] * 5])
    theta = (time - start) / length
    return Kernel.of([time, record], [functools.reduce(lambda a, b: a * theta + b, terms[::-1])])
