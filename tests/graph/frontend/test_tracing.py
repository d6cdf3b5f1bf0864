import math
from dataclasses import dataclass

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.frontend.program import OPERATIONS

A = np.array([[1.0, -2], [3, 0.5]])


def unpacked(x):
    hare, lynx = x
    return hare * lynx, -lynx


def in_place(x):
    x *= 2
    x[0] += x[1]
    return x


def filled(x, make=np.zeros_like):
    dx = make(x)
    dx[0], dx[1] = x[1], -(x[0] ** 2)
    return dx


def guarded(x):
    try:
        return x if x[0] > 1e9 else -x
    except:  # noqa: E722
        return -x


TRACEABLE = [
    unpacked,
    in_place,
    filled,
    lambda x: x * x.sum() + x.max() - x.mean() + np.prod(x),
    lambda x: A @ x + x @ A + A.dot(x) + np.dot(A, x),
    lambda x: np.outer(x, x).sum() * x,
    lambda x: np.where((x > 0) & ~(x > 1), x**2, 2**x),
    lambda x: np.clip(x, a_min=0, a_max=1) + x.clip(max=0.5),
    lambda x: np.exp([x[0], x[1]]) * np.linalg.norm(x),
    lambda x: np.r_[x[1], np.cumsum(x)[1:]] + np.roll(x, 1),
    lambda x: np.array([[abs(x[0]) % 0.3], [7 // x[1]]]),
]
UNTRACEABLE = [
    (lambda x: [math.gamma(x[0]), x[1]], "plain float"),
    (lambda x: [float(x[0]), x[1]], "plain float"),
    (lambda x: filled(x, lambda x: np.linspace(0, 1, 2)), "array of floats"),
    (lambda x: x**2 if x[0] > 0 else -x, "branches"),
    (lambda x: [max(x[0], 0, key=abs) ** 2, x[1]], "branches"),
    (lambda x: np.interp(x, [-9, 0, 9], [1, 0, 4]), "numpy.interp"),
    (lambda x: np.linalg.solve(A, x), "numpy.linalg.solve"),
    (lambda x: x * isinstance(x[0], float), "disagrees"),
    (guarded, "branches"),
]


def or_zero(table, key):
    try:
        return table[key]
    except KeyError:
        return 0


def by_name(x):
    named = pd.Series(x, ["hare", "lynx"]) * pd.Series({"lynx": 2, "hare": 3})
    return [named["hare"] * named.lynx, named["lynx"]]


def check(model, function):
    for x in np.array([[0.7, 1.9], [-1.3, 0.4]]):
        assert_allclose(model.dynamics(0, x, []), np.ravel(function(x.copy())), rtol=1e-13)
        columns = [np.ravel(function(x + h)) - np.ravel(function(x - h)) for h in 1e-6 * np.eye(2)]
        assert_allclose(model.linearize(x).A, np.transpose(columns) / 2e-6, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("function", TRACEABLE)
def test_traced_with_no_warning(function):
    check(eo.Model(lambda t, x, u, p: function(x), states=2), function)


@pytest.mark.parametrize(("function", "cause"), UNTRACEABLE)
def test_fallback_warns_once_and_is_right(function, cause):
    with pytest.warns(eo.EcoobsWarning, match=cause) as caught:
        model = eo.Model(lambda t, x, u, p: function(x), states=2)
    assert [each.filename for each in caught] == [__file__]
    check(model.observe("x[0]"), function)


@pytest.mark.parametrize("name", sorted(set(OPERATIONS) - {"where"}))
def test_each_operation_is_that_of_numpy(name):
    ufunc = getattr(np, name)
    system = control.nlsys(None, lambda t, x, u, p: ufunc(*u), inputs=ufunc.nin, outputs=1)
    numbers = [-2.5, -1, -0.1, 0, 0.1, 0.3, 1, 7]
    points = np.array(np.meshgrid(*[numbers] * ufunc.nin)).reshape(ufunc.nin, -1)
    with np.errstate(all="ignore"):
        expected = ufunc(*points).astype(float)
    (found,) = lower(system).graph.output.sweep(0, (), points.T, ())
    finite = np.isfinite(expected)
    assert np.array_equal(np.isfinite(found[:, 0]), finite)
    assert_allclose(found[finite, 0], expected[finite], rtol=1e-14)


@pytest.mark.parametrize(
    "catch",
    [
        lambda t: {1991: 5}.get(t, 0),
        lambda t: 5 * (t in {1991}),
        lambda t: {1990: 0, 1991: 5, 1992: 0}[int(t)],
        lambda t: [0, 5, 0][int(t) - 1990],
        lambda t: {"1991": 5}.get(f"{t:.0f}", 0),
        lambda t: {"1991": 5}.get(str(math.floor(t)), 0),
        lambda t: pd.Series({1991: 5, 1995: 2}).get(t, 0),
        lambda t: pd.Series([5], range(1991, 1992)).get(t, 0),
        lambda t: or_zero(pd.Series({1991: 5, 1995: 2}).loc, t),
        lambda t: or_zero(pd.DataFrame({"catch": {1991: 5, 1995: 2}}).loc, (t, "catch")),
        lambda t: or_zero(pd.DataFrame({"catch": [5]}, range(1991, 1992)).at, (t, "catch")),
        lambda t: 5 * (math.floor(t) & 1),
        # The trace of these is wrong only in that year.
        lambda t: 5 * np.isscalar(t) * (t == 1991),
        lambda t: 5 * np.add(t == 1991, t == 1991),
        lambda t: 5 * np.isscalar(t) * (t > 1990.5) * (t < 1991.5),
    ],
)
def test_a_table_by_year_is_read(catch):
    with pytest.warns(eo.EcoobsWarning, match="cannot be traced"):
        model = eo.Model(lambda t, x, u, p: x - catch(t), states=1, dt=1)
    assert eo.simulate(model, [1990, 1991, 1992], 0, 20).x.tolist() == [[20, 20, 15]]


def test_states_in_a_series_are_traced():
    check(eo.Model(lambda t, x, u, p: by_name(x), states=2), by_name)


@pytest.mark.parametrize("wrap", [lambda share: share, list])
def test_nan_to_num_is_not_dropped(wrap):
    def update(t, x, u, p):
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(wrap(x / x.sum())) + 1

    with pytest.warns(eo.EcoobsWarning, match="cannot be traced"):
        model = eo.Model(update, states=2, dt=1)
    assert eo.simulate(model, [0, 1, 2], 0, [0, 0]).x[0].tolist() == [0, 1, 1.5]


def test_terms_that_cancel_at_zero_are_traced():
    shift = np.array([0.1, 0.7])
    model = eo.Model(lambda t, x, u, p: (A / 3) @ (x + shift) - A @ shift / 3, states=2)
    assert lower(model).graph.is_traced


def test_a_changed_closure_is_not_missed():
    rate = [1.0]
    model = eo.Model(lambda t, x, u, p: rate[0] * x, states=1, dt=1)
    assert eo.simulate(model, [0, 1], 0, 1).x[0, 1] == 1
    rate[0] = 3
    assert eo.simulate(model, [0, 1], 0, 1).x[0, 1] == 3


def test_parameters_that_count_choose_or_are_arrays():
    def update(t, x, u, p):
        for _ in range(p["n"]):
            x = p["A"] @ x
        return x * p["r"] if p["kind"] == "grow" else -x

    model = eo.Model(update, states=2, params={"n": 2, "A": A, "r": 2.0, "kind": "grow"})
    assert_allclose(model.linearize([1, 1]).A, 2 * A @ A)
    assert_allclose(model.with_params(n=np.int64(1), A=A.T).linearize([1, 1]).A, 2 * A.T)
    assert_allclose(model.with_params(kind="other").linearize([1, 1]).A, -A @ A)
    assert_allclose(model.expose("r").linearize([1, 0], 5).B, (A @ A)[:, :1])


def test_changing_a_parameter_rebuilds_nothing():
    model = eo.Model(lambda t, x, u, p: p["r"] * x, states=1, params={"r": 1})
    assert lower(model.with_params(r=2.5)).graph is lower(model).graph


def test_parameters_of_an_untraced_function_can_change_and_vary():
    with pytest.warns(eo.EcoobsWarning):
        model = eo.Model(
            lambda t, x, u, p: -np.exp(float(p["r"] * x[0])), states=1, params={"r": 1}
        )
    assert_allclose(model.with_params(r=2).dynamics(0, [1], []), -math.exp(2))
    slopes = model.disturb(r=eo.Constant()).linearize([2, 0]).A
    assert_allclose(slopes, [[-math.exp(2), -2 * math.exp(2)], [0, 0]], rtol=1e-8)


def test_an_untraced_object_need_not_be_hashable():
    @dataclass
    class Decay:
        rate: float

        def __call__(self, t, x, u, params):
            return -self.rate * float(x[0])

    with pytest.warns(eo.EcoobsWarning):
        run = eo.simulate(eo.Model(Decay(2), states=1), [0, 1], 0, 1)
    assert_allclose(run.x[0, 1], math.exp(-2), rtol=1e-7)


def test_a_subclass_that_evaluates_itself():
    class Doubled(control.NonlinearIOSystem):
        def _rhs(self, t, x, u):
            return 2 * super()._rhs(t, x, u)

    system = Doubled(lambda t, x, u, p: p["r"] * x, states=1, params={"r": 3}, dt=1)
    assert eo.simulate(system, [0, 1], 0, 1).x[0, 1] == 6
    assert system._current_params == {"r": 3}


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, x, u, p: None, "return statement"),
        (lambda t, x, u, p: x[:1], "returns 1 value, but should return 2"),
        (lambda t, x, u, p: p["r"] * x, "KeyError: 'r'"),
        (lambda t, x, u, p: float(x[0]) * p["r"], "KeyError: 'r'"),
        (lambda t, x, u, p: x * u[0], "IndexError.*0 inputs"),
        (lambda t, x, u, p: unpacked([*x, t]), "too many values to unpack"),
        (lambda t, x: x, r"called as f\(t, x, u, params\)"),
    ],
)
def test_a_faulty_function_is_refused_at_once(function, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.Model(function, states=2)


@pytest.mark.parametrize(
    ("f", "x", "slope"),
    [
        (lambda x: x * (1 - x / 1e11), 1e11, -1),
        (lambda x: x * (1 - x / 1e-7), 1e-7, -1),
        (lambda x: 10 - x, 1e-13, -1),
        (lambda x: 10 - x, 1e-8, -1),
        (lambda x: 10 - x, 0, -1),
        (lambda x: 1e12 - x, 0, -1),
        (lambda x: 1 - math.exp(-x), 0, 1),
        (lambda x: 1 - math.exp(-x), 1e-12, 1),
        (lambda x: x / (1e-7 + x), 0, 1e7),
        (lambda x: x * (1 - x / 1e12), 0, 1),
        (lambda x: x**2, 0, 0),
        (lambda x: max(x, 0), 0, 1),
        (lambda x: max(x - 5, 0), 4.999, 0),
        (lambda x: max(x - 1e-7, 0), 0, 0),
        (lambda x: x + 3 * max(x - 5, 0), 4.9995, 1),
        (lambda x: math.sqrt(1 - x) ** 2, 1, -1),
        (lambda x: math.sqrt(-x) ** 2, 0, -1),
    ],
)
def test_differences_at_any_scale_and_beside_kinks(f, x, slope):
    with pytest.warns(eo.EcoobsWarning):
        model = eo.Model(lambda t, x, u, p: f(float(x[0])), states=1)
    assert_allclose(model.linearize([x]).A, [[slope]], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (math.sqrt, "ValueError: (math domain|expected a nonnegative input)"),  # from Python 3.14
        (lambda x: np.array([x**0.5]), "complex number"),
    ],
)
def test_an_untraced_failure_is_reported_and_not_printed(f, message, capfd):
    with pytest.warns(eo.EcoobsWarning):
        model = eo.Model(lambda t, x, u, p: f(float(x[0])) - 2, states=1, dt=1)
    with pytest.raises(eo.EcoobsError, match=f"t = 2.*{message}"):
        eo.simulate(model, [0, 1, 2], 0, 1)
    with pytest.raises(ValueError, match=message.split(": ")[-1]):
        model.dynamics(0, [-1], [])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("text", "linear"),
    [("2*x + 1", True), ("x*(t > 1)", True), ("x^2", False), ("x + (x > 1)", False)]
    + [(text, False) for text in ("floor(x)", "mod(x, 2)", "abs(x)", "max(x, 0)")],
)
def test_a_jump_is_not_linear(text, linear):
    assert lower(eo.Model.from_equations({"x": text})).graph.is_linear == linear


def test_a_jacobian_takes_a_few_calls_a_state_and_is_not_kept():
    calls, rate = [], [2.0]

    def update(t, x, u, params):
        calls.append(float(x[0]))
        return rate[0] * x * np.roll(x, 1)

    with pytest.warns(eo.EcoobsWarning):
        model = eo.Model(update, states=8)
    x = np.linspace(1, 2, 8)
    for rate[0] in (2.0, 3.0):
        calls.clear()
        expected = np.diag(np.roll(x, 1)) + x[:, None] * np.roll(np.eye(8), 1, axis=0)
        assert np.allclose(model.linearize(x).A, rate[0] * expected, rtol=1e-8, atol=0)
        assert len(calls) < 8 * 8
