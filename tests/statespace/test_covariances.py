import control
import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy import stats

import ecoobs as eo

A, C = np.array([[0.8, 0.2], [-0.3, 0.7]]), np.array([[1, 0], [1, 1.0]])
Q, R = np.array([[0.09, -0.05], [-0.05, 0.04]]), np.array([[0.2, 0.2], [0.2, 0.3]])
PLANT = eo.Model.from_equations({"a": "0.8*a + 0.2*b", "b": "-0.3*a + 0.7*b"}, dt=1)
PLANT, NOISE = PLANT.observe("a", total="a + b"), eo.Noise(Q, R, "linear")
START = dict(initial=[0, 0], initial_sd=1)


def test_a_survey_has_the_covariances():
    made = eo.survey(PLANT, range(20_000), [0, 0], noise=NOISE)
    x = made.states.to_numpy()
    assert_allclose(np.cov((x[1:] - x[:-1] @ A.T).T), Q, rtol=0.04)
    assert_allclose(np.cov((made.counts.to_numpy() - x @ C.T).T), R, rtol=0.04)


@pytest.mark.parametrize("method", ["ekf", "ukf", "iterated", "particle"])
def test_every_method_is_the_kalman_smoother(method):
    counts = eo.survey(PLANT, range(20), [0, 0], noise=NOISE, missing=0.2).counts
    peer, means, covariances, loglik = KalmanFilter(2, 2), [], [], 0
    peer.F, peer.Q, peer.x = A, Q, np.zeros(2)
    for y in counts.to_numpy():
        if (seen := ~np.isnan(y)).any():
            H, own, peer.dim_z = C[seen], R[np.ix_(seen, seen)], seen.sum()
            loglik += stats.multivariate_normal(H @ peer.x, H @ peer.P @ H.T + own).logpdf(y[seen])
            peer.update(y[seen], own, H)
        means.append(peer.x.copy())
        covariances.append(peer.P.copy())
        peer.predict()
    mean, P, _, _ = peer.rts_smoother(np.array(means), np.array(covariances))
    found = eo.estimate(PLANT, counts, method, noise=NOISE, particles=50_000, **START)
    tolerance = 0.1 if method == "particle" else 1e-8
    assert found.loglik == pytest.approx(loglik, abs=tolerance)
    assert_allclose(
        found.upper, mean + stats.norm.ppf(0.975) * P.diagonal(0, 1, 2) ** 0.5, atol=tolerance
    )


def test_an_observer_has_the_steady_kalman_gain():
    named = pd.DataFrame(Q, ["a", "b"], ["a", "b"]).loc[["b", "a"], ["b", "a"]]
    found = eo.observer(PLANT, [0, 0], noise=eo.Noise(named, R, "linear"))
    assert_allclose(found.gain, control.dlqe(A, np.eye(2), C, Q, R)[0])


@pytest.mark.parametrize("method", ["ekf", "mhe"])
def test_a_block_is_the_filter(method):
    counts = eo.survey(PLANT, range(12), [0, 0], noise=NOISE).counts
    block = eo.estimator(PLANT, noise=NOISE, method=method, form="filter", **START)
    run = eo.simulate(block, counts.index, counts.T.to_numpy(), {})
    wanted = eo.estimate(PLANT, counts, noise=NOISE, smooth=False, **START)
    assert_allclose(run.y.T, wanted.states, atol=1e-7)


def test_a_block_for_a_flow_settles_at_the_steady_covariance():
    flow = control.ss(A - np.eye(2), np.zeros((2, 1)), C, 0)
    block = eo.estimator(flow, noise=NOISE, **START)
    moved = eo.simulate(block, [0, 80], 0, {}).x[2:, -1]
    _, P, _ = control.lqe(flow.A, np.eye(2), C, Q, R)
    assert_allclose(moved, (P - np.eye(2))[np.triu_indices(2)], atol=1e-7)


def test_a_fit_keeps_the_correlations():
    counts = eo.survey(PLANT, range(600), [0, 0], noise=NOISE).counts
    fit = eo.fit(PLANT, counts, noise=eo.Noise(4 * Q, R / 4, "linear"), starts=1, **START)
    assert_allclose(fit.noise.process, Q, rtol=0.3)
    assert_allclose(fit.noise.measurement, R, rtol=0.3)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 2], [2, 1]], "negative variance"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([0.1, 0.2], "square covariance matrix"),
        (np.eye(3), "is 3 by 3, but needs a row and a column for each of a and b"),
    ],
)
def test_an_impossible_matrix_is_refused(matrix, message):
    with pytest.raises(eo.EcoobsError, match=message):
        eo.survey(PLANT, range(3), [0, 0], noise=eo.Noise(matrix, 1, "linear"))
