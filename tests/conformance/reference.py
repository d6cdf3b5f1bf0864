"""The state-space model of docs/methods.md in plain NumPy, with no code from the package.

Paths are dicts of arrays with a row for each of the case's times and a column for each run.
"""

import re
from bisect import bisect_left
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import stats

TO_SCALE = {"log": np.log, "sqrt": np.sqrt, "linear": lambda x: x}
FROM_SCALE = {"log": np.exp, "sqrt": lambda z: np.maximum(z, 0) ** 2, "linear": lambda z: z}
NAMES = {name: getattr(np, name) for name in ["exp", "log", "sqrt", "sin", "where", "mod", "pi"]}
NAMES |= {"min": np.minimum, "max": np.maximum}
TINY = 1e-9


@cache
def parsed(text):
    return compile(re.sub(r"lag\((\w+)", r"lag('\1'", str(text)), str(text), "eval")


def evaluate(text, values):
    return eval(parsed(text), NAMES, values)


def exosystem_equations(exosystem, dt):
    """The rates of the states of an exosystem on the parameter a, or their exact next values."""
    if exosystem["kind"] == "Constant":
        return {"a_shift": "a_shift" if dt else "0"}
    if exosystem["kind"] == "Ramp" and dt:
        return {"a_shift": f"a_shift + {dt}*a_slope", "a_slope": "a_slope"}
    if exosystem["kind"] == "Ramp":
        return {"a_shift": "a_slope", "a_slope": "0"}
    w = 2 * np.pi / exosystem["period"]
    c, s = (np.cos(w * dt), np.sin(w * dt)) if dt else (0, w)
    return {"a_sin1": f"{c}*a_sin1 + {s}*a_cos1", "a_cos1": f"{c}*a_cos1 - {s}*a_sin1"}


def pulse_times(pulse, end):
    if "times" in pulse:
        return np.array(pulse["times"], float)
    return np.arange(pulse["first"], end + 1, pulse["every"])


def column_at_rows(case, name, origin):
    """A column that the noise reads. Its last value holds in a forecast."""
    rows = np.arange(len(case.times))
    return np.array(case.columns[name])[rows if origin is None else np.minimum(rows, origin)]


@np.errstate(all="ignore")
def simulate(case, runs, random, origin=None, known_start=False, priors=None):
    """Draw paths. The rows after `origin` are a forecast's. `priors` are normal: (mean, sd)."""
    g, inverse, times, dt = TO_SCALE[case.scale], FROM_SCALE[case.scale], case.times, case.dt
    hidden = exosystem_equations(case.exosystem, dt) if case.exosystem else {}
    equations = case.equations | hidden
    floor = {n: 0 if n in case.equations and case.scale != "linear" else -np.inf for n in equations}
    columns = {name: column_at_rows(case, name, origin) for name in case.columns}
    normal = lambda: random.standard_normal(runs)  # noqa: E731
    params = case.params | {n: mean + sd * normal() for n, (mean, sd) in (priors or {}).items()}
    spread = 0 if known_start else 1
    x = {n: inverse(g(v) + spread * case.initial_sd[n] * normal()) for n, v in case.initial.items()}
    x |= {n: spread * case.exosystem["sd"] * normal() for n in hidden}
    past_times, past = [times[0]], [x]

    def lag(name, delay, t):
        k = min(bisect_left(past_times, t - delay - TINY), len(past) - 1)
        if k == 0 or past_times[k] < t - delay + TINY:
            return past[k][name]
        share = (t - delay - past_times[k - 1]) / (past_times[k] - past_times[k - 1])
        return (1 - share) * past[k - 1][name] + share * past[k][name]

    def values(t, x):
        row = np.searchsorted(times, t + TINY) - 1
        known = {n: column[row] for n, column in columns.items()}
        for n, u in case.inputs.items():
            if row == origin and t > times[row] + TINY:
                known[n] = u[row + 1]
            else:
                known[n] = u[row] if dt or t < times[row] + TINY else np.interp(t, times, u)
        if hidden:
            signal, a = x[next(iter(hidden))], params["a"]
            known["a"] = a * np.exp(signal) if case.exosystem["effect"] == "log" else a + signal
        return params | known | x | {"t": t, "lag": lambda name, delay, *_: lag(name, delay, t)}

    def update(t, x):
        at = values(t, x)
        f = {n: evaluate(text, at) for n, text in equations.items()}
        return {n: np.where((x[n] == floor[n]) & ~np.isfinite(f[n]), 0, f[n]) for n in f}

    def drift(t, x, h):
        """One step of the midpoint rule. In natural units, zero needs no special case."""
        rate = update(t + 10 * TINY, x)
        half = {n: np.maximum(x[n] + h / 2 * rate[n], floor[n]) for n in x}
        rate = update(t + h / 2, half)
        return {n: np.maximum(x[n] + h * rate[n], floor[n]) for n in x}

    def disturb(t, x, duration):
        at, shared = values(t, x), normal() if case.correlation else 0
        after = {n: x[n] + case.exosystem["drift"] * duration**0.5 * normal() for n in hidden}
        for n in case.equations:
            sd = evaluate(case.process[n], at) * duration**0.5
            w = case.correlation**0.5 * shared + (1 - case.correlation) ** 0.5 * normal()
            before = g(np.maximum(x[n], floor[n]))
            z = before + sd * w
            after[n] = np.where(x[n] > floor[n], inverse(z), 0)
            if case.scale == "sqrt" and not dt and sd:
                # The chance that a Brownian bridge from `before` to z touches zero.
                touched = random.random(runs) < np.exp(-2 * before * z / sd**2)
                reflected = update(t, x | {n: np.zeros(runs)})[n] > 0
                after[n] = np.where(reflected, z**2, np.where(touched, 0, after[n]))
        return after

    def with_outputs(t, x):
        at = values(t, x)
        return x | {name: evaluate(text, at) for name, text in case.outputs.items()}

    pulses = [(pulse["changes"], pulse_times(pulse, times[-1])) for pulse in case.pulses]
    rows = [with_outputs(times[0], x)]
    for start, end in pairwise(times):
        start = max(start, end - case.memory)
        step = dt or case.step
        edges = [np.arange(np.floor(start / step), end / step) * step]
        edges = np.concatenate([[], *edges, *([] if dt else [when for _, when in pulses])])
        edges = np.unique(edges[(edges > start + TINY) & (edges < end - TINY)].round(11))
        for t, later in pairwise([start, *edges, end] if end > start else []):
            for changes, when in pulses:
                for _ in when[(when > t - TINY) & (when < (later - TINY if dt else t + TINY))]:
                    at = values(t, x)
                    x = x | {n: np.maximum(evaluate(f, at), floor[n]) for n, f in changes.items()}
                    past_times.append(t)
                    past.append(x)
            if dt:
                x = disturb(t, update(t, x), 1)
            else:  # Strang splitting, which has weak order 2
                h = (later - t) / 2
                x = drift(t + h, disturb(t + h, drift(t, x, h), 2 * h), h)
            past_times.append(later)
            past.append(x)
            while past_times[1] < later - case.longest_lag - TINY:
                del past_times[0], past[0]
        rows.append(with_outputs(end, x))
    return {n: np.array([row[n] for row in rows]) for n in rows[-1]}


