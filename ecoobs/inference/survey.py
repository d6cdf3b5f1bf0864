"""Made-up counts from a known model, to try a method where the truth is known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ecoobs.errors import EcoobsError, listing, plural
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.ode.integration import Breakdown
from ecoobs.statespace.data.counts import Counts, check_step, split_inputs
from ecoobs.statespace.initial import check_scale
from ecoobs.statespace.levels import names_read
from ecoobs.statespace.model import StateSpaceModel
from ecoobs.statespace.observation import sample_counts
from ecoobs.statespace.paths import sample_path
from ecoobs.statespace.signals import changed_parameters
from ecoobs.support import arguments, report
from ecoobs.support.batch import generator
from ecoobs.systems.blocks import state_vector
from ecoobs.systems.model import as_model
from ecoobs.systems.runs.inputs import input_rows, usual_inputs
from ecoobs.systems.runs.lag_checks import check_lags
from ecoobs.systems.runs.limits import check_limits
from ecoobs.systems.runs.simulation import explained, outputs_along
from ecoobs.systems.runs.step_checks import Trajectory, check_scheme, diagnose_step
from ecoobs.systems.stochastic.noise import Noise, as_noise


@dataclass(frozen=True, eq=False, repr=False)
class Survey(report.Report):
    """Made-up data, with the truth behind them. The tables are indexed by time.

    Attributes
    ----------
    counts : DataFrame
        The noisy outputs, and the inputs: what `estimate` and `fit` take.
    states, parameters : DataFrame
        The true states, and the true course of each disturbed parameter.
    """

    counts: pd.DataFrame
    states: pd.DataFrame
    parameters: pd.DataFrame

    def __str__(self) -> str:
        return (
            f"Simulated survey of {listing(self.counts)} at {plural(len(self.counts), 'time')}, "
            f"with the true {listing(self.states)}."
        )


def survey(
    plant: control.InputOutputSystem,
    timepts: ArrayLike,
    initial_state: arguments.Vector,
    *,
    noise: Noise | None = None,
    inputs: Any = None,
    missing: float = 0,
    seed: Any = 0,
) -> Survey:
    """Simulate a population with process noise, and count it with measurement noise.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
    timepts : array_like
        The times of the counts.
    initial_state : sequence or mapping
        The true state at the first. A mapping may leave out exosystems at rest.
    noise : Noise, optional
        By default that of `Model.defaults`.
    inputs : number, array_like or mapping, optional
        As for `simulate`. By default, the model's usual values. A mapping also gives the columns
        that the noise reads, such as each row's standard error.
    missing : float, default 0
        The chance that a count is not made.
    seed : int, default 0

    Notes
    -----
    With z the states on the noise's scale, a map takes ``z = φ(z) + σ w`` with w standard normal,
    and a flow ``dz = f(z) dt + σ dW``. A count is ``h(z) + s v`` on the same scale, or follows its
    counting error. One under a detection limit is given as 0. On the log and the square-root scale
    a population that reaches zero is extinct, until its equations add to it.
    """
    model = as_model(plant)
    noise = model.defaults.get("noise", Noise()) if noise is None else noise
    as_noise(noise)
    times = arguments.increasing(timepts, "timepts")
    missing = arguments.number(missing, "missing", 0, 1)
    check_step(model, times)
    inputs, covariates = split_inputs(model, inputs, names_read(noise, model), times)
    inputs = model.usual_inputs if inputs is None else inputs
    u = input_rows(inputs, model.input_labels, times, usual_inputs(model))
    start = state_vector(model, initial_state, "initial_state")
    check_scale(model, start, noise.scale, may_be_extinct=True)
    rows = Counts.blank(model, pd.Index(np.asarray(timepts), name="time"), u, covariates)
    ssm = StateSpaceModel.from_state(model, noise, start, rows, strict=True)

    of_states, of_counts = generator(seed).spawn(2)
    with explained(model.name, model.state_labels):
        try:
            x = sample_path(ssm, rows, start, of_states)
        except Breakdown as stop:
            diagnose_step(model, {}, stop, stop.time, u[times.searchsorted(stop.time, "right") - 1])
            raise
    check_scheme(model, {}, Trajectory(times, x, u))
    check_lags(model, {}, Trajectory(times, x, u))
    check_limits(model, {}, times, x.T)
    y = outputs_along(lower(model._between_pulses), times, x, u, model.output_labels)
    if (below := (y < 0) & [each.lowest >= 0 for each in ssm.structure.families]).any():
        row, column = np.argwhere(below)[0]
        raise EcoobsError(
            f"{model.output_labels[column]} is {y[row, column]:g} at time {times[row]:g}, which "
            f'its noise cannot hold. Use scale="linear", or a Normal counting error.'
        )
    y = sample_counts(ssm.structure, y, ssm.r, of_counts)
    y[of_counts.random(y.shape) < missing] = np.nan
    return Survey(
        rows.frame(
            np.column_stack([y, u, *covariates.values()]),
            [*model.output_labels, *model.input_labels, *covariates],
        ),
        rows.frame(x, model.state_labels),
        rows.frame(changed_parameters(model, times, x, u), model.disturbances),
    )
