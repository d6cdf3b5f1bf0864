"""Joint draws of formulas, against closed forms, and trials that start from them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ecoobs as eo

WALK = eo.Model.from_equations({"B": "B"}, {"K": 200}, dt=1).observe(index="2*B")
STOCK = eo.Model.from_equations({"B": "B*(K/B)^0.3"}, {"K": 100}, dt=1, name="stock")
NOISE, YEARS = eo.Noise(0.1, 0.3), np.arange(2000, 2015)
START = dict(noise=NOISE, initial=[100], initial_sd=0.5)
INDEX = eo.survey(WALK, YEARS, [100], noise=NOISE).counts
COUNTS = eo.survey(STOCK, YEARS, [100], noise=NOISE).counts


def exact_walk():
    """Give the mean and the covariance of log B, given the index."""
    steps = np.arange(len(YEARS))
    prior = 0.25 + 0.01 * np.minimum.outer(steps, steps)
    P = np.linalg.inv(np.linalg.inv(prior) + np.eye(len(steps)) / 0.09)
    return np.log(100) + P @ np.log(INDEX["index"] / 200) / 0.09, P


@pytest.fixture(scope="module")
def posterior():
    return eo.infer(STOCK, COUNTS, ["K"], noise=NOISE, draws=400)


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("method", ["ekf", "ukf", "particle"])
def test_paths_have_the_exact_joint_law(method, smooth):
    mean, P = exact_walk()
    draws = eo.estimate(WALK, INDEX, method, smooth=smooth, **START)["log(B/K)"]
    assert list(draws.index) == list(YEARS)
    assert_allclose(draws.mean(axis=1), mean - np.log(200), atol=0.015)
    assert_allclose(np.cov(draws), P, atol=0.002)


@pytest.mark.parametrize("size", [1, 12])
def test_paths_of_a_flow_have_the_smoothers_bands(size):
    rates = {f"x{i}": f"x{i}*(1 - x{i}/9 - 0.05*x{(i + 1) % size})" for i in range(size)}
    model, noise = eo.Model.from_equations(rates).observe("x0"), eo.Noise(0.1, 0.1)
    counts = eo.survey(model, range(6), [5] * size, noise=noise).counts
    found, name = (
        eo.estimate(model, counts, "iterated", noise=noise, initial_sd=0.2),
        f"x{size - 1}",
    )
    for chance, band in [(0.025, found.lower), (0.5, found.states), (0.975, found.upper)]:
        assert_allclose(found[name].quantile(chance, axis=1), band[name], rtol=0.03)


def test_a_forecast_continues_each_draw():
    found = eo.estimate(WALK, INDEX, **START)
    ahead = pickle.loads(pickle.dumps(found.forecast([2018])))
    change = ahead["log(B)"].loc[2018] - found["log(B)"].loc[2014]
    assert change.std() == pytest.approx(0.2, rel=0.05)
    further = ahead.forecast([2019])["log(index/2)"].loc[2019] - ahead["log(B)"].loc[2018]
    assert further.std() == pytest.approx(0.1, rel=0.05)


def test_an_observer_has_one_draw():
    found = eo.estimate(STOCK, COUNTS, eo.observer(STOCK))
    assert_allclose(found["B/K"], found.states / 100)


def test_a_posterior_pairs_each_path_with_its_parameters():
    # With no process noise and a start at the equilibrium, B is K.
    found = eo.infer(STOCK, COUNTS, ["K"], noise=eo.Noise(0, 0.3), initial=["K"], initial_sd=0)
    assert found["K"].iloc[0].std() > 3
    assert_allclose(found["B/K"], 1, rtol=1e-6)
    assert_allclose(found.forecast([2020])["B/K"], 1, rtol=1e-6)
    for start in (found, found.forecast([2015])):
        for params, noise in ((found, None), (found.draws, eo.Noise(0))):
            times = start.states.index[-1] + np.arange(3)
            runs = eo.trials(STOCK, times, start, params=params, noise=noise, runs=50)
            assert_allclose(runs["B/K"], 1, rtol=1e-6)


def test_trials_from_an_estimate_have_the_doubt_in_its_start():
    mean, P = exact_walk()
    found = eo.estimate(WALK, INDEX, **START)
    level = np.exp(mean[10] - 0.15)
    exact = stats.norm(mean[10], np.sqrt(P[10, 10] + 0.01)).cdf(np.log(level))
    loop = eo.monitor(WALK, eo.estimator(WALK, **START))
    for system, start in ((WALK, found), (loop, [found, {}]), (loop, [found, found])):
        runs = eo.trials(system, [2010, 2011], start, params=found, runs=8000)
        assert runs[f"B < {level}"].loc[2011].mean() == pytest.approx(exact, abs=0.02)


def test_a_pool_mixes_its_models_by_their_weights():
    held = eo.Model.from_equations({"B": "B"}, {"K": 7, "other": 1}, dt=1)
    pool = eo.infer(
        {"stock": STOCK, "held": held}, COUNTS, [], noise=NOISE, weights=[3, 1], draws=200
    )
    assert (pool["K"] == 7).mean(axis=None) == pytest.approx(0.25, abs=0.001)
    assert_array_equal(pool.forecast([2016])["K"].iloc[0], pool["K"].iloc[0])
    assert_allclose(pool["B"].quantile(0.975, axis=1), pool.upper["B"], rtol=0.03)
    with pytest.raises(ValueError, match=r"only held.*members\['held'\]"):
        pool["B*other"]


def test_a_pools_draws_include_its_regression(cycle, made):
    counts = made.counts.assign(lynx=made.counts["lynx"].loc[:1924])
    pool = eo.infer([cycle], counts, [], noise=eo.Noise(0.05, 0.1), regression=0.5, draws=100)
    draws = pool["lynx"]
    for chance, band in [(0.025, pool.lower), (0.5, pool.states), (0.975, pool.upper)]:
        assert_allclose(draws.le(band["lynx"], axis=0).mean(axis=1), chance, atol=0.03)


def test_each_series_has_its_own_parameters_and_runs():
    sites = pd.concat({"low": COUNTS, "high": 10 * COUNTS}, names=["site"])
    given = dict(noise=NOISE, initial=["K"], draws=400, by="site", separate=["K"])
    found = eo.infer(STOCK, sites, {"K": (50, 2000)}, **given)
    assert found["B/K"].index.equals(found.states.index)
    assert_allclose(found["B/K"].median(axis=1), 1, atol=0.35)
    runs = eo.trials(STOCK, [2014, 2015], found, params=found)
    medians = runs.params["K"].groupby(runs.series).median()
    assert medians["high"] / medians["low"] == pytest.approx(10, rel=0.1)
    assert "for site low and high" in str(runs)
    assert eo.trials(STOCK, [0, 1], [100], params=found, series="high").params["K"].min() > 500
    with pytest.raises(ValueError, match="Unknown series 'mid'"):
        eo.trials(STOCK, [2014, 2015], found, params=found, series="mid")


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda found: found["B/k"], "Did you mean 'K'"),
        (lambda found: found[0], "text"),
        (lambda found: found.risk("B < 50"), r"mean\(axis=1\)"),
        (lambda found: eo.trials(STOCK, [2015, 2016], found), "from 2000 to 2014.*forecast"),
        (lambda found: eo.trials(STOCK, [0, 1], found), "starts at 0.*from 2000 to 2014"),
        (lambda found: eo.trials(STOCK, [2003.5, 2004.5], found), "nearest are 2003 and 2004"),
        (lambda found: eo.trials(eo.models.prey_predator(), [2003], found), "has prey"),
        (lambda found: eo.trials(eo.monitor(STOCK, eo.observer(STOCK)), [2003], found), "list"),
    ],
)
def test_an_unknown_name_or_time_is_refused(posterior, use, message):
    with pytest.raises(ValueError, match=message):
        use(posterior)
