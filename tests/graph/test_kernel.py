import _thread
import functools
import gc
import multiprocessing
import signal
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ecoobs.graph.callback import Opaque
from ecoobs.graph.jit import engine, program, threads
from ecoobs.graph.kernel import Kernel

MODES = ["interpreted", "quick", "optimized"]
ROWS = np.random.default_rng(0).uniform(size=(2501, 4))


def make(vector_math=False):
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("p")
    return Kernel.of([x, u, p], [ca.exp(-p * x[::-1]) * u, ca.log(x[0] + u[1])], vector_math)


def step(x, u, p):
    return np.exp(-p * x[..., ::-1]) * u, np.log(x[..., :1] + u[..., 1:])


def reference(x, u, p):
    shape = np.broadcast_shapes((len(x), 1, 2), np.shape(u), np.shape(p))
    u, p, others = np.broadcast_to(u, shape), np.broadcast_to(p, shape), []
    for k in range(shape[1]):
        x, other = step(x, u[:, k], p[:, k])
        others.append(other)
    return x, np.stack(others, axis=1)


def assert_close(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert a.shape == b.shape
        assert_allclose(a, b, rtol=1e-12, atol=1e-14)


@pytest.fixture
def many_threads(monkeypatch):
    """Cut even a small batch into many tasks and slices."""
    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(program, "_WORTH_A_THREAD", 1e-9)
    monkeypatch.setattr(program, "_SLICE", 2e-7)


@pytest.mark.parametrize("mode", MODES)
def test_scan_and_sweep_read_any_strides_and_change_no_argument(use, mode):
    use(mode)
    kernel, start = make(), np.ones(2)
    for rows in (ROWS[::-1, 1:3], ROWS[:2, ::2], ROWS[:1, :2]):
        expected = [each[0] for each in reference(start[None], rows, 0.9)]
        assert_close(kernel.scan(start, rows, 0.9), expected)
        assert_close(kernel.sweep(rows, start, 2), step(rows, start, 2))
    assert (start == 1).all()
    last, others = kernel.scan(start, ROWS[:0, :2], 1)
    assert (last == 1).all() and others.shape == (0, 1)
    assert kernel.sweep(ROWS[:0, :2], start, 1)[0].shape == (0, 2)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("runs", "steps"), [(1, 5), (3, 7), (9, 4), (6, 1), (0, 3)])
def test_scan_batch_broadcasts_its_arguments(use, mode, runs, steps):
    use(mode)
    random, kernel = np.random.default_rng(0), make()
    x = random.uniform(size=(2, runs)).T
    for u_shape, p_shape in [
        ((steps, 2), (runs, 1, 1)),
        ((runs, steps, 2), (1,)),
        ((2,), (runs, steps, 1)),
        ((runs, 1, 2), (steps, 1)),
    ]:
        u, p = random.uniform(size=u_shape)[::-1], random.uniform(size=p_shape)
        assert_close(kernel.scan_batch(x, u, p), reference(x, u, p))


@pytest.mark.parametrize("vector_math", [False, True])
def test_a_run_has_the_same_bits_in_any_batch_on_any_threads(use, request, vector_math):
    x, u, p = ROWS[:43, :2], ROWS[:31, 2:], ROWS[:43, None, 3:]
    use("quick")
    expected = make(vector_math).scan_batch(x, u, p)
    request.getfixturevalue("many_threads")
    for mode in MODES:
        use(mode)
        kernel = make(vector_math)
        for picks in (np.arange(43), np.arange(43)[:4:-1], [17]):
            for a, b in zip(kernel.scan_batch(x[picks], u, p[picks]), expected, strict=True):
                assert_array_equal(a, b[picks])


@pytest.mark.parametrize(
    "step",
    [
        lambda x, u, p: p + u * (x - p),
        lambda x, u, p: ca.sin(x / p + u) * p,
        lambda x, u, p: ca.sqrt(x**2 + u),
        lambda x, u, p: 1 / (1 / x + u),
        lambda x, u, p: ca.vertcat(u[0] * x[0] ** x[1] + 1e-3, -3),
    ],
)
def test_a_recurrence_keeps_its_bits_once_the_interpreter_unrolls_it(use, step):
    use("interpreted")
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("p")
    kernel = Kernel.of([x, u, p], [step(x, u, p)] * 2)
    first, *_, last = (kernel.scan([0.3, 0.7], ROWS[:, :2], 1.1)[1] for _ in range(3))
    assert_array_equal(last, first)
    assert kernel._interpreter._unrolled.cache_info().currsize


