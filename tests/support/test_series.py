import numpy as np
import pytest

from ecoobs.support.series import median_gap, outliers, usual_size, visits

YEARS = 365.0 * np.arange(12)[:, None]
NEAR_50 = 50 * np.random.default_rng(0).lognormal(0, 0.2, 30)


@pytest.mark.parametrize(
    ("times", "gap"),
    [
        (YEARS, 365),
        (YEARS + np.arange(3), 363),
        (YEARS + np.arange(10), 356),
        (YEARS + np.array([0, 0, 0.01, 0.02, 1, 1.01, 3]), 362),
        (YEARS + 7 * np.arange(20), 7),  # a season of weekly visits
        (np.append(np.arange(20), 5000 + np.arange(20)), 1),  # one long break
        (np.array([0, 1, 5]), 2.5),
        (np.array([3, 3]), 1),
    ],
)
def test_the_usual_gap_is_between_visits(times, gap):
    assert median_gap(times.ravel()) == gap


def test_uneven_times_keep_their_median_gap():
    gaps = np.random.default_rng(0).exponential(size=200)
    assert median_gap(np.append(0, gaps.cumsum())) == pytest.approx(np.median(gaps))


def test_a_cluster_is_one_visit():
    assert list(visits((YEARS + np.arange(3)).ravel())) == list(np.arange(12).repeat(3))


@pytest.mark.parametrize(
    ("changes", "marked"),
    [
        ({}, []),
        ({3: 1e5, 4: np.nan, 20: 1e4, 29: 0}, [3, 20, 29]),
        ({3: 200}, []),
        ({3: 1e5, 4: 1e5}, []),  # an outbreak
        (dict.fromkeys(range(0, 30, 3), 0), []),  # too many to be slips
        (dict.fromkeys(range(0, 30, 5), 1e9), []),
    ],
)
def test_outliers_are_few_far_and_alone(changes, marked):
    counts = NEAR_50.copy()
    counts[list(changes)] = list(changes.values())
    assert list(np.flatnonzero(outliers(counts))) == marked
    assert 30 < usual_size(counts) < 300
