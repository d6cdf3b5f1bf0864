"""How short a flow's steps must be: the one policy for halving them."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ecoobs.errors import EcoobsError
from ecoobs.graph.graph import Lowered
from ecoobs.statespace.data.time_grid import MOST_STEPS, Intervals

_T = TypeVar("_T")
_MOST_STALLS = 7  # runs that fail, or whose error has not fallen


class Refined(NamedTuple, Generic[_T]):
    """The last run, how often its steps were halved, and whether its error is small enough."""

    result: _T
    halvings: int
    settled: bool


def refine(
    run: Callable[[int], _T],
    error: Callable[[_T, _T | None], float],
    tolerance: float,
    halvings: range,
    rough: float = 0,
) -> Refined[_T]:
    """Run with ever shorter steps, until the error is within the tolerance.

    Parameters
    ----------
    run : callable
        Gives the result for a number of `halvings`.
    error : callable
        Measures a result, perhaps against the one before. It is infinite for a run that fails,
        which long steps alone can cause.
    rough : float
        The tolerance where a halving cuts the error less than four times. A kink converges so
        slowly, where a smooth flow gains 16 times.
    """
    coarser, before, stalls = None, np.inf, 0
    for count in halvings:
        result = run(count)
        if (found := error(result, coarser)) <= tolerance or before / 4 < found < rough:
            return Refined(result, count, True)
        if (stalls := stalls + (not found < 0.8 * before)) > _MOST_STALLS:
            break
        coarser, before = result, found
    return Refined(result, count, False)


def fastest_rate(system: Lowered, t: float, x: np.ndarray, u: np.ndarray) -> float:
    """Give the largest modulus of the eigenvalues of a flow's Jacobian at a point."""
    A = np.nan_to_num(system.matrices(t, x, u)[0], posinf=0, neginf=0)
    return float(np.abs(np.linalg.eigvals(A)).max())


def halvings_for(
    intervals: Intervals, needed: float, most: int | None = None, most_steps: int = MOST_STEPS
) -> range:
    """Give the numbers of halvings to try, from the first that cuts each step into `needed` parts.

    They end at `most`, or where there would be more than `most_steps` steps.
    """
    if intervals.discrete or not intervals.steps.any():
        return range(1)
    affordable = int(np.floor(np.log2(most_steps / intervals.steps.sum())))
    first = int(min(np.ceil(np.log2(max(needed, 1))), np.inf if most is None else most))
    if first > affordable:
        raise EcoobsError(
            f"The model's fastest rate would need over {most_steps:,} steps across these times. "
            "Check that both are in one unit of time, or put fast processes at their balance."
        )
    return range(first, 1 + (affordable if most is None else min(most, affordable)))
