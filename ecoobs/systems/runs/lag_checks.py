"""Whether the chain that stands for a lag in a flow holds along a run.

The chain's output y should be its source's own course, ``N(t - τ)``. Three tests follow each other,
and the first to be passed ends the check:

1. Compare the two at the run's rows, if those are close enough.
2. Compare them along a run from the same start with no noise, at times one delay apart.
3. Over a few delays about the largest errors, feed the equations with ``N(t - τ)`` and with y, and
   compare the states and the outputs. Feeding them other chains' outputs finds an order that holds.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg
from scipy.interpolate import BarycentricInterpolator

from ecoobs.errors import EcoobsError, warn
from ecoobs.graph.frontend import equations
from ecoobs.graph.frontend.lags import Chain, collocation, positions
from ecoobs.graph.frontend.lowering import Params, lower
from ecoobs.graph.graph import Graph, derived, split
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.graph.ode.pulsed import integrate_pulsed
from ecoobs.graph.pulses import Pulsed
from ecoobs.systems import lags
from ecoobs.systems.layout import Role, layout_of
from ecoobs.systems.runs.step_checks import Trajectory, models_along, ripples, verdicts

_TOLERANCE = 0.02  # of a signal's range over a few delays
_LOW_ORDER_TOLERANCE = 0.1  # whoever asks for less than the default order accepts a rough result
_LEAST_RANGE = 0.1  # that a signal is taken to have, relative to its largest size
_COARSE = 13  # points in one delay, for test 2
_FINE = 8  # points in one delay for each state of the chain, for test 3
_MOST_POINTS = 2000  # of test 2
_ORDERS = (4, 8, 16, 32, equations.MAX_ORDER)  # that may be advised
_RTOL = 1e-5
_ROUNDING = 1e-6  # of a state's largest size


class _Lag(NamedTuple):
    """A chain: the name and the position of its source, its own positions, and its delay."""

    name: str
    source: int
    states: range
    delay: float
    written: str  # the delay, as a message shows it

    def past(self, start: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """Give the source at so long before the start, by the polynomial through the chain."""
        values = start[self.states]
        if not np.ptp(values):
            return np.full(len(ages), values[0])
        return BarycentricInterpolator(self.delay * collocation(len(values))[0], values)(ages)

    def true(self, times: np.ndarray, x: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Give ``N(t - τ)`` at some times of a run."""
        then = at - self.delay
        found, is_before = np.interp(then, times, x[:, self.source]), then < times[0]
        found[is_before] = self.past(x[0], times[0] - then[is_before])
        return found


def has_chains(system: Any) -> bool:
    """Tell whether a system has a lag that is only approximate."""
    return not all(past.is_copy for past in layout_of(system).pasts)


def check_lags(system: Any, params: Params, run: Trajectory) -> None:
    """Warn if a chain does not hold along a run, or takes a population below zero."""
    if has_chains(system) and (found := lag_fault(system, params, run) or _negative(system, run.x)):
        warn(found)


def lag_fault(system: Any, params: Params, run: Trajectory, is_past_noisy: bool = False) -> str:
    """Describe a chain that does not hold along a run, with a way out. It needs one row of states.

    No chain can follow noise, so what it makes of a start whose past is noisy does not count.
    """
    if len(run.times) < 2 or not has_chains(system):
        return ""
    for model, values, along in models_along(system, params, run):
        if model._definition.chains and not model._definition.dt:
            with contextlib.suppress(EcoobsError), np.errstate(all="ignore"):
                if found := _Probe(model, values, along, is_past_noisy).fault():
                    return found
    return ""


