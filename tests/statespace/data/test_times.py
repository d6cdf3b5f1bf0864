"""A result must not depend on how the times are given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo

NOISE = eo.Noise(0.05, 0.1)
STEADY = eo.Model.from_equations({"N": "N*exp(r*(1 - N/100))"}, {"r": 0.5}, dt=1)


def seasonal(seed):
    """Give a logistic flow with a random short season and smooth forcing, and uneven times."""
    random = np.random.default_rng(seed)
    opens, length, cycles = (
        random.uniform(0, 0.9),
        10 ** random.uniform(-3, -1),
        random.integers(1, 9),
    )
    season = f"{0.3 / length}*({opens} <= mod(t, 1) < {opens + length})"
    rate = f"N*(0.6*(1 - N/100) + 0.4*sin({2 * cycles}*pi*t) - {season})"
    times = np.cumsum(random.choice([0.25, 1, 1, 2, 3.5], 8))
    return eo.Model.from_equations({"N": rate}), times, random


@pytest.mark.parametrize("seed", range(5))
def test_a_survey_without_noise_is_a_simulation(seed):
    model, times, _ = seasonal(seed)
    made = eo.survey(model, times, [30], noise=eo.Noise(0, 0))
    assert_allclose(made.states["N"], eo.simulate(model, times, 0, [30]).x[0], rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_an_estimate_ignores_empty_rows_and_the_origin_of_time(seed):
    model, times, random = seasonal(seed)
    counts = eo.survey(model, times, [30], noise=NOISE, seed=seed).counts
    given = dict(noise=NOISE, initial=[40], method=["ekf", "iterated"][seed % 2])
    found = eo.estimate(model, counts, **given)
    padded = counts.reindex(np.union1d(times, random.uniform(times[0], times[-1] + 2, 15)))
    more = eo.estimate(model, padded.rename_axis("time"), **given)
    later = eo.estimate(model, counts.set_axis(counts.index + 1990), **given)
    for name in ("states", "upper"):
        assert_allclose(getattr(more, name).loc[times], getattr(found, name), rtol=1e-4)
        assert_allclose(getattr(later, name), getattr(found, name), rtol=1e-5)
    assert_allclose([more.loglik, later.loglik], found.loglik, atol=1e-3)
    end = times[-1] + 6
    alone, among = (
        found.forecast(t).upper.iloc[-1] for t in ([end], np.linspace(end - 5, end, 23))
    )
    assert_allclose(alone, among, rtol=1e-4)


@pytest.mark.parametrize(
    "column",
    [
        pd.date_range("2000", periods=6, freq="2YS"),
        [f"{year}-05-01" for year in range(2000, 2012, 2)],
        list(range(2000, 2012, 2)),
    ],
    ids=["dates", "text", "years"],
)
def test_row_numbers_are_not_taken_for_the_time(column):
    counts = pd.DataFrame({"visited": column, "N": 100.0})
    with pytest.raises(eo.EcoobsError, match="'visited' is a column"):
        eo.estimate(STEADY, counts, noise=NOISE)


def test_a_mistyped_time_is_named_before_the_work():
    def counts(last):
        return pd.DataFrame({"N": 100.0}, pd.Index([*range(2000, 2018), last], name="year"))

    with pytest.warns(eo.EcoobsWarning, match="The time 20180 is far from the others"):
        eo.estimate(STEADY, counts(20180), noise=NOISE)
    with (
        pytest.warns(eo.EcoobsWarning),
        pytest.raises(eo.EcoobsError, match="90000000 is .* steps"),
    ):
        eo.estimate(STEADY, counts(90_000_000), noise=NOISE)


@pytest.mark.parametrize("step", [None, "rk4", "exact"])
def test_the_default_start_is_the_equilibrium_at_the_first_row(step):
    rate = "N*(1 - N/where(t < 1000, 100, K))"
    model = eo.Model.from_equations({"N": rate}, {"K": 60})
    model = model.discretize(0.5, step) if step else model
    counts = pd.DataFrame({"N": [np.nan, 50, 50]}, pd.Index([1990, 1991, 1992], name="year"))
    given = dict(noise=eo.Noise(0, 0.1), initial_sd=0)
    assert_allclose(eo.estimate(model, counts, **given).states, 60)
    fit = eo.fit(model, counts, ["K"], fit_noise=False, starts=1, **given)
    assert fit.params["K"] == pytest.approx(50, rel=1e-5)
