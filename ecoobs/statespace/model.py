"""The stochastic state-space model.

With z the states on their scales, and one step of the time grid from k - 1 to k::

    z[0] ~ N(m0, P0)                                   `initial`
    z[k] = φ(z[k-1] + √a w) + √b w',  w, w' ~ N(0, Q)  `transition`
    y[k] ~ p(y | h(z[k]))                              `observation`, `families`

For a map, φ is the map, a = 0 and b = 1. For a flow, φ is a Runge-Kutta step, and a and b are
Simpson's weights for the noise of ``dz = f dt + √Q dW``. A pulse is a step of its own, with
a = b = 0.
"""

import dataclasses
import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np
from scipy import special

from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.graph.graph import Lowered, reads
from ecoobs.graph.ode.flow_map import for_search
from ecoobs.graph.pulses import THROUGH_ZERO, TO_ZERO, Pulse, Pulsed, occurrences
from ecoobs.graph.switching.expressions import regularized
from ecoobs.graph.switching.knots import knots
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.data.time_grid import Intervals, TimeGrid
from ecoobs.statespace.families import (
    LOG_ROOT_TWO_PI,
    CensoredFamily,
    Family,
    NormalFamily,
    PoissonFamily,
)
from ecoobs.statespace.levels import Levels
from ecoobs.statespace.past import tying
from ecoobs.systems import lags
from ecoobs.systems.layout import Layout
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.counting import LogNormal, NegativeBinomial, Normal, Poisson
from ecoobs.systems.stochastic.covariance import lower_factor
from ecoobs.systems.stochastic.noise import Noise, correlations, counting_errors
from ecoobs.systems.stochastic.scales import Scaling
from ecoobs.systems.timebase import Map, TimeBase, timebase

MIXTURE = (np.arange(400) + 0.5) / 400  # the quantiles of an output that stand for all its draws
# The Cholesky factor of a correlation matrix, by rows; None for the identity.
Factor: TypeAlias = tuple[tuple[float, ...], ...] | None


class Structure(NamedTuple):
    """What, besides the graph, decides the code of a method. Compiled code is cached under it."""

    layout: Layout
    states: Scaling
    families: tuple[Family, ...]  # of the outputs
    time: TimeBase
    exact: bool  # whether some output has no measurement noise
    free: tuple[int, ...] = ()  # the slots of parameters that vary, and so may move a switch
    process_factor: Factor = None
    measurement_factor: Factor = None
    pulses: tuple[Pulse, ...] = ()  # of a flow; a map has its own within its steps

    @property
    def outputs(self) -> Scaling:
        """The scales of the outputs."""
        return Scaling(tuple(family.scale for family in self.families))

    @property
    def is_gaussian(self) -> bool:
        """Whether every count is Gaussian on its scale."""
        return all(family.is_normal for family in self.families)

    def count_loglik(
        self, loglik: float, y: np.ndarray, innovations: np.ndarray, variances: np.ndarray
    ) -> float:
        """Turn the log-likelihood on the scales into the log-density of the counts themselves."""
        # On the square-root scale a zero stands for all that is below it, so it has a chance.
        zeros = (y == 0) & [family == NormalFamily("sqrt") for family in self.families]
        zeros &= variances > 0
        sd = np.sqrt(variances[zeros])
        z = innovations[zeros] / sd
        of_zeros = special.log_ndtr(z) + z**2 / 2 + np.log(sd) + LOG_ROOT_TWO_PI
        return loglik + self.log_jacobian(y) + float(of_zeros.sum())

    def log_jacobian(self, y: np.ndarray) -> float:
        """Give what turns a log-likelihood on the scales into that of the counts themselves."""
        return float(
            sum(f.log_jacobian(each).sum() for f, each in zip(self.families, y.T, strict=True))
        )

    def encode(self, y: np.ndarray) -> np.ndarray:
        """Give rows of counts as the families take them."""
        if self.is_gaussian:
            return self.outputs.to(y.T).T
        return np.column_stack([f.encode(each) for f, each in zip(self.families, y.T, strict=True)])


