import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import ecoobs as eo
from ecoobs.errors import quiet
from ecoobs.inference.posterior import budget, sampler
from ecoobs.inference.posterior.problem import Problem

RICKER = eo.Model.from_equations({"N": "N*exp(r*(1 - N/K))"}, dict(r=0.5, K=100, unused=1), dt=1)
EATEN = eo.Model.from_equations(
    {"N": "N*exp(r*(1 - N/K) - 1e-4*e*P)", "P": "P^0.5"}, dict(r=0.5, K=100, e=1), dt=1
).observe("N")


def counts(model=RICKER, seed=0, rows=25):
    return eo.survey(model, np.arange(rows), [20], noise=eo.Noise(0.1, 0.1), seed=seed).counts


def infer(plant=RICKER, data=None, *arguments, **options):
    return eo.infer(plant, DATA if data is None else data, *arguments, **{"draws": 300} | options)


def says(found, text):
    return any(text in note for note in found.notes)


DATA = counts()


@pytest.fixture(scope="module")
def found():
    return infer()


@pytest.fixture(scope="module")
def pool():
    plants = {"alone": RICKER, "eaten": EATEN}
    return infer(plants, DATA, ["r", "K", "e"], initial={"N": 20, "P": 1}, weights=[3, 1])


def test_by_default_every_parameter_in_use_is_unknown(found):
    assert list(found.draws) == ["r", "K", "process noise of N", "measurement noise of N"]
    assert found.priors.loc["K", "upper"] == pytest.approx(100 * np.exp(1.96), rel=1e-3)
    assert found.priors.loc["process noise of N", "lower"] == pytest.approx(0.0417, rel=1e-2)
    assert "14.1 to 710  log-normal" in str(found)
    assert list(found.to_frame()) == ["N", "N_lower", "N_upper"]


def test_carried_priors_serve_and_zero_noise_stays_zero():
    model = RICKER.with_defaults(priors={"K": (90, 110)}, noise=eo.Noise(0, 0.1))
    priors = infer(model).priors
    assert list(priors.index) == ["K", "measurement noise of N"]
    assert priors.loc["K", ["lower", "upper"]].tolist() == pytest.approx([90, 110])


def test_units_do_not_matter(found):
    scaled = infer(RICKER.with_params(K=1e5), 1000 * DATA)
    assert scaled.upper.N.to_numpy() == pytest.approx(1000 * found.upper.N.to_numpy(), rel=1e-6)


def test_formulas(found):
    msy = found.draws.r * found.draws.K / 4
    row = found.summary(msy="r*K/4*unused").loc["msy"]
    assert row[["median", "upper"]].tolist() == pytest.approx(msy.quantile([0.5, 0.975]).tolist())
    for formulas, message in [
        (dict(x="r*k"), "K"),
        (dict(r="2*r"), "another name"),
        (dict(x="log(r - 0.5)"), "no finite value"),
    ]:
        with pytest.raises(eo.EcoobsError, match=message):
            found.summary(**formulas)


class Copying(ThreadPoolExecutor):
    """Pickles each job and result, as processes do."""

    def submit(self, *job):
        work, *arguments = copied(job)
        return super().submit(lambda: copied(work(*arguments)))


def copied(value):
    return pickle.loads(pickle.dumps(value))


def test_executors_and_pickling_change_nothing(found):
    with Copying(2) as executor:
        other = copied(infer(executor=executor))
    assert other.draws.equals(found.draws) and other.upper.equals(found.upper)
    assert other.forecast([30]).lower.equals(found.forecast([30]).lower)
    assert not infer(seed=1).draws.equals(found.draws)


def test_arviz_takes_the_draws(found):
    with quiet():
        arviz = pytest.importorskip("arviz")
        draws = found.draws.to_xarray()
        r_hat, effective = arviz.rhat(draws), arviz.ess(draws)
    assert dict(draws.sizes) == {"chain": 2, "draw": 150}
    assert float(r_hat["K"]) < 1.05 and float(effective["K"]) > 100


@pytest.mark.parametrize(
    "noise", [None, eo.Noise(0.1, 0.2), eo.Noise(0.1), eo.Noise(0.1, eo.LogNormal("unused"))]
)
def test_zeros_and_gaps_do_not_stop_it(noise):
    data = DATA.copy()
    data.iloc[[0, 9]], data.iloc[[1, -1]] = 0, np.nan
    found = infer(data=data, noise=noise)
    assert says(found, f"detection limit: {data.N[data.N > 0].min() / 2:.3g} for N")
    assert (found.lower > 0).all(axis=None) and np.isfinite(found.upper).all(axis=None)


