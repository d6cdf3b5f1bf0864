import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.cli import main, outputs

WALK = eo.Model.from_equations({"N": "r*N"}, {"r": 1.0}, dt=1)
LEVEL = eo.Model.from_equations({"N": "0*N"})
NOISE = eo.Noise(0.2, 0.1)
STEADY = [50, 55, 48, 60, 52, 47, 58, 51, 49, 56, 53, 50]


def table(counts):
    return pd.DataFrame({"N": counts}, dtype=float).rename_axis("year")


def dated(path, dates, unit):
    pd.DataFrame({"date": dates, "N": np.resize(STEADY, len(dates))}).to_csv(path, index=False)
    return eo.read_counts(path, time_unit=unit)


def curve(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def heights(ax, values):
    """Give where values lie on the panel, from 0 at the bottom to 1 at the top."""
    ax.figure.draw_without_rendering()
    points = ax.transData.transform([(0, value) for value in values])
    return ax.transAxes.inverted().transform(points)[:, 1]


def ticks(axis):
    axis.figure.draw_without_rendering()
    labels = (" ".join(each.get_text().split()) for each in axis.get_ticklabels())
    return dict(zip(labels, axis.get_ticklocs(), strict=True))


def test_a_narrow_range_is_linear_and_shows_its_whole_band():
    found = eo.estimate(WALK, table(STEADY), noise=NOISE)
    (ax,) = found.plot().axes
    assert ax.get_yscale() == "linear"
    assert not ax.figure.get_suptitle()
    assert 0 < min(heights(ax, found.lower["N"])) < max(heights(ax, found.upper["N"])) < 1


def test_a_signed_quantity_is_linear():
    counts = table([0.01, 0.1, -0.5, 1, 10, 100, 1000, 5000])
    (ax,) = eo.estimate(WALK, counts, noise=eo.Noise(500, 0.1, "linear")).plot().axes
    assert ax.get_yscale() == "linear"


def test_a_wide_forecast_leaves_the_counts_readable():
    found = eo.estimate(WALK, table([20, 40, 80, 160, 80, 40]), noise=eo.Noise(0.7, 0.1))
    (ax,) = found.forecast(range(6, 30)).plot().axes
    assert ax.get_yscale() == "log"
    assert np.ptp(heights(ax, [20, 160])) > 0.1
    assert {"100": 100, "10,000": 10_000}.items() <= ticks(ax.yaxis).items()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_crash_shows_its_small_counts_and_its_zeros(unit):
    counts = unit * table([9000, 8000, 2000, 300, 40, 5, 1, 0, 0])
    found = eo.estimate(WALK, counts, noise=eo.Noise(1.5, eo.LogNormal(0.1, below=unit / 2)))
    (ax,) = found.plot().axes
    assert ax.get_yscale() == "symlog"
    assert np.diff([0, *heights(ax, unit * np.array([0, 1, 40, 9000])), 1]).min() > 0.02
    assert ticks(ax.yaxis)["0"] == 0
    for scale in ("log", "linear"):
        ax.set_yscale(scale)
        low, high = heights(ax, [unit, 9000 * unit])
        assert 0 < low < low + 0.3 < high < 1


def test_trials_show_growth_over_many_decades():
    runs = eo.trials(WALK, range(40), [1], noise=NOISE, params={"r": 1.5}, runs=20)
    (ax,) = runs.plot().axes
    assert_allclose(heights(ax, runs.states["N"].iloc[[0, 20, -1]]), [0.05, 0.5, 0.9], atol=0.1)


@pytest.mark.parametrize("by_observer", [False, True])
def test_forecasts_follow_the_estimate_and_the_counts(by_observer):
    how = {"method": eo.observer(WALK, poles=[0.5], at=[50])} if by_observer else {"noise": NOISE}
    found = eo.estimate(WALK, table(STEADY), **how)
    first = found.forecast([12, 13])
    second = first.forecast([14, 20])
    (ax,) = second.plot().axes
    assert_allclose(curve(ax, "counts")[:, 1], STEADY)
    assert_allclose(curve(ax, "estimate"), found.states.reset_index())
    assert_allclose(curve(ax, "forecast"), pd.concat([first.states, second.states]).reset_index())
    assert ax.get_xlim()[0] < 0 < 20 < ax.get_xlim()[1]


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    path = tmp_path_factory.mktemp("sites") / "sites.csv"
    rows = [
        (f"{2001 + k}-06-01", site, site * count)
        for site in range(1, 12)
        for k, count in enumerate(STEADY)
    ]
    pd.DataFrame(rows, columns=["date", "site", "N"]).to_csv(path, index=False)
    with pytest.warns(eo.EcoobsWarning, match="tells series apart"):
        data = eo.read_counts(path, time_unit="year")
    plants = {"one": WALK, "other": eo.Model.from_equations({"N": "r*N**0.99"}, {"r": 1}, dt=1)}
    return eo.validate(plants, data, "N", by="site", params={"r": (0.9, 1.1)}, noise=NOISE)


def test_each_series_and_member_of_a_pool_has_its_own_history(checked):
    found = checked.posterior
    ahead = found.forecast([12, 13])
    for past, future in (found, ahead), (found.members["other"], ahead.members["other"]):
        (ax,) = future.plot(series=11).axes
        assert ax.get_ylabel() == "N[11]"
        assert_allclose(curve(ax, "estimate")[:, 1], past.states.loc[11, "N"])
        assert_allclose(curve(ax, "forecast")[:, 1], future.states.loc[11, "N"])
        assert ticks(ax.xaxis)["2010"] == pytest.approx(8 + 7 / 12)


def test_a_figure_says_how_many_series_it_leaves_out(checked):
    for result, shown in (checked, 8), (checked.posterior, 10):
        figure = result.plot()
        assert len(figure.axes) == shown
        assert f"{shown} of 11 panels" in figure.get_suptitle()
        assert "series=" in figure.get_suptitle()
        figure = result.plot(series=range(9, 12))
        assert (len(figure.axes), figure.get_suptitle()) == (3, "")
        assert "2010" in ticks(figure.axes[-1].xaxis)
        with pytest.raises(eo.EcoobsError, match="series"):
            result.plot(series=12)


def test_a_figure_says_how_many_names_it_leaves_out():
    plant = eo.Model.from_equations({f"n{i}": f"n{i}" for i in range(12)}, dt=1)
    runs = eo.trials(plant, range(3), np.ones(12), noise=NOISE, runs=5)
    for result in runs, eo.estimate(plant, runs.states, noise=NOISE):
        note = result.plot().get_suptitle()
        assert "9 of 12 panels" in note
        assert "names=" in note
        assert not result.plot(names=["n3"]).get_suptitle()


@pytest.mark.parametrize(
    ("dates", "unit", "label", "time"),
    [
        (pd.date_range("2023-12-25", periods=40, freq="7D"), "week", "Mar 2024", 67 / 7),
        (pd.date_range("2024-02-20", periods=20), "day", "01 Mar 2024", 10),
        (pd.date_range("2024-02-28 20:00", periods=12, freq="h"), "hour", "00:00 29 Feb", 4),
        (pd.date_range("2019-04-30", periods=60, freq="ME"), "month", "2021", 20 + 1 / 31),
        (pd.date_range("1650-07-01", periods=30, freq="12MS", unit="s"), "year", "1660", 9.5),
    ],
)
def test_dates_label_an_axis_in_the_models_time(tmp_path, dates, unit, label, time):
    data = dated(tmp_path / "counts.csv", dates, unit)
    (ax,) = pickle.loads(pickle.dumps(eo.estimate(LEVEL, data, noise=NOISE).plot())).axes
    assert ax.get_xlabel() == "date"
    assert ticks(ax.xaxis)[label] == pytest.approx(time)
    assert_allclose(curve(ax, "counts")[:, 0], data.index)
    assert [pd.Timestamp(ax.format_xdata(t)) for t in data.index] == list(dates)


def test_dates_go_as_far_as_they_are_true(tmp_path):
    data = dated(tmp_path / "counts.csv", [f"{year}-01-01" for year in range(2001, 2013)], "year")
    found = eo.estimate(WALK, data, noise=eo.Noise(0.01, 0.1))
    runs = eo.trials(WALK, range(11, 30), found, noise=NOISE, runs=5)
    assert ticks(runs.plot().axes[0].xaxis)["2020"] == 19
    later = dated(tmp_path / "later.csv", ["2015-01-01", "2016-01-01"], "year")
    assert_allclose(curve(found.plot(later).axes[0], "truth, not used")[:, 0], [14, 15])
    assert found.forecast([8200]).plot().axes[0].get_xlabel() == "years since 2001-01-01"
    data.index = (data.index + 2001).rename("year")
    (ax,) = eo.estimate(WALK, data, noise=NOISE).plot().axes
    assert (ax.get_xlabel(), ticks(ax.xaxis)["2004"]) == ("year", 2004)


def test_the_command_line_draws_dates_and_a_forecast(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figures = []
    monkeypatch.setattr(outputs, "write_figure", lambda figure, path: figures.append(figure))
    dated(Path("counts.csv"), pd.date_range("2023-01-31", periods=12, freq="ME"), "month")
    eo.save_model(WALK.with_defaults(noise=NOISE), "model.toml")
    line = "estimate model.toml counts.csv --time-unit month --forecast 2024-04-30"
    assert main(line.split()) == 0
    (ax,) = figures[0].axes
    written = pd.read_csv("counts-estimate.csv", index_col=0)
    assert list(written["date"][-3:]) == ["2024-02-29", "2024-03-31", "2024-04-30"]
    assert_allclose(np.vstack([curve(ax, "estimate"), curve(ax, "forecast")])[:, 1], written["N"])
    assert "Jan 2024" in ticks(ax.xaxis)
