"""Model files: TOML that holds a model's equations, what is observed, its changes and its noise."""

from __future__ import annotations

import contextlib
import os
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import control
import numpy as np
import tomlkit

from ecoobs.errors import ArgumentError, EcoobsError, listing, require_known
from ecoobs.files.atomic import replacing
from ecoobs.files.formats import FORMATS, Table, format_of
from ecoobs.files.noise_table import noise_table, read_noise
from ecoobs.files.text import content_of, decode
from ecoobs.graph.frontend import equations
from ecoobs.support import arguments
from ecoobs.systems.blocks import Linear
from ecoobs.systems.exosystems import Constant, Exosystem, Periodic, Ramp, Sinusoid
from ecoobs.systems.model import Model, as_model
from ecoobs.systems.pulses import PulseRule
from ecoobs.systems.timebase import checked_dt

MAX_BYTES = 10_000_000

# Each kind of change, and the keys that it has besides the options of all.
KINDS: dict[str, tuple[type[Exosystem], tuple[str, ...]]] = {
    "constant": (Constant, ()),
    "ramp": (Ramp, ()),
    "sinusoid": (Sinusoid, ("period", "harmonics")),
    "periodic": (Periodic, ("steps",)),
}
_OPTIONS = {"gain": 1, "effect": "additive", "sd": None, "drift": 0}
_SCHEME = ["step", "method", "substeps"]
_NAMED_FREELY = ["equations", "parameters", "inputs"]
_TABLES = [*_NAMED_FREELY, "limits", "measurements", "observe", "disturb"]
_TABLES += ["discretize", "noise", "initial", "priors"]
_KEYS = ("format", "name", "dt", "initial_sd", "pulse", *_TABLES)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model from a TOML file.

    Parameters
    ----------
    path : str or path
        A file with the line ``format = 1``, ``2`` or ``3``, and a table ``[equations]``.

    Returns
    -------
    Model
        The file's noise, initial state and priors are its `defaults`.
    """
    text = text_of(path)
    with _located(repr(str(path))):
        table = _parsed(text)
        found = table.pop("format", None)
        if found is None:
            raise ArgumentError("A model file must start with the line: format = 1")
        if not _is_number(found):
            meant = next((k for k in FORMATS if str(found).strip() in (f"{k}", f"{k}.0")), None)
            way = f"Write: format = {meant}" if meant else f"It can be {listing(FORMATS, 'or')}."
            raise ArgumentError(f"format must be a number without quotes, not {found!r}. {way}")
        if found not in FORMATS:
            raise ArgumentError(
                f"It has format = {found!r}, but this ecoobs reads up to {FORMATS[-1]}. A later "
                "format needs a later ecoobs."
            )
        try:
            return _model(table)
        except EcoobsError:
            # Text from a Mac may hold an accent apart from its letter, which no equation can.
            if unicodedata.is_normalized("NFC", text):
                raise
            return _model(_without(_parsed(unicodedata.normalize("NFC", text)), "format"))


def text_of(path: str | os.PathLike[str]) -> str:
    """Give a model file's text, whatever its encoding and line ends."""
    name = repr(str(path))
    content = content_of(path, MAX_BYTES, "Is it the model file?")
    text = decode(content, name, None, "Save it as UTF-8.")
    if text is None:
        raise ArgumentError(f"{name} is not a model file, which is plain text.")
    return re.sub(r"\r*\n|\r", "\n", text).lstrip("\ufeff").rstrip("\0\x1a")


def save_model(model: control.InputOutputSystem, path: str | os.PathLike[str]) -> None:
    """Write a model, with its `defaults`, to a file that `load_model` reads.

    Parameters
    ----------
    model : Model
        One made from equations, as the ready-made ones are. Python functions cannot be saved.
    path : str or path
        The TOML file. One that exists is replaced, and missing folders are made.
    """
    text = to_text(as_model(model))
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def to_text(model: Model) -> str:
    """Give the content of a model's file."""
    table = _table(model)
    return tomlkit.dumps({"format": format_of(table), **table})


