"""The same work as a practised user would write it without ecoobs, with hand-made Jacobians."""

import math

import control
import numpy as np
from scipy import integrate, optimize

STEP = 0.1  # of the Euler map of the chain, for the filters
COUNTED = [0, 2]


def chain(x):
    """Give the rates of the four-level chain."""
    resource, producer, user, predator = x[0], x[1], x[2], x[3]
    return (
        2.1 - 0.2 * resource * producer + 0.08 * producer,
        producer * (-0.4 + 0.168 * resource),
        user * (0.25 + 0.7 * producer - 0.1 * user - 0.4 * predator),
        predator * (-0.1 + 0.36 * user - 0.5 * predator),
    )


def chain_slopes(x):
    """Give their Jacobian."""
    resource, producer, user, predator = x[0], x[1], x[2], x[3]
    return (
        (-0.2 * producer, 0.08 - 0.2 * resource, 0.0, 0.0),
        (0.168 * producer, -0.4 + 0.168 * resource, 0.0, 0.0),
        (0.0, 0.7 * user, 0.25 + 0.7 * producer - 0.2 * user - 0.4 * predator, -0.4 * user),
        (0.0, 0.0, 0.36 * predator, -0.1 + 0.36 * user - predator),
    )


def leslie(x, matrix=np.array([[0, 6, 10], [0.8, 0, 0], [0, 0.9, 0]])):  # noqa: B008
    """Give the next state of the three age classes."""
    return matrix @ x / (1 + 0.05 * x.sum())


def two_blocks(update, counted, K, dt):
    """Wire a plant and its observer in python-control."""
    n, names = len(K), [f"y{i}" for i in counted]
    plant = control.nlsys(
        lambda t, x, u, p: update(x),
        lambda t, x, u, p: x[counted],
        states=n,
        inputs=0,
        outputs=names,
        dt=dt,
    )
    observer = control.nlsys(
        lambda t, z, y, p: update(z) + K @ (y - z[counted]),
        states=n,
        inputs=names,
        outputs=n,
        dt=dt,
    )
    return control.interconnect(
        [plant, observer], inputs=[], outputs=names + observer.output_labels
    )


def response(loop, times, start, **tolerances):
    """Run that loop."""
    options = {"solve_ivp_kwargs": tolerances} if tolerances else {}
    return control.input_output_response(loop, times, 0, start, **options).x


def lsoda(K, times, start, **tolerances):
    """Run the chain and its observer as one function."""

    def rates(t, both):
        x, z = both[:4], both[4:]
        return np.concatenate([chain(x), chain(z) + K @ (x - z)[COUNTED]])

    return integrate.solve_ivp(rates, times[[0, -1]], start, "LSODA", times, **tolerances).y


def filterpy_ekf(advance, slopes, H, counts, start, sd, process, measurement):
    """Give the filtered means of FilterPy's EKF."""
    from filterpy.kalman import ExtendedKalmanFilter

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.F, self.x = slopes(self.x), advance(self.x)

    ekf, means = Filter(*H.shape[::-1]), np.empty((len(counts), len(start)))
    ekf.x, ekf.P, ekf.Q, ekf.R = (
        start.copy(),
        ekf.P * sd**2,
        ekf.Q * process**2,
        ekf.R * measurement**2,
    )
    for k, y in enumerate(counts):
        if k:
            ekf.predict()
        ekf.update(y, lambda x: H, lambda x: H @ x)
        means[k] = ekf.x
    return means


def filterpy_chain():
    """Give FilterPy's EKF of the chain's map."""
    identity = np.eye(4)
    return lambda *arguments: filterpy_ekf(
        lambda x: x + STEP * np.array(chain(x)),
        lambda x: identity + STEP * np.array(chain_slopes(x)),
        identity[COUNTED],
        *arguments,
    )


def filterpy_ages(n, c, counted):
    """Give FilterPy's EKF of a Leslie model of n classes."""
    L = np.diag(np.full(n - 1, 0.95), -1)
    L[0, 1:] = 0.9

    def advance(x):
        return L @ x / (1 + c * x.sum())

    def slopes(x):
        return (L - c * advance(x)[:, None]) / (1 + c * x.sum())

    return lambda *arguments: filterpy_ekf(advance, slopes, np.eye(n)[counted], *arguments)


def dynamax_chain():
    """Give dynamax's, compiled by JAX in double precision."""
    import jax
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def run(counts, start, sd, process, measurement):
        params = ParamsNLGSSM(
            start,
            sd**2 * np.eye(4),
            lambda x: x + STEP * jax.numpy.array(chain(x)),
            process**2 * np.eye(4),
            lambda x: x[np.array(COUNTED)],
            measurement**2 * np.eye(2),
        )
        return extended_kalman_filter(params, counts).filtered_means

    return lambda *arguments: np.asarray(run(*arguments))


