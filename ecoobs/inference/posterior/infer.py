"""Inferring parameters, noise and states together."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import control
import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, EcoobsError, option, require_known, unknown, warn
from ecoobs.filters.diagnostics import contradiction, diagnosed
from ecoobs.filters.kalman.covariance import METHODS
from ecoobs.inference.posterior.budget import Budget
from ecoobs.inference.posterior.member import Member
from ecoobs.inference.posterior.posterior import REGRESSION, Posterior, attributed
from ecoobs.inference.posterior.problem import PriorError, Problem
from ecoobs.inference.posterior.sampler import sample
from ecoobs.inference.posterior.smc import NoLikelihood
from ecoobs.inference.posterior.target import Target
from ecoobs.statespace.parameters.replicates import naming
from ecoobs.support import arguments
from ecoobs.support.batch import generator
from ecoobs.systems.model import Model, as_model
from ecoobs.systems.stochastic.noise import Noise

_MOST_DRAWS = 1_000_000


def infer(
    plant: control.InputOutputSystem | Mapping[str, Any] | Sequence[Any],
    data: pd.DataFrame,
    params: Sequence[str] | Mapping[str, Any] | None = None,
    noise: Noise | None = None,
    initial: Any = None,
    initial_sd: Any = None,
    by: Hashable = None,
    seed: Any = 0,
    executor: Executor | None = None,
    *,
    method: str = "ekf",
    particles: int | None = None,
    separate: Sequence[str] = (),
    draws: int | None = None,
    weights: Mapping[str, float] | Sequence[float] | None = None,
    regression: float | None = None,
) -> Posterior:
    """Draw parameters, noise and hidden states together, with the doubt in all of them.

    Parameters
    ----------
    plant : Model, control.InputOutputSystem, or a dict or list of them
        Several are pooled. Each takes those names in the other arguments that it has. One that
        fails is dropped, with a warning.
    data, initial, initial_sd
        As for `estimate`.
    params : list of str or mapping, optional
        The unknown parameters. A name gets a wide prior about the model's value: log-normal with
        sd 1, if that is positive. A mapping gives each a 95 % range ``(low, high)``, a frozen
        `scipy.stats` distribution, or "wide". By default, the priors that the model carries or, if
        it has none, wide ones for all parameters that are not zero.
    noise : Noise, optional
        Each number centres a log-normal prior with sd 0.8, and zero stays zero. A level in text
        varies only with its parameters. By default, about 20 % a count on the log scale. There a
        zero is read as under half the least other count.
    by : str, optional
        The column that tells replicate series apart, as for `fit`.
    seed : int, default 0
    executor : concurrent.futures.Executor, optional
        Runs the sampler's independent runs. The result is the same without it.
    method : {"ekf", "ukf", "particle"}
        The filter that gives the likelihood. "particle" is exact, and far slower.
    particles : int, optional
        For each likelihood. By default, enough for its logarithm to have an sd of about 1.
    separate : list of str
        The parameters, or the noises "process" and "measurement", that each series has for itself.
    draws : int, optional
        For each model; by default 2,000, or 1,000 in a pool, and at most 1,000,000. More than the
        default also raises the bound on the sampler's work, in proportion.
    weights : mapping or sequence, optional
        Of the models in a pool; by default equal.
    regression : float, optional
        The weight, under 1, of a regression of each species on the other counts, in the rows where
        that species is not counted. By default a half for `models.candidates`, and otherwise none.

    Notes
    -----
    The posterior of the unknowns θ is ``p(θ | y) ∝ p(θ) p(y | θ)``, where a filter integrates the
    states out of ``p(y | θ)``. It is sampled by tempered sequential Monte Carlo, in two independent
    runs, which are repeated with more chains if they disagree. The states are the mixture of the
    smoother's ``p(x | y, θ)`` over the draws, and over the models by their weights.

    Warns
    -----
    EcoobsWarning
        If the sampler has not converged within its bound on work, or a model is dropped.
    """
    method = arguments.choice(str(method).lower(), "method", (*METHODS, "particle"))
    if particles is not None:
        particles = arguments.whole(particles, "particles", 20)
    is_pool, random = isinstance(plant, Mapping | list | tuple), generator(seed)
    usual = 1000 if is_pool else 2000
    draws = usual if draws is None else arguments.whole(draws, "draws", 100)
    if draws > _MOST_DRAWS:
        raise ArgumentError(
            f"draws can be at most {_MOST_DRAWS:,}, not {draws:,}. A few thousand are nearly "
            "always enough."
        )
    models = named_models(plant)
    shares = _weights(weights, list(models))
    if regression is None:
        regression = 0.5 * (is_pool and all(each._scaled_to for each in models.values()))
    if arguments.number(regression, "regression", 0, 1) == 1:
        raise ArgumentError("regression must be under 1: it cannot serve the rows with no count.")
    if regression and REGRESSION in models:
        raise ArgumentError(f"Give the model {REGRESSION!r} another name, or pass regression=0.")
    given = dict(
        params=params, noise=noise, initial=initial, initial_sd=initial_sd, separate=separate
    )
    each = shared_out(models, given) if is_pool else dict.fromkeys(models, given)

    targets, failures = dict[Hashable, Target](), dict[Hashable, EcoobsError]()
    budgets, members = list[Budget](), shares.index[shares > 0]
    for name in members:
        try:
            problem = Problem.of(models[name], data, by=by, **each[name])
            target = Target.of(problem, method, particles)
            budgets.append(_budget(target, len(members), draws / usual))
            targets[name] = target
        except PriorError:
            with naming("model" if is_pool else None, name):
                raise
        except EcoobsError as error:
            failures[name] = error
    parts, marginals = dict[Hashable, Member](), []
    sampled = sample(list(targets.values()), budgets, draws, random, executor)
    for (name, target), found in zip(targets.items(), sampled, strict=True):
        try:
            if isinstance(found, NoLikelihood):
                _explain(target)
            if isinstance(found, EcoobsError):
                raise found
            parts[name], own = Member.of(found, random)
            marginals.append(own)
        except EcoobsError as error:
            failures[name] = error
    if not parts:
        name, first = next(iter(failures.items()))
        alike = len({str(each) for each in failures.values()}) == 1
        with naming(None if alike else "model", name):
            raise first

    dropped = [
        f"{name} is left out of the pool. " + error.args[0] for name, error in failures.items()
    ]
    for note in dropped + attributed({name: part.doubts for name, part in parts.items()}):
        warn(note)
    shares = shares[list(parts)]
    return Posterior._of(
        list(parts.values()),
        marginals,
        shares / shares.sum(),
        is_pool,
        int(random.integers(2**62)),
        dropped,
        float(regression),
    )


def shared_out(
    models: Mapping[Hashable, Model], given: Mapping[str, Any]
) -> dict[Hashable, dict[str, Any]]:
    """Give each model of a pool the arguments without the names that only other models have."""
    known = {name: {*m._scalars, *m.state_labels, *m._countable} for name, m in models.items()}
    parameters = [*dict.fromkeys(k for model in models.values() for k in model._scalars)]
    if (params := given["params"]) is not None:
        names = params.keys() if arguments.is_named(params) else params
        require_known("parameter", arguments.names(names, "params"), parameters)

    def without(value: Any, foreign: set[str]) -> Any:
        if isinstance(value, Noise):
            return Noise(
                without(value.process, foreign), without(value.measurement, foreign), value.scale
            )
        if isinstance(value, Mapping):
            return {
                k: without(v, foreign) if isinstance(v, Mapping) else v
                for k, v in value.items()
                if k not in foreign
            }
        return value

    found = {}
    for name in models:
        foreign = set().union(*known.values()) - known[name]
        found[name] = {key: without(value, foreign) for key, value in given.items()}
        for key in ("params", "separate"):
            if given[key] is not None and not arguments.is_named(given[key]):
                found[name][key] = [k for k in arguments.names(given[key], key) if k not in foreign]
    return found


def named_models(plant: Any) -> dict[Hashable, Model]:
    """Give one plant, or those of a pool, as models by name."""
    if isinstance(plant, Mapping):
        models = {name: as_model(each) for name, each in plant.items()}
    else:
        listed = [
            as_model(each) for each in (plant if isinstance(plant, list | tuple) else [plant])
        ]
        names = [each._given_name for each in listed]
        if None in names or len(set(names)) < len(names):
            names = [f"{name or 'model'} {i}" for i, name in enumerate(names, 1)]
        models = dict(zip(names, listed, strict=True))
    if not models:
        raise ArgumentError("There are no models to pool: give at least one.")
    if not set.intersection(*({*m.state_labels, *m.output_labels} for m in models.values())):
        raise ArgumentError(
            "The models share no state and no output, so there is nothing to pool. Give the same "
            "species the same name in each."
        )
    return models


def _weights(weights: Any, names: list[Hashable]) -> pd.Series:
    if weights is None:
        weights = [1] * len(names)
    elif arguments.is_named(weights):
        for name in set(weights.keys()) - {*names}:
            raise unknown("model", name, names, " in weights")
        weights = [weights[name] for name in names if name in weights]
    values = arguments.array(weights, "weights")
    if values.shape != (len(names),) or values.min() < 0 or not values.any():
        raise ArgumentError(
            f"weights needs a number for each of the {len(names)} models: none negative, and not "
            "all zero."
        )
    return pd.Series(values, pd.Index(names, name="model", tupleize_cols=False), name="weight")


def _budget(target: Target, members: int, more_draws: float) -> Budget:
    """Allow for the size of the table, and for the work that the user's own choices ask for.

    A user's model gets as much as a whole pool of candidates. A particle filter's steps count as
    a Kalman filter's do, but its noise slows the chains.
    """
    setups, factor = target.problem.unknowns.replicates.setups, 3 * max(more_draws, 1)
    if target.problem.model._scaled_to:  # nobody chose its rates, so only the table counts
        steps, factor = 2 * sum(len(each.counts.times) for each in setups), factor / min(members, 3)
    else:  # a target starts with steps twice as long as the model's own values need
        steps = target.steps * (2 if target.halvings else 1)
    return Budget.of(steps, target.size, factor * (4 if target.filter.is_random else 1))


def _explain(target: Target) -> None:
    """Say why the filter fails at the priors' medians, or else that it fails about them."""
    problem, unknowns = target.problem, target.problem.unknowns
    (theta,), replicates = problem.thetas(np.zeros((1, target.size))), unknowns.replicates
    for label, part, own in zip(
        replicates.labels, target.kalman.parts, unknowns.columns, strict=True
    ):
        model, counts, noise, _ = part.setup
        with naming(replicates.by, label), diagnosed(model, noise.scale, counts):
            if (run := part.filter_at(theta[own])) is None:
                raise EcoobsError(
                    "The model has no equilibrium to start from at the priors' values. Give "
                    + option("initial")
                    + "."
                )
            if (found := run.solve(False, most_halvings=target.most_halvings)).contradictions.any():
                raise EcoobsError(contradiction(counts, found.contradictions))
    raise EcoobsError(
        "The filter fails at nearly every draw from the priors. Narrow them, or give "
        + option("initial")
        + "."
    )