@pytest.mark.parametrize("mode", MODES[:2])
def test_wrong_shapes_are_refused(use, mode):
    use(mode)
    kernel, x = make(), ROWS[:5, :2]
    for call in [
        lambda: kernel(x[0], x[0]),
        lambda: kernel.sweep(x, x[:4], 1),
        lambda: kernel.sweep(x, ROWS[:5], 1),
        lambda: kernel.scan(x[0], x, [1, 2]),
        lambda: kernel.scan_batch(x[0], x, 1),
        lambda: kernel.scan_batch(x, x, ROWS[:4, :1]),
        lambda: kernel.scan_batch(x, x, ROWS[:4, None, :1]),
        lambda: kernel.scan_batch(x, x),
    ]:
        with pytest.raises(ValueError, match="was given the shapes"):
            call()


def test_compiling_waits_until_it_pays(monkeypatch):
    monkeypatch.setenv("ECOOBS_CC", "no-such-compiler")
    if not engine.available():
        pytest.skip("needs llvmlite")
    kernel = make()
    kernel.scan([1, 1], ROWS[:, :2], 1)
    assert kernel._scalar.program is None
    kernel.scan([1, 1], np.broadcast_to([1.0, 1.0], (2_000_000, 2)), 1)
    assert kernel._scalar.program is not None


@pytest.mark.parametrize("cause", ["setting", "missing", "refused"])
def test_without_machine_code_the_interpreter_runs_silently(use, monkeypatch, capfd, cause):
    def refuse():
        raise OSError("cannot allocate executable memory")

    use("quick")
    monkeypatch.setattr(engine, "_llvm", functools.cache(engine._llvm.__wrapped__))
    if cause == "setting":
        monkeypatch.setenv("ECOOBS_CC", "none")
    elif cause == "missing":
        monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    else:
        monkeypatch.setattr("llvmlite.binding.check_jit_execution", refuse)
    kernel, x = make(vector_math=True), ROWS[:9, :2]
    assert_close(kernel.scan_batch(x, x, 1), reference(x, x, 1))
    assert kernel._lanes.program is None
    assert capfd.readouterr() == ("", "")


def test_a_call_to_python_stays_interpreted(use):
    use("quick")
    node, x = Opaque(np.cumsum, (4, 4)), ca.SX.sym("x", 4)
    assert_array_equal(Kernel.of([x], [node(x)]).sweep(ROWS[:9])[0], ROWS[:9].cumsum(axis=1))


def test_machine_code_is_freed_after_its_kernel(use):
    use("quick")
    kernel = make()
    kernel.sweep(ROWS[:, :2], [1, 1], 1)
    resources = engine._resources[weakref.ref(kernel._lanes.program._owners)]
    sweep_new_kernel(1)
    assert not any(each.closed for each in resources)
    del kernel
    gc.collect()
    sweep_new_kernel(1)
    assert all(each.closed for each in resources)


def test_ctrl_c_is_not_lost_while_machine_code_is_freed(use, monkeypatch):
    use("quick")
    sweep_new_kernel(1)
    engine_class = engine._llvm().ExecutionEngine
    close = engine_class.close

    def interrupted(self):
        signal.raise_signal(signal.SIGINT)
        close(self)

    kernel = make()
    kernel.sweep(ROWS[:, :2], [1, 1], 1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(engine_class, "close", interrupted)
        del kernel
        gc.collect()
        sweep_new_kernel(1)
    assert_close(sweep_new_kernel(2), step(ROWS[:, :2], ROWS[:, 2:], 2))


def sweep_new_kernel(p):
    return make().sweep(ROWS[:, :2], ROWS[:, 2:], p)


def test_threads_can_compile_at_once(use):
    use("quick")
    with ThreadPoolExecutor(4) as pool:
        for p, found in enumerate(pool.map(sweep_new_kernel, range(12))):
            assert_close(found, step(ROWS[:, :2], ROWS[:, 2:], p))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")  # threads left by other tests
def test_a_forked_process_can_compile_and_use_threads(use, many_threads):
    use("quick")
    expected = sweep_new_kernel(1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_close(pool.apply_async(sweep_new_kernel, [1]).get(60), expected)


@pytest.mark.parametrize("runs", [1, 16])
def test_ctrl_c_stops_an_endless_batch(use, monkeypatch, runs):
    use("quick")
    monkeypatch.setattr(threads, "cores", lambda: 2)
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    kernel, endless = Kernel.of([x, u], [ca.cos(x + u)]), np.broadcast_to(1.0, (10**13, 1))
    kernel.scan_batch(np.ones((runs, 1)), endless[:2])
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
        kernel.scan_batch(np.ones((runs, 1)), endless)
    for thread in threading.enumerate():
        if thread.name == "ecoobs":
            thread.join(30)
            assert not thread.is_alive()
