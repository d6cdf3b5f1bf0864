"""New graphs from old: other outputs, varying parameters, a time step, another order of states."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.graph.frontend import equations
from ecoobs.graph.frontend.lags import Chain, Taps, positions
from ecoobs.graph.graph import Graph, Lowered, derived, side_by_side, split, take

Names = tuple[str, ...]

Limits = tuple[float, float]
NO_LIMITS = (-np.inf, np.inf)


def affected(effect: str, value: Any, signal: Any, limits: Limits = NO_LIMITS, xp: Any = np) -> Any:
    """Let a signal act on a parameter. "logit" adds it to ``log((p - low)/(high - p))``.

    An infinite limit is left out of that ratio.
    """
    if effect == "replace":
        return signal
    if effect == "additive":
        return value + signal
    if effect == "log":
        return value * xp.exp(signal)
    low, high = limits
    if high == np.inf:
        return low + (value - low) * xp.exp(signal)
    if low == -np.inf:
        return high - (high - value) * xp.exp(-signal)
    # Unlike exp, tanh cannot overflow.
    logit = xp.log((value - low + 1e-100) / (high - value + 1e-100))
    return low + (high - low) * (1 + xp.tanh((logit + signal) / 2)) / 2


def euler(f: Callable[[Any, Any], Any], t: Any, x: Any, step: Any) -> Any:
    """Take one forward Euler step of ``x' = f(t, x)``: ``x + h f(t, x)``."""
    return x + step * f(t, x)


def rk4(f: Callable[[Any, Any], Any], t: Any, x: Any, step: Any) -> Any:
    """Take a classical Runge-Kutta step of ``x' = f(t, x)``: ``x + h (k1 + 2k2 + 2k3 + k4)/6``."""
    k1 = f(t, x)
    k2 = f(t + step / 2, x + step / 2 * k1)
    k3 = f(t + step / 2, x + step / 2 * k2)
    k4 = f(t + step, x + step * k3)
    return x + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


SCHEMES = {"euler": euler, "rk4": rk4}


def _scope(names: Names, *vectors: ca.SX) -> dict[str, ca.SX]:
    symbols = [each for vector in vectors for each in ca.vertsplit(vector)]
    return dict(zip(names, symbols, strict=True))


@functools.lru_cache(maxsize=128)
def from_equations(
    texts: Names, states: Names, inputs: Names, params: Names, chains: tuple[Chain, ...] = ()
) -> Graph:
    """Build the graph of checked equations, with every state as an output. Any lags come last."""
    sizes = [len(states), *(chain.length for chain in chains)]

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        present, *pasts = split(x, sizes)
        scope = _scope(states + inputs + params, present, u, p)
        own = equations.evaluate(texts, t, scope | _tapped(positions(chains, states), x))
        return ca.vertcat(own, *_chain_updates(chains, pasts, scope)), present

    return Graph(sum(sizes), len(inputs), len(params), build)


def _tapped(taps: Taps, x: ca.SX) -> dict[Any, ca.SX]:
    return {lag: x[position] for lag, position in taps}


def _chain_updates(
    chains: Sequence[Chain], pasts: Sequence[ca.SX], scope: dict[str, ca.SX]
) -> list[ca.SX]:
    pairs = zip(chains, pasts, strict=True)
    return [chain.update(scope[chain.state], past, scope) for chain, past in pairs]


@derived
def with_chains(
    graph: Graph, chains: tuple[Chain, ...], states: Names, params: Names, is_jump: bool
) -> Graph:
    """Append chains, whose delays read the last parameters. A jump leaves them as they are."""
    sizes = [graph.nx, *(chain.length for chain in chains)]

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        present, *pasts = split(x, sizes)
        f, h = graph(t, present, u, p)
        scope = _scope(
            params + states, split(p, [p.numel() - len(params), len(params)])[1], present
        )
        return ca.vertcat(f, *(pasts if is_jump else _chain_updates(chains, pasts, scope))), h

    return Graph(sum(sizes), graph.nu, graph.nparams, build, graph.opaque)


def with_parameters(base: Lowered, params: Mapping[str, float]) -> Lowered:
    """Append parameters that nothing reads yet."""
    graph = _with_parameters(base.graph, len(params))
    return Lowered(graph, np.append(base.values, list(params.values())), (*base.slots, *params))


@derived
def _with_parameters(graph: Graph, count: int) -> Graph:
    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        return graph(t, x, u, p[: graph.nparams, :])

    return Graph(graph.nx, graph.nu, graph.nparams + count, build, graph.opaque)


@derived
def jump(
    graph: Graph, changes: tuple[tuple[int, str], ...], signals: Names, params: Names, taps: Taps
) -> Graph:
    """Replace the update by the state, with the entries at some positions given by equations.

    Those read the last parameters, lags, and `signals`: the outputs, the inputs and the states.
    """

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        h, after = graph.output.function(t, x, u, p), ca.SX(x)
        scope = _scope(
            params + signals, split(p, [graph.nparams - len(params), len(params)])[1], h, u, x
        )
        for position, text in changes:
            after[position] = equations.evaluate([text], t, scope | _tapped(taps, x))
        return after, h

    return Graph(graph.nx, graph.nu, graph.nparams, build, graph.opaque)


