"""The lags of a model: the chains that its equations need, and the past that a run starts from."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError
from ecoobs.graph.frontend import equations
from ecoobs.graph.frontend.interface import interface, plant_of
from ecoobs.graph.frontend.lags import Chain, collocation
from ecoobs.graph.frontend.lowering import Params, check_size
from ecoobs.graph.frontend.program import StraightLineProgram
from ecoobs.support import arguments
from ecoobs.systems.layout import layout_of

ORDER = 8  # of a flow's chain, unless the equation states it
AS_MAP = (
    "Write the model as a map with a short step h, whose lags are exact and never negative: give "
    'each equation as "N + h*(its rate)", with dt=h in from_equations.'
)
# A map's lag holds the state before a pulse, so it misses the first step of what that adds.
PULSE_AS_TERM = (
    ' So that a lag carries all of a pulse, write that as a term too: "+ where(abs(t - its time) '
    '< h/2, its size, 0)".'
)


def chains(
    texts: Sequence[str], states: Sequence[str], params: Params, dt: float | None
) -> tuple[Chain, ...]:
    """Check the lags in a model's equations, and give their chains."""
    lags = dict.fromkeys(lag for text in texts for lag in equations.parse(text).keys(equations.Lag))
    for lag in lags:
        if lag.state not in states:
            raise ArgumentError(
                f"Only a state has a past, and {lag.state} in lag({lag.state}, ...) is not one. To "
                "delay an input, put control.pade's system in front of the model."
            )
        if others := [name for name in lag.delay.variables if name not in {*params, "pi"}]:
            raise ArgumentError(
                f"The delay of {lag.state} may use numbers and parameters, but not {others[0]}."
            )
    if not dt:
        found = []
        for lag in lags:
            is_zero = not lag.delay.variables and _value(lag.delay, params) == 0
            length = 0 if is_zero else lag.order or ORDER
            found.append(Chain(lag.state, length, None if is_zero else lag.delay, ((lag, length),)))
        return tuple(found)
    taps = collections.defaultdict(list)
    for lag in lags:
        taps[lag.state].append((lag, _steps(lag, params, dt)))
    return tuple(Chain(k, max(n for _, n in v), None, tuple(v)) for k, v in taps.items())


def check_delays(chains: Sequence[Chain], params: Params, dt: float | None) -> None:
    """Refuse parameters that give a delay a value that its chain cannot have."""
    for chain in chains:
        if chain.delay is not None and not 0 < (delay := _value(chain.delay, params)) < math.inf:
            raise ArgumentError(f"The delay of {chain.state} must be positive, not {delay:g}.")
        for lag, steps in chain.taps if dt else ():
            if lag.delay.variables and _steps(lag, params, dt or 1) != steps:
                raise fixed_delay(lag.delay.variables[0])


def delay_of(chain: Chain, params: Params) -> float:
    """Give the delay of a flow's chain."""
    assert chain.delay is not None
    return _value(chain.delay, params)


def fixed_delays(chains: Sequence[Chain]) -> set[str]:
    """Give the parameters that set how many states a map has."""
    lags = (lag for chain in chains if chain.delay is None for lag, _ in chain.taps)
    return {name for lag in lags for name in lag.delay.variables}


def free_delays(chains: Sequence[Chain]) -> set[str]:
    """Give the parameters that set a flow's delays, and so the times at which a past is read."""
    return {name for chain in chains if chain.delay is not None for name in chain.delay.variables}


def fixed_delay(name: str) -> ArgumentError:
    """Make the error for an attempt to vary the delay of a map."""
    return ArgumentError(
        f"{name} sets a lag in a map, and so the number of its states: it cannot vary. Make a "
        "model for each value, with with_params."
    )


def labels(chains: Sequence[Chain]) -> list[tuple[str, str]]:
    """Name the states of the chains, each with the state whose past it holds."""
    found, count = [], collections.Counter[str]()
    for chain in chains:
        for _ in range(chain.length):
            count[chain.state] += 1
            found.append((f"{chain.state}_lag{count[chain.state]}", chain.state))
    return found


