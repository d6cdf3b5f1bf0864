"""The figure of a posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ecoobs.errors import ArgumentError, option, require_known, unknown
from ecoobs.inference.posterior.member import Member
from ecoobs.inference.results.truths import truths_of, unused
from ecoobs.plotting import courses
from ecoobs.statespace.initial_state import counted_states
from ecoobs.statespace.parameters.replicates import Replicates, split
from ecoobs.support import arguments


def plot(
    found: Any, member: Member, truth: Any, names: Sequence[str] | None, series: Any
) -> Figure:
    """Draw a panel for each name in each series. Another output shows its counts' band."""
    model, replicates = member.problem.model, member.problem.unknowns.replicates
    direct = {k: j for k, j in counted_states(model).items() if k in found.states}
    outputs = {
        k: j
        for j, k in enumerate(model.output_labels)
        if j not in direct.values() and k in found.predicted
    }
    if names is None:
        names = [
            *dict.fromkeys(
                [
                    *courses.selection(found._species),
                    *found.parameters,
                    *courses.selection(list(outputs)),
                ]
            )
        ]
    known = [*found.states, *found.parameters, *outputs]
    require_known("state, parameter or output", names := arguments.names(names, "names"), known)
    truths: dict[Any, Any] = (
        {None: truth} if truth is None or replicates.by is None else split(truth, replicates.by)[1]
    )
    edges, panels = np.cumsum([0, *(len(each.rows.times) for each in member.ensembles)]), []
    for i in _chosen(replicates, series, len(names)):
        label, rows, own = (
            replicates.labels[i],
            member.ensembles[i].rows,
            slice(edges[i], edges[i + 1]),
        )
        true_values = truths_of(truths.get(label), known)
        for name in names:
            if name in found.states or name in found.parameters:
                j, (middle, band) = direct.get(name), found._course(name)
            else:
                tables = found.predicted, found.predicted_lower, found.predicted_upper
                j, (middle, *band) = outputs[name], (each[name].to_numpy() for each in tables)
            seen = None if j is None or np.isnan(rows.y[:, j]).all() else rows.y[:, j]
            title = name if replicates.by is None else f"{name}[{label}]"
            true = unused(true_values.get(name), rows.times, seen)
            panels.append(
                courses.Panel(
                    title, rows.times, middle[own], None, (band[0][own], band[1][own]), seen, true
                )
            )
    return courses.draw(panels, time_label=str(rows.index.name or "time"))


def _chosen(replicates: Replicates, series: Any, panels: int) -> list[int]:
    labels = replicates.labels
    if series is None:
        return list(range(min(len(labels), max(10 // panels, 1))))
    if replicates.by is None:
        raise ArgumentError(
            "There is one series only, since infer was not given " + option("by") + "."
        )
    for label in (chosen := series if isinstance(series, list) else [series]):
        if label not in labels:
            raise unknown("series", label, labels)
    return [labels.index(label) for label in chosen]
