"""Disturbed parameters: their limits, and what is reported of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ecoobs as eo

NOISE, TIMES = eo.Noise("0.03", "0.05"), np.arange(20)
OPTIONS = dict(noise=NOISE, initial=[50])


def stock(s=0.8, limits=(0, 1), dt=1):
    text = "s*N + 10" if dt else "(s - 1)*N + 10"
    return eo.Model.from_equations({"N": text}, {"s": s}, dt=dt, limits={"s": limits})


GROWING = stock(1.1, (0, 2))
COUNTS = eo.survey(GROWING, TIMES, [50], noise=NOISE).counts
RUNS = {
    "simulate": lambda m: eo.simulate(m, TIMES, 0, [50, 0.3]),
    "params": lambda m: eo.simulate(m, TIMES, 0, [50, 0.1], params={"s": 0.95}),
    "survey": lambda m: eo.survey(m, TIMES, [50, 0.3], noise=NOISE),
    "trials": lambda m: eo.trials(m, TIMES, [50, 0.3], noise=NOISE, runs=10),
    "ekf": lambda m: eo.estimate(m, COUNTS, **OPTIONS),
    "observer": lambda m: eo.estimate(m, COUNTS, eo.observer(m), initial=[50]),
    "loop": lambda m: eo.simulate(eo.monitor(GROWING, eo.observer(m)), TIMES, 0, [[50], [50, 0]]),
    "block": lambda m: eo.simulate(eo.estimator(m, **OPTIONS), TIMES, COUNTS.N.to_numpy()),
    "infer": lambda m: eo.infer(m, COUNTS, ["s"], draws=100, **OPTIONS),
}


@pytest.mark.parametrize("name", RUNS)
def test_leaving_the_limits_is_warned_of_and_a_logit_effect_prevents_it(name):
    with pytest.warns(eo.EcoobsWarning, match='s leaves its limits, 0 to 1.*effect="logit"'):
        RUNS[name](stock().disturb(s=eo.Constant()))
    found = RUNS[name](stock().disturb(s=eo.Constant(effect="logit")))
    if getattr(found, "parameters_upper", None) is not None:
        assert 0.95 < found.parameters_upper.s.max() <= 1


def test_an_observer_that_is_started_outside_may_come_back():
    loop = eo.monitor(stock(), eo.observer(stock().disturb(s=eo.Constant())))
    estimate = eo.simulate(loop, range(80), 0, [[50], [50, 0.25]]).outputs["s_hat"]
    assert_allclose([estimate[0], estimate[-1]], [1.05, 0.8], atol=0.01)
    with pytest.warns(eo.EcoobsWarning, match="The estimate of s leaves"):
        eo.simulate(loop, range(2), 0, [[50], [50, 0.25]])


def test_a_sampled_loop_is_checked_too():
    plant = stock(dt=0).disturb(s=eo.Constant())
    loop = eo.monitor(plant, eo.observer(stock(dt=0).discretize(1, "exact")))
    with pytest.warns(eo.EcoobsWarning, match="The disturbed s leaves its limits") as caught:
        eo.simulate(loop, np.arange(9) / 2, 0, [[50, 0.3], [50]])
    assert len(caught) == 1


def test_an_impossible_estimate_is_not_said_to_agree_with_the_counts():
    exact = eo.survey(GROWING, TIMES, [50], noise=eo.Noise(0, 0.01)).counts
    with pytest.warns(eo.EcoobsWarning, match="The estimate of s leaves"):
        found = eo.estimate(stock().disturb(s=eo.Constant()), exact, **OPTIONS)
    assert not found.misfit and "do not contradict" not in str(found)
    assert eo.estimate(stock().disturb(s=eo.Constant(effect="logit")), COUNTS, **OPTIONS).misfit


@pytest.mark.parametrize("method", ["ekf", "particle", "infer"])
def test_a_forecast_whose_band_drifts_out_is_warned_of(method):
    model = stock().disturb(s=eo.Constant(sd=0.02, drift=0.02))
    counts = eo.survey(stock(), TIMES, [50], noise=NOISE).counts
    if method == "infer":
        found = eo.infer(model, counts, {"s": (0.78, 0.82)}, draws=100, **OPTIONS)
    else:
        found = eo.estimate(model, counts, method, initial_sd=0.05, particles=2000, **OPTIONS)
    with pytest.warns(eo.EcoobsWarning, match="The band of s leaves its limits"):
        found.forecast([20, 70])


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((0, 1), lambda u: special.expit(special.logit(0.8) + u)),
        ((-1, 2), lambda u: -1 + 3 * special.expit(special.logit(0.6) + u)),
        ((0.5, np.inf), lambda u: 0.5 + 0.3 * np.exp(u)),
        ((-np.inf, 1), lambda u: 1 - 0.2 * np.exp(-u)),
    ],
)
def test_a_logit_effect_follows_its_formula(limits, expected):
    model = stock(limits=limits).disturb(s=eo.Ramp(effect="logit", gain=2)).observe(y="s")
    run = eo.simulate(model, range(5), 0, [50, -1, 0.5])
    assert_allclose(run.y[0], expected(np.arange(-2, 3)))


def test_a_logit_effect_needs_room_between_limits():
    change = eo.Constant(effect="logit")
    for model, message in [
        (stock(limits=(-np.inf, np.inf)), "is not one that has any"),
        (eo.Model.from_equations({"N": "s"}, inputs=["s"]), "is not one that has any"),
        (stock(1), "is at its limit of 1"),
    ]:
        with pytest.raises(eo.EcoobsError, match=message):
            model.disturb(s=change)


RICKER = eo.Model.from_equations({"N": "N*exp(r*(1 - N/K))"}, dict(r=0.5, K=100, idle=1), dt=1)
RISE = eo.survey(RICKER.with_params(r=0.4), TIMES, [3], noise=NOISE).counts
FROM_THREE = dict(noise=NOISE, initial=[3], initial_sd=0.05)


def test_the_summary_and_the_notes_speak_of_the_rate_that_acts():
    priors, change = {"r": (0.35, 0.7), "idle": "wide"}, eo.Constant(sd=1)
    found = eo.infer(RICKER.disturb(r=change, idle=change), RISE, priors, draws=500, **FROM_THREE)
    # Under so wide a prior, the rate is known as well as a fit of the constant model says.
    expected = eo.fit(RICKER, RISE, ["r"], **FROM_THREE).summary().loc["r"].drop("stderr")
    table = found.summary(msy="r*K/4")[["median", "lower", "upper"]]
    assert_allclose(table.loc["r"], expected, atol=0.005)
    assert_allclose(table.loc["msy"], 25 * table.loc["r"])
    assert_allclose(table.loc["r (baseline)"], [0.495, 0.35, 0.7], rtol=0.1)
    assert "r (baseline)" in str(found)
    assert [note for note in found.notes if "did not move idle from" in note] == found.notes
    fit = eo.fit(RICKER.disturb(r=eo.Constant(sd=0.1)), RISE, ["r"], **FROM_THREE)
    assert "is the baseline" in fit.notes[-1]


def test_each_series_has_its_own_rate_that_acts():
    fast = eo.survey(RICKER.with_params(r=0.7), TIMES, [3], noise=NOISE).counts
    data = pd.concat([RISE.assign(site="a"), fast.assign(site="b")])
    found = eo.infer(RICKER.disturb(r=eo.Constant()), data, ["r"], by="site", **FROM_THREE)
    medians = found.summary(twice="2*r")["median"]
    assert_allclose(medians[["r[a]", "r[b]", "twice[b]"]], [0.4, 0.7, 1.4], rtol=0.1)


def test_reports_show_the_slope_of_a_trend_with_its_band():
    model = RICKER.disturb(r=eo.Ramp())
    posterior = eo.infer(model, RISE, ["r"], draws=200, **FROM_THREE)
    for found in (eo.estimate(model, RISE, **FROM_THREE), posterior):
        low, high = (each.r_slope.iloc[-1] for each in (found.lower, found.upper))
        (line,) = [each for each in str(found).splitlines() if "r_slope" in each]
        assert line.endswith(f"{low:.4g} to {high:.4g}")
    assert_allclose(posterior.summary().loc["r_slope", ["lower", "upper"]], [low, high], rtol=0.1)
