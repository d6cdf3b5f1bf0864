import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo


@pytest.fixture(scope="module")
def counts():
    model = eo.models.lotka_volterra(
        [0.55, -0.8], [[-0.002, -0.028], [0.024, 0]], names=["hare", "lynx"]
    )
    return eo.survey(model, range(30), [30, 8], noise=eo.Noise(0.05, 0.1), missing=0.1).counts


def test_candidates_do_not_depend_on_units(counts):
    other = (counts * [1000, 0.01]).set_axis(12 * counts.index + 1900)
    plants, others = (eo.models.candidates(each, "hare", "lynx") for each in (counts, other))
    assert list(plants) == ["gompertz", "lotka_volterra", "bottom_up"]
    for name, plant in plants.items():
        found, rescaled = eo.estimate(plant, counts), eo.estimate(others[name], other)
        assert_allclose(rescaled.upper / [1000, 0.01], found.upper, rtol=1e-4)
        for key, ends in plant.defaults["priors"].items():
            factor = {"K1": 1000, "K2": 0.01}.get(key, 1 / 12)
            assert_allclose(others[name].defaults["priors"][key], factor * np.array(ends))
        assert_allclose(
            plant.dynamics(0, [plant.params["K1"], plant.params["K2"]], []), 0, atol=1e-12
        )


def test_gompertz_is_linear_in_the_logarithms():
    model = eo.models.gompertz(["a", "b c", "d"]).with_params(
        K1=5, K3=2, s2=0.7, b1_2=-0.4, b3_1=0.3
    )
    N, K = np.array([3, 8, 0.5]), np.array([model.params[f"K{i}"] for i in (1, 2, 3)])
    s = model.params["s1"]
    B = np.array([[-s, -0.4, 0], [0, -0.7, 0], [0.3, 0, -s]])
    assert_allclose(model.dynamics(0, N, []) / N, B @ np.log(N / K))


def test_gompertz_finds_the_signs_of_an_interaction(counts):
    summary = eo.infer(eo.models.gompertz(counts), counts, draws=200).summary()
    assert summary["upper"]["b1_2"] < 0 < summary["lower"]["b2_1"]


def test_a_species_that_was_never_counted_is_relative_and_flagged(counts):
    alone = counts.assign(lynx=np.nan)
    alone.iloc[0, 0] = 0
    plant = eo.models.candidates(alone, "hare", "lynx")["bottom_up"]
    assert plant.params["K2"] == 1
    assert "lynx was never counted" in " ".join(eo.infer(plant, alone, draws=100).notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[:4], "too short"),
        (lambda table: table.assign(lynx=3), "never change"),
        (lambda table: np.log(table) - 3, "not their logarithms"),
        (lambda table: table.rename(columns={"lynx": "linx"}), "Did you mean 'linx'"),
        (lambda table: table.set_axis(pd.date_range("2000", periods=30)), "The time"),
        (lambda table: table.to_numpy(), "must be a DataFrame"),
    ],
)
def test_unusable_counts_are_refused(counts, change, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.models.candidates(change(counts), "hare", "lynx")


def test_a_species_with_no_column_is_one_that_was_never_counted(counts):
    absent, empty = (
        eo.models.candidates(each, "hare", "lynx")["gompertz"]
        for each in (counts[["hare"]], counts.assign(lynx=np.nan))
    )
    assert absent.output_labels == ["hare"]
    assert (absent.params, absent.defaults) == (empty.params, empty.defaults)
    with pytest.warns(eo.EcoobsWarning, match="no use is made of lynx"):
        eo.models.candidates(counts, "hare", "wolf")


def test_tables_of_sites_and_other_encodings_give_the_same_model(counts):
    sites = pd.concat({"north": counts, "south": counts}).rename(columns={"hare": "lie\u0300vre"})
    found = eo.models.gompertz(sites, ["li\u00e8vre", "lynx"])
    assert found.params == pytest.approx(eo.models.gompertz(counts).params)
    with pytest.raises(eo.EcoobsError, match="'time' would be taken for a species"):
        eo.models.gompertz(counts.reset_index())


def test_a_trend_that_a_forecast_would_reverse_is_noted():
    rising = pd.DataFrame({"wolf": 20 * 1.15 ** np.arange(12) + 3 * (-1) ** np.arange(12)})
    found = eo.infer(eo.models.gompertz(rising), rising, draws=100)
    assert "keep rising or falling" in " ".join(found.notes)


def scaling(table):
    plants = [*eo.models.candidates(table, "hare", "lynx").values(), eo.models.gompertz(table)]
    noise = plants[0].defaults["noise"]
    errors = [number for each in noise.measurement.values() for number in (each.sd, each.below)]
    return [*(v for each in plants for v in each.params.values()), *noise.process.values(), *errors]


def test_an_outlier_counts_for_nothing_in_the_scaling(counts):
    wrong, missing = counts.copy(), counts.copy()
    wrong.iloc[10, 0], missing.iloc[10, 0] = 1e7, np.nan
    assert scaling(wrong) == pytest.approx(scaling(missing), rel=0.01)


def test_huge_counts_never_lift_the_detection_limit_over_the_others(counts):
    wrong = counts.copy()
    wrong.iloc[10:16, 0] = 1e7
    error = eo.models.gompertz(wrong).defaults["noise"].measurement["hare"]
    assert error.below < counts.hare.min()


def test_repeated_visits_and_empty_rows_leave_the_scaling_as_it_is(counts):
    days = pd.concat([counts.set_axis(counts.index + day / 365) for day in range(3)])
    assert scaling(days) == pytest.approx(scaling(counts), rel=0.01)
    assert scaling(counts.reindex(np.arange(-20, 50, 0.5))) == scaling(counts)
