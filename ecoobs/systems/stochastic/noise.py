"""How much populations and their counts vary by chance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing, unknown
from ecoobs.graph.frontend import equations
from ecoobs.support import arguments
from ecoobs.systems.stochastic.counting import CountingError, checked_level
from ecoobs.systems.stochastic.covariance import Covariance, correlation
from ecoobs.systems.stochastic.scales import SCALES

Entry: TypeAlias = float | str | CountingError
Level: TypeAlias = Entry | Mapping[str, Entry] | Covariance | np.ndarray | None


@dataclass(frozen=True)
class Noise:
    """Standard deviations of the chance changes in populations, and of the errors in counts.

    Parameters
    ----------
    process : float, str, mapping or matrix, optional
        For all populations, or for each by name: per step of a map, or per square root of time in
        a flow. Exosystems have their own, `drift`.
    measurement : float, str, counting error, mapping or matrix, optional
        For all outputs, or for each by name. `Normal`, `LogNormal`, `Poisson` and
        `NegativeBinomial` do not depend on `scale`.
    scale : {"log", "sqrt", "linear"}
        The scale on which the noise is added. On the log scale 0.1 means about 10 %. The
        square-root scale suits counts with real zeros.

    Notes
    -----
    `estimate` and `fit` find a level that is left out from the counts.

    A square array or DataFrame is a covariance matrix on the scale, so it holds variances. A fit
    keeps its correlations.

    A level may be text in the model's parameters, the time ``t`` and the columns of the data.
    ``Noise(0.1, "s")`` ties all outputs to the parameter s, and ``Normal("se")`` reads each row's
    standard error from a column.
    """

    process: Level = None
    measurement: Level = None
    scale: str = "log"

    def __post_init__(self) -> None:
        arguments.choice(self.scale, "scale", SCALES)
        for kind in ("process", "measurement"):
            object.__setattr__(self, kind, _checked(getattr(self, kind), kind))

    def __str__(self) -> str:
        process, measurement = _words(self.process), _words(self.measurement)
        return f"process {process}; measurement {measurement}; on the {self.scale} scale"


def as_noise(noise: Any) -> Noise:
    """Refuse what is not a `Noise`."""
    if not isinstance(noise, Noise):
        raise ArgumentError(
            f"noise must be like eo.Noise(process=0.1, measurement=0.2), not {noise!r}."
        )
    return noise


def entries(noise: Any, model: Any) -> list[Entry]:
    """Give the level for each state of a `Model`, then for each output."""
    check_names(as_noise(noise), model)
    by_state, names = dict[str, Entry](), _disturbed_states(noise, model)
    for name, labels in model.disturbance_states.items():
        by_state |= dict.fromkeys(labels, model.disturbances[name].drift)
    by_state |= zip(names, _spread(noise.process, names, "process"), strict=True)
    measurement = _spread(noise.measurement, model.output_labels, "measurement")
    return [by_state.get(name, 0.0) for name in model.state_labels] + measurement


def counting_errors(noise: Noise, model: Any) -> list[Entry]:
    """Give the level for each output of a `Model`; zeros if they are left out."""
    check_names(noise, model)
    return _spread(noise.measurement or 0.0, model.output_labels, "measurement")


def correlations(noise: Noise, model: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the correlation matrices of the noise on a `Model`'s states, and on its outputs."""
    of_states, of_outputs = np.eye(model.nstates), np.eye(model.noutputs)
    if isinstance(noise.process, Covariance):
        places = model.find_states(names := _disturbed_states(noise, model))
        of_states[np.ix_(places, places)] = correlation(noise.process.among(names, "process"))
    if isinstance(noise.measurement, Covariance):
        of_outputs = correlation(noise.measurement.among(model.output_labels, "measurement"))
    return of_states, of_outputs


def _disturbed_states(noise: Noise, model: Any) -> list[str]:
    """Give the states that the process noise acts on. A matrix may cover all, drifts included."""
    level, labels = noise.process, model.state_labels
    if isinstance(level, Covariance) and len(level.rows) == len(labels):
        return labels
    return model.populations


def deviation(entry: Entry) -> float | str:
    """Give a level as a standard deviation."""
    return entry._deviation if isinstance(entry, CountingError) else entry


def deviations(noise: Any, model: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the standard deviation for each state of a `Model`, and for each output."""
    found = np.array([_evaluated(deviation(entry), model) for entry in entries(noise, model)])
    return found[: model.nstates], found[model.nstates :]


def check_names(noise: Noise, model: Any) -> None:
    """Refuse a name that a `Model` does not know."""
    # One Noise serves whichever of a model's species are observed.
    for kind in ("process", "measurement"):
        if isinstance(level := getattr(noise, kind), dict):
            known = model.populations if kind == "process" else model._countable
            for name in (name for name in level if name not in known):
                raise unknown("name", name, known, f" in the {kind} noise")


def _checked(level: Any, kind: str) -> Level:
    def entry(value: Any, what: str) -> Entry:
        if isinstance(value, type) and issubclass(value, CountingError):
            raise ArgumentError(f"{what} needs brackets, as in eo.{value.__name__}(...).")
        if not isinstance(value, CountingError):
            return checked_level(value, what)
        if kind == "process":
            raise ArgumentError(f"{what} must be a number or text. {value} is a counting error.")
        return value

    what = f"The {kind} noise"
    if level is None or isinstance(level, Covariance):
        return level
    if arguments.is_named(level) and not isinstance(level, pd.DataFrame):
        return {name: entry(value, f"{what} of {name}") for name, value in level.items()}
    if np.iterable(level) and not isinstance(level, str):
        return Covariance.of(level, what)
    return entry(level, what)


def _spread(level: Level, names: Sequence[str], kind: str) -> list[Entry]:
    if level is None:
        raise ArgumentError(f"Give the {kind} noise, as in eo.Noise({kind}=0.1). It may be 0.")
    if isinstance(level, Covariance):
        return np.sqrt(level.among(names, kind).diagonal()).tolist()
    assert not isinstance(level, np.ndarray)
    if not isinstance(level, Mapping):
        return [level] * len(names)
    if missing := [name for name in names if name not in level]:
        raise ArgumentError(f"The {kind} noise has no value for {listing(missing)}. It may be 0.")
    return [level[name] for name in names]


def _evaluated(level: float | str, model: Any) -> float:
    if not isinstance(level, str):
        return level
    names = {*equations.parse(level).variables} - {"pi"}
    if others := sorted(names - {*model._scalars}):
        raise ArgumentError(
            f"The noise level {level!r} reads {listing(others)}. Here, with no table of counts, "
            "it may read only the model's parameters."
        )
    scope = {name: ca.SX(float(model.params[name])) for name in names}
    value = float(ca.evalf(equations.evaluate([level], ca.SX(0), scope)))
    return arguments.number(value, f"The noise level {level!r}", 0)


def _words(level: Level) -> str:
    if isinstance(level, Mapping):
        return listing(f"{_words(value)} ({name})" for name, value in level.items())
    if level is None:
        return "not given"
    return f"{level:.3g}" if isinstance(level, float) else str(level)
