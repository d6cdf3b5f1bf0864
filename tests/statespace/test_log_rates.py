import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecoobs as eo
from ecoobs.graph.frontend.lowering import lower
from ecoobs.statespace.log_rates import in_logarithms


def flow(rate):
    model = eo.Model.from_equations({"N": rate, "x": "N - x"}, {"K": 3})
    return model, in_logarithms(lower(model).graph, ("log", "linear"))


@pytest.mark.parametrize(
    "rate", ["N*(1 - N/K)", "N - N^2/K", "-x*N/(1 + N) + 2*N", "-N*log(N/K) + log(N)*N", "0"]
)
def test_the_rate_per_head_is_the_rate_of_the_logarithm(rate):
    model, graph = flow(rate)
    (found,) = graph.update(0, [np.log(7), 2], [], [3])
    assert_allclose(found * [7, 1], model.dynamics(0, [7, 2], []), atol=1e-14)


@pytest.mark.parametrize("rate", ["K - N", "x/N", "N*x - x"])
def test_a_rate_with_an_inflow_is_left_alone(rate):
    assert flow(rate)[1] is None
