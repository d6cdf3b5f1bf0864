"""Systematic resampling, in machine code where there is any. Both ways give the same result.

The two cumulative sums of the NumPy way make the filter of a small map about a quarter slower.
"""

import ctypes
import functools
from typing import Any

import numpy as np

from ecoobs.graph.jit import engine
from ecoobs.graph.jit.builder import Builder

_ROUTINE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)


def ancestors(weights: np.ndarray, scales: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Give, for each row of weights, as many draws of its places, counted through all rows.

    Place j is drawn ``floor(e[j]) - floor(e[j-1])`` times, for ``e = scale*cumsum(w) + offset``.
    A row's scale must make its weights sum to their number, and its offset lie between its first
    place and the next. All three are contiguous arrays of floats.
    """
    if not engine.enabled() or (routine := _compiled()) is None:
        edges = (np.cumsum(weights, axis=1) * scales[:, None] + offsets[:, None]).astype(np.int64)
        return np.cumsum(np.bincount(edges.ravel(), minlength=weights.size)[: weights.size])
    found = np.zeros(weights.size + 1, dtype=np.int64)
    routine(id(weights), id(scales), id(offsets), id(found), *weights.shape)
    return found[:-1]


@functools.cache
def _compiled() -> Any:
    return _ROUTINE(engine.shared(_write)) if engine.available() else None


def _write() -> str:
    """Mark where each place's copies end, and then carry the marks forward."""
    b = Builder()
    arrays = ("weights", "scales", "offsets", "found")
    with b.function(
        ", ".join([*(f"i64 %{name}.array" for name in arrays), "i64 %runs, i64 %count"])
    ):
        for name in arrays:
            b.do(f"%{name} = add i64 0, {b.load(b.add(f'%{name}.array', engine.DATA_FIELD))}")
        size = b.let("mul i64 %runs, %count")
        with b.loop(0, "%runs") as run:
            scale, offset = (b.load(b.at(each, run), "double") for each in ("%scales", "%offsets"))
            first = b.let(f"mul i64 {run}, %count")
            with b.accumulate(first, b.add(first, "%count"), 1, "double", ["0.0"]) as (j, total):
                total[0] = b.let(f"fadd double {total[0]}, {b.load(b.at('%weights', j), 'double')}")
                edge = b.let(f"fadd double {b.let(f'fmul double {total[0]}, {scale}')}, {offset}")
                place = b.let(f"freeze i64 {b.let(f'fptosi double {edge} to i64')}")
                # As unsigned, so that no weight, however wrong, can write outside the array.
                b.store(b.at("%found", b.intrinsic("umin.i64", "i64", place, size)), b.add(j, 1))
        with b.accumulate(0, size, 1, "i64", ["0"]) as (i, latest):
            latest[0] = b.intrinsic("smax.i64", "i64", latest[0], b.load(b.at("%found", i)))
            b.store(b.at("%found", i), latest[0])
    return b.text()
