"""A compiled step, and running it over NumPy arrays without the global interpreter lock."""

import ctypes
import struct
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ecoobs.graph.jit import drivers, expressions, loops, threads
from ecoobs.graph.jit.engine import Code, shared
from ecoobs.graph.jit.matrices import lowering, routines

LANES = 4
_ALIGNMENT = 64  # bytes
_SLICE = 0.02  # seconds in machine code, after which Python looks for Ctrl-C
_WORTH_A_THREAD = 2e-4  # seconds
_TASKS_PER_THREAD = 4  # so that a slow core does not hold up the others
_DRIVER = ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_int64] * 5)


class Layout(NamedTuple):
    """The work memory of a step that does not read the arrays themselves."""

    offsets: np.ndarray  # in bytes: the arguments, the results, then what else the step needs
    constants: np.ndarray  # the start of the memory
    size: int  # in floats


class Program:
    """A step in machine code.

    Parameters
    ----------
    step : int
        The address of the routine. `owners` must keep it valid.
    seconds : float
        A rough time for one step of one run.
    layout : Layout, optional
        Without one, the step works on the arrays themselves.
    """

    def __init__(
        self,
        function: ca.Function,
        step: int,
        owners: Any,
        seconds: float,
        layout: Layout | None = None,
        lanes: int = 1,
    ) -> None:
        self._sizes, self._owners, self._layout = _sizes(function), owners, layout
        self._seconds, self._lanes = seconds, lanes
        arrays = len(self._sizes)
        self._zeros = [0] * arrays
        if layout is None:
            self._driver, offsets = _DRIVER(shared(drivers.direct)), 0
            self._work = drivers.direct_size(self._sizes) + loops.scratch_size(function)
        else:
            self._driver = _DRIVER(shared(drivers.staged, lanes))
            offsets = layout.offsets.ctypes.data
            self._work = layout.size
        self._headers = {
            recurrent: drivers.Header(step, offsets, function.n_in(), arrays, int(recurrent))
            for recurrent in (False, True)
        }
        self._local = threading.local()
        self._pack = struct.Struct(f"{len(drivers.Header._fields) + 4 * arrays}q").pack

    @classmethod
    def of_expressions(
        cls, function: ca.Function, seconds: float, optimize: bool, lanes: int, vector_math: bool
    ) -> "Program":
        """Compile an SX function."""
        code = Code(expressions.write(function, lanes, vector_math, optimize), optimize)
        if lanes == 1:
            return cls(function, code.address, code, seconds)
        ends = lanes * np.cumsum(
            [0, *_sizes(function), loops.scratch_size(function)], dtype=np.int64
        )
        layout = Layout(8 * ends, np.empty(0), int(ends[-1]))
        return cls(function, code.address, code, seconds, layout, lanes)

    @classmethod
    def of_matrices(cls, function: ca.Function, seconds: float, optimize: bool) -> "Program":
        """Compile an MX function."""
        linked = lowering.lower(function, optimize)
        layout = Layout(linked.offsets, linked.constants, linked.size)
        return cls(function, shared(routines.sequence), linked.owners, seconds, layout)

    def run(
        self,
        arrays: Sequence[np.ndarray],
        runs: int,
        steps: int,
        run_strides: Sequence[int] | None = None,
        step_strides: Sequence[int] | None = None,
    ) -> None:
        """Evaluate, given the arguments and then the results. The caller has checked their sizes.

        With `step_strides` it is a recurrence.
        """
        table = self._pack(
            *self._headers[step_strides is not None],
            *map(id, arrays),
            *(run_strides or self._zeros),
            *(step_strides or self._zeros),
            *self._sizes,
        )
        seconds = self._seconds * runs * steps
        if seconds < (_SLICE if runs <= self._lanes else 2 * _WORTH_A_THREAD):
            self._driver(table, 0, runs, 0, steps, self._work_memory())
            return

        groups = -(-runs // self._lanes)
        helpers = min(threads.cores(), groups, int(seconds / _WORTH_A_THREAD))
        least = 1 if helpers == 1 else helpers * _TASKS_PER_THREAD
        width = self._lanes * -(-groups // max(least, int(seconds / _SLICE)))
        length = max(1, int(_SLICE / (self._seconds * width)))

        # The closure holds the arrays, as a helper can outlast an interrupted call by one slice.
        def task(i: int, cancelled: threading.Event, _held: Any = arrays) -> None:
            work = self._work_memory()
            for start in range(0, steps, length):
                if cancelled.is_set():
                    return
                last_run, last_step = min((i + 1) * width, runs), min(start + length, steps)
                self._driver(table, i * width, last_run, start, last_step, work)

        threads.share(task, -(-runs // width), helpers)

    def _work_memory(self) -> int:
        """Give the address of this thread's work memory."""
        local = self._local
        if not hasattr(local, "address"):
            # Zeros, as padding is computed on too, and stray subnormal numbers would be slow.
            memory = np.zeros(self._work + _ALIGNMENT // 8)
            local.memory = memory[-memory.ctypes.data % _ALIGNMENT // 8 :]
            if self._layout is not None:
                local.memory[: len(self._layout.constants)] = self._layout.constants
            local.address = local.memory.ctypes.data
        return local.address


def _sizes(function: ca.Function) -> list[int]:
    arguments = map(function.nnz_in, range(function.n_in()))
    return [*arguments, *map(function.nnz_out, range(function.n_out()))]
