"""Zero, steps and time mean one thing in every method. The right values are closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ecoobs as eo

Z = stats.norm.ppf([0.025, 0.5, 0.975])
METHODS = ["trials", "ekf", "particle"]


def model(equation, dt=0, **options):
    return eo.Model.from_equations({"N": equation}, dt=dt, **options)


def ahead(method, plant, start, times, noise, first=0, **inputs):
    """Go on from a state that is known, by trials or by a filter's forecast."""
    if method == "trials":
        return eo.trials(plant, [first, *times], [start], noise=noise, runs=20_000)
    counts = pd.DataFrame({"N": start, **inputs}, [first])
    found = eo.estimate(plant, counts, method, noise=noise, initial=[start], initial_sd=0)
    return found.forecast(times, 0 if inputs else None)


def band(result):
    return [each["N"].iloc[-1] for each in (result.lower, result.states, result.upper)]


@pytest.mark.parametrize("method", METHODS)
def test_a_harvest_leads_to_extinction_and_to_no_other_risk(method):
    random, N = np.random.default_rng(0), np.full(200_000, 40.0)
    for _ in range(10):
        N = np.maximum(N * np.exp(0.05) - 8, 0) * random.lognormal(0, 0.2, N.size)
    found = ahead(method, model("N*exp(0.05) - 8", 1), 40, range(1, 11), eo.Noise(0.2, 0.1))
    assert found.risk("N > 1000").iloc[-1] == 0
    assert found.risk("N <= 0").iloc[-1] == pytest.approx(np.mean(N == 0), abs=0.01)
    assert band(found)[:2] == [0, 0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dt", [0, 1])
def test_noise_revives_nothing(method, dt):
    found = ahead(method, model(f"{dt}*N", dt), 0, [50], eo.Noise(0.5, 0.5, "sqrt"))
    assert band(found) == [0, 0, 0]


@pytest.mark.parametrize("method", METHODS)
def test_a_flow_on_the_square_root_scale_is_absorbed_between_its_steps(method):
    found = ahead(method, model("0*N"), 1, [10], eo.Noise(0.5, 0.5, "sqrt"))
    assert found.risk("N <= 0").iloc[-1] == pytest.approx(
        2 * stats.norm.cdf(-2 / 10**0.5), abs=0.012
    )


def test_an_inflow_reflects_it():
    # N is then a squared Bessel process, whose mean grows by the inflow and the variance.
    N = ahead("trials", model("0.1"), 0, [4], eo.Noise(0.5, 0, "sqrt"))["N"].loc[4]
    assert N.min() > 0
    assert N.mean() == pytest.approx(4 * (0.1 + 0.25), rel=0.03)


@pytest.mark.parametrize(("equation", "dt"), [("5*N*log(100/N)", 0), ("N*(100/N)^0.9", 1)])
def test_equations_with_no_value_at_zero_leave_a_population_extinct(equation, dt):
    plant, noise = model(equation, dt).pulse({"N": "N - 500"}, times=[1]), eo.Noise(0.1, 0.1)
    assert band(eo.trials(plant, [0, 30], [100], noise=noise, runs=20)) == [0, 0, 0]
    assert eo.survey(plant, [0, 30], [100], noise=noise).counts["N"][30] == 0


def test_a_state_may_start_at_zero_on_the_log_scale():
    plant = eo.Model.from_equations({"N": "N", "caught": "caught + 2"}, dt=1).observe("N")
    noise = eo.Noise({"N": 0.1, "caught": 0}, 0.1)
    made = eo.survey(plant, range(4), [50, 0], noise=noise)
    found = eo.estimate(plant, made.counts, "particle", noise=noise, initial=[50, 0])
    for each in (made, found, eo.trials(plant, range(4), [50, 0], noise=noise)):
        assert_allclose(each.states["caught"], [0, 2, 4, 6])


def test_the_particle_filter_follows_a_population_to_extinction():
    counts, noise = pd.DataFrame({"N": [40, 10, 0, 0]}), eo.Noise(0.05, eo.Poisson())
    found = eo.estimate(
        model("N - 30", 1), counts, "particle", noise=noise, initial=[40], initial_sd=0.1
    )
    assert_array_equal(found.upper["N"][2:], 0)
    assert_array_equal(found.predicted_upper["N"][2:], 0)


def test_steps_that_would_kill_every_run_are_not_accepted():
    runs = eo.trials(model("5*N*(1 - N/100)"), [0, 600], [50], noise=eo.Noise(0.1), runs=100)
    assert runs["log(N/100)"].loc[600].std() == pytest.approx(0.1 / 10**0.5, rel=0.25)
    assert band(runs)[1] == pytest.approx(100, rel=0.015)


def test_a_population_that_has_crashed_regrows_in_time():
    plant = model("3*N*(1 - N/100)").pulse({"N": "N*1e-12"}, times=[0])
    N = eo.trials(plant, [0, 9], [100], noise=eo.Noise(0), runs=2).states["N"][9]
    assert pytest.approx(100 / (1 + 1e12 * np.exp(-27)), rel=0.005) == N


def test_work_without_end_is_refused():
    found = eo.estimate(model("N", 1), pd.DataFrame({"N": [5]}), "particle", noise=eo.Noise(1, 1))
    with pytest.raises(eo.EcoobsError, match="would take too long"):
        found.forecast([1e7])
    with pytest.raises(eo.EcoobsError, match="fastest rate"):
        eo.trials(model("N*(1 - lag(N, 1e-9))"), range(9), [1], noise=eo.Noise(0.1))
    with pytest.raises(ValueError, match="particles can be at most"):
        eo.estimate(model("N", 1), pd.DataFrame({"N": [5]}), "particle", particles=10**9)


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_pulse_at_the_last_row_reads_that_rows_input(method):
    plant = model("0*N", inputs=["C"]).pulse({"N": "N - C"}, every=1)
    assert_allclose(band(ahead(method, plant, 600, [1, 2], eo.Noise(0, 0.1), C=400)), 200)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dt", "level", "variance"),
    [
        (1, "where(t < 5, 0.01, 0.3)", 3 * 0.01**2 + 4 * 0.3**2),
        (0, "0.3*sin(2*pi*t)^2", 7 * 0.3**2 * 3 / 8),
        (0, "where(mod(t, 1) < 0.1, 0.5, 0)", 0.7 * 0.5**2),
    ],
)
def test_noise_is_read_at_its_own_time(method, dt, level, variance):
    found = ahead(method, model(f"{dt}*N", dt), 100, [9], eo.Noise(level, 0.1), first=2)
    tolerance = 1e-4 if method == "ekf" else 0.03
    assert_allclose(np.log(band(found)), np.log(100) + Z * variance**0.5, atol=tolerance)


