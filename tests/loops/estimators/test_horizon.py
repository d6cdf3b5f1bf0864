"""The moving-horizon estimator against a plain Kalman filter, and SciPy's constrained solvers."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ecoobs as eo

A = np.array([[0.9, 0.3, 0], [-0.2, 0.8, 0.1], [0, 0, 1]])
B, C, D = np.array([[0], [1], [0]]), np.array([[1, 0, 0], [0, 1, 1]]), np.array([[0], [0.5]])
LINEAR, SD = control.ss(A, B, C, D, 1, states=["a", "b", "c"]), np.array([0.3, 0.1, 0])
OPTIONS = dict(
    noise=eo.Noise(dict(zip("abc", SD, strict=True)), 0.2, "linear"),
    initial=[0, 0, 0],
    initial_sd=2,
    method="mhe",
)
SIGNALS = np.random.default_rng(0).normal(size=(3, 14))
SIGNALS[0, [0, 5, 6]] = SIGNALS[1, [6, 9]] = np.nan
RICKER = eo.Model.from_equations({"N": "N*exp(r*(1 - N/K))"}, {"r": 1.5, "K": 10}, dt=1)


def run(block, signals):
    x, estimates = block.initial_state, []
    for t, u in enumerate(np.atleast_2d(signals).T):
        estimates.append(block.output(t, x, u))
        x = block.dynamics(t, x, u)
    return np.array(estimates)


def kalman(estimates=None):
    """Give the predicted moments and the filtered mean. Other `estimates` may replace the last."""
    m, P = np.zeros(3), 4 * np.eye(3)
    for k, (*y, u) in enumerate(SIGNALS.T):
        seen = ~np.isnan(y)
        H = C[seen]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.04 * np.eye(len(H)))
        filtered = m + K @ (y - C @ m - D @ [u])[seen] if estimates is None else estimates[k]
        yield m, P, filtered
        m, P = A @ filtered + B @ [u], A @ (P - K @ H @ P) @ A.T + np.diag(SD**2)


@pytest.mark.parametrize("horizon", [1, 4, 20])
def test_with_no_active_bound_it_is_the_kalman_filter(horizon):
    predicted, _, filtered = zip(*kalman(), strict=True)
    for form, wanted in (("predictor", predicted), ("filter", filtered)):
        block = eo.estimator(LINEAR, horizon=horizon, bounds={"a": (-9, 9)}, form=form, **OPTIONS)
        assert_allclose(run(pickle.loads(pickle.dumps(block)), SIGNALS), wanted, atol=1e-10)


def test_with_active_bounds_it_solves_the_quadratic_program():
    low, high, horizon = np.array([0, -np.inf, -0.1]), np.array([np.inf, np.inf, 0.1]), 3
    bounds = {"a": (0, None), "c": (-0.1, 0.1)}
    found = run(
        eo.estimator(LINEAR, horizon=horizon, bounds=bounds, form="filter", **OPTIONS), SIGNALS
    )
    arrivals = list(kalman(found))
    for k in range(14):
        first = max(0, k - horizon)
        (m, P, _), (*y, u) = arrivals[first], SIGNALS[:, first : k + 1]

        def path(w, m=m, P=P, u=u):
            first, *later = w.reshape(-1, 3)
            x = [m + np.linalg.cholesky(P) @ first]
            for noise, each in zip(later, u, strict=False):
                x.append(A @ x[-1] + B @ [each] + SD * noise)
            return np.array(x)

        def cost(w, y=y, u=u, path=path):
            return (w @ w + np.nansum((y - C @ path(w).T - D @ [u]) ** 2) / 0.04) / 100

        def room(w, path=path):
            return np.append((path(w) - low)[:, [0, 2]], (high - path(w))[:, 2])

        best = optimize.minimize(
            cost, np.zeros(3 * len(u)), constraints=dict(type="ineq", fun=room), tol=1e-13
        )
        assert_allclose(found[k], path(best.x)[-1], atol=1e-5)
    assert ((low <= found) & (found <= high)).all()
    assert (found[:, 0] < 1e-9).sum() > 2


@pytest.mark.parametrize(
    ("error", "density"),
    [
        (0.3, lambda y, N: stats.norm.logpdf(np.log(y / N), scale=0.3)),
        (eo.Poisson(), stats.poisson.logpmf),
    ],
)
def test_a_nonlinear_window_has_the_most_probable_path(error, density):
    counts = np.array([3, 14, np.nan, 16, 5, 19])

    def cost(z):
        noises = (z[1:] - z[:-1] - 1.5 * (1 - np.exp(z[:-1]) / 10)) / 0.2
        return (
            (z[0] - np.log(5)) ** 2 / 2
            + noises @ noises / 2
            - np.nansum(density(counts, np.exp(z)))
        )

    options = dict(noise=eo.Noise(0.2, error), initial=[5], initial_sd=1, form="filter")
    for high in (100, 12, 11):
        block = eo.estimator(RICKER, method="mhe", horizon=5, bounds={"N": (0, high)}, **options)
        best = optimize.minimize(cost, np.full(6, 2.0), bounds=[(0, np.log(high))] * 6, tol=1e-14)
        assert run(block, counts)[-1] == pytest.approx(np.exp(best.x[-1]), rel=1e-5)


def test_it_runs_in_a_loop_on_an_exact_map():
    plant = eo.models.reserve_fishery().observe("fished").expose("E").discretize(1, "exact")
    block = eo.estimator(plant, noise=eo.Noise(0.1, 0.1), method="mhe", horizon=3, form="filter")
    rule = control.ss([], [], [], 0.2, None, inputs="fished_hat", outputs="E")
    loop = eo.monitor(plant, block, rule)
    fast = eo.simulate(loop, np.arange(300), 0, [[1, 1], {}])
    assert_allclose(fast.outputs["reserve_hat"][-1], fast.states["reserve"][-1], rtol=1e-6)
    plain = control.input_output_response(loop, np.arange(6), 0, fast.x[:, 0])
    assert_allclose(plain.y, fast.y[:, :6], rtol=1e-9)


@pytest.mark.parametrize("steps", [4, 20_000], ids=["interpreted", "compiled"])
def test_a_solve_that_fails_stops_the_run(steps):
    doubling = eo.Model.from_equations({"N": "2*N"}, dt=1)
    block = eo.estimator(
        doubling, noise=eo.Noise(0, 0.1), initial=[1], method="mhe", bounds={"N": (1, 3)}
    )
    with pytest.raises(eo.EcoobsError, match="t = 3.*no course .* within its bounds"):
        eo.simulate(block, np.arange(steps), 2)
    with pytest.raises(eo.EcoobsError, match="within its bounds"):
        control.input_output_response(block, np.arange(4), 2, block.initial_state)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(horizon=0), "horizon"),
        (dict(horizon=2.5), "whole"),
        (dict(horizon=900), "limit is 2,000"),
        (dict(bounds={"n": (0, 1)}), "Did you mean 'N'"),
        (dict(bounds={"N": 5}), r"\(low, high\)"),
        (dict(bounds={"N": (5, 1)}), "from 5 down to 1"),
        (dict(bounds={"N": (np.nan, 1)}), "A bound of N"),
        (dict(bounds={"N": (-2, -1)}), "log scale cannot hold"),
        (dict(bounds=(0, 1)), "dict"),
        (dict(noise=eo.Noise(0.1, 0)), "needs some measurement noise"),
        (dict(method="ekf", horizon=3), 'belong to method="mhe"'),
        (dict(plant=eo.models.reserve_fishery()), "needs a map"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.estimator(**dict(plant=RICKER, noise=eo.Noise(0.1, 0.1), method="mhe") | options)


@pytest.mark.parametrize("method", ["ekf", "ukf", "mhe"])
def test_a_prior_a_million_times_wider_than_a_count_gives_the_regression(method):
    trend = eo.Model.from_equations({"a": "a + b", "b": "b"}, dt=1).observe("a")
    t = np.arange(200.0)
    y = 3 + 0.02 * t + np.random.default_rng(3).normal(0, 0.01, 200)
    given = dict(noise=eo.Noise(0, 0.01, "linear"), initial=[0, 0], method=method, form="filter")
    run = eo.simulate(eo.estimator(trend, initial_sd=1e4, **given), t, y)
    assert run.outputs["a_hat"][-1] == pytest.approx(np.polyval(np.polyfit(t, y, 1), 199), abs=1e-6)
    with pytest.warns(eo.EcoobsWarning, match="smaller initial_sd"):
        eo.estimator(trend, initial_sd=1e7, **given)


def test_python_control_is_not_handed_the_nan_of_a_start_at_zero():
    plant = eo.Model.from_equations({"N": "N*exp(0.4*(1 - N/100))"}, dt=1)
    block = eo.estimator(plant, noise=eo.Noise(0.1, 0.1), method="mhe", horizon=2)
    with pytest.raises(eo.EcoobsError, match="N_hat = 0"):
        control.input_output_response(block, np.arange(3), 70)


def test_the_longest_horizon_that_a_refusal_names_is_taken():
    plant = eo.Model.from_equations({"N": "0.5*N + 2"}, dt=1)
    options = dict(noise=eo.Noise(0.1, 0.1), method="mhe")
    with pytest.raises(eo.EcoobsError, match="horizon can be at most 399, not 400"):
        eo.estimator(plant, horizon=400, **options)
    assert eo.monitor(plant, eo.estimator(plant, horizon=399, **options)).nstates == 1999
