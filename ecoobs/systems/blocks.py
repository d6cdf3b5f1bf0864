"""The python-control classes that ecoobs builds on.

They evaluate and linearise from their graph, and they survive `copy` and `pickle`, which the
stock classes do not. This module and `graph.lowering` hold every use of python-control's private
protocol: `_update_params`, `_rhs` and `_out`.
"""

import copy
import threading
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import control
import numpy as np

from ecoobs.errors import ArgumentError, EcoobsError, listing, plural, quiet, require_known, warn
from ecoobs.graph.callback import raised
from ecoobs.graph.frontend.interface import MISSING, BlockInterface, interface, plant_of
from ecoobs.graph.frontend.lowering import (
    Params,
    as_system,
    lower_blocks,
    parameters,
    undeclared_parameters,
)
from ecoobs.graph.frontend.transforms import reordered
from ecoobs.graph.graph import Lowered
from ecoobs.graph.kernel import Kernel
from ecoobs.support import arguments
from ecoobs.systems.lags import with_past


class Linear(control.StateSpace):
    """A `control.StateSpace` that can have no inputs, and can be pickled."""

    def __init__(self, A: Any, B: Any, C: Any, D: Any, dt: float | None, **names: Any) -> None:
        inputs = names.pop("inputs", B.shape[1])
        names["remove_useless_states"] = False
        # With no states, python-control sets shapes in a way that NumPy 2.5 warns of.
        with quiet():
            if B.shape[1]:
                super().__init__(A, B, C, D, dt, inputs=inputs, **names)
            else:  # python-control misreads the shape of an empty B or D
                super().__init__(A, np.zeros((len(A), 1)), C, np.zeros((len(C), 1)), dt, **names)
                self.B, self.D = B, D
                self.set_inputs(0)
        self.updfcn, self.outfcn = self._update, self._output

    def _update(self, t: float, x: Any, u: Any, params: Any) -> np.ndarray:
        return self.A @ np.atleast_1d(x) + self.B @ np.atleast_1d(u)

    def _output(self, t: float, x: Any, u: Any, params: Any) -> np.ndarray:
        return self.C @ np.atleast_1d(x) + self.D @ np.atleast_1d(u)


def static_gain(D: np.ndarray, inputs: Sequence[str], outputs: Sequence[str], name: str) -> Linear:
    """Make a block that multiplies by a matrix, in any time base."""
    empty = np.zeros((0, 0)), np.zeros((0, len(inputs))), np.zeros((len(outputs), 0))
    return Linear(*empty, D, None, inputs=list(inputs), outputs=list(outputs), name=name)


def labels(system: Any) -> dict[str, list[str]]:
    """Give a system's signal names as the keywords of python-control's constructors."""
    return {
        "states": system.state_labels,
        "inputs": system.input_labels,
        "outputs": system.output_labels,
    }


def jacobians(
    lowered: Lowered, t: float, x: np.ndarray, u: np.ndarray, system: Any
) -> tuple[np.ndarray, ...]:
    """Give A, B, C and D at a point, or refuse a point where they do not exist."""
    raised.error = None
    matrices = lowered.matrices(t, x, u)
    values = [k(t, x, u, lowered.values)[0] for k in (lowered.graph.update, lowered.graph.output)]
    whole = np.block([[*matrices[:2], values[0][:, None]], [*matrices[2:], values[1][:, None]]])
    if (broken := ~np.isfinite(whole).all(axis=1)).any():
        name = [*system.state_labels, *system.output_labels][broken.argmax()]
        raise EcoobsError(
            f"The equation for {name} has no finite value or slope at this point, so "
            f"{system.name} cannot be linearised there. Choose another with at=."
        ) from raised.error
    return matrices


class _Binding(threading.local):
    """The parameters that python-control last set, kept apart for each thread and each copy."""

    params: Params | None = None
    lowered: Lowered | None = None
    is_start = False  # whether the next state is the first of a run

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Binding, ()


