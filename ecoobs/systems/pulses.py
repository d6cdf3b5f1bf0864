"""The pulses of a model, as plain data, and the checks of `Model.pulse`'s arguments."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecoobs.errors import ArgumentError, listing, require_known
from ecoobs.graph.frontend import equations
from ecoobs.graph.pulses import Schedule
from ecoobs.support import arguments
from ecoobs.systems.timebase import Map

_MOST_TIMES = 1000  # each is a term in an exact map


class PulseRule(NamedTuple):
    """The text of the value that each of some states jumps to, and when."""

    changes: Mapping[str, str]
    schedule: Schedule

    @classmethod
    def of(
        cls,
        changes: Any,
        every: Any,
        first: Any,
        times: Any,
        states: Sequence[str],
        known: Collection[str],
        internal: Collection[str],
    ) -> "PulseRule":
        """Check a pulse on some of the `states`, whose texts use `known` or `internal` names."""
        if not isinstance(changes, Mapping) or not changes:
            raise ArgumentError(
                "Give a pulse as a dict with the value of a state after it: {'N': '(1 - h)*N'}."
            )
        require_known("state", changes, states)
        for state, text in changes.items():
            equations.check(text, known, f"the pulse in {state}", lags=True, internal=internal)
        return cls(dict(changes), _schedule(every, first, times))

    def check_step(self, dt: float) -> None:
        """Refuse times that the steps of a map cannot keep apart."""
        first, every = self.schedule.times[0], self.schedule.every
        times = np.array([first, first + every] if every else self.schedule.times)
        counts = np.diff(times) / Map(float(dt)).step
        if (np.abs(counts - np.rint(counts)) > 1e-6 * np.minimum(counts, 1)).any():
            raise ArgumentError(
                f"On a map, the times of a pulse must lie whole steps of dt = {dt:g} apart. For "
                'a pulse within a step, write the model as a flow, and discretise it by "exact".'
            )

    def __str__(self) -> str:
        (first, *_), every = self.schedule
        when = f"every {every:g} from {first:g}" if every else ""
        when = when or "at " + listing((f"{t:.10g}" for t in self.schedule.times), most=6)
        return f"pulse {when}: " + ", ".join(f"{k} -> {v}" for k, v in self.changes.items())


def _schedule(every: Any, first: Any, times: Any) -> Schedule:
    if (every is None) == (times is None) or (every is None and first is not None):
        raise ArgumentError(
            "Say when the pulse happens: either every= with an optional first=, or times=."
        )
    if every is not None:
        start = arguments.number(0 if first is None else first, "first")
        return Schedule((start,), arguments.positive(every, "every"))
    given = np.sort(arguments.array(times, "times").reshape(-1))
    if not 0 < given.size <= _MOST_TIMES:
        raise ArgumentError(
            f"times has {given.size:,} values, but needs from 1 to {_MOST_TIMES:,}. For more, use "
            "every=, with an input for the size."
        )
    if not np.diff(given).all():
        raise ArgumentError(f"times holds {given[np.diff(given).argmin()]:.10g} twice.")
    return Schedule(tuple(given.tolist()))
