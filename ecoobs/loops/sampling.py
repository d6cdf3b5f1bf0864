"""A loop of blocks with different time bases, as one discrete-time system.

Its step is the shortest sample time. The continuous blocks are solved together over each step,
with their inputs held, and a slower block holds its outputs.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend.interface import BlockInterface
from ecoobs.graph.frontend.lowering import Params, lower, parameters, undeclared_parameters
from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.support import arguments
from ecoobs.systems.blocks import Block, OrderedDiagram, check_start, state_vector
from ecoobs.systems.layout import Layout, Role, layout_of
from ecoobs.systems.model import Model, as_model
from ecoobs.systems.runs.missing import may_be_missing
from ecoobs.systems.runs.simulation import simulate
from ecoobs.systems.timebase import SLACK


class Member(NamedTuple):
    """A block of a loop, its states' names there, and the noise on each input that has one."""

    block: Any
    states: list[str]
    noises: dict[str, str]


def joined(members: list[Member], inputs: list[str], name: str) -> OrderedDiagram:
    """Wire blocks by signal name, of which the first is the plant."""
    steps = _sample_times([member.block for member in members])
    if len({*steps} - {None}) > 1:
        return SampledLoop(members, steps, inputs, name)
    return Loop(members, **_wiring(members), inputs=inputs, name=name)


class Loop(OrderedDiagram):
    """A plant, which comes first, and blocks that each keep their own parameters.

    A run's value for a parameter of the plant reaches the plant alone, as it does in `trials`.
    """

    def __init__(self, members: list[Member], **wiring: Any) -> None:
        self._plant, *self._others = (member.block for member in members)
        super().__init__(**wiring)

    def _withheld(self, params: Params) -> Collection[str]:
        names = {*parameters(self._plant)}
        if params.keys() - names:
            names |= undeclared_parameters(self._plant, params)
        for name in params.keys() - names:
            owners = [
                (b.name, own[name][0]) for b in self._others if name in (own := parameters(b))
            ]
            if any(not np.array_equal(value, owners[0][1]) for _, value in owners):
                raise ArgumentError(
                    f"{listing(owner for owner, _ in owners)} each have their own {name}, and "
                    "params= cannot tell which is meant. Rename one of them."
                )
        return names


class _GivenBlocks(BlockInterface):
    """A sampled loop as its user gave it: without exact maps, or the memory of slower blocks."""

    def __init__(self, blocks: list[Any], states: list[str]) -> None:
        self._blocks, self.state_labels, self.nstates = blocks, states, len(states)


