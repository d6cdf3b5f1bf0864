import math

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.errors import ArgumentError

RICKER = eo.Model.from_equations(
    {"N": "N*exp(r*(1 - lag(N, tau)/K))"}, {"r": 0.5, "K": 100, "tau": 2}, dt=1
)


def recursion(history, steps):
    values, delay = list(history), len(history)
    for _ in range(steps):
        values.append(values[-1] * np.exp(0.5 * (1 - values[-delay] / 100)))
    return values[delay - 1 :]


@pytest.mark.parametrize(
    ("start", "history"),
    [
        ([10], [10, 10, 10]),
        ({"N": 10}, [10, 10, 10]),
        ({"N": 10, "N_past": 3}, [3, 3, 10]),
        ({"N": 10, "N_lag2": 3}, [3, 10, 10]),
        ({"N": 10, "N_past": lambda t: 10 + t}, [8, 9, 10]),
        ([10, 9, 8], [8, 9, 10]),
    ],
)
def test_a_map_is_exact_from_any_past(start, history):
    assert_allclose(eo.simulate(RICKER, range(21), 0, start).y[0], recursion(history, 20))


def test_the_delay_of_a_map_sets_its_states():
    longer = RICKER.with_params(tau=4)
    assert (longer.populations, longer.output_labels, longer.nstates) == (["N"], ["N"], 5)
    assert_allclose(eo.simulate(longer, range(9), 0, [10]).y[0], recursion([10] * 5, 8))
    for use in (
        lambda: RICKER.expose("tau"),
        lambda: eo.simulate(RICKER, [0, 1], params={"tau": 1}),
    ):
        with pytest.raises(ArgumentError, match="cannot vary"):
            use()


def test_a_lag_holds_the_state_before_a_pulse():
    x = eo.simulate(RICKER.pulse({"N": "N/2"}, every=1), range(6), 0, [10]).x
    assert_allclose(x[1, 1:], x[0, :-1])


def test_a_flow_follows_the_method_of_steps():
    model = eo.Model.from_equations({"x": "-lag(x, 1)"})
    times = np.linspace(0, 6, 25)
    true = sum((-1) ** k * np.maximum(times - k + 1, 0) ** k / math.factorial(k) for k in range(8))
    assert_allclose(eo.simulate(model, times, 0, [1]).y[0], true, atol=2e-3)
    # From the past of a pure oscillation, there is no kink to resolve.
    wave = eo.Model.from_equations({"x": "-lag(x, pi/2)"})
    run = eo.simulate(wave, times, 0, {"x": 1, "x_past": np.cos})
    assert_allclose(run.y[0], np.cos(times), atol=1e-6)


@pytest.mark.parametrize(
    ("order", "cycles"), [(1, 0.02), (2, 0.14), (4, 0.55), (8, 1.5), (16, 3.7)]
)
def test_the_chain_is_a_pade_approximant_with_the_error_in_the_manual(order, cycles):
    model = eo.Model.from_equations({"x": "u - x", "y": f"lag(x, 2, {order}) - y"}, inputs=["u"])
    s = 1j * np.pi * np.linspace(0.01, cycles, 9)
    found = eo.linearize(model.observe("y"))(s) * (s + 1) ** 2
    assert_allclose(found, np.exp(-2 * s), atol=0.01)
    if order > 1:
        assert_allclose(found, control.tf(*control.pade(2, order, order - 1))(s), atol=1e-9)


def test_hutchinsons_equation_loses_stability_at_half_pi():
    model = eo.Model.from_equations({"N": "N*(1 - lag(N, tau)/100)"}, {"tau": np.pi / 2})
    extinct, full = eo.equilibria(model)
    assert_allclose([extinct.states, full.states], [[0] * 9, [100] * 9])
    assert_allclose(full.eigenvalues[-1], 1j, atol=1e-9)
    run = eo.simulate(eo.monitor(model, eo.observer(model)), [0, 40], 0, [[50], [80]])
    assert_allclose(run.x[9, -1], run.x[0, -1], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "dt", "message"),
    [
        ("lag(N, 1.5)", 1, "whole number of steps"),
        ("lag(N, -1)", 1, "whole number of steps"),
        ("lag(N, -1)", 0, "must be positive"),
        ("lag(N, N)", 0, "numbers and parameters"),
        ("lag(r, 1)", 0, "Only a state"),
        ("lag(2*N, 1)", 0, "name of a state"),
        ("lag(N)", 0, "name of a state"),
        ("lag(N, 1, 2.5)", 0, "order"),
        ("lag(N, 1e9)", 1, "limit"),
    ],
)
def test_bad_lags(text, dt, message):
    with pytest.raises(ArgumentError, match=message):
        eo.Model.from_equations({"N": text}, {"r": 1}, dt=dt)


@pytest.mark.parametrize("order", [2, 5])
@pytest.mark.parametrize("position", [0, 1])
def test_the_states_of_a_linear_block_are_not_populations(order, position):
    model = eo.models.rosenzweig_macarthur().observe("prey")
    blocks = [control.ss(control.tf(*control.pade(0.5, order)), inputs=["prey"], outputs=["late"])]
    blocks.insert(position, model.with_params())
    late = eo.Model.from_iosys(control.interconnect(blocks, inplist=[], outlist=["late"]))
    x, own = eo.equilibrium(late).states, late.find_states(late.populations)
    assert_allclose(x[own], eo.equilibrium(model).states)
    assert_allclose(late.output(0, x, []), x[own][0])
    assert len(eo.equilibria(late)) == len(eo.equilibria(model))
    assert eo.observer(late, noise=eo.Noise(0.1, 0.1)).decay_rate > 0


