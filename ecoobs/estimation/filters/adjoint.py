"""The smoother in covariance form, which on larger models is far faster than the square root.

It is the modified Bryson-Frazier smoother. The adjoints λ and Λ are zero at the last row. With
``G = (I - K H) F``::

    smoothed mean = m + P λ            λ' = Fᵀ Hᵀ S⁻¹ e + Gᵀ λ
    smoothed covariance = P - P Λ P    Λ' = Fᵀ Hᵀ S⁻¹ H F + Gᵀ Λ G

The subtraction loses digits where later counts shrink a variance greatly. It then reports that
variance as negative, so that the square-root form is used instead.
"""

from typing import Any

from ecoobs.estimation.data.time_grid import Row
from ecoobs.estimation.filters.kalman import KalmanFilter
from ecoobs.estimation.filters.linearization import Gaussian

_SHRINKS = 1e4  # a variance by at most this; the relative error is its square times the rounding


def backward_step(
    kalman: KalmanFilter, adjoints: Any, before: Any, column: Any, p: Any, q: Any, r: Any
) -> list[Any]:
    """Repeat the filter's step from the state `before`. Give λ', Λ' and the smoothed moments."""
    xp, n, (lam, Lam, _) = kalman.xp, kalman.n, kalman.unpack(adjoints)
    row = Row.of(column, xp.graph.nu, xp.graph.ny)
    predicted, F = kalman.predict_with_jacobian(kalman.unpack(before), row, p, q)
    done = kalman.correct(predicted, row, p, r)
    (mean, P, _), (H, K, U, V) = done.state, done.matrices
    reported = kalman.reported(Gaussian(mean + P @ lam, P - P @ (Lam @ P)))
    variance = reported[n : 2 * n, :]
    variance = xp.where(_SHRINKS * variance >= xp.diagonal(P), variance, -1)
    others = [reported[2 * n :, :]] if reported.shape[0] > 2 * n else []

    UH, rest = U @ H, Lam - H.T @ (K.T @ Lam)
    lam = lam + UH.T @ (V @ done.innovation) - H.T @ (K.T @ lam)
    Lam = rest - (rest @ K) @ H + UH.T @ (V @ H)
    lam, Lam = xp.either(row.moves, (F.T @ lam, F.T @ Lam @ F), (lam, Lam))
    earlier = kalman.pack(Gaussian(lam, xp.symmetric(Lam)))
    return [earlier, xp.vstack(reported[:n, :], variance, *others)]
