"""Which states and parameters perfect counts would determine."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import control
import numpy as np
from scipy.sparse.csgraph import connected_components

from ecoobs.analysis.equilibria.equilibria import equilibrium_state
from ecoobs.analysis.identifiability.rank_test import RankResult, RankTest, TrialPoint
from ecoobs.errors import ArgumentError, EcoobsError, listing, require_known, warn
from ecoobs.graph.frontend.lowering import lower
from ecoobs.graph.verified.interpreter import constants
from ecoobs.support import arguments, report
from ecoobs.systems.model import Model, as_model, require_outputs
from ecoobs.systems.timebase import timebase

MAX_UNKNOWNS = 60
_CONFIRMATIONS = 3  # points that must be rank deficient before anything is called hidden
_REACHES = 25, 400  # the second costs far more digits, so it is the last resort
_DRAWS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability(report.Report):
    """The verdict of the nonlinear rank test.

    Attributes
    ----------
    rank : int
        How many independent combinations of the states and the listed parameters the outputs
        determine.
    hidden : list of str
        The states, then the parameters, that they do not determine.
    groups : list of list of str
        The hidden names, split into groups that can be changed independently of one another
        with no effect on the outputs.
    """

    rank: int
    hidden: list[str]
    groups: list[list[str]]
    _summary: str

    def __str__(self) -> str:
        return self._summary


def identifiability(
    plant: control.InputOutputSystem, params: str | Sequence[str] = ()
) -> Identifiability:
    """Test whether a plant's outputs determine its states and some of its parameters.

    The test is local and structural: it is for noise-free outputs, from almost any state, under
    known inputs that vary. The verdict is free of units.

    Parameters
    ----------
    plant : Model or control.InputOutputSystem
    params : str or list of str, optional
        The unknown parameters. The others are known, and keep their values.

    Raises
    ------
    EcoobsError
        If the plant has a function that cannot be traced, or more than 60 unknowns.

    Warns
    -----
    EcoobsWarning
        If the plant has kinks or jumps, as the verdict is then for one of its pieces.

    Notes
    -----
    This is the observability rank condition, with the parameters p as constant states. With
    θ = (x, p), all is identifiable if ``rank ∂(y, y', y'', ...)/∂θ = dim θ`` at a random point. For
    a map, the outputs at successive steps replace the derivatives. The hidden names are those on
    which the null space is not zero.

    References
    ----------
    A. Sedoglavic, A probabilistic algorithm to test local algebraic observability in polynomial
    time, J. Symbolic Computation 33 (2002) 735-755.
    """
    model, listed = as_model(plant), arguments.names(params, "params")
    for name in listed:
        if name in model.params and name not in model._scalars:
            raise ArgumentError(f"Only a single number can be unknown, and {name} is not one.")
        if name in model.params and name in model.state_labels:
            raise ArgumentError(f"{name} names both a parameter and a state: rename one.")
    require_known("parameter", listed, model._scalars)
    require_outputs(model)
    if (count := model.nstates + len(listed)) > MAX_UNKNOWNS:
        raise ArgumentError(
            f"The states and the unknown parameters number {count}; the limit is {MAX_UNKNOWNS}. "
            "Test a part of the model, or use eo.observability."
        )
    lowered = lower(model, live=listed)
    if lowered.graph.opaque and lowered.graph.is_traced:
        raise EcoobsError(
            f"{model.name} holds an exact map, whose solver this test cannot look into. Test the "
            "flow, or use eo.observability, with eo.Constant() on each unknown parameter."
        )
    if lowered.graph.opaque:
        raise EcoobsError(
            f"{model.name} has a function that cannot be traced, and differences are too inexact "
            "for this test. Write it with NumPy's functions or as equations, or use "
            "eo.observability, with eo.Constant() on each unknown parameter."
        )
    problem = RankTest(lowered, timebase(model.dt), [lowered.slots_of(name) for name in listed])
    return _verdict(model, listed, *_highest_rank(model, listed, problem))


def _highest_rank(
    model: Model, listed: list[str], problem: RankTest
) -> tuple[RankResult, TrialPoint]:
    """Give the finding of highest rank: an unlucky point can only show too little."""
    found: list[tuple[RankResult, TrialPoint]] = []
    for reach, trial in itertools.product(_REACHES, _trials(model, listed, problem)):
        if found and reach != _REACHES[0]:
            break
        if finding := problem.rank_at(trial, reach):
            found.append((finding, trial))
            if not finding.null_pattern or len(found) == _CONFIRMATIONS:
                break
    if not found:
        raise EcoobsError(
            f"No state was found from which {model.name} stays defined and within range for long "
            "enough to be tested. Check its parameters, or list fewer of them."
        )

    def generality(pair: tuple[RankResult, TrialPoint]) -> tuple[int, int]:
        finding, _ = pair
        return finding.rank, sum(map(len, finding.null_pattern.values()))

    return max(found, key=generality)


def _trials(model: Model, listed: list[str], problem: RankTest) -> Iterator[TrialPoint]:
    """Give random points: about the equilibrium if there is one, then at all sorts of scales."""
    random, lowered, n = np.random.default_rng(0), problem.lowered, model.nstates
    usual, m = _typical_point(model, listed), 1 + model.nstates + model.ninputs

    def near(centre: np.ndarray, amplitude: float) -> TrialPoint:
        values = centre * (1 + amplitude * random.uniform(-1, 1, centre.size))
        return TrialPoint(
            float(values[0]), values[1 : 1 + n], values[1 + n : m], values[m:], amplitude
        )

    if usual[1 : 1 + n].all():
        for amplitude in (0.3, 0.3, 0.03, 1e-3, 1e-6):
            yield near(np.where(usual, usual, amplitude), amplitude)
    scales = [10.0**k for k in (0, -6, 6, -1, 1, -3, 3, -9, 9, -12, 12, -18, 18)]
    for scale in scales:
        yield near(np.where(usual, usual, scale), 0.3)
    # A narrow domain has its edges at the model's own numbers.
    numbers = np.abs([*lowered.values, *constants(lowered.graph)])
    numbers = numbers[(numbers > 1e-100) & (numbers < 1e100)]
    pool = np.concatenate([scales, numbers, 1 / numbers])
    for k in range(_DRAWS):
        drawn = random.choice(pool, usual.size)
        if k % 4 == 3:
            drawn[1:] *= random.choice([-1, 1], usual.size - 1)
        kept = (np.arange(usual.size) >= m) | (random.random(usual.size) < 0.5)
        yield near(np.where(kept & (usual != 0), usual, drawn), random.choice([0.3, 1e-3]))


def _typical_point(model: Model, listed: list[str]) -> np.ndarray:
    """Give typical values of the time, states, inputs and unknown parameters; zero if unknown."""
    x = np.zeros(model.nstates)
    # The equilibrium is only a scale: a linear model needs none, and a changing one has none.
    graph = lower(model).graph
    if not graph.is_linear and (graph.is_autonomous or not graph.reads_time):
        with contextlib.suppress(EcoobsError):
            x = equilibrium_state(model).copy()
    for name, exosystem in model.disturbances.items():
        size = model._usual_values[name] if exosystem.effect == "additive" else 1
        for label in model.disturbance_states[name]:
            x[model.state_index[label]] += 0.01 * (size or 1) / exosystem.gain
    u = model._usual_u
    return np.array([0, *x, *u, *(model.params[name] for name in listed)], dtype=float)


def _verdict(
    model: Model, listed: list[str], finding: RankResult, trial: TrialPoint
) -> Identifiability:
    names, outputs = [*model.state_labels, *listed], listing(model.output_labels)
    links = np.zeros((len(names), len(names)), dtype=bool)
    for free, tied in finding.null_pattern.items():
        links[free, [free, *tied]] = True
    is_hidden = np.asarray(links.any(axis=0))
    component = connected_components(links, directed=False)[1]
    hidden = list(itertools.compress(names, is_hidden))
    groups = [
        list(itertools.compress(names, component == k)) for k in dict.fromkeys(component[is_hidden])
    ]

    score = f"(rank {finding.rank} of {len(names)})"
    lines = [f"{'Not identifiable' if hidden else 'Identifiable'} from {outputs} {score}."]
    for group in groups:
        free_names = [names[i] for i in finding.null_pattern if names[i] in group]
        remedy = "any one of them" if len(free_names) == 1 else _list_all(free_names)
        lines.append(
            f"  {_list_all(group)} cannot be told apart; knowing {remedy} would settle the rest."
            if len(group) > 1
            else f"  {group[0]} has no effect on {outputs}."
        )
    if known := list(itertools.compress(names, ~is_hidden)):
        lines.append(f"  {_list_all(known)} can be found.")
    if finding.switched:
        lines.append(
            "The model has kinks or jumps. This verdict is for the piece of it that holds near "
            f"{report.point(['t', *names], [trial.t, *trial.x, *trial.p])}; a run on other "
            "pieces may show more, or less."
        )
        warn(lines[-1])
    return Identifiability(finding.rank, hidden, groups, "\n".join(lines))


def _list_all(names: list[str]) -> str:
    return listing(names, most=MAX_UNKNOWNS)
