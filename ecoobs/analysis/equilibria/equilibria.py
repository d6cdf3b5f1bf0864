"""Equilibria, and the linearisation at one."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any, TypeAlias

import control
import numpy as np

from ecoobs.analysis.equilibria.roots import RESOLUTION
from ecoobs.analysis.equilibria.unknowns import find_roots
from ecoobs.analysis.linear import spectrum
from ecoobs.analysis.linear.linearization import Linearization
from ecoobs.errors import ArgumentError, EcoobsError, listing, warn
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.graph import Lowered
from ecoobs.graph.verified.affine import Forms
from ecoobs.graph.verified.interpreter import Dual, interpret
from ecoobs.support import arguments, report
from ecoobs.systems.blocks import state_vector
from ecoobs.systems.layout import Role
from ecoobs.systems.model import Model, as_model

_LAST_TIME = 1e9  # finite, or a trend times the rounding error of a zero would be unbounded


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(report.Report):
    """A state that does not change. ``equilibrium["hare"]`` gives one of its values.

    Attributes
    ----------
    states, inputs : ndarray
        The point.
    state_labels, input_labels : list of str
    eigenvalues : ndarray
        Those of the linearisation, exosystems included.
    stability : {"stable", "marginal", "unstable"}
        What the eigenvalues say. It is "unknown" only where the model has no derivative.
    decay_rate : float
        The rate at which the slowest small departure dies away; negative if it grows.
    isolated : bool
        False when the point stands for a continuum of equilibria.
    """

    states: np.ndarray
    inputs: np.ndarray
    state_labels: list[str]
    eigenvalues: np.ndarray
    stability: str
    decay_rate: float
    isolated: bool
    input_labels: list[str]

    def __getitem__(self, name: str) -> float:
        label = arguments.choice(name, "state", self.state_labels)
        return float(self.states[self.state_labels.index(label)])

    def __str__(self) -> str:
        kind = self.stability + ("" if self.isolated else ", one of a continuum")
        values = report.table(list(zip(self.state_labels, self.states, strict=True)))
        return f"Equilibrium ({kind})\n{values}\nEigenvalues: {report.modes(self.eigenvalues)}"


Point: TypeAlias = Equilibrium | control.OperatingPoint | arguments.Vector


def equilibrium(
    plant: control.InputOutputSystem, *, inputs: arguments.Vector | None = None
) -> Equilibrium:
    """Find the equilibrium at which every population is positive. It needs no guess.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
        Its exosystems are at rest, and its time is 0.
    inputs : sequence or mapping, optional
        Constant inputs, in place of the model's usual values.

    Raises
    ------
    EcoobsError
        If there is none, or more than one, with what was found.
    """
    model = as_model(plant)
    u = _inputs(model, inputs)
    found = search(model, u, interior=True)
    if len(found) == 1 and found[0].isolated:
        _warn_if_time_varying(model, found)
        return found[0]
    advice = "To work at another point, pass it as at=."
    if found:
        count = len(found) if all(each.isolated for each in found) else "a continuum of"
        raise EcoobsError(
            f"The model has {count} positive equilibria, so there is no one to take:\n"
            f"{_list(found)}\nChoose one from eo.equilibria(model), and pass it as at=."
        )
    others = search(model, u, interior=False)
    seen = f"These have a population at zero:\n{_list(others)}\n" if others else "Nor any other. "
    raise EcoobsError(
        f"The model has no positive equilibrium that the search can find. {seen}"
        f"Check the parameters. {advice}"
    )


def equilibria(
    plant: control.InputOutputSystem, *, inputs: arguments.Vector | None = None
) -> list[Equilibrium]:
    """Find the equilibria with no negative population, extinctions first.

    The search is numerical, so the list is not proved complete. Above six species, it tries only
    the extinctions that follow from losing one species or from keeping one. A discretised model
    has those of its flow, but for the exact map of a seasonal or pulsed one.
    The arguments are those of `equilibrium`.
    """
    model = as_model(plant)
    u = _inputs(model, inputs)
    found = search(model, u, interior=False) + search(model, u, interior=True)
    _warn_if_time_varying(model, found)
    return found


def linearize(plant: control.InputOutputSystem, at: Point | None = None) -> control.StateSpace:
    """Linearise a system exactly, keeping its names and time base.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
    at : Equilibrium, sequence or mapping, optional
        The state; by default the positive equilibrium. A mapping may name inputs too, and may
        leave out exosystems at rest. With inputs alone, it stands for the equilibrium under them.
    """
    model = as_model(plant)
    return model.linearize(*operating_point(model, at), copy_names=True)


def split_point(model: Model, at: Any) -> tuple[np.ndarray | None, np.ndarray]:
    """Read ``at=``: the state, or None if it gives none, and the inputs."""
    if isinstance(at, Equilibrium):
        names, values = at.state_labels + at.input_labels, np.append(at.states, at.inputs)
        at = dict(zip(names, values, strict=True))
    if isinstance(at, control.OperatingPoint):
        return state_vector(model, at.states, "at"), _inputs(model, at.inputs)
    inputs = {}
    if arguments.is_named(at):
        inputs = {name: value for name, value in at.items() if name in model.input_labels}
        at = {name: value for name, value in at.items() if name not in inputs} or None
    u = _inputs(model, inputs)
    return None if at is None else state_vector(model, at, "at"), u


def operating_point(model: Model, at: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the state and the inputs that ``at=`` stands for."""
    x, u = split_point(model, at)
    if x is not None:
        return x, u
    if lower(model).graph.is_linear:  # then any point will do
        found = search(model, u, interior=True)
        _warn_if_time_varying(model, found)
        return found[0].states if found and found[0].isolated else np.zeros(model.nstates), u
    return equilibrium(model, inputs=u).states, u


