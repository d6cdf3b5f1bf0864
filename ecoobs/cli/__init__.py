"""The ``ecoobs`` command."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ecoobs.cli.parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and give its exit status."""
    _set_encoding()
    args = build_parser().parse_args(argv)
    try:
        return _run(args)
    except KeyboardInterrupt:
        print("ecoobs: interrupted", file=sys.stderr)
        return 130


def _set_encoding() -> None:
    """Write UTF-8 to a file or a pipe, for which Windows would take a code page without ą."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            is_set = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            # A legacy terminal has no ± and no Greek.
            stream.reconfigure(encoding=None if is_set else "utf-8", errors="backslashreplace")


def _run(args: argparse.Namespace) -> int:
    # These take seconds to import, so they wait until the arguments have been accepted.
    import matplotlib

    from ecoobs.cli.wording import with_flags
    from ecoobs.errors import EcoobsError

    shown = set()  # each model of a pool reads the counts anew

    def show_warning(message: Any, *details: Any, **more: Any) -> None:
        if (text := with_flags(message)) not in shown:
            shown.add(text)
            print(f"ecoobs: warning: {text}", file=sys.stderr)

    command = importlib.import_module(f"ecoobs.cli.{args.command}")
    matplotlib.use("Agg")
    try:
        with warnings.catch_warnings(action="default"):
            warnings.showwarning = show_warning
            command.run(args)
        sys.stdout.flush()
    except EcoobsError as error:
        print(f"ecoobs: error: {with_flags(error)}", file=sys.stderr)
        return 1
    except OSError as error:  # of standard output: those of files are EcoobsErrors
        if not isinstance(error, BrokenPipeError):  # then the reader, such as head, has seen enough
            print(f"ecoobs: error: {error}", file=sys.stderr)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0
