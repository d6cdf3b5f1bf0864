"""First calls, which build everything, beside those of another version of ecoobs. Unix only.

Make the other with ``git worktree add DIRECTORY COMMIT``. The two take turns, so that a change in
the machine's load falls on both.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import NOISE, ages, counts_of, duration, figure, first_timed, heading, row

import ecoobs as eo


def published(name, times):
    """Simulate a published example."""
    example = eo.papers.example(name)
    loop = eo.monitor(example.plant, example.observer)
    return partial(eo.simulate, loop, times, 0, [example.initial_state, example.initial_estimate])


def observed(n, steps):
    """Simulate a Leslie model and its observer."""
    plant, start = ages(n)
    loop = eo.monitor(plant, eo.observer(plant))
    return partial(eo.simulate, loop, np.arange(steps), 0, [1.1 * start, start])


def filtered(n, steps, smooth):
    """Estimate the classes of a Leslie model."""
    plant, start = ages(n)
    counts, options = counts_of(plant, start, steps), dict(noise=NOISE, initial_sd=0.1)
    return lambda: eo.estimate(plant, counts, smooth=smooth, **options).to_frame()


def cycle(work):
    """Work on 21 yearly counts of a predator and its prey."""
    model = eo.Model.from_equations(
        {"hare": "hare*(a - b*lynx)", "lynx": "lynx*(d*hare - c)"},
        params={"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024},
    )
    phase = 0.66 * np.arange(21)
    logs = np.array([0.9 * np.sin(phase), -np.cos(phase)]).T
    errors = np.random.default_rng(0).normal(0, 0.2, logs.shape)
    counts = pd.DataFrame([28, 15] * np.exp(logs + errors), columns=["hare", "lynx"])
    noise, hares = eo.Noise(0.1, 0.25), model.observe("hare")
    return {
        "survey": partial(eo.survey, model, range(21), [30, 4], noise=noise),
        "observer": partial(eo.observer, hares),
        "EKF": partial(eo.estimate, hares, counts, noise=noise),
        "UKF": partial(eo.estimate, hares, counts, "ukf", noise=noise),
        "EKF, noise left out": partial(eo.estimate, hares, counts),
        "fit": partial(eo.fit, model, counts, dict(a=0.7, b=0.02, c=0.6, d=0.03)),
    }[work]


CYCLE = "survey", "observer", "EKF", "UKF", "EKF, noise left out", "fit"
SIZES = (
    (4, 100),
    (4, 10_000),
    (10, 100),
    (10, 10_000),
    (30, 100),
    (30, 2000),
    (100, 100),
    (100, 2000),
)
CASES = {
    "chain and observer": partial(published, "interaction_chain", np.linspace(0, 30, 301)),
    "Leslie pair, 10,000 steps": partial(published, "leslie", np.arange(10_000)),
    "30 states and observer, 10,000 steps": partial(observed, 30, 10_000),
    **{f"predator and prey: {work}": partial(cycle, work) for work in CYCLE},
    **{
        f"{work}, {n} states, {steps:,} counts": partial(filtered, n, steps, work == "smoother")
        for n, steps in SIZES
        for work in ("filter", "smoother")
    },
}


def report(name):
    """Print the seconds that a case takes."""
    print(first_timed(CASES[name]())[0], flush=True)


def serve():
    """Time each case that is named on the input, in a copy of this process."""
    warnings.simplefilter("ignore")
    eo.papers.example  # noqa: B018 (the imports are not first_timed)
    for line in sys.stdin:
        child = multiprocessing.get_context("fork").Process(target=report, args=[line.strip()])
        child.start()
        child.join()
        if child.exitcode:
            print("nan", flush=True)


def server(directory):
    """Start a process that serves one version. No C compiler is on its path."""
    paths = os.pathsep.join(map(str, [directory.resolve(), Path(__file__).resolve().parent]))
    return subprocess.Popen(
        [sys.executable, "-P", "-c", "import first_calls; first_calls.serve()"],
        env=os.environ | {"PYTHONPATH": paths, "PATH": "", "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(process, name):
    """Have a server time a case."""
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main():
    """Print the table, in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the directory that holds the other version")
    parser.add_argument("--only", default="", help="a part of the names of the cases")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    heading("First call", "This version", "The other", "× as fast")
    with server(Path(__file__).resolve().parents[1]) as ours, server(args.other) as theirs:
        for name in (name for name in CASES if args.only in name):
            seconds = [[ask(ours, name), ask(theirs, name)] for _ in range(args.repeats)]
            own, other = np.min(seconds, axis=0)
            row(name, duration(own), duration(other), figure(other / own))


if __name__ == "__main__":
    main()
