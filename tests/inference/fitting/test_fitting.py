import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo


def test_an_exactly_counted_autoregression_gives_least_squares():
    model = eo.Model.from_equations({"x": "level + slope*x"}, {"level": 2, "slope": -0.5}, dt=1)
    noise = eo.Noise(0.3, 0, "linear")
    counts = eo.survey(model, range(60), [1], noise=noise).counts
    fit = eo.fit(model, counts, {"level": 1, "slope": -2}, noise=noise, initial=[1], initial_sd=0)

    x = counts["x"].to_numpy()
    design = np.column_stack([np.ones(59), x[:-1]])
    best, (squares,), *_ = np.linalg.lstsq(design, x[1:])
    variance = squares / 59
    assert_allclose(list(fit.params.values()), best, rtol=1e-6)
    assert_allclose(fit.covariance, variance * np.linalg.inv(design.T @ design), rtol=1e-4)
    assert fit.stderr["slope"] == pytest.approx(np.sqrt(fit.covariance["slope"]["slope"]))
    assert (fit.noise.process, fit.noise.measurement) == (pytest.approx(np.sqrt(variance)), 0)
    assert fit.aic == pytest.approx(6 + 59 * (np.log(2 * np.pi * variance) + 1))


def test_a_flow_is_recovered_and_its_likelihood_is_the_filters(cycle, noise):
    counts = eo.survey(cycle, np.arange(120) / 2, [30, 8], noise=noise).counts
    rough = cycle.with_params(a=1, b=0.01, c=0.4, d=0.05)
    fit = eo.fit(rough, counts, list("abcd"), noise=eo.Noise(0.3, 0.3), starts=3)
    for name, value in cycle.params.items():
        assert abs(fit.params[name] - value) < 3 * fit.stderr[name] < 0.2 * value
    assert fit.loglik == pytest.approx(eo.estimate(fit.model, counts, noise=fit.noise).loglik)
    assert fit.model.params == fit.params
    assert "standard error" in str(pickle.loads(pickle.dumps(fit)))


def test_the_answer_does_not_depend_on_units():
    plant, times = eo.models.surplus_production(), np.arange(25)
    counts = eo.survey(plant, times, [243], noise=eo.Noise(0, 0.05), inputs=22).counts
    options = dict(noise=eo.Noise(0, 0.2), initial={"stock": "K"}, initial_sd=0)
    first = eo.fit(plant, counts, dict(r=0.5, K=300, q=0.2), **options)
    second = eo.fit(plant, counts * [1e-3, 1e9], dict(r=0.5, K=300e9, q=0.2e-12), **options)
    for one, other in ((first.params, second.params), (first.stderr, second.stderr)):
        assert_allclose(list(other.values()), np.multiply([*one.values()], [1, 1e9, 1e-12]), 1e-4)
    assert first.noise.process == 0


def test_confounded_parameters_are_named():
    model = eo.Model.from_equations({"x": "a*b + c*x"}, dict(a=1, b=2, c=0.5, idle=1), dt=1)
    noise = eo.Noise(0.1, 0.01)
    counts = eo.survey(model, range(80), [4], noise=noise).counts
    with pytest.warns(eo.EcoobsWarning, match="cannot pin down a, b and idle:"):
        fit = eo.fit(model, counts, list(model.params), noise=noise, fit_noise=False)
    assert fit.stderr["a"] == fit.stderr["idle"] == np.inf
    assert fit.stderr["c"] < 0.2
    assert fit.noise == noise


def test_a_noise_driven_to_zero_is_named():
    model = eo.Model.from_equations({"x": "k"}, {"k": 10}, dt=1).observe(a="x", b="x")
    x = np.exp(np.random.default_rng(0).normal(2, 0.3, 30))
    with pytest.warns(eo.EcoobsWarning, match="noise of a and measurement noise of b to zero"):
        fit = eo.fit(model, pd.DataFrame({"a": x, "b": x}), ["k"], noise=eo.Noise(0.1, 0.1))
    assert "to zero" in str(fit)


def test_a_parameter_stays_within_its_limits():
    model = eo.Model.from_equations({"x": "s*x"}, {"s": 0.5}, dt=1, limits={"s": (0, 1)})
    with pytest.warns(eo.EcoobsWarning, match="s: the fit ran to the end"):
        fit = eo.fit(model, pd.DataFrame({"x": 1.1 ** np.arange(9)}), "s", noise=eo.Noise(0, 0.1))
    assert fit.params == {"s": pytest.approx(1)}


def test_a_traced_function_can_be_fitted(cycle, made, noise):
    def update(t, x, u, p):
        return x * [p["a"] - 0.028 * x[1], 0.024 * x[0] - 0.8]

    traced = eo.Model(update, states=["hare", "lynx"], params={"a": 0.55})
    options = dict(noise=noise, fit_noise=False, starts=1)
    assert eo.fit(traced, made.counts, ["a"], **options).params == pytest.approx(
        eo.fit(cycle, made.counts, ["a"], **options).params
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": ["aa"]}, "Did you mean 'a'"),
        ({"fit_noise": False}, "nothing to fit"),
        ({"starts": 0}, "at least 1"),
        ({"executor": 2}, "executor"),
    ],
)
def test_bad_input_is_refused_by_name(cycle, made, noise, options, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.fit(cycle, made.counts, noise=noise, **options)


def test_a_count_that_no_values_allow_is_named(cycle, made):
    with pytest.raises(eo.EcoobsError, match="time 1900 contradicts"):
        eo.fit(cycle, made.counts, "a", noise=eo.Noise(0.1, 0), initial=[1, 1], initial_sd=0)


@pytest.mark.parametrize(("head", "year"), [(1e9, 1), (1e-6, 1), (1, 365)])
def test_a_parameter_that_starts_at_zero_is_fitted_in_any_units(head, year):
    model = eo.Model.from_equations({"N": "r*N*(1 - N/K) + i"}, {"r": 0.5, "K": 100, "i": 3})
    counts = eo.survey(model, range(30), [2], noise=eo.Noise(0.02, 0.03)).counts

    def fit(head, year):
        rough = {"r": 0.4 / year, "K": 80 * head, "i": 0}
        data, noise = (
            (counts * head).set_axis(counts.index * year),
            eo.Noise(0.02 / year**0.5, 0.03),
        )
        found = eo.fit(model, data, rough, noise=noise, fit_noise=False, starts=2)
        return np.array([found.params["i"], found.stderr["i"]]) * year / head

    assert_allclose(fit(head, year), fit(1, 1), rtol=1e-3)


def test_one_search_from_the_truth_does_not_lose_the_equilibrium():
    ricker = eo.Model.from_equations({"N": "N*exp(r*(1 - N/K))"}, {"r": 0.4, "K": 100}, dt=1)
    for seed in range(12):
        counts = eo.survey(ricker, range(60), [100], noise=eo.Noise(0.1, 0.1), seed=seed).counts
        with warnings.catch_warnings(action="ignore"):  # of a noise driven to zero
            found = eo.fit(ricker, counts, ["r", "K"], starts=1)
        assert found.params["K"] == pytest.approx(100, rel=0.2)
