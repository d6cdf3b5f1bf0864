"""What moves between two samples: the plant, with any blocks that read it all the time."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ecoobs.errors import ArgumentError
from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.loops.trials.continuous import Counting, NoisyLoop
from ecoobs.loops.trials.parts import Parts
from ecoobs.loops.trials.schedule import Schedule, with_times
from ecoobs.loops.trials.truth import (
    Bridged,
    BridgedLoop,
    BridgedPlant,
    TrialPaths,
    Truth,
    UndrivenMap,
    snapped,
)
from ecoobs.loops.trials.white_noise import check_readers
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.model import Batch, StateSpaceModel, correlated, pulse_rule
from ecoobs.statespace.parameters.draws import ParameterDraws
from ecoobs.statespace.refinement import fastest_rate
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise
from ecoobs.systems.stochastic.scales import Scaling

_TOLERANCE = 1e-4
_WHITE_TOLERANCE = 1e-5  # noise that is held over a step is right only to the second order
_STIFF = 32  # a start is stiff if an interval has so many of its time scales
_RARE = 1e-3  # a chance, in all runs together


class Streams(NamedTuple):
    """Random numbers for each purpose, so that two loops under one seed meet the same noise."""

    states: np.random.Generator
    counts: np.random.Generator
    gaps: np.random.Generator
    bridge: np.random.Generator
    blocks: np.random.Generator


class ContinuousPart:
    """The plant and its continuous blocks, simulated for a batch of runs.

    The plant's outputs come first among its own. The system's inputs are those of all runs, unless
    a sampled loop gives each its own.

    Attributes
    ----------
    read : ndarray
        The positions of the plant's outputs that continuous blocks read.
    held : ndarray or None
        The counts that they read at present, unless they read white noise.
    """

    def __init__(
        self,
        parts: Parts,
        draws: ParameterDraws,
        starts: np.ndarray,
        schedule: Schedule,
        missing: float,
        streams: Streams,
    ) -> None:
        plant, place, rows = parts.plant, parts.continuous, schedule.rows
        self._missing, self._streams, self.model = missing, streams, plant
        self._own = own = place.states if place else np.arange(plant.nstates)
        named = place.loop if place else plant
        self.input_labels, self.output_labels = named.input_labels, named.output_labels
        self._is_driven, self._is_wanted = bool(parts.sampled), schedule.is_wanted
        self._of_counts = streams.counts.spawn(plant.noutputs)
        self._of_gaps = streams.gaps.spawn(plant.noutputs) if missing else []
        self._alone: ContinuousPart | None = None
        self._truth: Truth | None = None
        self.held: np.ndarray | None = None
        self.read, self._white_noise = own[:0], False
        free, strict = list(draws.params), not draws.noise.process

        def of_plant(rows: Counts) -> tuple[StateSpaceModel, Batch]:
            start, blank = starts[0, own], _for(plant, rows)
            ssm = StateSpaceModel.from_state(plant, draws.noise, start, blank, free, strict)
            return ssm, draws.batch(ssm, len(starts))

        ends = added = rows.times[:0]  # of the truth's panels
        if schedule.plant_inputs is not None:
            alone = dataclasses.replace(rows, u=schedule.plant_inputs)
            if not place:
                rows, self._is_driven = alone, False
            if schedule.is_held.any():  # so that the counts do not depend on the blocks' steps
                bare = schedule._replace(rows=alone, is_held=np.zeros_like(schedule.is_held))
                self._alone = ContinuousPart(Parts(plant), draws, starts[:, own], bare, 0, streams)
            elif not plant.dt and (place or not schedule.is_wanted.all()):
                ssm, batch = of_plant(wanted := _rows_at(alone, schedule.is_wanted))
                blank = _for(plant, wanted)
                self._truth = Truth(ssm, blank, starts[:, own], streams.states, batch, _TOLERANCE)
                ends = snapped(self._truth.run(), rows.times)
        if self._is_driven:
            rows = dataclasses.replace(rows, u=rows.u[:, :0])
        rows = with_times(rows, ends)
        ssm, batch = of_plant(dataclasses.replace(rows, u=rows.u[:, :0]) if place else rows)
        self._counting, self._batch, self._r = ssm.structure, batch, _dispersions(ssm, batch)
        if place:
            counting = self._counting_of(parts, bool(schedule.is_held.any()))
            self.model = Model.from_iosys(NoisyLoop(place, plant, counting))
            # With gaps, a run's first count may come at any of the first few chances.
            chances = schedule.rows.times[schedule.is_held if counting.is_held else self._is_wanted]
            count = np.log(_RARE / len(starts)) / np.log(missing) if 0 < missing < 1 else 0
            origins = chances[: 1 + int(count)]
            if (added := _graded(self.model, _for(self.model, rows), starts[0], origins)).size:
                rows = with_times(rows, added)
                ssm = of_plant(dataclasses.replace(rows, u=rows.u[:, :0]))[0]
        self._levels, blank = ssm.levels, _for(self.model, rows)
        if place:
            live = [*free, *pulse_rule(draws.noise, strict)]
            none = Noise(0, 0, "linear")
            loop = StateSpaceModel.from_state(self.model, none, starts[0], blank, live, True)
            p = draws._replace(deviations={}).batch(loop, len(starts)).p
            batch = batch._replace(p=p, sd=0 * batch.sd if self._alone else batch.sd)
            ssm, batch = _with_process_noise(loop, ssm, batch, own, starts[0])
        self.graph, self.p = ssm.system.graph, batch.p
        self._rows = rows.times.searchsorted(schedule.rows.times)
        self._own_inputs = range(rows.u.shape[1], self.graph.nu)
        kind = UndrivenMap if plant.dt and not self._is_driven else TrialPaths
        if self._truth:
            kind = BridgedLoop if place else BridgedPlant
        self.paths = kind(
            ssm,
            blank,
            starts,
            streams.bridge if self._truth else streams.blocks if self._alone else streams.states,
            batch,
            _WHITE_TOLERANCE if self._white_noise else _TOLERANCE,
            self._own_inputs,
            is_graded=bool(added.size),
        )
        if self._truth and isinstance(self.paths, Bridged):
            self.paths.follow(self._truth, ends, own)
        if schedule.is_held.any():  # an output may read an input that follows from another's count
            self.held = np.ones_like(self._r)
            u = np.tile(blank.u[0, : len(self.input_labels)], (len(starts), 1))
            for _ in plant.output_labels:
                self.held = self.counted(rows.times[0], starts, u)

    @property
    def is_rough(self) -> bool:
        """Whether even the shortest steps were too long."""
        return any(each.is_rough for each in (self.paths, self._truth, self._alone) if each)

    @property
    def noise_inputs(self) -> np.ndarray:
        """The last inputs of the `graph`, at an instant: the held counts, or no white noise."""
        if self.held is None:
            return np.zeros((len(self.p), self.graph.nu - len(self.input_labels)))
        return self.held

    def advance(self, k: int, u: np.ndarray) -> np.ndarray:
        """Move on to the time k, and give the states. A sampled loop holds the inputs u."""
        if self.read.size and self.held is None and self._is_wanted[k - 1]:
            self._gaps = self.gaps()
        if (levels := self._levels).columns:
            self._r = levels.variances(*self._batch[2:], levels.table[self._rows[[k]]])[1][:, 0]
        inputs = functools.partial(self._inputs, u[:, None, : None if self._is_driven else 0])
        for row in range(self._rows[k - 1] + 1, self._rows[k] + 1):
            x = self.paths.advance(row, inputs)[:, -1]
        return self.paths.replace(self._own, self._alone.advance(k, u)) if self._alone else x

    def restart(self, runs: np.ndarray) -> np.ndarray:
        """Put runs that have broken down back at the start, and give all states.

        A plant that runs alone goes on, if it is sound: the counts of all runs share one stream.
        """
        self.paths.restart(runs)
        if not (alone := self._alone):
            return self.paths.states
        return self.paths.replace(
            self._own, alone.restart(np.isnan(alone.paths.states).any(axis=1))
        )

    def breakdown(self) -> Breakdown | None:
        """Give the first breakdown of a run, as `Paths` does."""
        found = (each.breakdown() for each in (self.paths, self._truth, self._alone) if each)
        return next(filter(None, found), None)

    def outputs(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Give the outputs. Those of the plant are the true ones."""
        return self._outputs(t, x, u)[:, : len(self.output_labels)]

    def counted(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Give the plant's true outputs, where their counts are held."""
        return self._outputs(t, x, u)[:, len(self.output_labels) :]

    def count(self, outputs: np.ndarray) -> np.ndarray:
        """Draw counts of the plant's outputs. One that its error cannot hold is NaN.

        Each output has its own random numbers, because an observer may add outputs to the plant.
        """
        normals = [random.standard_normal(len(outputs)) for random in self._of_counts]
        normals, counts = correlated(self._counting.measurement_factor, normals), outputs.copy()
        for j, family in enumerate(self._counting.families):
            y, r = outputs[:, j], self._r[:, j]
            possible = (y < np.inf) & (y >= min(family.lowest, 0))
            drawn = family.sample(np.where(possible, y, 1), r, normals[j], self._of_counts[j])
            drawn[~possible] = np.nan
            counts[:, j] = np.where(r == 0, y, drawn) if family.is_normal else drawn
        return counts

    def gaps(self) -> np.ndarray:
        """Draw which of the plant's outputs are not counted."""
        gaps = np.zeros(self._r.shape, dtype=bool)
        for j, random in enumerate(self._of_gaps):
            gaps[:, j] = random.random(len(gaps)) < self._missing
        return gaps

    def _outputs(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        u = u if u.shape[1] == self.graph.nu else np.hstack([u, self.noise_inputs])
        return self.graph.output.sweep(t, x, u, self.p)[0]

    def _counting_of(self, parts: Parts, is_held: bool) -> Counting:
        """Find what the continuous blocks read. Refuse white noise where it has no limit."""
        place, families = parts.continuous, self._counting.families
        assert place is not None
        is_read = place.counted(len(families))
        is_exact = [each.is_exact(r).all() for each, r in zip(families, self._r.T, strict=True)]
        is_white = is_read & ~np.array(is_exact, dtype=bool) & (not is_held)
        self.read, self._white_noise = np.flatnonzero(is_read), bool(is_white.any())
        if self._white_noise:
            check_readers(place, is_white, parts.sampled)
        white = (each if own else None for each, own in zip(families, is_white, strict=True))
        return Counting(tuple(is_read.tolist()), tuple(white), self._missing > 0, is_held)

    def _inputs(self, u: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Give each run's own inputs for steps of the lengths h, with those of a `NoisyLoop`."""
        if u.shape[2] == len(self._own_inputs):
            return u
        if self.held is not None or not self.read.size:
            return np.dstack([u, self.noise_inputs[:, None]])
        w = np.zeros((len(u), 1, self._r.shape[1]))
        if self._white_noise:
            normal = self._streams.blocks.standard_normal((len(u), len(h), w.shape[2], 1))
            w = correlated(self._counting.measurement_factor, normal)[..., 0]
            w /= np.sqrt(np.where(h > 0, h, 1))[:, None]
        parts = u, w, self._r[:, None], self._gaps[:, None]
        return np.dstack([np.broadcast_to(a, (*w.shape[:2], a.shape[2])) for a in parts])


def _for(model: Model, rows: Counts) -> Counts:
    """Give rows with no counts, and with usual values for the inputs that runs do not share."""
    usual = np.tile(model._usual_u[rows.u.shape[1] :], (len(rows.u), 1))
    y = np.full((len(usual), model.noutputs), np.nan)
    return dataclasses.replace(rows, y=y, u=np.hstack([rows.u, usual]))


def _rows_at(rows: Counts, mask: np.ndarray) -> Counts:
    columns = {name: values[mask] for name, values in rows.covariates.items()}
    return Counts(rows.index[mask], rows.times[mask], rows.y[mask], rows.u[mask], (), columns)


def _graded(loop: Model, rows: Counts, start: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """If the start is stiff, give times that double their distance from each of the `origins`.

    The gain of a Kalman-Bucy filter with a wide prior falls as 1/t from its first count.
    """
    times, found = rows.times, [rows.times[:0]]
    rate = fastest_rate(lower_pulsed(loop).flow, times[0], start, rows.u[0])
    if rate * np.diff(times).max(initial=0) > _STIFF:
        for origin, end in zip(origins, [*origins[1:], times[-1]], strict=True):
            distances = (end - origin) / 2.0 ** np.arange(1, 50)
            distances = distances[rate * distances > 1]
            near = times.searchsorted(origin + np.outer([0.75, 1.25], distances))
            found.append(origin + distances[near[0] == near[1]])  # unless a row is there already
    return np.concatenate(found)


def _dispersions(ssm: StateSpaceModel, batch: Batch) -> np.ndarray:
    """Give each run's r at the first row. Refuse draws that make a level negative."""
    levels = ssm.levels
    sd = batch.sd * levels.of_texts(batch.level_params, levels.table[:1])[:, 0]
    if not (sd >= 0).all():
        text = levels.texts[np.argwhere(~(sd >= 0))[0, 1]]
        raise ArgumentError(f"The noise level {text!r} is negative for some of the draws.")
    return sd[:, levels.n :] ** 2


def _with_process_noise(
    loop: StateSpaceModel, plant: StateSpaceModel, batch: Batch, own: np.ndarray, start: np.ndarray
) -> tuple[StateSpaceModel, Batch]:
    """Give the plant's `own` states their scales, correlations and levels within a loop."""
    n, size = loop.system.graph.nx, len(loop.levels.numbers)
    scales, factor, texts = np.full(n, "linear"), np.eye(n), np.full(size, None)
    sd = np.zeros((len(batch.sd), size))
    scales[own], texts[own] = plant.structure.states.names, plant.levels.texts[: len(own)]
    sd[:, own], states = batch.sd[:, : len(own)], Scaling(tuple(scales.tolist()))
    structure = loop.structure._replace(states=states)
    if plant.structure.process_factor:
        factor[np.ix_(own, own)] = plant.structure.process_factor
        structure = structure._replace(process_factor=tuple(map(tuple, factor.tolist())))
    levels = dataclasses.replace(plant.levels, n=n, numbers=sd[0], texts=tuple(texts))
    prior = states.to(start[:, None])[:, 0]
    return StateSpaceModel(loop.system, structure, prior, levels), batch._replace(sd=sd)
