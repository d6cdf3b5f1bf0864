"""One batch of runs: count, let the blocks act, advance the plant, and so on."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ecoobs.graph.callback import raised
from ecoobs.graph.frontend.interface import interface
from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.graph.graph import Lowered
from ecoobs.graph.iteration import Iteration
from ecoobs.loops.trials.body import Body
from ecoobs.loops.trials.draws import Draws
from ecoobs.loops.trials.parts import Parts
from ecoobs.loops.trials.sampled import Readers, cut
from ecoobs.support.arguments import HAT
from ecoobs.systems import layout
from ecoobs.systems.runs.simulation import cause
from ecoobs.systems.runs.step_checks import ripples

_BELOW_ZERO = "On the noise's scale nothing may fall below zero: limit a harvest with max(..., 0)."


class Schedule(NamedTuple):
    """The times to stop at, which of them are samples or are wanted, and the system's inputs."""

    times: np.ndarray
    is_sample: np.ndarray
    is_wanted: np.ndarray
    inputs: np.ndarray


@dataclass(frozen=True, eq=False)
class Experiment:
    """What all runs share."""

    parts: Parts
    schedule: Schedule
    missing: float

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:  # a graph cannot be pickled
        return Experiment, (self.parts, self.schedule, self.missing)

    @functools.cached_property
    def without_plant(self) -> Lowered | None:
        """The blocks that read the plant once a step, if there are any."""
        return cut(self.parts.sampled, self.missing > 0) if self.parts.sampled else None

    @property
    def is_compiled(self) -> bool:
        """Whether no Python function is called."""
        body = self.parts.continuous.loop if self.parts.continuous else self.parts.plant
        systems = filter(None, (lower_pulsed(body).flow, self.without_plant))
        return all(isinstance(node, Iteration) for each in systems for node in each.graph.opaque)

    def run(self, job: tuple[Draws, np.ndarray, np.random.Generator]) -> "Outcome":
        """Run a batch, from a start for each run."""
        with np.errstate(all="ignore"):
            return _Batch(self, *job).run()


class Outcome(NamedTuple):
    """Each signal as (runs, times), when each run broke down if it did, and why the first did."""

    signals: dict[str, np.ndarray]
    failures: np.ndarray
    reason: str
    is_rough: bool  # whether even the shortest steps were too long


class _Batch:
    """A run that has broken down goes on from the start, unseen, so that no block meets NaN."""

    def __init__(
        self, experiment: Experiment, draws: Draws, starts: np.ndarray, random: np.random.Generator
    ) -> None:
        parts, self.starts, self.schedule = experiment.parts, starts, experiment.schedule
        self.parts, self.missing, blocks = parts, experiment.missing, experiment.without_plant
        self.system, place = parts.whole, parts.sampled
        self.own = place.states if place else np.arange(starts.shape[1])
        times, *_, inputs = self.schedule
        self.body = Body(parts, draws, starts[:, self.own], times, inputs, self.missing, random)
        self.readers = Readers(place, blocks, self.body.graph) if place and blocks else None
        self.counted = np.flatnonzero(place.counted(parts.plant.noutputs) if place else ())
        self.failures, self.reason = np.full(len(draws.params), np.nan), ""

    def run(self) -> Outcome:
        body, readers, own, labels = self.body, self.readers, self.own, self.system.state_labels
        shown = layout.shown(labels)
        x = coming = held = self.starts.copy()
        u, wanted = np.zeros((len(x), len(body.input_labels))), self.schedule.is_wanted
        names = [labels[i] for i in shown] + body.input_labels + self.system.output_labels
        names += body.model.output_labels
        values = np.empty((len(names), wanted.sum(), len(x))).transpose(0, 2, 1)
        records = iter(values.transpose(2, 0, 1))
        for k, (t, is_sample, is_wanted, inputs) in enumerate(zip(*self.schedule, strict=True)):
            raised.error = None
            x = coming if is_sample else x
            if k:
                x[:, own] = moved = body.advance(k, u)
                if (
                    lost := self._lost(t, moved, body.model.state_labels, body.stepper.replay)
                ).any():
                    x[lost] = self.starts[lost]
                    body.restart(lost)
            if readers and is_sample:
                y, coming, held, u = self._sample(readers, t, x, inputs)
            else:
                u = u if readers else np.broadcast_to(inputs, u.shape)
                y = body.outputs(t, x[:, own], u)
            self._lost(t, y, body.model.output_labels)
            if is_wanted:
                outputs = readers.outputs(t, x, inputs, y, held) if readers else y
                np.concatenate([x.T[shown], u.T, outputs.T, y.T], out=next(records))

        values[:, self.schedule.times[wanted] >= self.failures[:, None]] = np.nan
        # Of two signals with one name the later counts: a filter's output, which has the present
        # count in it, and not its state. But the plant's states come before all.
        signals = dict(zip(names, values, strict=True))
        signals |= {labels[i]: values[shown.index(i)] for i in own.tolist() if i in shown}
        # An interconnection puts a block's name before those of its states. Offer them bare too.
        for name, i in zip(self.parts.plant.state_labels, self.parts.states, strict=True):
            if labels[i] in signals:
                signals.setdefault(name, signals[labels[i]])
        return Outcome(signals, self.failures, self.reason, body.stepper.is_rough)

    def _sample(
        self, readers: Readers, t: float, x: np.ndarray, inputs: np.ndarray
    ) -> list[np.ndarray]:
        """Count. Give the body's outputs, the loop's next state and outputs, and its inputs."""
        body, read = self.body, self.counted
        y, counts = readers.counts(t, x, inputs, body.p, body.count)
        if not np.isfinite(counts).all():
            names = [f"the count of {body.model.output_labels[j]}" for j in read]
            self._lost(t, counts[:, read], names)
        if self.missing:
            counts[:, read] = np.where(body.gaps()[:, read], np.nan, counts[:, read])
        coming, _, u = results = readers.step.sweep(t, x, inputs, counts, readers.system.values)

        def replay(run: int) -> None:
            again = Readers(readers.place, cut(readers.place, explains=True), body.graph)
            point = t, x[run], inputs, counts[run], again.system.values
            again.step.into([each[run].copy() for each in results], point)

        if not (np.isfinite(u).all() and np.isfinite(coming).all()):
            names = body.input_labels + self.system.state_labels
            lost = self._lost(t, np.hstack([u, coming]), names, replay)
            coming[lost], u[lost] = self.starts[lost], body.model._usual_u[: u.shape[1]]
        return [y, *results]

    def _lost(
        self,
        t: float,
        values: np.ndarray,
        names: Sequence[str],
        replay: Callable[[int], None] | None = None,
    ) -> np.ndarray:
        """Record the runs with a value that is not finite. `replay` interprets one's last step."""
        if (finite := np.isfinite(values)).all():
            return np.zeros(len(values), dtype=bool)
        lost = ~finite.all(axis=1)
        if not self.reason:
            run = int(lost.argmax())
            if replay:
                raised.error = None
                replay(run)
            name = names[finite[run].argmin()]
            self.reason = f"At t = {t:.6g}, {name} is not finite. {cause()}"
            if raised.error is None:
                self.reason = f"{self.reason} {self._advice(name, run)}".strip()
        self.failures[lost & np.isnan(self.failures)] = t
        return lost

    def _advice(self, name: str, run: int) -> str:
        """Give the likely way out, when a run's value of this name is lost."""
        body = self.body
        if name.endswith(HAT) and (advice := interface(self.system)._advice):
            return advice
        return ripples(body.model, body.before(run)) or (
            "" if body.scaling.is_linear else _BELOW_ZERO
        )
