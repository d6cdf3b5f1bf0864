"""Gains along an orbit, against plain NumPy runs and closed forms."""

import pickle

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo
from benchmarks import orbits

equations = eo.Model.from_equations
BEETLE = eo.models.flour_beetle()
CHAOS = eo.simulate(BEETLE, np.arange(0, 600, 2), initial_state=[250, 5, 100])
CYCLING = orbits.CASES["Rosenzweig-MacArthur, K = 20"]
CYCLE = eo.simulate(CYCLING.model, CYCLING.times, initial_state=CYCLING.start)


def beetle_step(x):
    larvae, pupae, adults = x
    eggs = 10.45 * adults * np.exp(-0.01731 * larvae - 0.0131 * adults)
    return np.array([eggs, 0.8 * larvae, pupae * np.exp(-0.35 * adults) + 0.04 * adults])


@pytest.mark.parametrize("counted", ["larvae", "adults"])
def test_the_chaotic_beetle_is_followed_at_the_reported_rate(counted):
    plant, row = BEETLE.observe(counted), BEETLE.state_index[counted]
    obs = pickle.loads(pickle.dumps(eo.observer(plant, along=CHAOS, scale="log")))
    random = np.random.default_rng(1)
    x = random.uniform(10, 100, (3, 500))
    for _ in range(100):
        x = beetle_step(x)
    z = x * 3 ** random.uniform(-1, 1, x.shape)
    for _ in range(200):
        x, z = beetle_step(x), beetle_step(z) * (x[row] / z[row]) ** obs.gain
    assert (np.abs(z / x - 1).max(axis=0) < 1e-6).mean() >= 0.95

    e, growth = random.normal(size=x.shape), []
    for _ in range(300):
        z = x * np.exp(1e-7 * e / np.linalg.norm(e, axis=0))
        x, z = beetle_step(x), beetle_step(z) * (x[row] / z[row]) ** obs.gain
        e = np.log(z / x)
        growth.append(np.log(np.linalg.norm(e, axis=0) / 1e-7))
    assert obs.decay_rate == pytest.approx(-np.mean(growth[50:]) / plant.dt, rel=0.05)

    assert eo.basin(plant, obs, dict.fromkeys(plant.state_labels, (5, 100)), 100).fraction >= 0.95
    counts = pd.DataFrame({counted: CHAOS.x[row]}, CHAOS.t)
    assert_allclose(eo.estimate(plant, counts, obs).states.iloc[-1], CHAOS.x[:, -1], rtol=1e-6)
    assert "along the orbit" in str(obs)


@pytest.mark.parametrize(("counted", "scale"), [("predator", "log"), ("prey", "linear")])
def test_a_limit_cycle_is_followed(counted, scale):
    plant = CYCLING.model.observe(counted)
    obs = eo.observer(plant, along=CYCLE, scale=scale)
    assert orbits.share(orbits.with_observer(plant, obs, CYCLING.times), CYCLING, 3, 20) >= 0.95


@pytest.mark.parametrize(
    ("season", "mean"), [("1 + 0.8*sin(t)", 1), ("where(t - floor(t) < 0.002, 400, 0)", 0.8)]
)
def test_the_decay_rate_on_a_seasonal_cycle_is_the_floquet_exponent(season, mean):
    # The log error follows e' = -(N + K) e, and N averages to the mean growth rate.
    plant = equations({"N": f"N*({season} - N)"})
    run = eo.simulate(plant, np.linspace(0, 20, 11), initial_state=[1])
    obs = eo.observer(plant, along=run, gain=[0.5], scale="log")
    assert obs.decay_rate == pytest.approx(mean + 0.5, rel=0.01)


def test_forcing_may_come_through_an_input_and_a_change_is_recovered():
    plant = equations({"N": "N*(u - c*N)"}, {"c": 1}, {"u": 1}).disturb(c=eo.Constant())
    times = np.linspace(0, 150, 751)
    u = 1 + 0.8 * np.sin(times)
    obs = eo.observer(plant, along=eo.simulate(plant, times, u, {"N": 1}), scale="log")
    run = eo.simulate(eo.monitor(plant, obs), times, u, [[1, -0.3], [3, 0]])
    assert_allclose(run.x[2:, -1], run.x[:2, -1], rtol=1e-4)
    with pytest.raises(eo.EcoobsError, match="too short"):
        eo.observer(plant, along=eo.simulate(plant, times[:20], u[:20], {"N": 1}))


def test_a_cascade_keeps_its_blocks_apart():
    plant = equations({"a": "a*exp(2.3*(1 - a))", "b": "b*exp(2.3*(1 - b) - 0.2*a)"}, dt=1)
    run = eo.simulate(plant, np.arange(100), initial_state=[0.5, 0.3])
    obs = eo.observer(plant, along=run, scale="log", cascade=True)
    assert obs.gain[0, 1] == obs.gain[1, 0] == 0
    assert obs.decay_rate > 0


def test_a_gain_that_fails_warns_and_a_search_that_fails_raises():
    plant = equations({"a": "a*exp(3*(1 - a))", "b": "0.5*b + 1"}, dt=1)
    run = eo.simulate(plant, np.arange(100), initial_state=[0.5, 1])
    with pytest.warns(eo.EcoobsWarning, match="converged from 0 of"):
        assert eo.observer(plant.observe("a"), along=run, gain=[0, 0]).decay_rate < 0
    with pytest.raises(eo.EcoobsError, match="No constant gain was found"):
        eo.observer(plant.observe("b"), along=run, scale="log")


def test_a_run_of_python_control_or_of_a_loop_will_do():
    plant = CYCLING.model.observe("prey")
    loop = eo.monitor(plant, eo.observer(plant))
    rates = [
        eo.observer(plant, along=run, gain=[1, -0.3], scale="log").decay_rate
        for run in (
            CYCLE,
            control.input_output_response(plant, CYCLING.times, 0, CYCLING.start),
            eo.simulate(loop, [0, 100], 0, [CYCLING.start, CYCLING.start]),
        )
    ]
    assert_allclose(rates, rates[0], rtol=0.02)


@pytest.mark.parametrize(
    ("plant", "keywords", "message"),
    [
        (BEETLE.with_params(b=10.4), {"along": CHAOS}, "no orbit of this plant: from its state"),
        (CYCLING.model.with_params(K=22), {"along": CYCLE}, "no orbit of this plant: from its"),
        (BEETLE, {"along": CYCLE}, "no orbit of this plant: it has no state larvae"),
        (BEETLE, {"along": CHAOS.x}, "must be a run"),
        (BEETLE, {"along": CHAOS, "poles": [0, 0, 0]}, "leave out poles="),
        (BEETLE, {"along": CHAOS, "at": [1, 1, 1]}, "leave out at="),
        (
            CYCLING.model,
            {"along": eo.simulate(CYCLING.model, [0, 9], 0, [1, 0]), "scale": "log"},
            "predator is 0 on the orbit",
        ),
    ],
)
def test_what_is_no_orbit_is_refused(plant, keywords, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.observer(plant, **keywords)


def test_the_warning_at_an_unstable_point_names_the_way_out():
    for scale in ("linear", "log"):
        with pytest.warns(eo.EcoobsWarning, match='along=, with scale="log"'):
            eo.observer(BEETLE.observe("adults"), scale=scale)
