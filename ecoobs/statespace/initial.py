"""The distribution of the state at the first row, before its count is used."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.analysis.linear.subspace import natural_units
from ecoobs.graph.frontend import equations
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.initial_moments import (
    Source,
    Unit,
    gradient_kernel,
    moments_kernel,
    related,
)
from ecoobs.statespace.initial_state import InitialState, first_counts
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.scales import SCALES, Scaling


@dataclass(frozen=True, eq=False)
class InitialDistribution:
    """Gaussians on the scales, as a function of the parameters `names`.

    The means are the initial `state`. Each standard deviation is its entry of `sd` times its
    entry of `units`. Where `first_counts` is not NaN, it is widened to reach that value: a
    species' count at the first time, on the scale. All are independent, but that a lag which is
    not given is perfectly correlated with the state at its position in `presents`.
    """

    state: InitialState
    scaling: Scaling
    sd: np.ndarray
    units: tuple[Unit | str, ...]
    names: tuple[str, ...]
    first_counts: np.ndarray
    presents: tuple[int, ...]

    @classmethod
    def of(
        cls,
        model: Model,
        state: InitialState,
        spreads: Mapping[str, float],
        scale: str,
        counts: Counts | None,
    ) -> "InitialDistribution":
        """Complete the `initial_spreads`, with defaults that do not depend on units."""
        labels, scaling = model.state_labels, model._layout.scaling(scale)
        state.check_scale(model, scaling)
        sd, units = np.ones(len(labels)), list[Unit | str]([Unit.OWN_SIZE] * len(labels))
        for name, change in model.disturbances.items():
            own = model.find_states(model.disturbance_states[name])
            if change.sd is None:
                span = 0 if counts is None else np.ptp(counts.counted_times)
                strength = np.abs(lower(change).matrices(0, change.rest, ())[2]).max() or 1
                growth = change._signal_growth(span or _time_scale(model, state.x))
                sd[own] = 0.5 / abs(change.gain) / strength / growth
            else:
                sd[own] = change.sd
            unit = name if change.sd is None and change.effect == "additive" else Unit.ONE
            if unit in model.input_labels and unit not in model.params:
                column = model.input_index[name]
                size = np.abs(
                    (model._usual_u[None] if counts is None else counts.u)[:, column]
                ).mean()
                sd[own], unit = sd[own] * size, Unit.ONE if size else Unit.OWN_SIZE
            for i in own:
                units[i] = unit

        # Or a population that starts far off would pull a fitted equilibrium towards itself.
        firsts = np.full(len(labels), np.nan)
        if counts is not None and (unset := {*model.populations} - spreads.keys()):
            for name, value in first_counts(model, counts.at_first_time()).items():
                if name in unset:
                    firsts[labels.index(name)] = SCALES[scale].to(value)
        for name, value in spreads.items():
            i = labels.index(name)
            sd[i], units[i] = value, Unit.ONE
        for i, k, _ in (past for past in model._layout.pasts if labels[past.state] not in spreads):
            if state.sources[i] is Source.PRESENT:
                units[i] = Unit.PRESENT
            elif units[k] is Unit.ONE:  # a past that is given is known as well as the present
                own, other = (SCALES[scaling.names[j]].derivative(state.x[k]) for j in (i, k))
                sd[i], units[i] = sd[k] * own / other, Unit.ONE
        for i, unit in enumerate(units):  # zero has no size of its own
            reference = model.params[unit] if isinstance(unit, str) else state.x[i]
            if unit not in (Unit.ONE, Unit.PRESENT) and reference == 0:
                on = SCALES[scaling.names[i]]
                sd[i], units[i] = on.size(on.to(sizes(model, state.x, counts)[i])), Unit.ONE
        texts = [source for source in state.sources if isinstance(source, str)]
        read = [name for text in texts for name in equations.parse(text).variables]
        names = dict.fromkeys(
            n for n in [*read, *units] if isinstance(n, str) and n in model.params
        )
        return cls(
            state, scaling, sd, tuple(units), (*names,), firsts, (*model._layout.sources.tolist(),)
        )

    def moments(self, values: np.ndarray, equilibrium: np.ndarray | None) -> np.ndarray:
        """Give the mean on the scale and the covariance, end to end, for one run or for rows."""
        n, evaluate = len(self.sd), self._kernel if values.ndim == 1 else self._kernel.sweep
        moments = np.zeros((*values.shape[:-1], n + n * n))
        (moments[..., self._places],) = evaluate(values, *self._arguments(equilibrium))
        return moments

    def moments_for(self, model: Model) -> np.ndarray:
        """Give the `moments` for the model that it was made for."""
        return self.moments(np.array([model.params[k] for k in self.names]), self.state.equilibrium)

    def pull_back(
        self, values: np.ndarray, equilibrium: np.ndarray | None, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn a gradient in the moments into gradients in the values and in the equilibrium."""
        in_values, in_equilibrium = gradient_kernel(self._kernel)(
            values, *self._arguments(equilibrium), gradient[self._places]
        )
        return in_values, in_equilibrium

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """The positions, among the moments, of those that are not always zero."""
        n, (rows, columns) = len(self.sd), related(self.units, self.presents)
        return np.concatenate([np.arange(n), n + n * rows + columns])

    @property
    def _kernel(self) -> Kernel:
        return moments_kernel(
            self.state.sources, self.units, self.names, self.scaling, self.presents
        )

    def _arguments(self, equilibrium: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        x, counted = self.state.x, ~np.isnan(self.first_counts)
        rest = np.concatenate([x, self.sd, np.where(counted, self.first_counts, 0), counted])
        return x if equilibrium is None else equilibrium, rest


def sizes(model: Model, x: np.ndarray, counts: Counts | None) -> np.ndarray:
    """Give a positive size for each state: its own or, at zero, the one at which it matters."""
    if x.all():
        return np.abs(x)
    local = _linearization(model, x)
    units = natural_units(local)
    if not x.any() and counts is not None:  # then only the counts tell
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(np.abs(counts.y)).max(axis=0) / (np.abs(local.C) @ units)
        units *= ratios[np.isfinite(ratios)].max(initial=0) or 1
    return units


def _linearization(model: Model, x: np.ndarray) -> Linearization:
    return Linearization.of(model._between_pulses, x, model._usual_u)


def _time_scale(model: Model, x: np.ndarray) -> float:
    """Stand in for the span of the counts, where there is none: ten of the model's own times."""
    local = _linearization(model, x)
    return 10 / (local.speed or 1 / local.time.step)
