"""The start, the parameters and the levels of noise of each run."""

import dataclasses
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing, require_known, unknown, warn
from ecoobs.inference.posterior.posterior import Posterior
from ecoobs.inference.results.base import Inferred
from ecoobs.inference.results.estimate import Estimate
from ecoobs.loops.trials.parts import Parts
from ecoobs.loops.trials.starts import starts_of
from ecoobs.statespace.parameters.draws import ParameterDraws
from ecoobs.support import arguments
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.covariance import Covariance
from ecoobs.systems.stochastic.noise import Noise, as_noise
from ecoobs.systems.stochastic.priors import draw, read_priors

_NOISE_COLUMNS = ("process noise", "measurement noise", "negative binomial size")


class Draws(NamedTuple):
    """What each run has for itself, besides its noise.

    With the result of `infer` on several series, `series` has the label of each run's.
    """

    parameters: ParameterDraws
    starts: np.ndarray
    series: pd.Series | None


def drawn(
    parts: Parts,
    counted: np.ndarray,
    given: Mapping[str, Any],
    time: float,
    runs: int,
    random: np.random.Generator,
) -> Draws:
    """Read the arguments of `trials`. Only the outputs that are `counted` need an error."""
    plant = parts.plant
    noise = given["noise"]
    params = given["params"]
    start = given["initial_state"]
    pieces = start if isinstance(start, list | tuple) else [start]
    results = [each for each in (*pieces, params) if isinstance(each, Inferred)]
    series = _series(results, given["series"], runs)
    origin = next((each for each in pieces if isinstance(each, Inferred)), None)
    columns = rows = None
    if origin is not None:
        columns = _rows(len(origin._sources.columns()[0]), runs, random)
        rows = _paired_rows(origin, params, columns)
    params = plant.defaults.get("priors", {}) if params is None else params
    if isinstance(params, Posterior):
        found = _from_posterior(plant, counted, noise, params, series, rows, runs, random)
    else:
        if isinstance(params, Estimate):  # whose parameters are known
            _check_same_model(plant, params, noise is None)
            noise, params = params.noise if noise is None else noise, {}
        noise = plant.defaults.get("noise") if noise is None else noise
        if isinstance(params, pd.DataFrame):
            if noise is None and any(map(_is_noise, params)):
                raise ArgumentError(
                    "A table of draws does not say on which scale its noise is. Give noise=, or "
                    "pass the result of infer itself as params."
                )
            values = _parameters(
                plant, params, _rows(len(params), runs, random) if rows is None else rows
            )
        else:
            values = _from_priors(plant, params, runs, random)
        if noise is None and not values and origin is None:
            raise ArgumentError(
                "Nothing would differ between the runs. Give noise=, as in eo.Noise(process=0.1, "
                "measurement=0.2), or uncertain params=."
            )
        noise = Noise(0, 0, "linear") if noise is None else as_noise(noise)
        found = ParameterDraws(_completed(noise, plant, counted), values, {})
    return Draws(found, starts_of(parts, start, time, columns, series, found.params, runs), series)


def _series(results: list[Inferred], chosen: Any, runs: int) -> pd.Series | None:
    """Give each run one of the series of a posterior: the chosen ones, or all, in turn."""
    sources = [each._sources for each in results if each._sources.by is not None]
    if not sources:
        if chosen is not None:
            raise ArgumentError(
                "series= needs the result of infer with by=, as the start or params."
            )
        return None
    labels = list(sources[0].labels) if chosen is None else chosen
    labels = labels if isinstance(labels, list) else [labels]
    for each in sources:
        for label in (label for label in labels or [None] if label not in each.labels):
            raise unknown("series", label, each.labels)
    return pd.Series([labels[run % len(labels)] for run in range(runs)], name=sources[0].by)


def _paired_rows(origin: Inferred, params: Any, columns: np.ndarray) -> np.ndarray | None:
    """Give the row of `params` that belongs to each joint draw, if they are of one posterior."""
    if not isinstance(origin, Posterior) or len(origin._parts) > 1:
        return None
    (member,) = origin._parts
    if isinstance(params, Posterior):
        is_same = np.array_equal(params._parts[0].sampled.z, member.sampled.z)
    else:
        shared = (
            params.columns.intersection(member.draws.columns)
            if isinstance(params, pd.DataFrame)
            else []
        )
        is_same = len(shared) > 0 and np.array_equal(params[shared], member.draws[shared])
    return member.joint.drawn[0][origin._sources.columns()[1][columns]] if is_same else None


