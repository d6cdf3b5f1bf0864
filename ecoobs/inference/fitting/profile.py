"""Intervals from the profile likelihood."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize, special

from ecoobs.errors import FitWarning, warn
from ecoobs.filters.particle.bootstrap import suited_halvings
from ecoobs.inference.fitting import profiling
from ecoobs.inference.fitting.objective import Objective, Point
from ecoobs.inference.fitting.response_surface import ResponseSurface
from ecoobs.inference.fitting.solution import Solution
from ecoobs.inference.fitting.transform import SPAN, ParameterTransform
from ecoobs.inference.fitting.uncertainty import is_clumping, too_narrow, vanished_process
from ecoobs.plotting.profiles import draw_profile
from ecoobs.support import report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REACH = 1000  # times the estimate or its start, beyond which an interval counts as open
_HALVINGS = {False: 4, True: 1}  # of a flow's steps beyond the fit's, with particles or not
_PRECISION = 0.01  # of a log-likelihood
SIDES = ("both", "lower", "upper")


@dataclass(frozen=True, eq=False, repr=False)
class Profile(report.Report):
    """The result of `Fit.profile`.

    Attributes
    ----------
    name : str
    value : float
        The fit's estimate.
    lower, upper : float
        The ends of the interval. One that the counts leave open is the end of the possible range:
        the parameter's limit, 0 or infinity.
    level : float
    loglik : Series
        The highest log-likelihood at each value tried.
    cutoff : float
        The log-likelihood at which the interval ends.
    notes : list of str
    """

    name: str
    value: float
    lower: float
    upper: float
    level: float
    loglik: pd.Series
    cutoff: float
    notes: list[str]

    def plot(self) -> Figure:
        """Draw the profile, the cutoff and the interval."""
        return draw_profile(
            self.loglik, self.cutoff, self.value, (self.lower, self.upper), self.level
        )

    def __str__(self) -> str:
        head = (
            f"Profile of {self.name}: best at {self.value:.6g}, with a {100 * self.level:g} % "
            f"interval from {self.lower:.6g} to {self.upper:.6g}."
        )
        return "\n".join(textwrap.fill(each, 88) for each in [head, *self.notes])


def profile(solution: Solution, i: int, level: float, side: str, loglik: float) -> Profile:
    """Profile coordinate i of a fit whose log-likelihood is `loglik`."""
    objective, is_noisy = Objective(solution.problem), bool(solution.particles)
    transform, best = objective.transform, solution.point
    drop = special.ndtri((1 + level) / 2 if side == "both" else level) ** 2 / 2
    minimize = _minimizer(objective, solution, i)
    if is_noisy:  # the mean of single runs' costs, as elsewhere; its error moves the whole interval
        again = [(minimize(best.x[i], [best]) or best).cost for _ in range(2)]
        best = best._replace(cost=float(np.mean([best.cost + solution.scatter**2 / 2, *again])))
    ends = _ends(objective, solution, i)
    sd = min(math.sqrt(solution.uncertainty.covariance[i, i]), 1.0) * (1 + is_noisy)
    path = profiling.trace(minimize, best, i, sd or 0.1, ends, drop + 1, 2 if is_noisy else 6)
    least = best.cost if is_noisy else min(each.cost for each in path)

    def natural(place: float) -> float:
        theta = transform.values(np.where(np.arange(len(best.x)) == i, place, 0))[i]
        with np.errstate(divide="ignore"):
            return float(theta**-2 if is_clumping(transform)[i] else theta)

    name, notes, bounds = transform.labels[i], list[str](), list[float]()
    inside = np.flatnonzero([each.cost < least + drop for each in path])
    sides = ("lower", "upper")[:: -1 if is_clumping(transform)[i] else 1]
    for which, last, way in zip(sides, inside[[0, -1]], (-1, 1), strict=True):
        is_open = not 0 <= last + way < len(path)
        if is_open or side not in ("both", which):
            bounds.append(natural(_range_end(transform, i, way)))
        else:
            pair = path[last], path[last + way]
            bounds.append(natural(_crossing(None if is_noisy else minimize, pair, i, least, drop)))
        if is_open and side in ("both", which):
            notes.append(
                f"The counts set no {which} bound: the interval is still open at "
                f"{natural(path[last].x[i]):.4g}."
            )
    if np.diff(inside).max(initial=1) > 1 and not is_noisy:
        notes.append("The profile has several peaks, and not all values in between fit.")
    if (gain := best.cost - (top := min(path, key=lambda each: each.cost)).cost) > (
        0.5 + solution.scatter if is_noisy else 0.02
    ):
        notes.append(
            f"The fit missed the best optimum: at {name} = {natural(top.x[i]):.6g} the "
            f"log-likelihood is {gain:.2f} higher. Fit again from there."
        )
        warn(notes[-1], FitWarning)
    if not transform.unknowns.is_noise[i]:
        for note in too_narrow(transform, solution.uncertainty):
            notes.append(note)
            warn(note, FitWarning)
    places = pd.Index([natural(each.x[i]) for each in path], name=name)
    logliks = pd.Series([loglik + best.cost - each.cost for each in path], places, name="loglik")
    lower, upper = sorted(bounds)
    cutoff = loglik + best.cost - least - drop
    return Profile(
        name, natural(best.x[i]), lower, upper, level, logliks.sort_index(), cutoff, notes
    )


def _minimizer(objective: Objective, solution: Solution, i: int) -> profiling.Minimizer:
    """Minimise with steps that are as short as each place needs, up to a limit."""
    first = solution.point.halvings
    covariance = np.nan_to_num(solution.uncertainty.covariance, posinf=1)
    most_halvings, random = first + _HALVINGS[bool(solution.particles)], np.random.default_rng(0)
    given = covariance - np.outer(covariance[i], covariance[i]) / (covariance[i, i] or 1)
    free = np.arange(len(covariance)) != i
    vanished = vanished_process(objective.transform, solution.uncertainty) & free

    def fewest_halvings(x: np.ndarray) -> int:
        return max(
            [first, *(run.fewest_halvings(most_halvings + 1) for run in objective.filters_at(x))]
        )

    def by_kalman(place: float, near: list[Point]) -> Point | None:
        if (halvings := fewest_halvings(np.where(free, solution.point.x, place))) > most_halvings:
            return None
        halvings = max(halvings, near[-1].halvings)
        while True:
            shorter = objective.with_halvings(halvings)
            found = profiling.minimizer(shorter, i, raised=vanished)(place, near)
            if found is None or objective.is_discrete:
                return found
            exact = shorter.refined(found.x)
            if abs(exact.cost - found.cost) < _PRECISION or halvings == most_halvings:
                return exact._replace(halvings=halvings)
            halvings = min(max(exact.halvings, halvings + 1), most_halvings)

    def by_particles(place: float, near: list[Point]) -> Point | None:
        transform = objective.transform
        guess = transform.clipped(profiling.guessed(i, place, near)[-1])
        if fewest_halvings(guess) > most_halvings:
            return None
        if (
            halvings := max([first, *map(suited_halvings, objective.filters_at(guess))])
        ) > most_halvings:
            return None
        surface = ResponseSurface(transform, solution.particles, halvings, random)
        return surface.minimize(guess, given, free, 1).point

    return by_particles if solution.particles else by_kalman


def _ends(objective: Objective, solution: Solution, i: int) -> tuple[float, float]:
    """Give how far to follow a coordinate."""
    transform, x = objective.transform, solution.point.x[i]
    if transform.is_log[i]:
        low, high = min(x, 0) - math.log(_REACH), max(x, 0) + math.log(_REACH)
    else:
        reach = SPAN if transform.is_location[i] else _REACH * max(1, abs(x))
        low, high = x - reach, x + reach
    return max(low, transform.low[i]), min(high, transform.high[i])


def _range_end(transform: ParameterTransform, i: int, way: int) -> float:
    """Give the coordinate of a limit. The reach of the search is none."""
    (end,) = transform.coordinate(i, transform.limits[i, [max(way, 0)]])
    return -math.inf if np.isnan(end) else end


def _crossing(
    minimize: profiling.Minimizer | None,
    pair: tuple[Point, Point],
    i: int,
    least: float,
    drop: float,
) -> float:
    """Find where the cost passes the cutoff, between a point inside and the next one outside."""

    def excess(point: Point) -> float:
        """Give the distance beyond the cutoff, which is nearly linear in the coordinate."""
        return math.sqrt(np.clip(point.cost - least, 0, 10 * drop)) - math.sqrt(drop)

    known = {each.x[i]: excess(each) for each in pair}
    if minimize is None:
        return float(np.interp(0, list(known.values()), list(known)))

    def at(place: float) -> float:
        if place in known:
            return known[place]
        return excess(minimize(place, list(pair[::-1])) or pair[1])

    return optimize.brentq(at, *known, xtol=1e-4 * np.ptp(list(known)))
