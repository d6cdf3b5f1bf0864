"""The population model."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any, Self

import control
import numpy as np
from numpy.typing import ArrayLike

from ecoobs.errors import ArgumentError, listing, option, require_known
from ecoobs.graph.frontend import equations, transforms
from ecoobs.graph.frontend.lowering import Params, check_size, parameters, undeclared_parameters
from ecoobs.graph.frontend.pulsed import lower_pulsed, refusal
from ecoobs.graph.graph import Lowered
from ecoobs.graph.pulses import Pulsed
from ecoobs.support import arguments
from ecoobs.support.report import table
from ecoobs.systems import lags
from ecoobs.systems.blocks import Block, like, portable
from ecoobs.systems.defaults import checked, per_step, resolve_defaults, without_priors
from ecoobs.systems.definition import Definition, Unstated, alias
from ecoobs.systems.exosystems import Exosystem, Ramp, Sinusoid
from ecoobs.systems.layout import Layout, Role
from ecoobs.systems.pulses import PulseRule
from ecoobs.systems.stochastic.noise import Noise
from ecoobs.systems.timebase import TimeBase, checked_dt, timebase

Signals = int | str | Sequence[str]


class Model(Block):
    """A population model: a `control.NonlinearIOSystem` with exact derivatives.

    Its methods return a new model and leave this one as it was.

    Parameters
    ----------
    updfcn : callable
        ``updfcn(t, x, u, params)`` gives the rates of change or, when ``dt > 0``, the next state.
    outfcn : callable, optional
        ``outfcn(t, x, u, params)`` gives what is measured; by default, every state.
    states, inputs, outputs : list of str or int
        The names of the signals, or their number. `inputs` may map names to usual values, which
        analysis takes them to have; otherwise those are zero.
    params : dict, optional
        The parameters.
    dt : float, default 0
        0 for continuous time, or the step of a map.
    name : str, optional
        The name of the system in an interconnection.

    See Also
    --------
    Model.from_equations, Model.from_iosys
    """

    _definition: Definition
    # For a model whose priors were set from counts: makes it anew from others.
    _scaled_to: Callable[[Any], Model] | None = None

    def __init__(
        self,
        updfcn: Callable[..., Any],
        outfcn: Callable[..., Any] | None = None,
        *,
        states: Signals,
        inputs: Signals | Mapping[str, float] | None = None,
        outputs: Signals | None = None,
        params: Params | None = None,
        dt: float | None = 0,
        name: str | None = None,
    ) -> None:
        source, nominal, observed = _from_functions(
            updfcn, outfcn, states, inputs, outputs, params, dt, name
        )
        model = self._from_system(source, nominal, name)
        if observed is not None:
            model = model.observe(*observed)
        self._set_up(model._definition, model.params, source.name)

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str],
        params: Mapping[str, float] | None = None,
        inputs: Sequence[str] | Mapping[str, float] | None = None,
        dt: float | None = 0,
        *,
        limits: Mapping[str, tuple[float, float]] | None = None,
        name: str | None = None,
    ) -> Self:
        """Make a model from equation text. Every state is an output.

        Parameters
        ----------
        equations : dict
            For each state, the text of its rate of change or, when ``dt > 0``, of its next
            value. ``t`` is time, ``^`` a power, and ``lag(N, 2)`` the state N two units of time
            ago. The text is never run as Python.
        params, inputs, dt, name
            As for `Model`.
        limits : dict, optional
            ``(lowest, highest)`` for parameters that have impossible values, which are refused.
            A disturbed one that leaves them gets a warning.

        Examples
        --------
        >>> Model.from_equations({"N": "r*N*(1 - N/K)"}, params={"r": 0.5, "K": 100}).nstates
        1
        """
        return cls._made(*_from_text(equations, params, inputs, dt, limits), name)

    @classmethod
    def from_iosys(cls, system: control.InputOutputSystem) -> Model:
        """Make a model from any python-control system, with its names and time base."""
        if isinstance(system, Model):
            return system.with_params()
        source = portable(system)
        return cls._from_system(source, _usual_values(source.input_labels), source.name)

    @property
    def defaults(self) -> dict[str, Any]:
        """What `estimate`, `fit`, `infer` and `estimator` take where a call leaves it out.

        A model file stores them, and a fitted model has its fit's.
        """
        return copy.deepcopy(dict(self._definition.defaults))

    @property
    def disturbances(self) -> dict[str, Exosystem]:
        """The exosystem on each disturbed parameter."""
        return dict(self._definition.disturbances)

    @property
    def disturbance_states(self) -> dict[str, list[str]]:
        """The names of the states of each disturbed parameter's exosystem."""
        return {name: list(states) for name, states in self._definition.changes.items()}

    @property
    def populations(self) -> list[str]:
        """The names of the states that are populations. Lags and exosystems are not."""
        return self._layout.select(self.state_labels, Role.POPULATION)

    @property
    def usual_inputs(self) -> dict[str, float]:
        """The value that analysis takes each input to have."""
        return dict(zip(self.input_labels, self._usual_u.tolist(), strict=True))

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest possible value of the parameters that have such limits."""
        return dict(self._definition.limits)

    def update_names(self, **names: Any) -> None:
        """Rename the system or its signals in place, as python-control does."""
        old, new = copy.copy(self), copy.copy(self)
        Block.update_names(new, **names)
        made, same = self._definition, new.state_labels == old.state_labels
        if same and new.input_labels == old.input_labels:
            if new.output_labels != old.output_labels:
                texts = zip(new.output_labels, made.output_texts.values(), strict=True)
                made = dataclasses.replace(made, observed=dict(texts))
        elif made.disturbances or made.defaults:
            raise ArgumentError("Rename states and inputs before disturb and with_defaults.")
        else:
            usual = {new.input_labels[i]: made.nominal[k] for k, i in old.input_index.items()}
            signals = (*new.state_labels,), (*new.input_labels,), (*new.output_labels,)
            made = Definition(old, *signals, old.dt, usual, made.limits)
        self._set_up(made, self.params, new.name)

    def __str__(self) -> str:
        made, later = self._definition, "(next)" if self._definition.dt else "'"
        texts = made.source if isinstance(made.source, tuple) else ()
        lines = [
            f"  {name}{later} = {text}" for name, text in zip(made.states, texts, strict=False)
        ]
        for k, v in (made.observed or {}).items():
            if v not in (equations.quote(k), equations.quote(alias(k))):
                lines.append(f"  {k} = {v}")
        lines += [f"  {rule}" for rule in made.pulses]
        lines += [f"  {k} changes: {type(v).__name__}" for k, v in made.disturbances.items()]
        if made.scheme:
            lines.append(f"  discretised by {made.scheme[1]}")
        if self._scalars:
            lines += ["Parameters:", table([(k, float(self.params[k])) for k in self._scalars])]
        return "\n".join([control.InputOutputSystem.__str__(self), "", *lines])

    def with_params(self, /, **values: Any) -> Self:
        """Give the model with other values for some parameters."""
        if inputs := [k for k in values if k in self.input_labels and k not in self.params]:
            raise ArgumentError(
                f"{inputs[0]} is an input here, not a parameter: give it as inputs=."
            )
        require_known("parameter", values, self.params)
        changed = {name: like(self.params[name], value, name) for name, value in values.items()}
        made, params = self._definition, self.params | changed
        if lags.fixed_delays(made.chains) & changed.keys():
            made = made.with_chains(params)
        return self._made(made, params, self._given_name)

    def observe(self, /, *names: str, **formulas: str) -> Self:
        """Give the model with these outputs only.

        Parameters
        ----------
        *names : str
            States, or present outputs, that are counted.
        **formulas : str
            Other measurements, as equation text: ``catch="q*E*hare"``, or a delayed count,
            ``late="lag(hare, 2)"``, whose past becomes further states.
        """
        old = self._definition
        chosen = _listed(names, "the things to observe")
        if not arguments.signal_names([*chosen, *formulas], "the outputs"):
            raise ArgumentError(f"Say what is observed, as in observe({old.states[0]!r}).")
        texts = {
            **{name: equations.quote(name) for name in old.states},
            **old.measurements,
            **old.output_texts,
        }
        require_known("state or output", chosen, texts)
        known, internal = {*old.readable, *self._scalars}, old.internal(self.params)
        for name, text in formulas.items():
            equations.check(text, known, name, lags=True, internal=internal)
        new = dataclasses.replace(old, observed={name: texts[name] for name in chosen} | formulas)
        return self._made(new.with_chains(self.params), self.params, self._given_name)

    def expose(self, *names: str) -> Self:
        """Give the model with these parameters turned into inputs, for control.

        Analysis takes each input to have the value that the parameter had.
        """
        old, chosen = self._definition, self._free(_listed(names, "the parameters"))
        nominal = {**old.nominal, **{name: float(self.params[name]) for name in chosen}}
        new = dataclasses.replace(old, exposed=(*old.exposed, *chosen), nominal=nominal)
        new = dataclasses.replace(new, defaults=without_priors(old.defaults, chosen))
        params = {name: value for name, value in self.params.items() if name not in chosen}
        model = self._made(new, params, self._given_name)
        for name, text in old.defaults.get("initial", {}).items():
            if isinstance(text, str) and {*equations.parse(text).variables} & {*chosen}:
                raise ArgumentError(
                    f"The default start of {name} is {text!r}, which cannot read an input. First "
                    "give it as a number, with with_defaults(initial=...)."
                )
        return model

    def disturb(self, /, **exosystems: Exosystem) -> Self:
        """Give the model with an unknown change in each of these parameters or inputs.

        The states of the exosystems come last, named after their parameter: ``r_shift``.

        Parameters
        ----------
        **exosystems : Exosystem
            For instance ``r=eo.Constant()``.
        """
        inputs = {*self.input_labels} - {*self.params, *self.disturbances}
        self._free([name for name in exosystems if name not in inputs], inputs)
        for name in exosystems:
            if not isinstance(exosystems[name], Exosystem):
                raise ArgumentError(
                    f"The change in {name} must be an exosystem, such as eo.Constant() or "
                    f"eo.Exosystem(system), not {exosystems[name]!r}."
                )
            if exosystems[name].effect == "log" and name not in inputs and not self.params[name]:
                raise ArgumentError(
                    f'{name} is 0, which effect="log" cannot change: leave that out.'
                )
            if exosystems[name].effect == "logit":
                self._require_room(name)
        attached = {name: each._in_time_base(self.dt or 0) for name, each in exosystems.items()}
        return self._changed(disturbances={**self._definition.disturbances, **attached})

    def pulse(
        self,
        changes: Mapping[str, str],
        *,
        every: float | None = None,
        first: float | None = None,
        times: ArrayLike | None = None,
        params: Mapping[str, float] | None = None,
    ) -> Self:
        """Give the model with a jump at given times, such as a harvest, a stocking or a brood.

        At a pulse's own time, the state is the one before it. Pulses at one time are applied in
        the order in which they were added. A map applies a pulse at the start of the step that it
        falls in. What cannot apply a flow's pulses refuses it: use ``discretize(step, "exact")``.

        Parameters
        ----------
        changes : dict
            For some states, the text of the value after the pulse, in the states before it, the
            parameters, the inputs, lags and ``t``: ``{"N": "(1 - h)*N"}``.
        every, first : float, optional
            The period, and the time of the first pulse, which is 0 by default.
        times : array_like, optional
            The times, in place of those.
        params : dict, optional
            Parameters that the model does not have yet.
        """
        old, new = self._definition, arguments.named(params, "params")
        names = [*old.signals, *old.exposed, *self.state_labels, *self.params, "t"]
        if taken := [name for name in arguments.names([*new], "params") if name in names]:
            raise ArgumentError(f"The model has a {taken[0]} already: leave it out of params.")
        new = {name: arguments.number(v, f"The parameter {name}") for name, v in new.items()}
        known, params = {*old.readable, *self._scalars, *new}, self.params | new
        rule = PulseRule.of(changes, every, first, times, old.states, known, old.internal(params))
        if self.dt and not old.is_exact:
            rule.check_step(self.dt)
        definition = dataclasses.replace(old, pulses=(*old.pulses, rule))
        return self._made(definition.with_chains(params), params, self._given_name)

    def discretize(self, step: float, method: str = "euler", substeps: int = 1) -> Self:
        """Give the map that advances a continuous model by one step.

        Inputs are held over the step, and so are changes in parameters, unless it is "exact". A
        default process noise and each exosystem's `drift` are converted to their size per step.

        Parameters
        ----------
        step : float
            The `dt` of the new model.
        method : {"euler", "rk4", "exact"}
            "exact" integrates adaptively, to a relative tolerance of 1e-9, and lands on every
            pulse and switch in time. Its derivatives solve the variational equations to 1e-8.
        substeps : int, default 1
            How many steps of "euler" or "rk4" make up one of the map, up to 1,000.
        """
        if self.dt:
            raise ArgumentError(f"{self.name} is in discrete time already, with dt={self.dt}.")
        step = arguments.positive(step, "step")
        method = arguments.choice(method, "method", [*transforms.SCHEMES, "exact"])
        count = arguments.whole(arguments.number(substeps, "substeps", 1, 1000), "substeps")
        if method in transforms.SCHEMES and self._has_pulses:
            raise ArgumentError(
                f'{self.name} has pulses, which "{method}" would step over. Use '
                f'discretize({step:g}, "exact").'
            )
        if method == "exact" and count > 1:
            raise ArgumentError('"exact" chooses its own substeps: leave that argument out.')
        return self._changed(
            scheme=(step, method, count),
            disturbances={k: v._discretized(step) for k, v in self.disturbances.items()},
            defaults=per_step(self, step),
        )

    def with_defaults(
        self,
        *,
        noise: Noise | None = None,
        initial: Any = None,
        initial_sd: Any = None,
        priors: Any = None,
    ) -> Self:
        """Give the model with these `defaults`. The arguments are those of `estimate`.

        `priors` are the `params` of `infer`. What is left out stays, but for a spread on another
        scale. ``{}`` clears any of the last three.
        """
        noise, start, spreads = resolve_defaults(self, noise, None, None)
        start = start if initial is None else initial
        spreads = spreads if initial_sd is None else initial_sd
        priors = self.defaults.get("priors", {}) if priors is None else priors
        return self._changed(defaults=checked(self, noise, start, spreads, priors))

    @classmethod
    def _from_system(cls, source: Any, nominal: dict[str, float], name: str | None) -> Self:
        if not source.nstates:
            raise ArgumentError(f"A model needs at least one state, and {source.name} has none.")
        outputs = source.output_labels or _signal_labels(
            lower_pulsed(source).flow.graph.ny, "y", "the outputs"
        )
        signals = (*source.state_labels,), (*nominal,), (*outputs,)
        # A parameter whose blocks disagree on its value is left to the blocks.
        params = {
            key: copy.copy(first) if isinstance(first, np.ndarray) else first
            for key, (first, *others) in parameters(source).items()
            if all(np.array_equal(first, other) for other in others)
        }
        return cls._made(Definition(source, *signals, source.dt, nominal), params, name)

    @classmethod
    def _made(cls, definition: Definition, params: Params, name: str | None) -> Self:
        model = object.__new__(cls)
        model._set_up(definition, params, name)
        return model

    def _changed(self, **changes: Any) -> Self:
        definition = dataclasses.replace(self._definition, **changes)
        return self._made(definition, self.params, self._given_name)

    @property
    def _given_name(self) -> str | None:
        """The name for derived models. An automatic one is not shared, so both can be wired."""
        return None if self.name.startswith("sys[") else self.name

    def _set_up(self, definition: Definition, params: Params, name: str | None) -> None:
        self._definition, is_text = definition, isinstance(definition.source, tuple)
        self._parts = list(definition.disturbances.values()) if is_text else None
        self._has_pulses = not definition.step and definition.has_pulses
        definition.check_limits(params)
        states = [
            *definition.own_states,
            *(s for each in definition.changes.values() for s in each),
        ]
        check_size(len(states), "The states")
        Block.__init__(
            self,
            states=arguments.signal_names(states, "the states"),
            inputs=arguments.signal_names([*definition.inputs, *definition.exposed], "the inputs"),
            outputs=list(definition.observed or definition.outputs),
            params=dict(params),
            dt=definition.step,
            name=_system_name(name),
        )
        self._lower_pulsed({}, ())  # so that a faulty function is refused now, not at first use

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        flow, pulses = self._lower_pulsed(params, live)
        if pulses:
            raise refusal(self.name)
        return flow

    def _lower_pulsed(self, params: Params, live: Collection[str]) -> Pulsed:
        return self._definition.closed(self._overridden(params), live)

    def _overridden(self, params: Params) -> Params:
        """Give the parameters, with those of a run or an interconnection in their place."""
        # An interconnection hands down the parameters of all its blocks.
        own = self.params
        new = {k: like(own[k], v, k) for k, v in params.items() if k in own and v is not own[k]}
        self._definition.check_limits(new)
        if others := params.keys() - own.keys():
            new |= {k: params[k] for k in sorted(others & undeclared_parameters(self, params))}
        return own | new

    def _lower_without_exosystems(self) -> Lowered:
        """Lower the model with `Definition.open`'s inputs in place of its exosystems."""
        if self._has_pulses:
            raise refusal(self.name)
        return self._definition.open(self.params).flow

    def _lower_undiscretized(self) -> tuple[Lowered, TimeBase]:
        """Lower the model as it was before `discretize`, less any pulses, with its time base."""
        made = self._definition
        if not made.scheme:
            return self._lower({}, ()), timebase(self.dt)
        return made.undiscretized(self.params).flow, timebase(made.dt)

    def _as_equations(self) -> Definition:
        """Give all that a model file holds but the parameters, or refuse a model of functions."""
        if not isinstance(self._definition.source, tuple):
            raise ArgumentError(
                f"{self.name} is not made from equations, so a model file cannot hold it. Write "
                "it with Model.from_equations."
            )
        return self._definition

    @property
    def _layout(self) -> Layout:
        """The role of each state."""
        return self._definition.layout

    @property
    def _between_pulses(self) -> Self:
        """The model without a flow's pulses, for its outputs and its rates."""
        return self._changed(skips_pulses=True) if self._has_pulses else self

    @property
    def _usual_values(self) -> dict[str, Any]:
        """The usual value of all that can be disturbed: the inputs and the parameters."""
        return self.usual_inputs | self.params

    @property
    def _usual_u(self) -> np.ndarray:
        """The `usual_inputs` as a vector."""
        return self._definition.usual_inputs

    @property
    def _observed(self) -> Mapping[str, str] | None:
        """The formula of each output that `observe` chose; None if it was never called."""
        return self._definition.observed

    @property
    def _measurements(self) -> Mapping[str, str]:
        """The formulas, such as a catch, that `observe` knows by name."""
        return self._definition.measurements

    @property
    def _countable(self) -> list[str]:
        """All that is an output now, or that was or could be one."""
        made = self._definition
        names = [*made.states, *made.outputs, *made.measurements, *self.output_labels]
        return list(dict.fromkeys(names))

    @property
    def _scalars(self) -> list[str]:
        """The parameters that are single numbers."""
        return [k for k, v in self.params.items() if isinstance(v, Real) and type(v) is not bool]

    @property
    def _resting(self) -> dict[str, float]:  # type: ignore[override]
        """The states of the exosystems at rest."""
        made = self._definition
        return {
            label: value
            for name, labels in made.changes.items()
            for label, value in zip(labels, made.disturbances[name].rest, strict=True)
        }

    @property
    def _slopes(self) -> list[str]:
        """The states that are the slopes of trends."""
        return [f"{k}_slope" for k, each in self.disturbances.items() if isinstance(each, Ramp)]

    @property
    def _shifted(self) -> list[str]:
        """The disturbed parameters whose change may last, and so stand in for their baseline."""
        changes = self.disturbances.items()
        return [k for k, each in changes if k in self.params and not isinstance(each, Sinusoid)]

    def _courses(self) -> Self:
        """Give the model whose outputs are its disturbed parameters."""
        observed = {name: equations.quote(name) for name in self.disturbances}
        return self._changed(observed=observed, skips_pulses=True)

    def _require_room(self, name: str) -> None:
        """Refuse a logit effect on what has no limits, or stands at one."""
        if name not in self.params or not np.isfinite(self.limits.get(name, np.inf)).any():
            raise ArgumentError(
                f'effect="logit" keeps a parameter within its limits, and {name} is not one that '
                f"has any. Give the model some, as in limits={{{name!r}: (0, 1)}}, or use another "
                "effect."
            )
        if self.params[name] in self.limits[name]:
            raise ArgumentError(
                f'{name} is at its limit of {self.params[name]:g}, which effect="logit" cannot '
                "change: give it a value inside."
            )

    def _free(self, names: list[str], others: Collection[str] = ()) -> list[str]:
        """Refuse names that are not parameters which are still constant."""
        for name in names:
            if name in self._definition.disturbances or name in self._definition.exposed:
                raise ArgumentError(
                    f"{name} is disturbed or exposed already. To vary it in two ways, write it "
                    "as a sum of two parameters."
                )
            if name in self.params and name in self._definition.signals:
                raise ArgumentError(f"{name} names both a parameter and a signal: rename one.")
            if name in lags.fixed_delays(self._definition.chains):
                raise lags.fixed_delay(name)
            if name in self.params and name not in self._scalars:
                raise ArgumentError(f"Only a single number can vary, and {name} is not one.")
        require_known("parameter", names, [*self._scalars, *sorted(others)])
        return names


