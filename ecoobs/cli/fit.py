"""The command ``ecoobs fit``. Its description and options are in `ecoobs.cli.parser`."""

import argparse
import dataclasses
import re
import warnings
from collections.abc import Hashable
from pathlib import Path

from ecoobs.cli import inputs, outputs
from ecoobs.cli.wording import with_flags
from ecoobs.errors import FitWarning, listing
from ecoobs.files.atomic import replacing, together
from ecoobs.files.model_file import to_text
from ecoobs.inference.fitting.fitting import fit
from ecoobs.statespace.data.labels import label_for
from ecoobs.statespace.parameters.replicates import split

_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def run(args: argparse.Namespace) -> None:
    """Write the model file, or one for each series if they differ, and print the report."""
    out = args.out or Path(f"{Path(args.model).stem}-fitted.toml")
    outputs.check_apart([out], [args.model, args.counts])
    model = inputs.model(args)
    plant, data = inputs.with_counts(model, args)
    paths = _paths(out, list(split(data, args.by)[1])) if args.by and args.separate else {None: out}
    outputs.check_apart(paths.values(), [args.model, args.counts])
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # the report has these
        result = fit(
            plant,
            data,
            args.params,
            method=args.method,
            fit_noise=not args.hold_noise,
            starts=args.starts,
            seed=args.seed,
            by=args.by,
            **({} if args.particles is None else {"particles": args.particles}),
            separate=args.separate,
        )
        notes = [with_flags(note) for note in result.notes]
        # A label in a note may hold a line break or a control character, which a comment cannot.
        heading = "".join(f"{inputs.CAUTION}{_CONTROL.sub(' ', note)}\n" for note in notes)
        with together():
            for label, path in paths.items():
                # What these counts happened to have columns for is no part of the model.
                fitted = result.models.get(label, result.model)._changed(observed=model._observed)
                with replacing(path) as draft:
                    draft.write_text(heading + to_text(fitted), "utf-8")
        print(dataclasses.replace(result, notes=notes))
        if plant.params and not result.params:
            print(f"Only the noise was fitted. --params takes {listing(plant.params)}.")
        print(f"Wrote {listing(paths.values())}")
        for name in args.profile:
            print(result.profile(_fitted_name(name, list(result.models))))


def _fitted_name(name: str, labels: list[Hashable]) -> str:
    """Take ``K[1.0]`` for ``K[1]``, or for ``K[01]`` if there is no other site 1."""
    match = re.fullmatch(r"(.+)\[(-?\d+(?:\.\d+)?)\]", name)
    if match is None or match[2] in map(str, labels):
        return name
    label = label_for(float(match[2]), labels)
    return f"{match[1]}[{label}]" if label in labels else name


def _paths(out: Path, labels: list[Hashable]) -> dict[Hashable, Path]:
    """Name a file for each series. Labels that a file system would confuse are numbered."""
    # Scripts rely on the name 1_0 for the site 1.
    texts = [str(float(label) if isinstance(label, int) else label) for label in labels]
    words = [re.sub(r"[^\w-]+", "_", text)[:60] for text in texts]
    if len({word.casefold() for word in words}) < len(words):
        words = [f"{i}-{word}" for i, word in enumerate(words, 1)]
    return {k: out.with_stem(f"{out.stem}-{word}") for k, word in zip(labels, words, strict=True)}
