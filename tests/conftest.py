import os
from pathlib import Path

# The matrices are small, and the tests run in parallel already.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import matplotlib.pyplot
import numpy as np
import pytest

import ecoobs as eo

matplotlib.use("Agg")


@pytest.fixture
def data_folder():
    folder = os.environ.get("ECOOBS_DATA")
    if not folder:
        pytest.skip("needs the public counts listed in docs/benchmarks.md: set ECOOBS_DATA")
    return Path(folder)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture
def cycle():
    return eo.Model.from_equations(
        {"hare": "hare*(a - b*lynx)", "lynx": "lynx*(d*hare - c)"},
        params={"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024},
    )


@pytest.fixture
def noise():
    return eo.Noise(process=0.05, measurement=0.1)


@pytest.fixture
def made(cycle, noise):
    return eo.survey(cycle, np.arange(1900, 1940), [30, 8], noise=noise)
