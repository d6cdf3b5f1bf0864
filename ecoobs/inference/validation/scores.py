"""Scoring predicted counts, and two simple predictions to compare them with.

A prediction is the median and the two ends of the 95 % band, as (3, rows).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ecoobs.support.report import BAND
from ecoobs.support.series import median_gap, usual_size, without_outliers

_OFFSET, _CEILING = 0.02, 100  # times the usual size
_LAGS = np.arange(-2, 3)
_PENALTIES = np.geomspace(1e-2, 1e3, 21)


class ScoringScale(NamedTuple):
    """``log(x/size + 0.02)``, which holds zeros. Where counts can be negative it is linear."""

    size: float | None

    @classmethod
    def of(cls, counts: np.ndarray) -> "ScoringScale":
        """Suit it to counts, which may have gaps."""
        return cls(usual_size(counts) if np.nanmin(counts) >= 0 < np.nanmax(counts) else None)

    def to(self, x: np.ndarray) -> np.ndarray:
        """Put counts on the scale."""
        return x if self.size is None else np.log(np.clip(x / self.size, 0, _CEILING) + _OFFSET)

    def back(self, z: np.ndarray) -> np.ndarray:
        """Undo `to`."""
        return z if self.size is None else self.size * np.maximum(np.exp(z) - _OFFSET, 0)


def pinball(prediction: np.ndarray, counts: np.ndarray, scale: ScoringScale) -> float:
    """Give the mean of ``max(τe, (τ - 1)e)``, for e a count less its predicted τ-quantile."""
    errors, chances = scale.to(counts) - scale.to(prediction), BAND[:, None]
    return float(np.maximum(chances * errors, (chances - 1) * errors).mean())


def in_band(prediction: np.ndarray, counts: np.ndarray) -> float:
    """Give the share of the counts between the band's ends."""
    return float(np.mean((prediction[1] <= counts) & (counts <= prediction[2])))


def usual_range(shown: np.ndarray) -> np.ndarray:
    """Predict, at every row, the quantiles of the counts that are shown."""
    return np.tile(np.nanquantile(shown, BAND)[:, None], len(shown))


def lagged_regression(
    times: np.ndarray, shown: np.ndarray, others: Sequence[np.ndarray]
) -> np.ndarray:
    """Predict by ridge regression on the other series, up to two of their counts before and after.

    Leave-one-out errors choose the penalty, and give the width of the band. Outliers are not used.
    """
    columns, shown = [], without_outliers(shown)
    for other in map(without_outliers, others):
        at, z = times[~np.isnan(other)], ScoringScale.of(other).to(other[~np.isnan(other)])
        z = (z - z.mean()) / (z.std() or 1)
        columns += [np.interp(times + lag * median_gap(at), at, z) for lag in _LAGS]
    scale, known = ScoringScale.of(shown), ~np.isnan(shown)
    X, y = np.column_stack(columns), scale.to(shown[known])
    X = X - X[known].mean(axis=0)
    U, s, Vt = np.linalg.svd(X[known], full_matrices=False)
    projected = U.T @ (y - y.mean())

    def left_out(penalty: float) -> float:
        kept = s**2 / (s**2 + penalty)
        errors = (y - y.mean() - U @ (kept * projected)) / (1 - 1 / len(y) - U**2 @ kept)
        return float(np.mean(errors**2))

    penalty = min(_PENALTIES, key=left_out)
    middle = y.mean() + X @ Vt.T @ (s / (s**2 + penalty) * projected)
    spread = special.stdtrit(len(y) - 1, BAND)[:, None] * np.sqrt(left_out(penalty))
    return scale.back(middle + spread)
