"""Whole public calls against their peers, as ratios in one run. Needs the extra `bench`."""

import argparse
import importlib.util
import os
import platform
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import control
import numpy as np
import peers
import timing
from timing import MEASUREMENT, NOISE, PROCESS, duration, figure, first_timed, repeated

import ecoobs as eo
from ecoobs.filters.kalman.method import KalmanMethod
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.setup import Setup

PEER_STARTS = 100  # of the basin's 1,000


class Case(NamedTuple):
    """Our call and its peers' by name. The `truth` is the first peer's result, if not given."""

    title: str
    ours: Callable
    others: dict[str, Callable]
    truth: Callable | None = None
    share: float = 1  # of the work, that a peer does


def published(name):
    """Give a published example, its loop and its start."""
    example = eo.papers.example(name)
    start = np.append(example.initial_state, example.initial_estimate)
    return example, eo.monitor(example.plant, example.observer), start


def flow():
    """Simulate a flow."""
    example, loop, start = published("interaction_chain")
    times, K = np.linspace(0, example.timepts[-1], 301), example.observer.gain
    wired = peers.two_blocks(peers.chain, peers.COUNTED, K, 0)
    tolerances = dict(rtol=1e-8, atol=1e-10)
    return Case(
        "four-level chain and observer, rtol 1e-8, 301 points",
        lambda: eo.simulate(loop, times, 0, start, **tolerances).x,
        {
            "python-control": lambda: peers.response(wired, times, start, **tolerances),
            "SciPy's LSODA": lambda: peers.lsoda(K, times, start, **tolerances),
        },
        lambda: peers.lsoda(K, times, start, rtol=1e-13, atol=1e-14),
    )


def leslie():
    """Simulate a map."""
    (example, loop, start), times = published("leslie"), np.arange(10_000.0)
    wired = peers.two_blocks(peers.leslie, [1], example.observer.gain, 1)
    return Case(
        "Leslie model and observer, 10,000 steps",
        lambda: eo.simulate(loop, times, 0, start).x,
        {"python-control": lambda: peers.response(wired, times, start)},
    )


def chain_survey(steps):
    """Give the Euler map of the chain, its equilibrium, and counts."""
    plant = eo.models.interaction_chain().discretize(peers.STEP).observe("resource", "user")
    start = eo.equilibrium(plant).states
    return plant, start, eo.survey(plant, peers.STEP * np.arange(steps), start, noise=NOISE).counts


def ekf():
    """Filter a small model."""
    plant, start, counts = chain_survey(10_000)
    options = dict(smooth=False, noise=NOISE, initial=start, initial_sd=0.5)
    arguments = counts.to_numpy().copy(), start, 0.5, PROCESS, MEASUREMENT
    kernels = {"FilterPy": peers.filterpy_chain(), "a Numba kernel for it": peers.numba_chain()}
    if importlib.util.find_spec("dynamax"):
        kernels["dynamax"] = peers.dynamax_chain()
    return Case(
        "EKF, 4 states, 10,000 counts",
        lambda: eo.estimate(plant, counts, **options).states.to_numpy(),
        {name: partial(run, *arguments) for name, run in kernels.items()},
    )


def ages_survey(n, steps):
    """Give a Leslie model of n classes, counts, and a pass of FilterPy's EKF over them."""
    plant, start = timing.ages(n)
    counts = timing.counts_of(plant, start, steps)
    run = peers.filterpy_ages(n, plant.params["c"], slice(1, None, 5))
    return plant, counts, partial(run, counts.to_numpy(), start, 0.1, PROCESS, MEASUREMENT)


def large_ekf(n):
    """Filter a middle-sized model."""
    plant, counts, peer = ages_survey(n, 2000)
    options = dict(smooth=False, noise=NOISE, initial_sd=0.1)
    return Case(
        f"EKF, {n} states, 2,000 counts",
        lambda: eo.estimate(plant, counts, **options).states.to_numpy(),
        {"FilterPy": peer},
    )


def likelihoods():
    """Evaluate the batch that `infer` and `fit` are built on. It has no public call of its own."""
    plant, start, counts = chain_survey(100)
    setup = Setup.of(plant, counts, NOISE, start, 0.5)
    unknowns = Unknowns.of(setup, [], {"process": False, "measurement": False})
    levels = unknowns.start * np.random.default_rng(0).lognormal(0, 0.3, (1000, 2))
    run, y = peers.numba_chain(likelihood=True), counts.to_numpy().copy()
    return Case(
        "1,000 likelihoods, 4 states, 100 counts",
        lambda: KalmanMethod("ekf").likelihood(setup, unknowns, 0).values(levels, heavy=True),
        {"that kernel in a loop": lambda: [run(y, start, 0.5, *each) for each in levels.tolist()]},
    )


def aircraft(tracking=False, traceable=False):
    """Simulate a loop that may have to call Python. The peers' tolerances give our accuracy."""
    (loop, hover), times = peers.pvtol_loop(traceable), np.linspace(0, 10, 101)
    inputs = [np.outer([0.2, 0.1, 0, 0, 0, 0], tracking * np.sin(times)), hover]
    given = loop, times, inputs, [0.3, 0.2, 0, 0, 0, 0]

    def peer(method, rtol):
        options = dict(method=method, rtol=rtol, atol=1e-3 * rtol)
        return control.input_output_response(*given, solve_ivp_kwargs=options).x

    rtol = 1e-10 if tracking else 2e-8
    return Case(
        f"{'traced' if traceable else 'untraceable'} PVTOL loop, "
        + ("tracking a reference" if tracking else "101 points"),
        lambda: eo.simulate(*given).x,
        {f"python-control, {name}": partial(peer, name, rtol) for name in ("RK45", "LSODA")},
        partial(peer, "LSODA", 1e-13),
    )


