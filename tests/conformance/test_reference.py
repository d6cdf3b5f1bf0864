"""The reference against closed forms, and the comparisons against samples known to be wrong."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.conformance import reference
from tests.conformance.agreement import Law
from tests.conformance.case import Case


def one(equation, times, start, sd=0, initial_sd=0, **options):
    return Case({"A": equation}, times, {"A": start}, {"A": initial_sd}, {"A": sd}, **options)


def paths(case, runs=1, **options):
    return reference.simulate(case, runs, np.random.default_rng(0), **options)


def near(value, expected, sd, runs):
    return abs(value - expected) < 5 * sd / runs**0.5


HALVED = [dict(changes={"A": "A/2"}, every=1, first=0)]
CATCH = dict(pulses=[dict(changes={"A": "A - c"}, every=1, first=0)], inputs={"c": [400, 10]})
LINEAR = dict(scale="linear", inputs={"u": [1, 3]})


@pytest.mark.parametrize(
    ("case", "origin", "end"),
    [
        (one("A*(1 - A/100)", [0, 3], 10), None, 100 / (1 + 9 * np.exp(-3))),
        (one("A", [-3, 3], 64, dt=1, pulses=HALVED), None, 8),
        (one("0*A", [-3, 3], 64, pulses=HALVED), None, 8),
        (one("0*A", [0, 2], 600, **CATCH), 0, 190),
        (one("0*A", [0, 2], 300, **CATCH), 0, 0),
        (one("u", [0, 2], 0, **LINEAR), None, 4),
        (one("u", [0, 2], 0, **LINEAR), 0, 6),
        (one("A + u", [0, 3], 0, dt=1, **LINEAR), None, 3),
        (one("A + u", [0, 3], 0, dt=1, **LINEAR), 0, 7),
        (one("lag(A, 1)", [0, 2], 1, longest_lag=1), None, 3.5),
        (one("A + lag(A, 1)", [0, 4], 1, dt=1, longest_lag=1), None, 8),
        (one("where(t < 2, -30, 5)", [0, 3], 20), None, 5),
        (one("A*log(100/A) + 1", [0, 3], 0, sd=0.1), None, 0),
        (one("A", [0, 50], 0, sd=0.5, dt=1, scale="sqrt"), None, 0),
    ],
)
def test_paths_without_chance(case, origin, end):
    assert paths(case, origin=origin)["A"][-1, 0] == pytest.approx(end, rel=2.5e-3)


@pytest.mark.parametrize(("rate", "step"), [(0.7, 1 / 16), (6, 1 / 64)])
def test_ornstein_uhlenbeck_moments(rate, step):
    case = one(f"-{rate}*A*log(A/100)", [0, 1.2], 50, sd=0.3, step=step)
    m, L = reference.linear_paths(case)["A"]
    assert m[-1] == pytest.approx(np.log(100) - np.log(2) * np.exp(-1.2 * rate), abs=2.5e-3)
    sd = 0.3 * np.sqrt((1 - np.exp(-2.4 * rate)) / (2 * rate))
    assert np.linalg.norm(L[-1]) == pytest.approx(sd, rel=2.5e-3)


def test_seasonal_noise_is_integrated():
    _, L = reference.linear_paths(one("0*A", [0, 2], 1, sd="where(mod(t, 1) < 0.25, 1, 0)"))["A"]
    assert L[-1] @ L[-1] == pytest.approx(0.5)


def test_brownian_motion_is_absorbed_or_reflected():
    runs, case = 20_000, one("0*A", [0, 1], 1, sd=1, scale="sqrt")
    assert near(np.mean(paths(case, runs)["A"][-1] == 0), 2 * stats.norm.cdf(-1), 0.5, runs)
    # By Itô's formula, the mean grows by the immigration plus the noise's variance.
    fed = paths(replace(case, equations={"A": "0.5"}), runs)["A"][-1]
    assert fed.min() > 0 and near(fed.mean(), 2.5, fed.std(), runs)


def test_both_ways_of_conditioning_give_the_conjugate_posterior():
    case = one("A", [0, 1], 1, sd=0.4, initial_sd=0.3, dt=1, error_level=0.5)
    counts, runs = {("y", 1): np.e}, 50_000
    loglik = stats.lognorm(0.5**0.5).logpdf(np.e)
    given, exact = reference.condition(case, reference.linear_paths(case), counts)
    m, L = given["A"]
    assert (m[1], L[1] @ L[1], L[0] @ L[1], exact) == pytest.approx((0.5, 0.125, 0.045, loglik))
    sample = paths(case, runs)
    weights, estimate = reference.weigh(case, sample, counts)
    assert near(weights @ np.log(sample["A"][1]), 0.5, 0.125**0.5, 1 / weights.max())
    assert near(estimate, loglik, 1, 1 / weights.max())


@pytest.mark.parametrize(
    ("options", "chance"),
    [
        (dict(error="Poisson"), np.exp(-2)),
        (dict(error="NegativeBinomial", error_level=1), 1 / 3),
        (dict(error="LogNormal", below=2), 0.5),
        (dict(scale="sqrt", error_level=2**0.5), stats.norm.cdf(-1)),
    ],
)
def test_the_chance_of_a_zero_count(options, chance):
    case, runs = one("A", [0], 2, **options), 10_000
    counts = reference.count(case, np.full((1, runs), 2.0), np.random.default_rng(0))
    assert near(np.mean(counts == 0), chance, 0.5, runs)
    assert np.exp(reference.log_density(case, 0, 2, case.error_level)) == pytest.approx(chance)


def test_comparisons_tell_right_from_wrong():
    random = np.random.default_rng(0)
    x, z = np.maximum(1 + random.standard_normal(30_000), 0), random.standard_normal(2000)
    law = Law({"A": x[None]}, np.full(len(x), 1 / len(x)))
    law.check_sample(np.maximum(1 + z, 0), x, "right")
    law.check_quantile("A", 0, 0.025, 0, 2000, "right")
    for wrong in [np.maximum(1.3 + z, 0), np.maximum(1 + 0.7 * z, 0), np.abs(1 + z)]:
        with pytest.raises(AssertionError):
            law.check_sample(wrong, x, "wrong")
    with pytest.raises(AssertionError):
        law.check_quantile("A", 0, 0.975, 3.6, 2000, "wrong")
