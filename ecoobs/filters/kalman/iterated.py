"""The most probable whole path, by the iterated extended Kalman smoother.

Each iteration linearises the transition and the counts' log-density along the present path, and
smooths that linear model. This is a Gauss-Newton step on minus the log-posterior of the path. At
convergence the smoother's variances and likelihood are those of Laplace's approximation.
"""

import contextlib
import dataclasses

import numpy as np

from ecoobs.errors import option, warn
from ecoobs.filters.diagnostics import Divergence
from ecoobs.filters.kalman.passes import FilterProblem
from ecoobs.filters.kalman.recursions import FilterOutput, smooth

_MOST_ITERATIONS = 300
_TOLERANCE = 1e-4  # of a step, in standard deviations


def most_probable_path(problem: FilterProblem) -> tuple[FilterOutput, np.ndarray]:
    """Iterate from the path of the problem's own smoother. Also give the state at every step."""
    ssm, (pilot, filtered) = problem.ssm, _pilot(problem)
    grid = problem.grid(halvings := filtered.halvings + (pilot is not problem))
    lowest = np.array([0 if name == "sqrt" else -np.inf for name in ssm.structure.states.names])
    path = np.maximum(smooth(pilot.ssm, problem.method, grid, every_step=True).mean, lowest)
    damping, previous = 1.0, np.zeros_like(path)
    for _ in range(_MOST_ITERATIONS):
        found = smooth(ssm, "ekf", grid, path, every_step=True)
        sd, size = np.sqrt(found.variance), ssm.structure.states.size(path.T).max(axis=1)
        step = np.maximum(found.mean, lowest) - path
        standardized = step / (sd + 1e-6 * size + 1e-300)
        if np.abs(standardized).max() < _TOLERANCE:
            break
        # Gauss-Newton overshoots where the residuals are large, and then turns back on itself.
        turns_back = np.vdot(standardized, previous) < -0.5 * np.vdot(previous, previous)
        damping = damping / 2 if turns_back else min(1.0, 1.2 * damping)
        longest = (np.abs(step) / (np.maximum(size, sd.min(axis=0)) + 1e-300)).max()
        path, previous = path + min(damping, 1 / longest) * step, standardized
    else:
        warn(
            "The search for the most probable path did not settle, so its bands are in doubt. "
            "Several paths may fit as well: use " + option("method", "particle") + "."
        )
    # Laplace's sites have heavy tails, which would be taken for a misfit.
    if pilot is problem and not ssm.structure.is_gaussian:
        found = found._replace(
            innovations=filtered.innovations,
            innovation_variance=filtered.innovation_variance,
            predictions=filtered.predictions,
        )
    by_step = ("mean", "variance", "exosystem_covariance", "output_mean", "output_variance")
    at_rows = {k: v[grid.count_rows] for k, v in found._asdict().items() if k in by_step}
    return found._replace(**at_rows, halvings=halvings), path


def _pilot(problem: FilterProblem) -> tuple[FilterProblem, FilterOutput]:
    """Run the filter. If its corrections overshoot and it diverges, trust the counts less."""
    try:
        return problem, problem.solve(smooth=False)
    except Divergence:
        for factor in (10, 100, 10_000):
            levels = problem.ssm.levels
            wider = np.where(np.arange(len(levels.numbers)) < levels.n, 1, factor**0.5)
            levels = dataclasses.replace(levels, numbers=wider * levels.numbers)
            ssm = dataclasses.replace(problem.ssm, levels=levels)
            milder = dataclasses.replace(problem, ssm=ssm)
            with contextlib.suppress(Divergence):
                return milder, milder.solve(smooth=False)
        raise
