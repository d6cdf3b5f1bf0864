"""The distribution of the state at the first row, before its count is used.

Its median is as it is given, or else the equilibrium or the first counts. Its moments are compiled
as a function of the parameters, so that they can move with them in a fit.
"""

import enum
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.analysis.equilibria.equilibria import equilibrium_state
from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.analysis.linear.subspace import natural_units
from ecoobs.errors import ArgumentError, EcoobsError, listing, option
from ecoobs.graph.backends import CasadiBackend
from ecoobs.graph.frontend import equations
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.graph import Graph, derived, split, take
from ecoobs.graph.kernel import Kernel
from ecoobs.statespace.data.counts import Counts
from ecoobs.support import arguments
from ecoobs.systems.layout import Role
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.scales import SCALES, Scaling


class Source(enum.Enum):
    """Where an initial value comes from, unless that is an equation in the parameters."""

    NUMBER = enum.auto()
    EQUILIBRIUM = enum.auto()
    PRESENT = enum.auto()  # a lag equals the state whose past it holds


class Unit(enum.Enum):
    """What an initial standard deviation is a multiple of, unless that is a parameter."""

    ONE = enum.auto()
    OWN_SIZE = enum.auto()
    PRESENT = enum.auto()  # a lag has no error but that of the state whose past it holds


@dataclass(frozen=True, eq=False)
class InitialState:
    """The first state `x`, in natural units, and the source of each entry.

    An entry that is an equation or the `equilibrium` moves with the parameters in a fit. A past
    that was a function has been read at the present values of the parameters `delays`.
    """

    x: np.ndarray
    sources: tuple[Source | str, ...]
    equilibrium: np.ndarray | None
    delays: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls,
        model: Model,
        initial: Mapping[str, Any],
        counts: Counts | None,
        fallback: np.ndarray | None = None,
    ) -> "InitialState":
        """Complete the `initial_values`. The `fallback` serves if there is no equilibrium."""
        labels, given = model.state_labels, {**model._resting, **initial}
        lags, equilibrium = model._layout.select(labels, Role.LAG), None
        left = [name for name in labels if name not in given and name not in lags]
        if left and model._has_pulses and fallback is None:
            given |= _between_pulses(model, counts, left)
        elif left:
            try:
                equilibrium = _first_equilibrium(model, counts)
            except EcoobsError as error:
                if fallback is None:
                    given |= _from_first_counts(model, counts, left, error)
                else:
                    given = {k: fallback[labels.index(k)] for k in left} | given
        x, sources = np.empty(len(labels)), list[Source | str]()
        for i, name in enumerate(labels):
            if name in lags and name not in given:
                sources.append(Source.PRESENT)
                value: Any = 0
            elif name not in given:
                assert equilibrium is not None
                sources.append(Source.EQUILIBRIUM)
                value = equilibrium[i]
            elif isinstance(value := given[name], str):
                sources.append(value)
                value = _evaluated(model, value)
            else:
                sources.append(Source.NUMBER)
            x[i] = arguments.number(value, f"{name} in initial")
        if lags:
            x = np.where([each is Source.PRESENT for each in sources], x[model._layout.sources], x)
        delays = (name for each in given.values() for name in getattr(each, "delays", ()))
        return cls(x, tuple(sources), equilibrium, frozenset(delays))


def check_scale(model: Model, x: np.ndarray, scale: str, may_be_extinct: bool) -> None:
    """Refuse a start that the scale cannot hold. No Gaussian on the log scale can hold zero."""
    scales = model._layout.scaling(scale).names
    for name, value, own in zip(model.state_labels, x, scales, strict=True):
        if value < SCALES[own].lowest and not (may_be_extinct and value == 0):
            raise ArgumentError(
                f"{name} starts at {value:g}, which the {own} scale cannot hold. Start it "
                "elsewhere, or use " + option("scale", "sqrt") + ' for zeros and "linear" below.'
            )


def _evaluated(model: Model, text: str) -> float:
    used = [name for name in equations.parse(text).variables if name in model.params]
    scope = {name: ca.SX(float(model.params[name])) for name in used}
    return float(ca.evalf(equations.evaluate([text], ca.SX(0), scope)))


