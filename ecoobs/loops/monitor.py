"""Wiring a plant, its observer and a controller."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import casadi as ca
import control
import numpy as np

from ecoobs.errors import ArgumentError, listing, unknown
from ecoobs.graph.frontend import equations
from ecoobs.graph.frontend.interface import interface, plant_of
from ecoobs.graph.frontend.lowering import Params, lower
from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.loops.sampling import Member, joined
from ecoobs.observers.assembly import hats
from ecoobs.observers.observer import Observer
from ecoobs.support.arguments import HAT
from ecoobs.systems.blocks import Block, portable
from ecoobs.systems.layout import Role
from ecoobs.systems.model import Model
from ecoobs.systems.runs.inputs import usual_inputs


class SharedExosystem(NamedTuple):
    """A parameter that both the plant and the observer's model let change."""

    parameter: str
    states: list[str]
    true_value: float
    assumed_value: float
    same_coupling: bool  # the same gain and effect

    def comparable(self, overrides: Params) -> bool:
        """Tell whether equal states of the two exosystems mean equal values of the parameter."""
        value = overrides.get(self.parameter, self.true_value)
        return self.same_coupling and value == self.assumed_value


class LoopName(str):
    """A loop's name, which carries its shared exosystems and the observer's step into its runs.

    A response of `control.input_output_response` keeps only a system's name and labels, and has no
    hook. Plain text would not do: loops that differ share a name, and a response may be pickled.
    """

    exosystems: Sequence[SharedExosystem] = ()
    disturbed_inputs: Sequence[str] = ()  # of the plant: what acts is not the signal of that name
    step: float | None = None


def shared_exosystems(plant: Any, assumed: Any) -> list[SharedExosystem]:
    """Pair the exosystems of the truth with those of the observer's model."""
    if not (isinstance(plant, Model) and isinstance(assumed, Model)):
        return []
    return [
        SharedExosystem(
            name,
            plant.disturbance_states[name],
            plant.params[name],
            assumed.params[name],
            (own.gain, own.effect) == (other.gain, other.effect),
        )
        for name, own in plant.disturbances.items()
        if (other := assumed.disturbances.get(name)) is not None
        and name in plant.params.keys() & assumed.params.keys()
    ]


def monitor(
    plant: control.InputOutputSystem,
    obs: control.InputOutputSystem,
    controller: control.InputOutputSystem | None = None,
    noisy: bool = False,
) -> control.InterconnectedSystem:
    """Wire a plant to its observer, and to a controller if there is one, by signal names.

    The states of the loop are the plant's, the observer's and the controller's, in that order.
    Its outputs are theirs too. Each parameter ``p`` that the plant or the observer lets change
    adds its true course, ``p``, and the observer's estimate, ``p_hat``. For a disturbed input,
    ``p`` stays the value that is set, and ``p_hat`` estimates the one that acts. Every block keeps
    its own parameter values: a run's ``params=`` changes the plant's, and another block's only if
    the plant has none of that name.

    A continuous plant may have a discrete observer or controller. The loop is then discrete, with
    the shortest sample time as its `dt`: the others must be whole multiples of it. Samples begin
    at the start of a run, and inputs are held from each to the next. `simulate` also takes times
    between the samples. A block slower than the loop adds its memory as further states, which an
    initial state may leave out.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
        The truth. It may differ from the model that the observer was designed for.
    obs : Observer or control.InputOutputSystem
    controller : control.InputOutputSystem, optional
        Reads estimates (``<state>_hat``, ``<parameter>_hat``) or the plant's outputs, and drives
        the plant's inputs. An input that nothing drives becomes an input of the loop.
    noisy : bool, default False
        Give the loop an input ``<output>_noise`` for each output, added where it is read.
        NaN there makes the count a missing one.
    """
    plant, obs = portable(plant), portable(obs)
    measured = plant.output_labels
    if isinstance(plant, Observer) or not obs.ninputs:
        raise ArgumentError("Give the plant first and then an observer, which reads its outputs.")
    for label in obs.input_labels:
        if label not in measured + plant.input_labels:
            where = " (the observer reads it, so the plant must have it as an output or input)"
            raise unknown("signal", label, measured + plant.input_labels, where)
    readers = [obs] if controller is None else [obs, portable(controller)]
    assumed: Any = plant_of(obs)
    estimated = list(assumed.disturbances) if isinstance(assumed, Model) else []
    blocks = [reporting(plant, estimated), *readers]
    if estimated:
        blocks.append(_Readout(assumed))
    if controller is not None:
        _check_controller(plant, readers[1], obs.output_labels + hats(estimated), blocks[0])

    made = [label for block in blocks for label in block.output_labels]
    free = [label for block in blocks for label in block.input_labels if label not in made]
    noises = {label: f"{label}_noise" for label in measured if noisy}
    states = plant.state_labels + obs.state_labels
    members = [Member(blocks[0], plant.state_labels, {})]
    for block in blocks[1:]:
        own = block.state_labels
        if block is not obs:
            own = [f"controller_{label}" if label in states else label for label in own]
        members.append(
            Member(block, own, {k: noises[k] for k in block.input_labels if k in noises})
        )
    loop = joined(members, [*dict.fromkeys(free), *noises.values()], f"monitored_{plant.name}")
    loop._usual = usual_inputs(plant) | dict.fromkeys(noises.values(), 0.0)
    if advice := interface(obs)._advice:
        loop._advice = f"Check the equations, parameters and initial state. {advice}"
    loop.name = LoopName(loop.name)
    loop.name.exosystems = shared_exosystems(plant, assumed)
    if isinstance(plant, Model):
        loop.name.disturbed_inputs = _disturbed_inputs(plant)
    loop.name.step = None if obs.dt is True else obs.dt
    return loop


