import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ecoobs as eo
from tests.filters.exact import log_bands, on_grid

GOMPERTZ = eo.Model.from_equations({"N": "K*(N/K)^b"}, dict(K=6, b=0.7, s=0.3), dt=1)
STILL = eo.Model.from_equations({"N": "N"}, dict(s=0.3), dt=1)


def censored(y, mean):
    law = stats.lognorm(0.3, scale=mean)
    return law.cdf(5) if y < 5 else law.pdf(y)


DENSITIES = {
    eo.Poisson(): stats.poisson.pmf,
    eo.NegativeBinomial(3): lambda y, mean: stats.nbinom.pmf(y, 3, 3 / (3 + mean)),
    eo.LogNormal("s"): lambda y, mean: stats.lognorm.pdf(y, 0.3, scale=mean),
    eo.LogNormal(0.3, below=5): censored,
    eo.Normal(0.4): lambda y, mean: stats.norm.pdf(y, mean, 0.4),
}


@pytest.mark.parametrize("error", DENSITIES, ids=str)
def test_each_error_gives_the_exact_posterior(error):
    noise = eo.Noise(0.25, error)
    counts = eo.survey(GOMPERTZ, range(40), [6], noise=noise, missing=0.1).counts
    loglik, bands = on_grid(
        lambda N: 6 * (N / 6) ** 0.7, 0.25, DENSITIES[error], counts["N"], 6, 0.4
    )
    for method in ["particle", "iterated"] + (["ekf", "ukf"] if error != eo.Normal(0.4) else []):
        found = eo.estimate(GOMPERTZ, counts, method, noise=noise, initial=[6], initial_sd=0.4)
        assert found.count_loglik == pytest.approx(loglik, abs=0.3), method
        assert np.abs(log_bands(found) - bands).mean() < 0.03, method


@pytest.mark.parametrize("scale", ["log", "sqrt", "linear"])
@pytest.mark.parametrize("method", ["ekf", "iterated", "particle"])
@pytest.mark.parametrize("error", DENSITIES, ids=str)
def test_a_known_state_gives_the_errors_own_density(error, method, scale):
    counts = pd.DataFrame({"N": [7.0, 0 if error != eo.LogNormal("s") else 3, 9]})
    noise = eo.Noise(0, error, scale)
    found = eo.estimate(STILL, counts, method, noise=noise, initial=[7], initial_sd=0, particles=20)
    expected = sum(np.log(DENSITIES[error](y, 7)) for y in counts["N"])
    assert found.count_loglik == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("method", ["ekf", "particle"])
@pytest.mark.parametrize(
    ("error", "law"),
    [
        (eo.Poisson(), stats.poisson(12)),
        (eo.NegativeBinomial(2), stats.nbinom(2, 2 / 14)),
        (eo.LogNormal(0.5), stats.lognorm(0.5, scale=12)),
        (eo.Normal(3), stats.norm(12, 3)),
    ],
)
def test_counts_are_drawn_and_predicted_from_their_law(error, law, method):
    noise = eo.Noise(0, error)
    counts = eo.survey(STILL, range(4000), [12], noise=noise).counts
    assert_allclose([counts["N"].mean(), counts["N"].std()], [law.mean(), law.std()], rtol=0.05)
    found = eo.estimate(STILL, counts[:3], method, noise=noise, initial=[12], initial_sd=0)
    for each in (found, found.forecast([9])):
        bands = [each.predicted_lower, each.predicted, each.predicted_upper]
        assert_allclose([band["N"].iloc[-1] for band in bands], law.ppf([0.025, 0.5, 0.975]))


@pytest.mark.parametrize("smooth", [False, True])
def test_a_predicted_count_adds_its_error_to_the_states(cycle, made, smooth):
    found = eo.estimate(cycle, made.counts[:9], noise=eo.Noise(0.1, 0.2), smooth=smooth)
    state, count = (
        np.log(found.upper / found.states),
        np.log(found.predicted_upper / found.predicted),
    )
    assert_allclose(count, np.hypot(state, 0.2 * stats.norm.ppf(0.975)))


def test_a_standard_error_for_each_row_gives_the_weighted_mean():
    counts = pd.DataFrame({"N": [10, 14, np.nan, 9], "SE of N": [1, 4, np.nan, 2]})
    noise = eo.Noise(0, eo.Normal("SE of N"), "linear")
    found = eo.estimate(STILL, counts, noise=noise, initial=[0], initial_sd=1e6)
    assert_allclose(found.states, np.average([10, 14, 9], weights=[1, 1 / 16, 1 / 4]))
    ahead = found.forecast([5])
    assert_allclose(
        ahead.predicted_upper - ahead.predicted, stats.norm.ppf(0.975) * np.sqrt(4 + 16 / 21)
    )


