import json

import numpy as np
import pytest
from scipy import special, stats

import ecoobs as eo
from ecoobs.systems.stochastic.distributions import END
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
        ("r", stats.Normal, "the class Normal, which needs its numbers"),
        ("r", stats.rv_continuous, "needs its numbers"),
        ("r", stats.poisson, "needs its numbers"),
        ("r", stats.norm([1, 2]), "Check its arguments"),
        ("r", {"distribution": "uniform", "scale": np.inf}, "Check its arguments"),
        ("r", stats.multivariate_normal([0, 0]), "95 % range"),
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


FAR = np.array([-30, -12, -7, -5.05, -2, 0.3, 5.05, 7, 12, 30])


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (stats.expon(), lambda z: -special.log_ndtr(-z)),
        (stats.gamma(1), lambda z: -special.log_ndtr(-z)),
        (stats.lognorm(2), lambda z: np.exp(2 * z)),
        (stats.norm(1985, 10), lambda z: 1985 + 10 * z),
        (stats.uniform(0, 1e6), lambda z: 1e6 * special.ndtr(z)),
        (stats.pareto(4), lambda z: np.exp(-special.log_ndtr(-z) / 4)),
        (stats.truncnorm(0, np.inf), lambda z: stats.halfnorm.isf(special.ndtr(-z))),
        (stats.Normal(mu=3, sigma=2), lambda z: 3 + 2 * z),
        (stats.exp(stats.Normal()), np.exp),
        (stats.make_distribution(stats.gamma)(a=1), lambda z: -special.log_ndtr(-z)),
    ],
)
def test_no_tail_is_cut(given, exact):
    assert prior("b", given).values(FAR) == pytest.approx(exact(FAR), rel=5e-4, abs=1e-12)


def test_tails_go_on_where_their_chances_underflow():
    z = np.array([50, 300.0])
    assert prior("r", stats.gamma(1)).values(z) == pytest.approx(-special.log_ndtr(-z), rel=1e-4)
    assert prior("b", stats.norm()).values(-z) == pytest.approx(-z, rel=1e-4)
    half = prior("r", (0, END)).values(z)
    assert special.log_ndtr(-half) + np.log(2) == pytest.approx(special.log_ndtr(-z))
    assert prior("K", (11, 110)).values(z) == pytest.approx(10 + 10 ** (1 + z / END))


@pytest.mark.parametrize(
    "given", [stats.invgamma(0.001, scale=0.001), stats.gamma(0.001, scale=1000), stats.t(0.01)]
)
def test_a_prior_whose_quantiles_overflow_is_right_where_they_do_not(given):
    found, x = prior("b", given), np.array([1e-3, 1, 52, 1e3])
    assert found.values(special.ndtri(given.cdf(x))) == pytest.approx(x, rel=2e-3)
    assert np.isfinite(found.values(FAR)).all()


def test_the_gap_between_two_peaks_stays_empty():
    given = stats.Mixture([stats.Normal(), stats.Normal(mu=100, sigma=1)], weights=[0.3, 0.7])
    x = prior("b", given).values(special.ndtri(0.3 + np.array([-1e-6, 1e-6])))
    assert x == pytest.approx([stats.norm.isf(1e-6 / 0.3), 100 - stats.norm.isf(1e-6 / 0.7)], 0.01)


def test_a_discrete_prior_has_whole_values_and_is_cut_only_at_the_limits():
    z = np.array([5.2, 9, 20])
    assert list(prior("b", stats.geom(0.5)).values(z)) == [*np.ceil(-np.log2(special.ndtr(-z)))]
    expected = stats.poisson(1).ppf(special.ndtr(NORMAL) * stats.poisson(1).cdf(5))
    assert list(prior("cap", stats.poisson(1)).values(NORMAL)) == list(expected)
    if hasattr(stats, "Binomial"):
        found = prior("b", stats.Binomial(n=4, p=0.5)).values(NORMAL)
        assert list(found) == list(stats.binom(4, 0.5).ppf(special.ndtr(NORMAL)))


def test_a_file_holds_an_infinite_argument(tmp_path):
    given = stats.truncnorm(-1, np.inf, 0.5, 0.2)
    eo.save_model(MODEL.with_defaults(priors={"r": given}), tmp_path / "model.toml")
    assert "b = inf" in (tmp_path / "model.toml").read_text()
    carried = eo.load_model(tmp_path / "model.toml").defaults["priors"]["r"]
    assert prior("r", carried).band == pytest.approx(given.ppf([0.5, 0.025, 0.975]))