class SampledLoop(Loop):
    """A loop whose blocks have different time bases."""

    _takes_atol = False

    def __init__(
        self, members: list[Member], steps: list[float | None], inputs: list[str], name: str
    ) -> None:
        step = min(each for each in steps if each)
        continuous = [member for member, own in zip(members, steps, strict=True) if own == 0]
        self._flow = _as_one(continuous) if continuous else None
        discrete = []
        if self._flow is not None:
            exact = _exact_map(self._flow, step)
            discrete.append(Member(exact, exact.state_labels, {}))
        for member, own in zip(members, steps, strict=True):
            if own and own != step:
                held = Held(member.block, member.states, step, round(own / step), member.block.name)
                discrete.append(Member(held, held.state_labels, member.noises))
            elif own != 0:
                discrete.append(member)

        wanted, wiring = _wiring(members), _wiring(discrete)
        self._given = _GivenBlocks(wanted["blocks"], wanted["states"])
        memory = [label for label in wiring["states"] if label not in wanted["states"]]
        wiring["outputs"] = wanted["outputs"]
        order = wanted["states"] + memory
        super().__init__(members, **wiring, inputs=inputs, name=name, order=order)

    @property
    def _layout(self) -> Layout:
        """The role of each state."""
        roles, pasts = layout_of(self._given)
        return Layout(roles + (Role.OTHER,) * (self.nstates - len(roles)), pasts)

    def _state_vector(self, value: Any, what: str, params: Params | None) -> np.ndarray:
        """Convert a state that is in the loop's parts, or that leaves out the memory."""
        memory = dict.fromkeys(self.state_labels[self._given.nstates :], 0.0)
        if arguments.is_named(value):
            value = dict(value.items())
            memory = {
                key: arguments.number(value.pop(key, 0), f"{key} in {what}") for key in memory
            }
        elif _is_flat(value) and np.size(value) == self.nstates:
            return arguments.vector(value, self.state_labels, what)
        return np.append(state_vector(self._given, value, what, params), [*memory.values()])

    def _between_samples(
        self, times: np.ndarray, start: np.ndarray, u: np.ndarray, params: Params
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Give the states, outputs and held inputs, unless all the times are those of samples."""
        elapsed = (times - times[0]) / self.dt
        latest = np.floor(elapsed + SLACK)
        between = np.flatnonzero(elapsed - latest > SLACK)
        if self._flow is None or not between.size:
            return None
        # An input that changes between two samples is read at the second.
        samples = np.union1d(latest, np.minimum(latest + 1, latest[-1]))
        read = u[elapsed.searchsorted(samples + SLACK, side="right") - 1]
        run = simulate(self, times[0] + self.dt * samples, read.T, start, params=params)
        rows = samples.searchsorted(latest)
        x, y, u = run.x.T[rows], run.y.T[rows], read[rows]

        flow, signals = self._flow, self.output_labels + self.input_labels
        states = [self.state_index[label] for label in flow.state_labels]
        outputs = [self.output_index[label] for label in flow.output_labels]
        held = np.hstack([y, u])[:, [signals.index(label) for label in flow.input_labels]]
        known = {*parameters(flow), *undeclared_parameters(flow, params)}
        own = {name: value for name, value in params.items() if name in known}
        for each in np.split(between, np.flatnonzero(np.diff(rows[between])) + 1):
            span, first = np.append(run.t[rows[each[0]]], times[each]), each[0]
            inputs = dict(zip(flow.input_labels, held[first], strict=True))
            course = simulate(flow, span, inputs, x[first, states], params=own)
            x[np.ix_(each, states)], y[np.ix_(each, outputs)] = course.x.T[1:], course.y.T[1:]
        return x, y, u


def _exact_map(flow: Model, step: float) -> Model:
    flow = flow._changed(defaults={})  # `trials` takes the noise from the flow itself
    try:
        return flow.discretize(step, "exact")
    except ArgumentError:
        # A yearly count cannot estimate a cycle within the year, but the truth may have one.
        # Its exosystems are then solved as ordinary states.
        return Model._from_system(flow, flow.usual_inputs, flow.name).discretize(step, "exact")


def _is_flat(value: Any) -> bool:
    return not isinstance(value, list | tuple) or all(map(np.isscalar, value))


def _wiring(members: list[Member]) -> dict[str, Any]:
    """Give the arguments of a diagram that follow from its blocks."""
    return {
        "blocks": [member.block for member in members],
        "outputs": [label for member in members for label in member.block.output_labels],
        "states": [label for member in members for label in member.states],
        "extra": {(i, k): v for i, member in enumerate(members) for k, v in member.noises.items()},
    }


def _as_one(members: list[Member]) -> Model:
    """Join the continuous blocks, which read each other all the time and not at samples."""
    if len(members) == 1:
        return as_model(members[0].block)
    wiring = _wiring(members)
    read = [label for member in members for label in member.block.input_labels]
    inputs = [
        label for label in [*read, *wiring["extra"].values()] if label not in wiring["outputs"]
    ]
    return as_model(Loop(members, **wiring, inputs=list(dict.fromkeys(inputs)), name="continuous"))


def _sample_times(blocks: list[Any]) -> list[float | None]:
    """Give each block's step: 0 if it is continuous, and None if it runs at the loop's."""
    plant, stated = blocks[0], [b.dt for b in blocks if b.dt and b.dt is not True]
    continuous = not plant.dt and (plant.dt is not None or any(b.dt == 0 for b in blocks))
    steps: list[float | None] = []
    for block in blocks:
        if block.dt == 0 and plant.dt:
            raise ArgumentError(
                f"{block.name} is continuous, but the plant is a map with dt={plant.dt}. Give "
                "them one time base; a controller with no states can have dt=None."
            )
        if block.dt is True and continuous and not stated:
            raise ArgumentError(
                f"{block.name} has dt=True, which does not say how often to sample the continuous "
                "plant. Give it a sample time, as in dt=1."
            )
        if block.dt is None and block.nstates and continuous:
            steps.append(0)
        elif block.dt is None or block.dt is True:
            steps.append(None)
        else:
            steps.append(block.dt)
    step = min(stated, default=1)
    for block, own in zip(blocks, steps, strict=True):
        if own and abs(own / step - round(own / step)) > 1e-9 * own / step:
            fastest = next(each for each in blocks if each.dt == step and each.dt is not True)
            raise ArgumentError(
                f"The sample times do not divide each other: {block.name} has dt={own:.12g}, "
                f"which is no whole multiple of the dt={step:.12g} of {fastest.name}."
            )
    return [own and step * round(own / step) for own in steps]


class Held(Block):
    """Runs a discrete block at every `ratio`-th step, and holds its states and outputs in between.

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

    def _check_start(self, state: np.ndarray) -> None:
        check_start(self.block, state[: self.block.nstates])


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
