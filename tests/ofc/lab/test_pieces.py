"""The solver, on utilities with straight pieces."""

import random

import numpy as np
import pytest
from scipy.optimize import linprog

from ofc import lab
from tests.support.documents import PACKET_BITS, flow, line

VIDEO = {"utility": "piecewise", "points": [["100pps", 300], ["300pps", 400]]}


def solved(*capacities, flows):
    links = [f"{capacity}pps" for capacity in capacities]
    control = {"algorithm": "count", "unit": "1pps"}
    (optimum,) = lab.solve(lab.parse(line(*links, duration=1, flows=flows, control=control)))
    return optimum, [rate_bps / PACKET_BITS for rate_bps in optimum.rates_bps.values()]


@pytest.mark.parametrize(
    ("flows", "expected", "price"),
    [
        ([VIDEO], [300], 0),
        ([VIDEO, {"weight": 300}], [100, 300], 1),
        ([VIDEO, {"weight": 100}], [200, 200], 0.5),
        ([VIDEO | {"min_rate": "150pps"}, {"utility": "linear"}], [150, 250], 1),
        ([VIDEO | {"min_rate": "350pps"}, {"utility": "linear"}], [350, 50], 1),
        ([{"utility": "linear", "weight": 1.0001}, {"utility": "linear"}], [400, 0], 1.0001),
        ([{"utility": "linear", "weight": 1e6}, {"weight": 1e3}], [399.999, 0.001], 1e6),
    ],
)
def test_on_one_link(flows, expected, price):
    optimum, rates = solved(400, flows=[flow("ab", **keys) for keys in flows])
    assert rates == pytest.approx(expected)
    assert optimum.link_prices["a>b"] == pytest.approx(price)
    assert not optimum.shared_rates


def test_a_tie_is_shared_evenly_and_said_to_be_one():
    optimum, rates = solved(400, flows=[flow("ab", utility="linear")] * 2)
    assert rates == pytest.approx([200, 200])
    assert optimum.shared_rates == {"flow1", "flow2"}


@pytest.mark.parametrize("seed", range(4))
def test_the_total_utility_is_that_of_a_linear_program(seed):
    rng = random.Random(seed)
    capacities = [rng.choice([10, 300, 5000]) for _ in range(4)]
    flows, curves, columns, slopes, lengths = [], [], [], [], []
    for _ in range(8):
        first, last = sorted(rng.sample(range(5), 2))
        steep = sorted((rng.randint(1, 9) for _ in range(3)), reverse=True)
        long = [rng.choice([5, 100, 900]) for _ in steep]
        ends, worths = np.cumsum([0, *long]), np.cumsum([0, *np.multiply(steep, long)])
        points = [[f"{end}pps", int(worth)] for end, worth in zip(ends, worths, strict=True)]
        flows.append(flow("abcde"[first] + "abcde"[last], utility="piecewise", points=points))
        curves.append((ends, worths))
        columns += [[first <= link < last for link in range(4)]] * 3
        slopes, lengths = slopes + steep, lengths + long
    best = linprog(
        -np.array(slopes), np.array(columns).T, capacities, bounds=[(0, n) for n in lengths]
    )
    _, rates = solved(*capacities, flows=flows)
    total = sum(np.interp(rate, *curve) for rate, curve in zip(rates, curves, strict=True))
    assert total == pytest.approx(-best.fun)
