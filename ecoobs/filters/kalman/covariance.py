"""One step of the extended and the unscented Kalman filter.

With the transition and the observation replaced by affine functions, of Jacobians F and H::

    m⁻ = φ(m)               P⁻ = F (P + a Q) Fᵀ + b Q
    e  = y - h(m⁻)          S  = H P⁻ Hᵀ + R          K = P⁻ Hᵀ S⁻¹
    m⁺ = m⁻ + K e           P⁺ = (I - K H) P⁻ (I - K H)ᵀ + K R Kᵀ
    log p(y | earlier counts) = log N(e; 0, S)

The covariance that a linearisation leaves out is added to P⁻ and to R. A count that is not Gaussian
enters by its site, which gives e and R.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ecoobs.filters.kalman.linearization import ROUNDING, Gaussian, linearize
from ecoobs.graph.backends import CasadiBackend, NumpyBackend
from ecoobs.graph.graph import Graph
from ecoobs.graph.jit import engine
from ecoobs.graph.matrix_backend import MatrixBackend
from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.model import Factor, Structure, noise_root
from ecoobs.statespace.observation import Observation
from ecoobs.statespace.transition import Transition
from ecoobs.systems.layout import Role

METHODS = ("ekf", "ukf")
_SCALAR_STATES = 10  # up to which a graph of scalar operations is the fastest


class FilterConfig(NamedTuple):
    """What, besides the graph, decides the code of a filter."""

    method: str
    structure: Structure


class Correction(NamedTuple):
    """The state after a row's counts, and what they showed."""

    state: Gaussian
    innovation: Any
    variance: Any  # of the innovation
    loglik: Any
    contradictions: Any  # how many counts contradict what is known exactly
    matrices: tuple[Any, ...] = ()  # in covariance form: K, and U and V with S⁻¹ = Uᵀ V
    prediction: tuple[Any, ...] = ()  # the mean and the variance of the outputs, before the counts


def backend(graph: Graph, factored: bool = False, symbolic: bool = False) -> CasadiBackend:
    """Give the fastest backend for a filter in covariance or `factored` form."""
    if graph.nx <= _SCALAR_STATES:
        return CasadiBackend(graph)
    compiles = not factored and not graph.opaque and engine.expected()
    return MatrixBackend(graph) if symbolic or compiles else NumpyBackend(graph)


