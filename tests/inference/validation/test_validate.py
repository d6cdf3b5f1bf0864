import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.inference.posterior.regression import regression
from ecoobs.inference.results.marginals import Marginals
from ecoobs.inference.validation import scores
from ecoobs.statespace.data.counts import Counts

APART = eo.Model.from_equations({"a": "9*(a/9)^b", "c": "5*(c/5)^b"}, {"b": 0.2}, dt=1)
NOISE = eo.Noise(0.3, 0.1)


def test_the_right_model_beats_the_usual_range_by_the_stated_score(cycle, made, noise):
    checked = eo.validate(cycle, made.counts, "lynx", params=["a"], noise=noise, draws=100)
    shown, hidden = made.counts["lynx"][:20], made.counts["lynx"][20:]
    assert checked.hidden["count"].equals(hidden)

    def loss(quantiles):
        errors = np.log(hidden / shown.mean() + 0.02).to_numpy() - np.log(
            quantiles / shown.mean() + 0.02
        )
        return np.mean((np.array([[0.025], [0.5], [0.975]]) - (errors < 0)) * errors)

    ours = loss(checked.hidden[["lower", "predicted", "upper"]].to_numpy().T)
    usual = loss(shown.quantile([0.025, 0.5, 0.975]).to_numpy()[:, None])
    assert checked.skill == pytest.approx(1 - ours / usual)
    assert checked.skill > 0.5
    assert "much better than quoting the usual range of lynx" in checked.verdict
    assert list(checked.scores.index) == ["model", "usual range", "lagged regression"]
    assert len(checked.plot().axes) == 3


def test_an_unrelated_species_is_no_better_than_guessing():
    counts = eo.survey(APART, range(300), [9, 5], noise=NOISE).counts
    checked = eo.validate(APART, counts, "c", noise=NOISE, draws=100)
    assert "no better than guessing" in checked.verdict
    assert abs(checked.scores["skill"]).max() < 0.05


def test_a_state_that_is_not_observed_is_checked_too(cycle, made, noise):
    checked = eo.validate(
        cycle.observe("hare"), made.counts, "lynx", params=["a"], noise=noise, draws=100, start=1930
    )
    assert_allclose(checked.hidden["upper"], checked.posterior.upper["lynx"].loc[1930:])


def test_the_hidden_counts_reach_neither_the_priors_nor_the_regression(made):
    altered = made.counts[:24].copy()
    altered.iloc[12:, 1] *= 50

    def checked(counts):
        plants = eo.models.candidates(counts, "hare", "lynx")
        return eo.validate({"gompertz": plants["gompertz"]}, counts, "lynx", draws=100)

    honest, wrong = checked(made.counts[:24]), checked(altered)
    assert_allclose(wrong.hidden["predicted"], honest.hidden["predicted"])
    assert "too narrow" in wrong.verdict
    found = honest.posterior
    assert dict(found.weights) == {"gompertz": 0.5, "regression": 0.5}
    assert "includes a regression" in " ".join(found.notes)
    assert_allclose(found.upper[:12], found.members["gompertz"].upper[:12])
    assert dict(found.forecast([1930]).weights) == {"gompertz": 1}


def test_both_regressions_find_a_lagged_relation():
    random, times = np.random.default_rng(0), np.arange(160.0)
    a = np.exp(np.sin(times / 1.3) + 0.4 * random.normal(size=160))
    c = np.roll(a, 1) ** 0.8 * random.lognormal(0, 0.15, 160)
    shown, late = np.where(times < 80, c, np.nan), slice(80, None)
    exact = np.roll(a, 1) ** 0.8 * np.exp(0.15 * np.array([[0], [-1.96], [1.96]]))
    counts = Counts.of(APART, pd.DataFrame({"a": a, "c": shown}))
    like = Marginals({}, {}, {"c": np.empty((160, 1000))})
    values = regression(APART, counts, like, random)[0].counts["c"]
    assert np.isnan(values[:80]).all()
    scale = scores.ScoringScale.of(shown)
    for found in (values[:, [500, 25, 975]].T, scores.lagged_regression(times, shown, [a])):
        assert scores.in_band(found[:, late], c[late]) > 0.88
        assert scores.pinball(found[:, late], c[late], scale) < 1.4 * scores.pinball(
            exact[:, late], c[late], scale
        )


