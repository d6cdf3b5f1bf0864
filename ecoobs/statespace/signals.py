"""The outputs and the disturbed parameters that go with states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ecoobs.graph.frontend.lowering import lower
from ecoobs.statespace.data.counts import Counts
from ecoobs.systems.model import Model
from ecoobs.systems.runs.simulation import outputs_along


def signals(
    model: Model, rows: Counts, x: np.ndarray, params: Mapping[str, np.ndarray] | None = None
) -> dict[str, Any]:
    """Name all that a condition may read, for states (runs, rows, n) and `params` by run."""
    runs, length, _ = x.shape
    t, u = np.tile(rows.times, runs)[:, None], np.tile(rows.u, (runs, 1))
    values: dict[str, Any] = {name: model.params[name] for name in model._scalars}
    values |= {name: each[:, None] for name, each in (params or {}).items()}
    for source in (model, model._courses()) if model.disturbances else (model,):
        system = lower(source._between_pulses, live=params or ())
        p = np.tile(system.values, (runs, 1))
        for name, each in (params or {}).items():
            p[:, system.slots_of(name)] = each[:, None]
        (y,) = system.graph.output.sweep(t, x.reshape(len(t), -1), u, p.repeat(length, axis=0))
        values |= zip(source.output_labels, y.T.reshape(-1, runs, length), strict=True)
    values |= zip(model.input_labels, rows.u.T, strict=True)
    return values | dict(zip(model.state_labels, np.moveaxis(x, 2, 0), strict=True), t=rows.times)


def changed_parameters(model: Model, times: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Give the course of each disturbed parameter along rows of states."""
    if not model.disturbances:
        return np.empty((len(times), 0))
    return outputs_along(lower(model._courses()), times, x, u, list(model.disturbances))
