import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.filters.kalman.method import KalmanMethod
from ecoobs.statespace.parameters.unknowns import Unknowns
from ecoobs.statespace.setup import Setup


def likelihood_of(model, counts, names, noise, initial=None, initial_sd=None, method="ekf"):
    setup = Setup.of(model, counts, noise, initial, initial_sd)
    unknowns = Unknowns.of(setup, names, {"process": True, "measurement": True})
    return KalmanMethod(method).likelihood(setup, unknowns, halvings=1)


def assert_gradient_is_exact(likelihood):
    theta = 1.1 * likelihood.unknowns.start
    steps = 1e-5 * np.diag(theta)
    rises = likelihood.values(theta + steps) - likelihood.values(theta - steps)
    value, gradient = likelihood.value_and_gradient(theta)
    assert value == pytest.approx(likelihood.values(theta[None])[0], rel=1e-12)
    assert_allclose(gradient * theta, rises / 2e-5, rtol=2e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("scale", ["log", "sqrt", "linear"])
def test_the_gradient_is_exact(cycle, made, method, scale):
    model, noise = cycle.observe("hare").disturb(a=eo.Constant()), eo.Noise(0.2, 0.5, scale)
    counts = made.counts[:8].mask(made.counts > 60)
    assert_gradient_is_exact(
        likelihood_of(model, counts, list("abc"), noise, {"hare": "40*c"}, {"hare": 0.3}, method)
    )


@pytest.mark.parametrize(
    "error",
    [eo.Poisson(), eo.NegativeBinomial(4), eo.NegativeBinomial("20*s"), eo.LogNormal(0.3, below=4),
     eo.LogNormal("sqrt(se^2 + s^2)", below=1), eo.Normal("se*s*10")],
    ids=str,
)  # fmt: skip
def test_the_gradient_is_exact_for_each_counting_error(error):
    model = eo.Model.from_equations({"N": "N*exp(r*(1 - N/K))"}, dict(r=0.6, K=4, s=0.2), dt=1)
    counts = eo.survey(model, range(15), [2], noise=eo.Noise(0.3, eo.Poisson())).counts
    counts["se"] = np.linspace(0.2, 0.6, 15)
    assert (counts["N"] == 0).any()
    assert_gradient_is_exact(likelihood_of(model, counts, list("rKs"), eo.Noise("s + se/5", error)))


@pytest.mark.parametrize("term", ["q*E^b", "sqrt(q*b*E)", "q*E^b/(1 + E^b)", "q*(E*N/500)^b"])
def test_the_gradient_is_exact_with_zeros_in_the_inputs(term):
    text = f"N*exp(r*(1 - N/500) - {term})"
    model = eo.Model.from_equations({"N": text}, dict(r=0.5, q=0.1, b=0.8), ["E"], dt=1)
    noise, effort = eo.Noise(0.05, 0.1), np.arange(12) % 3
    counts = eo.survey(model, range(12), [400], noise=noise, inputs={"E": effort}).counts
    assert_gradient_is_exact(likelihood_of(model, counts, list("rqb"), noise))


def test_the_time_of_a_switch_has_a_gradient():
    model = eo.Model.from_equations({"N": "N*where(t < tau, a, b)"}, dict(tau=4.1, a=0.1, b=-0.2))
    counts = eo.survey(model, range(12), [100], noise=(noise := eo.Noise(0.02, 0.05))).counts
    assert_gradient_is_exact(likelihood_of(model, counts, ["tau", "a", "b"], noise, [100]))


def test_a_middle_sized_model_has_the_filters_likelihood():
    texts = {f"x{i}": f"x{i}*exp(r*(1 - x{i}/9) - 0.01*x{(i + 1) % 12})" for i in range(12)}
    model = eo.Model.from_equations(texts, {"r": 0.5}, dt=1).observe("x0", "x5")
    counts = eo.survey(model, range(10), [5] * 12, noise=(noise := eo.Noise(0.1, 0.1))).counts
    likelihood = pickle.loads(pickle.dumps(likelihood_of(model, counts, ["r"], noise)))
    assert_gradient_is_exact(likelihood)
    smoothed = likelihood.smoothed(likelihood.models.batch(likelihood.unknowns.start[None]), 0)
    assert likelihood.value(likelihood.unknowns.start) == pytest.approx(smoothed.loglik)


def test_the_start_follows_the_equilibrium_far_from_the_given_parameters(cycle, made, noise):
    models = likelihood_of(cycle, made.counts, ["a", "d"], noise).models
    thetas = models.unknowns.start * np.exp(3 * np.random.default_rng(0).normal(size=(50, 6)))
    b, c = cycle.params["b"], cycle.params["c"]
    expected = np.column_stack([c / thetas[:, 1], thetas[:, 0] / b])
    assert_allclose(np.exp(models.batch(thetas).prior[:, :2]), expected, rtol=1e-8)
