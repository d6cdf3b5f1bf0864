"""A past that equals the first state, in a flow whose lags are not on that state's scale.

The first Gaussian can tie such lags to their source only along a tangent. So once the first count
is used, a step of no length sets them equal to it, in the way that a pulse would.
"""

import casadi as ca
import numpy as np

from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.pulses import Pulse, Schedule
from ecoobs.systems.layout import Layout, Past
from ecoobs.systems.stochastic.scales import Scaling


def tying(
    graph: Graph, layout: Layout, states: Scaling, prior: np.ndarray, t: float
) -> tuple[Pulse, ...]:
    """Give that step at the time t, if the moments `prior` have lags tied in this way."""
    pasts = [past for past in layout.pasts if states.names[past.state] != states.names[past.source]]
    if not pasts:
        return ()
    n = graph.nx
    x, P = states.natural(prior[:n]), prior[n:].reshape(n, n)
    with np.errstate(divide="ignore"):
        slopes = np.ravel(states.derivative(x[:, None]))

    def is_tied(i: int, k: int) -> bool:
        if not (P[k, k] > 0 and slopes[k] < np.inf):
            return False
        found = x[i], P[i, k] * slopes[k], P[i, i] * slopes[k] ** 2
        return np.allclose(found, (x[k], P[k, k], P[k, k]), rtol=1e-10, atol=0)

    tied = tuple(past for past in pasts if is_tied(past.state, past.source))
    return (Pulse(_copying(graph, tied), Schedule((t,)), ()),) if tied else ()


@derived
def _copying(graph: Graph, pasts: tuple[Past, ...]) -> Graph:
    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        after = ca.SX(x)
        for past in pasts:
            after[past.state] = x[past.source]
        return after, ca.SX(0, 1)

    return Graph(graph.nx, graph.nu, graph.nparams, build)
