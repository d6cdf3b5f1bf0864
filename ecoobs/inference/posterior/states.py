"""Drawing the states of one series, and further counts, given draws of the unknowns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ecoobs.errors import EcoobsError
from ecoobs.filters.kalman.batch import smooth_batch
from ecoobs.filters.likelihood import Likelihood
from ecoobs.filters.particle.bootstrap import ParticleLikelihood, generations
from ecoobs.inference.posterior.pooling import Marginals
from ecoobs.inference.results import formulas
from ecoobs.inference.results.signals import signals
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.families import Discrete
from ecoobs.statespace.model import Batch
from ecoobs.statespace.parameters.parametric import ParametricModel
from ecoobs.statespace.sampling import sample_gaussians, sample_paths
from ecoobs.systems.layout import Role

_SMOOTHED = 500  # draws of the unknowns, at most
_POINTS = 4000  # draws of the states
_FUTURES = 20_000  # behind a risk
_EXTINCT = 1e-200
_HELD = 10_000_000  # numbers


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Equally likely pairs of θ and the state, on its scale, at the last of the `rows`."""

    models: ParametricModel
    rows: Counts
    thetas: np.ndarray
    ends: np.ndarray

    def forecast(
        self, timepts: Any, inputs: Any, random: np.random.Generator
    ) -> tuple["Ensemble", Marginals, np.ndarray]:
        """Carry each pair on. Also give the share that has broken down by each time."""
        rows = self.rows.ahead(self.models.setup.model, timepts, inputs)
        models, x = self._futures(rows, 1, random)
        count, r = np.size(timepts), models.batch(self.thetas).r
        rows, x, r = rows.last(count), x[:, -count:], r[:, -count:]
        with np.errstate(all="ignore"):
            ends = models.origin.structure.states.to(x[:, -1].T).T
        ahead = Ensemble(self.models, rows, self.thetas, ends)
        return ahead, ahead.marginals(x, None, r, random), np.isnan(x).any(axis=2).mean(axis=0)

    def risk(self, condition: str, timepts: Any, inputs: Any, random: np.random.Generator) -> Any:
        """Give the chance that a condition has held by each time."""
        model, count = self.models.setup.model, np.size(timepts)
        rows = self.rows.ahead(model, timepts, inputs)
        repeats = max(min(_FUTURES, _HELD // (count * model.nstates)) // len(self.ends), 1)
        _, x = self._futures(rows, repeats, random)
        values = self._signals(rows.last(count), x[:, -count:])
        return formulas.risk(condition, values, rows.last(count).index)

    def marginals(
        self, x: np.ndarray, outputs: np.ndarray | None, r: np.ndarray, random: np.random.Generator
    ) -> Marginals:
        """Add the disturbed parameters and the counts to states (points, rows, n)."""
        model, structure = self.models.setup.model, self.models.origin.structure
        values = self._signals(self.rows, x) if model.disturbances else {}
        if outputs is None:
            outputs = self._outputs(x)
        counts = {}
        for j, (name, family) in enumerate(
            zip(model.output_labels, structure.families, strict=True)
        ):
            with np.errstate(all="ignore"):
                known, normal = ~np.isnan(outputs[..., j]), _stratified(len(x), 1, random)
                usable = np.clip(
                    np.nan_to_num(outputs[..., j]),
                    0 if isinstance(family, Discrete) else -1e150,
                    1e150,
                )
                counts[name] = np.where(
                    known, family.sample(usable, r[..., j], normal, random), np.nan
                )
        states = dict(zip(model.state_labels, np.moveaxis(x, 2, 0), strict=True))
        return Marginals.of(states, {name: values[name] for name in model.disturbances}, counts)

    def _futures(
        self, rows: Counts, repeats: int, random: np.random.Generator
    ) -> tuple[ParametricModel, np.ndarray]:
        models = ParametricModel(self.models.setup._replace(counts=rows), self.models.unknowns)
        batch, starts = (
            _repeated(models.batch(self.thetas), repeats),
            self.ends.repeat(repeats, axis=0),
        )
        x, _ = sample_paths(models.origin, rows, starts, random, batch, 1e-3, absorbing=True)
        return models, np.where(np.abs(x) < _EXTINCT, 0, x)

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        (runs, length, n), rows = x.shape, self.rows
        t, u = np.tile(rows.times, runs)[:, None], np.tile(rows.u, (runs, 1))
        p = self.models.batch(self.thetas).p.repeat(length, axis=0)
        (y,) = self.models.origin.system.graph.output.sweep(t, x.reshape(-1, n), u, p)
        return y.reshape(runs, length, -1)

    def _signals(self, rows: Counts, x: np.ndarray) -> dict[str, Any]:
        thetas = self.thetas.repeat(len(x) // len(self.thetas), axis=0)
        params = dict(zip(self.models.unknowns.names, thetas.T, strict=False))
        return signals(self.models.setup.model, rows, x, params)


def smoothed(
    likelihood: Likelihood, thetas: np.ndarray, random: np.random.Generator
) -> tuple[Ensemble, Marginals]:
    """Draw from the Gaussian that the Kalman smoother gives for each θ."""
    models, rows = likelihood.models, likelihood.setup.counts
    thetas, each = _thinned(thetas, models, _SMOOTHED)
    ssm, batch = models.origin, models.batch(thetas)
    found = smooth_batch(ssm, likelihood.method, likelihood.grid, batch)
    if not (kept := np.isfinite(found.mean + found.variance).all(axis=(1, 2))).mean() > 0.5:
        raise EcoobsError("The smoother fails for most draws. Check the priors and the start.")

    def points(values: np.ndarray) -> np.ndarray:
        return values[kept].repeat(each, axis=0)

    def drawn(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        normal = _stratified(kept.sum() * each, mean.shape[2], random)
        return points(mean) + points(np.sqrt(variance)) * normal[:, None]

    z = drawn(found.mean, found.variance)
    if (own := ssm.structure.layout.mask(Role.EXOSYSTEM)).any():  # their signal needs them jointly
        values, vectors = np.linalg.eigh(found.exosystem_covariance[kept])
        roots = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
        normal = _stratified(len(z), own.sum(), random)
        z[..., own] = points(found.mean)[..., own] + np.einsum(
            "ptij,pj->pti", roots.repeat(each, axis=0), normal
        )
    outputs = ssm.structure.outputs.natural(drawn(found.output_mean, found.output_variance))
    ensemble = Ensemble(
        models, rows, points(thetas), sample_gaussians(found.last[kept], each, random)
    )
    return ensemble, ensemble.marginals(
        ssm.structure.states.natural(z), outputs, points(batch.r), random
    )


def traced(
    likelihood: ParticleLikelihood, thetas: np.ndarray, random: np.random.Generator
) -> tuple[Ensemble, Marginals]:
    """Run a particle filter for each θ, and trace a few of its last particles back."""
    models, rows, count = likelihood.models, likelihood.setup.counts, likelihood.particles
    thetas, each = _thinned(thetas, models, 2 * _SMOOTHED)
    ssm, paths, kept = models.origin, [], []
    size = max(1, _HELD // (count * len(rows.times) * (ssm.system.graph.nx + 1)))
    for first in range(0, len(thetas), size):
        batch = models.batch(thetas[first : first + size])
        starts, runs = sample_gaussians(batch.prior, count, random), len(batch.p)
        with np.errstate(all="ignore"):
            history = [
                (g.predicted, g.ancestors, g.loglik)
                for g in generations(ssm, likelihood.grid, batch, starts, random)
            ]
        lineage = count * np.arange(runs).repeat(each) + random.integers(count, size=runs * each)
        z = np.empty((runs * each, len(history), starts.shape[1]))
        for i, (predicted, ancestors, _) in reversed(list(enumerate(history))):
            lineage = lineage if ancestors is None else ancestors[lineage]
            z[:, i] = predicted[lineage]
        paths.append(z)
        kept.append(np.isfinite(sum(loglik for *_, loglik in history)).repeat(each))
    if not (possible := np.concatenate(kept)).mean() > 0.5:
        raise EcoobsError("For most draws no particle can give the counts. Use more particles.")
    z, thetas = np.concatenate(paths)[possible], thetas.repeat(each, axis=0)[possible]
    ensemble = Ensemble(models, rows, thetas, z[:, -1].copy())
    x = ssm.structure.states.natural(z)
    return ensemble, ensemble.marginals(x, None, models.batch(thetas).r, random)


def _thinned(thetas: np.ndarray, models: ParametricModel, most: int) -> tuple[np.ndarray, int]:
    """Give evenly spread draws, and how many states to draw for each. A long series gets fewer."""
    model, counts, *_ = models.setup
    points = min(_POINTS, max(_HELD // (len(counts.times) * (model.nstates + model.noutputs)), 400))
    count = min(len(thetas), most, points)
    return thetas[np.arange(count) * len(thetas) // count], points // count


def _stratified(count: int, size: int, random: np.random.Generator) -> np.ndarray:
    """Give columns of evenly spread normal numbers, each in its own random order."""
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    return random.permuted(np.tile(normal[:, None], size), axis=0)


def _repeated(batch: Batch, repeats: int) -> Batch:
    return Batch(*(each.repeat(repeats, axis=0) for each in batch))
