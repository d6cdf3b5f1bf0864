from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from scipy import stats

from ecoobs.inference.posterior.budget import Budget
from ecoobs.inference.posterior.checks import _valley
from ecoobs.inference.posterior.sampler import r_hat, sample
from ecoobs.inference.results.marginals import Marginals, pooled


@dataclass
class Formula:
    size: int
    function: Any
    steps = 1

    def loglik(self, z, random):
        return self.function(z)

    def refined(self, *arguments):
        return self

    covering = refined


def drawn(size, function, draws=2000):
    (found,) = sample(
        [Formula(size, function)], [Budget(np.inf)], draws, np.random.default_rng(0), None
    )
    assert found.r_hat.max() < 1.05
    return found.z.reshape(-1, size)


def test_a_narrow_tilted_gaussian():
    random = np.random.default_rng(1)
    axes, mean = np.linalg.qr(random.normal(size=(10, 10)))[0], random.normal(size=10)
    sd = np.geomspace(1e-3, 1, 10)
    z = drawn(10, lambda z: -0.5 * (((z @ axes - mean) / sd) ** 2).sum(axis=1))
    variance = 1 / (1 + sd**-2)
    white = (z @ axes - mean * variance / sd**2) / np.sqrt(variance)
    assert white.mean(axis=0) == pytest.approx(0, abs=0.1)
    assert np.cov(white.T) == pytest.approx(np.eye(10), abs=0.13)


def test_two_peaks_get_their_shares():
    # The first holds a tenth of the volume, so few chains are on it until β is nearly 1.
    mean = np.array([0.8, 0.8, *[0] * 8])
    peaks = [(0.3, -mean, 0.08), (0.7, mean, 0.1)]
    parts = [(np.log(w), stats.multivariate_normal(m, sd**2)) for w, m, sd in peaks]
    z = drawn(10, lambda z: np.logaddexp(*(w + each.logpdf(z) for w, each in parts)))
    masses = [w * stats.multivariate_normal(m, 1 + sd**2).pdf(0 * m) for w, m, sd in peaks]
    assert np.mean(z[:, 0] < 0) == pytest.approx(masses[0] / sum(masses), abs=0.04)
    assert -0.7 < _valley(z[:, 0])[1] < 0.6


def test_the_narrow_end_of_a_funnel():
    # Six means, each counted five times with an unknown error: its marginal is known.
    y = 0.5 + 0.02 * np.random.default_rng(2).normal(size=(5, 6))

    def loglik(z):
        squares = ((y - z[:, None, 1:]) ** 2).sum(axis=(1, 2))
        return -y.size * z[:, 0] - squares / 2 / np.exp(2 * z[:, 0])

    grid = np.linspace(-5, -2, 150)
    logs = [stats.multivariate_normal(cov=1 + np.exp(2 * s) * np.eye(5)).logpdf(y.T) for s in grid]
    density = np.exp(np.sum(logs, axis=1) - grid**2 / 2)
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    found = drawn(7, loglik)[:, 0]
    assert found.mean() == pytest.approx(mean, abs=0.12 * sd)
    assert found.std() == pytest.approx(sd, rel=0.1)


def test_r_hat_sees_a_shift_and_a_spread():
    runs = np.random.default_rng(0).normal(size=(2, 2000, 3))
    runs[0] = runs[0] * [1, 1, 3] + [0, 1, 0]
    same, shifted, spread = r_hat(runs)
    assert same < 1.005 and shifted == pytest.approx(np.sqrt(1.5), abs=0.03) and spread > 1.1


@pytest.mark.parametrize("kind", [stats.norm, stats.uniform, stats.cauchy, stats.expon])
def test_one_peak_has_no_valley(kind):
    assert not any(_valley(kind.rvs(size=1000, random_state=seed)) for seed in range(20))


def test_a_pool_is_the_mixture_of_what_its_members_share():
    even = (np.arange(4000)[:, None] + 0.5) / 4000 * np.ones(2)
    silent = np.where([False, True], np.nan, 1 + even)
    members = [Marginals.of({"a": even, "b": even}, {}, {}), Marginals.of({"a": silent}, {}, {})]
    states = pooled(members, np.array([0.25, 0.75])).states
    assert list(states) == ["a"]
    expected = [[1 + 1 / 3, 0.5], [0.1, 0.025], [2 - 0.025 / 0.75, 0.975]]
    assert states["a"] == pytest.approx(np.array(expected), abs=1e-3)