@pytest.mark.parametrize("target", [60, 100, 130])
def test_an_integrator_can_rest_at_either_sign(target):
    stock = eo.Model.from_equations({"N": "N*(1 - N/100 - E)"}, inputs=["E"])
    integral = control.ss(0, [[1e-3, -1e-3]], 1, 0, inputs=["N", "target"], outputs=["E"])
    loop = control.interconnect([stock, integral], inplist=["target"], outlist=["N"])
    found = eo.equilibrium(loop, inputs=[target]).states
    assert_allclose(found, [target, 1 - target / 100], atol=1e-9)


def stocked(recruitment):
    model = eo.Model.from_equations({"N": "-0.1*N", "R": f"{recruitment} - 5*R"})
    return model.pulse({"N": "N + 100"}, times=[0])


def test_ripples_below_zero_are_named():
    times, start, noise = np.linspace(0, 1.5, 16), [1, 0.2], eo.Noise(0.05, 0.1)
    for run in (
        lambda: eo.simulate(stocked("lag(N, 1)"), times, 0, start),
        lambda: eo.survey(stocked("lag(N, 1)"), times, start, noise=noise),
        lambda: eo.trials(stocked("lag(N, 1)"), times, start, noise=noise, runs=5),
    ):
        with pytest.warns(eo.EcoobsWarning, match="R is off by.*as a map"):
            run()
    with pytest.raises(eo.EcoobsError, match="ripples.*as a map"):
        eo.simulate(stocked("sqrt(lag(N, 1))"), times, 0, start)
    # Here the error is small beside the range of R.
    with pytest.warns(eo.EcoobsWarning, match="R falls below zero.*ripples.*as a map"):
        eo.simulate(stocked("lag(N, 1) + 5*R"), np.linspace(0, 3, 31), 0, [0, 0])


def test_a_loop_takes_its_plants_past_by_name():
    loop = eo.monitor(RICKER, eo.observer(RICKER))
    run = eo.simulate(loop, range(6), 0, {"N": 30, "N_past": 10, "N_hat": 60})
    assert_allclose(run.states["N"], recursion([10, 10, 30], 5))


def test_a_fit_says_that_a_given_past_does_not_follow_the_delay():
    model = eo.Model.from_equations({"N": "-0.2*lag(N, tau, 1)"}, {"tau": 1})
    start, noise = {"N": 10, "N_past": lambda t: 10 + t}, eo.Noise(0, 0.01)
    counts = eo.survey(model, range(6), start, noise=noise).counts
    with pytest.warns(eo.EcoobsWarning, match="read once, for tau = 1"):
        found = eo.fit(model, counts, ["tau"], noise=noise, initial=start, initial_sd=0.01)
    assert found.params["tau"] == pytest.approx(1, abs=0.2)


def growth(dt=0, as_function=False):
    """N = 10 exp(t/20), as a flow or a map."""
    rate = math.exp(0.05) if dt else 0.05
    if as_function:
        return eo.Model(lambda t, x, u, p: rate * x, states=["N"], params={"d": 14}, dt=dt)
    return eo.Model.from_equations({"N": f"{rate}*N"}, {"d": 14}, dt=dt)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("dt", [0, 1])
def test_a_delayed_count_is_taken_as_it_is_written(dt, as_function):
    model, times = growth(dt, as_function).observe("N", y="lag(N, d)/2"), np.arange(30)
    start = {"N": 10, "N_past": lambda t: 10 * math.exp(t / 20)}
    for delay in (14, 3):
        run = eo.simulate(model.with_params(d=delay), times, 0, start)
        assert_allclose(run.outputs["y"], 5 * np.exp((times - delay) / 20), rtol=1e-6)
    assert model.observe("y").nstates == model.nstates
    assert model.with_defaults(initial=start).observe("N").defaults == {"initial": {"N": 10}}


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("dt", [0, 1])
def test_a_pulse_reads_a_lag(dt, as_function):
    model = growth(dt, as_function).pulse({"N": "N - lag(N, 4)/2"}, times=[6])
    run = eo.simulate(model, [0, 6, 7], 0, {"N": 10, "N_past": lambda t: 10 * math.exp(t / 20)})
    assert run.x[0, -1] == pytest.approx(10 * math.exp(0.35) - 5 * math.exp(0.15), rel=1e-6)


def test_the_delay_of_a_count_can_be_fitted():
    model, times = growth().observe("N", y="lag(N, d)"), np.arange(20.0, 60, 4)
    counts = pd.DataFrame({"N": np.exp(times / 20), "y": np.exp((times - 9) / 20)}, times)
    counts.loc[0] = 1, np.nan
    start = dict(noise=eo.Noise(0, 0.05), initial=[1], initial_sd=0)
    found = eo.fit(model, counts, ["d"], fit_noise=False, starts=1, **start)
    assert found.params["d"] == pytest.approx(9, abs=0.02)


def test_a_lag_in_an_output_is_checked_like_any_other():
    with pytest.raises(ArgumentError, match="Unknown name") as error:
        RICKER.observe(y="N_lag")
    assert "N_lag1" not in str(error.value)
    assert RICKER.observe(y="N_lag2").output(0, [1, 2, 3], []) == 3
    for make, message in [
        (lambda: growth(1).expose("d").observe(y="lag(N, d)"), "cannot vary"),
        (lambda: growth().observe(y="lag(d, 1)"), "Only a state"),
        (lambda: RICKER.with_defaults(initial={"N_past": 1}).observe(y="lag(N, 5)"), "lag first"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            make()


def test_sensors_are_ranked_without_the_lags_of_other_outputs():
    model = eo.models.prey_predator()
    late = model.observe(y=f"lag({model.populations[0]}, 2)")
    pd.testing.assert_frame_equal(eo.rank_sensors(late), eo.rank_sensors(model))
