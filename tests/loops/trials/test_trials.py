"""Trials against closed forms, and against single runs."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import ecoobs as eo

YEARS = np.arange(11)
GROWTH = eo.Model.from_equations({"N": "N*exp(r)"}, {"r": 0.02134}, dt=1)
FLOW = eo.Model.from_equations({"N": "N*(r - N - E)"}, {"r": 1.0}, {"E": 0.3}).observe(index="3*N")
YEARLY = FLOW.discretize(1, "rk4", 4)
EXACT = eo.Noise(0, 0)
with_untraced = pytest.mark.filterwarnings("ignore:The update function.*cannot be traced")


def gain(value, reads="N_hat", drives="E", dt=None):
    return control.ss([], [], [], value, dt, inputs=reads, outputs=drives, name=f"to_{drives}")


def test_the_grizzlies_risk_is_that_of_a_random_walk():
    sd = np.sqrt(0.013051)
    runs = eo.trials(GROWTH, np.arange(51), [40], noise=eo.Noise(sd), runs=20_000)
    assert runs.risk("N < 20").iloc[-1] == pytest.approx(0.0659, abs=0.005)
    wanted = 40 * np.exp(stats.norm(50 * 0.02134, sd * np.sqrt(50)).ppf([0.5, 0.025, 0.975]))
    assert_allclose([each["N"][50] for each in (runs.states, runs.lower, runs.upper)], wanted, 0.04)
    assert runs["N"].shape == (51, 20_000)
    assert "20000 runs" in str(runs)
    assert len(runs.plot(["N", "log(N)"]).axes) == 2


@pytest.mark.parametrize("level", [1, 1e6])
def test_a_flow_has_the_variance_of_ornstein_and_uhlenbeck(level):
    plant = eo.Model.from_equations({"x": "-3*x + u"}, inputs=["u"])
    noise = eo.Noise(0.5, scale="linear")
    x = eo.trials(plant, [0, 0.2, 4], [level], noise=noise, inputs=3 * level, runs=10_000)["x"]
    assert_allclose(x.mean(axis=1) - level, 0, atol=0.01)
    assert_allclose(x.var(axis=1), 0.25 / 6 * (1 - np.exp(-6 * x.index)), rtol=0.05, atol=1e-12)


@pytest.mark.parametrize(
    "loop",
    [
        eo.monitor(YEARLY, eo.observer(YEARLY), gain(0.4)),
        eo.monitor(FLOW, eo.estimator(YEARLY, noise=eo.Noise(0.1, 0.1), form="filter"), gain(0.4)),
        eo.monitor(FLOW, eo.estimator(YEARLY, noise=eo.Noise(0.1, 0.1), method="mhe", horizon=2)),
        eo.monitor(FLOW, eo.observer(YEARLY), gain(0.4, dt=3)),
        eo.monitor(FLOW, eo.observer(FLOW), gain(0.4)),
        eo.monitor(FLOW, eo.observer(FLOW), gain(0.4, dt=1)),
    ],
    ids=["map", "sampled", "mhe", "multirate", "continuous", "continuous observer"],
)
def test_with_no_noise_each_run_is_the_loop_with_its_own_plant(loop):
    times, start = (
        YEARS if type(loop).__name__ != "SampledLoop" else np.arange(0, 7, 0.4),
        [[0.2], [1]],
    )
    runs = eo.trials(loop, times, start, noise=EXACT, params={"r": (0.8, 1.5)}, runs=3)
    single = eo.simulate(loop, times, 0.3 * loop.ninputs, start, params={"r": runs.params["r"][2]})
    for name in loop.output_labels:
        assert_allclose(runs[name][2], single.outputs[name], rtol=2e-4)
    assert_allclose(runs["N"][2], single.states["N"], rtol=2e-4)
    assert list(runs.states) == ["N", "N_hat"]


def test_a_controllers_parameter_of_the_same_name_is_not_drawn():
    rule = control.nlsys(
        None,
        lambda t, x, u, p: p["r"] + 0 * u,
        inputs="N_hat",
        outputs="E",
        params={"r": 0.25},
        dt=None,
    )
    for plant in (FLOW, YEARLY):
        loop = eo.monitor(plant, eo.observer(plant), rule)
        runs = eo.trials(loop, [0, 40], [1, 1], params={"r": (0.8, 1.5)}, runs=5)
        assert_allclose(runs["N"].loc[40], runs.params["r"] - 0.25, rtol=1e-3)


@pytest.mark.parametrize("dt", [1, 0])
def test_a_kalman_filters_error_has_its_steady_variance(dt):
    plant = eo.Model.from_equations({"x": "0.9*x" if dt else "-0.5*x"}, dt=dt)
    noise = eo.Noise(0.3, 0.2, "linear")
    loop = eo.monitor(plant, eo.observer(plant, noise=noise, at=[0]))
    runs = eo.trials(loop, [0, 20 if dt else 4], [0, 0], noise=noise, runs=6000)
    P = control.dlqe(0.9, 1, 1, 0.09, 0.04)[1] if dt else control.lqe(-0.5, 1, 1, 0.09, 0.04)[1]
    assert runs["x - x_hat"].iloc[-1].var() == pytest.approx(P.item(), rel=0.06)


@pytest.mark.parametrize(
    ("error", "mean", "variance"),
    [
        (eo.Poisson(), 4, 4),
        (eo.NegativeBinomial(2), 4, 12),
        (eo.Normal("r/2"), 4, 4),
        (0.3, 4 * np.exp(0.045), 16 * np.exp(0.09) * np.expm1(0.09)),
    ],
)
def test_a_block_reads_counts_and_the_result_has_the_truth(error, mean, variance):
    plant = eo.Model.from_equations({"N": "r"}, {"r": 4}, dt=1, name="plant").observe(y="N")
    wired = control.interconnect(
        [gain(1, "y", "seen"), plant], inplist=[], outlist=["seen", "y"], outputs=["seen", "true"]
    )
    runs = eo.trials(wired, YEARS, [4], noise=eo.Noise(0, error))
    seen = runs["seen"].to_numpy()
    assert (seen.mean(), seen.var()) == pytest.approx((mean, variance), rel=0.06)
    assert_allclose(runs["true"], runs["N"])
    assert_allclose(runs.states["plant_N"], 4)


def test_a_catch_is_counted_after_the_effort_that_another_count_sets():
    plant = eo.Model.from_equations({"N": "N"}, inputs=["E"], dt=1).observe("N", catch="E*N")
    blocks = [plant, gain(0.1, "N"), gain(1, "catch", "landed")]
    wired = control.interconnect(blocks, inputs=[], outputs=["landed"])
    runs = eo.trials(wired, YEARS, [5], noise=eo.Noise(0, {"N": 0.2, "catch": 0}), runs=9)
    assert runs["E"].std(axis=1).min() > 0.02
    assert_allclose(runs["landed"], runs["E*N"])


@pytest.mark.parametrize("dt", [1, 0])
def test_a_missing_count_makes_no_correction(dt):
    plant = eo.Model.from_equations({"N": "N" if dt else "0*N"}, dt=dt)
    loop = eo.monitor(plant, eo.observer(plant, gain=[0.5], at=[1]))
    moved = eo.trials(loop, YEARS[:5], [2, 1], noise=EXACT, missing=0.3)["N_hat"].diff()[1:] > 1e-9
    assert moved.mean(axis=None) == pytest.approx(0.7, abs=0.03)


def test_joint_draws_stay_together_and_set_the_noise():
    plant = eo.Model.from_equations({"N": "a*N + b"}, {"a": 0.5, "b": 1, "s": 0}, dt=1)
    table = pd.DataFrame({"a": [0.5, 0.9], "b": [5, 1], "s": [0, 0.1]})
    runs = eo.trials(plant, [0, 1], [10], noise=eo.Noise("s"), params=table, runs=4000)
    assert runs.params["s"].value_counts().tolist() == [2000, 2000]
    spread = runs["log(N/10)"].loc[1].groupby(runs.params["s"]).std()
    assert_allclose(spread, [0, 0.1], atol=0.005)


def test_the_result_of_infer_gives_parameters_and_noise():
    plant = eo.Model.from_equations({"N": "N*(K/N)^0.5"}, {"K": 100}, dt=1)
    counts = eo.survey(plant, np.arange(30), [50], noise=eo.Noise(0.3, 0)).counts
    found = eo.infer(plant, counts, ["K"], noise=eo.Noise(0.2, 0), draws=200)
    runs = eo.trials(plant, [0, 1], [100], params=found, runs=4000)
    assert set(runs.params["K"]) == set(found.draws["K"])
    wanted = (found.draws.filter(like="process") ** 2).mean().item()
    assert runs["log(N/sqrt(100*K))"].loc[1].var() == pytest.approx(wanted, rel=0.08)
    quiet = eo.trials(plant, [0, 1], [100], params=found.draws, noise=EXACT)
    assert_allclose(quiet["N/sqrt(K)"].loc[1], 10)
    with pytest.raises(eo.EcoobsError, match="on which scale"):
        eo.trials(plant, [0, 1], [100], params=found.draws)


class Pickling(ThreadPoolExecutor):
    """Copies its work as a pool of processes does, without the time that one takes to start."""

    def submit(self, *work):
        return super().submit(*pickle.loads(pickle.dumps(work)))


def test_no_executor_changes_the_result():
    loop = eo.monitor(FLOW, eo.observer(YEARLY), gain(0.4))
    options = dict(noise=eo.Noise(0.1, 0.1), params={"r": (0.8, 1.5)}, missing=0.2, runs=2100)
    wanted = eo.trials(loop, [0, 1, 2], [1, 1], **options)["N_hat"]
    for executor in (ThreadPoolExecutor(2), Pickling(2)):
        with executor:
            found = eo.trials(loop, [0, 1, 2], [1, 1], executor=executor, **options)
        assert_allclose(found["N_hat"], wanted, rtol=1e-12)
    assert wanted.loc[2].nunique() > 2000


@pytest.mark.parametrize("dt", [1, 0])
def test_runs_that_break_down_are_reported_and_count_in_a_risk_until_then(dt):
    plant = eo.Model.from_equations({"N": "N - 1" if dt else "-1"}, {"C": 1}, dt=dt)
    plant, table = plant.observe(y="sqrt(N - C)"), pd.DataFrame({"C": [0, 1, 2, 16.5]})
    with pytest.warns(eo.EcoobsWarning, match="1 of the 4 runs broke down.*too low.*t = 4, y"):
        runs = eo.trials(plant, YEARS, [20], noise=EXACT, params=table, runs=4)
    assert runs.failures.to_dict() == {runs.params["C"].idxmax(): 4}
    assert_array_equal(runs.risk("N > 100"), 0 * YEARS)
    assert_array_equal(runs.risk("N < 17.5"), YEARS >= 3)
    assert_array_equal(runs.risk("N < 14.5"), 0.75 * (YEARS >= 6))
    assert runs.states["N"][10] == pytest.approx(10)
    assert runs["C"].isna().sum().sum() == 7
    assert "broke down" in str(runs)
    with pytest.raises(eo.EcoobsError, match="Every run"):
        eo.trials(plant, YEARS, [20], noise=EXACT, params={"C": 16.5}, runs=4)


def test_an_extinction_that_breaks_the_estimator_counts_in_the_risk():
    plant = eo.Model.from_equations({"N": "N - C"}, {"C": 0}, dt=1)
    loop = eo.monitor(plant, eo.estimator(plant, noise=eo.Noise(0.5, 0.1), initial=[10]))
    with pytest.warns(eo.EcoobsWarning, match="count of N is zero"):
        runs = eo.trials(
            loop, range(4), [[10], {}], noise=EXACT, params=pd.DataFrame({"C": [0, 6]})
        )
    assert_array_equal(runs.risk("N <= 0"), [0, 0, 0.5, 0.5])


def test_a_block_that_fails_says_why():
    loop = eo.monitor(GROWTH, eo.estimator(GROWTH, noise=eo.Noise(0.1, 0.3), initial=[4]))
    with pytest.warns(eo.EcoobsWarning, match="count of N is zero"):
        runs = eo.trials(loop, [0, 1], [[3], {}], noise=eo.Noise(0, eo.Poisson()), runs=2000)
    assert (runs.failures == 0).sum() / 2000 == pytest.approx(np.exp(-3), rel=0.25)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (GROWTH, dict(noise=None), "Nothing would differ"),
        (GROWTH, dict(runs=0), "runs"),
        (GROWTH, dict(runs=1e9), "too many"),
        (GROWTH, dict(timepts=[0, 0.5]), "whole steps"),
        (GROWTH, dict(initial_state=[-1]), "log scale cannot hold"),
        (GROWTH, dict(params={"R": (0, 1)}), "Did you mean 'r'"),
        (GROWTH, dict(params=pd.DataFrame({"r": [np.nan]})), "draws of r must be finite"),
        (eo.monitor(FLOW, eo.observer(FLOW)), dict(noise=eo.Noise(0.1)), "measurement noise"),
        (eo.monitor(FLOW, eo.observer(FLOW)), dict(noise=eo.Noise(0, eo.LogNormal(1, 1))), "limit"),
        (eo.monitor(FLOW, eo.observer(YEARLY), gain(1, "index")), dict(missing=0.1), "reads index"),
        (control.series(GROWTH, YEARLY), {}, "could be the plant"),
    ],
)
def test_refusals(system, options, message):
    usual = dict(timepts=YEARS, initial_state=1, noise=eo.Noise(0.1, 0.1))
    with pytest.raises(eo.EcoobsError, match=message):
        eo.trials(system, **usual | options)


@pytest.mark.parametrize("kind", ["alone", "sampled", "continuous"])
def test_pulses_are_applied(kind):
    between = eo.Model.from_equations({"N": "r*N*(1 - N)"}, {"r": 1.0}, {"E": 0.3})
    system = plant = between.pulse({"N": "(1 - E)*N"}, every=1, first=0).observe(index="N")
    if kind != "alone":
        believed = plant.discretize(1, "exact") if kind == "sampled" else between.observe(index="N")
        system = eo.monitor(plant, eo.observer(believed), gain(0.4))
    times, start = np.arange(0, 5, 0.25), [0.2, 0.8][: system.nstates]
    runs = eo.trials(system, times, start, params={"r": (0.8, 1.5)}, runs=2)
    single = eo.simulate(system, times, 0.3 * system.ninputs, start, params=runs.params.loc[1])
    assert_allclose(runs["N"][1], single.states["N"], rtol=1e-4)


def test_a_lag_has_its_past_and_no_noise_of_its_own():
    plant = eo.Model.from_equations({"N": "lag(N, 2)"}, dt=1)
    spread = eo.trials(plant, YEARS[:7], [5], noise=eo.Noise(0.1), runs=4000)["log(N)"].var(axis=1)
    assert_allclose(spread, 0.01 * np.ceil(YEARS[:7] / 3), rtol=0.1, atol=1e-20)


def test_a_pulse_that_takes_too_much_is_named():
    plant = FLOW.pulse({"N": "N - 0.4"}, every=1, first=0.5)
    with pytest.raises(eo.EcoobsError, match="A pulse makes N negative"):
        eo.trials(plant, YEARS, [1], noise=eo.Noise(0, scale="linear"), runs=3)


@pytest.mark.parametrize("dt", [1, 0])
def test_both_noises_may_be_correlated_in_a_loop(dt):
    rates = {name: f"k*{name}" for name in "ab"}
    plant = eo.Model.from_equations(rates, {"k": dt}, dt=dt).disturb(k=eo.Constant())
    total = control.ss(
        dt * np.eye(2), np.eye(2), np.eye(2), 0, dt, inputs=["a", "b"], outputs=["A", "B"]
    )
    loop, matrix = eo.monitor(plant, total), np.array([[1, -0.6], [-0.6, 2]])
    for noise, names in (((matrix, 0), "ab"), ((0, matrix), "AB")):
        runs = eo.trials(loop, [0, 1], 0, noise=eo.Noise(*noise, "linear"), runs=6000)
        assert_allclose(np.cov([runs[name].loc[1] for name in names]), matrix, atol=0.1)


def test_each_run_reads_the_past_at_its_own_delay():
    # Until t = tau, x' = 1 + t - tau.
    plant = eo.Model.from_equations({"x": "lag(x, tau)"}, {"tau": 2})
    start, delays = {"x": 1, "x_past": lambda t: 1 + t}, pd.DataFrame({"tau": [1.0, 3.0]})
    runs = eo.trials(plant, [0, 0.2], start, params=delays, runs=4)
    assert_allclose(runs["x"].iloc[-1], 1.22 - 0.2 * runs.params["tau"], atol=1e-3)


def test_draws_of_a_parameter_that_a_rule_now_sets_are_not_used():
    plant = eo.Model.from_equations({"N": "N*(r - h)"}, {"r": 1.5, "h": 0.1}, dt=1).expose("h")
    table = pd.DataFrame({"r": [2.0, 3.0], "h": [0.1, 0.2]})
    runs = eo.trials(plant, [0, 1], [1], params=table, inputs=0.5, runs=2)
    assert sorted(runs["N"].iloc[-1]) == [1.5, 2.5]


def test_fixed_steps_that_are_far_from_the_flow_are_warned_of():
    fast = eo.Model.from_equations({"N": "2.5*N*(1 - N/100)"}).discretize(1)
    with pytest.warns(eo.EcoobsWarning, match='too long for "euler"'):
        eo.trials(fast, range(30), [30], noise=eo.Noise(0.01), runs=20)
    with pytest.warns(eo.EcoobsWarning, match="N goes from 200 to -300"):
        eo.trials(fast, range(30), [200], noise=eo.Noise(0.01), runs=20)


def test_a_zero_count_that_breaks_a_log_observer_is_named():
    plant = eo.Model.from_equations({"N": "N*exp(0.5*(1 - N/3))"}, dt=1)
    loop = eo.monitor(plant, eo.observer(plant, scale="log"))
    with pytest.warns(eo.EcoobsWarning, match="every count .* must be above zero"):
        eo.trials(loop, range(5), [3, 3], noise=eo.Noise(0.1, eo.Poisson()), runs=50)


def test_hundreds_of_cycles_between_two_times_are_followed():
    cycle = eo.Model.from_equations({"x": "x*(1 - y)", "y": "y*(x - 1)"})
    (x, y) = eo.trials(cycle, [0, 3000], [2, 1], noise=EXACT, runs=2).states.iloc[-1]
    assert x + y - np.log(x * y) == pytest.approx(3 - np.log(2), rel=1e-3)  # Volterra's invariant


STOCK = eo.Model.from_equations({"x": "10 - x + a"}, {"a": 0}, name="stock").observe(y="x")
LINEAR = eo.Noise(0.5, 1.0, "linear")


def watcher(rate, name="mine", reads="y"):
    """A continuous block of the user's, with z' = rate(z, y)."""
    signals = dict(inputs=reads, outputs="x_hat", states="z", name=name)
    return control.nlsys(lambda t, z, y, p: rate(z[0], y[0]), None, **signals)


def sliding(z, y):
    return 10 - z + 3 * np.sign(y - z)


def untraced(z, y):
    return 10 - z + 3 * special.jv(0, 0 * y) * (y - z)


@with_untraced
@pytest.mark.parametrize(
    ("rate", "how"),
    [
        (sliding, "jump"),
        (lambda z, y: 10 - z + np.clip(y - z, -1, 1), "kink"),
        (lambda z, y: 10 - z + np.tanh(y - z), "nonlinear"),
        (lambda z, y: 10 - z + (y - z) ** 3, "nonlinear"),
        (lambda z, y: 10 - z + y * np.log(y / z), "nonlinear"),
        (untraced, "cannot be traced"),
    ],
)
def test_white_noise_is_refused_where_it_has_no_limit(rate, how):
    loop = eo.monitor(STOCK, watcher(rate))
    with pytest.raises(eo.EcoobsError, match=f"mine reads a noisy count.*{how}.*sample=0.1"):
        eo.trials(loop, [0, 1], [10, 9], noise=LINEAR, runs=2)
    runs = eo.trials(loop, [0, 0.2], [10, 9], noise=eo.Noise(0, 0, "linear"), runs=2)
    single = eo.simulate(loop, [0, 0.2], 0, [10, 9])
    assert_allclose(runs["x_hat"][0], single.outputs["x_hat"], rtol=1e-4)


def test_white_noise_is_followed_through_other_blocks():
    relay = control.nlsys(None, lambda t, x, y, p: 0.5 * (y > 2), inputs="index", outputs="E")
    relay.name, options = "relay", dict(noise=eo.Noise(0, 0.2), runs=200)
    loop = eo.monitor(FLOW, eo.observer(FLOW), relay)
    with pytest.raises(eo.EcoobsError, match="relay reads a noisy count through a jump"):
        eo.trials(loop, [0, 5], [1, 1], **options)
    runs = eo.trials(loop, [0, 5], [1, 1], sample=0.25, **options)
    assert set(runs["E"].loc[5]) == {0, 0.5}
    assert_allclose(runs["index"], runs["3*N"])
    pulsed = FLOW.pulse({"N": "(1 - E)*N"}, every=1)
    with pytest.raises(eo.EcoobsError, match="in a pulse"):
        eo.trials(eo.monitor(pulsed, eo.observer(FLOW), gain(0.1, "index")), [0, 2], 1, **options)


def test_a_block_may_read_the_log_of_a_count_with_white_noise():
    loop = eo.monitor(STOCK, watcher(lambda z, y: 2 * z * np.log(y / z)))
    runs = eo.trials(loop, [0, 3], [10, 10], noise=eo.Noise(0, 0.1), runs=3000)
    assert runs["log(x_hat)"].loc[3].var() == pytest.approx(0.01, rel=0.08)


@pytest.mark.parametrize("rate", [sliding, lambda z, y: 10 - z + np.clip(4 * (y - z), -2, 2)])
def test_held_counts_agree_with_a_plain_simulation(rate):
    random, h = np.random.default_rng(1), 0.004
    x, z = np.full(4000, 10.0), np.full(4000, 8.0)
    for step in range(500):
        if step % 50 == 0:
            y = x + random.normal(size=len(x))
        z = z + h * rate(z, y)
        x = x + h * (10 - x) + 0.5 * np.sqrt(h) * random.normal(size=len(x))
    loop = eo.monitor(STOCK, watcher(rate))
    runs = eo.trials(loop, [0, 2], [10, 8], noise=LINEAR, sample=0.2, runs=2000)
    assert stats.ks_2samp(runs["x_hat - x"].loc[2], z - x).pvalue > 0.001
    assert runs["x_hat - x"].loc[2].std() == pytest.approx((z - x).std(), rel=0.06)


@with_untraced
def test_an_untraced_block_reads_held_counts_as_a_traced_one_does():
    options = dict(noise=LINEAR, sample=0.5, runs=30)
    wanted, found = (
        eo.trials(eo.monitor(STOCK, watcher(rate)), [0, 1], [10, 8], **options)
        for rate in (lambda z, y: 10 - z + 3 * (y - z), untraced)
    )
    assert_allclose(found["x_hat"], wanted["x_hat"])


def test_each_held_count_has_its_own_error_limit_and_gap():
    times, seen = np.arange(0, 3, 0.5), gain(1, "y", "seen")
    for error, zeros in ((eo.Poisson(), np.exp(-10)), (eo.LogNormal(0.3, below=10), 0.5)):
        runs = eo.trials(eo.monitor(STOCK, seen), times, 10, noise=eo.Noise(0, error), sample=1)
        assert_array_equal(runs["seen"][::2], runs["seen"][1::2])
        assert (runs["seen"] == 0).mean(axis=None) == pytest.approx(zeros, abs=0.03)
        assert_allclose(runs["y"], 10)
    still = eo.Model.from_equations({"N": "0*N"})
    loop = eo.monitor(still, eo.observer(still, gain=[0.5], at=[1]))
    runs = eo.trials(loop, [0, 1], [2, 1], noise=EXACT, missing=0.3, sample=0.25)
    made = np.rint(-8 * runs["log(2 - N_hat)"].loc[1])
    assert (made.mean(), made.var()) == pytest.approx((2.8, 0.84), abs=0.1)


@with_untraced
@pytest.mark.parametrize("kind", ["flow", "pulsed", "map"])
def test_the_truth_is_that_of_the_plant_alone_whatever_watches_it(kind):
    noise, slow = eo.Noise(0.2, 0.1), FLOW.discretize(0.7, "rk4", 4)
    plant = {"flow": FLOW, "pulsed": FLOW.pulse({"N": "N/2"}, every=1), "map": YEARLY}[kind]
    options = dict(noise=noise, params={"r": (0.8, 1.5)}, inputs=0.2, runs=40, seed=3)
    times, believed = [0, 1, 4, 5], YEARLY if plant.dt else FLOW
    opaque = control.nlsys(
        lambda t, z, y, p: special.jv(0, y), None, inputs="index", outputs="J", states=1, dt=1
    )
    watchers = [(eo.observer(believed), {}), (opaque, {})]
    watchers += [(eo.estimator(believed.disturb(r=eo.Constant()), noise=noise), {"missing": 0.2})]
    if not plant.dt:
        watchers += [(eo.observer(slow), {}), (eo.observer(FLOW), {"sample": 0.3})]
    alone = eo.trials(plant, times, [0.5], **options)
    for block, more in watchers:
        start = [[0.5], {} if "missing" in more else [1]]
        runs = eo.trials(eo.monitor(plant, block), times, start, **options, **more)
        assert_array_equal(runs["N"], alone["N"])
        assert_array_equal(runs.params, alone.params)


def test_blocks_with_one_step_read_the_same_counts_though_some_break_down():
    def seen(block, **more):
        loop = eo.monitor(STOCK, block)
        noise, start = eo.Noise(0.1, eo.Poisson()), [10] * loop.nstates
        return eo.trials(loop, [0, 1.1, 2], start, noise=noise, runs=50, **more)["seen"]

    def fragile(t, z, y, p):
        return -20 * z + np.sqrt(y - 5.5)

    wanted = seen(gain(1, "y", "seen", dt=0.25))
    assert_array_equal(seen(gain(1, "y", "seen"), sample=0.25), wanted)
    block = control.nlsys(fragile, lambda t, z, y, p: y, inputs="y", outputs="seen", states=1)
    with pytest.warns(eo.EcoobsWarning, match="broke down"):
        found = seen(block, sample=0.25)
    assert 10 < found.loc[2].count() < 50
    assert_array_equal(found.fillna(wanted), wanted)


@pytest.mark.parametrize("sample", [None, 0.05])
def test_a_fast_filter_has_its_variance_on_a_truth_with_long_steps(sample):
    noise, a = eo.Noise(0.5, 0.04, "linear"), np.exp(-0.05)
    believed = STOCK.discretize(sample, "exact") if sample else STOCK
    q = 0.25 * (1 - a**2) / 2
    assumed = eo.Noise(np.sqrt(q), 0.04, "linear") if sample else noise
    loop = eo.monitor(STOCK, eo.observer(believed, noise=assumed, at=[10]))
    runs = eo.trials(loop, [0, 2], [10, 10], noise=noise, runs=4000)
    P = control.dlqe(a, 1, 1, q, 0.04**2)[1] if sample else control.lqe(-1, 1, 1, 0.25, 0.04**2)[1]
    assert runs["x - x_hat"].loc[2].var() == pytest.approx(P.item(), rel=0.07)


def test_a_wide_prior_shortens_only_the_first_steps():
    # Steps as short as the first, all the way, would be refused as too many.
    noise = eo.Noise(0.5, 0.2, "linear")
    ekf = eo.estimator(STOCK, noise=noise, initial=[0], initial_sd=300)
    runs = eo.trials(eo.monitor(STOCK, ekf), [0, 0.01, 6], [[10], {}], noise=noise, runs=1500)
    assert runs["x - x_hat"].loc[0.01].var() == pytest.approx(0.04 / 0.01, rel=0.12)
    P = control.lqe(-1, 1, 1, 0.25, 0.04)[1].item()
    assert runs["x - x_hat"].loc[6].var() == pytest.approx(P, rel=0.12)


@pytest.mark.parametrize("sample", [None, 0.5])
def test_a_wide_prior_may_meet_its_first_count_late(sample):
    noise = eo.Noise(0, 0.2, "linear")
    still = eo.Model.from_equations({"x": "0*x"})
    loop = eo.monitor(still, eo.estimator(still, noise=noise, initial=[0], initial_sd=300))
    options = dict(noise=eo.Noise(0, 0, "linear"), missing=0.4, sample=sample, runs=40)
    estimates = eo.trials(loop, range(4), [[10], {}], **options)["x_hat"].loc[1:]
    assert 0 < (estimates == 0).mean(axis=None) < 0.3
    assert_allclose(estimates.where(estimates != 0, 10), 10, rtol=1e-4)


def test_steps_that_lengthen_after_a_fast_spell_leave_the_variance_right():
    plant = eo.Model.from_equations({"x": "-x*where(abs(t - 1.5) < 0.5, 200, 1)"})
    x = eo.trials(plant, range(20), [0], noise=eo.Noise(1, scale="linear"), runs=2000)["x"]
    assert x.loc[2].var() == pytest.approx(1 / 400, rel=0.1)
    assert x.loc[6:].var(axis=1).mean() == pytest.approx(0.5, rel=0.03)


def test_an_estimate_gives_its_noise_and_parameters_only_to_its_own_model():
    flow = eo.Model.from_equations({"N": "0.5*N*(1 - N/K)"}, {"K": 100})
    yearly, counts = flow.discretize(1, "rk4"), pd.DataFrame({"N": [70, 80, 75]})
    found = eo.estimate(yearly.with_params(K=80), counts, noise=eo.Noise(0.1, 0.1))
    with pytest.raises(eo.EcoobsError, match="noise is for dt=1"):
        eo.trials(flow.discretize(0.1, "rk4"), [2, 3], found, params=found)
    with pytest.warns(eo.EcoobsWarning, match="differ in K"):
        assert (eo.trials(yearly, [2, 3], found, params=found)["K"] == 100).all(axis=None)


def test_a_discrete_block_cannot_sample_white_noise():
    plant = eo.Model.from_equations({"x": "-x"}, inputs=["w"])
    passing = control.ss(-1, 0, 0, 1, inputs="x", outputs="v", name="passing")
    loop, noise = eo.monitor(plant, passing, gain(1, "v", "w", dt=1)), eo.Noise(0, 0.5, "linear")
    with pytest.raises(eo.EcoobsError, match=r"to_w samples v.*sample="):
        eo.trials(loop, range(4), 0, noise=noise)
    seen = eo.trials(loop, range(4), 0, noise=noise, sample=1)["w"]
    assert seen.loc[2].std() == pytest.approx(0.5, rel=0.1)


def test_held_counts_may_have_an_error_that_changes_with_time():
    noise = eo.Noise(0.5, "where(t < 1.5, 2, 0.5)", "linear")
    loop = eo.monitor(STOCK, control.ss(-1, 1, 0, 1, inputs="y", outputs="seen"))
    runs = eo.trials(loop, [0, 1, 2, 3], [10, 10], noise=noise, sample=1, runs=4000)
    assert_allclose(runs["seen - x"].std(axis=1), [2, 2, 0.5, 0.5], rtol=0.05)
