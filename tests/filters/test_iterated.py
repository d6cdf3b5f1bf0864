import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import ecoobs as eo


def test_the_path_maximises_the_posterior():
    model = eo.Model.from_equations({"N": "N*exp(0.8*(1 - N/50))"}, dt=1).observe(y="N^2/(20 + N)")
    noise = eo.Noise(0.2, eo.Normal(2))
    counts = eo.survey(model, range(12), [5], noise=noise).counts

    def residuals(z):
        N = np.exp(z)
        steps = z[1:] - z[:-1] - 0.8 * (1 - N[:-1] / 50)
        return np.hstack([z[0] - np.log(50), steps / 0.2, (counts["y"] - N**2 / (20 + N)) / 2])

    best = optimize.least_squares(residuals, np.full(12, 3.0), xtol=1e-12, ftol=1e-12)
    found = eo.estimate(model, counts, "iterated", noise=noise, initial=[50], initial_sd=1)
    assert_allclose(np.log(found.states["N"]), best.x, atol=1e-4)
    sd = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    assert_allclose(np.log(found.upper / found.states)["N"], 1.959964 * sd, rtol=1e-3)


def test_it_covers_the_first_year_of_a_species_that_starts_far_off(cycle):
    plant, noise, random = cycle.observe("hare"), eo.Noise(0.02, 0.05), np.random.default_rng(0)
    covered = 0
    for seed in range(50):
        made = eo.survey(
            plant, range(20), [33, 20] * random.lognormal(size=2), noise=noise, seed=seed
        )
        found = eo.estimate(plant, made.counts, "iterated", noise=noise)
        covered += ((found.lower < made.states) & (made.states < found.upper))["lynx"].iloc[0]
    assert covered >= 43  # a true 95 % band falls short of that three times in a thousand


def test_it_cannot_filter(cycle, noise):
    with pytest.raises(eo.EcoobsError, match="uses the later counts too"):
        eo.estimate(cycle, pd.DataFrame({"hare": [1], "lynx": [1]}), "iterated", smooth=False)
