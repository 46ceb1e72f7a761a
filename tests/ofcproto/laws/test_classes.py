"""How one link is divided between classes."""

import math
import random

import pytest

from ofcproto.laws.classes import Claim, ClassRule, ClassTree, Entitlements, fill

ALL = math.inf


def rates(tree, capacity, **wants):
    return {name: share.rate for name, share in tree.divide(capacity, wants).items()}


def test_weights_and_a_maximum():
    tree = ClassTree({"gold": ClassRule(3), "bulk": ClassRule(1), "guest": ClassRule(50, 0, 2)})
    assert rates(tree, 12, gold=ALL, bulk=ALL, guest=ALL) == {"gold": 7.5, "bulk": 2.5, "guest": 2}
    assert rates(tree, 12, gold=1, bulk=ALL, guest=0.5) == {"gold": 1, "bulk": 10.5, "guest": 0.5}
    assert tree.entitlement(12, {"gold": 1, "bulk": ALL}, "gold") == 9
    assert tree.entitlement(12, {"gold": 1}, "guest") == 2


def test_a_parent_shares_its_rate_between_its_children_and_its_own_flows():
    rules = {"office": ClassRule(1, 0, 5), "other": ClassRule(1)}
    tree = ClassTree(
        rules | {"a": ClassRule(3, parent="office"), "b": ClassRule(1, 2, 9, "office")}
    )
    assert rates(tree, 8, a=ALL, office=ALL, other=ALL) == {"a": 3, "office": 1, "other": 4}
    assert rates(tree, 8, a=0.5, b=ALL, other=ALL) == {"a": 0.5, "b": 3.5, "other": 4}
    # A child's minimum holds even where its parent's weight would give less.
    assert rates(tree, 3, b=ALL, other=ALL) == pytest.approx({"b": 2, "other": 1})
    shares = tree.divide(100, {"a": ALL, "other": ALL})
    assert (shares["a"], shares["other"]) == ((5, "office"), (95, ""))


def test_minimums_that_do_not_fit_shrink_together_and_starve_nobody():
    tree = ClassTree({"a": ClassRule(1, 6), "b": ClassRule(1, 2), "c": ClassRule(1)})
    found = rates(tree, 4, a=ALL, b=ALL, c=ALL)
    assert found == pytest.approx({"a": 3, "b": 1, "c": 0}, abs=1e-5)
    assert found["c"] > 0


@pytest.mark.parametrize("decades", [1, 18])
def test_every_division_is_weighted_max_min(decades):
    rng = random.Random(decades)
    for _ in range(300):
        claims = []
        for _ in range(rng.randint(1, 8)):
            minimum = rng.choice([0, rng.uniform(0, 0.1)])
            maximum = rng.choice([ALL, minimum, minimum + rng.random()])
            claims.append(Claim(10 ** rng.uniform(-decades, decades), minimum, maximum))
        pairs = list(zip(claims, found := fill(1.0, claims), strict=True))
        assert sum(found) == pytest.approx(min(1, sum(claim.maximum for claim in claims)))
        assert all(claim.minimum <= rate <= claim.maximum for claim, rate in pairs)
        # Nobody who could give has more for its weight than somebody who would take.
        givers = [rate / claim.weight for claim, rate in pairs if rate > claim.minimum]
        takers = [rate / claim.weight for claim, rate in pairs if rate < claim.maximum]
        assert max(givers, default=0) <= min(takers, default=ALL) * (1 + 1e-9)


@pytest.mark.parametrize("decades", [1, 18])
def test_entitlements_are_what_a_division_for_each_class_would_give(decades):
    rng = random.Random(decades)
    for _ in range(300):
        rules = {}
        for name in "abcdefghi"[: rng.randint(1, 9)]:
            minimum, maximum = (
                rng.choice([0, 0, rng.random()]),
                rng.choice([ALL, ALL, rng.random()]),
            )
            weight, parent = 10 ** rng.uniform(-decades, decades), rng.choice(["", "", *rules])
            rules[name] = ClassRule(weight, min(minimum, maximum), maximum, parent)
        tree, capacity = ClassTree(rules), rng.choice([0.3, 1, 5])
        wants = {k: rng.choice([0, ALL, rng.random()]) for k in rules if rng.random() < 0.7}
        found = Entitlements(tree, capacity, wants)
        for name in rules:
            expected = tree.entitlement(capacity, wants, name)
            unreserved = 1e-7 * capacity * (len(tree.lineage[name]) + 1)
            assert found[name] == pytest.approx(expected, rel=1e-9, abs=unreserved)
