"""Functions written with `math`, `min`, `max` and arrays of floats, against their plain calls."""

import functools
import math
from math import exp, pi
from math import sin as sine

import numpy as np
import pytest
from numpy import zeros
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.graph.frontend import substitutes
from ecoobs.graph.frontend.lowering import lower

POINTS = np.array([[0.7, 1.9], [-1.3, 0.4], [2.5, -0.2]])
calls = 0


def filled(x, make):
    dx = make()
    dx[0] = x[1] * x[0]
    dx[1] += 3
    dx *= x
    return dx


def power(x, n):
    return exp(x) if n == 0 else x * power(x, n - 1)


def converted(x):
    x = np.asarray(x, dtype=float)
    return np.array([x[0] * x[1], 1], float) * np.array([2, 3], dtype=float)


class Growth:
    rate = 0.3

    def update(self, t, x, u, params, scale=2.0):
        return [scale * math.exp(self.rate * each) for each in x]


def assert_same(model, function):
    for x in POINTS:
        assert_allclose(model.dynamics(0, x, []), np.ravel(function(x.copy())), rtol=1e-13)
        columns = [np.ravel(function(x + h)) - np.ravel(function(x - h)) for h in 1e-6 * np.eye(2)]
        assert_allclose(model.linearize(x).A, np.transpose(columns) / 2e-6, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: [
            math.exp(x[0]) * math.e,
            sine(pi * x[1]) + math.floor(2.5) * [1, 2][math.ceil(0.2)],
        ],
        lambda x: [math.log(x[0] ** 2, 3), math.hypot(x[0], x[1], 2) + math.hypot(x[0])],
        lambda x: [max(x[0], 0) ** 2, min(1, x[0], x[1])],
        lambda x: [max(x) + max(1, 2), min(each**2 for each in x)],
        lambda x: filled(x, lambda: np.zeros(2)),
        lambda x: filled(x, lambda: zeros(2) + np.ones(2) * np.full(2, 0.5) @ np.eye(2)),
        lambda x: [power(x[0], 3), math.exp(x[1])],
        converted,
    ],
)
def test_they_are_traced_with_no_warning(function):
    model = eo.Model(lambda t, x, u, p: function(x), states=2)
    assert lower(model).graph.is_traced
    assert_same(model, function)


@pytest.mark.parametrize("function", [Growth().update, functools.partial(Growth().update, scale=5)])
def test_methods_and_partial_functions_are_traced(function):
    assert_same(eo.Model(function, states=2), lambda x: function(0, x, [], {}))


@pytest.mark.parametrize("name", sorted(substitutes._MATH))
def test_each_function_is_that_of_math(name):
    function, count = getattr(math, name), 2 if name in ("atan2", "pow", "hypot") else 1
    model = eo.Model(lambda t, x, u, p: [function(*(x + 0.05))] * count, states=count)
    for x in np.array([[0.3, 1.7], [0.9, -2.0]])[:, :count]:
        assert_allclose(model.dynamics(0, x, []), function(*(x + 0.05)), rtol=1e-14)


def test_min_and_max_treat_nan_as_python_does():
    def update(t, x, u, p):
        return [max(0.5, np.log(x[0] + 0.5)), min(np.sqrt(x[0] + 0.5), x[1])]

    graph = lower(eo.Model(update, states=2)).graph
    assert_allclose(graph.update(0, [-1, 2], (), ())[0], [0.5, np.nan])


def test_max_does_not_hide_an_error_of_math():
    model = eo.Model(lambda t, x, u, p: max(0, x[0] + 2 * math.log(8 - x[0])), states=1, dt=1)
    with pytest.raises(eo.EcoobsError, match="t = 1.*domain"):
        eo.simulate(model, [0, 1], 0, 9)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, u: math.sqrt(max(x - 20, 0)),
        lambda x, u: max(x - 20, 0) ** 0.7,
        lambda x, u: math.pow(u * x, 0.7),
    ],
)
def test_a_root_of_zero_keeps_its_slope(loss):
    with pytest.warns(eo.EcoobsWarning, match="no slope"):
        model = eo.Model(lambda t, x, u, p: x * (1 - x / 10) - loss(*x, *u), states=1, inputs=1)
    assert_allclose(eo.equilibrium(model).states, [10])
    assert_allclose(model.linearize([10], 0).A, [[-1]], rtol=1e-7)


def test_what_a_function_sets_up_once_holds_plain_numbers():
    class Lazy:
        gain = None

        def update(self, t, x, u, p):
            survival = math.exp(-x[0])
            if self.gain is None:
                self.gain = np.zeros(1)
                self.gain[0] = p["a"]
            return survival * self.gain

    lazy = Lazy()
    model = eo.Model(lazy.update, states=1, params={"a": 2.0}, dt=1)
    assert eo.simulate(model, [0, 1], 0, 1).x[0, 1] == pytest.approx(2 / math.e)
    assert type(lazy.gain) is np.ndarray and lazy.gain.tolist() == [2]


def test_a_function_that_catches_an_error_of_math_is_called_as_it_is():
    def guarded(function, x):
        try:
            return function(x)
        except ValueError:
            return 7

    with pytest.warns(eo.EcoobsWarning, match="cannot be traced"):
        model = eo.Model(lambda t, x, u, p: guarded(math.sqrt, x[0]), states=1)
    assert model.dynamics(0, [-1], []) == 7


def test_functions_that_assign_outside_themselves_are_called_as_they_are():
    own = 0

    def counts_globally(t, x, u, p):
        global calls
        calls += 1
        return math.exp(x[0])

    def counts_locally(t, x, u, p):
        nonlocal own
        own += 1
        return math.exp(x[0])

    for function in (counts_globally, counts_locally):
        with pytest.warns(eo.EcoobsWarning, match="cannot be traced"):
            model = eo.Model(function, states=1)
        before = calls + own
        model.dynamics(0, [1], [])
        assert calls + own > before


def test_an_array_of_integers_still_truncates():
    with pytest.warns(eo.EcoobsWarning, match="cannot be traced"):
        model = eo.Model(lambda t, x, u, p: np.array([x[0]], dtype=int), states=1)
    assert model.dynamics(0, [2.7], []) == 2


def test_the_users_own_names_are_kept_and_a_change_is_not_missed():
    rate, max = [1.0], lambda a, b: a + b
    model = eo.Model(lambda t, x, u, p: max(rate[0], math.exp(x[0])), states=1, dt=1)
    for rate[0] in (1.0, 3.0):
        assert eo.simulate(model, [0, 1], 0, 1).x[0, 1] == pytest.approx(rate[0] + math.e)
    assert globals()["math"].__name__ == "math" and type(zeros(1)) is np.ndarray
