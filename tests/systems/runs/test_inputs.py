"""Inputs that a mapping leaves out, and counts at the steps that a run skips."""

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo

RICKER = eo.Model.from_equations({"N": "N*exp(0.2*(1 - N/100) - E)"}, inputs={"E": 0.05}, dt=1)
NOISE = eo.Noise(0.03, 0.2)
TIMES, COUNTS, EFFORTS = [0, 1, 2, 9, 12], [10, 12, 14, 45, 50], [0, 0.1, 0.02, 0.1, 0]
READERS = {
    "ekf": lambda: eo.estimator(RICKER, noise=NOISE, initial=[10], form="filter"),
    "mhe": lambda: eo.estimator(RICKER, noise=NOISE, initial=[10], method="mhe", horizon=2),
    "observer": lambda: eo.observer(RICKER, scale="log", name="estimator"),
}


def at_every_step(block):
    """Run with NaN for the skipped counts, and the efforts held by hand."""
    table = pd.DataFrame({"N": COUNTS, "E": EFFORTS}, TIMES).reindex(range(13))
    run = eo.simulate(block, range(13), [table["N"], table["E"].ffill()], [10])
    return run.y[0, TIMES]


def test_a_count_is_not_fed_again():
    plant = eo.Model.from_equations({"N": "N*exp(0.2*(1 - N/100))"}, dt=1)
    ekf = eo.estimator(plant, noise=NOISE, initial=[10], form="filter")
    assert eo.simulate(ekf, [0, 1, 2, 30], [10, 12, 14, 95]).y[0, -1] == pytest.approx(98.3, 1e-3)
    assert_allclose(
        eo.simulate(ekf, [0, 30], 14).y[0, -1], eo.simulate(ekf, range(31), 14).y[0, -1]
    )


@pytest.mark.parametrize("kind", READERS)
def test_inputs_are_held_but_counts_are_not(kind):
    block = READERS[kind]()
    wanted, start = at_every_step(block), eo.simulate(block, [0], [1, 0], [10]).x[:, 0]
    wired = control.interconnect([block], inputs=["N", "E"], outputs=["N_hat"])
    for system in (block, wired, eo.Model.from_iosys(block)):
        assert_allclose(eo.simulate(system, TIMES, [COUNTS, EFFORTS], start).y[0], wanted)


@pytest.mark.parametrize("kind", ["ekf", "observer"])
def test_other_blocks_that_read_a_count_hold_it(kind):
    block = READERS[kind]()
    scaled = control.nlsys(
        None, lambda t, x, u, p: np.fmax(2 * u, 1), inputs="half", outputs="N", dt=1
    )
    total = control.ss(1, 1, 1, 0, dt=1, inputs="half", outputs="total")
    inner = control.interconnect([scaled, block], inputs=["half", "E"], outputs=["N_hat"])
    outer = control.interconnect([total, inner], inputs=["half", "E"], outputs=["N_hat", "total"])
    halves = np.divide(COUNTS, 2)
    run = eo.simulate(outer, TIMES, [halves, EFFORTS], [[0], [[10]]])
    assert_allclose(run.outputs["N_hat"], at_every_step(block))
    assert run.outputs["total"][-1] == halves[:-1] @ np.diff(TIMES)
    with pytest.raises(eo.EcoobsError, match="no count of half"):
        eo.simulate(eo.Model.from_iosys(outer), TIMES, [halves, EFFORTS], run.x[:, 0])


def test_a_loop_counts_its_plant_at_the_skipped_steps():
    loop, start = eo.monitor(RICKER, READERS["ekf"](), noisy=True), [[30], {}]
    sparse = eo.simulate(loop, [0, 9], {"N_noise": [1, 1]}, start)
    assert_allclose(sparse.x[:, -1], eo.simulate(loop, range(10), [0.05, 1], start).x[:, -1])


SUM = eo.Model.from_equations({"N": "N + a + b"}, inputs={"a": 1, "b": 10}, dt=1)


def test_a_mapping_may_leave_out_an_input_with_a_usual_value():
    options, given = dict(noise=eo.Noise(0, 0)), {"a": 2}
    loop = eo.monitor(SUM, eo.observer(SUM, [5], gain=[[0.5]]), noisy=True)
    wired = control.interconnect([SUM], inputs=["a", "b"], outputs=["N"])
    for system in (SUM, loop, wired, loop.syslist[1]):
        inputs = given | {"N": [5, 17, 29]} if "N" in system.input_labels else given
        assert_allclose(eo.simulate(system, range(3), inputs, 5).x[:, -1], 29)
    assert_allclose(eo.survey(SUM, range(3), [5], inputs=given, **options).states["N"][2], 29)
    assert_allclose(eo.trials(loop, range(3), 5, inputs=given, runs=2, **options)["N"].loc[2], 29)


def test_a_count_and_an_input_with_no_stated_value_must_be_given():
    named = eo.Model.from_equations({"N": "N + a + b + c"}, {"c": 0}, ["a", "b"], dt=1).expose("c")
    assert eo.simulate(named, range(2), {"a": 1, "b": 2}, 5).x[0, -1] == 8
    with pytest.raises(eo.EcoobsError, match="no value for b"):
        eo.simulate(named, range(2), {"a": 1}, 5)
    with pytest.raises(eo.EcoobsError, match="no value for N"):
        eo.simulate(READERS["ekf"](), range(2), {"E": 0})


def test_a_forecast_says_when_a_usual_value_departs_from_the_data():
    counts = pd.DataFrame({"N": [5, 16], "a": [1, 3], "b": 10, "se": 1e-6})
    found = eo.estimate(SUM, counts, noise=eo.Noise(0, eo.Normal("se"), "linear"), initial_sd=1)
    assert found.forecast([3], {"a": 3}).states["N"][3] == pytest.approx(42)
    for inputs in ({"b": 10}, {"se": 1}):
        with pytest.warns(
            eo.EcoobsWarning, match="a at its usual value, 1, but the data end with 3"
        ):
            assert found.forecast([3], inputs).states["N"][3] == pytest.approx(40)
