"""What a user must know of a posterior before believing it."""

import contextlib
from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats

from ecoobs.errors import listing, option
from ecoobs.filters import diagnostics
from ecoobs.filters.base import JointLikelihood, Likelihood, Task
from ecoobs.filters.diagnostics import Divergence, check_jumps
from ecoobs.filters.misfit import misfit
from ecoobs.filters.particle.method import ParticleMethod
from ecoobs.filters.particle.residuals import particle_residuals
from ecoobs.graph.frontend.lowering import lower
from ecoobs.inference.posterior.budget import MORE_WORK
from ecoobs.inference.posterior.problem import Problem
from ecoobs.inference.posterior.sampler import RUNS, Draws
from ecoobs.inference.posterior.target import PARTICLE_ERROR, STEP_ERROR, Target
from ecoobs.inference.results.ensemble import Ensemble
from ecoobs.inference.results.marginals import Marginals, pooled
from ecoobs.inference.results.simulated import of_gaps
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.families import NormalFamily
from ecoobs.statespace.initial import sample_gaussians
from ecoobs.statespace.parameters.draws import ParameterDraws
from ecoobs.systems.model import Model
from ecoobs.systems.runs.limits import bands_beyond_limits
from ecoobs.systems.stochastic.distributions import END, DiscretePrior

_DISAGREED = 1.05  # R-hat
_FEWEST_EFFECTIVE = 0.1  # as a share of the draws
_PRESSED = -0.5  # the mean of a parameter's draws, in sds of its prior, that hints at another sign
_FAR = 2.6  # standard deviations
_TREND = 0.9  # the rank correlation of counts with time
_UNMOVED = 0.16  # a Kolmogorov distance from the prior: that of a shift by 0.4 sd
_VALLEY = 6  # how many times denser the peaks on both sides of it must be
_WINDOW = 0.02  # the share of the draws over which a density is measured
_PARTICLES = 2000  # behind the residuals
_PROBES, _NUDGE = 256, 0.25  # so many draws are moved, by so many of their sds
_AT_EDGE = 0.015  # the share that then fail; a twentieth do if the edge is at the mode


def unreliable(target: Target, draws: Draws, random: np.random.Generator) -> list[str]:
    """Say why the draws may not be from the posterior."""
    z, found = draws.z.reshape(-1, target.size), list[str]()
    labels = np.array([*target.problem.named(z[:1]), "the likelihood"])
    if (apart := draws.r_hat > _DISAGREED).any():
        found.append(
            f"The sampler has not converged: its {RUNS} independent runs disagree on "
            f"{listing(labels[apart])} (R-hat {draws.r_hat.max():.2f}), so the bands may be wrong. "
            "Narrow the priors, infer fewer parameters, allow process noise, or ask for more "
            + option("draws")
            + "."
        )
    elif draws.is_unsettled:
        found.append(
            "The sampler reached its bound on work before its draws had settled, so the "
            "bands may be wrong. Narrow the priors, or " + MORE_WORK + "."
        )
    elif draws.effective.min() < _FEWEST_EFFECTIVE * len(z):
        found.append(
            f"The sampler mixes slowly: its draws of {labels[draws.effective.argmin()]} are worth "
            f"only {draws.effective.min():.0f} independent ones. Narrow the priors, or ask for "
            "more " + option("draws") + "."
        )
    is_finest = target.halvings == target.most_halvings
    is_coarse = draws.is_cut_off or target.step_error(z) > 10 * STEP_ERROR
    if is_coarse and not is_finest:
        found.append(
            "The steps between counts are too long for some of these draws, as shorter ones would "
            "pass the sampler's bound on work. Fast rates may be missing, and the bands may be "
            "wrong. Narrow the priors, or " + MORE_WORK + "."
        )
    elif is_coarse:
        found.append(
            "The steps between counts could not be made short enough for these draws. The model "
            "may be chaotic, or the priors may allow very fast rates: narrow them."
        )
    elif _is_truncated(target, z):
        found.append(
            "The Kalman filter fails for values that fit the counts, as it does where a population "
            "dies out. The posterior lacks those values, so it may be far off. Use "
            + option("method", "particle")
            + "."
        )
    if (
        target.particles == target.most_particles
        and (error := target.particle_error(z, random)) > 3 * PARTICLE_ERROR
    ):
        found.append(
            f"With {target.particles:,} particles the log-likelihood is off by about "
            f"{min(error, 1000):.0f}, too much for the sampler. Use more "
            + option("particles")
            + ", or allow more noise."
        )
    return found