def as_model(system: Any) -> Model:
    """Give a model as it is, and any other python-control system as a model."""
    return system if isinstance(system, Model) else Model.from_iosys(system)


def require_outputs(model: Model) -> None:
    """Refuse a model of which nothing is counted."""
    if not model.noutputs:
        raise ArgumentError(
            f"{model.name} has no outputs: say what is counted with "
            + option("observe", text="observe")
            + "."
        )


def _listed(names: tuple[Any, ...], what: str) -> list[str]:
    """Take names one by one, or as one list."""
    return arguments.names(names[0] if len(names) == 1 else names, what)


def _from_text(
    texts: Any, params: Any, inputs: Any, dt: Any, limits: Any
) -> tuple[Definition, dict[str, float]]:
    """Check the arguments of `Model.from_equations`; give the definition and the parameters."""
    if not isinstance(texts, Mapping) or not texts:
        raise ArgumentError("Give the equations as a dict with one for each state: {'N': 'r*N'}.")
    check_size(len(texts), "The states")
    states, nominal = arguments.signal_names(texts, "the states"), _usual_values(inputs)
    given = arguments.named(params, "params")
    values = {k: arguments.number(v, f"The parameter {k}") for k, v in given.items()}
    known = set(arguments.names([*states, *nominal, *values], "the states, inputs and parameters"))
    if "t" in known:
        raise ArgumentError("In equations t is the time. Give your own t another name.")
    for state, text in texts.items():
        equations.check(text, known, state, lags=True)
    require_known("parameter", limits := arguments.named(limits, "limits"), values)
    for key, pair in limits.items():
        if (
            not isinstance(pair, list | tuple)
            or len(pair) != 2
            or not all(isinstance(v, Real) for v in pair)
        ):
            raise ArgumentError(f"The limits of {key} must be (lowest, highest), not {pair!r}.")
    signals = (*states,), (*nominal,), (*states,)
    source = (*texts.values(),)
    return Definition(source, *signals, checked_dt(dt), nominal, limits).with_chains(values), values


