"""One run of tempered sequential Monte Carlo, in coordinates z whose prior is standard normal.

A population of chains follows ``prior(z) likelihood(z)^β`` as β rises from 0 to 1. At each stage
all the states that the chains have just visited are weighed for the next β. A mixture is fitted to
them, new starts are drawn from them, and Metropolis-Hastings steps move these until they have
forgotten where they started. While the chains still drift, β waits for them. Each step is one batch
of likelihoods.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ecoobs.errors import EcoobsError
from ecoobs.inference.posterior.budget import Budget, OutOfWork
from ecoobs.inference.posterior.mixture import Mixture
from ecoobs.support.batch import progress

_KEPT = 0.5  # the effective share of the states that a rise in β keeps
_MOST_STAGES = 200
_MOST_POINTS = 6  # for each chain, that a mixture is fitted to
_PRIOR_BATCHES = 4, 40  # at least, and at most
_BEST = 0.25  # the likeliest share of the states, which gets components of its own
_TRIES = 3  # at drawing without a drift
_DRIFT = 2.0  # standard errors, beyond which the chains have not caught up with β
_MEMORY = 0.5, 0.15  # the correlation with the start that ends a stage, and the last stage


class Target(Protocol):
    """A log-likelihood that can be computed more or less finely."""

    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def steps(self) -> int:
        """The work of one likelihood, in steps of the filter."""

    def loglik(self, z: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Give it at each row; -inf where it fails."""

    def refined(
        self, z: np.ndarray, beta: float, most_steps: float, random: np.random.Generator
    ) -> "Target":
        """Give a target that is fine enough about these points, within `most_steps`; or itself."""

    def covering(self, z: np.ndarray, mixture: Mixture, random: np.random.Generator) -> "Target":
        """Give a target that cuts no tail off the posterior: itself, if it cuts none."""


class Population(NamedTuple):
    """Draws as (chains, draws of each, size), with their log-likelihoods.

    It `is_unsettled` if the budget ran out while the chains may still have been drifting.
    """

    z: np.ndarray
    loglik: np.ndarray
    target: Target
    mixture: Mixture
    is_unsettled: bool


class NoLikelihood(EcoobsError):
    """The filter fails at nearly every draw from the prior."""


