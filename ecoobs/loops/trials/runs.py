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
from ecoobs.loops.trials.parts import Parts
from ecoobs.loops.trials.plant import ContinuousPart, Streams
from ecoobs.loops.trials.sampled import Readers, cut
from ecoobs.loops.trials.schedule import Schedule
from ecoobs.statespace.parameters.draws import ParameterDraws
from ecoobs.support.arguments import HAT
from ecoobs.systems import layout
from ecoobs.systems.runs.simulation import cause
from ecoobs.systems.runs.step_checks import ripples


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
    def has_small_batches(self) -> bool:
        """Whether the plant's path needs Python functions, which are slow enough to share out.

        Blocks that only watch do not count: they must not change the plant's random numbers.
        """
        part, blocks = self.parts.plant, None
        if self.schedule.plant_inputs is None:
            part = self.parts.continuous.loop if self.parts.continuous else part
            blocks = self.without_plant
        systems = filter(None, (lower_pulsed(part).flow, blocks))
        nodes = (node for each in systems for node in each.graph.opaque)
        return not all(isinstance(node, Iteration) for node in nodes)

    def run(self, job: tuple[ParameterDraws, np.ndarray, np.random.Generator]) -> "Outcome":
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
        self,
        experiment: Experiment,
        draws: ParameterDraws,
        starts: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        parts, self.starts, self.schedule = experiment.parts, starts, experiment.schedule
        self.parts, self.missing, blocks = parts, experiment.missing, experiment.without_plant
        self.system, place = parts.whole, parts.sampled
        self.own = place.states if place else np.arange(starts.shape[1])
        self.part = ContinuousPart(
            parts,
            draws,
            starts[:, self.own],
            self.schedule,
            self.missing,
            Streams(*random.spawn(5)),
        )
        self.readers = Readers(place, blocks, self.part.graph) if place and blocks else None
        self.counted = np.flatnonzero(place.counted(parts.plant.noutputs) if place else ())
        self.last_state = starts[0, self.own]
        self.is_restarted = np.zeros(len(starts), dtype=bool)  # at the time of its breakdown
        self.failures, self.reason = np.full(len(starts), np.nan), ""

    def run(self) -> Outcome:
        part, readers, own, labels = self.part, self.readers, self.own, self.system.state_labels
        shown = layout.shown(labels)
        x = coming = held = self.starts.copy()
        u, wanted = np.zeros((len(x), len(part.input_labels))), self.schedule.is_wanted
        names = [labels[i] for i in shown] + part.input_labels + self.system.output_labels
        names += part.output_labels
        values = np.empty((len(names), wanted.sum(), len(x))).transpose(0, 2, 1)
        records = iter(values.transpose(2, 0, 1))
        times, every = self.schedule.rows.times, self.schedule.rows.u
        rows = zip(times, self.schedule.is_sample, wanted, every, strict=True)
        for k, (t, is_sample, is_wanted, inputs) in enumerate(rows):
            raised.error = None
            x = coming if is_sample else x
            if k:
                x[:, own] = moved = part.advance(k, u)
                if (lost := self._lost(t, moved, part.model.state_labels, self._replay)).any():
                    self.is_restarted |= lost & (self.failures == t)
                    x[lost] = self.starts[lost]
                    x[:, own] = part.restart(lost)
            if readers and is_sample:
                y, coming, held, u = self._sample(readers, t, x, inputs)
            elif not readers:
                u = np.broadcast_to(inputs, u.shape)
            if self.schedule.is_held[k]:
                part.held = self._with_gaps(t, part.count(part.counted(t, x[:, own], u)), part.read)
            if not is_sample:
                y = part.outputs(t, x[:, own], u)
            self._lost(t, y, part.output_labels)
            if is_wanted:
                outputs = readers.outputs(t, x, inputs, y, held) if readers else y
                np.concatenate([x.T[shown], u.T, outputs.T, y.T], out=next(records))

        # If a block breaks down on a count, the plant's states then are still true, and a risk
        # must see them: extinction is a common cause.
        is_true = np.isin(
            range(len(values)), [shown.index(i) for i in self.parts.states if i in shown]
        )
        values[:, times[wanted] > self.failures[:, None]] = np.nan
        runs, columns = np.nonzero(times[wanted] == self.failures[:, None])
        values[:, runs, columns] = np.where(
            is_true[:, None] & ~self.is_restarted[runs], values[:, runs, columns], np.nan
        )
        # Of two signals with one name the later counts: a filter's output, which has the present
        # count in it, and not its state. But the plant's states come before all.
        signals = dict(zip(names, values, strict=True))
        signals |= {labels[i]: values[shown.index(i)] for i in own.tolist() if i in shown}
        # An interconnection puts a block's name before those of its states. Offer them bare too.
        for name, i in zip(self.parts.plant.state_labels, self.parts.states, strict=True):
            if labels[i] in signals:
                signals.setdefault(name, signals[labels[i]])
        return Outcome(signals, self.failures, self.reason, part.is_rough)

    def _sample(
        self, readers: Readers, t: float, x: np.ndarray, inputs: np.ndarray
    ) -> list[np.ndarray]:
        """Count. Give the true outputs, the loop's next state and outputs, and the inputs."""
        part = self.part
        p = np.hstack([part.p, part.noise_inputs]) if self.parts.continuous else part.p
        y, counts = readers.counts(t, x, inputs, p, part.count)
        counts = self._with_gaps(t, counts, self.counted)
        coming, _, u = results = readers.step.sweep(t, x, inputs, counts, readers.system.values)

        def replay(run: int) -> None:
            again = Readers(readers.place, cut(readers.place, explains=True), part.graph)
            point = t, x[run], inputs, counts[run], again.system.values
            again.step.into([each[run].copy() for each in results], point)

        if not (np.isfinite(u).all() and np.isfinite(coming).all()):
            names = part.input_labels + self.system.state_labels
            lost = self._lost(t, np.hstack([u, coming]), names, replay)
            coming[lost], u[lost] = self.starts[lost], part.model._usual_u[: u.shape[1]]
        return [y, *results]

    def _with_gaps(self, t: float, counts: np.ndarray, read: np.ndarray) -> np.ndarray:
        """Record the runs with an impossible count among those that are `read`, and drop some."""
        if not np.isfinite(counts).all():
            names = [f"the count of {self.parts.plant.output_labels[j]}" for j in read]
            self._lost(t, counts[:, read], names)
        if self.missing:
            counts[:, read] = np.where(self.part.gaps()[:, read], np.nan, counts[:, read])
        return counts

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
                self.reason = f"{self.reason} {self._advice(name)}".strip()
        self.failures[lost & np.isnan(self.failures)] = t
        return lost

    def _replay(self, run: int) -> None:
        """Take the plant's failed step again, and keep the state before it."""
        if stop := self.part.breakdown():
            self.last_state = stop.state

    def _advice(self, name: str) -> str:
        """Give the likely way out, when a run's value of this name is lost."""
        if name.endswith(HAT) and (advice := interface(self.system)._advice):
            return advice
        return ripples(self.part.model, self.last_state[None])
