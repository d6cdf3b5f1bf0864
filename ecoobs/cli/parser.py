"""The commands and their options.

This file imports nothing from the library, so that help and usage errors come at once. A test
holds the choices below equal to the library's. To add a command, write a function here whose
docstring describes it, list that in `COMMANDS`, and write ``run(args)`` in a module of its name.
"""

import argparse
import importlib.metadata
import os
from pathlib import Path
from typing import Any

METHODS = ["ekf", "ukf", "particle"]
ERRORS = ["normal", "lognormal", "poisson", "negative-binomial"]
SCALES = ["log", "sqrt", "linear"]
TIME_UNITS = ["hour", "day", "week", "month", "year"]
# The models that need no argument.
READY_MADE = [
    "flour_beetle",
    "interaction_chain",
    "leslie",
    "prey_predator",
    "reserve_fishery",
    "rosenzweig_macarthur",
    "stage_fishery",
    "surplus_production",
    "trophic_chain",
]


def _demo(parser: argparse.ArgumentParser) -> None:
    """Recover a food chain and a change in its supply from simulated counts; leave a template."""


def _analyze(parser: argparse.ArgumentParser) -> None:
    """Report a model's equilibria, their stability, and whether the counts are enough."""
    _add_model(parser)


def _estimate(parser: argparse.ArgumentParser) -> None:
    """Estimate every population from a file of counts, and write a table and a plot."""
    _add_model(parser)
    _add_counts(parser, [*METHODS, "iterated"])
    _add_table(parser, "estimate")
    parser.add_argument("--no-smooth", action="store_true", help="use past counts only")
    parser.add_argument("--seed", type=int, default=0, help="for the particles (default: 0)")
    _add_forecast(parser)


def _infer(parser: argparse.ArgumentParser) -> None:
    """Recover hidden counts with unknown parameters, and write a table, a plot and a report."""
    _add_inference(parser)
    _add_table(parser, "infer")
    _add_forecast(parser)


def _validate(parser: argparse.ArgumentParser) -> None:
    """Hide the later counts of one species, recover them, and say whether to believe that."""
    add = parser.add_argument
    add("--hide", metavar="NAME", help="whose counts to hide (default: the predator's)")
    add("--start", type=float, metavar="TIME", help="from when (default: half-way)")
    _add_inference(parser)
    _add_table(parser, "validate")


def _fit(parser: argparse.ArgumentParser) -> None:
    """Fit a model's parameters and noise to a file of counts, and write the fitted model file."""
    _add_model(parser)
    _add_counts(parser)
    add = parser.add_argument
    add("--params", action="extend", nargs="+", default=[], metavar="NAME", help="what to fit")
    add("--by", metavar="COLUMN", help="the column that tells sites or cultures apart")
    _add_list(add, "--separate", "NAME", "what each has its own value of; writes a file for each")
    _add_list(add, "--profile", "NAME", "give these a 95 %% interval from the profile likelihood")
    add("--hold-noise", action="store_true", help="keep the levels of noise that are given")
    add("--starts", type=int, default=8, help="how many searches to run (default: %(default)s)")
    add("--seed", type=int, default=0, help="for the random starts (default: %(default)s)")
    add("--out", type=_file_name, metavar="FILE", help="default: MODEL-fitted.toml")


def _reproduce(parser: argparse.ArgumentParser) -> None:
    """Redraw the figures of the five papers, and compare their values with the computed ones."""
    parser.add_argument(
        "--out",
        type=Path,
        default="ecoobs-figures",
        metavar="DIR",
        help="the folder for the figures and the table (default: %(default)s)",
    )


COMMANDS = dict(
    demo=_demo,
    infer=_infer,
    validate=_validate,
    analyze=_analyze,
    estimate=_estimate,
    fit=_fit,
    reproduce=_reproduce,
)


