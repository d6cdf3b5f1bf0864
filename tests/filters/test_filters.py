import math

import control
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.filters.kalman import recursions

BAND = scipy.stats.norm.ppf(0.975)


def linear_case(n, dt, seed=0):
    random = np.random.default_rng(seed)
    A = random.normal(size=(n, n)) / np.sqrt(n) * 0.6 - (dt == 0) * 0.5 * np.eye(n)
    B, C = random.normal(size=(n, 1)), random.normal(size=(2, n))
    system = control.ss(A, B, C, [[0], [0.5]], dt, inputs="u", outputs=["a", "b"])
    times = np.array([0, 1, 2, 2, 3, 4, 5, 6.0]) if dt else np.array([0, 0.3, 1, 1, 1.1, 3, 3.5, 4])
    data = pd.DataFrame(random.normal(size=(8, 3)), times, ["a", "b", "u"])
    data.iloc[1, 0] = data.iloc[5, :2] = np.nan
    return system, data


def conditioned(system, data, mean, sd, q, r, upto):
    """Condition the joint Gaussian of all states on the first rows: no recursion is shared."""
    A, B, C, D, n = system.A, system.B, system.C, system.D, system.nstates
    u, means, factors = data["u"].to_numpy(), [mean], [np.eye(n, n * len(data)) * sd]
    for k, h in enumerate(np.diff(data.index), 1):
        if h == 0:
            F, push, Q = np.eye(n), 0, np.zeros((n, n))
        elif system.dt:
            F, push, Q = A, B[:, 0] * u[k - 1], q**2 * np.eye(n)
        else:
            ramp = np.block([[A, B, 0 * B], [np.zeros((2, n)), np.eye(2, k=1)]])
            F, G = np.hsplit(scipy.linalg.expm(ramp * h)[:n], [n])
            loan = scipy.linalg.expm(h * np.block([[-A, q**2 * np.eye(n)], [0 * A, A.T]]))
            push, Q = G @ [u[k - 1], (u[k] - u[k - 1]) / h], F @ loan[:n, n:]
        means.append(F @ means[-1] + push)
        factors.append(F @ factors[-1])
        factors[-1][:, k * n : (k + 1) * n] = np.linalg.cholesky(Q) if Q.any() else 0
    m, L, y = np.concatenate(means), np.vstack(factors), data[["a", "b"]].to_numpy().ravel()
    used = np.isfinite(y) & (np.arange(len(y)) < 2 * upto)
    H = np.kron(np.eye(len(data)), C)[used]
    expected = H @ m + np.outer(u, D).ravel()[used]
    S = H @ L @ L.T @ H.T + r**2 * np.eye(used.sum())
    K = np.linalg.solve(S, H @ L @ L.T).T
    variance = np.diag(L @ L.T - K @ S @ K.T).clip(0).reshape(-1, n)
    loglik = scipy.stats.multivariate_normal(expected, S).logpdf(y[used])
    return (m + K @ (y[used] - expected)).reshape(-1, n), np.sqrt(variance), loglik


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(
    ("n", "q", "r", "sd"),
    [
        (3, 0.3, 0.2, 1.5),
        (3, 0, 0.2, 1),
        (3, 0.3, 0.2, 0),
        (3, 0.3, 0, 1),
        (17, 0.3, 0.2, 1),
        (17, 0.3, 0, 0.5),
    ],
)
def test_both_filters_are_the_kalman_filter_on_a_linear_model(method, dt, n, q, r, sd):
    system, data = linear_case(n, dt)
    data = data if r else data[~data.index.duplicated()]
    start = np.linspace(-1, 1, n)
    options = dict(noise=eo.Noise(q, r, "linear"), initial=start, initial_sd=sd)
    smoothed = eo.estimate(system, data, method, **options)
    filtered = eo.estimate(system, data, method, smooth=False, **options)

    mean, spread, loglik = conditioned(system, data, start, sd, q, r, len(data))
    assert_allclose(smoothed.states, mean, atol=1e-7)
    assert_allclose(smoothed.upper - smoothed.states, BAND * spread, atol=1e-7)
    assert smoothed.loglik == filtered.loglik == pytest.approx(loglik, rel=1e-8)
    for k in range(len(data)):
        mean, spread, _ = conditioned(system, data, start, sd, q, r, k + 1)
        assert_allclose(filtered.states.iloc[k], mean[k], atol=1e-7)
        assert_allclose(filtered.lower.iloc[k], mean[k] - BAND * spread[k], atol=1e-7)


