"""Pulses: jumps of the state at given times. At a pulse's own time, the state is the one before."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ecoobs.errors import EcoobsError
from ecoobs.graph.graph import Graph, Lowered, derived

_MOST_PULSES = 1_000_000
# Among the `live` names of a lowering, these say what is left by a pulse that takes too much:
# zero, or a negative value. With neither, that is a fault. The first also stops a population at
# zero within a step of an exact map.
TO_ZERO, THROUGH_ZERO = ":to zero", ":through zero"
Transform = Callable[[Lowered], Lowered]


class NegativePulse(EcoobsError):
    """A pulse takes more than there is."""


def negative(name: str, time: float | None = None) -> str:
    """Say that a pulse makes a population negative."""
    pulse = "A pulse" if time is None else f"The pulse at t = {time:.10g}"
    return (
        f"{pulse} makes {name} negative: it takes more than there is. Take a fraction, or limit "
        "the pulse with max(..., 0)."
    )


def resolution(t: Any, span: Any) -> Any:
    """Give the distance within which two times count as one, in a step or a gap of this span."""
    return 1e-9 * span + 1e-14 * (ca.fabs(t) if isinstance(t, ca.SX) else np.abs(t))


class Schedule(NamedTuple):
    """The increasing `times` of a pulse or, with `every`, the one time from which it repeats."""

    times: tuple[float, ...]
    every: float | None = None

    def around(self, start: float, end: float) -> np.ndarray:
        """Give its times from the start to the end, and perhaps some more."""
        if not self.every:
            return np.array(self.times)
        low, high = (max(0, math.floor((t - self.times[0]) / self.every)) for t in (start, end))
        if high - low > _MOST_PULSES:
            raise EcoobsError(
                f"From t = {start:.10g} to {end:.10g} there are over {_MOST_PULSES:,} pulses. "
                "Check that the times are in the model's unit of time."
            )
        return self.times[0] + self.every * np.arange(low, high + 2)

    def following(self, t: ca.SX) -> ca.SX:
        """Give the first time at or after t; a huge one if there is none."""
        if self.every:
            count = ca.fmax(0, ca.ceil((t - self.times[0]) / self.every))
            return self.times[0] + self.every * count
        times = ca.DM(self.times)
        return ca.mmin(ca.if_else(times < t, 1e300, times))


class Pulse(NamedTuple):
    """A graph whose update is the state after the pulse, and when it happens.

    `populations` names, by position, the states that it must not make negative.
    """

    graph: Graph
    schedule: Schedule
    populations: tuple[tuple[int, str], ...]

    def applied(self, t: float, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Give the state after it, or refuse a negative population."""
        (after,) = self.graph.update(t, x, u, p)
        for i, name in self.populations:
            if after[i] < 0 <= x[i]:
                raise NegativePulse(negative(name, t))
        return after

    def under(self, live: Collection[str]) -> "Pulse":
        """Give the pulse that follows any rule about zero among the `live` names."""
        if TO_ZERO in live:
            return self._replace(graph=_positive_part(self.graph, self.populations))
        return self._replace(populations=()) if THROUGH_ZERO in live else self


@derived
def _positive_part(graph: Graph, populations: tuple[tuple[int, str], ...]) -> Graph:
    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        f, h = graph(t, x, u, p)
        for i, _ in populations:  # fmax would hide NaN, and a comparison would count as a jump
            f[i] = (f[i] + ca.fabs(f[i])) / 2
        return f, h

    return Graph(graph.nx, graph.nu, graph.nparams, build, graph.opaque)


