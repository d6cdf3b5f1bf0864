"""Figures of the published examples as they run."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ecoobs.analysis.equilibria.equilibria import equilibrium
from ecoobs.papers.examples import Example, example, times
from ecoobs.papers.figures.portraits import orbit
from ecoobs.plotting import courses
from ecoobs.plotting.courses import BLUE, GREEN, GREY
from ecoobs.systems.runs.limits import unchecked
from ecoobs.systems.runs.simulation import simulate


def solution(name: str, end: float) -> Figure:
    """Draw the plant alone, with the level to which each state tends."""
    case = example(name)
    plant = case.plant
    run = simulate(plant, times(plant, end), initial_state=case.initial_state)
    # A change in the environment moves that level away from the equilibrium at rest.
    limits = simulate(plant, [0, 100 * end], initial_state=case.initial_state).states[:, -1]
    figure, axes = courses.grid(plant.nstates)
    for ax, label, values, limit in zip(axes, plant.state_labels, run.states, limits, strict=True):
        ax.plot(run.time, values, color=GREY, label="solution")
        ax.axhline(limit, color=GREEN, linestyle=":", label="equilibrium")
        ax.set_ylabel(label)
    courses.legend(figure)
    figure.align_ylabels()
    return figure


def tracking(name: str, end: float, labels: Sequence[str] | None = None) -> Figure:
    """Draw an example's states, or some of them, against their estimates."""
    case = example(name)
    return _tracking(case, end, labels or case.plant.state_labels)


def slow_tracking(name: str, end: float) -> Figure:
    """Draw as `tracking` does, with time stretched so that the first steps show beside the rest."""
    figure = tracking(name, end)
    ax = figure.axes[-1]
    ax.set_xscale("symlog", linthresh=10)
    ax.set_xticks([0, 5, 10, 30, 100, end])
    ax.set_xlim(-0.5, end)
    ax.xaxis.set_major_formatter("{x:g}")
    for each in figure.axes:
        if each.get_xlabel():
            each.set_xlabel("time (logarithmic from 10 on)")
    return figure


def block(index: int, state: Sequence[float], estimate: Sequence[float], end: float) -> Figure:
    """Draw one area of the stage fishery, with the other known and started at its equilibrium."""
    case, part = example("stage_fishery"), slice(2 * index, 2 * index + 2)
    x, z = np.tile(equilibrium(case.plant).states, (2, 1))
    x[part], z[part] = state, estimate
    case = dataclasses.replace(case, initial_state=x, initial_estimate=z)
    return _tracking(case, end, case.plant.state_labels[part])


def _tracking(case: Example, end: float, labels: Sequence[str]) -> Figure:
    plant, time = case.plant, times(case.plant, end)
    rows = [plant.state_index[label] for label in labels]
    both = dataclasses.replace(case, timepts=time).simulate().states
    truth, estimate = both[rows], both[plant.nstates :][rows]
    with unchecked():  # a paper's first estimate of a change may be outside the limits
        uncorrected = simulate(plant, time, initial_state=case.initial_estimate).states[rows]

    panels = [
        courses.Panel(label, time, estimate=z, truth=x)
        for label, z, x in zip(labels, estimate, truth, strict=True)
    ]
    error = time, np.linalg.norm(estimate - truth, axis=0)
    figure = courses.draw(panels, error, allow_log=False)  # as the papers have them
    # A stable plant forgets its start, so an observer has to be judged against no observer.
    errors = figure.axes[-1]
    errors.lines[0].set_label("error")
    gap = np.linalg.norm(uncorrected - truth, axis=0)
    errors.plot(time, gap, ":", color=GREEN, label="error with no gain")
    figure.legends.clear()
    courses.legend(figure)
    if len(labels) == 2 and not plant.disturbances:
        _add_plane(figure, labels, truth, estimate)
    return figure


def _add_plane(
    figure: Figure, labels: Sequence[str], truth: np.ndarray, estimate: np.ndarray
) -> None:
    cells = figure.add_gridspec(len(figure.axes), 2)
    for row, ax in enumerate(figure.axes):
        ax.set_subplotspec(cells[row, 0])
    figure.set_figwidth(10)
    plane = figure.add_subplot(cells[:, 1], xlabel=labels[0], ylabel=labels[1])
    plane.spines[["top", "right"]].set_visible(False)
    orbit(plane, truth, GREY)
    orbit(plane, estimate, BLUE, "--")
