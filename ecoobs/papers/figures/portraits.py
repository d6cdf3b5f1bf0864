"""Phase portraits of the two maps."""

import itertools
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecoobs import models
from ecoobs.analysis.equilibria.equilibria import Equilibrium, equilibria
from ecoobs.papers.examples import prey_predator_map, times
from ecoobs.plotting import courses
from ecoobs.plotting.courses import BLUE, GREEN, GREY, ORANGE
from ecoobs.systems.model import Model
from ecoobs.systems.runs.simulation import simulate

_PLANE_STARTS = [[0.1, 0.03], [0.5, 0.25], [2.9, 0.02], [2.9, 0.4]]


def orbit(ax: Axes, states: np.ndarray, color: str, style: str = "-") -> None:
    """Draw a path through the state space, with a dot at its start."""
    ax.plot(*states, style, color=color, linewidth=1.2)
    ax.plot(*states[:, :1], "o", color=color, markersize=5)


def prey_predator() -> Figure:
    """Draw the plane where the two species coexist, and where the predator dies out."""
    figure, axes = plt.subplots(1, 2, sharey=True, figsize=(10, 4.6), layout="constrained")
    for ax, model in zip(axes, (prey_predator_map(), prey_predator_map(c=0.2)), strict=True):
        _orbits(ax, model, _PLANE_STARTS, 200)
        _mark(ax, equilibria(model))
        ax.set(title=f"c = {model.params['c']:g}", xlabel="prey")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("predator")
    courses.legend(figure)
    return figure


def leslie(starts: Sequence[Sequence[float]], end: int) -> Figure:
    """Draw paths through the space of the three age classes, and their totals over time."""
    model = models.leslie()
    figure = plt.figure(figsize=(10, 4.8), layout="constrained")
    x, y, z = model.state_labels
    space = figure.add_subplot(1, 2, 1, projection="3d", xlabel=x, ylabel=y, zlabel=z)
    totals = figure.add_subplot(1, 2, 2, xlabel="time", ylabel="total")
    totals.spines[["top", "right"]].set_visible(False)
    totals.locator_params(axis="x", integer=True)
    paths = _orbits(space, model, starts, end)
    for color, states in paths:
        totals.plot(times(model, end), states.sum(axis=0), ".-", color=color, linewidth=1.2)
    # The nearer equilibrium alone, so that the other does not stretch the axes.
    last = np.mean([states[:, -1] for _, states in paths], axis=0)
    _mark(space, [min(equilibria(model), key=lambda point: np.abs(point.states - last).sum())])
    space.zaxis.labelpad = 8
    space.set_box_aspect(None, zoom=0.88)
    courses.legend(figure)
    return figure


def _orbits(
    ax: Axes, model: Model, starts: Sequence[Sequence[float]], end: float
) -> list[tuple[str, np.ndarray]]:
    paths = [
        (color, simulate(model, times(model, end), initial_state=start).states)
        for color, start in zip(itertools.cycle([BLUE, ORANGE, GREEN, GREY]), starts)
    ]
    for color, states in paths:
        orbit(ax, states, color)
    return paths


def _mark(ax: Axes, points: Sequence[Equilibrium]) -> None:
    for point in points:
        ax.plot(
            *point.states[:, None],
            "s",
            color="black",
            markerfacecolor="black" if point.stability == "stable" else "white",
            label=f"{point.stability} equilibrium",
        )
