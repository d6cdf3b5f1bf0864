"""The stochastic state-space model.

With z the states on their scales, and one step of the time grid from k - 1 to k::

    z[0] ~ N(m0, P0)                                   `initial`
    z[k] = φ(z[k-1] + √a w) + √b w',  w, w' ~ N(0, Q)  `transition`
    y[k] ~ p(y | h(z[k]))                              `observation`, `families`

For a map, φ is the map, a = 0 and b = 1. For a flow, φ is a Runge-Kutta step, and a and b are
Simpson's weights for the noise of ``dz = f dt + √Q dW``. A pulse is a step of its own, with
a = b = 0.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.graph.graph import Lowered, reads
from ecoobs.graph.ode.flow_map import for_search
from ecoobs.graph.pulses import Pulse, Pulsed, occurrences
from ecoobs.graph.switching.expressions import regularized
from ecoobs.graph.switching.knots import knots
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.data.time_grid import Intervals, TimeGrid
from ecoobs.statespace.families import Censored, Discrete, Gaussian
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

# The Cholesky factor of a correlation matrix, by rows; None for the identity.
Factor: TypeAlias = tuple[tuple[float, ...], ...] | None


class Structure(NamedTuple):
    """What, besides the graph, decides the code of a method. Compiled code is cached under it."""

    layout: Layout
    states: Scaling
    families: tuple[Gaussian, ...]  # of the outputs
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
        return all(type(family) is Gaussian for family in self.families)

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

    `q` and `r` are (runs, 1, size) or, if they read columns of the data, (runs, its rows, size).
    """

    prior: np.ndarray
    p: np.ndarray
    q: np.ndarray
    r: np.ndarray

    def constants(self, grid: TimeGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the arguments p, q and r of the steps, for `Kernel.scan_batch`."""
        if self.q.shape[1] == 1:
            return self.p[:, None], self.q, self.r
        earlier, later = data_rows(grid)
        return self.p[:, None], self.q[:, earlier], self.r[:, later]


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
    q, r : ndarray
        The variances of the process noise, and the dispersions of the counts. If they read
        columns of the data, they have a row for each of its rows.
    """

    system: Lowered
    structure: Structure
    prior: np.ndarray
    q: np.ndarray
    r: np.ndarray

    @classmethod
    def of(
        cls,
        model: Model,
        noise: Noise,
        prior: np.ndarray,
        counts: Counts | None = None,
        free: Collection[str] = (),
    ) -> "StateSpaceModel":
        """Join a model, a noise with every level given, and the moments of the first state.

        The noise may read columns of the `counts`. The parameters `free` will be varied. Without
        counts there is no time grid to apply pulses on, so a flow that has any is refused.
        """
        levels, kinds = Levels.of(model, noise, counts), families(model, noise)
        if counts is not None and not np.isnan(counts.y).all():
            kinds = tuple(kind.simplest(y) for kind, y in zip(kinds, counts.y.T, strict=True))
        variances = (levels.numbers * levels.of_texts(levels.values[None])[0]) ** 2
        variances = variances if levels.columns else variances[0]
        q, r = variances[..., : model.nstates], variances[..., model.nstates :]
        if free and (fixed := lags.fixed_delays(model._definition.chains) & {*free}):
            raise lags.fixed_delay(min(fixed))
        layout, states = model._layout, model._layout.scaling(noise.scale)
        if counts is None:
            system, pulses = Pulsed(lower(model, live=free))
        else:
            system, pulses = lower_pulsed(model, live=free)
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
            or any(
                not isinstance(k, Discrete) and not v.all() for k, v in zip(kinds, r.T, strict=True)
            ),
            free=tuple(slots) if system.graph.reads_time else (),
        )
        return cls(system._replace(graph=regularized(system.graph)), structure, prior, q, r)

    def constants(self, grid: TimeGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the arguments p, q and r of the steps, for all at once or with a row for each."""
        if self.q.ndim == 1:
            return self.system.values, self.q, self.r
        earlier, later = data_rows(grid)
        return self.system.values, self.q[earlier], self.r[later]

    def as_batch(self) -> Batch:
        """Give the numbers as a batch of one run."""
        q, r = (np.atleast_2d(each)[None] for each in (self.q, self.r))
        return Batch(self.prior[None], self.system.values[None], q, r)

    def run_of(self, batch: Batch, run: int) -> "StateSpaceModel":
        """Give the model with the numbers of one run."""
        prior, p, q, r = (each[run] for each in batch)
        q, r = (q[0], r[0]) if len(q) == 1 else (q, r)
        return StateSpaceModel(self.system._replace(values=p), self.structure, prior, q, r)

    @property
    def initial_state(self) -> np.ndarray:
        """The median of the first state, in natural units."""
        return self.structure.states.natural(self.prior[: self.system.graph.nx])

    def count_quantiles(self, mean: np.ndarray, variance: Any, chances: np.ndarray) -> np.ndarray:
        """Give quantiles of the counts, as (chances, rows, outputs).

        The outputs are equal mixtures of Gaussians, with moments (rows, components, outputs).
        """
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
            found = Intervals.of_map(counts, time, self.system.graph.reads_time)
            return found.with_pulses(*occurrences(pulses, found.times)) if pulses else found
        (times, rows), x = np.unique(counts.times, return_index=True), self.initial_state
        grid = knots(self.system, times, x, counts.u[rows], self.structure.free, times)
        when, which = occurrences(pulses, times)
        added = np.setdiff1d(np.append(grid.times, when), times)
        return Intervals.of_flow(counts, added).with_pulses(when, which)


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


def data_rows(grid: TimeGrid) -> tuple[np.ndarray, np.ndarray]:
    """Give the two rows of the data that each step lies between."""
    later = grid.count_rows.searchsorted(np.arange(len(grid.rows)))
    return np.maximum(later - 1, 0), later


def families(model: Model, noise: Noise) -> tuple[Gaussian, ...]:
    """Give the family of each output."""
    found = list[Gaussian]()
    errors = counting_errors(noise, model)
    for j, error in enumerate(errors):
        if isinstance(error, Poisson | NegativeBinomial):
            # The filters linearise on this scale, so take the states' own where that is exact.
            graph = lower(model._between_pulses).graph
            is_linear = not reads(ca.gradient(graph.h[j], graph.x), graph.x).any()
            found.append(
                Discrete(noise.scale if is_linear else "log", not isinstance(error, Poisson))
            )
        elif isinstance(error, LogNormal):
            found.append(Gaussian("log") if error.below is None else Censored("log", error.below))
        else:
            found.append(Gaussian("linear" if isinstance(error, Normal) else noise.scale))
    return tuple(found)
