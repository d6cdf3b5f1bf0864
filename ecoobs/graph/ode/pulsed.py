"""The trajectory of a flow with pulses: one integration from each pulse to the next."""

import itertools

import numpy as np

from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.graph.ode.integration import integrate
from ecoobs.graph.pulses import Pulsed, occurrences


def integrate_pulsed(
    system: Pulsed,
    times: np.ndarray,
    start: np.ndarray,
    u0: np.ndarray,
    slopes: np.ndarray,
    rtol: float,
    atol: np.ndarray | None = None,
) -> np.ndarray:
    """Run a flow with pulses. The inputs are given as for `integrate`."""
    flow, pulses = system
    when, which = occurrences(pulses, times) if pulses else ((), ())
    if not len(when):
        return integrate(flow, times, start, u0, slopes, rtol, atol)

    grid = np.union1d(times, when)
    row = times.searchsorted(grid[:-1], side="right") - 1
    u0, slopes = u0[row] + slopes[row] * (grid[:-1] - times[row])[:, None], slopes[row]
    states, places = np.tile(start, (len(grid), 1)), grid.searchsorted(when)
    for i, j in itertools.pairwise(np.union1d(places, [0, len(grid) - 1])):
        x = states[i]
        for k in which[slice(*places.searchsorted([i, i + 1]))]:
            x = pulses[k].applied(grid[i], x, u0[i], flow.values)
        if not np.isfinite(x).all():
            raise Breakdown(grid[i], states[i])
        run = integrate(flow, grid[i : j + 1], x, u0[i:j], slopes[i:j], rtol, atol)
        states[i + 1 : j + 1] = run[1:]
    return states[grid.searchsorted(times)]
