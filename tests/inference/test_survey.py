import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo


@pytest.mark.parametrize("scale", ["log", "sqrt", "linear"])
def test_with_no_noise_a_survey_is_the_run(scale):
    plant = eo.models.reserve_fishery().observe("catch").expose("E")
    times, effort = [0, 0.5, 4, 5, 20], [1, 2, 0.5, 1, 1]
    made = eo.survey(plant, times, [1, 3], noise=eo.Noise(0, 0, scale), inputs=effort)
    run = eo.simulate(plant, times, effort, [1, 3])
    assert_allclose(made.states.T, run.states, rtol=1e-6)
    assert_allclose(made.counts.T, [run.y[0], effort], rtol=1e-6)


@pytest.mark.parametrize(("equation", "dt", "variance"), [("-x", 0, 1 / 2), ("x/2", 2, 4 / 3)])
def test_noise_has_its_stated_size(equation, dt, variance):
    model = eo.Model.from_equations({"x": equation}, dt=dt)
    noise = eo.Noise(0.3, 0.2, "linear")
    made = eo.survey(model, 2 * np.arange(8000), [0], noise=noise, missing=0.25)
    assert made.states["x"].var() == pytest.approx(0.09 * variance, rel=0.06)
    assert (made.counts - made.states)["x"].std() == pytest.approx(0.2, rel=0.03)
    assert made.counts["x"].isna().mean() == pytest.approx(0.25, abs=0.02)


def test_the_seed_decides_the_survey(cycle, noise):
    a, b, c = (eo.survey(cycle, range(5), [30, 8], noise=noise, seed=s).counts for s in (1, 1, 2))
    assert a.equals(b)
    assert not a.equals(c)


def test_bad_input_and_a_blow_up_are_named(cycle, noise):
    with pytest.raises(eo.EcoobsError, match="Give the process noise"):
        eo.survey(cycle, range(5), [30, 8], noise=eo.Noise(measurement=0.1))
    with pytest.raises(eo.EcoobsError, match="seed"):
        eo.survey(cycle, range(5), [30, 8], noise=noise, seed=-1)
    with pytest.raises(eo.EcoobsError, match=r"beyond t = (0\.99|1)"):
        eo.survey(eo.Model.from_equations({"x": "x^2"}), range(3), [1], noise=eo.Noise(0, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"process": -1}, "at least 0"), ({"process": [1, 2]}, "dict"), ({"scale": "ln"}, "log")],
)
def test_impossible_noise_is_refused(options, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.Noise(**options)
