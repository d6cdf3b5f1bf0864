"""The distributions that a prior can have.

Each is an increasing function of one standard normal number. So drawing from it, and sampling in
coordinates that have no units and no limits, are the same thing.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, special

END = float(special.ndtri(0.975))
NO_LIMITS = (-math.inf, math.inf)
KNOTS = np.linspace(-7, 7, 1401)


class Prior:
    """The distribution of one parameter. `kind` names it in a report."""

    kind: str

    def values(self, normal: np.ndarray) -> np.ndarray:
        """Give the quantiles that match those of standard normal numbers."""
        raise NotImplementedError

    @property
    def band(self) -> np.ndarray:
        """The median, and the ends of the central 95 %."""
        return self.values(np.array([0, -END, END]))


@dataclass(frozen=True)
class Gaussian(Prior):
    """Normal, or log-normal if `log`, and cut at the `limits`."""

    centre: float
    sd: float
    log: bool = False
    limits: tuple[float, float] = NO_LIMITS

    @property
    def kind(self) -> str:  # type: ignore[override]
        """Its name."""
        return "log-normal" if self.log else "normal"

    def values(self, normal: np.ndarray) -> np.ndarray:
        """Give the quantiles that match those of standard normal numbers."""
        a, b = (self._standardized(limit) for limit in self.limits)
        if (a, b) != NO_LIMITS:
            below, above = special.ndtr(a), special.ndtr(-b)
            tail = (1 - below - above) * special.ndtr(-np.abs(normal))
            normal = np.where(normal < 0, special.ndtri(below + tail), -special.ndtri(above + tail))
        step = self.sd * normal
        return np.clip(self.centre * np.exp(step) if self.log else self.centre + step, *self.limits)

    def _standardized(self, value: float) -> float:
        if not self.log:
            return (value - self.centre) / self.sd
        return math.log(value / self.centre) / self.sd if value > 0 else -math.inf


class Tabulated(Prior):
    """Any continuous distribution, by its quantiles at knots. SciPy's own can be slow."""

    def __init__(self, kind: str, quantiles: np.ndarray) -> None:
        finite = np.isfinite(quantiles)
        # The spline is tabulated finely in turn, as calling it takes five times as long.
        self.kind, self._knots = (
            kind,
            np.linspace(KNOTS[finite][0], KNOTS[finite][-1], 20 * len(KNOTS)),
        )
        self._quantiles = interpolate.pchip_interpolate(
            KNOTS[finite], quantiles[finite], self._knots
        )

    def values(self, normal: np.ndarray) -> np.ndarray:
        """Give the quantiles that match those of standard normal numbers."""
        return np.interp(normal, self._knots, self._quantiles)


@dataclass(frozen=True)
class Whole(Prior):
    """A discrete distribution of SciPy's."""

    kind: str
    distribution: Any
    limits: tuple[float, float]

    def values(self, normal: np.ndarray) -> np.ndarray:
        """Give the quantiles that match those of standard normal numbers."""
        chances = special.ndtr(np.clip(normal, *KNOTS[[0, -1]]))
        return np.clip(self.distribution.ppf(chances), *self.limits)
