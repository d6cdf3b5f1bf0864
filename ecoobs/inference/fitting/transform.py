"""What a fit varies, in coordinates that depend neither on units nor on the origin of time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.graph.kernel import Kernel
from ecoobs.inference.fitting.locations import Location, location
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.initial import sizes
from ecoobs.statespace.parameters.replicates import JointUnknowns
from ecoobs.support.series import median_gap
from ecoobs.systems.layout import Role
from ecoobs.systems.model import Model
from ecoobs.systems.timebase import timebase

_LOG_RANGE = math.log(1e6)  # how far a positive value may move from its start
SPAN = 20  # of a location's axis, in its coordinate
_NOISE_LOG_RANGE = math.log(1e4)


@dataclass(frozen=True, eq=False)
class ParameterTransform:
    """A point holds one coordinate for each of the `unknowns`, 0 at its start.

    A positive value has the logarithm of its ratio to its start. Any other, and a location with no
    origin, has its difference from its start in units of `unit`.
    """

    unknowns: JointUnknowns
    start: np.ndarray
    is_log: np.ndarray
    is_location: np.ndarray
    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray
    limits: np.ndarray  # the model's, of θ

    @classmethod
    def of(cls, unknowns: JointUnknowns) -> "ParameterTransform":
        """Lay the coordinates out."""
        start, setup, names = unknowns.start, unknowns.replicates.fullest, unknowns.each.names
        is_log, is_location, unit = start > 0, np.zeros(len(start), dtype=bool), np.abs(start)
        ends = np.tile([-np.inf, np.inf], (len(start), 1))
        for i in np.flatnonzero(~unknowns.is_noise).tolist():
            name = names[unknowns.sources[i]]
            ends[i] = setup.model.limits.get(name, ends[i])
            found = _location(unknowns, start, i)
            is_location[i] = found is not None
            if found is not None and not (found.has_origin and is_log[i]):
                is_log[i], unit[i] = False, np.ptp(found.values) / SPAN
            elif not is_log[i]:  # a start close to zero says nothing of the size
                x, counts = setup.initial.state.x, setup.counts
                size = influential_size(setup.model, name, x, counts, fallback=unit[i] or 1)
                unit[i] = max(unit[i], size / 10) if unit[i] else size
        reach = np.where(unknowns.is_noise, _NOISE_LOG_RANGE, _LOG_RANGE)
        with np.errstate(divide="ignore"):
            ratios = np.clip(np.log(np.maximum(ends.T, 0) / unit), -reach, reach)
        low, high = np.where(is_log, ratios, (ends.T - start) / unit)
        return cls(unknowns, start, is_log, is_location, unit, low, high, ends)

    @property
    def labels(self) -> list[str]:
        """What each coordinate stands for."""
        return self.unknowns.labels

    def values(self, point: np.ndarray) -> np.ndarray:
        """Give θ at a point, or at each row."""
        ratios = np.exp(np.where(self.is_log, point, 0))
        return np.where(self.is_log, self.start * ratios, self.start + self.unit * point)

    def derivatives(self, theta: np.ndarray) -> np.ndarray:
        """Give the derivative of each entry of θ in its coordinate."""
        return np.where(self.is_log, theta, self.unit)

    def coordinate(self, i: int, values: np.ndarray) -> np.ndarray:
        """Give coordinate i for these values of its unknown; NaN for those that it cannot take."""
        if not self.is_log[i]:
            return (values - self.start[i]) / self.unit[i]
        return np.log(np.where(values > 0, values, np.nan) / self.start[i])

    def clipped(self, points: np.ndarray) -> np.ndarray:
        """Bring points within the bounds."""
        return np.clip(points, self.low, self.high)

    def limited(self, theta: np.ndarray) -> np.ndarray:
        """Bring θ within the model's limits."""
        return np.clip(theta, *self.limits.T)

    def scan(self, point: np.ndarray, i: int) -> np.ndarray:
        """Give the coordinates that cover the axis of location i, as seen from a point."""
        found = _location(self.unknowns, self.values(point), i)
        places = self.coordinate(i, np.empty(0) if found is None else found.values)
        places = places[(self.low[i] <= places) & (places <= self.high[i])]
        if len(places) < SPAN and np.isfinite(self.high[i] - self.low[i]):  # narrow limits
            return np.linspace(self.low[i], self.high[i], 2 * SPAN)
        return places if places.size else point[i : i + 1]


def _location(unknowns: JointUnknowns, theta: np.ndarray, i: int) -> Location | None:
    """Join the axes that entry i of θ has in the series that read it."""
    names, found = unknowns.each.names, list[Location]()
    for setup, own in zip(unknowns.replicates.setups, unknowns.columns, strict=True):
        if i in own:
            values = dict(zip(names, theta[own].tolist(), strict=False))
            found += filter(None, [location(setup, values, names[unknowns.sources[i]])])
    if len(found) < 2:
        return found[0] if found else None
    count = max(len(each.values) for each in found)
    places = np.quantile(np.concatenate([each.values for each in found]), np.linspace(0, 1, count))
    return Location(places, found[0].has_origin)


def influential_size(
    model: Model,
    name: str,
    x: np.ndarray,
    counts: Counts,
    others: Mapping[str, float] | None = None,
    fallback: float = 1.0,
) -> float:
    """Give the size at which a parameter moves a count, or a state between two counts, by 20 %.

    That is measured from zero, with any `others` for the model's values. The `fallback` serves
    where the model is singular at zero, or the parameter has no such effect.
    """
    values = {**(others or {}), name: 0.0}
    system = lower_pulsed(model, live=values).averaged()
    size, time = sizes(model, x, counts), timebase(model.dt)
    graph, rows = system.graph, np.linspace(0, len(counts.times) - 1, 20).astype(int)
    moves = ca.vertcat(graph.f * median_gap(counts.counted_times) / time.step / size, graph.h)
    derivatives = ca.sum2(ca.jacobian(moves, graph.p)[:, list(system.slots_of(name))])
    kernel = Kernel.of(graph.arguments, [derivatives, graph.h])
    point = np.where(model._layout.mask(Role.POPULATION, Role.LAG), size, x)
    p = [values.get(slot or "", old) for slot, old in zip(system.slots, system.values, strict=True)]
    effect, y = map(np.abs, kernel.sweep(counts.times[rows, None], point, counts.u[rows], p))
    with np.errstate(all="ignore"):
        effect[:, len(x) :] /= y.max(axis=0)
    largest = effect[np.isfinite(effect)].max(initial=0)
    return 0.2 / largest if largest else fallback
