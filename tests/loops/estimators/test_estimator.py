import pickle

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo


@pytest.mark.parametrize("scale", ["log", "sqrt", "linear"])
@pytest.mark.filterwarnings("ignore:The filter has lost track")  # on the linear scale, truly
def test_the_block_is_the_filter_of_estimate(cycle, made, scale):
    plant = cycle.discretize(1, "rk4").observe("hare").disturb(a=eo.Constant(drift=0.01))
    options = dict(noise=eo.Noise(0.1, 0.2, scale), initial={"lynx": 10}, initial_sd=0.5)
    wanted = eo.estimate(plant, made.counts, smooth=False, **options)
    times, counts = made.counts.index, made.counts["hare"].to_numpy()

    block = pickle.loads(pickle.dumps(eo.estimator(plant, form="filter", **options)))
    assert_allclose(eo.simulate(block, times, counts, {}).y.T, wanted.states, 1e-8, 1e-12)
    block = eo.estimator(plant, **options)
    ahead = [plant.dynamics(0, x, []) for x in wanted.states.to_numpy()[:-1]]
    run = control.input_output_response(block, times - 1900.0, counts, block.initial_state)
    assert_allclose(run.y.T[1:], ahead, 1e-8, 1e-12)


def test_a_missing_count_skips_its_correction(cycle, noise):
    plant = cycle.discretize(1, "rk4")
    block = eo.estimator(plant, noise=noise, form="filter")
    wanted = eo.estimate(plant, pd.DataFrame({"hare": [np.nan], "lynx": [9]}), noise=noise)
    assert_allclose(block.output(0, block.initial_state, [np.nan, 9]), wanted.states.iloc[0])


def test_a_flows_covariance_settles_at_that_of_lqe():
    A, C = np.array([[0, 1], [-2, -0.3]]), np.array([[1, 0]])
    plant = control.ss(A, [[0], [1]], C, 0)
    block = eo.estimator(plant, noise=eo.Noise(0.3, 0.2, "linear"), initial=[0, 0], initial_sd=1)
    end = eo.simulate(block, [0, 60], [0, 0], {}).x[2:, -1] + [1, 0, 1]
    P = control.lqe(A, np.eye(2), C, 0.09 * np.eye(2), 0.04)[1]
    assert_allclose(end, P[np.triu_indices(2)], rtol=1e-6)


def test_a_flows_block_is_the_limit_of_frequent_counts(cycle):
    plant, times = cycle.observe("hare"), np.linspace(0, 5, 2501)
    block = eo.estimator(plant, noise=eo.Noise(0.1, 0.2), initial_sd=0.5)
    run = eo.simulate(eo.monitor(plant, block), times, 0, [[30, 4], {}])
    counts = pd.DataFrame({"hare": run.outputs["hare"]}, times)
    often = eo.Noise(0.1, 0.2 / np.sqrt(times[1]))
    wanted = eo.estimate(plant, counts, smooth=False, noise=often, initial_sd=0.5)
    assert_allclose(run.outputs["lynx_hat"], wanted.states["lynx"], rtol=5e-3)


@pytest.mark.parametrize("step", [None, 0.25])
def test_it_takes_an_observers_place_in_a_loop(cycle, noise, step):
    plant = (
        (cycle.discretize(step, "rk4") if step else cycle).observe("hare").disturb(c=eo.Constant())
    )
    loop = eo.monitor(plant, eo.estimator(plant, noise=noise))
    run = eo.simulate(loop, np.arange(0, 150, 0.25), 0, [[30, 8, 0.1], [33, 15, 0]])
    assert run.outputs["c_hat"][-1] == pytest.approx(0.9, rel=1e-2)
    assert eo.settling_time(run) < 60


def test_what_cannot_work_is_refused(cycle):
    with pytest.raises(eo.EcoobsError, match="eo.Noise"):
        eo.estimator(cycle)
    with pytest.raises(eo.EcoobsError, match="needs some measurement noise"):
        eo.estimator(cycle, noise=eo.Noise(0.1, 0))


def test_a_run_starts_from_the_prior_and_explains_a_zero():
    plant = eo.models.leslie().observe("age2")
    block = eo.estimator(plant, noise=eo.Noise(0.05, 0.1), initial=[20, 7, 2])
    assert_allclose(eo.simulate(block, range(3), 7).y[:, 0], [20, 7, 2])
    with pytest.raises(eo.EcoobsError, match="sqrt"):
        eo.simulate(block, range(4), [7, 0, 7, 7])


