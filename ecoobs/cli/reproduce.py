"""The command ``ecoobs reproduce``. Its description and options are in `ecoobs.cli.parser`."""

import argparse
import textwrap

import pandas as pd
from tqdm import tqdm

from ecoobs.cli.outputs import write_figure
from ecoobs.files.atomic import replacing, together
from ecoobs.papers.figures import FIGURES
from ecoobs.papers.published import MISPRINTS, comparison
from ecoobs.support import report

_TABLE = "values.csv"


def run(args: argparse.Namespace) -> None:
    """Write the figures and the table, and print the table."""
    table = comparison()
    with together():
        with replacing(args.out / _TABLE) as draft:
            table.to_csv(draft, index=False)
        for name, plate in tqdm(FIGURES.items(), unit="figure", leave=False, disable=None):
            write_figure(plate.draw(), args.out / f"{name}.png")

    for paper, rows in table.groupby("paper", sort=False):
        print(f"{paper}\n{_section(paper, rows)}\n")
    print(f"Wrote {len(FIGURES)} figures and {_TABLE} to {args.out}")


def _section(paper: str, rows: pd.DataFrame) -> str:
    shown = rows[["quantity", "published", "computed", "verdict"]]
    lines = [report.table([list(shown), *shown.to_numpy().tolist()], most=len(rows) + 1)]
    notes = [f"{row.quantity}: {row.note}" for row in rows.itertuples() if row.note]
    notes += [f"ERRATUM: {text}" for text in MISPRINTS.get(paper, [])]
    notes += [
        f"{name}.png, not in the paper: {plate.choice}."
        for name, plate in FIGURES.items()
        if plate.choice and name.startswith(paper)
    ]
    lines += [textwrap.fill(n, 98, initial_indent="  - ", subsequent_indent="    ") for n in notes]
    return "\n".join(lines)
