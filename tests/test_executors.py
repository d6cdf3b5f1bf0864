"""Batch work gives the same result wherever it runs."""

import ctypes
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import ecoobs as eo

PLANT = eo.models.trophic_chain().observe("resource")
NOISE = eo.Noise(0.02, 0.05)
WINE = sys.platform == "win32" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")


def results(executor):
    obs = eo.observer(PLANT, poles=[-3, -4, -5])
    box = dict.fromkeys(PLANT.state_labels, (0.1, 20))
    counts = eo.survey(PLANT, range(20), [3, 7, 2], noise=NOISE).counts
    fit = eo.fit(PLANT, counts, ["Q"], noise=NOISE, fit_noise=False, starts=3, executor=executor)
    return eo.basin(PLANT, obs, box, 600, executor=executor).converged.tolist(), fit.params


@pytest.fixture(scope="module")
def alone():
    return results(None)


def test_threads(alone):
    with ThreadPoolExecutor(3) as pool:
        assert results(pool) == alone


def test_processes(alone):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert results(pool) == alone


@pytest.mark.skipif(WINE, reason="Dask waits for ever for the coarse ticks of Windows' own clock")
def test_a_dask_cluster_on_loopback(alone):
    distributed = pytest.importorskip("distributed")
    options = dict(host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0")
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert results(client.get_executor()) == alone


def test_a_model_that_cannot_travel_is_refused():
    plant = eo.Model(lambda t, x, u, params: x * (1 - x), states=["x"])
    with ProcessPoolExecutor(1) as pool, pytest.raises(eo.EcoobsError, match="another process"):
        eo.basin(plant, eo.observer(plant), {"x": (0.5, 2)}, 4, executor=pool)
