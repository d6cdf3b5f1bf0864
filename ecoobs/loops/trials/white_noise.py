"""Which blocks can read a count that has white noise on it.

White noise has an infinite variance, so it can enter only a rate that is affine in it::

    x' = a(x) + b(x) g(y),   where g(y) is y, log y or √y

Through a jump, a kink or a curve such as tanh, the effect of the noise depends on how often the
count is taken. So the graphs of the blocks are followed from the counts to the rates.
"""

from enum import IntEnum
from typing import Any

import casadi as ca
import control
import numpy as np

from ecoobs.errors import ArgumentError
from ecoobs.graph.frontend.lowering import Params
from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.graph.graph import Graph, derived
from ecoobs.graph.switching.expressions import nodes
from ecoobs.loops.estimator import Estimator
from ecoobs.loops.trials.parts import Place
from ecoobs.observers.observer import Observer

SAMPLE = "Say how often it is counted, as in sample=0.1: each count is then held until the next."


class Reading(IntEnum):
    """How a signal depends on the noisy counts."""

    NONE = 0
    COUNT = 1  # a multiple of one, or that plus a number
    AFFINE = 2
    NONLINEAR = 3


def check_readers(place: Place, noisy: np.ndarray, sampled: Place | None) -> None:
    """Refuse a loop in which white noise on these outputs of the plant has no limit.

    The loop may itself have a place among blocks that are `sampled`.
    """
    faults = list[tuple[str, str]]()

    def outputs(
        system: Any, path: tuple[int, ...] | None, inputs: np.ndarray, params: Params
    ) -> np.ndarray:
        """Give the `Reading` of a system's outputs. The `path` leads to the plant, if it has it."""
        if isinstance(system, Observer | Estimator):  # whose rates are those of their design
            graph = lower_pulsed(system).flow.graph
            return _passed(graph.structure[graph.nx :, graph.nx :], inputs)
        if path == () or not isinstance(system, control.InterconnectedSystem):
            found = np.zeros(system.noutputs)
            if inputs.any():
                found = _of_block(system, params, inputs, faults)
            return np.maximum(found, noisy if path == () else 0).astype(int)
        made, before = np.zeros(system.connect_map.shape[1], dtype=int), np.array([-1])
        edges = np.cumsum([block.ninputs for block in system.syslist])[:-1]
        shared = {**system.params, **params}
        while not np.array_equal(made, before):
            read = np.maximum(_passed(system.connect_map, made), _passed(system.input_map, inputs))
            blocks = enumerate(zip(system.syslist, np.split(read, edges), strict=True))
            parts = [
                outputs(block, path[1:] if path and path[0] == i else None, own, shared)
                for i, (block, own) in blocks
            ]
            before, made = made, np.concatenate(parts)
        return _passed(system.output_map, np.append(made, read)[: system.output_map.shape[1]])

    passed = outputs(place.loop, place.path, np.zeros(place.loop.ninputs, dtype=int), {}) > 0
    passed[: len(noisy)] = False  # of the plant's own outputs, a discrete block gets a count
    for block, label, read in sampled.readers()[0] if sampled else ():
        if (read & passed).any():
            raise ArgumentError(
                f"{block.name} samples {label}, which a continuous block passes straight on from a "
                f"noisy count. White noise has no value at one instant. {SAMPLE}"
            )


def _passed(matrix: np.ndarray, signals: np.ndarray) -> np.ndarray:
    return ((matrix != 0) * signals).max(axis=1, initial=0)


def _of_block(
    block: Any, params: Params, inputs: np.ndarray, faults: list[tuple[str, str]]
) -> np.ndarray:
    """Give the `Reading` of a block's outputs. Refuse one whose states the noise cannot enter."""
    (graph, *_), pulses = lower_pulsed(block, params)
    given = tuple(inputs.tolist())
    found = _readings(graph, given)
    in_pulse = any(_readings(each.graph, given)[: graph.nx].any() for each in pulses)
    if in_pulse:
        faults[:] = [(block.name, "in a pulse, which takes no time")]
    elif inputs.max() < found.max(initial=0) == Reading.NONLINEAR:
        how = "through a jump, a kink or another nonlinear function"
        faults.append((block.name, how if graph.is_traced else "in code that cannot be traced"))
    if in_pulse or (found[: graph.nx] == Reading.NONLINEAR).any():
        name, how = faults[0]
        raise ArgumentError(
            f"{name} reads a noisy count {how}. A continuous block gets white noise, which can "
            f"enter only a rate that is linear in the count, its log or its square root. {SAMPLE}"
        )
    return found[graph.nx :]


@derived
def _readings(graph: Graph, inputs: tuple[int, ...]) -> np.ndarray:
    """Give the `Reading` of each update and output, from those of the inputs."""
    known = {u.element_hash(): each for u, each in zip(graph.u.elements(), inputs, strict=True)}
    both = ca.vertcat(graph.f, graph.h)
    for node, operands in nodes(both):
        if any(below := [known.get(each.element_hash(), 0) for each in operands]):
            known[node.element_hash()] = _reading(node, operands, below)
    return np.array([known.get(each.element_hash(), 0) for each in both.elements()], dtype=int)


def _reading(node: ca.SX, operands: list[ca.SX], below: list[int]) -> int:
    op, highest = node.op(), max(below)
    if op in (ca.OP_EQ, ca.OP_NE) and ca.is_equal(*operands):  # a test for a missing count
        return Reading.NONE
    if op in (ca.OP_ADD, ca.OP_SUB):
        is_shift = any(each.is_constant() for each in operands)
        return highest if is_shift else max(highest, Reading.AFFINE)
    is_scaling = {ca.OP_MUL: not all(below), ca.OP_DIV: not below[-1]}.get(op, False)
    if is_scaling or op in (ca.OP_NEG, ca.OP_TWICE) or (op == ca.OP_IF_ELSE_ZERO and not below[0]):
        return highest
    is_root = op in (ca.OP_POW, ca.OP_CONSTPOW) and ca.is_equal(operands[1], ca.SX(0.5), 1)
    is_scale = is_root or op in (ca.OP_LOG, ca.OP_LOG1P, ca.OP_SQRT)
    return Reading.AFFINE if is_scale and highest == Reading.COUNT else Reading.NONLINEAR
