"""The blocks of an observer: a copy of the model, its exosystems, the junction and the gain."""

import functools
from collections.abc import Collection, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.analysis.cascade import Part
from ecoobs.graph.frontend.interface import MISSING
from ecoobs.graph.frontend.lowering import Params, lower
from ecoobs.graph.graph import Graph, Lowered, derived, split, take
from ecoobs.graph.ode import flow_map
from ecoobs.support.arguments import HAT
from ecoobs.systems.blocks import Block, Diagram, static_gain
from ecoobs.systems.layout import Role
from ecoobs.systems.model import Model

Indices = tuple[int, ...]
Scales = tuple[str, ...]


def hats(names: Sequence[str]) -> list[str]:
    """Name the estimates of these states."""
    return [name + HAT for name in names]


def _signals(names: Sequence[str], kind: str) -> list[str]:
    return [f"{name}:{kind}" for name in names]


class _CorrectedCopy(Block):
    """Some states of a system, each with a correction added to its update on a scale.

    It reads the estimates of the other states that it needs, then the inputs that it needs, then
    the corrections. Its outputs are some of the system's outputs, then its own states.
    """

    _keeps_params = True

    def __init__(
        self, source: Any, part: Part, states: list[str], scales: Scales, **keywords: Any
    ) -> None:
        self.source, self.part = source, (tuple(part.states), tuple(part.outputs))
        self._parts, self.scales = [source], tuple(scales[i] for i in part.states)
        whole = self._whole().graph
        rows = [*part.states, *(whole.nx + i for i in part.outputs)]
        read = np.asarray(whole.structure[rows].any(axis=0))
        read[part.states] = False
        self.read = tuple(np.flatnonzero(read).tolist())
        names, outputs = [*hats(states), *keywords.pop("inputs")], keywords.pop("outputs")
        own = [states[i] for i in part.states]
        super().__init__(
            states=hats(own),
            inputs=[names[i] for i in self.read] + _signals(own, "correction"),
            outputs=[outputs[i] for i in part.outputs] + hats(own),
            **keywords,
        )

    def _whole(self) -> Lowered:
        if isinstance(self.source, Model):
            return self.source._lower_without_exosystems()
        return lower(self.source)

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        whole = self._whole()
        graph = _copies(whole.graph)(*self.part, self.read, self.scales, bool(self.dt))
        # Its parameters are its own, but a search must be able to limit an exact map's solver.
        slots = tuple(slot if slot == flow_map._LIMIT else None for slot in whole.slots)
        return Lowered(graph, whole.values, slots)


def corrected(f: ca.SX, z: ca.SX, correction: ca.SX, scales: Scales, discrete: bool) -> ca.SX:
    """Add a correction to the update f of the estimates z, or to that of their logarithms.

    On the log scale, an estimate that is not positive has the update NaN.
    """
    result = f + correction
    for i in (i for i, scale in enumerate(scales) if scale == "log"):
        if discrete:
            positive = ca.logic_and(z[i] > 0, f[i] > 0)
            result[i] = ca.if_else(positive, f[i] * ca.exp(correction[i]), np.nan)
        else:  # a comparison would cost the flow its explicit solver
            size = ca.exp(ca.log(z[i]))
            result[i] = size * (f[i] / size + correction[i])
    return result


def innovation(y: ca.SX, predicted: ca.SX, scale: str) -> ca.SX:
    """Give the error of the predicted outputs on a scale."""
    return y - predicted if scale == "linear" else ca.log(y / predicted)


class _Junction(Block):
    """Compares the outputs with their predictions. A missing one, NaN, has no error."""

    _parts = ()

    def __init__(self, scale: str, discrete: bool, **keywords: Any) -> None:
        self.scale, self.discrete = scale, discrete
        super().__init__(states=0, dt=None, **keywords)
        self._may_be_missing = self.input_labels[: self.noutputs]

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        graph = _junction(self.noutputs, self.scale, self.discrete or MISSING in live)
        return Lowered(graph, np.empty(0), ())


