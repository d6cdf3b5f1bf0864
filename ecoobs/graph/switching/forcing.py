"""The functions of time in a flow, as a program for interval arithmetic.

Their timing may be set by parameters, or by *signals*: the inputs, and the states that follow a
course of their own, such as the drift of a season's first day.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import shortest_path

from ecoobs.graph.graph import KINKS, Graph, derived, reads, take
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.switching.enclosures import Instruction
from ecoobs.graph.switching.expressions import nodes

_WAVES = {ca.OP_SIN, ca.OP_COS, ca.OP_TAN}
_CURVED = {
    *_WAVES,
    *(ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF),
    *(ca.OP_DIV, ca.OP_INV, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQ),
}
_LOGIC = {ca.OP_NOT, ca.OP_AND, ca.OP_OR}  # they change only where their operands do
_TIME, _STATE, _FREE, _SIGNAL = 1, 2, 4, 8  # what a node depends on, as bits


class TimeProgram(NamedTuple):
    """Instructions. Positions count the time, the coefficients, and then their results."""

    instructions: list[Instruction]
    coefficients: Kernel  # the operands that do not hold t
    switches: list[Instruction]
    moving: list[Instruction]  # the switches whose times free parameters or signals set
    forcing: list[int]
    reads_states: bool  # whether a coefficient depends on a state that is a signal


@derived
def autonomous_states(graph: Graph) -> np.ndarray:
    """Tell which states are beyond the influence of the time."""
    reaches = np.isfinite(shortest_path(graph.structure[: graph.nx, : graph.nx].astype(float)))
    return ~reaches[:, reads(graph.f, graph.t)[:, 0]].any(axis=1)


@derived
def time_program(graph: Graph, free: tuple[int, ...]) -> TimeProgram:
    """Collect the switches and the smooth forcing, with all that they are computed from."""
    signals = take(graph.x, np.flatnonzero(autonomous_states(graph)))
    kinds = {each.element_hash(): _STATE for each in graph.x.elements()}
    kinds |= {each.element_hash(): _SIGNAL for each in ca.vertcat(signals, graph.u).elements()}
    kinds |= {graph.p[i].element_hash(): _FREE for i in free} | {graph.t.element_hash(): _TIME}
    timed: dict[int, tuple[int, list[ca.SX]]] = {}
    switches, forcing = [], []
    for node, below in nodes(graph.f):
        key, op = node.element_hash(), node.op()
        for each in below:
            kinds[key] = kinds.get(key, 0) | kinds.get(each.element_hash(), 0)
        if node.is_call():  # what an untraced function does with the time cannot be seen
            kinds[key] = _STATE
        if below and kinds[key] & _TIME:
            timed[key] = op, below
            if op in KINKS and not kinds[key] & _STATE and op not in _LOGIC:
                switches.append(key)
            if op in (_WAVES if kinds[key] & _STATE else _CURVED):
                forcing.append(key)

    needed, coefficients = {*switches, *forcing}, dict[int, ca.SX]()
    for key, (_, below) in reversed(timed.items()):
        for each in below if key in needed else ():
            needed.add(each.element_hash())
            if not kinds.get(each.element_hash(), 0) & _TIME:
                coefficients[each.element_hash()] = each
    order = [key for key in timed if key in needed]
    position = {key: i for i, key in enumerate([graph.t.element_hash(), *coefficients, *order])}
    instructions = {
        key: Instruction(timed[key][0], tuple(position[e.element_hash()] for e in timed[key][1]))
        for key in order
    }
    values = ca.vertcat(ca.SX(0), *coefficients.values())[1:, :]
    return TimeProgram(
        list(instructions.values()),
        Kernel.of(graph.arguments, [values]),
        [instructions[key] for key in switches if not kinds[key] & _FREE],
        [instructions[key] for key in switches if kinds[key] & (_FREE | _SIGNAL)],
        [position[key] for key in forcing],
        bool(reads(values, signals).any()),
    )