class _KeptParams(dict[str, Any]):
    """The `params` of a block that keeps its own.

    python-control's interconnections hand a block a copy of its `params`, updated with those of all
    blocks. The type tells such values from those that a user meant for this block.
    """

    def copy(self) -> "_KeptParams":
        return _KeptParams(self)


def _kept(system: Any, names: Collection[str]) -> str:
    """Say why parameters do not reach an observer or estimator, and what to do."""
    return (
        f"{system.name} keeps the parameters that it was designed with, so params= cannot set "
        f"{listing(names)}. Make another from plant.with_params(...)."
    )


class Block(BlockInterface, control.NonlinearIOSystem):
    """A system that python-control evaluates through its graph, which `_lower` gives."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(self._update, self._output, **keywords)
        self._detach()

    def __copy__(self) -> Self:
        twin: Any = object.__new__(type(self))
        vars(twin).update(vars(self), params=dict(self.params))
        twin._detach()
        return twin

    def _detach(self) -> None:
        """Replace the closures, which cannot be pickled or which tie a copy to its original."""
        self.updfcn, self.outfcn, self._binding = self._update, self._output, _Binding()
        self.params: dict[str, Any] = (_KeptParams if self._keeps_params else dict)(self.params)

    def _update(self, t: float, x: Any, u: Any, params: Params | None) -> np.ndarray:
        return self.dynamics(t, x, u, params)

    def _output(self, t: float, x: Any, u: Any, params: Params | None) -> np.ndarray:
        return self.output(t, x, u, params)

    def dynamics(self, t: float, x: Any, u: Any, params: Params | None = None) -> np.ndarray:
        """Give the rates of change or, for a map, the next state."""
        # A flow may be asked at a solver's trial state, which is no start.
        self._bind(params, is_start=bool(self.dt))
        return self._rhs(t, np.ravel(x), np.ravel(u))

    def output(self, t: float, x: Any, u: Any, params: Params | None = None) -> np.ndarray:
        """Give the outputs."""
        self._bind(params, is_start=False)
        return self._out(t, np.ravel(x), np.ravel(u))

    def _update_params(self, params: Params | None) -> None:
        if params and self._keeps_params and not isinstance(params, _KeptParams):
            own: Any = (plant_of(self) or self).params
            if changed := [k for k, v in params.items() if not np.array_equal(v, own.get(k))]:
                warn(_kept(self, changed))
        self._bind(params, is_start=True)

    def _bind(self, params: Params | None, is_start: bool) -> None:
        binding = self._binding
        binding.params, binding.lowered, binding.is_start = params, None, is_start

    def _rhs(self, t: float, x: Any, u: Any) -> np.ndarray:
        lowered = self._bound()
        if self._binding.is_start and np.size(x) == self.nstates:
            self._binding.is_start = False
            check_start(self, np.ravel(x))
        return self._evaluate(lowered.graph.update, lowered, t, x, u)

    def _out(self, t: float, x: Any, u: Any) -> np.ndarray:
        lowered = self._bound()
        return self._evaluate(lowered.graph.output, lowered, t, x, u)

    def _bound(self) -> Lowered:
        binding = self._binding
        if binding.lowered is None:
            binding.lowered = self._lower(binding.params or {}, ())
        return binding.lowered

    def _evaluate(self, kernel: Kernel, lowered: Lowered, t: float, x: Any, u: Any) -> np.ndarray:
        # python-control passes None or 0 for a signal that a system does not have.
        x, u = x if self.nstates else (), u if self.ninputs else ()
        if u is None or np.size(x) != self.nstates or np.size(u) != self.ninputs:
            raise ArgumentError(
                f"{self.name} takes {plural(self.nstates, 'state')} "
                f"({listing(self.state_labels)}) and {plural(self.ninputs, 'input')} "
                f"({listing(self.input_labels)}), but was given {x} and {u}."
            )
        raised.error = None
        (result,) = kernel(t, x, u, lowered.values)
        if raised.error is None and lowered.graph.opaque and not np.isfinite(result).all():
            kernel.into([result], (t, x, u, lowered.values))  # machine code records no reason
        if raised.error is not None:
            raise raised.error
        return result

    def linearize(
        self,
        x0: Any,
        u0: Any = None,
        t: float = 0,
        params: Params | None = None,
        eps: float | None = None,
        copy_names: bool = False,
        **names: Any,
    ) -> control.StateSpace:
        """Linearise as `control.linearize` does, but exactly, so that `eps` has no use."""
        if hasattr(x0, "states"):
            x0, u0 = x0.states, x0.inputs if u0 is None else u0
        x = state_vector(self, x0, "x0")
        u0 = np.broadcast_to(0 if u0 is None else u0, self.ninputs) if _is_scalar(u0) else u0
        u = arguments.vector(u0, self.input_labels, "u0")
        lowered = self._lower(overrides(self, params), ())
        A, B, C, D = jacobians(lowered, arguments.number(t, "t"), x, u, self)
        if copy_names:
            names = labels(self) | {"name": f"{self.name}$linearized"} | names
        return Linear(A, B, C, D, self.dt, **names)


class Diagram(Block, control.InterconnectedSystem):
    """An interconnection in which each block input reads the signal of the same name.

    `inputs` and `outputs` name the signals that cross its border. `extra` adds one more source
    to a block's input: ``{(block position, input name): signal}``.
    """

    _is_wired = True  # a subclass that changes the graph says otherwise

    def __init__(
        self,
        blocks: Sequence[Any],
        inputs: Sequence[str],
        outputs: Sequence[str],
        states: Sequence[str],
        name: str,
        extra: Mapping[tuple[int, str], str] | None = None,
    ) -> None:
        made = [label for block in blocks for label in block.output_labels]
        signals = arguments.names([*made, *inputs], f"the signals of {name}")
        column = {signal: i for i, signal in enumerate(signals)}
        wanted = [(i, label) for i, block in enumerate(blocks) for label in block.input_labels]
        links = np.zeros((len(wanted), len(signals)))
        for row, (i, label) in enumerate(wanted):
            links[row, column[label]] = 1
            if extra and (i, label) in extra:
                links[row, column[extra[i, label]]] = 1

        # With no parameters of its own, each block keeps its values.
        control.InterconnectedSystem.__init__(
            self,
            blocks,
            params={},
            inputs=list(inputs),
            outputs=list(outputs),
            states=arguments.names(states, f"the states of {name}"),
            name=name,
            connection_type="implicit",
            warn_duplicate=False,
        )
        self.connect_map, self.input_map = np.hsplit(links, [len(made)])
        self.output_map[range(len(outputs)), [column[label] for label in outputs]] = 1
        self._detach()

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        return lower_blocks(self, params, live)

    @property
    def _blocks(self) -> Sequence[Any]:  # type: ignore[override]
        return self.syslist


class OrderedDiagram(Diagram):
    """A diagram whose `states`, named block by block, take another `order` if one is given.

    Observers and loops are made of it, so it takes missing counts from python-control too.
    """

    def __init__(
        self, *, states: Sequence[str], order: Sequence[str] | None = None, **wiring: Any
    ) -> None:
        super().__init__(states=order or states, **wiring)
        if order and list(order) != list(states):
            self._order = tuple(self.state_index[label] for label in states)
            self._is_wired = False

    def _lower(self, params: Params, live: Collection[str]) -> Lowered:
        lowered = lower_blocks(self, params, live)
        if self._order is None:
            return lowered
        return lowered._replace(graph=reordered(lowered.graph, self._order))

    def _bound(self) -> Lowered:
        # python-control may pass a missing count at any time.
        if (binding := self._binding).lowered is None:
            binding.lowered = self._lower(binding.params or {}, (MISSING,))
        return binding.lowered


def portable(system: Any) -> Any:
    """Swap a system that holds python-control's lambdas for an equal one that can be pickled."""
    system = as_system(system)
    if type(system) in (control.StateSpace, control.LinearICSystem):
        A, B, C, D = (each.copy() for each in (system.A, system.B, system.C, system.D))
        return Linear(A, B, C, D, system.dt, name=system.name, **labels(system))
    if type(system) is control.InterconnectedSystem:
        return as_diagram(system)
    static = type(system) is control.NonlinearIOSystem and not system.nstates
    if static and system.updfcn is not _no_update:
        system = copy.copy(system)
        system.updfcn = _no_update
    return system


