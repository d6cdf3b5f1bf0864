"""`infer` and `misfit` keep their promises over many surveys that the reference made up."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ecoobs as eo
from tests.conformance import reference, size
from tests.conformance.case import Case

ALPHA = 1e-5  # for each of about 50 tests of a hypothesis


def gompertz(rows, **options):
    equation = "A*exp(a - b*log(A/100))"
    start = {"A": 100}, {"A": 0.2}
    case = Case({"A": equation}, list(range(rows)), *start, {"A": 0.2}, dt=1, ahead=0)
    return replace(case, **{"params": {"a": 0, "b": 0.4}} | options)


def surveys(case, number, random):
    paths = reference.simulate(case, number, random)
    for truth, counts in zip(
        paths["A"].T, reference.count(case, paths["y"], random).T, strict=True
    ):
        yield truth, case.table({("y", k): y for k, y in enumerate(counts) if k not in case.gaps})


PRIORS = {"a": stats.norm(0, 0.1), "b": stats.lognorm(0.4, scale=0.4)}
PRIORS["s"] = stats.lognorm(0.5, scale=0.2)
PARAMS = {"a": 0, "b": 0.4, "s": 0.2}
INFERRED = {
    "map": (gompertz(12, params=PARAMS, error_level="s", gaps=[5]), "ekf"),
    "flow": (
        replace(
            gompertz(8, params=PARAMS, dt=0, process={"A": "s"}),
            equations={"A": "A*(a - b*log(A/100))"},
            times=[-1, -0.5, 0.3, 1, 1, 2.5, 3, 4],
            pulses=[dict(changes={"A": "0.7*A"}, every=1, first=0)],
        ),
        "ekf",
    ),
    "small counts": (
        gompertz(6, params=PARAMS, process={"A": "s"}, error="Poisson", outputs={"y": "A/30"}),
        "particle",
    ),
}


@pytest.mark.parametrize("name", INFERRED)
def test_infer_by_simulation_based_calibration(name):
    """The truth's rank among the draws is uniform."""
    (case, method), random = INFERRED[name], np.random.default_rng(0)
    model, ranks, inside = case.model(), [], []
    options = dict(initial=case.initial, initial_sd=case.initial_sd, method=method, draws=200)
    repeats = 12 * size.EFFORT
    for seed in range(repeats):
        params = {n: prior.rvs(random_state=random) for n, prior in PRIORS.items()}
        ((truth, table),) = surveys(replace(case, params=params), 1, random)
        with warnings.catch_warnings():
            # Leaving out the surveys that are warned of would bias the ranks.
            warnings.simplefilter("ignore", eo.EcoobsWarning)
            found = eo.infer(model, table, PRIORS, case.noise(fixed=True), seed=seed, **options)
        draws = found.draws[list(PRIORS)]
        under = (draws < list(params.values())).sum().to_numpy()
        under = np.append(under, _closer_to_the_counts(case, table, params, draws))
        ranks.append((under + random.random(len(under))) / (len(draws) + 1))
        inside.append([(part["A"].to_numpy() > truth)[-3] for part in (found.lower, found.upper)])
    for scores in stats.norm.ppf(ranks).T:
        assert 2 * stats.norm.sf(abs(scores.sum()) / repeats**0.5) > ALPHA
        assert ALPHA / 2 < stats.chi2.cdf(scores @ scores, repeats) < 1 - ALPHA / 2
    covered = sum(over and not under for under, over in inside)
    assert stats.binomtest(int(covered), repeats, 0.95).pvalue > ALPHA


def _closer_to_the_counts(case, table, params, draws):
    """How many draws have an equilibrium nearer to the mean count than the true one is.

    Without a rank that reads the counts, draws from the prior would pass.
    """
    level = np.log((table["y"].mean() + 0.1) / reference.evaluate(case.outputs["y"], {"A": 100}))
    truth, drawn = (np.abs(p["a"] / p["b"] - level) for p in (params, draws))
    return np.sum(drawn < truth)


ERRORS = {
    "log": {},
    "square root": dict(scale="sqrt", process={"A": 0.5}, error_level=1),
    "Normal": dict(error="Normal", error_level=20),
    "LogNormal": dict(error="LogNormal", error_level=0.5),
    "detection limit": dict(error="LogNormal", error_level=0.5, below=100),
    "decline under a limit": dict(
        error="LogNormal", error_level=0.3, below=50, params={"a": -0.1, "b": 0}
    ),
    "extinction": dict(
        scale="sqrt", process={"A": 0.5}, error_level=0.5, equations={"A": "0.7*A*exp(a)"}
    ),
    "Poisson": dict(error="Poisson", outputs={"y": "A/20"}),
    "declining Poisson": dict(error="Poisson", params={"a": -0.25, "b": 0}),
    "NegativeBinomial(1)": dict(error="NegativeBinomial", error_level=1),
    "NegativeBinomial(10)": dict(error="NegativeBinomial", error_level=10, outputs={"y": "A/30"}),
}


@pytest.mark.parametrize("name", ERRORS)
def test_misfit_seldom_accuses_the_true_model(name):
    """The promise is about once in a hundred, which is taken to mean at most twice."""
    case, repeats = gompertz(40, **ERRORS[name]), 150 * size.EFFORT
    model, options = case.model(), dict(initial=case.initial, initial_sd=case.initial_sd)
    accused = sum(
        bool(eo.estimate(model, table, noise=case.noise(), smooth=False, **options).misfit)
        for _, table in surveys(case, repeats, np.random.default_rng(0))
    )
    assert accused <= stats.binom.isf(ALPHA, repeats, 0.02), f"{accused} of {repeats} accused"


@pytest.mark.parametrize("name", ERRORS)
def test_misfit_accuses_a_model_that_is_far_off(name):
    case = gompertz(40, **ERRORS[name])
    wrong = case.model().with_params(a=case.params["a"] - 1)
    options = dict(noise=case.noise(), initial=case.initial, initial_sd=case.initial_sd)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eo.EcoobsWarning)  # the filter may lose track
        for _, table in surveys(case, 2, np.random.default_rng(0)):
            assert eo.estimate(wrong, table, **options).misfit
