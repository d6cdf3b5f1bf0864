"""Testing a model by the quantile residuals of its counts."""

import collections
import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ecoobs.errors import EcoobsError
from ecoobs.filters.diagnostics import Divergence
from ecoobs.filters.particle.residuals import particle_residuals
from ecoobs.statespace.residuals import Residuals

_LEVEL = 0.01  # the chance of a false alarm, over all the tests
_FEWEST_COUNTS = 6
_REPEATS = 5  # random draws of the residuals
_PARTICLES = 2000
_MOST_VALUES = 20_000  # rows times states, beyond which a particle filter would take too long


def misfit(residuals: Residuals | None, names: Sequence[str], series: int = 1) -> list[str]:
    """Say, for each output, in what way its counts contradict the model and its noise.

    Near zero a Kalman filter predicts badly even under the true model. So where counts reach zero,
    a particle filter has the last word on a model that a Kalman filter rejects.
    """
    if residuals is None:
        return []
    found = _failures(residuals, names, series)
    if found and residuals.from_kalman and _reaches_zero(residuals):
        with contextlib.suppress(Divergence, EcoobsError):
            exact = particle_residuals(residuals.ssm, residuals.counts, _PARTICLES)
            return found if exact is None else _failures(exact, names, series)
    return found


def _reaches_zero(residuals: Residuals) -> bool:
    """Tell whether a count is at or under zero or its limit, where a particle filter can help."""
    structure, y = residuals.ssm.structure, residuals.counts.y
    if structure.exact or len(y) * len(structure.layout.roles) > _MOST_VALUES:
        return False
    if structure.is_gaussian and structure.states.is_linear and structure.outputs.is_linear:
        return False
    return bool((y <= [family.limit for family in structure.families]).any())


def _failures(residuals: Residuals, names: Sequence[str], series: int) -> list[str]:
    """Give the tests that fail, with Bonferroni's correction.

    One must fail in most draws of the residuals, so that the counts decide and not the draw.
    """
    level, found = _LEVEL / (4 * len(names) * series), list[str]()
    draws = residuals.randomised(_REPEATS, np.random.default_rng(0))
    for j, name in enumerate(names):
        usable, failed = ~np.isnan(draws[0, :, j]), collections.defaultdict(list)
        for z in draws[:, usable, j]:
            for test, message in _failed_tests(name, z, residuals.counts.times[usable], level):
                failed[test].append(message)
        found += [own[0] for _, own in sorted(failed.items()) if 2 * len(own) > len(draws)]
    return found


def _failed_tests(
    name: str, z: np.ndarray, times: np.ndarray, level: float
) -> Iterator[tuple[int, str]]:
    """Give the number and the message of each test that residuals z fail.

    The four are chi-squared on the sum of z², the largest |z|, Student's t on their mean, and
    Ljung-Box on their correlations.
    """
    n, counts = len(z), f"the counts of {name}"
    if n and special.chdtrc(n, z @ z) < level:
        ratio = np.sqrt(z @ z / n)
        yield 0, f"{counts} miss their predictions by {ratio:.1f} times as much as the noise allows"
    if n and 2 * n * special.ndtr(-(worst := np.abs(z).max())) < level:
        count = f"the count of {name} at time {times[np.abs(z).argmax()]:.10g}"
        yield 1, f"{count} misses its prediction by {worst:.1f} standard deviations"
    if n < _FEWEST_COUNTS or not z.std():
        return
    if 2 * special.stdtr(n - 1, -abs(z.mean()) / z.std(ddof=1) * np.sqrt(n)) < level:
        yield 2, f"{counts} lie {'above' if z.mean() > 0 else 'below'} their predictions too often"
    centred, lags = z - z.mean(), np.arange(1, min(5, n // 5) + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    if special.chdtrc(len(lags), n * (n + 2) * (correlations**2 / (n - lags)).sum()) < level:
        yield 3, f"the misses in {name} follow a pattern in time"
