"""Flows whose equations read no population below zero.

`zeros` has the value of each state when it is extinct, which is -∞ for a logarithm; or else None.
"""

import math

import casadi as ca

from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.graph import Graph, derived

Zeros = tuple[float | None, ...]


@derived
def nonnegative(graph: Graph, zeros: Zeros) -> Graph:
    """Give the flow whose rates below the `zeros` are those at them."""

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        rates = graph.update.function(t, at_least(x, zeros), u, p)
        for i, zero in enumerate(zeros):
            if zero is not None:  # as 0 log 0, a rate at zero may have no value
                rates[i] = ca.if_else((x[i] <= zero) > (ca.fabs(rates[i]) < math.inf), 0, rates[i])
        return rates, ca.SX(0, 1)

    return Graph(graph.nx, graph.nu, graph.nparams, build, graph.opaque)


def at_least(x: ca.SX, zeros: Zeros) -> ca.SX:
    """Raise the populations that are below zero to it."""
    pairs = zip(x.elements(), zeros, strict=True)
    return ca.vertcat(*(v if zero != 0 else CasadiBackend.maximum(v, 0) for v, zero in pairs))
