"""A flow in the logarithms of its populations: ``(log x)' = g(x)`` where ``x' = x g(x)``.

Runge-Kutta steps there are exact for exponential growth and decline, and never turn a population
negative, so they can be several times longer.
"""

import casadi as ca

from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.ode.per_capita import rates_per_head
from ecoobs.graph.switching.expressions import rewrite

_MOST_STATES = 10  # beyond them the Jacobian's structure, which this would hide, matters more
_DEEPEST = 6  # of the factors that are looked at in a product


@derived
def in_logarithms(graph: Graph, scales: tuple[str, ...]) -> Graph | None:
    """Give the flow of the states on their scales. None unless every one is of that form."""
    if "log" not in scales or "sqrt" in scales or graph.nx > _MOST_STATES or graph.opaque:
        return None
    function, factored = rates_per_head(graph)
    own = zip(
        function(*graph.arguments).elements(), graph.f.elements(), factored, scales, strict=True
    )
    rates = []
    for quotient, rate, has_quotient, scale in own:
        if scale == "log" and not (has_quotient or rate.is_zero()):
            return None
        rates.append(quotient if scale == "log" else rate)
    per_head = ca.Function("per_head", graph.arguments, [ca.vertcat(*rates)])

    def build(t: ca.SX, z: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        x = [
            ca.exp(each) if s == "log" else each
            for each, s in zip(z.elements(), scales, strict=True)
        ]
        return logs_simplified(per_head(t, ca.vertcat(*x), u, p)), ca.SX(0, 1)

    return Graph(graph.nx, graph.nu, graph.nparams, build)


def logs_simplified(expressions: ca.SX) -> ca.SX:
    """Write ``log(c exp(a))`` as ``log(c) + a``, which is quicker and cannot underflow."""

    def rule(node: ca.SX, new: list[ca.SX]) -> ca.SX | None:
        if node.op() != ca.OP_LOG:
            return None
        exponent, factor = _exponential(new[0], _DEEPEST)
        return None if exponent.is_zero() else exponent + ca.log(factor)

    return rewrite(ca.densify(expressions), rule)


def log_of_positive_part(value: ca.SX) -> ca.SX:
    """Give ``log(max(value, 0))``, simplified in the same way."""
    exponent, factor = _exponential(logs_simplified(value), _DEEPEST)
    return exponent + ca.log(CasadiBackend.maximum(factor, 0))


def _exponential(node: ca.SX, depth: int) -> tuple[ca.SX, ca.SX]:
    """Give a and c such that a product is ``c exp(a)``."""
    if node.op() == ca.OP_EXP:
        return node.dep(0), ca.SX(1)
    if depth and node.op() in (ca.OP_MUL, ca.OP_DIV):
        (a, c), (b, d) = (_exponential(node.dep(i), depth - 1) for i in (0, 1))
        return (a + b, c * d) if node.op() == ca.OP_MUL else (a - b, c / d)
    return ca.SX(0), node
