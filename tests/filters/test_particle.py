import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ecoobs as eo
from ecoobs.filters.particle import genealogy
from ecoobs.filters.particle.method import ParticleMethod
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.setup import Setup
from tests.filters.exact import log_bands, on_grid

RICKER = eo.Model.from_equations({"N": "r*N*exp(-N)"}, dict(r=15, phi=3), dt=1).observe(y="phi*N")
POISSON = eo.Noise(0.3, eo.Poisson())
LINEAR = eo.Model.from_equations({"x": "-0.3*x + v", "v": "-0.5*x"}).observe("x")


def exact_ricker(counts, r=15):
    def density(y, N):
        return stats.poisson.pmf(y, 3 * N)

    return on_grid(lambda N: r * N * np.exp(-N) + 1e-300, 0.3, density, counts["y"], 2, 0.3, -16, 4)


@pytest.fixture(scope="module")
def counts():
    return eo.survey(RICKER, range(40), [2], noise=POISSON, missing=0.1).counts


def test_small_counts_of_a_chaotic_map_give_the_exact_posterior(counts):
    found = eo.estimate(RICKER, counts, "particle", noise=POISSON, initial=[2], initial_sd=0.3)
    loglik, bands = exact_ricker(counts)
    assert found.loglik == found.count_loglik == pytest.approx(loglik, abs=0.3)
    assert np.abs(log_bands(found) - bands).mean() < 0.06
    assert not found.notes
    again = eo.estimate(RICKER, counts, "particle", noise=POISSON, initial=[2], initial_sd=0.3)
    assert again.states.equals(pickle.loads(pickle.dumps(found)).states)


def test_a_gaussian_filter_names_the_particle_filter_for_small_counts(counts):
    assert 'method="particle"' in " ".join(eo.estimate(RICKER, counts, noise=POISSON).notes)
    plain = eo.estimate(RICKER, counts, noise=eo.Noise(0.3, 0.5, "sqrt"))
    assert "Poisson" in str(plain)


def test_a_batch_estimates_each_likelihood(counts):
    setup = Setup.of(RICKER, counts, POISSON, [2], 0.3)
    likelihood = ParticleMethod(3000).likelihood(setup, Unknowns.of(setup, ["r"], {}), 0)
    found = likelihood.values(np.array([[12.0], [15], [np.nan], [18]]), np.random.default_rng(0))
    assert found[2] == -np.inf
    assert_allclose(found[[0, 1, 3]], [exact_ricker(counts, r)[0] for r in (12, 15, 18)], atol=0.6)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_linear_flow_gives_the_kalman_filter(smooth, monkeypatch):
    monkeypatch.setattr(genealogy, "_HELD", 1)  # so that rows are given up along the way
    noise, times = eo.Noise(0.3, 0.4, "linear"), np.cumsum(np.linspace(0.3, 1.5, 90))
    counts = eo.survey(LINEAR, times, [1, 0], noise=noise, missing=0.2).counts
    given = dict(noise=noise, initial=[0, 0], initial_sd=1, smooth=smooth)
    exact, found = (eo.estimate(LINEAR, counts, m, **given) for m in ("ekf", "particle"))
    assert found.loglik == pytest.approx(exact.loglik, abs=0.3)
    assert_allclose(found.innovation_sd, exact.innovation_sd, rtol=0.05)
    for a, b in [(found, exact), (found.forecast([90]), exact.forecast([90]))]:
        for name in ("states", "lower", "upper", "predicted_upper"):
            assert np.abs(getattr(a, name) - getattr(b, name)).to_numpy().mean() < 0.04


def test_a_changing_parameter_gets_its_band():
    model = eo.Model.from_equations({"N": "N*exp(r)"}, {"r": 0}, dt=1)
    model, noise = model.disturb(r=eo.Constant(sd=0.1, drift=0.03)), eo.Noise(0.05, 0.2)
    counts = eo.survey(model, range(25), [100, 0.05], noise=noise).counts
    given = dict(noise=noise, initial=[100], initial_sd=0.2, particles=100_000)
    exact, found = (eo.estimate(model, counts, m, **given) for m in ("ekf", "particle"))
    assert_allclose(found.parameters_upper, exact.parameters_upper, atol=0.025)


def test_a_collapse_is_warned_of(counts):
    mistyped = counts.assign(y=counts["y"].mask(counts.index == 20, 900))
    with pytest.warns(eo.EcoobsWarning, match="collapse at time 20"):
        eo.estimate(RICKER, mistyped, "particle", noise=POISSON, particles=1000)
    still = eo.Model.from_equations({"N": "N"}, dt=1)
    many = eo.survey(still, range(500), [50], noise=(noise := eo.Noise(0, 0.3))).counts
    with pytest.warns(eo.EcoobsWarning, match="N has no process noise"):
        eo.estimate(still, many, "particle", noise=noise, initial=[50], particles=200)


def test_an_exact_count_is_refused(counts):
    with pytest.raises(eo.EcoobsError, match="No particle can match an exact count"):
        eo.estimate(RICKER, counts + 1, "particle", noise=eo.Noise(0.3, 0))


@pytest.mark.parametrize("method", ["ekf", "particle"])
def test_a_risk_is_the_chance_of_a_first_passage(method):
    walk = eo.Model.from_equations({"N": "N"}, {"floor": 20}, dt=1)
    noise, counts = eo.Noise(0.3, 0.1), pd.DataFrame({"N": [30.0]})
    found = eo.estimate(walk, counts, method, noise=noise, initial=[30], initial_sd=0)
    risk = found.forecast([1, 2, 3]).risk("N < floor")
    steps = np.arange(1, 4)
    covariance, room = 0.09 * np.minimum.outer(steps, steps), np.log(30 / 20)
    safe = [stats.multivariate_normal(cov=covariance[:k, :k]).cdf([room] * k) for k in steps]
    assert_allclose(risk, 1 - np.array(safe), atol=0.01)
    assert list(risk.index) == [1, 2, 3]
    with pytest.raises(eo.EcoobsError, match="needs a condition"):
        found.forecast([1]).risk("N")
    with pytest.raises(eo.EcoobsError, match="belongs to a filter's forecast"):
        found.risk("N < 20")
