"""One population in age classes or stages."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError
from ecoobs.graph.frontend.equations import quote
from ecoobs.models.build import entries, ready_made, square_matrix, state_names
from ecoobs.support import arguments
from ecoobs.systems.model import Model


def leslie(
    fecundity: ArrayLike = (0, 6, 10),
    survival: ArrayLike = (0.8, 0.9),
    c: float = 0.05,
    **params: float,
) -> Model:
    """Age classes with crowding, ``x(t+1) = L x / (1 + c Σx)`` (López et al. 2022).

    The states are ``age1, age2, ...``, and ``observe("total")`` measures their sum.

    Parameters
    ----------
    fecundity : array_like
        The offspring of each class: the parameters ``alpha1, alpha2, ...``.
    survival : array_like
        The share of each class but the last that reaches the next: ``omega1, omega2, ...``.
    c : float
        The strength of crowding.
    """
    fecundities = arguments.array(fecundity, "fecundity")
    survivals = arguments.array(survival, "survival")
    if fecundities.ndim != 1 or not fecundities.size or survivals.shape != (fecundities.size - 1,):
        raise ArgumentError(
            "fecundity needs a value for each age class, and survival one fewer, but they have "
            f"{fecundities.size} and {survivals.size}."
        )
    ages, cells = state_names(None, None, "age", fecundities.size), {}
    for j, value in enumerate(fecundities):
        cells[0, j] = f"alpha{j + 1}", arguments.number(value, f"The fecundity alpha{j + 1}", 0)
    for j, value in enumerate(survivals):
        name = f"omega{j + 1}"
        cells[j + 1, j] = name, arguments.number(value, f"The survival {name}", 0, 1)
    return _crowded("leslie", ages, cells, c, params)


def lefkovitch(
    matrix: Any, c: float = 0.05, *, names: Sequence[str] | None = None, **params: float
) -> Model:
    """Stages with crowding, ``x(t+1) = A x / (1 + c Σx)``, for any projection matrix.

    Each entry that is not zero is a parameter, ``a<row>_<column>``, as is one passed by that name.
    ``observe("total")`` measures the sum of the stages.

    Parameters
    ----------
    matrix : array_like or DataFrame
        What each column's stage gives to each row's in one step, youngest stage first. The entries
        below the diagonal are survivals, so a column's add up to at most 1. The others may include
        offspring.
    c : float
        The strength of crowding.
    names : list of str, optional
        By default the labels of `matrix`, or else ``stage1, stage2, ...``.
    """
    values, labels = square_matrix(matrix, "matrix")
    stages = state_names(names, labels, "stage", len(values))
    cells = entries(values, params)
    for (i, j), (name, value) in cells.items():
        if i > j:
            arguments.number(value, f"The survival {name}, from {stages[j]} to {stages[i]},", 0, 1)
    for stage, total in zip(stages, np.tril(values, -1).sum(axis=0), strict=True):
        if total > 1.01:  # published entries are rounded
            raise ArgumentError(f"The survivals from {stage} add up to {total:g}, which is over 1.")
    return _crowded("lefkovitch", stages, cells, c, params)


def _crowded(
    name: str,
    states: Sequence[str],
    cells: Mapping[tuple[int, int], tuple[str, float]],
    c: float,
    params: Mapping[str, float],
) -> Model:
    total, terms = " + ".join(map(quote, states)), [list[str]() for _ in states]
    for (i, j), (parameter, _) in cells.items():
        terms[i].append(f"{parameter}*{quote(states[j])}")
    equations = {
        state: f"({' + '.join(row) or 0})/(1 + c*({total}))"
        for state, row in zip(states, terms, strict=True)
    }
    # Below the diagonal, individuals grow older: there can be no more of them than before.
    shares = [parameter for (i, j), (parameter, _) in cells.items() if i > j]
    values = {**dict(cells.values()), "c": c}
    return ready_made(name, equations, values, params, fractions=shares, dt=1, total=total)


def flour_beetle(**params: float) -> Model:
    """The larvae, pupae and adults of Costantino, Desharnais, Cushing and Dennis; 2 weeks a step.

    Parameters
    ----------
    **params : float
        The fecundity ``b``, the death rates ``mu_l`` of larvae and ``mu_a`` of adults, and the
        cannibalism of eggs by larvae ``cel``, of eggs by adults ``cea`` and of pupae ``cpa``.
    """
    equations = {
        "larvae": "b*adults*exp(-cel*larvae - cea*adults)",
        "pupae": "(1 - mu_l)*larvae",
        "adults": "pupae*exp(-cpa*adults) + (1 - mu_a)*adults",
    }
    published = dict(b=10.45, cel=0.01731, cea=0.0131, mu_l=0.2, mu_a=0.96, cpa=0.35)
    return ready_made(
        "flour_beetle", equations, published, params, fractions=["mu_l", "mu_a"], dt=2
    )
