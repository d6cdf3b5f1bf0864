"""Generated cases, each changed in a way that only one check can judge.

A variant keeps its case's other features, and draws its own numbers from the case's seed.
"""

import re
import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ecoobs as eo
from ecoobs.graph.jit import engine, tiers
from tests.conformance import checks, grammar, reference, size
from tests.conformance.agreement import Law
from tests.conformance.checks import Subject

MORTAL = "harvested_to_zero pulse_takes_all starts_at_zero noise_reaches_zero"


def cases(number, needs="", excludes="", applies=lambda case: True):
    """Run a test on the first `number` cases that suit it, and on more in a long run."""
    needs, excludes = set(needs.split()), {"remote_time", "rounded_times", *excludes.split()}
    suitable = [
        case
        for case in map(grammar.generate, size.SEEDS)
        if needs <= set(case.features) and excludes.isdisjoint(case.features) and applies(case)
    ]
    chosen = suitable[: number * size.EFFORT]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: str(case.seed))


def generator(case):
    """Pytest shows the printed case if the test fails."""
    print(case)
    return np.random.default_rng([case.seed, *b"variant"])


def evenly(case, rows, step):
    """The case at evenly spaced times, with no forecast. Its inputs and columns start again."""
    times = (case.times[0] + step * np.arange(rows)).tolist()
    return case.at_rows(np.arange(rows) % len(case.times), times=times, ahead=0)


