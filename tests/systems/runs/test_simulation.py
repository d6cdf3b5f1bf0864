import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo

T = np.array([0.0, 1, 2])
SUMS = eo.Model.from_equations({"x": "v", "y": "w"}, inputs=["v", "w"])


@pytest.mark.parametrize(
    "inputs",
    [
        [T, 3],
        np.array([T, [3, 3, 3]]),
        {"w": 3, "v": T},
        pd.DataFrame({"w": 3, "v": T}),
        [pd.Series(T), [3]],
    ],
)
def test_forms_of_inputs(inputs):
    assert_allclose(eo.simulate(SUMS, T, inputs).x, [T**2 / 2, 3 * T], rtol=1e-7)


@pytest.mark.parametrize("inputs", [T, list(T), [T], T[None], pd.Series(T), [pd.Series(T)]])
def test_forms_of_one_input(inputs):
    assert_allclose(eo.simulate(control.tf(1, [1, 0]), T, inputs).outputs, T**2 / 2, rtol=1e-7)


@pytest.mark.parametrize(
    "start", [[1, 2], [[1], [2]], {"y": 2, "x": 1}, pd.Series({"y": 2, "x": 1}), [{"x": 1}, 2]]
)
def test_forms_of_the_initial_state(start):
    assert eo.simulate(SUMS, T, 0, start).x[:, 0].tolist() == [1, 2]


@pytest.mark.parametrize("dt", [0, 0.25, True])
def test_a_linear_system_is_that_of_forced_response(dt):
    random, times = np.random.default_rng(0), np.arange(40) / 4
    system = control.ss(*random.uniform(-0.4, 0.4, (4, 3, 3)), dt)
    u, start = random.normal(size=(3, 40)), random.normal(size=3)
    expected = control.forced_response(system, times, u, start)
    run = eo.simulate(system, times, u, start, rtol=1e-12)
    assert_allclose(run.outputs, expected.outputs, atol=1e-8 if dt == 0 else 1e-12)
    assert run.output_labels == expected.output_labels


def test_a_map_holds_its_inputs_over_skipped_steps():
    model = eo.Model.from_equations({"x": "x + u", "clock": "t"}, inputs=["u"], dt=0.5)
    run = eo.simulate(model, [10, 11, 10_010, 25_000], [1, 2, 3, 4], [0, 0])
    assert run.x.tolist() == [[0, 2, 39_998, 129_938], [0, 10.5, 10_009.5, 24_999.5]]


def test_a_map_is_not_blamed_for_the_step_after_the_last():
    model = eo.Model.from_equations({"x": "1/(x - 1)"}, dt=1)
    assert eo.simulate(model, [0, 1], 0, 2).x.tolist() == [[2, 1]]


def test_the_response_of_a_system_with_no_inputs():
    run = eo.simulate(eo.models.prey_predator().observe("prey"), T, 0, [1, 2])
    assert isinstance(run, control.TimeResponseData)
    assert list(run.to_pandas()) == ["time", "prey", "predator"]
    assert run.states["predator"][0] == 2
    assert_allclose(run.plot().lines[0, 0][0].get_ydata(), run.x[0])


