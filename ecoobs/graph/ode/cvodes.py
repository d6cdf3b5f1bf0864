"""Flows on CVODES, which copes with stiffness, changing inputs, jumps and untraced functions.

It uses backward differentiation formulas of variable order q and step size h, solved by Newton's
method::

    sum_{i=0..q} alpha_i x[n-i] = h f(t[n], x[n], u(t[n]), p)

References
----------
Hindmarsh et al. (2005), SUNDIALS: Suite of nonlinear and differential/algebraic equation solvers,
ACM Trans. Math. Softw. 31, 363-396.
"""

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ecoobs.graph.callback import limited_exceptions
from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.ode import tolerances
from ecoobs.graph.switching.events import stage_time
from ecoobs.graph.switching.modes import in_state
from ecoobs.graph.switching.sliding import boundary_layers

_CHUNK = 2000  # times in one call of CVODES
_MAX_STEPS = 100_000  # between two times; an interval that needs more is cut up
_PYTHON_STEPS = 5000  # the same, if each step calls an untraced function
_SLIDING_STEPS = 100, 5000  # between two times, or in all, before jumps in the state get layers
_LAYER_RTOL = 1e-12  # at most, since the width of the layers follows it
_CUTS, _DEPTH = 10, 4
_MOST_EXCEPTIONS = 100  # from a user's function, in one call of CVODES


@dataclass
class Breakdown(Exception):
    """The trajectory cannot be continued beyond this time and state."""

    time: float
    state: np.ndarray
    culprit: int | None = None
    too_long: bool = False  # the solution is healthy, but the next time is too many steps away


