"""The Kalman filter and its smoother in square-root form, which subtracts no variances.

Write the state as ``m + L ξ``, with ξ standard normal. A step rotates the old ξ and the step's
noises into the whitened innovation e, the new ξ, and a remainder η that no later count depends on.
That rotation is the LQ factorisation::

    [ √R   H A ]     [ √S    0    0 ]
    [ 0     A  ]  =  [  K    L    0 ] Θ,     A = [F L, F √(aQ), √(bQ)],   T = [I, 0, 0]
    [ 0     T  ]     [  B    G    N ]

Its last row says that ``ξ[k-1] = B e + G ξ[k] + N η``. So if all the counts give ξ[k] the mean μ
and the covariance ``C Cᵀ``, they give ξ[k-1] the mean ``B e + G μ`` and the factor ``[G C, N]``.
This equals the Rauch-Tung-Striebel smoother. It inverts no state covariance, so states may be known
exactly, and it keeps its digits under a prior that is many millions of times wider than the result.
"""

from typing import Any, NamedTuple

from ecoobs.filters.kalman.covariance import Correction, KalmanFilter
from ecoobs.filters.kalman.linearization import Affine, Gaussian, linearize
from ecoobs.statespace.data.time_grid import Row
from ecoobs.statespace.model import noise_root


class BackwardStep(NamedTuple):
    """``ξ[k-1] = offset + G ξ[k] + N η``."""

    offset: Any
    G: Any
    N: Any


class SquareRootFilter(KalmanFilter):
    """The recursions on a factor of the covariance."""

    def step(self, packed: Any, column: Any, p: Any, q: Any, r: Any) -> Correction:
        """Take one row of the time grid."""
        return self.step_for_smoother(packed, column, p, q, r)[0]

    def step_for_smoother(
        self, packed: Any, column: Any, p: Any, q: Any, r: Any, path: Any = None
    ) -> tuple[Correction, BackwardStep]:
        """Take one row, and give the way back over it.

        A `path` holds the states before and after the step at which to linearise instead.
        """
        xp, n, ny = self.xp, self.n, self.xp.graph.ny
        row, (mean, L, _) = Row.of(column, xp.graph.nu, ny), self.unpack(packed)
        T, remainders = xp.eye(n), list[Any]()

        def with_noise(L: Any, T: Any, factors: list[Any]) -> tuple[Any, Any]:
            wide = xp.hstack(L, *factors)
            T = xp.hstack(T, xp.zeros(n, wide.shape[1] - L.shape[1]))
            if self.method != "ukf":
                return wide, T
            both = xp.lq(xp.vstack(wide, T))  # sigma points lie along a square factor's columns
            remainders.append(both[n:, n:])
            return both[:n, :n], both[n:, :n]

        def noise(mean: Any, L: Any, variance: Any) -> tuple[Any, Any]:
            if path is None:
                mean, variance = self.with_noise(Gaussian(mean, L, True), variance)
            return mean, noise_root(self.structure.process_factor, variance, xp)

        def linearized(function: Any, mean: Any, L: Any, point: Any) -> tuple[Affine, Any]:
            """Also give the value at the point of linearisation."""
            if path is None:
                affine = linearize(self.method, function, Gaussian(mean, L, True), row, p)
                return affine, affine.mean
            value, F = function.linearized(path[point, :], row, p)
            return Affine(value + F @ (mean - path[point, :]), F @ L, []), value

        if not self.structure.time.discrete:
            mean, added = noise(mean, L, row.before * q)
            L, T = with_noise(L, T, [added])
        (ahead, FL, residuals), _ = linearized(self.transition, mean, L, slice(0, n))
        unmoved = [mean, L, *(xp.zeros(*each.shape) for each in residuals)]
        mean, FL, *residuals = xp.either(row.moves, [ahead, FL, *residuals], unmoved)
        mean, added = noise(mean, xp.hstack(FL, *residuals), row.after * q)
        L, T = with_noise(FL, T, [added, *residuals])

        (expected, HL, residuals), at = linearized(self.observation, mean, L, slice(n, 2 * n))
        HL = xp.hstack(*residuals, HL)
        predicted = xp.sum_rows(HL**2)
        innovation, r, offset = self.observation.sites(
            at, predicted if path is None else None, row, r
        )
        innovation, used, contradictions = innovation + (at - expected), row.seen, 0 * row.h
        top = xp.hstack(noise_root(self.structure.measurement_factor, r * row.seen, xp), HL)
        variance = xp.sum_rows(top**2) + (1 - row.seen)
        if self.structure.exact:
            S = xp.plus_diagonal(top @ top.T, 1 - row.seen)
            _, _, kept, contradictions = self.decorrelate(S, innovation, row, r)
            used = used * kept
        # A count that is not used gets a noise of 1 and nothing else, so it has no effect.
        if self.structure.measurement_factor is not None:  # then that noise needs its own column
            top = xp.hstack(xp.zeros(ny, ny), top)
        top = used * top + xp.hstack(xp.diag(1 - used), xp.zeros(ny, top.shape[1] - ny))
        below = xp.hstack(xp.zeros(2 * n, top.shape[1] - L.shape[1]), xp.vstack(L, T))
        post, k = xp.lq(xp.vstack(top, below)), ny + n
        white = xp.solve_lower(post[:ny, :ny], used * innovation)
        state = Gaussian(mean + post[ny:k, :ny] @ white, post[ny:k, ny:k], True)
        loglik = self.log_density(white**2, xp.diagonal(post[:ny, :ny]) ** 2, used) + offset
        N = xp.lq(xp.hstack(post[k:, k:], *remainders)) if remainders else post[k:, k:]
        return (
            Correction(
                state, innovation, variance, loglik, contradictions, (), (expected, predicted)
            ),
            BackwardStep(post[k:, :ny] @ white, post[k:, ny:k], N),
        )

    def smooth(
        self, later: Any, filtered: Any, offset: Any, G: Any, N: Any
    ) -> tuple[Any, Gaussian]:
        """Backward step: from the smoothed ξ after a row, give that before it, and the state."""
        xp, (mu, C, _), (mean, L, _) = self.xp, self.unpack(later), self.unpack(filtered)
        G, N = xp.shaped(G, self.n), xp.lower(xp.shaped(N, self.n))
        earlier = Gaussian(offset + G @ mu, xp.lq(xp.hstack(N, G @ C)), True)
        return self.pack(earlier), Gaussian(mean + L @ mu, L @ C, True)

    def outputs(self, state: Gaussian, column: Any, p: Any) -> Any:
        """Give the means and the variances of all outputs, counted or not, on their scales."""
        xp = self.xp
        row = Row.of(column, xp.graph.nu, xp.graph.ny)
        row = row._replace(seen=xp.ones_like(row.seen))
        mean, HL, residuals = linearize(self.method, self.observation, state, row, p)
        return xp.vstack(mean, xp.sum_rows(xp.hstack(HL, *residuals) ** 2))

    def unpack(self, packed: Any) -> Gaussian:
        """Undo `pack`."""
        xp, n = self.xp, self.n
        return Gaussian(packed[:n, :], xp.lower(xp.shaped(packed[n:, :], n)), True)
