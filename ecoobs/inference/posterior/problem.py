"""One model's series, its unknowns and their priors."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ecoobs.errors import ArgumentError, listing, option, plural, quiet
from ecoobs.graph.frontend.pulsed import lower_pulsed
from ecoobs.graph.graph import reads
from ecoobs.inference.fitting.transform import influential_size
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.initial import counted_states
from ecoobs.statespace.levels import names_read
from ecoobs.statespace.parameters.replicates import JointUnknowns, Replicates, naming, split
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.setup import Setup
from ecoobs.support import arguments
from ecoobs.systems import lags
from ecoobs.systems.defaults import resolve_defaults
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.counting import CountingError, LogNormal, NegativeBinomial, Normal
from ecoobs.systems.stochastic.covariance import Covariance
from ecoobs.systems.stochastic.distributions import NormalPrior, Prior
from ecoobs.systems.stochastic.noise import Noise, entries
from ecoobs.systems.stochastic.priors import read_priors

NOISE_SD = 0.8  # of the logarithm of a level
_USUAL_ERROR = 0.2  # of a count on the log scale, as where a fit starts
_FEWEST_TIMES = 5
_COLLAPSED = 0.02  # of the largest level, when each is relative to its default


class PriorError(ArgumentError):
    """The priors are at fault, which dropping a model from a pool must not hide."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The `unknowns` θ, with one of the `priors` for each.

    `limits` has the detection limits that were assumed, so that the log scale can hold zeros.
    """

    unknowns: JointUnknowns
    priors: list[Prior]
    limits: dict[str, float]
    notes: list[str]

    @classmethod
    def of(
        cls,
        model: Model,
        data: Any,
        params: Any,
        noise: Any,
        initial: Any,
        initial_sd: Any,
        by: Hashable,
        separate: Sequence[str],
    ) -> "Problem":
        """Check the arguments of `infer`, and fill in the defaults."""
        given, _, _ = resolve_defaults(model, noise, None, None)
        is_carried = noise is None and given is not None and model._scaled_to is None
        noise, limits = _allowing_zeros(model, data, by, given, initial)
        replicates = Replicates.of(model, data, by, noise, initial, initial_sd)
        setup = replicates.fullest
        priors = _priors(replicates, params, separate)
        # The process noise of an uncounted population could hardly be told from the others'.
        apart = isinstance(setup.noise.process, Mapping) or {*counted_states(model)} >= {
            *model.populations
        }
        each = Unknowns.of(setup, list(priors), {"process": apart, "measurement": True})
        unknowns = JointUnknowns.of(replicates, each, separate)
        _require_enough(unknowns)
        centres, notes = each.start[len(priors) :], list[str]()
        if is_carried:
            centres, notes = _off_zero(setup, each)
        every = [*priors.values(), *(NormalPrior(sd, NOISE_SD, True) for sd in centres)]
        notes += _on_zeros(limits, given)
        if held := [name for name in model.defaults.get("priors", {}) if name not in priors]:
            notes.append(
                f"The model's priors for {listing(held)} are not used, since "
                + option("params")
                + " names others. Those values are taken as known, which narrows the bands."
            )
        return cls(unknowns, [every[i] for i in unknowns.sources], limits, notes)

    @property
    def model(self) -> Model:
        """The model, with its own values."""
        return self.unknowns.replicates.fullest.model

    def thetas(self, z: np.ndarray) -> np.ndarray:
        """Give θ for each row of standard normal coordinates."""
        return np.column_stack([p.values(each) for p, each in zip(self.priors, z.T, strict=True)])

    def named(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """Give the unknowns as a user knows them: a negative binomial's level is its size."""
        each, found = self.unknowns.each, {}
        given = entries(each.noise, self.model)
        kinds = [None] * len(each.names) + [given[level.positions[0]] for level in each.levels]
        for label, source, values in zip(
            self.unknowns.labels, self.unknowns.sources, self.thetas(z).T, strict=True
        ):
            if isinstance(kinds[source], NegativeBinomial):
                label = label.replace("measurement noise", "negative binomial size")
                values = values**-2
            found[label] = values
        return found


def _priors(replicates: Replicates, params: Any, separate: Sequence[str]) -> dict[str, Prior]:
    setup = replicates.fullest
    model, counts = setup.model, setup.counts
    if params is None:
        params = model.defaults.get("priors") or _in_use(replicates.setups)
    times = np.concatenate([each.counts.counted_times for each in replicates.setups])
    span = float(np.ptp(times))
    size = functools.partial(influential_size, model, x=setup.initial.state.x, counts=counts)
    try:
        found = read_priors(model, params, span, size)
        # What each series has for itself is unknown, whether it is among the others or not.
        own = [k for k in arguments.names(separate, "separate") if k in model._scalars]
        return found | read_priors(model, [k for k in own if k not in found], span, size)
    except ArgumentError as error:
        raise PriorError(*error.args) from None


