"""The transition of the state-space model over one step of the time grid."""

from collections.abc import Callable
from typing import Any

from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.frontend.transforms import rk4
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.pulses import fault
from ecoobs.graph.switching import modes
from ecoobs.graph.switching.events import event_step, margin
from ecoobs.graph.switching.expressions import regularized, with_expressions
from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.functions import StateFunction
from ecoobs.statespace.log_rates import in_logarithms
from ecoobs.statespace.model import Structure
from ecoobs.systems.stochastic.scales import Scaling


class Transition(StateFunction):
    """The function φ of ``z' = φ(z + √a w) + √b w'``.

    It is a map's own update, a Runge-Kutta step of a flow or, if the flow's rate jumps with the
    state, a step that locates the jumps. In the row of a pulse, it is the pulse. One that makes a
    population negative gives NaN, if it is `guarded`.
    """

    def __init__(self, xp: CasadiBackend, structure: Structure, guarded: bool = True) -> None:
        super().__init__(xp, structure)
        self._pulses = [
            xp.on(_pulse_step(each.graph, each.populations if guarded else ()))
            for each in structure.pulses
        ]
        self.discrete = structure.time.discrete
        if self.discrete:
            self.jumps = modes.in_state(xp.graph, "update")
        elif hybrid := modes.in_step(xp.graph, structure.free):
            self.is_smooth = modes.in_state(xp.graph, "update") is None
            self.xp = xp.on(event_step(xp.graph, hybrid))
        if any(modes.in_state(each.graph, "update") for each in structure.pulses):
            self.is_smooth = False
        self._is_one_call = self.discrete or self.xp is not xp
        if not (self._is_one_call or self._pulses) and (
            flow := in_logarithms(xp.graph, self.states.names)
        ):
            self.xp, self.states = xp.on(flow), Scaling(("linear",) * flow.nx)

    def time_and_inputs(self, row: Row) -> tuple[Any, Any]:
        """Give the arguments of the graph, if one call of it takes the whole step."""
        return row.t, row.u if self.discrete else self.xp.vstack(row.h, row.u, row.next_u)

    def mean(self, z: Any, row: Row, p: Any) -> Any:
        """Give φ at each column."""
        xp, x = self.xp, self.states.back(z, self.xp)
        if self._is_one_call:
            t, u = self.time_and_inputs(row)
            ahead = xp.values("update", t, x, u, p)
        else:
            ahead = self._runge_kutta(lambda t, x, u: xp.values("update", t, x, u, p), x, row)
        for k, pulse in enumerate(self._pulses, 1):
            after = pulse.values("update", row.t, x, row.u[: pulse.graph.nu, :], p)
            (ahead,) = xp.either(row.pulse == k, [after], [ahead])
        return self.states.to(ahead, xp)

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
