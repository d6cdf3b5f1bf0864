"""The result of a fit."""

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from ecoobs.errors import ArgumentError, EcoobsError, FitWarning, require_known, warn
from ecoobs.graph.frontend import equations
from ecoobs.inference.fitting.profile import SIDES, Profile, profile
from ecoobs.inference.fitting.solution import Solution
from ecoobs.inference.fitting.uncertainty import is_clumping, too_narrow
from ecoobs.inference.results import formulas
from ecoobs.support import arguments, report
from ecoobs.support.report import BAND
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise

_DRAWS = 2**14
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Fit(report.Report):
    """The result of `fit`.

    Attributes
    ----------
    model : Model
        The plant with the fitted values, and the fitted noise and the start as its defaults. What
        is `separate` has its median over the series.
    params, stderr : dict
        Each fitted parameter, and its standard error: infinite if the data say nothing of it. One
        that is `separate` has an entry for each series, such as ``"K[north]"``.
    covariance : DataFrame
        Of the parameters, from the curvature of the likelihood.
    noise : Noise
    loglik, aic : float
        On the noise's scale. `compare` puts fits on different scales side by side.
    notes : list of str
        Its warnings, and any sign in the residuals that the model does not fit.
    converged : bool
        Whether the search ended at a maximum. If not, the values are no answer.
    count_loglik : float
        The log-density of the counts themselves.
    models : dict
        With `by`, the fitted model of each series, with its own values, noise and start.
    """

    model: Model
    params: dict[str, float]
    stderr: dict[str, float]
    covariance: pd.DataFrame
    noise: Noise
    loglik: float
    aic: float
    notes: list[str]
    converged: bool
    count_loglik: float
    models: dict[Hashable, Model]
    _solution: Solution

    def summary(self, /, **formulas: str) -> pd.DataFrame:
        """Give a table of the parameters, the noise and formulas, with 95 % bands.

        Parameters
        ----------
        **formulas : str
            Text in the model's parameters, as in ``msy="r*K/4"``.

        Notes
        -----
        The bands take the logarithms of positive values, and other values, as jointly Gaussian.
        `profile` does not assume that.
        """
        transform, x = self._solution.problem.transform, self._solution.point.x
        sd, theta = np.sqrt(self._solution.uncertainty.covariance.diagonal()), transform.values(x)
        with np.errstate(all="ignore"):
            ends = transform.limited(transform.values(x + np.outer(special.ndtri(BAND[1:]), sd)))
            rows = np.column_stack([theta, sd * transform.derivatives(theta), *ends])
            for i in np.flatnonzero(is_clumping(transform)):  # θ is 1/√size
                rows[i] = *rows[i, :1] ** -2, 2 * sd[i] / theta[i] ** 2, *rows[i, :1:-1] ** -2
        table = dict(zip(transform.labels, rows, strict=True))
        for name, text in formulas.items():
            if name in transform.unknowns.each.labels:
                raise ArgumentError(f"{name} is a fitted parameter. Give the formula another name.")
            table |= self._formula(name, text)
        for note in too_narrow(transform, self._solution.uncertainty):
            warn(note, FitWarning)
        return pd.DataFrame(table, ["value", "stderr", "lower", "upper"]).T

    def profile(self, name: str, level: float = 0.95, side: str = "both") -> Profile:
        """Find the values of one unknown that fit nearly as well, with all others fitted anew.

        Parameters
        ----------
        name : str
            A row of `summary`: a parameter, or a level of noise.
        level : float, default 0.95
        side : {"both", "lower", "upper"}
            Which bounds to give. "lower" is a one-sided interval, "at least".

        Notes
        -----
        The interval holds the values whose log-likelihood is within ``z²/2`` of the highest, for
        the Gaussian quantile z: within 1.92 for both sides at 95 %, and 1.35 for one.
        """
        labels = self._solution.problem.transform.labels
        require_known("fitted value", [name], labels)
        if not 0.5 < arguments.number(level, "level") < 1:
            raise ArgumentError(f"level must lie between 0.5 and 1, as 0.95 does, not {level!r}.")
        if self._solution.uncertainty.unbounded.any():
            raise EcoobsError(
                "This likelihood has no maximum, so it has no profile. Hold the noise that fell to "
                "zero at a known level, or use eo.infer."
            )
        side = arguments.choice(side, "side", SIDES)
        return profile(self._solution, labels.index(name), level, side, self.loglik)

    def __str__(self) -> str:
        rows = [
            (name, _shown(value, self.stderr[name]), f"± {float(f'{self.stderr[name]:.2g}'):g}")
            for name, value in self.params.items()
        ]
        solution, unknowns = self._solution, self._solution.problem.transform.unknowns
        if solution.uncertainty.unbounded.any():
            lines = ["Fit: the likelihood has no maximum, so there is no AIC"]
        else:
            title = "Fit" if self.converged else "Fit, NOT CONVERGED"
            error = f" ± {solution.error:.2f}" if solution.particles else ""
            lines = [f"{title}: log-likelihood {self.loglik:.2f}{error}, AIC {self.aic:.2f}"]
        if rows:
            lines.append(report.table([("", "value", "standard error"), *rows], 50))
        noises = [f"Noise: {self.noise}."]
        if unknowns.is_noise.sum() > len(unknowns.each.levels):
            noises = [
                f"Noise for {k}: {each.defaults['noise']}." for k, each in self.models.items()
            ]
        return "\n".join([*lines, *(textwrap.fill(s, 88) for s in [*noises, *self.notes])])

    def _formula(self, name: str, text: str) -> dict[str, list[float]]:
        """Give a formula's row of the summary or, if it reads what is separate, one a series."""
        transform, (_, x, _) = self._solution.problem.transform, self._solution.point
        unknowns, covariance = transform.unknowns, self._solution.uncertainty.covariance
        fixed = {key: self.model.params[key] for key in self.model._scalars}
        equations.check(text, fixed, name)
        read = {
            k: j for j, k in enumerate(unknowns.each.names) if k in equations.parse(text).variables
        }
        columns = unknowns.columns[:, list(read.values())]
        labels = [f"{name}[{each}]" for each in unknowns.replicates.labels]
        found = {}
        for label, own in zip(
            [name] if (columns == columns[0]).all() else labels, columns, strict=False
        ):
            part, k = covariance[np.ix_(own, own)], len(own)
            is_known = np.isfinite(part).all()
            steps = _DIFFERENCE * np.eye(k)
            offsets = [np.zeros((1, k)), steps, -steps, *([_draws(part)] if is_known and k else [])]
            points = np.tile(x, (sum(map(len, offsets)), 1))
            points[:, own] += np.vstack(offsets)
            drawn = dict(
                zip(read, transform.limited(transform.values(points))[:, own].T, strict=True)
            )
            values = np.broadcast_to(formulas.evaluated(text, fixed | drawn, name), len(points))
            slopes = (values[1 : k + 1] - values[k + 1 : 2 * k + 1]) / (2 * _DIFFERENCE)
            found[label] = [values[0], np.inf, -np.inf, np.inf]
            if is_known:
                band = np.quantile(values[-_DRAWS:], BAND[1:], method="nearest")
                found[label][1:] = np.sqrt(slopes @ part @ slopes), *band
        return found


def _draws(covariance: np.ndarray) -> np.ndarray:
    """Give evenly spread Gaussian points, the same each time."""
    variances, directions = np.linalg.eigh(covariance)
    shares = stats.qmc.Sobol(len(covariance), seed=0).random(_DRAWS)
    return special.ndtri(shares.clip(1e-12)) * np.sqrt(variances.clip(0)) @ directions.T


def _shown(value: float, error: float) -> str:
    """Write five digits, or as many as the error calls for: a year needs its decimals."""
    needed = np.log10(abs(value) / error) + 2 if value and 0 < error < np.inf else 0
    return f"{value:.{int(np.clip(needed, 5, 9))}g}"
