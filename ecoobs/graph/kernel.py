"""Functions on NumPy arrays: called once, over many rows, or as one or many recurrences."""

import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ecoobs.graph.inlining import flattened, substituted
from ecoobs.graph.interpreter import Interpreter, wrong_shapes
from ecoobs.graph.jit import elementary
from ecoobs.graph.jit.program import LANES, Program
from ecoobs.graph.jit.tiers import Compiler

_LARGE = 1000  # instructions; below this, a single call is faster in the interpreter


class Kernel:
    """A CasADi function that reads and writes NumPy's memory directly, from any thread.

    It is interpreted at first, and compiled once that pays. Results are flat and column-major.

    On a given machine, a method gives the same bits for the same arguments, whatever the earlier
    calls, the number of threads or a run's place in a batch. It also gives them where nothing is
    compiled (``ECOOBS_CC=none``, or no llvmlite), with one exception. If CasADi fuses the
    multiply-adds of matrix products, as on ARM, an MX function with products is compiled at its
    first call, and rounds otherwise than the interpreter would. See `jit.agreement`.

    Parameters
    ----------
    vector_math : bool
        Make `sweep` and `scan_batch` use the exp and log of `jit.elementary`, and compile at their
        first call. These can differ from the C library's in the last bit. They are several times
        faster than those in machine code, and slower in the interpreter. Use it for heavy batches.
        It has no effect on MX.
    """

    def __init__(self, function: ca.Function, vector_math: bool = False) -> None:
        self.function = function = flattened(function)
        self._vector_math = vector_math and function.is_a("SXFunction")
        self._interpreter = Interpreter(function)
        self._inputs, self._outputs = self._interpreter.inputs, self._interpreter.outputs
        self._result_strides = [8 * size for size in self._outputs]
        self._scalar = Compiler(function, 1)
        if function.is_a("SXFunction"):
            self._lanes = Compiler(function, LANES, vector_math)
            self._large = function.n_instructions() > _LARGE
        else:  # the lanes run along the columns of its matrices instead
            self._lanes, self._large = self._scalar, True

    @classmethod
    def of(
        cls,
        inputs: Sequence[ca.SX | ca.MX],
        outputs: Sequence[ca.SX | ca.MX],
        vector_math: bool = False,
    ) -> "Kernel":
        """Make a kernel from SX expressions, or from MX ones for large matrices."""
        columns = [dense_column(y) for y in outputs]
        return cls(ca.Function("kernel", list(inputs), columns), vector_math)

    def __call__(self, *arguments: ArrayLike) -> list[np.ndarray]:
        """Evaluate once."""
        results = [np.empty(size) for size in self._outputs]
        if self._large and (program := self._scalar.program_for(1)):
            arrays = [np.ascontiguousarray(each, dtype=float) for each in arguments]
            if [array.size for array in arrays] != self._inputs:
                raise wrong_shapes(arrays, self._inputs)
            program.run(arrays + results, 1, 1)
        else:
            self._interpreter.into(results, arguments)
        return results

    def into(self, results: Sequence[np.ndarray], arguments: Sequence[ArrayLike]) -> None:
        """Evaluate into contiguous arrays, which keep what was written if the function fails."""
        self._interpreter.into(results, arguments)

    def sweep(self, *arguments: ArrayLike) -> list[np.ndarray]:
        """Evaluate at every row of the 2-D arguments. The others are the same for all rows."""
        arrays, strides, count = self._rows(arguments)
        results = [np.empty((count, size)) for size in self._outputs]
        if program := self._batch_program(count, 1):
            program.run(arrays + results, count, 1, run_strides=strides + self._result_strides)
        else:
            self._batch_interpreter.rows(count, results, arrays, recurrent=False)
        return results

    def scan(self, carry: ArrayLike, *arguments: ArrayLike) -> list[np.ndarray]:
        """Like `sweep`, but each row's first result is the next row's first argument.

        Of that first result, only the last row's is returned.
        """
        state = np.array(carry, dtype=float).reshape(self._outputs[0])
        arrays, strides, count = self._rows([state, *arguments])
        results = [np.empty((count, size)) for size in self._outputs[1:]]
        if program := self._scalar.program_for(count):
            strides += [0, *self._result_strides[1:]]
            program.run([*arrays, state, *results], 1, count, step_strides=strides)
        else:
            self._interpreter.rows(count, results, arrays, recurrent=True)
        return [state, *results]

    def scan_batch(self, carry: ArrayLike, *arguments: ArrayLike) -> list[np.ndarray]:
        """Run many independent recurrences, across vector lanes and cores.

        `carry` has the shape (runs, n). The other arguments broadcast to (runs, steps, k): each is
        (k,), (steps, k), (runs, 1, k) or (runs, steps, k). Give the last carry, as (runs, n), and
        the other results, as (runs, steps, size).
        """
        state = np.array(carry, dtype=float, order="C")
        given = [_contiguous_rows(each) for each in arguments]
        arrays = [each.reshape((1,) * (3 - each.ndim) + each.shape) for each in given]
        lengths = {each.shape[1] for each in arrays} - {1}
        if (
            state.shape[1:] != (self._outputs[0],)
            or [each.shape[2:] for each in (state[:, None], *arrays)]
            != [(k,) for k in self._inputs]
            or any(len(each) not in (1, len(state)) for each in arrays)
            or len(lengths) > 1
        ):
            raise wrong_shapes([state, *given], self._inputs)
        runs, steps = len(state), max(lengths, default=1)
        results = [np.empty((runs, steps, size)) for size in self._outputs[1:]]
        if program := self._batch_program(runs, steps):
            every = [state[:, None], *arrays, state[:, None], *results]
            run_strides = [a.strides[0] if len(a) > 1 else 0 for a in every]
            step_strides = [a.strides[1] if a.shape[1] > 1 else 0 for a in every]
            program.run(every, runs, steps, run_strides, step_strides)
            return [state, *results]
        arrays = [np.broadcast_to(each, (runs, steps, each.shape[2])) for each in arrays]
        interpreter = self._batch_interpreter
        if runs <= steps:  # Python takes the shorter loop
            for run in range(runs):
                inputs = [state[run], *(each[run] for each in arrays)]
                interpreter.rows(steps, [r[run] for r in results], inputs, recurrent=True)
        else:
            for step in range(steps):
                inputs = [state, *(each[:, step] for each in arrays)]
                state, *others = outputs = [np.empty((runs, size)) for size in self._outputs]
                interpreter.rows(runs, outputs, inputs, recurrent=False)
                for result, other in zip(results, others, strict=True):
                    result[:, step] = other
        return [state, *results]

    @functools.cached_property
    def _batch_interpreter(self) -> Interpreter:
        if self._vector_math:
            return Interpreter(substituted(self.function, elementary.functions()))
        return self._interpreter

    def _batch_program(self, runs: int, steps: int) -> Program | None:
        if self._vector_math:
            return self._lanes.program_for(runs * steps)
        if runs == 1:
            return self._scalar.program_for(steps)
        return self._lanes.program_for(runs * steps) or self._scalar.program

    def _rows(self, arguments: Sequence[ArrayLike]) -> tuple[list[np.ndarray], list[int], int]:
        """Check the arguments of a loop. Give them as arrays, their strides, and the row count."""
        arrays, sizes, strides, counts = [], [], [], set()
        for array in map(_contiguous_rows, arguments):
            arrays.append(array)
            sizes.append(array.shape[-1] if array.ndim <= 2 else -1)
            if array.ndim == 2:
                counts.add(len(array))
                strides.append(array.strides[0])
            else:
                strides.append(0)
        if sizes != self._inputs or len(counts) != 1:
            raise wrong_shapes(arrays, self._inputs)
        return arrays, strides, counts.pop()


def dense_column(matrix: Any) -> Any:
    """Give a matrix as a column with no structural zeros."""
    # These tests take a twentieth of the time of the conversion.
    is_ready = isinstance(matrix, ca.SX | ca.MX) and matrix.is_column() and matrix.is_dense()
    return matrix if is_ready else ca.vec(ca.densify(matrix))


def _contiguous_rows(argument: ArrayLike) -> np.ndarray:
    """Give an array whose last axis is contiguous. Its rows may stay apart, or in reverse."""
    array = np.asarray(argument, float)
    if array.strides[-1:] == (8,) or array.shape[-1:] == (1,):
        return array
    return np.ascontiguousarray(array)