def _check_controller(plant: Any, controller: Any, estimates: list[str], truth: Any) -> None:
    if not set(controller.output_labels) & set(plant.input_labels):
        raise ArgumentError(
            f"The controller drives nothing: its outputs ({listing(controller.output_labels)}) "
            f"must be named after the plant's inputs ({listing(plant.input_labels)}). "
            "A parameter becomes an input with expose."
        )
    readable = estimates + plant.output_labels
    for label in controller.input_labels:
        if label in truth.state_labels + truth.output_labels and label not in readable:
            raise ArgumentError(
                f"The controller reads {label}, which is not measured. Read {label}{HAT}."
            )
        # Any other name is a reference signal, but one that ends in _hat must be a typo.
        if label not in readable and label.endswith(HAT):
            raise unknown("estimate", label, estimates, " read by the controller")
    if controller.ninputs and not set(controller.input_labels) & set(readable):
        raise unknown("signal", controller.input_labels[0], readable, " read by the controller")


def _disturbed_inputs(model: Model) -> list[str]:
    return [name for name in model.input_labels if name in model.disturbances]


def reporting(plant: Any, estimated: list[str]) -> Any:
    """Add the course of each disturbed or estimated parameter to a plant's outputs."""
    if not isinstance(plant, Model):
        return plant
    changed = [name for name in [*plant.disturbances, *estimated] if name in plant._scalars]
    formulas = {name: equations.quote(name) for name in changed if name not in plant.output_labels}
    return plant.observe(*plant.output_labels, **formulas) if formulas else plant


class _Readout(Block):
    """Turns the estimates of the exosystems' states into estimates of what they disturb."""

    def __init__(self, model: Model) -> None:
        self.model, self._parts = model, [model]
        inputs = hats(model._layout.select(model.state_labels, Role.EXOSYSTEM))
        inputs, outputs = inputs + _disturbed_inputs(model), hats(list(model.disturbances))
        super().__init__(states=0, inputs=inputs, outputs=outputs, dt=None, name="parameters")

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        courses = lower(self.model._courses())
        read = tuple(np.flatnonzero(self.model._layout.mask(Role.EXOSYSTEM)).tolist())
        inputs = tuple(self.model.input_index[name] for name in _disturbed_inputs(self.model))
        return courses._replace(graph=_static(courses.graph, read, inputs)).private()


@derived
def _static(graph: Graph, read: tuple[int, ...], inputs: tuple[int, ...]) -> Graph:
    """Give the output as a function of these states and inputs, which are all that it reads."""

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        point = ca.SX.zeros(graph.nx + graph.nu)
        point[[*read, *(graph.nx + i for i in inputs)]] = u
        return ca.SX(0, 1), graph.output.function(t, *split(point, [graph.nx, graph.nu]), p)

    return Graph(0, len(read) + len(inputs), graph.nparams, build, graph.opaque)
