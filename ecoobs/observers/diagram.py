"""The interconnection that observers and loops are made of."""

from collections.abc import Collection, Sequence
from typing import Any

from ecoobs.graph.frontend.lowering import Params, lower_blocks
from ecoobs.graph.frontend.transforms import reordered
from ecoobs.graph.graph import Lowered
from ecoobs.systems.blocks import Diagram
from ecoobs.systems.runs.missing import MISSING


class OrderedDiagram(Diagram):
    """A diagram whose `states`, named block by block, take another `order` if one is given."""

    def __init__(
        self, *, states: Sequence[str], order: Sequence[str] | None = None, **wiring: Any
    ) -> None:
        super().__init__(states=order or states, **wiring)
        if order and list(order) != list(states):
            self._order = tuple(self.state_index[label] for label in states)
            self._is_wired = False

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        lowered = lower_blocks(self, params, live)
        if self._order is None:
            return lowered
        return lowered._replace(graph=reordered(lowered.graph, self._order))

    def _bound(self) -> Lowered:
        # python-control may pass a missing count at any time.
        if (binding := self._binding).lowered is None:
            binding.lowered = self._lower(binding.params or {}, (MISSING,))
        return binding.lowered
