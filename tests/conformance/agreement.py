"""Whether a sample, a band or a risk can have come from the reference's distribution.

Each comparison is of two intervals for one probability, the package's and the reference's, which
must overlap. A sample's interval is Clopper and Pearson's, so atoms and far tails need no special
case. A long run makes under a million comparisons, each with two ways to fail and two intervals.
By Bonferroni's inequality, it then raises a false alarm less than once in a thousand.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from tests.conformance.reference import FROM_SCALE, TO_SCALE

ALPHA = 1e-3 / 4e6
Z = -special.ndtri(ALPHA)
BAND = {"lower": 0.025, "states": 0.5, "upper": 0.975}
# Ranges between quantiles. The central ones show a sample that is too narrow.
RANGES = [(0, p) for p in (0.002, 0.025, 0.16, 0.5, 0.84, 0.975, 0.998)] + [(0.3, 0.7), (0.1, 0.9)]


def at_least(share, n):
    if share <= 0 or np.isinf(n):
        return share
    return special.betaincinv(share * n, max(1 - share, 0) * n + 1, ALPHA)


def at_most(share, n):
    return 1 - at_least(1 - share, n)


@dataclass
class Law:
    """A weighted sample of the reference's paths."""

    paths: dict
    weights: np.ndarray
    exact: dict = field(default_factory=dict)  # {name: (scale, means, sds)} of Gaussian paths
    loglik: float = 0
    efficiency: float = 1  # the share of the prior's paths that rejection sampling would keep
    precision: float = 1e-6  # of a value, relative to its size
    bias: float = 0  # of a probability
    below: float = 0  # a count under this detection limit is given as 0

    @property
    def size(self):
        """No weight exceeds 1/size, so Chernoff's bounds for a sample of this size hold."""
        return 1 / self.weights.max()

    def margin(self, x):
        return self.precision * (np.abs(x) + 0.1)

    def quantile(self, values, p):
        return np.quantile(values, p, weights=self.weights, method="inverted_cdf")

    def chance(self, surely, possibly):
        low = at_least(self.weights @ surely, self.size)
        return low - self.bias, at_most(self.weights @ possibly, self.size) + self.bias

    def check_quantile(self, name, row, p, value, n, what):
        """`value` is the quantile p of n draws, or is exact if n is infinite."""
        assert np.isfinite(value), f"{what} is {value}"
        under, over = value - self.margin(value), value + self.margin(value)
        x = self.paths[name][row]
        if name in self.exact:
            scale, mean, sd = self.exact[name][0], *(v[row] for v in self.exact[name][1:])
            ends = np.maximum([under, over], 1e-300 if scale == "log" else -np.inf)
            low, high = special.ndtr((TO_SCALE[scale](ends) - mean) / max(sd, 1e-12))
            expected = FROM_SCALE[scale](mean + sd * special.ndtri(p))
        else:
            low, high = self.chance(x < under, x <= over)
            expected = None
        assert low <= at_most(p + 1 / n, n) and high >= at_least(p - 1 / n, n), (
            f"{what} is {value:.5g}, for {expected or self.quantile(x, p):.5g}"
        )

    def check_bands(self, found, names, rows, n, what, counts=False):
        """Row k of the result is the reference's rows[k]. With `counts`, check `predicted`."""
        for part, p in BAND.items():
            part = f"predicted_{part}".removesuffix("_states") if counts else part
            table = getattr(found, part)
            assert len(table) == len(rows)
            for name in names:
                for k, row in enumerate(rows):
                    if row is not None:
                        where = f"{what}: {part}[{name!r}] at {table.index[k]:g}"
                        value = table[name].iloc[k]
                        value = 0 if counts and 0 < value < self.below else value
                        self.check_quantile(name, row, p, value, n, where)

    def check_sample(self, sample, x, what, n=np.inf, size=0):
        """`sample` is worth at most n draws of x, which may be a difference of values of `size`."""
        sample = np.asarray(sample)
        assert np.isfinite(sample).all(), f"{what}: {np.mean(~np.isfinite(sample)):.0%} not finite"
        n = min(n, len(sample))
        for (start, _), (a, b) in zip(RANGES, self.quantile(x, np.array(RANGES)), strict=True):
            da, db = self.margin(abs(a) + size), self.margin(abs(b) + size)
            a = a if start else -np.inf
            inside = (x >= a) & (x <= b)
            low, high = self.chance(inside, inside)
            expected = self.weights @ inside
            surely = np.mean((sample >= a + da) & (sample <= b - db))
            possibly = np.mean((sample >= a - da) & (sample <= b + db))
            assert at_least(surely, n) <= high and at_most(possibly, n) >= low, (
                f"{what}: {possibly:.3f} lies in [{a:.5g}, {b:.5g}], for {expected:.3f}"
            )

    def check_risk(self, found, relation, threshold, rows, n, what):
        """Check the chance that A has been "<=" or ">" the threshold at one of the rows so far."""
        condition = f"A {relation} {threshold}"
        sign, margin = (1 if relation == ">" else -1), self.margin(threshold) if threshold else 0
        worst = np.maximum.accumulate(sign * (self.paths["A"][list(rows)] - threshold))
        for (t, risk), excess in zip(found.risk(condition).items(), worst, strict=True):
            # Exactly zero is at most zero.
            surely = excess > margin if threshold else excess >= 0
            low, high = self.chance(surely, excess >= -margin)
            expected = self.weights @ surely
            assert at_least(risk, n) <= high and at_most(risk, n) >= low, (
                f"{what}: risk({condition!r}) at {t:g} is {risk:.3f}, for {expected:.3f}"
            )