def numba_chain(likelihood=False):
    """Give a kernel written for this one model. It returns the means, or the log-likelihood."""
    import numba

    rates, slopes = numba.njit(chain), numba.njit(chain_slopes)

    @numba.njit
    def run(counts, start, sd, process, measurement):
        x, P, FP, row = start.copy(), np.eye(4) * sd**2, np.empty((4, 4)), np.empty(4)
        means, loglik = np.empty((0 if likelihood else len(counts), 4)), 0.0
        for k in range(len(counts)):
            if k:
                f, A = rates(x), slopes(x)
                for i, j in np.ndindex(4, 4):
                    FP[i, j] = P[i, j]
                    for m in range(4):
                        FP[i, j] += STEP * A[i][m] * P[m, j]
                for i, j in np.ndindex(4, 4):
                    P[i, j] = FP[i, j] + (i == j) * process**2
                    for m in range(4):
                        P[i, j] += STEP * FP[i, m] * A[j][m]
                for i in range(4):
                    x[i] += STEP * f[i]
            for output, seen in enumerate((0, 2)):
                row[:] = P[seen]
                weight, miss = 1 / (row[seen] + measurement**2), counts[k, output] - x[seen]
                for i in range(4):
                    x[i] += row[i] * weight * miss
                    for j in range(4):
                        P[i, j] -= row[i] * row[j] * weight
                if likelihood:
                    loglik += (np.log(weight / (2 * np.pi)) - weight * miss**2) / 2
            if not likelihood:
                means[k] = x
        return means, loglik

    return lambda *arguments: run(*arguments)[likelihood]


def pvtol_loop(traceable=False):
    """Give python-control's planar aircraft under LQR, and its thrust.

    Its `math.sin` could be traced, so its angle is made a plain float unless it is `traceable`.
    """
    m, J, r, g, c = 4.0, 0.0475, 0.25, 9.8, 0.05

    def update(t, x, u, params):
        _, _, theta, xdot, ydot, thetadot = x
        F2 = np.clip(u[1], 0, 1.5 * m * g)
        F1 = np.clip(u[0], -0.1 * F2, 0.1 * F2)
        theta = theta if traceable else float(theta)
        sin, cos = math.sin(theta), math.cos(theta)
        xddot = (F1 * cos - F2 * sin - c * xdot) / m
        yddot = (F1 * sin + F2 * cos - m * g - c * ydot) / m
        return np.array([xdot, ydot, thetadot, xddot, yddot, r * F1 / J])

    names, hover = ["x", "y", "theta", "xdot", "ydot", "thetadot"], np.array([0, m * g])
    plant = control.nlsys(update, states=names, outputs=names, inputs=["F1", "F2"])
    weights = np.diag([100, 10, 36 / np.pi, 0, 0, 0]), np.diag([10, 1])
    K, _, _ = control.lqr(plant.linearize(np.zeros(6), hover), *weights)
    return control.create_statefbk_iosystem(plant, K)[1], hover


def fitted_cycle(counts, rough, substeps=4):
    """Maximise a NumPy EKF's likelihood of hare and lynx, over a, b, c, d and four noises."""
    logs, identity, h = np.log(counts), np.eye(2), 1 / substeps

    def cost(point):
        a, b, c, d, *sd = np.exp(point)
        Q, R = np.diag(np.square(sd[:2])), np.diag(np.square(sd[2:]))

        def rates(belief):  # a row for the mean of the logarithms, two for their covariance
            hare, lynx = np.exp(belief[0])
            AP = np.array([[0, -b * lynx], [d * hare, 0]]) @ belief[1:]
            return np.vstack([[a - b * lynx, d * hare - c], AP + AP.T + Q])

        belief, total = np.vstack([logs[0], identity]), 0
        for k, y in enumerate(logs):
            for _ in range(substeps if k else 0):
                k1 = rates(belief)
                k2 = rates(belief + h / 2 * k1)
                k3 = rates(belief + h / 2 * k2)
                belief = belief + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(belief + h * k3))
            mean, P = belief[0], belief[1:]
            inverse, miss = np.linalg.inv(P + R), y - mean
            total += (miss @ inverse @ miss - np.linalg.slogdet(inverse / (2 * np.pi))[1]) / 2
            belief = np.vstack([mean + P @ inverse @ miss, P - P @ inverse @ P])
        return total

    with np.errstate(all="ignore"):
        return -optimize.minimize(cost, np.log(rough), method="L-BFGS-B").fun
