"""The model and the counts that the options describe, which several commands share."""

import argparse
import contextlib
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd

from ecoobs import models
from ecoobs.cli.parser import READY_MADE, number_or_text
from ecoobs.errors import ArgumentError, EcoobsError, listing, require_known, unknown, warn
from ecoobs.files.counts.reader import read_counts
from ecoobs.files.model_file import load_model, text_of
from ecoobs.statespace.data.headings import bare
from ecoobs.support import arguments
from ecoobs.support.columns import column_for, column_label
from ecoobs.systems.defaults import resolve_defaults
from ecoobs.systems.exosystems import Constant, Ramp
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.counting import LogNormal, NegativeBinomial, Normal, Poisson
from ecoobs.systems.stochastic.noise import Noise

CAUTION = "# Caution from the fit: "
_KINDS = {"constant": Constant, "ramp": Ramp}
_LAYOUT = ["long", "time_unit", "dayfirst", "missing", "decimal", "separator"]
_LAYOUT += ["encoding", "sheet", "header_line", "names"]


def model(args: argparse.Namespace, name: str | None = None) -> Model:
    """Give the model that the options describe, or that of another file with their changes."""
    name = name or args.model
    if Path(name).is_file() or not name.isidentifier():
        return changed(load_model(name), args)
    if name not in READY_MADE:
        raise unknown("model", name, READY_MADE, ", and there is no file of that name")
    return changed(getattr(models, name)(), args)


def changed(result: Model, args: argparse.Namespace) -> Model:
    """Apply the options that change a model."""
    result = result.with_params(**numbers(args.set, "--set"))
    if args.observe:
        plain = [each for each in args.observe if "=" not in each]
        formulas = _pairs([each for each in args.observe if "=" in each], "--observe")
        result = result.observe(*plain, **formulas)
    kinds = _pairs([e if "=" in e else f"{e}=constant" for e in args.disturb], "--disturb")
    require_known("kind of change", kinds.values(), _KINDS)
    return result.disturb(**{name: _KINDS[kind]() for name, kind in kinds.items()})


def described(plant: Model) -> str:
    """Say how a model was read. A forgotten ``dt`` shows here."""
    time = f"steps of {plant.dt:g}" if plant.dt else "continuous time (its equations are rates)"
    species, outputs = listing(plant.populations), listing(plant.output_labels)
    return f"A model of {species}, in {time}. Observed: {outputs}."


def with_counts(plant: Model, args: argparse.Namespace) -> tuple[Model, pd.DataFrame]:
    """Give a model with the filter's options as its defaults, and the counts."""
    data = counts(args, args.counts)
    return for_counts(plant, data, args), data


def counts(args: argparse.Namespace, path: Path) -> pd.DataFrame:
    """Read a file of counts as the options say."""
    by = getattr(args, "by", None)
    data = read_counts(
        path,
        _time(args.time),
        columns=_pairs(args.rename, "--rename"),
        where=_pairs(args.where, "--where"),
        labels=by or (),
        **{name: getattr(args, name) for name in _LAYOUT},
    )
    name = column_label(data, by, [by]) if by else None
    if name is not None and data[name].dtype == float and (data[name] % 1 == 0).all():
        data[name] = data[name].map(int)  # the site 1, not 1.0
    if "start" in data.attrs:
        data.index.name = f"{data.attrs['time_unit']}s since {data.attrs['start']}"
        print(f"Time is in {data.index.name}.")
    return data


def _time(given: list[str] | None) -> str | dict[str, str] | None:
    """Read ``--time``: one column, or COUNT=COLUMN for each count."""
    if not given:
        return None
    return _pairs(given, "--time") if any("=" in bare(each)[1:] for each in given) else given[-1]


def for_counts(plant: Model, data: pd.DataFrame, args: argparse.Namespace) -> Model:
    """Give a model that observes the table's columns, with the filter's options as its defaults."""
    if plant._observed is None:
        plant = _observing(plant, data, getattr(args, "by", None))
    elif not args.observe and (idle := held_back(plant, data)) is not None:
        print(f"The model file does not observe {listing(idle)}, so those counts are not used.")

    print(textwrap.fill(described(plant), 88))
    return with_filter(plant, args)


