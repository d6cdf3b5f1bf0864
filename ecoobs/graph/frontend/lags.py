"""Chains of states that hold the past of another, for ``lag(N, τ)`` in equations.

In a map, the chain is a shift register, and exact. In a flow, its n states y_j stand for
``N(t - c_j τ)`` at the Radau points ``0 < c_1 < ... < c_n = 1``. The past obeys the transport
equation ``τ ∂y/∂t = -∂y/∂c``, which collocation turns into::

    τ y_j' = -Σ_k D_jk (y_k - N)

with D the matrix that differentiates the polynomial through N and the y_k. The transfer function
from N to y_n is then the Padé approximant of ``exp(-sτ)`` of degrees (n - 1, n).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import special

from ecoobs.graph.frontend.equations import CONSTANTS, Lag
from ecoobs.graph.frontend.program import StraightLineProgram


class Chain(NamedTuple):
    """The past of one state.

    `delay` is None in a map. `taps` give each lag that it serves a place in it, where 0 is the
    state itself.
    """

    state: str
    length: int
    delay: StraightLineProgram | None
    taps: tuple[tuple[Lag, int], ...]

    def update(self, present: ca.SX, past: ca.SX, scope: dict[str, ca.SX]) -> ca.SX:
        """Give the update of its states."""
        if self.delay is None:
            return ca.vertcat(present, past)[:-1, :]
        return (
            -ca.DM(collocation(self.length)[1])
            @ (past - present)
            / self.delay.run(CONSTANTS | scope)
        )


Taps = tuple[tuple[Lag, int], ...]


def positions(chains: Sequence[Chain], states: Sequence[str]) -> Taps:
    """Give the position of each lag's value among the `states` and then those of the chains."""
    found, last = [], len(states) - 1
    for chain in chains:
        found += [(lag, last + k if k else states.index(chain.state)) for lag, k in chain.taps]
        last += chain.length
    return tuple(found)


@functools.cache
def collocation(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the Radau points c, and the matrix D."""
    inner = special.roots_jacobi(order - 1, 1, 0)[0] if order > 1 else np.empty(0)
    points = np.concatenate([[0], (inner + 1) / 2, [1]])
    gaps = points[:, None] - points + np.eye(order + 1)
    D = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1) / gaps
    D -= np.diag(D.sum(axis=1))
    return points[1:], D[1:, 1:]
