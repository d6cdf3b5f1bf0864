"""The times at which the runs stop: those that are reported, and those of the counts."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError
from ecoobs.loops.trials.parts import Parts
from ecoobs.statespace.data.counts import Counts
from ecoobs.systems.timebase import Map

_MOST_SAMPLES = 10_000_000
_SLACK = 1e-4  # of a step: a time so near a sample is that sample's


class Schedule(NamedTuple):
    """The times to stop at, with the system's inputs."""

    rows: Counts
    is_wanted: np.ndarray  # whether a row is among the timepts
    is_sample: np.ndarray  # whether the discrete blocks act
    is_held: np.ndarray  # whether the continuous blocks get a new count to hold
    plant_inputs: np.ndarray | None  # by row, unless a block drives the plant

    @classmethod
    def of(
        cls,
        parts: Parts,
        times: np.ndarray,
        u: np.ndarray,
        columns: dict[str, np.ndarray],
        sample: float | None,
    ) -> "Schedule":
        """Put among the times a loop's samples, and the counts that are taken every `sample`."""
        if parts.plant.dt:
            Map(float(parts.plant.dt)).steps(times, "timepts")
        rows = Counts(pd.Index(times), times, u[:, :0], u, (), columns)
        samples = counts = times[:0]
        if (wiring := parts.input_map()) is not None and parts.sampled and not parts.plant.dt:
            # A sampled loop holds an input that changes, so it acts on a flow in another way.
            wiring = None if np.ptp(u @ wiring.T, axis=0).any() else wiring
        if parts.sampled:
            samples = _samples(times, float(parts.sampled.loop.dt), "dt")
            rows = with_times(rows, samples)
        if parts.continuous and sample:
            counts = _samples(rows.times, sample, "sample")
            rows = with_times(rows, counts)
        if parts.sampled:  # inputs are held from a sample
            read = samples[samples.searchsorted(rows.times, side="right") - 1]
            held = u[times.searchsorted(read, side="right") - 1]
            rows = Counts(rows.index, rows.times, rows.y, held, (), rows.covariates)
        marks = np.zeros((3, len(rows.times)), dtype=bool)
        for mark, own in zip(marks, (times, samples, counts), strict=True):
            mark[rows.times.searchsorted(own)] = True
        return cls(
            rows, marks[0], marks[1], marks[2], None if wiring is None else rows.u @ wiring.T
        )


def with_times(rows: Counts, added: np.ndarray) -> Counts:
    """Add empty rows, which leave the course of the inputs and of the noise's columns as it is."""
    if not added.size or len(times := np.union1d(rows.times, added)) == len(rows.times):
        return rows
    u = np.reshape([np.interp(times, rows.times, each) for each in rows.u.T], (-1, len(times))).T
    earlier = rows.times.searchsorted(times, side="right") - 1
    columns = {name: values[earlier] for name, values in rows.covariates.items()}
    return Counts(pd.Index(times), times, u[:, :0], u, (), columns)


def _samples(times: np.ndarray, step: float, name: str) -> np.ndarray:
    """Give a sample at each step from the first time. One that is near a time is moved onto it."""
    elapsed = (times - times[0]) / step
    if elapsed[-1] > _MOST_SAMPLES:
        raise ArgumentError(
            f"timepts span {elapsed[-1]:.3g} steps of {name} = {step:g}. Are they in the model's "
            "unit?"
        )
    nearest = np.rint(elapsed)
    is_on = np.abs(elapsed - nearest) <= _SLACK
    samples = times[0] + step * np.arange(int(elapsed[-1] + _SLACK) + 1)
    samples[nearest[is_on].astype(int)[::-1]] = times[is_on][::-1]  # of two, the earlier
    return samples
