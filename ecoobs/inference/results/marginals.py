"""Mixing what several models say of the same quantities.

A member of a pool need only give equally likely values, in natural units, for each row.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ecoobs.support.report import BAND

_CHANCES = (np.arange(1000) + 0.5) / 1000


class Marginals(NamedTuple):
    """For each name, equally likely values as (rows, values), sorted within each row."""

    states: dict[str, np.ndarray]
    parameters: dict[str, np.ndarray]  # those that are disturbed
    counts: dict[str, np.ndarray]

    @classmethod
    def of(cls, *kinds: Mapping[str, np.ndarray]) -> "Marginals":
        """Condense any number of draws (draws, rows) of each kind. NaN is left out."""
        return cls(
            *({name: quantiles(v, _CHANCES).T for name, v in kind.items()} for kind in kinds)
        )


def pooled(members: Sequence[Marginals], weights: np.ndarray) -> Marginals:
    """Give the median and the band, as (3, rows), of each name that all members have."""
    found = []
    for kind in zip(*members, strict=True):
        shared = [name for name in kind[0] if all(name in each for each in kind)]
        found.append({name: _band([each[name] for each in kind], weights) for name in shared})
    return Marginals(*found)


def quantiles(draws: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Give quantiles along the first axis, leaving NaN out. It is quicker than `np.quantile`."""
    ordered = np.sort(np.moveaxis(draws, 0, -1))  # NaN goes last
    known = len(draws) - np.isnan(ordered).sum(axis=-1, keepdims=True)
    return np.moveaxis(np.take_along_axis(ordered, (chances * known).astype(int), axis=-1), -1, 0)


def _band(members: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Give quantiles of the mixture. A member has no weight in a row where it has no values."""
    values = np.hstack(members)
    order = values.argsort(axis=1, kind="stable")  # which merges sorted runs quickly
    values = np.take_along_axis(values, order, axis=1)
    below = (weights.repeat(len(_CHANCES))[order] * ~np.isnan(values)).cumsum(axis=1)
    places = (below < (BAND[:, None] * below[:, -1] * (1 + 1e-9))[..., None]).sum(axis=2)
    return values[np.arange(len(values)), places]
