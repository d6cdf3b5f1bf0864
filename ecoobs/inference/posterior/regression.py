"""A member of a pool that is no model: a Gaussian-process regression on the other series.

Where a species is not counted, its Box-Cox transform is predicted as::

    f(the others' counts, from two before to two after) + g(time) + error

f is smooth, with a squared-exponential kernel. g is what the others do not explain: a quick and a
slow Ornstein-Uhlenbeck process. The kernel's sizes and the transform's power are averaged over
their posterior, by importance sampling. It knows no mechanism, so it cannot forecast, and it fails
in other ways than the models do. That is its use in a pool.
"""

import numpy as np
from scipy import linalg, special, stats
from scipy.spatial import distance

from ecoobs.inference.results.marginals import Marginals
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.initial import counted_states
from ecoobs.support.series import median_gap, usual_size, without_outliers
from ecoobs.systems.model import Model

_FEWEST, _MOST = 10, 200  # counts to learn from
_LAGS = np.arange(-2, 3)
_POWERS = np.array([0, 0.25, 0.5, 0.75])
_OFFSET = 0.02  # of the usual size, so that zeros have a logarithm
_DRAWS = 1000
# Log-normal priors, for standardised series: the length and size of f, the sizes of the quick and
# the slow part of g and of the error, and the quick part's time scale in gaps between counts.
_MEDIANS, _LOG_SD = np.array([3, 0.7, 0.3, 0.3, 0.3, 2]), np.array([0.6, 0.7, 0.7, 0.7, 0.7, 1])
_KERNELS = 128
# No such regression is true, so its evidence would trust one kernel and one power too much.
_TEMPER = 0.5


def regression(
    model: Model, counts: Counts, like: Marginals, random: np.random.Generator
) -> tuple[Marginals, list[str]]:
    """Give values with the names of `like`, and the outputs for which there are any.

    They are NaN where the output is counted, or nothing else is nearby. Outliers are not used.
    """
    found = Marginals(*({k: np.full_like(v, np.nan) for k, v in kind.items()} for kind in like))
    states, used = {j: name for name, j in counted_states(model).items()}, []
    columns, is_empty = [*map(without_outliers, counts.y.T)], np.isnan(counts.y).all(axis=1)
    usable = [
        j
        for j, y in enumerate(columns)
        if np.isfinite(y).sum() >= _FEWEST and 0 <= np.nanmin(y) < np.nanmax(y)
    ]
    for j in usable:
        y, name = columns[j], model.output_labels[j]
        others = [columns[k] for k in usable if k != j]
        near = [_is_near(counts.times, other) for other in others]
        missing = np.isnan(counts.y[:, j])
        # A series that is absent from most of those rows would tell nothing there.
        hidden = missing & ~is_empty
        kept = [k for k, each in enumerate(near) if 2 * each[hidden].sum() > hidden.sum()]
        if not kept or name not in found.counts:
            continue
        covered = np.all([near[k] for k in kept], axis=0)
        known, wanted = np.flatnonzero(~np.isnan(y) & covered), np.flatnonzero(missing & covered)
        if len(known) < _FEWEST or not (hidden & covered).any() or not np.ptp(y[known]):
            continue
        known = known[np.linspace(0, len(known) - 1, min(len(known), _MOST)).astype(int)]
        span = np.ptp(counts.times[covered & ~is_empty])
        true, counted = _predicted(
            counts.times, y, [others[k] for k in kept], known, wanted, span, random
        )
        own = Marginals.of({"": true}, {}, {"": counted})
        found.counts[name][wanted] = own.counts[""]
        if states.get(j) in found.states:
            found.states[states[j]][wanted] = own.states[""]
        used.append(name)
    return found, used


def _is_near(times: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Tell which rows lie within one and a half usual gaps of a count."""
    at = times[~np.isnan(y)]
    after = np.clip(at.searchsorted(times), 1, len(at) - 1)
    return np.minimum(np.abs(at[after] - times), np.abs(times - at[after - 1])) <= 1.5 * median_gap(
        at
    )


def _predicted(
    times: np.ndarray,
    y: np.ndarray,
    others: list[np.ndarray],
    known: np.ndarray,
    wanted: np.ndarray,
    span: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the abundance and a count, each as (draws, wanted rows). The `span` is of the counts."""
    size, n, t = usual_size(y[known]), len(known), times[np.append(known, wanted)]
    shifted = y[known] / size + _OFFSET
    Y = special.boxcox(shifted[:, None], _POWERS)
    centre, sd = Y.mean(axis=0), Y.std(axis=0)
    Y, log_jacobian = (Y - centre) / sd, (_POWERS - 1) * np.log(shifted).sum() - n * np.log(sd)
    apart, gap = np.abs(t[:, None] - t[:n]), median_gap(t[:n])
    slow = np.exp(-2 * apart / span)
    distances = [_distances(t, times, others, power, n) for power in (0, 0.5)]
    normal = special.ndtri(stats.qmc.Sobol(len(_MEDIANS), rng=random).random(_KERNELS))
    kernels = _MEDIANS * np.exp(_LOG_SD * normal)

    def covariance(i: int, rows: slice) -> np.ndarray:
        length, f, quick, trend, _, scale = kernels[i]
        smooth = f**2 * np.exp(-distances[i % 2][rows] / (2 * length**2))
        return (
            0.1 + smooth + quick**2 * np.exp(-apart[rows] / (scale * gap)) + trend**2 * slow[rows]
        )

    factors, whitened, evidence = [], [], []
    for i, error in enumerate(kernels[:, 4]):
        factors.append(L := np.linalg.cholesky(covariance(i, slice(n)) + error**2 * np.eye(n)))
        whitened.append(white := linalg.solve_triangular(L, Y, lower=True))
        evidence.append(log_jacobian - (white**2).sum(axis=0) / 2 - np.log(L.diagonal()).sum())
    chances = special.softmax(_TEMPER * np.array(evidence))
    chosen, powers = np.divmod(random.choice(chances.size, _DRAWS, p=chances.ravel()), len(_POWERS))
    # Student's t allows for the doubt in the kernel's overall size.
    errors = random.permutation(special.stdtrit(10, (np.arange(_DRAWS) + 0.5) / _DRAWS))
    z = np.empty((2, _DRAWS, len(wanted)))
    for i in np.unique(chosen):
        own, (_, f, quick, trend, error, _) = chosen == i, kernels[i]
        shared = linalg.solve_triangular(factors[i], covariance(i, slice(n, None)).T, lower=True)
        variance = np.maximum(0.1 + f**2 + quick**2 + trend**2 - (shared**2).sum(axis=0), 0)
        spread = np.sqrt([variance, variance + error**2])[:, None]
        z[:, own] = whitened[i][:, powers[own]].T @ shared + errors[own, None] * spread
    z = centre[powers, None] + sd[powers, None] * z
    # What has no inverse lies below zero.
    true, counted = np.maximum(
        np.nan_to_num(special.inv_boxcox(z, _POWERS[powers, None])) - _OFFSET, 0
    )
    return size * true, size * counted


def _distances(
    at: np.ndarray, times: np.ndarray, others: list[np.ndarray], power: float, count: int
) -> np.ndarray:
    """Give the squared distances between the lagged counts at these times and at the first few."""
    columns = []
    for other in others:
        own, y = times[~np.isnan(other)], other[~np.isnan(other)]
        z = special.boxcox(y / usual_size(y) + _OFFSET, power)
        columns += [np.interp(at + lag * median_gap(own), own, z / z.std()) for lag in _LAGS]
    X = np.column_stack(columns)
    return distance.cdist(X, X[:count], "sqeuclidean") / len(others)
