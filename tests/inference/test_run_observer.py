import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo


@pytest.mark.parametrize("step", [None, 1])
def test_counts_drive_the_observer_as_python_control_would(cycle, made, step):
    plant = (cycle.discretize(step, "rk4") if step else cycle).observe("hare")
    obs, counts = eo.observer(plant), made.counts["hare"][:12]
    found = eo.estimate(plant, counts, obs, initial={"lynx": 10})
    solver = {} if step else {"solve_ivp_kwargs": {"rtol": 1e-10, "atol": 1e-10}}
    peer = control.input_output_response(
        obs, counts.index.to_numpy(float), counts.to_numpy(), [0.8 / 0.024, 10], **solver
    )
    assert_allclose(found.states.T, peer.states, rtol=1e-6)
    assert_allclose(found.innovations["hare"], counts - found.states["hare"])
    assert found.lower is None


def test_a_flow_is_not_corrected_across_a_missing_count():
    plant = eo.Model.from_equations({"x": "0*x"})
    data = pd.DataFrame({"x": [1, 1, np.nan, 1, 1]})
    found = eo.estimate(plant, data, eo.observer(plant, gain=[1], at=[0]))
    assert_allclose(found.states["x"], 1 - np.exp([0, -1, -1, -1, -2]), atol=1e-7)


def test_a_map_skips_only_the_missing_corrections_and_averages_repeats():
    plant = eo.Model.from_equations({"x": "x"}, dt=1)
    data = pd.DataFrame({"x": [8, np.nan, 6, 10, 8]}, [0, 1, 2, 2, 5])
    found = eo.estimate(plant, data, eo.observer(plant, gain=[0.5], at=[0]))
    assert_allclose(found.states["x"], [0, 4, 4, 4, 6])
    assert_allclose(found.forecast([5, 6, 8]).states["x"], [6, 7, 7])


def test_a_change_is_recovered_in_its_own_units():
    plant = eo.models.reserve_fishery().observe("catch").expose("E").disturb(r1=eo.Constant())
    made = eo.survey(plant, np.arange(200) / 2, [5, 3, 0.1], noise=eo.Noise(0, 0))
    found = eo.estimate(plant, made.counts, eo.observer(plant))
    assert found.parameters["r1"].iloc[-1] == pytest.approx(0.8, rel=1e-4)
    assert [ax.get_ylabel() for ax in found.plot().axes] == ["fished", "reserve", "r1", "catch"]


def test_an_observer_of_another_plant_is_refused(cycle, made):
    with pytest.raises(eo.EcoobsError, match="designed for the outputs lynx"):
        eo.estimate(cycle.observe("hare"), made.counts, eo.observer(cycle.observe("lynx")))