def _from_functions(
    updfcn: Any,
    outfcn: Any,
    states: Any,
    inputs: Any,
    outputs: Any,
    params: Any,
    dt: Any,
    name: str | None,
) -> tuple[control.NonlinearIOSystem, dict[str, float], list[str] | None]:
    """Check the arguments of `Model`; give the source, the usual inputs and what to observe."""
    if not callable(updfcn) or isinstance(updfcn, control.InputOutputSystem):
        raise ArgumentError(
            "updfcn must be a function f(t, x, u, params). For equations use "
            "Model.from_equations, and for a python-control system Model.from_iosys."
        )
    if outfcn is not None and not callable(outfcn):
        raise ArgumentError("outfcn must be a function h(t, x, u, params), or be left out.")
    names, nominal = _signal_labels(states, "x", "the states"), _usual_values(inputs)
    measured = None if outputs is None else _signal_labels(outputs, "y", "the outputs")
    if outfcn is None and measured is not None and not set(measured) <= set(names):
        if len(measured) != len(names) or set(measured) & set(names):
            raise ArgumentError(
                f"With no outfcn the outputs are states, but {listing(measured)} are not "
                f"all among {listing(names)}. Give an outfcn, or use observe."
            )
    elif outfcn is None:
        measured = names
    source = control.NonlinearIOSystem(
        updfcn,
        outfcn,
        params={k: like(v, v, k) for k, v in arguments.named(params, "params").items()},
        states=names,
        inputs=list(nominal),
        outputs=measured,
        dt=checked_dt(dt),
        name=_system_name(name),
    )
    if measured is names and outputs is not None and not isinstance(outputs, int | np.integer):
        return source, nominal, arguments.names(outputs, "the outputs")
    return source, nominal, None


def _system_name(name: str | None) -> str | None:
    """Check the name of a system, if it has one."""
    return None if name is None else arguments.signal_names([name], "the name")[0]


def _signal_labels(signals: Any, prefix: str, what: str) -> list[str]:
    """Read names, or number the signals as python-control does."""
    if isinstance(signals, int | np.integer):
        return [f"{prefix}[{i}]" for i in range(check_size(int(signals), what.capitalize()))]
    return arguments.signal_names(signals, what)


def _usual_values(inputs: Any) -> dict[str, float]:
    """Read ``inputs=``: each name, with its usual value."""
    names = _signal_labels(() if inputs is None else inputs, "u", "the inputs")
    if not isinstance(inputs, Mapping):
        return dict.fromkeys(names, Unstated())
    return {name: arguments.number(inputs[name], f"The input {name}") for name in names}
