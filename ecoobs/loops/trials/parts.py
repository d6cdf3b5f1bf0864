"""Finding the plant within a loop, and the blocks that read it."""

import copy
from typing import Any, NamedTuple

import control
import numpy as np

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend.interface import interface, plant_of
from ecoobs.graph.frontend.lowering import Params
from ecoobs.loops.monitor import reporting
from ecoobs.loops.sampling import Held, SampledLoop
from ecoobs.systems.blocks import Block, OrderedDiagram, as_diagram, portable
from ecoobs.systems.model import Model, as_model
from ecoobs.systems.runs.missing import may_be_missing


class Place(NamedTuple):
    """A block of an interconnection, by its position in each `syslist` on the way down to it."""

    loop: Any
    path: tuple[int, ...]

    @property
    def systems(self) -> list[Any]:
        """The loop, the interconnections on the way, and the block."""
        found = [self.loop]
        for i in self.path:
            found.append(found[-1].syslist[i])
        return found

    @property
    def params(self) -> Params:
        """The values that the interconnections hand down to the block."""
        return {k: v for system in self.systems[-2::-1] for k, v in system.params.items()}

    @property
    def states(self) -> np.ndarray:
        """The positions of the block's states among the loop's."""
        positions = np.arange(self.systems[-1].nstates)
        for system, i in self._upwards():
            positions = positions + sum(block.nstates for block in system.syslist[:i])
            positions = np.array(interface(system)._order or range(system.nstates))[positions]
        return positions

    def replaced(self, block: Any) -> Any:
        """Give the loop with another block in this place."""
        for system, i in self._upwards():
            twin = copy.copy(system) if isinstance(system, Block) else as_diagram(system)
            twin.syslist, block = [*system.syslist[:i], block, *system.syslist[i + 1 :]], twin
        return block

    def readers(self) -> tuple[list[tuple[Any, str, np.ndarray]], np.ndarray]:
        """Give each block input with the outputs that it reads, and the same for the loop's own."""
        found, carried = [], np.eye(self.systems[-1].noutputs, dtype=bool)
        for system, i in self._upwards():
            first = sum(block.noutputs for block in system.syslist[:i])
            own = slice(first, first + len(carried))
            inputs = [(block, label) for block in system.syslist for label in block.input_labels]
            links = (system.connect_map[:, own] != 0) @ carried
            found += [(*each, row) for each, row in zip(inputs, links, strict=True) if row.any()]
            carried = (system.output_map[:, own] != 0) @ carried
        return found, carried

    def counted(self, count: int, may_miss: bool = False) -> np.ndarray:
        """Tell which of the first outputs are read. Refuse a reader that cannot skip a count."""
        readers = [(block, label, row[:count]) for block, label, row in self.readers()[0]]
        for block, label, row in readers if may_miss else ():
            if row.any() and label not in may_be_missing(block):
                raise ArgumentError(
                    f"With missing=, only observers and estimators may read a count, but "
                    f"{block.name} reads {label}. Let it read an estimate."
                )
        return np.any([np.zeros(count), *(row for _, _, row in readers)], axis=0)

    def fed(self, rows: np.ndarray) -> np.ndarray | None:
        """Give sums of the block's inputs as sums of the loop's. None if a block adds to them."""
        for system, i in self._upwards():
            first = sum(block.ninputs for block in system.syslist[:i])
            own = slice(first, first + rows.shape[1])
            if (rows @ system.connect_map[own]).any():
                return None
            rows = rows @ system.input_map[own]
        return rows

    def _upwards(self) -> list[tuple[Any, int]]:
        return list(zip(self.systems, self.path, strict=False))[::-1]


class Parts(NamedTuple):
    """A system's plant, and the loops around it.

    `continuous` is the plant's place among the blocks that read it all the time. `sampled` is the
    place of those, or else of the plant, among the blocks that read it once a step.
    """

    plant: Model
    continuous: Place | None = None
    sampled: Place | None = None

    @property
    def whole(self) -> Any:
        """The system."""
        place = self.sampled or self.continuous
        return place.loop if place else self.plant

    @property
    def states(self) -> np.ndarray:
        """The positions of the plant's states among the system's."""
        positions = np.arange(self.plant.nstates)
        for place in filter(None, (self.continuous, self.sampled)):
            positions = place.states[positions]
        return positions

    def input_map(self) -> np.ndarray | None:
        """Give the matrix from the system's inputs to the plant's. None if a block drives it."""
        rows: np.ndarray | None = np.eye(self.plant.ninputs)
        for place in filter(None, (self.continuous, self.sampled)):
            rows = None if rows is None else place.fed(rows)
        return rows

    @classmethod
    def of(cls, system: Any) -> "Parts":
        """Take a model or a loop apart."""
        if not (path := _path(system)):
            return cls(reporting(as_model(system), []))
        place = Place(portable(system) if isinstance(system, Block) else as_diagram(system), path)
        *_, parent, block = place.systems
        continuous, sampled = (None, place) if system.dt else (place, None)
        if isinstance(parent, SampledLoop) and (flow := parent._flow) is not None:
            block = parent._given._blocks[0]  # in place of its exact map
            if flow.noutputs > block.noutputs:
                continuous = Place(flow._definition.source, (0,))
        elif isinstance(block, Held) or (system.dt and float(block.dt or 0) != system.dt):
            raise ArgumentError(
                f"The loop takes steps of dt={system.dt}. Give the plant, {block.name}, that dt, "
                "or make it continuous."
            )
        plant = as_model(block)
        shared = {name: value for name, value in place.params.items() if name in plant.params}
        return cls(plant.with_params(**shared) if shared else plant, continuous, sampled)


def _path(system: Any) -> tuple[int, ...]:
    """Find the plant: that of `monitor`, or the one `Model`, or the first block with states."""
    if not _is_loop(system):
        return ()
    if isinstance(system, OrderedDiagram):
        return (0,)
    found = [i for i, block in enumerate(system.syslist) if _holds_plant(block)]
    if len(found) > 1:
        raise ArgumentError(
            f"Any of {listing(system.syslist[i].name for i in found)} could be the plant. Wire "
            "the loop with eo.monitor or, if all are one plant, pass eo.Model.from_iosys(system)."
        )
    found += [i for i, block in enumerate(system.syslist) if block.nstates]
    return (found[0], *_path(system.syslist[found[0]])) if found else ()


def _is_loop(system: Any) -> bool:
    return isinstance(system, control.InterconnectedSystem) and plant_of(system) is None


def _holds_plant(system: Any) -> bool:
    if _is_loop(system):
        return isinstance(system, OrderedDiagram) or any(map(_holds_plant, system.syslist))
    return isinstance(system, Model)
