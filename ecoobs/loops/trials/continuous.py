"""A loop that reads its plant all the time, as one flow with white noise on what it reads.

The noise enters to first order, as it must to have a limit::

    x' = f(x) + ∂f/∂y sd(y) w

Each w is held over a step h of the solver, with the variance 1/h. So `sd` is that of the mean over
one unit of time, as in the Kalman-Bucy filter.
"""

from collections.abc import Collection
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.graph.frontend.interface import MISSING
from ecoobs.graph.frontend.lowering import Params
from ecoobs.graph.frontend.pulsed import has_pulses, lower_pulsed
from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.graph.pulses import Pulsed
from ecoobs.loops.trials.parts import Place
from ecoobs.statespace.families import (
    Family,
)
from ecoobs.systems.blocks import Block, labels
from ecoobs.systems.model import Model

_OWN, _NOISE = "plant:", ":noise"  # mark the slots of the plant, among those of the other blocks
Families = tuple[Family | None, ...]  # None for an output that is not read


class _Flow(Block):
    """A continuous block, which may have pulses."""

    def __init__(self, inner: Any, **names: Any) -> None:
        self._inner, self._has_pulses = inner, has_pulses(inner)
        super().__init__(**names, dt=0, name=inner.name)

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        return self._lower_pulsed(params, live).flow


class NoisyLoop(_Flow):
    """The loop, with further inputs for each output of the plant: w, its dispersion, and a gap.

    Only the plant's parameters can be reached by name.
    """

    def __init__(self, place: Place, plant: Model, families: Families, gaps: bool) -> None:
        self._gaps, noises = gaps, [f"{_NOISE}{i}" for i in range(3 * plant.noutputs)]
        loop = place.replaced(_NoisyPlant(plant, families, gaps))
        super().__init__(loop, **labels(loop) | {"inputs": loop.input_labels + noises})

    def _lower_pulsed(self, params: Params, live: Collection[str]) -> Pulsed:
        def with_noise(system: Lowered, order: int = 1) -> Lowered:
            graph, values, names = system
            own = (k[len(_OWN) :] if k and k.startswith(_OWN) else None for k in names)
            return Lowered(_expanded(graph, system.slots_of(_NOISE), order), values, tuple(own))

        system = lower_pulsed(self._inner, live=[*live, MISSING] if self._gaps else live)
        return system.transformed(with_noise, lambda pulse: with_noise(pulse, 0))


class _NoisyPlant(_Flow):
    """The plant, with ``y + ε sd(y) w`` as its outputs. Its last parameters are ε and the noise."""

    def __init__(self, plant: Model, families: Families, gaps: bool) -> None:
        self._families, self._gaps = families, gaps
        super().__init__(plant, **labels(plant))

    def _lower_pulsed(self, params: Params, live: Collection[str]) -> Pulsed:
        def with_noise(system: Lowered) -> Lowered:
            (graph, values, slots), extra = system, 1 + 3 * self.noutputs
            return Lowered(
                _noisy(graph, self._families, self._gaps),
                np.append(values, np.zeros(extra)),
                (*(name and _OWN + name for name in slots), *[_NOISE] * extra),
            )

        return lower_pulsed(self._inner, live=live).transformed(with_noise)


@derived
def _noisy(graph: Graph, families: Families, gaps: bool) -> Graph:
    sizes = [graph.nparams, 1, *[graph.ny] * 3]

    def build(t: ca.SX, x: ca.SX, u: ca.SX, constants: ca.SX) -> tuple[ca.SX, ca.SX]:
        p, epsilon, w, r, gap = split(constants, sizes)
        f, y = graph(t, x, u, p)
        for j, family in enumerate(families):
            if family:
                y[j] += epsilon * w[j] * family.natural_sd(y[j], r[j])
            if family and gaps:
                y[j] = ca.if_else(gap[j], np.nan, y[j])
        return f, y

    return Graph(graph.nx, graph.nu, sum(sizes), build, graph.opaque)


@derived
def _expanded(graph: Graph, slots: tuple[int, ...], order: int) -> Graph:
    """Turn the noise into inputs, and expand the update in ε to the order 0 or 1."""

    def build(t: ca.SX, x: ca.SX, inputs: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        (u, noise), epsilon, p = split(inputs, [graph.nu, len(slots) - 1]), ca.SX.sym("e"), ca.SX(p)
        p[list(slots)] = ca.vertcat(epsilon, noise)
        f = graph.update.function(t, x, u, p)
        p[list(slots)] = 0
        rate = ca.substitute(f + ca.jacobian(f, epsilon) if order else f, epsilon, 0)
        return rate, graph.output.function(t, x, u, p)

    return Graph(graph.nx, graph.nu + len(slots) - 1, graph.nparams, build, graph.opaque)
