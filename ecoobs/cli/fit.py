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
from ecoobs.files.atomic import replacing
from ecoobs.files.model_file import to_text
from ecoobs.inference.fitting.fitting import fit
from ecoobs.statespace.parameters.replicates import split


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
        for label, path in paths.items():
            # What these counts happened to have columns for is no part of the model.
            text = to_text(
                result.models.get(label, result.model)._changed(observed=model._observed)
            )
            with replacing(path) as draft:
                draft.write_text("".join(f"{inputs.CAUTION}{n}\n" for n in notes) + text, "utf-8")
        print(dataclasses.replace(result, notes=notes))
        if plant.params and not result.params:
            print(f"Only the noise was fitted. --params takes {listing(plant.params)}.")
        print(f"Wrote {listing(paths.values())}")
        for name in args.profile:
            print(result.profile(name))


def _paths(out: Path, labels: list[Hashable]) -> dict[Hashable, Path]:
    """Name a file for each series. Labels that a file system would confuse are numbered."""
    words = [re.sub(r"[^\w-]+", "_", str(label))[:60] for label in labels]
    if len({word.casefold() for word in words}) < len(words):
        words = [f"{i}-{word}" for i, word in enumerate(words, 1)]
    return {k: out.with_stem(f"{out.stem}-{word}") for k, word in zip(labels, words, strict=True)}
