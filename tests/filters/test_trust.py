"""Ordinary models on which a Gaussian filter could be silently wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ecoobs as eo
from ecoobs.filters.kalman import passes

Z = stats.norm.ppf([0.025, 0.5, 0.975])
METHODS = ["ekf", "ukf"]


def band(estimate, row=-1):
    return [each.iloc[row, 0] for each in (estimate.lower, estimate.states, estimate.upper)]


def from_one_count(rate, count, method, dt=0):
    model, noise = eo.Model.from_equations({"N": rate}, dt=dt), eo.Noise(0, 0.1)
    counts = pd.DataFrame({"N": [count]})
    spread = 1 if method == "particle" else 100
    return eo.estimate(model, counts, method, noise=noise, initial=[count], initial_sd=spread)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "rate",
    [
        "0.1 - 1.25*(0.77 <= mod(t, 1) < 0.85)",
        "0.1 - 100*(0.31 <= t - floor(t) < 0.311)",
        "0.06*sin(pi*t)^2 - 0.03",
        "0.5*cos(24*pi*t)",
    ],
)
def test_what_happens_between_the_rows_is_not_dropped(rate, method):
    ahead = from_one_count(f"N*({rate})", 100, method).forecast([8])
    assert_allclose(band(ahead), 100 * np.exp(0.1 * Z), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_flow_that_slows_at_a_threshold_narrows_its_band(method):
    ahead = from_one_count("N*where(N < 100, 0.2, 0.02)", 50, method).forecast([10])
    crossings = np.log(100 / (50 * np.exp(0.1 * Z))) / 0.2
    assert_allclose(band(ahead), 100 * np.exp(0.02 * (10 - crossings)), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_map_that_jumps_within_the_band_gives_its_moments_and_warns(method):
    N = 101 * np.exp(0.1 * stats.norm.ppf(np.linspace(0, 1, 200_001)[1:-1]))
    logs = np.log(N * np.where(N > 100, 0.9, 1.1))
    model = eo.Model.from_equations({"N": "N*where(N > 100, 0.9, 1.1)"}, dt=1)
    counts = pd.DataFrame({"N": [101, np.nan]})
    given = dict(noise=eo.Noise(0, 0.1), initial=[101], initial_sd=100, smooth=False)
    with pytest.warns(eo.EcoobsWarning, match='jumps.*method="particle"'):
        found = eo.estimate(model, counts, method, **given)
    assert_allclose(np.log(band(found)), logs.mean() + Z * logs.std(), atol=1e-4)


@pytest.mark.parametrize("method", [*METHODS, "particle"])
def test_a_forecast_across_a_jump_is_exact(method):
    N = 101 * np.exp(0.1 * stats.norm.ppf(np.linspace(0, 1, 200_001)[1:-1]))
    exact = np.quantile(np.log(N * np.where(N > 100, 0.9, 1.1)), [0.025, 0.5, 0.975])
    ahead = from_one_count("N*where(N > 100, 0.9, 1.1)", 101, method, dt=1).forecast([1])
    assert_allclose(np.log(band(ahead)), exact, atol=0.01)


def test_a_kink_or_a_distant_jump_is_no_cause_for_warning():
    for rule in ("N - 0.3*where(N > 100, N - 100, 0)", "N*where(N > 500, 0.9, 1.1)"):
        assert not from_one_count(rule, 101, "ekf", dt=1).forecast([1, 2]).notes


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("initial_sd", [1e2, 1e4, 1e6])
def test_the_smoother_keeps_its_variances_under_a_wide_prior(initial_sd, method):
    texts = {"level": "level + slope", "slope": "slope", "known": "known"}
    texts |= {"s0": "-" + " - ".join(f"s{i}" for i in range(6))}
    texts |= {f"s{i}": f"s{i - 1}" for i in range(1, 6)}
    model = eo.Model.from_equations(texts, dt=1).observe(y="level + s0 + known")
    noise, start = eo.Noise(0, 0.05, "linear"), [5, 0.1, 2, 1, -1, 0.5, 0, 0.3, -0.2]
    counts = eo.survey(model, range(60), start, noise=noise).counts
    spreads = np.where(np.arange(9) == 2, 0, initial_sd)
    found = eo.estimate(model, counts, method, noise=noise, initial=start, initial_sd=spreads)

    system = eo.linearize(model, np.zeros(9))
    design = np.vstack([system.C @ np.linalg.matrix_power(system.A, k) for k in range(60)])
    design = np.delete(design, 2, axis=1)
    sd = np.insert(0.05 * np.sqrt(np.linalg.inv(design.T @ design).diagonal()), 2, 0)
    assert_allclose((found.upper - found.states).iloc[0] / Z[2], sd, rtol=1e-4)


def test_a_filter_that_has_lost_track_warns(cycle, made):
    with pytest.warns(eo.EcoobsWarning, match="lost track"):
        eo.estimate(cycle.with_params(a=3), made.counts, noise=eo.Noise(0.01, 0.05))


@pytest.mark.parametrize("seed", [5, 6, 8])
@pytest.mark.parametrize(("method", "smooth"), [("ekf", False), ("ekf", True), ("iterated", True)])
def test_a_population_that_touches_zero_does_not_spike(method, smooth, seed):
    texts = {"prey": "prey*(1 - prey/10 - predator)", "predator": "predator*(prey - 1)"}
    texts = {name: f"{rate} + 1e-9" for name, rate in texts.items()}  # or they would die out
    plant, noise = eo.Model.from_equations(texts).observe("prey"), eo.Noise(0.2, 0.05, "sqrt")
    made = eo.survey(plant, range(200), [2, 1], noise=noise, seed=seed)
    found = eo.estimate(plant, made.counts, method, noise=noise, smooth=smooth)
    assert found.states["predator"].max() < 1.5 * made.states["predator"].max()
    assert ((found.lower <= made.states) & (made.states <= found.upper))["predator"].mean() > 0.87


def test_a_risk_has_the_right_spread_far_from_zero():
    model = eo.Model.from_equations({"x": "4*(1e6 - x)"})
    noise, counts = eo.Noise(1, 1, "linear"), pd.DataFrame({"x": [1e6]})
    ahead = eo.estimate(model, counts, noise=noise, initial=[1e6], initial_sd=0).forecast([2])
    assert ahead.risk("x > 1e6 + 0.5").item() == pytest.approx(
        stats.norm.sf(0.5 * 8**0.5), abs=0.008
    )


@pytest.mark.parametrize(("n", "dt"), [(4, 0), (12, 1)])
def test_both_forms_of_the_smoother_agree(n, dt, monkeypatch):
    rates = {f"x{i}": f"r*(1 - x{i}/9) - 0.02*x{(i + 1) % n}" for i in range(n)}
    texts = {k: f"{k}*exp({v})" if dt else f"{k}*({v})" for k, v in rates.items()}
    model = eo.Model.from_equations(texts, {"r": 0.5}, dt=dt).observe("x0", "x3")
    model, noise = model.disturb(r=eo.Ramp()), eo.Noise(0.1, 0.1)
    counts = eo.survey(model, [0, 1, 2, 5, 6, 7], [5] * n + [0, 0], noise=noise, missing=0.2).counts
    found = eo.estimate(model, counts, noise=noise)
    monkeypatch.setattr(passes, "_keeps_digits", lambda smoothed: False)
    factored = eo.estimate(model, counts, noise=noise)
    for name in ("states", "upper", "parameters_upper", "predicted_upper"):
        assert_allclose(getattr(found, name), getattr(factored, name), rtol=1e-8)
    assert not found.upper.equals(factored.upper)
