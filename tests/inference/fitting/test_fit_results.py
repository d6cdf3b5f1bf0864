"""Sites, counting errors, intervals and comparisons, against closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ecoobs as eo

# Independent counts about one level.
LEVEL = eo.Model.from_equations({"N": "m"}, {"m": 10, "c": 3, "s": 0.5}, dt=1)
KNOWN = dict(initial=["m"], initial_sd=0, starts=1)
Y = np.random.default_rng(0).negative_binomial(4, 0.2, 40) + 1.0
DATA, LOGS = pd.DataFrame({"N": Y}), np.log(Y)


def fitted(error, scale="log", data=DATA, params=("m",), **options):
    return eo.fit(LEVEL, data, params, noise=eo.Noise(0, error, scale), **KNOWN | options)


@pytest.fixture(scope="module")
def lognormal():
    return fitted(0.3)


def test_a_level_in_text_is_fitted_as_a_parameter(lognormal):
    fit = fitted(eo.LogNormal("s"), params=["m", "s"])
    assert fit.params == pytest.approx({"m": np.exp(LOGS.mean()), "s": LOGS.std()})
    assert fit.aic == pytest.approx(lognormal.aic)


def test_the_size_of_a_negative_binomial_count_is_fitted():
    def cost(size):
        return -stats.nbinom.logpmf(Y, size, size / (size + Y.mean())).sum()

    best, fit = optimize.minimize_scalar(cost, bounds=(1, 50)), fitted(eo.NegativeBinomial(2))
    assert (fit.noise.measurement.size, fit.count_loglik) == pytest.approx(
        (best.x, -best.fun), 1e-4
    )
    row, profile = fit.summary().iloc[1], fit.profile("measurement noise of N")
    assert row["lower"] < row["value"] == pytest.approx(best.x, 1e-4)
    assert_allclose([cost(profile.lower), cost(profile.upper)], best.fun + 1.9207, atol=2e-3)


def test_counts_that_are_not_clumped_point_to_poisson():
    with pytest.warns(eo.EcoobsWarning, match="eo.Poisson"):
        fitted(eo.NegativeBinomial(2), data=pd.DataFrame({"N": [9, 10, 11] * 5}))


def test_compare_uses_the_density_of_the_counts(lognormal):
    table = eo.compare({"linear": fitted(5, "linear"), "log": lognormal, "P": fitted(eo.Poisson())})
    aic = {
        "linear": 4 - 2 * stats.norm.logpdf(Y, Y.mean(), Y.std()).sum(),
        "log": 4 - 2 * stats.lognorm.logpdf(Y, LOGS.std(), scale=np.exp(LOGS.mean())).sum(),
        "P": 2 - 2 * stats.poisson.logpmf(Y, Y.mean()).sum(),
    }
    assert table["aic"].to_dict() == pytest.approx(aic)
    assert list(table.index) == sorted(aic, key=aic.get)
    odds = np.exp(-table["aic"] / 2)
    assert_allclose(table["weight"], odds / odds.sum())


def test_compare_refuses_other_observations(lognormal):
    for other, message in [
        (fitted(0.3, data=DATA[1:]), r"different counts \(40 and 39"),
        (fitted(0.3, data=2 * DATA), "different counts"),
        (fitted(eo.LogNormal(0.3, below=10)), "detection limits"),
        (3, "not a result of eo.fit"),
    ]:
        with pytest.raises(eo.EcoobsError, match=message):
            eo.compare([lognormal, other])


@pytest.mark.parametrize(("side", "z"), [("both", 1.644854), ("lower", 1.281552)])
def test_the_profile_of_a_mean_is_the_closed_form(lognormal, side, z):
    half = LOGS.std() * np.sqrt(np.exp(z**2 / len(Y)) - 1)
    profile = pickle.loads(pickle.dumps(lognormal)).profile("m", 0.9, side)
    upper = np.exp(LOGS.mean() + half) if side == "both" else np.inf
    assert (profile.lower, profile.upper) == pytest.approx(
        (np.exp(LOGS.mean() - half), upper), 1e-4
    )
    assert profile.loglik.max() == pytest.approx(lognormal.loglik)
    assert "90 % interval" in str(profile)
    plt.close(profile.plot())


def test_a_rate_at_zero_has_a_one_sided_interval():
    model, t = eo.Model.from_equations({"N": "N*exp(r)"}, {"r": 0.1}, dt=1), np.arange(10)
    data, options = pd.DataFrame({"N": np.exp(-0.002 * t)}), dict(initial=[1], initial_sd=0)
    with pytest.warns(eo.EcoobsWarning, match="ran to the end.*start it at 0 or below"):
        fit = eo.fit(model, data, ["r"], noise=eo.Noise(0, 0.1), fit_noise=False, **options)
    profile, variance = fit.profile("r"), 0.1**2 / (t @ t)
    assert profile.lower == 0
    assert profile.upper == pytest.approx(np.sqrt(0.002**2 + 3.8415 * variance) - 0.002, 1e-3)
    assert "no lower bound" in str(profile)


def test_a_formula_has_the_band_of_its_parameters(lognormal):
    table, sd = lognormal.summary(cube="c*m^3", fixed="c"), LOGS.std() / np.sqrt(len(Y))
    value = 3 * np.exp(3 * LOGS.mean())
    band = value * np.exp(3 * sd * np.array([-1.96, 1.96]))
    assert_allclose(table.loc["cube"], [value, 3 * sd * value, *band], 1e-3)
    assert_allclose(table.loc["fixed"], [3, 0, 3, 3])
    with pytest.raises(eo.EcoobsError, match="mm"):
        lognormal.summary(x="mm")
    with pytest.raises(eo.EcoobsError, match="Did you mean 'm'"):
        lognormal.profile("M")


def test_sites_share_what_is_not_separate():
    data = DATA.assign(site=["north"] * 25 + ["south"] * 15)
    north, south = LOGS[:25], LOGS[25:]
    with ThreadPoolExecutor(2) as pool:
        fit = fitted(0.3, data=data, params=[], by="site", separate=["m"], executor=pool)
    means = np.exp([north.mean(), south.mean()])
    assert fit.params == pytest.approx({"m[north]": means[0], "m[south]": means[1]})
    assert fit.noise.measurement**2 == pytest.approx((25 * north.var() + 15 * south.var()) / 40)
    own = (eo.estimate(fit.models[site], rows).loglik for site, rows in data.groupby("site"))
    assert fit.loglik == pytest.approx(sum(own))
    assert fit.summary(x="2*m").loc["x[south]", "value"] == pytest.approx(2 * means[1])

    fit = fitted(0.3, data=data, by="site", separate=["m", "measurement"])
    assert fit.models["south"].defaults["noise"].measurement == pytest.approx(south.std())
    assert "Noise for south" in str(fit)
    with pytest.raises(eo.EcoobsError, match="by="):
        fitted(0.3, separate=["m"])


def test_particles_find_the_optimum_of_a_linear_model():
    model = eo.Model.from_equations({"N": "N*(K/N)^0.1"}, {"K": 100}, dt=1)
    options = dict(noise=eo.Noise(0.2, 0.2), initial=[100], initial_sd=0.2)
    data = eo.survey(model, range(60), [100], noise=options["noise"], seed=2).counts
    exact = eo.fit(model, data, ["K"], starts=1, **options)
    fit = eo.fit(model, data, ["K"], starts=1, method="particle", particles=1000, **options)
    assert fit.converged
    ours, theirs = fit.summary(), exact.summary()
    assert (abs(ours["value"] - theirs["value"]) < 0.3 * theirs["stderr"]).all()
    assert_allclose(ours["stderr"], theirs["stderr"], 0.3)
    assert fit.count_loglik == pytest.approx(exact.count_loglik, abs=0.3)
