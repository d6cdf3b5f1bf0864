"""A fit whose process noise falls to zero."""

import warnings

import numpy as np
import pytest
from scipy import stats

import ecoobs as eo

TREND = eo.Model.from_equations({"N": "N*exp(u)"}, {"u": 0}, dt=1)
NOISE, TIMES = eo.Noise(0.1, 0.2), np.arange(16)


def fitted(seed):
    counts = eo.survey(TREND, TIMES, [100], noise=NOISE, seed=seed).counts
    return counts, eo.fit(TREND, counts, ["u"], noise=NOISE, initial=[100], initial_sd=1, starts=2)


def test_a_steady_population_is_seldom_declared_to_change():
    with warnings.catch_warnings(action="ignore", category=eo.EcoobsWarning):
        rows = [fitted(seed)[1].summary().loc["u"] for seed in range(30)]
    assert sum(row.lower * row.upper > 0 for row in rows) <= stats.binom.isf(0.01, 30, 0.05)


def test_the_error_and_the_profile_allow_for_the_noise_and_every_interval_warns():
    warning = "process noise of N to zero.*too narrow.*eo.infer"
    with pytest.warns(eo.EcoobsWarning, match=warning):
        counts, fit = fitted(1)
    with pytest.warns(eo.EcoobsWarning, match=warning):
        fit.summary()
    with pytest.warns(eo.EcoobsWarning, match=warning):
        profile = fit.profile("u")
    assert "too narrow" in profile.notes[-1]

    # The counts are jointly Gaussian, so the likelihood has a closed form on a grid.
    u, q, r = np.linspace(-0.3, 0.3, 601), np.linspace(0, 0.5, 51), np.linspace(0.01, 0.5, 50)
    errors = np.log(counts.N.to_numpy() / 100) - np.outer(u, TIMES)
    walk = np.minimum.outer(TIMES, TIMES)
    P = 1 + q[:, None, None, None] ** 2 * walk + r[:, None, None] ** 2 * np.eye(16)
    squares = ((errors @ np.linalg.inv(P)) * errors).sum(axis=-1)
    loglik = -(squares + np.linalg.slogdet(P)[1][..., None]) / 2
    inside = u[loglik.max(axis=(0, 1)) > loglik.max() - 1.92]
    assert [profile.lower, profile.upper] == pytest.approx(inside[[0, -1]], abs=0.002)
    posterior = np.exp(loglik - loglik.max()).sum(axis=(0, 1))
    error = np.average((u - fit.params["u"]) ** 2, weights=posterior) ** 0.5
    assert fit.stderr["u"] == pytest.approx(error, rel=0.15)
