"""Centring the prior of a noise that a fit drove to zero."""

import numpy as np

from ecoobs.errors import listing
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.setup import Setup
from ecoobs.systems.stochastic.counting import CountingError, Normal
from ecoobs.systems.stochastic.noise import Noise, entries

_COLLAPSED = 0.02  # of the largest level, when each is relative to its default


def off_zero(setup: Setup, unknowns: Unknowns) -> tuple[np.ndarray, list[str]]:
    """Give a centre for each level of a model's own noise, and a note on those that were raised.

    A model, or its file, does not say whether its noise was fitted. So a level is taken to have
    collapsed if it is negligible beside the others.
    """
    given = entries(unknowns.noise, setup.model)

    def default(position: int) -> float:
        scale = unknowns.noise.scale
        if isinstance(given[position], CountingError):
            scale = "linear" if isinstance(given[position], Normal) else "log"
        return Unknowns.of(setup._replace(noise=Noise(scale=scale)), [], {}).sd[position]

    levels = unknowns.start[len(unknowns.names) :]
    usual = np.array([default(level.positions[0]) for level in unknowns.levels])
    shares = levels / usual
    # Beside a Poisson error, or one in text, even the only level can collapse.
    has_other = np.count_nonzero(unknowns.sd[setup.model.nstates :]) > sum(
        level.positions[0] >= setup.model.nstates for level in unknowns.levels
    )
    largest = 1 if has_other else min(shares.max(initial=0), 1)
    if not (collapsed := shares < _COLLAPSED * largest).any():
        return levels, []
    names = [level.label for level, lost in zip(unknowns.levels, collapsed, strict=True) if lost]
    return np.where(collapsed, largest * usual, levels), [
        f"The model's {listing(names)} is all but zero, as a fit can leave it, so its prior is "
        "centred on a usual level instead. To keep a small level, give the noise yourself."
    ]
