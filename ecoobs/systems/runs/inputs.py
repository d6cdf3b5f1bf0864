"""Reading the inputs of a run, in the forms that python-control takes and by name."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ecoobs.errors import ArgumentError, listing, plural
from ecoobs.support import arguments

_GAPS = "(for counts with gaps, use eo.estimate)"


def input_rows(
    inputs: Any, labels: Sequence[str], times: np.ndarray, gaps: bool = False
) -> np.ndarray:
    """Convert inputs, in any form that `simulate` takes, to rows. With `gaps`, NaN may stay."""
    if arguments.is_named(inputs):
        given = arguments.by_label(inputs, labels, "inputs")
        if missing := [label for label in labels if label not in given]:
            raise ArgumentError(f"inputs gives no value for {listing(missing)}.")
        signals = [given[label] for label in labels]
    elif np.isscalar(inputs) or (not isinstance(inputs, list | tuple) and np.ndim(inputs) == 0):
        is_default = type(inputs) is int and inputs == 0
        value = 0.0 if is_default else float(arguments.array(inputs, "inputs", gaps))
        if value and not labels:
            raise ArgumentError("This system has no inputs. Did you mean initial_state=?")
        return np.full((len(times), len(labels)), value)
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
    rows = np.empty((len(times), len(labels)))
    for i, label in enumerate(labels):
        values = arguments.array(signals[i], f"The input {label}", gaps)
        if values.shape not in ((), (1,), times.shape):
            raise ArgumentError(
                f"The input {label} has {plural(values.size, 'value')}, but needs one, or one for "
                f"each of the {len(times)} times."
            )
        rows[:, i] = values
    return rows


def _unpacked(pieces: list[Any], inputs: int, times: int) -> list[Any]:
    """Split the vectors in a list such as ``[xd, ud]``, each constant or with a column a time."""
    arrays = [arguments.array(each, "The inputs", gaps=True) for each in pieces]

    def signals(is_series: Callable[[np.ndarray], bool]) -> list[Any]:
        return [s for a in arrays for s in ([a] if a.ndim < 2 and is_series(a) else a)]

    # As in python-control, a vector as long as the times is one input, if the count allows it.
    readings = signals(lambda a: a.size in (1, times)), signals(lambda a: a.size == 1)
    return next((each for each in readings if len(each) == inputs), pieces)
