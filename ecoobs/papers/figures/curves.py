"""The two figures that illustrate an argument, and not an example."""

import numpy as np
from matplotlib.figure import Figure

from ecoobs import models
from ecoobs.papers.euler import END, START, STEPS
from ecoobs.papers.examples import times
from ecoobs.papers.theory import theorems
from ecoobs.plotting import courses
from ecoobs.plotting.courses import BLUE, GREEN, GREY, ORANGE
from ecoobs.systems.runs.simulation import simulate


def euler_maps() -> Figure:
    """Draw the prey-predator flow with its maps of the published steps."""
    flow = models.prey_predator()
    figure, axes = courses.grid(flow.nstates)
    lines = [(flow, "flow", GREY, "-")] + [
        (flow.discretize(step), f"step {step:g}", color, style)
        for step, color, style in zip(STEPS, (ORANGE, BLUE, GREEN), ("-", "--", ":"), strict=True)
    ]
    for model, label, color, style in lines:
        run = simulate(model, times(model, END), initial_state=START)
        for ax, name, values in zip(axes, flow.state_labels, run.states, strict=True):
            ax.plot(run.time, values, style, color=color, linewidth=1.3, label=label)
            ax.set_ylabel(name)
    courses.legend(figure)
    figure.align_ylabels()
    return figure


def euler_lotka() -> Figure:
    """Draw the Leslie model's sum q, with the two points that Theorem 4 compares."""
    found = theorems("leslie")
    q = found.functions["euler_lotka"]
    root, bound = found.quantities["dominant_eigenvalue"], found.quantities["M"] + 1
    figure, (ax,) = courses.grid(1, "λ")
    figure.set_figheight(4)
    growth = np.linspace(root / 2, bound + 1, 300)
    ax.plot(growth, q(growth), color=BLUE)
    ax.axhline(1, color=GREY, linestyle=":")
    for at, name in ((root, "λ₁"), (bound, "M + 1")):
        height = float(q(at))
        ax.plot(at, height, "o", color=ORANGE)
        text = f"{name} = {at:.3g}"
        ax.annotate(text, (at, height), xytext=(3, 8), textcoords="offset points")
    ax.set_ylabel("q(λ)")
    return figure
