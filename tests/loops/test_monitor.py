"""Loops against the same equations written out for SciPy."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ecoobs as eo
from ecoobs import models

LOGISTIC = eo.Model.from_equations({"N": "N*(r - N - E)"}, dict(r=2, E=0.5))
PLANT = LOGISTIC.observe(index="3*N").expose("E")
OBSERVER = eo.observer(PLANT, gain=[0.4])
TIMES = np.linspace(0, 5, 11)


def reference(effort, start, r=2, noise=0, integrand=None):
    def rates(t, state):
        x, z, *own = state
        y = 3 * x + noise
        E = effort(y, z, *own)
        return [x * (r - x - E), z * (2 - z - E) + 0.4 * (y - 3 * z), *(integrand(z) for _ in own)]

    return solve_ivp(rates, TIMES[[0, -1]], start, t_eval=TIMES, rtol=1e-10, atol=1e-12).y


def static(reads, drives="E", dt=None):
    return control.ss([], [], [], 0.1, dt, inputs=reads, outputs=drives)


def assert_runs_as(loop, expected, inputs=0):
    start = expected[:, 0]
    tight = dict(rtol=1e-9, atol=1e-11)
    plain = control.input_output_response(loop, TIMES, inputs, start, solve_ivp_kwargs=tight)
    assert_allclose([eo.simulate(loop, TIMES, inputs, start).x, plain.x], [expected] * 2, rtol=1e-6)


def test_a_free_input_reaches_the_plant_and_the_observer():
    loop = eo.monitor(PLANT, OBSERVER)
    assert isinstance(loop, control.InterconnectedSystem)
    assert (loop.input_labels, loop.state_labels) == (["E"], ["N", "N_hat"])
    assert_runs_as(loop, reference(lambda y, z: 0.7, [1, 3]), 0.7)


def test_a_wrong_model_keeps_its_own_parameters():
    truth, expected = PLANT.with_params(r=3), reference(lambda y, z: 0.7, [1, 3], r=3)
    assert_runs_as(eo.monitor(truth, OBSERVER), expected, 0.7)
    assert_runs_as(
        control.interconnect([truth, OBSERVER], inputs="E", outputs="N_hat"), expected, 0.7
    )


def test_a_controller_that_divides_by_the_estimate():
    quota = control.nlsys(None, lambda t, x, u, p: 0.4 / u[0], inputs="N_hat", outputs="E")
    assert_runs_as(eo.monitor(PLANT, OBSERVER, quota), reference(lambda y, z: 0.4 / z, [1, 3]))


def test_a_controller_with_a_state_and_a_reference():
    integral = control.ss(0, [[1, -1]], 0.3, 0, inputs=["N_hat", "aim"], outputs="E", states="N")
    loop = eo.monitor(PLANT, OBSERVER, integral)
    assert (loop.input_labels, loop.state_labels) == (["aim"], ["N", "N_hat", "controller_N"])
    expected = reference(lambda y, z, total: 0.3 * total, [1, 3, 1], integrand=lambda z: z - 1.2)
    assert_runs_as(loop, expected, 1.2)


def test_noise_reaches_whatever_reads_the_output():
    loop = eo.monitor(PLANT, OBSERVER, static("index"), noisy=True)
    assert loop.input_labels == ["index_noise"]
    assert_runs_as(loop, reference(lambda y, z: 0.1 * y, [1, 3], noise=0.5), 0.5)


def test_a_controller_may_read_the_estimate_of_a_parameter():
    plant = PLANT.disturb(r=eo.Constant())
    loop = eo.monitor(plant, eo.observer(plant), static("r_hat"))
    run = eo.simulate(loop, [0, 40], initial_state=[[1, 0.5], {"N": 2}])
    assert_allclose([run.outputs[name][-1] for name in ("r", "r_hat", "E")], [2.5, 2.5, 0.25])
    with pytest.raises(ValueError, match=r"reads r, which is not measured\. Read r_hat"):
        eo.monitor(plant, eo.observer(plant), static("r"))


def test_the_truth_of_an_estimated_parameter_is_given_for_a_plant_that_is_just_different():
    obs = eo.observer(LOGISTIC.disturb(r=eo.Constant(effect="log")))
    run = eo.simulate(eo.monitor(LOGISTIC.with_params(r=3), obs), [0, 40], 0, [[1], [2, 0]])
    assert_allclose([run.outputs["r"], run.outputs["r_hat"]], [[3, 3], [2, 3]])


def test_a_controller_of_a_map():
    plant = models.surplus_production(r=0.4, K=100)
    loop = eo.monitor(plant, eo.observer(plant), static("stock_hat", "catch"))
    run = eo.simulate(loop, np.arange(100), initial_state=[40, 80])
    assert_allclose(run.x[:, -1], [75, 75])


def test_a_true_algebraic_loop_is_refused():
    plant = LOGISTIC.observe(catch="E*N").expose("E")
    with pytest.raises(ValueError, match="algebraic loop"):
        eo.simulate(eo.monitor(plant, eo.observer(plant), static("catch")), TIMES, 0, [1, 1])


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ((OBSERVER, PLANT), "plant first"),
        ((LOGISTIC, LOGISTIC), "plant first"),
        ((LOGISTIC, OBSERVER), "'index'.*the observer reads it"),
        ((PLANT.discretize(0.1), OBSERVER), "one time base"),
        ((PLANT, OBSERVER, static("N_hat", "effort")), "drives nothing"),
        ((PLANT, OBSERVER, static("N")), "Read N_hat"),
        ((PLANT, OBSERVER, static("n_hat")), "Did you mean 'N_hat'"),
        ((PLANT, OBSERVER, static("indx")), "Did you mean 'index'"),
        ((PLANT, OBSERVER, abs), "python-control system"),
    ],
)
def test_slips_in_the_wiring_are_refused(blocks, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.monitor(*blocks)


@pytest.mark.parametrize("step", [0, 1])
def test_a_disturbed_input_gets_an_estimate_of_the_value_that_acts(step):
    plant = LOGISTIC.expose("E").disturb(E=eo.Constant(effect="log"))
    obs = eo.observer(plant.discretize(step, "exact") if step else plant)
    run = eo.simulate(eo.monitor(plant, obs), np.arange(200), 0.4, [[1, np.log(1.5)], [1.2, 0]])
    assert run.outputs["E_hat"][[0, -1]] == pytest.approx([0.4, 0.6])
    (panel,) = [axes for axes in eo.plot_tracking(run, ["E"]).axes if axes.lines][:1]
    assert len(panel.lines) == 1  # the value that is set is not the truth


def regulated(dt, read=lambda p: p["K"], declared=True):
    """A plant whose capacity is K, under a controller whose gain is K too."""
    text = "N*exp(r*(1 - N/K) - E)" if dt == "map" else "r*N*(1 - N/K) - E*N"
    plant = eo.Model.from_equations({"N": text}, {"r": 0.5, "K": 100}, {"E": 0}, int(dt == "map"))
    obs = eo.observer(plant.discretize(1, "exact") if dt in ("sampled", "mixed") else plant)
    rule = control.nlsys(
        lambda t, x, u, p: 0 * x,
        lambda t, x, u, p: p["c"] * read(p) * u,
        params={"c": 1} | ({"K": 0.002} if declared else {}),
        **dict(states=1, inputs="N", outputs="E", dt={"map": 1, "sampled": 2}.get(dt, 0)),
    )
    return eo.monitor(plant, obs, rule)


@pytest.mark.parametrize("dt", ["map", "flow", "sampled", "mixed"])
def test_a_runs_parameter_reaches_the_plant_and_not_a_controllers_namesake(dt):
    loop, times, params = regulated(dt), np.arange(60), {"K": 120, "c": 2}
    rest = 0.5 / (0.5 / 120 + 2 * 0.002)
    run = eo.simulate(loop, times, 0, [50, 50, 0], params=params)
    plain = control.input_output_response(loop, times, 0, run.x[:, 0], params=params)
    assert_allclose([run.x[0, -1], plain.x[0, -1]], rest, rtol=2e-3)


def test_a_controller_keeps_its_default_but_takes_a_value_that_it_lacks():
    default = regulated("map", read=lambda p: p.get("K", 0.002), declared=False)
    lacking = regulated("map", read=lambda p: 0.24 / p["K"], declared=False)
    for loop in (default, lacking):
        run = eo.simulate(loop, range(60), 0, [50, 50, 0], params={"K": 120})
        assert run.x[0, -1] == pytest.approx(0.5 / (0.5 / 120 + 0.002))


def test_a_name_that_two_other_blocks_value_differently_is_refused():
    plant = eo.Model.from_equations({"N": "1 - N - E"}, inputs=["E"])
    obs = eo.Model.from_equations({"N_hat": "g*(N - N_hat)"}, {"g": 5}, ["N"])
    rule = eo.Model.from_equations({"E": "g*N_hat - E"}, {"g": 0.1}, ["N_hat"])
    with pytest.raises(eo.EcoobsError, match="their own g"):
        eo.simulate(eo.monitor(plant, obs, rule), [0, 1], 0, 1, params={"g": 2})


@pytest.mark.parametrize("make", [eo.observer, eo.estimator])
def test_an_observer_alone_says_that_it_keeps_its_parameters(make):
    plant = eo.Model.from_equations({"N": "0.5*N + b"}, {"b": 2}, dt=1)
    obs, times = make(plant, noise=eo.Noise(0.1, 0.1)), np.arange(3)
    start = getattr(obs, "initial_state", [4])
    with pytest.warns(eo.EcoobsWarning, match="cannot set b.*with_params"):
        control.input_output_response(obs, times, 4, start, params={"b": 3})
    with pytest.raises(eo.EcoobsError, match="cannot set b.*with_params"):
        eo.simulate(obs, times, 4, start, params={"b": 3})
    # Within an interconnection the value is the plant's, and there is nothing to say.
    wired = control.interconnect([plant, obs], inputs=[], outputs=["N", "N_hat"])
    assert control.input_output_response(wired, times, 0, [4, start], params={"b": 3}).y[0, 1] == 5
