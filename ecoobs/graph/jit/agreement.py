"""What makes machine code round exactly as CasADi's interpreter does on this machine.

IEEE 754 fixes the results of arithmetic, comparisons and the square root. It leaves three things
to whoever built CasADi, and each is found out here, once a process:

- the library that gives exp, pow and the like. Machine code calls the interpreter's own functions;
- the sign of ``fmin(0, -0)`` and ``fmax(0, -0)``;
- whether matrix products fuse their multiplications with their additions.
"""

import ctypes
import functools
import itertools
import struct
import sys
from pathlib import Path
from typing import BinaryIO

import casadi as ca
import numpy as np

from ecoobs.graph.jit import engine

_EDGES = (0.0, -0.0, 1.0, -1.0, 0.5, 2.0, 3.0, 5e-324, 710.0, -745.0, 1e22, np.inf, -np.inf, np.nan)
_SAMPLES = 500  # of each magnitude


def library_function(name: str, code: int, arity: int) -> int:
    """Give the address of the C function that the interpreter calls for an operation.

    Raises
    ------
    engine.Unsupported
        If the function that was found gives other results than the interpreter.
    """
    address = _static_functions().get(name) or engine.c_function(name)
    if not _agrees(address, code, arity):
        raise engine.Unsupported(f"the interpreter has a {name} of its own")
    return address


@functools.cache
def _agrees(address: int, code: int, arity: int) -> bool:
    """Compare a C function with the interpreter's operation, in case it is another library's."""
    random = np.random.default_rng(0)
    scales = np.repeat([0.01, 0.5, 3, 100], _SAMPLES)[:, None]
    edges = list(itertools.product(_EDGES, repeat=arity))
    points = np.vstack([edges, scales * random.normal(1, 1, (len(scales), arity))])
    function = ctypes.CFUNCTYPE(*[ctypes.c_double] * (1 + arity))(address)
    found = np.array(list(itertools.starmap(function, points.tolist())))
    return np.array_equal(found, _interpreted(code, points), equal_nan=True)


def _interpreted(code: int, points: np.ndarray) -> np.ndarray:
    """Apply an operation to each row, in the interpreter."""
    x = ca.SX.sym("x", points.shape[1])
    value = (ca.SX.unary if x.numel() == 1 else ca.SX.binary)(code, *x.elements())
    return ca.Function("operation", [x], [value]).map(len(points))(points.T).full().ravel()


@functools.cache
def negative_ties(code: int) -> tuple[bool, bool]:
    """Tell whether the interpreter's fmin or fmax gives -0 for (-0, 0), and for (0, -0)."""
    first, second = np.signbit(_interpreted(code, np.array([[-0.0, 0.0], [0.0, -0.0]])))
    return bool(first), bool(second)


@functools.cache
def products_agree() -> bool:
    """Tell whether the interpreter's products round each term, and add the terms in order.

    On ARM they do not. Machine code cannot imitate them there, because a C++ compiler may fuse
    some iterations of a loop and not others.
    """
    random, size = np.random.default_rng(0), 19  # long enough for vectors, and with a remainder
    dense, sparse = ca.Sparsity.dense(size, size), ca.Sparsity.lower(size)
    for patterns in itertools.product([dense, sparse], repeat=2):
        X, Y = (ca.MX.sym("factor", each) for each in patterns)
        dots = ca.vertcat(*(ca.dot(X[i, :].T, Y[:, 0]) for i in range(size)))
        x, y = (ca.DM(each, random.normal(size=each.nnz())) for each in patterns)
        product, column = ca.Function("products", [X, Y], [X @ Y, dots])(x, y)
        expected = functools.reduce(np.add, map(np.outer, x.full().T, y.full()))
        if (product.full() != expected).any() or (column.full() != expected[:, :1]).any():
            return False
    return True


@functools.cache
def _static_functions() -> dict[str, int]:
    """Give the addresses of the functions that are linked into CasADi's library, by name.

    On Windows, CasADi is built by MinGW, which links its own exp, log and pow into the DLL. They
    are not exported, but the file's symbol table lists them. Elsewhere CasADi uses the system's
    shared library, as Python does.
    """
    if sys.platform != "win32":
        return {}
    path = Path(ca.__file__).with_name("libcasadi.dll")
    try:
        base = ctypes.CDLL(str(path))._handle  # a module's handle is its address
        with path.open("rb") as file:
            return {name: base + offset for name, offset in _coff_functions(file).items()}
    except (OSError, struct.error):
        return {}


def _coff_functions(file: BinaryIO) -> dict[str, int]:
    """Give the offset in memory of each external symbol in the code of a PE/COFF image."""

    def read(start: int, layout: str, count: int = 1) -> list[tuple]:
        file.seek(start)
        return list(struct.iter_unpack(layout, file.read(count * struct.calcsize(layout))))

    ((header,),) = read(0x3C, "<I")
    ((section_count, table, symbol_count, optional_size),) = read(header, "<6xH4xIIH")
    sections = read(header + 24 + optional_size, "<12xI20xI", section_count)
    executable, external = 0x20000000, 2
    starts = {i: start for i, (start, flags) in enumerate(sections, 1) if flags & executable}
    # A name of over eight letters is stored elsewhere. Only `remainder` has one, and it is exact.
    return {
        name.rstrip(b"\0").decode("latin-1"): starts[section] + offset
        for name, offset, section, storage in read(table, "<8sIh2xBx", symbol_count)
        if storage == external and section in starts and name[0]
    }
