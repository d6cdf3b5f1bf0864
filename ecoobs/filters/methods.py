"""The methods by name."""

from collections.abc import Collection
from typing import Any

from ecoobs.errors import ArgumentError
from ecoobs.filters.base import Filter
from ecoobs.filters.kalman.covariance import METHODS
from ecoobs.filters.kalman.method import IteratedMethod, KalmanMethod
from ecoobs.filters.particle.method import ParticleMethod
from ecoobs.support import arguments
from ecoobs.support.batch import generator

_MOST_PARTICLES = 10_000_000  # of a few states, which take about a gigabyte


def named_filter(method: Any, others: Collection[str], particles: Any, seed: Any = 0) -> Filter:
    """Read ``method=``, which may name a Kalman filter or one of the `others`."""
    name = arguments.choice(str(method).lower(), "method", (*METHODS, *others))
    if name != "particle":
        return IteratedMethod("ekf") if name == "iterated" else KalmanMethod(name)
    if (count := arguments.whole(particles, "particles", 20)) > _MOST_PARTICLES:
        raise ArgumentError(f"particles can be at most {_MOST_PARTICLES:,}, not {count:,}.")
    return ParticleMethod(count, int(generator(seed).integers(2**62)))
