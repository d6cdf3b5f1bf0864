import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ecoobs.graph.jit import agreement
from ecoobs.graph.kernel import Kernel


def check(use, symbols, results, compiled=True):
    random = np.random.default_rng(0)
    rows = [random.normal(size=(3, each.nnz())) for each in symbols]
    rows[0][2, 0] = np.inf  # a structural zero must not turn it into NaN
    use("interpreted")
    expected = Kernel.of(symbols, results).sweep(*rows)
    use("quick")
    kernel = Kernel.of(symbols, results)
    for a, b in zip(kernel.sweep(*rows), expected, strict=True):
        if agreement.products_agree():
            assert_array_equal(a, b)
        else:  # CasADi's own compiler has fused multiplications with additions
            assert_allclose(a, b, rtol=1e-9, atol=1e-12)
    assert (kernel._scalar.program is not None) == compiled


def symbol(random, rows, columns, density):
    i, j = np.nonzero(random.random((rows, columns)) < density)
    i, j = np.append(i, 0), np.append(j, 0)
    return ca.MX.sym("matrix", ca.Sparsity.triplet(rows, columns, i.tolist(), j.tolist()))


@pytest.mark.parametrize("shape", [(1, 40, 9), (5, 7, 3), (9, 1, 13), (19, 11, 1), (21, 17, 18)])
@pytest.mark.parametrize("densities", [(1, 1), (1, 0.3), (0.3, 1), (0.05, 1), (0.4, 0.4)])
def test_products_and_their_gradients_agree_with_the_interpreter(use, shape, densities):
    random, (m, k, n) = np.random.default_rng(0), shape
    X, Y = symbol(random, m, k, densities[0]), symbol(random, k, n, densities[1])
    Z = ca.MX.sym("Z", m, n)
    products = [X @ Y, ca.mac(X, Y, Z), Y.T @ X.T, X.T @ Z, Z[::-1, :] @ Y.T]
    cost = sum(ca.sumsqr(each) for each in products)
    check(use, [X, Y, Z], [*products, cost, ca.gradient(cost, X), ca.gradient(cost, Y)])


def test_rearrangements_calls_and_their_gradients_agree_with_the_interpreter(use):
    A, v, x = ca.MX.sym("A", 9, 9), ca.MX.sym("v", 9), ca.SX.sym("x", 9)
    inner = ca.Function("inner", [x], [ca.sin(x) * x[0], ca.diag(x)])
    outer = ca.Function("outer", [v], [inner(2 * v)[1] @ v])
    assigned = ca.MX(A)
    assigned[2:5, 1] = v[:3]
    results = [
        ca.vertcat(A, v.T)[1:8:2, ::-2],
        ca.horzcat(A, ca.diag(v), ca.MX(9, 2)).T,
        ca.diagcat(A, v),
        ca.exp(v * A) / v[3] - ca.DM(np.arange(81).reshape(9, 9)),
        ca.if_else(v[0] > 0, A, ca.MX.eye(9)),
        ca.tril2symm(ca.tril(A)),
        A.nz[[3, 3, 80, 0, 3]],
        ca.sum1(A) + ca.sum2(A).T + ca.diag(A).T,
        ca.vertsplit(v, [0, 2, 9])[1] ** 3,
        inner.map(9)(A)[0],
        outer(A[:, 2]),
        assigned,
        ca.MX(0, 1),
        v,
    ]
    cost = sum(ca.sumsqr(each) for each in results)
    check(use, [A, v], [*results, ca.mmax(A), ca.gradient(cost, A), ca.gradient(cost, v)])


def test_an_unknown_operation_stays_interpreted(use):
    A = ca.MX.sym("A", 3, 3)
    check(use, [A], [ca.norm_1(A) * A], compiled=False)


@pytest.mark.parametrize("mode", ["interpreted", "optimized"])
def test_recurrences_of_matrices(use, mode):
    use(mode)
    random = np.random.default_rng(0)
    carry, A, q = ca.MX.sym("carry", 100), ca.MX.sym("A", 10, 10), ca.MX.sym("q")
    P = ca.reshape(carry, 10, 10)
    kernel = Kernel.of([carry, A, q], [A @ P @ A.T + q, P[0, 0]])
    matrices, noise = random.normal(size=(5, 10, 10)) / 4, random.uniform(size=(7, 1))
    expected = np.tile(np.eye(10), (5, 1, 1))
    for level in noise:
        corner, expected = expected[:, 0, 0], matrices @ expected @ matrices.mT + level
    start, flat = np.tile(np.eye(10).ravel(), (5, 1)), matrices.mT.reshape(5, 1, 100)
    last, corners = kernel.scan_batch(start, flat, noise)
    assert_allclose(last, expected.reshape(5, 100), atol=1e-12)
    assert_allclose(corners[:, -1, 0], corner)
    assert_array_equal(kernel.scan(start[3], flat[3, 0], noise)[0], last[3])
