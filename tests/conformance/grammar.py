"""Seeded random cases. To add a feature, write one function under `@feature`.

Features are applied in the order of this file. Those of one group exclude each other, and every
case has one of each group. A feature that is no part of the model's text needs its meaning in
reference.py too.
"""

import re
from dataclasses import dataclass, fields
from functools import cache
from itertools import groupby
from types import SimpleNamespace

import numpy as np

from tests.conformance.case import Case

FEATURES = {}


@dataclass
class Feature:
    apply: object
    group: str | None
    chance: float
    needs: tuple  # all of these features
    excludes: tuple  # none of these
    linear: bool  # whether a linear Gaussian case stays so
    excuses: dict  # {methods: the words of a refusal or a warning that it justifies}, as patterns


def feature(group=None, chance=0.2, needs="", excludes="", linear=True, excuses=None):
    def register(apply):
        rules = tuple(needs.split()), tuple(excludes.split()), linear, excuses or {}
        FEATURES[apply.__name__] = Feature(apply, group, chance, *rules)

    return register


GAUSSIAN = "ekf|ukf|mhe"
ZERO = {f"{GAUSSIAN}|posterior": r"zero|extinct|positive|negative|starts at 0"}


class Draft(SimpleNamespace):
    """A case's fields, and the terms of its equations. Populations are about 100."""

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def number(self, low, high):
        return round(float(self.random.uniform(low, high)), 2)

    def series(self, *options):
        """A value for each row that differs from the last, and is the same at the same time."""
        _, moment = np.unique(self.times, return_inverse=True)
        order = self.random.permutation(len(options))
        return [options[order[k % len(options)]] for k in moment]

    def sd(self, relative):
        """That share of 100, on the scale."""
        return round(relative * {"log": 1, "sqrt": 5, "linear": 100}[self.scale], 4)

    def excess(self, text):
        """How far a population is above 100, as a share."""
        return f"log({text}/100)" if self.scale == "log" and self.linear else f"({text}/100 - 1)"

    def effect(self, text):
        """The same, but bounded unless it must be linear, so that no run overflows."""
        if self.linear or self.scale == "linear":
            return self.excess(text)
        return f"(2 - 400/({text} + 100))"

    def add_population(self, name, start):
        self.initial[name], self.initial_sd[name] = start, self.sd(0.15)
        self.process[name] = self.sd(self.number(0.1, 0.2))
        self.growth[name], self.added[name] = [], []

    def equation(self, name):
        growth, added = " + ".join(self.growth[name]), "".join(self.added[name])
        if self.scale == "linear":
            return f"{name + ' + ' if self.dt else ''}100*({growth}){added}"
        return f"{name}*{'exp' if self.dt else ''}({growth}){added}"

    def middle(self):
        """A time within the table, at which the reference's steps end."""
        return float(np.floor(self.times[:3][-1])) + (0 if self.dt else 0.25)


# The time base and the scale


@feature("base", 0.4)
def flow(d):
    d.dt = 0


@feature("base", 0.6)
def discrete(d):
    d.dt = d.pick(1, 1, 0.5)


@feature("scale", 0.55)
def log_scale(d):
    d.scale = "log"


@feature("scale", 0.25, linear=False)
def sqrt_scale(d):
    d.scale = "sqrt"


@feature("scale", 0.2)
def linear_scale(d):
    d.scale = "linear"


# The times


@feature("times", 0.4)
def even_times(d):
    d.times = [k * (d.dt or 1) for k in range(7)]


@feature("times", 0.5)
def uneven_times(d):
    gaps = [d.dt * d.pick(1, 2, 3) or d.pick(0.3, 0.5, 0.75, 1.2) for _ in range(6)]
    d.times = np.cumsum([0, *gaps]).round(2).tolist()


@feature("times", 0.02, needs="flow", excuses={".": "round"})
def rounded_times(d):
    d.times, d.decimals = [k / 12 for k in range(7)], 4


@feature("times", 0.04, needs="discrete linear", excuses={"particle": "lag|ancest|smooth"})
def long_series(d):
    """Importance sampling cannot follow it, so it must be linear."""
    d.times = [k * d.dt for k in range(100)]


@feature("times", 0.01, needs="flow")
def remote_time(d):
    """Thousands of relaxation times pass, and the reference simulates only the last fifteen."""
    d.times, d.ahead, d.memory, d.step = [0, d.pick(3000, 4000)], 1, 3, 1 / 64


@feature(chance=0.15, excludes="rounded_times long_series remote_time")
def far_apart_times(d):
    d.times[-1] += 50 * d.dt or 12


