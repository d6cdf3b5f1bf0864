"""Sensor selection: ranking the sets of things to count."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import control
import numpy as np
import pandas as pd

from ecoobs.analysis.equilibria.equilibria import Point, operating_point
from ecoobs.analysis.sensors import selection
from ecoobs.analysis.sensors.ranking import Ranking
from ecoobs.analysis.sensors.scoring import Scorer
from ecoobs.errors import ArgumentError, listing, plural, require_known
from ecoobs.support import arguments
from ecoobs.systems.model import Model, as_model
from ecoobs.systems.stochastic.noise import Noise


def rank_sensors(
    model: control.InputOutputSystem,
    count: int | None = 1,
    *,
    at: Point | None = None,
    target: str | Sequence[str] | None = None,
    candidates: Sequence[str] | None = None,
    costs: Mapping[str, float] | None = None,
    budget: float | None = None,
    noise: Noise | None = None,
    horizon: float | None = None,
) -> pd.DataFrame:
    """Rank sets of things to count by whether they reveal the rest, and how precisely.

    The error is that of the Kalman filter of the linearisation at the end of `horizon`, from a
    start at which each population may be off by its own size. The model need not be stable.

    Parameters
    ----------
    model : Model or control.InputOutputSystem
    count : int or None, default 1
        The size of each set. With a budget it is the largest size, and None allows any.
    at : Equilibrium, sequence or mapping, optional
        As for `linearize`.
    target : str or list of str, optional
        The species and disturbed parameters that are to be recovered; by default all.
    candidates : list of str, optional
        Species, or outputs such as those of `Model.observe`. By default, those that `costs`
        names, or else every species.
    costs : mapping, optional
        The cost of each candidate.
    budget : float, optional
        The most that a set may cost.
    noise : Noise, optional
        As for `observer`. A level that is left out is 10 % in each step of a map, or in each
        typical time constant of a flow.
    horizon : float, optional
        How long the counting lasts; by default 20 time constants of the slowest moving mode.

    Returns
    -------
    DataFrame
        A row for each set, observable ones first and then by error, with the columns ``sensors``
        (a tuple of names), ``observable`` (whether it determines the targets), ``error`` (the
        root mean square of their relative errors) and, with `costs`, ``cost``.
        ``attrs["search"]`` is "exhaustive" or "greedy", and ``attrs["horizon"]`` the horizon.
        Its ``plot()`` draws the ranking; with other arguments it is pandas' own.

    Notes
    -----
    The covariance solves the Riccati equation ``P' = A P + P Aᵀ + Q - P Cᵀ R⁻¹ C P``, or its
    discrete form, where C holds the set's rows. The error is ``sqrt(mean(P_ii / x_i²))`` over the
    targets: a weighted A-optimality criterion.
    """
    model = as_model(model)
    targets, prices = _targets(model, target), arguments.named(costs, "costs")
    if candidates is None:
        candidates = model.populations if costs is None else list(prices)
    counted = _counted(model, candidates)
    names = counted.output_labels
    price = np.zeros(len(names)) if costs is None else _prices(prices, names)
    if budget is not None:
        budget = _budget(budget, None if costs is None else price, names)
    size = _size(count, budget, names)

    scorer = Scorer(counted, operating_point(counted, at), targets, noise, horizon)
    most = int(2000 / (1 + (model.nstates / 20) ** 2))  # a few seconds of work
    scores, exhaustive = selection.search(scorer, price, size, budget, most)

    def cost(chosen: selection.Chosen) -> float:
        return float(price[list(chosen)].sum())

    ranked = sorted(
        scores,  # sets that differ by rounding alone go by cost, then in the candidates' order
        key=lambda s: (scores[s].hidden > 0, float(f"{scores[s].error:.12g}"), cost(s)),
    )
    rows = [
        (tuple(names[i] for i in s), not scores[s].hidden, scores[s].error, cost(s)) for s in ranked
    ]
    table = Ranking(rows, columns=["sensors", "observable", "error", "cost"])
    table.attrs = {"search": "exhaustive" if exhaustive else "greedy", "horizon": scorer.horizon}
    return table.drop(columns="cost") if costs is None else table


def _targets(model: Model, target: Any) -> list[str] | None:
    if target is None:
        return None
    if not (names := arguments.names(target, "the targets")):
        raise ArgumentError("target is empty: name a species or a disturbed parameter.")
    known = [*model.populations, *model.disturbances]
    for name in names:
        if name in model.params and name not in known:
            raise ArgumentError(
                f"{name} is a known constant. To ask what shows a change in it, rank "
                f"model.disturb({name}=eo.Constant())."
            )
    require_known("species or disturbed parameter", names, known)
    return names


def _counted(model: Model, candidates: Any) -> Model:
    """Give the model whose outputs are the candidates."""
    if arguments.is_named(candidates):
        raise ArgumentError(
            "Give candidates as a list of names. Their costs go in costs=, and a formula gets a "
            "name with model.observe(total='hare + lynx')."
        )
    if not (names := arguments.names(candidates, "the candidates")):
        raise ArgumentError("There are no candidates: name something that could be counted.")
    return model.observe(*names)


def _prices(costs: dict[str, Any], names: list[str]) -> np.ndarray:
    require_known("candidate", costs, names)
    if missing := [name for name in names if name not in costs]:
        raise ArgumentError(f"costs gives no value for {listing(missing)}. It may be 0.")
    return np.array([arguments.number(costs[name], f"The cost of {name}", 0) for name in names])


def _budget(budget: Any, prices: np.ndarray | None, names: list[str]) -> float:
    if prices is None:
        raise ArgumentError(f"A budget needs costs, as in costs={{{names[0]!r}: 1, ...}}.")
    budget = arguments.number(budget, "budget", 0)
    if prices.min() > selection.spendable(budget):
        raise ArgumentError(
            f"budget={budget:g} buys nothing: the cheapest candidate, {names[prices.argmin()]}, "
            f"costs {prices.min():g}."
        )
    return budget


def _size(count: Any, budget: float | None, names: list[str]) -> int:
    if count is None:
        if budget is None:
            raise ArgumentError("count=None lets a budget decide the size: give costs and budget.")
        return len(names)
    if (count := arguments.whole(count, "count")) > len(names) and budget is None:
        raise ArgumentError(
            f"count={count} is more than the {plural(len(names), 'candidate')}: {listing(names)}."
        )
    return count