@pytest.mark.parametrize(
    ("rows", "given", "message"),
    [
        (8, dict(hide="lynx"), "too short"),
        (40, dict(hide="wolf"), "Unknown state or output 'wolf'"),
        (40, dict(hide="lynx", start=1902), "2 counts of lynx would be shown"),
    ],
)
def test_an_impossible_check_is_refused(cycle, made, rows, given, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.validate(cycle, made.counts[:rows], **given)


def test_replicates_are_scored_together_and_a_short_one_only_informs():
    counts = eo.survey(APART, range(20), [9, 5], noise=NOISE).counts
    sites = pd.concat({"x": counts[::-1], "y": counts[:12], "z": counts[:6]}, names=["site"])
    checked = eo.validate(APART, sites, "c", by="site", noise=NOISE, draws=100)
    hidden = checked.hidden
    assert list(hidden["count"]) == [*counts["c"][10:], *counts["c"][6:12]]
    assert checked.in_band == pytest.approx(hidden.eval("lower <= count <= upper").mean())
    assert_allclose(hidden["upper"]["y"], checked.posterior.predicted_upper["c"]["y"][6:])
    assert "16 counts of c, time 6 to 19, in 2 series" in str(checked)


@pytest.mark.parametrize("times", [range(-20, 30), range(70), range(-5, 31)])
def test_empty_rows_change_no_check(times):
    counts = eo.survey(APART, [*range(8), *range(9, 30, 2)], [90, 5], noise=NOISE).counts
    plain, padded = (
        eo.validate(APART, each, "c", noise=NOISE, draws=1000)
        for each in (counts, counts.reindex(times))
    )
    assert padded.hidden["count"].equals(plain.hidden["count"])
    assert_allclose(padded.scores[1:], plain.scores[1:])
    assert padded.skill == pytest.approx(plain.skill, abs=0.02)


def test_rows_before_the_first_count_stay_if_the_start_is_given():
    counts = eo.survey(APART, range(12), [9, 5], noise=NOISE).counts.reindex(range(-3, 12))
    checked = eo.validate(APART, counts, "c", noise=NOISE, initial=[1, 1], draws=100)
    assert checked.posterior.states.index[0] == -3


def regressions(table):
    """Give the bands of both regressions of c, where it is hidden."""
    flow = eo.Model.from_equations({"a": "-a", "c": "-c"})
    counts, like = Counts.of(flow, table), Marginals({}, {}, {"c": np.empty((len(table), 1000))})
    values = regression(flow, counts, like, np.random.default_rng(0))[0].counts["c"]
    ridge = scores.lagged_regression(counts.times, counts.y[:, 1], [counts.y[:, 0]])
    return pd.DataFrame(np.vstack([values[:, [500, 25, 975]].T, ridge]).T, table.index).loc[
        np.arange(30.0, 60)
    ]


def test_the_regressions_withstand_empty_rows_outliers_and_repeated_visits():
    random, times = np.random.default_rng(0), np.arange(60.0)
    a = np.exp(np.sin(times / 1.3) + 0.4 * random.normal(size=60))
    c = np.roll(a, 1) ** 0.8 * random.lognormal(0, 0.15, 60)
    table = pd.DataFrame({"a": a, "c": np.where(times < 30, c, np.nan)}, times)
    plain = regressions(table)
    assert_allclose(regressions(table.reindex(np.arange(-90, 150, 0.5))), plain)
    wrong = table.copy()
    wrong.loc[5, "a"] = wrong.loc[12, "c"] = 1e6
    days = pd.concat([table.set_axis(times + day / 365) for day in range(3)]).sort_index()
    for other in (wrong, days):
        errors = np.log(regressions(other)[[0, 3]] / c[30:, None])
        assert (np.sqrt((errors**2).mean()) < 0.5 * np.log(c).std()).all()