@feature(chance=0.3)
def negative_times(d):
    d.times = [t - 2 for t in d.times]


@feature(excludes="remote_time")
def repeated_times(d):
    d.times.insert(2, d.times[2])


@feature(chance=0.1, excludes="long_series remote_time")
def forecast_from_last_row(d):
    d.times.insert(-2, d.times[-3])
    d.ahead = 3


@feature(chance=0.3, excludes="remote_time")
def gaps(d):
    d.gaps = d.pick([0], [1], [1, 2], [len(d.times) - d.ahead - 1])


# The dynamics


@feature("dynamics", 0.5)
def mean_reverting(d):
    d.add_population("A", d.pick(60, 100, 140))
    rate = d.pick(5, 6) if d.has("remote_time") else d.number(0.2, 0.7)
    d.growth["A"] += ["a", f"-{rate}*{d.excess('A')}"]


@feature("dynamics", 0.15, excludes="remote_time long_series")
def random_walk(d):
    d.add_population("A", 100)
    d.growth["A"] += ["a"]


@feature("dynamics", 0.08, needs="discrete", excludes="linear_scale", linear=False)
def allee_effect(d):
    d.add_population("A", d.pick(40, 50))
    d.growth["A"] += ["a", "0.8*(1 - A/100)*(A - 30)/(A + 30)"]


@feature("dynamics", 0.08, needs="discrete", excludes="linear_scale", linear=False)
def chaos(d):
    d.add_population("A", 70)
    d.growth["A"] += ["a", f"{d.number(2.7, 2.9)}*(1 - A/100)"]


@feature(chance=0.3, excludes="remote_time long_series")
def two_species(d):
    d.add_population("B", 80)
    d.growth["B"] += [f"-0.5*{d.excess('B')}", f"0.3*{d.effect('A')}"]
    d.growth["A"] += [f"-0.1*{d.effect('B')}"]
    d.outputs |= d.pick({}, {"w": "B"})


@feature(chance=0.35)
def inputs(d):
    d.inputs["u"] = d.series(-0.3, 0.0, 0.3)
    d.growth["A"] += ["u"]
    if d.has("forecast_from_last_row"):
        d.inputs["u"][-3] = 0.5


@feature(excludes="remote_time chaos allee_effect rounded_times linear_flow")
def lags(d):
    """A flow only approximates its lags, so it is not among the linear cases."""
    d.longest_lag = d.dt * d.pick(1, 2) or d.pick(0.5, 1)
    lag = f"lag(A, {d.longest_lag}{'' if d.dt else ', 4'})"
    d.growth["A"] += [f"-0.2*{d.effect(lag)}"]


@feature(excludes="remote_time")
def switch_in_time(d):
    season = "mod(t, 2) < 1" if d.dt else "mod(t, 1) < 0.25"
    d.growth["A"] += [f"where({d.pick(season, f't < {d.middle()}')}, 0.3, -0.1)"]


@feature(chance=0.15, excludes="remote_time long_series", linear=False)
def switch_in_state(d):
    d.growth["A"] += ["where(A > 90, -0.2, 0)"]
    d.step = 1 / 32


@feature(chance=0.25, excludes="remote_time long_series")
def exosystem(d):
    kinds = [{"kind": "Constant"}, {"kind": "Sinusoid", "period": 5}]
    kinds += [] if d.has("far_apart_times") else [{"kind": "Ramp"}]
    d.exosystem = d.pick(*kinds) | dict(sd=0.05, drift=0, effect="additive")
    if d.exosystem["kind"] == "Ramp":
        d.exosystem["sd"] = 0.015
    elif not d.linear:
        d.exosystem |= d.pick({}, dict(sd=0.4, effect="log"))


@feature(chance=0.6, needs="exosystem", excludes="far_apart_times")
def exosystem_drift(d):
    d.exosystem["drift"] = d.exosystem["sd"] / 2


@feature(chance=1, needs="long_series")
def constant_to_learn(d):
    d.exosystem = dict(kind="Constant", sd=0.2, drift=0, effect="additive")


# Pulses


def _schedule(d):
    return d.pick(dict(every=2, first=d.times[0]), dict(every=1, first=d.times[0] + 0.75))


def _removal(d, share):
    return {"A": f"A - 100*{share}" if d.scale == "linear" else f"A*exp(-{share})"}


@feature(excludes="remote_time")
def pulses(d):
    schedule = d.pick(_schedule(d), dict(times=[d.times[1], d.times[-3]]))
    d.pulses.append(dict(changes=_removal(d, 0.3), **schedule))


