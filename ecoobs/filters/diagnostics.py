"""What the innovations say of a model: under the right one they are independent and standard."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from ecoobs.errors import listing, option
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.families import Censored, Discrete
from ecoobs.statespace.model import Structure
from ecoobs.systems.model import Model

_LOST = 10  # standard deviations
_SMALL = 5  # individuals
_LEVEL = 0.01  # the chance of a false alarm, over all the tests
_FEWEST_COUNTS = 6


def misfit(innovations: pd.DataFrame, sd: pd.DataFrame, series: int = 1) -> list[str]:
    """Say, for each output, in what way its counts contradict the model and its noise.

    The standardised innovations z get four tests, with Bonferroni's correction: chi-squared on
    the sum of z², the largest |z|, Student's t on their mean, and Ljung-Box on their correlations.
    """
    level = _LEVEL / (4 * innovations.shape[1] * series)
    found: list[str] = []
    for name in innovations:
        errors, spread = innovations[name].to_numpy(), sd[name].to_numpy()
        usable = spread > 0
        z = errors[usable] / spread[usable]
        found += _failed_tests(str(name), z, innovations.index[usable], level)
    return found


def _failed_tests(name: str, z: np.ndarray, times: pd.Index, level: float) -> Iterator[str]:
    n = len(z)
    if n and special.chdtrc(n, z @ z) < level:
        yield (
            f"the counts of {name} miss their predictions by {np.sqrt(z @ z / n):.1f} times as "
            "much as the noise allows"
        )
    if n and 2 * n * special.ndtr(-(worst := np.abs(z).max())) < level:
        yield (
            f"the count of {name} at time {times[np.abs(z).argmax()]:.10g} misses its prediction "
            f"by {worst:.1f} standard deviations"
        )
    if n < _FEWEST_COUNTS or not z.std():
        return
    if 2 * special.stdtr(n - 1, -abs(z.mean()) / z.std(ddof=1) * np.sqrt(n)) < level:
        side = "above" if z.mean() > 0 else "below"
        yield f"the counts of {name} lie {side} their predictions too often"
    centred, lags = z - z.mean(), np.arange(1, min(5, n // 5) + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    if special.chdtrc(len(lags), n * (n + 2) * (correlations**2 / (n - lags)).sum()) < level:
        yield f"the misses in {name} follow a pattern in time"


def lost_track(counts: Counts, innovations: np.ndarray, variances: np.ndarray) -> list[str]:
    """Say if the filter misses several counts by more than any error of theirs could explain."""
    largest = max(innovations.max(initial=0), -innovations.min(initial=0))
    if largest**2 <= _LOST**2 * variances.min(initial=np.inf):
        return []
    z = np.abs(innovations) / np.sqrt(np.where(variances > 0, variances, np.inf))
    # One mistyped count is missed, and spoils the prediction of the next one or two.
    if (rows := np.flatnonzero((z > _LOST).any(axis=1))).size < 4:
        return []
    return [
        f"The filter has lost track: from time {counts.times[rows[0]]:.10g} it misses "
        f"{len(rows)} rows of counts by {_LOST} to {z.max():,.0f} standard deviations, so "
        "the estimates mean nothing. Check the parameters and " + option("initial") + ", or allow "
        "more process noise. If the parameters are in doubt, use eo.infer."
    ]


def small_numbers(model: Model, structure: Structure, counts: Counts) -> list[str]:
    """Say which counts are such small whole numbers that no Gaussian describes them."""
    names, needs_family = [], False
    for name, family, y in zip(model.output_labels, structure.families, counts.y.T, strict=True):
        if float(y[0]) % 1 > 0 or not (y < _SMALL).any():  # most series end here
            continue
        y = y[~np.isnan(y)]
        is_whole = len(y) >= _FEWEST_COUNTS and y.min() >= 0 and (y == np.rint(y)).all()
        if is_whole and np.mean(y < _SMALL) > 0.25 and not isinstance(family, Censored):
            names.append(name)
            needs_family |= not isinstance(family, Discrete)
    if not names:
        return []
    return [
        f"The counts of {listing(names)} are small whole numbers, for which a Gaussian filter is "
        "only approximate. Use "
        + option("method", "particle")
        + (", with a Poisson or NegativeBinomial counting error." if needs_family else ".")
    ]