def test_a_pool(pool):
    assert pool.weights.to_dict() == {"alone": 0.75, "eaten": 0.25}
    assert list(pool.states) == ["N"] and list(pool.members["eaten"].states) == ["N", "P"]
    alone, eaten = (each.upper.N for each in pool.members.values())
    assert pool.upper.N.between(
        np.minimum(alone, eaten) - 0.5, np.maximum(alone, eaten) + 0.5
    ).all()
    assert pool.draws.loc["alone", "e"].isna().all()
    assert list(pool.summary(x="2*e").xs("x", level=1).index) == ["eaten"]
    ahead = pool.forecast([25, 30])
    risks = [each.risk("N < 90") for each in ahead.members.values()]
    assert ahead.risk("N < 90").tolist() == pytest.approx(np.dot([0.75, 0.25], risks), abs=0.02)
    assert "alone, weight 0.75" in str(pool)


def test_it_says_what_could_not_be_learnt(pool, found):
    assert says(pool, "eaten: P was never counted")
    assert says(pool.members["eaten"], "did not move e")
    assert not found.notes


def test_it_says_what_is_wrong():
    assert says(infer(params={"K": (40, 50)}, noise=eo.Noise("0.1", "0.1")), "K far outside")
    assert says(infer(params={"K": (40, 41)}, noise=eo.Noise("0.1", "0.1")), "does not fit")
    assert says(infer(RICKER.with_params(K=3), (DATA / 30).round()), 'method="particle"')


def test_a_second_peak():
    model = eo.Model.from_equations({"N": "N*exp(0.5 - 0.005*k^2*N)"}, {"k": 1}, dt=1)
    found = infer(model, params={"k": (-2, 2)}, initial=[20], draws=1000)
    assert says(found, "second peak, in k") and not says(found, "did not move k")
    assert np.mean(found.draws.k < 0) == pytest.approx(0.5, abs=0.06)


def test_runs_that_disagree_are_warned_of(monkeypatch):
    monkeypatch.setattr(sampler, "r_hat", lambda values: np.full(values.shape[-1], 1.09))
    with pytest.warns(eo.EcoobsWarning, match="has not converged"):
        assert says(infer(), "disagree on r, K")


def test_a_model_that_fails_is_dropped(found):
    broken = eo.Model.from_equations({"N": "N - 1e6"}, dt=1)
    with pytest.warns(eo.EcoobsWarning, match="bad is left out of the pool. The filter diverges"):
        pool = infer({"bad": broken, "good": RICKER}, initial=[20])
    assert pool.weights.to_dict() == {"good": 1} and says(pool.forecast([30]), "bad is left out")
    with pytest.raises(eo.EcoobsError, match="diverges at time 1"):
        infer(broken, initial=[20])


def test_replicates():
    south = counts(RICKER.with_params(K=400), 1, 15)
    data = pd.concat([DATA.assign(site="north"), south.assign(site="south")])
    found = infer(data=data, params=["r"], by="site", separate=["K"])
    summary = found.summary(half="K/2")
    assert summary.loc[["half[north]", "half[south]"], "median"].tolist() == pytest.approx(
        [50, 200], rel=0.15
    )
    assert found.states.loc["south"].N.to_numpy() == pytest.approx(south.N.to_numpy(), rel=0.3)
    assert found.forecast([30]).risk("N < 170").round(1).to_dict() == {
        ("north", 30): 1,
        ("south", 30): 0,
    }
    assert [ax.get_ylabel() for ax in found.plot(data).axes] == ["N[north]", "N[south]"]
    assert len(found.plot(series="south").axes) == 1


def test_a_disturbed_parameter_follows_estimate_when_nothing_is_in_doubt():
    model = RICKER.disturb(K=eo.Ramp(drift=0.1))
    noise = eo.Noise("0.1", "0.1")
    found, known = (
        infer(model, params={"r": (0.4999, 0.5001)}, noise=noise),
        eo.estimate(model, DATA, noise=noise),
    )
    assert found.to_frame().to_numpy() == pytest.approx(known.to_frame().to_numpy(), rel=0.015)
    assert found.parameters_upper.K.tolist() == found.to_frame().K_upper.tolist()


def test_a_catch_that_exhausts_the_stock_is_a_risk_and_no_failure():
    model = eo.Model.from_equations({"N": "r*N*(1 - N/K) - C"}, dict(r=0.5, K=100), ["C"])
    ahead = infer(model, DATA.assign(C=0)).forecast(np.arange(24, 45, 4), inputs=60)
    assert ahead.risk("N <= 0").iloc[[0, -1]].tolist() == [0, 1]
    assert ahead.upper.N.iloc[-1] == 0


