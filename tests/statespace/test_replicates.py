"""Splitting a table into series, and their joint likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ecoobs as eo
from ecoobs.errors import ArgumentError
from ecoobs.filters.base import JointLikelihood
from ecoobs.filters.kalman.method import KalmanMethod
from ecoobs.filters.particle.method import ParticleMethod
from ecoobs.statespace.parameters.replicates import JointUnknowns, Replicates, for_each, split
from ecoobs.statespace.parameters.unknowns import Unknowns

MODEL = eo.Model.from_equations({"N": "N*(K/N)^r"}, {"r": 0.4, "K": 100}, dt=1)
NOISE = eo.Noise(0.1, 0.15)
SITES = {
    site: eo.survey(MODEL.with_params(K=K), np.arange(n), [K / 2], noise=NOISE, seed=n).counts
    for site, K, n in [("north", 100, 12), ("south", 300, 9)]
}
LEVELS = pd.concat(SITES, names=["site", "time"])
COLUMN = LEVELS.reset_index("site")


@pytest.mark.parametrize("data", [LEVELS, LEVELS.swaplevel(), COLUMN.sort_index(kind="stable")])
def test_the_joint_likelihood_is_the_sum_of_each_sites_own(data):
    starts = {"north": [50], "south": {"N": 150}}
    replicates = Replicates.of(MODEL, data, "Site", NOISE, starts, 0.1)
    each = Unknowns.of(replicates.fullest, ["r", "K"], {"process": True})
    unknowns = JointUnknowns.of(replicates, each, ["K"])
    assert unknowns.labels == ["r", "K[north]", "K[south]", "process noise of N"]

    theta = np.array([0.5, 90, 320, 0.2])
    likelihood = pickle.loads(pickle.dumps(JointLikelihood(unknowns, KalmanMethod("ekf"))))
    expected = sum(
        eo.estimate(
            MODEL.with_params(r=0.5, K=K),
            SITES[site],
            noise=eo.Noise(0.2, 0.15),
            initial=starts[site],
            initial_sd=0.1,
        ).loglik
        for site, K in [("north", 90), ("south", 320)]
    )
    value, gradient = likelihood.value_and_gradient(theta)
    assert value == pytest.approx(expected)
    steps = 1e-6 * np.diag(theta)
    differences = likelihood.values(theta + steps) - likelihood.values(theta - steps)
    assert gradient == pytest.approx(differences / steps.diagonal() / 2, rel=1e-5)
    particles = JointLikelihood(unknowns, ParticleMethod(5000))
    assert particles.values(theta[None], np.random.default_rng(0)) == pytest.approx(value, abs=0.3)


@pytest.mark.parametrize(
    "initial",
    [
        {"south": [150]},
        {"N": {"south": 150}},
        pd.DataFrame({"N": [np.nan, 150]}, ["north", "south"]),
    ],
)
def test_a_site_without_its_own_start_keeps_the_default(initial):
    replicates = Replicates.of(MODEL, COLUMN, "site", NOISE, initial, None)
    assert [each.initial.state.x[0] for each in replicates.setups] == pytest.approx([100, 150])


def test_a_zero_at_one_site_sets_the_scale_of_all():
    data = COLUMN.copy()
    data.iloc[-1, -1] = 0
    setups = Replicates.of(MODEL, data, "site", None, None, None).setups
    assert [each.noise.scale for each in setups] == ["sqrt", "sqrt"]
    with pytest.raises(ArgumentError, match="For site south: The count of N"):
        Replicates.of(MODEL, data, "site", NOISE, None, None)


@pytest.mark.parametrize(
    ("data", "by", "initial", "message"),
    [
        (COLUMN, "sight", None, "Did you mean 'site'"),
        (LEVELS, None, None, "tells the series apart, with by="),
        (COLUMN, "time", None, "The index must be the time"),
        (COLUMN.replace("south", None), "site", None, "time 0 has no site"),
        (COLUMN, "site", {"north": [1], "suoth": [2]}, "Did you mean 'south'"),
    ],
)
def test_refusals(data, by, initial, message):
    with pytest.raises(ArgumentError, match=message):
        Replicates.of(MODEL, data, by, NOISE, initial, None)


@pytest.mark.parametrize("other", ["NORTH", "north ", "nor th", "north."])
def test_labels_that_look_alike_are_kept_apart_aloud(other):
    with pytest.warns(eo.EcoobsWarning, match=f"site '{other}' was kept apart from 'north'"):
        assert list(split(COLUMN.replace("south", other), "site")[1]) == ["north", other]


@pytest.mark.parametrize(
    ("labels", "key"),
    [
        ([1.0, 2.0], 1),
        ([1.0, 2.0], "1"),
        (["01", "02"], 1),
        (["1", "01"], 1),
        (["1.10", "1.1"], "1.10"),
    ],
)
def test_a_start_finds_its_site_by_number_or_by_text(labels, key):
    first, second = labels
    assert for_each({key: [5]}, labels, MODEL, "initial") == {first: [5], second: None}
    assert for_each({"N": {key: 5}}, labels, MODEL, "initial") == {first: {"N": 5}, second: {}}


def test_a_start_is_not_given_to_a_site_that_is_spelt_otherwise():
    with pytest.raises(ArgumentError, match="Unknown series '1.10'"):
        for_each({"N": {"1.10": 5}}, ["1.1", "1.2"], MODEL, "initial")
