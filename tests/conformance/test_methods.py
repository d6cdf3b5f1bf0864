"""Every method agrees with the reference on random models, or says why it cannot.

`ECOOBS_CASES=300 pytest tests/conformance` runs more cases. A failure prints a program that
repeats it, and whose case can be cut down by hand.
"""

from collections import Counter
from functools import lru_cache

import pytest

from tests.conformance import checks, grammar, size

PROGRAM = """
from tests.conformance.case import Case
from tests.conformance.checks import Subject, run

case = {case!r}
run(Subject(case), {name!r})
"""


def pairs():
    for seed in size.SEEDS:
        for name, (_, applies) in checks.CHECKS.items():
            if applies(grammar.generate(seed)):
                # With `--dist loadgroup`, one process builds the model for all of its checks.
                group = pytest.mark.xdist_group(f"case{seed}")
                yield pytest.param(seed, name, id=f"{seed}-{name}", marks=group)


@lru_cache(1)
def subject(seed):
    return checks.Subject(grammar.generate(seed))


@pytest.fixture(scope="module")
def outcomes():
    """A method cannot pass by declining: it must be compared on most of the cases."""
    tally = Counter()
    yield tally
    for name in checks.CHECKS:
        compared, declined = tally[name, True], tally[name, False]
        if compared + declined >= 15:
            assert compared > declined, f"{name} declined {declined} of {compared + declined} cases"
    declined = sum(n for (_, compared), n in tally.items() if not compared)
    assert tally.total() < 60 or declined < tally.total() / 3


@pytest.mark.parametrize(("seed", "name"), list(pairs()))
def test_agrees_with_the_reference(seed, name, outcomes):
    try:
        outcomes[name, checks.run(subject(seed), name) is None] += 1
    except Exception as error:
        error.add_note(PROGRAM.format(case=grammar.generate(seed), name=name))
        raise


def test_the_default_cases_cover_every_feature_and_check():
    cases = [grammar.generate(seed) for seed in range(size.DEFAULT)]
    assert {name for case in cases for name in case.features} == set(grammar.FEATURES)
    for name, (_, applies) in checks.CHECKS.items():
        assert any(map(applies, cases)), name


def test_a_printed_case_is_a_program():
    for case in map(grammar.generate, range(size.DEFAULT)):
        names = {}
        exec(PROGRAM.format(case=case, name="survey").replace("\nrun(", "\n("), names)
        assert names["case"] == case


def test_a_refusal_must_name_a_feature_that_the_case_has():
    harvested, message = grammar.generate(0), "A falls to zero."
    assert grammar.excused(harvested, "forecast_ekf", message)
    assert not grammar.excused(harvested, "trials", message)
    assert not grammar.excused(harvested, "forecast_ekf", "It failed.")
    assert not grammar.excused(grammar.generate(14), "forecast_ekf", message)
