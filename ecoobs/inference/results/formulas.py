"""Formulas and conditions in text, evaluated over many draws."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError
from ecoobs.graph.frontend import equations
from ecoobs.graph.kernel import Kernel


def evaluated(text: str, values: Mapping[str, Any], subject: str) -> np.ndarray:
    """Evaluate text in the names of arrays that broadcast together. The time is the entry "t"."""
    equations.check(text, values, subject)
    names = [name for name in equations.parse(text).variables if name in values or name != "pi"]
    if "t" in names and "t" not in values:
        raise ArgumentError(f"The formula for {subject} cannot use the time t.")
    symbols = ca.SX.sym("values", len(names) + 1)
    scope = dict(zip(names, symbols.elements(), strict=False))
    kernel = Kernel.of([symbols], [equations.evaluate([text], ca.SX(0), scope)])
    shape = np.broadcast_shapes(*(np.shape(each) for each in values.values()))
    columns = [np.broadcast_to(each, shape).ravel() for each in (*(values[k] for k in names), 0.0)]
    return kernel.sweep(np.column_stack(columns))[0].reshape(shape)


def risk(condition: str, values: Mapping[str, Any], index: pd.Index) -> pd.Series:
    """Give the share of runs in which a condition has held by each time.

    The values broadcast to (runs, times). It does not hold where it reads a run that broke down.
    """
    holds = evaluated(condition, values, "the risk")
    for name in {*equations.parse(condition).variables} & values.keys():
        holds = np.where(np.isnan(values[name]), 0, holds)
    if not np.isin(holds, (0, 1)).all():
        raise ArgumentError(f'A risk needs a condition, such as "N < 20", not {condition!r}.')
    return pd.Series(np.maximum.accumulate(holds, axis=1).mean(axis=0), index, name=condition)
