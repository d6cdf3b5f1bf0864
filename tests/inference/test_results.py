import copy
import pickle

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo


@pytest.mark.parametrize(
    ("method", "smooth", "step"),
    [("ekf", True, None), ("ekf", False, 1), ("ukf", True, 1)],
)
def test_bands_cover_the_truth_on_200_surveys(cycle, noise, method, smooth, step):
    model = cycle.discretize(step, "rk4") if step else cycle
    plant = model.observe("hare").disturb(a=eo.Constant(effect="log", sd=0.1, drift=0.02))
    random, inside, accused = np.random.default_rng(1), [], 0
    for seed in range(200):
        start = [*np.exp(np.log([30, 10]) + 0.3 * random.normal(size=2)), 0.1 * random.normal()]
        made = eo.survey(plant, np.arange(25), start, noise=noise, missing=0.15, seed=seed)
        found = eo.estimate(
            plant, made.counts, method, smooth=smooth, noise=noise, initial=[30, 10], initial_sd=0.3
        )
        truth = np.hstack([made.states, made.parameters])
        low = np.hstack([found.lower, found.parameters_lower])
        inside.append((low <= truth) & (truth <= np.hstack([found.upper, found.parameters_upper])))
        accused += bool(found.misfit)
    coverage = np.mean(inside, axis=(0, 1))
    assert ((coverage >= 0.92) & (coverage <= 0.98)).all(), coverage
    assert accused <= 8


def test_a_wrong_model_is_called_one(cycle, made, noise):
    assert "do not contradict" in str(eo.estimate(cycle, made.counts, noise=noise))
    wrong = eo.estimate(cycle.with_params(a=0.9), made.counts, noise=noise)
    assert "The model does not fit the counts" in str(wrong)
    assert "the counts of hare lie below their predictions too often" in wrong.misfit


def test_noise_that_is_left_out_is_estimated_and_said_to_be(cycle, noise):
    counts = eo.survey(cycle, np.arange(300) / 2, [30, 8], noise=noise).counts
    found = eo.estimate(cycle, counts)
    assert "Noise estimated from the data" in str(found)
    assert found.noise.process == pytest.approx(0.05, rel=0.25)
    assert found.noise.measurement == pytest.approx({"hare": 0.1, "lynx": 0.1}, rel=0.15)
    assert eo.estimate(cycle, counts, noise=eo.Noise(measurement=0.3)).noise.measurement == 0.3
    assert not eo.estimate(cycle, counts, noise=noise).noise_estimated


@pytest.mark.parametrize(("lowest", "scale"), [(1, "log"), (0, "sqrt")])
def test_the_default_scale_holds_the_counts(lowest, scale):
    model = eo.Model.from_equations({"x": "2 + 0.5*x"}, dt=1)
    assert eo.estimate(model, pd.DataFrame({"x": [4, 5, lowest, 3, 6, 4]})).noise.scale == scale


@pytest.mark.parametrize("step", [None, 1])
def test_a_forecast_is_an_estimate_with_no_counts(cycle, made, noise, step):
    plant = (cycle.discretize(step, "rk4") if step else cycle).disturb(a=eo.Ramp(sd=0.01))
    ahead = eo.estimate(plant, made.counts, noise=noise).forecast([1939, 1941, 1945])
    whole = eo.estimate(plant, made.counts.reindex(range(1900, 1946)), noise=noise, smooth=False)
    pd.testing.assert_frame_equal(ahead.upper, whole.upper.loc[ahead.upper.index], rtol=1e-5)
    assert_allclose(ahead.parameters, whole.parameters.loc[[1939, 1941, 1945]], rtol=1e-5)
    assert "Forecast" in str(ahead)


