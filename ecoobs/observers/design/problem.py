"""A plant at its design point, and the gain that each specification asks for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import control
import numpy as np
import pandas as pd

from ecoobs.analysis.cascade import Part, blocks
from ecoobs.analysis.equilibria.equilibria import Point, operating_point
from ecoobs.analysis.linear import riccati
from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.analysis.linear.subspace import unobservable_subspace
from ecoobs.analysis.observability import verdict
from ecoobs.errors import ArgumentError, EcoobsError, listing, plural, require_known, warn
from ecoobs.observers import logarithms
from ecoobs.observers.design import gains
from ecoobs.observers.design.box_gain import gain_for_box
from ecoobs.observers.design.h2 import H2Design
from ecoobs.observers.design.kalman import kalman_gain
from ecoobs.support import arguments
from ecoobs.systems.layout import Role
from ecoobs.systems.model import Model, require_outputs
from ecoobs.systems.stochastic.noise import Noise, correlations

_Result = TypeVar("_Result")


class DesignProblem(NamedTuple):
    """What every design starts from: a plant at its design point, and its blocks.

    `linear` is on the observer's `scale`, and `natural` in the plant's own units.
    """

    model: Model
    linear: Linearization
    inputs: np.ndarray
    parts: list[Part]
    scale: str
    natural: Linearization

    @classmethod
    def of(
        cls,
        plant: control.InputOutputSystem,
        at: Point | None,
        cascade: bool,
        scale: str = "linear",
    ) -> DesignProblem:
        """Read the arguments of `observer`."""
        model = Model.from_iosys(plant)  # a copy, so that later changes do not reach it
        require_outputs(model)
        x, u = operating_point(model, at)
        return cls.around(model, Linearization.of(model, x, u), u, cascade, scale)

    @classmethod
    def around(
        cls, model: Model, natural: Linearization, u: np.ndarray, cascade: bool, scale: str
    ) -> DesignProblem:
        """Pose the problem at a linearisation in natural units."""
        linear = logarithms.linearization(model, natural, u, scale)
        whole = Part(list(range(model.nstates)), list(range(model.noutputs)))
        return cls(model, linear, u, blocks(model, natural) if cascade else [whole], scale, natural)

    def solve(self, design_with: Callable[[list[gains.ObservablePart]], _Result]) -> _Result:
        """Run a design on the blocks' observable parts. Fixed modes give an error or a warning."""
        designs = [gains.ObservablePart(self.linear.part(*part)) for part in self.parts]
        if not any(design.fixed_modes.size for design in designs):
            return design_with(designs)
        observability = verdict(self.model, self.linear, unobservable_subspace(self.linear))
        if not observability.detectable:
            raise EcoobsError(f"No observer can converge. {observability}")
        try:
            result = design_with(designs)
        except EcoobsError as error:
            raise type(error)(f"{error} {observability}") from None
        # No count reveals a past that has ceased to matter, and no one needs it.
        lags = self.model._layout.select(self.model.state_labels, Role.LAG)
        if not (lags and set(observability.hidden) <= set(lags)):
            warn(str(observability))
        return result

    def gain(self, designs: list[gains.ObservablePart], spec: dict[str, Any]) -> np.ndarray:
        """Design the gain for a specification, or the default for none."""
        match spec:
            case {"noise_gain": budget}:
                budget = arguments.positive(budget, "noise_gain")
                return H2Design(self.linear, self.parts, designs).fastest(budget)
            case {"noise": noise}:
                return kalman_gain(
                    self.model,
                    self.linear,
                    self.parts,
                    *self._deviations(noise),
                    correlations(noise, self.model),
                )
            case {"box": (box, rate)}:
                return gain_for_box(*logarithms.with_box(self.model, box, self.scale), rate)
        K = np.zeros(self.linear.C.T.shape)
        for part, design, block_spec in zip(
            self.parts, designs, _block_specs(spec, designs), strict=True
        ):
            try:
                K[np.ix_(*part)] = _design(design, block_spec)
            except EcoobsError as error:
                names = listing(self.model.state_labels[i] for i in part.states)
                where = f"In the block of {names}: " if len(self.parts) > 1 else ""
                raise type(error)(f"{where}{error}") from None
        return K

    def _deviations(self, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        """Give the process and the measurement noise on the observer's scale."""
        x, u = self.natural.x, self.inputs
        process, measurement = riccati.natural_deviations(noise, self.model, x, u)
        if self.scale == "linear":
            return process, measurement
        f, y = logarithms.evaluate(self.model, x, u)
        sizes = f if self.linear.time.discrete else x
        logged = logarithms.logged_states(self.model, self.scale)
        return process / np.where(logged, sizes, 1), measurement / y


def _design(design: gains.ObservablePart, spec: dict[str, Any]) -> np.ndarray:
    match spec:
        case {"poles": poles}:
            return gains.for_poles(design, poles)
        case {"decay_rate": rate}:
            return gains.for_decay_rate(design, arguments.positive(rate, "decay_rate"))
    return gains.default(design)


def _block_specs(spec: dict[str, Any], designs: list[gains.ObservablePart]) -> list[dict[str, Any]]:
    """Give each block's share of the specification."""
    if "poles" not in spec:
        return [spec] * len(designs)
    poles = spec["poles"]
    groups = list(poles) if np.iterable(poles) and not isinstance(poles, str) else [poles]
    if len(groups) == len(designs) and all(map(np.iterable, groups)):
        return [{"poles": _poles(group)} for group in groups]
    ranks = [design.rank for design in designs]
    if not any(map(np.iterable, groups)):
        flat = _poles(groups)
        for sizes in ([len(design.linear.A) for design in designs], ranks):
            if len(designs) == 1 or sum(sizes) == len(flat):
                return [{"poles": each} for each in np.split(flat, np.cumsum(sizes)[:-1])]
    elif len(designs) == 1:
        return [{"poles": _poles(groups)}]
    raise ArgumentError(
        f"Give a list of poles for each of the {len(designs)} blocks of eo.cascade(plant), which "
        f"take {listing(ranks)}."
    )


def _poles(poles: Any) -> np.ndarray:
    try:
        values = np.asarray(poles, dtype=complex).reshape(-1)
    except (TypeError, ValueError):
        raise ArgumentError(f"poles must be a list of numbers, not {poles!r}.") from None
    arguments.array(np.abs(values), "poles")
    return values


def given_gain(model: Model, parts: list[Part], gain: Any) -> np.ndarray:
    """Read ``gain=``: a matrix, a table or a mapping with names, or a list of each block's."""
    states, outputs = model.state_labels, model.output_labels
    K = np.zeros((len(states), len(outputs)))
    if isinstance(gain, list | tuple) and len(gain) == len(parts) and not _fits(gain, K.shape):
        for part, each in zip(parts, gain, strict=True):
            names = [states[i] for i in part.states], [outputs[i] for i in part.outputs]
            K[np.ix_(*part)] = _matrix(each, *names)
        return K
    given = _matrix(gain, states, outputs)
    for part in parts:
        K[np.ix_(*part)] = given[np.ix_(*part)]
    if len(parts) > 1 and (given != K).any():
        row, column = np.argwhere(given != K)[0]
        raise ArgumentError(
            f"In a cascade each block is corrected by its own outputs only, but this gain "
            f"corrects {states[row]} by {outputs[column]}. Leave out cascade=True."
        )
    return given


def _fits(value: Any, shape: tuple[int, ...]) -> bool:
    try:
        return np.shape(value) == shape or (1 in shape and np.shape(value) == (np.prod(shape),))
    except ValueError:
        return False


def _matrix(value: Any, states: Sequence[str], outputs: Sequence[str]) -> np.ndarray:
    shape = len(states), len(outputs)
    if isinstance(value, pd.DataFrame):
        value = value.iloc[
            _order(value.index, states, "state"), _order(value.columns, outputs, "output")
        ]
    elif arguments.is_named(value) and len(outputs) == 1:
        value = arguments.vector(value, states, "gain")
    matrix = np.atleast_1d(arguments.array(value, "gain"))
    if not _fits(matrix, shape) and (matrix.size or outputs):
        raise ArgumentError(
            f"gain has shape {matrix.shape}, but needs {plural(shape[0], 'row')} "
            f"({listing(states)}) and {plural(shape[1], 'column')} ({listing(outputs)})."
        )
    return matrix.reshape(shape)


def _order(axis: Any, names: Sequence[str], kind: str) -> list[int] | slice:
    """Give where each name is along an axis of a table of gains, if the axis has names."""
    if not any(isinstance(label, str) for label in axis):
        return slice(None)
    labels = arguments.names(axis, f"the {kind}s of gain")
    require_known(kind, labels, names)
    if missing := [name for name in names if name not in labels]:
        raise ArgumentError(f"gain gives no value for {listing(missing)}.")
    return [labels.index(name) for name in names]
