"""The distribution of a count y given η, the output on the family's scale.

Each has a dispersion r: a variance, or ``1/size`` for the negative binomial.

A Kalman filter can use only Gaussian counts. So any other is replaced by the Gaussian one that
gives η the same posterior mean and variance, as in expectation propagation. That is its `Site`.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import special

from ecoobs.errors import option
from ecoobs.graph.backends import CasadiBackend
from ecoobs.systems.stochastic.scales import SCALES, Scaling, SquareRoot

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_TAIL = 4.0  # standard deviations; beyond them 1 + erf loses its digits
_LEAST_PRECISION = 1e-6  # of a site, relative to that of the prediction
_NEWTON_STEPS = 6
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_MIXTURE_POINTS = 200  # that stand for η in the distribution of a whole number
_SCORES, _SCORE_WEIGHTS = np.polynomial.hermite_e.hermegauss(25)


class Site(NamedTuple):
    """A Gaussian stand-in for a count, and what its log-likelihood lacks of the count's own."""

    innovation: Any
    variance: Any
    offset: Any


@dataclass(frozen=True)
class Family:
    """What a counting error must offer, for an η on this `scale`.

    Attributes
    ----------
    is_normal : bool
        Whether a count is η plus a normal error, so that a Kalman filter can take it as it is.
    is_whole : bool
        Whether counts are whole numbers, which vary even when r is zero.
    """

    scale: str
    is_normal = is_whole = False

    @property
    def lowest(self) -> float:
        """The least count that is possible."""
        return 0

    @property
    def limit(self) -> float:
        """The detection limit; zero if there is none."""
        return 0

    def is_exact(self, r: np.ndarray) -> np.ndarray:
        """Tell under which dispersions a count has no error."""
        return (r == 0) & (not self.is_whole)

    def refusal(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """Tell which counts are impossible, and finish the sentence "The count is 0, ..."."""
        raise NotImplementedError

    def simplest(self, y: np.ndarray) -> "Family":
        """Give the family that is the quickest to compute, and the same for these counts."""
        return self

    def encode(self, y: Any, xp: Any = np) -> Any:
        """Give counts as `log_density` and `site` take them."""
        return SCALES[self.scale].to(y, xp)

    def typical(self, y: np.ndarray) -> np.ndarray:
        """Give an output that each count suggests, which the scale can hold."""
        return y

    def centre(self, y: Any, xp: Any = np) -> Any:
        """Give about the η under which encoded counts are likeliest."""
        return y

    def log_density(self, eta: ca.SX, y: ca.SX, r: ca.SX) -> ca.SX:
        """Give ``log p(y | η)``, for y on the scale."""
        raise NotImplementedError

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        """Give the terms that turn the `log_density` into that of counts in natural units."""
        raise NotImplementedError

    def site(self, mean: ca.SX, variance: ca.SX, y: ca.SX, r: ca.SX) -> Site:
        """Give the stand-in for a count whose η was predicted with this mean and variance."""
        raise NotImplementedError

    def laplace(self, eta: ca.SX, y: ca.SX, r: ca.SX) -> Site:
        """Give the stand-in whose log-density has the count's slope and curvature at η."""
        return self.site(eta, ca.SX(0), y, r)

    def sample(
        self, output: np.ndarray, r: Any, normal: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Draw counts of outputs in natural units. `normal` holds a standard normal for each."""
        raise NotImplementedError

    def natural_sd(self, output: ca.SX, r: ca.SX) -> ca.SX:
        """Give the standard deviation of a count in natural units, to first order."""
        slope = SCALES[self.scale].derivative(output, CasadiBackend)
        return ca.if_else(slope, ca.sqrt(r) / slope, 0)

    def natural(self, eta: np.ndarray) -> np.ndarray:
        """Give values of η in natural units."""
        return Scaling((self.scale,)).natural(eta[..., None])[..., 0]

    def quantiles(self, mean: np.ndarray, variance: Any, r: Any, chances: np.ndarray) -> np.ndarray:
        """Give quantiles of a count, as (chances, rows).

        At each row η is an equal mixture of Gaussians. The arguments are (rows, components).
        """
        raise NotImplementedError

    def residual(self, mean: np.ndarray, variance: Any, y: np.ndarray, r: Any) -> np.ndarray:
        """Give ``Φ⁻¹(P(Y < y))`` and ``Φ⁻¹(P(Y ≤ y))``, for a Gaussian η and y in natural units."""
        raise NotImplementedError

    def with_exact_zeros(self) -> "Family":
        """Give the family in whose `log_density` a count of zero has its true chance."""
        return self


@dataclass(frozen=True)
class NormalFamily(Family):
    """``y ~ N(η, r)`` on a scale."""

    is_normal = True

    @property
    def lowest(self) -> float:
        return SCALES[self.scale].lowest if self.is_normal else 0

    def refusal(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        impossible = y < self.lowest
        if not impossible.any():
            return impossible, ""
        if y[impossible.argmax()] == 0:
            advice = (
                "For real zeros use the square-root scale, "
                + option("scale", "sqrt", 'Noise(..., scale="sqrt")')
                + ". Levels of noise differ there: 0.5 is Poisson error. Or give a counting error "
                "that allows them: Poisson, NegativeBinomial, or LogNormal with a limit below=. If "
                "the zero means 'not counted', leave the cell empty."
            )
        else:
            advice = "Use " + option("scale", "linear") + ", or leave the cell empty if it means "
            advice += "'not counted'."
        return impossible, f"which the {self.scale} scale cannot hold. " + advice

    def log_density(self, eta: ca.SX, y: ca.SX, r: ca.SX) -> ca.SX:
        return _log_normal(y - eta, r)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        if self.scale == "linear":
            return np.zeros(0)
        return np.log(SCALES[self.scale].derivative(y[y > 0]))

    def site(self, mean: ca.SX, variance: ca.SX, y: ca.SX, r: ca.SX) -> Site:
        return Site(y - mean, r, 0)

    def sample(
        self, output: np.ndarray, r: Any, normal: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.natural(SCALES[self.scale].to(output) + np.sqrt(r) * normal)

    def quantiles(self, mean: np.ndarray, variance: Any, r: Any, chances: np.ndarray) -> np.ndarray:
        sd = np.sqrt(variance + r) + 1e-300
        ends = mean + sd * special.ndtri(chances)[:, None, None]
        low, high = ends.min(axis=2), ends.max(axis=2)
        for _ in range(24 if mean.shape[1] > 1 else 0):
            middle = (low + high) / 2
            with np.errstate(over="ignore"):
                chance = special.ndtr((middle[..., None] - mean) / sd).mean(axis=2)
            short = chance < chances[:, None]
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return self.natural(high)

    def residual(self, mean: np.ndarray, variance: Any, y: np.ndarray, r: Any) -> np.ndarray:
        # A count under the limit, or a zero on the square-root scale, stands for all below it.
        is_under = y < self.limit if self.limit else (y == 0) & (self.scale == "sqrt")
        z = (SCALES[self.scale].to(np.where(is_under, self.limit, y)) - mean) / np.sqrt(
            variance + r
        )
        return np.array([np.where(is_under, -np.inf, z), z])

    def with_exact_zeros(self) -> Family:
        return ClippedFamily("sqrt") if self.scale == "sqrt" else self


@dataclass(frozen=True)
class ClippedFamily(NormalFamily):
    """Normal on the square-root scale, where a zero has chance ``Φ(-η/√r)``. For particles only."""

    def log_density(self, eta: ca.SX, y: ca.SX, r: ca.SX) -> ca.SX:
        is_zero = y <= SquareRoot.extinct
        return ca.if_else(is_zero, _log_normal_cdf(-eta / ca.sqrt(r)), _log_normal(y - eta, r))


@dataclass(frozen=True)
class CensoredFamily(NormalFamily):
    """Log-normal, with a detection limit L. One under it has chance ``Φ((log L - η)/√r)``."""

    below: float
    is_normal = False

    @property
    def limit(self) -> float:
        return self.below

    def refusal(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return y < 0, "which is negative. Leave the cell empty if it means 'not counted'."

    def simplest(self, y: np.ndarray) -> Family:
        return self if (y < self.below).any() else NormalFamily(self.scale)

    def encode(self, y: Any, xp: Any = np) -> Any:
        return xp.log(xp.where(y < self.below, self.below / 2, y))

    def typical(self, y: np.ndarray) -> np.ndarray:
        return np.exp(self.encode(y))

    def log_density(self, eta: ca.SX, y: ca.SX, r: ca.SX) -> ca.SX:
        return ca.if_else(self._is_under(y), self._log_chance(eta, r), _log_normal(y - eta, r))

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return -np.log(y[y >= self.below])

    def site(self, mean: ca.SX, variance: ca.SX, y: ca.SX, r: ca.SX) -> Site:
        under = _matched(lambda eta: self._log_chance(eta, r + variance), mean, variance)
        return Site(*map(ca.if_else, [self._is_under(y)] * 3, under, (y - mean, r, 0)))

    def sample(
        self, output: np.ndarray, r: Any, normal: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        y = super().sample(output, r, normal, random)
        return np.where(y < self.below, 0, y)

    def _is_under(self, y: ca.SX) -> ca.SX:
        return y < np.log(0.75 * self.below)  # between the code for "under" and the limit

    def _log_chance(self, eta: ca.SX, variance: ca.SX) -> ca.SX:
        return _log_normal_cdf((np.log(self.below) - eta) / ca.sqrt(variance + 1e-24))


@dataclass(frozen=True)
class PoissonFamily(Family):
    """A Poisson count or, if `clumped`, a negative binomial one. Its mean is the output."""

    clumped: bool
    is_whole = True

    def refusal(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        name = "NegativeBinomial" if self.clumped else "Poisson"
        return (y < 0) | (np.abs(y - np.rint(y)) > 1e-9 * np.maximum(y, 1)), (
            f"but {name} counts are whole numbers, from 0 up. Give the numbers that were seen, and "
            "put any effort or area into the output. For a density or an index use LogNormal."
        )

    def encode(self, y: Any, xp: Any = np) -> Any:
        return y

    def typical(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(y, 0.5)

    def centre(self, y: Any, xp: Any = np) -> Any:
        return SCALES[self.scale].to(y + 0.5, xp)

    def log_density(self, eta: ca.SX, y: ca.SX, r: ca.SX) -> ca.SX:
        if self.scale == "log":
            mean, log_mean = ca.exp(eta), eta
        else:
            mean = SCALES[self.scale].back(ca.fmax(eta, 1e-30), CasadiBackend)
            log_mean = ca.log(mean)
        common = y * log_mean - _log_rising(ca.SX(1), y)
        if not self.clumped:
            return common - mean
        return common + _log_rising(1 / r, y) + y * ca.log(r) - (y + 1 / r) * ca.log1p(r * mean)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return np.zeros_like(y)

    def laplace(self, eta: ca.SX, y: ca.SX, r: ca.SX) -> Site:
        return _matched(lambda at: self.log_density(at, y, r), eta, ca.SX(0))

    def site(self, mean: ca.SX, variance: ca.SX, y: ca.SX, r: ca.SX) -> Site:
        """Match moments by Gauss-Hermite quadrature about the posterior mode of η.

        A fraction is no draw but an expected count, as a block reads in a loop with no noise. It
        takes the mode and the curvature there, which leave an exact prediction as it is. The
        posterior is skewed, so its mean would move one, by a third or more under small counts.
        """
        scale, guess = SCALES[self.scale], y + 0.5
        is_draw = ca.fabs(y - ca.floor(guess)) <= 1e-9 * ca.fmax(y, 1)
        own = (guess + r * guess**2) * scale.derivative(guess, CasadiBackend) ** 2
        v = variance + 1e-7 * own  # so that a known η still has moments to match
        at = ca.SX.sym("eta")
        value = self.log_density(at, y, r)
        second, first = ca.hessian(value, at)

        def derivatives(shift: ca.SX) -> list[ca.SX]:
            slope, curvature = ca.substitute([first, -second], [at], [mean + shift])
            return [slope - shift / v, ca.fmax(curvature, 0) + 1 / v]

        def log_posterior(shift: ca.SX) -> ca.SX:
            return ca.substitute(value, at, mean + shift) - shift**2 / (2 * v)

        likeliest = ca.if_else(is_draw, self.centre(y, CasadiBackend), scale.to(y, CasadiBackend))
        mode = v / (v + own) * (likeliest - mean)  # less the mean
        if self.scale != "log":  # η must stay positive
            mode = ca.fmax(mode, v / (v + own) * ca.sqrt(own) - mean)
        for _ in range(_NEWTON_STEPS):
            slope, precision = derivatives(mode)
            step = slope / precision
            longest = 2 if self.scale == "log" else 0.9 * (mean + mode)
            mode += ca.fmax(ca.fmin(step, 2) if self.scale == "log" else step, -longest)
        if self.scale != "log":
            mode = ca.if_else(y > 0, mode, ca.fmin(mode, 0))
        width, peak = 1 / ca.sqrt(derivatives(mode)[1]), log_posterior(mode)
        rises = ca.vertcat(*(log_posterior(mode + width * x) - peak + x**2 / 2 for x in _NODES))
        weights = _WEIGHTS / _WEIGHTS.sum() * ca.exp(is_draw * ca.fmin(rises, 100))
        total = ca.sum1(weights)
        centre = ca.dot(weights, _NODES) / total
        posterior = width**2 * ca.dot(weights, (_NODES - centre) ** 2) / total
        noise = 1 / ca.fmax(1 / posterior - 1 / v, _LEAST_PRECISION / (v + own))
        innovation = (mode + width * centre) * (v + noise) / v
        evidence = peak + ca.log(total * width / ca.sqrt(v))
        return Site(innovation, noise, evidence - _log_normal(innovation, variance + noise))

    def sample(
        self, output: np.ndarray, r: Any, normal: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        mean = random.gamma(1 / r, r * output) if self.clumped else output
        # NumPy draws no Poisson number above 1e19, where it is normal in any case.
        small = mean < 1e15
        drawn = random.poisson(np.where(small, mean, 0))
        return np.where(small, drawn, np.rint(mean + np.sqrt(mean) * normal))

    def natural_sd(self, output: ca.SX, r: ca.SX) -> ca.SX:
        return ca.sqrt(output + r * output**2)

    def quantiles(self, mean: np.ndarray, variance: Any, r: Any, chances: np.ndarray) -> np.ndarray:
        repeats = -(-_MIXTURE_POINTS // mean.shape[1])
        mean, variance, r = (np.tile(a, repeats) for a in np.broadcast_arrays(mean, variance, r))
        points = special.ndtri((np.arange(mean.shape[1]) + 0.5) / mean.shape[1])
        eta = mean + np.sqrt(variance) * np.random.default_rng(0).permutation(points)
        mu = np.clip(self.natural(eta), 0, 1e15)
        # By Cantelli's inequality, under 1 % of counts lie 10 standard deviations above their mean.
        highest = np.ceil((mu + 10 * np.sqrt(mu + r * mu**2)).max(axis=1))
        high = np.tile(highest, (len(chances), 1))
        low = np.full_like(high, -1)
        while (high - low > np.maximum(1, 1e-6 * high)).any():
            middle = np.ceil((low + high) / 2)
            if self.clumped:
                below = special.betainc(1 / r, middle[..., None] + 1, 1 / (1 + r * mu))
            else:
                below = special.pdtr(middle[..., None], mu)
            short = below.mean(axis=2) < chances[:, None]
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high

    def residual(self, mean: np.ndarray, variance: Any, y: np.ndarray, r: Any) -> np.ndarray:
        """Use that ``Y < k`` if and only if the output is under a random T that depends on k.

        T has the law Gamma(k) or, if the counts are clumped, that of ``Gamma(k) / (r Gamma(1/r))``.
        The quadrature is over the narrower of η and T, in which the integrand is smooth.
        """
        mean, sd, k, r = np.broadcast_arrays(mean, np.sqrt(variance), np.array([y, y + 1]), r)
        if not sd.any():
            return self._score(mean, k, r)
        guess, scale = np.maximum(k, 1), SCALES[self.scale]
        is_wide = (sd > np.sqrt(guess + r * guess**2) * scale.derivative(guess)) & (k > 0)
        z = np.empty((*k.shape, len(_SCORES)))
        m, s, own, dispersion = (each[~is_wide, None] for each in (mean, sd, k, r))
        z[~is_wide] = self._score(m + s * _SCORES, own, dispersion)
        m, s, own, dispersion = (each[is_wide, None] for each in (mean, sd, k, r))
        if self.clumped:
            share = special.betaincinv(own, 1 / dispersion, special.ndtr(_SCORES))
            rest = special.betaincinv(1 / dispersion, own, special.ndtr(-_SCORES))
            threshold = share / rest / dispersion
        else:
            threshold = special.gammainccinv(own, special.ndtr(_SCORES).clip(max=1 - 1e-16))
        z[is_wide] = (scale.to(threshold) - m) / s
        return mixed_score(z, _SCORE_WEIGHTS)

    def _score(self, eta: np.ndarray, k: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Give ``Φ⁻¹(P(Y < k | η))`` from the smaller tail, as far out as floating point goes."""
        mu = np.clip(self.natural(eta), 0, 1e100)
        if self.clumped:
            below = special.betainc(1 / r, k, 1 / (1 + r * mu))
            above = special.betainc(k, 1 / r, r * mu / (1 + r * mu))
        else:
            below, above = special.gammaincc(k, mu), special.gammainc(k, mu)
        z = np.sign(above - below) * special.ndtri(np.minimum(below, above).clip(1e-300))
        return np.where(k > 0, z, -np.inf)


def mixed_score(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give ``Φ⁻¹`` of the weighted mean of ``Φ(z)`` along the last axis, from the smaller tail."""
    logs = np.log(weights / weights.sum())
    below, above = (np.logaddexp.reduce(special.log_ndtr(s * z) + logs, axis=-1) for s in (1, -1))
    return np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))


def _log_normal(error: ca.SX, variance: ca.SX) -> ca.SX:
    return -(error**2 / variance + ca.log(variance)) / 2 - LOG_ROOT_TWO_PI


def _matched(log_evidence: Any, mean: ca.SX, variance: ca.SX) -> Site:
    """Give the site whose log-evidence has this one's slope and curvature in the mean."""
    at = ca.SX.sym("mean")
    second, first = ca.hessian(value := log_evidence(at), at)
    value, first, second = ca.substitute([value, first, second], [at], [mean])
    total = 1 / ca.fmax(-second, _LEAST_PRECISION / (1 + variance))
    noise = ca.fmax(total - variance, 0)
    return Site(first * total, noise, value - _log_normal(first * total, total))


def _log_normal_cdf(x: ca.SX) -> ca.SX:
    """Give ``log Φ(x)``, in the lower tail from Laplace's continued fraction for ``φ/Φ``."""
    in_tail = x < -_TAIL
    near, far = ca.if_else(in_tail, 0, x), ca.if_else(in_tail, -x, _TAIL)
    ratio = far
    for k in range(14, 0, -1):
        ratio = far + k / ratio
    tail = -(far**2) / 2 - LOG_ROOT_TWO_PI - ca.log(ratio)
    return ca.if_else(in_tail, tail, ca.log((1 + ca.erf(near / math.sqrt(2))) / 2))


def _log_rising(x: ca.SX, n: ca.SX) -> ca.SX:
    """Give ``log(Γ(x + n) / Γ(x))``, by Stirling's series at x + 8. It stays exact for large x."""

    def series(z: ca.SX) -> ca.SX:
        return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * z**2)) / z**2) / z**2) / z

    z = x + 8
    stirling = (z - 0.5) * ca.log1p(n / z) + n * (ca.log(z + n) - 1) + series(z + n) - series(z)
    return stirling - ca.log(math.prod(1 + n / (x + k) for k in range(8)))