def with_filter(plant: Model, args: argparse.Namespace) -> Model:
    """Give a model with the filter's options as its defaults."""
    noise = plant.defaults.get("noise")
    asked = dict(process=args.process_sd, measurement=_error(args), scale=args.scale)
    if asked := {key: value for key, value in asked.items() if value is not None}:
        # Levels on one scale mean nothing on another.
        kept = vars(noise) if noise is not None and args.scale in (None, noise.scale) else {}
        noise = Noise(**kept | asked)
    initial = {k: number_or_text(v) for k, v in _pairs(args.initial, "--initial").items()}
    noise, initial, initial_sd = resolve_defaults(plant, noise, initial, args.initial_sd)
    return plant.with_defaults(noise=noise, initial=initial, initial_sd=initial_sd)


def held_back(plant: Model, data: pd.DataFrame) -> pd.DataFrame | None:
    """Give the counts of species that are not observed, to plot beside their estimates."""
    columns, species = {}, list(plant.populations)
    for name in (name for name in species if name not in plant.output_labels):
        with contextlib.suppress(EcoobsError):  # a column that is not used may hold anything
            if (values := column_for(data, name, species)) is not None:
                columns[name] = values
    return pd.DataFrame(columns, data.index) if columns else None


def _observing(plant: Model, data: pd.DataFrame, by: str | None) -> Model:
    """Observe what the table has columns for."""
    names = [*plant.output_labels, *plant._measurements]
    found = [name for name in names if column_for(data, name, names) is not None]
    if not found:
        raise ArgumentError(
            f"The model knows {listing(names)}, but the columns are {listing(data.columns)}. Say "
            "which is which with --rename OLD=NEW, or name them all with --names."
        )
    used = {name.casefold() for name in [*found, *plant.input_labels, by or ""]}
    spare = [str(name) for name in data.columns if str(name).casefold() not in used]
    if spare and (hidden := [name for name in plant.output_labels if name not in found]):
        warn(
            f"No column is named {listing(hidden, 'or')}, and no use is made of {listing(spare)}. "
            "If one is the other, say so with --rename OLD=NEW."
        )
    return plant.observe(*found)


def numbers(texts: list[str], flag: str) -> dict[str, float]:
    """Read NAME=VALUE."""
    return {name: _number(text, name) for name, text in _pairs(texts, flag).items()}


def _error(args: argparse.Namespace) -> Any:
    """Give the measurement noise that the options ask for, if any."""
    kind, sd = args.error or ("lognormal" if args.below is not None else None), args.measurement_sd
    if args.below is not None and kind != "lognormal":
        raise ArgumentError("--below is for log-normal counts.")
    if kind == "poisson":
        if sd is not None:
            raise ArgumentError("A Poisson count has no level of its own: drop --measurement-sd.")
        return Poisson()
    if kind is not None and sd is None:
        raise ArgumentError(
            f"Give the size of the {kind} error with --measurement-sd, such as 0.2."
        )
    if kind == "negative-binomial":
        return NegativeBinomial(
            f"({sd})^(-2)"
            if isinstance(sd, str)
            else arguments.positive(sd, "--measurement-sd") ** -2
        )
    return sd if kind is None else Normal(sd) if kind == "normal" else LogNormal(sd, args.below)


def _pairs(texts: list[str], flag: str) -> dict[str, str]:
    pairs = {}
    for text in texts:
        # A name may itself start with "=".
        name, sign, value = text[1:].partition("=")
        name = (text[:1] + name).strip()
        if not sign or name in pairs:
            raise ArgumentError(f"{flag} takes NAME=VALUE, once for each name, not {text!r}.")
        pairs[name] = value.strip()
    return pairs


def _number(text: str, name: str) -> float:
    if isinstance(value := number_or_text(text), str):
        raise ArgumentError(f"{name} must be a number such as 0.5, not {text!r}.")
    return value


def cautions(args: argparse.Namespace) -> list[str]:
    """Give the warnings that ``ecoobs fit`` left in the model file."""
    lines = text_of(args.model).splitlines() if Path(args.model).expanduser().is_file() else []
    return [line.removeprefix(CAUTION) for line in lines if line.startswith(CAUTION)]
