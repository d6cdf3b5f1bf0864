"""The exact map of a flow: the state one step later, with inputs held and pulses applied.

The solver is Dormand and Prince's, with a relative tolerance for each state. It lands on every
pulse and every switch in time. If the rate jumps with the state, it takes steps that locate the
jumps instead, and estimates their error by step doubling.
"""

import contextlib
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ecoobs.graph.graph import Graph, Lowered, derived, split
from ecoobs.graph.ode import per_capita, tolerances
from ecoobs.graph.ode.adaptive import RTOL, Attempt, Integration, Stepper
from ecoobs.graph.ode.extinction import Zeros, at_least, nonnegative
from ecoobs.graph.ode.integration import Breakdown, iterate
from ecoobs.graph.pulses import Pulse, Pulsed, negative, resolution
from ecoobs.graph.switching import modes
from ecoobs.graph.switching.events import event_step
from ecoobs.graph.switching.expressions import regularized
from ecoobs.graph.switching.seasons import Season, seasonal

_LIMIT = "solver.steps"  # the slot that holds the limit on the solver's steps within one step
_MOST_STEPS = 300_000
_PILOT_STEPS = 20  # of the map
_MARGIN = 16
_AT_REVIVAL = (
    1e-4  # the solver's longest step, as a fraction of the map's, where a rate turns positive
)


def flow_map(system: Pulsed, span: float, populations: Sequence[int] = ()) -> Lowered:
    """Turn a flow into a map. Pulses from a step's start up to, but not at, its end are in it.

    Any of the `populations` that reaches zero stays there for as long as its rate is not positive.
    """
    graph, values, slots = system.flow
    mortal = {i for i in populations if not tolerances.multiplicative(graph)[i]}
    zeros = tuple(0 if i in mortal else None for i in range(graph.nx))
    stepped = _flow_map(graph, system.pulses, span, zeros)
    return Lowered(stepped, np.append(values, _MOST_STEPS), (*slots, _LIMIT))


def for_search(
    system: Lowered, step: float, starts: Sequence[np.ndarray], u: np.ndarray
) -> Lowered:
    """Limit the solvers of any exact maps to a multiple of the steps that these starts need.

    A search tries absurd states and parameters, whose stiffness would take nearly all its time.
    """
    slots, times = list(system.slots_of(_LIMIT)), step * np.arange(_PILOT_STEPS)

    def limited(count: int) -> Lowered:
        values = system.values.copy()
        values[slots] = count
        return system._replace(values=values)

    for count in (128, 1024, 8192) if slots else ():
        with contextlib.suppress(Breakdown):
            for x in starts:
                iterate(limited(count), times, x, np.tile(u, (len(times), 1)))
            return limited(_MARGIN * count)
    return system


@derived
def _flow_map(graph: Graph, pulses: tuple[Pulse, ...], span: float, zeros: Zeros) -> Graph:
    stepper = _stepper(graph, pulses, span, zeros)
    node = Integration.of(stepper, [1, graph.nx, graph.nu, graph.nparams + 1])

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        after = node(ca.vertcat(t if graph.reads_time or pulses else 0, x, u, p))[1:]
        if graph.is_linear and not pulses and 0 not in zeros:  # so that it is seen to be linear
            point = ca.vertcat(x, u)
            both = ca.horzcat(after, ca.jacobian(after, point))
            after = ca.cse(ca.substitute(both, point, 0 * point)) @ ca.vertcat(1, point)
        return after, graph.output.function(t, x, u, p[:-1, :])

    opaque = [node, *graph.opaque, *(each for pulse in pulses for each in pulse.graph.opaque)]
    return Graph(graph.nx, graph.nu, graph.nparams + 1, build, opaque)


