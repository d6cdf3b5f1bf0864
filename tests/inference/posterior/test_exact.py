"""A linear model of the logarithms, against its posterior on a grid by dense linear algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ecoobs as eo

MODEL = eo.Model.from_equations({"N": "exp(a)*N^0.7"}, {"a": 1.0, "s": 0.15}, dt=1)
PRIOR, ROWS, ERROR, CHANCES = stats.norm(1, 0.3), 12, 0.15, [0.5, 0.025, 0.975]
DATA = eo.survey(MODEL, np.arange(ROWS), [20], noise=eo.Noise(0.2, ERROR), seed=3).counts
DATA.iloc[5:8] = np.nan
OPTIONS = dict(params={"a": PRIOR}, noise=eo.Noise(0.2, "s"), initial=[20], initial_sd=0.5)


@pytest.fixture(scope="module")
def exact():
    """Give a, the process noise and their weights, and the states' moments one step beyond too."""
    a, sd = (
        each.ravel() for each in np.meshgrid(np.linspace(0.3, 1.7, 90), np.geomspace(0.01, 2, 90))
    )
    steps = np.arange(ROWS + 1)
    response = np.tril(0.7 ** (steps[:, None] - steps))
    first, later = response[:, 0], response[:, 1:]
    mean = np.log(20) * first + a[:, None] * later.sum(axis=1)
    P = 0.25 * np.outer(first, first) + sd[:, None, None] ** 2 * (later @ later.T)
    seen = np.flatnonzero(DATA.N.notna())
    S, e = (
        P[:, seen][:, :, seen] + ERROR**2 * np.eye(len(seen)),
        np.log(DATA.N.values[seen]) - mean[:, seen],
    )
    inverse = np.linalg.inv(S)
    logs = -np.einsum("ki,kij,kj->k", e, inverse, e) / 2 - np.linalg.slogdet(S)[1] / 2
    weights = special.softmax(logs + PRIOR.logpdf(a) + stats.norm.logpdf(np.log(sd / 0.2), 0, 0.8))
    K = P[:, :, seen] @ inverse
    variance = (P - K @ P[:, seen]).diagonal(axis1=1, axis2=2)
    return a, sd, weights, mean + np.einsum("kij,kj->ki", K, e), variance


def band(weights, mean, variance):
    def below(x, chance):
        return weights @ special.ndtr((x - mean) / np.sqrt(variance)) - chance

    return np.array([optimize.brentq(below, -5, 10, chance) for chance in CHANCES])


@pytest.fixture(scope="module", params=["ekf", "particle"])
def found(request):
    return eo.infer(MODEL, DATA, **OPTIONS, method=request.param)


def test_the_unknowns(found, exact):
    *values, weights, _, _ = exact
    for name, each in zip(found.draws, values, strict=True):
        mean = weights @ each
        sd = np.sqrt(weights @ (each - mean) ** 2)
        assert found.summary().loc[name, "mean"] == pytest.approx(mean, abs=0.13 * sd)
        assert found.summary().loc[name, "sd"] == pytest.approx(sd, rel=0.15)


def test_states_counts_and_forecast(found, exact):
    _, _, weights, mean, variance = exact
    ahead = found.forecast([ROWS])
    for extra, names in (
        (0, ["states", "lower", "upper"]),
        (ERROR**2, ["predicted", "predicted_lower", "predicted_upper"]),
    ):
        bands = np.log([pd.concat([getattr(found, k), getattr(ahead, k)]).N for k in names])
        for i in range(ROWS + 1):
            expected = band(weights, mean[:, i], variance[:, i] + extra)
            assert bands[:, i] == pytest.approx(expected, abs=0.06 * np.ptp(expected))
    chance = weights @ special.ndtr((np.log(25) - mean[:, -1]) / np.sqrt(variance[:, -1]))
    assert 0.1 < chance < 0.9
    assert ahead.risk("N < 25")[ROWS] == pytest.approx(chance, abs=0.025)


