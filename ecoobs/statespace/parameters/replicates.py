"""Several series of one model, such as sites or cultures, and the unknowns that they share."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecoobs.errors import ArgumentError, EcoobsError, choices, listing, option, unknown, warn
from ecoobs.statespace.data.labels import label_for, likeness
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.setup import Setup
from ecoobs.support import arguments
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise
from ecoobs.systems.stochastic.scales import SCALES


@dataclass(frozen=True, eq=False)
class Replicates:
    """A `Setup` for each of the `labels` in the column `by`, all on one scale.

    With no `by` there is one series, and its label is None.
    """

    by: Hashable
    labels: list[Hashable]
    setups: list[Setup]

    @classmethod
    def of(
        cls, model: Model, data: Any, by: Hashable, noise: Any, initial: Any, initial_sd: Any
    ) -> "Replicates":
        """Split a table. `initial` and `initial_sd` are for all series, or map each to its own."""
        if by is None:
            if isinstance(index := getattr(data, "index", None), pd.MultiIndex):
                raise ArgumentError(
                    f"The index has the levels {listing(index.names)}. Name the one that tells the "
                    "series apart, with " + option("by") + "."
                )
            return cls.single(Setup.of(model, data, noise, initial, initial_sd))
        by, tables = split(data, by)
        starts = for_each(initial, list(tables), model, "initial")
        spreads = for_each(initial_sd, list(tables), model, "initial_sd")

        def setup(label: Hashable, noise: Any) -> Setup:
            with naming(by, label):
                return Setup.of(model, tables[label], noise, starts[label], spreads[label])

        setups = {label: setup(label, noise) for label in tables}
        scale = max((each.noise.scale for each in setups.values()), key=list(SCALES).index)
        for label, each in setups.items():
            if each.noise.scale != scale:
                setups[label] = setup(label, Noise(scale=scale))
        return cls(by, list(setups), list(setups.values()))

    @classmethod
    def single(cls, setup: Setup) -> "Replicates":
        """Give the case of one series."""
        return cls(None, [None], [setup])

    @property
    def fullest(self) -> Setup:
        """The series that counts the most outputs, and has the most counts. Defaults rest on it."""

        def fullness(setup: Setup) -> tuple[int, int]:
            seen = ~np.isnan(setup.counts.y)
            return seen.any(axis=0).sum(), seen.sum()

        return max(self.setups, key=fullness)

    @property
    def count(self) -> int:
        """The number of counts in all series."""
        return sum(int(np.isfinite(each.counts.y).sum()) for each in self.setups)


@dataclass(frozen=True, eq=False)
class JointUnknowns:
    """One vector θ for all series: the parameters, then the levels of noise.

    Attributes
    ----------
    replicates : Replicates
    each : Unknowns
        The layout of one series' own θ, which is the same for all.
    columns : ndarray
        ``theta[..., columns[i]]`` is the θ of series i.
    sources : ndarray
        For each entry of θ, its position in `each`.
    labels : list of str
        Such as ``r`` if it is shared, and ``K[north]`` if not.
    """

    replicates: Replicates
    each: Unknowns
    columns: np.ndarray
    sources: np.ndarray
    labels: list[str]

    @classmethod
    def of(
        cls, replicates: Replicates, each: Unknowns, separate: Sequence[str] = ()
    ) -> "JointUnknowns":
        """Lay θ out. `separate` names parameters, or the noises "process" and "measurement"."""
        separate = arguments.names(separate, "separate")
        if separate and replicates.by is None:
            raise ArgumentError(
                f"To give each series its own {listing(separate)}, name the column that tells "
                "them apart, with " + option("by") + "."
            )
        kinds = [*each.names, *(level.label.split()[0] for level in each.levels)]
        for name in separate:
            if name not in kinds + each.labels:
                raise ArgumentError(
                    f"{name!r} is not among the unknowns, so it cannot be separate. "
                    + choices(name, dict.fromkeys(kinds))
                )
        columns, labels = np.empty((len(replicates.labels), len(kinds)), dtype=int), list[str]()
        sources = list[int]()
        for j, (kind, label) in enumerate(zip(kinds, each.labels, strict=True)):
            is_own = kind in separate or label in separate
            new = [f"{label}[{series}]" for series in replicates.labels] if is_own else [label]
            columns[:, j] = len(labels) + np.arange(len(new))
            labels += new
            sources += [j] * len(new)
        return cls(replicates, each, columns, np.array(sources, dtype=int), labels)

    @property
    def start(self) -> np.ndarray:
        """θ at the model's own values."""
        return self.each.start[self.sources]

    @property
    def is_noise(self) -> np.ndarray:
        """Whether each entry of θ is a level of noise."""
        return self.sources >= len(self.each.names)

    def models_at(self, theta: np.ndarray) -> list[Model]:
        """Give each series' model at θ."""
        model = self.replicates.setups[0].model
        return [self.each.model_at(model, theta[own]) for own in self.columns]

    def noises_at(self, theta: np.ndarray) -> list[Noise]:
        """Give each series' noise at θ."""
        model = self.replicates.setups[0].model
        return [self.each.noise_at(model, theta[own]) for own in self.columns]