def test_a_forecast_uses_the_last_catch_and_then_the_new_ones():
    plant = eo.models.surplus_production(r=0, K=100, q=1)
    options = dict(noise=eo.Noise(0, 0.1), initial={"stock": "K"}, initial_sd=0)
    found = eo.estimate(plant, pd.DataFrame({"cpue": [100, 90], "catch": [10, 20]}), **options)
    assert_allclose(found.forecast([2, 5], inputs=1).states["stock"], [70, 67])
    with pytest.raises(eo.EcoobsError, match="future catch"):
        found.forecast([2])
    with pytest.raises(eo.EcoobsError, match="clock of the data"):
        found.forecast([0], inputs=1)

    found = eo.estimate(plant, pd.DataFrame({"cpue": [100, 90], "catch": [10, None]}), **options)
    with pytest.raises(eo.EcoobsError, match="do not give catch at time 1"):
        found.forecast([2], inputs=1)
    assert_allclose(found.forecast([1, 2], inputs=5).states["stock"], [90, 85])


@pytest.mark.parametrize("effect", ["additive", "log"])
def test_a_parameters_band_follows_the_signal_of_its_exosystem(effect):
    source = control.ss(np.eye(2), np.zeros((2, 1)), [[3, 4]], 0, 1)
    change = eo.Exosystem(source, gain=-0.1, sd=0.2, effect=effect)
    plant = eo.Model.from_equations({"x": "k"}, {"k": 2}, dt=1).disturb(k=change)
    found = eo.estimate(plant, pd.DataFrame({"x": [2]}), noise=eo.Noise(0.1, 0.1))
    half = 1.959964 * 0.1 * 0.2 * 5
    wanted = [2 - half, 2 + half] if effect == "additive" else 2 * np.exp([-half, half])
    assert_allclose(found.to_frame().loc[0, ["k_lower", "k_upper"]], wanted, rtol=1e-6)


def test_the_plot_has_a_panel_for_each_species_change_and_measurement(cycle, noise):
    plant = cycle.observe("hare", total="hare + lynx").disturb(a=eo.Constant())
    made = eo.survey(plant, np.arange(20), [30, 8, 0.1], noise=noise)
    found = eo.estimate(plant, made.counts, noise=noise)
    axes = found.plot(truth=made).axes
    assert [ax.get_ylabel() for ax in axes] == ["hare", "lynx", "a", "total"]
    lines = {line.get_label(): line.get_ydata() for line in axes[0].lines}
    assert_allclose(lines["counts"], made.counts["hare"])
    assert_allclose(lines["truth, not used"], made.states["hare"])
    ahead = found.forecast([20, 21])
    tables = [ahead.states["hare"], ahead.states["lynx"], ahead.parameters["a"]]
    *axes, total = ahead.plot().axes
    lines = {line.get_label(): line.get_ydata() for line in total.lines}
    assert_allclose(lines["counts"], made.counts["total"])
    assert_allclose(lines["forecast"], ahead.predicted["total"])
    for ax, wanted in zip(axes, tables, strict=True):
        assert ax.get_ylabel() == wanted.name
        assert_allclose(ax.lines[0].get_xydata(), np.column_stack([[20, 21], wanted]))
        band = ax.collections[0].get_paths()[0].vertices[:, 1]
        ends = ahead.to_frame()[[f"{wanted.name}_lower", f"{wanted.name}_upper"]]
        assert_allclose(np.unique(band), np.unique(ends))
    with pytest.raises(eo.EcoobsError, match="no column for any"):
        found.plot(truth=pd.DataFrame({"fox": [1]}))