class KalmanFilter:
    """The recursions on the covariance, in a backend `xp`.

    `p` holds the parameters, and `q` and `r` the variances of process and measurement noise.
    """

    def __init__(self, xp: CasadiBackend, config: FilterConfig) -> None:
        self.xp, self.n, (self.method, self.structure) = xp, xp.graph.nx, config
        self.transition = Transition(xp, config.structure)
        self.observation = Observation(xp, config.structure)

    def sizes(self) -> list[int]:
        """Give the lengths of the arguments of `step`."""
        graph, n = self.xp.graph, self.n
        return [n + n * n, Row.width(graph.nu, graph.ny), graph.nparams, n, graph.ny]

    def step(self, packed: Any, column: Any, p: Any, q: Any, r: Any) -> Correction:
        """Take one row of the time grid."""
        row = Row.of(column, self.xp.graph.nu, self.xp.graph.ny)
        return self.correct(self.predict(self.unpack(packed), row, p, q), row, p, r)

    def predict(self, state: Gaussian, row: Row, p: Any, q: Any) -> Gaussian:
        """Carry the state to the end of a row's step."""
        return self.predict_with_jacobian(state, row, p, q)[0]

    def predict_with_jacobian(
        self, state: Gaussian, row: Row, p: Any, q: Any
    ) -> tuple[Gaussian, Any]:
        """Also give F, which holds only if the row moves the state."""
        xp, (mean, P, _) = self.xp, state
        start, wider = mean, P
        if not self.structure.time.discrete:
            start, added = self.with_noise(state, row.before * q)
            wider = self._plus_noise(P, added, self.structure.process_factor)
        ahead, F, residuals = linearize(
            self.method, self.transition, Gaussian(start, wider), row, p
        )
        predicted = sum((each @ each.T for each in residuals), F @ wider @ F.T)
        ahead, added = self.with_noise(Gaussian(ahead, predicted), row.after * q)
        predicted = self._plus_noise(predicted, added, self.structure.process_factor)
        ahead, predicted = xp.either(row.moves, (ahead, predicted), (mean, P))
        return Gaussian(ahead, xp.triangle(predicted)), F

    def with_noise(self, state: Gaussian, variance: Any) -> tuple[Any, Any]:
        """Give the mean after process noise of this variance, and the variance that it adds."""
        xp = self.xp

        def own() -> Any:
            spread = state.spread
            return xp.sum_rows(spread**2) if state.factored else xp.abs(xp.diagonal(spread))

        return self.transition.noise_moments(state.mean, own, variance)

    def _plus_noise(self, P: Any, variances: Any, factor: Factor) -> Any:
        if factor is None:
            return self.xp.plus_diagonal(P, variances)
        # The offset keeps the derivative finite at a variance of zero.
        root = noise_root(factor, variances + 1e-300, self.xp)
        return P + root @ root.T

    def correct(self, state: Gaussian, row: Row, p: Any, r: Any) -> Correction:
        """Use a row's counts. One that is missing has a zero row in H, so no effect."""
        xp, (mean, P, _) = self.xp, state
        expected, H, residuals = linearize(self.method, self.observation, state, row, p)
        HP, R = H @ P, sum((each @ each.T for each in residuals), xp.diag(1 - row.seen))
        HPH = HP @ H.T
        prediction = expected, xp.diagonal(HPH + R)
        innovation, r, offset = self.observation.sites(*prediction, row, r)
        R = self._plus_noise(R, r * row.seen, self.structure.measurement_factor)
        S = HPH + R
        U, variances, kept, contradictions = self.decorrelate(S, innovation, row, r)
        V = xp.divide_rows(U, variances)
        K = (U @ HP).T @ V
        rest = P - K @ HP
        # Joseph's form, multiplied out so that it takes n² operations, not n³.
        after = Gaussian(mean + K @ innovation, xp.symmetric(rest - (rest @ H.T - K @ R) @ K.T))
        squares = (U @ innovation) * (V @ innovation)
        loglik = self.log_density(squares, variances, kept * row.seen) + offset
        return Correction(
            after, innovation, xp.diagonal(S), loglik, contradictions, (K, U, V), prediction
        )

    def decorrelate(self, S: Any, innovation: Any, row: Row, r: Any) -> tuple[Any, Any, Any, Any]:
        """Give the backend's `decorrelate` of S, and the number of contradictions.

        An exact count of what is already known exactly is not kept. It must agree with it.
        """
        xp = self.xp
        if not self.structure.exact:
            return *xp.decorrelate(S, None), 0 * row.h
        size = self.structure.outputs.size(xp.abs(row.y) + xp.abs(row.y - innovation), xp)
        is_exact = r == 0 if self.structure.measurement_factor is None else 1
        floor = is_exact * row.seen * ROUNDING * (xp.diagonal(S) + size**2)
        U, variances, kept = xp.decorrelate(S, floor)
        unexplained = innovation - S @ (U.T @ (U @ innovation / variances))
        return U, variances, kept, (1.0 - kept).T @ (xp.abs(unexplained) > 1e-4 * size)

    def log_density(self, squares: Any, variances: Any, used: Any) -> Any:
        """Give ``log N(e; 0, S)`` from the whitened innovation's squares and its variances."""
        deviance = squares + self.xp.log(variances) + used * math.log(2 * math.pi)
        return -0.5 * self.xp.sum_rows(deviance.T)

    def reported(self, state: Gaussian) -> Any:
        """Give the means, the variances and the covariance of the exosystems' states."""
        xp, own = self.xp, np.flatnonzero(self.structure.layout.mask(Role.EXOSYSTEM)).tolist()
        mean, spread, factored = state
        variances = xp.sum_rows(spread**2) if factored else xp.diagonal(spread)
        if not own:
            return xp.vstack(mean, variances)
        rows = spread[own, :]
        return xp.vstack(mean, variances, xp.flat(rows @ rows.T if factored else rows[:, own]))

    def pack(self, state: Gaussian) -> Any:
        """Put a Gaussian into one column."""
        return self.xp.vstack(state.mean, self.xp.flat(state.spread))

    def unpack(self, packed: Any) -> Gaussian:
        """Undo `pack`."""
        xp, n = self.xp, self.n
        return Gaussian(packed[:n, :], xp.triangle(xp.shaped(packed[n:, :], n)))
