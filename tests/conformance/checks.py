"""One check for each method, of its results on a case against the reference's."""

import re
import warnings
from dataclasses import replace
from functools import cached_property, partial

import control
import numpy as np
import pytest
from scipy import stats

import ecoobs as eo
from tests.conformance import grammar, reference
from tests.conformance.agreement import Law, Z

CHECKS = {}
RUNS = 2000  # of trials
PARTICLES = 5000
DRAWS = 1000  # of a posterior, which are worth at least half as many independent ones
FUTURES = 2000  # the least that a forecast's bands, risks and joint paths are taken to rest on
PRIORS = {"a": (0.05, 0.1)}

# What a method may say of any case that meets the condition: (methods, words, condition).
EXCUSES = [
    ("particle|posterior", r"collapse at time|particles.*collapse", lambda subject: True),
    ("posterior", r"not converged", lambda subject: True),
    (grammar.GAUSSIAN, r"particle", lambda subject: not subject.case.linear),
    (".", r"\blag", lambda subject: subject.case.longest_lag and not subject.case.dt),
    (
        "particle|posterior",
        r"zero",
        lambda subject: 0 in subject.counts.values() and subject.lognormal,
    ),
    ("block", r"column|reads (q|se)\b", lambda subject: subject.case.columns),
    (
        "block",
        r"reads t\b",
        lambda subject: "(t" in f"{subject.case.process}{subject.case.error_level}",
    ),
    ("survey|kalman|_[eu]kf$", r"pulse.* makes .* negative", lambda s: s.case.scale == "linear"),
    ("block", r"pulse", lambda subject: subject.case.pulses and not subject.case.dt),
]


def check(applies=lambda case: True, methods=(None,), remote=False):
    """Register a check. Only those that choose their number of runs can afford a remote time."""

    def suits(case):
        return (remote or "remote_time" not in case.features) and applies(case)

    def register(function):
        for method in methods:
            name = function.__name__ + (f"_{method}" if method else "")
            CHECKS[name] = partial(function, method=method) if method else function, suits
        return function

    return register


