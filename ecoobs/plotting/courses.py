"""Time series: a panel for each quantity, with its truth, estimate, band and counts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ecoobs.plotting import dates, scales

# Safe for colour-blind readers.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#333333"

_MOST_PANELS = 9
_LARGEST = 1e100  # Matplotlib overflows near the largest float, and leaves a gap at infinity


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
    forecast: np.ndarray | None = None  # rows of times, medians and, with a band, its two ends


def selection(names: Sequence[str]) -> list[str]:
    """Thin a long list out evenly, to what fits on a page."""
    picks = np.linspace(0, len(names) - 1, min(len(names), _MOST_PANELS))
    return [names[round(i)] for i in picks]


def say_left_out(
    figure: Figure, shown: int, total: int, way: str = "names=[...]", what: str = "panels"
) -> None:
    """Say above the panels how many more there are, if any, and which argument gives them."""
    if shown < total:
        fact = f"{shown} of {total} {what} are shown, and {total - shown} left out."
        figure.suptitle(f"{fact} Choose with {way}.", fontsize="medium", color=GREY)


def series_name(label: object) -> str:
    """Write the label of a series: the site 2, though its column holds floats."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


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
    labels = sorted(entries, key=lambda label: label == "forecast")
    handles, columns = [entries[label] for label in labels], 4 + (len(labels) == 5)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def draw(
    panels: Sequence[Panel],
    error: tuple[np.ndarray, np.ndarray] | None = None,
    time_label: str = "time",
    calendar: dates.Calendar | None = None,
    *,
    allow_log: bool = True,
    same_scale: bool = False,
) -> Figure:
    """Draw the panels, and after them the error on a log scale if there is one."""
    figure, axes = grid(len(panels) + (error is not None), time_label)
    for ax, panel in zip(axes, panels, strict=False):
        _draw_panel(ax, panel)
        _scale(panels[0] if same_scale else panel, allow_log).apply(ax)
    if error is not None:
        time, size = error
        axes[-1].plot(time, np.where(size > 0, size, np.nan), color=ORANGE)
        axes[-1].set(ylabel="error", yscale="log" if (size > 0).any() else "linear")
    ahead = [panel.forecast[0] for panel in panels if panel.forecast is not None]
    return _finished(figure, [*(panel.time for panel in panels), *ahead], calendar)


def draw_runs(
    time: np.ndarray,
    panels: Mapping[str, tuple[np.ndarray, np.ndarray]],
    calendar: dates.Calendar | None = None,
) -> Figure:
    """Draw, for each name, the rows of a median and its band, and those of some runs."""
    figure, axes = grid(len(panels))
    for ax, (name, (quantiles, runs)) in zip(axes, panels.items(), strict=True):
        median, *band = _drawable(quantiles)
        ax.plot(time, median, color=BLUE, label="median")
        ax.fill_between(time, *band, color=BLUE, alpha=0.2, lw=0, label="95 % of runs")
        lines = ax.plot(time, _drawable(runs).T, color=GREY, lw=0.5, alpha=0.6, zorder=1)
        lines[0].set_label("single runs")
        ax.set_ylabel(literal(name))
        # The band of runs is a result at every time, as a forecast's is: none of it is a prior.
        scales.choose([median], forecast=[median, *band, _drawable(runs)]).apply(ax)
    return _finished(figure, [time], calendar)


def _finished(
    figure: Figure, times: Sequence[np.ndarray], calendar: dates.Calendar | None
) -> Figure:
    """Label the shared time axis, and add the legend."""
    first = figure.axes[0]
    is_dated = calendar is not None and dates.fits(calendar, first.get_xlim())
    if calendar is not None:
        for ax in (ax for ax in figure.axes if ax.get_xlabel()):
            ax.set_xlabel("date" if is_dated else str(calendar))
    if calendar is not None and is_dated:
        dates.label(first, calendar)
    else:
        first.ticklabel_format(axis="x", useOffset=False)
        if all((time == np.rint(time)).all() for time in times):  # no year 1902.5
            first.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    legend(figure)
    figure.align_ylabels()
    return figure


def _drawable(values: Any) -> np.ndarray:
    return np.clip(values, -_LARGEST, _LARGEST)


def _scale(panel: Panel, allow_log: bool) -> scales.Scale:
    lines = [each for each in (panel.estimate, panel.truth) if each is not None]
    counts = [] if panel.counts is None else [panel.counts]
    if panel.hidden is not None:
        counts.append(panel.hidden[1])
    band = None if panel.band is None else [*_drawable(panel.band)]
    forecast = None if panel.forecast is None else [*_drawable(panel.forecast[1:])]
    return scales.choose(lines, counts, band, forecast, allow_log)


def _draw_forecast(ax: Axes, panel: Panel, forecast: np.ndarray) -> None:
    time, median, *band = forecast = _drawable(forecast)
    ax.plot(time, median, "-" if len(time) > 1 else "o", color=GREEN, label="forecast")
    if band:
        ax.fill_between(time, *band, color=GREEN, alpha=0.2, lw=0 if len(time) > 1 else 6)
    # Join it to the estimate, unless that would make up a course over a long gap.
    gaps = np.concatenate([np.diff(panel.time), np.diff(time)])
    if 0 < time[0] - panel.time[-1] <= 1.01 * gaps.max(initial=0):
        last = [each[-1] for each in (panel.time, panel.estimate, *(panel.band or ()))]
        time, median, *band = np.column_stack([_drawable(last), forecast[:, 0]])
        ax.plot(time, median, color=GREEN)
        if band:
            ax.fill_between(time, *band, color=GREEN, alpha=0.2, lw=0)
    ax.axvline(panel.time[-1], color=GREY, linestyle=":", lw=0.8)


def _draw_panel(ax: Axes, panel: Panel) -> None:
    ax.set_ylabel(literal(panel.name))
    if panel.forecast is not None:
        _draw_forecast(ax, panel, panel.forecast)
    if panel.truth is not None:
        ax.plot(panel.time, panel.truth, color=GREY, label="truth")
    style = "-" if panel.truth is None else "--"
    ax.plot(panel.time, panel.estimate, style, color=BLUE, label="estimate")
    if panel.counts is not None:
        ax.plot(panel.time, panel.counts, "o", color=GREY, markersize=3, label="counts")
    if panel.hidden is not None:
        ax.plot(*panel.hidden, "x", color=ORANGE, markersize=4, label="truth, not used")
    if panel.band is not None:
        band = _drawable(panel.band)
        ax.fill_between(panel.time, *band, color=BLUE, alpha=0.2, lw=0, label="95 % band")