@pytest.mark.parametrize("method", ["ekf", "mhe"])
@pytest.mark.parametrize("form", ["predictor", "filter"])
def test_a_zero_on_the_log_scale_is_named_wherever_the_block_runs(method, form):
    plant = eo.Model.from_equations({"N": "0.5*N + 2"}, dt=1, name="plant")
    block = eo.estimator(plant, noise=eo.Noise(0.1, 0.1), method=method, form=form)
    loop, counts, message = eo.monitor(plant, block, noisy=True), [4, 4, 0, 4], "count of N is zero"
    for attempt in (
        lambda: eo.simulate(block, range(4), counts),
        lambda: eo.simulate(loop, range(4), [0, 0, -4, 0], [[4], {}]),
        lambda: control.input_output_response(block, np.arange(4), counts, block.initial_state),
    ):
        with pytest.raises(eo.EcoobsError, match=message):
            attempt()
    # python-control's own wiring first tries the block on zeros.
    wired = control.interconnect([plant, block], inputs=[], outputs=["N_hat"])
    run = control.input_output_response(wired, np.arange(3), 0, [4, block.initial_state])
    assert_allclose(run.y, 4)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize(
    "error", [eo.Poisson(), eo.NegativeBinomial(3), eo.LogNormal(0.3, below=2), eo.Normal(1)]
)
def test_counting_errors_are_those_of_estimate(method, error):
    plant = eo.Model.from_equations({"N": "N*exp(0.4*(1 - N/3))"}, dt=1)
    counts, options = [3, 0, 1, 5, 0, 2], dict(noise=eo.Noise(0.2, error), initial_sd=0.5)
    wanted = eo.estimate(plant, pd.DataFrame({"N": counts}), method, smooth=False, **options)
    block = eo.estimator(plant, method=method, form="filter", **options)
    assert_allclose(eo.simulate(block, range(6), counts).y.T, wanted.states, 1e-8)


def test_a_flow_takes_only_gaussian_errors(cycle):
    for options in (dict(noise=eo.Noise(0.1, eo.Poisson())), dict(method="ukf")):
        with pytest.raises(eo.EcoobsError, match="discretize"):
            eo.estimator(cycle, **options)


def test_its_memory_is_the_change_from_the_priors_covariance():
    walk = eo.Model.from_equations({"x": "x"}, dt=1)
    block = eo.estimator(walk, noise=eo.Noise(1, 2, "linear"), initial=[0], initial_sd=2)
    assert_allclose(block.dynamics(0, block.initial_state, [6]), [3, 2 + 1 - 4])


GROWTH = eo.Model.from_equations({"N": "0.2*N*(1 - N/100)"})


@pytest.mark.parametrize("step", [None, 1])
def test_a_state_is_restored_only_where_its_variance_is_positive(step):
    plant, times = GROWTH.discretize(step) if step else GROWTH, np.arange(6)
    wide, narrow = (eo.estimator(plant, noise=eo.Noise(0.03, 0.2), initial_sd=s) for s in (1, 0.1))
    saved = eo.simulate(wide, times, 90).x[:, -1]
    resumed = eo.simulate(wide, times, 90, saved).x[:, -1]
    assert_allclose(resumed, eo.simulate(wide, [0, 10], 90).x[:, -1], rtol=1e-6)
    loop = eo.monitor(GROWTH, narrow)
    for attempt in (
        lambda: eo.simulate(narrow, times, 90, saved),
        lambda: eo.simulate(loop, times, 0, [[90], saved]),
        lambda: eo.trials(loop, times, [[90], saved], noise=eo.Noise(0.1, 0.1), runs=2),
        lambda: control.input_output_response(narrow, times, 90, saved),
        lambda: control.input_output_response(loop, times, 0, [90, saved]),
    ):
        with pytest.raises(eo.EcoobsError, match="negative variance.*initial_sd"):
            attempt()


def test_a_correlation_above_one_is_refused(cycle, noise):
    block = eo.estimator(cycle.discretize(1, "rk4"), noise=noise, initial_sd=0.5)
    with pytest.raises(eo.EcoobsError, match="negative variance"):
        eo.simulate(block, range(2), 9, {"cov[0][1]": 0.3})


@pytest.mark.parametrize("scale", ["log", "sqrt", "linear"])
def test_python_controls_default_start_is_explained(scale):
    block = eo.estimator(GROWTH, noise=eo.Noise(0.1, eo.LogNormal(0.2), scale))
    for system, inputs in ((block, 50), (eo.monitor(GROWTH, block), 0)):
        with pytest.raises(eo.EcoobsError, match=r"starts at (N_hat = 0|zero).*\.initial_state"):
            control.input_output_response(system, [0, 1], inputs)


@pytest.mark.parametrize("error", [eo.Poisson(), eo.NegativeBinomial(2)])
@pytest.mark.parametrize(("scale", "sd"), [("log", 2), ("sqrt", 3), ("linear", 10)])
def test_expected_counts_leave_an_exact_estimate_exact(error, scale, sd):
    plant = GROWTH.discretize(1).observe(y="0.005*N")
    block = eo.estimator(plant, noise=eo.Noise(0, error, scale), initial=[10], initial_sd=sd)
    run = eo.simulate(eo.monitor(plant, block), range(30), 0, [[10], {}])
    assert_allclose(run.outputs["N_hat"], run.states["N"], rtol=1e-4)


def test_a_flows_default_noise_is_converted_for_its_map():
    for level in (0.2, "0.2", {"N": 0.2}, np.array([[0.04]]), "where(t < 5, 0.2, 0.4)"):
        walk = eo.Model.from_equations({"N": "0*N"}).with_defaults(noise=eo.Noise(level, 0.1))
        runs = eo.trials(walk.discretize(0.25), [0, 4], [1], runs=2000)
        assert np.log(runs["N"].iloc[-1]).std() == pytest.approx(0.4, rel=0.06)
    seasonal = walk.with_defaults(noise=eo.Noise("0.2*(1 + sin(2*pi*t))", 0.1))
    seasonal.discretize(0.002)
    with pytest.warns(eo.EcoobsWarning, match="changes within a step of 1"):
        seasonal.discretize(1, "exact")
