"""Pulses, lags and exact maps in the statistical methods, against Gaussian closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ecoobs as eo

GROWTH = eo.Model.from_equations({"N": "r*N"}, {"r": 0.2})
HARVESTED = GROWTH.pulse({"N": "(1 - h)*N"}, every=1, first=0.75, params={"h": 0.3})
HUTCHINSON = eo.Model.from_equations({"N": "N*(1 - lag(N, tau, 4)/100)"}, {"tau": 1.7})
TIMES = np.array([0, 0.5, 0.75, 0.75, 1, 3.2, 3.75, 6])
PULSES = np.ceil(TIMES - 0.75)  # before each time
COUNTS = pd.DataFrame({"N": [95, 118, 110, 120, 80, 70, 75, 35.0]}, TIMES)


def conditioned(mean, P, rows, y, r):
    """Give the posterior mean and the evidence of a Gaussian, some of whose entries are seen."""
    S = P[np.ix_(rows, rows)] + r * np.eye(len(rows))
    posterior = mean + P[:, rows] @ np.linalg.solve(S, y - mean[rows])
    return posterior, stats.multivariate_normal(mean[rows], S).logpdf(y)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("ekf", 1e-5), ("ukf", 1e-5), ("iterated", 1e-5), ("particle", 0.05)]
)
def test_a_pulsed_flow_is_a_random_walk_with_steps(method, tolerance):
    mean = np.log(100) + 0.2 * TIMES + np.log(0.7) * PULSES
    P = 0.2**2 + 0.1**2 * np.minimum.outer(TIMES, TIMES)
    true, loglik = conditioned(mean, P, range(8), np.log(COUNTS["N"].to_numpy()), 0.15**2)
    found = eo.estimate(
        HARVESTED, COUNTS, method, noise=eo.Noise(0.1, 0.15), initial=[100], initial_sd=0.2
    )
    assert_allclose(np.log(found.states["N"]), true, atol=tolerance / 3)
    assert_allclose(found.loglik, loglik, atol=tolerance)
    if method == "ekf":
        ahead = found.forecast([6.75, 6.8]).states["N"] / found.states["N"].iloc[-1]
        assert_allclose(ahead, np.exp([0.15, 0.16]) * [1, 0.7], rtol=1e-5)


def test_the_size_of_a_pulse_is_fitted_as_by_regression():
    X = np.column_stack([TIMES, PULSES])
    r, log_left = np.linalg.lstsq(X, np.log(COUNTS["N"] / 100))[0]
    found = eo.fit(
        HARVESTED, COUNTS, ["r", "h"], noise=eo.Noise(0, 0.1), initial=[100], initial_sd=0
    )
    assert_allclose([found.params["r"], found.params["h"]], [r, -np.expm1(log_left)], rtol=1e-4)


def test_an_exact_map_is_fitted_as_its_flow_is():
    model = eo.Model.from_equations({"N": "r*N*(1 - N/100)"}, {"r": 0.8})
    model = model.pulse({"N": "(1 - h)*N"}, every=1, first=0.75, params={"h": 0.3})
    counts = eo.survey(model, range(15), [5], noise=eo.Noise(0, 0.05)).counts
    flow, yearly = (
        eo.fit(each, counts, ["r", "h"], noise=eo.Noise(0, 0.05), initial=[5], initial_sd=0.1)
        for each in (model, model.discretize(1, "exact"))
    )
    assert_allclose(pd.Series(yearly.params), pd.Series(flow.params), rtol=1e-3)
    assert_allclose(yearly.loglik, flow.loglik, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (HARVESTED.expose("h").pulse({"N": "N + 5"}, times=[0, 2]), [100]),
        (HUTCHINSON.pulse({"N": "0.8*N"}, every=2), {"N": 50, "N_past": 20}),
    ],
)
def test_a_survey_without_noise_is_a_simulation(model, start):
    times = np.unique(TIMES)
    inputs = [times / 10] if model.ninputs else 0
    found = eo.survey(model, times, start, noise=eo.Noise(0, 0), inputs=inputs)
    assert_allclose(found.states.T, eo.simulate(model, times, inputs, start).x, rtol=1e-6)


@pytest.mark.parametrize("kind", ["flow", "exact", "map"])
def test_a_pulse_that_takes_more_than_there_is(kind):
    base = {"flow": GROWTH, "exact": GROWTH.discretize(1, "exact"), "map": GROWTH.discretize(1)}
    model, counts = (
        base[kind].pulse({"N": "N - 60"}, every=1),
        pd.DataFrame({"N": [100, 1]}, [0, 4]),
    )
    with pytest.raises(eo.EcoobsError, match="makes N negative"):
        eo.survey(model, range(5), [100], noise=eo.Noise(0.01, 0.01, "linear"))
    with pytest.raises(eo.EcoobsError, match="makes N negative"):
        eo.estimate(model, counts, noise=eo.Noise(0.01, 0.01, "linear"))
    assert eo.survey(model, range(5), [100], noise=eo.Noise(0.01, 0.01)).states["N"][4] == 0
    with pytest.raises(eo.EcoobsError, match="makes N negative"):
        eo.estimate(model, counts, noise=eo.Noise(0.01, 0.01))


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_the_past_of_a_map_is_perfectly_correlated_with_its_start(method):
    model = eo.Model.from_equations({"N": "2*N^0.9*lag(N, 2)^-0.3"}, dt=1)
    y = np.log([9, 7, 6.5, 4, 5.5])
    # Each logarithm is an offset, plus a multiple of the first.
    rows = [np.array([0.0, 1])] * 3
    for _ in range(4):
        rows.append([np.log(2), 0] + 0.9 * rows[-1] - 0.3 * rows[-3])
    offset, weight = np.transpose(rows[2:])
    mean, P = offset + weight * np.log(6), 0.5**2 * np.outer(weight, weight)
    true, loglik = conditioned(mean, P, range(5), y, 0.2**2)
    data = pd.DataFrame({"N": np.exp(y)}, range(5))
    found = eo.estimate(model, data, method, noise=eo.Noise(0, 0.2), initial=[6], initial_sd=0.5)
    assert_allclose(np.log(found.states["N"]), true)
    assert_allclose(found.loglik, loglik)


@pytest.mark.parametrize("model", [HUTCHINSON, HUTCHINSON.discretize(0.5, "exact")])
def test_the_past_of_a_flow_follows_a_first_count_far_from_the_prior(model):
    times = np.arange(0, 8, 0.5)
    true = eo.simulate(model, times, 0, [5]).y[0]
    data = pd.DataFrame({"N": np.where(times == 0, true, np.nan)}, times)
    found = eo.estimate(model, data, noise=eo.Noise(0, 1e-3))  # the prior is at 100
    assert_allclose(found.states["N"], true, rtol=1e-3)


def test_a_delay_can_be_fitted_in_a_flow_but_not_in_a_map():
    noise = eo.Noise(0, 0.02)
    counts = eo.survey(HUTCHINSON, range(12), [30], noise=noise).counts
    found = eo.fit(HUTCHINSON.with_params(tau=1.5), counts, ["tau"], noise=noise, starts=1)
    assert_allclose(found.params["tau"], 1.7, rtol=0.01)
    yearly = eo.Model.from_equations({"N": "N*exp(1 - lag(N, tau)/100)"}, {"tau": 1}, dt=1)
    with pytest.raises(eo.EcoobsError, match="cannot vary"):
        eo.fit(yearly, counts, ["tau"], noise=noise)


def test_a_change_in_an_input_is_estimated():
    model = eo.Model.from_equations({"N": "N*exp(0.3 - E)"}, inputs=["E"], dt=1)
    model, effort = model.disturb(E=eo.Constant()), np.linspace(0.1, 0.3, 9)
    noise = eo.Noise(0, 1e-4)
    made = eo.survey(model, range(9), [10, 0.05], noise=noise, inputs=effort)
    found = eo.estimate(model, made.counts, noise=noise, initial=[10])
    assert_allclose(found.parameters["E"], effort + 0.05, rtol=1e-3)


def test_a_gross_error_of_a_scheme_is_warned_of():
    model = eo.Model.from_equations({"N": "N*(0.1 - 1.25*(0.77 <= mod(t, 1) < 0.85))"}).discretize(
        1
    )
    noise = eo.Noise(0.1, 0.1)
    with pytest.warns(eo.EcoobsWarning, match='"exact"'):
        eo.survey(model, range(11), [100], noise=noise)
    found = eo.estimate(model, pd.DataFrame({"N": [100, 100]}, [0, 1]), noise=noise, initial=[100])
    with pytest.warns(eo.EcoobsWarning, match='"exact"'):
        found.forecast([11])
    chaotic = eo.Model.from_equations({"N": "2.8*N*(1 - N)"}).discretize(1)
    with pytest.warns(eo.EcoobsWarning, match='"exact"'):
        eo.estimate(chaotic, pd.DataFrame({"N": [0.7, 1.28, 0.3]}, range(3)), noise=noise)


def test_infer_takes_the_size_of_a_pulse_as_unknown():
    found = eo.infer(HARVESTED, COUNTS, noise=eo.Noise(0, 0.1), initial=[100], initial_sd=0)
    _, log_left = np.linalg.lstsq(np.column_stack([TIMES, PULSES]), np.log(COUNTS["N"] / 100))[0]
    low, high = found.draws["h"].quantile([0.025, 0.975])
    assert 0.1 < low < -np.expm1(log_left) < high < 0.6
