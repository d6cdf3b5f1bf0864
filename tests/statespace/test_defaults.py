"""What happens when the noise, the start or its spread is left out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo

GOMPERTZ = eo.Model.from_equations({"N": "N*exp(a - b*log(N))"}, {"a": 1.4, "b": 0.2}, dt=1)


def test_estimated_noise_gives_bands_that_mostly_cover():
    inside, widths = [], []
    for seed in range(60):
        made = eo.survey(GOMPERTZ, range(25), [1100], noise=eo.Noise(0.2, 0.1), seed=seed)
        found = eo.estimate(GOMPERTZ, made.counts)
        inside.append((found.lower <= made.states) & (made.states <= found.upper))
        widths.append((found.upper / found.lower).min())
    assert np.mean(inside) > 0.9
    assert np.min(widths) > 1.05


def test_a_population_that_starts_far_off_does_not_drag_the_fitted_equilibrium():
    slow, noise = GOMPERTZ.with_params(a=0.35, b=0.04), eo.Noise(0.03, 0.05)
    counts = eo.survey(slow, range(25), [20], noise=noise).counts
    default, told = (
        eo.fit(slow, counts, ["a", "b"], noise=noise, fit_noise=False, initial=start)
        for start in (None, [20])
    )
    assert default.params["b"] == pytest.approx(told.params["b"], abs=0.2 * told.stderr["b"])
    assert not eo.estimate(slow, counts, noise=noise).misfit


@pytest.mark.parametrize(("first", "sd", "expected"), [(5, None, 5), (0.5, None, 1), (5, 2, 2)])
def test_only_the_default_spread_reaches_the_first_count(first, sd, expected):
    counts = pd.DataFrame({"N": np.exp([7 + first, 7])})
    found = eo.estimate(GOMPERTZ, counts, noise=eo.Noise(0.1, 0.1), initial_sd=sd)
    assert found.innovations.iloc[0, 0] == pytest.approx(first)
    assert found.innovation_sd.iloc[0, 0] == pytest.approx(np.hypot(expected, 0.1))


def test_a_scale_that_nobody_chose_is_pointed_out():
    model = eo.Model.from_equations({"x": "2 + 0.5*x"}, dt=1)
    with pytest.warns(eo.EcoobsWarning, match="at time 2 is -1.*not counted"):
        assert eo.estimate(model, pd.DataFrame({"x": [4, 5, -1, 3, 6, 4]})).noise.scale == "linear"
    with pytest.warns(eo.EcoobsWarning, match="initial_sd is read on the sqrt scale"):
        eo.estimate(model, pd.DataFrame({"x": [4, 5, 0, 3, 6, 4]}), initial_sd=0.5)


def test_a_count_with_a_digit_too_many_is_named():
    counts = eo.survey(GOMPERTZ, range(1980, 2020), [1100], noise=eo.Noise(0.1, 0.1)).counts
    counts.loc[2019] *= 10
    assert any("at time 2019 misses" in each for each in eo.estimate(GOMPERTZ, counts).misfit)


def test_a_rate_held_positive_says_how_to_free_it():
    model = eo.Model.from_equations({"N": "r*N"}, {"r": 0.1})
    counts = pd.DataFrame({"N": 100 * np.exp(-0.06 * np.arange(20))})
    options = dict(noise=eo.Noise(0.05, 0.05), fit_noise=False)
    with pytest.warns(eo.EcoobsWarning, match="start it at 0 or below"):
        eo.fit(model, counts, ["r"], **options)
    assert eo.fit(model, counts, {"r": 0}, **options).params["r"] == pytest.approx(-0.06, rel=1e-3)


def test_stored_defaults_merge_and_serve_a_survey(cycle, noise):
    model = cycle.with_defaults(noise=noise).with_defaults(initial=[30, 8])
    assert model.defaults == {"noise": noise, "initial": {"hare": 30, "lynx": 8}}
    assert model.with_defaults(initial={}).defaults == {"noise": noise}
    stored, given = eo.survey(model, [0, 1], [9, 9]), eo.survey(cycle, [0, 1], [9, 9], noise=noise)
    assert_allclose(stored.counts, given.counts)
    with pytest.raises(eo.EcoobsError, match="start of hare is 'c/d'"):
        cycle.with_defaults(initial={"hare": "c/d"}).expose("c")


def test_a_stored_noise_that_misses_an_output_is_estimated(cycle, made):
    model = cycle.with_defaults(noise=eo.Noise(0.05, {"hare": 0.1}))
    assert eo.estimate(model, made.counts).noise_estimated
    assert not eo.estimate(model.observe("hare"), made.counts).noise_estimated


@pytest.mark.parametrize("step", [None, 0.01])
def test_a_drift_keeps_its_size_when_the_model_is_discretised(step):
    plant = eo.Model.from_equations({"x": "q - x"}, {"q": 5}).disturb(
        q=eo.Constant(drift=0.1, sd=0)
    )
    plant = plant.discretize(step) if step else plant
    found = eo.estimate(plant, pd.DataFrame({"x": [5]}), noise=eo.Noise(0, 0.1)).forecast([4])
    assert found.parameters_upper["q"].item() == pytest.approx(5 + 1.96 * 0.1 * 2, rel=1e-4)


@pytest.mark.parametrize("name", ["yr", "generation", "Jahr", "Year (AD)"])
def test_row_numbers_are_not_taken_for_the_time(name):
    with pytest.raises(eo.EcoobsError, match="set_index"):
        eo.estimate(GOMPERTZ, pd.DataFrame({name: [0, 2, 4], "N": [9, 9, 9]}))


def test_an_unstated_step_is_one_or_is_refused(noise):
    doubling = eo.Model.from_equations({"N": "2*N"}, dt=True)
    assert_allclose(eo.survey(doubling, [0, 1, 3], [1], noise=eo.Noise(0, 0)).states.N, [1, 2, 8])
    with pytest.raises(eo.EcoobsError, match="closest times are 2 apart"):
        eo.survey(doubling, [0, 2, 4], [1], noise=noise)
    with pytest.raises(eo.EcoobsError, match="closest times are 2 apart"):
        eo.estimate(doubling, pd.DataFrame({"N": [1, 2, 4]}, [0, 2, 4]), noise=noise)


def test_an_observer_says_when_most_counts_are_idle(cycle, made):
    plant, counts = cycle.observe("hare"), made.counts.copy()
    counts.iloc[1::2] = np.nan
    with pytest.warns(eo.EcoobsWarning, match="no use of 20 of the 20 counts of hare"):
        eo.estimate(plant, counts, eo.observer(plant))


@pytest.mark.parametrize(
    ("name", "seen"), [("trophic_chain", "resource"), ("interaction_chain", "user")]
)
def test_the_ukf_carries_the_default_spread_through_an_euler_map(name, seen):
    plant, noise = getattr(eo.models, name)().discretize(0.1).observe(seen), eo.Noise(0.02, 0.05)
    made = eo.survey(plant, np.arange(20) / 10, eo.equilibrium(plant), noise=noise)
    found = eo.estimate(plant, made.counts, "ukf", noise=noise)
    assert made.states.iloc[-1].between(found.lower.iloc[-1], found.upper.iloc[-1]).all()


def test_a_later_count_does_not_widen_the_start():
    counts = pd.DataFrame({"N": [np.nan, np.nan, 900]})
    found = eo.estimate(GOMPERTZ, counts, smooth=False, noise=eo.Noise(0.1, 0.1), initial=[2])
    assert found.upper.iloc[0, 0] == pytest.approx(2 * np.exp(1.96), rel=1e-4)


def test_an_equilibrium_as_a_start_is_read_by_name(cycle, noise):
    turned = eo.Model.from_equations({"lynx": "-lynx", "hare": "-hare"})
    run = eo.simulate(turned, [0, 1], 0, eo.equilibrium(cycle))
    assert_allclose(run.x[:, 0], [0.55 / 0.028, 0.8 / 0.024])


def test_a_column_that_only_sounds_like_the_time_is_ignored(noise):
    counts = pd.DataFrame({"tag": [7, 3, 5], "N": [900, 950, 990]}, [2001, 2002, 2003])
    assert len(eo.estimate(GOMPERTZ, counts, noise=noise).states) == 3
