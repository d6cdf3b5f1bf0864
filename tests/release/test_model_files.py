"""A model file that a release could read keeps opening, and keeps its meaning.

The files in ``models/`` are never edited. A new key needs a new file there, and a test.
"""

import collections
import math
import re
import sys
import tomllib
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ecoobs as eo
from ecoobs import errors
from ecoobs.files import model_file
from ecoobs.files.formats import FORMATS
from ecoobs.graph.frontend.equations import FUNCTIONS

FILES = {path.stem: path for path in sorted(Path(__file__).with_name("models").glob("*.toml"))}


def lake_map():
    pool = eo.Model.from_equations({"pool": "sqrt(2*pool)"}, dt=0.25)
    return (
        eo.Model.from_equations(
            {
                "perch": "r*perch*(1 - perch/K) - α*perch*`brown trout` - effort*q*perch",
                "brown trout": "`brown trout`*(c*perch - m) + stocking",
            },
            dict(r=1, K=100, α=0.05, q=0.1, c=0.01, m=0.4, stocking=0),
            {"effort": 2},
            limits={"q": (0, 1), "K": (0, math.inf)},
        )
        .observe(catch="q*effort*perch")
        .disturb(r=eo.Constant(effect="log", sd=0.3, drift=0.02, gain=2), K=eo.Ramp())
        .disturb(m=eo.Sinusoid(4, 2), c=eo.Periodic(2))
        .disturb(q=eo.Exosystem(control.ss(-1, 1, 3, 0, states="level")))
        .discretize(0.25, "rk4", 2)
        .disturb(stocking=eo.Exosystem(pool, rest=[2]))
        .with_defaults(
            noise=eo.Noise({"perch": 0.1, "brown trout": 0.2}, 0.3, "sqrt"),
            initial=["K/2", 7],
            initial_sd=[0.5, 0],
        )
    )


def lake_flow():
    counted = {
        "catch": ("q*effort*perch", eo.LogNormal(0.2)),
        "sonar": ("2*perch", eo.Normal("se")),
        "eDNA": ("perch/10", eo.LogNormal("s", below=5)),
        "redds": ("broods*`brown trout`", eo.Poisson()),
        "nets": ("`brown trout`/2", eo.NegativeBinomial(4)),
        "divers": ("`brown trout`", eo.NegativeBinomial("1/s")),
        "depth": ("20 - silt", eo.Normal(0.5)),
        "anglers": ("perch/4", "where(t < 5, 0.1, s)"),
        "gauge": ("silt", 0.3),
    }
    levels = {name: level for name, (_, level) in counted.items()}
    gear = control.ss([[-1, 2], [0, -0.5]], [[0], [0]], [[3, 1]], 0, states=["fast", "slow"])
    return (
        eo.Model.from_equations(
            {
                "perch": "perch*(r*(1 - lag(perch, 2*tau, 2)/K) - α*`brown trout` - effort*q)",
                "brown trout": "`brown trout`*(c*lag(perch, 0.5) - m) + stocking",
                "silt": "0.5",
            },
            dict(r=1, K=100, α=0.05, q=0.1, c=0.01, m=0.4, tau=0.75, h=0.2, s=0.15, broods=3),
            {"effort": 2, "stocking": 0.5},
            limits={"q": (0, 1), "K": (0, math.inf), "h": (-math.inf, 1)},
        )
        .observe(**{name: formula for name, (formula, _) in counted.items()})
        .pulse({"perch": "(1 - h)*perch", "silt": "0"}, every=1, first=0.75)
        .pulse({"perch": "perch + stocking + t"}, every=2, first=0)
        .pulse({"brown trout": "`brown trout` + 4"}, times=[0.25, 1.5])
        .disturb(r=eo.Constant(effect="log", sd=0.3, drift=0.01, gain=2), K=eo.Ramp())
        .disturb(m=eo.Sinusoid(4, 2), c=eo.Periodic(3, gain=0.001), effort=eo.Sinusoid(1))
        .disturb(q=eo.Exosystem(gear, gain=0.01))
        .with_defaults(
            noise=eo.Noise({"perch": 0.1, "brown trout": "2*s", "silt": 0}, levels),
            initial={"perch": "K/2", "brown trout": 7, "perch_past": 40, "r_shift": 0.1},
            initial_sd=0.25,
            priors={
                "tau": (0.5, 1),
                "α": "wide",
                "s": stats.gamma(2, 0.01, 0.1),
                "broods": stats.poisson(3),
            },
        )
    )