def error_levels(case, origin=None):
    """The level of the counting error, as a column with a row for each time."""
    at = {name: column_at_rows(case, name, origin) for name in case.columns}
    level = evaluate(case.error_level, case.params | at | {"t": np.array(case.times)})
    return np.broadcast_to(level, len(case.times))[:, None]


@np.errstate(all="ignore")
def count(case, h, random, origin=None):
    """Draw a count of each value h of an output."""
    level, v = error_levels(case, origin), random.standard_normal(h.shape)
    if case.error == "Poisson":
        return random.poisson(h).astype(float)
    if case.error == "NegativeBinomial":
        return random.negative_binomial(level, level / (level + h)).astype(float)
    scale = {"Normal": "linear", "LogNormal": "log"}.get(case.error, case.scale)
    y = FROM_SCALE[scale](TO_SCALE[scale](h) + level * v)
    return np.where(y < case.below, 0, y) if case.below else y


@np.errstate(all="ignore")
def log_density(case, y, h, level):
    """The log-density of one count y, or the log-probability of a count that has an atom."""
    if case.error == "Poisson":
        return stats.poisson.logpmf(y, h)
    if case.error == "NegativeBinomial":
        return stats.nbinom.logpmf(y, level, level / (level + h))
    scale = {"Normal": "linear", "LogNormal": "log"}.get(case.error, case.scale)
    g = TO_SCALE[scale]
    if scale == "log" and y == 0 and not case.below:
        return np.where(h == 0, 0, -np.inf)
    if scale != "linear" and y <= case.below:
        return stats.norm.logcdf((g(case.below) - g(h)) / level)
    return stats.norm.logpdf((g(y) - g(h)) / level) + log_slope(scale, y) - np.log(level)


def log_slope(scale, y):
    return 0 if scale == "linear" else -np.log(y if scale == "log" else 2 * np.sqrt(y))


def weigh(case, paths, counts):
    """Importance sampling: each path's weight given {(output, row): count}, and the likelihood."""
    levels = error_levels(case)[:, 0]
    total = np.zeros(paths["A"].shape[1])
    for (name, row), y in counts.items():
        total += log_density(case, y, paths[name][row], levels[row])
    weights = np.exp(total - total.max())
    return weights / weights.sum(), total.max() + np.log(weights.mean())


class Impulses:
    """Stands in for a generator. Run j has its j-th normal draw equal to 1 and all others 0."""

    draws = 0

    def standard_normal(self, runs):
        self.draws += 1
        return (np.arange(runs) == self.draws).astype(float)


def linear_paths(case, **options):
    """For a case that is linear on its scale, {name: (m, L)} such that z = m + L @ normals."""
    counter = Impulses()
    simulate(case, 1, counter, **options)
    paths = simulate(case, counter.draws + 1, Impulses(), **options)
    scaled = [*case.equations, *case.outputs]
    z = {n: TO_SCALE[case.scale](x) if n in scaled else x for n, x in paths.items()}
    return {n: (x[:, 0], x[:, 1:] - x[:, :1]) for n, x in z.items()}


def condition(case, linear, counts):
    """Condition those Gaussian paths on the counts, exactly, and give the likelihood too."""
    if not counts:
        return linear, 0
    sd = np.array([error_levels(case)[row, 0] for _, row in counts])
    y = np.array(list(counts.values()))
    e = (TO_SCALE[case.scale](y) - [linear[name][0][row] for name, row in counts]) / sd
    H = np.array([linear[name][1][row] for name, row in counts]) / sd[:, None]
    S = H @ H.T + np.eye(len(y))
    shift = H.T @ np.linalg.solve(S, e)
    _, singular, V = np.linalg.svd(H, full_matrices=False)
    shrink = 1 - 1 / np.sqrt(1 + singular**2)
    given = {n: (m + L @ shift, L - (L @ V.T * shrink) @ V) for n, (m, L) in linear.items()}
    loglik = stats.multivariate_normal.logpdf(e, cov=S)
    return given, loglik + np.sum(log_slope(case.scale, y) - np.log(sd))
