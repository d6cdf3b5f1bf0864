"""The table ``[noise]`` of a model file."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from ecoobs.errors import ArgumentError, require_known
from ecoobs.files.formats import Table
from ecoobs.support import arguments
from ecoobs.systems.stochastic.counting import (
    CountingError,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
)
from ecoobs.systems.stochastic.covariance import Covariance
from ecoobs.systems.stochastic.noise import Noise

_ERRORS = {
    "normal": Normal,
    "lognormal": LogNormal,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
}


def read_noise(table: Table, names: Collection[str]) -> Noise:
    """Read the table. Its levels may be given by these `names` of states and outputs."""
    require_known("key of [noise]", table, ["process", "measurement", "scale"])
    return Noise(**{key: _level(value, names) for key, value in table.items()})


def noise_table(noise: Noise, outputs: Collection[str], names: Collection[str]) -> Table:
    """Undo `read_noise`."""
    if "kind" in names and isinstance(noise.measurement, CountingError):  # or it would be misread
        noise = dataclasses.replace(noise, measurement=dict.fromkeys(outputs, noise.measurement))
    return {key: _written(value) for key, value in vars(noise).items() if value is not None}


def _level(value: Any, names: Collection[str]) -> Any:
    if not isinstance(value, dict):
        return value
    if "kind" in value and "kind" not in names:
        return _error(value)
    if isinstance(value.get("covariance"), list):
        require_known("key of a covariance", value, ["names", "covariance"])
        matrix = Covariance.of(value["covariance"], "The covariance")
        if "names" not in value:
            return matrix
        if len(labels := arguments.names(value["names"], "names")) != len(matrix.rows):
            raise ArgumentError("A covariance needs one of its names for each row.")
        return pd.DataFrame(matrix.rows, labels, labels)
    return {name: _error(each) if isinstance(each, dict) else each for name, each in value.items()}


def _error(table: Table) -> CountingError:
    spelt = str(table.get("kind", "")).lower().replace("_", "-").replace(" ", "-")
    kind = next((k for k in _ERRORS if k.replace("-", "") == spelt.replace("-", "")), spelt)
    make = _ERRORS[arguments.choice(kind, "The kind of a counting error", _ERRORS)]
    fields, given = dataclasses.fields(make), {k: v for k, v in table.items() if k != "kind"}
    require_known(f"key of a {kind} error", given, [field.name for field in fields])
    if fields and fields[0].name not in given:
        raise ArgumentError(f"A {kind} error needs {fields[0].name}.")
    return make(**given)


def _written(level: Any) -> Any:
    if isinstance(level, Mapping):
        return {name: _written(each) for name, each in level.items()}
    if isinstance(level, Covariance):
        matrix = {"covariance": [list(row) for row in level.rows]}
        return matrix if level.names is None else {"names": list(level.names), **matrix}
    if isinstance(level, CountingError):
        kind = next(kind for kind, made_by in _ERRORS.items() if isinstance(level, made_by))
        return {"kind": kind} | {k: v for k, v in vars(level).items() if v is not None}
    return level
