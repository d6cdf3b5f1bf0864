"""The command ``ecoobs infer``. Its description and options are in `ecoobs.cli.parser`."""

import argparse

from ecoobs.cli import inputs, pools, results
from ecoobs.files.atomic import replacing, together
from ecoobs.inference.posterior.infer import infer


def run(args: argparse.Namespace) -> None:
    """Write the table, the plot and the report, and print the report."""
    files, counts = pools.files(args)
    table, plot, report = results.paths(args, counts, "infer", files, ".txt")
    plants, data = pools.read(args)
    first = next(iter(plants.values())) if isinstance(plants, dict) else plants
    future = results.Future.of(args, first, data)
    found = infer(plants, data, **pools.options(args, plants))
    truth = None if args.by else inputs.held_back(first, data)
    with together():
        text = results.write(found, future, data, truth, table, plot)
        with replacing(report) as draft:
            draft.write_text(text + "\n", "utf-8")
    print(text)
    print(f"Wrote {table}, {plot} and {report}")
