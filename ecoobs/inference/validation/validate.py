"""Hiding counts, recovering them, and saying how well that went."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ecoobs.errors import ArgumentError, plural, quiet, require_known
from ecoobs.inference.posterior.infer import infer, named_models
from ecoobs.inference.posterior.posterior import Posterior
from ecoobs.inference.results.plot import chosen_series
from ecoobs.inference.validation.held_out import RANGE, REGRESSION, HeldOut, TooFew
from ecoobs.plotting import courses
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.parameters.replicates import naming, split
from ecoobs.support import report
from ecoobs.support.columns import column_for
from ecoobs.systems.model import Model

_MARGIN = 0.05  # of skill, within which two predictions are alike
_MOST_PANELS = 8
_MODEL = "model"


@dataclass(frozen=True, eq=False, repr=False)
class Validation(report.Report):
    """The result of `validate`.

    Attributes
    ----------
    skill : float
        1 is perfect, and 0 no better than quoting the usual range of the counts.
    in_band : float
        The share of the hidden counts within the 95 % band of a count.
    verdict : str
        What these mean, in plain words.
    scores : DataFrame
        The ``skill``, ``in_band`` and ``loss`` of the model, of the usual range and, if something
        else is counted, of a lagged regression on that.
    hidden : DataFrame
        Each hidden ``count``, with its ``predicted`` median and the ``lower`` and ``upper`` end.
    posterior : Posterior
        What `infer` made of the counts that it was shown.
    """

    skill: float
    in_band: float
    verdict: str
    scores: pd.DataFrame
    hidden: pd.DataFrame
    posterior: Posterior
    _name: str
    _panels: dict[Hashable, dict[str, courses.Panel]]  # by series, and then by title

    def plot(self, series: Any = None) -> Figure:
        """Plot the hidden counts against each prediction or, with `by`, against the model's.

        Parameters
        ----------
        series : label or list, optional
            With `by`, those to show. By default the first eight.
        """
        by, labels = self.posterior._sources.by, [*self._panels]
        chosen = chosen_series(by, labels, series, _MOST_PANELS)
        panels = {k: v for i in chosen for k, v in self._panels[labels[i]].items()}
        figure = courses.draw(
            [*panels.values()],
            time_label=str(self.hidden.index.names[-1] or "time"),
            calendar=self.posterior._calendar,
            same_scale=by is None,
        )
        for ax, title in zip(figure.axes, panels, strict=True):
            ax.set_title(courses.literal(title), loc="left", fontsize="medium")
        if series is None:
            courses.say_left_out(figure, len(chosen), len(labels), "series=[...]")
        return figure

    def __str__(self) -> str:
        index, rows = self.hidden.index, [["", "skill", "in the 95 % band"]]
        times = np.sort(index.get_level_values(-1).to_numpy(dtype=float))
        for label, row in self.scores.iterrows():
            rows.append([str(label), f"{row.skill:.2f}", f"{100 * row.in_band:.0f} %"])
        title = f"Hid {plural(len(times), 'count')} of {self._name}, time {times[0]:.10g} to "
        where = f", in {len(index.unique(0))} series" if index.nlevels > 1 else ""
        lines = [f"{title}{times[-1]:.10g}{where}.", report.table(rows)]
        return "\n".join([*lines, textwrap.fill(self.verdict, 88)])


def validate(
    plant: control.InputOutputSystem | Mapping[str, Any] | Sequence[Any],
    data: pd.DataFrame,
    hide: str,
    *,
    start: float | None = None,
    by: Hashable = None,
    **options: Any,
) -> Validation:
    """Hide the later counts of one species, recover them with `infer`, and score the answer.

    Parameters
    ----------
    plant, data
        As for `infer`. Models that ``eo.models`` scaled to the counts are scaled anew, without the
        hidden ones. Empty rows before the first count are left out, unless the model has inputs or
        is given a start.
    hide : str
        An output. Or a state that the model does not observe: none of its counts is then used, and
        they are compared with the band of the state, which has no counting error.
    start : float, optional
        The time from which to hide it. By default half-way through the rows that have a count or,
        if its own counts lie mostly on one side of that, half-way through those.
    by : str, optional
        The column that tells replicate series apart. Each that has enough counts is checked, beside
        its own baselines, and the scores are over all the hidden counts.
    **options
        Further arguments of `infer`.

    Notes
    -----
    The loss is the mean pinball loss of the 2.5, 50 and 97.5 % points of the predicted count, on
    the scale ``log(count/mean + 0.02)``, for a mean that outliers cannot sway. The skill is 1 less
    its ratio to the loss of the same three quantiles of the counts that were shown.
    """
    models, is_pool = named_models(plant), isinstance(plant, Mapping | list | tuple)
    first = next(iter(models.values()))
    require_known(
        "state or output", [hide], [*dict.fromkeys(first.output_labels + first.state_labels)]
    )
    by, tables = (None, dict[Hashable, Any]({None: data})) if by is None else split(data, by)
    series, refusals = dict[Hashable, HeldOut](), list[TooFew]()
    for label, table in tables.items():
        try:
            with naming(by, label):
                if not any(_has_history(each, options) for each in models.values()):
                    table = tables[label] = _from_first_count(table, models.values(), hide)
                series[label] = HeldOut.of(first, table, hide, start)
            tables[label] = series[label].table
        except TooFew as error:  # it still informs the parameters
            refusals.append(error)
    if not series:
        raise refusals[0]
    table = together = tables[None] if by is None else pd.concat(tables.values())
    if by is not None and by not in table:
        table = pd.concat(tables, names=[by])

    rescaled = {name: _rescaled(model, together) for name, model in models.items()}
    found = infer(rescaled if is_pool else next(iter(rescaled.values())), table, by=by, **options)
    if hide in found.predicted:
        bands = found.predicted, found.predicted_lower, found.predicted_upper
    else:
        bands = found.states, found.lower, found.upper
    predictions = {
        label: {_MODEL: np.array([b[hide] if by is None else b[hide].loc[label] for b in bands])}
        | each.baselines()
        for label, each in series.items()
    }
    own = {label: each.scores(predictions[label]) for label, each in series.items()}
    frames = {label: each.frame(predictions[label][_MODEL]) for label, each in series.items()}
    hidden = frames[None] if by is None else pd.concat(frames, names=[by])
    # A baseline that some series lacks is left out, since it would be scored on other counts.
    totals = pd.DataFrame(sum(own[k] * (len(frames[k]) / len(hidden)) for k in series)).dropna()
    totals = totals.loc[[k for k in (_MODEL, RANGE, REGRESSION) if k in totals.index]]
    if not (usual := totals["loss"][RANGE]):
        raise ArgumentError(f"The counts of {hide} never change, so there is nothing to recover.")
    totals.insert(0, "skill", 1 - totals["loss"] / usual)
    panels: dict[Hashable, dict[str, courses.Panel]] = {label: {} for label in series}
    for label, each in series.items():
        if by is None:
            for k, row in totals.iterrows():
                title = f"{k}: skill {row.skill:.2f}, {100 * row.in_band:.0f} % in band"
                panels[label][title] = each.panel(predictions[label][str(k)])
        else:
            share = own[label]["in_band"][_MODEL]
            title = f"{by} {courses.series_name(label)}: {100 * share:.0f} % in band"
            panels[label][title] = each.panel(predictions[label][_MODEL])
    held = float(totals["in_band"][_MODEL])
    return Validation(
        skill=float(totals["skill"][_MODEL]),
        in_band=held,
        verdict=_verdict(hide, dict(totals["skill"]), held, len(hidden)),
        scores=totals,
        hidden=hidden,
        posterior=found,
        _name=hide,
        _panels=panels,
    )


def _has_history(model: Model, options: Mapping[str, Any]) -> bool:
    """Tell whether rows before the first count say something: they have a start, or inputs."""
    carried = model.defaults.get("initial") if model._scaled_to is None else None
    return bool(model.ninputs or carried or options.get("initial") is not None)


def _from_first_count(data: Any, models: Collection[Model], hide: str) -> Any:
    """Leave out the empty rows before the first count. They would only move the default start."""
    with quiet():  # infer reads them again, and warns
        first = Counts.of(next(iter(models)), data).counted_times[0]
    times = data.index.to_numpy(dtype=float)
    if isinstance(data, pd.DataFrame):
        names = [*dict.fromkeys([hide, *(k for model in models for k in model.output_labels)])]
        for name in names:
            if (column := column_for(data, name, names)) is not None:
                first = times[~np.isnan(column)].min(initial=first)
    return data[times >= first]


def _rescaled(model: Model, table: pd.DataFrame) -> Model:
    """Keep the hidden counts out of priors that were set from the counts."""
    return model if model._scaled_to is None else model._scaled_to(table)


def _verdict(name: str, skills: Mapping[str, float], held: float, count: int) -> str:
    skill, rival = skills[_MODEL], skills.get(REGRESSION)
    if skill < _MARGIN:
        worse = "worse" if skill < -_MARGIN else "about as good"
        words = [
            f"The answer is no better than guessing: next to quoting the usual range of {name}, it "
            f"is {worse}. Do not rely on it where {name} is not counted."
        ]
    else:
        degree = "a little" if skill < 0.2 else "clearly" if skill < 0.5 else "much"
        words = [f"The answer is {degree} better than quoting the usual range of {name}."]
    if rival is not None and max(skill, rival) >= _MARGIN:
        if abs(skill - rival) < _MARGIN:
            words.append("A regression on the other counts does as well.")
        else:
            words.append(
                f"A regression on the other counts does {'worse' if rival < skill else 'better'}."
            )
    inside = f"{round(held * count)} of the {count} hidden counts"
    if held < 0.95 - 2 * np.sqrt(0.95 * 0.05 / count):
        words.append(f"Its 95 % band is too narrow: it held only {inside}.")
    else:
        words.append(f"Its 95 % band held {inside}.")
    if count < 15:
        words.append("So few counts make this a rough check.")
    return " ".join(words)
