import json

import numpy as np
import pytest
from scipy import special, stats

import ecoobs as eo
from ecoobs.systems.stochastic.priors import draw, read_priors

MODEL = eo.Model.from_equations(
    {"N": "r*N*(1 - N/K) - h*N*(t > start) + b + m + s + cap"},
    dict(r=0.5, K=100, h=0.8, start=1985, b=-2, m=0, s=0.5, cap=3),
    limits={"h": (0, 1), "s": (-1, 1), "K": (10, np.inf), "cap": (-np.inf, 5)},
)
NORMAL = np.linspace(-4, 4, 37)


def prior(name, given="wide", **options):
    return read_priors(MODEL, {name: given}, **options)[name]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("r", stats.lognorm(1, scale=0.5)),
        ("b", stats.norm(-2, 2)),
        ("start", stats.norm(1985, 10)),
        ("m", stats.norm(0, 15)),
        ("s", stats.truncnorm(-1.5, 0.5, 0.5, 1)),
    ],
)
def test_wide_priors(name, expected):
    found = prior(name, span=40, influential_size=lambda name: 3)
    assert found.values(NORMAL) == pytest.approx(expected.ppf(special.ndtr(NORMAL)), abs=1e-9)


def test_a_wide_prior_is_cut_at_the_limits():
    expected = 0.8 * np.exp(stats.truncnorm(-np.inf, np.log(1 / 0.8)).ppf(special.ndtr(NORMAL)))
    assert prior("h").values(NORMAL) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "ends"),
    [("r", (0.1, 3)), ("b", (-3, 1)), ("h", (0.2, 0.99)), ("K", (11, 500)), ("cap", (-4, 4.9))],
)
def test_a_range_is_the_central_95_percent(name, ends):
    found = prior(name, ends)
    assert found.band[1:] == pytest.approx(ends, rel=1e-5)
    low, high = MODEL.limits.get(name, (-np.inf, np.inf))
    assert (low <= found.values(3 * NORMAL)).all() and (found.values(3 * NORMAL) <= high).all()


@pytest.mark.parametrize(("name", "ends"), [("r", (0, 2)), ("h", (0, 0.3)), ("h", (0.6, 1))])
def test_a_range_may_end_at_a_limit(name, ends):
    values = draw({name: prior(name, ends)}, 20_000, np.random.default_rng(0))[name]
    assert np.mean((ends[0] <= values) & (values <= ends[1])) == pytest.approx(0.95, abs=0.006)
    assert values.min() >= 0


@pytest.mark.parametrize(
    "given", [stats.gamma(2, scale=3), stats.uniform(1, 2), stats.cauchy(), stats.poisson(4)]
)
def test_scipy_distributions_are_followed_and_carried_as_plain_data(given):
    carried = MODEL.with_defaults(priors={"r": given}).defaults["priors"]
    for each in (given, json.loads(json.dumps(carried))["r"]):
        expected = given.ppf(special.ndtr(NORMAL))
        assert prior("r", each).values(NORMAL) == pytest.approx(expected, rel=1e-5, abs=1e-7)


def test_a_thin_tail_beyond_a_limit_is_cut():
    expected = stats.truncnorm(-2.5, 2.5, 0.5, 0.2).ppf(special.ndtr(NORMAL))
    assert prior("h", stats.norm(0.5, 0.2)).values(NORMAL) == pytest.approx(expected, rel=1e-5)


def test_priors_stay_with_a_model():
    model = MODEL.with_defaults(priors={"r": [0.1, 1], "K": None}).with_defaults(initial=[5])
    assert model.with_params(r=1).defaults["priors"] == {"r": (0.1, 1), "K": "wide"}
    assert model.expose("r").defaults["priors"] == {"K": "wide"}
    assert "priors" not in model.with_defaults(priors={}).defaults


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("h", (0.5, 2), "outside the limits of h, 0 to 1"),
        ("h", stats.norm(0, 1), "outside the limits of h"),
        ("r", (2, 1), "low end must be under"),
        ("r", 0.3, "95 % range"),
        ("r", (0, np.inf), "An end of the prior of r"),
        ("r", stats.gamma, "needs its numbers"),
        ("r", stats.gamma(-1), "Check its arguments"),
        ("r", {"distribution": "gamma"}, "takes a"),
        ("r", {"distribution": "describe"}, "must name a distribution"),
        ("m", "wide", "Give it a range"),
        ("k", "wide", "Did you mean 'K'"),
    ],
)
def test_impossible_priors(name, given, message):
    with pytest.raises(eo.EcoobsError, match=message):
        prior(name, given)
