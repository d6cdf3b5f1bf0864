"""Parameters and levels of noise that differ from run to run."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ecoobs.statespace.model import Batch, StateSpaceModel
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.systems.stochastic.noise import Noise


class ParameterDraws(NamedTuple):
    """A noise with every level, and by run the parameters and any levels that were drawn.

    `deviations` has standard deviations by their position among the states, then the outputs.
    """

    noise: Noise
    params: Mapping[str, np.ndarray]
    deviations: Mapping[int, np.ndarray]

    @classmethod
    def of(cls, unknowns: Unknowns, thetas: np.ndarray) -> "ParameterDraws":
        """Name the entries of rows of θ."""
        sd = unknowns.deviations(thetas)
        deviations = {i: sd[:, i] for level in unknowns.levels for i in level.positions}
        return cls(unknowns.noise, dict(zip(unknowns.names, thetas.T, strict=False)), deviations)

    def take(self, runs: Any) -> "ParameterDraws":
        """Give some of the runs."""
        params = {name: each[runs] for name, each in self.params.items()}
        return ParameterDraws(self.noise, params, {i: v[runs] for i, v in self.deviations.items()})

    def batch(self, ssm: StateSpaceModel, runs: int) -> Batch:
        """Put the draws in the place of a model's own numbers."""
        prior, p, sd, read = (
            each.repeat(runs, axis=0) for each in ssm.as_batch()._replace(prior=np.empty((1, 0)))
        )
        for values, names in ((p, ssm.system.slots), (read, ssm.levels.names)):
            for i, name in enumerate(names):
                if name and name in self.params:
                    values[:, i] = self.params[name]
        for i, each in self.deviations.items():
            sd[:, i] = each
        return Batch(prior, p, sd, read)
