import ctypes
import itertools
import math

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ecoobs as eo
from ecoobs.graph.jit import agreement, engine, tiers
from ecoobs.graph.kernel import Kernel


@ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)
def other_exp(x):
    """The exp of another library, which rounds one result in about a hundred the other way."""
    value = float(ca.exp(x))
    return math.nextafter(value, 0) if math.isfinite(x) and hash(x) % 101 == 7 else value


@pytest.mark.parametrize("library", ["CasADi's", "another"])
def test_a_chaotic_survey_has_one_answer_before_and_after_compiling(use, monkeypatch, library):
    use("quick")
    if library == "another":
        address = ctypes.cast(other_exp, ctypes.c_void_p).value
        monkeypatch.setattr(agreement, "_static_functions", lambda: {"exp": address})
    compile_, compiled = tiers.Compiler._compile, []

    def record(self, tier):
        compile_(self, tier)
        compiled.append(self.program is not None)

    monkeypatch.setattr(tiers.Compiler, "_compile", record)
    monkeypatch.setattr(tiers.Compiler, "_break_even", lambda *_, **__: 5000)
    # Equal equations would share their kernels, so each case has a name of its own.
    N = "N" if library == "another" else "M"
    model = eo.Model.from_equations({N: f"{N}*exp(3*(1 - {N}/100))"}, dt=1)
    options = dict(noise=eo.Noise(0.05, 0.1), seed=1)
    first, *later = (eo.survey(model, range(2000), [50], **options).counts for _ in range(6))
    assert all(each.equals(first) for each in later)
    assert compiled and all(compiled) == (library == "CasADi's")


@pytest.mark.parametrize("ties", list(itertools.product([False, True], repeat=2)))
def test_machine_code_breaks_a_tie_of_zeros_as_the_interpreter_is_found_to(use, monkeypatch, ties):
    use("quick")
    monkeypatch.setattr(agreement, "negative_ties", lambda code: ties)
    x = ca.SX.sym("x", 2)
    rows = np.array([[-0.0, 0], [0, -0.0], [0, 0], [-0.0, -0.0], [-3, -3], [1, 2], [1, np.nan]])
    least, most = Kernel.of([x], [ca.fmin(x[0], x[1]), ca.fmax(x[0], x[1])]).sweep(rows)
    assert_array_equal(np.hstack([least, most]).T, [np.nanmin(rows, 1), np.nanmax(rows, 1)])
    for found in (least, most):
        assert np.signbit(found[:4, 0]).tolist() == [*ties, False, True]


@pytest.mark.parametrize("agree", [False, True])
def test_products_that_round_differently_are_never_interpreted_first(monkeypatch, agree):
    monkeypatch.delenv("ECOOBS_CC", raising=False)
    if not engine.available():
        pytest.skip("needs llvmlite")
    monkeypatch.setattr(agreement, "products_agree", lambda: agree)
    A, v = ca.MX.sym("A", 3, 3), ca.MX.sym("v", 3)
    inner = ca.Function("inner", [A, v], [A @ v])
    for result, has_products in [(inner(A, v), True), (ca.dot(v, v), True), (A * v[0], False)]:
        kernel = Kernel.of([A, v], [result])
        kernel(np.ones(9), np.ones(3))
        assert (kernel._scalar.program is not None) == (has_products and not agree)