def test_results_survive_copy_and_pickle(cycle, made, noise):
    plant = cycle.observe("hare")
    for method in ("ukf", eo.observer(plant)):
        found = eo.estimate(plant, made.counts, method, noise=noise)
        for twin in (copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
            assert twin.forecast([1941]).states.equals(found.forecast([1941]).states)
    assert pickle.loads(pickle.dumps(made)).counts.equals(made.counts)


def test_with_no_equilibrium_a_counted_species_starts_at_its_count(noise):
    model = eo.Model.from_equations({"x": "0.1*x", "z": "x - z"})
    data = pd.DataFrame({"x": [np.nan, 50, 55]})
    found = eo.estimate(model.observe("x"), data, noise=noise, initial={"z": 40}, smooth=False)
    assert_allclose(found.states.iloc[0], [50, 40])
    with pytest.raises(eo.EcoobsError, match="rough start for z"):
        eo.estimate(model.observe("x"), data, noise=noise)


def test_columns_match_whatever_their_case_and_rows_are_sorted(cycle, made, noise):
    untidy = made.counts.rename(columns={"hare": " HARE "}).assign(note="x")[::-1]
    assert eo.estimate(cycle, untidy, noise=noise).states.equals(
        eo.estimate(cycle, made.counts, noise=noise).states
    )


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ({"hare": [3, 0]}, {}, r"hare in the row for time 1 is 0.*square-root scale"),
        ({"hare": [3, -1]}, {"noise": eo.Noise(1, 1, "sqrt")}, "is -1.*linear"),
        ({"hares": [3, 4]}, {}, "Did you mean 'hares'"),
        ({"hare": [3, "many"]}, {}, "'many' at time 1"),
        ({"hare": [3, np.inf]}, {}, "inf.* at time 1"),
        ({"hare": [np.nan]}, {}, "no count of hare"),
        ({"hare": [3], "year": [1900]}, {}, "set_index"),
        ({"hare": [3]}, {"method": "kf"}, "Did you mean"),
        ({"hare": [3]}, {"noise": 0.1}, "eo.Noise"),
        ({"hare": [3]}, {"noise": None}, "1 count cannot settle"),
        ({"hare": [3]}, {"noise": eo.Noise({"hare": 1}, 1)}, "no value for lynx"),
        ({"hare": [3]}, {"noise": eo.Noise(1, {"hair": 1})}, "hair"),
        ({"hare": [3]}, {"initial": {"linx": 1}}, "Did you mean 'lynx'"),
        ({"hare": [3]}, {"initial": {"lynx": "K"}}, "'K'"),
        ({"hare": [3]}, {"initial": [1]}, "1 value, but needs 2"),
        ({"hare": [3]}, {"initial": [1, 0]}, "lynx starts at 0"),
        ({"hare": [3]}, {"initial_sd": -1}, "at least 0"),
    ],
)
def test_bad_input_is_refused_by_name(cycle, noise, counts, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        eo.estimate(cycle.observe("hare"), pd.DataFrame(counts), **{"noise": noise, **options})
    assert isinstance(caught.value, eo.EcoobsError)


@pytest.mark.parametrize(("equation", "dt", "time"), [("x - 4", 1, "2003"), ("x^2/25", 0, "2003")])
def test_divergence_raises_with_its_time(equation, dt, time, capfd):
    data = pd.DataFrame({"x": [10, *[np.nan] * 4]}, range(2000, 2005))
    model = eo.Model.from_equations({"x": equation}, dt=dt)
    with pytest.raises(eo.EcoobsError, match=f"diverges at time {time}"):
        eo.estimate(model, data, noise=eo.Noise(0.01, 0.01), initial=[10])
    assert capfd.readouterr() == ("", "")


def test_times_between_steps_and_missing_inputs_are_refused(noise):
    plant = eo.models.surplus_production()
    with pytest.raises(eo.EcoobsError, match="whole steps"):
        eo.estimate(plant, pd.DataFrame({"cpue": 60, "catch": 1}, [0, 1.5]), noise=noise)
    with pytest.raises(eo.EcoobsError, match="catch is missing at time 0"):
        eo.estimate(plant, pd.DataFrame({"cpue": 60, "catch": [None, 1]}), noise=noise)
    with pytest.warns(eo.EcoobsWarning, match=r"input \(catch\) keeps its last value"):
        eo.estimate(plant, pd.DataFrame({"cpue": 60, "catch": 1}, [0, 2]), noise=noise)


def test_a_band_does_not_take_the_place_of_a_species(noise):
    river = eo.Model.from_equations({"trout": "40 - trout", "trout_upper": "500 - trout_upper"})
    found = eo.estimate(river.observe("trout"), pd.DataFrame({"trout": [40, 41]}), noise=noise)
    table = found.to_frame()
    assert list(table["trout_upper"]) == list(found.states["trout_upper"])
    assert list(table["trout_upper_band"]) == list(found.upper["trout"])
