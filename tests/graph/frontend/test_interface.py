"""The public attributes by which a user's own block describes itself."""

import control
import pytest
from numpy.testing import assert_array_equal

import ecoobs as eo


@pytest.mark.parametrize("convert", [lambda system: system, eo.Model.from_iosys])
def test_any_system_may_state_its_start(convert):
    system = convert(control.ss(0.5, 0, 1, 0, dt=1))
    system.initial_state = [8]
    assert_array_equal(eo.simulate(system, range(3)).x, [[8, 4, 2]])


def test_a_users_observer_that_names_its_plant_may_leave_out_the_lags():
    plant = eo.Model.from_equations({"N": "lag(N, 1)/2"}, dt=1)
    states = [f"{name}_hat" for name in plant.state_labels]
    obs = control.nlsys(lambda t, x, u, p: [x[1] / 2, x[0]], states=states, inputs=0, dt=1)
    obs.plant = plant
    assert_array_equal(eo.simulate(obs, range(2), initial_state=[8]).x, [[8, 4], [8, 8]])