@dataclass
class Cvodes:
    """One run of a flow."""

    system: Lowered
    rtol: float
    atol: np.ndarray
    has_layers: bool = False  # whether the jumps in the state have been made continuous

    def run(
        self,
        times: np.ndarray,
        x: np.ndarray,
        u0: np.ndarray,
        slopes: np.ndarray,
        switches: Sequence[int] = (),
        depth: int = _DEPTH,
    ) -> np.ndarray:
        """Give the states at the times, starting afresh at the rows in `switches`."""
        states = np.empty((len(times), x.size))
        states[0], i = x, 0
        # After a mere halt at a sharp corner, CVODES extrapolates from before it, and now and then
        # misses its tolerance a thousandfold. So it starts afresh there too.
        sharp = np.flatnonzero(corners(times, u0, slopes, 0.01)) + 1
        stops = np.union1d(sharp, [*switches, len(times) - 1])
        while i < len(times) - 1:
            end = min(i + _CHUNK, stops[stops.searchsorted(i, side="right")])
            reached = self._solve(times[i : end + 1], states[i], u0[i:end], slopes[i:end])
            states[i + 1 : i + 1 + len(reached)] = reached
            i += len(reached)
            if i < end and self._may_slide():
                self._add_layers(times, x, u0, slopes)
            elif i < end:
                # Subdivide the interval: that either succeeds, or locates the time of failure.
                cuts = np.linspace(times[i], times[i + 1], _CUTS + 1)
                if depth == 0 or not np.diff(cuts).all():
                    raise Breakdown(
                        times[i],
                        states[i],
                        too_long=self._is_healthy(
                            times[i], states[i], u0[i], times[i + 1] - times[i]
                        ),
                    )
                along = u0[i] + slopes[i] * (cuts[:-1, None] - times[i])
                same = np.broadcast_to(slopes[i], along.shape)
                flow = self._relaxed(cuts, states[i], u0[i])
                states[i + 1] = flow.run(cuts, states[i], along, same, (), depth - 1)[-1]
                i += 1
        return states

    def _may_slide(self) -> bool:
        return not self.has_layers and bool(in_state(self.system.graph, "update"))

    def _add_layers(
        self, times: np.ndarray, x: np.ndarray, u0: np.ndarray, slopes: np.ndarray
    ) -> None:
        self.rtol = min(self.rtol, _LAYER_RTOL)
        self.atol = np.minimum(
            self.atol, tolerances.absolute(self.system, times, x, u0, slopes, self.rtol)
        )
        values = np.concatenate([self.system.values, [self.rtol], self.atol])
        self.system = Lowered(boundary_layers(self.system.graph), values, (None,) * values.size)
        self.has_layers = True

    def _is_healthy(self, t: float, x: np.ndarray, u: np.ndarray, gap: float) -> bool:
        """Tell whether a failure to cross a gap is down to the number of steps alone."""
        A = np.nan_to_num(self.system.matrices(t, x, u)[0], posinf=0, neginf=0)
        turning = np.abs(np.linalg.eigvals(A).imag).max()
        if not self.system.graph.is_smooth or turning * gap < 1e3:
            return False
        cycles = np.array([t, t + 100 / turning])
        return len(self._solve(cycles, x, u[None], 0 * u[None])) > 0

    def _relaxed(self, cuts: np.ndarray, x: np.ndarray, u: np.ndarray) -> "Cvodes":
        """Raise atol where f jumps in time: near zero, no step would pass the error test."""
        graph = self.system.graph
        (rates,) = graph.update.sweep(cuts[:, None], x, u, self.system.values)
        jump = np.ptp(np.where(np.isfinite(rates), rates, 0), axis=0)
        jump[tolerances.multiplicative(graph)] = 0
        floor = 1e-13 * jump * (cuts[1] - cuts[0])
        return dataclasses.replace(self, atol=np.maximum(self.atol, floor))

    def _solve(
        self, times: np.ndarray, x: np.ndarray, u0: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Give the states at as many of the later times as CVODES reaches."""
        graph, elapsed = self.system.graph, times[1:] - times[0]
        # CasADi skips intervals shorter than 1e-9, so count time in units of the shortest.
        count = np.arange(1.0, len(times))
        unit = elapsed[-1] / len(elapsed)
        even = bool(np.abs(elapsed / unit - count).max() < 1e-10)
        unit = unit if even else np.diff(times).min()
        grid = count if even else elapsed / unit

        # CVODES halts where these controls change, so it cannot step over a pulse. A model that
        # reads the time gets halts too, or on an even grid just a limit on the step.
        halt = slopes.any(axis=1) | (graph.reads_time and not even)
        controls = np.column_stack([u0, slopes, np.where(halt, times[:-1] - times[0], 0)])
        limit = 1.0 if even and graph.reads_time else 0.0
        result = np.full((len(grid), x.size + 1), np.nan)
        constants = np.concatenate([self.system.values, self.atol, [times[0], unit, elapsed[-1]]])
        steps = _PYTHON_STEPS if graph.opaque else _MAX_STEPS
        if self._may_slide():
            steps = max(_SLIDING_STEPS[0], _SLIDING_STEPS[1] // len(grid))
        with contextlib.suppress(RuntimeError), limited_exceptions(_MOST_EXCEPTIONS):
            solver = _solver(graph, grid.tobytes(), self.rtol, limit, steps)
            solver.into([result], [np.append(x / self.atol, 0), (), constants, controls])

        # It can also stop early and report success. The last state, the time, detects that.
        on_time = np.abs(result[:, -1] / grid - 1) < 1e-9
        good = on_time & np.isfinite(result).all(axis=1)
        return result[: len(good) if good.all() else good.argmin(), :-1] * self.atol


def corners(times: np.ndarray, u0: np.ndarray, slopes: np.ndarray, fraction: float) -> np.ndarray:
    """Tell at which inner times an input jumps or turns, by over a fraction of its range."""
    if not u0.size:
        return np.zeros(len(times) - 2, dtype=bool)
    gaps = np.diff(times)[:, None]
    ends = u0 + slopes * gaps
    mismatch = np.abs(u0[1:] - ends[:-1]) + np.abs(np.diff(slopes, axis=0)) * gaps[1:]
    return (mismatch > fraction * np.ptp(np.vstack([u0, ends]), axis=0)).any(axis=1)


@derived
def _solver(graph: Graph, grid: bytes, rtol: float, max_step: float, steps: int) -> Kernel:
    problem, jacobian = _problem(graph)
    options = {
        "reltol": rtol,
        "abstol": 1.0,  # the states are in units of their own tolerance
        "max_num_steps": steps,
        "max_step_size": max_step,
        "linear_solver": "csparse",  # it pivots, which states of unlike sizes need
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
        "cache": {"jacF": jacobian},
    }
    times = np.frombuffer(grid).tolist()
    return Kernel(ca.integrator("flow", "cvodes", problem, 0, times, options))


@derived
def _problem(graph: Graph) -> tuple[dict[str, ca.SX], ca.Function]:
    """Give the scaled flow, with time as a last state, and its Jacobian for Newton's method."""
    tau, state = ca.SX.sym("tau"), ca.SX.sym("state", graph.nx + 1)
    constants = ca.SX.sym("constants", graph.nparams + graph.nx + 3)
    controls = ca.SX.sym("controls", 2 * graph.nu + 1)
    p, scale, origin, unit, span = split(constants, [graph.nparams, graph.nx, 1, 1, 1])
    u0, slope, since = split(controls, [graph.nu, graph.nu, 1])
    u = u0 + slope * (unit * tau - since)
    t = stage_time(origin, span, unit * tau, 1e-11)
    f = graph.update.function(t, scale * state[:-1], u, p)
    ode = ca.vertcat(unit * f / scale, 1)
    # The derivative of sqrt(x) is infinite at zero. Newton's method needs only an approximation.
    exact = _forward_differences(ode, state) if graph.opaque else ca.jacobian(ode, state)
    finite = ca.SX(exact.sparsity(), ca.if_else(ca.fabs(exact.nz[:]) < np.inf, exact.nz[:], 0))
    jacobian = ca.Function(
        "jacF",
        [tau, state, ca.SX(0, 1), constants, controls],
        [finite, ca.SX(0, graph.nx + 1), ca.SX(graph.nx + 1, 0), ca.SX(0, 0)],
        ["t", "x", "z", "p", "u"],
        ["jac_ode_x", "jac_alg_x", "jac_ode_z", "jac_alg_z"],
    )
    return {"t": tau, "x": state, "p": constants, "u": controls, "ode": ode}, jacobian


def _forward_differences(ode: ca.SX, state: ca.SX) -> ca.SX:
    """Give a rough Jacobian from one call a state. An untraced function's own takes many more."""
    steps = ca.if_else(state < 0, -1, 1) + 1e-7 * state  # the unit is the absolute tolerance
    moved = [
        ca.substitute(ode, x, x + h)
        for x, h in zip(state.elements(), steps.elements(), strict=True)
    ]
    quotients = (ca.horzcat(*moved) - ode) / ca.repmat(steps.T, ode.numel(), 1)
    return ca.project(quotients, ca.jacobian_sparsity(ode, state))
