import numpy as np
import pytest

from ecoobs.graph.jit.resampling import ancestors


@pytest.mark.parametrize("compiler", ["", "none"])
def test_each_place_is_drawn_by_the_systematic_rule(compiler, monkeypatch):
    monkeypatch.setenv("ECOOBS_CC", compiler)
    random = np.random.default_rng(0)
    weights = random.lognormal(0, 3, (7, 50)) * (random.random((7, 50)) < 0.7)
    totals, offsets = weights.sum(axis=1), random.random(7)
    expected = [
        50 * run
        + (own.cumsum() / totals[run]).searchsorted((np.arange(50) + 1 - offsets[run]) / 50)
        for run, own in enumerate(weights)
    ]
    found = ancestors(weights, 50 / totals, offsets + 50 * np.arange(7))
    assert np.array_equal(found, np.concatenate(expected))