def observed(
    base: Lowered, texts: Names, signals: Names, params: Mapping[str, float], taps: Taps = ()
) -> Lowered:
    """Replace the outputs by equations in `params`, lags and `signals`.

    Those are aliases of the outputs, then the outputs, the inputs and the states.
    """
    graph = _observed(base.graph, texts, signals, tuple(params), taps)
    return Lowered(graph, np.append(base.values, list(params.values())), (*base.slots, *params))


@derived
def _observed(graph: Graph, texts: Names, signals: Names, params: Names, taps: Taps) -> Graph:
    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        old, new = split(p, [graph.nparams, len(params)])
        f, h = graph(t, x, u, old)
        scope = _scope(params + signals, new, h, h, u, x)
        return f, equations.evaluate(texts, t, scope | _tapped(taps, x))

    return Graph(graph.nx, graph.nu, graph.nparams + len(params), build, graph.opaque)


def varied(
    base: Lowered, changes: Sequence[tuple[str, str, float, Limits]], inputs: Names
) -> Lowered:
    """Add an input for each ``(name, effect, gain, limits)``, to act on that input or parameter."""
    if not changes:
        return base

    def places(name: str) -> tuple[int, ...]:  # among the inputs and the parameters, end to end
        if name in inputs:
            return (inputs.index(name),)
        return tuple(len(inputs) + slot for slot in base.slots_of(name))

    acting = tuple((places(name), effect, gain, ends) for name, effect, gain, ends in changes)
    return base._replace(graph=_varied(base.graph, acting))


@derived
def _varied(graph: Graph, changes: tuple[tuple[tuple[int, ...], str, float, Limits], ...]) -> Graph:
    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        inputs, signals = split(u, [graph.nu, len(changes)])
        values = ca.vertcat(inputs, p)
        for i, (places, effect, gain, limits) in enumerate(changes):
            for place in places:
                values[place] = affected(effect, values[place], gain * signals[i], limits, ca)
        return graph(t, x, *split(values, [graph.nu, graph.nparams]))

    return Graph(graph.nx, graph.nu + len(changes), graph.nparams, build, graph.opaque)


def driven(base: Lowered, sources: Sequence[Lowered]) -> Lowered:
    """Feed the last inputs from systems with no input. Their states come last."""
    if not sources:
        return base
    return side_by_side(_driven(base.graph, *(each.graph for each in sources)), [base, *sources])


@derived
def _driven(graph: Graph, *sources: Graph) -> Graph:
    graphs = (graph, *sources)

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        xs, ps = split(x, (g.nx for g in graphs)), split(p, (g.nparams for g in graphs))
        parts = [g(t, xs[i], [], ps[i]) for i, g in enumerate(sources, 1)]
        f, h = graph(t, xs[0], ca.vertcat(u, *(signal for _, signal in parts)), ps[0])
        return ca.vertcat(f, *(update for update, _ in parts)), h

    nx, nparams = sum(g.nx for g in graphs), sum(g.nparams for g in graphs)
    opaque = (node for g in graphs for node in g.opaque)
    return Graph(nx, graph.nu - sum(g.ny for g in sources), nparams, build, opaque)


@derived
def states_as_inputs(graph: Graph, count: int) -> Graph:
    """Turn the last states into the last inputs."""
    nx = graph.nx - count

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        inputs, others = split(u, [graph.nu, count])
        f, h = graph(t, ca.vertcat(x, others), inputs, p)
        return f[:nx], h

    return Graph(nx, graph.nu + count, graph.nparams, build, graph.opaque)


@derived
def states_as_outputs(graph: Graph) -> Graph:
    """Replace the outputs by the states."""

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        return graph.update.function(t, x, u, p), x

    return Graph(graph.nx, graph.nu, graph.nparams, build, graph.opaque)


@derived
def unforced(graph: Graph) -> Graph:
    """Hold the inputs at zero."""
    zero = ca.SX.zeros(graph.nu)
    return Graph(graph.nx, 0, graph.nparams, lambda t, x, u, p: graph(t, x, zero, p), graph.opaque)


@derived
def discretized(graph: Graph, step: float, method: str, substeps: int) -> Graph:
    """Turn a flow into a map, with the inputs held over each step."""

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        after, h = x, step / substeps
        for k in range(substeps):
            after = SCHEMES[method](
                lambda t, x: graph.update.function(t, x, u, p), t + k * h, after, h
            )
        return after, graph.output.function(t, x, u, p)

    return Graph(graph.nx, graph.nu, graph.nparams, build, graph.opaque)


@derived
def reordered(graph: Graph, order: tuple[int, ...]) -> Graph:
    """Move state ``i`` to position ``order[i]``."""

    def build(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX]:
        f, h = graph(t, take(x, order), u, p)
        return take(f, np.argsort(order)), h

    return Graph(graph.nx, graph.nu, graph.nparams, build, graph.opaque)


@derived
def at_time(graph: Graph, time: float) -> Graph:
    """Hold a graph as it is at one time."""
    return Graph(
        graph.nx, graph.nu, graph.nparams, lambda _, *rest: graph(time, *rest), graph.opaque
    )