def run(subject, name):
    """Give None if the method agrees, and its message if it may decline. Otherwise raise."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            # This one only says that a map holds its inputs, so the results must still agree.
            warnings.filterwarnings("ignore", "The data skip steps", eo.EcoobsWarning)
            CHECKS[name][0](subject)
    except (eo.EcoobsError, eo.EcoobsWarning) as said:
        message = str(said)
        general = (
            re.search(who, name) and re.search(words, message) and condition(subject)
            for who, words, condition in EXCUSES
        )
        if grammar.excused(subject.case, name, message) or any(general):
            return message
        raise
    return None


class Subject:
    """A case with made-up counts, and what its checks share."""

    def __init__(self, case, model=None):
        self.case, self.model, self.results = case, model or case.model(), {}
        self.rows = range(case.origin + 1)
        self.future = range(case.origin + 1, len(case.times))
        self.lognormal = case.error == "LogNormal" or (
            case.error == "on the scale" and case.scale == "log"
        )
        self.start = dict(initial=case.initial, initial_sd=case.initial_sd)
        self.states = list(case.equations)
        if case.exosystem:
            self.states += reference.exosystem_equations(case.exosystem, case.dt)

    def random(self, purpose):
        return np.random.default_rng([self.case.seed, *purpose.encode()])

    def once(self, key, make):
        if key not in self.results:
            self.results[key] = make()
        return self.results[key]

    @cached_property
    def counts(self):
        case, random = self.case, self.random("counts")
        truth = reference.simulate(case, 1, random, case.origin)
        made = {name: reference.count(case, truth[name], random)[:, 0] for name in case.outputs}
        return {(n, k): made[n][k] for n in made for k in self.rows if k not in case.gaps}

    @cached_property
    def distinct(self):
        return Subject(self.case.distinct(), self.model)

    @cached_property
    def one_row(self):
        """A table of one Gaussian count. Every filter is then exact at its forecast's origin."""
        case = self.case.distinct()
        level = {"log": 0.3, "sqrt": 1.5, "linear": 30}[case.scale]
        error = dict(error="on the scale", error_level=level, below=0)
        error["columns"] = {name: each for name, each in case.columns.items() if name != "se"}
        return Subject(replace(case, ahead=len(case.times) - 1, **error), self.model)

    @cached_property
    def for_infer(self):
        """`infer` needs counts at five times, so four more come before that one row.

        To keep the filter exact, a flow's are very close, and a map is a random walk until then.
        """
        if self.case.linear:
            return Subject(replace(self.case, gaps=[]), self.model)
        case, start = self.one_row.case, self.case.times[0]
        times = [start - k * (case.dt or 0.001) for k in (4, 3, 2, 1)] + case.times
        rows = [0] * 4 + list(range(len(case.times)))
        case = case.at_rows(rows, times=times, error_level=2 * case.error_level)
        if not case.dt:
            return Subject(case, self.model)
        waiting = {n: f"where(t < {start}, {n}, {text})" for n, text in case.equations.items()}
        return Subject(replace(case, equations=waiting))

    def exact_for(self, method):
        """A version of the case on whose table the method makes no approximation."""
        if method == "posterior":
            return self.for_infer
        return self if self.case.linear or method == "particle" else self.one_row

    def law(self, last=None, forecast=True, known_start=False, priors=None):
        """The paths given the counts up to the row `last`. An output's paths are further counts."""
        case, random = self.case, self.random(f"law {last}")
        options = dict(origin=case.origin if forecast else None, known_start=known_start)
        options["priors"] = priors
        last = case.origin if last is None else last
        counts = {key: y for key, y in self.counts.items() if key[1] <= last}
        runs = 5000 if len(case.times) > 20 else 30_000 if case.dt else 8000
        if case.linear:
            prior = self.once(repr(options), lambda: reference.linear_paths(case, **options))
            law = gaussian_law(case, prior, counts, runs, random)
        else:
            simulate = partial(reference.simulate, case, runs, self.random("paths"), **options)
            paths = dict(self.once(repr(options), simulate))
            weights, loglik = reference.weigh(case, paths, counts)
            law = Law(paths, weights, loglik=loglik, efficiency=1 / weights.max() / runs)
        for name in case.outputs:
            law.paths[name] = reference.count(case, law.paths[name], random, options["origin"])
        law.below = case.below
        if not case.dt:
            # test_reference.py holds the reference's steps to half of this. The package's chain
            # for a lag is documented to 1 % of a smooth change, and to 15 % of a jump.
            law.precision, law.bias = 0.02 if case.longest_lag else 0.005, 0.002
        return law

    def estimate(self, method, smooth=True):
        options = dict(smooth=smooth, noise=self.case.noise(), particles=PARTICLES, **self.start)
        table = self.case.table(self.counts)
        make = partial(eo.estimate, self.model, table, method, seed=self.case.seed, **options)
        return self.once((method, smooth), make)

    def posterior(self):
        priors = {name: stats.norm(*prior) for name, prior in PRIORS.items()}
        options = dict(noise=self.case.noise(fixed=True), draws=DRAWS, **self.start)
        table = self.case.table(self.counts)
        make = partial(eo.infer, self.model, table, priors, seed=self.case.seed, **options)
        return self.once("posterior", make)

    def result(self, method):
        """A method's result, the reference's, and how many independent draws the first is worth."""
        if method == "posterior":
            return self.posterior(), self.law(priors=PRIORS), DRAWS / 2
        found, law = self.estimate(method), self.once("law", self.law)
        return found, law, self.particles_worth(law) if method == "particle" else FUTURES

    def forecast(self, method):
        found = self.posterior() if method == "posterior" else self.estimate(method)
        ahead = slice(self.future.start, None)
        times, inputs = self.case.timepts[ahead], self.case.series(ahead, columns=False)
        return self.once((method, "forecast"), lambda: found.forecast(times, inputs))

    def particles_worth(self, law):
        """Each resampling adds at most the variance of one more sample of that size.

        In a long series the smoother promises 300 distinct ancestors, of unequal weights.
        """
        return max(PARTICLES / (1 / law.efficiency + len(self.rows)), 100)

    def conditions(self, law, rows):
        """Conditions on A, of which the first is the most telling."""
        A = law.paths["A"][list(rows)]
        low, high = law.quantile(A.min(0), 0.5), law.quantile(A.max(0), 0.9)
        conditions = [("<=", float(f"{low:.3g}")), (">", float(f"{high + 1:.3g}"))]
        extinction = [("<=", 0)] if (A == 0).any() else []
        return extinction + [c for c in conditions if abs(c[1]) > 1e-3]


