"""From a model, a noise and counts to a filter's estimate."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ecoobs.errors import EcoobsError, option, warn
from ecoobs.filters import diagnostics
from ecoobs.filters.jumps import check_jumps
from ecoobs.filters.kalman.iterated import most_probable_path
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.filters.kalman.recursions import Divergence, FilterOutput
from ecoobs.filters.steps import check_steps
from ecoobs.graph.backends import tangent_kernel
from ecoobs.graph.callback import raised
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.iteration import IterationError
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.inference.results.estimate import BAND, Estimate
from ecoobs.inference.results.signals import changed_parameters
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.families import Gaussian
from ecoobs.statespace.model import StateSpaceModel, Structure
from ecoobs.statespace.special import LOG_ROOT_TWO_PI
from ecoobs.support import report
from ecoobs.systems.layout import Role
from ecoobs.systems.model import Model
from ecoobs.systems.runs.step_checks import diagnose_step
from ecoobs.systems.stochastic.noise import Noise
from ecoobs.systems.stochastic.scales import Scaling


def run_filter(
    model: Model, noise: Noise, method: str, prior: np.ndarray, counts: Counts, smooth: bool = False
) -> Estimate:
    """Run a Kalman filter, or its smoother, from the moments `prior` of the first state."""
    ssm, is_iterated = StateSpaceModel.of(model, noise, prior, counts), method == "iterated"
    with diagnosed(model, noise.scale, counts):
        problem = FilterProblem(ssm, counts, "ekf" if is_iterated else method)
        found = most_probable_path(problem) if is_iterated else problem.solve(smooth)
        band = functools.partial(_quantile, ssm.structure.states, found)
        if not np.isfinite(median := band(0)).all():
            row = int(np.isfinite(median).all(axis=1).argmin())
            raise Divergence(row, found.mean[row - 1])
    if count := np.count_nonzero(found.contradictions):
        warn(f"{contradiction(counts, found)} Such counts ({count}) are not used.")
    notes = check_jumps(ssm, counts, map(band, range(len(BAND))))
    notes += diagnostics.small_numbers(model, ssm.structure, counts)
    changes = np.empty((len(BAND), len(median), 0))
    check_steps(model, counts, median)
    if model.disturbances:
        changes = np.array(_parameters(model, counts, found, median))
    evidence = found.innovations, found.innovation_variance, found.loglik
    shared = tables(model, ssm, counts, band, changes, *evidence)
    shared["states"] = functools.partial(counts.frame, median, model.state_labels)
    for note in diagnostics.lost_track(counts, found.innovations, found.innovation_variance):
        warn(note)
        notes.append(note)
    title = f"{'Smoothed' if smooth else 'Filtered'} estimate ({method.upper()})"
    return Estimate(
        **shared,
        noise=noise,
        notes=notes,
        _title="Most probable path" if is_iterated else title,
        _resume=functools.partial(run_filter, model, noise, problem.method, found.last),
        _predict=functools.partial(
            _predicted, model, noise, problem.method, prior, counts, found, smooth
        ),
        _start=prior,
    )


def tables(
    model: Model,
    ssm: StateSpaceModel,
    counts: Counts,
    band: Callable[[int], np.ndarray],
    changes: np.ndarray,
    innovations: np.ndarray,
    variances: np.ndarray,
    loglik: float,
) -> dict[str, Any]:
    """Give what all filters put into an `Estimate`.

    For the chance ``BAND[i]``, ``band(i)`` gives the states and ``changes[i]`` the parameters.
    """
    evidence = ssm.structure, counts.y, innovations, variances, loglik
    count_loglik = functools.partial(_count_loglik, *evidence)
    found: dict[str, Any] = dict(
        model=model, loglik=loglik, count_loglik=count_loglik, _counts=counts
    )
    for i, (name, suffix) in enumerate([("states", ""), ("lower", "_lower"), ("upper", "_upper")]):
        found[name] = functools.partial(_states, model, counts, band, i)
        found["parameters" + suffix] = functools.partial(
            counts.frame, changes[i], model.disturbances
        )
    found["innovations"] = functools.partial(_where_counted, model, counts, innovations, 1)
    found["innovation_sd"] = functools.partial(_where_counted, model, counts, variances, 0.5)
    return found


def _count_loglik(
    structure: Structure,
    y: np.ndarray,
    innovations: np.ndarray,
    variances: np.ndarray,
    loglik: float,
) -> float:
    """Turn the log-likelihood on the scales into the log-density of the counts themselves."""
    # On the square-root scale a zero stands for all that is below it, so it has a chance.
    zeros = (y == 0) & [family == Gaussian("sqrt") for family in structure.families]
    zeros &= variances > 0
    sd = np.sqrt(variances[zeros])
    z = innovations[zeros] / sd
    of_zeros = special.log_ndtr(z) + z**2 / 2 + np.log(sd) + LOG_ROOT_TWO_PI
    return loglik + structure.log_jacobian(y) + float(of_zeros.sum())


def _quantile(states: Scaling, found: FilterOutput, i: int) -> np.ndarray:
    z = special.ndtri(BAND[i])
    return states.natural(found.mean + z * np.sqrt(found.variance) if z else found.mean)


def _states(
    model: Model, counts: Counts, band: Callable[[int], np.ndarray], i: int
) -> pd.DataFrame:
    return counts.frame(band(i), model.state_labels)


def _where_counted(model: Model, counts: Counts, values: np.ndarray, power: float) -> pd.DataFrame:
    return counts.frame(np.where(np.isnan(counts.y), np.nan, values**power), model.output_labels)


def _predicted(
    model: Model,
    noise: Noise,
    method: str,
    prior: np.ndarray,
    counts: Counts,
    found: FilterOutput,
    smooth: bool,
) -> np.ndarray:
    """Give the quantiles of the counts. The covariance form leaves the outputs out, so run anew."""
    ssm = StateSpaceModel.of(model, noise, prior, counts)
    if not found.output_mean.size:
        with diagnosed(model, noise.scale, counts):
            found = FilterProblem(ssm, counts, method).run(found.level, True, smooth)
    return ssm.count_quantiles(found.output_mean[:, None], found.output_variance[:, None], BAND)


def contradiction(counts: Counts, found: FilterOutput) -> str:
    """Name the first count that cannot be."""
    return (
        f"The count at time {counts.times[found.contradictions.argmax()]:.10g} contradicts what "
        "is known exactly. Allow some measurement noise, process noise or initial_sd."
    )


@contextlib.contextmanager
def diagnosed(model: Model, scale: str, counts: Counts) -> Iterator[None]:
    """Turn a filter's divergence into an error in the user's words."""
    raised.error = None
    try:
        yield
    except Divergence as stop:
        last = model._layout.scaling(scale).natural(stop.mean)
        row, ended = max(stop.row - 1, 0), Breakdown(counts.times[stop.row], last)
        diagnose_step(model, {}, ended, counts.times[row], counts.u[row], counts.times[stop.row])
        if isinstance(raised.error, IterationError):
            cause: str = str(raised.error)
        elif raised.error is not None:
            cause = f"A function of the model raised {raised.error!r}."
        elif scale == "log":
            cause = (
                "A population or an output overflows, or falls to zero or below, which the log "
                "scale cannot hold (" + option("scale", "sqrt") + " can)."
            )
        else:
            cause = "A value overflows, or leaves the domain of a division, root or logarithm."
        forecast = np.isnan(counts.y).all()
        what = "The forecast breaks down" if forecast else "The filter diverges"
        advice = (
            "The model may be predicting a collapse: end timepts before that time."
            if forecast
            else "Check the parameters, the units of the counts and "
            + option("initial")
            + ", or give a smaller "
            + option("initial_sd")
            + "."
        )
        raise EcoobsError(
            f"{what} at time {counts.times[stop.row]:.10g}, from "
            f"{report.point(model.state_labels, last)}. "
            + cause
            + " "
            + advice
            + "".join(f" {note}" for note in getattr(ended, "__notes__", ()))
        ) from raised.error


def _parameters(
    model: Model, counts: Counts, found: FilterOutput, x: np.ndarray
) -> list[np.ndarray]:
    """Give the course of each disturbed parameter and its band.

    The band's ends are the states at which the exosystem's signal is lowest and highest, so a
    parameter with a log effect gets a band that keeps its sign.
    """
    middle = changed_parameters(model, counts.times, x, counts.u)
    step, states = np.zeros_like(x), np.flatnonzero(model._layout.mask(Role.EXOSYSTEM))
    for name, change in model.disturbances.items():
        own, source = model.find_states(model.disturbance_states[name]), lower(change)
        signal = tangent_kernel(source.graph, "output")
        _, gradient = signal.sweep(counts.times[:, None], x[:, own], (), source.values)
        within = states.searchsorted(own)
        P = found.exosystem_covariance[:, within][:, :, within]
        covariance = np.einsum("tij,tj->ti", P, gradient)  # of the states with the signal
        sd = np.sqrt(np.maximum((covariance * gradient).sum(axis=1, keepdims=True), 1e-300))
        step[:, own] = special.ndtri(BAND[2]) * covariance / sd
    ends = [changed_parameters(model, counts.times, x + s, counts.u) for s in (-step, step)]
    return [middle, np.minimum(*ends), np.maximum(*ends)]
