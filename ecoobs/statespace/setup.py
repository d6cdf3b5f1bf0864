"""The arguments that `estimate`, `fit` and `infer` share, checked and completed."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ecoobs.errors import ArgumentError, option, warn
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.families import NormalFamily
from ecoobs.statespace.initial import InitialDistribution, InitialState
from ecoobs.statespace.levels import names_read
from ecoobs.statespace.model import StateSpaceModel, families
from ecoobs.systems.defaults import resolve_defaults
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise
from ecoobs.systems.stochastic.scales import SCALES


class Setup(NamedTuple):
    """What `estimate` and `fit` make of their arguments. The noise may leave levels out."""

    model: Model
    counts: Counts
    noise: Noise
    initial: InitialDistribution

    @classmethod
    def of(
        cls,
        model: Model,
        data: Any,
        noise: Any,
        initial: Any,
        initial_sd: Any,
        may_be_extinct: bool = False,
    ) -> "Setup":
        """Check the arguments, and fill in the defaults."""
        noise, initial, initial_sd = resolve_defaults(model, noise, initial, initial_sd)
        counts = Counts.of(model, data, names_read(noise, model))
        typical = counts if noise is None else _typical(model, noise, counts)
        state = InitialState.of(model, initial, typical)
        if noise is None:
            noise = Noise(scale=_default_scale(model, state, initial_sd, counts))
        distribution = InitialDistribution.of(
            model, state, initial_sd, noise.scale, typical, may_be_extinct
        )
        return cls(model, counts, noise, distribution)

    def state_space(self, noise: Noise, free: Collection[str] = ()) -> StateSpaceModel:
        """Give the state-space model under a noise with every level given."""
        prior = self.initial.moments_for(self.model)
        return StateSpaceModel.of(self.model, noise, prior, self.counts, free)


def _typical(model: Model, noise: Noise, counts: Counts) -> Counts:
    """Refuse an impossible count. Give the outputs that the counts suggest, to start from."""
    kinds = families(model, noise)
    for name, family, y in zip(model.output_labels, kinds, counts.y.T, strict=True):
        impossible, reason = family.refusal(y)
        if impossible.any():
            row = impossible.argmax()
            raise ArgumentError(
                f"The count of {name} in the row for time {counts.times[row]:.10g} is "
                f"{y[row]:.10g}, " + reason
            )
    if set(kinds) == {NormalFamily(noise.scale)}:
        return counts
    y = np.column_stack([family.typical(y) for family, y in zip(kinds, counts.y.T, strict=True)])
    return dataclasses.replace(counts, y=np.where(y < SCALES[noise.scale].lowest, np.nan, y))


def _default_scale(model: Model, state: InitialState, spreads: dict, counts: Counts) -> str:
    """Choose the first scale that can hold the counts and the start."""
    least = state.x[model.find_states(model.populations)].min()
    lowest = min(np.nanmin(counts.y), least)
    chosen = next(name for name, scale in SCALES.items() if lowest >= scale.lowest)
    if lowest < 0 < least:
        row, column = np.argwhere(counts.y < 0)[0]
        warn(
            f"The count of {model.output_labels[column]} at time {counts.times[row]:.10g} is "
            f"{counts.y[row, column]:g}, so the noise is put on the linear scale. If it means "
            "'not counted', leave the cell empty, or name it in "
            + option("missing")
            + " when reading."
        )
    elif chosen != "log" and any(spreads.get(name) for name in model.populations):
        warn(
            f"The log scale cannot hold the value {lowest:g}, so initial_sd is read on the "
            f"{chosen} scale. To confirm that, give "
            + option("scale", chosen, f'Noise(..., scale="{chosen}")')
            + "."
        )
    return chosen