class _Probe:
    """A model's flow without noise, under the inputs of a run and from its start."""

    def __init__(self, model: Any, params: Params, run: Trajectory, is_past_noisy: bool) -> None:
        made = model._definition
        self.model, self.run, self.is_past_noisy = model, run, is_past_noisy
        ends = dict(positions(made.chains, made.states))
        self.lags = [
            _Lag(
                chain.state,
                made.states.index(chain.state),
                range(ends[chain.taps[0][0]] + 1 - chain.length, ends[chain.taps[0][0]] + 1),
                lags.delay_of(chain, model.usual_inputs | params),
                _written(chain),
            )
            for chain in made.chains
            # A delay that changes along the run has no one value to compare at.
            if chain.length
            and lags.free_delays([chain]).isdisjoint([*made.disturbances, *made.exposed])
        ]
        self.params = params

    def fault(self) -> str:
        """Describe the first chain that does not hold."""
        doubtful = [lag for lag in self.lags if not self._holds_at_rows(lag)]
        if not doubtful:
            return ""
        self._lower()
        numbers = self.system.flow.values, self.start, self.times, self.u
        key = hash(b"".join(each.tobytes() for each in numbers))
        verdict = verdicts(self.system.flow.graph, "lags", key, self.is_past_noisy)
        if not verdict:
            found = ""
            # A run without noise can break down where the real one did not, and that is slow.
            with contextlib.suppress(Breakdown, EcoobsError):
                found = next(filter(None, map(self._described, doubtful)), "")
            verdict.append(found)
        return verdict[0]

    def _holds_at_rows(self, lag: _Lag) -> bool:
        times, x, _ = self.run
        if len(x) < len(times) or np.diff(times).max() > lag.delay / 2:
            return False
        return bool(_errors(lag, times, x, times).max() < _TOLERANCE)

    def _lower(self) -> None:
        """Lower the flow. The exosystems of a map cannot join it, so they become its inputs."""
        made, (times, x, u) = self.model._definition, self.run
        if made.scheme:
            self.system, first = made.before_steps(self.params), len(made.own_states)
            for each in made.disturbances.values():
                graph, p, _ = lower(each)
                own = np.resize(x[:, first : first + graph.nx], (len(times), graph.nx))
                (signal,) = graph.output.sweep(times[:, None], own, u[:, :0], p)
                u, first = np.hstack([u, signal]), first + graph.nx
        else:
            self.system = made.closed(self.params)
        is_last = np.append(np.diff(times) > 0, True)
        self.start = x[0, : self.system.flow.graph.nx]
        self.times = times[is_last]
        self.u = u[is_last]

    def inputs(self, times: np.ndarray) -> np.ndarray:
        """Give the inputs at these times."""
        if self.model.dt:
            return self.u[self.times.searchsorted(times, side="right") - 1]
        columns = [np.interp(times, self.times, each) for each in self.u.T]
        return np.reshape(columns, (-1, len(times))).T

    def stretches(self, lag: _Lag) -> Iterator["_Stretch"]:
        """Give the stretches about the chain's largest error, its first and its last."""
        first, end = self.times[0], self.times[-1]
        past = self.start[[lag.source, *lag.states]]
        is_rough = self.is_past_noisy and np.ptp(past) > _TOLERANCE * np.abs(past).max()
        if (since := first + 1.5 * lag.delay * is_rough) >= end:
            return
        count = min(_COARSE * (end - since) / lag.delay + 3, _MOST_POINTS)
        at = np.linspace(since, end, int(count))
        times = np.sort(np.concatenate([[first], at, np.maximum(at - lag.delay, first)]))
        times = times[np.append(True, np.diff(times) > 1e-9 * (end - first))]
        x = _course(self.system, times, self.start, self.inputs(times))
        errors = _errors(lag, times, x, at)
        wrong, done = at[errors > _TOLERANCE], list[float]()
        for t in (at[errors.argmax()], wrong[0], wrong[-1]) if wrong.size else ():
            if all(abs(t - other) > lag.delay for other in done):
                done.append(t)
                begin = max(t - 1.5 * lag.delay, since)
                row = max(times.searchsorted(begin - lag.delay, side="right") - 1, 0)
                ends = begin, min(t + 1.5 * lag.delay, end)
                yield _Stretch(self, lag, times[row], x[row], *ends)

    def _described(self, lag: _Lag) -> str:
        """Describe what a chain's error does, if that is too much, and find an order that holds."""
        stretches = list(self.stretches(lag))
        faults = (each.fault(len(lag.states)) for each in stretches)
        if not (found := next(filter(None, faults), "")):
            return ""
        written = f"lag({equations.quote(lag.name)}, {lag.written}"
        advice = f"No order up to {_ORDERS[-1]} holds. {lags.AS_MAP}"
        advice += lags.PULSE_AS_TERM * bool(self.system.pulses)
        for order in (n for n in _ORDERS if n > len(lag.states)):
            with contextlib.suppress(Breakdown, EcoobsError):
                if not any(each.fault(order) for each in stretches):
                    advice = f"Give it the order {order}, as in {written}, {order})."
                    break
        return (
            f"{lag.name} changes too quickly for the chain of order {len(lag.states)} that stands "
            f"for {written}): {found}. {advice}"
        )