def test_params_last_for_one_run():
    model = eo.Model.from_equations({"x": "r*x"}, {"r": 2}, dt=1)
    assert eo.simulate(model, T, 0, 1, params={"r": 3}).x[0, -1] == 9
    assert eo.simulate(model, T, 0, 1).x[0, -1] == 4


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"timepts": 10}, "sequence of times"),
        ({"timepts": [0, 2, 1]}, "1 follows 2"),
        ({"timepts": [0, np.inf]}, "finite"),
        ({"inputs": [1, 2, 3]}, "3 rows.*2 inputs"),
        ({"inputs": [[1, 2], 1]}, "each of the 3 times"),
        ({"inputs": {"v": 1}}, "no value for w"),
        ({"inputs": {"v": 1, "W": 1}}, "Did you mean 'w'"),
        ({"inputs": np.sin}, "real numbers"),
        ({"initial_state": {"x": 1}}, "no value for y"),
        ({"initial_state": [1, np.nan]}, "finite"),
        ({"initial_state": [1, 2j]}, "real numbers"),
        ({"params": {"r": 1}}, "Unknown parameter 'r'"),
        ({"params": np.ones(2)}, "dict of names"),
        ({"rtol": 0}, "rtol must be between"),
        ({"atol": 0}, "atol must be positive"),
        ({"system": eo.models.leslie(), "timepts": [0, 0.5]}, "whole steps"),
        ({"system": eo.models.leslie(), "timepts": [0, 1e9]}, "limit is 1e8"),
        ({"system": eo.models.leslie(), "inputs": [1, 1, 1]}, "initial_state="),
        ({"system": eo.models.leslie()}, "nothing happens"),
        ({"system": control.ss(1, 1, 1, 0, True), "timepts": [0, 2, 6]}, "equally spaced"),
        ({"system": control.nlsys(lambda t, x, u, p: u, states=1), "inputs": 1}, "inputs="),
        ({"system": SUMS.observe(z="log(1 - t)")}, "z is -inf at t = 1"),
    ],
)
def test_refusal(keywords, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.simulate(**{"system": SUMS, "timepts": T, **keywords})


def test_inputs_as_a_list_of_vectors():
    system = control.ss(-np.eye(5), np.eye(5), np.eye(5), 0)
    times = np.arange(6.0)
    for inputs in ([[1, 2, 3, 4], 5], [[times, -times], [1, 2], times], [np.ones((5, 6))]):
        expected = control.input_output_response(system, times, inputs)
        assert_allclose(eo.simulate(system, times, inputs).u, expected.u)
    # Three values for three times are a vector too, if nothing else makes five inputs.
    assert eo.simulate(system, T, [[1, 2, 3], [4, 5]]).u[:, 1].tolist() == [1, 2, 3, 4, 5]


def by_get(t, x, u, params):
    return params.get("mass", 1) * x


def by_defaults(t, x, u, params):
    return ({"mass": 1} | params)["mass"] * x


def by_keywords(t, x, u, params):
    return (lambda mass=1, **others: mass * x)(**params)


@pytest.mark.parametrize("update", [by_get, by_defaults, by_keywords])
@pytest.mark.parametrize("kind", ["nlsys", "Model", "loop"])
def test_a_parameter_that_only_the_function_knows(update, kind):
    build = eo.Model if kind == "Model" else control.nlsys
    system = build(update, states=1, inputs=1, outputs=1, dt=1)
    if kind == "loop":
        system = control.feedback(system, 1)
    assert eo.simulate(system, T, 0, 1, params={"mass": 3}).x[0, -1] == 9
    assert eo.simulate(system, T, 0, 1).x[0, -1] == 1
    with pytest.raises(eo.EcoobsError, match="Unknown parameter 'mas'"):
        eo.simulate(system, T, 0, 1, params={"mas": 3})


def test_a_parameter_that_is_read_on_one_branch():
    def update(t, x, u, params):
        return x * params.get("mass", 1) if 6.5 < t < 7.5 else x

    system = control.nlsys(update, states=1, inputs=0, dt=1)
    with pytest.raises(eo.EcoobsError, match="Did you mean 'mass'"):
        eo.simulate(system, range(9), 0, 1, params={"mas": 3})
    with pytest.warns(eo.EcoobsWarning):
        assert eo.simulate(system, range(9), 0, 1, params={"mass": 3}).x[0, -1] == 3


@pytest.mark.filterwarnings("ignore::ecoobs.EcoobsWarning")
@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("after", ["nested", "rounding", "comparing"])
def test_an_exception_in_a_block_is_reported_promptly(dt, after):
    calls, inner = [], eo.Model.from_equations({"z": "-z"})

    def sensor(t, x, u, params):
        calls.append(t)
        if 7.3 < t < 49:
            raise RuntimeError("flat battery")
        return 1

    update = {
        "nested": lambda t, x, u, params: inner.dynamics(t, [float(x[0])], []) + u,
        "rounding": lambda t, x, u, params: int(u[0]) - x,
        "comparing": lambda t, x, u, params: np.where(u > 0, 1, 0) - x,
    }[after]
    blocks = [
        control.nlsys(None, sensor, inputs=0, outputs="y", dt=dt),
        control.nlsys(update, states=1, inputs="y", outputs="x", dt=dt),
    ]
    loop = control.interconnect(blocks, inplist=[], outlist=["x"])
    with pytest.raises(eo.EcoobsError, match="RuntimeError: flat battery") as caught:
        eo.simulate(loop, range(51), 0, 1)
    assert type(caught.value.__cause__) is RuntimeError
    assert "finite" not in str(caught.value)
    assert len(calls) < 20_000
