"""The first state of each run: as it is given, or a joint draw from an estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.pulses import resolution
from ecoobs.inference.results.base import Inferred
from ecoobs.loops.trials.parts import Parts
from ecoobs.statespace.parameters.replicates import naming
from ecoobs.support.series import median_gap
from ecoobs.systems.blocks import state_vector
from ecoobs.systems.lags import free_delays
from ecoobs.systems.model import Model


def starts_of(
    parts: Parts,
    given: Any,
    time: float,
    columns: np.ndarray | None,
    series: pd.Series | None,
    params: Mapping[str, np.ndarray],
    runs: int,
) -> np.ndarray:
    """Give each run's first state. A past that is a function is read at the run's own delays."""
    system, plant, own = parts.whole, parts.plant, None
    if columns is not None:
        if isinstance(given, Inferred) and system.nstates > plant.nstates:
            raise ArgumentError(
                "An estimate gives only the plant's start. Give a list with a part for each block, "
                "as in [found, {}]."
            )
        pieces = list(given) if isinstance(given, list | tuple) else [given]
        # Another block that is given an estimate starts from its median.
        for i, piece in reversed(list(enumerate(pieces))):
            if isinstance(piece, Inferred):
                own = _states_at(plant, piece, time, columns, series)
                pieces[i] = np.median(own, axis=0)
        given = pieces[0] if len(pieces) == 1 else pieces
    delays = sorted(free_delays(plant._definition.chains) & {*params})
    each = pd.DataFrame({k: params[k] for k in delays}).to_dict("records") if delays else [{}]
    rows = np.array([state_vector(system, given, "initial_state", values) for values in each])
    starts = np.array(np.broadcast_to(rows, (runs, rows.shape[1])))
    if own is not None and np.array_equal(starts[0, parts.states], np.median(own, axis=0)):
        starts[:, parts.states] = own
    return starts


def _states_at(
    plant: Model, found: Inferred, time: float, columns: np.ndarray, series: pd.Series | None
) -> np.ndarray:
    """Give the plant's states in some of a result's joint draws."""
    sources, x = found._sources, np.empty((len(columns), plant.nstates))
    for label, source, scope in zip(sources.labels, sources.members[0], found._scopes, strict=True):
        runs = np.arange(len(x)) if sources.by is None else np.flatnonzero(series == label)
        if not runs.size:
            continue
        with naming(sources.by, label):
            row = _row_at(source.rows.times, time)
        for i, (name, present) in enumerate(
            zip(plant.state_labels, plant._layout.sources, strict=True)
        ):
            if name in found.states:
                x[runs, i] = scope[name][columns[runs] % len(scope[name]), row]
            elif name in plant._resting or present != i:  # an exosystem at rest, or a lag
                x[runs, i] = plant._resting.get(name, x[runs, present])
            else:
                raise ArgumentError(
                    f"The plant has {name}, but the start has only {listing(found.states)}."
                )
    if (broken := ~np.isfinite(x).all(axis=1)).any():
        raise ArgumentError(
            f"{100 * broken.mean():.2g} % of the draws have broken down by time {time:.10g}. "
            "Start earlier."
        )
    return x


def _row_at(times: np.ndarray, time: float) -> int:
    """Give the last row at a time, or refuse a time that has none."""
    rows = np.flatnonzero(np.abs(times - time) <= resolution(time, median_gap(times)))
    if rows.size:
        return int(rows[-1])
    advice = "Use its .forecast(timepts) for a later start." if time > times[-1] else ""
    if times[0] < time < times[-1]:
        before, after = times[times < time][-1], times[times > time][0]
        advice = f"The nearest are {before:.10g} and {after:.10g}; or add an empty row to the data."
    raise ArgumentError(
        f"timepts starts at {time:.10g}, which is not among the times of the start, from "
        f"{times[0]:.10g} to {times[-1]:.10g}. {advice}".rstrip()
    )