class Pulsed(NamedTuple):
    """A system, and the pulses that interrupt it. All take the same arguments.

    Pulses that fall at one time are applied in order.
    """

    flow: Lowered
    pulses: tuple[Pulse, ...] = ()

    def transformed(self, transform: Transform, jumps: Transform | None = None) -> "Pulsed":
        """Transform the flow, and the pulses likewise or by `jumps`."""
        if not self.pulses:
            return Pulsed(transform(self.flow))
        graphs = (
            (jumps or transform)(self.flow._replace(graph=p.graph)).graph for p in self.pulses
        )
        pulses = (p._replace(graph=graph) for p, graph in zip(self.pulses, graphs, strict=True))
        return Pulsed(transform(self.flow), tuple(pulses))

    def averaged(self) -> Lowered:
        """Spread each pulse over its period, as a rate. This shows what a parameter acts on."""
        if not self.pulses:
            return self.flow
        jumps = tuple((each.graph, each.schedule.every or 1) for each in self.pulses)
        return self.flow._replace(graph=_averaged(self.flow.graph, jumps))


@derived
def _averaged(graph: Graph, jumps: tuple[tuple[Graph, float], ...]) -> Graph:
    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        f, h = graph(t, x, u, p)
        return f + sum((each(t, x, u, p)[0] - x) / period for each, period in jumps), h

    return Graph(graph.nx, graph.nu, graph.nparams, build, graph.opaque)


def fault(populations: Sequence[tuple[int, str]], before: ca.SX, after: ca.SX) -> ca.SX:
    """Give NaN for each population that a pulse makes negative, and zero for the other states."""
    faults = ca.SX.zeros(before.numel())
    for i, _ in populations:
        faults[i] = ca.if_else(ca.logic_and(after[i] < 0, before[i] >= 0), math.nan, 0)
    return faults


def occurrences(pulses: Sequence[Pulse], times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the times of the pulses from the first of `times` up to the last, and which each is.

    They come in order. One within rounding of another, or of one of the `times`, is moved onto it.
    """
    if not pulses or len(times) < 2:
        return np.empty(0), np.empty(0, dtype=int)
    marks, found = times, []
    for pulse in pulses:
        own = pulse.schedule.around(times[0], times[-1])
        after = np.clip(marks.searchsorted(own), 1, len(marks) - 1)
        left, right = marks[after - 1], marks[after]
        nearest = np.where(own - left < right - own, left, right)
        span = np.minimum(right - left, pulse.schedule.every or np.inf)
        own = np.where(np.abs(own - nearest) <= resolution(own, span), nearest, own)
        found.append(own[(times[0] <= own) & (own < times[-1])])
        marks = np.union1d(marks, found[-1])
    when, which = np.concatenate(found), np.repeat(range(len(found)), [*map(len, found)])
    order = when.argsort(kind="stable")
    return when[order], which[order]


@derived
def pulsed_map(
    graph: Graph, pulses: tuple[Pulse, ...], step: float, copies: tuple[int, ...]
) -> Graph:
    """Start each step of a map with the pulses that fall in it. A negative population gives NaN.

    The states at the positions `copies` record others as they were before. The map may have more
    parameters than the pulses.
    """

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        state, close, faults = x, resolution(t, step), ca.SX.zeros(graph.nx)
        for pulse in pulses:
            (first, *_), every = pulse.schedule
            if every and math.isclose(every, step) and first < step * (1 - 1e-9):
                # It is in every step from time 0 on. `t < 0` lets `Graph.is_autonomous` see that.
                is_due = 1 - (t < 0) * (t + step - close <= first)
            else:
                is_due = pulse.schedule.following(t - close) < t + step - close
            jumped = pulse.graph.update.function(t, state, u, p[: pulse.graph.nparams, :])
            after = ca.if_else(is_due, jumped, state)
            state, faults = after, faults + fault(pulse.populations, state, after)
        (unpulsed, h), f = graph(t, x, u, p), graph.update.function(t, state, u, p)
        for i in {i for pulse in pulses for i, _ in pulse.populations}:
            # What a pulse has wiped out stays so if its equation has no value there. Only NaN
            # passes both tests, and neither is a comparison that would count as a jump.
            is_undefined = (ca.fmin(f[i], 1) == 1) * (ca.fmax(f[i], -1) == -1)
            f[i] = ca.if_else((state[i] == 0) * is_undefined, 0, f[i])
        for i in copies:
            f[i] = unpulsed[i]
        return f + faults, h

    return Graph(graph.nx, graph.nu, graph.nparams, build, graph.opaque)
