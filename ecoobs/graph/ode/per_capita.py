"""Runge-Kutta steps on the logarithms of the states whose rates are multiples of themselves.

If ``x_i' = x_i g_i(x)``, a step solves ``w_i' = g_i`` from zero, with ``x_i = x_i(0) exp(w_i)``.
A population then keeps its sign and its digits through a collapse, which takes only a few steps.
"""

import casadi as ca

from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.ode.dopri5 import Step
from ecoobs.graph.switching.expressions import nodes


def step(graph: Graph, t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX, h: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Give the state after a Dormand-Prince step, and an estimate of its error."""
    rates, factored = rates_per_head(graph)

    def state(w: ca.SX) -> ca.SX:
        return ca.vertcat(
            *(x[i] * ca.exp(w[i]) if k else x[i] + w[i] for i, k in enumerate(factored))
        )

    taken = Step(lambda t, w: rates(t, state(w), u, p), t, ca.SX.zeros(graph.nx), h)
    after = state(taken.after)
    # Not times the state after alone, which a step that is far too long can send to zero.
    sizes = ca.vertcat(*((x[i] + after[i]) / 2 if k else 1 for i, k in enumerate(factored)))
    return after, sizes * taken.error


@derived
def rates_per_head(graph: Graph) -> tuple[ca.Function, list[bool]]:
    """Give each state's rate per head if it has one, or else its rate; and tell which."""
    found = [_quotient(graph.f[i], graph.x[i]) for i in range(graph.nx)]
    rates = [graph.f[i] if each is None else each for i, each in enumerate(found)]
    function = ca.Function("rates", graph.arguments, [ca.vertcat(*rates)])
    return function, [each is not None for each in found]


def _quotient(expression: ca.SX, factor: ca.SX) -> ca.SX | None:
    """Cancel a symbol from every term of an expression. None if a term does not have it."""
    found = {factor.element_hash(): ca.SX(1)}
    for node, below in nodes(expression):
        op, parts = node.op(), [found.get(each.element_hash()) for each in below]
        match [each is not None for each in parts]:
            case [True, True] if op in (ca.OP_ADD, ca.OP_SUB):
                quotient = ca.SX.binary(op, *parts)
            case [True, _] if op in (ca.OP_MUL, ca.OP_DIV):
                quotient = ca.SX.binary(op, parts[0], below[1])
            case [_, True] if op in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO):
                quotient = ca.SX.binary(op, below[0], parts[1])
            case [True] if op in (ca.OP_NEG, ca.OP_TWICE):
                quotient = ca.SX.unary(op, parts[0])
            case [True] if op == ca.OP_SQ:
                quotient = parts[0] * below[0]
            case _:
                continue
        found[node.element_hash()] = quotient
    return found.get(expression.element_hash())
