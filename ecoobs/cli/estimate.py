"""The command ``ecoobs estimate``. Its description and options are in `ecoobs.cli.parser`."""

import argparse
import textwrap

from ecoobs.analysis.observability import observability
from ecoobs.cli import inputs, results
from ecoobs.errors import EcoobsError
from ecoobs.inference.estimate import estimate
from ecoobs.systems.model import Model


def run(args: argparse.Namespace) -> None:
    """Write the table and the plot, and print the report."""
    table, plot = results.paths(args, args.counts, "estimate", [args.model])
    plant, data = inputs.with_counts(inputs.model(args), args)
    future = results.Future.of(args, plant, data)
    settings = {"seed": args.seed} | (
        {} if args.particles is None else {"particles": args.particles}
    )
    result = estimate(plant, data, args.method, smooth=not args.no_smooth, **settings)
    print(results.write(result, future, data, inputs.held_back(plant, data), table, plot))
    for note in [
        *_observability_notes(plant),
        *(f"From the fit: {c}" for c in inputs.cautions(args)),
    ]:
        print(textwrap.fill(note, 88))
    print(f"Wrote {table} and {plot}")


def _observability_notes(plant: Model) -> list[str]:
    """Report unobservable states: their estimates come from the model alone."""
    try:
        verdict = observability(plant)
    except EcoobsError:  # with no one equilibrium there is no point for the test
        return []
    return [] if verdict.observable else [str(verdict)]
