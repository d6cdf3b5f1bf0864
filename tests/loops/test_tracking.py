"""Settling times against closed forms, and what the plot of a run holds."""

import io
import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ecoobs as eo
from ecoobs import models

DECAY = eo.Model.from_equations({"N": "1 - N"})
CHAIN = models.trophic_chain().observe("resource")
TIMES = np.linspace(0, 10, 51)


def run_of(plant, start, estimate, times=TIMES, **asked):
    return eo.simulate(eo.monitor(plant, eo.observer(plant, **asked)), times, 0, [start, estimate])


def curves(figure):
    return {ax.get_ylabel(): [line.get_ydata() for line in ax.lines] for ax in figure.axes}


@pytest.mark.parametrize("fraction", [0.01, 0.5])
def test_the_settling_time_of_an_exponential(fraction):
    run = run_of(DECAY, [2], [5], np.linspace(7, 12, 5001), gain=[1])
    assert 0 <= eo.settling_time(run, fraction) + np.log(fraction) / 2 <= 1e-3


def test_an_error_that_comes_back_has_not_settled():
    def run(errors):
        states = np.array([np.zeros(5), errors])
        return control.TimeResponseData(
            np.arange(5), states, states, issiso=False, state_labels=["N", "N_hat"]
        )

    assert eo.settling_time(run([1, 0, 0.5, 0, 0])) == 3
    assert eo.settling_time(run([1, 0, 0, 0, 0.5])) == np.inf


def test_runs_that_cannot_be_judged():
    with pytest.raises(ValueError, match="starts at the truth"):
        eo.settling_time(run_of(DECAY, [2], [2]))
    with pytest.raises(ValueError, match="fraction must be positive"):
        eo.settling_time(run_of(DECAY, [2], [3]), 0)
    for judge in (eo.settling_time, eo.plot_tracking):
        with pytest.raises(ValueError, match=r"Simulate eo\.monitor"):
            judge(eo.simulate(DECAY, TIMES, initial_state=[2]))


def test_the_plot_has_each_species_each_change_in_its_own_units_and_the_error():
    plant = CHAIN.disturb(Q=eo.Ramp(gain=2))
    run = run_of(plant, [4, 7, 5, 0.5, 0.01], [4, 8, 6, 0, 0])
    figure = eo.plot_tracking(run)
    drawn = curves(figure)
    assert list(drawn) == ["resource", "producer", "consumer", "Q", "error"]
    assert_array_equal(drawn["producer"], run.x[[1, 6]])
    assert_allclose(drawn["Q"], [11 + 0.02 * TIMES, 10 + 2 * run.x[8]])
    assert_allclose(drawn["error"], [np.linalg.norm(run.x[:5] - run.x[5:], axis=0)])
    assert figure.axes[-1].get_yscale() == "log"
    assert list(curves(eo.plot_tracking(run, "Q_slope"))) == ["Q_slope", "error"]
    with pytest.raises(ValueError, match="Did you mean 'consumer'"):
        eo.plot_tracking(run, ["consumers"])


def test_the_truth_of_a_change_may_be_an_input():
    loop = eo.monitor(CHAIN.expose("Q"), eo.observer(CHAIN.disturb(Q=eo.Constant())))
    supply = np.where(TIMES < 5, 10, 12)
    run = eo.simulate(loop, TIMES, supply, [[4, 7, 5], [4, 8, 6, 0]])
    assert_array_equal(curves(eo.plot_tracking(run))["Q"][0], supply)


def test_a_run_of_a_stock_interconnection():
    texts = {"young_adult": "2 - young_adult", "adult": "young_adult - adult"}
    plant = eo.Model.from_equations(texts, name="my_plant").observe("adult")
    obs = eo.observer(plant, name="my_observer")
    loop = control.interconnect([plant, obs], inputs=[], outputs=obs.output_labels)
    run = eo.simulate(loop, TIMES, initial_state=[1, 2, 3, 5])
    assert eo.settling_time(run) == eo.settling_time(run_of(plant, [1, 2], [3, 5]))
    drawn = curves(eo.plot_tracking(run))
    assert list(drawn) == ["young_adult", "adult", "error"]
    assert_array_equal(drawn["adult"], run.x[[1, 3]])


