"""The score of a set of sensors: the relative error that it leaves in a Kalman filter.

With P the covariance at the horizon, and a row of W for each of the m targets, divided by that
target's size, the error is ``sqrt(trace(W P Wᵀ) / m)``.
"""

import dataclasses

import numpy as np
import scipy.linalg

from ecoobs.analysis.linear import riccati
from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.analysis.linear.rates import characteristic_rate, moving_rates
from ecoobs.analysis.linear.subspace import natural_units, unobservable_subspace
from ecoobs.analysis.sensors.selection import Chosen, Score
from ecoobs.errors import ArgumentError
from ecoobs.support import arguments
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise, as_noise, correlations

_RELATIVE_NOISE = 0.1  # the default noise
_TIME_CONSTANTS = 20  # the default horizon, in time constants of the slowest mode


class Scorer:
    """Scores sets of a model's outputs by what they tell of the `targets`, or of everything.

    `A`, `C`, `Q` and `prior` are in `units`, and `C` is divided by the measurement noise. The
    rows of `W` give the relative errors of the targets.
    """

    def __init__(
        self,
        model: Model,
        point: tuple[np.ndarray, np.ndarray],
        targets: list[str] | None,
        noise: Noise | None,
        horizon: float | None,
    ) -> None:
        self.model, self.point, self.linear = model, point, Linearization.of(model, *point)
        self.horizon, self.all_states = self._horizon(horizon), targets is None
        self.units, sd, rows = self._sizes()
        self.W = np.array([rows[name] for name in targets or rows]) * self.units
        self.needed = self.W.any(axis=0) | self.all_states
        noise = Noise() if noise is None else as_noise(noise)
        process, self.measurement = self._deviations(noise)
        of_states, self.correlation = correlations(noise, model)
        self.A = self.linear.A * self.units / self.units[:, None]
        self.Q = of_states * np.outer(process / self.units, process / self.units)
        self.prior = np.diag((sd / self.units) ** 2)

    def __call__(self, chosen: Chosen) -> Score:
        """Score the outputs at these positions."""
        C = self.linear.C[list(chosen)]
        basis = unobservable_subspace(dataclasses.replace(self.linear, C=C))
        hidden, kept = int(basis[self.needed].any(axis=1).sum()), np.eye(len(self.A))
        if basis.size and not self.all_states:
            # Project out the modes that affect neither an output nor a target: they may diverge.
            irrelevant = unobservable_subspace(
                dataclasses.replace(self.linear, C=np.vstack([C, kept[self.needed]]))
            )
            kept = scipy.linalg.qr(irrelevant / self.units[:, None])[0][:, irrelevant.shape[1] :]
        A, Q, prior = (kept.T @ each @ kept for each in (self.A, self.Q, self.prior))
        white = riccati.whitener(
            self.measurement[list(chosen)], self.correlation[np.ix_(chosen, chosen)]
        )
        P = riccati.covariance_at_horizon(
            A, white @ C * self.units @ kept, Q, prior, self.linear.time, self.horizon
        )
        if P is None:
            return Score(hidden, np.inf)
        W = self.W @ kept
        return Score(hidden, float(np.sqrt(max(((W @ P) * W).sum(axis=1).mean(), 0))))

    def _horizon(self, given: float | None) -> float:
        poles, time = self.linear.poles, self.linear.time
        if given is None:
            # Where all modes are alike, each link of a chain adds a time constant of delay.
            horizon = max(
                _TIME_CONSTANTS / moving_rates(poles, time).min(),
                2 * len(poles) / characteristic_rate(poles, time),
            )
        else:
            horizon = arguments.positive(given, "horizon")
        if not time.discrete:
            return float(horizon)
        if given is not None and horizon < time.step * (1 - 1e-9):
            raise ArgumentError(f"horizon must be at least one step, {time.step:g}, not {given:g}.")
        return time.step * max(round(horizon / time.step), 0 if given else len(poles))

    def _sizes(self) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Give each state's size and prior sd, and the row of each possible target."""
        model, x = self.model, self.linear.x
        species, identity = model.populations, np.eye(model.nstates)
        places = model.find_states(species)
        # About the origin nothing has a size, so the model's own units have to serve.
        units = natural_units(self.linear) if x[places].any() else np.ones(len(x))
        rows = {name: identity[i] / units[i] for i, name in zip(places, species, strict=True)}
        sd = units.copy()
        if not model.disturbances:
            return units, sd, rows
        courses = model._courses()
        values = riccati.outputs_at(courses, *self.point)
        jacobian = Linearization.of(courses, *self.point).C
        for (name, change), value, row in zip(
            model.disturbances.items(), values, jacobian, strict=True
        ):
            own = model.find_states(model.disturbance_states[name])
            if not row.any():
                raise ArgumentError(
                    f"The exosystem of {name} has no effect on it near this point: pass another "
                    "as at=, or give the parameter a value that effect='log' can change."
                )
            size = abs(value) or np.abs(row) @ units
            rows[name] = row / size
            units[own] = size / np.abs(row).max() / change._signal_growth(self.horizon)
            sd[own] = units[own] / 2 if change.sd is None else change.sd
        return units, sd, rows

    def _deviations(self, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        """Give the noise in natural units. What is left out is a share of each quantity."""
        model, linear, own = self.model, self.linear, self.model.find_states(self.model.populations)
        given = Noise(
            0 if noise.process is None else noise.process,
            0 if noise.measurement is None else noise.measurement,
            noise.scale,
        )
        process, measurement = riccati.natural_deviations(given, model, *self.point)
        # A flow has no step, so its own time constant stands for one.
        root = (
            1 if linear.time.discrete else np.sqrt(characteristic_rate(linear.poles, linear.time))
        )
        if noise.process is None:
            process[own] = _RELATIVE_NOISE * root * self.units[own]
        if noise.measurement is None:
            y = np.abs(riccati.outputs_at(model, *self.point))
            typical = np.abs(linear.C) @ self.units
            sizes = np.where(y > linear.precision * typical, y, typical)
            measurement = _RELATIVE_NOISE / root * np.where(sizes > 0, sizes, 1)
        riccati.require_inexact(measurement, model.output_labels)
        return process, measurement
