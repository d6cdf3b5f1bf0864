"""A fit reaches its optimum from any start, or says that it has not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ecoobs as eo
from ecoobs.filters.kalman.likelihood import KalmanLikelihood

TIMES = np.arange(30)
# With no process noise and a known start, the likelihood is that of least squares on logarithms.
EXACT = dict(noise=eo.Noise(0, 0.05), fit_noise=False, initial=[100], initial_sd=0, starts=1)


def counted(logs, random, **inputs):
    noisy = np.log(100) + logs + 0.05 * random.normal(size=len(logs))
    return pd.DataFrame({"N": np.exp(noisy), **inputs}).rename_axis("time")


def least_squares(logs, data, start):
    found = optimize.least_squares(lambda p: (logs(*p) - np.log(data["N"] / 100)) / 0.05, start)
    return found.x, np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal())


DATED = {
    "N*where(t < tau, a, -0.1)": lambda tau, a: (a + 0.1) * np.minimum(TIMES, tau) - 0.1 * TIMES,
    "-N*a*exp(-(t - tau)^2/2)": lambda tau, a: (
        -a * np.sqrt(2 * np.pi) * (stats.norm.cdf(TIMES - tau) - stats.norm.cdf(-tau))
    ),
    "-N*a*max(0, t - tau)/20": lambda tau, a: -a * np.maximum(0, TIMES - tau) ** 2 / 40,
}


@pytest.mark.parametrize("rate", DATED)
def test_a_date_is_found_whatever_its_start_and_the_origin_of_time(rate):
    model = eo.Model.from_equations({"N": rate}, {"tau": 1, "a": 0.1})
    for seed, origin in enumerate([0, 1990, -300]):
        random = np.random.default_rng(seed)
        truth = random.integers(6, 22) + 0.5, random.uniform(0.2, 0.4)
        data = counted(DATED[rate](*truth), random)
        values, errors = least_squares(DATED[rate], data, truth)
        start = {"tau": origin + random.uniform(-20, 50), "a": 0.1}
        fit = eo.fit(model, data.set_axis(data.index + origin), start, **EXACT)
        assert fit.converged
        assert_allclose(np.array([*fit.params.values()]) - [origin, 0], values, atol=2e-3)
        assert_allclose([*fit.stderr.values()], errors, rtol=0.1)


def test_a_phase_is_found_from_its_opposite():
    model = eo.Model.from_equations({"N": "N*a*cos(0.7*t + phi)"}, {"phi": 1, "a": 0.1})

    def logs(phi, a):
        return a / 0.7 * (np.sin(0.7 * TIMES + phi) - np.sin(phi))

    data = counted(logs(-2, 0.3), np.random.default_rng(0))
    (phi, a), _ = least_squares(logs, data, [-2, 0.3])
    fit = eo.fit(model, data, ["phi", "a"], **EXACT)
    assert_allclose([np.exp(1j * fit.params["phi"]), fit.params["a"]], [np.exp(1j * phi), a], 1e-3)


def test_the_threshold_of_an_input_may_change_sign():
    random = np.random.default_rng(0)
    heat = random.uniform(-8, 8, len(TIMES))
    model = eo.Model.from_equations(
        {"N": "N*exp(a*max(0, heat - least) - 0.3)"}, {"least": 7, "a": 0.1}, inputs=["heat"], dt=1
    )

    def logs(least, a):
        return np.append(0, np.cumsum(a * np.maximum(0, heat - least) - 0.3)[:-1])

    data = counted(logs(-3, 0.07), random, heat=heat)
    fit = eo.fit(model, data, ["least", "a"], **EXACT)
    assert_allclose([*fit.params.values()], least_squares(logs, data, [-3, 0.07])[0], 1e-3)


@pytest.mark.parametrize(("origin", "start"), [(0, 3), (1990, 2019)])
def test_a_season_of_a_map_lies_in_the_middle_of_its_steps(origin, start):
    model = eo.Model.from_equations(
        {"N": "N*exp(0.05 - a*(tau <= t < tau + d))"}, {"tau": start, "d": 2, "a": 0.1}, dt=1
    )
    data = counted(0.05 * TIMES - 0.4 * np.clip(TIMES - 12, 0, 5), np.random.default_rng(0))
    fit = eo.fit(model, data.set_axis(data.index + origin), ["tau", "d", "a"], **EXACT)
    assert_allclose([*fit.params.values()], [origin + 11.5, 5, 0.4], atol=0.02)
    assert 0.25 < fit.stderr["tau"] < 0.5
    profile = fit.profile("tau")
    assert_allclose([profile.lower, profile.upper], [origin + 11, origin + 12], atol=0.01)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_power_of_an_input_that_is_sometimes_zero(has_gradient, monkeypatch):
    if not has_gradient:
        monkeypatch.setattr(
            KalmanLikelihood, "value_and_gradient", lambda self, x: (self.value(x), np.nan * x)
        )
    random = np.random.default_rng(1)
    effort = random.uniform(0, 4, len(TIMES)) * (TIMES % 4 > 0)
    model = eo.Model.from_equations(
        {"N": "N*exp(0.2 - q*E^b)"}, {"q": 0.05, "b": 1}, inputs=["E"], dt=1
    )

    def logs(q, b):
        return np.append(0, np.cumsum(0.2 - q * effort**b)[:-1])

    data = counted(logs(0.2, 0.6), random, E=effort)
    values, errors = least_squares(logs, data, [0.2, 0.6])
    fit = eo.fit(model, data, ["q", "b"], **EXACT)
    assert_allclose([*fit.params.values()], values, 1e-4)
    assert_allclose([*fit.stderr.values()], errors, 0.05)


def test_a_search_that_ends_against_a_failure_says_so():
    # The counts ask for a > 1, where the root does not exist.
    model = eo.Model.from_equations({"N": "N*exp(0.1*a + 1e-9*sqrt(1 - a))"}, {"a": 0.5}, dt=1)
    with pytest.warns(eo.EcoobsWarning, match="did not converge"):
        fit = eo.fit(model, counted(0.103 * TIMES, np.random.default_rng(0)), ["a"], **EXACT)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit)


@pytest.mark.parametrize("level", [0.2, 0.002, "s"])
def test_a_likelihood_with_no_maximum_has_no_aic(level):
    model = eo.Model.from_equations({"N": "N*(K/N)^0.5"}, {"K": 90, "s": 0.1}, dt=1)
    data = eo.survey(model, TIMES, [90], noise=eo.Noise(0.2, 0.05)).counts
    names, options = ["K", "s"][: 1 + (level == "s")], dict(initial=["K"], initial_sd=0, starts=1)
    with pytest.warns(eo.EcoobsWarning, match="AIC and the log-likelihood mean nothing.*eo.infer"):
        fit = eo.fit(model, data, names, noise=eo.Noise(0.1, level), **options)
    assert fit.params["K"] == pytest.approx(data["N"].iloc[0], rel=1e-4)
    with pytest.warns(eo.EcoobsWarning, match="No AIC is given for fit 0"):
        assert eo.compare([fit])["aic"].isna().all()
    with pytest.raises(eo.EcoobsError, match="no maximum"):
        fit.profile("K")


@pytest.mark.parametrize(("start", "drift"), [(0, -0.006), (-1e-4, 0.002), (0.001, 0.004)])
def test_a_well_measured_value_near_zero_is_not_called_loose(start, drift):
    steps = 0.08 * np.random.default_rng(0).normal(size=32)
    data = pd.DataFrame({"N": np.exp(np.cumsum([0, *(steps - steps.mean() + drift)]))})
    model = eo.Model.from_equations({"N": "N*exp(r)"}, {"r": start}, dt=1)
    fit = eo.fit(model, data, ["r"], noise=eo.Noise(0.1, 0), starts=1)
    assert fit.params["r"] == pytest.approx(drift, abs=1e-5)
    assert fit.stderr["r"] == pytest.approx(steps.std() / np.sqrt(32), rel=1e-2)


def test_a_capacity_that_is_never_approached_is_called_loose():
    model = eo.Model.from_equations({"N": "N*exp(0.02*(1 - N/K))"}, {"K": 1000}, dt=1)
    with pytest.warns(eo.EcoobsWarning, match="cannot pin down K|no standard error for K"):
        eo.fit(model, counted(0.02 * TIMES, np.random.default_rng(1)), ["K"], **EXACT)
