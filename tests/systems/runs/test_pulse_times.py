import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo

STILL = eo.Model.from_equations({"N": "0*N"})
STOCKED, MONTHS = STILL.pulse({"N": "N + 10"}, every=1 / 12), np.arange(8) / 12
NOISE = eo.Noise(0, 0.1)


@pytest.mark.parametrize(
    ("model", "times"),
    [
        (STOCKED, MONTHS.round(4)),
        (STOCKED, MONTHS.round(2)),
        (STOCKED, (2000 + MONTHS).round(3)),
        (STOCKED, MONTHS.astype(np.float32)),
        (STOCKED, (2000 + MONTHS).astype(np.float32)),
        (STOCKED, [float(str(t)) for t in MONTHS.astype(np.float32)]),
        (STILL.pulse({"N": "N + 10"}, times=MONTHS.round(4)), MONTHS),
        (STILL.pulse({"N": "N + 10"}, every=0.1), np.float32([0, 0.1, 0.2])),
        (STOCKED.discretize(1, "exact"), 0.1667 + np.arange(3)),
    ],
)
def test_a_row_that_is_rounded_to_after_a_pulse_gets_a_warning(model, times):
    with pytest.warns(eo.EcoobsWarning, match="only by rounding"):
        eo.simulate(model, times, 0, [5])


def test_every_method_gives_that_warning_once():
    counts = pd.DataFrame({"N": 5.0 + 10 * np.arange(8)}, MONTHS.round(4))
    start = dict(noise=NOISE, initial=[5], initial_sd=0.1)
    for run in (
        lambda: eo.survey(STOCKED, counts.index, [5], noise=NOISE),
        lambda: eo.trials(STOCKED, counts.index, [5], noise=NOISE, runs=2),
        lambda: eo.estimate(STOCKED, counts, **start),
        lambda: eo.estimate(STOCKED, counts[:1], **start).forecast(counts.index[1:]),
    ):
        with pytest.warns(eo.EcoobsWarning) as caught:
            run()
        assert sum("only by rounding" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize(
    ("model", "times", "expected"),
    [
        (STOCKED, MONTHS, 5 + 10 * np.arange(8)),
        (STOCKED, [0, *MONTHS[1:3] + 1e-6], [5, 25, 35]),
        (STOCKED, [0, 0.0833, 0.25], [5, 15, 35]),
        (STILL.pulse({"N": "N + 10"}, every=1), [0, 1, 1.0001, 2.001], [5, 15, 25, 35]),
        (STILL.pulse({"N": "N + 10"}, times=[0.749]), [0, 0.25, 0.75], [5, 5, 15]),
        (STILL.pulse({"N": "N + 10"}, times=[1 / 6]), np.arange(19) / 100, [5] * 17 + [15] * 2),
    ],
)
def test_other_times_are_taken_as_they_are(model, times, expected):
    assert_allclose(eo.simulate(model, times, 0, [5]).y[0], expected)


@pytest.mark.parametrize("exact", [False, True])
def test_a_pulse_in_every_step_waits_for_its_first(exact):
    model = STILL.discretize(1, "exact") if exact else eo.Model.from_equations({"N": "N"}, dt=1)
    model, times = model.pulse({"N": "N/2"}, every=1, first=0), np.arange(-3, 4)
    true, start = [64, 64, 64, 64, 32, 16, 8], dict(noise=NOISE, initial=[64], initial_sd=0.1)
    counts = pd.DataFrame({"N": true}, times)
    block = eo.estimator(model, **start)
    for found in (
        eo.simulate(model, times, 0, [64]).y[0],
        control.input_output_response(model, times, 0, [64]).y[0],
        eo.survey(model, times, [64], noise=NOISE).states["N"],
        eo.estimate(model, counts, **start).states["N"],
        eo.simulate(block, times, true).y[0],
    ):
        assert_allclose(found, true, rtol=1e-6)


def test_such_a_map_is_analysed_as_if_the_pulse_were_in_its_equation():
    text = "N*exp(r*(1 - N/100))"
    pulsed = eo.Model.from_equations({"N": text}, {"r": 1}, dt=1).pulse({"N": "N/2"}, every=1)
    plain = eo.Model.from_equations({"N": text.replace("N", "(N/2)")}, {"r": 1}, dt=1)
    assert eo.equilibrium(pulsed)["N"] == pytest.approx(200 * (1 - np.log(2)))
    assert str(eo.elasticities(pulsed)) == str(eo.elasticities(plain))
    observer, times = eo.observer(pulsed), np.arange(-3, 4)
    assert observer.decay_rate == pytest.approx(eo.observer(plain).decay_rate)
    true = eo.simulate(pulsed, times, 0, [30]).y[0]
    assert_allclose(eo.simulate(observer, times, true, [30]).x[0], true)
