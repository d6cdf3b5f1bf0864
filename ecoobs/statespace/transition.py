"""The transition of the state-space model over one step of the time grid.

Its deterministic part, its noise, its pulses and extinction are written here and nowhere else.
The Kalman filters read its moments. Paths and particles are drawn from it.
"""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.frontend.transforms import rk4
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.ode.extinction import at_least, nonnegative
from ecoobs.graph.pulses import fault
from ecoobs.graph.switching import modes
from ecoobs.graph.switching.events import event_step, margin
from ecoobs.graph.switching.expressions import regularized, with_expressions
from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.functions import StateFunction
from ecoobs.statespace.log_rates import in_logarithms, log_of_positive_part
from ecoobs.statespace.model import Structure, correlated
from ecoobs.systems.stochastic.scales import Scaling, SquareRoot


class Transition(StateFunction):
    """``z' = φ(z + √a w) + √b w'``, for the states z on their scales.

    φ is a map's own update, a Runge-Kutta step of a flow or, if the flow's rate jumps with the
    state, a step that locates the jumps. In the row of a pulse, it is the pulse.

    In a draw, a population on the log or the square-root scale that reaches zero is extinct until
    its equations add to it. Draws are written for the scalar backend.

    Attributes
    ----------
    normals : int
        How many standard normal numbers one addition of noise takes.
    """

    def __init__(self, xp: CasadiBackend, structure: Structure) -> None:
        super().__init__(xp, structure)
        graph, self._model, self._structure = xp.graph, xp, structure
        self._pulses = [xp.on(_pulse_step(p.graph, p.populations)) for p in structure.pulses]
        self.discrete, self._scales = structure.time.discrete, structure.states.names
        self._hybrid = None if self.discrete else modes.in_step(graph, structure.free)
        self._is_one_call = self.discrete or self._hybrid is not None
        self._in_logs = False
        if self.discrete:
            self.jumps = modes.in_state(graph, "update")
        elif self._hybrid:
            self.is_smooth = modes.in_state(graph, "update") is None
            self.xp = xp.on(event_step(graph, self._hybrid))
        elif not self._pulses and (flow := in_logarithms(graph, self._scales)):
            self.xp, self.states = xp.on(flow), Scaling(("linear",) * flow.nx)
            self._in_logs = True
        if any(modes.in_state(each.graph, "update") for each in structure.pulses):
            self.is_smooth = False
        self._can_touch_zero = not self.discrete and "sqrt" in self._scales
        self.normals = graph.nx * (1 + self._can_touch_zero)

    def time_and_inputs(self, row: Row) -> tuple[Any, Any]:
        """Give the arguments of the graph, if one call of it takes the whole step."""
        return row.t, row.u if self.discrete else self.xp.vstack(row.h, row.u, row.next_u)

    def mean(self, z: Any, row: Row, p: Any) -> Any:
        """Give φ at each column."""
        xp = self.xp
        return self.states.to(self._step(xp, self.states.back(z, xp), row, p), xp)

    def linearized(self, z: Any, row: Row, p: Any) -> tuple[Any, Any]:
        """Give φ and its Jacobian."""
        xp, x = self.xp, self.states.back(z, self.xp)

        def variational(t: Any, both: Any, u: Any) -> Any:
            rate, A = xp.tangent("update", t, both[:, :1], u, p)
            return xp.hstack(rate, A @ both[:, 1:])

        if self._is_one_call:
            t, u = self.time_and_inputs(row)
            ahead, F = xp.tangent("update", t, x, u, p)
        else:
            both = self._runge_kutta(variational, xp.hstack(x, xp.eye(xp.graph.nx)), row)
            ahead, F = both[:, :1], both[:, 1:]
        for k, pulse in enumerate(self._pulses, 1):
            after = pulse.tangent("update", row.t, x, row.u[: pulse.graph.nu, :], p)
            ahead, F = xp.either(row.pulse == k, after, (ahead, F))
        if not self.states.is_linear:  # the chain rule
            outer, inner = (self.states.derivative(each, xp) for each in (ahead, x))
            F = outer * (F.T * (1 / inner)).T
        return self.states.to(ahead, xp), F

    def noise_moments(self, mean: Any, own: Callable[[], Any], variance: Any) -> tuple[Any, Any]:
        """Give a Gaussian's mean after noise of this variance, and the variance that it adds.

        No Gaussian can hold a chance of extinction, so a flow's noise on the square-root scale is
        taken as reflected at zero. That raises ``E|z|``, by an amount that depends on the `own`
        variances, and leaves ``E z²`` as it is. Without this the mean would sink to zero, where no
        count can correct it, because the population z² has no slope there.
        """
        if not self._can_touch_zero:
            return mean, variance
        xp, reflects = self.xp, np.equal(self._scales, "sqrt").astype(float)[:, None]
        positive, before = xp.maximum(mean, 0), own()

        def excess(variance: Any) -> Any:
            """Give ``E|z| - E z``."""
            sd = xp.sqrt(variance + 1e-100)
            density = xp.exp(-((positive / sd) ** 2) / 2) / math.sqrt(2 * math.pi)
            return 2 * (sd * density - positive * xp.normal_cdf(-positive / sd))

        shift = (excess(before + variance) - excess(before)) * reflects
        return mean + shift, xp.maximum(variance - shift * (2 * positive + shift), 0)

    def sample(self, x: ca.SX, row: Row, p: ca.SX, q: ca.SX, normal: ca.SX) -> list[ca.SX]:
        """Draw the state after a step, in natural units. Also give the error of the integration.

        `normal` has the `normals` for the noise before the step, and then for that after it. A
        flow's step is taken in two halves, and compared with the whole.
        """
        xp, before, after = self._guarded(False), normal[: self.normals], normal[self.normals :]
        if self.discrete:
            end = _defined_at_zero(x, self._step(xp, x, row, p), self._zeros(0))
            error = ca.SX.zeros(x.numel())
        else:
            start = self._perturbed(x, row, p, ca.sqrt(row.before * q), before)
            half, between = row.h / 2, (row.u + row.next_u) / 2
            middle = self._step(xp, start, row._replace(h=half, next_u=between), p)
            second = row._replace(t=row.t + half, h=half, u=between, pulse=0)
            end = self._step(xp, living := self._positive_part(middle), second, p)
            # What lies below zero counts in the error, or steps that are so long that they kill
            # every run would agree.
            error = end + (middle - living) - self._step(xp, start, row, p)
            for i, zero in enumerate(self._zeros(0)):
                if zero is not None:
                    error[i] = ca.if_else(ca.fmax(start[i], end[i]) <= 0, 0, error[i])
        end = self._perturbed(self._positive_part(end), row, p, ca.sqrt(row.after * q), after)
        return [ca.if_else(row.moves, end, x), error]

    def advance(self, z: ca.SX, row: Row, p: ca.SX) -> ca.SX:
        """Give φ for one particle, with extinction. It stays on the scales, which saves time."""
        if self._in_logs:
            ahead = self._step(self._guarded(True), z, row, p)
        else:
            x = self._step(self._guarded(False), self._natural(z), row, p)
            forms = {"log": log_of_positive_part, "sqrt": lambda v: ca.sqrt(self.xp.maximum(v, 0))}
            pairs = zip(self._scales, x.elements(), strict=True)
            ahead = ca.vertcat(*(forms.get(scale, ca.SX)(value) for scale, value in pairs))
            ahead = _defined_at_zero(z, ahead, self._zeros(-math.inf))
        return ca.if_else(row.moves, ahead, z)

    def noise(self, z: ca.SX, row: Row, p: ca.SX, sd: ca.SX, normal: ca.SX) -> ca.SX:
        """Draw the change that the process noise makes in z. It revives no extinct population.

        On the log scale those are at -∞. On the square-root scale, a flow's Brownian path from a
        to b has touched zero with the chance ``exp(-2ab/sd²)``.
        """
        n = z.numel()
        change = ca.densify(sd * correlated(self._structure.process_factor, normal[:n]))
        for i in np.flatnonzero(np.equal(self._scales, "sqrt")).tolist():
            start = ca.if_else(z[i] <= SquareRoot.extinct, 0, z[i])
            end, dies = start + change[i], start == 0
            if self._can_touch_zero:
                x = self._natural(z)
                x[i] = 0
                inflow = self._model.values("update", row.t + row.h / 2, x, row.u, p)[i]
                exponential = -ca.log(self.xp.normal_cdf(normal[n + i]))
                dies = (2 * start * end < exponential * sd[i] ** 2) * (1 - (inflow > 0))
                end = ca.if_else(inflow > 0, ca.fabs(end), end)
            change[i] = ca.if_else(dies + (end < 0), 0, end) - z[i]
        return change

    def _perturbed(self, x: ca.SX, row: Row, p: ca.SX, sd: ca.SX, normal: ca.SX) -> ca.SX:
        """Add `noise` in natural units, so that a state without any keeps all its digits."""
        z = self._structure.states.to(x, self.xp)
        change, after = self.noise(z, row, p, sd, normal), ca.SX(x)
        for i, scale in enumerate(self._scales):
            if scale == "sqrt":
                after[i] = ca.if_else(change[i] == 0, x[i], (z[i] + change[i]) ** 2)
            else:
                after[i] = x[i] * ca.exp(change[i]) if scale == "log" else x[i] + change[i]
        return after

    def _natural(self, z: ca.SX) -> ca.SX:
        """Give natural units with true zeros, where the scale itself keeps clear of them."""
        x = self._structure.states.back(z, self.xp)
        for i in np.flatnonzero(np.equal(self._scales, "sqrt")).tolist():
            x[i] = ca.if_else(z[i] <= SquareRoot.extinct, 0, x[i])
        return x

    def _zeros(self, logarithm: float) -> tuple[float | None, ...]:
        """Give the value of each extinct population: `logarithm` on the log scale. Or else None."""
        return tuple({"log": logarithm, "sqrt": 0}.get(scale) for scale in self._scales)

    def _positive_part(self, x: ca.SX) -> ca.SX:
        return at_least(x, self._zeros(0))

    def _guarded(self, in_logs: bool) -> CasadiBackend:
        """Give the backend for a step in which a flow's equations read no population below zero."""
        if self.discrete or self._structure.states.is_linear:
            return self.xp
        if in_logs:
            return self.xp.on(nonnegative(self.xp.graph, self._zeros(-math.inf)))
        graph = nonnegative(self._model.graph, zeros := self._zeros(0))
        if hybrid := self._hybrid:
            graph = event_step(graph, hybrid._replace(locked=nonnegative(hybrid.locked, zeros)))
        return self.xp.on(graph)

    def _step(self, xp: CasadiBackend, x: Any, row: Row, p: Any) -> Any:
        """Take a step or apply a pulse, in the coordinates of this backend's graph."""
        if self._is_one_call:
            t, u = self.time_and_inputs(row)
            ahead = xp.values("update", t, x, u, p)
        else:
            ahead = self._runge_kutta(lambda t, x, u: xp.values("update", t, x, u, p), x, row)
        for k, pulse in enumerate(self._pulses, 1):
            after = pulse.values("update", row.t, x, row.u[: pulse.graph.nu, :], p)
            (ahead,) = xp.either(row.pulse == k, [after], [ahead])
        return ahead

    def _runge_kutta(self, rate: Callable[[Any, Any, Any], Any], x: Any, row: Row) -> Any:
        inset = margin(row.t, row.h, self.xp) if self.xp.graph.reads_time else 0

        def per_step(fraction: float, x: Any) -> Any:
            t = row.t + inset + fraction * (row.h - 2 * inset)
            return row.h * rate(t, x, row.u + fraction * (row.next_u - row.u))

        return rk4(per_step, 0.0, x, 1.0)


@derived
def _pulse_step(graph: Graph, populations: tuple[tuple[int, str], ...]) -> Graph:
    after = graph.f + fault(populations, graph.x, graph.f)
    return regularized(with_expressions(graph, after, graph.h))


def _defined_at_zero(before: ca.SX, after: ca.SX, zeros: tuple[float | None, ...]) -> ca.SX:
    """Keep a population extinct if its next value is not a number."""
    for i, zero in enumerate(zeros):
        if zero is not None:
            after[i] = ca.if_else((before[i] <= zero) > (after[i] <= math.inf), zero, after[i])
    return after
