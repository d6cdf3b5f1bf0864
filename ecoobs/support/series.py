"""What is usual in a series of counts, unswayed by outliers and by visits that come in clusters."""

import math

import numpy as np

_FEWEST_GAPS = 4  # between clusters. Fewer long gaps are breaks in a series
_CLUSTERED = 0.1  # the share of the time that the gaps within clusters take, at most
_FENCE = 3, math.log(10)  # in interquartile ranges, and at least, for the logarithms
_RARE = 0.1  # the share of the counts that can be outliers
_MOST_SKEW = 5  # the usual size over the median


def median_gap(times: np.ndarray) -> float:
    """Give the usual time from one visit to the next, for sorted times.

    Counts in a cluster, as on three days running each year, are one visit. So the gaps up to the
    median are left out for as long as they take only a small share of the time.
    """
    gaps = np.diff(times)
    if not (gaps := np.sort(gaps[gaps > 0])).size:
        return 1.0
    total = np.minimum(gaps, gaps[-min(_FEWEST_GAPS, len(gaps))]).sum()
    first = 0
    while True:
        longer = int(gaps.searchsorted(gaps[(first + len(gaps) - 1) // 2], side="right"))
        if gaps[:longer].sum() >= _CLUSTERED * total:
            return float(np.median(gaps[first:]))
        first = longer


def visits(times: np.ndarray) -> np.ndarray:
    """Number the visits that sorted times belong to, from 0."""
    return np.cumsum(np.diff(times, prepend=times[0]) > median_gap(times) / 8)


def outliers(counts: np.ndarray) -> np.ndarray:
    """Mark the few counts that lie far from the rest, and from their neighbours in time.

    Far is beyond Tukey's outer fences for the logarithms, and over ten times beyond the quartile.
    A run of such counts is an outbreak or a crash, and has no mark. NaN is no count.
    """
    found, seen = np.zeros(len(counts), dtype=bool), ~np.isnan(counts)
    if not (positive := counts[counts > 0]).size or (counts < 0).any():
        return found
    low, high = np.quantile(np.log(positive), [0.25, 0.75])
    reach = max(_FENCE[0] * (high - low), _FENCE[1])
    with np.errstate(divide="ignore"):
        logs = np.log(counts[seen])
    for is_far in (logs > high + reach, logs < low - reach):
        if is_far.sum() <= max(_RARE * len(logs), 1):
            padded = np.pad(is_far, 1)
            found[seen] |= is_far & ~padded[:-2] & ~padded[2:]
    return found


def without_outliers(counts: np.ndarray) -> np.ndarray:
    """Give the counts with NaN for the `outliers`."""
    return np.where(outliers(counts), np.nan, counts)


def usual_size(counts: np.ndarray) -> float:
    """Give the mean count without `outliers`, but at most five times the median positive one."""
    kept = without_outliers(counts)
    return float(min(np.nanmean(kept), _MOST_SKEW * np.median(kept[kept > 0])))