def test_a_survey_reads_a_column_from_its_inputs():
    se = np.repeat([0.1, 5.0], 500)
    noise = eo.Noise(0, eo.Normal("se"))
    counts = eo.survey(STILL, range(1000), [50], noise=noise, inputs={"se": se}).counts
    assert_allclose(counts.groupby("se")["N"].std(), [0.1, 5], rtol=0.1)


def test_a_level_in_a_parameter_ties_the_outputs():
    model = eo.Model.from_equations({"a": "a", "b": "b"}, {"s": 1}, dt=1)
    counts = pd.DataFrame({"a": [1.0, -2, 3], "b": [0.5, 0, -1]})
    fit = eo.fit(
        model, counts, ["s"], noise=eo.Noise(0, "s", "linear"), initial=[0, 0], initial_sd=0
    )
    assert fit.params["s"] == pytest.approx(np.sqrt((counts**2).to_numpy().mean()), rel=1e-5)


def test_the_density_of_the_counts_agrees_across_scales():
    counts = eo.survey(STILL, range(20), [1e4], noise=eo.Noise(0, 1e-4)).counts
    found = [
        eo.estimate(STILL, counts, noise=eo.Noise(0, sd, scale), initial=[1e4], initial_sd=0)
        for scale, sd in [("log", 1e-4), ("sqrt", 0.005), ("linear", 1)]
    ]
    assert_allclose([each.count_loglik for each in found], found[2].loglik, atol=0.01)


def test_a_zero_on_the_square_root_scale_has_a_chance():
    noise, counts = eo.Noise(0, 0.5, "sqrt"), pd.DataFrame({"N": [0.0]})
    found = eo.estimate(STILL, counts, noise=noise, initial=[1], initial_sd=0)
    assert found.count_loglik == pytest.approx(stats.norm.logcdf(-2))


def test_an_observer_takes_a_counting_error_at_its_design_point():
    plant = GOMPERTZ.with_params(K=100)
    gains = [eo.observer(plant, noise=eo.Noise(0.1, m)).gain for m in (eo.Poisson(), 0.1, "s/3")]
    assert_allclose(gains, [gains[1]] * 3)


@pytest.mark.parametrize(
    ("counts", "error", "message"),
    [
        ({"N": [3, 2.5]}, eo.Poisson(), "time 1 is 2.5, but Poisson counts are whole numbers"),
        ({"N": [3, -1]}, eo.NegativeBinomial(2), "is -1, but NegativeBinomial"),
        ({"N": [3, 0]}, eo.LogNormal(0.1), "is 0, which the log scale cannot hold.*below="),
        ({"N": [3, -1]}, eo.LogNormal(0.1, below=1), "negative"),
        ({"N": [3, 2]}, "se", "'se', which is neither a parameter of the model nor a column"),
        ({"N": [3, 2], "se": [1, np.nan]}, "se", "'se', is missing at time 1"),
        ({"N": [3, 2], "se": [-1, 1]}, eo.Normal("se"), "is -1 at time 0"),
        ({"N": [3, 2], "s": [1, 1]}, "s", "both a parameter and a column"),
        ({"N": [3, 2]}, "s - 1", "'s - 1' must be at least 0"),
    ],
)
def test_impossible_counts_and_levels_are_refused(counts, error, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.estimate(GOMPERTZ, pd.DataFrame(counts), noise=eo.Noise(0.1, error))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: eo.Noise(eo.Poisson(), 0.1), "is a counting error"),
        (lambda: eo.Noise(0.1, eo.Poisson), "needs brackets"),
        (lambda: eo.NegativeBinomial(0), "must be positive"),
        (lambda: eo.LogNormal(0.1, below=0), "below must be positive"),
        (lambda: eo.Normal(-1), "sd of Normal"),
    ],
)
def test_impossible_errors_are_refused(make, message):
    with pytest.raises(eo.EcoobsError, match=message):
        make()


def test_an_impossible_count_beside_certain_zeros_has_no_chance():
    model = eo.Model.from_equations({"N": "max(N - 3, 0)"}, dt=1)
    counts, exact = pd.DataFrame({"N": [4, 2, 0, 0]}), eo.Noise(0, 0, "sqrt")
    with pytest.warns(eo.EcoobsWarning):
        found = eo.estimate(model, counts, noise=exact, initial=[4], initial_sd=1)
    assert found.count_loglik == -np.inf
