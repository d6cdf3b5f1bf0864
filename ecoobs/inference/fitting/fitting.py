"""Fitting parameters and noise to counts, by the filter's likelihood."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import control
import numpy as np
import pandas as pd

from ecoobs.errors import FitWarning, listing, option, require_known, warn
from ecoobs.filters.base import Filter, Task
from ecoobs.filters.diagnostics import of_lags
from ecoobs.filters.methods import named_filter
from ecoobs.filters.misfit import misfit
from ecoobs.filters.particle.residuals import particle_residuals
from ecoobs.inference.fitting.descent import descend
from ecoobs.inference.fitting.noise_average import widened
from ecoobs.inference.fitting.objective import FitProblem, Objective
from ecoobs.inference.fitting.result import Fit
from ecoobs.inference.fitting.solution import Solution, by_kalman, by_particles, search
from ecoobs.inference.fitting.transform import ParameterTransform
from ecoobs.inference.fitting.uncertainty import cautions
from ecoobs.inference.results.estimate import Estimate
from ecoobs.statespace.initial import counted_states
from ecoobs.statespace.parameters.replicates import JointUnknowns, Replicates, for_each, naming
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.residuals import Residuals
from ecoobs.statespace.setup import Setup
from ecoobs.support import arguments
from ecoobs.support.batch import generator
from ecoobs.systems.defaults import resolve_defaults
from ecoobs.systems.model import Model, as_model
from ecoobs.systems.stochastic.noise import Noise

_NOISY = 2.0  # the sd of a particle filter's log-likelihood, above which its optimum is biased


def fit(
    plant: control.InputOutputSystem,
    data: pd.DataFrame,
    params: Sequence[str] | Mapping[str, float] = (),
    *,
    noise: Noise | None = None,
    initial: Any = None,
    initial_sd: arguments.Vector | None = None,
    method: str = "ekf",
    fit_noise: bool = True,
    starts: int = 8,
    seed: Any = 0,
    executor: Executor | None = None,
    by: Hashable = None,
    separate: Sequence[str] = (),
    particles: int = 2000,
) -> Fit:
    """Find the parameters and the noise under which the counts are most likely.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
    data, initial, initial_sd
        As for `estimate`. A start at the equilibrium, or in parameters, moves with them. With
        `by`, the last two may map each series to its own: ``{"north": {"N": 5}}``.
    params : list of str or mapping
        The parameters to fit, starting from the model's values or from those of the mapping. One
        that starts positive stays positive, unless it is a date, a phase or an input's threshold.
    noise : Noise, optional
        Its scale, and the levels to start from. A level of zero stays zero, and one in text moves
        with `params`. Each output gets its own. So does each population if all are counted or
        `process` names them; otherwise their levels move together.
    method : {"ekf", "ukf", "particle"}
        Whose likelihood to maximise. "particle" goes on from the EKF's optimum.
    fit_noise : bool, default True
        False holds the levels that `noise` gives.
    starts : int, default 8
        How many searches to run: one from the given values, the others from random ones around.
    seed : int, default 0
    executor : concurrent.futures.Executor, optional
        Runs the searches. The result is the same without it.
    by : str, optional
        The column, or the level of the index, that tells independent series apart, such as sites.
    separate : list of str
        What each series has its own value of: parameters, or "process" and "measurement" for the
        noise. These are fitted, whether in `params` or not. All else is shared.
    particles : int, default 2,000

    Notes
    -----
    It maximises the prediction-error form of the log-likelihood, the sum over the rows of
    ``log N(e; 0, S)`` for the filter's innovations e and their covariances S, by L-BFGS-B. The
    covariance of the parameters is the inverse of minus its Hessian or, if a process noise falls
    to zero, an average over the levels of that noise.

    Warns
    -----
    EcoobsWarning
        Of a search that did not converge, of parameters that the data cannot pin down, of a noise
        level driven to zero, and of a likelihood with no maximum.
    """
    model, random = as_model(plant), generator(seed)
    chosen = named_filter(method, ["particle"], particles)
    starts = arguments.whole(starts, "starts")
    names = arguments.names(params.keys() if arguments.is_named(params) else params, "params")  # type: ignore[union-attr]
    require_known("parameter", names, model._scalars)
    separate = arguments.names(separate, "separate")
    names += [name for name in separate if name in model._scalars and name not in names]
    if arguments.is_named(params):
        model = model.with_params(**params)  # type: ignore[arg-type]
    replicates = Replicates.of(model, data, by, noise, initial, initial_sd)
    given = replicates.fullest.noise
    # The process noise of a population that is not counted could hardly be told from the others'.
    apart = isinstance(given.process, Mapping) or {*counted_states(model)} >= {*model.populations}
    kinds = {"process": apart, "measurement": True}
    free = {k: each for k, each in kinds.items() if fit_noise or getattr(given, k) is None}
    unknowns = JointUnknowns.of(replicates, Unknowns.of(replicates.fullest, names, free), separate)

    problem = FitProblem(ParameterTransform.of(unknowns), chosen.kalman)
    objective, x = search(Objective(problem), starts, random, executor)
    solution = by_kalman(objective, x)
    if chosen.is_random:
        solution = by_particles(objective, solution, int(particles), random)
    else:
        solution = solution._replace(uncertainty=widened(objective, solution))
    return _result(objective, solution, noise, initial, initial_sd)


def estimated_noise(setup: Setup, method: Filter) -> Noise:
    """Estimate what a noise leaves out. The populations' levels move together."""
    free = {
        kind: kind == "measurement"
        for kind in ("process", "measurement")
        if getattr(setup.noise, kind) is None
    }
    unknowns = JointUnknowns.of(Replicates.single(setup), Unknowns.of(setup, [], free))
    problem = FitProblem(ParameterTransform.of(unknowns), method, noise_prior=True)
    best = descend(*search(Objective(problem), 3, generator(0), None), 1e-14)
    return unknowns.noises_at(problem.transform.values(best.x))[0]


