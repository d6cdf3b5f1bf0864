"""What moves between two samples: the plant, with any blocks that read it all the time."""

import dataclasses
import functools

import numpy as np

from ecoobs.errors import ArgumentError
from ecoobs.loops.trials.continuous import NoisyLoop
from ecoobs.loops.trials.parts import Parts
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.model import Batch, StateSpaceModel, correlated, pulse_rule
from ecoobs.statespace.observation import sample_counts
from ecoobs.statespace.parameters.draws import ParameterDraws
from ecoobs.statespace.paths import Paths
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise
from ecoobs.systems.stochastic.scales import Scaling

_TOLERANCE = 1e-4
_WHITE_TOLERANCE = 1e-5  # noise that is held over a step is right only to the second order


class ContinuousPart:
    """The plant and its continuous blocks, simulated for a batch of runs.

    The plant's outputs come first among its own. The `rows` have the system's inputs, which are
    those of all runs unless a sampled loop gives each its own.
    """

    def __init__(
        self,
        parts: Parts,
        draws: ParameterDraws,
        starts: np.ndarray,
        rows: Counts,
        missing: float,
        random: np.random.Generator,
    ) -> None:
        # Separate streams, so that two rules under one seed meet the same noise.
        of_states, self._of_counts, self._of_gaps = random.spawn(3)
        self._parts, self._missing, self.model = parts, missing, parts.plant
        start, own = starts[0], parts.continuous.states if parts.continuous else slice(None)
        free, strict = list(draws.params), not draws.noise.process
        ssm = StateSpaceModel.from_state(
            self.model, draws.noise, start[own], self._own(rows), free, strict
        )
        batch, kinds = draws.batch(ssm, len(starts)), ssm.structure.families
        self._counting, self.input_labels = ssm.structure, parts.plant.input_labels
        self._levels, self._batch, self._r = ssm.levels, batch, _dispersions(ssm, batch)
        self._lowest = np.minimum([family.lowest for family in kinds], 0)
        self._is_normal = np.array([family.is_normal for family in kinds], dtype=bool)
        if place := parts.continuous:
            self.input_labels = place.loop.input_labels
            read = zip(kinds, place.counted(len(kinds)), strict=True)
            families = tuple(family if is_read else None for family, is_read in read)
            self.model = Model.from_iosys(NoisyLoop(place, parts.plant, families, missing > 0))
            live = [*free, *pulse_rule(draws.noise, strict)]
            none = Noise(0, 0, "linear")
            loop = StateSpaceModel.from_state(self.model, none, start, self._own(rows), live, True)
            p = draws._replace(deviations={}).batch(loop, len(starts)).p
            ssm, batch = _with_process_noise(loop, ssm, batch._replace(p=p), place.states, start)
        self.graph, self.p = ssm.system.graph, batch.p
        tolerance = _WHITE_TOLERANCE if parts.continuous and self._r.any() else _TOLERANCE
        own_inputs = range(0 if parts.sampled else rows.u.shape[1], self.graph.nu)
        self.paths = Paths(ssm, self._own(rows), starts, of_states, batch, tolerance, own_inputs)

    def advance(self, k: int, u: np.ndarray) -> np.ndarray:
        """Move on to the time k, and give the states. A sampled loop holds the inputs u."""
        held = u[:, None, : None if self._parts.sampled else 0]
        gaps = self.gaps() if self._parts.continuous else None
        if (levels := self._levels).columns:
            self._r = levels.variances(*self._batch[2:], levels.table[[k]])[1][:, 0]
        return self.paths.advance(k, functools.partial(self._inputs, held, gaps))[:, -1]

    def outputs(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Give the true outputs."""
        u = np.hstack([u, np.zeros((len(u), self.graph.nu - u.shape[1]))])
        return self.graph.output.sweep(t, x, u, self.p)[0]

    def count(self, outputs: np.ndarray) -> np.ndarray:
        """Draw counts of the plant's outputs. One that its error cannot hold is NaN."""
        counts, y = outputs.copy(), outputs[:, : len(self._lowest)]
        possible = (y < np.inf) & (y >= self._lowest)
        drawn = sample_counts(self._counting, np.where(possible, y, 1), self._r, self._of_counts)
        is_exact = (self._r == 0) & self._is_normal
        counts[:, : y.shape[1]] = np.where(is_exact, y, np.where(possible, drawn, np.nan))
        return counts

    def gaps(self) -> np.ndarray:
        """Draw which of the plant's outputs are not counted."""
        return self._of_gaps.random(self._r.shape) < self._missing

    def _inputs(self, held: np.ndarray, gaps: np.ndarray | None, h: np.ndarray) -> np.ndarray:
        """Give each run's own inputs for steps of the lengths h, with those of a `NoisyLoop`."""
        if gaps is None:
            return held
        normal = self._of_counts.standard_normal((len(held), len(h), gaps.shape[1], 1))
        w = correlated(self._counting.measurement_factor, normal)[..., 0]
        parts = held, w / np.sqrt(np.where(h > 0, h, 1))[:, None], self._r[:, None], gaps[:, None]
        return np.dstack([np.broadcast_to(a, (*w.shape[:2], a.shape[2])) for a in parts])

    def _own(self, rows: Counts) -> Counts:
        """Give the `model`'s rows, with usual values for the inputs that runs do not share."""
        shared = 0 if self._parts.sampled else min(rows.u.shape[1], self.model.ninputs)
        u = np.hstack([rows.u[:, :shared], np.tile(self.model._usual_u[shared:], (len(rows.u), 1))])
        return dataclasses.replace(rows, y=np.full((len(u), self.model.noutputs), np.nan), u=u)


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
