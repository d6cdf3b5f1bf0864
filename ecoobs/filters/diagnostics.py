"""Checks of a filter's run and of its approximations."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ecoobs.errors import EcoobsError, listing, option
from ecoobs.graph.callback import raised
from ecoobs.graph.graph import Lowered
from ecoobs.graph.iteration import IterationError
from ecoobs.graph.ode.cvodes import Breakdown
from ecoobs.graph.switching import modes
from ecoobs.statespace.data.counts import Counts
from ecoobs.statespace.model import StateSpaceModel, Structure
from ecoobs.statespace.residuals import Residuals
from ecoobs.support import report
from ecoobs.systems.model import Model
from ecoobs.systems.runs.lag_checks import lag_fault
from ecoobs.systems.runs.step_checks import Trajectory, check_scheme, diagnose_step, has_scheme

_LOST = 10  # standard deviations
_LOST_ROWS = 4  # one mistyped count is missed, and spoils the prediction of the next one or two
_SMALL = 5  # individuals
_FEWEST_COUNTS = 6
_MOST_ROWS = 200  # at which a jump is looked for closely
_BISECTIONS = 40


@dataclass
class Divergence(Exception):
    """The filter is not finite at this row of the data. `mean` is the one before, on the scale."""

    row: int
    mean: np.ndarray


def lost_track(
    innovations: np.ndarray, variances: np.ndarray, residuals: Callable[[], Residuals]
) -> list[str]:
    """Say if the filter misses several counts by more than any error of theirs could explain.

    The innovations are a quick first test. Those of counts that are not Gaussian have long tails.
    """
    largest = max(innovations.max(initial=0), -innovations.min(initial=0))
    if largest**2 <= _LOST**2 * variances.min(initial=np.inf):
        return []
    if (innovations**2 > _LOST**2 * variances).any(axis=1).sum() < _LOST_ROWS:
        return []
    z = np.nan_to_num((found := residuals()).least)
    if (rows := np.flatnonzero((z > _LOST).any(axis=1))).size < _LOST_ROWS:
        return []
    return [
        f"The filter has lost track: from time {found.counts.times[rows[0]]:.10g} it misses "
        f"{len(rows)} rows of counts by {_LOST} to {z.max():,.0f} standard deviations, so "
        "the estimates mean nothing. Check the parameters and " + option("initial") + ", or allow "
        "more process noise. If the parameters are in doubt, use eo.infer; if a population has "
        "died out, " + option("method", "particle") + "."
    ]


def small_numbers(model: Model, structure: Structure, counts: Counts) -> list[str]:
    """Say which counts are such small whole numbers that no Gaussian describes them."""
    names, needs_family = [], False
    for name, family, y in zip(model.output_labels, structure.families, counts.y.T, strict=True):
        if float(y[0]) % 1 > 0 or not (y < _SMALL).any():  # most series end here
            continue
        y = y[~np.isnan(y)]
        is_whole = len(y) >= _FEWEST_COUNTS and y.min() >= 0 and (y == np.rint(y)).all()
        if is_whole and np.mean(y < _SMALL) > 0.25 and not family.limit:
            names.append(name)
            needs_family |= not family.is_whole
    if not names:
        return []
    return [
        f"The counts of {listing(names)} are small whole numbers, for which a Gaussian filter is "
        "only approximate. Use "
        + option("method", "particle")
        + (", with a Poisson or NegativeBinomial counting error." if needs_family else ".")
    ]


def near_zero(model: Model, counts: Counts, lower: np.ndarray) -> list[str]:
    """Say which populations on the square-root scale have a band that reaches zero."""
    reaches = lower[:, model.find_states(model.populations)] == 0
    if not reaches.any():
        return []
    return [
        f"The band of {listing(np.array(model.populations)[reaches.any(axis=0)])} reaches zero, "
        f"first at time {counts.times[reaches.any(axis=1).argmax()]:.10g}. A Gaussian filter gives "
        "extinction no chance of its own, so it is only approximate there: use "
        + option("method", "particle")
        + "."
    ]


def check_jumps(
    ssm: StateSpaceModel, counts: Counts, bands: Iterable[np.ndarray]
) -> tuple[list[str], bool]:
    """Give a note if a band spans a jump, or the estimate crosses one between two rows.

    A flow's rate that jumps only skews the estimate. A map, a pulse or an output that jumps within
    a band splits it in two: also tell whether that is so.
    """
    pulses = (ssm.system._replace(graph=each.graph) for each in ssm.structure.pulses)
    functions = [(ssm.system, "output"), *((each, "update") for each in (*pulses, ssm.system))]
    for system, which in functions:
        if modes.in_state(system.graph, which) is None:
            continue
        median, lower, upper = bands = list(bands)
        spans = np.zeros(len(median), dtype=bool)
        for own in np.eye(median.shape[1], dtype=bool):
            for end in (lower, upper):
                spans |= _jumps(system, which, counts, median, median + own * (end - median))
        crosses = _jumps(system, which, counts, median, np.vstack([median[1:], median[-1:]]))
        if which == "update":
            spans[-1] = False  # no step is taken from there
        if (found := spans | (crosses & (lower < upper).any() & (which == "update"))).any():
            note = (
                f"The model jumps within the range of the estimate, first about time "
                f"{counts.times[found.argmax()]:.10g}. A Gaussian filter is only approximate "
                "there: use " + option("method", "particle") + "."
            )
            is_rate = which == "update" and system is ssm.system and not ssm.structure.time.discrete
            return [note], bool(spans.any()) and not is_rate
    return [], False


def _jumps(system: Lowered, which: str, counts: Counts, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Tell at which rows the function jumps between the states a and b. A kink is no jump."""
    (graph, p, _), hybrid = system, modes.in_state(system.graph, which)
    assert hybrid is not None
    t, u, found = counts.times[:, None], counts.u, np.zeros(len(a), dtype=bool)
    own, other = (hybrid.modes.output.sweep(t, x, u, p)[0] for x in (a, b))
    rows = np.flatnonzero((own != other).any(axis=1) & np.isfinite(b).all(axis=1))[:_MOST_ROWS]
    if not rows.size:
        return found
    t, u, a, b, own = (each[rows] for each in (t, u, a, b, own))

    def gap() -> np.ndarray:
        return np.abs(np.subtract(*(getattr(graph, which).sweep(t, x, u, p)[0] for x in (a, b))))

    whole = gap()
    for _ in range(_BISECTIONS):
        middle = (a + b) / 2
        same = (hybrid.modes.output.sweep(t, middle, u, p)[0] == own).all(axis=1, keepdims=True)
        a, b = np.where(same, middle, a), np.where(same, b, middle)
    found[rows] = (gap() > 1e-3 * whole).any(axis=1)
    return found