class _Stretch(NamedTuple):
    """The times from `begin` to `end`, and a state at least one delay earlier or at the start."""

    probe: _Probe
    lag: _Lag
    origin: float
    start: np.ndarray
    begin: float
    end: float

    def fault(self, order: int) -> str:
        """Describe the largest effect of a chain of this order, unless it holds.

        Another order than the model's is to be advised, so it must hold with room to spare, and
        take no population below zero.
        """
        probe, lag, origin, start, begin, end = self
        count = int(max(_FINE * max(order, 8) * (end - begin) / lag.delay, 16))
        times, h = np.linspace(begin, end, count, retstep=True)
        lead = np.arange(max(origin, begin - lag.delay), begin - h / 2, max(h, lag.delay / 512))
        every = np.union1d([origin, *lead], times)
        course = _course(probe.system, every, start, probe.inputs(every))
        x, u, model = course[-count:], probe.inputs(times), probe.model
        fed = probe.system.transformed(lambda s: s._replace(graph=_fed(s.graph, lag.states)))
        (graph, p, _), layout = fed.flow, model._layout
        kept = np.flatnonzero(~layout.mask(Role.LAG)[: graph.nx])

        def response(delayed: np.ndarray, states: np.ndarray | None = None) -> np.ndarray:
            inputs = np.column_stack([u, delayed])
            states = _course(fed, times, x[0], inputs) if states is None else states
            (y,) = graph.output.sweep(times[:, None], states, inputs, p)
            return np.hstack([states[:, kept], y])

        true = response(lag.true(every, course, times))
        if is_own := order == len(lag.states):
            found = response(x[:, lag.states[-1]], x)
        else:
            past = lag.true(every, course, begin + lag.delay * (1 - collocation(order)[0]))
            found = response(_chain_output(past, x[:, lag.source], h / lag.delay))
        scale = np.maximum(np.ptp(true, axis=0), _LEAST_RANGE * np.abs(true).max(axis=0))
        errors = np.where(scale > 0, np.abs(found - true) / scale, 0)
        # Outputs are seen only at the rows, whereas an error in a state is carried on.
        rows = times.searchsorted(probe.times[(begin <= probe.times) & (probe.times <= end)])
        errors[~np.isin(np.arange(count), rows), len(kept) :] = 0
        own = np.flatnonzero(layout.mask(Role.POPULATION)[kept])
        dips = (found.min(axis=0) < -_ROUNDING * scale) & (true.min(axis=0) >= -_ROUNDING * scale)
        allowed = _LOW_ORDER_TOLERANCE if order < lags.ORDER else _TOLERANCE
        holds = errors.max() <= allowed if is_own else errors.max() <= _TOLERANCE / 2
        if holds and (is_own or not dips[own].any()):
            return ""
        row, column = np.unravel_index(errors.argmax(), errors.shape)
        name = [*(model.state_labels[i] for i in kept), *model.output_labels][column]
        return (
            f"about t = {times[row]:.6g}, {name} is off by {100 * errors.max():.0f} % of its range"
        )


def _written(chain: Chain) -> str:
    """Give a delay that is a number or a name. The text of a formula is not kept."""
    match chain.taps[0][0].delay.steps:
        case [("variable", name)]:
            return equations.quote(name)
        case [("constant", value)]:
            return f"{value:.12g}"
    return "..."


def _course(system: Pulsed, times: np.ndarray, start: np.ndarray, u: np.ndarray) -> np.ndarray:
    slopes = np.diff(u, axis=0) / np.diff(times)[:, None]
    return integrate_pulsed(system, times, start, u[:-1], slopes, _RTOL)


def _errors(lag: _Lag, times: np.ndarray, x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Give the chain's error at some times, relative to its source's range about then."""
    true = lag.true(times, x, at)
    is_first = np.diff((at - at[0]) // (4 * lag.delay), prepend=-1) > 0
    firsts, present = np.flatnonzero(is_first), np.interp(at, times, x[:, lag.source])
    high = np.maximum.reduceat(np.maximum(true, present), firsts)
    low = np.minimum.reduceat(np.minimum(true, present), firsts)
    scale = np.maximum(high - low, _LEAST_RANGE * np.maximum(high, -low))
    # Nor does it matter what becomes of a population that has all but gone.
    scale = np.maximum(scale, 1e-3 * scale.max() + 1e-300)[is_first.cumsum() - 1]
    return np.abs(np.interp(at, times, x[:, lag.states[-1]]) - true) / scale


def _chain_output(past: np.ndarray, source: np.ndarray, h: float) -> np.ndarray:
    """Pass a course, linear between times h delays apart, through a chain that starts at `past`."""
    A = -h * collocation(len(past))[1]
    # With w = y - N, the chain is w' = A w - N', and N' is constant over a step.
    step = scipy.linalg.expm(A)
    gain = np.linalg.solve(A, 1 - step.sum(axis=1))
    w = past - source[0]
    found = [w[-1]]
    for change in np.diff(source):
        w = step @ w + gain * change
        found.append(w[-1])
    return source + found


@derived
def _fed(graph: Graph, chain: range) -> Graph:
    """Put a last input in the place of a chain's output, and leave out the chain's own update."""

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        (inputs, delayed), state = split(u, [graph.nu, 1]), ca.SX(x)
        state[chain[-1]] = delayed
        f, h = graph(t, state, inputs, p)
        f[list(chain)] = 0
        return f, h

    return Graph(graph.nx, graph.nu + 1, graph.nparams, build, graph.opaque)


def _negative(system: Any, x: np.ndarray) -> str:
    """Name a population that falls below zero in a run whose lag does so too."""
    is_below = (x[0] >= 0) & (x.min(axis=0) < -_ROUNDING * np.abs(x).max(axis=0))
    (below,) = np.nonzero(is_below & layout_of(system).mask(Role.POPULATION))
    found = ripples(system, x) if below.size else ""
    return found and f"{system.state_labels[below[0]]} falls below zero. {found}"
