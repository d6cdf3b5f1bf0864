"""The blocks that read the plant once a step, cut loose from it."""

import functools
from collections.abc import Callable, Collection

import casadi as ca
import numpy as np

from ecoobs.graph.frontend.interface import MISSING
from ecoobs.graph.frontend.lowering import Params, lower
from ecoobs.graph.graph import Graph, Lowered, derived, reads, split, take
from ecoobs.graph.kernel import Kernel
from ecoobs.loops.estimator import UNEXPLAINED
from ecoobs.loops.trials.parts import Place
from ecoobs.systems.blocks import Block, labels

_CUT = ":cut"  # no parameter has this name


class _StandIn(Block):
    """Takes the plant's place. Its parameters are its outputs, then a weight for each input.

    Its first update is the weighted sum of its inputs, through which they can be read.
    """

    def __init__(self, plant: Block) -> None:
        super().__init__(**labels(plant), dt=plant.dt, name=plant.name)

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        size = self.noutputs + self.ninputs
        graph = _stand_in(self.nstates, self.ninputs, self.noutputs)
        return Lowered(graph, np.zeros(size), (_CUT,) * size)


@functools.cache
def _stand_in(n: int, nu: int, ny: int) -> Graph:
    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        y, weights = split(p, [ny, nu])
        return ca.vertcat(ca.dot(weights, u), ca.SX(n - 1, 1)), y

    return Graph(n, nu, ny + nu, build)


def cut(place: Place, may_miss: bool = True, explains: bool = False) -> Lowered:
    """Lower a loop without its plant."""
    live = (MISSING,) * may_miss + (UNEXPLAINED,) * (not explains)
    return lower(place.replaced(_StandIn(place.systems[-1])), live=live)


class Readers:
    """Runs a loop that has been `cut` on counts of the `plant`, for many runs at once.

    An output may read an input that follows from the count of another, so counts come in stages.
    """

    def __init__(self, place: Place, system: Lowered, plant: Graph) -> None:
        self.place, self.states, self.system = place, place.states, system
        block, carried = place.systems[-1], np.asarray(place.readers()[1].any(axis=1))
        self._renamed = carried & ~np.isin(place.loop.output_labels, block.output_labels)
        layout = self.system.slots_of(_CUT), int(self.states[0]), block.ninputs
        self.step, self._truth, self._stages, is_cyclic = _kernels(
            self.system.graph, plant, *layout, tuple(self._renamed)
        )
        if is_cyclic:
            lower(place.loop)  # which refuses it, unless an untraced function only made it seem so

    def counts(
        self,
        t: float,
        x: np.ndarray,
        u: np.ndarray,
        p: np.ndarray,
        draw: Callable[[np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the plant's outputs, and the counts that `draw` makes.

        `p` has the plant's parameters, then any inputs of its graph that the loop does not set.
        """
        truth, counts = np.ones((2, len(x), len(self._stages[0][0])))
        for ready, kernel in self._stages:
            (y,) = kernel.sweep(t, x, u, counts, self.system.values, x[:, self.states], p)
            if ready.all():
                return y, draw(y)
            truth, counts = np.where(ready, y, truth), np.where(ready, draw(y), counts)
        return truth, counts

    def outputs(
        self, t: float, x: np.ndarray, u: np.ndarray, y: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        """Give the `held` outputs. Those that rename the plant's get the true `y`, not a count."""
        if self._renamed.any():
            (held[:, self._renamed],) = self._truth.sweep(t, x, u, y, self.system.values)
        return held


@derived
def _kernels(
    graph: Graph,
    plant: Graph,
    slots: tuple[int, ...],
    first: int,
    inputs: int,
    renamed: tuple[bool, ...],
) -> tuple[Kernel, Kernel, list[tuple[np.ndarray, Kernel]], bool]:
    """Give the step (the next state, the outputs, the plant's inputs), the truth and the stages."""
    ny = len(slots) - inputs
    counts, further = ca.SX.sym("counts", ny), ca.SX.sym("further", plant.nu - inputs)
    arguments = [graph.t, graph.x, graph.u, counts, graph.p]

    def evaluated(weights: np.ndarray) -> tuple[ca.SX, ca.SX]:
        p = ca.SX(graph.p)
        p[list(slots)] = ca.vertcat(counts, ca.DM(weights))
        return graph(graph.t, graph.x, graph.u, p)

    f, h = evaluated(np.zeros(inputs))
    u = ca.vertcat(ca.SX(0, 1), *(evaluated(unit)[0][first] for unit in np.eye(inputs)))
    whole, own = ca.vertcat(u, further), ca.vertcat(plant.p, further)
    y = plant.output.function(graph.t, plant.x, whole, plant.p)[:ny]
    needs = plant.structure[plant.nx : plant.nx + ny, plant.nx :] @ reads(whole, counts)
    stages, known, is_cyclic = [], np.zeros(ny, dtype=bool), False
    while not known.all():
        ready = ~known & ~needs[:, ~known].any(axis=1)
        if not ready.any():
            ready, is_cyclic = ~known, True
        wanted = ca.if_else(ca.DM(ready.astype(float)), y, 1)
        stages.append((ready, Kernel.of([*arguments, plant.x, own], [ca.cse(wanted)])))
        known = known | ready
    truth = Kernel.of(arguments, [take(h, np.flatnonzero(renamed))])
    return Kernel.of(arguments, ca.cse([f, h, u])), truth, stages, is_cyclic
