"""The levels of noise, as a function of the parameters and of the row."""

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend import equations
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.data.counts import Counts, filled
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise, deviation, deviations, entries


@dataclass(frozen=True, eq=False)
class Levels:
    """A standard deviation for each state, then each output: a number, times its text if any.

    The texts read the parameters `names` and the `columns`, whose values by row are in `table`.
    """

    numbers: np.ndarray
    texts: tuple[str | None, ...]
    names: tuple[str, ...]
    values: np.ndarray
    columns: tuple[str, ...]
    table: np.ndarray

    @classmethod
    def of(cls, model: Model, noise: Noise, counts: Counts | None) -> "Levels":
        """Read a noise with every level given."""
        given = [deviation(entry) for entry in entries(noise, model)]
        texts = tuple(_as_equation(sd) if isinstance(sd, str) else None for sd in given)
        numbers = np.array([1 if isinstance(sd, str) else sd for sd in given], dtype=float)
        read = _variables([text for text in texts if text])
        names = tuple(name for name in read if name in model._scalars and name != "t")
        values = np.array([model.params[name] for name in names], dtype=float)
        columns = tuple(name for name in read if name not in names)
        if counts is None or not columns:
            if any(texts):
                deviations(noise, model)  # which refuses a column, and a negative level
            return cls(numbers, texts, names, values, (), np.empty((1, 0)))
        raw = np.column_stack([{**counts.covariates, "t": counts.times}[k] for k in columns])
        cls(numbers, texts, names, values, columns, raw)._check(model, counts)
        table = np.column_stack([np.nan_to_num(filled(each), nan=1) for each in raw.T])
        return cls(numbers, texts, names, values, columns, table)

    def of_texts(self, values: np.ndarray) -> np.ndarray:
        """Give the texts for rows of parameter values, as (runs, rows or 1, states + outputs)."""
        runs, rows = len(values), len(self.table)
        if not any(self.texts):
            return np.ones((runs, 1, len(self.texts)))
        sd, _ = self._kernel.sweep(
            values.repeat(rows, axis=0), np.tile(self.table, (runs, 1)), self.numbers
        )
        return sd.reshape(runs, rows, -1)

    def pull_back(self, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the texts, by row, into one in the parameters."""
        if not self.names:
            return np.zeros(0)
        return self._kernel.sweep(values, self.table, gradient)[1].sum(axis=0)

    @property
    def _kernel(self) -> Kernel:
        return _kernel(self.texts, self.names, self.columns)

    def _check(self, model: Model, counts: Counts) -> None:
        """Refuse a level that is missing or negative in a row that needs it."""
        (sd,), n = self.of_texts(self.values[None]), model.nstates
        needed = np.hstack([np.ones((len(sd), n), dtype=bool), ~np.isnan(counts.y)])
        needed[-1, :n] = False
        if (bad := needed & ~((sd >= 0) & (sd < np.inf))).any():
            row, i = np.argwhere(bad)[0]
            kind, name = (
                "process" if i < n else "measurement",
                (model.state_labels + model.output_labels)[i],
            )
            read = [k for k in _variables([self.texts[i] or "0"]) if k in self.columns]
            raise ArgumentError(
                f"The {kind} noise of {name}, {self.texts[i]!r}, is "
                f"{'missing' if np.isnan(sd[row, i]) else f'{sd[row, i]:g}'} at time "
                f"{counts.times[row]:.10g}. Correct {listing(read, 'or')} in that row."
            )


def names_read(noise: Noise | None, model: Model) -> list[str]:
    """Give the parameters and columns that a noise reads for a model."""
    if noise is None or {type(noise.process), type(noise.measurement)} == {float}:
        return []
    complete = Noise(noise.process or 0, noise.measurement or 0, noise.scale)
    levels = map(deviation, entries(complete, model))
    texts = [_as_equation(sd) for sd in levels if isinstance(sd, str)]
    return [name for name in _variables(texts) if name != "t"]


def _as_equation(text: str) -> str:
    """Take text that is no equation for the name of a column, such as "SE (cpue)"."""
    for attempt in (text, equations.quote(text)):
        try:
            equations.parse(attempt)
        except ArgumentError as error:
            cause = error
        else:
            return attempt
    raise ArgumentError(f"Cannot read the noise level {text!r}. {cause}")


def _variables(texts: list[str]) -> list[str]:
    names = (name for text in texts for name in equations.parse(text).variables)
    return [name for name in dict.fromkeys(names) if name != "pi"]


@functools.lru_cache(maxsize=64)
def _kernel(texts: tuple[str | None, ...], names: tuple[str, ...], columns: tuple[str, ...]) -> Any:
    values, row = ca.SX.sym("values", len(names)), ca.SX.sym("row", len(columns))
    seed = ca.SX.sym("seed", len(texts))
    scope = dict(zip(names + columns, values.elements() + row.elements(), strict=True))
    sd = equations.evaluate([text or "1" for text in texts], ca.SX(0), scope)
    return Kernel.of([values, row, seed], [sd, ca.gradient(ca.dot(seed, sd), values)])
