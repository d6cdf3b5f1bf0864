"""Noise given as a covariance matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, listing
from ecoobs.support import arguments

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix that cannot change. Without `names`, its order is the model's."""

    rows: tuple[tuple[float, ...], ...]
    names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, given: Any, what: str) -> "Covariance":
        """Read an array, or a table with the same names on its rows and columns."""
        names = None
        if isinstance(given, pd.DataFrame) and all(isinstance(k, str) for k in given.columns):
            names = (*arguments.names(list(given.columns), f"the names of {what.lower()}"),)
            if set(given.index) == set(names):
                given = given.loc[list(names)]
            elif any(isinstance(name, str) for name in given.index):
                raise ArgumentError(f"{what} must have the same names on its rows and columns.")
        matrix = arguments.array(given, what)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise ArgumentError(
                f"{what} must be one number, a dict such as {{'hare': 0.1}}, or a square "
                "covariance matrix."
            )
        unit = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
        scaled = matrix / unit / unit[:, None]
        if np.abs(scaled - scaled.T).max() > _ROUNDING:
            raise ArgumentError(f"{what} is no covariance matrix: it is not symmetric.")
        if np.linalg.eigvalsh(scaled).min() < -_ROUNDING:
            raise ArgumentError(
                f"{what} is no covariance matrix: it gives some combination a negative variance."
            )
        return cls(tuple(map(tuple, ((matrix + matrix.T) / 2).tolist())), names)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.rows, dtype=dtype)

    def __str__(self) -> str:
        rows = (", ".join(f"{value:.3g}" for value in row) for row in self.rows)
        return f"covariance [{'; '.join(rows)}]" + (
            f" of {listing(self.names)}" if self.names else ""
        )

    def among(self, names: Sequence[str], kind: str) -> np.ndarray:
        """Give the matrix for these names."""
        if self.names is None:
            if (size := len(self.rows)) != len(names):
                raise ArgumentError(
                    f"The {kind} noise is {size} by {size}, but needs a row and a column for each "
                    f"of {listing(names)}."
                )
            return np.array(self)
        if missing := [name for name in names if name not in self.names]:
            raise ArgumentError(
                f"The {kind} noise has no value for {listing(missing)}. It may be 0."
            )
        places = [self.names.index(name) for name in names]
        return np.array(self)[np.ix_(places, places)]


def correlation(covariance: np.ndarray) -> np.ndarray:
    """Scale to a unit diagonal. What has no variance is correlated with nothing."""
    sd = np.sqrt(covariance.diagonal())
    unit = np.where(sd > 0, sd, 1)
    return covariance / unit / unit[:, None] * (1 - np.eye(len(sd))) + np.eye(len(sd))


def lower_factor(matrix: np.ndarray) -> np.ndarray:
    """Give the Cholesky factor of a correlation matrix, which may be singular."""
    L = np.zeros_like(matrix)
    for j in range(len(L)):
        column = matrix[j:, j] - L[j:] @ L[j]
        if column[0] > _ROUNDING:
            L[j:, j] = column / np.sqrt(column[0])
    return L
