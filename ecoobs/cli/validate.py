"""The command ``ecoobs validate``. Its description and options are in `ecoobs.cli.parser`."""

import argparse

from ecoobs.cli import outputs, pools, results
from ecoobs.errors import ArgumentError
from ecoobs.files.atomic import together
from ecoobs.inference.validation.validate import validate


def run(args: argparse.Namespace) -> None:
    """Write the hidden counts beside their predictions, and a plot. Print the verdict."""
    files, counts = pools.files(args)
    table, plot = results.paths(args, counts, "validate", files)
    if (hide := args.hide or args.predator) is None:
        raise ArgumentError("Say whose later counts to hide, with --hide NAME.")
    plants, data = pools.read(args)
    checked = validate(plants, data, hide, start=args.start, **pools.options(args, plants))
    with together():
        outputs.write_table(results.dated(checked.hidden, data), table)
        outputs.write_figure(results.for_table(checked.plot()), plot)
    print(checked)
    print(f"Wrote {table} and {plot}")
