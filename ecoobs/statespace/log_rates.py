"""A flow in the logarithms of its populations: ``(log x)' = g(x)`` where ``x' = x g(x)``.

Runge-Kutta steps there are exact for exponential growth and decline, and never turn a population
negative, so they can be several times longer.
"""

import contextlib

import casadi as ca

from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.switching.expressions import operands, rewrite

_MOST_STATES = 10  # beyond them the Jacobian's structure, which this would hide, matters more
_DEEPEST = 6  # of the factors that are looked at in a product


@derived
def in_logarithms(graph: Graph, scales: tuple[str, ...]) -> Graph | None:
    """Give the flow of the states on their scales. None unless every one is of that form."""
    if "log" not in scales or "sqrt" in scales or graph.nx > _MOST_STATES or graph.opaque:
        return None
    pairs = zip(graph.f.elements(), graph.x.elements(), scales, strict=True)
    rates = [None]
    with contextlib.suppress(RecursionError):
        rates = [_divided(f, x) if scale == "log" else f for f, x, scale in pairs]
    if any(rate is None for rate in rates):
        return None
    per_head = ca.Function("per_head", graph.arguments, [ca.vertcat(*rates)])

    def build(t: ca.SX, z: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        x = [
            ca.exp(each) if s == "log" else each
            for each, s in zip(z.elements(), scales, strict=True)
        ]
        return logs_simplified(per_head(t, ca.vertcat(*x), u, p)), ca.SX(0, 1)

    return Graph(graph.nx, graph.nu, graph.nparams, build)


def _divided(node: ca.SX, x: ca.SX) -> ca.SX | None:
    """Cancel a factor x from an expression. None if it does not show one."""
    if ca.is_equal(node, x) or node.is_zero():
        return ca.SX(not node.is_zero())
    op, parts = node.op(), operands(node)
    if op in (ca.OP_ADD, ca.OP_SUB):
        a = _divided(parts[0], x)
        b = None if a is None else _divided(parts[1], x)
        return None if b is None else ca.SX.binary(op, a, b)
    if op in (ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ, ca.OP_DIV, ca.OP_MUL):
        if (a := _divided(parts[0], x)) is not None:
            if op == ca.OP_SQ:
                return a * parts[0]
            return ca.SX.unary(op, a) if len(parts) == 1 else ca.SX.binary(op, a, parts[1])
        if op == ca.OP_MUL and (b := _divided(parts[1], x)) is not None:
            return parts[0] * b
    return None


def logs_simplified(expressions: ca.SX) -> ca.SX:
    """Write ``log(c exp(a))`` as ``log(c) + a``, which is quicker and cannot underflow."""

    def rule(node: ca.SX, new: list[ca.SX]) -> ca.SX | None:
        if node.op() != ca.OP_LOG:
            return None
        exponent, factor = _exponential(new[0], _DEEPEST)
        return None if exponent.is_zero() else exponent + ca.log(factor)

    return rewrite(ca.densify(expressions), rule)


def _exponential(node: ca.SX, depth: int) -> tuple[ca.SX, ca.SX]:
    """Give a and c such that a product is ``c exp(a)``."""
    if node.op() == ca.OP_EXP:
        return node.dep(0), ca.SX(1)
    if depth and node.op() in (ca.OP_MUL, ca.OP_DIV):
        (a, c), (b, d) = (_exponential(node.dep(i), depth - 1) for i in (0, 1))
        return (a + b, c * d) if node.op() == ca.OP_MUL else (a - b, c / d)
    return ca.SX(0), node