def _check_same_model(plant: Model, found: Estimate, takes_noise: bool) -> None:
    """Refuse an estimate's noise for another step, and warn of other values of its parameters."""
    model = found.model
    if takes_noise and found.noise is not None and (plant.dt or 0) != (model.dt or 0):
        raise ArgumentError(
            f"The estimate's process noise is for dt={model.dt}, so it does not suit this plant, "
            f"which has dt={plant.dt}. Give noise=."
        )
    shared = [name for name in model._scalars if name in plant._scalars]
    if other := [name for name in shared if plant.params[name] != model.params[name]]:
        warn(
            f"The plant and the estimate differ in {listing(other)}, and the runs keep the plant's "
            "values. For the estimate's, use found.model as the plant. If the change is meant, "
            "give noise=found.noise in place of params=found."
        )


def _from_priors(
    plant: Model, params: Any, runs: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    fixed = dict[str, Any]()
    if arguments.is_named(params):
        fixed = {name: value for name, value in params.items() if isinstance(value, Real)}
        params = {name: value for name, value in params.items() if name not in fixed}
        require_known("parameter", fixed, plant._scalars)
        fixed = {name: arguments.number(value, name) for name, value in fixed.items()}
        plant._definition.check_limits(fixed)
    values = draw(read_priors(plant, params), runs, random)
    return values | {name: np.full(runs, value) for name, value in fixed.items()}


def _is_noise(column: Any) -> bool:
    return str(column).startswith(_NOISE_COLUMNS)


def _rows(count: int, runs: int, random: np.random.Generator) -> np.ndarray:
    """Choose a row for each run, and each row equally often."""
    if not count:
        raise ArgumentError("The table of params has no rows.")
    return np.resize(random.permutation(count), runs)


def _parameters(plant: Model, table: pd.DataFrame, rows: np.ndarray) -> dict[str, np.ndarray]:
    names = [name for name in table if name in plant.params or not _is_noise(name)]
    # What was a parameter when it was inferred, such as a harvest rate, may now be set by a rule.
    names = [name for name in names if name not in plant._definition.exposed]
    require_known("parameter", names, plant._scalars)
    values = {name: arguments.array(table[name], f"The draws of {name}") for name in names}
    for end in (np.min, np.max):
        plant._definition.check_limits({name: end(each) for name, each in values.items()})
    return {name: each[rows] for name, each in values.items()}


def _from_posterior(
    plant: Model,
    counted: np.ndarray,
    noise: Any,
    found: Posterior,
    series: pd.Series | None,
    rows: np.ndarray | None,
    runs: int,
    random: np.random.Generator,
) -> ParameterDraws:
    """Take the parameters, and with them the levels that `noise` leaves out."""
    if len(found._parts) > 1:
        raise ArgumentError(
            f"A pool's draws belong to {listing(found.members)}. Give those of the plant's own "
            "model, as in params=found.members[name]."
        )
    (member,) = found._parts
    model, unknowns, thetas = member.problem.model, member.problem.unknowns, member.joint.thetas
    rows = _rows(len(thetas), runs, random) if rows is None else rows
    labels = unknowns.replicates.labels
    places = [0] if series is None or len(labels) == 1 else [labels.index(k) for k in series]
    own = ParameterDraws.of(unknowns.each, thetas[rows[:, None], unknowns.columns[places]])
    params, inferred = _parameters(plant, pd.DataFrame(own.params), np.arange(runs)), own.noise
    noise = Noise(scale=inferred.scale) if noise is None else as_noise(noise)
    needed = ["process", "measurement"] if counted.any() else ["process"]
    if not (left := [kind for kind in needed if getattr(noise, kind) is None]):
        return ParameterDraws(_completed(noise, plant, counted), params, {})
    if noise.scale != inferred.scale or ("process" in left and plant.dt != model.dt):
        raise ArgumentError(
            f"The {left[0]} noise was inferred on the {inferred.scale} scale with dt={model.dt}, "
            "so it does not suit this plant and noise. Give its level in noise=."
        )
    noise = dataclasses.replace(noise, **{kind: getattr(inferred, kind) for kind in left})
    theirs, ours = _entries(model), _entries(plant)
    deviations = {
        ours.index(theirs[i]): sd
        for i, sd in own.deviations.items()
        if theirs[i][0] in left and theirs[i] in ours
    }
    return ParameterDraws(_completed(noise, plant, counted), params, deviations)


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
