"""Unstable design points: the warning, and the basin against plain NumPy runs."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ecoobs as eo

BEETLE = eo.models.flour_beetle().observe("adults")
UNSTABLE = "unstable at the design point"
# From x = 2 the plant goes to 1 or 3, where the output has the other slope.
FOLDED = eo.Model.from_equations({"x": "-(x - 1)*(x - 2)*(x - 3)"}).observe(y="sin(pi*x)")


def beetle_step(x):
    larvae, pupae, adults = x
    eggs = 10.45 * adults * np.exp(-0.01731 * larvae - 0.0131 * adults)
    return np.array([eggs, 0.8 * larvae, pupae * np.exp(-0.35 * adults) + 0.04 * adults])


def warned(plant, *at, **spec):
    with pytest.warns(eo.EcoobsWarning, match=UNSTABLE) as caught:
        obs = eo.observer(plant, *at, **spec)
    assert len(caught) == 1
    return obs


def around(plant, share):
    rest = eo.equilibrium(plant)
    return {
        name: (rest[name] * (1 - share), rest[name] * (1 + share)) for name in plant.populations
    }


@pytest.mark.parametrize(
    "spec",
    [
        {},
        {"cascade": True},
        {"decay_rate": 0.2},
        {"poles": [0, 0, 0]},
        {"noise_gain": 100},
        {"noise": eo.Noise(0.1, 0.1)},
        {"box": around(BEETLE, 0.01)},
        {"at": eo.equilibrium(BEETLE)},
    ],
    ids=lambda spec: "".join(spec) or "default",
)
def test_every_design_warns_and_does_lose_the_chaotic_beetle(spec):
    obs = warned(BEETLE, **spec)
    warned(BEETLE, gain=obs.gain)
    x = np.array([250.0, 5, 100])
    for _ in range(500):
        x = beetle_step(x)
    z = x * (1 + 1e-6)
    with np.errstate(all="ignore"):
        for _ in range(200):
            x, z = beetle_step(x), beetle_step(z) + obs.gain[:, 0] * (x[2] - z[2])
    assert not np.allclose(z, x, atol=1)


@pytest.mark.parametrize("vary", ["estimate", "truth"])
def test_no_start_converges_on_the_chaotic_beetle(vary):
    found = eo.basin(BEETLE, warned(BEETLE), around(BEETLE, 0.1), 200, vary=vary)
    assert found.fraction == 0
    assert UNSTABLE in str(found)


def test_an_error_that_only_dips_on_a_chaotic_orbit_has_not_converged():
    ricker = eo.Model.from_equations({"N": "N*exp(2.9*(1 - N))"}, dt=1)
    obs, x, growth = warned(ricker), 0.5, []
    for _ in range(5000):
        growth.append(np.log(abs((1 - 2.9 * x) * np.exp(2.9 * (1 - x)) - obs.gain[0, 0])))
        x *= np.exp(2.9 * (1 - x))
    assert np.mean(growth) > 0  # the Lyapunov exponent of the error
    assert eo.basin(ricker, obs, {"N": (0.9, 1.1)}, 200, vary="truth").fraction == 0


def test_the_filter_that_the_warning_recommends_follows_the_beetle():
    truth = eo.simulate(BEETLE, np.arange(0, 200, 2), initial_state=[250, 5, 100])
    counts = truth.to_pandas().set_index("time")[["adults"]]
    found = eo.estimate(BEETLE, counts, noise=eo.Noise(0.01, 0.01), initial=[200, 6, 100])
    assert_allclose(found.states["larvae"].iloc[20:-3], truth.x[0, 20:-3], rtol=0.05)


@pytest.mark.parametrize("plant", [FOLDED, FOLDED.discretize(0.05)], ids=["flow", "map"])
def test_the_warning_follows_the_error_dynamics_where_the_plant_ends(plant):
    # A - KC is 1 - πK at the design point, and -2 + πK at 1 and 3.
    step = plant.dt or 1
    assert eo.basin(plant, warned(plant, [2], gain=[step]), {"x": (1.9, 2.1)}, 20).fraction == 0
    assert eo.observer(plant, [2], gain=[0.5 * step]).decay_rate > 0


def test_the_truth_leaves_on_both_sides_whatever_the_box_leaves_out():
    texts = {"x": "-(x - 1)*(x - 2)*(x - 3)", "w": "1 - w"}
    plant = eo.Model.from_equations(texts)
    with pytest.warns(eo.EcoobsWarning, match="does not stabilise"):
        obs = eo.observer(plant, [2, 1], gain=np.zeros((2, 2)))
    # With no gain, an estimate meets just those truths that went to its own side of 2.
    half = pytest.approx(0.5, abs=0.02)
    assert eo.basin(plant, obs, {"w": (0.5, 2)}, 62, vary="truth").fraction == half
    assert eo.basin(plant, obs, {"x": (2.5, 4)}, 62).fraction == half


def test_an_observer_that_follows_a_limit_cycle_gets_no_warning():
    plant = eo.models.rosenzweig_macarthur(K=20).observe("prey")
    assert eo.equilibrium(plant).stability == "unstable"
    obs = eo.observer(plant)
    run = eo.simulate(eo.monitor(plant, obs), [0, 100], 0, [[15, 1], [14, 1.2]])
    assert_allclose(run.x[2:, -1], run.x[:2, -1], rtol=1e-6)
    assert eo.basin(plant, obs, around(plant, 0.1), 10).fraction == 1


def test_marginal_points_and_linear_plants_get_no_warning():
    cycles = eo.models.lotka_volterra([1, -1], [[0, -1], [1, 0]]).observe("species1")
    changing = eo.models.trophic_chain().observe("resource").disturb(Q=eo.Ramp())
    growing = eo.Model.from_equations({"x": "x"})
    for plant in (cycles, changing, growing):
        assert eo.observer(plant).decay_rate > 0
    found = eo.basin(growing, eo.observer(growing), {"x": (1, 2)}, 10)
    assert_array_equal(found.converged, True)


def test_a_point_that_a_controller_holds_is_given_as_at():
    texts = {"x": "x*(x - 1) + u"}
    plant = eo.Model.from_equations(texts, inputs=["u"])
    with pytest.warns(eo.EcoobsWarning, match="If a controller holds .* at="):
        eo.observer(plant)
    obs = eo.observer(plant, at=[1])
    law = control.nlsys(None, lambda t, x, u, p: 3 * (1 - u[0]), inputs="x_hat", outputs="u")
    run = eo.simulate(eo.monitor(plant, obs, law), [0, 30], 0, [[1.05], [1]])
    assert_allclose(run.x[:, -1], 1, rtol=1e-6)


def test_an_input_that_cannot_hold_the_point_is_no_way_out():
    plant = eo.Model.from_equations({"x": "x*(x - 1)", "w": "1 - w + u"}, inputs=["u"])
    warned(plant, [1, 1])


def test_tradeoff_names_the_budgets_that_fail_and_certify_says_what_it_leaves_open():
    pytest.importorskip("cvxpy")
    # A - KC is 1 - 1.5πK at 2, and -2 + 0.5πK at 1 and 3. The budgets buy K = 0.87 and 235.
    plant = FOLDED.observe(y="sin(pi*x) + pi*x/2")
    with pytest.warns(eo.EcoobsWarning, match="noise gain of 5 did not converge"):
        eo.tradeoff(plant, [2], noise_gain=[0.35, 5])
    box = {"x": (1.9, 2.1)}
    proof = eo.certify(warned(FOLDED, [2], gain=[1]), box)
    assert proof.holds
    assert UNSTABLE in str(proof)