def _in_use(setups: list[Setup]) -> list[str]:
    """Give the parameters that have an effect. One that is zero has been switched off."""
    model, _, noise, _ = setups[0]
    names = [name for name in model._scalars if model.params[name]]
    names = [k for k in names if k not in lags.fixed_delays(model._definition.chains)]
    graph, _, slots = lower_pulsed(model, live=names).averaged()
    is_read = reads(ca.vertcat(graph.f, graph.h), graph.p).any(axis=0)
    used = {slot for slot, read in zip(slots, np.ravel(is_read), strict=True) if read}
    used |= {*names_read(noise, model), *(name for each in setups for name in each.initial.names)}
    return [name for name in names if name in used and np.ptp(model.limits.get(name, (0, 1)))]


def _allowing_zeros(
    model: Model, data: Any, by: Hashable, noise: Noise | None, initial: Any
) -> tuple[Noise | None, dict[str, float]]:
    """Give each log-normal count that is ever zero a detection limit, of half the least other."""
    by, tables = (None, {None: data}) if by is None else split(data, by)
    parts = []
    for label, table in tables.items():
        with naming(by, label), quiet():  # `Setup` reads them again, and warns
            parts.append(Counts.of(model, table).y)
    y = np.vstack(parts)
    if not (y == 0).any() or (noise is None and (y < 0).any()):
        return noise, {}
    given, limits = noise or Noise(), {}
    levels = given.measurement
    if levels is None:
        if given.scale != "log":
            return noise, {}
        levels = _USUAL_ERROR
    errors = entries(Noise(0, levels), model)[model.nstates :]
    found = dict(zip(model.output_labels, errors, strict=True))
    for name, error, column in zip(model.output_labels, errors, y.T, strict=True):
        if given.scale == "log" and not isinstance(error, CountingError):
            error = LogNormal(error)
        if (column == 0).any() and isinstance(error, LogNormal) and error.below is None:
            limits[name] = float(min(column[column > 0], default=1)) / 2
            found[name] = LogNormal(error.sd, limits[name])
    allowing = dataclasses.replace(given, measurement=found) if limits else noise
    if noise is None:
        try:
            with quiet():
                Replicates.of(model, data, by, allowing, initial, None)
        except ArgumentError:  # as for a start at zero, which the square-root scale can hold
            return None, {}
    return allowing, limits


def _on_zeros(limits: dict[str, float], given: Noise | None) -> list[str]:
    if not limits:
        return []
    assumed = listing(f"{limit:.3g} for {name}" for name, limit in limits.items())
    return [
        f"The log scale cannot hold a zero, so each zero count is read as under a detection limit: "
        f"{assumed}. To set another, use eo.LogNormal(sd, below=...)."
        + " Such errors cannot be correlated, so here they are independent."
        * isinstance(given and given.measurement, Covariance)
    ]


def _require_enough(unknowns: JointUnknowns) -> None:
    replicates, labels = unknowns.replicates, unknowns.labels
    if not labels:
        raise ArgumentError(
            "There is nothing to infer: name some parameters in " + option("params") + ", or use "
            "estimate, which takes them as known."
        )
    times = sum(len(np.unique(each.counts.counted_times)) for each in replicates.setups)
    if times < _FEWEST_TIMES:
        raise ArgumentError(
            f"The series is too short: it has counts at {plural(times, 'time')}, and at least "
            f"{_FEWEST_TIMES} are needed to learn anything of rates and noise."
        )
    if replicates.count < len(labels):
        raise ArgumentError(
            f"The series is too short: {plural(replicates.count, 'count')} cannot inform "
            f"{len(labels)} unknowns ({listing(labels)}). Name fewer in " + option("params") + "."
        )


def _off_zero(setup: Setup, unknowns: Unknowns) -> tuple[np.ndarray, list[str]]:
    """Give a centre for each level of a model's own noise, and a note on those that were raised.

    A model, or its file, does not say whether its noise was fitted. So a level is taken to have
    collapsed if it is negligible beside the others.
    """
    given = entries(unknowns.noise, setup.model)

    def default(position: int) -> float:
        scale = unknowns.noise.scale
        if isinstance(given[position], CountingError):
            scale = "linear" if isinstance(given[position], Normal) else "log"
        return Unknowns.of(setup._replace(noise=Noise(scale=scale)), [], {}).sd[position]

    levels = unknowns.start[len(unknowns.names) :]
    usual = np.array([default(level.positions[0]) for level in unknowns.levels])
    shares = levels / usual
    # Beside a Poisson error, or one in text, even the only level can collapse.
    has_other = np.count_nonzero(unknowns.sd[setup.model.nstates :]) > sum(
        level.positions[0] >= setup.model.nstates for level in unknowns.levels
    )
    largest = 1 if has_other else min(shares.max(initial=0), 1)
    if not (collapsed := shares < _COLLAPSED * largest).any():
        return levels, []
    names = [level.label for level, lost in zip(unknowns.levels, collapsed, strict=True) if lost]
    return np.where(collapsed, largest * usual, levels), [
        f"The model's {listing(names)} is all but zero, as a fit can leave it, so its prior is "
        "centred on a usual level instead. To keep a small level, give the noise yourself."
    ]