def of_lags(model: Model, counts: Counts, x: np.ndarray) -> list[str]:
    """Give a note if the chain of a lag does not hold, from the first of the states x on."""
    return [*filter(None, [lag_fault(model, {}, Trajectory(counts.times, x, counts.u))])]


def check_steps(model: Model, counts: Counts, x: np.ndarray) -> None:
    """Warn if a discretised model is far from its flow, at the estimates or between two counts."""
    run = Trajectory(counts.times, x, counts.u)
    if not has_scheme(model) or len(x) < 2 or check_scheme(model, {}, run, is_free=False):
        return
    missing = np.isnan(counts.y)
    if not missing.any() and counts.times[-1] - counts.times[0] < (len(x) - 0.5) * model.dt:
        return  # every step ends at a count
    is_end = ~missing.all(axis=1)
    is_end[[0, -1]] = True
    ends = np.flatnonzero(is_end)
    longest = np.diff(counts.times[ends]).argmax()
    first, last = ends[longest : longest + 2]
    if counts.times[last] - counts.times[first] > 1.5 * model.dt:  # or it has just been checked
        check_scheme(model, {}, Trajectory(*(each[first : last + 1] for each in run)))


def contradiction(counts: Counts, contradictions: np.ndarray) -> str:
    """Name the first count that cannot be."""
    return (
        f"The count at time {counts.times[contradictions.argmax()]:.10g} contradicts what "
        "is known exactly. Allow some measurement noise, process noise or initial_sd."
    )


@contextlib.contextmanager
def diagnosed(model: Model, scale: str, counts: Counts) -> Iterator[None]:
    """Turn a filter's divergence into an error in the user's words."""
    raised.error = None
    try:
        yield
    except Divergence as stop:
        last = model._layout.scaling(scale).natural(stop.mean)
        row, ended = max(stop.row - 1, 0), Breakdown(counts.times[stop.row], last)
        diagnose_step(model, {}, ended, counts.times[row], counts.u[row], counts.times[stop.row])
        if isinstance(raised.error, IterationError):
            cause: str = str(raised.error)
        elif raised.error is not None:
            cause = f"A function of the model raised {raised.error!r}."
        elif scale == "log":
            cause = (
                "A population or an output overflows, or falls to zero or below, which the log "
                "scale cannot hold (" + option("scale", "sqrt") + " can)."
            )
        else:
            cause = "A value overflows, or leaves the domain of a division, root or logarithm."
        forecast = np.isnan(counts.y).all()
        what = "The forecast breaks down" if forecast else "The filter diverges"
        advice = (
            "The model may be predicting a collapse: end timepts before that time."
            if forecast
            else "Check the parameters, the units of the counts and "
            + option("initial")
            + ", or give a smaller "
            + option("initial_sd")
            + "."
        )
        raise EcoobsError(
            f"{what} at time {counts.times[stop.row]:.10g}, from "
            f"{report.point(model.state_labels, last)}. "
            + cause
            + " "
            + advice
            + "".join(f" {note}" for note in getattr(ended, "__notes__", ()))
        ) from raised.error