@pytest.mark.parametrize("n", [3, 17])
def test_the_smoother_is_the_same_in_pieces(monkeypatch, n):
    system, data = linear_case(n, 1)
    data = pd.concat([data] * 8).set_axis(np.arange(64.0))
    options = dict(noise=eo.Noise(0.3, 0.2, "linear"), initial=np.ones(n))
    whole = eo.estimate(system, data, **options)
    monkeypatch.setattr(recursions, "_HELD", 1)
    assert_allclose(eo.estimate(system, data, **options).upper, whole.upper, rtol=1e-12)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize(
    ("scale", "equation", "to"), [("log", "x^0.7", np.log), ("sqrt", "0.49*x", np.sqrt)]
)
def test_a_model_that_is_linear_on_its_scale_is_filtered_exactly(method, scale, equation, to):
    data = pd.DataFrame({"x": [900, 400, np.nan, 130, 70]})
    curved = eo.Model.from_equations({"x": equation}, dt=1)
    straight = eo.Model.from_equations({"x": "0.7*x"}, dt=1)
    ours = eo.estimate(
        curved, data, method, noise=eo.Noise(0.2, 0.3, scale), initial=[800], initial_sd=1
    )
    plain = eo.estimate(
        straight, to(data), noise=eo.Noise(0.2, 0.3, "linear"), initial=[to(800)], initial_sd=1
    )
    assert_allclose(to(ours.upper), plain.upper, rtol=1e-10)
    assert_allclose(ours.innovations, plain.innovations, atol=1e-10)
    assert ours.loglik == pytest.approx(plain.loglik)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_nonlinear_filters_agree_with_filterpy(method):
    kalman = pytest.importorskip("filterpy.kalman")
    plant = eo.models.prey_predator().discretize(0.5).observe("prey")
    noise = eo.Noise(0.01, 0.05, "linear")
    data = eo.survey(plant, np.arange(30) / 2, [1, 0.3], noise=noise).counts
    ours = eo.estimate(
        plant, data, method, smooth=False, noise=noise, initial=[1, 0.2], initial_sd=0.1
    )

    def f(x, dt=None):
        return plant.dynamics(0, x, [])

    if method == "ekf":
        peer = kalman.ExtendedKalmanFilter(2, 1)
    else:
        points = kalman.MerweScaledSigmaPoints(2, alpha=0.1, beta=2, kappa=1)
        peer = kalman.UnscentedKalmanFilter(2, 1, 0.5, lambda x: x[:1], f, points)
    peer.x, peer.P, peer.Q, peer.R = np.array([1, 0.2]), np.eye(2) / 100, np.eye(2) / 1e4, 0.05**2
    for k, y in enumerate(data.to_numpy()):
        if method == "ekf":
            peer.update(y, lambda x: np.eye(1, 2), lambda x: x[:1])
        else:  # FilterPy would reuse points that have not felt the process noise
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)
            peer.update(y)
        assert_allclose(ours.states.iloc[k], peer.x, rtol=1e-8)
        if method == "ekf":
            peer.F, ahead = eo.linearize(plant, at=peer.x).A, f(peer.x)
        peer.predict()
        peer.x = ahead if method == "ekf" else peer.x


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("scale", ["log", "sqrt", "linear"])
def test_with_no_noise_and_a_known_start_the_estimate_is_the_run(cycle, method, scale):
    times = np.array([0, 0.4, 2, 7, 7.5, 15])
    run = eo.simulate(cycle, times, 0, [30, 4])
    data = pd.DataFrame({"hare": run.states[0]}, times)
    found = eo.estimate(
        cycle.observe("hare"),
        data,
        method,
        noise=eo.Noise(0, 0, scale),
        initial=[30, 4],
        initial_sd=0,
    )
    assert_allclose(found.states.T, run.states, rtol=1e-6)
    assert_allclose(found.lower, found.upper)


def test_a_count_that_contradicts_certainty_is_reported(cycle):
    data = pd.DataFrame({"hare": [35, 50]})
    with pytest.warns(eo.EcoobsWarning, match="time 0 contradicts"):
        found = eo.estimate(
            cycle.observe("hare"), data, noise=eo.Noise(0.1, 0), initial=[30, 4], initial_sd=0
        )
    assert_allclose(found.states["hare"], [30, 50])
    assert found.loglik == -np.inf


@pytest.mark.parametrize("step", [None, 1])
def test_a_skipped_year_is_a_year_with_no_count(cycle, made, noise, step):
    model, blank = cycle.discretize(step, "rk4") if step else cycle, made.counts.copy()
    blank.loc[1910:1912] = np.nan
    full, skipped = (eo.estimate(model, d, noise=noise) for d in (blank, blank.dropna()))
    assert_allclose(skipped.upper, full.upper.loc[skipped.upper.index], rtol=1e-6)
    assert full.innovations.loc[1911].isna().all()


def test_a_missing_cell_skips_only_its_own_correction(cycle, made, noise):
    both = eo.estimate(cycle, made.counts.assign(lynx=np.nan), noise=noise)
    one = eo.estimate(cycle.observe("hare"), made.counts, noise=noise)
    assert_allclose(both.lower, one.lower, rtol=1e-12)


