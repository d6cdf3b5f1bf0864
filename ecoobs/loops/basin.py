"""An observer's basin of attraction, estimated by simulation from sampled starts."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import qmc

from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.analysis.linear.subspace import natural_units
from ecoobs.errors import ArgumentError, EcoobsError, listing, plural, require_known
from ecoobs.graph.frontend.lowering import lower
from ecoobs.loops.monitor import monitor, shared_exosystems
from ecoobs.observers import convergence, logarithms
from ecoobs.observers.observer import Observer
from ecoobs.plotting.courses import say_left_out
from ecoobs.plotting.starts import draw_starts
from ecoobs.support import arguments, report
from ecoobs.support.arguments import HAT
from ecoobs.support.batch import generator, mapped
from ecoobs.support.box import bounds
from ecoobs.systems.blocks import state_vector
from ecoobs.systems.model import Model, as_model

_ORBITS = 31  # of a truth that leaves the design point; coprime to the Halton bases
_JOB = 500  # starts


@dataclass(frozen=True, eq=False, repr=False)
class Basin(report.Report):
    """The result of `basin`.

    Attributes
    ----------
    fraction : float
        The share of the starts from which the observer converges.
    starts : DataFrame
        A row for each start, and a column for each name in the box.
    converged, blew_up : ndarray of bool
        For each start. One that did neither was still off at the horizon.
    horizon : float
    """

    fraction: float
    starts: pd.DataFrame
    converged: np.ndarray
    blew_up: np.ndarray
    horizon: float
    _centre: pd.Series
    _truth: str | None  # where it starts, if not at the design point

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """Plot the starts by outcome, on one or two `names`: by default the most influential."""
        total = self.starts.shape[1] if names is None else 0
        if names is None:
            ranks = self.starts.rank().to_numpy() / len(self.starts) - 0.5
            influence = np.abs((self.converged - self.fraction) @ ranks) + 1e-9 * ranks.any(axis=0)
            names = list(self.starts.columns[np.sort(np.argsort(-influence, kind="stable")[:2])])
        require_known("name", names := arguments.names(names, "names"), list(self.starts))
        if len(names) not in (1, 2):
            raise ArgumentError(f"A plot takes one or two names, not {len(names)}.")
        centre = self._centre[names].to_numpy()
        figure = draw_starts(self.starts[names], self.converged, self.blew_up, centre)
        say_left_out(figure, len(names), total, what="names")
        return figure

    def __str__(self) -> str:
        count, good, lost = len(self.starts), self.converged.sum(), self.blew_up.sum()
        text = f"The observer converges from {good} of {plural(count, 'start')} "
        text += f"({100 * self.fraction:.1f} %)."
        if good < count:
            text += f" Of the others, {lost} blow up and {count - good - lost} are still off at "
            text += f"time {self.horizon:.4g}."
        return text if self._truth is None else f"{text} {self._truth}"


def basin(
    plant: control.InputOutputSystem,
    obs: Observer,
    box: Mapping[str, tuple[float, float]],
    samples: int = 1000,
    seed: Any = 0,
    executor: Executor | None = None,
    *,
    vary: str = "estimate",
    horizon: float | None = None,
    tolerance: float = 1e-3,
) -> Basin:
    """Map the starts from which an observer converges. For a proof, use `certify`.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
        The truth. It may differ from the model that the observer was designed for.
    obs : Observer
    box : mapping
        ``(low, high)`` for each state to sample, evenly and quasi-randomly. Inputs are sampled
        likewise, and held. What is left out is at the observer's design point.
    samples : int, default 1000
    seed : int, default 0
    executor : concurrent.futures.Executor, optional
        Shares the runs out. The result is the same without it.
    vary : {"estimate", "truth"}
        Whose start is sampled. The other starts at the design point.
    horizon : float, optional
        How long to wait. By default, 100 time constants of the observer or of the model.
    tolerance : float, default 0.001
        A run has converged once every state's error, relative to the state's size at the design
        point, is below this at two checks in a row, out of twenty over the horizon.

    Notes
    -----
    Each run simulates ``x' = f(x, u)`` and ``z' = f(z, u) + K (h(x, u) - h(z, u))``, with no
    controller. No population stays at an unstable point. So if the plant is nonlinear and unstable
    at the design point, the truth starts where it goes from near there: on its cycle, its chaotic
    attractor or another equilibrium. The error must then be within the tolerance at each of the
    last five checks, and a map's default horizon is at least 1,000 steps. A truth that diverges
    counts as a blow-up. For an observer designed `along` an orbit, the truth likewise starts on
    that orbit, and the design point is its most central state.
    """
    if not isinstance(obs, Observer):
        raise ArgumentError(f"obs must be made by eo.observer, not a {type(obs).__name__}.")
    model, linear = as_model(plant), obs._local
    if not model.dt and obs.dt and obs.dt is not True:
        model = model.discretize(obs.dt, "exact")
    loop, estimated = monitor(model, obs), obs.plant.state_labels
    if loop.nstates != model.nstates + obs.nstates:
        raise ArgumentError(
            f"The plant has dt={model.dt} and the observer dt={obs.dt}, but a basin needs one step."
        )
    arguments.choice(vary, "value of vary", ["estimate", "truth"])
    sampled = obs.plant if vary == "estimate" else model
    low, high = bounds(sampled, box)
    given = ~np.isnan(low)
    if not given.any():
        raise ArgumentError(f"The box is empty: give a range for some of {listing(estimated)}.")
    names = np.array([*sampled.state_labels, *sampled.input_labels])[given].tolist()
    count = arguments.whole(samples, "samples")
    shares = qmc.Halton(len(names), rng=generator(seed)).random(count)
    starts = pd.DataFrame(low[given] + shares * (high - low)[given], columns=names)

    design = dict(zip(estimated, linear.x, strict=True))
    shared = [name for name in model.state_labels if name in design]
    truth = state_vector(model, {name: design[name] for name in shared}, "The design point")
    usual = {
        **model.usual_inputs,
        **dict(zip(obs.plant.input_labels, obs._inputs, strict=True)),
    }
    labels = [*loop.state_labels, *loop.input_labels]
    centre = pd.Series([*truth, *linear.x, *(usual[name] for name in loop.input_labels)], labels)
    columns = [n + HAT if vary == "estimate" and n in design else n for n in names]
    rows, start = np.tile(centre, (count, 1)), 0.0
    u = np.array([usual[name] for name in model.input_labels])
    unstable = _unstable_linearization(model, truth, u)
    if obs._orbit:
        moved = obs._orbit.states[:, [estimated.index(name) for name in shared]]
        rows[:, [labels.index(name) for name in shared]] = np.resize(moved, (count, len(shared)))
        start = obs._orbit.time
    elif unstable is not None:
        if vary == "truth":  # for the states that the box leaves out
            moved = convergence.perturbed_states(unstable, _ORBITS)
        else:
            moved, start = convergence.attractor_states(model, unstable, u, _ORBITS)
        rows[:, : model.nstates] = np.resize(moved, (count, model.nstates))
    rows[:, [labels.index(name) for name in columns]] = starts
    if obs.scale == "log":
        positive = [name for name in names if name in obs.plant.populations]
        logarithms.require_positive(positive, starts[positive].to_numpy(), "in the box")

    units = dict(zip(estimated, natural_units(linear), strict=True))
    sizes = np.array([units.get(name, 1) for name in model.state_labels + estimated])
    unlike = {
        label
        for each in shared_exosystems(model, obs.plant)
        if not each.comparable({})
        for label in each.states
    }
    compared = [name for name in shared if name not in unlike]
    lasting = obs._orbit is not None or unstable is not None
    if horizon is None:
        horizon = convergence.default_horizon(linear, obs.decay_rate, lasting=lasting)
    test = convergence.ConvergenceTest(
        linear.time,
        start,
        arguments.positive(horizon, "horizon"),
        sizes,
        truths=np.array([labels.index(name) for name in compared]),
        estimates=np.array([labels.index(name + HAT) for name in compared]),
        tolerance=arguments.positive(tolerance, "tolerance"),
        lasting=lasting,
    )
    jobs = np.array_split(rows, math.ceil(count / _JOB))
    work = functools.partial(_outcomes, loop, test)
    converged, blew_up = np.hstack(mapped(work, jobs, executor, "Starts"))
    middle, waited = centre[columns].set_axis(names), test.span * convergence.CHECKS
    note = None
    if obs._orbit:
        note = "The truth followed the orbit that the observer was designed along."
    elif lasting:
        note = "The plant is unstable at the design point, so the truth was not held there."
    return Basin(float(converged.mean()), starts, converged, blew_up, waited, middle, note)


def _unstable_linearization(model: Model, x: np.ndarray, u: np.ndarray) -> Linearization | None:
    """Linearise the truth at the design point, if it would leave that point."""
    try:
        linear = Linearization.of(model, x, u)
    except EcoobsError:  # a truth that differs from the model may have no Jacobian there
        return None
    return linear if convergence.leaves_point(model, linear) else None


def _outcomes(
    loop: Any, test: convergence.ConvergenceTest, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    x, u = np.hsplit(rows, [loop.nstates])
    return test.run(lower(loop), x, u)
