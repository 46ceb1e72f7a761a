"""The heap of deadlines agrees with a scan of them all."""

import math
import random

import pytest

from ofcproto.timers import Timers


class Item:
    deadline_s = math.inf


@pytest.mark.parametrize("seed", range(5))
def test_it_agrees_with_a_scan(seed):
    rng, timers, items, now = random.Random(seed), Timers(), [], 0.0
    for _ in range(2000):
        if len(items) < 20:
            items.append(Item())
        if len(items) > 1 and rng.random() < 0.02:
            timers.remove(items.pop(0))
        item = rng.choice(items)
        item.deadline_s = rng.choice([now + rng.randrange(9), math.inf, -math.inf])
        timers.touch(item)
        assert timers.deadline_s == min(each.deadline_s for each in items)
        if rng.random() < 0.3:
            now += 1
            due = timers.take_due(now)
            assert sorted(due, key=items.index) == [k for k in items if k.deadline_s <= now]
            for each in due[1:]:
                each.deadline_s = now + 5
