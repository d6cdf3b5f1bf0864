"""The noise, the start and the priors that a model carries for the filters."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, listing, plural, warn
from ecoobs.graph.frontend import equations
from ecoobs.support import arguments
from ecoobs.systems.lags import PastValue, given_past
from ecoobs.systems.layout import Role
from ecoobs.systems.stochastic.covariance import Covariance
from ecoobs.systems.stochastic.noise import as_noise, check_names
from ecoobs.systems.stochastic.priors import as_data


def initial_values(model: Any, initial: Any) -> dict[str, float | str]:
    """Read ``initial=``: for some states, a number or text in the parameters."""
    values = _by_state(model, initial, "initial")
    for name, value in values.items():
        if isinstance(value, PastValue):
            continue
        if not isinstance(value, str):
            values[name] = arguments.number(value, f"{name} in initial")
            continue
        equations.check(value, model._scalars, f"the start of {name}")
        if "t" in equations.parse(value).variables:
            raise ArgumentError(f"The start of {name} may use parameters, but not the time t.")
    return values


def initial_spreads(model: Any, initial_sd: Any) -> dict[str, float]:
    """Read ``initial_sd=``. One number serves for all the populations."""
    if initial_sd is not None and not np.iterable(initial_sd):
        initial_sd = [initial_sd] * len(model.populations)
    given = _by_state(model, initial_sd, "initial_sd").items()
    return {name: arguments.number(sd, f"{name} in initial_sd", 0) for name, sd in given}


def checked(model: Any, noise: Any, initial: Any, initial_sd: Any, priors: Any) -> dict[str, Any]:
    """Check defaults, and give those that are set."""
    if noise is not None:
        check_names(as_noise(noise), model)
    spreads: Any = initial_spreads(model, initial_sd) or None
    if spreads and not np.iterable(initial_sd):
        spreads = float(initial_sd)
    given = initial_values(model, initial).items()
    start = {name: value if isinstance(value, str) else float(value) for name, value in given}
    found = dict(noise=noise, initial=start or None, initial_sd=spreads)
    found["priors"] = as_data(model, priors) or None
    return {key: value for key, value in found.items() if value is not None}


def without_priors(defaults: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Drop the priors of what are parameters no longer."""
    priors = {k: v for k, v in defaults.get("priors", {}).items() if k not in names}
    return {k: v for k, v in {**defaults, "priors": priors or None}.items() if v is not None}


def resolve_defaults(model: Any, noise: Any, initial: Any, initial_sd: Any) -> tuple[Any, Any, Any]:
    """Fill in, from a model's defaults, what a call leaves out."""
    stored = model.defaults
    spreads = initial_spreads(model, stored.get("initial_sd"))
    if noise is not None and as_noise(noise).scale != stored.get("noise", noise).scale:
        # A spread on one scale means nothing on another, but what is known stays known.
        spreads = {name: sd for name, sd in spreads.items() if not sd}
    usual = stored.get("noise")
    levels = usual and usual.measurement
    if isinstance(levels, dict) and not levels.keys() >= {*model.output_labels}:
        # Levels fitted to some outputs say nothing of another, so all are then found afresh.
        usual = dataclasses.replace(usual, measurement=None)
    return (
        usual if noise is None else noise,
        {**stored.get("initial", {}), **initial_values(model, initial)},
        spreads | initial_spreads(model, initial_sd),
    )


def per_step(model: Any, step: float) -> Mapping[str, Any]:
    """Give a flow's defaults, with its process noise turned into that of one step of a map."""
    defaults = model._definition.defaults
    noise, factor = defaults.get("noise"), math.sqrt(step)
    if noise is None or (level := noise.process) is None:
        return defaults

    def scaled(sd: Any) -> Any:
        if isinstance(sd, Covariance):
            return dataclasses.replace(Covariance.of(np.array(sd) * step, "noise"), names=sd.names)
        if isinstance(sd, str) and _is_seasonal(sd, model, step):
            warn(
                f"The process noise {sd!r} changes within a step of {step:g}, but a map has one "
                "level for each step. Give the map its own with with_defaults(noise=...), or take "
                "a shorter step."
            )
        return f"({sd})*{factor!r}" if isinstance(sd, str) else sd * factor

    level = {k: scaled(v) for k, v in level.items()} if isinstance(level, dict) else scaled(level)
    return {**defaults, "noise": dataclasses.replace(noise, process=level)}


def _is_seasonal(text: str, model: Any, step: float) -> bool:
    """Tell whether a level often changes by over a third within a step, in the first hundred."""
    if "t" not in (names := {*equations.parse(text).variables}):
        return False
    values = {k: model._usual_values.get(k, 1) for k in names - {"t", *equations.CONSTANTS}}
    t = ca.SX.sym("t")
    level = equations.evaluate([text], t, {k: ca.SX(float(v)) for k, v in values.items()})
    times = step * (np.arange(100 * 50)[None] + 0.5) / 50
    sd = np.abs(ca.Function("level", [t], [level])(times).full().reshape(100, 50))
    return bool(np.mean(sd.min(axis=1) < sd.max(axis=1) * 2 / 3) > 0.1)


def _by_state(model: Any, value: Any, what: str) -> dict[str, Any]:
    if value is None:
        return {}
    labels = model.state_labels
    if arguments.is_named(value := arguments.of_point(value)):
        return arguments.by_label(given_past(model, value, model.params), labels, what)
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if len(values) == len(labels):
        return dict(zip(labels, values, strict=True))
    populations = model.populations
    present = model._layout.select(labels, Role.POPULATION, Role.OTHER, Role.EXOSYSTEM)
    own = model._layout.select(labels, Role.POPULATION, Role.OTHER)
    for names in (populations, present, own):
        if len(values) == len(names):
            return dict(zip(names, values, strict=True))
    raise ArgumentError(
        f"{what} has {plural(len(values), 'value')}, but needs {len(populations)}: for "
        f"{listing(populations)}."
    )
