"""Estimating the states from counts, by any of the methods."""

from __future__ import annotations

from typing import Any

import control
import pandas as pd

from ecoobs.errors import ArgumentError, option
from ecoobs.filters.base import Task
from ecoobs.filters.methods import named_filter
from ecoobs.filters.observer import run_observer
from ecoobs.inference.fitting.fitting import estimated_noise
from ecoobs.inference.results.estimate import Estimate
from ecoobs.inference.results.simulated import of_gaps
from ecoobs.observers.observer import Observer
from ecoobs.statespace.setup import Setup
from ecoobs.support import arguments
from ecoobs.systems.defaults import resolve_defaults
from ecoobs.systems.model import as_model
from ecoobs.systems.stochastic.noise import Noise


def estimate(
    plant: control.InputOutputSystem,
    data: pd.DataFrame,
    method: str | Observer = "ekf",
    *,
    smooth: bool = True,
    noise: Noise | None = None,
    initial: Any = None,
    initial_sd: arguments.Vector | None = None,
    particles: int = 10_000,
    seed: Any = 0,
) -> Estimate:
    """Recover every state, and every disturbed parameter, from counts.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
    data : DataFrame
        Indexed by time, with a column for each output and input of the plant. Case and spaces
        around a name do not matter, and other columns are ignored. A count may be missing, and
        the times may be uneven or repeat. Between rows a flow interpolates the inputs linearly,
        and a map holds them.
    method : {"ekf", "ukf", "iterated", "particle"} or Observer
        The extended or the unscented Kalman filter; the most probable whole path, for a start
        that may be far off; a bootstrap particle filter, for small counts and models that jump;
        or an observer. An observer uses its own model and `initial` alone, and gives no bands.
    smooth : bool, default True
        Let each estimate use the later counts too.
    noise : Noise, optional
        What is left out is estimated from the data. By default the scale is the first of "log",
        "sqrt" and "linear" that can hold the counts.
    initial : sequence or mapping, optional
        The state at the first row, before its count is used; the equilibrium where left out. An
        entry may be text in the parameters: ``{"stock": "K"}``.
    initial_sd : float, sequence or mapping, optional
        Its standard deviation on the noise's scale; 0 if it is known. By default each population
        may be off by about its own size, or by as much as its count in that row is.
        An exosystem has its own, `sd`.
    particles : int, default 10,000
    seed : int, default 0
        For the particle filter.

    Notes
    -----
    `Model.defaults` stand in for `noise`, `initial` and `initial_sd`, where left out.

    The Kalman filters keep a Gaussian ``N(m, P)`` for the states on the noise's scale. With F and H
    the Jacobians of a step φ and of the outputs h, and Q and R the covariances of the noise::

        m = φ(m),            P = F P Fᵀ + Q
        e = y - h(m),        S = H P Hᵀ + R,      K = P Hᵀ S⁻¹
        m = m + K e,         P = P - K S Kᵀ

    The log-likelihood is the sum of ``log N(e; 0, S)``. The smoother is Rauch-Tung-Striebel's.
    "iterated" repeats it, linearised along its own last path, which is Gauss-Newton's method.
    The particle filter weighs simulated states by the density of each count, and resamples them.

    Raises
    ------
    EcoobsError
        With the time, if the estimate diverges.
    """
    model = as_model(plant)
    if isinstance(method, Observer):
        _, initial, _ = resolve_defaults(model, noise, initial, initial_sd)
        return Estimate._of(run_observer(model, method, initial, data), None)
    if not isinstance(method, str):
        raise ArgumentError(
            f'method must be a name, as "ekf", or made by eo.observer, not {type(method).__name__}.'
        )
    chosen = named_filter(method, ("iterated", "particle"), particles, seed)
    if not (smooth or chosen.can_filter):
        raise ArgumentError(
            "The most probable whole path uses the later counts too. For estimates from the "
            "earlier ones alone, use " + option("method", "ukf") + "."
        )
    setup = Setup.of(model, data, noise, initial, initial_sd, chosen.is_random)
    incomplete = setup.noise.process is None or setup.noise.measurement is None
    noise = estimated_noise(setup, chosen.kalman) if incomplete else setup.noise
    task = Task(model, noise, setup.initial.moments_for(model), setup.counts, not chosen.is_random)
    found = chosen.run(task, smooth)
    if not found.doubts and (doubts := of_gaps(task, chosen)):
        found.notes, found.doubts = [*found.notes, *doubts], doubts
    return Estimate._of(found, noise, incomplete)
