"""The state at the first row: as it is given, or else the equilibrium or the first counts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.analysis.equilibria.equilibria import equilibrium_state
from ecoobs.errors import ArgumentError, EcoobsError, listing, option
from ecoobs.graph.frontend import equations
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.graph import Graph, derived
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.initial_moments import (
    Source,
)
from ecoobs.support import arguments
from ecoobs.systems.layout import Role
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.scales import SCALES, Scaling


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

    def check_scale(self, model: Model, scaling: Scaling) -> None:
        """Refuse a population that its scale cannot hold."""
        for name, value, scale in zip(model.state_labels, self.x, scaling.names, strict=True):
            if value < SCALES[scale].lowest:
                raise ArgumentError(
                    f"{name} starts at {value:g}, which the {scale} scale cannot hold. Start it "
                    "elsewhere, or use "
                    + option("scale", "sqrt")
                    + ' for zeros and "linear" below.'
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