def build_parser() -> argparse.ArgumentParser:
    """Declare every command."""
    about = "Recover the populations that you cannot count from those that you can."
    parser = argparse.ArgumentParser(prog="ecoobs", description=about)
    version = importlib.metadata.version("ecoobs-control")
    parser.add_argument("--version", action="version", version=f"ecoobs {version}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, declare in COMMANDS.items():
        about = declare.__doc__ or name
        declare(commands.add_parser(name, help=about, description=about, allow_abbrev=False))
    return parser


def _add_model(parser: argparse.ArgumentParser) -> None:
    """Declare the model, and the options that change it."""
    # argparse would put the options first, where one that takes a list swallows the file's name.
    parser.usage = "%(prog)s model [options]"
    parser.add_argument("model", help=f"a model file, or one of {', '.join(READY_MADE)}")
    _add_changes(parser)


def _add_changes(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("changes to the model").add_argument
    _add_list(add, "--observe", "NAME[=FORMULA]", "what is counted")
    _add_list(add, "--set", "NAME=VALUE", "other values for parameters")
    _add_list(add, "--disturb", "NAME[=ramp]", "parameters with an unknown shift, or trend")


def _add_inference(parser: argparse.ArgumentParser) -> None:
    """Declare the models, the counts and the priors."""
    parser.usage = "%(prog)s [model ...] counts [options]"
    parser.add_argument(
        "files", nargs="+", metavar="[model ...] counts", help="any model files, then the counts"
    )
    add = parser.add_argument_group("with no model file").add_argument
    add("--prey", metavar="COLUMN", help="pool several models of this prey and its predator")
    add("--predator", metavar="COLUMN")
    _add_list(add, "--species", "COLUMN", "use a linear model of the logarithms of these")
    _add_changes(parser)
    _add_filter(parser, METHODS)
    _add_reading(parser)
    add = parser.add_argument_group("the unknowns").add_argument
    _add_list(add, "--params", "NAME", "those with wide priors (default: the file's, or all)")
    _add_list(add, "--prior", "NAME=LOW:HIGH", "those with a 95 %% range")
    add("--regression", type=float, metavar="WEIGHT", help="default: 0.5 with --prey, or else 0")
    add("--draws", type=int, default=1000, help="for each model (default: %(default)s)")
    add("--seed", type=int, default=0, help="for the sampler (default: %(default)s)")
    add("--by", metavar="COLUMN", help="the column that tells replicate series apart")
    _add_list(add, "--separate", "NAME", "parameters that each series has for itself")


def _add_table(parser: argparse.ArgumentParser, command: str) -> None:
    parser.add_argument(
        "--out",
        type=_file_name,
        metavar="FILE",
        help=f"the table, .csv or .xlsx; the plot goes beside it (default: COUNTS-{command}.csv)",
    )


def _add_forecast(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a forecast").add_argument
    add("--forecast", type=number_or_text, metavar="TIME", help="carry on up to this time or date")
    _add_list(add, "--future", "INPUT=VALUE", "the inputs during it")
    _add_list(add, "--risk", "CONDITION", 'the chance that this happens, as in "lynx < 5"')


def _add_counts(parser: argparse.ArgumentParser, methods: list[str] = METHODS) -> None:
    """Declare the file of counts, how to read it, and the options of the filter."""
    parser.usage = "%(prog)s model counts [options]"
    parser.add_argument("counts", type=Path, help="a CSV or text file, or a workbook")
    _add_filter(parser, methods)
    _add_reading(parser)


def _add_filter(parser: argparse.ArgumentParser, methods: list[str]) -> None:
    add = parser.add_argument_group("the filter").add_argument
    add("--method", choices=methods, default="ekf")
    add("--particles", type=int, metavar="N", help="for the particle filter")
    add("--scale", choices=SCALES, help="the scale of the noise")
    add("--process-sd", type=float, metavar="SD", help="default: the model file's, or estimated")
    add("--measurement-sd", type=number_or_text, metavar="SD", help="likewise; or a column")
    add("--error", choices=ERRORS, help="how counts err (default: normally, on the scale)")
    add("--below", type=float, metavar="LIMIT", help="the detection limit of log-normal counts")
    _add_list(add, "--initial", "NAME=VALUE", "rough states at the first row")
    add("--initial-sd", type=float, metavar="SD", help="their spread on the scale; 0 if known")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the counts").add_argument
    about = "the time column; or COUNT=COLUMN, once for each count that has its own"
    add("--time", action="append", metavar="COLUMN", help=about)
    _add_list(add, "--rename", "OLD=NEW", "give columns the model's names")
    _add_list(add, "--where", "COLUMN=VALUE", "keep only these rows")
    add("--long", nargs=2, metavar=("WHAT", "COUNT"), help="the columns of a one-count-a-row table")
    add("--time-unit", choices=TIME_UNITS, help="the model's unit of time, for dates")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is 1 February")
    _add_list(add, "--missing", "TEXT", "further spellings of 'not counted'")
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--separator", metavar="CHARACTER", help="what stands between cells")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="the name of a workbook's sheet")
    add("--header-line", type=int, metavar="N", help="the line with the column names")
    add("--names", nargs="+", metavar="NAME", help="a name for each column")


def _add_list(add: Any, flag: str, metavar: str, purpose: str) -> None:
    add(flag, action="extend", nargs="+", default=[], metavar=metavar, help=purpose)


def number_or_text(text: str) -> float | str:
    """Read a number, if the text is one."""
    try:
        return float(text)
    except ValueError:
        return text


def _file_name(text: str) -> Path:
    """Read ``--out``. A `Path` would drop the slash that marks a folder."""
    if text.endswith(("/", os.sep)):
        raise argparse.ArgumentTypeError(f"{text} is a folder: add the name of a file")
    return Path(text)
