"""The levels of noise, as a function of the parameters, the time and the columns of the data."""

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend import equations
from ecoobs.graph.graph import Graph, Lowered
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.switching.knots import knots
from ecoobs.statespace.data.counts import Counts, filled
from ecoobs.statespace.data.time_grid import TimeGrid
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise, deviation, deviations, entries

Texts = tuple[str | None, ...]

_QUADRATURE_ERROR = 0.01  # in the variance that the process noise adds between two knots
_MOST_BISECTIONS = 5


@dataclass(frozen=True, eq=False)
class Levels:
    """A standard deviation for each of n states, then each output: a number, times any text.

    The texts read the parameters `names` and the `columns`, which may include the time t. Their
    values at the rows of the data are in `table`: once for the states, and again for the outputs.
    """

    n: int
    numbers: np.ndarray
    texts: Texts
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
        levels = functools.partial(cls, model.nstates, numbers, texts, names, values)
        if counts is None or not columns:
            if any(texts):
                deviations(noise, model)  # which refuses a column, and a negative level
            return levels((), np.empty((1, 0)))
        if missing := [name for name in columns if name not in (*counts.covariates, "t")]:
            raise ArgumentError(
                f"The noise reads {listing(missing)}, which is no parameter of the model. Give its "
                f"values at the times, as in inputs={{{missing[0]!r}: [...]}}."
            )
        raw = np.column_stack([{**counts.covariates, "t": counts.times}[k] for k in 2 * columns])
        levels(columns, raw)._check(model, counts)
        return levels(columns, np.column_stack([np.nan_to_num(filled(v), nan=1) for v in raw.T]))

    def on_grid(self, grid: TimeGrid, discrete: bool) -> np.ndarray:
        """Give the `table` by step. The states read the earlier row, at the step's own time."""
        if not (k := len(self.columns)):
            return self.table
        earlier, later = grid.data_rows()
        table = np.hstack([self.table[earlier, :k], self.table[later, k:]])
        if "t" in self.columns:
            table[:, self.columns.index("t")] = grid.noise_times(discrete)
        return table

    def variances(
        self, numbers: np.ndarray, values: np.ndarray, table: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give q and r, as (runs, rows of the table, size), for rows of numbers and of values."""
        variances = (numbers[:, None] * self.of_texts(values, table)) ** 2
        return variances[..., : self.n], variances[..., self.n :]

    def of_texts(self, values: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Give the texts for rows of parameter values, as (runs, rows, states + outputs)."""
        runs, rows = len(values), len(table)
        if not any(self.texts):
            return np.ones((runs, 1, len(self.texts)))
        sd, _ = self._kernel.sweep(
            values.repeat(rows, axis=0), np.tile(table, (runs, 1)), self.numbers
        )
        return sd.reshape(runs, rows, -1)

    def pull_back(
        self, numbers: np.ndarray, values: np.ndarray, table: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn a gradient in the variances by step into those in the numbers and the values."""
        (texts,) = self.of_texts(values[None], table)
        gradient = gradient if self.columns else gradient.sum(axis=0, keepdims=True)
        in_numbers = 2 * numbers * (texts**2 * gradient).sum(axis=0)
        if not self.names:
            return in_numbers, np.zeros(0)
        _, in_values = self._kernel.sweep(values, table, 2 * numbers**2 * texts * gradient)
        return in_numbers, in_values.sum(axis=0)

    def knots(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Add the times at which the process noise jumps, and those that its changes need.

        The distinct `times` are those of these `rows` of the data.
        """
        if "t" not in self.columns or not any(self.texts[: self.n]) or len(times) < 2:
            return times
        graph = _process_graph(self.texts[: self.n], self.names, self.columns)
        system, columns = Lowered(graph, self.values, self.names), self.table[rows, : graph.nu]
        found = knots(system, times, np.zeros(self.n), columns, (), times).times
        for _ in range(_MOST_BISECTIONS):
            held = self.table[rows[times.searchsorted(found[:-1], "right") - 1]]
            if not (is_coarse := self._is_coarse(found, held)).any():
                break
            found = np.union1d(found, (found[:-1] + np.diff(found) / 2)[is_coarse])
        return found

    def _is_coarse(self, edges: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Tell in which intervals two steps would add the wrong variance, by Gauss's quadrature.

        The error of the integration cannot show this, so no halving would mend it.
        """
        (nodes, weights), lengths = np.polynomial.legendre.leggauss(5), np.diff(edges)
        # The last two are the `noise_times` of two steps, which have 5/6 and 1/6 of the weight.
        times = edges[:-1, None] + lengths[:, None] * [*(1 + nodes) / 2, 0.4, 1 - 5e-5]
        table = table.repeat(times.shape[1], axis=0)
        table[:, self.columns.index("t")] = times.ravel()
        q = self.of_texts(self.values[None], table)[0, :, : self.n].reshape(*times.shape, -1) ** 2
        right, taken = weights / 2 @ q[:, :-2], (5 * q[:, -2] + q[:, -1]) / 6
        allowed = _QUADRATURE_ERROR * np.maximum(right, lengths @ right / lengths.sum() / 2)
        return (np.abs(taken - right) > allowed).any(axis=1)

    @property
    def _kernel(self) -> Kernel:
        return _kernel(self.n, self.texts, self.names, self.columns)

    def _check(self, model: Model, counts: Counts) -> None:
        """Refuse a level that is missing or negative in a row that needs it."""
        (sd,), n = self.of_texts(self.values[None], self.table), self.n
        needed = np.hstack([np.ones((len(sd), n), dtype=bool), ~np.isnan(counts.y)])
        needed[-1, :n] = False
        if (bad := needed & ~((sd >= 0) & (sd < np.inf))).any():
            row, i = np.argwhere(bad)[0]
            kind = "process" if i < n else "measurement"
            name = (model.state_labels + model.output_labels)[i]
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


def names_in(noise: Noise | None) -> list[str]:
    """Give all that a noise reads for any model, the time too."""
    kinds = () if noise is None else (noise.process, noise.measurement)
    given: list[Any] = [e for k in kinds for e in (k.values() if isinstance(k, dict) else [k])]
    return _variables([_as_equation(sd) for sd in map(deviation, given) if isinstance(sd, str)])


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


def _evaluated(texts: Texts, names: tuple[str, ...], t: ca.SX, symbols: ca.SX) -> ca.SX:
    scope = {k: v for k, v in zip(names, symbols.elements(), strict=True) if k != "t"}
    return equations.evaluate([text or "1" for text in texts], t, scope)


@functools.lru_cache(maxsize=64)
def _kernel(n: int, texts: Texts, names: tuple[str, ...], columns: tuple[str, ...]) -> Kernel:
    values, seed = ca.SX.sym("values", len(names)), ca.SX.sym("seed", len(texts))
    rows, parts = [ca.SX.sym("row", len(columns)) for _ in range(2)], []
    for own, row in zip((texts[:n], texts[n:]), rows, strict=True):
        t = row[columns.index("t")] if "t" in columns else ca.SX(0)
        parts.append(_evaluated(own, names + columns, t, ca.vertcat(values, row)))
    sd = ca.vertcat(*parts)
    return Kernel.of([values, ca.vertcat(*rows), seed], [sd, ca.gradient(ca.dot(seed, sd), values)])


@functools.lru_cache(maxsize=64)
def _process_graph(texts: Texts, names: tuple[str, ...], columns: tuple[str, ...]) -> Graph:
    """Give the texts as the update of a graph, whose inputs are the columns."""

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        return _evaluated(texts, names + columns, t, ca.vertcat(p, u)), ca.SX(0, 1)

    return Graph(len(texts), len(columns), len(names), build)