def test_many_states_are_thinned_out():
    plant = models.leslie(np.ones(20), np.full(19, 0.8)).observe("total")
    names = list(curves(eo.plot_tracking(run_of(plant, np.ones(20), np.full(20, 2), range(9)))))
    assert (len(names), names[0], names[-2]) == (10, "age1", "age20")


def test_an_odd_name_and_no_error_at_all_are_drawn():
    plant = eo.Model.from_equations({"$_^$": "1"}, dt=1)
    figure = eo.plot_tracking(run_of(plant, [1], [1], range(3)))
    figure.savefig(io.BytesIO(), dpi=20)
    assert figure.axes[-1].get_yscale() == "linear"


def test_a_change_that_adds_to_another_value_settles_all_the_same():
    believed = eo.models.prey_predator().observe("predator").disturb(r=eo.Constant())
    obs, rest = eo.observer(believed), eo.equilibrium(believed).states
    times = []
    for truth, shift in ((believed, 0.03), (believed.with_params(r=0.28), 0)):
        start = [[*rest[:2], shift], [*(1.1 * rest[:2]), 0]]
        times.append(eo.settling_time(eo.simulate(eo.monitor(truth, obs), range(400), 0, start)))
        assert eo.basin(truth, obs, {"prey": (rest[0], 1.1 * rest[0])}, 8).fraction == 1
    assert times[0] == times[1] < 300


@pytest.mark.parametrize("simulate", [eo.simulate, control.input_output_response])
@pytest.mark.parametrize("by_override", [False, True])
def test_a_loop_tells_its_exosystems_to_any_simulator(simulate, by_override):
    assumed = eo.models.prey_predator().discretize(1).observe("predator").disturb(r=eo.Constant())
    obs, rest = eo.observer(assumed), eo.equilibrium(assumed).states
    truth, params = (assumed, {"r": 0.28}) if by_override else (assumed.with_params(r=0.28), None)
    loop = pickle.loads(pickle.dumps(eo.monitor(truth, obs)))
    run = simulate(loop, np.arange(300), 0, [*rest, *(1.1 * rest)], params=params)
    errors = [*(run.x[:2] - run.x[3:5]), 0.28 - (0.25 + run.x[5])]
    error = np.linalg.norm(errors, axis=0)
    assert eo.settling_time(run) == np.flatnonzero(error >= 0.01 * error[0])[-1] + 1 < 299
    assert list(curves(eo.plot_tracking(run))) == ["prey", "predator", "r", "error"]


def test_a_species_named_like_an_exosystem_is_plotted():
    plant = eo.Model.from_equations({"N": "r - N", "r_mix": "N - r_mix"}, {"r": 1})
    run = run_of(plant.disturb(r=eo.Constant()), [1, 1, 0.1], [2, 2, 0])
    assert list(curves(eo.plot_tracking(run))) == ["N", "r_mix", "r", "error"]


def test_pickled_runs_of_python_control_tell_loops_of_one_name_apart():
    believed = eo.Model.from_equations({"N": "N/2 + r"}, {"r": 1}, dt=1, name="pond")
    believed = believed.disturb(r=eo.Constant())
    obs, runs = eo.observer(believed, poles=[0.2, 0.3]), []
    for truth, shift in ((believed, 0.5), (believed.with_params(r=1.5), 0)):
        loop = eo.monitor(truth, obs)
        run = control.input_output_response(loop, np.arange(20), 0, [3, shift, 1, 0])
        runs.append(pickle.loads(pickle.dumps(run)))
    assert runs[0].sysname == runs[1].sysname
    assert eo.settling_time(runs[0]) == eo.settling_time(runs[1]) < 19
