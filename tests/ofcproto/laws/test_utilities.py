import math

import pytest

from ofcproto.laws.utilities import Preference

DEFINITIONS = [
    (Preference("log", 3), lambda x: 3 * math.log(x)),
    (Preference("log1p", 3), lambda x: 3 * math.log(1 + x)),
    (Preference("alpha", 3, 0.5), lambda x: 3 * x**0.5 / 0.5),
    (Preference("alpha", 3, 4), lambda x: 3 * x**-3 / -3),
    (Preference("quadratic", 3, max_rate_bps=50), lambda x: -3 * (50 - x) ** 2 / 2),
]


@pytest.mark.parametrize(("preference", "definition"), DEFINITIONS)
@pytest.mark.parametrize("rate", [0.2, 7.0])
def test_each_utility_agrees_with_its_definition(preference, definition, rate):
    utility = preference.demand(1).utility
    price = utility.marginal(rate)
    assert price == pytest.approx((definition(rate + 1e-6) - definition(rate - 1e-6)) / 2e-6)
    assert utility.rate_at(price) == pytest.approx(rate)
    amplitude, scale, exponent = utility.curve(rate)
    for rise in (-0.5 * price, 0.1 * price, 30 * price):
        predicted = rate + amplitude * ((1 + rise / scale) ** -exponent - 1)
        assert predicted == pytest.approx(utility.rate_at(price + rise))


@pytest.mark.parametrize("utility", ["log", "log1p", "quadratic"])
def test_demand_stays_in_its_range_at_any_price(utility):
    demand = Preference(utility, min_rate_bps=2, max_rate_bps=9).demand(1)
    assert [demand.rate_at(price) for price in (0, 5e-324, 3e38)] == [9, 9, 2]
