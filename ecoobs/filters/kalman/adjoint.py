"""The smoother in covariance form, which is several times faster than the square root.

It is the modified Bryson-Frazier smoother. The adjoints λ and Λ are zero at the last row. With
``G = (I - K H) F``::

    smoothed mean = m + P λ            λ' = Fᵀ Hᵀ S⁻¹ e + Gᵀ λ
    smoothed covariance = P - P Λ P    Λ' = Fᵀ Hᵀ S⁻¹ H F + Gᵀ Λ G

The subtraction loses digits where later counts shrink a variance greatly. It then reports that
variance as negative, so that the square-root form is used instead.
"""

from typing import Any

from ecoobs.filters.kalman.covariance import Correction, KalmanFilter
from ecoobs.filters.kalman.linearization import Gaussian, linearize
from ecoobs.statespace.data.time_grid import Row

_SHRINKS = 1e4  # a variance by at most this; the relative error is its square times the rounding


def stored(kalman: KalmanFilter, before: Any, done: Correction) -> list[Any]:
    """Give what `backward_step` needs of a step of the filter."""
    xp = kalman.xp
    return [before, kalman.pack(done.state), done.innovation, *map(xp.flat, done.matrices)]


def sizes(kalman: KalmanFilter) -> list[int]:
    """Give the lengths of the arguments of `backward_step`."""
    (packed, row, parameters, n, ny) = kalman.sizes()
    return [packed, packed, packed, ny, n * ny, ny * ny, ny * ny, row, parameters, n]


def backward_step(kalman: KalmanFilter, adjoints: Any, *arguments: Any) -> list[Any]:
    """Give λ', Λ' and the smoothed moments, from what was `stored`, the row, p and q."""
    before, after, innovation, K, U, V, column, p, q = arguments
    xp, n, ny = kalman.xp, kalman.n, kalman.xp.graph.ny
    (lam, Lam, _), (mean, P, _) = kalman.unpack(adjoints), kalman.unpack(after)
    K = xp.shaped(K, n)
    U = xp.shaped(U, ny)
    V = xp.shaped(V, ny)
    row = Row.of(column, xp.graph.nu, ny)
    # Stored, F and H would be dense. Found again, they keep their sparsity or their low rank.
    predicted, F = kalman.predict_with_jacobian(kalman.unpack(before), row, p, q)
    H = linearize(kalman.method, kalman.observation, predicted, row, p).jacobian
    reported = kalman.reported(Gaussian(mean + P @ lam, P - P @ (Lam @ P)))
    variance = reported[n : 2 * n, :]
    variance = xp.where(_SHRINKS * variance >= xp.diagonal(P), variance, -1)
    others = [reported[2 * n :, :]] if reported.shape[0] > 2 * n else []

    UH, rest = U @ H, Lam - H.T @ (K.T @ Lam)
    lam = lam + UH.T @ (V @ innovation) - H.T @ (K.T @ lam)
    Lam = xp.triangle(rest - (rest @ K) @ H + UH.T @ (V @ H))
    lam, Lam = xp.either(row.moves, (F.T @ lam, F.T @ Lam @ F), (lam, Lam))
    earlier = kalman.pack(Gaussian(lam, xp.symmetric(Lam)))
    return [earlier, xp.vstack(reported[:n, :], variance, *others)]
