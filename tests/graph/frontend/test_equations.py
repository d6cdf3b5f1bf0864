import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecoobs as eo
from ecoobs.graph.frontend.equations import FUNCTIONS, MAX_LENGTH

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def value(text, x=2.0, t=0.0, **params):
    return eo.Model.from_equations({"x": text}, params).dynamics(t, [x], [])[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3*x^2 + 1", 13),
        ("-x^2", -4),
        ("x^3^2", 512),
        ("x**-1", 0.5),
        ("12/x/3 - 1 - 1", 0),
        ("1e3 + .5 + 2.E-1 + 007", 1007.7),
        ("3×x − x·x", 2),
        ("  x\n + 1", 3),
        ("exp(x) + log(x) + ln(x) + log10(x)", math.exp(2) + 2 * math.log(2) + math.log10(2)),
        ("sqrt(x) + sin(pi/x) + cos(x)", math.sqrt(2) + 1 + math.cos(2)),
        ("tan(x) + tanh(x)", math.tan(2) + math.tanh(2)),
        ("abs(1 - x) + floor(-x/3)", 0),
        ("min(x, 5, 1) + max(x, 5, 7)", 8),
        ("mod(-x, 3)", 1),
        ("mod(x, 0.1)", 2 % 0.1),
        ("where(1 < x <= 2, 10, 20) + where(1 < x < 2, 1, 2)", 12),
        ("(x == 2) + 2*(x != 2) + 4*(x >= 3) + 8*(x > 1)", 9),
        ("where(x > 5, sqrt(x - 5), 1)", 1),
    ],
)
def test_value(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "name", ["E", "I", "N", "S", "e", "beta", "lambda", "α", "pi", "exp", "_0"]
)
def test_ordinary_names(name):
    assert value(f"{name}*x + t", t=1, **{name: 5}) == 11


def test_names_with_spaces_or_an_index():
    model = eo.Model.from_equations({"snowshoe hare": "-`snowshoe hare`*n[0]", "n[0]": "1"})
    assert model.dynamics(0, [2, 3], []).tolist() == [-6, 1]


@pytest.mark.parametrize("text", ["max(0, sqrt(-x))", "min(log(-x), 1)"])
def test_min_and_max_do_not_hide_nan(text):
    assert np.isnan(value(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "right-hand side alone"),
        ("2x", r"\* for every product"),
        ("x(1 - x)", r"put \* before the bracket"),
        ("x = 1", "'=' has no meaning"),
        ("0,5*x", "decimal mark"),
        ("(x", "matching brackets"),
        ("rate*x", "Did you mean 'rates'"),
        ("Exp(x)", "Did you mean 'exp'"),
        ("exp(x, 1)", "takes 1 argument, not 2"),
        ("1e999", "too large"),
        ("x.real", "no meaning"),
        ("x if x else 1", "right-hand side alone"),
        ("exp(*x)", "one expression"),
        (3, "must be text"),
    ],
)
def test_refusal(text, message):
    with pytest.raises(eo.EcoobsError, match=message) as caught:
        value(text, rates=1)
    assert isinstance(caught.value, ValueError)
    assert "equation for x" in str(caught.value)


def test_text_is_never_run(tmp_path):
    target = tmp_path / "touched"
    for text in (f"open({str(target)!r}, 'w')", f"`open({str(target)!r}, 'w')`", "exit()"):
        with pytest.raises(eo.EcoobsError):
            value(text)
    assert not target.exists()


def test_limits_lie_above_what_users_bring():
    assert value(" + ".join(["x"] * 900)) == 1800
    assert value("(" * 150 + "x" + ")" * 150) == 2
    assert value("x".ljust(MAX_LENGTH)) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x".ljust(MAX_LENGTH + 1), "limit is 50,000"),
        ("(" * 300 + "x" + ")" * 300, "nested too deeply"),
        ("-" * 40_000 + "x", "nested too deeply"),
        ("exp(" * 150 + "x x" + ")" * 150, "matching brackets"),
    ],
    ids=["length", "brackets", "signs", "deep slip"],
)
def test_beyond_the_limits(text, message):
    with pytest.raises(eo.EcoobsError, match=message):
        value(text)


def test_a_very_long_sum_is_right_or_refused():
    try:  # from Python 3.14, the parser's limit depends on the size of the stack
        assert value("x+" * 20_000 + "x") == 40_002
    except eo.EcoobsError as error:
        assert "nested too deeply" in str(error)


def test_a_tower_of_powers_is_not_worked_out_in_integers():
    assert value("9^9^9^9") == math.inf


WORDS = [*"xt10+-*/^()(),<`[].:'", "pi", "2.5", "1e308", "**", ">=", "==", "lambda"]


@seeded
@given(st.text(max_size=30) | st.lists(st.sampled_from([*WORDS, *FUNCTIONS])).map(" ".join))
def test_any_text_is_a_model_or_a_refusal(text):
    try:
        assert isinstance(value(text), float)
    except eo.EcoobsError as error:
        assert "equation for x" in str(error)


def _grow(terms):
    joined = st.tuples(terms, st.sampled_from("+-*"), terms).map(" ".join)
    forms = st.sampled_from(["({})", "-{}", "sin({})", "abs({})", "({})**2", "{}/3", "max({}, x)"])
    return joined | st.builds(str.format, forms, terms)


@seeded
@given(st.recursive(st.sampled_from(["x", "t", "0.75", "2"]), _grow, max_leaves=8))
def test_precedence_is_that_of_python(text):
    expected = eval(text, {"x": 1.25, "t": 0.5, "sin": math.sin})
    assert value(text.replace("**", "^"), 1.25, 0.5) == pytest.approx(expected, rel=1e-9)