def test_an_output_at_zero_needs_no_logarithm_where_it_is_not_counted():
    plant = eo.models.reserve_fishery().observe("catch").expose("E")
    data = pd.DataFrame({"catch": [1.1, np.nan, 1.2], "E": [0.9, 0, 0.9]})
    found = eo.estimate(plant, data, noise=eo.Noise(0.05, 0.01))
    assert found.states["fished"][2] == pytest.approx(1.2 / 0.25 / 0.9, rel=0.02)


def test_a_stiff_flow_gets_short_steps():
    model = eo.Model.from_equations({"slow": "-0.1*slow", "fast": "500*(slow - fast)"})
    times = np.arange(4.0)
    data = pd.DataFrame({"slow": 10 * np.exp(-0.1 * times)}, times)
    found = eo.estimate(model.observe("slow"), data, noise=eo.Noise(0, 0.01), initial=[10, 3])
    assert_allclose(found.states["fast"].loc[1:], data["slow"].loc[1:] * 500 / 499.9, rtol=1e-5)


def test_an_untraced_function_gives_the_same_estimate(cycle, made, noise):
    def update(t, x, u, p):
        hare, lynx = float(x[0]), float(x[1])
        return [hare * (0.55 - 0.028 * lynx), lynx * (0.024 * hare - 0.8)]

    with pytest.warns(eo.EcoobsWarning):
        opaque = eo.Model(update, states=["hare", "lynx"]).observe("hare")
    data, options = made.counts[:5], dict(noise=noise, initial=[30, 8])
    assert_allclose(
        eo.estimate(opaque, data, **options).upper,
        eo.estimate(cycle.observe("hare"), data, **options).upper,
        rtol=1e-5,
    )


@pytest.mark.parametrize("scale", ["log", "sqrt", "linear"])
@pytest.mark.parametrize(("hares", "lynxes", "clock"), [(1e-6, 1e9, 365), (1e8, 1e-3, 0.01)])
def test_defaults_do_not_depend_on_units_or_order(cycle, made, scale, hares, lynxes, clock):
    p = cycle.params
    other = eo.Model.from_equations(
        {"lynx": "lynx*(d*hare - c)", "hare": "hare*(a - b*lynx)"},
        {k: v / clock for k, v in {**p, "b": p["b"] / lynxes, "d": p["d"] / hares}.items()},
    )
    data = made.counts[["hare"]]
    first, second = (
        eo.estimate(model.observe("hare").disturb(a=eo.Ramp()), counts, noise=eo.Noise(scale=scale))
        for model, counts in ((cycle, data), (other, (data * hares).set_axis(data.index * clock)))
    )
    assert_allclose(second.upper["lynx"] / lynxes, first.upper["lynx"], rtol=1e-3)
    assert_allclose(second.parameters_lower * clock, first.parameters_lower, rtol=1e-3)


def test_zeros_on_the_square_root_scale():
    plant = eo.models.flour_beetle().observe("adults")
    noise = eo.Noise({"larvae": 1.5, "pupae": 0.5, "adults": 0.8}, 0.1, "sqrt")
    made = eo.survey(plant, np.arange(0, 200, 2), [250, 0, 100], noise=noise)
    assert (made.counts["adults"] == 0).any()
    for method in ("ekf", "ukf"):
        found = eo.estimate(plant, made.counts, method, noise=noise, initial=[250, 0, 100])
        # A correlation would pass an estimate that is off by any factor.
        true, estimated = (np.sqrt(each.states["larvae"]) for each in (made, found))
        assert 1 - np.mean((estimated - true) ** 2) / np.var(true) > 0.9
        assert (
            made.states["larvae"].between(found.lower["larvae"], found.upper["larvae"]).mean()
            > 0.85
        )
        assert (found.lower >= 0).all(axis=None)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("dt", [0, 1])
def test_two_untraced_functions_of_one_size_stay_apart(method, dt):
    def estimate(exp):
        model = eo.Model(
            lambda t, x, u, p: [x[0] * exp(0.5 - x[0] / 200) - x[0] * (dt == 0)],
            lambda t, x, u, p: [0.2 * x[0] * exp(x[0] / 1000)],
            states=["N"],
            outputs=["y"],
            dt=dt,
        )
        counts = pd.DataFrame({"y": [15, 17, 19, 20]})
        return eo.estimate(model, counts, method, noise=eo.Noise(0.05, 0.1), initial_sd=0.3).states

    with pytest.warns(eo.EcoobsWarning):
        untraced = estimate(lambda x: math.exp(float(x)))
    assert_allclose(untraced, estimate(np.exp), rtol=1e-6)
