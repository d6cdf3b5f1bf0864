"""The distributions that a prior can have.

Each is an increasing function ``x = F⁻¹(Φ(z))`` of one standard normal number z. So drawing from
it, and sampling in coordinates that have no units and no limits, are the same thing. The counts
can pull z far beyond where Φ(z) rounds to 1, so the tails are computed from logarithms.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, special

END = float(special.ndtri(0.975))
NO_LIMITS = (-math.inf, math.inf)
_CENTRE = 5.0  # the |z| up to which SciPy's quantiles are used. Many of them fail farther out
_LOWEST_LOG = -1e6  # of a density or a chance: z is then 1,400, which no sampler reaches
_LARGEST = 1e300  # stands for all the values that would overflow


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

    def relative_density(self, normal: float) -> float:
        """Give the density at a quantile, over that at the nearer end of the central 95 %.

        A vague prior may be flat in the value or in its logarithm, so the higher ratio counts.
        """
        return float(np.fmax(*self._density_ratios(normal)))

    def _density_ratios(self, normal: float) -> tuple[float, float]:
        """Give that ratio for the value and for its logarithm, from ``p(x) = φ(z) / x'(z)``."""
        z = np.array([normal, math.copysign(END, normal)])
        with np.errstate(all="ignore"):
            slope, x = self.values(z + 0.01) - self.values(z - 0.01), self.values(z)
            ratio = np.exp((END**2 - normal**2) / 2) * slope[1] / slope[0]
            return ratio, ratio * x[0] / x[1] if x.min() > 0 else math.nan


@dataclass(frozen=True)
class NormalPrior(Prior):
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
            log_mass = math.log(special.ndtr(b) - special.ndtr(a))
            beyond = np.where(normal < 0, special.log_ndtr(a), special.log_ndtr(-b))
            tail = np.logaddexp(beyond, log_mass + special.log_ndtr(-np.abs(normal)))
            normal = np.where(normal < 0, 1, -1) * special.ndtri_exp(tail)
        step = self.sd * normal
        return np.clip(self.centre * np.exp(step) if self.log else self.centre + step, *self.limits)

    def relative_density(self, normal: float) -> float:
        """Give the ratio of densities on the scale on which it is normal."""
        return float(self._density_ratios(normal)[self.log])

    def _standardized(self, value: float) -> float:
        if not self.log:
            return (value - self.centre) / self.sd
        return math.log(value / self.centre) / self.sd if value > 0 else -math.inf


@dataclass(frozen=True)
class UniformPrior(Prior):
    """Uniform between its `limits`."""

    limits: tuple[float, float]
    kind = "uniform"

    def values(self, normal: np.ndarray) -> np.ndarray:
        """Give the quantiles that match those of standard normal numbers."""
        return _between(*self.limits, special.ndtr(-np.abs(normal)), normal)


@dataclass(frozen=True)
class LogitNormalPrior(Prior):
    """``log(x - a) - log(b - x)`` is normal, for `limits` a and b. An infinite one has no term."""

    mean: float
    sd: float
    limits: tuple[float, float]

    @classmethod
    def of(cls, low: float, high: float, a: float, b: float) -> "LogitNormalPrior":
        """Put the central 95 % between `low` and `high`."""
        first, last = (
            (math.log(x - a) if a > -math.inf else 0) - (math.log(b - x) if b < math.inf else 0)
            for x in (low, high)
        )
        return cls((first + last) / 2, (last - first) / 2 / END, (a, b))

    @property
    def kind(self) -> str:  # type: ignore[override]
        """Its name."""
        return "logit-normal" if np.isfinite(self.limits).all() else "shifted log-normal"

    def values(self, normal: np.ndarray) -> np.ndarray:
        """Give the quantiles that match those of standard normal numbers."""
        (a, b), w = self.limits, self.mean + self.sd * normal
        if b - a < math.inf:
            return _between(a, b, special.expit(-np.abs(w)), w)
        return a + np.exp(w) if b == math.inf else b - np.exp(-w)

    def relative_density(self, normal: float) -> float:
        """Give the ratio of densities on the scale on which it is normal."""
        return math.exp((END**2 - normal**2) / 2)


