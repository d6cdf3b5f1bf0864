"""Random, independent jobs: here or on an executor, with a progress bar once they take long."""

import pickle
from collections.abc import Callable, Iterable, Sequence, Sized
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any, TypeVar

import numpy as np
from scipy import special
from tqdm import tqdm

from ecoobs.errors import ArgumentError

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")
_PATIENCE = 2.0  # seconds before the bar appears


def generator(seed: Any) -> np.random.Generator:
    """Give the random numbers of a ``seed=``."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ArgumentError(f"seed must be a whole number from 0 up, not {seed!r}.") from None


def stratified_normals(count: int, size: int, random: np.random.Generator) -> np.ndarray:
    """Give columns of evenly spread normal numbers, each in its own random order."""
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    return random.permuted(np.tile(normal[:, None], size), axis=0)


def progress(items: Iterable[_Job], label: str) -> Iterable[_Job]:
    """Go through items, with a bar once that takes long, if standard error is a terminal."""
    if isinstance(items, Sized) and len(items) < 2:  # even a hidden bar takes milliseconds to make
        return items
    return tqdm(items, desc=label, delay=_PATIENCE, leave=False, disable=None)


def mapped(
    work: Callable[[_Job], _Result], jobs: Sequence[_Job], executor: Executor | None, label: str
) -> list[_Result]:
    """Give the result of each job, in order. For other processes, `work` must pickle."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ArgumentError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    if executor is None:
        return [work(job) for job in progress(jobs, label)]
    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(work)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ArgumentError(
                f"The model cannot be sent to another process ({error}). Write it as equations or "
                "with functions at the top of a module, or use threads."
            ) from None
    futures = []
    try:
        for job in jobs:
            futures.append(executor.submit(work, job))
        return [future.result() for future in progress(futures, label)]
    except BaseException:
        for future in futures:
            future.cancel()
        raise