def first_counts(model: Model, counts: Counts | None) -> dict[str, float]:
    """Give the first count of each state that is counted as it is."""
    found = {}
    for name, j in counted_states(model).items():
        if counts is not None and not (missing := np.isnan(counts.y[:, j])).all():
            found[name] = counts.y[missing.argmin(), j]
    return found


def _first_equilibrium(model: Model, counts: Counts | None) -> np.ndarray:
    """Give the equilibrium of the model as it stands at the first row."""
    if counts is not None and lower(model).graph.reads_time:
        model = model._changed(frozen_time=float(counts.times[0]))
    return equilibrium_state(model)


def _between_pulses(model: Model, counts: Counts | None, names: list[str]) -> dict[str, float]:
    """Start a pulsed flow at its first counts, and the rest where it would be with no pulses."""
    firsts = first_counts(model, counts)
    if hidden := [name for name in names if name not in firsts]:
        try:
            firsts = (
                dict(
                    zip(
                        model.state_labels,
                        _first_equilibrium(model._between_pulses, counts),
                        strict=True,
                    )
                )
                | firsts
            )
        except EcoobsError as error:
            _from_first_counts(model, counts, hidden, error)
    return {name: firsts[name] for name in names}


def _from_first_counts(
    model: Model, counts: Counts | None, names: list[str], cause: EcoobsError
) -> dict[str, float]:
    """With no equilibrium to start from, start what is counted at its first count."""
    firsts = first_counts(model, counts)
    if unknown := [name for name in names if name not in firsts]:
        raise ArgumentError(
            f"Give a rough start for {listing(unknown)}, as in "
            + option("initial", {unknown[0]: "VALUE"}, f"initial={{{unknown[0]!r}: VALUE}}")
            + ". The default is the positive equilibrium, and the model has none, or several."
        ) from cause
    return {name: firsts[name] for name in names}


def counted_states(model: Model) -> dict[str, int]:
    """Give the states that are outputs as they are, each with its output's position."""
    labels = model.state_labels
    return {labels[i]: j for i, j in _counted(lower(model._between_pulses).graph)}