def _stepper(graph: Graph, pulses: tuple[Pulse, ...], span: float, zeros: Zeros) -> Stepper:
    """Give the problem in ``q = [t, x, u, p, limit]``, for ``z = [the time elapsed, x]``.

    Its memory is the elapsed time up to which the pulses have been applied.
    """
    q, z = ca.SX.sym("q", 2 + graph.nx + graph.nu + graph.nparams), ca.SX.sym("z", 1 + graph.nx)
    applied, wanted = ca.SX.sym("applied"), ca.SX.sym("wanted")
    origin, first, u, p, _ = split(q, [1, graph.nx, graph.nu, graph.nparams, 1])
    elapsed, x = split(z, [1, graph.nx])
    close, margin = resolution(origin, span), 1e-12 * span + 1e-14 * ca.fabs(origin)
    t, room, is_last = origin + elapsed, span - elapsed, ca.SX(1)

    failures, failure = list[str](), ca.SX(0)
    for pulse in pulses:
        time = pulse.schedule.following(origin + applied)
        is_due = time - origin < ca.fmin(elapsed + close, span - close)
        jumped = regularized(pulse.graph).update.function(time, x, u, p)
        for i, name in pulse.populations:
            failures.append(negative(name))
            is_new = is_due * (jumped[i] < 0) * (x[i] >= 0) * (failure == 0)
            failure += is_new * len(failures)
        x = ca.if_else(is_due, jumped, x)
        until = pulse.schedule.following(t + close) - t
        is_sooner = until < room - is_last * close
        room, is_last = ca.if_else(is_sooner, until, room), is_last * (1 - is_sooner)

    flow, inputs, season = regularized(graph), u, None
    if hybrid := seasonal(graph):
        season = Season(hybrid, t, u, p, margin)
        flow, inputs = regularized(hybrid.locked), ca.vertcat(u, season.modes)
        # A switch at the very end is landed on too, or no step would have its derivative.
        until = season.remaining(2 * span)
        is_sooner = until <= room + margin
        room, is_last = ca.if_else(is_sooner, until, room), is_last * (1 - is_sooner)

    lands = room <= 1.05 * wanted
    h = ca.if_else(lands, room, wanted)
    after, error = _step(flow, t, x, inputs, p, h, zeros)
    allowed = _allowed(graph, ca.fmax(ca.fabs(x), ca.fabs(after)))
    overshoots = season.has_ended(h) if season else ca.SX(0)
    if 0 in zeros:
        rate = nonnegative(flow, zeros).update.function
        early, late = rate(t, x, inputs, p), rate(t + h, after, inputs, p)
        for i in (i for i, zero in enumerate(zeros) if zero == 0):
            # What lies below zero must not be set against the growth that follows it.
            revives = (x[i] <= 0) * (early[i] < 0) * (late[i] > 0)
            overshoots = ca.logic_or(overshoots, revives * (h > _AT_REVIVAL * span))
            # No relative tolerance can be met at the kink where it reaches zero.
            allowed[i] += (after[i] <= 0) * RTOL * ca.fabs(first[i])
        after = at_least(after, zeros)
    tried = Attempt(
        after=ca.vertcat(elapsed + h, after),
        error=ca.vertcat(0, error),
        allowed=ca.vertcat(span, allowed),
        memory=elapsed + close,
        length=h,
        is_last=lands * is_last,
        overshoots=overshoots,
        failure=failure,
    )
    start = ca.Function("start", [q], [ca.vertcat(0, first), -close])
    attempt = ca.Function("attempt", [z, applied, wanted, q], [*map(ca.densify, tried)])
    return Stepper(start, attempt, span, tuple(failures))


def _step(
    flow: Graph, t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX, h: ca.SX, zeros: Zeros
) -> tuple[ca.SX, ca.SX]:
    """Give the state after a step, and an estimate of its error."""
    hybrid = modes.in_state(flow, "update")
    if 0 in zeros:
        flow = nonnegative(flow, zeros)
        hybrid = hybrid and hybrid._replace(locked=nonnegative(hybrid.locked, zeros))
    if hybrid is None:
        return per_capita.step(flow, t, x, u, p, h)

    def located(t: ca.SX, x: ca.SX, h: ca.SX) -> ca.SX:
        return event_step(flow, hybrid).update.function(t, x, ca.vertcat(h, u, u), p)

    after = located(t + h / 2, located(t, x, h / 2), h / 2)
    return after, after - located(t, x, h)


def _allowed(graph: Graph, sizes: ca.SX) -> ca.SX:
    """Give a relative tolerance, with a floor for the states that can leave zero."""
    floor = np.where(tolerances.multiplicative(graph), 0, 1e-19)
    return RTOL * sizes + ca.DM(floor) * ca.mmax(sizes) + 1e-300
