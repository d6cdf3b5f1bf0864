import control
import numpy as np
import pytest

import ecoobs as eo

CHEMOSTAT = {"s": "0.3*(10-s) - 2*x*s/(0.1+s)", "x": "x*(s/(0.1+s) - 0.3)"}
CYCLE = {"x": "x*(1 - y)", "y": "y*(x - 1)"}


def discretized(equations, *scheme):
    return eo.Model.from_equations(equations).discretize(*scheme)


@pytest.mark.parametrize(
    ("equations", "scheme", "start", "end"),
    [
        (CHEMOSTAT, (1, "rk4", 10), [5, 1], 10),
        ({"N": "2.8*N*(1 - N)"}, (1, "euler"), [0.9], 30),  # chaos that the flow has not
        ({"N": "N*(0.1 - 1.25*(0.77 <= mod(t, 1) < 0.85))"}, (1, "euler"), [100], 10),
        ({"N": "0.5*N"}, (1, "euler"), [1], 20),  # each step is only 9 % short
        (CYCLE, (0.1, "euler"), [1.2, 1], 40),
    ],
)
@pytest.mark.parametrize("every_step", [True, False])
def test_a_gross_error_is_warned_of(equations, scheme, start, end, every_step):
    times = np.linspace(0, end, round(end / scheme[0]) + 1 if every_step else 2)
    with pytest.warns(eo.EcoobsWarning, match=r'too long for.*"exact"'):
        eo.simulate(discretized(equations, *scheme), times, 0, start)


@pytest.mark.parametrize(
    ("equations", "scheme", "start"),
    [
        (CHEMOSTAT, (1, "rk4", 100), [5, 1]),
        (CYCLE, (0.25, "rk4"), [2, 1]),
        ({"N": "N*(1 - N)"}, (0.25, "euler"), [0.01]),
        ({"a": "-a", "b": "a - b", "c": "b - c"}, (0.25, "euler"), [1, 0, 0]),
    ],
)
def test_the_usual_error_of_a_scheme_is_not(equations, scheme, start):
    run = eo.simulate(discretized(equations, *scheme), np.arange(0, 200, scheme[0]), 0, start)
    assert np.isfinite(run.x).all()


def test_a_model_within_a_loop_is_checked_under_its_own_inputs():
    plant = eo.Model.from_equations({"N": "N*(1 - N) - E*N"}, inputs=["E"]).discretize(0.25)
    rule = control.ss([], [], [], 6, inputs=["N"], outputs=["E"], dt=0.25)
    loop = control.interconnect([rule, plant], inplist=[], outlist=["N"])
    with pytest.warns(eo.EcoobsWarning, match="N goes from 0.8 to -0.12"):
        eo.simulate(loop, [0, 0.25], 0, [0.8])


def test_a_run_that_blows_up_names_the_exact_map():
    with pytest.raises(eo.EcoobsError, match=r'no longer finite.*"exact"'):
        eo.simulate(discretized({"N": "4*N*(1 - N)"}, 1), range(50), 0, [0.5])