@feature(chance=0.4, needs="negative_times", excludes="remote_time")
def pulse_first_after_start(d):
    d.pulses.append(dict(changes=_removal(d, 0.4), every=1, first=0))


@feature(chance=0.15, excludes="remote_time")
def pulse_reads_input(d):
    d.inputs["c"] = d.series(0.0, 0.7, -0.5)
    d.pulses.append(dict(changes=_removal(d, "c"), times=sorted(set(d.times[:-1]))))


@feature(chance=0.3, needs="lags discrete")
def pulse_reads_lag(d):
    share = f"(0.3*{d.effect(f'lag(A, {d.longest_lag})')})"
    d.pulses.append(dict(changes=_removal(d, share), times=[d.times[-3]]))


@feature(chance=1, needs="rounded_times")
def monthly_pulse(d):
    d.pulses.append(dict(changes=_removal(d, 0.3), every=1 / 12, first=d.times[0]))


# Extinction

MORTAL = dict(excludes="linear_scale remote_time long_series", linear=False, excuses=ZERO)


@feature(chance=0.15, **MORTAL)
def harvested_to_zero(d):
    d.added["A"] += [f" - {d.pick(30, 40)}"]


@feature(chance=0.15, **MORTAL)
def pulse_takes_all(d):
    quota = f"A - {d.pick(70, 100)}"
    changes = {"A": d.pick(quota, f"max({quota}, 0)")}
    d.pulses.append(dict(changes=changes, times=[d.pick(d.times[1], d.times[-3])]))


@feature(chance=0.1, **MORTAL)
def starts_at_zero(d):
    d.initial["A"], d.initial_sd["A"] = 0, 0


@feature(chance=0.4, needs="sqrt_scale", **MORTAL | dict(excludes="remote_time starts_at_zero"))
def noise_reaches_zero(d):
    d.initial["A"], d.initial_sd["A"], d.step = 1.5, 0.1, 1 / 32


@feature(chance=0.6, needs="mortal", linear=False)
def immigration(d):
    d.added["A"] += [f" + where(t < {d.middle()}, 0, {d.pick(10, 50)})"]


# The process noise


@feature(chance=0.5, needs="two_species")
def correlated_noise(d):
    d.correlation = 0.8


@feature(chance=0.15, excludes="correlated_noise remote_time")
def process_noise_in_time(d):
    # In a map the rise is at the second step of the longest interval, where no row may be.
    k = np.diff(d.times).argmax()
    rise = d.times[k] + d.dt if d.dt else d.pick(d.middle(), np.floor(d.times[-2]) + 0.25)
    d.process["A"] = f"where(t < {rise}, {d.sd(0.02)}, {d.sd(0.25)})"


@feature(needs="flow", excludes="correlated_noise varying_noise remote_time rounded_times")
def seasonal_noise(d):
    d.process["A"] = f"where(mod(t + 0.375, 1) < 0.25, {d.sd(0.5)}, {d.sd(0.02)})"


@feature(chance=0.15, excludes="correlated_noise varying_noise")
def process_noise_in_column(d):
    d.process["A"], d.columns["q"] = "q", d.series(d.sd(0.03), d.sd(0.25))


@feature(
    chance=0.08,
    excludes="correlated_noise varying_noise exosystem long_series chaos switch_in_state mortal",
)
def no_noise(d):
    d.process, d.initial_sd = dict.fromkeys(d.process, 0), dict.fromkeys(d.process, 0)


# The counts. Their errors are large, so that importance sampling stays efficient.

NOT_GAUSSIAN = dict(excludes="linear_scale long_series", linear=False)


@feature("error", 0.5)
def error_on_scale(d):
    d.error_level = d.sd(0.3)


@feature("error", 0.1, excludes="long_series", linear=False)
def normal_error(d):
    d.error, d.error_level = "Normal", 30


@feature("error", 0.1, **NOT_GAUSSIAN)
def lognormal_error(d):
    d.error, d.error_level = "LogNormal", 0.4


@feature("error", 0.1, **NOT_GAUSSIAN)
def detection_limit(d):
    d.error, d.error_level, d.below = "LogNormal", 0.4, 70


@feature("error", 0.15, **NOT_GAUSSIAN)
def poisson_error(d):
    d.error = "Poisson"
    seen = d.pick(0.005, 0.08)
    d.outputs = {name: f"{seen}*{text}" for name, text in d.outputs.items()}