@functools.cache
def _junction(count: int, scale: str, gaps: bool) -> Graph:
    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        y, predicted = split(u, [count, count])
        if not gaps:
            return ca.SX(0, 1), innovation(y, predicted, scale)
        seen = ca.fabs(y) <= np.inf
        y = ca.if_else(seen, y, 1)  # so that no derivative is NaN
        error = innovation(y, predicted, scale)
        if scale == "log":  # or a zero count would set the estimates to zero or infinity
            error += ca.if_else(y > 0, 0, np.nan)
        return ca.SX(0, 1), ca.if_else(seen, error, 0)

    return Graph(0, 2 * count, 0, build)


@derived
def _copies(graph: Graph) -> Any:
    """Give a factory for a graph's corrected parts. It has its own cache, as they can be many."""
    made: dict[tuple[Any, ...], Graph] = {}

    def make(
        states: Indices, outputs: Indices, read: Indices, scales: Scales, discrete: bool
    ) -> Graph:
        point = ca.vertcat(graph.x, graph.u)
        arguments = [graph.t, take(point, states), take(point, read), graph.p]
        part = ca.Function("part", arguments, [take(graph.f, states), take(graph.h, outputs)])

        def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
            others, correction = split(u, [len(read), len(states)])
            f, h = part(t, x, others, p)
            return corrected(f, x, correction, scales, discrete), ca.vertcat(h, x)

        return Graph(len(states), len(read) + len(states), graph.nparams, build, graph.opaque)

    return lambda *key: made.get(key) or made.setdefault(key, make(*key))


def blocks_of(plant: Model, gain: np.ndarray, part: Part, scale: str) -> list[Any]:
    """Give the blocks that estimate one part of a plant, with their states in its order."""
    labels, changes = plant.state_labels, plant.disturbance_states
    own = np.flatnonzero(~plant._layout.mask(Role.EXOSYSTEM)).tolist()  # the model's own states
    species = Part([own.index(i) for i in part.states if i in own], part.outputs)
    measured = [plant.output_labels[i] for i in part.outputs]
    predicted, errors = _signals(measured, "predicted"), _signals(measured, "error")
    blocks: list[Any] = []
    if species.states or species.outputs:
        inputs = plant.input_labels
        for name, states in changes.items():  # an exact map follows a change through its step
            is_followed = name in plant._definition.followed
            inputs = inputs + (hats(states) if is_followed else _signals([name], "change"))
        outputs = _signals(plant.output_labels, "predicted")
        keywords = dict(inputs=inputs, outputs=outputs, dt=plant.dt, name="model")
        scales = plant._layout.scaling(scale).names
        states, scales = [labels[i] for i in own], tuple(scales[i] for i in own)
        blocks.append(_CorrectedCopy(plant, species, states, scales, **keywords))
    for name, states in changes.items():
        if plant.state_index[states[0]] in part.states:
            blocks.append(exosystem_copy(plant, name))
    if measured:
        names = dict(inputs=measured + predicted, outputs=errors, name="junction")
        blocks.append(_Junction(scale, bool(plant.dt), **names))
    corrections = _signals([labels[i] for i in part.states], "correction")
    blocks.append(static_gain(gain[np.ix_(part.states, part.outputs)], errors, corrections, "gain"))
    return blocks


def exosystem_copy(plant: Model, name: str) -> Block:
    """Give the block that estimates the change in one parameter."""
    states = plant.disturbance_states[name]
    whole = Part(list(range(len(states))), [0])
    keywords = dict(inputs=[], outputs=_signals([name], "change"), dt=plant.dt)
    scales = ("linear",) * len(states)
    return _CorrectedCopy(
        plant.disturbances[name], whole, states, scales, name=f"exosystem_{name}", **keywords
    )


def subsystem(blocks: list[Any], name: str) -> Diagram:
    """Wrap the blocks of one part as a system that reads the signals that none of them outputs."""
    made = dict.fromkeys(label for block in blocks for label in block.output_labels)
    wanted = dict.fromkeys(label for block in blocks for label in block.input_labels)
    states = [label for block in blocks for label in block.state_labels]
    shared = states + [label for label in made if label.endswith(":change")]
    return Diagram(blocks, [label for label in wanted if label not in made], shared, states, name)
