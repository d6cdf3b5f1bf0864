"""llvmlite is required exactly where it has a wheel: its source does not build without LLVM."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = Path(__file__).parent.parent / "pyproject.toml"


@pytest.mark.parametrize(
    ("system", "machine", "last_python", "release"),
    [
        ("linux", "x86_64", 15, "0.50.0"),
        ("linux", "aarch64", 15, "0.50.0"),
        ("linux", "i686", 0, None),
        ("win32", "AMD64", 15, "0.50.0"),
        ("win32", "ARM64", 15, "0.50.0"),  # x64 Python on an ARM processor
        ("darwin", "arm64", 15, "0.50.0"),
        ("darwin", "x86_64", 13, "0.45.1"),
    ],
)
def test_llvmlite_is_required_where_it_has_a_wheel(system, machine, last_python, release):
    listed = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]["dependencies"]
    requirements = [each for each in map(Requirement, listed) if each.name == "llvmlite"]
    for minor in range(11, 17):
        where = dict(sys_platform=system, platform_machine=machine, python_version=f"3.{minor}")
        chosen = [each.specifier for each in requirements if each.marker.evaluate(where)]
        assert len(chosen) == (minor <= last_python)
        for specifier in chosen:
            assert max(specifier.filter(["0.45.1", "0.46.0", "0.50.0"])) == release
