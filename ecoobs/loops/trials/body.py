"""What moves between two samples: the plant, with any blocks that read it all the time."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from ecoobs.loops.trials.continuous import NoisyLoop
from ecoobs.loops.trials.draws import Draws
from ecoobs.loops.trials.parts import Parts
from ecoobs.loops.trials.stepper import Stepper
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.families import Gaussian
from ecoobs.statespace.model import StateSpaceModel, Structure, correlated
from ecoobs.statespace.sampling import sample_counts
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise
from ecoobs.systems.stochastic.scales import Scaling

_TOLERANCE = 1e-4
_WHITE_TOLERANCE = 1e-5  # noise that is held over a step is right only to the second order


class Body:
    """A batch of runs of it, with their noise. The plant's outputs come first among its own.

    Its `inputs`, by time, are those of all runs, unless a sampled loop gives each its own.
    """

    def __init__(
        self,
        parts: Parts,
        draws: Draws,
        starts: np.ndarray,
        times: np.ndarray,
        inputs: np.ndarray,
        missing: float,
        random: np.random.Generator,
    ) -> None:
        # Separate streams, so that two rules under one seed meet the same noise.
        self._of_states, self._of_counts, self._of_gaps = random.spawn(3)
        self._parts, self._missing, self.model = parts, missing, parts.plant
        (q, self._r), free = draws.variances(parts.plant), list(draws.params)
        start, own = starts[0], parts.continuous.states if parts.continuous else slice(None)
        ssm = _state_space(parts.plant, draws.noise, start[own], times, free)
        self._counting, self.input_labels = ssm.structure, parts.plant.input_labels
        kinds = ssm.structure.families
        self._lowest = np.minimum([family.lowest for family in kinds], 0)
        self._is_exact = (self._r == 0) & np.array([type(f) is Gaussian for f in kinds], dtype=bool)
        if place := parts.continuous:
            self.input_labels = place.loop.input_labels
            read = zip(kinds, place.counted(len(kinds)), strict=True)
            families = tuple(family if is_read else None for family, is_read in read)
            self.model = Model.from_iosys(NoisyLoop(place, parts.plant, families, missing > 0))
            loop = _state_space(self.model, Noise(0, 0, "linear"), start, times, free)
            ssm, q = _with_process_noise(loop, ssm.structure, q, place.states)
        self.graph, self.scaling = ssm.system.graph, ssm.structure.states
        self.p = draws.filled(ssm.system.slots, ssm.system.values)
        self._starts = self.scaling.to(starts.T).T
        self._z = self._before = self._starts.copy()

        shared, u = 0 if parts.sampled else inputs.shape[1], self.model._usual_u
        u = np.hstack([inputs[:, :shared], np.tile(u[shared:], (len(times), 1))])
        at = _rows(self.model, times, u)
        ssm = dataclasses.replace(ssm, prior=self._starts[0])
        tolerance = _WHITE_TOLERANCE if parts.continuous and self._r.any() else _TOLERANCE
        self.stepper = Stepper(ssm, at, range(shared, u.shape[1]), self.p, q, tolerance)

    def advance(self, k: int, u: np.ndarray) -> np.ndarray:
        """Move on to the time k, and give the states. A sampled loop holds the inputs u."""
        held = u[:, None, : None if self._parts.sampled else 0]
        gaps = self.gaps() if self._parts.continuous else None
        inputs = functools.partial(self._inputs, held, gaps)
        self._before = self._z
        self._z = self.stepper.advance(k, self._z, inputs, self._of_states)
        return self.scaling.natural(self._z)

    def before(self, run: int) -> np.ndarray:
        """Give a run's states before the last advance, as a row."""
        return self.scaling.natural(self._before[[run]])

    def restart(self, runs: np.ndarray) -> None:
        """Put some runs back at the start."""
        self._z[runs] = self._starts[runs]

    def outputs(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Give the true outputs."""
        u = np.hstack([u, np.zeros((len(u), self.graph.nu - u.shape[1]))])
        return self.graph.output.sweep(t, x, u, self.p)[0]

    def count(self, outputs: np.ndarray) -> np.ndarray:
        """Draw counts of the plant's outputs. One that its error cannot hold is NaN."""
        counts, y = outputs.copy(), outputs[:, : len(self._lowest)]
        possible = (y < np.inf) & (y >= self._lowest)
        drawn = sample_counts(self._counting, np.where(possible, y, 1), self._r, self._of_counts)
        counts[:, : y.shape[1]] = np.where(self._is_exact, y, np.where(possible, drawn, np.nan))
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


def _rows(model: Model, times: np.ndarray, u: np.ndarray) -> Counts:
    return Counts(pd.Index(times), times, np.full((len(times), model.noutputs), np.nan), u)


def _state_space(
    model: Model, noise: Noise, start: np.ndarray, times: np.ndarray, free: list[str]
) -> StateSpaceModel:
    z = model._layout.scaling(noise.scale).to(start[:, None])
    prior, rows = np.append(z, np.zeros(z.size**2)), _rows(model, times[:1], model._usual_u[None])
    return StateSpaceModel.of(model, noise, prior, rows, free)


def _with_process_noise(
    loop: StateSpaceModel, plant: Structure, q: np.ndarray, own: np.ndarray
) -> tuple[StateSpaceModel, np.ndarray]:
    """Give the plant's `own` states their scales, correlations and variances within a loop."""
    n = loop.system.graph.nx
    scales, factor, variances = np.full(n, "linear"), np.eye(n), np.zeros((len(q), n))
    scales[own], variances[:, own] = plant.states.names, q
    structure = loop.structure._replace(states=Scaling(tuple(scales.tolist())))
    if plant.process_factor:
        factor[np.ix_(own, own)] = plant.process_factor
        structure = structure._replace(process_factor=tuple(map(tuple, factor.tolist())))
    return dataclasses.replace(loop, structure=structure), variances