def stages():
    order = ["adults", "young"]
    process = pd.DataFrame([[0.04, 0.01], [0.01, 0.09]], order, order)
    pool = eo.Model.from_equations({"pool": "sqrt(2*pool)"}, dt=0.5)
    return (
        eo.Model.from_equations(
            {"young": "b*lag(adults, delay) + inflow", "adults": "g*young + s*adults - loss"},
            dict(b=2, g=0.25, s=0.5, delay=1, inflow=3, loss=1),
            dt=0.5,
        )
        .observe("adults", "young")
        .pulse({"adults": "adults/2"}, times=[1])
        .disturb(b=eo.Periodic(2), g=eo.Exosystem(control.ss(0.5, 0, 0.1, 0, 0.5)))
        .disturb(s=eo.Exosystem(control.ss(0.25, 0, 0.1, 0, 0.5, states="level")))
        .disturb(inflow=eo.Exosystem(control.ss(-2, 0, 1, 0)), loss=eo.Exosystem(pool, rest=[2]))
        .with_defaults(
            noise=eo.Noise(process, np.array([[1, -0.5], [-0.5, 4]]), "linear"),
            initial_sd={"young": 0.5, "adults": 0},
        )
    )


def exact_map():
    return (
        eo.Model.from_equations({"N": "u - m*N"}, dict(u=6, m=0.5, s=0.1))
        .pulse({"N": "N/2"}, every=1, first=0.125)
        .disturb(u=eo.Periodic(2, drift=0.02))  # in the file it is per step, of a quarter
        .discretize(0.25, "exact")
        .with_defaults(
            noise=eo.Noise("2*s", eo.Poisson(), "sqrt"), initial_sd={"N": 0.5, "u_shift": 0.1}
        )
    )


def steps():
    model = eo.Model.from_equations({"kind": "kind/2 + 1"}, dt=True)
    return model.with_defaults(noise=eo.Noise(0.1, {"kind": eo.Normal(2)}))


def survival():
    model = eo.Model.from_equations({"N": "s*N + 10"}, {"s": 0.8}, dt=1, limits={"s": (0, 1)})
    return model.disturb(s=eo.Ramp(effect="logit"))


@pytest.fixture(params=["as it stands", "saved again"])
def opened(request, tmp_path):
    def opened(name):
        model = eo.load_model(FILES[name])
        if request.param == "saved again":
            eo.save_model(model, tmp_path / "again.toml")
            assert table(tmp_path / "again.toml")["format"] == table(FILES[name])["format"]
            model = eo.load_model(tmp_path / "again.toml")
        return model

    return opened


def table(path):
    return tomllib.loads(path.read_text(encoding="utf-8"))


def state(model, **values):
    assert values.keys() <= {*model.state_labels}
    return np.array([values.get(name, 0.0) for name in model.state_labels])


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("format1", lake_map),
        ("format2-flow", lake_flow),
        ("format2-map", stages),
        ("format2-exact", exact_map),
        ("format2-steps", steps),
        ("format3-logit", survival),
    ],
)
def test_a_file_means_what_the_same_calls_in_python_mean(opened, name, build):
    loaded, built = opened(name), build()
    for kind in ("state_labels", "input_labels", "output_labels", "dt", "params", "limits"):
        assert getattr(loaded, kind) == getattr(built, kind), kind
    assert (loaded.usual_inputs, loaded.defaults) == (built.usual_inputs, built.defaults)
    changes = [
        {key: (e.gain, e.effect, e.sd, e.drift, *e.rest) for key, e in model.disturbances.items()}
        for model in (loaded, built)
    ]
    assert changes[0] == changes[1]

    start = np.linspace(0.01, 0.02, built.nstates)
    start[: len(built.populations)] += 5
    times = np.arange(0, 3.01, float(built.dt) or 0.25)  # past every pulse
    ours, theirs = (eo.simulate(m, times, m.usual_inputs or 0, start) for m in (loaded, built))
    assert_allclose(ours.states, theirs.states, rtol=1e-6, atol=1e-9)
    assert_allclose(ours.outputs, theirs.outputs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["format1", "format2-flow"])
