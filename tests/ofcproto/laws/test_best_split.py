import math
import random

import pytest

from ofcproto.laws.best_split import split

MARGINALS = {
    "log": lambda x: 5 / x if x else math.inf,
    "log1p": lambda x: 5 / (1 + x),
    "quadratic": lambda x: 8 - x,
    "linear": lambda x: 3.0,
    "piecewise": lambda x: 9.0 if x < 2 else 2.0 if x < 5 else 0.0,
}


@pytest.mark.parametrize("name", MARGINALS)
@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
def test_the_answer_meets_the_optimality_conditions(name, scale):
    rng, marginal = random.Random(name), MARGINALS[name]
    for _ in range(300):
        paths = range(rng.randint(1, 6))
        prices = [rng.choice([0, 1, rng.uniform(0, 10)]) for _ in paths]
        anchors = [rng.choice([0, rng.uniform(0, 5)]) for _ in paths]
        stiffness, low = 10 ** rng.uniform(-2, 2), rng.choice([0, rng.uniform(0, 4)])
        high = low + rng.choice([0, rng.uniform(0, 6), math.inf])
        scaled = split(
            lambda x: marginal(x / scale),
            prices,
            [anchor * scale for anchor in anchors],
            stiffness / scale,
            low * scale,
            high * scale,
        )
        rates = [rate / scale for rate in scaled]
        total = sum(rates)
        assert min(rates) >= 0
        assert low - 1e-9 <= total <= high + 1e-9
        costs = [q + stiffness * (x - y) for q, x, y in zip(prices, rates, anchors, strict=True)]
        # No move between paths gains, and neither does sending more or less.
        assert all(
            cost < min(costs) + 1e-7 for cost, x in zip(costs, rates, strict=True) if x > 1e-9
        )
        assert total > high - 1e-9 or marginal(total + 1e-9) < min(costs) + 1e-6
        assert total < low + 1e-9 or marginal(total - 1e-9) > min(costs) - 1e-6


def test_the_papers_optimum_is_a_fixed_point():
    rates = [10, 2.9412]
    assert split(lambda x: 5.5 / x if x else math.inf, [0.425, 0.425], rates, 1) == pytest.approx(
        rates, rel=1e-4
    )


def test_with_no_stiffness_the_cheapest_path_takes_all():
    log = MARGINALS["log"]
    assert split(log, [1.001, 1, 2], [9, 0, 0], 0) == pytest.approx([0, 5, 0])
    assert split(log, [1, 1.001, 2], [0, 9, 0], 0, high=3) == [3, 0, 0]
    assert split(MARGINALS["linear"], [4, 5], [1, 1], 0, low=0.5, high=3) == [0.5, 0]
