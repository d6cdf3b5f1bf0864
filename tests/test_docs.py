"""Every example in the manual runs, and every link in it leads somewhere."""

import doctest
import importlib.util
import re
import shlex
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import ecoobs as eo
from ecoobs.cli import main
from tests.release import interface

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pages
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    """Run Python and ecoobs commands in order. A block with a title is a file to write."""
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "manual"}, ""
    for language, name, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if name == "output":
            for line in text.splitlines():
                assert " ".join(line.split()) in printed
        elif name:
            Path(name).write_text(text, encoding="utf-8")
        elif language == "python":
            if "certify(" in text or "box=" in text:
                pytest.importorskip("cvxpy")
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                # Drawing all the papers' figures has a test of its own.
                if line.startswith("ecoobs ") and "reproduce" not in line:
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
        printed = " ".join(capsys.readouterr().out.split()) or printed


@pages
def test_the_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page_and_the_api_page_every_name():
    readme, api = (
        ROOT.joinpath(p).read_text(encoding="utf-8") for p in ("README.md", "docs/api.md")
    )
    unlisted = [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme]
    assert unlisted == ["index.md"]  # which stands for the README in the built site
    assert [name for name in eo.__all__ if not re.search(rf"`{name}\b", api)] == []


def test_the_examples_in_docstrings_run():
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for package in (eo, eo.models, eo.papers):
        for name in package.__all__:
            if callable(member := getattr(package, name)):
                for example in finder.find(member, name):
                    runner.run(example)
    assert runner.tries
    assert not runner.failures


@pytest.mark.skipif(not importlib.util.find_spec("myst_parser"), reason="needs the extra docs")
def test_the_site_has_an_entry_for_every_public_name_and_typeset_equations(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", tmp_path]
    build = subprocess.run(command, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    reference, methods = (
        tmp_path.joinpath(f"{page}.html").read_text(encoding="utf-8")
        for page in ("reference", "methods")
    )
    entries = re.findall(r'id="(?:module-)?(ecoobs[\w.]*)"', reference)
    missing = []
    for name in interface.names():
        function, is_result, member = name.partition("().")
        if is_result:
            result = interface.result_class(attrgetter(function)(eo))
            expected = f"{result.__module__}.{result.__name__}.{member}"
        else:
            expected = f"ecoobs.{name}"
        if expected not in entries:
            missing.append(name)
    assert missing == []
    assert "numpy._typing" not in reference
    source = ROOT.joinpath("docs/methods.md").read_text(encoding="utf-8")
    assert methods.count('display="block"') == source.count("$$") / 2
    assert not re.search(r'<(script|link)[^>]*"https?:', methods)


def test_the_files_that_the_architecture_names_exist():
    text = ROOT.joinpath("docs/architecture.md").read_text(encoding="utf-8")
    paths = [
        path.as_posix() + "/" * path.is_dir()
        for folder in ("ecoobs", "tests", "docs")
        for path in (ROOT / folder).rglob("*")
    ]
    named = [*re.findall(r"`([\w/]+(?:\.py|/))`", text)]
    others = ("benchmarks/", "tests/")
    assert [
        n for n in named if n not in others and not any(p.endswith("/" + n) for p in paths)
    ] == []
