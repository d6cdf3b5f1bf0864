import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.low_rank import LowRank
from ecoobs.graph.matrix_backend import MatrixBackend

N = 19
RING = {f"x{i}": f"x{i}*(r - x{(i + 1) % N})" for i in range(N)}
CROWDED = {f"x{i}": f"r*x{(i + 1) % N}/(1 + {'+'.join(RING)})" for i in range(N)}


def backend(equations):
    return MatrixBackend(lower(eo.Model.from_equations(equations, {"r": 2})).graph)


def evaluate(symbol, results, value):
    kernel = Kernel.of([symbol], results)
    flat = kernel(value.T)
    assert kernel._scalar.program is not None
    return [a.reshape(b.shape, order="F") for a, b in zip(flat, results, strict=True)]


@pytest.mark.parametrize("dependent", [None, 11])
def test_whitening_by_blocks_inverts_the_cholesky_factor(use, dependent):
    use("quick")
    root, kept = np.random.default_rng(0).normal(size=(N, 2 * N)), np.arange(N) != dependent
    root[~kept] = root[2] - root[9]
    S, symbol = root @ root.T, ca.MX.sym("S", N, N)
    floor = None if dependent is None else 1e-10 * ca.diag(symbol)
    xp = backend(RING)
    results = [xp.whiten(symbol, floor), *xp.decorrelate(symbol, floor)[1:]]
    W, variances, found = evaluate(symbol, results, S)
    factor, expected = np.linalg.cholesky(S[np.ix_(kept, kept)]), np.zeros((N, N))
    expected[np.ix_(kept, kept)] = np.linalg.inv(factor)
    assert_allclose(W, expected, atol=1e-12)
    assert_allclose(variances[kept, 0], factor.diagonal() ** 2)
    assert (found[:, 0] == kept).all()


@pytest.mark.parametrize("equations", [RING, CROWDED])
def test_values_and_jacobians_are_those_of_the_graph(use, equations):
    use("quick")
    xp, X = backend(equations), ca.MX.sym("X", N, N)
    points = np.random.default_rng(0).uniform(size=(N, N))
    arguments = ca.MX(0, 1), ca.MX(2)
    value, A = xp.tangent("update", 0, X[:, 0], *arguments)
    results = [xp.values("update", 0, X, *arguments), value, A, xp.symmetric(X)]
    values, value, A, symmetric, shifted = evaluate(
        X, [*results, xp.plus_diagonal(X, X[:, 1])], points
    )
    assert_allclose(values.T, xp.graph.update.sweep(0, points.T, (), 2)[0])
    assert_allclose(value[:, 0], values[:, 0])
    model = eo.Model.from_equations(equations, {"r": 2})
    assert_allclose(A, model.linearize(points[:, 0]).A, atol=1e-14)
    assert_allclose(symmetric, (points + points.T) / 2)
    assert_allclose(shifted, points + np.diag(points[:, 1]))


def test_a_jacobian_with_totals_is_used_through_its_factors(use):
    use("quick")
    total, weighted = "+".join(RING), "+".join(f"{i}*x{i}" for i in range(N))
    equations = {name: f"r*{name}*exp(-({total})/20) + 9/({weighted})" for name in RING}
    equations["x0"] = f"({total})*x1"
    equations |= {f"y{i}": f"y{i}/2" for i in range(11)}
    X, points = ca.MX.sym("X", 30, 30), np.random.default_rng(0).uniform(size=(30, 30))
    _, F = backend(equations).tangent("update", 0, X[:, 0], ca.MX(0, 1), 2)
    assert isinstance(F, LowRank) and F.factors.U.shape[1] < 4
    scaled = X[:, 1] * (F.T * X[:, 2]).T
    assert isinstance(scaled, LowRank)
    found = evaluate(X, [F, F @ X @ F.T, F @ F, scaled @ X, F * X, 2 * F - X], points)
    A = eo.Model.from_equations(equations, {"r": 2}).linearize(points[:, 0]).A
    B = points[:, [1]] * A * points[:, 2]
    expected = [A, A @ points @ A.T, A @ A, B @ points, A * points, 2 * A - points]
    assert_allclose(found, expected, atol=1e-11)
