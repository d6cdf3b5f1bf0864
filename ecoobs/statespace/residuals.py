"""Randomised quantile residuals (Dunn and Smyth), which are normal under every counting error.

With F the distribution of a count given the earlier rows, its residual is ``Φ⁻¹(F(y))``. Where y
has a chance of its own, as a whole number or a zero has, the residual is a standard normal that is
drawn between ``Φ⁻¹(F(y-))`` and ``Φ⁻¹(F(y))``. Under the true model the rows are independent.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.model import StateSpaceModel


class Residuals(NamedTuple):
    """The two `ends` of each residual, as (2, rows, outputs). They are NaN where there is none."""

    ssm: StateSpaceModel
    counts: Counts
    ends: np.ndarray
    from_kalman: bool

    @classmethod
    def of(
        cls, ssm: StateSpaceModel, counts: Counts, mean: np.ndarray, variance: np.ndarray, r: Any
    ) -> "Residuals":
        """Give those of Gaussian predictions of the outputs, on their scales."""
        ends, r = np.full((2, *counts.y.shape), np.nan), np.broadcast_to(r, counts.y.shape)
        for j, family in enumerate(ssm.structure.families):
            rows = ~np.isnan(counts.y[:, j]) & ~family.is_exact(variance[:, j] + r[:, j])
            with np.errstate(all="ignore"):
                given = (each[rows, j] for each in (mean, variance, counts.y, r))
                ends[:, rows, j] = family.residual(*given)
        return cls(ssm, counts, ends, True)

    @property
    def least(self) -> np.ndarray:
        """The smallest size that each residual can have."""
        return np.abs(np.clip(0, *self.ends))

    def randomised(self, repeats: int, random: np.random.Generator) -> np.ndarray:
        """Draw them so often, as (repeats, rows, outputs); only once if none is random."""
        low, high = self.ends
        if not (low < high).any():
            return high[None]
        sign = np.where(low > 0, -1, 1)  # a chance close to 1 would lose its digits
        share = random.uniform(size=(repeats, *low.shape))
        with np.errstate(all="ignore"):
            a, b = special.log_ndtr(sign * self.ends)
            return sign * special.ndtri_exp(np.logaddexp(a + np.log1p(-share), b + np.log(share)))