def _inputs(model: Model, inputs: Any) -> np.ndarray:
    given = {} if inputs is None else inputs
    return arguments.vector(given, model.input_labels, "inputs", model.usual_inputs)


def equilibrium_state(model: Model) -> np.ndarray:
    """Give the states of `equilibrium`, without the cost of describing it."""
    roots = find_roots(model, _inputs(model, None), interior=True)
    plain = not (model.disturbances or lower(model).graph.reads_time)
    if plain and len(roots) == 1 and roots[0].isolated:
        return roots[0].state.copy()
    return equilibrium(model).states


def search(model: Model, u: np.ndarray, interior: bool) -> list[Equilibrium]:
    """Find the equilibria with every population present, or else those with some absent."""
    roots = find_roots(model, u, interior)
    found = [describe(model, root.state.copy(), u, root.isolated) for root in roots]
    if found and interior:
        _check_rest(model, lower(model), found[0])
    return found


def _check_rest(model: Model, lowered: Lowered, found: Equilibrium) -> None:
    """Refuse exosystems that are not at rest."""
    update, point = lowered.graph.update, (found.states, found.inputs, lowered.values)
    (now,) = update(0, *point)
    scale = np.abs(lowered.matrices(0, *point[:2])[0]) @ np.abs(found.states)
    moving = np.abs(now - found.states if model.dt else now) > 1e-6 * scale
    if (moving := moving & model._layout.mask(Role.EXOSYSTEM)).any():
        names = listing(np.array(model.state_labels)[moving])
        raise ArgumentError(
            f"{names} would not stay at rest. Give the exosystem's own equilibrium as "
            "eo.Exosystem(system, rest=...), or pass the whole point as at=."
        )


def _warn_if_time_varying(model: Model, found: list[Equilibrium]) -> None:
    """Warn, once, if any of the points is at rest at time 0 but may not be later."""
    if lower(model).graph.reads_time and any(
        changes_later(model, e.states, e.inputs) for e in found
    ):
        schedules = (rule.schedule for rule in model._definition.pulses)
        is_late = any(each.every and each.times[0] >= each.every for each in schedules)
        advice = " A pulse has not begun by then: to include it, give a first= under its every=."
        warn(
            "The model changes with time. This is its equilibrium as it stands at t = 0."
            + advice * is_late
        )


