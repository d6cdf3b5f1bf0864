"""What the commands write, and what they must leave alone."""

import contextlib
import io
import os
import random
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import ecoobs as eo
from ecoobs.cli import main, outputs
from ecoobs.files.atomic import replacing, together
from ecoobs.support import batch

COUNTS = "t,N\n1,2\n2,2.2\n3,1.9\n4,2\n"
MODEL = 'format = 1\n[equations]\nN = "2 - N"\n[noise]\nprocess = 0.1\nmeasurement = 0.1\n'
INPUTS = {"counts.csv": COUNTS, "sheet.png": COUNTS, "model.toml": MODEL}


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    Path("data/deep").mkdir(parents=True)
    for name, text in INPUTS.items():
        Path("data", name).write_text(text)
        os.link(Path("data", name), Path("data", f"hard-{name}"))
        with contextlib.suppress(OSError):  # Windows may not allow symbolic links
            Path("data", f"soft-{name}").symlink_to(name)
    with contextlib.suppress(OSError):
        Path("shortcut").symlink_to("data/deep", target_is_directory=True)
        Path("loop").symlink_to("loop")
    return tmp_path


def spelling(rng, home, name):
    """Spell the path of a file in data/, in ways of which some name it only on some systems."""
    start = rng.choice(["", "./", "~/", f"{home}/", f"../{home.name}/", f"~/../{home.name}/"])
    detours = ["./", "absent/../", "absent/too/../../", "data/../", "loop/../", "shortcut/../../"]
    folder = rng.choice(["data/", "data//", "data/deep/../", "shortcut/../", "DATA/", "data./"])
    stem, suffix = os.path.splitext(rng.choice(["", "hard-", "soft-"]) + name)
    file = rng.choice([stem + suffix] * 4 + [stem.upper() + suffix, f"{stem}{suffix}."])
    return start + "".join(rng.choices(detours, k=rng.randrange(3))) + folder + file


def assert_inputs_are_intact():
    assert {name: Path("data", name).read_text() for name in INPUTS} == INPUTS


def test_no_spelling_that_passes_the_check_replaces_an_input(home):
    rng, outcomes = random.Random(0), []
    for _ in range(1000):
        name = rng.choice(list(INPUTS))
        source, output = spelling(rng, home, name), Path(spelling(rng, home, name))
        if not os.path.isfile(os.path.expanduser(source)):
            continue
        before = Path(source).expanduser().read_text()
        try:
            outputs.check_apart([output], [source])
            if before == INPUTS[name]:  # and not an earlier output
                with replacing(output) as draft:
                    draft.write_text("output")
            outcomes.append("written")
        except eo.EcoobsError:
            outcomes.append("refused")
        assert Path(source).expanduser().read_text() == before, (source, output)
    assert outcomes.count("refused") > 50


@pytest.mark.parametrize(
    ("command", "counts", "target"),
    [
        ("estimate", "counts.csv", "counts.csv"),
        ("estimate", "sheet.png", "sheet.csv"),  # the plot beside the table
        ("fit", "counts.csv", "counts.csv"),
        ("fit", "counts.csv", "model.toml"),
    ],
)
def test_no_command_replaces_an_input(home, capsys, command, counts, target):
    rng, tried = random.Random(1), 0
    while tried < 25:
        out = spelling(rng, home, target)
        # A spelling that names another file here would only run the command.
        if any(part in out for part in ["DATA/", "data./", target[:5].upper()]) or out[-1] == ".":
            continue
        if not Path("shortcut").is_symlink() and ("soft-" in out or "shortcut" in out):
            continue
        if os.name == "nt" and "shortcut" in out:  # Windows takes out .. before it follows links
            continue
        if "loop" in out and "shortcut" in out:  # realpath follows no link beyond a loop
            continue
        tried += 1
        assert main([command, "~/data/model.toml", f"data/{counts}", f"--out={out}"]) == 1, out
        assert "would replace the input" in capsys.readouterr().err
        assert_inputs_are_intact()


def test_an_output_goes_where_its_path_says(home):
    assert main(["estimate", "data/model.toml", "data/counts.csv", "--out=~/new/../b/c.csv"]) == 0
    assert sorted(path.name for path in (home / "b").iterdir()) == ["c.csv", "c.png"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_special_file_is_not_replaced(home):
    os.mkfifo("pipe")
    with pytest.raises(eo.EcoobsError, match="a folder or a device"), replacing("pipe"):
        pass
    assert Path("pipe").is_fifo()


@pytest.mark.parametrize("character", ["\x1b", "\x01", "\x08"])
def test_a_workbook_keeps_a_name_that_xml_forbids(tmp_path, character):
    name = f"ha{character}re"
    table = pd.DataFrame({name: [5.0, 6.0]}, pd.Index([1, 2], name="year"))
    outputs.write_table(table, tmp_path / "a.xlsx")
    assert eo.read_counts(tmp_path / "a.xlsx").to_dict() == {name: {1: 5, 2: 6}}


def test_no_label_is_a_formula_or_breaks_a_workbook(tmp_path):
    labels = ["=1+1", "@a", "-1", "#N/A", "a\x1bb", "_x0041_", "zając"]
    table = pd.DataFrame({"site": labels, "N": 5.0}, pd.RangeIndex(len(labels), name="year"))
    outputs.write_table(table, tmp_path / "a.xlsx")
    assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / "a.xlsx").active["B"]} == {
        "s"
    }
    assert list(eo.read_counts(tmp_path / "a.xlsx")["site"]) == labels
    outputs.write_table(table, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text("utf-8").startswith("\ufeff")
    assert list(eo.read_counts(tmp_path / "a.csv")["site"]) == ["'=1+1", "'@a", *labels[2:]]


def write_together(folder, names):
    with together():
        for name in names:
            with replacing(folder / name) as draft:
                draft.write_text("new")


@pytest.mark.skipif(os.name != "nt", reason="only Windows locks a file that is open")
@pytest.mark.parametrize("mode", [0o666, 0o444])  # a draft inherits it, and must still go
def test_a_locked_file_leaves_the_folder_as_it_was(tmp_path, mode):
    for name in "bc":
        (tmp_path / name).write_text("old")
    (tmp_path / "c").chmod(mode)
    with (tmp_path / "c").open(), pytest.raises(eo.EcoobsError, match="No file was changed"):
        write_together(tmp_path, "abc")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"b": "old", "c": "old"}


def test_a_write_that_cannot_be_undone_says_what_is_new(tmp_path, monkeypatch):
    def replace_once(source, target, replace=os.replace):
        if (tmp_path / "a").read_text() == "new":
            raise OSError(5, "Input/output error")
        replace(source, target)

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "replace", replace_once)
    with pytest.raises(eo.EcoobsError, match=r"Only .*a \(the old one is .*\) was written"):
        write_together(tmp_path, "ab")
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == ["new", "old"]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_progress_bar_is_drawn_only_on_a_terminal(monkeypatch, terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(batch, "_PATIENCE", 0)
    with contextlib.redirect_stderr(Stream()) as stream:
        assert list(batch.progress([1, 2], "starts")) == [1, 2]
    assert ("starts" in stream.getvalue()) == terminal