def _is_truncated(target: Target, z: np.ndarray) -> bool:
    """Tell whether the draws press against values where only the Kalman filter fails."""
    if target.filter.is_random:
        return False
    random, problem = np.random.default_rng(0), target.problem
    inside = z[np.arange(_PROBES) * len(z) // _PROBES]
    moves = _NUDGE * (z[random.integers(len(z), size=_PROBES)] - z.mean(axis=0))
    beside, inside = np.vstack([inside + moves, inside - moves]), np.vstack([inside, inside])
    if (fails := np.isinf(target.loglik(beside, random))).mean() < _AT_EDGE:
        return False
    pairs = np.vstack([each[fails][:16] for each in (beside, inside)])
    particles = JointLikelihood(problem.unknowns, ParticleMethod(_PARTICLES), target.halvings)
    with np.errstate(all="ignore"):
        beyond, within = particles.values(problem.thetas(pairs), random).reshape(2, -1)
        return bool(np.mean(beyond > within - 1) > 0.5)


def of_parameters(target: Target, draws: Draws, learnt: Collection[str] = ()) -> list[str]:
    """Say which unknowns have two peaks, were left as their priors, or contradict them.

    The disturbed parameters that are `learnt` have been moved, whether their baselines have or not.
    """
    problem, z = target.problem, draws.z.reshape(-1, target.size)
    named, found = problem.named(z), []
    labels, sd = np.array(list(named)), z.std(axis=0)
    # Each value of a discrete unknown can make a peak of its own in z.
    smooth = [i for i, prior in enumerate(problem.priors) if not isinstance(prior, DiscretePrior)]
    valleys = {i: valley for i in smooth if (valley := _valley(z[:, i]))}
    if valleys:
        i = max(valleys, key=lambda i: valleys[i][0])
        side, values = z[:, i] < valleys[i][1], named[labels[i]]
        major = side if side.mean() >= 0.5 else ~side
        found.append(
            f"The posterior has a second peak, in {listing(labels[list(valleys)])}: "
            f"{100 * major.mean():.0f} % of the draws have {labels[i]} about "
            f"{np.median(values[major]):.4g}, and the others about "
            f"{np.median(values[~major]):.4g}. The bands cover both, and a median may fit neither."
        )
    distance = np.abs(special.ndtr(np.sort(z.T)) - np.linspace(0, 1, len(z))).max(axis=1)
    is_learnt = np.isin(problem.unknowns.each.labels, [*learnt])[problem.unknowns.sources]
    if (unmoved := (distance < _UNMOVED) & (sd > 0.8) & (sd < 1.25) & ~is_learnt).any():
        found.append(
            f"The counts did not move {listing(labels[unmoved])} from the prior: what is shown "
            "there was assumed, not learnt."
        )
    parameters = np.flatnonzero(~problem.unknowns.is_noise).tolist()
    if outside := [i for i in parameters if _is_outside(target, z, i)]:
        found.append(
            f"The counts pull {listing(labels[outside])} far outside the prior, which may be "
            "holding it back. Check the value and its units, or widen the prior."
        )
    return found


def _is_outside(target: Target, z: np.ndarray, i: int) -> bool:
    """Tell whether the counts put an unknown where its prior is thin, or beyond the prior's end.

    An extreme quantile alone shows neither: 52 is one of ``uniform(0, 1e6)``.
    """
    problem, mean = target.problem, float(z[:, i].mean())
    if abs(mean) < END:
        return False
    if abs(mean) > _FAR and problem.priors[i].relative_density(mean) < 0.5:
        return True
    # Move the draws outwards by some of their own sds, and see if they then fit far better.
    thetas = problem.thetas(z[:: max(len(z) // 32, 1)])
    others = np.repeat(thetas[None], 4, axis=0)
    with np.errstate(all="ignore"):
        spread = thetas[:, i].std() or 0.01 * abs(thetas[0, i])  # a discrete one may have none
        others[..., i] += np.sign(mean) * spread * np.array([[0], [3], [10], [30]])
        values = target.kalman.values(others.reshape(-1, target.size), heavy=True).reshape(4, -1)
        return bool(np.median(values[1:].max(axis=0) - values[0]) > _FAR**2 / 2)


def learnt_changes(part: Likelihood, thetas: np.ndarray, drawn: Ensemble) -> list[str]:
    """Name the disturbed unknowns whose value at the first row the counts have moved.

    The `drawn` paths are compared with the same θ under the prior of the changes.
    """
    if not (names := [k for k in drawn.model._shifted if k in part.unknowns.names]):
        return []
    starts = sample_gaussians(part.models.batch(thetas).prior, 1, np.random.default_rng(0))
    x = part.models.origin.structure.states.natural(starts)[:, None]
    x = x.repeat(len(drawn.rows.times), axis=1)
    prior = Ensemble(drawn.model, ParameterDraws.of(part.unknowns, thetas), drawn.rows, x)
    before, after = prior.signals(), drawn.signals()
    options = dict(nan_policy="omit", method="asymp")
    return [
        k for k in names if stats.ks_2samp(before[k][:, 0], after[k][:, 0], **options)[0] > _UNMOVED
    ]


def of_limits(model: Model, rows: Counts, values: Marginals) -> list[str]:
    """Say which disturbed parameters leave their limits in one series."""
    if not model.disturbances:
        return []
    return bands_beyond_limits(model, rows.times, pooled([values], np.ones(1)).parameters)


def of_signs(target: Target, draws: Draws) -> list[str]:
    """Say which parameters fit better below zero, where only their priors keep them from."""
    problem, z = target.problem, draws.z.reshape(-1, target.size)
    unknowns, thetas = problem.unknowns, problem.thetas(z[:: max(len(z) // 32, 1)])
    found = []
    for i in np.flatnonzero(~unknowns.is_noise & (z.mean(axis=0) < _PRESSED)):
        name, prior = unknowns.each.names[unknowns.sources[i]], problem.priors[i]
        lowest = problem.model.limits.get(name, (-np.inf, np.inf))[0]
        if prior.kind != "log-normal" or lowest >= 0:
            continue
        others = np.repeat(thetas[None], 4, axis=0)
        others[1, :, i] *= 1e-3
        others[2, :, i] *= -1
        others[3, :, i] = -prior.values(np.zeros(1))
        with np.errstate(all="ignore"):
            values = target.kalman.values(others.reshape(-1, target.size), heavy=True)
            above, below = values.reshape(2, 2, -1).max(axis=1)
            if np.median(below - above) > 0.25:
                found.append(unknowns.labels[i])
    if not found:
        return []
    return [
        f"The counts fit better with {listing(found, 'or')} below zero, which the prior rules out: "
        "what starts positive stays so. If it can be negative, give it a range that says so."
    ]


def of_counts(problem: Problem) -> list[str]:
    """Say which species were never counted or never changed, and how zeros were read."""
    model, setups = problem.model, problem.unknowns.replicates.setups
    seen = np.any([np.isfinite(each.counts.y).any(axis=0) for each in setups], axis=0)
    reads = lower(model._between_pulses).graph.structure[
        model.nstates :, model.find_states(model.populations)
    ][seen]
    alone, found = reads[reads.sum(axis=1) == 1].any(axis=0), []
    if not alone.all():
        names = np.array(model.populations)[~alone]
        how = " separately" if reads[:, ~alone].any() else ""
        found.append(
            f"{listing(names)} {'was' if len(names) == 1 else 'were'} never counted{how}, so "
            "nothing could check the estimate. It rests on the model and the priors, and its band "
            "holds only if they are right."
        )
    counts = pd.DataFrame(np.vstack([each.counts.y for each in setups]), None, model.output_labels)
    if steady := [k for k, y in counts.items() if y.count() >= 5 and 0 != y.min() == y.max()]:
        found.append(
            f"The counts of {listing(steady)} never change. That can pass for having no noise, so "
            "the band may be far too narrow."
        )
    return found + problem.notes


def of_trends(problem: Problem) -> list[str]:
    """Say which counts keep rising or falling, if the model came scaled to a usual level."""
    model, names = problem.model, dict[str, None]()
    for setup in problem.unknowns.replicates.setups if model._scaled_to else ():
        for name, y in zip(model.output_labels, setup.counts.y.T, strict=True):
            times, y = setup.counts.times[~np.isnan(y)], y[~np.isnan(y)]
            if (
                min(len(set(times)), len(set(y))) >= 10
                and abs(stats.spearmanr(times, y)[0]) > _TREND
            ):
                names[name] = None
    if not names:
        return []
    return [
        f"The counts of {listing(names)} keep rising or falling, but a model that is scaled to the "
        "counts returns to a usual level. A forecast will turn back whether the species does or "
        "not: to carry a trend on, write a model that has one."
    ]


def of_filter(target: Target, draws: Draws, bands: list[Marginals]) -> list[str]:
    """Say if the likeliest draw misses the counts, or a Gaussian filter does not suit them."""
    problem, z = target.problem, draws.z.reshape(-1, target.size)
    best = (draws.loglik.ravel() - (z**2).sum(axis=1) / 2).argmax()
    (theta,), model, unknowns = problem.thetas(z[best, None]), problem.model, problem.unknowns
    found, misses, replicates = list[str](), list[str](), unknowns.replicates
    for label, part, own, band in zip(
        replicates.labels, target.kalman.parts, unknowns.columns, bands, strict=True
    ):
        batch, counts = part.models.batch(theta[None, own]), part.setup.counts
        ssm = part.models.origin.run_of(batch, 0)
        where, residuals = "" if replicates.by is None else f" ({replicates.by} {label})", None
        if target.filter.is_random:
            residuals = particle_residuals(ssm, counts, _PARTICLES)
        else:
            families = zip(model.output_labels, ssm.structure.families, strict=True)
            given = tuple(NormalFamily("log") if k in problem.limits else f for k, f in families)
            structure, bounds = ssm.structure._replace(families=given), [*band.states.values()]
            found += check_jumps(ssm, counts, np.dstack(bounds))[0]
            found += diagnostics.small_numbers(model, structure, counts)
            if "sqrt" in structure.states.names:
                found += diagnostics.near_zero(model, counts, np.dstack(bounds)[1])
            each, at = unknowns.each, theta[own]
            if np.isnan(counts.y).all(axis=1).any():
                task = Task(each.model_at(model, at), each.noise_at(model, at), ssm.prior, counts)
                found += of_gaps(task, target.filter)
            with contextlib.suppress(Divergence):
                residuals = part.smoothed(batch, 0).residuals(ssm, counts)
        misses += [each + where for each in misfit(residuals, model.output_labels, len(bands))]
    if misses:
        found.append(
            f"Even its likeliest draw does not fit the counts: {'; '.join(misses[:3])}. Its own "
            "bands may be too narrow."
        )
    return list(dict.fromkeys(found))


def _valley(values: np.ndarray) -> tuple[float, float] | None:
    """Give the depth and the place of a valley between two peaks, if there is one.

    The width of a window of sorted draws is the inverse of the density there.
    """
    ordered = np.unique(values)
    count = max(int(_WINDOW * len(ordered)), 16)
    if len(ordered) < 4 * count:
        return None
    windows = sliding_window_view(ordered, count + 1)
    widths = windows[:, -1] - windows[:, 0]
    left, right = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    depths = widths / np.maximum(left, right)
    if depths[i := depths.argmax()] < _VALLEY:
        return None
    widest = np.diff(windows[i]).argmax()
    return float(depths[i]), float(windows[i, widest : widest + 2].mean())
