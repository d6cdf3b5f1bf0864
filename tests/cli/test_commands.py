import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.cli import main
from ecoobs.files.atomic import replacing

NOISE = eo.Noise(0.02, 0.05)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plant = eo.models.reserve_fishery().observe("catch").with_defaults(noise=NOISE)
    eo.save_model(plant, "model.toml")
    eo.survey(plant, range(1990, 2030), [1, 1], noise=NOISE).counts.to_csv("counts.csv")

    def command(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        return " ".join((err if status else out + err).split())

    return command


def test_the_demo_leaves_a_template_that_works_and_keeps_an_edited_one(run):
    assert "SIMULATED" in run("demo")
    assert matplotlib.image.imread("ecoobs-demo.png").shape[1] > 500
    run("estimate ecoobs-demo-model.toml ecoobs-demo-counts.csv --out found.csv")
    supply = pd.read_csv("found.csv", index_col=0)["Q"]
    assert_allclose([supply[10:25].mean(), supply[50:].mean()], [10, 6.5], rtol=0.05)

    Path("ecoobs-demo-model.toml").write_text("mine")
    assert "ecoobs-demo-model-2.toml ecoobs-demo-counts.csv" in run("demo")
    assert Path("ecoobs-demo-model.toml").read_text() == "mine"


def test_analyze_reports_equilibria_stability_and_observability(run):
    report = run("analyze prey_predator --observe prey")
    assert "prey = 2.5 and predator = 0: unstable" in report
    assert "Observable (rank 2 of 2)" in report
    assert "cannot be told apart" in run("analyze model.toml --disturb r1 r2")
    assert "While the populations move: Identifiable" in run("analyze prey_predator --set c=0.2")


def test_estimate_writes_the_librarys_result(run):
    assert "Wrote counts-estimate.csv and counts-estimate.png" in run(
        "estimate model.toml counts.csv"
    )
    wanted = eo.estimate(eo.load_model("model.toml"), eo.read_counts("counts.csv"))
    table = pd.read_csv("counts-estimate.csv", index_col=0)
    assert_allclose(
        table[["fished", "reserve_upper"]].T, [wanted.states["fished"], wanted.upper["reserve"]]
    )

    run("estimate reserve_fishery counts.csv --process-sd .02 --measurement-sd .05 --out b.csv")
    assert Path("b.csv").read_text() == Path("counts-estimate.csv").read_text()


def test_a_hidden_species_that_the_counts_cannot_reach_is_named(run):
    Path("c.csv").write_text("t,resource\n" + "".join(f"{t},{2.4 + t % 3 / 9}\n" for t in range(9)))
    assert "user and predator cannot be recovered" in run("estimate interaction_chain c.csv")


def test_fit_writes_a_model_that_gives_its_likelihood(run):
    report = run(
        "fit model.toml counts.csv --set r1=1.2 --params r1 --initial fished=1 --hold-noise"
    )
    fitted = eo.load_model("model-fitted.toml")
    assert fitted.params["r1"] == pytest.approx(0.7, rel=0.05)
    loglik = eo.estimate(fitted, eo.read_counts("counts.csv")).loglik
    assert f"log-likelihood {loglik:.2f}" in report


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_name_like_a_formula_stays_text(run, suffix):
    eo.save_model(eo.Model.from_equations({"=1+1": "2 - `=1+1`"}), "m.toml")
    Path("c.csv").write_text("@year,=1+1\n1,2\n2,2.2\n3,1.9\n4,2\n")
    run(f"estimate m.toml c.csv --out o.{suffix}")
    if suffix == "csv":
        assert Path("o.csv").read_text().startswith("'@year,'=1+1,'=1+1_lower")
    else:
        cell = openpyxl.load_workbook("o.xlsx").active["B1"]
        assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate model.toml counts.csv --out ./counts.csv", "would replace the input"),
        ("fit model.toml counts.csv --out model.toml", "would replace the input"),
        ("estimate model.toml counts.csv --out counts.csv/x.csv", "Cannot write"),
        ("estimate model.toml counts.csv --out x.png", "must end in"),
        ("estimate model.toml nothing.csv", "There is no file"),
        ("estimate counts.csv model.toml", "not valid TOML"),
        ("estimate prey_predator counts.csv", "--rename"),
        ("estimate model.toml counts.csv --observe fished", "--rename"),
        ("estimate model.toml dates.csv", "--time-unit"),
        ("estimate model.toml dates.csv --time-unit day", "--scale sqrt"),
        ("estimate model.toml words.csv", "pass --missing fog."),
        ("analyze trophic_chan", "Did you mean 'trophic_chain'"),
        ("analyze model.toml --set r1=fast", "r1 must be a number"),
        ("analyze model.toml --set r1", "NAME=VALUE"),
    ],
)
def test_an_error_is_one_message_and_changes_no_file(run, line, message):
    Path("dates.csv").write_text("date,catch\n2020-01-01,1\n2020-01-02,0\n")
    Path("words.csv").write_text("t,catch\n1,1\n2,fog\n3,1\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    error = run(line, status=1)
    assert error.startswith("ecoobs: error: ")
    assert message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_input_is_not_replaced_through_a_link(run):
    with contextlib.suppress(OSError):
        Path("link.csv").symlink_to("counts.csv")
    if not Path("link.csv").is_symlink():
        pytest.skip("needs symbolic links, which Windows makes only in Developer Mode")
    before = Path("counts.csv").read_bytes()
    assert "would replace the input" in run("estimate model.toml counts.csv --out link.csv", 1)
    assert Path("counts.csv").read_bytes() == before


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a.csv") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_program_exits_with_a_status_and_no_traceback(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "ecoobs", "analyze", "no.toml"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)


def test_a_fitted_file_keeps_its_cautions_but_not_the_columns_that_it_saw(run):
    model = eo.models.prey_predator()
    counts = eo.survey(model, range(40), [1, 0.3], noise=NOISE).counts
    counts.to_csv("both.csv")
    counts[["prey"]].to_csv("prey.csv")
    noise = "--process-sd 0.02 --measurement-sd 0.05 --hold-noise"
    assert run(f"fit prey_predator prey.csv --params b e {noise}").count("cannot pin down") == 1
    fitted = Path("prey_predator-fitted.toml")
    fitted.write_text(fitted.read_text("utf-8"), "utf-16")  # as Notepad may save it
    report = run("estimate prey_predator-fitted.toml both.csv")
    assert "80 counts of prey and predator" in report
    assert "From the fit: The data cannot pin down b and e" in report

    eo.save_model(model.observe("prey"), "prey.toml")
    assert "does not observe predator" in run("estimate prey.toml both.csv")


def test_dates_come_back_out(run):
    Path("dated.csv").write_text("date,catch\n2021-05-12,1.1\n2020-05-10,1\n2022-05-03,1.2\n")
    run("estimate model.toml dated.csv --time-unit year")
    table = pd.read_csv("dated-estimate.csv", index_col="years since 2020-05-10")
    assert list(table["date"]) == ["2020-05-10", "2021-05-12", "2022-05-03"]


def test_fit_by_site_writes_a_model_for_each(run):
    model = eo.Model.from_equations({"N": "N*(K/N)^0.5"}, {"K": 100}, dt=1)
    noise, lines = eo.Noise(0.05, 0.05), ["year,site,N"]
    eo.save_model(model.with_defaults(noise=noise), "sites.toml")
    for site, K in {"a/b": 50, "A b": 200}.items():
        counts = eo.survey(model.with_params(K=K), range(20), [K], noise=noise).counts["N"]
        lines += [f"{2000 + t:g},{site},{count}" for t, count in counts.items()]
    Path("sites.csv").write_text("\n".join(lines))
    report = run("fit sites.toml sites.csv --by site --separate K --hold-noise --profile K[a/b]")
    assert "Profile of K[a/b]" in report
    for name, K in {"1-a_b": 50, "2-A_b": 200}.items():
        fitted = eo.load_model(f"sites-fitted-{name}.toml")
        assert fitted.params["K"] == pytest.approx(K, rel=0.1)


def write_sites(labels):
    """Write a model, and counts near 100 times the place of each site among the labels."""
    model = eo.Model.from_equations({"N": "N*(K/N)^0.5"}, {"K": 100}, dt=1)
    eo.save_model(model.with_defaults(noise=eo.Noise(0.05, 0.05)), "sites.toml")
    rows = [(t, k, 100 * i + t % 3) for i, k in enumerate(labels, 1) for t in range(10)]
    pd.DataFrame(rows, columns=["year", "where", "N"]).to_csv("sites.csv", index=False)


@pytest.mark.parametrize(
    ("labels", "files", "profile"),
    [(["1.10", "1.20"], ["1_10", "1_20"], "K[1.10]"), ([1, 2], ["1_0", "2_0"], "K[1.0]")],
)
def test_fit_shows_a_site_as_the_file_spells_it(run, labels, files, profile):
    write_sites(labels)
    options = f"--separate K --hold-noise --starts 1 --profile {profile}"
    report = run(f"fit sites.toml sites.csv --by Where {options}")
    assert f"Profile of K[{labels[0]}]" in report
    assert "warning" not in report
    found = [eo.load_model(f"sites-fitted-{name}.toml").params["K"] for name in files]
    assert found == pytest.approx([101, 201], rel=0.03)


def test_labels_reach_the_table_as_text(run):
    write_sites(labels := ["01", "1", "=a", "=A"])
    report = run("infer sites.toml sites.csv --by where --separate K --draws 100 --out a.xlsx")
    assert report.count("'=A' was kept apart from '=a'") == 1
    table = pd.read_excel("a.xlsx", dtype={"where": object}, engine="openpyxl")
    means = table.groupby("where")["N"].mean()
    assert list(means[labels]) == pytest.approx([101, 201, 301, 401], rel=0.05)


def test_each_count_can_be_given_its_time(run):
    Path("c.csv").write_text("a,prey,b,predator\n1,1,2,0.3\n3,1.1,5,0.4\n6,1,7,0.3\n")
    run("estimate prey_predator c.csv --time prey=a --time predator=b --process-sd 0.1")
    assert list(pd.read_csv("c-estimate.csv")["a"]) == [1, 2, 3, 5, 6, 7]


def test_a_plot_that_cannot_be_replaced_keeps_its_old_table(run, monkeypatch):
    def replace(source, target, replace=os.replace):
        if Path(target).suffix == ".png":  # as on Windows, while a viewer has it open
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    for suffix in ("csv", "png"):
        Path(f"counts-estimate.{suffix}").write_text("old")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(os, "replace", replace)
    error = run("estimate model.toml counts.csv", status=1)
    assert "Cannot write counts-estimate.png" in error
    assert error.endswith("No file was changed.")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_redirected_output_is_utf_8_whatever_the_code_page(run, monkeypatch):
    eo.save_model(eo.Model.from_equations({"zając": "2 - zając"}), "m.toml")
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")) as stream:
        assert main(["analyze", "m.toml"]) == 0
    assert "A model of zając" in stream.buffer.getvalue().decode()


def test_any_label_can_stand_in_a_plot(run):
    write_sites(["$a^$", "b\x1bc"])
    report = run("validate sites.toml sites.csv --by where --separate K --hide N --draws 100")
    assert "warning" not in report
    assert list(pd.read_csv("sites-validate.csv")["where"].unique()) == ["$a^$", "b\x1bc"]
