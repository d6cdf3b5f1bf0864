"""What the transition and the observation share, as functions of the state."""

import copy
from typing import Any, Self

from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.switching.modes import Hybrid
from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.model import Structure


class StateFunction:
    """A function of states z, which are columns on their scales, in a backend `xp`.

    Attributes
    ----------
    jumps : Hybrid or None
        Its modes and guards, if its value jumps with the state.
    is_smooth : bool
        False if it has kinks that sigma points would take for curvature.
    """

    jumps: Hybrid | None = None
    is_smooth = True

    def __init__(self, xp: CasadiBackend, structure: Structure) -> None:
        self.xp, self.states = xp, structure.states

    def mean(self, z: Any, row: Row, p: Any) -> Any:
        """Give the value at each column."""
        raise NotImplementedError

    def linearized(self, z: Any, row: Row, p: Any) -> tuple[Any, Any]:
        """Give the value and the Jacobian."""
        raise NotImplementedError

    def time_and_inputs(self, row: Row) -> tuple[Any, Any]:
        """Give the time and the inputs at which the function reads the state."""
        raise NotImplementedError

    def locked(self, z: Any, row: Row, p: Any) -> tuple[Self, Row]:
        """Give the smooth branch that holds at z, and the row with its modes as further inputs."""
        assert self.jumps is not None
        xp, (t, u), branch = self.xp, self.time_and_inputs(row), copy.copy(self)
        modes = xp.on(self.jumps.modes).values("output", t, self.states.back(z, xp), u, p)
        branch.xp, branch.jumps = xp.on(self.jumps.locked), None
        return branch, row._replace(u=xp.vstack(row.u, modes), next_u=xp.vstack(row.next_u, modes))

    def guards(self, z: Any, row: Row, p: Any) -> tuple[Any, Any]:
        """Give the guards of the branch that holds at z, and their Jacobian."""
        assert self.jumps is not None
        xp, x = self.xp, self.states.back(z, self.xp)
        t, u = self.time_and_inputs(self.locked(z, row, p)[1])
        guards, G = xp.on(self.jumps.guards).tangent("output", t, x, u, p)
        return guards, G @ xp.diag(1 / self.states.derivative(x, xp))
