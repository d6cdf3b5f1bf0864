"""Quantile residuals, and the tests of a model that rest on them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ecoobs as eo
from ecoobs.statespace.families import CensoredFamily, NormalFamily, PoissonFamily

RETURNING = eo.Model.from_equations({"N": "N*exp(0.4*log(K/N))"}, {"K": 5}, dt=1)
CLUMPED = eo.Noise(0.2, eo.NegativeBinomial(1))
START = dict(initial=[5], initial_sd=0.1)


@pytest.mark.parametrize("r", [0, 0.01, 1])
@pytest.mark.parametrize(
    ("level", "sd", "y"),
    [(3, 0.3, 0), (3, 0.3, 25), (3, 2, 1), (1e4, 0.3, 3000), (1e4, 0.3, 60000), (50, 0.01, 20)],
)
def test_a_whole_count_has_the_residual_of_its_mixture(r, level, sd, y):
    x = np.linspace(-9, 9, 20001)
    mu, weights = level * np.exp(sd * x), stats.norm.pdf(x)
    law = stats.nbinom(1 / r, 1 / (1 + r * mu)) if r else stats.poisson(mu)
    expected = [stats.norm.ppf(np.average(law.cdf(k), weights=weights)) for k in (y - 1, y)]
    found = PoissonFamily("log", r > 0).residual(np.log([level]), sd**2, np.array([y]), r)
    assert_allclose(found[:, 0], expected, atol=0.02)


def test_a_zero_stands_for_all_below_it():
    y, mean = np.array([0, 9]), np.ones(2)
    assert_allclose(NormalFamily("sqrt").residual(mean, 3, y, 1), [[-np.inf, 1], [-0.5, 1]], 1e-9)
    under, over = (np.log([2, 9]) - 1) / 2
    assert_allclose(
        CensoredFamily("log", 2).residual(mean, 3, y, 1), [[-np.inf, over], [under, over]]
    )


@pytest.mark.parametrize("method", ["ekf", "ukf", "iterated", "particle"])
def test_every_method_tells_a_true_model_of_clumped_counts_from_a_wrong_one(method):
    accused = np.zeros(2)
    for seed in range(12):
        counts = eo.survey(RETURNING, range(40), [5], noise=CLUMPED, seed=seed).counts
        for i, K in enumerate((5, 30)):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The particles collapse")
                model = RETURNING.with_params(K=K)
                found = eo.estimate(model, counts, method, noise=CLUMPED, particles=500, **START)
            accused[i] += bool(found.misfit)
    assert accused[0] <= 1 and accused[1] == 12


def test_counts_that_are_more_clumped_than_the_model_says_are_noticed_alike_each_time():
    counts = eo.survey(RETURNING, range(60), [5], noise=CLUMPED).counts
    one, other = (
        eo.estimate(RETURNING, counts, noise=eo.Noise(0.1, eo.Poisson()), **START) for _ in range(2)
    )
    assert "as much as the noise allows" in one.misfit[0]
    assert one.misfit == other.misfit


def test_zeros_that_are_certain_are_never_a_misfit():
    for rows in range(1, 100, 3):
        counts = pd.DataFrame({"N": np.zeros(rows)})
        options = dict(noise=eo.Noise(0.1, eo.Poisson()), initial=[1e-6], initial_sd=0)
        assert not eo.estimate(RETURNING.with_params(K=1e-6), counts, **options).misfit


def test_only_a_wrong_model_of_clumped_counts_loses_track():
    model, start = RETURNING.with_params(K=300), dict(initial=[300], initial_sd=0.1)
    noise = eo.Noise(0.2, eo.NegativeBinomial(0.2))
    counts = eo.survey(model, range(200), [300], noise=noise).counts
    found = eo.estimate(model, counts, noise=noise, **start)
    assert ((found.innovations / found.innovation_sd).abs() > 10).N.sum() >= 4
    with pytest.warns(eo.EcoobsWarning, match="lost track"):
        eo.estimate(model, counts, noise=eo.Noise(0.01, eo.Poisson()), **start)


@pytest.mark.parametrize("method", ["ekf", "particle"])
def test_fit_and_infer_note_only_a_real_misfit(method):
    counts = eo.survey(RETURNING, range(20), [5], noise=CLUMPED).counts
    spoilt, noise = counts.copy(), eo.Noise("0.2", eo.NegativeBinomial("1"))
    spoilt.iloc[10] = 250
    options = dict(noise=noise, method=method, particles=100, **START)
    for data in (counts, spoilt):
        with warnings.catch_warnings(action="ignore", category=eo.EcoobsWarning):
            fit = eo.fit(RETURNING, data, ["K"], starts=1, **options)
            found = eo.infer(RETURNING, data, {"K": (4, 6)}, draws=100, **options)
        for notes in (fit.notes, found.notes):
            assert any("does not fit" in note for note in notes) == (data is spoilt)