def basin():
    """Run many starts."""
    example, horizon = eo.papers.example("interaction_chain"), 60
    plant, obs, rest = example.plant, example.observer, eo.equilibrium(example.plant).states
    box = {name: (0.1 * x, 3 * x) for name, x in zip(plant.state_labels, rest, strict=True)}
    wired, starts = peers.two_blocks(peers.chain, peers.COUNTED, obs.gain, 0), []

    def ours():
        found = eo.basin(plant, obs, box, 1000, horizon=horizon)
        starts[:] = found.starts.to_numpy()[:PEER_STARTS]
        return np.mean(found.converged[:PEER_STARTS])

    def converges(start):
        try:
            end = peers.response(wired, [0, horizon], [*rest, *start], rtol=1e-6, atol=1e-9)
        except RuntimeError:
            return False
        return np.allclose(end[4:, -1], rest, rtol=1e-3)

    others = {"a python-control loop": lambda: np.mean([converges(start) for start in starts])}
    return Case("`basin`, 1,000 starts", ours, others, share=PEER_STARTS / 1000)


def fit():
    """Fit four parameters and four noises, to the real counts if they are at hand."""
    model = eo.Model.from_equations(
        {"hare": "hare*(a - b*lynx)", "lynx": "lynx*(d*hare - c)"},
        params={"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024},
    )
    noise = eo.Noise(0.1, 0.25)
    path = Path(os.environ.get("ECOOBS_DATA", ""), "hudson-bay-lynx-hare.csv")
    if path.is_file():
        data = eo.read_counts(path).rename(columns=str.lower)[["hare", "lynx"]]
    else:
        data = eo.survey(model, range(21), [30, 4], noise=noise).counts
    rough, options = dict(a=0.7, b=0.02, c=0.6, d=0.03), dict(noise=noise, initial=data.iloc[0])
    point = [*rough.values(), 0.1, 0.1, 0.25, 0.25]
    return Case(
        f"`fit` of {'the' if path.is_file() else 'simulated'} lynx and hare, one start",
        lambda: eo.fit(model, data, rough, starts=1, **options).loglik,
        {"SciPy around a NumPy EKF": lambda: peers.fitted_cycle(data.to_numpy(), point)},
    )


def compare(make):
    """Print a row for each peer: our times, how many times longer it takes, and both errors."""
    warnings.simplefilter("ignore")
    case = make()
    first, result = first_timed(case.ours)
    cold, answers = zip(*map(first_timed, case.others.values()), strict=True)
    again = repeated(case.ours, *case.others.values())
    repeated(case.ours, seconds=2)
    sustained = repeated(case.ours, *case.others.values())
    times = np.array([[first, *cold], again, sustained])
    cells = [case.title, duration(first), duration(again[0])]
    truth = case.truth() if case.truth else answers[0]
    for name, found, theirs in zip(case.others, answers, times.T[1:], strict=True):
        ratios = theirs / times[:, 0] / case.share
        errors = (
            np.abs(np.subtract(x, truth)).max() / np.abs(truth).max() for x in (result, found)
        )
        shown = ", ".join(f"{error:.0e}" if error else "0" for error in errors)
        timing.row(cells[0], name, *cells[1:], *map(figure, ratios), shown)
        cells = [""] * 3


def first_fit(n):
    """Print the time of a first fit of one parameter, in passes of FilterPy over the counts."""
    plant, counts, peer = ages_survey(n, 100)
    rough, options = {"c": 1.3 * plant.params["c"]}, dict(initial_sd=0.1, fit_noise=False)
    first, found = first_timed(
        lambda: eo.fit(plant, counts, rough, noise=NOISE, starts=1, **options)
    )
    miss = (found.params["c"] - plant.params["c"]) / found.stderr["c"]
    timing.row(str(n), duration(first), figure(first / repeated(peer)[0]), f"{miss:.2f}")


CASES = {
    "flow": flow,
    "leslie": leslie,
    "ekf": ekf,
    "ekf30": partial(large_ekf, 30),
    "ekf100": partial(large_ekf, 100),
    "likelihoods": likelihoods,
    "traced": partial(aircraft, traceable=True),
    "untraced": aircraft,
    "tracking": partial(aircraft, tracking=True),
    "basin": basin,
    "fit": fit,
}


def main():
    """Print the tables, in Markdown. Each case has a process of its own."""
    parser, names = argparse.ArgumentParser(description=__doc__), [*CASES, "first_fit"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().only
    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores")
    ratios = "× first", "× repeated", "× sustained"
    timing.heading("Work", "Peer", "First call", "Repeated", *ratios, "Errors", left=2)
    for name in filter(CASES.get, chosen):
        timing.in_new_process(compare, CASES[name])
    if "first_fit" in chosen:
        timing.heading("States", "First `fit`", "In FilterPy passes", "Miss in sd", left=0)
        for n in (4, 16, 30, 100):
            timing.in_new_process(first_fit, n)


if __name__ == "__main__":
    main()
