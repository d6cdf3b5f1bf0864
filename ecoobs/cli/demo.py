"""The command ``ecoobs demo``. Its description and options are in `ecoobs.cli.parser`."""

import argparse
import dataclasses
import itertools
import textwrap
from pathlib import Path

import numpy as np

from ecoobs.analysis.equilibria.equilibria import equilibrium
from ecoobs.analysis.observability import observability
from ecoobs.cli.outputs import write_figure
from ecoobs.files.atomic import replacing
from ecoobs.files.model_file import to_text
from ecoobs.inference.estimate import estimate
from ecoobs.inference.survey import survey
from ecoobs.models import trophic_chain
from ecoobs.observers.observer import observer
from ecoobs.support import report
from ecoobs.systems.exosystems import Constant
from ecoobs.systems.model import Model
from ecoobs.systems.stochastic.noise import Noise

_END, _DROP_AT, _BEFORE, _AFTER = 80, 35, 10, 6.5
_ERROR = 0.05
_PLOT = Path("ecoobs-demo.png")
_MODEL_HEADING = """\
# A template: put in your own equations, parameters and what you count.
# Each equation is a rate of change. With dt = 1 it would be the value one step later.
# Leave [noise] out to have it estimated, and [disturb.Q] for a steady environment.
"""
_COUNTS_HEADING = "# Simulated by ecoobs demo: these are not real counts.\n"


def run(args: argparse.Namespace) -> None:
    """Print the report, and write the plot and the two files."""
    chain, noise = trophic_chain(), Noise(process=0.02, measurement=_ERROR)
    times = np.arange(_END + 1)
    supply = np.where(times < _DROP_AT, _BEFORE, _AFTER)
    world = chain.observe("consumer").expose("Q")
    made = survey(world, times, [6, 6, 4], noise=noise, inputs=supply, missing=0.2)
    counts, truth = made.counts[["consumer"]].round(2), made.states.assign(Q=supply)

    plant = chain.observe("consumer").disturb(Q=Constant(drift=0.3)).with_defaults(noise=noise)
    result = estimate(plant, counts)
    found = result.to_frame()
    figure = result.plot(truth)
    figure.suptitle("Simulated survey: only the consumer is counted")
    write_figure(figure, _PLOT)
    template = Model._made(
        dataclasses.replace(plant._as_equations(), limits={}), plant.params, None
    )
    model_file = _write_template("model", ".toml", _MODEL_HEADING + to_text(template))
    counts_text = _COUNTS_HEADING + counts.to_csv(lineterminator="\n")
    counts_file = _write_template("counts", ".csv", counts_text)

    rows = [("", "estimate", "95 % band", "truth", "typical error")]
    for name in truth:
        low, high = found[f"{name}_lower"][_END], found[f"{name}_upper"][_END]
        error = np.median(np.abs(found[name] / truth[name] - 1))
        cells = f"{found[name][_END]:.2f}", f"{low:.2f} to {high:.2f}", f"{truth[name][_END]:.2f}"
        rows.append((name, *cells, f"{100 * error:.0f} %"))
    rest = equilibrium(chain)
    paragraphs = [
        "SIMULATED DATA. A resource feeds a producer, which feeds a consumer. Left alone, the "
        f"chain has a {rest.stability} equilibrium at "
        f"{report.point(rest.state_labels, rest.states.round(2))}.",
        f"Only the consumer is counted, with errors of about {100 * _ERROR:.0f} %, "
        f"and {counts['consumer'].isna().sum()} of {len(counts)} counts are missing. At time "
        f"{_DROP_AT} the supply of the resource, Q, falls from {_BEFORE} to {_AFTER}; the "
        "estimate is not told.",
        f"Is that count enough? {observability(plant)} On exact counts, an observer would halve "
        f"its error every {np.log(2) / observer(plant).decay_rate:.1f} units of time. For these "
        f"noisy ones we use a Kalman smoother. At time {_END}:",
    ]
    print("\n\n".join(textwrap.fill(text, 88) for text in paragraphs))
    print(f"\n{report.table(rows)}\n")
    print(f"Wrote {_PLOT}, and two files to copy for your own work. Try:")
    print(f"  ecoobs analyze {model_file}\n  ecoobs estimate {model_file} {counts_file}")


def _write_template(name: str, suffix: str, text: str) -> Path:
    """Write a template, under a new name if the user has changed the last one."""
    for number in itertools.count(1):
        stem = f"ecoobs-demo-{name}" if number == 1 else f"ecoobs-demo-{name}-{number}"
        path = Path(stem + suffix)
        if not path.exists():
            with replacing(path) as draft:
                draft.write_bytes(text.encode())
        if path.is_file() and path.read_bytes() == text.encode():
            break
    return path
