"""Time series: a panel for each quantity, with its truth, estimate, band and counts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Safe for colour-blind readers.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#333333"

_MOST_PANELS = 9


@dataclass(frozen=True)
class Panel:
    """What is known of one quantity at each of the times. NaN leaves a gap."""

    name: str
    time: np.ndarray
    estimate: np.ndarray
    truth: np.ndarray | None = None
    band: tuple[np.ndarray, np.ndarray] | None = None
    counts: np.ndarray | None = None
    hidden: tuple[np.ndarray, np.ndarray] | None = None  # times and values kept from the estimate


def selection(names: Sequence[str]) -> list[str]:
    """Thin a long list out evenly, to what fits on a page."""
    picks = np.linspace(0, len(names) - 1, min(len(names), _MOST_PANELS))
    return [names[round(i)] for i in picks]


def literal(name: object) -> str:
    """Keep Matplotlib from reading a name as mathematics, and blank what no font can show."""
    return "".join(" " if c < " " and c != "\n" else c for c in str(name)).replace("$", r"\$")


def grid(count: int, time_label: str = "time") -> tuple[Figure, list[Axes]]:
    """Make panels that share a time axis, in one column or, from five on, in two."""
    columns = 1 if count <= 4 else 2
    rows = math.ceil(count / columns)
    figure, axes = plt.subplots(
        rows,
        columns,
        sharex=True,
        squeeze=False,
        figsize=(4 + 3 * columns, 1 + 1.6 * rows),
        layout="constrained",
    )
    panels = list(axes.flat)
    for spare in panels[count:]:
        spare.remove()
    for ax in panels[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    for ax in panels[:count][-columns:]:
        ax.set_xlabel(literal(time_label))
        ax.tick_params(labelbottom=True)
    return figure, panels[:count]


def legend(figure: Figure) -> None:
    """Put one legend for all panels below them."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(
        list(entries.values()), entries, loc="outside lower center", ncols=4, frameon=False
    )


def draw(
    panels: Sequence[Panel],
    error: tuple[np.ndarray, np.ndarray] | None = None,
    time_label: str = "time",
) -> Figure:
    """Draw the panels, and after them the error on a log scale if there is one."""
    figure, axes = grid(len(panels) + (error is not None), time_label)
    for ax, panel in zip(axes, panels, strict=False):
        _draw_panel(ax, panel)
    if error is not None:
        time, size = error
        axes[-1].plot(time, np.where(size > 0, size, np.nan), color=ORANGE)
        axes[-1].set(ylabel="error", yscale="log" if (size > 0).any() else "linear")
    if all((panel.time == np.rint(panel.time)).all() for panel in panels):  # no year 1902.5
        axes[0].xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    legend(figure)
    figure.align_ylabels()
    return figure


def draw_runs(time: np.ndarray, panels: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Draw, for each name, the rows of a median and its band, and those of some runs."""
    figure, axes = grid(len(panels))
    for ax, (name, ((median, *band), runs)) in zip(axes, panels.items(), strict=True):
        ax.plot(time, median, color=BLUE, label="median")
        ax.fill_between(time, *band, color=BLUE, alpha=0.2, lw=0, label="95 % of runs")
        ax.plot(time, runs.T, color=GREY, lw=0.5, alpha=0.6, zorder=1)[0].set_label("single runs")
        ax.set_ylabel(literal(name))
    legend(figure)
    figure.align_ylabels()
    return figure


def extend(figure: Figure, forecast: Panel) -> None:
    """Add a forecast to the panel of its name, if there is one."""
    for ax in (ax for ax in figure.axes if ax.get_ylabel() == literal(forecast.name)):
        assert forecast.band is not None
        bottom, top = ax.get_ylim()
        ax.plot(forecast.time, forecast.estimate, color=GREEN, label="forecast")
        ax.fill_between(forecast.time, *forecast.band, color=GREEN, alpha=0.2, lw=0)
        reach = top - bottom  # a band that keeps widening must not squash the counts
        low, high = forecast.band[0].min(), forecast.band[1].max()
        ax.set_ylim(np.clip(low, bottom - reach, bottom), np.clip(high, top, top + reach))
    figure.legends.clear()
    legend(figure)


def _draw_panel(ax: Axes, panel: Panel) -> None:
    ax.set_ylabel(literal(panel.name))
    if panel.truth is not None:
        ax.plot(panel.time, panel.truth, color=GREY, label="truth")
    style = "-" if panel.truth is None else "--"
    ax.plot(panel.time, panel.estimate, style, color=BLUE, label="estimate")
    if panel.counts is not None:
        ax.plot(panel.time, panel.counts, "o", color=GREY, markersize=3, label="counts")
    if panel.hidden is not None:
        ax.plot(*panel.hidden, "x", color=ORANGE, markersize=4, label="truth, not used")
    if panel.band is not None:
        low, high = ax.get_ylim()
        ax.fill_between(panel.time, *panel.band, color=BLUE, alpha=0.2, lw=0, label="95 % band")
        # A wide prior at the start should not squash the rest of the series.
        bottom, top = ax.get_ylim()
        typical = np.quantile(panel.band[0], 0.1), np.quantile(panel.band[1], 0.9)
        low, high = min(low, typical[0]), max(high, typical[1])
        if ax.dataLim.y0 >= 0:
            bottom = max(bottom, -0.02 * high)  # no room for negative populations
        ax.set_ylim(max(bottom, low - (high - low) / 4), min(top, high + (high - low) / 4))
