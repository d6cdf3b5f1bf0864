import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ecoobs as eo


def allee(rate=1, size=1):
    return eo.Model.from_equations({"x": f"{rate}*x*(1 - x/{size})*(x/{size} - 0.3)"})


@pytest.mark.parametrize("vary", ["estimate", "truth"])
@pytest.mark.parametrize(
    ("plant", "size"), [(allee(), 1), (allee(1e-4, 1e9), 1e9), (allee().discretize(0.5), 1)]
)
def test_with_no_correction_the_basin_ends_at_the_allee_threshold(plant, size, vary):
    found = eo.basin(plant, eo.observer(plant, [size], gain=[0]), {"x": (0, size)}, 600, vary=vary)
    assert_array_equal(found.converged, found.starts["x"] > 0.3 * size)
    assert found.fraction == pytest.approx(0.7, abs=0.005)
    assert not found.blew_up.any()


def test_a_blow_up_is_a_failure_and_not_an_error(capfd):
    plant = eo.Model.from_equations({"x": "(x - 1)*(x - 2)"})
    found = eo.basin(plant, eo.observer(plant, [1], gain=[1]), {"x": (0, 4)}, 200)
    assert_array_equal(found.blew_up, found.starts["x"] > 3)  # z' = (z - 1)(z - 3)
    assert_array_equal(found.converged, ~found.blew_up)
    assert "blow up" in str(pickle.loads(pickle.dumps(found)))
    assert len(found.plot().axes[0].lines) == 3
    assert capfd.readouterr() == ("", "")


def test_fates_agree_with_single_runs():
    plant = eo.models.trophic_chain().observe("resource")
    obs = eo.observer(plant, poles=[-3, -4, -5])
    found = eo.basin(plant, obs, dict.fromkeys(plant.state_labels, (0.1, 20)), 40, horizon=40)
    rest, loop = eo.equilibrium(plant).states, eo.monitor(plant, obs)
    for start, converged in zip(found.starts.to_numpy(), found.converged, strict=True):
        try:
            end = eo.simulate(loop, [0, 40], 0, [rest, start]).x[3:, -1]
        except eo.EcoobsError:
            end = np.inf
        assert converged == np.allclose(end, rest, rtol=1e-3)
    assert 0 < found.fraction < 1
    assert found.plot(["producer", "consumer"]).axes[0].get_ylabel() == "start of consumer"


def test_a_stiff_model_is_finished_by_the_stiff_solver():
    plant = eo.Model.from_equations({"x": "x*(1 - x)*(z - 0.3)", "z": "1e5*(x - z)"}).observe("x")
    obs = eo.observer(plant, [1, 1], gain=[0, 0])
    found = eo.basin(plant, obs, {"x": (0, 1)}, 10)
    assert_array_equal(found.converged, found.starts["x"] > 0.3)


def test_inputs_are_held_at_their_usual_or_sampled_values():
    plant = eo.Model.from_equations({"x": "u*(1 - x)"}, inputs={"u": 1})
    obs = eo.observer(plant, gain=[0])
    assert eo.basin(plant, obs, {"x": (2, 3)}, 20).fraction == 1
    found = eo.basin(plant, obs, {"x": (2, 2), "u": (-1, 1)}, 50, horizon=1e4)
    assert_array_equal(found.converged, found.starts["u"] > 1e-3)


def test_a_wrong_model_converges_only_to_within_its_bias():
    plant = eo.models.reserve_fishery().observe("catch")
    obs, box = eo.observer(plant.with_params(K2=2.3)), {"fished": (1, 8)}
    assert eo.basin(plant, obs, box, 20).fraction == 0
    assert eo.basin(plant, obs, box, 20, tolerance=0.1).fraction == 1


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ({}, "empty"),
        ({"y": (0, 1)}, "Unknown name"),
        ({"x": (1, 0)}, "low, high"),
        ([0, 1], "dict"),
    ],
)
def test_a_bad_box_is_refused(box, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.basin(allee(), eo.observer(allee(), [1]), box)


def test_a_short_season_is_not_stepped_over():
    # The correction acts for a millionth of each year, and halves the error then.
    plant = eo.Model.from_equations({"x": "0*x"}).observe(y="x*where(t - floor(t) < 1e-6, 1, 0)")
    obs = eo.observer(plant, [1], gain=[1e6 * np.log(2)])
    found = eo.basin(plant, obs, {"x": (1, 2)}, 50, horizon=10, tolerance=2.0**-11)
    assert_array_equal(found.converged, found.starts["x"] - 1 < 0.5)


def test_an_estimate_that_sticks_at_a_pole_has_blown_up():
    # From either side of zero, a start under 1 reaches the pole there in finite time.
    plant = eo.Model.from_equations({"x": "(x - 1)*(2 - x)/x"})
    found = eo.basin(plant, eo.observer(plant, [2], gain=[0]), {"x": (-1, 3)}, 40)
    assert_array_equal(found.blew_up, found.starts["x"] < 1)
    assert_array_equal(found.converged, ~found.blew_up)


def test_the_pole_of_a_holling_response_leaves_no_start_undecided():
    plant = eo.models.rosenzweig_macarthur(K=40).observe("predator")
    with warnings.catch_warnings(action="ignore"):
        obs = eo.observer(plant)
    found = eo.basin(plant, obs, {"prey": (0.1, 40), "predator": (0.1, 20)}, 100)
    assert found.blew_up.any()
    assert_array_equal(found.converged, ~found.blew_up)