def test_the_name_and_the_further_measurements_are_kept(opened, name):
    model = opened(name)
    assert model.name == "lake"
    x = state(model, **{"perch": 30, "brown trout": 4})
    run = eo.simulate(model.observe("total"), [0, 0.25], model.usual_inputs, x)
    assert run.outputs["total"][0] == 34


def test_a_map_takes_the_step_that_is_worked_out_by_hand(opened):
    model = opened("format2-map")
    changes = dict(b_shift=1, b_next1=-1, g_x0=2, s_level=4, inflow_x0=1, loss_pool=8)
    x = state(model, young=10, adults=20, adults_lag1=7, adults_lag2=5, **changes)
    after = state(
        model,
        young=(2 + 1) * 5 + (3 + 1),
        adults=(0.25 + 0.2) * 10 + (0.5 + 0.4) * 20 - (1 + 8),
        adults_lag1=20,
        adults_lag2=7,
        **dict(b_shift=-1, b_next1=1, g_x0=1, s_level=1, inflow_x0=math.exp(-1), loss_pool=4),
    )
    assert_allclose(model.dynamics(0, x, []), after)
    assert_allclose(after - model.dynamics(1, x, []), state(model, adults=0.9 * 10), atol=1e-12)


def test_an_exact_map_follows_the_closed_form_through_its_pulse(opened):
    model = opened("format2-exact")

    def relaxed(N):  # for an eighth of a unit of time, towards u/m
        return 12 + (N - 12) * math.exp(-0.5 / 8)

    assert model.dynamics(0, state(model, N=20), [])[0] == pytest.approx(relaxed(relaxed(20) / 2))


def test_an_output_and_a_pulse_read_the_past(opened):
    run = eo.simulate(opened("format3"), range(7), 0, [10])
    assert_allclose(run.outputs["late"], [10, 10, 10, 11, 12, 13, 24])


def test_every_function_and_operator_keeps_its_value(opened):
    model = opened("format2-euler")
    expected = {
        "arithmetic": -4 + 13.5 - 2 + 7.5,
        "typeset": 6 - 4 - 1,
        "powers": math.exp(2) + math.log(4 * 27) + math.log10(81) + math.sqrt(50),
        "waves": 1 + 2 * math.cos(2) + 3 * math.tan(2) + 4 * math.tanh(3),
        "pieces": 1 + 1 + 1 + 2 + 7,
        "conditions": 1 + 2 + 8 + 16,
        "branch": 2,
    }
    found = dict(zip(model.output_labels, model.output(0.5, [2, 3], []), strict=True))
    assert found == pytest.approx(expected)
    assert_allclose(model.dynamics(0, [64, 0], []), [49, 16 + 14])  # two Euler steps of a quarter
    assert model.defaults == {"noise": eo.Noise(np.array([[0.04, 0.01], [0.01, 0.09]]))}


def test_the_files_use_every_key_and_choice_that_the_loader_knows(monkeypatch):
    # Every table's keys, and every choice of a word, are checked by require_known.
    known, used = collections.defaultdict(set), collections.defaultdict(set)

    def recording(kind, names, options):
        place = sys._getframe(1).f_code.co_name, kind
        known[place] |= {*options}
        used[place] |= {*names}
        errors.require_known(kind, names, options)

    for name, module in [*sys.modules.items()]:
        is_checker = name.startswith("ecoobs.files.") or name == "ecoobs.support.arguments"
        if is_checker and hasattr(module, "require_known"):
            monkeypatch.setattr(module, "require_known", recording)
    for path in FILES.values():
        model_file.load_model(path)

    assert {"priors", "sampled", "below", "covariance", "exact"} <= set().union(*known.values())
    unused = {place: known[place] - used[place] for place in known}
    assert set().union(*unused.values()) == {"format"}, unused  # which is read before the rest


def test_the_files_use_every_format_and_every_function():
    assert {table(path)["format"] for path in FILES.values()} == {*FORMATS}
    text = "".join(path.read_text(encoding="utf-8") for path in FILES.values())
    assert {*FUNCTIONS} <= {*re.findall(r"(\w+)\(", text)}
