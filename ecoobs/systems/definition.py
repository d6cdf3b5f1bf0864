"""What a model is, as plain data: a source, and what has been done to it."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecoobs.graph.frontend import equations, transforms
from ecoobs.graph.frontend.lags import Chain, positions
from ecoobs.graph.frontend.lowering import Params, lower
from ecoobs.graph.frontend.pulsed import has_pulses, lower_pulsed, unchanged
from ecoobs.graph.frontend.transforms import NO_LIMITS, Names
from ecoobs.graph.graph import Lowered
from ecoobs.graph.ode.flow_map import flow_map
from ecoobs.graph.pulses import TO_ZERO, Pulse, Pulsed, pulsed_map
from ecoobs.support import arguments
from ecoobs.systems import lags
from ecoobs.systems.exosystems import Constant, Exosystem
from ecoobs.systems.layout import Layout, Past, Role, layout_of
from ecoobs.systems.pulses import PulseRule


def alias(output: str) -> str:
    """Give a name for a source's output that no state or input can have."""
    return f"output.{output}"


class Unstated(float):
    """The zero that analysis takes for an input that was declared by name only."""


@dataclass(frozen=True, eq=False)
class Definition:
    """A model without its parameter values.

    Attributes
    ----------
    source
        The text of each state's equation, or a python-control system.
    states, inputs, outputs, dt
        Those of the source.
    nominal
        The usual value of each input, exposed parameters included.
    limits
        The lowest and highest possible value of parameters that have them.
    measurements
        The text of outputs that `observe` knows by name.
    observed
        The text of each output, if the source's are replaced.
    exposed
        The parameters that have become inputs.
    scheme
        The step, the method and the number of substeps, if the source is discretised.
    chains
        What holds the past, for the lags in the equations, the pulses and the outputs.
    pulses
        Those that `Model.pulse` has added. With `skips_pulses`, a flow has none at all.
    disturbances
        The exosystem on each disturbed parameter or input.
    defaults
        The noise and the start for the filters.
    """

    source: Any
    states: Names
    inputs: Names
    outputs: Names
    dt: float | None
    nominal: Mapping[str, float]
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    measurements: Mapping[str, str] = field(default_factory=dict)
    observed: Mapping[str, str] | None = None
    exposed: Names = ()
    scheme: tuple[float, str, int] | None = None
    chains: tuple[Chain, ...] = ()
    pulses: tuple[PulseRule, ...] = ()
    skips_pulses: bool = False
    frozen_time: float | None = None
    disturbances: Mapping[str, Exosystem] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)

    @property
    def signals(self) -> Names:
        """The names, other than parameters, that an output's equation is evaluated in."""
        return self.outputs + self.inputs + self.own_states

    @property
    def readable(self) -> Names:
        """The names, other than parameters, for the text of an output or a pulse."""
        return self.outputs + self.inputs + self.states + self.exposed

    def internal(self, params: Params) -> list[str]:
        """Name the states of the chains that stay, whatever is observed. Text may read them too."""
        texts = self.source if isinstance(self.source, tuple) else ()
        chains = lags.chains(texts, self.states, self._values(params), self.dt)
        return [label for label, _ in lags.labels(chains)]

    def with_chains(self, params: Params) -> "Definition":
        """Give it the chains that its equations, pulses and outputs need, in that order."""
        texts = [
            *(self.source if isinstance(self.source, tuple) else ()),
            *(text for rule in self.pulses for text in rule.changes.values()),
            *(self.observed or {}).values(),
        ]
        chains = lags.chains(texts, self.states, self._values(params), self.dt)
        if varying := lags.fixed_delays(chains) & {*self.exposed, *self.disturbances}:
            raise lags.fixed_delay(min(varying))
        return dataclasses.replace(
            self, chains=chains, defaults=lags.kept_defaults(self.defaults, self.chains, chains)
        )

    def _values(self, params: Params) -> Params:
        return {**params, **{name: self.nominal[name] for name in self.exposed}}

    @functools.cached_property
    def own_states(self) -> Names:
        """The states of the source, then those of the lags."""
        return (*self.states, *(label for label, _ in lags.labels(self.chains)))

    @property
    def output_texts(self) -> dict[str, str]:
        """The text of each present output, by which `observe` keeps it."""
        if self.observed is not None:
            return dict(self.observed)
        # In an equation a name means the state or the input, which its namesake need not equal.
        hidden = () if isinstance(self.source, tuple) else {*self.states, *self.inputs}
        return {n: equations.quote(alias(n) if n in hidden else n) for n in self.outputs}

    @property
    def usual_inputs(self) -> np.ndarray:
        """The `nominal` values, in the order of the model's inputs."""
        return np.array([self.nominal[name] for name in self.inputs + self.exposed], dtype=float)

    @property
    def stated_inputs(self) -> dict[str, float]:
        """The `nominal` values that the user gave."""
        return {k: v for k, v in self.nominal.items() if not isinstance(v, Unstated)}

    @property
    def step(self) -> float | None:
        """The model's `dt`."""
        return self.scheme[0] if self.scheme else self.dt

    @property
    def is_exact(self) -> bool:
        """Whether it is the exact map of a flow."""
        return self.scheme is not None and self.scheme[1] == "exact"

    @functools.cached_property
    def changes(self) -> dict[str, list[str]]:
        """The names of the states of each disturbed parameter's exosystem."""
        return {
            name: [f"{name}_{label}" for label in exosystem.state_labels]
            for name, exosystem in self.disturbances.items()
        }

    @functools.cached_property
    def layout(self) -> Layout:
        """The role of each state."""
        count = sum(exosystem.nstates for exosystem in self.disturbances.values())
        if isinstance(self.source, tuple):
            roles, pasts = Layout((Role.POPULATION,) * len(self.states))
        else:
            roles, pasts = layout_of(self.source)
        sources = [self.states.index(state) for _, state in lags.labels(self.chains)]
        pasts += tuple(Past(i, k, bool(self.dt)) for i, k in enumerate(sources, len(self.states)))
        return Layout(roles + (Role.LAG,) * len(sources) + (Role.EXOSYSTEM,) * count, pasts)

    @property
    def has_pulses(self) -> bool:
        """Whether it has pulses, or its source has."""
        if self.skips_pulses:
            return False
        return bool(self.pulses) or (not isinstance(self.source, tuple) and has_pulses(self.source))

    @property
    def followed(self) -> list[str]:
        """The disturbances whose course within a step is followed, and not held."""
        return [k for k, v in self.disturbances.items() if self.is_exact and v._moves_within_step]

    def check_limits(self, params: Params) -> None:
        """Refuse impossible values."""
        for name, value in params.items():
            if name in self.limits:
                arguments.number(value, f"The parameter {name}", *self.limits[name])

    def before_steps(self, params: Params, live: Collection[str] = ()) -> Pulsed:
        """Lower the source with its outputs and pulses. Exosystems' signals are its last inputs."""
        values = self._values(params)
        lags.check_delays(self.chains, values, self.dt)
        if isinstance(self.source, tuple):
            names = self.states, self.inputs, (*values,)
            graph = transforms.from_equations(self.source, *names, self.chains)
            vector = np.fromiter(values.values(), float, len(values))
            system = Pulsed(Lowered(graph, vector, (*values,)))
        else:
            system = lower_pulsed(self.source, values, {*live, *self.exposed, *self.disturbances})
            if self.chains:
                system = self._with_chains(system, values)
        if self.skips_pulses:
            system = Pulsed(system.flow)
        elif self.pulses:
            system = self._with_pulses(system, values)
            system = system._replace(pulses=tuple(each.under(live) for each in system.pulses))
        if self.observed is not None:
            texts, signals = (*self.observed.values(),), (*map(alias, self.outputs), *self.signals)
            read, taps = _read(texts, values, signals), positions(self.chains, self.states)
            system = system.transformed(
                lambda s: transforms.observed(s, texts, signals, read, taps)
            )
        changes = [(name, "replace", 1.0, NO_LIMITS) for name in self.exposed]
        for name, each in self.disturbances.items():
            low, high = self.limits[name] if each.effect == "logit" else NO_LIMITS
            changes.append((name, each.effect, each.gain, (low, high)))
        return system.transformed(lambda s: transforms.varied(s, changes, self.inputs))

    def open(self, params: Params, live: Collection[str] = ()) -> Pulsed:
        """Lower the model without its exosystems. Only a flow has pulses left.

        Its last inputs are their signals or, of those that are `followed`, their states.
        """
        system = self.before_steps(params, live)
        if not self.step:
            return system
        if self.is_exact:
            return Pulsed(self._exact(system, self.step, live))
        return Pulsed(self._stepped(system, self.scheme))

    def closed(self, params: Params, live: Collection[str] = ()) -> Pulsed:
        """Lower the model with its exosystems attached."""
        sources = {name: lower(each) for name, each in self.disturbances.items()}
        for name in self.followed:
            sources[name] = sources[name]._replace(
                graph=transforms.states_as_outputs(sources[name].graph)
            )
        return self._frozen(_driven(self.open(params, live), [*sources.values()]))

    def undiscretized(self, params: Params) -> Pulsed:
        """Lower the source with its pulses apart. The exosystems keep the model's time base."""
        return self._with_exosystems(self.before_steps(params))

    def rediscretized(self, params: Params, method: str, substeps: int = 1) -> Lowered:
        """Lower a model of fixed steps by another method. All else stays, what is held too."""
        assert self.scheme is not None
        system = self._stepped(self.before_steps(params), (self.scheme[0], method, substeps))
        return self._with_exosystems(Pulsed(system)).flow

    def _with_exosystems(self, system: Pulsed) -> Pulsed:
        return self._frozen(_driven(system, [lower(each) for each in self.disturbances.values()]))

    def _frozen(self, system: Pulsed) -> Pulsed:
        if self.frozen_time is None:
            return system
        graph = transforms.at_time(system.flow.graph, self.frozen_time)
        return system._replace(flow=system.flow._replace(graph=graph))

    def _stepped(self, system: Pulsed, scheme: tuple[float, str, int] | None) -> Lowered:
        """Give the map whose steps start with their pulses."""
        flow, pulses = system
        if scheme and scheme[1] == "exact":
            flow = flow_map(Pulsed(flow), scheme[0])
        elif scheme:
            flow = flow._replace(graph=transforms.discretized(flow.graph, *scheme))
        if not pulses:
            return flow
        copies = tuple(past.state for past in self.layout.pasts if past.is_copy)
        return flow._replace(graph=pulsed_map(flow.graph, pulses, float(self.step or 0), copies))

    def _with_chains(self, system: Pulsed, values: Params) -> Pulsed:
        """Append the chains to a source that is not made of equations."""
        read = {k: values[k] for k in sorted(lags.free_delays(self.chains)) if k in values}

        def extended(part: Lowered, is_jump: bool = False) -> Lowered:
            part = transforms.with_parameters(part, read)
            graph = transforms.with_chains(part.graph, self.chains, self.states, (*read,), is_jump)
            return part._replace(graph=graph)

        return system.transformed(extended, functools.partial(extended, is_jump=True))

    def _with_pulses(self, system: Pulsed, values: Params) -> Pulsed:
        texts = [text for rule in self.pulses for text in rule.changes.values()]
        read, roles = _read(texts, values, self.signals), self.layout.roles
        flow, pulses = system.transformed(lambda s: transforms.with_parameters(s, read))
        taps = positions(self.chains, self.states)
        for changes, schedule in self.pulses:
            places = {self.own_states.index(name): name for name in changes}
            jumps = tuple((i, changes[name]) for i, name in places.items())
            populations = tuple((i, k) for i, k in places.items() if roles[i] is Role.POPULATION)
            graph = transforms.jump(flow.graph, jumps, self.signals, (*read,), taps)
            pulses += (Pulse(graph, schedule, populations),)
        return Pulsed(flow, pulses)

    def _exact(self, system: Pulsed, step: float, live: Collection[str]) -> Lowered:
        populations = np.flatnonzero(self.layout.mask(Role.POPULATION) & (TO_ZERO in live)).tolist()
        if not (followed := self.followed):
            return flow_map(system, step, populations)
        # A signal that is held is the state of a constant exosystem.
        sources = [
            lower(each._in_time_base(0) if name in followed else Constant(dt=0))
            for name, each in self.disturbances.items()
        ]
        whole = flow_map(_driven(system, sources), step, populations)
        count = sum(source.graph.nx for source in sources)
        return whole._replace(graph=transforms.states_as_inputs(whole.graph, count))


def _read(texts: Collection[str], values: Params, signals: Names) -> dict[str, Any]:
    """Give the parameters that equations read, unless signals have their names."""
    used = [name for text in texts for name in equations.parse(text).variables]
    return {name: values[name] for name in used if name in values and name not in signals}


def _driven(system: Pulsed, sources: list[Lowered]) -> Pulsed:
    return system.transformed(
        lambda flow: transforms.driven(flow, sources),
        lambda jump: transforms.driven(jump, [*map(unchanged, sources)]),
    )
