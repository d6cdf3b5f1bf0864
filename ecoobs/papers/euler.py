"""How far Euler's map of the prey-predator model strays from its flow."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ecoobs import models
from ecoobs.errors import ArgumentError
from ecoobs.support import arguments
from ecoobs.systems.runs.simulation import simulate

STEPS = (1, 0.25, 0.025)
END = 120
START = (0.8, 0.3)  # the study prints none; this is the start of the paper's Example 4.1


def euler_study(
    steps: ArrayLike = STEPS, initial_state: arguments.Vector = START, **params: float
) -> pd.Series:
    """Measure the error of the prey-predator map against the flow (Gámez et al. 2017, Table 1).

    Parameters
    ----------
    steps : array_like, default (1, 0.25, 0.025)
        The steps of the maps. Each is 1 divided by a whole number.
    initial_state : sequence or mapping, default (0.8, 0.3)
        The paper gives none for this study; the default is that of its examples.
    **params : float
        As for `ecoobs.models.prey_predator`.

    Returns
    -------
    pandas.Series
        By step, the root mean squared distance between map and flow at t = 1, ..., 120.

    Examples
    --------
    >>> euler_study().round(4).tolist()
    [0.0975, 0.0138, 0.0012]
    """
    sizes = [arguments.positive(step, "A step") for step in arguments.array(steps, "steps").flat]
    for step in sizes:
        if abs(round(1 / step) * step - 1) > 1e-9:
            raise ArgumentError(
                f"A map of step {step:g} misses the whole times at which it is compared with the "
                f"flow. Take 1 divided by a whole number, such as 1/{max(1, round(1 / step))}."
            )
    flow, timepts = models.prey_predator(**params), np.arange(END + 1)
    exact, *maps = (
        simulate(model, timepts, initial_state=initial_state).states[:, 1:]
        for model in (flow, *map(flow.discretize, sizes))
    )
    errors = [np.linalg.norm(states - exact) / np.sqrt(END) for states in maps]
    return pd.Series(errors, pd.Index(sizes, name="step"), float, "error")
