"""Sampled loops against the logistic equation's closed form, and against SciPy."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ecoobs as eo

FLOW = eo.Model.from_equations({"N": "N*(r - N - E)"}, {"r": 2}, {"E": 0.5}).observe(index="3*N")
YEARLY = eo.observer(FLOW.discretize(1, "exact"), gain=[0.05])
YEARS, FINE = np.arange(7), np.linspace(0, 6.5, 66)
NOISE = np.array([0.3, -0.2, np.nan, 0.1, np.nan, np.nan, 0.4])


def logistic(x, rate, t):
    return rate / (1 + (rate / x - 1) * np.exp(-rate * t))


def rule(dt=None, reads="N_hat"):
    return control.ss([], [], [], 0.4, dt, inputs=reads, outputs="E", name="rule")


def corrected(z, count):
    return 0.05 * np.nan_to_num(count - 3 * z)


@pytest.mark.parametrize("start", [0, 1990.3])
def test_a_flow_under_a_yearly_observer_with_missing_counts(start):
    x, z, expected = 0.2, 1.0, []
    for error in NOISE:
        E = 0.4 * z
        expected += [[logistic(x, 2.5 - E, t), z, E] for t in np.arange(10) / 10]
        x, z = logistic(x, 2.5 - E, 1), logistic(z, 2 - E, 1) + corrected(z, 3 * x + error)
    expected = np.transpose(expected[:66])

    loop = pickle.loads(pickle.dumps(eo.monitor(FLOW, YEARLY, rule(), noisy=True)))
    assert isinstance(loop, control.InterconnectedSystem)
    assert (loop.dt, loop.state_labels) == (1, ["N", "N_hat"])
    plain = control.input_output_response(loop, start + YEARS, NOISE, [0.2, 1], params={"r": 2.5})
    # python-control interpolates even a map's inputs, which spreads a NaN to the next sample.
    assert_allclose(plain.x[:, :4], expected[:2, :40:10], rtol=1e-6)
    assert_allclose(plain.x[1, 4], logistic(plain.x[1, 3], 2 - plain.y[2, 3], 1), rtol=1e-6)

    noise = np.full(66, 9.0)  # only the values at the samples are read
    noise[::10] = NOISE
    run = eo.simulate(loop, start + FINE, noise, [0.2, 1], params={"r": 2.5})
    assert_allclose(run.x, expected[:2], rtol=1e-6)
    assert_allclose(run.y, expected * [[3], [1], [1]], rtol=1e-6)
    assert_allclose(run.u[0], np.repeat(NOISE, 10)[:66])


def test_an_input_that_changes_between_samples_acts_from_the_next():
    run = eo.simulate(eo.monitor(FLOW, YEARLY), [0, 0.5, 3.25], [0.5, 1.5, 0], [0.2, 1])
    assert_allclose(run.x[0, -1], logistic(logistic(0.2, 1.5, 1), 0.5, 2.25), rtol=1e-6)


def test_plain_python_control_blocks_with_an_undeclared_parameter():
    def rates(t, x, u, params):
        return x * (params.get("r", 2) - x)

    plant = control.nlsys(rates, states="N", outputs="N")
    smoother = control.ss(0.5, 0.5, 1, 0, 1, states="z", inputs="N", outputs="N_hat")
    run = eo.simulate(eo.monitor(plant, smoother), FINE, 0, [0.2, 0], params={"r": 3})
    assert_allclose(run.x[0], logistic(0.2, 3, FINE), rtol=1e-6)
    assert_allclose(run.x[1, 25], 0.25 * 0.2 + 0.5 * logistic(0.2, 3, 1), rtol=1e-6)
    with pytest.raises(eo.EcoobsError, match="From zero, nothing happens"):
        eo.simulate(eo.monitor(plant, smoother), FINE)


def test_a_pulse_whose_size_the_controller_sets():
    plant = eo.Model.from_equations({"N": "N*(2 - N)"}, {"E": 0.3})
    plant = plant.pulse({"N": "(1 - E)*N"}, every=1, first=0.75).observe(index="3*N").expose("E")
    obs = eo.observer(plant.discretize(1, "exact"), gain=[0.05])

    def course(x, E, t):
        return (
            logistic(x, 2, t) if t <= 0.75 else logistic((1 - E) * course(x, E, 0.75), 2, t - 0.75)
        )

    x, z, expected = 0.2, 1.0, []
    for _ in range(4):
        expected += [course(x, 0.4 * z, t) for t in np.arange(8) / 8]
        x, z = course(x, 0.4 * z, 1), course(z, 0.4 * z, 1) + corrected(z, 3 * x)
    run = eo.simulate(eo.monitor(plant, obs, rule()), np.arange(32) / 8, 0, [0.2, 1])
    assert_allclose(run.x[0], expected, rtol=1e-6)


def test_a_pulsed_truth_under_a_continuous_observer_with_no_counts():
    truth, obs = FLOW.pulse({"N": "0.5*N"}, times=[1.5]), eo.observer(FLOW)
    idle = control.ss([], [], [], 0, 1, inputs="N_hat", outputs="E")
    wanted = logistic(np.array([0.5 * logistic(0.2, 2, 1.5), logistic(1, 2, 1.5)]), 2, 0.75)
    for controller, inputs in [(idle, np.nan), (None, [0, np.nan])]:
        loop = eo.monitor(truth, obs, controller, noisy=True)
        assert_allclose(eo.simulate(loop, [0, 1, 2.25], inputs, [0.2, 1]).x[:, -1], wanted, 1e-6)
    with pytest.raises(eo.EcoobsError, match=r'has pulses.*discretize\(step, "exact"\)'):
        eo.observer(truth)


def test_lags_and_a_moving_change_follow_the_flow_itself():
    plant = eo.Model.from_equations({"N": "r*N*(1 - lag(N, 0.5))"}, {"r": 1})
    obs = eo.observer(plant.discretize(1, "exact"), scale="log")
    truth, start = plant.disturb(r=eo.Sinusoid(period=0.7)), {"N": 0.5}
    start |= dict.fromkeys(truth.disturbance_states["r"], 0.3)
    run = eo.simulate(eo.monitor(truth, obs), FINE, 0, [start, {"N_hat": 1}])
    assert_allclose(run.x[: truth.nstates], eo.simulate(truth, FINE, 0, start).x, atol=1e-6)


def test_a_continuous_observer_sees_the_plant_between_the_controllers_samples():
    def rates(t, state, E, error):
        x, z = state
        return [x * (2 - x - E), z * (2 - z - E) + 10 * corrected(z, 3 * x + error)]

    state, expected = [0.2, 1], []
    for error in NOISE:
        held = 0.4 * state[1], error
        year = solve_ivp(
            rates, [0, 1], state, t_eval=[0, 0.5, 1], args=held, rtol=1e-10, atol=0
        ).y.T
        expected, state = [*expected, *year[:2]], year[2]
    loop = eo.monitor(FLOW, eo.observer(FLOW, gain=[0.5]), rule(dt=1), noisy=True)
    run = eo.simulate(loop, np.arange(14) / 2, np.repeat(NOISE, 2), [0.2, 1])
    assert_allclose(run.x.T, expected, rtol=1e-6)


def test_a_continuous_controller_keeps_its_place_among_the_states():
    integrator = control.ss(0, 0.1, 0, 0.4, inputs="N_hat", outputs="E", states="total")
    loop = eo.monitor(FLOW, YEARLY, integrator)
    run = eo.simulate(loop, FINE, 0, [[0.2], {"N": 1}, [5]])
    assert loop.state_labels == ["N", "N_hat", "total"]
    assert_allclose(run.x[2, 1:], 5 + 0.01 * np.cumsum(run.x[1, :-1]), rtol=1e-7)
    assert_allclose(run.x[:2], eo.simulate(eo.monitor(FLOW, YEARLY, rule()), FINE, 0, [0.2, 1]).x)


@pytest.mark.parametrize("plant", [FLOW, FLOW.discretize(1, "exact")], ids=["flow", "map"])
def test_a_controller_that_is_slower_than_the_observer(plant):
    slow = control.ss(0.5, 0.1, 1, 0.2, 3, inputs="N_hat", outputs="E", states="c")
    x, z, coming, expected = 0.2, 1.0, 0.3, []
    for k in range(10):
        if k % 3 == 0:
            c, E, coming = coming, coming + 0.2 * z, 0.5 * coming + 0.1 * z
        expected.append([x, z, c, E])
        x, z = logistic(x, 2 - E, 1), logistic(z, 2 - E, 1) + corrected(z, 3 * x)
    loop, times = eo.monitor(plant, YEARLY, slow), np.arange(2000, 2010)
    starts = [0.2, 1, 0.3], [[0.2], [1], [0.3]], {"N": 0.2, "N_hat": 1, "c": 0.3}
    runs = [eo.simulate(loop, times, 0, start) for start in starts]
    runs.append(control.input_output_response(loop, times, 0, runs[0].x[:, 0]))
    for run in runs:
        assert_allclose(np.vstack([run.x[:3], run.outputs["E"]]).T, expected, rtol=1e-6)
    resumed = eo.simulate(loop, times[4:], 0, runs[0].x[:, 4])
    assert_allclose(resumed.x, runs[0].x[:, 4:])


def test_an_estimator_that_is_slower_than_the_controller():
    ekf = eo.estimator(FLOW.discretize(1, "exact"), noise=eo.Noise(0.1, 0.1), form="filter")
    loops = [eo.monitor(FLOW, ekf, rule(dt), noisy=True) for dt in (0.1, None)]
    noise = np.where(np.arange(66) == 20, np.nan, 0)
    fast, yearly = (eo.simulate(loop, FINE, noise, [[0.2], [1]], atol=1e-9) for loop in loops)
    assert_allclose(fast.y, yearly.y, rtol=1e-6)
    assert_allclose(fast.outputs["N_hat"][60], fast.states["N"][60], rtol=0.01)


def test_a_sampled_loop_is_assessed_at_its_samples():
    season = eo.Model.from_equations({"N": "N*(2 + sin(2*pi*t) - N)"})
    obs = eo.observer(season.discretize(1, "exact"))
    loop = eo.monitor(season, obs)
    fine, yearly = (eo.simulate(loop, times, 0, [1, 2]) for times in (FINE, YEARS))
    assert eo.settling_time(fine) == eo.settling_time(yearly) < 4
    assert eo.basin(season, obs, {"N": (1, 3)}, 10).fraction == 1
    # The log error shrinks by exp(-2) a year, as N averages to the mean growth rate.
    along = eo.observer(obs.plant, along=fine, gain=[0], scale="log")
    assert along.decay_rate == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (rule(1.5), "do not divide each other: rule has dt=1.5"),
        (rule(0.3), "observer has dt=1, which is no whole multiple of the dt=0.3 of rule"),
    ],
)
def test_sample_times_must_divide_each_other(controller, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.monitor(FLOW, YEARLY, controller)


def test_a_sample_time_must_be_stated():
    with pytest.raises(eo.EcoobsError, match="rule has dt=True"):
        eo.monitor(FLOW, eo.observer(FLOW), rule(True))


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_a_flows_count_is_missing_on_both_sides_of_a_nan(scale):
    obs, times, counts = eo.observer(FLOW, scale=scale), np.arange(5.0), [3, 4, np.nan, 4, 3]
    run = eo.simulate(obs, times, [counts, 0.5], [1])
    assert_allclose(run.x[0, 3], logistic(run.x[0, 1], 1.5, 2), rtol=1e-6)
    assert_allclose(run.x[0, 3:], eo.simulate(obs, times[3:], [[4, 3], 0.5], run.x[:, 3]).x[0])
    loop = eo.monitor(FLOW, obs, noisy=True)
    assert_allclose(loop.dynamics(0, [2, 1], [0.5, np.nan]), [-1, 0.5])
    run = eo.simulate(loop, times, [0.5, np.nan], [2, 1])
    assert_allclose(run.x, logistic(np.array([[2], [1]]), 1.5, times), rtol=1e-6)


def test_nan_is_refused_where_it_is_no_missing_count():
    with pytest.raises(eo.EcoobsError, match="input E must be finite, but is nan at t = 2"):
        eo.simulate(YEARLY, YEARS, [3, NOISE], [1])
    raw = eo.monitor(FLOW, YEARLY, rule(reads="index"), noisy=True)
    with pytest.raises(eo.EcoobsError, match="nothing but observers and estimators reads it"):
        eo.simulate(raw, YEARS, NOISE, [1, 1])
    with pytest.raises(eo.EcoobsError, match="must be finite, but is inf"):
        eo.simulate(YEARLY, YEARS, [np.inf, 0.5], [1])
