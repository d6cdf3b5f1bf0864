"""Lowering a system together with its pulses.

`lower` refuses a flow that has pulses. A method that can apply them asks for them here.
"""

from collections.abc import Collection, Sequence
from typing import Any

import casadi as ca

from ecoobs.errors import ArgumentError
from ecoobs.graph.frontend.interface import interface
from ecoobs.graph.frontend.lowering import Params, as_system, handed_down, lower
from ecoobs.graph.frontend.wiring import wire
from ecoobs.graph.graph import Graph, Lowered, derived
from ecoobs.graph.pulses import Pulse, Pulsed


def refusal(name: str) -> ArgumentError:
    """Make the error of a method that would leave pulses out."""
    return ArgumentError(
        f"{name} has pulses, which this cannot apply: it sees only the rates between them. Use "
        'the map from one time to the next, model.discretize(step, "exact"). eo.simulate, '
        "eo.survey, eo.estimate and eo.fit take the pulsed model as it is."
    )


def has_pulses(system: Any) -> bool:
    """Tell whether a flow, or a block of it, has pulses."""
    if system.dt:
        return False
    return interface(system)._has_pulses or any(map(has_pulses, wired_blocks(system)))


def wired_blocks(system: Any) -> Sequence[Any]:
    """Give the blocks of a system whose graph is theirs, wired together."""
    declared = interface(system)
    return declared._blocks if declared._is_wired else ()


def lower_pulsed(system: Any, params: Params | None = None, live: Collection[str] = ()) -> Pulsed:
    """Lower any system as `lower` does, but give a flow's pulses too."""
    system = as_system(system)
    if not has_pulses(system):
        return Pulsed(lower(system, params, live))
    if not wired_blocks(system):
        return system._lower_pulsed(params or {}, live)
    parts = []
    for block, own, kept in handed_down(system, params or {}):
        part = lower_pulsed(block, own, live)
        parts.append(part._replace(flow=part.flow.private(kept)))
    resting, pulses, first = [unchanged(part.flow) for part in parts], [], 0
    for i, part in enumerate(parts):
        for graph, schedule, populations in part.pulses:
            jumps = [*resting[:i], part.flow._replace(graph=graph), *resting[i + 1 :]]
            moved = tuple((first + position, name) for position, name in populations)
            pulses.append(Pulse(wire(system, jumps).graph, schedule, moved))
        first += part.flow.graph.nx
    return Pulsed(wire(system, [part.flow for part in parts]), tuple(pulses))


def unchanged(system: Lowered) -> Lowered:
    """Give what a block does during another's pulse: it keeps its state, and gives its outputs."""
    return system._replace(graph=_unchanged(system.graph))


@derived
def _unchanged(graph: Graph) -> Graph:
    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        return x, graph.output.function(t, x, u, p)

    return Graph(graph.nx, graph.nu, graph.nparams, build, graph.opaque)