def test_a_flow_keeps_the_fast_rates_at_which_long_steps_fail():
    # The counts are independent, so any fast rate fits them, and the prior's tail must stay.
    flow = eo.Model.from_equations({"x": "-r*x"}, {"r": 3.0})
    y = np.random.default_rng(0).normal(size=12)
    data, noise = pd.DataFrame({"x": y}), eo.Noise("sqrt(2*r)", "0.3", "linear")
    r = eo.infer(flow, data, ["r"], noise, [0], 1, draws=3000).draws["r"]
    grid, gaps = 3 * np.exp(np.linspace(-4, 4, 200)), abs(np.arange(12)[:, None] - np.arange(12))
    logs = [
        stats.multivariate_normal.logpdf(y, cov=np.exp(-k * gaps) + 0.09 * np.eye(12)) for k in grid
    ]
    weights = special.softmax(logs - np.log(grid / 3) ** 2 / 2)
    for threshold in (3, 8, 16):
        assert np.mean(r > threshold) == pytest.approx(weights[grid > threshold].sum(), abs=0.03)


def test_lynx_and_hare_against_posteriordb(data_folder):
    data = eo.read_counts(data_folder / "hudson-bay-lynx-hare.csv")
    rates = {"a": (1, 0.5), "b": (0.05, 0.05), "c": (1, 0.5), "d": (0.05, 0.05)}
    priors = {k: stats.truncnorm(-m / s, np.inf, m, s) for k, (m, s) in rates.items()}
    medians = {"H": 10, "L": 10, "sh": np.exp(-1), "sl": np.exp(-1)}
    priors |= {k: stats.lognorm(1, scale=m) for k, m in medians.items()}
    model = eo.Model.from_equations(
        {"hare": "hare*(a - b*lynx)", "lynx": "lynx*(d*hare - c)"},
        {k: prior.median() for k, prior in priors.items()},
    )
    noise = eo.Noise(0, {"hare": "sh", "lynx": "sl"})
    found = eo.infer(model, data, priors, noise, ["H", "L"], 0).summary()
    mean = np.array([0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.248, 0.251])
    sd = np.array([0.0631, 0.00416, 0.0894, 0.00353, 2.92, 0.531, 0.043, 0.044])
    assert (found["mean"].to_numpy() - mean) / sd == pytest.approx(0, abs=0.15)
    assert found["sd"].to_numpy() == pytest.approx(sd, rel=0.15)


LEVEL = eo.Model.from_equations({"N": "m"}, {"m": 50.0}, dt=1)
NEAR_52 = np.array([50, 55, 49, 53, 57, 48.0])


def level_of(prior, counts):
    data, noise = pd.DataFrame({"N": counts}), eo.Noise(0, "0.1")
    return eo.infer(LEVEL, data, {"m": prior}, noise, ["m"], 0, draws=1000)


@pytest.mark.parametrize(
    ("prior", "factor", "is_outside"),
    [
        (stats.expon(), 1, True),
        (stats.expon(), 100, True),
        (stats.Normal(mu=10, sigma=1), 1, True),
        (stats.lognorm(0.5, scale=1e5), 1, True),
        (stats.uniform(0, 40), 1, True),
        (stats.uniform(0, 1e6), 1, False),
        (stats.uniform(50, 1e6), 1, False),
        (stats.expon(scale=1e6), 1, False),
        (stats.loguniform(1e-200, 60), 1, False),
        (stats.invgamma(0.001, scale=0.001), 1, False),
        (stats.gamma(0.001, scale=1000), 1, False),
    ],
)
def test_a_posterior_far_in_a_tail_of_its_prior(prior, factor, is_outside):
    found, grid = level_of(prior, factor * NEAR_52), np.linspace(10, 1500, 300_000)
    logs = prior.logpdf(grid) + stats.norm.logpdf(
        np.log(factor * NEAR_52 / grid[:, None]), 0, 0.1
    ).sum(axis=1)
    expected = grid[special.softmax(logs).cumsum().searchsorted(CHANCES)]
    assert np.quantile(found.draws.m, CHANCES) == pytest.approx(
        expected, abs=0.1 * np.ptp(expected)
    )
    assert any("far outside the prior" in note for note in found.notes) == is_outside
    assert "inf" not in str(found).replace("infer", "")


def test_a_posterior_far_in_the_tail_of_a_discrete_prior():
    found, values = level_of(stats.poisson(4), NEAR_52), np.arange(1, 100)
    errors = stats.norm.logpdf(np.log(NEAR_52 / values[:, None]), 0, 0.1).sum(axis=1)
    expected = special.softmax(stats.poisson(4).logpmf(values) + errors)
    assert [np.mean(found.draws.m == k) for k in values] == pytest.approx(expected, abs=0.05)
    assert not any("second peak" in note for note in found.notes)
