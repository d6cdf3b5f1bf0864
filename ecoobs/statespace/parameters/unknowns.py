"""Which parameters and levels of noise are unknown, as one vector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecoobs.errors import warn
from ecoobs.statespace.initial import sizes
from ecoobs.statespace.setup import Setup
from ecoobs.support.series import median_gap
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.counting import CountingError
from ecoobs.systems.stochastic.covariance import Covariance
from ecoobs.systems.stochastic.noise import Entry, Level, Noise, correlations, deviation, entries
from ecoobs.systems.stochastic.scales import SCALES


class NoiseLevel(NamedTuple):
    """Standard deviations that move in proportion: their positions among states, then outputs."""

    label: str
    positions: list[int]


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Parameters `names`, then `levels` of noise. A vector θ holds a value for each.

    The value of a level is the standard deviation of its first member, or ``1/√size`` for a
    negative binomial count. `noise` has every level, at its start.
    """

    names: list[str]
    levels: list[NoiseLevel]
    noise: Noise
    sd: np.ndarray  # of each state, then each output, at the start; 1 where it is text
    start: np.ndarray

    @classmethod
    def of(cls, setup: Setup, names: list[str], free: Mapping[str, bool]) -> "Unknowns":
        """Lay θ out. `free` has the kinds of noise to vary: True for each member apart.

        A level that is zero, or text, is not among them.
        """
        model, noise, levels = setup.model, _initial_noise(setup), []
        for name in sorted(setup.initial.state.delays & {*names}):
            warn(
                f"The past is a function of time, which is read once, for {name} = "
                f"{model.params[name]:g}: it does not follow {name} as it varies. Repeat from the "
                "value that is found until the two agree, or give the past as a number."
            )
        given = [deviation(entry) for entry in entries(noise, model)]
        for kind, members in _members(model).items():
            live = {k: i for k, i in members.items() if not isinstance(given[i], str) and given[i]}
            if kind in free and (free[kind] or len(live) == 1):
                levels += [NoiseLevel(f"{kind} noise of {k}", [i]) for k, i in live.items()]
            elif kind in free and live:
                levels.append(NoiseLevel(f"{kind} noise", list(live.values())))
        sd = np.array([1 if isinstance(each, str) else each for each in given], dtype=float)
        start = [*(model.params[k] for k in names), *(sd[each.positions[0]] for each in levels)]
        return cls(names, levels, noise, sd, np.array(start, dtype=float))

    @property
    def labels(self) -> list[str]:
        """What each entry of θ stands for."""
        return self.names + [level.label for level in self.levels]

    def deviations(self, theta: np.ndarray) -> np.ndarray:
        """Give `sd` at θ, or at each row of θ."""
        sd = np.full((*theta.shape[:-1], len(self.sd)), self.sd)
        for i, level in enumerate(self.levels, len(self.names)):
            sd[..., level.positions] *= theta[..., i : i + 1] / self.start[i]
        return sd

    def model_at(self, model: Model, theta: np.ndarray) -> Model:
        """Give the model at θ."""
        limits, values = model.limits, {}
        for name, value in zip(self.names, theta, strict=False):
            values[name] = float(np.clip(value, *limits.get(name, (-np.inf, np.inf))))
        return model.with_params(**values)

    def noise_at(self, model: Model, theta: np.ndarray) -> Noise:
        """Give the noise at θ. One level for all stays one if its members have stayed alike."""
        found, sd = entries(self.noise, model), self.deviations(theta).tolist()
        for i in (i for level in self.levels for i in level.positions):
            old = found[i]
            found[i] = old._with_deviation(sd[i]) if isinstance(old, CountingError) else sd[i]
        levels = dict[str, Any]()
        for kind, members in _members(model).items():
            given, new = getattr(self.noise, kind), {k: found[i] for k, i in members.items()}
            if isinstance(given, Covariance):
                own = slice(model.nstates) if kind == "process" else slice(model.nstates, None)
                labels, spreads = (model.state_labels + model.output_labels)[own], np.array(sd[own])
                matrix = correlations(self.noise, model)[kind != "process"] * np.outer(
                    spreads, spreads
                )
                levels[kind] = pd.DataFrame(matrix, labels, labels)
            elif isinstance(given, Mapping) or len(set(new.values())) > 1:
                levels[kind] = {**(given if isinstance(given, Mapping) else {}), **new}
            else:
                levels[kind] = next(iter(new.values()), given)
        return Noise(**levels, scale=self.noise.scale)


def _initial_noise(setup: Setup) -> Noise:
    """Fill in what a noise leaves out: about 20 % from one count to the next, and in each."""
    model, counts, noise, initial = setup
    scale = SCALES[noise.scale]

    def level(names: list[str], typical: np.ndarray, share: float) -> Level:
        if noise.scale == "log":
            return share
        return dict[str, Entry](zip(names, share * scale.size(scale.to(typical)), strict=True))

    process, measurement = noise.process, noise.measurement
    if process is None:
        share = 0.2 / math.sqrt(median_gap(counts.counted_times) / (model.dt or 1))
        typical = sizes(model, initial.state.x, counts)[model.find_states(model.populations)]
        process = level(model.populations, typical, share)
    if measurement is None:
        number = np.maximum(np.isfinite(counts.y).sum(axis=0), 1)
        typical = np.sqrt(np.nansum(counts.y**2, axis=0) / number)
        measurement = level(model.output_labels, np.where(typical > 0, typical, 1), 0.2)
    return Noise(process, measurement, noise.scale)


def _members(model: Model) -> dict[str, dict[str, int]]:
    return {
        "process": {name: model.state_labels.index(name) for name in model.populations},
        "measurement": {name: model.nstates + j for j, name in enumerate(model.output_labels)},
    }