def test_futures_that_break_down_are_warned_of():
    model = eo.Model.from_equations(
        {"N": "N*exp(r*(1 - N/K))*sqrt(1 - u)"}, dict(r=0.5, K=100), ["u"], 1
    )
    with pytest.warns(eo.EcoobsWarning, match="futures break down, from time 26"):
        assert infer(model, DATA.assign(u=0)).forecast([25, 26], 2).states.N.isna().tolist() == [
            False,
            True,
        ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(data=DATA[:3]), "too short: it has counts at 3 times"),
        (dict(plant=EATEN, data=DATA[:5], noise=eo.Noise({"N": 1, "P": 1})), "too short: 5 counts"),
        (dict(params=[], noise=eo.Noise("0.1", "0.1")), "nothing to infer"),
        (dict(plant=[RICKER, EATEN], params={"e": (2, 1)}), "model 2: The prior of e"),
        (dict(plant=[RICKER, EATEN], params=["x"]), "Unknown parameter 'x'"),
        (dict(plant=[RICKER, EATEN], weights=[1]), "a number for each of the 2"),
        (dict(plant={}), "no models"),
        (dict(noise=eo.Noise(0.1, eo.Poisson())), "whole numbers"),
        (dict(noise=eo.Noise(0, 0), initial=[20], initial_sd=0), "contradicts"),
        (dict(noise=eo.Noise(0.1, 0), method="particle"), "exact count"),
        (dict(separate=["K"]), "by="),
        (dict(method="nuts"), "Unknown method"),
        (dict(draws=5), "draws"),
        (dict(draws=10**9), "draws can be at most 1,000,000"),
    ],
)
def test_impossible_input(options, message):
    with pytest.raises(eo.EcoobsError, match=message):
        infer(**options)


def test_a_risk_needs_a_forecast(found):
    with pytest.raises(eo.EcoobsError, match="forecast"):
        found.risk("N < 5")


@pytest.mark.parametrize(("error", "centre"), [(1e-4, 0.1), (eo.Normal(1e-3), None), (0.03, 0.03)])
def test_a_carried_noise_that_collapsed_is_centred_anew(error, centre):
    noise = eo.Noise(0.1, error)

    def prior(model, noise):
        return Problem.of(model, DATA, ["r"], noise, None, None, None, ()).priors[-1].values(0.0)

    centre = centre or 0.1 * np.sqrt(np.mean(DATA["N"] ** 2))
    assert prior(RICKER.with_defaults(noise=noise), None) == pytest.approx(centre)
    assert prior(RICKER, noise) == pytest.approx(getattr(error, "sd", error))


def test_a_decline_that_a_positive_prior_rules_out_is_noted():
    trend = eo.Model.from_equations({"N": "N*exp(mu)"}, {"mu": 0.02}, dt=1)
    falling = counts(trend.with_params(mu=-0.06))
    assert says(infer(trend, falling, draws=100), "fit better with mu below zero")


def test_the_work_is_bounded_alike_with_any_executor_and_more_draws_allow_more(monkeypatch):
    monkeypatch.setattr(budget, "_EVALUATIONS", 3000)
    messages = []
    with Copying(2) as threads:
        for executor in (None, threads):
            with pytest.raises(eo.EcoobsError, match=r"bound on work.*raise draws=") as caught:
                infer(executor=executor)
            messages.append(str(caught.value))
    assert messages[0] == messages[1]
    assert infer(draws=20_000).summary()["median"]["K"] == pytest.approx(100, rel=0.15)


def test_a_member_that_passes_the_bound_is_dropped(monkeypatch):
    monkeypatch.setattr(budget, "_EVALUATIONS", 10_000)
    far = RICKER.with_defaults(priors={"K": (20, 20.2)}, noise=eo.Noise("0.01", "0.01"))
    with pytest.warns(eo.EcoobsWarning, match="far is left out of the pool.* bound on work"):
        assert list(infer({"far": far, "good": RICKER}).members) == ["good"]


def test_steps_that_the_bound_keeps_too_long_are_warned_of(monkeypatch):
    monkeypatch.setattr(budget, "_EVALUATIONS", 15_000)
    flow = eo.Model.from_equations({"x": "-r*x"}, {"r": 0.5})
    data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=60)})
    with pytest.warns(eo.EcoobsWarning, match="shorter ones would pass the sampler's bound"):
        infer(flow, data, {"r": (0.1, 1000)}, eo.Noise("sqrt(2*r)", "0.3", "linear"), [0], 1)


def test_a_posterior_that_extinction_cuts_off_is_warned_of():
    plant = eo.Model.from_equations({"N": "N*exp(r) - 8"}, {"r": 0.05}, dt=1)
    counts = pd.DataFrame({"N": [40, 33, 27, 20, 11, 4, 0, 0]})
    options = dict(params={"r": (-0.2, 0.3)}, noise=eo.Noise(0.1, eo.Poisson()))
    with pytest.warns(eo.EcoobsWarning, match="fails for values that fit the counts"):
        eo.infer(plant, counts, **options)
    assert eo.infer(plant, counts[:6], **options).draws["r"].median() < 0.1
