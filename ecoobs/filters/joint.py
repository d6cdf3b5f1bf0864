"""The log-likelihood of independent series: the sum of their own, at one joint θ."""

import copy
from collections.abc import Sequence

import numpy as np

from ecoobs.filters.likelihood import Likelihood
from ecoobs.filters.particle.bootstrap import ParticleLikelihood
from ecoobs.statespace.parameters.replicates import JointUnknowns


class JointLikelihood:
    """The sum of a `Likelihood` for each series, its `parts`. `level` is for all, or for each."""

    def __init__(
        self, unknowns: JointUnknowns, method: str, level: int | Sequence[int] = 0
    ) -> None:
        self.unknowns, self.method = unknowns, method
        self.parts = [
            Likelihood(setup, unknowns.each, method, own)
            for setup, own in zip(unknowns.replicates.setups, _levels(unknowns, level), strict=True)
        ]

    def at_level(self, level: int) -> "JointLikelihood":
        """Give the same with other steps."""
        other = copy.copy(self)
        other.parts = [part.at_level(level) for part in self.parts]
        return other

    def values(self, thetas: np.ndarray, heavy: bool = False) -> np.ndarray:
        """Give the log-likelihood at each row of θ."""
        pairs = zip(self.parts, self.unknowns.columns, strict=True)
        return np.sum([part.values(thetas[:, own], heavy) for part, own in pairs], axis=0)

    def value(self, theta: np.ndarray) -> float:
        """Give the log-likelihood at one θ."""
        pairs = zip(self.parts, self.unknowns.columns, strict=True)
        return sum(part.value(theta[own]) for part, own in pairs)

    def value_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log-likelihood and its gradient. That is NaN where it does not exist."""
        total, gradient = 0.0, np.zeros(len(theta))
        for part, own in zip(self.parts, self.unknowns.columns, strict=True):
            value, in_own = part.value_and_gradient(theta[own])
            total += value
            with np.errstate(invalid="ignore"):
                gradient[own] += in_own
        return total, gradient


class JointParticleLikelihood:
    """The sum of a `ParticleLikelihood` for each series, its `parts`."""

    def __init__(
        self, unknowns: JointUnknowns, particles: int, level: int | Sequence[int] = 0
    ) -> None:
        self.unknowns = unknowns
        self.parts = [
            ParticleLikelihood(setup, unknowns.each, particles, own)
            for setup, own in zip(unknowns.replicates.setups, _levels(unknowns, level), strict=True)
        ]

    def values(self, thetas: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Give an estimate at each row of θ. Its exponential is unbiased."""
        pairs = zip(self.parts, self.unknowns.columns, strict=True)
        return np.sum([part.values(thetas[:, own], random) for part, own in pairs], axis=0)


def _levels(unknowns: JointUnknowns, level: int | Sequence[int]) -> list[int]:
    return np.broadcast_to(level, len(unknowns.columns)).tolist()
