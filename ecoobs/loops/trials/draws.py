"""The parameters and the levels of noise of each run."""

import dataclasses
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing, require_known
from ecoobs.inference.posterior.posterior import Posterior
from ecoobs.statespace.levels import Levels
from ecoobs.support import arguments
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.covariance import Covariance
from ecoobs.systems.stochastic.noise import Noise, as_noise
from ecoobs.systems.stochastic.priors import draw, read_priors

_NOISE_COLUMNS = ("process noise", "measurement noise", "negative binomial size")


class Draws(NamedTuple):
    """A noise with every level, and by run the parameters and any levels that were drawn.

    `deviations` has standard deviations by their position among the states, then the outputs.
    """

    noise: Noise
    params: pd.DataFrame
    deviations: Mapping[int, np.ndarray]

    @classmethod
    def of(
        cls,
        plant: Model,
        counted: np.ndarray,
        noise: Any,
        params: Any,
        runs: int,
        random: np.random.Generator,
    ) -> "Draws":
        """Read ``noise=`` and ``params=``. Only the outputs that are `counted` need an error."""
        params = plant.defaults.get("priors", {}) if params is None else params
        if isinstance(params, Posterior):
            return _from_posterior(plant, counted, noise, params, runs, random)
        noise = plant.defaults.get("noise") if noise is None else noise
        if isinstance(params, pd.DataFrame):
            if noise is None and any(map(_is_noise, params)):
                raise ArgumentError(
                    "A table of draws does not say on which scale its noise is. Give noise=, or "
                    "pass the result of infer itself as params."
                )
            table = _parameters(plant, params, _rows(len(params), runs, random))
        else:
            table = _from_priors(plant, params, runs, random)
        if noise is None and not table.shape[1]:
            raise ArgumentError(
                "Nothing would differ between the runs. Give noise=, as in eo.Noise(process=0.1, "
                "measurement=0.2), or uncertain params=."
            )
        noise = Noise(0, 0, "linear") if noise is None else as_noise(noise)
        return cls(_completed(noise, plant, counted), table, {})

    def rows(self, runs: slice) -> "Draws":
        """Give some of the runs."""
        deviations = {i: each[runs] for i, each in self.deviations.items()}
        return Draws(self.noise, self.params.iloc[runs], deviations)

    def variances(self, plant: Model) -> tuple[np.ndarray, np.ndarray]:
        """Give q and r, with a row for each run."""
        levels = Levels.of(plant, self.noise, None)
        values = self.filled(levels.names, levels.values)
        sd = levels.numbers * levels.of_texts(values)[:, 0]
        for i, each in self.deviations.items():
            sd[:, i] = each
        if not (sd >= 0).all():
            text = levels.texts[np.argwhere(~(sd >= 0))[0, 1]]
            raise ArgumentError(f"The noise level {text!r} is negative for some of the draws.")
        return sd[:, : plant.nstates] ** 2, sd[:, plant.nstates :] ** 2

    def filled(self, slots: Any, values: np.ndarray) -> np.ndarray:
        """Give a parameter vector for each run."""
        rows = np.tile(values, (len(self.params), 1))
        for i, name in enumerate(slots):
            if name in self.params:
                rows[:, i] = self.params[name]
        return rows


def _from_priors(plant: Model, params: Any, runs: int, random: np.random.Generator) -> pd.DataFrame:
    fixed = dict[str, Any]()
    if arguments.is_named(params):
        fixed = {name: value for name, value in params.items() if isinstance(value, Real)}
        params = {name: value for name, value in params.items() if name not in fixed}
        require_known("parameter", fixed, plant._scalars)
        fixed = {name: arguments.number(value, name) for name, value in fixed.items()}
        plant._definition.check_limits(fixed)
    return pd.DataFrame(draw(read_priors(plant, params), runs, random) | fixed, range(runs))


def _is_noise(column: Any) -> bool:
    return str(column).startswith(_NOISE_COLUMNS)


def _rows(count: int, runs: int, random: np.random.Generator) -> np.ndarray:
    """Choose a row for each run, and each row equally often."""
    if not count:
        raise ArgumentError("The table of params has no rows.")
    return np.resize(random.permutation(count), runs)


def _parameters(plant: Model, table: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    names = [name for name in table if name in plant.params or not _is_noise(name)]
    # What was a parameter when it was inferred, such as a harvest rate, may now be set by a rule.
    names = [name for name in names if name not in plant._definition.exposed]
    require_known("parameter", names, plant._scalars)
    values = {name: arguments.array(table[name], f"The draws of {name}") for name in names}
    for end in (np.min, np.max):
        plant._definition.check_limits({name: end(each) for name, each in values.items()})
    return pd.DataFrame({name: each[rows] for name, each in values.items()}, range(len(rows)))


def _from_posterior(
    plant: Model,
    counted: np.ndarray,
    noise: Any,
    found: Posterior,
    runs: int,
    random: np.random.Generator,
) -> Draws:
    """Take the parameters, and with them the levels that `noise` leaves out."""
    if len(found._parts) > 1:
        raise ArgumentError(
            f"A pool's draws belong to {listing(found.members)}. Give those of the plant's own "
            "model, as in params=found.members[name]."
        )
    (member,) = found._parts
    table, model, unknowns = member.draws, member.problem.model, member.problem.unknowns.each
    rows = _rows(len(table), runs, random)
    params, inferred = _parameters(plant, table, rows), unknowns.noise
    noise = Noise(scale=inferred.scale) if noise is None else as_noise(noise)
    needed = ["process", "measurement"] if counted.any() else ["process"]
    if not (left := [kind for kind in needed if getattr(noise, kind) is None]):
        return Draws(_completed(noise, plant, counted), params, {})
    if noise.scale != inferred.scale or ("process" in left and plant.dt != model.dt):
        raise ArgumentError(
            f"The {left[0]} noise was inferred on the {inferred.scale} scale with dt={model.dt}, "
            "so it does not suit this plant and noise. Give its level in noise=."
        )
    noise = dataclasses.replace(noise, **{kind: getattr(inferred, kind) for kind in left})
    z = member.sampled.z
    sd = unknowns.deviations(member.problem.thetas(z.reshape(-1, z.shape[-1])[rows]))
    theirs, ours = _entries(model), _entries(plant)
    drawn = [i for level in unknowns.levels for i in level.positions if theirs[i][0] in left]
    deviations = {ours.index(theirs[i]): sd[:, i] for i in drawn if theirs[i] in ours}
    return Draws(_completed(noise, plant, counted), params, deviations)


def _entries(model: Model) -> list[tuple[str, str]]:
    states = [("process", name) for name in model.state_labels]
    return states + [("measurement", name) for name in model.output_labels]


def _completed(noise: Noise, plant: Model, counted: np.ndarray) -> Noise:
    """Give no error to the outputs that nothing reads, unless they have one."""
    if not counted.any():
        return dataclasses.replace(noise, measurement=0)
    if isinstance(matrix := noise.measurement, Covariance):
        # The courses of parameters that `monitor` adds to the outputs are not in it.
        labels = plant.output_labels
        own = [
            k
            for k, is_read in zip(labels, counted, strict=True)
            if is_read or k not in plant.params
        ]
        table = pd.DataFrame(matrix.among(own, "measurement"), own, own)
        return dataclasses.replace(
            noise, measurement=table.reindex(labels, columns=labels).fillna(0)
        )
    if not isinstance(noise.measurement, dict):
        return noise
    unread = dict.fromkeys(np.array(plant.output_labels)[~counted].tolist(), 0)
    return dataclasses.replace(noise, measurement=unread | noise.measurement)
