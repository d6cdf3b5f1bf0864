"""Linearised noise levels, and the Kalman filter's Riccati equation over a finite horizon.

With ``G = Cᵀ R⁻¹ C``, the error covariance follows::

    P' = A P + P Aᵀ + Q - P G P           for a flow
    P(next) = Q + A (I + P G)⁻¹ P Aᵀ      for a map

References
----------
E. K.-W. Chu, H.-Y. Fan and W.-W. Lin, A structure-preserving doubling algorithm for
continuous-time algebraic Riccati equations, Linear Algebra Appl. 396 (2005) 55-80.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ecoobs.errors import ArgumentError, listing
from ecoobs.graph.frontend.lowering import lower
from ecoobs.systems.model import Model
from ecoobs.systems.runs.simulation import outputs_along
from ecoobs.systems.stochastic.counting import CountingError
from ecoobs.systems.stochastic.covariance import lower_factor
from ecoobs.systems.stochastic.noise import Noise, deviations, entries
from ecoobs.systems.stochastic.scales import SCALES
from ecoobs.systems.timebase import TimeBase

_MOST_VARIANCE = 1e12  # beyond this variance, rounding would pass for information
_MOST_GROWTH = 1e4  # of F in one step; doubling squares it, which loses digits
_MOST_STEPS = 10_000


def outputs_at(model: Model, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Give a model's outputs at one point."""
    return outputs_along(lower(model), np.zeros(1), x[None], u[None], model.output_labels)[0]


def natural_deviations(
    noise: Noise, model: Model, x: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the `deviations` of states and outputs, with the scale linearised at a point."""
    process, measurement = deviations(noise, model)
    species = model.populations
    own = model.find_states(species)
    process[own] = _unscaled(process[own], x[own], species, noise.scale)
    y = outputs_at(model, x, u)
    errors = entries(noise, model)[model.nstates :]
    plain = np.array([not isinstance(error, CountingError) for error in errors], dtype=bool)
    natural = _unscaled(measurement * plain, y, model.output_labels, noise.scale)
    for j, error in enumerate(errors):
        if isinstance(error, CountingError):
            natural[j] = error._natural_sd(y[j], measurement[j])
    return process, natural


def whitener(sd: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Give W with ``W R Wᵀ = I``, for the counts' noise R."""
    L = lower_factor(correlation)
    if not L.diagonal().all():
        raise ArgumentError(
            "The measurement noise is a singular matrix, so some combination of the counts is "
            "exact. A design needs some noise in each."
        )
    return np.linalg.inv(L) / sd


def require_inexact(measurement: np.ndarray, outputs: Sequence[str]) -> None:
    """Refuse counts without noise, which a Kalman gain cannot take: R must be invertible."""
    if exact := [name for name, sd in zip(outputs, measurement, strict=True) if not sd]:
        raise ArgumentError(
            f"The measurement noise of {listing(exact)} is 0 at this point, and a design needs "
            'some. Give it a small one; for an output that is 0 here, with scale="linear".'
        )


def _unscaled(sd: np.ndarray, values: np.ndarray, names: Sequence[str], scale: str) -> np.ndarray:
    on = SCALES[scale]
    for name, value, own in zip(names, values, sd, strict=True):
        if own and value < on.lowest:
            raise ArgumentError(
                f"{name} is {value:g} at this point, which the {scale} scale cannot hold. Use "
                'scale="linear", or pass another point as at=.'
            )
    with np.errstate(divide="ignore"):
        derivative = on.derivative(values)
    return np.divide(sd, derivative, out=np.zeros(len(sd)), where=(derivative > 0) & (sd > 0))


def covariance_at_horizon(
    A: np.ndarray, C: np.ndarray, Q: np.ndarray, P: np.ndarray, time: TimeBase, horizon: float
) -> np.ndarray | None:
    """Give the covariance that the prior P has become at the horizon, or None if it diverges.

    The states are of size one and the outputs have noise of size one. A map is counted at both
    ends of the horizon, so this is the filter form. Unlike a steady state, it exists whatever
    the stability of A, and whether or not (A, C) is observable.
    """
    G = C.T @ C
    if time.discrete:
        step, count = RiccatiDoubling(A, G, Q), round(horizon / time.step)
    else:
        step, count = RiccatiDoubling.of_flow(A, G, Q, horizon)
    for _ in range(_MOST_STEPS):
        if not count:
            return _measurement_update(P, G) if time.discrete else P
        if count % 2 == 0 and np.abs(step.F).max() < _MOST_GROWTH and step.Q.max() < _MOST_VARIANCE:
            step, count = step.doubled(), count // 2
            continue
        before, P, count = P, step(P), count - 1
        if not P.max() < _MOST_VARIANCE:
            return None
        if np.allclose(P.diagonal(), before.diagonal(), 1e-12, 0) and np.allclose(P, before):
            count = 0
    raise ArgumentError(
        f"A horizon of {horizon:g} is too long for a model that grows so fast: give a shorter one."
    )


def _measurement_update(P: np.ndarray, G: np.ndarray) -> np.ndarray:
    return np.linalg.solve(np.eye(len(P)) + P @ G, P)


class RiccatiDoubling(NamedTuple):
    """The Riccati map ``P → Q + F (I + P G)⁻¹ P Fᵀ`` over one span of time.

    Composed with itself it has the same form, so n spans take about log2(n) doublings.
    """

    F: np.ndarray
    G: np.ndarray
    Q: np.ndarray

    @classmethod
    def of_flow(
        cls, A: np.ndarray, G: np.ndarray, Q: np.ndarray, horizon: float
    ) -> tuple["RiccatiDoubling", int]:
        """Solve the Riccati equation exactly over a short step. Also give the number of steps."""
        a, g, q = (np.linalg.norm(each, 1) for each in (A, G, Q))
        rate = max(a + np.sqrt(g * q), 1 / horizon)
        count, scaling, n = 2 ** int(np.ceil(np.log2(rate * horizon))), g / rate or 1, len(A)
        hamiltonian = np.block([[-A.T, G / scaling], [Q * scaling, A]])
        flow = scipy.linalg.expm(hamiltonian * (horizon / count))
        inverse = np.linalg.inv(flow[:n, :n])
        return cls(
            inverse.T, inverse @ flow[:n, n:] * scaling, flow[n:, :n] @ inverse / scaling
        ), count

    def __call__(self, P: np.ndarray) -> np.ndarray:
        """Carry a covariance across the span."""
        return _symmetric(self.Q + self.F @ _measurement_update(P, self.G) @ self.F.T)

    def doubled(self) -> "RiccatiDoubling":
        """Give the map for twice the span."""
        F, G, Q = self
        through = np.linalg.solve(np.eye(len(F)) + Q @ G, F)
        return RiccatiDoubling(F @ through, _symmetric(G + F.T @ G @ through), self(Q))


def _symmetric(P: np.ndarray) -> np.ndarray:
    return (P + P.T) / 2
