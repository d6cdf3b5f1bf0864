"""A discrete block in a loop that takes several steps for each of its own."""

from collections.abc import Collection
from typing import Any

import casadi as ca

from ecoobs.graph.frontend.lowering import Params, lower, parameters
from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.systems.blocks import Block
from ecoobs.systems.runs.missing import may_be_missing


class Held(Block):
    """Runs a block at every `ratio`-th step, and holds its states and outputs in between.

    After the block's own states come the steps since its last sample, the states that it will
    have at its next, and its outputs. All of these can start at zero.
    """

    def __init__(self, block: Any, states: list[str], step: float, ratio: int, name: str) -> None:
        self.block, self.ratio, self._may_be_missing = block, ratio, may_be_missing(block)
        memory = [f"{name}:phase", *(f"{label}:next" for label in states)]
        memory += [f"{label}:held" for label in block.output_labels]
        super().__init__(
            states=states + memory,
            inputs=block.input_labels,
            outputs=block.output_labels,
            params={key: values[0] for key, values in parameters(block).items()},
            dt=step,
            name=name,
        )

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        lowered = lower(self.block, params, live)
        return lowered._replace(graph=_held(lowered.graph, self.ratio))


@derived
def _held(graph: Graph, ratio: int) -> Graph:
    sizes = [graph.nx, 1, graph.nx, graph.ny]

    def build(t: ca.SX, state: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        x, phase, coming, held = split(state, sizes)
        sampling, last = phase < 0.5, phase > ratio - 1.5
        f, h = graph(t, x, u, p)
        coming, held = ca.if_else(sampling, f, coming), ca.if_else(sampling, h, held)
        return ca.vertcat(ca.if_else(last, coming, x), (1 - last) * (phase + 1), coming, held), held

    return Graph(sum(sizes), graph.nu, graph.nparams, build, graph.opaque)