@derived
def _counted(graph: Graph) -> list[tuple[int, int]]:
    states = {each.element_hash(): i for i, each in enumerate(graph.x.elements())}
    keys = [each.element_hash() for each in graph.h.elements()]
    return [(states[key], j) for j, key in enumerate(keys) if key in states]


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
        may_be_extinct: bool = False,
    ) -> "InitialDistribution":
        """Complete the `initial_spreads`, with defaults that do not depend on units."""
        labels, scaling = model.state_labels, model._layout.scaling(scale)
        check_scale(model, state.x, scale, may_be_extinct)
        sd, units = np.ones(len(labels)), list[Unit | str]([Unit.OWN_SIZE] * len(labels))
        for name, change in model.disturbances.items():
            own = model.find_states(model.disturbance_states[name])
            if change.sd is None:
                span = 0 if counts is None else np.ptp(counts.counted_times)
                strength = np.abs(lower(change).matrices(0, change.rest, ())[2]).max() or 1
                growth = change._signal_growth(span or _time_scale(model, state.x))
                sd[own] = (
                    (1 if change.effect == "logit" else 0.5) / abs(change.gain) / strength / growth
                )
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
                if name in unset and (scale != "log" or state.x[labels.index(name)]):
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
        in_values, in_equilibrium = _gradient_kernel(self._kernel)(
            values, *self._arguments(equilibrium), gradient[self._places]
        )
        return in_values, in_equilibrium

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """The positions, among the moments, of those that are not always zero."""
        n, (rows, columns) = len(self.sd), _related(self.units, self.presents)
        return np.concatenate([np.arange(n), n + n * rows + columns])

    @property
    def _kernel(self) -> Kernel:
        return _moments_kernel(
            self.state.sources, self.units, self.names, self.scaling, self.presents
        )

    def _arguments(self, equilibrium: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        x, counted = self.state.x, ~np.isnan(self.first_counts)
        rest = np.concatenate([x, self.sd, np.where(counted, self.first_counts, 0), counted])
        return x if equilibrium is None else equilibrium, rest


def sample_gaussians(moments: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw `count` points from each row's mean and covariance, as (rows * count, size)."""
    n = int(np.sqrt(moments.shape[1]))
    P = np.nan_to_num(moments[:, n:]).reshape(-1, n, n)
    sd = np.sqrt(np.abs(P.diagonal(axis1=1, axis2=2)))
    # The correlations are factored, so that units do not matter.
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(P / unit[:, None] / unit[..., None])
    factors = sd[..., None] * vectors * np.sqrt(np.maximum(values, 0))[:, None]
    normal = random.standard_normal((len(P), count, n))
    return (moments[:, None, :n] + normal @ factors.mT).reshape(-1, n)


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


@functools.lru_cache(maxsize=64)
def _related(units: tuple[Unit | str, ...], presents: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Give the pairs of states that have one error between them."""
    owners = _owners(units, presents)
    return np.nonzero(owners[:, None] == owners)


def _owners(units: tuple[Unit | str, ...], presents: tuple[int, ...]) -> np.ndarray:
    """Give, for each state, the one whose error it has."""
    return np.where([unit is Unit.PRESENT for unit in units], presents, range(len(units)))


@functools.lru_cache(maxsize=64)
def _moments_kernel(
    sources: tuple[Source | str, ...],
    units: tuple[Unit | str, ...],
    names: tuple[str, ...],
    scaling: Scaling,
    presents: tuple[int, ...],
) -> Kernel:
    """Compile the mean and the `_related` covariances, end to end.

    The arguments are the values of the `names`, the equilibrium, and the rest: the states that are
    numbers, the standard deviations, the first counts, and which states have one.
    """
    n, (rows, columns) = len(sources), _related(units, presents)
    values, equilibrium = ca.SX.sym("values", len(names)), ca.SX.sym("equilibrium", n)
    rest = ca.SX.sym("rest", 4 * n)
    numbers, sd, firsts, widened = split(rest, [n] * 4)
    scope = dict(zip(names, ca.vertsplit(values), strict=False))
    fixed = {Source.NUMBER: ca.vertsplit(numbers), Source.EQUILIBRIUM: ca.vertsplit(equilibrium)}
    x = list[ca.SX]()
    for i, (source, k) in enumerate(zip(sources, presents, strict=True)):
        if isinstance(source, str):
            x.append(equations.evaluate([source], ca.SX(0), scope))
        else:
            x.append(x[k] if source is Source.PRESENT else fixed[source][i])
    mean = scaling.to(ca.vertcat(*x), CasadiBackend)
    sizes, slopes = ca.vertsplit(scaling.size(mean, CasadiBackend)), ca.SX.ones(n)
    for i, (unit, k) in enumerate(zip(units, presents, strict=True)):
        if unit is not Unit.OWN_SIZE:
            sizes[i] = scope[unit] if isinstance(unit, str) else 1
        if unit is Unit.PRESENT and scaling.names[i] != scaling.names[k]:  # the lag's is linear
            slopes[i] = 1 / SCALES[scaling.names[k]].derivative(x[k], CasadiBackend)
    variances = ca.fmax((sd * ca.vertcat(*sizes)) ** 2, widened * (firsts - mean) ** 2)
    owned = take(variances, _owners(units, presents)) * slopes
    covariances = take(owned, rows) * take(slopes, columns)
    return Kernel.of([values, equilibrium, rest], [ca.vertcat(mean, covariances)])


@functools.lru_cache(maxsize=64)
def _gradient_kernel(moments: Kernel) -> Kernel:
    """Compile the gradients of a weighted sum of the moments, in the values and the equilibrium."""
    values, equilibrium, _ = arguments = moments.function.sx_in()
    seed = ca.SX.sym("seed", moments.function.nnz_out(0))
    total = ca.dot(seed, moments.function(*arguments))
    return Kernel.of(
        [*arguments, seed], [ca.gradient(total, each) for each in (values, equilibrium)]
    )