@contextlib.contextmanager
def naming(by: Hashable, label: Hashable) -> Iterator[None]:
    """Say in an error which series it is about."""
    try:
        yield
    except EcoobsError as error:
        if by is not None:
            error.args = (f"For {by} {label}: " + error.args[0],)
        raise


def split(data: Any, by: Hashable) -> tuple[Hashable, dict[Hashable, Any]]:
    """Give the heading that `by` matches, and the rows of each series in order of appearance."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        raise ArgumentError(f"data must be a DataFrame indexed by time, not {type(data).__name__}.")
    if not isinstance(by, str | int):
        raise ArgumentError(f"by must be the name of one column, not {by!r}.")
    columns = list(data.columns) if isinstance(data, pd.DataFrame) else []
    headings = [*columns, *filter(None, data.index.names)]
    matches = [each for each in headings if each == by] or [
        each for each in headings if str(each).strip().casefold() == str(by).strip().casefold()
    ]
    if not matches:
        raise unknown("column", by, headings)
    if (by := matches[0]) not in data.index.names:
        labels = pd.Index(data[by])
    elif data.index.nlevels == 2:
        labels, data = data.index.get_level_values(by), data.droplevel(by)
    else:
        raise ArgumentError(
            f"The index must be the time, or have two levels: the time and {by}. Here it has "
            f"{listing(data.index.names)}."
        )
    if labels.dtype == float and (pair := data.attrs.get("respelt", {}).get(by)):
        raise ArgumentError(
            f"The file has both {listing(map(repr, pair))} in column {by!r}, which were read "
            f"as one number. Keep them apart with read_counts(labels={by!r}), or spell them "
            "the same."
        )
    codes, names = pd.factorize(labels)
    if not len(codes):
        raise ArgumentError("The data have no rows.")
    if (codes < 0).any():
        raise ArgumentError(
            f"The row for time {data.index[codes.argmin()]} has no {by}. Fill it in, or drop it."
        )
    first: dict[str, Hashable] = {}
    for name in names.tolist():
        # They are not merged, since genotype Aa is not aa.
        if (other := first.setdefault(likeness(name), name)) != name:
            warn(f"The {by} {name!r} was kept apart from {other!r}. If alike, spell them the same.")
    return by, {name: data[codes == i] for i, name in enumerate(names.tolist())}


def for_each(value: Any, labels: list[Hashable], model: Model, what: str) -> dict[Hashable, Any]:
    """Read an argument about the states, given once or by series.

    By series is ``{"north": {"N": 5}}``, ``{"N": {"north": 5}}``, or a table with a row for each.
    """
    if isinstance(value, pd.DataFrame):
        value = {label: row.dropna().to_dict() for label, row in value.iterrows()}
    if not arguments.is_named(value):
        return dict.fromkeys(labels, value)

    def by_series(given: Mapping[Any, Any], other: str = "") -> dict[Hashable, Any]:
        found = {label_for(key, labels): each for key, each in given.items()}
        for key in found.keys() - {*labels}:
            raise unknown(f"{other}series", key, labels, f" in {what}")
        if len(found) < len(given):
            raise ArgumentError(f"{what} names a series twice, among {listing(map(repr, given))}.")
        return found

    value = dict(value)
    names_series = any(label_for(key, labels) in labels for key in value)
    if names_series and not value.keys() <= {*model.state_labels}:
        return dict.fromkeys(labels) | by_series(value, "state or ")
    by_state = {
        state: by_series(dict(each)) if arguments.is_named(each) else dict.fromkeys(labels, each)
        for state, each in value.items()
    }
    return {
        label: {state: each[label] for state, each in by_state.items() if label in each}
        for label in labels
    }