class Batch(NamedTuple):
    """The numbers of many state-space models of one structure, with a first axis for the runs.

    `sd` and `level_params` take the place of the numbers and the values of its `Levels`.
    """

    prior: np.ndarray
    p: np.ndarray
    sd: np.ndarray
    level_params: np.ndarray


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """A model with its noise, as numbers.

    Attributes
    ----------
    system : Lowered
        The graph of f and h, and the parameters.
    structure : Structure
    prior : ndarray
        The mean m0 and the covariance P0, end to end.
    levels : Levels
        The sizes of the process noise and of the counting errors.
    """

    system: Lowered
    structure: Structure
    prior: np.ndarray
    levels: Levels

    @classmethod
    def of(
        cls,
        model: Model,
        noise: Noise,
        prior: np.ndarray,
        counts: Counts | None = None,
        free: Collection[str] = (),
        strict: bool = False,
    ) -> "StateSpaceModel":
        """Join a model, a noise with every level given, and the moments of the first state.

        The noise may read columns of the `counts`. The parameters `free` will be varied. Without
        counts there is no time grid to apply pulses on, so a flow that has any is refused. `strict`
        is as for `pulse_rule`.
        """
        levels, kinds = Levels.of(model, noise, counts), families(model, noise)
        if counts is not None and not np.isnan(counts.y).all():
            kinds = tuple(kind.simplest(y) for kind, y in zip(kinds, counts.y.T, strict=True))
        _, (r,) = levels.variances(levels.numbers[None], levels.values[None], levels.table)
        if free and (fixed := lags.fixed_delays(model._definition.chains) & {*free}):
            raise lags.fixed_delay(min(fixed))
        layout, states = model._layout, model._layout.scaling(noise.scale)
        live = (*free, *pulse_rule(noise, strict))
        if counts is None:
            system, pulses = Pulsed(lower(model, live=live))
        else:
            system, pulses = lower_pulsed(model, live=live)
            pulses = tying(system.graph, layout, states, prior, counts.times[0]) + pulses
        if free and model.dt:
            system = for_search(
                system, model.dt, [states.natural(prior[: model.nstates])], model._usual_u
            )
        slots = [i for i, name in enumerate(system.slots) if name in free]
        of_states, of_outputs = map(_factor, correlations(noise, model))
        structure = Structure(
            layout,
            states,
            kinds,
            timebase(model.dt),
            pulses=pulses,
            process_factor=of_states,
            measurement_factor=of_outputs,
            exact=not all(row[i] for i, row in enumerate(of_outputs or ()))
            or any(kind.is_exact(own).any() for kind, own in zip(kinds, r.T, strict=True)),
            free=tuple(slots) if system.graph.reads_time else (),
        )
        return cls(system._replace(graph=regularized(system.graph)), structure, prior, levels)

    @classmethod
    def from_state(
        cls,
        model: Model,
        noise: Noise,
        x: np.ndarray,
        rows: Counts,
        free: Collection[str] = (),
        strict: bool = False,
    ) -> "StateSpaceModel":
        """Give the model that starts at x exactly, to draw states and counts at these rows."""
        with np.errstate(divide="ignore", invalid="ignore"):
            prior = np.append(
                model._layout.scaling(noise.scale).to(x[:, None]), np.zeros(x.size**2)
            )
        counted = dataclasses.replace(
            rows, y=np.zeros_like(rows.y)
        )  # so that all errors are checked
        return cls.of(model, noise, prior, counted, free, strict)

    @functools.cached_property
    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances q of the process noise, and the dispersions r of the counts.

        If they read the time or columns of the data, they have a row for each of its rows.
        """
        return self._variances(self.levels.table)

    @property
    def q(self) -> np.ndarray:
        """The first of the `variances`."""
        return self.variances[0]

    @property
    def r(self) -> np.ndarray:
        """The second of the `variances`."""
        return self.variances[1]

    def _variances(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levels = self.levels
        (q,), (r,) = levels.variances(levels.numbers[None], levels.values[None], table)
        return (q, r) if levels.columns else (q[0], r[0])

    def level_table(self, grid: TimeGrid) -> np.ndarray:
        """Give what the levels read at each step; one empty row if they never change."""
        return self.levels.on_grid(grid, self.structure.time.discrete)

    def constants(self, grid: TimeGrid) -> tuple[np.ndarray, ...]:
        """Give the arguments p, q and r of the steps, for all at once or with a row for each."""
        return self.system.values, *self._variances(self.level_table(grid))

    def batch_constants(self, grid: TimeGrid, batch: Batch) -> tuple[np.ndarray, ...]:
        """Give the `constants` of many runs, as `Kernel.scan_batch` takes them."""
        variances = self.levels.variances(batch.sd, batch.level_params, self.level_table(grid))
        return batch.p[:, None], *variances

    def dispersions(self, batch: Batch) -> np.ndarray:
        """Give `r` for many runs, as (runs, rows or 1, outputs)."""
        return self.levels.variances(batch.sd, batch.level_params, self.levels.table)[1]

    def exact_outputs(self, model: Model, counts: Counts | None) -> list[str]:
        """Name the outputs that have no error, in some row of any `counts` that has them."""
        seen = np.ones((1, model.noutputs), dtype=bool) if counts is None else ~np.isnan(counts.y)
        own = zip(
            model.output_labels,
            self.structure.families,
            np.atleast_2d(self.r).T,
            seen.T,
            strict=True,
        )
        return [name for name, family, r, rows in own if (family.is_exact(r) & rows).any()]

    def as_batch(self) -> Batch:
        """Give the numbers as a batch of one run."""
        numbers = self.prior, self.system.values, self.levels.numbers, self.levels.values
        return Batch(*(each[None] for each in numbers))

    def run_of(self, batch: Batch, run: int) -> "StateSpaceModel":
        """Give the model with the numbers of one run."""
        prior, p, sd, values = (each[run] for each in batch)
        levels = dataclasses.replace(self.levels, numbers=sd, values=values)
        return StateSpaceModel(self.system._replace(values=p), self.structure, prior, levels)

    @property
    def initial_state(self) -> np.ndarray:
        """The median of the first state, in natural units."""
        return self.structure.states.natural(self.prior[: self.system.graph.nx])

    def count_quantiles(self, mean: np.ndarray, variance: Any, chances: np.ndarray) -> np.ndarray:
        """Give quantiles of the counts, as (chances, rows, outputs).

        The outputs are equal mixtures of Gaussians, with moments (rows, components, outputs).
        """
        mean = np.where(np.isneginf(mean), -800, mean)  # the logarithm of an extinct population
        mean, variance, r = np.broadcast_arrays(mean, variance, np.atleast_2d(self.r)[:, None])
        found = [
            family.quantiles(mean[..., j], variance[..., j], r[..., j], chances)
            for j, family in enumerate(self.structure.families)
        ]
        return np.stack(found, axis=-1)

    def intervals(self, counts: Counts) -> Intervals:
        """Give the rows of the data with the knots between them, from which the steps are cut."""
        time, pulses = self.structure.time, self.structure.pulses
        if isinstance(time, Map):
            reads_time = self.system.graph.reads_time or "t" in self.levels.columns
            found = Intervals.of_map(counts, time, reads_time)
            return found.with_pulses(*occurrences(pulses, found.times), counts)
        (times, rows), x = np.unique(counts.times, return_index=True), self.initial_state
        grid = knots(
            self.system,
            self.levels.knots(times, rows),
            x,
            counts.u[rows],
            self.structure.free,
            times,
        )
        when, which = occurrences(pulses, times)
        added = np.setdiff1d(np.append(grid.times, when), times)
        return Intervals.of_flow(counts, added).with_pulses(when, which, counts)


def pulse_rule(noise: Noise, strict: bool) -> tuple[str, ...]:
    """Give the `live` name that says what a pulse leaves if it takes more than there is.

    On the linear scale that is a negative value, as noise can leave one too. A method that follows
    a single course is `strict`, and refuses it as `simulate` does.
    """
    if noise.scale != "linear":
        return (TO_ZERO,)
    return () if strict else (THROUGH_ZERO,)


def correlated(factor: Factor, normal: Any) -> Any:
    """Turn independent standard normals, in columns, into correlated ones."""
    return normal if factor is None else np.array(factor) @ normal


def noise_root(factor: Factor, variances: Any, xp: Any) -> Any:
    """Give a matrix G such that ``G Gᵀ`` is the covariance of a noise."""
    sd = xp.diag(xp.sqrt(variances))
    return sd if factor is None else sd @ np.array(factor)


def _factor(correlation: np.ndarray) -> Factor:
    if np.count_nonzero(correlation) == len(correlation):
        return None
    return tuple(map(tuple, lower_factor(correlation).tolist()))


def families(model: Model, noise: Noise) -> tuple[Family, ...]:
    """Give the family of each output."""
    found = list[Family]()
    errors = counting_errors(noise, model)
    for j, error in enumerate(errors):
        if isinstance(error, Poisson | NegativeBinomial):
            # The filters linearise on this scale, so take the states' own where that is exact.
            graph = lower(model._between_pulses).graph
            is_linear = not reads(ca.gradient(graph.h[j], graph.x), graph.x).any()
            found.append(
                PoissonFamily(noise.scale if is_linear else "log", not isinstance(error, Poisson))
            )
        elif isinstance(error, LogNormal):
            found.append(
                NormalFamily("log") if error.below is None else CensoredFamily("log", error.below)
            )
        else:
            found.append(NormalFamily("linear" if isinstance(error, Normal) else noise.scale))
    return tuple(found)
