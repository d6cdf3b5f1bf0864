"""Help and usage errors need no heavy import, and the lazy package shows every name."""

import inspect
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import ecoobs as eo
from ecoobs.cli import parser
from ecoobs.files.counts.dates import UNITS
from ecoobs.filters.kalman.covariance import METHODS
from ecoobs.systems.stochastic.scales import SCALES


def in_new_process(code):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        capture_output=True,
        text=True,
        cwd=Path(eo.__file__).parents[1],
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("--help", 0),
        ("--version", 0),
        *((f"{command} --help", 0) for command in parser.COMMANDS),
        ("estimate a b --metod ukf", 2),
        ("estimate a b --method kf", 2),
        ("estimat", 2),
    ],
)
def test_help_and_usage_errors_import_no_numerical_library(line, status):
    output = in_new_process(f"""
        import runpy, sys
        sys.argv = ["ecoobs", *{line.split()}]
        try:
            runpy.run_module("ecoobs", run_name="__main__")
        except SystemExit as stop:
            heavy = {{"numpy", "scipy", "pandas", "control", "casadi", "matplotlib"}}
            print(stop.code, sorted(heavy & set(sys.modules)))
    """)
    assert output.splitlines()[-1] == f"{status} []"


def test_the_parsers_choices_are_the_librarys():
    def needs_no_argument(name):
        each = inspect.signature(getattr(eo.models, name)).parameters.values()
        return all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in each)

    assert [*METHODS, "particle"] == parser.METHODS
    assert list(SCALES) == parser.SCALES
    assert list(UNITS) == parser.TIME_UNITS
    assert list(filter(needs_no_argument, eo.models.__all__)) == parser.READY_MADE


def test_any_first_use_loads_every_public_name():
    # Forgetting ecoobs's own modules gives a first use again, without the wait for the others.
    in_new_process(f"""
        import pydoc, sys
        names = set({eo.__all__})
        for use in [
            "eo.Noise",
            "eo.models.prey_predator",
            "from ecoobs import papers",
            "from ecoobs import *; assert names <= set(globals())",
            "assert names <= set(dir(eo))",
            "assert 'read_counts(' in pydoc.plain(pydoc.render_doc(eo))",
            "import ecoobs.papers; eo.fit",
            "assert eo.errors.ArgumentError; assert not hasattr(eo, 'absent')",
        ]:
            for module in [name for name in sys.modules if name.startswith("ecoobs")]:
                del sys.modules[module]
            import ecoobs as eo
            assert not names & set(vars(eo))
            exec(use)
            assert names <= set(vars(eo)), use
    """)
