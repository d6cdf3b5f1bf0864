import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ecoobs as eo

YEARS, NOISE = np.arange(7.0), eo.Noise(0.01, 0.3)


def cycle(order=""):
    rates = {"A": "40*pi*cos(2*pi*t)", "B": f"k*(lag(A, tau{order}) - B)"}
    return eo.Model.from_equations(rates, {"k": 5, "tau": 3})


def method_of_steps(rate, delay, start, times):
    pieces = []

    def x(t):
        return start if t <= 0 else pieces[min(int(t / delay), len(pieces) - 1)](t)

    for t in np.arange(0, times[-1], delay):
        span, options = (t, t + delay), dict(dense_output=True, rtol=1e-8, atol=1e-8)
        pieces.append(solve_ivp(lambda t, y: rate(t, y, x(t - delay)), span, x(t), **options).sol)
    return np.transpose([x(t) for t in times])


def blowflies(order=""):
    late = f"lag(N, 15{order})"
    return eo.Model.from_equations({"N": f"8*{late}*exp(-{late}/600) - 0.2*N"})


@pytest.mark.parametrize(
    ("make", "rate", "delay", "start", "times"),
    [
        (
            cycle,
            lambda t, x, late: [40 * np.pi * np.cos(2 * np.pi * t), 5 * (late[0] - x[1])],
            *(3, [100, 100], np.linspace(0, 10, 41)),
        ),
        (
            blowflies,
            lambda t, x, late: 8 * late[0] * np.exp(-late[0] / 600) - 0.2 * x,
            *(15, [100], np.arange(0.0, 90, 2)),
        ),
    ],
)
def test_the_order_that_is_advised_gives_the_right_value(make, rate, delay, start, times):
    true = method_of_steps(rate, delay, start, times)[-1]
    with pytest.warns(eo.EcoobsWarning, match="too quickly") as caught:
        wrong = eo.simulate(make(), times, 0, start).y[-1]
    (order,) = re.findall(r"as in lag\(\w, (?:tau|15)(, \d+)\)", str(caught[0].message))
    right = eo.simulate(make(order), times, 0, start).y[-1]
    assert np.abs(right - true).max() < 0.02 * np.ptp(true) < np.abs(wrong - true).max()


@pytest.mark.parametrize("late", ["lag(A, 10)", "max(lag(A, 10), 0)"])
def test_no_order_carries_a_large_pulse(late):
    model = eo.Model.from_equations({"A": "-1.5*A", "B": f"1.5*{late}"})
    with pytest.warns(eo.EcoobsWarning, match="No order.*as a map.*as a term"):
        eo.simulate(model.pulse({"A": "A + 20"}, times=[12]), [0, 40], 0, [10, 0] + [0] * 8)


def test_the_map_that_is_advised_keeps_the_total():
    rates = {"A": "A + h*(-1.5*A) + where(abs(t - 12) < h/2, 20, 0)", "B": "B + h*(1.5*lag(A, 10))"}
    model = eo.Model.from_equations(rates, {"h": 0.05}, dt=0.05)
    times, start = np.arange(41), {"A": 10, "B": 0, "A_past": 0}
    B = eo.simulate(model, times, 0, start).x[1]
    true = sum(n * -np.expm1(-1.5 * np.maximum(times - t, 0)) for n, t in [(10, 10), (20, 22)])
    assert B.min() == 0 and B[-1] == pytest.approx(30)
    assert_allclose(B, true, atol=0.15)


def counts():
    return pd.DataFrame({"A": 100.0, "B": 90.0}, YEARS)


START = dict(noise=NOISE, initial=[100, 100], initial_sd=0.01)
RUNS = {
    "two rows": lambda m: eo.simulate(m, [0, 6], 0, [100, 100]),
    "exact map": lambda m: eo.simulate(m.discretize(1, "exact"), YEARS, 0, [100, 100]),
    "survey": lambda m: eo.survey(m, YEARS, [100, 100], noise=NOISE),
    "trials": lambda m: eo.trials(m, YEARS, [100, 100], noise=NOISE, runs=3),
    "ekf": lambda m: eo.estimate(m, counts(), **START),
    "forecast": lambda m: eo.estimate(m, counts()[:1], **START).forecast([1.5]),
    "particle": lambda m: eo.estimate(m, counts(), "particle", particles=200, **START),
}


@pytest.mark.parametrize("run", RUNS)
def test_every_run_checks_the_chain_though_the_rows_miss_the_cycle(run):
    with pytest.warns(eo.EcoobsWarning, match=r"chain of order 8 that stands for lag\(A, tau\)"):
        RUNS[run](cycle())


@pytest.mark.parametrize("rate", [0.3, 0.9])
def test_a_smooth_model_gets_no_warning_however_noisy(rate):
    model = eo.Model.from_equations({"N": "r*N*(1 - lag(N, 2)/100)"}, {"r": rate})
    for times in (np.arange(0, 30, 0.25), np.arange(0, 30, 5)):
        found = eo.survey(model.observe(y="lag(N, 2)"), times, [50], noise=eo.Noise(0.2, 0.1))
        assert_allclose(found.states["N"].iloc[0], 50)
