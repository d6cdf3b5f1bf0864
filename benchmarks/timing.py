"""What the benchmarks of speed and scale share."""

import gc
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import ecoobs as eo

PROCESS, MEASUREMENT = 0.01, 0.05
NOISE = eo.Noise(PROCESS, MEASUREMENT, "linear")
TURNS = 20


def timed(call):
    """Give a call's duration and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def first_timed(call):
    """Time a single call. The imports' garbage goes first, or it may take longer than the call."""
    gc.collect()
    return timed(call)


def repeated(*calls, seconds=1):
    """Give the median duration of each call, when it is repeated for so long.

    They take turns, so that a change in the machine's load falls on all of them.
    """
    durations = [[] for _ in calls]
    for until in np.linspace(0, seconds, TURNS + 1)[1:]:
        for call, own in zip(calls, durations, strict=True):
            while sum(own) < until:
                own.append(timed(call)[0])
    return np.array([np.median(own) for own in durations])


def in_new_process(function, *arguments):
    """Call a function where nothing has been built or compiled yet."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # more only slow small matrices down
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def figure(value):
    """Write a number to two significant digits."""
    return f"{float(f'{value:.2g}'):,g}"


def duration(seconds):
    """Write a time in the unit that suits it."""
    return f"{figure(seconds)} s" if seconds >= 0.1 else f"{figure(1e3 * seconds)} ms"


def row(*cells):
    """Print a row of a Markdown table."""
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*cells, left=1):
    """Print the heading of a Markdown table whose first columns hold text."""
    print()
    row(*cells)
    print("|" + "---|" * left + "--:|" * (len(cells) - left))


def ages(n):
    """Make a Leslie model of n classes, with every fifth counted. Its Jacobian is dense."""
    model = eo.models.leslie([0] + [0.9] * (n - 1), [0.95] * (n - 1))
    plant = model.observe(*model.state_labels[1::5])
    return plant, eo.equilibrium(plant).states


def counts_of(plant, start, steps):
    """Make counts about the equilibrium, in little memory."""
    errors = np.random.default_rng(0).normal(0, MEASUREMENT, (steps, plant.noutputs))
    return pd.DataFrame(plant.output(0, start, []) + errors, columns=plant.output_labels)
