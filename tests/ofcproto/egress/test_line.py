"""An uplink of 12 Mbit/s takes from the trees of faster links."""

import math
import random

import pytest

from ofcproto.egress.line import LineQueue
from tests.support.queues import BURST_PACKETS, LINK_PPS, Node


def node_with(*flows, links=("100M",) * 3):
    """Each flow is a class, a declared rate and a link."""
    node = Node(links=links, uplink="12M")
    for circuit, flow in enumerate(flows):
        node.declare(circuit, *flow)
    node.update()
    return node


def test_high_on_one_link_goes_ahead_of_low_on_another():
    node = node_with(("high", 1e6, 0), ("low", 1e6, 1))
    node.offer(1, 1000)
    node.run(0.1)
    before = len(node.sent)
    node.offer(0, 50)
    node.run(0.1)
    assert [circuit for circuit, _ in node.sent[before : before + 51]] == [0] * 50 + [1]


@pytest.mark.parametrize("seed", range(5))
def test_classes_share_the_uplink_and_their_flows_share_across_links(seed):
    rng = random.Random(seed)
    names = ["office", "default"] * 3
    flows = [(name, rng.uniform(2e6, 6e6), rng.randrange(3)) for name in names]
    node = node_with(*flows)
    for circuit in range(len(flows)):
        node.offer(circuit, 1000)
    packets = {"office": 0.2 * LINK_PPS, "default": 0.1 * LINK_PPS}
    expected = {
        circuit: packets[name] * rate_bps / sum(flow[1] for flow in flows if flow[0] == name)
        for circuit, (name, rate_bps, _) in enumerate(flows)
    }
    assert node.run(0.3) == pytest.approx(expected, abs=BURST_PACKETS)


def test_a_link_gains_no_turns_by_having_been_empty():
    node = node_with(("default", 3e6, 0), ("default", 3e6, 1), ("high", 1e6, 2))
    node.offer(1, 3000)
    for _ in range(20):
        node.offer(0, 3)
        while node.links[0].queue.backlog.size:
            node.run(0.001)
        node.links[0].queue.pull(node.now)
    node.offer(0, 1000)
    assert node.run(0.2) == pytest.approx({0: 300, 1: 300}, abs=BURST_PACKETS)


def test_a_link_whose_window_is_closed_holds_up_no_other_and_then_returns():
    node = node_with(("office", 6e6, 0), ("default", 6e6, 1))
    node.offer(1, 2000)
    node.links[0].allow(20)
    node.offer(0, 1000)
    assert node.run(0.1) == pytest.approx({0: 20, 1: 0.1 * LINK_PPS - 20}, abs=4)
    node.links[0].allow(math.inf)
    assert node.run(0.1) == pytest.approx({0: 200, 1: 100}, abs=4)


def test_a_slow_link_leaves_the_rest_of_its_share_to_the_others():
    node = node_with(("high", 2e6, 0), ("low", 1e7, 1), links=("2M", "100M"))
    node.offer(1, 2000)
    node.offer(0, 400)
    assert node.run(0.6) == pytest.approx({0: 0.1 * LINK_PPS, 1: 0.5 * LINK_PPS}, rel=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_nothing_is_stranded_while_windows_and_uplinks_come_and_go(seed):
    rng = random.Random(seed)
    node = node_with(*[(name, 1e6, k % 3) for k, name in enumerate(["high", "low", "mail"] * 2)])
    for _ in range(60):
        node.offer(rng.randrange(6), rng.randint(1, 30))
        link = rng.choice(node.links)
        link.uplink_queue = rng.choice([None, node.uplink_queue, node.uplink_queue])
        link.allow(rng.randrange(30))
        node.run(rng.uniform(0, 0.005))
    node.uplink_queue = LineQueue(node.uplink_queue.pricer, lambda: None)
    for link in node.links:
        link.uplink_queue = node.uplink_queue
        link.allow(math.inf)
    node.run(1)
    for circuit, count in node.offered.items():
        assert node.numbers(circuit) == list(range(count))
