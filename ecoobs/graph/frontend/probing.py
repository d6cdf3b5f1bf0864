"""Checking a function, and its trace, by plain calls at test points."""

import contextlib
from collections.abc import Iterator

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, plural, quiet
from ecoobs.graph.frontend.call import Call, flatten
from ecoobs.graph.frontend.program import StraightLineProgram
from ecoobs.graph.kernel import Kernel

Sample = tuple[np.ndarray, np.ndarray]  # a point, and the function's value there
_COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
_MOST_THRESHOLDS = 30
_RTOL = 1e-8


def call_once(call: Call) -> None:
    """Call with numbers, so that what the function sets up on its first call holds no symbols."""
    next(_successful(call, _probes(call)), None)


def raising(error: Exception) -> str:
    """Give an exception as the reason why a function has no trace."""
    return f"on symbols it raises {type(error).__name__}: {error}"


def samples(call: Call, untraced: str = "") -> list[Sample]:
    """Evaluate the function at the probes that lie in its domain; refuse it if it is faulty."""
    found, failure = [], None
    for point in _probes(call):
        try:
            with quiet():
                found.append((point, call(point)))
        except ArgumentError:
            raise
        except Exception as error:
            failure = error
    if found or failure is None:
        return found
    # Every probe may just have missed a narrow domain, such as the years of a table.
    outside = (
        isinstance(failure, ValueError | ArithmeticError | LookupError | AssertionError)
        and not (isinstance(failure, KeyError) and all(isinstance(a, str) for a in failure.args))
        and raising(failure) != untraced
    )
    if outside and call.size is not None:
        return found
    hint = (
        " Declare its outputs with outputs=, so that it need not be tried out." if outside else ""
    )
    raise ArgumentError(
        f"The {call.role} raises {type(failure).__name__}: {failure}. It is called as "
        f"f(t, x, u, params), with {plural(call.nx, 'state')}, {plural(call.nu, 'input')} "
        f"and the parameters {list(call.params)}.{hint}"
    ) from failure


def fault_of(call: Call, program: StraightLineProgram, needs_slopes: bool) -> str | None:
    """Say why the program cannot stand for the function, if it cannot."""
    point = ca.SX.sym("point", call.length)
    value = program.run(dict(enumerate(ca.vertsplit(point))))
    varied = point[1 : 1 + call.nx + call.nu, 0]
    slopes = ca.jacobian(value, varied) if needs_slopes else ca.SX(value.numel(), 0)
    kernel = Kernel.of([point], [value, slopes])
    usual = samples(call)
    # Terms can cancel at a special point, which leaves only their rounding errors.
    floor = _RTOL * np.nan_to_num(np.abs(usual[0][1]), posinf=0) if usual else 0
    special = list(_successful(call, _special_probes(call, program)))
    for group, atol in ((usual, 0), (special, floor)):
        for probe, expected in group:
            (traced, jacobian), finite = kernel(probe), np.isfinite(expected)
            with np.errstate(invalid="ignore"):
                close = abs(traced - expected) <= atol + _RTOL * abs(expected)
            if not close[finite].all():
                return "its trace disagrees with its values"
            if finite.all() and np.isnan(jacobian).any():
                return "its trace has no slope at some points, as for a root of zero"
    return None


def _successful(call: Call, points: Iterator[np.ndarray]) -> Iterator[Sample]:
    for point in points:
        value = None
        with quiet(), contextlib.suppress(Exception):
            value = call(point)
        if value is not None:
            yield point, value


def _probes(call: Call) -> Iterator[np.ndarray]:
    """Give test points at a range of scales, the same ones every time."""
    random, values = np.random.default_rng(0), flatten(call.params, call.symbolic)
    for scale in (1, 0.1, 10, 1e-3, 1e3, 1e-6, 1e6):
        yield np.append(scale * random.uniform(0.5, 1.5, 1 + call.nx + call.nu), values)


def _special_probes(call: Call, program: StraightLineProgram) -> Iterator[np.ndarray]:
    """Give the points that random ones miss: zeros, and those at and between the thresholds."""
    usual, end = list(_probes(call)), 1 + call.nx + call.nu
    base = usual[0]
    yield _changed(base, slice(end), 0)
    if call.nu:
        yield _changed(base, slice(1 + call.nx, end), 0)
    found = _thresholds(program, dict(enumerate(base[end:], end)))
    thresholds = np.unique(found)[:_MOST_THRESHOLDS]
    for threshold in (*thresholds, *(thresholds[1:] + thresholds[:-1]) / 2):
        yield from (_changed(each, slice(1), threshold) for each in usual)
        yield _changed(base, slice(1, end), threshold * (0.99 + base[1:end] / 100))


def _changed(point: np.ndarray, part: slice, values: float | np.ndarray) -> np.ndarray:
    point = point.copy()
    point[part] = values
    return point


def _thresholds(program: StraightLineProgram, parameters: dict[int, float]) -> list[float]:
    """Give the finite constants and parameters that something is compared with."""
    compared = [
        program.steps[i] for op, *sides in program.steps if op in _COMPARISONS for i in sides
    ]
    constants = [step[1] for step in compared if step[0] == "constant"]
    values = [parameters.get(step[1], np.nan) for step in compared if step[0] == "variable"]
    return [threshold for threshold in constants + values if np.isfinite(threshold)]
