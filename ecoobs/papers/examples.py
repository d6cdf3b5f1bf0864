"""The ten observer examples of the papers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import control
import numpy as np

from ecoobs import models
from ecoobs.loops.monitor import monitor
from ecoobs.observers.observer import Observer, observer
from ecoobs.support import arguments, report
from ecoobs.systems.exosystems import Constant, Periodic
from ecoobs.systems.model import Model
from ecoobs.systems.runs.simulation import simulate

STEP = 0.25  # of the published prey-predator map


@dataclass(frozen=True, eq=False, repr=False)
class Example(report.Report):
    """A published plant and observer, with the published start of each.

    Attributes
    ----------
    name, source : str
        What `example` calls it, and where it is printed.
    plant : Model
    observer : Observer
    timepts : ndarray
        Long enough for the estimate to settle: every step of a map, or 2,001 points of a flow.
    initial_state, initial_estimate : ndarray
    """

    name: str
    source: str
    plant: Model
    observer: Observer
    timepts: np.ndarray
    initial_state: np.ndarray
    initial_estimate: np.ndarray

    def simulate(self) -> control.TimeResponseData:
        """Run the plant and its observer from their published starts."""
        start = [self.initial_state, self.initial_estimate]
        return simulate(monitor(self.plant, self.observer), self.timepts, initial_state=start)

    def __str__(self) -> str:
        starts = zip(
            self.plant.state_labels, self.initial_state, self.initial_estimate, strict=True
        )
        table = report.table([("start", "state", "estimate"), *starts])
        return f"{self.name} ({self.source}), to t = {self.timepts[-1]:g}\n{table}\n{self.observer}"


class _Recipe(NamedTuple):
    source: str
    plant: Callable[[], Model]
    gain: list[Any]
    state: list[float]
    estimate: list[float]
    end: float
    cascade: bool = False


def prey_predator_map(**params: float) -> Model:
    """Give the prey-predator model in the discrete time of its paper."""
    return models.prey_predator(**params).discretize(STEP)


_RECIPES = {
    "trophic_chain": _Recipe(
        "López, Garay, Carreño and Varga, Example 3.6",
        lambda: models.trophic_chain().observe("resource"),
        gain=[2.8, 0, 1],
        state=[3, 7, 2],
        estimate=[1.3, 7.9, 1],
        end=60,
    ),
    "interaction_chain": _Recipe(
        "Gámez et al. 2010, Example 4.1",
        lambda: models.interaction_chain().observe("resource", "user"),
        gain=[[10, -20], [10, -0.01]],
        state=[1, 6, 9, 5],
        estimate=[2, 4, 7, 7],
        end=20,
        cascade=True,
    ),
    "reserve_fishery": _Recipe(
        "Varga et al. 2013, Example 2.1",
        lambda: models.reserve_fishery().observe("catch"),
        gain=[0, 10],
        state=[30, 120],
        estimate=[35, 100],
        end=20,
    ),
    "stage_fishery": _Recipe(
        "Varga et al. 2013, Example 4.1",
        lambda: models.stage_fishery().observe("reserve_adult", "catch"),
        gain=[[0, 10], [0, 10]],
        state=[0.3, 0.1, 0.3, 8],
        estimate=[0.1, 0.4, 2.5, 10],
        end=40,
        cascade=True,
    ),
    "predator_observed": _Recipe(
        "Gámez et al. 2017, Example 4.1",
        lambda: prey_predator_map().observe("predator"),
        gain=[3, 1],
        state=[0.8, 0.3],
        estimate=[1, 0.5],
        end=60,
    ),
    "prey_observed": _Recipe(
        "Gámez et al. 2017, Example 4.2",
        lambda: prey_predator_map().observe("prey"),
        gain=[0.8, -0.2],
        state=[0.8, 0.3],
        estimate=[1, 0.5],
        end=60,
    ),
    "prey_predator_change": _Recipe(
        "Gámez et al. 2017, Example 5.1",
        # The paper adds its change to the growth of one step, which is STEP * r.
        lambda: prey_predator_map().observe("predator").disturb(r=Constant(gain=1 / STEP)),
        gain=[2, 0.9, 0.05],
        state=[1.8, 0.5, 0.1],
        estimate=[1.5, 0.9, 0.2],
        end=100,
    ),
    "leslie": _Recipe(
        "López et al. 2022, Example 3",
        lambda: models.leslie().observe("age2"),
        gain=[1, 0, 0],
        state=[10, 6, 5],
        estimate=[18, 15, 9],
        end=40,
    ),
    "leslie_constant_change": _Recipe(
        "López et al. 2022, Example 4",
        lambda: models.leslie().observe("age2").disturb(alpha3=Constant()),
        gain=[1, 0, 0, 0.14],
        state=[10, 16, 5, 1.5],
        estimate=[18, 15, 9, 3],
        end=500,
    ),
    "leslie_periodic_change": _Recipe(
        "López et al. 2022, Example 5",
        lambda: models.leslie().observe("age2").disturb(omega1=Periodic(2, gain=0.15)),
        gain=[1, 0, 0, 0.14, 0],
        state=[10, 6, 5, 0.5, -0.5],
        estimate=[18, 15, 9, 2, 1],
        end=80,
    ),
}

EXAMPLES = tuple(_RECIPES)


def example(name: str) -> Example:
    """Build one of the published examples.

    Parameters
    ----------
    name : str
        One of `EXAMPLES`.

    Examples
    --------
    >>> example("leslie").observer.gain.ravel().tolist()
    [1.0, 0.0, 0.0]
    """
    recipe = _RECIPES[arguments.choice(name, "example", EXAMPLES)]
    plant = recipe.plant()
    return Example(
        name,
        recipe.source,
        plant,
        observer(plant, gain=recipe.gain, cascade=recipe.cascade),
        times(plant, recipe.end),
        np.array(recipe.state, dtype=float),
        np.array(recipe.estimate, dtype=float),
    )


def published_gain(name: str) -> np.ndarray:
    """Give the gain of an example as one value a state, for the output of that state's block."""
    return np.ravel(_RECIPES[name].gain)


def times(model: Model, end: float) -> np.ndarray:
    """Give the times from zero to `end`: every step of a map, or a fine grid for a flow."""
    return np.linspace(0, end, 1 + (round(end / model.dt) if model.dt else 2000))
