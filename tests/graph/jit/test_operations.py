import itertools

import casadi as ca
import numpy as np
import pytest
from flint import arb

from ecoobs.graph.jit import expressions
from ecoobs.graph.kernel import Kernel
from ecoobs.graph.verified.taylor import precision

UNARY = """NEG EXP LOG SQRT SQ TWICE SIN COS TAN ASIN ACOS ATAN NOT FLOOR CEIL FABS SIGN ERF INV
    SINH COSH TANH ASINH ACOSH ATANH LOG1P EXPM1"""
BINARY = """ADD SUB MUL DIV POW CONSTPOW LT LE EQ NE AND OR FMOD COPYSIGN IF_ELSE_ZERO FMIN FMAX
    ATAN2 HYPOT REMAINDER"""
SPECIAL = [0, 5e-324, 2e-308, 1e-160, 0.1, 0.5, 1, 1.5, 2, 3, 709.9, 745.1, 2**53, 1.7e308, np.inf]


def points():
    random = np.random.default_rng(0)
    special = [*SPECIAL, *(-float(each) for each in SPECIAL), np.nan]
    wide = random.normal(size=(1000, 2)) * 10 ** random.uniform(-20, 20, (1000, 2))
    return np.vstack(
        [list(itertools.product(special, special)), wide, random.normal(size=(999, 2))]
    )


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(np.signbit(found[found == 0]), np.signbit(expected[found == 0]))


def check(use, mode, x, results, rows):
    nothing = ca.SX.sym("nothing", 0)
    use("interpreted")
    (_, expected) = Kernel.of([nothing, x], [nothing, results]).sweep((), rows)
    use(mode)
    kernel = Kernel.of([nothing, x], [nothing, results])
    assert_same(kernel.sweep((), rows)[1], expected)
    assert_same(kernel.scan((), rows)[1], expected)
    assert kernel._lanes.program and kernel._scalar.program


@pytest.mark.parametrize("mode", ["quick", "optimized"])
def test_every_operation_and_its_derivatives_agree_with_the_interpreter(use, mode):
    x = ca.SX.sym("x", 2)
    values = ca.vertcat(
        *(ca.SX.unary(getattr(ca, f"OP_{name}"), x[0]) for name in UNARY.split()),
        *(ca.SX.binary(getattr(ca, f"OP_{name}"), x[0], x[1]) for name in BINARY.split()),
    )
    constants = ca.vertcat(x[0] + np.inf, ca.if_else(x[0], np.nan, 1), x[0] ** 0.5, 2 ** x[0], 7)
    choices = ca.vertcat(ca.if_else(x[0], x[1], -x[0]), ca.if_else(x[0] < x[1], x[0], x[1]))
    results = ca.vertcat(values, ca.vec(ca.jacobian(values, x)), constants, choices, x)
    check(use, mode, x, results, points())


@pytest.mark.parametrize("seed", range(4))
def test_random_graphs_agree_with_the_interpreter_when_cut_into_parts(use, monkeypatch, seed):
    monkeypatch.setattr(expressions, "_PART", 37)
    random, x = np.random.default_rng(seed), ca.SX.sym("x", 2)
    nodes = [x[0], x[1], ca.SX(0.3)]
    for _ in range(300):
        a, b = (nodes[i] for i in random.integers(len(nodes), size=2))
        name = random.choice([*UNARY.split(), *BINARY.split(), *["ADD", "MUL"] * 20])
        code = getattr(ca, f"OP_{name}")
        if random.random() < 0.2:
            nodes.append(ca.if_else(nodes[-1] < 0, a, b))
        elif name != "COPYSIGN":  # it would expose the sign of NaN, which is not defined
            nodes.append(
                ca.SX.unary(code, a) if name in UNARY.split() else ca.SX.binary(code, a, b)
            )
    check(use, "optimized" if seed % 2 else "quick", x, ca.vertcat(*nodes[::-3]), points())


@pytest.mark.parametrize("name", ["exp", "log"])
def test_vector_math_is_within_one_ulp(use, name):
    use("quick")
    random, x = np.random.default_rng(0), ca.SX.sym("x")
    kernel = Kernel.of([x], [getattr(ca, name)(x)], vector_math=True)
    exponents = np.append(random.uniform(-745, 709.7, 3000), random.normal(size=3000))
    arguments = exponents if name == "exp" else np.exp(exponents) * random.uniform(0.9, 1, 6000)
    found = kernel.sweep(arguments[:, None])[0][:, 0]
    with precision(120):
        errors = [
            float((getattr(arb(a), name)() - arb(b)) / arb(np.spacing(abs(b))))
            for a, b in zip(arguments.tolist(), found.tolist(), strict=True)
        ]
    assert np.abs(errors).max() < 1
    edges = np.array(
        [0, -0.0, 1, -1, 5e-324, 709.78, 709.79, -745.2, 1e308, -1e308, np.inf, -np.inf]
    )
    edges = np.append(edges, np.nan)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(edges)
    np.testing.assert_allclose(kernel.sweep(edges[:, None])[0][:, 0], expected, rtol=4e-16)


@pytest.mark.parametrize("mode", ["quick", "optimized"])
def test_vector_math_has_the_same_bits_in_the_interpreter(use, mode):
    random, x = np.random.default_rng(0), ca.SX.sym("x")
    # Each formula reduces its argument, and changes its power of 2 at these points.
    powers, halves = 2.0 ** np.arange(-1074, 1024), (np.arange(-1080, 1030) + 0.5) * np.log(2)
    breaks = np.concatenate([powers, powers * np.sqrt(0.5), halves])
    near = [np.nextafter(breaks, -np.inf), breaks, np.nextafter(breaks, np.inf)]
    rows = np.concatenate([points().ravel(), random.uniform(-750, 715, 3000), *near])[:, None]
    results, found = ca.vertcat(ca.exp(x), ca.log(x), ca.log(1 + ca.exp(-x)) - x), []
    for each in ("interpreted", mode):
        use(each)
        kernel = Kernel.of([x], [results], vector_math=True)
        found.append(kernel.sweep(rows)[0])
        assert (kernel._lanes.program is None) == (each == "interpreted")
    assert_same(*found)
