import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ecoobs as eo
from ecoobs.files import model_file

SMALL = """\
format = 1
observe = ["Bär"]

[equations]
"Bär" = "r*Bär*(1 - Bär/K)"

[parameters]
r = 0.5
K = 100
"""


def assert_same(one, other):
    for kind in ("state_labels", "input_labels", "output_labels", "dt", "params", "defaults"):
        assert getattr(one, kind) == getattr(other, kind)
    x, u = np.linspace(1, 2, one.nstates) / 4, np.full(one.ninputs, 0.3)
    assert_array_equal(one.dynamics(1, x, u), other.dynamics(1, x, u))
    assert_array_equal(one.output(1, x, u), other.output(1, x, u))
    assert [(e.sd, e.drift, *e.rest) for e in one.disturbances.values()] == [
        (e.sd, e.drift, *e.rest) for e in other.disturbances.values()
    ]


numbers = st.floats(1e-9, 1, allow_subnormal=False)
changes = st.sampled_from([eo.Constant(), eo.Ramp(sd=0), eo.Periodic(2), eo.Sinusoid(9, gain=-1)])


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(
    name=st.sampled_from(["trophic_chain", "stage_fishery", "leslie", "surplus_production"]),
    label=st.text(st.characters(exclude_characters=".`", codec="utf-8"), min_size=1).filter(
        str.strip
    ),
    value=numbers,
    change=changes,
    flags=st.tuples(*[st.booleans()] * 3),
)
def test_models_survive_the_round_trip(tmp_path_factory, name, label, value, change, flags):
    model = getattr(eo.models, name)()
    first, second, *_ = model.params
    model = model.with_params(**{first: value}).observe(
        **{f"={label}": f"2*{model.state_labels[0]}"}
    )
    model = model.disturb(**{first: change}).with_defaults(noise=eo.Noise(value), initial_sd=value)
    model = model.expose(second) if flags[0] else model
    model = model.discretize(0.5) if flags[1] and not model.dt else model
    model = model.with_defaults() if flags[2] else model
    path = tmp_path_factory.mktemp("models") / "model.toml"
    eo.save_model(model, path)
    assert_same(eo.load_model(path), model)


@pytest.mark.parametrize(
    "content",
    [
        SMALL.encode("utf-8-sig"),
        SMALL.encode("utf-16"),
        SMALL.replace(" - ", " – ").encode(),
        SMALL.replace("\n", "\r").encode(),
        SMALL.replace(" = ", "\xa0=\t").encode(),
    ],
)
def test_files_as_editors_save_them(tmp_path, content):
    (tmp_path / "m.toml").write_bytes(content)
    assert eo.equilibrium(eo.load_model(tmp_path / "m.toml"))["Bär"] == pytest.approx(100)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "", "must start with the line: format = 1"),
        ("format = 1", "format = 99", "later ecoobs"),
        ("[parameters]", "[parameter]", "Did you mean 'parameters'"),
        ("0.5", "0,5", "line 8.*The line reads: r = 0,5"),
        ("0.5", '"0.5"', "parameter r must hold real numbers"),
        ("0.5", "true", "r in .parameters. cannot be true"),
        ("0.5", "nan", "must be finite"),
        ("K = 100", "K = 100\ndt = 1", "dt must stand at the top"),
        ("K = 100", "K = 100\n[noise]\nproces = 1", "Did you mean 'process'"),
        ("K = 100", "K = 100\n[initial]\nbear = 1", "Unknown name 'bear'"),
        ("K = 100", "K = 100\n[limits]\nK = [0]", "limits of K"),
        ("K = 100", "K = 100\n[disturb.r]\nkind = 'sinusoid'", r"\[disturb.r\].*needs period"),
        ("K = 100", "K = 100\n[disturb.r]\nkind = 'ramp'\nsigma = 1", "Unknown key 'sigma'"),
        ("K = 100", "K = 100\n[disturb]\nr = 3", "r must be a table"),
        ("K = 100", "", "Unknown name 'K'"),
        ('"r*', '"__import__(1)*', "Unknown function"),
        ("100", "[" * 5000, "not valid TOML"),
    ],
)
def test_faults_are_named_with_the_file(tmp_path, old, new, message):
    (tmp_path / "m.toml").write_text(SMALL.replace(old, new), encoding="utf-8")
    with pytest.raises(eo.EcoobsError, match=f"m.toml.*{message}"):
        eo.load_model(tmp_path / "m.toml")


def test_a_huge_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(model_file, "MAX_BYTES", 20)
    (tmp_path / "m.toml").write_text(SMALL, encoding="utf-8")
    with pytest.raises(eo.EcoobsError, match="over the limit"):
        eo.load_model(tmp_path / "m.toml")