def gaussian_law(case, prior, counts, runs, random):
    given, loglik = reference.condition(case, prior, counts)
    scales = {n: case.scale if n in case.equations | case.outputs else "linear" for n in given}
    # A square factor needs fewer random numbers than the reference had steps.
    factor = np.linalg.qr(np.vstack([L for _, L in given.values()]).T, mode="r").T
    noise = np.split(factor @ random.standard_normal((factor.shape[1], runs)), len(given))
    paths = {
        n: reference.FROM_SCALE[scales[n]](m[:, None] + w)
        for (n, (m, _)), w in zip(given.items(), noise, strict=True)
    }
    states = {n: moments for n, moments in given.items() if n not in case.outputs}
    exact = {n: (scales[n], m, np.linalg.norm(L, axis=1)) for n, (m, L) in states.items()}
    levels = reference.error_levels(case)[:, 0]
    peak = sum(reference.log_density(case, y, y, levels[k]) for (_, k), y in counts.items())
    return Law(paths, np.full(runs, 1 / runs), exact, loglik, max(np.exp(loglik - peak), 1e-300))


def some(rows):
    """All the rows of a short table, and four of a long one."""
    return list(rows) if len(rows) < 10 else [rows[k] for k in (0, 1, len(rows) // 2, -1)]


def only(rows, chosen):
    return [row if row in chosen else None for row in rows]


def check_changes(law, draws, rows, n, what):
    """Row k of the draws of A is the reference's rows[k]. Check its steps, and its whole change."""
    A, draws = law.paths["A"][list(rows)], np.asarray(draws)
    assert len(draws) == len(A)
    size = law.quantile(np.abs(A).max(0), 0.5)
    for i, j in [(0, -1), *((k - 1, k) for k in some(range(1, len(A))))]:
        where = f"{what}: the change in A from row {rows[i]} to row {rows[j]}"
        law.check_sample(draws[j] - draws[i], A[j] - A[i], where, n, size)


# Simulation


@check(remote=True)
def survey(subject):
    subject = subject.distinct
    case, law = subject.case, subject.law(-1, forecast=False, known_start=True)
    options = dict(noise=case.noise(), inputs=case.series())
    repeats = 2 if case.memory < np.inf else 50
    made = [
        eo.survey(subject.model, case.timepts, case.initial, seed=seed, **options)
        for seed in range(case.seed * repeats, (case.seed + 1) * repeats)
    ]
    for part, names in [("states", subject.states), ("counts", case.outputs)]:
        for name in names:
            sample = np.array([getattr(one, part)[name] for one in made]).T
            for row in some(range(len(case.times))):
                law.check_sample(sample[row], law.paths[name][row], f"{name} in row {row}")


@check(remote=True)
def trials(subject):
    subject = subject.distinct
    case, law = subject.case, subject.law(-1, forecast=False, known_start=True)
    n = RUNS if case.memory == np.inf else RUNS // 20
    options = dict(noise=case.noise(), inputs=case.series(), runs=n, seed=case.seed)
    runs = eo.trials(subject.model, case.timepts, case.initial, **options)
    rows = range(len(case.times))
    law.check_bands(runs, case.equations, only(rows, some(rows)), n, "trials")
    for relation, threshold in subject.conditions(law, rows):
        law.check_risk(runs, relation, threshold, rows, n, "trials")
    check_changes(law, runs["A"], rows, n, "trials")
    if "B" in case.equations:
        difference = law.paths["A"][-1] - law.paths["B"][-1]
        law.check_sample(runs["A - B"].iloc[-1], difference, "A - B", size=100)


@check(lambda case: case.seed % 2 == 0)
def watched_trials(subject):
    """A block that only reads the counts leaves the truth as it is."""
    subject = subject.distinct
    case, model = subject.case, subject.model
    options = dict(noise=case.noise(), inputs=case.series(), runs=20, seed=case.seed)
    block = control.ss(0, 1, 1, 0, model.dt, inputs=model.output_labels[0], outputs="seen")
    loop, sample = eo.monitor(model, block), np.ptp(case.timepts) / 7.3
    alone = eo.trials(model, case.timepts, case.initial, **options)
    watched = eo.trials(loop, case.timepts, [case.initial, [0]], sample=sample, **options)
    np.testing.assert_array_equal(watched["A"], alone["A"])


# Filters


def check_filter(subject, method):
    rows = subject.rows
    found, law, n = subject.result(method)
    n = n if method == "particle" else np.inf
    law.check_bands(found, subject.states, only(rows, some(rows)), n, "smoothed")
    law.check_bands(found, subject.case.outputs, only(rows, some(rows)), n, "smoothed", True)
    # The variance of the logarithm of a mean weight is under 1/size.
    variance = 1 / n + (0 if subject.case.linear else 1 / law.size)
    # An error of `precision` moves a count's log-density by about precision/error per residual.
    bias = 10 * law.precision * len(subject.counts) ** 0.5
    assert abs(found.count_loglik - law.loglik) <= Z * variance**0.5 + bias, (
        f"count_loglik is {found.count_loglik:.4f}, for {law.loglik:.4f}"
    )
    filtered = subject.estimate(method, smooth=False)
    times = subject.case.times
    for row in (1, 2, rows[-1]):
        # The manual leaves open whether a row sees a later count of the same time.
        if row == rows[-1] or times[row + 1] > times[row]:
            law = subject.law(row)
            law.check_bands(filtered, subject.states, only(rows, [row]), n, "filtered")


@check(lambda case: case.linear, ["ekf", "ukf"])
def kalman(subject, method):
    check_filter(subject, method)


@check()
def particle(subject):
    check_filter(subject, "particle")


def takes_turn(function, method, case):
    """Forecasts cost the most, so a case tries two methods. `infer` would rescale a matrix."""
    if function is joint_trials and "forecast_from_last_row" in case.features:
        return False  # the times of trials cannot repeat
    if method == "posterior" and case.correlation:
        return False
    at_zero = case.scale == "sqrt" and "starts_at_zero" in case.features
    if method == "posterior" and (at_zero or (case.dt and "noise_reaches_zero" in case.features)):
        return False  # no table keeps its filter exact
    if method == "ukf" and not (case.dt or case.linear):
        return False  # where a flow touches zero, its steps take minutes to settle
    return method in [("ekf", "posterior"), ("ukf", "particle"), ("ekf", "particle")][case.seed % 3]


def forecast(subject, method):
    subject = subject.exact_for(method)
    found, law, n = subject.result(method)
    if method == "posterior":
        law.check_bands(found, subject.states, only(subject.rows, some(subject.rows)), n, "states")
    later, rows = subject.forecast(method), subject.future
    law.check_bands(later, subject.states, only(rows, some(rows)), n, "forecast")
    law.check_bands(later, subject.case.outputs, only(rows, some(rows)), n, "forecast", True)
    law.check_risk(later, *subject.conditions(law, rows)[0], rows, n, "forecast")


# Joint paths


def joint_paths(subject, method):
    subject = subject.exact_for(method)
    found, law, n = subject.result(method)
    draws, later = found["A"], subject.forecast(method)["A"]
    assert np.array_equal(draws.index, found.states.index)
    assert list(draws.columns) == list(later.columns)
    assert np.allclose(found["2*A + 1"], 2 * draws + 1)
    for row in some(subject.rows):
        law.check_sample(draws.iloc[row], law.paths["A"][row], f"A in row {row}", n)
    # Column j of the forecast continues column j of its origin.
    rows = range(len(subject.case.times))
    check_changes(law, np.vstack([draws, later]), rows, n, "joint paths")


def joint_trials(subject, method):
    subject = subject.exact_for(method)
    case, (found, _, n) = subject.case, subject.result(method)
    ahead = slice(case.origin, None)
    law = subject.law(forecast=False, priors=PRIORS if method == "posterior" else None)
    options = dict(noise=case.noise(), inputs=case.series(ahead), runs=RUNS, seed=case.seed)
    params = found if method == "posterior" else None
    runs = eo.trials(subject.model, case.timepts[ahead], found, params=params, **options)
    # The runs are drawn from draws, and the two variances add.
    n = 1 / (1 / min(n, found["A"].shape[1]) + 1 / RUNS)
    rows = range(len(case.times))[ahead]
    law.check_bands(runs, case.equations, only(rows, some(rows)), n, "trials")
    check_changes(law, runs["A"], rows, n, "trials")


for _method in ["ekf", "ukf", "particle", "posterior"]:
    for _function in [forecast, joint_paths, joint_trials]:
        check(partial(takes_turn, _function, _method), [_method])(_function)


# Estimator blocks


def block(subject, method):
    options = dict(horizon=2) if method == "mhe" else {}
    options |= dict(noise=subject.case.noise(), form="filter", **subject.start)
    return eo.estimator(subject.model, method=method, **options)


def estimates(run, name):
    return np.ravel(run.outputs[f"{name}_hat"] if run.noutputs > 1 else run.outputs)


def is_smooth(case):
    """Whether a small error in the state stays small."""
    rough = {"chaos", "allee_effect", "switch_in_state", "harvested_to_zero", "pulse_takes_all"}
    return not rough & set(case.features)


def has_exact_block(case):
    return case.dt and (case.linear or "no_noise" in case.features) and not noise_varies(case)


def noise_varies(case):
    return any(isinstance(level, str) for level in (*case.process.values(), case.error_level))


@check(lambda case: case.dt and noise_varies(case) and all(case.initial.values()))
def block_refuses_varying_noise(subject):
    with pytest.raises(eo.EcoobsError, match=r"noise level .* reads (t|q|se)\b"):
        block(subject, "ekf")


@check(has_exact_block, ["ekf", "ukf", "mhe"])
def block_simulate(subject, method):
    subject = subject.distinct
    subject = Subject(replace(subject.case, gaps=[1], ahead=1), subject.model)
    case, table = subject.case, subject.case.table(subject.counts)
    inputs = {name: table[name].to_numpy() for name in [*case.outputs, *case.inputs]}
    run = eo.simulate(block(subject, method), table.index.to_numpy(), inputs, {})
    for row in some(subject.rows):
        law = subject.law(row)
        for name in case.equations:
            value = estimates(run, name)[row]
            law.check_quantile(name, row, 0.5, value, np.inf, f"{name}_hat in row {row}")


@check(lambda case: case.dt and case.error == "Poisson" and is_smooth(case), ["ekf", "mhe"])
def block_given_mean_counts(subject, method):
    """With an exact model and start, and counts that equal their means, a block follows the truth.

    A filter that matches moments is not exact there, so it is allowed a tenth of its prior's sd.
    """
    case = subject.distinct.case
    still = replace(case, process=dict.fromkeys(case.process, 0), correlation=0, ahead=0)
    times = np.arange(case.times[0], case.times[0] + 12 * case.dt, case.dt).tolist()
    still = still.at_rows([0] * len(times), times=times)
    truth = reference.simulate(still, 1, subject.random("truth"), known_start=True)
    inputs = {name: truth[name][:, 0] for name in case.outputs} | still.inputs
    wide = {name: sd / 0.15 for name, sd in case.initial_sd.items()}  # about the state's size
    estimator = block(Subject(replace(case, initial_sd=wide), subject.model), method)
    run = eo.simulate(estimator, times, inputs, {})
    np.testing.assert_allclose(estimates(run, "A"), truth["A"][:, 0], rtol=0.1, atol=1e-6)


@check(lambda case: case.dt and case.linear and "a" in case.params)
def loop_params(subject):
    """A run's parameter reaches the plant, and not another block's of the same name."""
    case = subject.distinct.case
    still = dict(process=dict.fromkeys(case.process, 0), correlation=0, ahead=0)
    still["exosystem"] = case.exosystem and case.exosystem | {"drift": 0}
    changed = replace(case, params=case.params | {"a": 0.02}, **still)
    truth = reference.simulate(changed, 1, subject.random("truth"), known_start=True)
    signals = dict(inputs=list(case.outputs), outputs="own", dt=case.dt)
    reader = control.nlsys(None, lambda t, x, u, p: p["a"], params={"a": 7}, **signals)
    loop, inputs = eo.monitor(subject.model, reader), case.series(columns=False) or 0
    start = eo.simulate(subject.model, case.timepts[:1], 0, case.initial).x[:, 0]
    run = eo.simulate(loop, case.timepts, inputs, start, params={"a": 0.02})
    np.testing.assert_allclose(run.states["A"], truth["A"][:, 0], rtol=1e-6)
    assert (run.outputs["own"] == 7).all()


@check(lambda case: case.dt and case.linear and not noise_varies(case))
def block_trials(subject):
    """A linear filter's estimate is an affine function of the counts, which gives its law."""
    case, steps = subject.case, 5
    times = [case.times[0] + k * case.dt for k in range(steps)]
    held = np.searchsorted(case.times, times, side="right") - 1
    subject = Subject(case.at_rows(held, times=times, ahead=0), subject.model)
    case, g = subject.case, reference.TO_SCALE[case.scale]
    prior, law = reference.linear_paths(case), subject.law(-1, forecast=False, known_start=True)
    keys = [(name, row) for name in case.outputs for row in range(steps)]

    def estimate(z):
        counts = dict(zip(keys, reference.FROM_SCALE[case.scale](z), strict=True))
        return reference.condition(case, prior, counts)[0]["A"][0][-1]

    offset = estimate(np.zeros(len(keys)))
    gain = np.array([estimate(z) - offset for z in np.eye(len(keys))])
    z = offset + gain @ [g(law.paths[name][row]) for name, row in keys]
    expected = reference.FROM_SCALE[case.scale](z)

    loop = eo.monitor(subject.model, block(subject, ["ekf", "ukf"][case.seed % 2]))
    options = dict(noise=case.noise(), inputs=case.series(), runs=RUNS, seed=case.seed)
    runs = eo.trials(loop, times, [case.initial, {}], **options)
    law.check_sample(runs["A_hat"].iloc[-1], expected, "A_hat")
    error = expected - law.paths["A"][-1]
    law.check_sample(runs["A_hat - A"].iloc[-1], error, "A_hat - A", size=100)


@check(lambda case: not case.dt and case.linear and not isinstance(case.error_level, str))
def block_kalman_bucy(subject):
    """White noise is the limit of a count in the middle of each short interval."""
    case, h, value = subject.case, 1 / 32, 130.0
    if case.pulses or noise_varies(case):  # it must refuse these, and is compared without them
        with pytest.raises(eo.EcoobsError, match=r"has pulses|noise level .* reads (t|q)\b"):
            eo.estimator(subject.model, noise=case.noise(), **subject.start)
        usual = 13.0 if case.scale == "linear" else 0.13
        process = {n: usual if isinstance(sd, str) else sd for n, sd in case.process.items()}
        subject = Subject(case := replace(case, pulses=[], process=process))
    start, end = case.times[0], case.times[0] + 2
    times = [start, *np.arange(start + h / 2, end, h), end]
    case = case.at_rows([0] * len(times), times=times, ahead=0, decimals=None)
    inputs = dict.fromkeys(case.outputs, value) | {n: u[0] for n, u in case.inputs.items()}
    options = dict(noise=case.noise(), **subject.start)
    run = eo.simulate(eo.estimator(subject.model, **options), [start, end], inputs, {})
    sampled = Subject(replace(case, error_level=case.error_level / h**0.5), subject.model)
    sampled.counts = {(n, row): value for n in case.outputs for row in range(1, len(times) - 1)}
    estimate = estimates(run, "A")[-1]
    sampled.law().check_quantile("A", -1, 0.5, estimate, np.inf, "A_hat")