def test_the_likelihood_has_the_noise_between_the_rows():
    noise, logs = eo.Noise("s*(mod(t, 1) > 0.75)", 0), np.array([0, 0.2, -0.1, 0.3, 0.35, 0.1])
    plant, counts = model("0*N", params={"s": 1}), pd.DataFrame({"N": np.exp(logs)})
    fit = eo.fit(plant, counts, ["s"], noise=noise, initial=[1], initial_sd=1, starts=1)
    assert fit.params["s"] == pytest.approx(np.sqrt(np.mean(np.diff(logs) ** 2) / 0.25), rel=1e-4)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize(
    "growth", ["0.5*(1 - N/100)*(N - 30)/(N + 30)", "2.8*(1 - N/100)"], ids=["allee", "chaos"]
)
def test_a_gaussian_forecast_that_does_not_hold_is_simulated(method, growth):
    random, N = np.random.default_rng(0), np.full(100_000, 100.0)
    for _ in range(50):
        N = N * np.exp(eval(growth) + 0.2 * random.normal(size=N.size))
    plant, noise = model(f"N*exp({growth})", 1), eo.Noise(0.2, 0.1)
    shares = [np.mean(each > N) for each in band(ahead(method, plant, 100, [50], noise))]
    assert_allclose(shares, [0.025, 0.5, 0.975], atol=0.012)


@pytest.mark.parametrize("rows", [[0, 1, 2, 3], [0, 1, 2, 3, 38, 39]], ids=["last", "inner"])
def test_a_gaussian_that_does_not_hold_in_a_gap_is_warned_of(rows):
    counts, noise = pd.DataFrame({"N": 100}, rows).reindex(range(40)), eo.Noise(0.2, 0.1)
    with pytest.warns(eo.EcoobsWarning, match="no counts from time 3 to 3[79].*particle"):
        eo.estimate(model("N*exp(2.8*(1 - N/100))", 1), counts, noise=noise)
    assert not eo.estimate(model("N*exp(0.5*(1 - N/100))", 1), counts, noise=noise).notes


def test_a_posterior_notes_it_too():
    plant, noise = model("N*exp(r*(1 - N/100))", 1, params={"r": 2.8}), eo.Noise(0.2, 0.1)
    counts = eo.survey(plant, range(12), [100], noise=noise).counts.reindex(range(40))
    found = eo.infer(plant, counts, {"r": (2.6, 3)}, noise=noise, initial=[100], draws=100)
    assert "no counts from time 11 to 39" in " ".join(found.notes)


def test_the_particle_smoother_brings_all_the_counts_to_bear_on_a_constant():
    plant = eo.Model.from_equations({"x": "0.5*x + a"}, {"a": 1}, dt=1).disturb(a=eo.Constant())
    noise = eo.Noise(0.2, 0.2, "linear")
    counts = eo.survey(plant, range(120), [2, 0.35], noise=noise).counts
    exact, found = (eo.estimate(plant, counts, m, noise=noise) for m in ("ekf", "particle"))
    assert_allclose(found.parameters_lower, exact.parameters_lower, atol=0.01)
    assert_allclose(found.parameters_upper, exact.parameters_upper, atol=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("plant", "right"),
    [
        (model("-20 + 0*N").pulse({"N": "N + 12"}, times=[0.9]), 10),
        (model("40*(t - 0.5) + 0*N"), 5),
        (model("0.3*N*log(100/N) - 30"), 0),
    ],
)
def test_an_exact_map_stops_a_population_at_zero_within_its_step(method, plant, right):
    found = ahead(method, plant.discretize(1, "exact"), 1, [1], eo.Noise(1e-4, 0.1))
    assert_allclose(band(found), right, rtol=1e-3)


def test_an_exact_map_feeds_no_predator_on_negative_prey():
    plant = eo.Model.from_equations({"N": "-20 + 0*N", "P": "0.1*N*P"}).discretize(1, "exact")
    found = eo.survey(plant, [0, 5], [10, 10], noise=eo.Noise(0, 0.1))
    assert_allclose(found.states.iloc[-1], [0, 10 * np.exp(0.25)], rtol=1e-7)


@pytest.mark.parametrize(
    ("level", "variance"), [("0.3*abs(sin(2*pi*t))", 0.45), ("0.3*exp(-t)", 0.045)]
)
def test_smooth_noise_in_time_adds_its_integral(level, variance):
    found = ahead("trials", model("0*N"), 1, [10], eo.Noise(level, 0.1))
    assert np.log(found["N"].iloc[-1]).var() == pytest.approx(variance, rel=0.04)
