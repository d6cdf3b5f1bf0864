import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ecoobs as eo

RATES = {
    "grass": "grass*(r - grass/G - 0.5*hare/H)/T",
    "hare": "hare*(grass/G - 0.3 - 0.4*lynx/L)/T",
    "lynx": "lynx*(0.5*hare/H - 0.2 - 0.1*lynx/L)/T",
}
UNITS = {"grass": "G", "hare": "H", "lynx": "L"}


def chain(order, **units):
    model = eo.Model.from_equations({name: RATES[name] for name in order}, {"r": 1, **units})
    return model.observe("hare").disturb(r=eo.Ramp())


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    order=st.permutations(list(RATES)),
    decades=st.tuples(*[st.integers(-7, 12)] * 3),
    year=st.sampled_from([1 / 365, 1, 365]),
    scale=st.sampled_from(["log", "sqrt", "linear"]),
)
def test_an_estimate_does_not_change_with_units_or_order(order, decades, year, scale):
    plain = chain(RATES, G=1, H=1, L=1, T=1)
    made = eo.survey(plain, range(15), [0.8, 0.5, 1, 0, 0], noise=eo.Noise(0.02, 0.05), missing=0.2)
    expected = eo.estimate(plain, made.counts, noise=eo.Noise(0.02, 0.03, scale))

    unit = dict(zip(RATES, 10.0 ** np.array(decades), strict=True))
    plant = chain(order, T=year, **{UNITS[name]: value for name, value in unit.items()})
    power = {"log": 0, "sqrt": 0.5, "linear": 1}[scale]
    process = {name: 0.02 * value**power / year**0.5 for name, value in unit.items()}
    counts = (made.counts * unit["hare"]).set_axis(made.counts.index * year)
    found = eo.estimate(plant, counts, noise=eo.Noise(process, 0.03 * unit["hare"] ** power, scale))

    for table in ("states", "upper"):
        back = getattr(found, table)[list(unit)] / list(unit.values())
        assert_allclose(back, getattr(expected, table)[list(unit)], rtol=1e-4)
    assert_allclose(found.parameters_upper, expected.parameters_upper, rtol=1e-4)