@feature("error", 0.1, **NOT_GAUSSIAN)
def negative_binomial_error(d):
    d.error, d.error_level = "NegativeBinomial", d.pick(1, 5)


@feature(chance=0.15, excludes="poisson_error negative_binomial_error")
def error_in_time(d):
    d.error_level = f"{d.error_level}*where(t < {d.middle()}, 2, 0.7)"


@feature(chance=0.15, excludes="poisson_error negative_binomial_error error_in_time")
def error_in_column(d):
    d.columns["se"] = [round(d.error_level * d.pick(0.7, 2), 4) for _ in d.times]
    d.error_level = "se"


def _draw(random, required):
    """A random case, or None if it is not as required."""
    d = Draft(random=random, features=[], params={"a": 0.05}, outputs={"y": "A"}, ahead=2)
    d.initial, d.initial_sd, d.process, d.inputs, d.columns = {}, {}, {}, {}, {}
    d.growth, d.added, d.pulses, d.error_level = {}, {}, [], 0
    # Decided first, or few cases with several features would be linear.
    d.linear = wanted_linear = bool("linear" in required or random.random() < 0.4)

    def has(name):
        """Besides the features' own names, `needs` and `excludes` can use these four."""
        if name == "mortal":
            return any(FEATURES[present].excuses is ZERO for present in d.features)
        if name == "varying_noise":
            return any(isinstance(sd, str) for sd in [*d.process.values(), d.error_level])
        if name == "linear_flow":
            return d.linear and has("flow")
        return d.linear if name == "linear" else name in d.features

    def fits(f):
        allowed = f.linear or not wanted_linear
        return allowed and all(map(has, f.needs)) and not any(map(has, f.excludes))

    d.has = has
    for _, group in groupby(FEATURES, lambda name: FEATURES[name].group or name):
        names = [name for name in group if fits(FEATURES[name])]
        chances = np.array([1000 if name in required else FEATURES[name].chance for name in names])
        if names and (FEATURES[names[0]].group or random.random() < chances[0]):
            name = names[random.choice(len(names), p=chances / chances.sum())]
            d.features.append(name)
            FEATURES[name].apply(d)
    if any(has(name.lstrip("-")) == name.startswith("-") for name in required):
        return None
    d.equations = {name: d.equation(name).replace("+ -", "- ") for name in d.growth}
    d.features = tuple(d.features)
    return Case(**{f.name: getattr(d, f.name) for f in fields(Case) if hasattr(d, f.name)})


# Case k has the k-th of these sets, among other features. They are the rare ones, and those that
# go wrong only together. A minus forbids a feature. Of the later cases, every fourth has a set too.
REQUIRED = [
    "harvested_to_zero discrete log_scale -starts_at_zero",
    "harvested_to_zero flow -varying_noise",
    "pulse_takes_all immigration",
    "starts_at_zero log_scale",
    "starts_at_zero sqrt_scale discrete",
    "noise_reaches_zero flow",
    "remote_time log_scale linear -no_noise -varying_noise",
    "pulse_reads_input flow log_scale linear -varying_noise",
    "process_noise_in_time discrete uneven_times linear",
    "seasonal_noise even_times linear",
    "pulse_first_after_start discrete log_scale",
    "rounded_times -mortal -varying_noise",
    "allee_effect far_apart_times log_scale -mortal",
    "chaos log_scale -mortal",
    "long_series linear",
    "poisson_error discrete mean_reverting -switch_in_state -mortal -varying_noise",
    "forecast_from_last_row inputs linear flow",
    "lags flow -mortal",
    "lags pulses pulse_reads_lag discrete linear",
    "correlated_noise linear",
    "exosystem_drift flow",
    "process_noise_in_column far_apart_times",
    "error_in_column repeated_times",
    "switch_in_state normal_error",
    "linear_scale pulses",
    "detection_limit",
    "no_noise discrete",
    "negative_binomial_error",
    "lognormal_error error_in_time",
    "linear discrete even_times inputs -varying_noise",
]


@cache
def generate(seed):
    turn = seed if seed < len(REQUIRED) else seed // 4 if seed % 4 == 0 else None
    required = [] if turn is None else REQUIRED[turn % len(REQUIRED)].split()
    random = np.random.default_rng(seed)
    while not (case := _draw(random, required)):
        pass
    case.seed = seed
    return case


def excused(case, method, message):
    """Whether the message names a feature that the case has, and that the method may decline."""
    rules = [rule for name in case.features for rule in FEATURES[name].excuses.items()]
    return any(re.search(who, method) and re.search(words, message) for who, words in rules)