def as_diagram(system: control.InterconnectedSystem) -> Diagram:
    """Give an equal interconnection, of portable blocks."""
    diagram: Any = object.__new__(Diagram)
    vars(diagram).update(vars(system), syslist=[portable(each) for each in system.syslist])
    return copy.copy(diagram)


def _no_update(t: float, x: Any, u: Any, params: Params) -> np.ndarray:
    return np.zeros(0)


def overrides(system: Any, params: Params | None) -> Params:
    """Check parameter values that are to override a system's own."""
    if not (params := arguments.named(params, "params")):
        return {}
    if interface(system)._keeps_params:
        raise ArgumentError(_kept(system, params))
    known = parameters(system)
    if params.keys() - known.keys():
        read = undeclared_parameters(system, {k: v for k, v in params.items() if type(k) is str})
        known = {name: [params.get(name)] for name in sorted(read)} | known
    require_known("parameter", params, known)
    return {name: like(known[name][0], value, name) for name, value in params.items()}


def like(old: Any, new: Any, name: str) -> Any:
    """Check a new value for a parameter: a number, or an array, must stay one, and be finite."""
    if isinstance(old, bool) or not isinstance(old, int | float | np.number | np.ndarray):
        return new
    if np.ndim(old) == 0:
        value = arguments.number(new, f"The parameter {name}")
        return int(new) if isinstance(new, Integral) else value  # a function may count with it
    values = arguments.array(new, f"The parameter {name}")
    if values.shape != np.shape(old):
        raise ArgumentError(f"The parameter {name} has shape {np.shape(old)}, not {values.shape}.")
    return values.astype(np.asarray(new).dtype) if np.asarray(new).dtype != object else values