def run(
    start: Target | Population,
    chains: int,
    draws: int,
    hints: list[Mixture],
    seed: int,
    budget: Budget,
) -> Population:
    """Draw from the posterior, or go on with a run. The `hints` cover other runs' peaks."""
    random = np.random.default_rng(seed)
    if isinstance(start, Population):
        target, beta = start.target, 1.0
        z, loglik = start.z.reshape(-1, target.size), start.loglik.ravel()
    else:
        target, beta, (z, loglik) = start, 0.0, _from_prior(start, chains, budget, random)
    kernel, lagging, retries = _Kernel(chains, budget, random), False, _TRIES
    for stage in progress(range(_MOST_STAGES), "Stages"):
        if (is_spent := budget.left <= 0) and beta < 1:
            raise OutOfWork.of(target.steps)
        rise = 0 if lagging else _rise(loglik, 1 - beta)
        is_last, beta = beta == 1, 1.0 if rise == 1 - beta else beta + rise
        weights = np.exp(rise * (loglik - loglik.max()))
        mixture = _proposals(z, loglik, weights, chains, random)
        starts = _resampled(weights, chains, random)
        z, loglik = z[starts], loglik[starts]
        finer = target.refined(z, beta, budget.most_steps(chains), random)
        budget.spend(chains, finer.steps)  # about what checking the steps takes
        if finer is not target and not is_spent:
            target, is_last, loglik = finer, False, finer.loglik(z, random)
            if not (finite := np.isfinite(loglik)).any():
                raise NoLikelihood
            starts = _resampled(finite.astype(float), chains, random)
            z, loglik = z[starts], loglik[starts]
        proposals = mixture.joined(hints if beta == 1 else [])
        path, logliks = kernel.moved(target, proposals, beta, z, loglik, _MEMORY[is_last])
        lagging = _drift(z, loglik, path[-1], logliks[-1]) > _DRIFT
        if is_last and (not lagging or budget.left <= 0 or stage >= _MOST_STAGES - _TRIES):
            # The kernel is now held, so that the chains have exactly the posterior as their limit.
            rounds, is_spent = max(-(-draws // chains) - 1, 1), budget.left <= 0
            affordable = budget.evaluations(target.steps) / (chains * rounds)
            thinning = math.ceil(np.clip(affordable, 1, 0.7 * max(len(path), 2)))
            path, logliks = path[-1:], logliks[-1:]
            for _ in progress(range(rounds), "Draws"):
                moved = kernel.moved(target, proposals, 1, path[-1], logliks[-1], steps=thinning)
                path, logliks = [*path, moved[0][-1]], [*logliks, moved[1][-1]]
            # A drift too slow to show in one stage can show in all these steps.
            retries -= 1
            drifts = _drift(z, loglik, path[-1], logliks[-1]) > _DRIFT
            if not retries or not drifts or budget.left <= 0:
                is_unsettled = is_spent or (drifts and budget.left <= 0)
                z, loglik = np.stack(path, axis=1), np.stack(logliks, axis=1)
                return Population(z, loglik, target, mixture, is_unsettled)
        z, loglik = (np.concatenate(each[len(each) // 3 :]) for each in (path, logliks))
    raise EcoobsError(
        "The sampler cannot reach the posterior: the counts lie too far from all that the priors "
        "allow. Check their units and the start, widen the priors, or allow noise."
    )


class _Kernel:
    """Metropolis-Hastings steps: independent draws from a mixture, and local steps within it."""

    def __init__(self, chains: int, budget: Budget, random: np.random.Generator) -> None:
        self.chains, self.budget, self.random = chains, budget, random
        self.step, self.independent = 0.5, 0.5  # the local step ρ, and the share of the others

    def moved(
        self,
        target: Target,
        mixture: Mixture,
        beta: float,
        z: np.ndarray,
        loglik: np.ndarray,
        memory: float = 0,
        steps: int | None = None,
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Give the states after each step. With no number of `steps`, the kernel is tuned."""
        random, path, logliks = self.random, [], []
        start, (density, shares) = _standardized(z, loglik), mixture.evaluate(z)
        excess = _log_prior(z) + beta * loglik - density
        for _ in range(steps or 20 + 3 * target.size):
            local = random.random(self.chains) >= self.independent
            new = mixture.propose(z, shares, np.where(local, self.step, 1), random)
            new_loglik, (density, new_shares) = target.loglik(new, random), mixture.evaluate(new)
            self.budget.spend(self.chains, target.steps)
            new_excess = _log_prior(new) + beta * new_loglik - density
            taken = new_excess - excess > -random.standard_exponential(self.chains)
            z, loglik = np.where(taken[:, None], new, z), np.where(taken, new_loglik, loglik)
            excess = np.where(taken, new_excess, excess)
            shares = np.where(taken, new_shares, shares)
            path.append(z)
            logliks.append(loglik)
            if steps is None:
                self._tune(taken[local], taken[~local])
                correlation = (start * _standardized(z, loglik)).mean(axis=0).max()
                if len(path) > 1 and (correlation < memory or self.budget.left <= 0):
                    break
        return path, logliks

    def _tune(self, local: np.ndarray, independent: np.ndarray) -> None:
        """Favour the kind of step that goes farther, given which of each were accepted."""
        near, far = ((each.sum() + 0.5) / (len(each) + 1) for each in (local, independent))
        gain = (near * (1 - np.sqrt(1 - self.step**2))) ** 2
        self.independent = float(np.clip(far**2 / (far**2 + 4 * gain), 0.1, 0.8))
        # A noisy likelihood lowers both rates, and no shorter step would cure that.
        self.step = float(np.clip(self.step * np.exp(near - min(0.3, 0.1 + 4 * far)), 0.02, 0.9))


def _from_prior(
    target: Target, chains: int, budget: Budget, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    z, loglik = np.empty((0, target.size)), np.empty(0)
    for batch in range(1, _PRIOR_BATCHES[1] + 1):
        if target.steps > 2 * budget.most_steps(chains):
            raise OutOfWork.of(target.steps)
        budget.spend(chains, target.steps)
        new = random.standard_normal((chains, target.size))
        finite = np.isfinite(values := target.loglik(new, random))
        z, loglik = np.vstack([z, new[finite]]), np.append(loglik, values[finite])
        if batch >= _PRIOR_BATCHES[0] and len(z) >= chains:
            break
    if len(z) < 5 + target.size:
        raise NoLikelihood
    return z, loglik


def _rise(loglik: np.ndarray, most: float) -> float:
    """Give the rise in β whose weights keep the wanted effective share, by bisection."""

    def is_gentle(rise: float) -> bool:
        weights = np.exp(rise * (loglik - loglik.max()))
        return weights.sum() ** 2 >= _KEPT * len(weights) * (weights @ weights)

    if is_gentle(most):
        return most
    low, high = -700.0, np.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if is_gentle(np.exp(middle)) else (low, middle)
    return float(np.exp(low))


def _resampled(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Resample systematically, in a random order."""
    order = random.permutation(len(weights))
    edges = weights[order].cumsum()
    return order[edges.searchsorted((np.arange(count) + random.random()) / count * edges[-1])]


def _proposals(
    z: np.ndarray, loglik: np.ndarray, weights: np.ndarray, chains: int, random: np.random.Generator
) -> Mixture:
    """Fit a mixture to the states, and another to the likeliest.

    As a level of noise shrinks, so does the range of every parameter. One Gaussian about such a
    funnel seldom hits its narrow end.
    """
    threshold = np.quantile(loglik[_resampled(weights, chains, random)], 1 - _BEST, method="lower")
    whole, best = (
        Mixture.fitted(*_distinct(z, each, most * chains, random), random)
        for each, most in ((weights, _MOST_POINTS), (weights * (loglik >= threshold), 2))
    )
    return whole.joined([best])


def _distinct(
    z: np.ndarray, weights: np.ndarray, most: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Thin the states out, and merge those that a rejected step repeated."""
    picked = _resampled(weights, most, random)
    _, first, repeats = np.unique(z[picked, 0], return_index=True, return_counts=True)
    return z[picked[first]], repeats.astype(float)


def _drift(z: np.ndarray, loglik: np.ndarray, later: np.ndarray, later_loglik: np.ndarray) -> float:
    """Give the largest shift of a mean from start to end, in standard errors."""
    shifts = np.column_stack([later - z, later_loglik - loglik])
    scores = shifts.mean(axis=0) / (shifts.std(axis=0) + 1e-300) * np.sqrt(len(z))
    return max(scores[-1], np.abs(scores[:-1]).max() - 1.5)


def _log_prior(z: np.ndarray) -> np.ndarray:
    return -0.5 * np.einsum("ij,ij->i", z, z)


def _standardized(z: np.ndarray, loglik: np.ndarray) -> np.ndarray:
    both = np.column_stack([z, np.maximum(loglik, -1e100)])
    both -= both.mean(axis=0)
    return both / (np.sqrt(np.einsum("ij,ij->j", both, both) / len(both)) + 1e-300)
