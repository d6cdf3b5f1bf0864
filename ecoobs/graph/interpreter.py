"""A CasADi function on NumPy's memory, in CasADi's own virtual machine."""

import functools
import math
import threading
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ecoobs.graph.callback import jacobians, raised

# CasADi's memory grows with the length of a loop, so long loops run in pieces.
_CHUNK_ROWS, _CHUNK_NUMBERS = 1000, 100_000
_UNROLL, _UNROLLED_SIZE = 20, 8000
# Building a loop costs as much as some calls of a single row, and one more for each of its steps.
_SHORTEST_LOOP = 16
_MANY_ROWS = 4000  # in all, after which any loop pays, and so does unrolling it


class Interpreter:
    """Evaluates a function once, or over rows, from any thread."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.inputs = [function.nnz_in(i) for i in range(function.n_in())]
        self.outputs = [function.nnz_out(i) for i in range(function.n_out())]
        self._local = threading.local()
        self._loop = functools.lru_cache(maxsize=16)(functools.partial(_loop, function))
        self._unrolled = functools.cache(functools.partial(_unrolled, function))
        self._rows, self._unroll = 0, 1
        if function.is_a("SXFunction"):
            self._unroll = max(1, min(_UNROLL, _UNROLLED_SIZE // (1 + function.n_instructions())))
        numbers = sum([1, *self.inputs, *self.outputs])
        self._chunk = max(1, min(_CHUNK_ROWS, _CHUNK_NUMBERS // numbers))

    def into(self, results: Sequence[np.ndarray], arguments: Sequence[ArrayLike]) -> None:
        """Evaluate into contiguous arrays, which keep what was written if the function fails."""
        try:
            buffer, run = self._local.buffer
        except AttributeError:
            buffer, run = self._local.buffer = self.function.buffer()
        held = [np.ascontiguousarray(each, dtype=float) for each in arguments]
        sizes = [array.size for array in held]
        if sizes != self.inputs[: len(sizes)] or any(self.inputs[len(sizes) :]):
            raise wrong_shapes(held, self.inputs)
        for i, array in enumerate(held):
            buffer.set_arg(i, array.data)
        for i, array in enumerate(results):
            buffer.set_res(i, array.data)
        try:
            run()
        finally:
            jacobians.known.clear()
            if raised.interrupt is not None:
                interrupt, raised.interrupt = raised.interrupt, None
                raise interrupt

    def rows(
        self,
        count: int,
        results: Sequence[np.ndarray],
        arguments: Sequence[np.ndarray],
        recurrent: bool,
    ) -> None:
        """Evaluate at each row of the 2-D arguments.

        A recurrence updates its first argument in place, and `results` are its other results.
        """
        varying, start = tuple(each.ndim == 2 for each in arguments), 0
        self._rows += count
        unroll, shortest = (self._unroll, 1) if self._rows > _MANY_ROWS else (1, _SHORTEST_LOOP)
        # Building and calling then cost about the same: the power of 4 nearest to the rows' root.
        steps = max(_SHORTEST_LOOP, 4 ** round(math.log(1 + self._rows / unroll, 16)))
        chunk = min(self._chunk, steps * unroll) if recurrent else self._chunk
        while start < count:
            length = min(chunk, count - start)
            length = length if length >= shortest else 1
            per_call = unroll if length >= unroll else 1
            length -= length % per_call
            rows = slice(start, start + length)
            inputs = [each[rows] if each.ndim == 2 else each for each in arguments]
            outputs = [each[rows] for each in results]
            if recurrent:
                inputs[0] = inputs[0].copy()
                outputs.insert(0, arguments[0])
            body = self._unrolled(per_call, varying, recurrent) if per_call > 1 else self
            loop = body._loop(length // per_call, varying, recurrent) if length > per_call else body
            loop.into(outputs, inputs)
            start += length


def wrong_shapes(arrays: Sequence[np.ndarray], sizes: Sequence[int]) -> ValueError:
    """Describe arguments that would be read past their end, or short of it."""
    shapes = [array.shape for array in arrays]
    return ValueError(f"A kernel with arguments of sizes {sizes} was given the shapes {shapes}.")


def _loop(
    function: ca.Function, count: int, varying: tuple[bool, ...], recurrent: bool
) -> Interpreter:
    return Interpreter(_repeated(function, count, varying, recurrent))


def _unrolled(
    function: ca.Function, count: int, varying: tuple[bool, ...], recurrent: bool
) -> Interpreter:
    """Make one function of several rows. A call costs more than a small one's arithmetic."""
    step = _with_opaque_carry(function) if recurrent else function
    return Interpreter(_repeated(step, count, varying, recurrent).expand())


def _with_opaque_carry(step: ca.Function) -> ca.Function:
    """Give an equal step, whose first result CasADi cannot simplify together with the next step.

    It would turn ``(x + p) - p`` into ``x``, and a result would change once its loop is unrolled.
    """
    arguments = step.sx_in()
    carry, *others = step.call(arguments)
    # fmin ignores NaN. This NaN is an expression, so that a constant result is hidden too.
    not_a_number = ca.reshape(arguments[0], carry.shape) + np.nan
    return ca.Function("step", arguments, [ca.fmin(carry, not_a_number), *others])


def _repeated(
    function: ca.Function, count: int, varying: tuple[bool, ...], recurrent: bool
) -> ca.Function:
    symbols = [
        ca.MX.sym("argument", ca.repmat(function.sparsity_in(i), 1, count if varies else 1))
        for i, varies in enumerate(varying)
    ]
    loop = function.mapaccum("scan", count, {"base": -1}) if recurrent else function.map(count)
    results = loop.call(symbols)
    if recurrent:
        results[0] = results[0][:, -1]
    return ca.Function("loop", symbols, results)
