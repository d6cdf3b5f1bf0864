"""The true values that a plot shows beside an estimate."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing
from ecoobs.support import arguments
from ecoobs.support.columns import column_for


def unused(true: Any, times: np.ndarray, seen: np.ndarray | None) -> Any:
    """Give true times and values without those that are the very counts that were used."""
    if true is None or seen is None:
        return true
    used = {*zip(times.tolist(), seen.tolist(), strict=True)}
    kept = np.array([pair not in used for pair in zip(*true, strict=True)]) & ~np.isnan(true[1])
    return (true[0][kept], true[1][kept]) if kept.any() else None


def truths_of(truth: Any, names: list[str]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Read ``truth=``: the times and the values of each name that it has."""
    if truth is None:
        return {}
    if isinstance(getattr(truth, "parameters", None), pd.DataFrame):
        truth = pd.concat([truth.states, truth.parameters], axis=1)
    table = truth.to_frame() if isinstance(truth, pd.Series) else truth
    if not isinstance(table, pd.DataFrame):
        raise ArgumentError(f"truth must be a DataFrame or a survey, not {type(truth).__name__}.")
    times = arguments.array(table.index.to_numpy(), "The time (the index of truth)")
    columns = {name: column_for(table, name, names) for name in names}
    if all(values is None for values in columns.values()):
        raise ArgumentError(f"truth has no column for any of {listing(names)}.")
    return {name: (times, values) for name, values in columns.items() if values is not None}