def _result(
    objective: Objective, solution: Solution, noise: Any, initial: Any, initial_sd: Any
) -> Fit:
    transform, (cost, x, _), found = objective.transform, solution.point, solution.uncertainty
    unknowns, theta = transform.unknowns, transform.limited(transform.values(x))
    replicates, model = unknowns.replicates, unknowns.replicates.fullest.model
    notes = cautions(transform, x, found)
    if solution.scatter > _NOISY:
        notes.append(
            f"The log-likelihood of {solution.particles:,} particles varies by "
            f"{solution.scatter:.2g} from run to run, so this optimum is unreliable. Use more "
            + option("particles")
            + ". For precise counts use "
            + option("method", "ekf")
            + "."
        )
    for note in notes:
        warn(note, FitWarning)

    def fitted(own: np.ndarray, start: Any, spread: Any) -> Model:
        _, start, spread = resolve_defaults(model, noise, start, spread)
        return unknowns.each.model_at(model, own).with_defaults(
            noise=unknowns.each.noise_at(model, own), initial=start, initial_sd=spread
        )

    starts = for_each(initial, replicates.labels, model, "initial").values()
    spreads = for_each(initial_sd, replicates.labels, model, "initial_sd").values()
    models = list(map(fitted, theta[unknowns.columns], starts, spreads))
    typical = models[0]
    if len(models) > 1:
        shared = (
            _shared([each.defaults.get(k) for each in models]) for k in ("initial", "initial_sd")
        )
        typical = fitted(np.median(theta[unknowns.columns], axis=0), *shared)

    filters = objective.filters_at(x)
    if solution.particles:
        loglik = -cost
        count_loglik = loglik + sum(run.ssm.structure.log_jacobian(run.counts.y) for run in filters)
        for each, run in zip(models, filters, strict=True):
            for note in of_lags(each, run.counts, run.ssm.initial_state[None]):
                warn(note, FitWarning)
                notes.append(note)
        residuals = [particle_residuals(run.ssm, run.counts, solution.particles) for run in filters]
    else:
        estimates = list[Estimate]()
        for label, each, run in zip(replicates.labels, models, filters, strict=True):
            with naming(replicates.by, label):
                task = Task(each, each.defaults["noise"], run.ssm.prior, run.counts)
                # A change's filtered band starts as its prior, which may well cross its limits.
                smooth = bool(each.disturbances.keys() & each.limits.keys())
                estimates.append(
                    Estimate._of(objective.problem.method.run(task, smooth), task.noise)
                )
        loglik = sum(each.loglik or 0.0 for each in estimates)
        count_loglik = sum(each.count_loglik or 0.0 for each in estimates)
        notes += dict.fromkeys(note for each in estimates for note in each.notes)
        residuals = [each._found.residuals() for each in estimates]
    notes += _misfit(replicates, residuals)
    if levels := [k for k in unknowns.each.names if k in model._shifted]:
        notes.append(
            f"What is shown of {listing(levels)} is the baseline without its change, and the error "
            "includes the prior of that change. The value that acts, with its band, is "
            "in the parameters of eo.estimate(fit.model, data)."
        )

    k, slopes = int((~unknowns.is_noise).sum()), transform.derivatives(theta)
    names, covariance = transform.labels[:k], (found.covariance * np.outer(slopes, slopes))[:k, :k]
    return Fit(
        model=typical,
        params=dict(zip(names, theta.tolist(), strict=False)),
        stderr=dict(zip(names, np.sqrt(covariance.diagonal()).tolist(), strict=True)),
        covariance=pd.DataFrame(covariance, names, names),
        noise=typical.defaults["noise"],
        loglik=loglik,
        aic=2 * len(x) - 2 * loglik,
        notes=notes,
        converged=found.converged,
        count_loglik=count_loglik,
        models={} if replicates.by is None else dict(zip(replicates.labels, models, strict=True)),
        _solution=solution,
    )


def _shared(values: list[Any]) -> Any:
    """Give the entries, by state, that all series have in common."""
    first, *others = (each or {} for each in values)
    return {k: v for k, v in first.items() if all(each.get(k) == v for each in others)}


def _misfit(replicates: Replicates, residuals: list[Residuals | None]) -> list[str]:
    """Say what the residuals of each series show."""
    notes, names = [], replicates.fullest.model.output_labels
    for label, own in zip(replicates.labels, residuals, strict=True):
        if found := misfit(own, names, len(residuals)):
            where = "" if replicates.by is None else f" of {replicates.by} {label}"
            notes.append(f"The fitted model does not fit the counts{where}: {'; '.join(found)}.")
    return notes
