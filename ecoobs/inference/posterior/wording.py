"""The printed report of a posterior."""

import textwrap
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ecoobs.errors import listing, plural
from ecoobs.inference.posterior.member import Member
from ecoobs.support.report import table


def described(found: Any, parts: list[Member], is_forecast: bool) -> str:
    """Give the last states, each model's unknowns beside their priors, and the notes."""
    problem, rows = parts[0].problem, [each.rows for each in parts[0].sources]
    replicates, title = problem.unknowns.replicates, "Forecast" if is_forecast else "Posterior"
    if found.members:
        title += f" of {plural(len(found.members), 'model')}"
    if not is_forecast:
        outputs = listing(problem.model.output_labels)
        title += f" from {plural(replicates.count, 'count')} of {outputs}"
    first, last = min(each.times[0] for each in rows), max(each.times[-1] for each in rows)
    if replicates.by is None:
        cells = found._row_table(f"at {last:.10g}", -1)
    else:
        title += f" in {len(rows)} series"
        cells = [["at the end", "estimate", "95 % band"]]
        ends = np.cumsum([len(each.times) for each in rows]) - 1
        for label, end in zip(replicates.labels, ends, strict=True):
            cells += [[f"{k}[{label}]", *rest] for k, *rest in found._row_table("", end)[1:]]
    lines = [f"{title}, time {first:.10g} to {last:.10g}.", table(cells)]
    for i, (name, weight) in enumerate(() if is_forecast else found.weights.items()):
        if i < len(parts):
            heading = f"{name}, weight {weight:.2g}:" if found.members else "Unknowns:"
            lines += [heading, str(parts[i])]
        else:  # the regression, which has no unknowns to show
            lines.append(f"{name}, weight {weight:.2g}.")
    return "\n".join([*lines, *(textwrap.fill(note, 88) for note in found.notes)])


def attributed(notes: Mapping[Hashable, list[str]]) -> list[str]:
    """Give each note once, after the names of its models unless it is true of all."""
    found = []
    for note in dict.fromkeys(note for own in notes.values() for note in own):
        names = [name for name, own in notes.items() if note in own]
        found.append(note if len(names) == len(notes) else f"{listing(names)}: " + note)
    return found