def changes_later(model: Model, x: np.ndarray, u: np.ndarray) -> bool:
    """Tell whether the update at a point may differ, at some later time, from that at time 0."""
    lowered = lower(model)
    if lowered.graph.is_autonomous:
        return False
    A, *_ = lowered.matrices(0, x, u)
    tolerance = 1e-6 * np.abs(np.nan_to_num(A)) @ np.abs(x)
    with np.errstate(all="ignore"):
        low, high = _update_range(model, np.concatenate([x, u, lowered.values]))
        return not (high - low <= tolerance).all()


def _update_range(model: Model, point: np.ndarray) -> np.ndarray:
    """Give the least and the greatest update at fixed ``(x, u, p)``, over all times from 0 on.

    Interval arithmetic misses no season, however short. An opaque node can only be sampled.
    """
    graph = lower(model).graph
    if not graph.opaque:
        with contextlib.suppress(EcoobsError):  # an operation with no interval form
            forms = Forms(())
            t = Dual(forms, forms.variable(0, np.array([[0], [_LAST_TIME]])), {})
            ranges = interpret(graph, forms, [t, *point.tolist()])[: graph.nx]
            return np.hstack([each.value.bounds for each in ranges])
    times = np.append(0, np.geomspace(1e-3, 1e4, 1000))
    if model.dt:  # a map is asked only at its steps: the first, ever rarer ones, and the pulsed
        pulsed = [t for rule in model._definition.pulses for t in rule.schedule.times[:10]]
        times = model.dt * np.union1d(np.arange(30), np.append(times[::20], pulsed) // model.dt)
    x, u, p = np.split(point, [graph.nx, graph.nx + graph.nu])
    (updates,) = graph.update.sweep(times[:, None], x, u, p)
    return np.array([updates.min(axis=0), updates.max(axis=0)])


def describe(model: Model, x: np.ndarray, u: np.ndarray, isolated: bool) -> Equilibrium:
    """Give an equilibrium its eigenvalues and its verdict."""
    try:
        linear = Linearization.of(model, x, u)
    except EcoobsError:
        poles, verdict, rate = np.full(len(x), np.nan + 0j), "unknown", np.nan
    else:
        poles = _poles(model, linear, u)
        verdict, rate = linear.stability(poles), spectrum.decay_rate(poles, linear.time)
    return Equilibrium(x, u, model.state_labels, poles, verdict, rate, isolated, model.input_labels)


def _poles(model: Model, linear: Linearization, u: np.ndarray) -> np.ndarray:
    """Give the eigenvalues, with an exactly neutral one where two equilibria meet.

    A double root, such as the maximum sustainable yield, is found to half the digits only. The
    side of it on which the search happened to stop must not decide the verdict.
    """
    present = np.flatnonzero((linear.x != 0) & ~model._layout.mask(Role.EXOSYSTEM))
    poles, sizes, lowered = linear.poles.copy(), linear.x[present], lower(model)
    if not present.size:
        return poles

    def jacobian(shift: np.ndarray | float) -> np.ndarray:
        x = linear.x.copy()
        x[present] *= 1 + shift
        A = lowered.matrices(0, x, u)[0][np.ix_(present, present)]
        return linear.time.rate(np.nan_to_num(A), np.eye(present.size)) * sizes / sizes[:, None]

    # The determinant changes sign across a fold, along the nearest null vector.
    null_step = RESOLUTION * np.linalg.svd(jacobian(0)).Vh[-1]
    if np.linalg.slogdet(jacobian(null_step)).sign != np.linalg.slogdet(jacobian(-null_step)).sign:
        own, neutral = spectrum.eigenvalues(linear.A[np.ix_(present, present)]), linear.neutral_pole
        poles[np.abs(poles - own[np.abs(own - neutral).argmin()]).argmin()] = neutral
    return poles


def _list(found: list[Equilibrium], most: int = 8) -> str:
    lines = [f"  {report.point(e.state_labels, e.states)} ({e.stability})" for e in found[:most]]
    if len(found) > most:
        lines.append(f"  and {len(found) - most} more")
    return "\n".join(lines)