def _between(a: float, b: float, share: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Go a share of the way from a to b, or from b to a where `side` is positive."""
    return np.where(side < 0, a + (b - a) * share, b - (b - a) * share)


class SciPyDistribution:
    """A frozen distribution such as ``stats.norm()``, or a new one such as ``stats.Normal()``."""

    def __init__(self, distribution: Any) -> None:
        family = getattr(distribution, "dist", distribution)
        is_classic = hasattr(distribution, "ppf")
        self.kind: str = getattr(family, "name", type(family).__name__)
        self.ppf = distribution.ppf if is_classic else distribution.icdf
        self.isf = distribution.isf if is_classic else distribution.iccdf
        # SciPy does not export the base class of its new discrete distributions.
        bases = {each.__name__ for each in type(family).__mro__}
        self.is_discrete = bool(bases & {"rv_discrete", "DiscreteDistribution"})
        self.log_density = distribution.logpmf if self.is_discrete else distribution.logpdf
        self._distribution, self._is_classic = distribution, is_classic

    def support(self, limits: tuple[float, float]) -> np.ndarray:
        """Give the lowest and the highest value that lie within the limits."""
        return np.clip(np.array(self._distribution.support(), dtype=float), *limits)

    def beyond(self, limits: tuple[float, float]) -> tuple[float, float]:
        """Give the chances of a value under the limits, and of one over them."""
        low, high = np.nextafter(limits[0], -math.inf), limits[1]
        if self.is_discrete and not self._is_classic:  # these interpolate between whole numbers
            low, high = np.floor([low, high])
        first, last = self._distribution.support()
        sf = self._distribution.sf if self._is_classic else self._distribution.ccdf
        return (
            float(self._distribution.cdf(low)) if limits[0] > first else 0,
            float(sf(high)) if limits[1] < last else 0,
        )

    def quantiles(self, z: np.ndarray, beyond: tuple[float, float]) -> np.ndarray:
        """Give ``F⁻¹(Φ(z))``, for F the distribution without the chances `beyond` its limits."""
        tail, x = (1 - sum(beyond)) * special.ndtr(-np.abs(z)), np.empty(z.shape)
        for side, inverse, cut in ((z < 0, self.ppf, beyond[0]), (z >= 0, self.isf, beyond[1])):
            if side.any():
                x[side] = inverse(cut + tail[side])
        return x


class ContinuousPrior(Prior):
    """A continuous distribution of SciPy's, cut at the `limits`.

    It is held as a table, as SciPy's quantiles can be slow. The centre of the table has those
    quantiles, and its tails come from integrating the density.
    """

    def __init__(self, distribution: SciPyDistribution, limits: tuple[float, float]) -> None:
        self.kind, (low, high) = distribution.kind, distribution.support(limits)
        least = np.clip(low, -_LARGEST, None) or 1 / _LARGEST
        most = np.clip(high, None, _LARGEST) or -1 / _LARGEST
        z, x = _central_quantiles(distribution, limits, least, most)
        under, lowest = _continuous_tail(distribution, x[0], x[0] - x[20], low)
        over, highest = _continuous_tail(distribution, x[-1], x[-1] - x[-21], high)
        z = np.concatenate([-under[::-1], z, over])
        x = np.clip(np.concatenate([lowest[::-1], x, highest]), least, most)
        # The spline is tabulated finely in turn, as calling it takes five times as long.
        self._knots = np.interp(np.arange(8 * len(z) - 7) / 8, np.arange(len(z)), z)
        self._quantiles = _spline(z, x, self._knots)

    def values(self, normal: np.ndarray) -> np.ndarray:
        """Give the quantiles that match those of standard normal numbers."""
        return np.interp(normal, self._knots, self._quantiles)


def _spline(z: np.ndarray, x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate rising quantiles, which may span hundreds of powers of ten."""
    to, back = (np.log, np.exp) if x[0] > 0 else (np.arcsinh, np.sinh)
    return np.clip(back(interpolate.pchip_interpolate(z, to(x), at)), x[0], x[-1])


def _central_quantiles(
    distribution: SciPyDistribution, limits: tuple[float, float], least: float, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give knots z and their quantiles, with more knots where a spline misses those between."""
    beyond = distribution.beyond(limits)
    z = np.linspace(-_CENTRE, _CENTRE, 501)
    x = np.clip(distribution.quantiles(z, beyond), least, most)
    z, x = z[~np.isnan(x)], np.maximum.accumulate(x[~np.isnan(x)])
    after = np.arange(1, len(z))  # the upper knots of the intervals to halve
    for _ in range(25):
        middle, low, high = (z[after - 1] + z[after]) / 2, x[after - 1], x[after]
        guess, exact = _spline(z, x, middle), distribution.quantiles(middle, beyond)
        exact = np.clip(np.where(np.isnan(exact), guess, exact), low, high)
        missed = np.abs(guess - exact) > 1e-4 * (high - low) + 1e-12 * np.abs(exact)
        z, x = np.insert(z, after, middle), np.insert(x, after, exact)
        added = (after + np.arange(len(after)))[missed]
        after = np.sort(np.append(added, added + 1))
        if not after.size or len(z) > 5000:  # so many knots would follow SciPy's rounding errors
            break
    return z, x


def _continuous_tail(
    distribution: SciPyDistribution, start: float, step: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give |z| and x from the outermost central quantile towards the `end` of the support.

    The density is integrated in a coordinate u in which a power law falls exponentially. The
    signed `step` is a distance over which it changes little.
    """
    if not step or start == end or not 1 / _LARGEST < abs(start) < _LARGEST:
        return np.empty(0), np.empty(0)
    first = 1 if math.isinf(end) else min(step / (end - start), 1)
    u = first * np.expm1(np.arange(0, math.log(700 / first), 0.005))
    if math.isinf(end):
        x, log_jacobian = start + step * np.expm1(u), u
    else:
        near = start - (end - start) * np.expm1(-u)
        x, log_jacobian = np.where(u < 1, near, end - (end - start) * np.exp(-u)), -u
    x = x[(np.abs(x) < _LARGEST) & (np.abs(end - x) > 1e-14 * np.abs(x) + 1 / _LARGEST)]
    logs = _log_densities(distribution, x)
    logs += log_jacobian[: len(logs)]
    # A density that is computed numerically ends in a floor of rounding errors.
    if len(logs) < 3 or (count := int(logs.argmin()) + 1) < 3:
        return np.empty(0), np.empty(0)
    masses = _log_integrals(logs[:count], np.diff(u[:count]))
    tails = np.logaddexp.accumulate(masses[::-1])[::-1]
    z = -special.ndtri_exp(tails - tails[0] + special.log_ndtr(-_CENTRE))
    rises = np.diff(z) > 1e-9
    return z[1:][rises], x[1 : count - 1][rises]


class DiscretePrior(Prior):
    """A discrete distribution of SciPy's, cut at the `limits`. Its tails are sums of its masses."""

    def __init__(self, distribution: SciPyDistribution, limits: tuple[float, float]) -> None:
        self.kind, self._distribution = distribution.kind, distribution
        self._beyond, self._tails = distribution.beyond(limits), {}
        ends = distribution.quantiles(np.array([-_CENTRE, _CENTRE]), self._beyond)
        for sign, start, end in zip((-1, 1), ends, distribution.support(limits), strict=True):
            steps = np.unique(np.geomspace(1, 1e15, 10_000).round())
            steps = steps[steps <= abs(end - start)]
            logs = _log_densities(distribution, start + sign * steps)
            steps = steps[: len(logs)]
            # From one of the steps to the next, the masses are taken to be a geometric series.
            gaps = np.diff(steps)
            masses = _log_integrals(logs, gaps) - _log_exprel(np.diff(logs) / gaps)
            tails = np.logaddexp.accumulate(np.append(masses, logs[-1:])[::-1])[::-1]
            z = -special.ndtri_exp(tails - math.log1p(-sum(self._beyond)))
            self._tails[sign] = z, steps

    def values(self, normal: np.ndarray) -> np.ndarray:
        """Give the quantiles that match those of standard normal numbers."""
        z = np.asarray(normal, dtype=float)
        x = self._distribution.quantiles(np.clip(z, -_CENTRE, _CENTRE), self._beyond)
        for sign, (knots, steps) in self._tails.items():
            if len(knots):
                x += sign * np.floor(np.interp(sign * z, knots, steps, left=0))
        return x

    def relative_density(self, normal: float) -> float:
        """Give the ratio of the two masses."""
        x = self.values(np.array([normal, math.copysign(END, normal)]))
        return float(np.exp(np.subtract(*self._distribution.log_density(x))))


def _log_densities(distribution: SciPyDistribution, x: np.ndarray) -> np.ndarray:
    """Give the log-density at the points before it first vanishes, and do not ask far beyond."""
    found = [np.empty(0)]
    for first in range(0, len(x), 100):
        try:
            logs = np.asarray(distribution.log_density(x[first : first + 100]), dtype=float)
        except OverflowError:
            break
        usable = np.logical_and.accumulate(np.isfinite(logs) & (logs > _LOWEST_LOG))
        found.append(logs[usable])
        if not usable.all():
            break
    return np.concatenate(found)


def _log_integrals(logs: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Integrate ``exp(logs)`` over each interval, with `logs` linear in it. Give the logarithms."""
    return logs[:-1] + np.log(widths) + _log_exprel(np.diff(logs))


def _log_exprel(rise: np.ndarray) -> np.ndarray:
    """Give ``log((exp(rise) - 1) / rise)`` without overflow."""
    return np.maximum(rise, 0) + np.log(special.exprel(-np.abs(rise)))
