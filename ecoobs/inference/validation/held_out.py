"""One series with the later counts of a species hidden, and what is scored against them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, option, plural, quiet
from ecoobs.inference.validation import scores
from ecoobs.plotting import courses
from ecoobs.statespace.data.counts import Counts
from ecoobs.support import arguments
from ecoobs.support.columns import column_for, column_label
from ecoobs.systems.model import Model

RANGE, REGRESSION = "usual range", "lagged regression"
_FEWEST = 5  # counts, both shown and hidden


class TooFew(ArgumentError):
    """A series has too few counts to show some and hide others."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The `counts` of `name`, of which those that are `scored` are missing from the `table`.

    The `others` are the outputs that are still counted then. A prediction is as in `scores`.
    """

    name: str
    table: pd.DataFrame
    rows: Counts
    counts: np.ndarray
    scored: np.ndarray
    others: list[np.ndarray]

    @classmethod
    def of(cls, model: Model, data: Any, name: str, start: float | None) -> "HeldOut":
        """Hide the counts from `start` on."""
        if isinstance(data, pd.Series):
            data = data.to_frame(model.output_labels[0] if data.name is None else data.name)
        with quiet():  # infer reads them again, and warns
            rows = Counts.of(model, data)
        table = data.iloc[np.argsort(data.index.to_numpy(dtype=float), kind="stable")].copy()
        if (counts := column_for(table, name, [name])) is None:
            raise ArgumentError(f"The data have no column for {name}, so there is nothing to hide.")
        counts, is_hidden = counts.copy(), _hidden_rows(name, rows, counts, start)
        table[column_label(table, name, [name])] = np.where(is_hidden, np.nan, counts)
        named = zip(model.output_labels, rows.y.T, strict=True)
        others = [y for k, y in named if k != name and np.isfinite(y[is_hidden]).any()]
        return cls(name, table, rows, counts, is_hidden & ~np.isnan(counts), others)

    @property
    def shown(self) -> np.ndarray:
        """The counts, with NaN for the hidden ones."""
        return np.where(self.scored, np.nan, self.counts)

    def baselines(self) -> dict[str, np.ndarray]:
        """Give the predictions that need no model."""
        found = {RANGE: scores.usual_range(self.shown)}
        if self.others:
            found[REGRESSION] = scores.lagged_regression(self.rows.times, self.shown, self.others)
        return found

    def scores(self, predictions: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Give each prediction's ``in_band`` and ``loss``."""
        scale, hidden = scores.ScoringScale.of(self.shown), self.counts[self.scored]
        rows = [
            (scores.in_band(each, hidden), scores.pinball(each, hidden, scale))
            for each in (whole[:, self.scored] for whole in predictions.values())
        ]
        return pd.DataFrame(rows, list(predictions), ["in_band", "loss"])

    def frame(self, prediction: np.ndarray) -> pd.DataFrame:
        """Set the hidden counts beside a prediction."""
        values = np.vstack([self.counts, prediction]).T
        return self.rows.frame(values, ["count", "predicted", "lower", "upper"])[self.scored]

    def panel(self, prediction: np.ndarray) -> courses.Panel:
        """Give the plot of a prediction, with the counts."""
        (middle, low, high), times = prediction, self.rows.times
        hidden = times[self.scored], self.counts[self.scored]
        return courses.Panel(self.name, times, middle, None, (low, high), self.shown, hidden)


def _hidden_rows(name: str, rows: Counts, counts: np.ndarray, start: Any) -> np.ndarray:
    counted = rows.times[~np.isnan(counts)]
    if len(counted) < 2 * _FEWEST:
        raise TooFew(
            f"The series is too short: {name} has {plural(len(counted), 'count')}, and a check "
            f"needs {_FEWEST} to show and {_FEWEST} to hide."
        )
    if start is None:
        times = rows.times[~np.isnan(counts) | ~np.isnan(rows.y).all(axis=1)]
        start = times[len(times) // 2]
        before = np.sum(counted < start)
        if min(before, len(counted) - before) < max(_FEWEST, len(counted) / 3):
            start = counted[len(counted) // 2]
    before = int(np.sum(counted < arguments.number(start, "start")))
    if min(before, len(counted) - before) < _FEWEST:
        raise TooFew(
            f"From time {start:.10g}, {plural(before, 'count')} of {name} would be shown and "
            f"{len(counted) - before} hidden. Choose a " + option("start") + f" that leaves "
            f"{_FEWEST} on each side."
        )
    return rows.times >= start
