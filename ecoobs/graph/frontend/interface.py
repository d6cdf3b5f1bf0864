"""What ecoobs may ask of a python-control system, beyond what python-control itself defines."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import control
import numpy as np

from ecoobs.graph.graph import Lowered
from ecoobs.graph.pulses import Pulsed

Params = Mapping[str, Any]
# A test for NaN would cost a flow its explicit solver, so a flow's block builds one for the inputs
# that `_may_be_missing` only if this is among the `live` names. No parameter has this name.
MISSING = ":missing"


class BlockInterface:
    """The base of every ecoobs block. Its defaults describe a system that ecoobs did not make.

    Ask any system through `interface`. The names are private because users hold the blocks.
    """

    _blocks: Sequence[Any] = ()  # an interconnection's `syslist`
    _is_wired: bool = False  # whether its graph is just that of its `_blocks`, wired together
    _order: tuple[int, ...] | None = None  # where the states of the `_blocks` stand, if reordered
    _parts: Sequence[Any] | None = None  # systems that, with its `params`, determine its graph
    _keeps_params: bool = False  # whether it ignores the `params` of a run or an interconnection
    _has_pulses: bool = False  # whether it is a flow with pulses, which `_lower_pulsed` gives
    _definition: Any = None  # the `Definition` of a `Model`
    _layout: Any = None  # the `Layout` of its states, if that does not follow from its `_blocks`
    _resting: Mapping[str, float] | None = None  # values for the states that a start may leave out
    _may_be_missing: Sequence[str] = ()  # the inputs at which it skips a NaN
    _usual: Mapping[str, float] = {}  # usual inputs that do not follow from its model or `_blocks`
    _takes_atol: bool = True  # false if `simulate` is to leave the block its own tolerances
    _advice: str = ""  # the likely way out, when a run of it fails

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        """Give its graph, for `lower`. Every block defines this."""
        raise NotImplementedError

    def _lower_pulsed(self, params: Params, live: Collection[str]) -> Pulsed:
        """Give its flow and its pulses. A block that `_has_pulses` defines this."""
        raise NotImplementedError

    def _withheld(self, params: Params) -> Collection[str]:
        """Give the names of parameters that reach only the first of its `_blocks`."""
        return ()

    def _check_start(self, state: np.ndarray) -> None:
        """Refuse a state from which it cannot run. `check_start` asks each of the `_blocks` too."""

    def _state_vector(self, value: Any, what: str, params: Params | None) -> np.ndarray | None:
        """Convert a state that a user gives, or give None to have it read in the usual way."""
        return None

    def _completed(self, state: np.ndarray) -> np.ndarray:
        """Append the states that a vector may leave out."""
        return state

    def _between_samples(
        self, times: np.ndarray, start: np.ndarray, u: np.ndarray, params: Params
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Give a map's states, outputs and inputs at times between its steps, or else None."""
        return None


def interface(system: Any) -> BlockInterface:
    """Give an ecoobs block itself, and the defaults for any other system."""
    if isinstance(system, BlockInterface):
        return system
    found = BlockInterface()
    if isinstance(system, control.InterconnectedSystem):
        found._blocks, found._is_wired = system.syslist, True
    return found


# These two attributes are public, and a user may set them on any system, so no class declares them.


def plant_of(system: Any) -> control.InputOutputSystem | None:
    """Give an observer's `plant`: the system that its first states estimate."""
    plant = getattr(system, "plant", None)
    return plant if isinstance(plant, control.InputOutputSystem) else None


def initial_state_of(system: Any) -> Any:
    """Give a system's own `initial_state`, such as an estimator's prior, or None."""
    return getattr(system, "initial_state", None)
