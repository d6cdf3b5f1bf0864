"""Time and peak memory as states and steps grow. Each case has a process of its own. Unix only."""

import resource
import sys

import numpy as np
from timing import NOISE, ages, counts_of, duration, first_timed, heading, in_new_process, row

import ecoobs as eo

SIZES = {4: 10**6, 10: 10**6, 30: 10**6, 100: 10**5}  # states, and the most steps
WORK = "Plant and observer", "EKF", "EKF and smoother"


def measure(work, n, steps):
    """Describe the time of a first call, and the peak memory of the whole process."""
    plant, start = ages(n)
    if work == WORK[0]:
        loop = eo.monitor(plant, eo.observer(plant))
        seconds, _ = first_timed(
            lambda: eo.simulate(loop, np.arange(steps), 0, [1.1 * start, start])
        )
    else:
        counts, options = counts_of(plant, start, steps), dict(noise=NOISE, initial_sd=0.1)
        seconds, _ = first_timed(
            lambda: eo.estimate(plant, counts, smooth=work == WORK[2], **options)
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{duration(seconds)}, {peak / (1e6 if sys.platform == 'darwin' else 1e3):,.0f} MB"


def cascade(blocks):
    """Give the seconds to design the observers of a chain of predator-prey pairs."""
    equations = {}
    for i in range(blocks):
        inflow = f" + 0.1*prey{i - 1}" if i else ""
        equations[f"prey{i}"] = f"prey{i}*(1 - 0.5*prey{i} - predator{i}){inflow}"
        equations[f"predator{i}"] = f"predator{i}*(prey{i} - 1)"
    plant = eo.Model.from_equations(equations).observe(*list(equations)[::2])
    return first_timed(lambda: eo.observer(plant, cascade=True))[0]


def main():
    """Print the tables, in Markdown."""
    heading("States", "Steps", *WORK, left=0)
    for n, most in SIZES.items():
        for steps in (10**4, 10**5, 10**6):
            if steps <= most:
                cells = [in_new_process(measure, work, n, steps) for work in WORK]
                row(str(n) if steps == 10**4 else "", f"{steps:,}", *cells)
    blocks = 25, 50, 100, 200
    heading("Blocks of two states", *map(str, blocks))
    title = "`observer(cascade=True)`, with the search for the equilibrium"
    row(title, *(duration(cascade(count)) for count in blocks))


if __name__ == "__main__":
    main()
