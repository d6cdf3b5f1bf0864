"""A loop whose continuous blocks read counts of its plant, as one flow.

The counts are held inputs, or else have white noise. That enters to first order, as it must to
have a limit::

    x' = f(x) + ∂f/∂y sd(y) w

Each w is held over a step h of the solver, with the variance 1/h. So `sd` is that of the mean over
one unit of time, as in the Kalman-Bucy filter.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ecoobs.graph.frontend.interface import MISSING
from ecoobs.graph.frontend.lowering import Params
from ecoobs.graph.frontend.pulsed import has_pulses, lower_pulsed
from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.graph.inlining import flattened
from ecoobs.graph.pulses import Pulsed
from ecoobs.loops.trials.parts import Place
from ecoobs.statespace.families import Family
from ecoobs.systems.blocks import Block, labels
from ecoobs.systems.model import Model

_OWN, _NOISE = "plant:", ":noise"  # mark the slots of the plant, among those of the other blocks


class Counting(NamedTuple):
    """How the continuous blocks get each output of the plant."""

    is_read: tuple[bool, ...]
    white_noise: tuple[Family | None, ...]  # None for an output that has none
    has_gaps: bool
    is_held: bool


class _Flow(Block):
    """A continuous block, which may have pulses."""

    def __init__(self, inner: Any, **names: Any) -> None:
        self._inner, self._has_pulses = inner, has_pulses(inner)
        super().__init__(**names, dt=0, name=inner.name)

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        return self._lower_pulsed(params, live).flow


class NoisyLoop(_Flow):
    """The loop, with further inputs for each output of the plant: w, its dispersion, and a gap.

    If the counts are held, they are the further inputs, and the plant's true outputs follow the
    loop's own. Only the plant's parameters can be reached by name.
    """

    def __init__(self, place: Place, plant: Model, counting: Counting) -> None:
        self._counting, self._first = counting, int(place.states[0])
        self._is_true = tuple(bool(row.any()) for row in place.readers()[1])
        loop = place.replaced(_NoisyPlant(plant, counting))
        noises = [f"{_NOISE}{i}" for i in range((1 if counting.is_held else 3) * plant.noutputs)]
        true = [f"{_OWN}{i}" for i in range(plant.noutputs * counting.is_held)]
        signals = {"inputs": loop.input_labels + noises, "outputs": loop.output_labels + true}
        super().__init__(loop, **labels(loop) | signals)

    def _lower_pulsed(self, params: Params, live: Collection[str]) -> Pulsed:
        counting = self._counting

        def with_noise(system: Lowered, order: bool = any(counting.white_noise)) -> Lowered:
            (graph, values, names), slots = system, system.slots_of(_NOISE)
            own = (k[len(_OWN) :] if k and k.startswith(_OWN) else None for k in names)
            if counting.is_held:
                return Lowered(_held(graph, slots, self._first, self._is_true), values, tuple(own))
            return Lowered(_expanded(graph, slots, order), values, tuple(own))

        system = lower_pulsed(self._inner, live=[*live, MISSING] if counting.has_gaps else live)
        return system.transformed(with_noise, lambda pulse: with_noise(pulse, False))


class _NoisyPlant(_Flow):
    """The plant, with counts as its outputs. Its last parameters are ε, w, r and the gaps.

    With white noise a count is ``y + ε sd(y) w``. A held count is w itself, and then ε = 1 makes
    ``r·y`` the first rate, through which the true outputs can be read.
    """

    def __init__(self, plant: Model, counting: Counting) -> None:
        self._counting = counting
        super().__init__(plant, **labels(plant))

    def _lower_pulsed(self, params: Params, live: Collection[str]) -> Pulsed:
        def with_noise(system: Lowered) -> Lowered:
            (graph, values, slots), extra = system, 1 + 3 * self.noutputs
            return Lowered(
                _noisy(graph, self._counting),
                np.append(values, np.zeros(extra)),
                (*(name and _OWN + name for name in slots), *[_NOISE] * extra),
            )

        return lower_pulsed(self._inner, live=live).transformed(with_noise)


@derived
def _noisy(graph: Graph, counting: Counting) -> Graph:
    sizes = [graph.nparams, 1, *[graph.ny] * 3]

    def build(t: ca.SX, x: ca.SX, u: ca.SX, constants: ca.SX) -> tuple[ca.SX, ca.SX]:
        p, epsilon, w, r, gap = split(constants, sizes)
        f, y = graph(t, x, u, p)
        if counting.is_held:
            f[0] = (1 - epsilon) * f[0] + ca.dot(r, y)
        for j in np.flatnonzero(counting.is_read).tolist():
            if family := counting.white_noise[j]:
                y[j] += epsilon * w[j] * family.natural_sd(y[j], r[j])
            if counting.is_held:
                y[j] = w[j]
            elif counting.has_gaps:
                y[j] = ca.if_else(gap[j], np.nan, y[j])
        return f, y

    return Graph(graph.nx, graph.nu, sum(sizes), build, graph.opaque)


@derived
def _expanded(graph: Graph, slots: tuple[int, ...], to_first_order: bool) -> Graph:
    """Turn the noise into inputs, and expand the update in ε to the order 0 or 1."""
    update = graph.update.function
    if to_first_order:
        rate = graph.f + ca.jacobian(graph.f, graph.p[slots[0]])
        update = flattened(ca.Function("update", graph.arguments, [rate]))

    def build(t: ca.SX, x: ca.SX, inputs: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        (u, noise), p = split(inputs, [graph.nu, len(slots) - 1]), ca.SX(p)
        p[list(slots)] = ca.vertcat(0, noise)
        f = update(t, x, u, p)
        p[list(slots)] = 0
        return f, graph.output.function(t, x, u, p)

    return Graph(graph.nx, graph.nu + len(slots) - 1, graph.nparams, build, graph.opaque)


@derived
def _held(graph: Graph, slots: tuple[int, ...], first: int, is_true: tuple[bool, ...]) -> Graph:
    """Turn the counts into inputs. The outputs that only pass on the plant's stay true."""
    ny = len(slots) // 3

    def build(t: ca.SX, x: ca.SX, inputs: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        (u, counts), none = split(inputs, [graph.nu, ny]), np.zeros(ny)

        def evaluated(counts: ca.SX, weights: np.ndarray) -> tuple[ca.SX, ca.SX]:
            own = ca.SX(p)
            own[list(slots)] = ca.vertcat(weights.sum(), counts, ca.DM(weights), ca.DM(none))
            return graph(t, x, u, own)

        f, h = evaluated(counts, none)
        y = ca.vertcat(*(evaluated(counts, unit)[0][first] for unit in np.eye(ny)))
        return f, ca.vertcat(ca.if_else(ca.DM(is_true), evaluated(y, none)[1], h), y)

    return Graph(graph.nx, graph.nu + ny, graph.nparams, build, graph.opaque)