def state_vector(system: Any, value: Any, what: str, params: Params | None = None) -> np.ndarray:
    """Convert a number for all states, a vector, or a list of pieces such as ``[x0, z0]``.

    Lags may be left out. `params` override the delays at which a given past is read.
    """
    states, value, declared = system.state_labels, arguments.of_point(value), interface(system)
    if (own := declared._state_vector(value, what, params)) is not None:
        return own
    if _is_scalar(value):
        return np.full(len(states), arguments.number(value, what))
    if not isinstance(value, list | tuple) or all(map(_is_scalar, value)):
        value = with_past(system, value, what, params or {})
        if not arguments.is_named(value):
            value = declared._completed(arguments.array(value, what))
        return arguments.vector(value, states, what, declared._resting)

    blocks = [block for block in declared._blocks if block.nstates]
    if len(blocks) == len(value) and declared._resting is None:
        pieces = zip(blocks, value, strict=True)
        return np.concatenate([_piece(block, piece, what, params) for block, piece in pieces])
    flat: list[float] = []
    for piece in map(arguments.of_point, value):
        if arguments.is_named(piece):
            piece = arguments.vector(piece, states[len(flat) : len(flat) + len(piece)], what)
        flat.extend(arguments.array(piece, what).flat)
    return arguments.vector(with_past(system, flat, what, {}), states, what)


def check_start(system: Any, state: np.ndarray) -> None:
    """Refuse a state from which a system, or a block within it, cannot run."""
    declared = interface(system)
    declared._check_start(state)
    if declared._definition:
        check_start(declared._definition.source, state[: len(declared._definition.states)])
    state = state if declared._order is None else state[list(declared._order)]
    for block in declared._blocks:
        check_start(block, state[: block.nstates])
        state = state[block.nstates :]


def _piece(block: Any, value: Any, what: str, params: Params | None) -> np.ndarray:
    """Convert one block's part of a state vector, where a number stands for one state only."""
    return state_vector(
        block, [value] if _is_scalar(value) else value, f"{what} for {block.name}", params
    )


def _is_scalar(value: Any) -> bool:
    return value is None or np.isscalar(value) or getattr(value, "ndim", None) == 0