def kept_defaults(
    defaults: Mapping[str, Any], old: Sequence[Chain], new: Sequence[Chain]
) -> Mapping[str, Any]:
    """Drop the default start of chains that go. Refuse a new lag that a default past would miss."""
    before, after = dict(labels(old)), dict(labels(new))
    known = {lag for chain in old for lag, _ in chain.taps}
    added = {chain.state for chain in new for lag, _ in chain.taps if lag not in known}
    if given := [before[k] for k in defaults.get("initial", ()) if before.get(k) in added]:
        raise ArgumentError(
            f"The default start gives the past of {given[0]} only for the lags that the model has "
            "so far. Add the lag first, and then call with_defaults."
        )
    gone, found = before.keys() - after.keys(), dict(defaults)
    for key in ("initial", "initial_sd"):
        if gone and isinstance(found.get(key), Mapping):
            found[key] = {k: v for k, v in found[key].items() if k not in gone} or None
    return {key: value for key, value in found.items() if value is not None}


class PastValue(float):
    """The value of a given past, at a time that follows from the parameters `delays`."""

    delays: frozenset[str] = frozenset()


def given_past(model: Any, values: Mapping[str, Any], params: Params) -> dict[str, Any]:
    """Turn each ``<state>_past``, a number or a function of the time from the start, into lags."""
    made = model._definition
    ages = [(age, chain) for chain in made.chains for age in _ages(chain, params, made.dt)]
    found = dict(values.items())
    for (label, state), (age, chain) in zip(labels(made.chains), ages, strict=True):
        if (key := f"{state}_past") in values and key not in model.state_index:
            if callable(past := values[key]):
                past = PastValue(arguments.number(past(-age), f"{key} at {-age:g}"))
                past.delays = frozenset(free_delays([chain]))
            found.setdefault(label, past)
            found.pop(key, None)
    return found


def with_past(system: Any, value: Any, what: str, params: Params) -> Any:
    """Fill in the lags that a state vector, or a mapping, leaves out: the past is as the start."""
    if isinstance(value, np.ndarray | list | tuple) and len(value) == system.nstates:
        return value
    plant = plant_of(system) or system  # an observer's first states are its plant's
    layout, names = layout_of(plant), system.state_labels
    if not layout.pasts:
        return value
    if arguments.is_named(value):
        for block in (system, *interface(system)._blocks):
            if interface(block)._definition and {*block.state_labels} <= {*names}:
                value = given_past(block, value, {**block.params, **params})
        pairs = ((names[each.state], names[each.source]) for each in layout.pasts)
        return {lag: value[source] for lag, source in pairs if source in value} | dict(
            value.items()
        )
    given = arguments.array(value, what).reshape(-1)
    if given.size != len(layout.roles) - len(layout.pasts):
        return value
    return layout.with_past(given)


def _value(delay: StraightLineProgram, params: Params) -> float:
    scope = {k: ca.SX(float(params[k])) for k in delay.variables if k in params}
    return float(ca.evalf(delay.run(equations.CONSTANTS | scope)))


def _steps(lag: equations.Lag, params: Params, dt: float) -> int:
    delay = _value(lag.delay, params)
    steps = delay / dt
    if not (0 <= steps < math.inf and abs(steps - round(steps)) < 1e-6):
        raise ArgumentError(
            f"In a map a lag must be a whole number of steps back, but the delay of {lag.state} "
            f"is {delay:g}, with dt = {dt:g}."
        )
    return check_size(round(steps), f"The steps in the lag of {lag.state}")


def _ages(chain: Chain, params: Params, dt: float | None) -> np.ndarray:
    if chain.delay is None:
        return (dt or 0) * np.arange(1.0, chain.length + 1)
    return delay_of(chain, params) * collocation(chain.length)[0]
