"""Parameters that mark a place on an axis: a date, a phase or a threshold.

Such a parameter is compared with, or subtracted from, the time, an input or a state. Its effect is
local, so a search must scan that axis, and its origin is arbitrary unless the axis is a state.
"""

import enum
import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.graph.graph import KINKS, Graph, Lowered, derived, reads
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.switching.expressions import nodes, operations
from ecoobs.statespace.data.counts import filled
from ecoobs.statespace.initial import counted_states, sizes
from ecoobs.statespace.setup import Setup

_SAMPLES = 400
_COMPARISONS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX}
_CENTRED = {ca.OP_SQ, ca.OP_FABS, ca.OP_SIGN, ca.OP_TANH}  # their shape changes at zero
_SIGNAL, _STATE, _FREE = 1, 2, 4  # what a node depends on, as bits


class Use(enum.IntEnum):
    """How an expression g places a parameter. An earlier use overrules a later one."""

    THRESHOLD = 0  # something happens at g = 0
    PHASE = 1  # g is an angle
    OFFSET = 2  # g is the time or an input, less the parameter
    STATE_THRESHOLD = 3


class Location(NamedTuple):
    """The increasing `values` of a parameter that cover what the counts have seen of its axis."""

    values: np.ndarray
    has_origin: bool


def location(setup: Setup, values: dict[str, float], name: str) -> Location | None:
    """Give where the parameter `name` can matter, when the fitted ones have these `values`."""
    system, times = _system(setup, list(values)), setup.counts.times
    p = [values.get(slot or "", old) for slot, old in zip(system.slots, system.values, strict=True)]
    if not system.graph.is_traced and _is_date(setup, system._replace(values=np.array(p)), name):
        return Location(np.linspace(times[0], times[-1], 2 * min(len(times), 100)), False)
    slots = tuple(system.slots_of(each) for each in values)
    if (found := _expressions(system.graph, slots)[list(values).index(name)]) is None:
        return None
    uses, kernel = found
    g, slopes, offsets = (each.T for each in kernel.sweep(*_samples(setup), p))
    crossings: dict[Use, list[np.ndarray]] = {}
    for use, gap, slope, offset in zip(uses, g, slopes, offsets, strict=True):
        if not (np.isfinite([gap, slope]).all() and slope[0] and np.ptp(gap) and not np.ptp(slope)):
            continue
        if use is Use.PHASE:
            gap = np.linspace(-math.pi, math.pi, _SAMPLES // 8)
        if use is not Use.OFFSET or offset.all():
            crossings.setdefault(use, []).append(values[name] - gap / slope[0])
    if not crossings:
        return None
    use = min(crossings)
    places = np.unique(np.concatenate(crossings[use]))
    count = int(np.clip(4 * len(times), 64, _SAMPLES))
    return Location(
        np.quantile(places, (np.arange(count) + 0.5) / count), use is Use.STATE_THRESHOLD
    )


def has_kinks(setup: Setup, names: list[str]) -> bool:
    """Tell whether the likelihood may have steps or corners."""
    graph = _system(setup, names).graph
    return not graph.is_traced or not KINKS.isdisjoint(operations(graph))


def _is_date(setup: Setup, system: Lowered, name: str) -> bool:
    """Tell whether moving a parameter of an untraced function does what moving the time does."""
    is_own = np.isin(np.arange(len(system.values)), system.slots_of(name))
    span, date = np.ptp(setup.counts.times), system.values[is_own].sum()
    t = date + span * np.array([[-0.31], [-0.023], [0.017], [0.29]])

    def evaluated(later: float, moved: float) -> np.ndarray:
        arguments = (
            t + later,
            setup.initial.state.x,
            setup.counts.u[0],
            system.values + moved * is_own,
        )
        return np.hstack(
            [k.sweep(*arguments)[0] for k in (system.graph.update, system.graph.output)]
        )

    here, shift = evaluated(0, 0), 0.37 * span
    return np.allclose(here, evaluated(shift, shift), 1e-8, 0) and not np.allclose(
        here, evaluated(shift, 0), 1e-8, 0
    )


def _system(setup: Setup, names: list[str]) -> Lowered:
    system = lower_pulsed(setup.model, live=names).averaged()
    if system.graph.opaque and system.graph.is_traced:  # an exact map hides its flow
        return setup.model._lower_undiscretized()[0]
    return system


def _samples(setup: Setup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give times across the counts, which no period divides, with rough states and the inputs."""
    model, counts = setup.model, setup.counts
    shares = np.append(np.arange(_SAMPLES) * (math.sqrt(5) - 1) / 2 % 1, 1)
    t = counts.times[0] + (counts.counted_times[-1] - counts.times[0]) * shares
    x = sizes(model, setup.initial.state.x, counts) * np.exp(4 * shares[:, None] - 2)
    for name, j in counted_states(model).items():
        if not np.isnan(counts.y[:, j]).all():
            x[:, model.state_labels.index(name)] = np.interp(
                t, counts.times, filled(counts.y[:, j])
            )
    u = np.reshape([np.interp(t, counts.times, each) for each in counts.u.T], (-1, len(t))).T
    return t[:, None], x, u


@derived
def _expressions(
    graph: Graph, slots: tuple[tuple[int, ...], ...]
) -> list[tuple[list[Use], Kernel] | None]:
    """For each parameter, compile the expressions g that are affine in it.

    The kernel gives them, their slopes in the parameter, and whether they are offsets.
    """
    if graph.is_autonomous and not graph.nu and _COMPARISONS.isdisjoint(operations(graph)):
        return [None] * len(slots)
    candidates = _candidates(graph, [i for own in slots for i in own])
    everything = ca.vertcat(ca.SX(0, 1), *(g for _, g in candidates))
    found = list[tuple[list[Use], Kernel] | None]()
    for own in slots:
        p = ca.vertcat(ca.SX(0, 1), *(graph.p[i] for i in own))
        slopes = ca.sum2(ca.jacobian(everything, p))
        is_affine = reads(everything, p).any(axis=1) & ~reads(slopes, p).any(axis=1)
        if not (kept := np.flatnonzero(is_affine).tolist()):
            found.append(None)
            continue
        g, slopes = everything[kept], slopes[kept]
        in_time = ca.jacobian(g, graph.t)
        offsets = (in_time != 0) * (ca.fabs(in_time) == ca.fabs(slopes))
        for u in graph.u.elements():  # not h + E, as in a half-saturation
            offsets += ca.jacobian(g, u) == -slopes
        kernel = Kernel.of(graph.arguments, [g, slopes, offsets])
        found.append(([candidates[i][0] for i in kept], kernel))
    return found


def _candidates(graph: Graph, free: list[int]) -> list[tuple[Use, ca.SX]]:
    kinds = {each.element_hash(): _SIGNAL for each in ca.vertcat(graph.t, graph.u).elements()}
    kinds |= {each.element_hash(): _STATE for each in graph.x.elements()}
    kinds |= {graph.p[i].element_hash(): _FREE for i in free}
    found = []
    for node, below in nodes(ca.vertcat(graph.f, graph.h)):
        key, op = node.element_hash(), node.op()
        for each in below:
            kinds[key] = kinds.get(key, 0) | kinds.get(each.element_hash(), 0)
        if not below or not kinds[key] & _FREE or kinds[key] == _FREE:
            continue
        if kinds[key] & _STATE:
            if op in _COMPARISONS:
                found.append((Use.STATE_THRESHOLD, below[0] - below[1]))
        elif op in _COMPARISONS:
            found.append((Use.THRESHOLD, below[0] - below[1]))
        elif op in _CENTRED:
            found.append((Use.THRESHOLD, below[0]))
        elif op in (ca.OP_SIN, ca.OP_COS, ca.OP_TAN):
            found.append((Use.PHASE, below[0]))
        elif op == ca.OP_FMOD:
            found.append((Use.PHASE, 2 * math.pi * below[0] / below[1]))
        elif op in (ca.OP_ADD, ca.OP_SUB):
            found.append((Use.OFFSET, node))
    return found