def test_a_model_of_functions_is_refused_and_the_old_file_kept(tmp_path):
    (tmp_path / "m.toml").write_text("old")
    with pytest.raises(eo.EcoobsError, match="not made from equations"):
        eo.save_model(eo.Model(lambda t, x, u, p: -x, states=1), tmp_path / "m.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_defaults_serve_where_a_call_leaves_them_out():
    bare, noise = eo.models.prey_predator().observe("prey"), eo.Noise(0.02, 0.1)
    counts = eo.survey(bare, range(9), [1, 0.2], noise=noise).counts
    plant = bare.with_defaults(noise=noise, initial=[1, 0.3], initial_sd=0.2)
    wanted = eo.estimate(bare, counts, noise=noise, initial=[1, 0.2], initial_sd=0.2)
    assert eo.estimate(plant, counts, initial={"predator": 0.2}).upper.equals(wanted.upper)

    root = eo.Noise(0.02, 0.1, "sqrt")
    wanted = eo.estimate(bare, counts, noise=root, initial=[1, 0.3])
    assert eo.estimate(plant, counts, noise=root).upper.equals(wanted.upper)
    assert plant.discretize(0.25).defaults["noise"] == eo.Noise(0.01, 0.1)


def test_a_generator_with_an_unstated_step_round_trips(tmp_path):
    model = eo.models.leslie().disturb(c=eo.Exosystem(control.ss(0.5, 0, 1, 0, True)))
    eo.save_model(model, tmp_path / "model.toml")
    assert_same(eo.load_model(tmp_path / "model.toml"), model)


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ('format = "1"', "format must be a number without quotes, not '1'"),
        ('format = "2"', "Write: format = 2"),
        ('format = "two"', "It can be 1, 2 or 3"),
        ("format = true", "format must be a number"),
        ('format = 1\nname = ""', "name must be text that is not empty"),
        ('format = 1\nname = " "', "name must be text that is not empty"),
        ("format = 1\nname = 7", "name must be text"),
    ],
)
def test_a_bad_format_or_name_is_named(tmp_path, top, message):
    (tmp_path / "m.toml").write_text(top + '\n[equations]\nN = "-N"\n')
    with pytest.raises(eo.EcoobsError, match=message):
        eo.load_model(tmp_path / "m.toml")


STOCK = eo.Model.from_equations({"N": "r*N*(1 - N/100) - E*N"}, {"r": 0.5}, {"E": 0.1})
PULSED = STOCK.pulse({"N": "(1 - h)*N"}, every=1, first=0.75, params={"h": 0.2})


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (STOCK.discretize(0.5, "rk4").disturb(r=eo.Ramp()), 1),
        (STOCK.discretize(0.5, "exact"), 2),
        (STOCK.disturb(E=eo.Constant()), 2),
        (PULSED.pulse({"N": "N + 3"}, times=[0.75, 2]).expose("h"), 2),
        (PULSED.disturb(h=eo.Ramp(), r=eo.Periodic(3)).discretize(0.5, "exact"), 2),
        (STOCK.discretize(0.5).pulse({"N": "N/2"}, every=1), 2),
        (eo.Model.from_equations({"N": "N*(1 - lag(N, tau, 3))"}, {"tau": 1}), 2),
        (STOCK.disturb(r=eo.Exosystem(eo.Model.from_equations({"w": "-lag(w, 1, 2)"}))), 2),
    ],
)
def test_a_file_is_written_in_the_earliest_format_that_holds_it(tmp_path, model, expected):
    eo.save_model(model, path := tmp_path / "model.toml")
    assert path.read_text().startswith(f"format = {expected}\n")
    start = np.linspace(0.1, 0.02, model.nstates)
    saved, loaded = (
        eo.simulate(m, range(4), m.usual_inputs, start).x for m in (model, eo.load_model(path))
    )
    np.testing.assert_allclose(loaded, saved, rtol=1e-12)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("[[pulse]]\nevery = 1", "needs its changes"),
        ('[[pulse]]\nevery = 1\nN = "N/2"', "Unknown key 'N'"),
        ('[pulse]\nchanges = {N = "N/2"}', "either every="),
        ('[[pulse]]\nevery = true\nchanges = {N = "N/2"}', "true or false"),
    ],
)
def test_a_bad_pulse_is_located(tmp_path, lines, message):
    (path := tmp_path / "model.toml").write_text(f'format = 2\n[equations]\nN = "N"\n{lines}')
    with pytest.raises(eo.EcoobsError, match=rf"\[\[pulse\]\].*{message}"):
        eo.load_model(path)


def test_an_accent_may_be_stored_apart_from_its_letter(tmp_path):
    text = 'format = 1\n[equations]\n"lièvre" = "2 - lie\u0300vre"\n'
    (tmp_path / "a.toml").write_text(text, "utf-8")
    assert eo.load_model(tmp_path / "a.toml").state_labels == ["lièvre"]
