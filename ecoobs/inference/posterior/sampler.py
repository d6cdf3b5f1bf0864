"""Independent runs of the sampler, repeated with more chains until they agree, within a budget."""

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ecoobs.errors import EcoobsError
from ecoobs.inference.posterior import smc
from ecoobs.inference.posterior.budget import Budget
from ecoobs.inference.posterior.mixture import Mixture
from ecoobs.support.batch import mapped

RUNS = 2
_AGREED = 1.02  # the highest R-hat
_NEAR = 1.1  # runs this alike are on one peak, so they go on, and do not start again
_ATTEMPTS = 5
_GROWTH = 3  # of the number of chains, at each of two new starts


class Draws(NamedTuple):
    """The draws of all runs as (runs, draws, size), and how far they can be trusted."""

    z: np.ndarray
    loglik: np.ndarray
    target: smc.Target
    r_hat: np.ndarray  # for each coordinate, and last for the log-likelihood
    effective: np.ndarray  # the effective number of draws, for each coordinate
    is_cut_off: bool = False  # whether a finer target would add a tail
    is_unsettled: bool = False  # whether a run's budget ran out while its chains still drifted


class _Job(NamedTuple):
    start: smc.Target | smc.Population
    chains: int
    hints: list[Mixture]
    work: float  # its budget

    @property
    def is_affordable(self) -> bool:
        """Whether a run could end within its budget."""
        target = self.start.target if isinstance(self.start, smc.Population) else self.start
        return target.steps <= Budget(self.work).most_steps(self.chains)


def sample(
    targets: Sequence[smc.Target],
    budgets: Sequence[Budget],
    draws: int,
    random: np.random.Generator,
    executor: Executor | None,
) -> list[Draws | EcoobsError]:
    """Give the draws of each target within its budget, or the reason why there are none."""
    seeds = random.integers(2**62, size=(len(targets), _ATTEMPTS, RUNS)).tolist()
    each, found = -(-draws // RUNS), dict[int, Draws | EcoobsError]()
    pending = {
        i: [_Job(target, _chains(target), [], budget.left / RUNS)] * RUNS
        for i, (target, budget) in enumerate(zip(targets, budgets, strict=True))
    }
    for attempt in range(_ATTEMPTS):
        jobs = [
            pair for i, own in pending.items() for pair in zip(own, seeds[i][attempt], strict=True)
        ]
        work = functools.partial(_run, jobs, each)
        results = iter(mapped(work, range(len(jobs)), executor, "Sampling"))
        for i, ((_, chains, hints, _), *_) in list(pending.items()):
            own, lefts = zip(*(next(results) for _ in pending.pop(i)), strict=True)
            runs = [run for run in own if isinstance(run, smc.Population)]
            hints, worst, left = hints + [run.mixture for run in runs], np.inf, sum(lefts) / RUNS
            if len(runs) == RUNS:
                found[i] = joined = _joined(runs, each)
                worst = joined.r_hat.max()
            else:
                found.setdefault(i, next(run for run in own if isinstance(run, EcoobsError)))
            if len(runs) == RUNS and (finer := _covering(runs, random)):
                # Chains are slow to spread into a tail, so they start again from the prior.
                again = [_Job(finer, chains, hints, left)] * RUNS
                found[i] = joined._replace(is_cut_off=True)
            elif _AGREED < worst <= _NEAR:
                again = [_Job(run, chains, hints, left) for run in runs]
            elif worst > _NEAR and runs and chains < _GROWTH**2 * _chains(targets[i]):
                again = [_Job(runs[0].target, _GROWTH * chains, hints, left)] * RUNS
            else:
                continue
            if all(job.is_affordable for job in again):
                pending[i] = again
        if not pending:
            break
    return [found[i] for i in range(len(targets))]


def r_hat(values: np.ndarray) -> np.ndarray:
    """Compare runs (runs, draws, size) by the normal scores of their values and of their spread.

    It is ``√(1 + B/W)``, for B the variance of the runs' means and W that within them.
    """
    found = []
    for each in (values, np.abs(values - np.median(values, axis=(0, 1)))):
        scores = _normal_scores(each)
        between, within = scores.mean(axis=1).var(axis=0, ddof=1), scores.var(axis=1).mean(axis=0)
        found.append(np.sqrt(1 + between / (within + 1e-12)))
    return np.maximum(*found)


def _chains(target: smc.Target) -> int:
    return 16 * max(10, target.size + 4)


def _run(
    jobs: list[tuple[_Job, int]], draws: int, which: int
) -> tuple[smc.Population | EcoobsError, float]:
    """Give a run's outcome, and what is left of its budget."""
    (start, chains, hints, work), seed = jobs[which]
    budget = Budget(work)
    try:
        return smc.run(start, chains, draws, hints, seed, budget), budget.left
    except EcoobsError as error:
        return error, budget.left


def _covering(runs: list[smc.Population], random: np.random.Generator) -> smc.Target | None:
    """Give a finer target, if that of some run cuts a tail off the posterior."""
    for z, _, target, mixture, _ in runs:
        if (finer := target.covering(z.reshape(-1, target.size), mixture, random)) is not target:
            return finer
    return None


def _joined(runs: list[smc.Population], draws: int) -> Draws:
    """Lay each run's chains end to end, so that draws which depend on each other are neighbours."""
    z, loglik = np.stack([run.z for run in runs]), np.stack([run.loglik for run in runs])
    count, chains, length, size = z.shape
    both = np.concatenate([z, loglik[..., None]], axis=-1).reshape(count, -1, size + 1)
    scores = _normal_scores(both[..., :-1]).reshape(-1, length, size)
    # The variance of a chain's mean shows how many independent draws it is worth.
    worth = np.minimum(1 / (scores.mean(axis=1).var(axis=0) + 1e-12) / length, 1)
    order = np.arange(chains * length).reshape(chains, length)
    kept = both[:, np.sort(order.T.ravel()[:draws])]
    return Draws(
        kept[..., :-1],
        kept[..., -1],
        runs[0].target,
        r_hat(both),
        worth * count * draws,
        is_unsettled=any(run.is_unsettled for run in runs),
    )


def _normal_scores(values: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(values.reshape(-1, values.shape[-1]), axis=0)
    return special.ndtri((ranks - 0.5) / len(ranks)).reshape(values.shape)
