"""Comparing fits to the same counts, by Akaike's criterion."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing, warn
from ecoobs.inference.fitting.result import Fit
from ecoobs.statespace.model import families

_LARGE = 5  # from here on, a density at a whole number is close to that number's probability


def compare(fits: Iterable[Fit] | Mapping[Any, Fit]) -> pd.DataFrame:
    """Rank fits to the same counts, on whatever scales and with whatever counting errors.

    Parameters
    ----------
    fits : list or mapping of Fit
        The rows are named by the keys, or else by the positions.

    Returns
    -------
    DataFrame
        The best first, with the number of fitted values `k`, `count_loglik`, `aic`, `delta_aic`
        and `weight`. A fit that has no maximum, or did not reach it, gets no AIC.

    Notes
    -----
    ``AIC = 2 k - 2 count_loglik``, and the weights are in proportion to ``exp(-ΔAIC / 2)``.
    """
    if not np.iterable(fits):
        raise ArgumentError("Give the fits together, as in eo.compare([first, second]).")
    named: dict[Hashable, Fit] = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    for name, each in named.items():
        if not isinstance(each, Fit):
            raise ArgumentError(
                f"Entry {name!r} is a {type(each).__name__}, not a result of eo.fit."
            )
    if not named:
        raise ArgumentError("There are no fits to compare.")
    _check_alike(named)
    rows = [(len(each._solution.point.x), each.count_loglik) for each in named.values()]
    table = pd.DataFrame(rows, pd.Index(named, name="fit"), ["k", "count_loglik"])
    is_valid = [each.converged for each in named.values()]
    if not all(is_valid):
        warn(
            "No AIC is given for fit "
            f"{listing(repr(k) for k, each in named.items() if not each.converged)}: its "
            "likelihood has no maximum, or the search did not reach it. Its notes say what to do."
        )
    table["aic"] = (2 * table["k"] - 2 * table["count_loglik"]).where(is_valid)
    table["delta_aic"] = table["aic"] - table["aic"].min()
    odds = np.exp(-table["delta_aic"] / 2)
    table["weight"] = odds / odds.sum()
    return table.sort_values("aic", kind="stable")


def _check_alike(fits: dict[Hashable, Fit]) -> None:
    """Refuse likelihoods that are not of the same observations."""
    (first, (counts, kinds)), *others = ((name, _counts(each)) for name, each in fits.items())
    for name, (own, own_kinds) in others:
        if len(own) != len(counts) or not np.allclose(own, counts, rtol=1e-9, atol=0):
            how = f"{len(counts)} and {len(own)}" if len(own) != len(counts) else "other values"
            raise ArgumentError(
                f"Fits {first!r} and {name!r} are to different counts ({how}), so their "
                "likelihoods cannot be compared. Fit the same rows and columns, in the same units."
            )
        differ = kinds != own_kinds
        if (np.maximum(kinds, own_kinds)[differ] > 0).any():
            raise ArgumentError(
                f"Fits {first!r} and {name!r} have different detection limits, so their "
                "likelihoods are of different observations. Give both the same."
            )
        if (small := differ & (counts > 0) & (counts < _LARGE)).mean() > 0.1:
            warn(
                f"Of fits {first!r} and {name!r}, one gives whole counts a probability and the "
                f"other a density. For the {small.sum()} counts under {_LARGE} these differ, so "
                "the comparison is rough. Compare Poisson with NegativeBinomial instead."
            )


def _counts(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Give the sorted counts, and for each the limit that it is under, or -1 if whole, or 0."""
    unknowns, found = fit._solution.problem.transform.unknowns, []
    kinds = families(unknowns.replicates.fullest.model, unknowns.each.noise)
    for setup in unknowns.replicates.setups:
        for family, column in zip(kinds, setup.counts.y.T, strict=True):
            y = column[~np.isnan(column)]
            limit = np.where(y < family.limit, family.limit, 0)
            found.append([y, limit - family.is_whole])
    counts, marks = np.hstack(found)
    order = np.lexsort([marks, counts])
    return counts[order], marks[order]
