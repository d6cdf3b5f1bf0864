"""Reading the inputs of a run, in the forms that python-control takes and by name."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ecoobs.errors import ArgumentError, listing, plural
from ecoobs.graph.frontend.interface import interface, plant_of
from ecoobs.support import arguments


def usual_inputs(system: Any) -> dict[str, float]:
    """Give the inputs that a mapping may leave out, with the values that they then take.

    They are those for which a model states a usual value. An input that was declared by name only
    has none, nor has a count, nor an input on which the blocks of an interconnection disagree.
    """
    declared = interface(system)
    if declared._definition:
        found = declared._definition.stated_inputs
    elif (plant := plant_of(system)) is not None:
        found = usual_inputs(plant)
    else:
        found = _agreed(system) if declared._blocks else {}
    found = {**found, **declared._usual}
    return {label: found[label] for label in system.input_labels if label in found}


def _agreed(system: Any) -> dict[str, float]:
    """Give the one usual value of the block inputs that each input is wired to, as it is."""
    stated = [usual_inputs(block) for block in system.syslist]
    blocks = zip(system.syslist, stated, strict=True)
    values = np.array([own.get(k, np.nan) for block, own in blocks for k in block.input_labels])
    has_one_source = np.count_nonzero(np.hstack([system.connect_map, system.input_map]), 1) == 1
    found = {}
    for label, weights in zip(system.input_labels, system.input_map.T, strict=True):
        if len(usual := {*values[(weights == 1) & has_one_source & ~np.isnan(values)]}) == 1:
            found[label] = float(usual.pop())
    return found


def input_rows(
    inputs: Any, labels: Sequence[str], times: np.ndarray, usual: Mapping[str, float] | None = None
) -> np.ndarray:
    """Convert inputs, in any form that `simulate` takes, to rows.

    A mapping may leave out those that have a `usual` value.
    """
    return as_rows(input_signals(inputs, labels, times, usual), times)


def as_rows(signals: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
    """Put the `input_signals` side by side, with a row for each time."""
    rows = np.empty((len(times), len(signals)))
    for i, values in enumerate(signals):
        rows[:, i] = values
    return rows


def input_signals(
    inputs: Any,
    labels: Sequence[str],
    times: np.ndarray,
    usual: Mapping[str, float] | None = None,
    gaps: bool = False,
) -> list[np.ndarray]:
    """Give each input as one number, or as one for each time. With `gaps`, NaN may stay."""
    if arguments.is_named(inputs):
        given = {**(usual or {}), **arguments.by_label(inputs, labels, "inputs")}
        if missing := [label for label in labels if label not in given]:
            raise ArgumentError(
                f"inputs gives no value for {listing(missing)}. It may leave out only an input "
                "whose usual value the model states, as in Model(..., inputs={name: value})."
            )
        signals = [given[label] for label in labels]
    elif np.isscalar(inputs) or (not isinstance(inputs, list | tuple) and np.ndim(inputs) == 0):
        is_default = type(inputs) is int and inputs == 0
        value = 0.0 if is_default else float(arguments.array(inputs, "inputs", gaps))
        if value and not labels:
            raise ArgumentError("This system has no inputs. Did you mean initial_state=?")
        return [np.array(value)] * len(labels)
    else:
        signals = list(inputs)
        if (
            len(labels) == 1
            and len(signals) > 1
            and not isinstance(signals[0], list | tuple | np.ndarray)
        ):
            signals = [inputs]
        elif isinstance(inputs, list | tuple):
            signals = _unpacked(signals, len(labels), len(times))
    if len(signals) != len(labels):
        hint = f"one for each of {listing(labels)}" if labels else "did you mean initial_state=?"
        raise ArgumentError(
            f"inputs has {plural(len(signals), 'row')}, but the system has "
            f"{plural(len(labels), 'input')}: {hint}"
        )
    for i, label in enumerate(labels):
        signals[i] = values = arguments.array(signals[i], f"The input {label}", gaps)
        if values.shape not in ((), (1,), times.shape):
            raise ArgumentError(
                f"The input {label} has {plural(values.size, 'value')}, but needs one, or one for "
                f"each of the {len(times)} times."
            )
    return signals


def _unpacked(pieces: list[Any], inputs: int, times: int) -> list[Any]:
    """Split the vectors in a list such as ``[xd, ud]``, each constant or with a column a time."""
    arrays = [arguments.array(each, "The inputs", gaps=True) for each in pieces]

    def signals(is_series: Callable[[np.ndarray], bool]) -> list[Any]:
        return [s for a in arrays for s in ([a] if a.ndim < 2 and is_series(a) else a)]

    # As in python-control, a vector as long as the times is one input, if the count allows it.
    readings = signals(lambda a: a.size in (1, times)), signals(lambda a: a.size == 1)
    return next((each for each in readings if len(each) == inputs), pieces)