@contextmanager
def recorded():
    """Give a list that will hold the package's warnings as text."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", eo.EcoobsWarning)
        yield said
    said += [str(each.message) for each in caught]


# Lags


@pytest.mark.parametrize("late", ["C", "y"], ids=["state", "count"])
@cases(1, "flow mean_reverting", f"lags pulse_reads_input {MORTAL}")
def test_a_cycle_through_a_lag_is_right_or_the_chain_is_warned_of(case, late):
    """A cycles, and a state C or the count y follows its past. An advised order must be right."""
    random = generator(case)
    delay, periods = random.choice([0.5, 1]), random.uniform(1.5, 4)
    w = round(2 * np.pi * periods / delay, 2)
    cycle = f"0.2*{w}*sin({w}*(t - {case.times[0]}))*A"
    case = replace(
        evenly(case, 21, delay / 8),
        equations=case.equations | {"A": f"{case.equations['A']} + {cycle}"},
        initial=case.initial | {"C": case.initial["A"]},
        initial_sd=case.initial_sd | {"C": 0},
        process=dict.fromkeys([*case.process, "C"], 0),
        exosystem=case.exosystem and case.exosystem | {"drift": 0},
        longest_lag=delay,
        step=delay / 128,
    )

    def with_order(order):
        texts = {"C": "A", "y": "A"} | {late: f"lag(A, {delay}, {order})"}
        equations = case.equations | {"C": f"{w}*({texts['C']} - C)"}
        return replace(case, equations=equations, outputs={"y": texts["y"]})

    def run(order):
        inputs = case.series(columns=False) or 0
        made = eo.simulate(with_order(order).model(), case.timepts, inputs, case.initial)
        return made.states["C"] if late == "C" else made.y[0]

    with recorded() as said:
        found = run(8)
    assert all("chain" in message for message in said)
    if advised := re.search(r"as in lag\(A, [\d.]+, (\d+)\)", " ".join(said)):
        found = run(advised[1])
    elif said:
        assert "No order" in said[0] and case.pulses
        return
    true = reference.simulate(with_order(8), 1, random, known_start=True)[late][:, 0]
    np.testing.assert_allclose(found, true, rtol=0, atol=0.02 * np.ptp(true))


@cases(2, "discrete", "long_series pulse_reads_lag", lambda case: case.linear)
def test_a_delayed_count_of_a_map_is_filtered_exactly(case):
    delay = case.dt * int(generator(case).integers(1, 4))
    outputs = case.outputs | {"y": f"lag(A, {delay})"}
    case = replace(case, outputs=outputs, longest_lag=max(delay, case.longest_lag))
    assert checks.run(Subject(case), "kalman_ekf") is None


# Priors

# In units of the likelihood's sd, from its peak. Less than 1e-15 of each of these lies beyond it.
FAR = [stats.expon(-50), stats.gamma(3, -60), stats.logistic(45), stats.gumbel_r(-40)]
VAGUE = [stats.uniform(-5, 1e6), stats.expon(-5, 1e6), stats.cauchy(0, 1e4)]


@pytest.mark.filterwarnings("ignore:The data skip steps")
@pytest.mark.parametrize("priors", [FAR, VAGUE], ids=["far", "vague"])
@cases(1, "discrete", "long_series lags correlated_noise no_noise", lambda case: case.linear)
def test_a_prior_that_is_not_normal_against_quadrature(case, priors):
    """In a linear case the log-likelihood is a parabola in a, which three points fix."""
    standard = priors[generator(case).integers(len(priors))]
    subject = Subject(replace(case, gaps=[]))
    case, points = subject.case, [-1, 0, 1]
    paths = [reference.linear_paths(replace(case, params={"a": a})) for a in points]
    logliks = [reference.condition(case, each, subject.counts)[1] for each in paths]
    curvature, slope, _ = np.polyfit(points, logliks, 2)
    peak, sd = -slope / (2 * curvature), (-2 * curvature) ** -0.5
    shapes, loc, scale = standard.dist._parse_args(*standard.args)
    prior = standard.dist(*shapes, loc=peak + sd * loc, scale=sd * scale)

    options = dict(noise=case.noise(fixed=True), draws=checks.DRAWS, seed=case.seed)
    table = case.table(subject.counts)
    found = eo.infer(subject.model, table, {"a": prior}, **options, **subject.start)
    grid = peak + sd * np.linspace(-10, 10, 200_001)
    weights = special.softmax(prior.logpdf(grid) + stats.norm.logpdf(grid, peak, sd))
    Law({}, weights).check_sample(found.draws["a"], grid, "a", checks.DRAWS / 2)
    assert any("far outside the prior" in note for note in found.notes) == (priors is FAR)


# The candidates' scaling


def scaling(table):
    """Every number that the candidates take from the counts."""
    plants = eo.models.candidates(table, "y", "w").values()
    noise = next(iter(plants)).defaults["noise"]
    errors = [number for each in noise.measurement.values() for number in (each.sd, each.below)]
    return [*(v for each in plants for v in each.params.values()), *noise.process.values(), *errors]


@cases(2, "two_species mean_reverting", f"linear_scale normal_error {MORTAL}")
def test_an_outlier_or_visits_in_clusters_leave_the_scaling_as_it_was(case):
    random, step = generator(case), case.dt or 0.5
    outputs = {"y": case.outputs["y"], "w": case.outputs["y"].replace("A", "B")}
    subject = Subject(replace(evenly(case, 30, step), outputs=outputs))
    table = subject.case.table(subject.counts)[["y", "w"]]

    wrong, missing, cell = table.copy(), table.copy(), (random.integers(30), random.integers(2))
    wrong.iloc[cell], missing.iloc[cell] = 10 ** random.uniform(5, 9), np.nan
    assert scaling(wrong) == pytest.approx(scaling(missing), rel=0.01)

    days = np.arange(random.integers(2, 5)) * step / 365
    clustered = pd.concat([table.set_axis(table.index + day) for day in days]).sort_index()
    assert scaling(clustered) == pytest.approx(scaling(table), rel=0.01)


# Limits


@pytest.mark.parametrize("logit", [False, True], ids=["as drawn", "logit"])
@cases(2, "exosystem", f"far_apart_times {MORTAL}")
def test_a_disturbed_parameter_keeps_its_limits_or_is_warned_of(case, logit):
    random = generator(case)
    low, high = case.params["a"] + 10 ** random.uniform(-2.5, -0.5, 2) * [-1, 1]
    subject = Subject(case)
    table, ahead = case.table(subject.counts), slice(subject.future.start, None)
    case = replace(case, limits={"a": (low, high)})
    if logit:
        case.exosystem = case.exosystem | dict(effect="logit", sd=3, drift=1)
    model = case.model()

    def check(said, *courses):
        within = all(course["a"].between(low, high).all() for course in courses)
        assert within != any(re.search(r"\ba leaves its limits", message) for message in said)
        assert within or not logit

    with recorded() as said:
        found = eo.estimate(model, table, noise=case.noise(), **subject.start)
    check(said, found.parameters_lower, found.parameters_upper)
    with recorded() as said:
        later = found.forecast(case.timepts[ahead], case.series(ahead, columns=False))
    check(said, later.parameters_lower, later.parameters_upper)
    case = case.distinct()
    with recorded() as said:
        options = dict(noise=case.noise(), inputs=case.series(), seed=case.seed)
        made = eo.survey(model, case.timepts, case.initial, **options)
    check(said, made.parameters)


# Compiling


@cases(2, "log_scale", f"lags {MORTAL}")
def test_a_seeded_call_has_one_answer_before_and_after_compiling(case, monkeypatch):
    if not (engine.enabled() and engine.available()):
        pytest.skip("needs llvmlite")
    # Equal equations would share their kernels, which another test may have compiled.
    own = f"{case.equations['A']} + {generator(case).uniform(0, 1e-3)}*A"
    case = replace(evenly(case, 200, case.dt or 0.1), equations=case.equations | {"A": own})
    model, program_for = case.model(), tiers.Compiler.program_for

    def run(earlier_rows):
        """Survey as if each kernel had done so many rows, and count the compiled calls."""
        programs = []

        def counted(self, rows):
            programs.append(program_for(self, rows + earlier_rows))
            return programs[-1]

        monkeypatch.setattr(tiers.Compiler, "program_for", counted)
        options = dict(noise=case.noise(), inputs=case.series(), seed=case.seed)
        made = eo.survey(model, case.timepts, case.initial, **options)
        return pd.concat([made.states, made.counts], axis=1), sum(map(bool, programs))

    (first, few), (repeated, many) = run(0), run(10**9)
    assert few < many
    pd.testing.assert_frame_equal(repeated, first, check_exact=True)


# Count files

LABELS = [["1.1", "1.10"], ["01", "1"], ["1.1", "1.10", "01", "1", "=1+1"]]
DATES = [("Start date", "End date"), ("set_date", "check_date"), ("Date in", "Date out")]


@cases(3, excludes="long_series")
def test_each_count_of_a_file_keeps_its_row_and_its_label(case, tmp_path):
    """Each trap has a survey of the case. It is set at the case's times, for a few days."""
    random, case = generator(case), case.distinct()
    labels, (start, end) = LABELS[case.seed % 3], DATES[random.integers(3)]
    paths = reference.simulate(case, len(labels), random)
    days = np.round(20 * (case.timepts - case.timepts[0])).repeat(len(labels))
    set_on = pd.Timestamp("2024-02-20") + pd.to_timedelta(days, "D")
    emptied = set_on + pd.to_timedelta(random.integers(1, 30, len(days)), "D")
    table = pd.DataFrame({"trap": labels * len(case.times)})
    for heading, dates in [(start, set_on), (end, emptied)]:
        table[heading] = dates
        table[re.sub("(?i)date", "time", heading)] = random.choice(["08:30", "17:00"], len(days))
    for name in case.outputs:
        counts = reference.count(case, paths[name], random).round(2).ravel()
        table[name] = np.where(random.random(len(days)) < 0.1, np.nan, counts)
    table.sample(frac=1, random_state=random).to_csv(tmp_path / "counts.csv", index=False)

    def records(frame, times):
        rows = frame[["trap", *case.outputs]].astype(object).fillna("").to_numpy().tolist()
        return sorted(zip(map(float, times), map(repr, rows), strict=True))

    for time in (start, end):
        with recorded():  # the rows are out of order, and may share a time
            found = eo.read_counts(tmp_path / "counts.csv", time, time_unit="day")
        elapsed = (table[time] - table[time].min()).dt.days
        assert records(found, found.index) == records(table, elapsed)
