"""The role of each state of a model."""

import enum
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import control
import numpy as np

from ecoobs.graph.frontend.interface import interface, plant_of
from ecoobs.systems.stochastic.scales import Scaling

_MEMORY = re.compile(r"(cov\[\d+\]|window)\[\d+\]$|:(phase|next|held)$")


def shown(labels: Sequence[str]) -> list[int]:
    """Give the positions of the states that are not the memory of an estimator or of a hold."""
    return [i for i, label in enumerate(labels) if not _MEMORY.search(label)]


class Role(enum.Enum):
    """What a state stands for."""

    POPULATION = enum.auto()  # never negative, and on the scale of the noise
    LAG = enum.auto()  # an earlier value of another state
    OTHER = enum.auto()  # of either sign, such as a state of a linear block
    EXOSYSTEM = enum.auto()  # generates the change in a parameter; these come last


class Past(NamedTuple):
    """The positions of a lag, and of the state whose past it holds."""

    state: int
    source: int
    is_copy: bool  # as in a map. A flow's is an approximation, which can fall below zero.


class Layout(NamedTuple):
    """The role of each state, in the order of the model's states."""

    roles: tuple[Role, ...]
    pasts: tuple[Past, ...] = ()

    def mask(self, *roles: Role) -> np.ndarray:
        """Tell which states have one of these roles."""
        return np.array([role in roles for role in self.roles], dtype=bool)

    def scaling(self, scale: str) -> Scaling:
        """Give each state's scale: this one for populations and their copies, or the linear."""
        names = [scale if role is Role.POPULATION else "linear" for role in self.roles]
        for past in self.pasts:
            names[past.state] = names[past.source] if past.is_copy else "linear"
        return Scaling(tuple(names))

    def select(self, labels: Sequence[str], *roles: Role) -> list[str]:
        """Give the labels of the states that have one of these roles."""
        return [label for label, role in zip(labels, self.roles, strict=True) if role in roles]

    @property
    def sources(self) -> np.ndarray:
        """Each state's own position or, for a lag, that of its source."""
        positions = np.arange(len(self.roles))
        for past in self.pasts:
            positions[past.state] = past.source
        return positions

    def with_past(self, present: np.ndarray) -> np.ndarray:
        """Give a whole state from all its entries but the lags, which equal their sources."""
        return present[np.cumsum(~self.mask(Role.LAG))[self.sources] - 1]


def layout_of(system: Any) -> Layout:
    """Give the roles of any system's states, as a model that is made from it takes them."""
    declared, plant = interface(system), plant_of(system)
    if (own := declared._layout) is not None:
        roles, pasts = own
        return Layout(tuple(Role.OTHER if r is Role.EXOSYSTEM else r for r in roles), pasts)
    blocks = [block for block in declared._blocks if block.nstates]
    count = system.nstates or sum(block.nstates for block in blocks)
    is_linear = [isinstance(block, control.StateSpace) for block in blocks]
    if all(is_linear) or plant:
        pasts = layout_of(plant).pasts if plant else ()
        lags = {past.state for past in pasts}
        return Layout(
            tuple(Role.LAG if i in lags else Role.POPULATION for i in range(count)), pasts
        )
    roles, pasts = (), ()
    for block, linear in zip(blocks, is_linear, strict=True):
        inner = Layout((Role.OTHER,) * block.nstates) if linear else layout_of(block)
        first = len(roles)
        pasts += tuple(Past(first + state, first + source, c) for state, source, c in inner.pasts)
        roles += inner.roles
    order = declared._order or range(len(roles))  # where each of these states stands
    pasts = tuple(Past(order[state], order[source], c) for state, source, c in pasts)
    return Layout(tuple(roles[i] for i in np.argsort(order)), pasts)
