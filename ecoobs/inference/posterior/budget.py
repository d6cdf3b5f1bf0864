"""The bound on the sampler's work.

It counts steps of the filter, not seconds, so that a seeded call gives one answer under any load
and with any executor.
"""

from dataclasses import dataclass

from ecoobs.errors import EcoobsError, option

_USUAL_ROWS, _USUAL_UNKNOWNS = 60, 10  # smaller problems get as much as these
_EVALUATIONS = 175_000  # of the likelihood: about five times what a usual problem takes
_OVERHEAD = 100  # the sampler's own work for each evaluation, in steps of the filter
_BATCHES = 60  # of evaluations, one for each chain, that a quick run takes
MORE_WORK = "raise " + option("draws") + " beyond 2,000, which raises that bound in proportion"


class OutOfWork(EcoobsError):
    """The bound was reached before there were any draws from the posterior."""

    @classmethod
    def of(cls, steps: int) -> "OutOfWork":
        """Explain it, given the steps of the filter in one likelihood."""
        return cls(
            f"The sampler cannot reach the posterior within its bound on work, with {steps:,} "
            "steps of the filter for each likelihood. The model may not suit the counts, or its "
            "rates may be very fast for their span. Narrow the priors, allow more noise, or "
            + MORE_WORK
            + "."
        )


@dataclass
class Budget:
    """The work that is `left`, as evaluations of the likelihood times the steps of each."""

    left: float

    @classmethod
    def of(cls, steps: int, unknowns: int, factor: float) -> "Budget":
        """Allow `factor` times the usual bound, for a likelihood that should take so many `steps`.

        The chains, the stages and the moves in a stage all grow with the number of unknowns.
        """
        evaluations = factor * _EVALUATIONS * max(unknowns / _USUAL_UNKNOWNS, 1) ** 2.5
        return cls(evaluations * (max(steps, 2 * _USUAL_ROWS) + _OVERHEAD))

    def spend(self, evaluations: int, steps: int) -> None:
        """Take off the work of some evaluations."""
        self.left -= evaluations * (steps + _OVERHEAD)

    def evaluations(self, steps: int) -> float:
        """Give the number of evaluations that are left."""
        return self.left / (steps + _OVERHEAD)

    def most_steps(self, chains: int) -> float:
        """Give the most steps in a likelihood with which a run could still end."""
        return self.left / (_BATCHES * chains) - _OVERHEAD