@contextlib.contextmanager
def _located(place: str) -> Iterator[None]:
    try:
        yield
    except EcoobsError as error:
        raise type(error)(f"In {place}: " + error.args[0]) from None


def _parsed(text: str) -> Table:
    with contextlib.suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    try:  # text from a web page or a word processor has spaces that do not break
        return tomllib.loads(text.replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f" The line reads: {text.split(chr(10))[int(place[1]) - 1][:80]}" if place else ""
        raise ArgumentError(
            f"This is not valid TOML: {error}. Give each name once, put equations in straight "
            f"quotes, and write numbers like 0.5.{line}"
        ) from None


def _model(table: Table) -> Model:
    require_known("key", table, _KEYS)
    sections = {key: _section(table, key) for key in _TABLES}
    texts, limits, noise = sections["equations"], sections["limits"], sections["noise"]
    if not texts:
        raise ArgumentError('It needs an [equations] table, with lines such as: N = "r*N"')
    name = table.get("name")
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise ArgumentError(
            f'name must be text that is not empty, not {name!r}. Write name = "lake", say, or '
            "leave the line out."
        )
    for key, pair in limits.items():
        if not (isinstance(pair, list) and len(pair) == 2 and all(map(_is_number, pair))):
            raise ArgumentError(f"The limits of {key} must be like [0, 1] or [0, inf].")
    model = Model.from_equations(
        _texts(texts),
        sections["parameters"],
        sections["inputs"],
        table.get("dt", 0),
        limits={key: tuple(pair) for key, pair in limits.items()},
        name=name,
    )
    if measurements := sections["measurements"]:
        model.observe(**measurements)  # checks them
        model = model._changed(measurements=measurements)
    if "observe" in table:
        model = model.observe(**sections["observe"])
    if "discretize" in table:
        require_known("key of [discretize]", sections["discretize"], _SCHEME)
        model = model.discretize(**{"step": 0, **sections["discretize"]})
    pulses = table.get("pulse", [])
    for pulse in pulses if isinstance(pulses, list) else [pulses]:
        with _located("[[pulse]]"):
            model = _pulsed(model, _section({"pulse": pulse}, "pulse"))
    for key in sections["disturb"]:
        with _located(f"[disturb.{key}]"):
            model = model.disturb(**{key: _change(_section(sections["disturb"], key), model.dt)})

    return model.with_defaults(
        noise=read_noise(noise, model._countable) if "noise" in table else None,
        initial=sections["initial"] or None,
        initial_sd=table.get("initial_sd"),
        priors=sections["priors"] or None,
    )


def _section(table: Table, key: str) -> Table:
    section = table.get(key, {})
    if key == "observe" and isinstance(section, str | list):
        return {name: equations.quote(name) for name in arguments.names(section, key)}
    if not isinstance(section, dict):
        raise ArgumentError(f"{key} must be a table, with a line name = value for each entry.")
    for name, value in section.items():
        if isinstance(value, bool) and (key, name) != ("system", "dt") and name != "sampled":
            raise ArgumentError(f"{name} in [{key}] cannot be true or false.")
        # In TOML a line belongs to the table above it, so a late dt = 1 would go unnoticed.
        if name in ("dt", "initial_sd") and name not in table and key in _NAMED_FREELY:
            raise ArgumentError(f"{name} must stand at the top of the file, before every table.")
    return dict(section)


def _pulsed(model: Model, table: Table) -> Model:
    require_known("key", table, ["changes", "every", "first", "times"])
    if not (changes := _section(table, "changes")):
        raise ArgumentError('A pulse needs its changes, such as: changes = {N = "(1 - h)*N"}')
    return model.pulse(_texts(changes), **_without(table, "changes"))


def _texts(table: Table) -> Table:
    """Take a number as an equation too."""
    return {state: str(text) if _is_number(text) else text for state, text in table.items()}


def _change(table: Table, dt: float) -> Exosystem:
    if "kind" not in table:
        raise ArgumentError('A change needs its kind, such as: kind = "constant"')
    kind = arguments.choice(str(table.pop("kind")).lower(), "kind", [*KINDS, "system"])
    if kind == "system":
        _require(table, ["system"], ["rest"])
        return Exosystem(_generator(_section(table, "system")), **_without(table, "system"))
    make, own = KINDS[kind]
    optional = [*own[1:], "sampled"] if make is Periodic else own[1:]
    _require(table, own[:1], optional)
    change = make(**_without(table, "sampled"))
    return change._sampled(dt) if table.get("sampled") else change


def _generator(table: Table) -> control.InputOutputSystem:
    if "equations" in table:
        return _model(table)
    require_known("key", table, ["A", "C", "states", "dt"])
    A, C = (np.atleast_2d(arguments.array(table.get(key), key)) for key in "AC")
    states = arguments.signal_names(table.get("states", [f"x{i}" for i in range(len(A))]), "states")
    if A.shape != (len(states),) * 2 or C.shape != (1, len(states)):
        raise ArgumentError("A must be square and C one row, with a column for each state.")
    dt = table.get("dt", 0)
    dt = None if dt == "any" else checked_dt(dt)
    return Linear(A, np.zeros((len(A), 0)), C, np.zeros((1, 0)), dt, states=states)


def _require(table: Table, needed: Collection[str], optional: Collection[str]) -> None:
    require_known("key", table, [*needed, *optional, *_OPTIONS])
    for key in needed:
        if key not in table:
            raise ArgumentError(f"This kind of change needs {key}.")


def _without(table: Table, key: str) -> Table:
    return {name: value for name, value in table.items() if name != key}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value == value


def _table(model: Model) -> Table:
    made, defaults = model._as_equations(), model.defaults
    noise = defaults.get("noise")
    table = {
        "name": model._given_name,
        "dt": made.dt or 0,
        "initial_sd": defaults.get("initial_sd"),
        "equations": dict(zip(made.states, made.source, strict=True)),
        "parameters": {name: float(value) for name, value in model.params.items()},
        # An exposed parameter is an input like any other.
        "inputs": {name: made.nominal[name] for name in model.input_labels},
        "measurements": made.measurements,
        "observe": made.observed,
        "discretize": made.scheme and dict(zip(_SCHEME, made.scheme, strict=True)),
        "pulse": [_pulse_table(rule) for rule in made.pulses] or None,
        "disturb": {name: _change_table(change) for name, change in made.disturbances.items()},
        "noise": noise and noise_table(noise, model.output_labels, model._countable),
        "priors": defaults.get("priors"),
        "initial": defaults.get("initial"),
        "limits": {name: list(pair) for name, pair in made.limits.items() if name in model.params},
    }
    return {
        key: dict(value) if isinstance(value, Mapping) else value
        for key, value in table.items()
        if value is not None and value != {}
    }


def _pulse_table(rule: PulseRule) -> Table:
    times, every = rule.schedule
    when = {"every": every, "first": times[0]} if every else {"times": list(times)}
    return {**when, "changes": dict(rule.changes)}


def _change_table(change: Exosystem) -> Table:
    options = {
        k: getattr(change, k) for k, usual in _OPTIONS.items() if getattr(change, k) != usual
    }
    for kind, (made_by, own) in KINDS.items():
        if type(change) is made_by:
            smooth = {"sampled": True} if isinstance(change, Periodic) and change._smooth else {}
            return {"kind": kind, **{key: getattr(change, key) for key in own}, **smooth, **options}
    source = change._system
    if isinstance(source, control.StateSpace):
        system = {"states": change.state_labels, "A": source.A.tolist(), "C": source.C.tolist()}
        system["dt"] = "any" if source.dt is None else source.dt
    else:
        system = _table(as_model(source))
    return {"kind": "system", **options, "rest": change.rest.tolist(), "system": system}
