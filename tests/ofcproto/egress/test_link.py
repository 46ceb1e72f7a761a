"""One link's tree: who goes next, how much may wait, and what never waits."""

import math
import random
import sys

import pytest

from ofcproto.egress.flows import FlowQueue
from ofcproto.egress.link import LIGHT_SHARE, max_backlog_bytes
from tests.support.documents import PACKET_BITS, line, network
from tests.support.queues import BURST_PACKETS, LINK_PPS, SIZE, Node, train

SEEDS = range(5)


def test_one_class_alone_is_never_held():
    node = Node("low", "low")
    node.offer(0, 5000)
    assert len(node.sent) == 5000


def test_high_goes_ahead_of_what_low_has_waiting():
    node = Node("high", "low")
    node.offer(1, 1000)
    node.run(0.1)
    before = len(node.sent)
    node.offer(0, 50)
    node.run(0.1)
    assert [circuit for circuit, _ in node.sent[before : before + 51]] == [0] * 50 + [1]
    assert len(node.sent) == pytest.approx(0.2 * LINK_PPS + BURST_PACKETS, abs=4)


def test_new_data_does_not_put_off_what_waits_for_the_pacer():
    node = Node("high", "low", links=["1M"])
    node.offer(1, 10)
    due_s = node.queue.pacer.deadline_s
    node.run(due_s - 1e-5)
    node.offer(0, 1)
    assert node.queue.pacer.deadline_s == pytest.approx(due_s)


def test_what_a_light_class_leaves_goes_to_its_sibling():
    node = Node("calls", "mail", "default")
    node.offer(1, 2500)
    node.offer(2, 2500)
    for _ in range(250):
        node.offer(0, 1)
        node.run(0.004)
    assert node.counts() == pytest.approx({0: 250, 1: 1750, 2: 1000}, rel=0.05)


@pytest.mark.parametrize(
    ("names", "share"), [(("office", "default"), 1 / 3), (("default", "mail"), 2 / 3)]
)
def test_a_class_pays_for_its_control_packets(names, share):
    node = Node(*names)
    node.offer(0, 2500)
    node.offer(1, 2500)
    for _ in range(300):
        node.queue.charge(names[1], PACKET_BITS, node.now)
        node.run(0.003)
    sent = 0.9 * LINK_PPS
    assert node.counts() == pytest.approx({0: sent * (1 - share), 1: sent * share - 300}, abs=10)


def test_an_idle_class_runs_no_debt():
    node = Node("office", "default")
    node.offer(1, 4000)
    for _ in range(300):
        node.queue.charge("office", PACKET_BITS, node.now)
        node.run(0.001)
    node.offer(0, 1000)
    assert node.run(0.1) == pytest.approx({0: 200, 1: 100}, abs=4)


def test_a_class_that_leaves_the_file_still_gets_its_queue_sent():
    node = Node("calls", "default")
    node.offer(0, 100)
    node.offer(1, 100)
    node.queue.pricer.set_classes(network(line("12M")).class_tree)
    node.update()
    node.run(0.1)
    assert node.counts() == {0: 100, 1: 100}


def test_a_flow_that_changes_its_class_takes_its_backlog_along():
    node = Node("low", "default", "low")
    node.offer(1, 2000)
    node.offer(0, 200)
    node.declare(0, "high")
    node.update()
    node.offer(0, 1)
    assert set(node.queue.excess_bits) == {"high", "default"}
    node.run(0.1)
    assert node.numbers(0) == list(range(201))


@pytest.mark.parametrize("seed", SEEDS)
def test_nested_classes_get_their_shares(seed):
    rng, classes = random.Random(seed), {}
    for name in "abcdefg":
        parent = rng.choice(["", *classes])
        classes[name] = {"weight": rng.randint(1, 5)} | ({"parent": parent} if parent else {})
    names = rng.sample(sorted(classes), 5)
    node = Node(*names, classes=classes)
    for circuit in range(5):
        node.offer(circuit, 1100)
    tree = node.links[0].network.class_tree
    shares = tree.divide(0.3 * LINK_PPS, dict.fromkeys(names, math.inf))
    expected = {circuit: shares[name].rate for circuit, name in enumerate(names)}
    assert node.run(0.3) == pytest.approx(expected, abs=BURST_PACKETS)


@pytest.mark.parametrize("seed", SEEDS)
def test_flows_of_a_class_share_by_their_declared_rates(seed):
    rng, node = random.Random(seed), Node("high")
    rates_bps = {circuit: rng.uniform(2e5, 4e6) for circuit in range(1, 6)}
    for circuit, rate_bps in rates_bps.items():
        node.declare(circuit, "default", rate_bps)
    node.update()
    for circuit in rates_bps:
        node.offer(circuit, 1000)
    packets = 0.3 * LINK_PPS / sum(rates_bps.values())
    expected = {circuit: packets * rate_bps for circuit, rate_bps in rates_bps.items()}
    assert node.run(0.3) == pytest.approx(expected, abs=BURST_PACKETS)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_flow_that_was_idle_goes_next(seed):
    rng, node = random.Random(seed), Node(*["default"] * 4)
    link = node.links[0]
    link.allow(0)
    for bulk in (1, 2, 3):
        node.offer(bulk, 100)
    for _ in range(rng.randint(0, 90)):
        node.run(0.001)
        link.allow(1)
    node.offer(0, 1)
    node.run(0.001)
    link.allow(1)
    assert node.sent[-1] == (0, 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_each_flow_leaves_whole_in_order_and_within_the_links_rate_and_window(seed):
    rng, node = random.Random(seed), Node("high", "low", "low", "mail")
    link = node.links[0]
    link.allow(10)
    for _ in range(40):
        node.offer(rng.randrange(4), rng.randint(1, 60))
        node.run(rng.uniform(0, 0.01))
        assert len(node.sent) <= LINK_PPS * node.now + BURST_PACKETS
        assert link.sent_bits <= link.congestion.window.limit_bits
        link.allow(rng.randrange(40))
    link.allow(math.inf)
    node.run(1)
    assert (node.queue.backlog.size, node.queue.backlog.fifos) == (0, {})
    for circuit, count in node.offered.items():
        assert node.numbers(circuit) == list(range(count))


@pytest.mark.parametrize("names", [("high", "low"), ("low", "high"), ("default", "default")])
def test_only_the_longest_queue_loses_packets(names):
    node = Node(*names, links=["2M"])
    node.links[0].allow(0)
    node.offer(1, 100)
    node.offer(0, 1200)
    backlog = node.queue.backlog
    assert backlog.size == pytest.approx(7 / 8 * 2 * 500 * SIZE, abs=SIZE)
    node.links[0].allow(math.inf)
    node.run(2)
    assert node.numbers(1) == list(range(100))
    assert node.numbers(0) == list(range(backlog.dropped, 1200))


def test_a_full_queue_of_many_short_ones_frees_room_for_many_packets_at_once():
    node = Node(*["default"] * 1001, links=["2M"])
    node.links[0].allow(0)
    for circuit in range(1001):
        node.offer(circuit, 1)
    assert (node.queue.backlog.size, node.queue.backlog.dropped) == (875 * SIZE, 126)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_backlog_is_bounded_and_every_packet_is_accounted_for(seed):
    rng, node = random.Random(seed), Node("high", "low", "low", "mail", links=["1M"])
    backlog = node.queue.backlog
    for _ in range(50):
        node.offer(rng.randrange(4), rng.randint(1, 200))
        node.run(rng.uniform(0, 0.05))
        assert sum(backlog.by_class.values()) == backlog.size <= max_backlog_bytes(1e6)
        assert len(node.sent) + backlog.size / SIZE + backlog.dropped == node.offered.total()
    assert backlog.dropped


@pytest.mark.parametrize("rate_pps", [100, 500, 2000])
def test_light_traffic_passes_a_closed_window_up_to_a_third_of_its_share(rate_pps):
    node = Node("office")
    node.declare(1, "default", 1e5, is_light=True)
    node.update()
    node.links[0].allow(0)
    node.offer(0, 100)
    for _ in range(rate_pps):
        node.offer(1, 1)
        node.run(1 / rate_pps)
    allowed_pps = LIGHT_SHARE * 3000 / 3
    if rate_pps < allowed_pps:
        assert node.counts() == {1: rate_pps}
    else:
        assert 0 < len(node.sent) <= 1.05 * allowed_pps
    assert node.numbers(1) == list(range(len(node.sent)))


def test_light_traffic_that_has_had_to_wait_is_light_again_afterwards():
    node = Node("default")
    node.declare(1, "default", 1e5, is_light=True)
    node.links[0].allow(0)
    node.offer(1, 40)
    node.offer(0, 3000)
    node.links[0].allow(math.inf)
    while len(node.numbers(1)) < 40:
        node.run(0.001)
    node.links[0].allow(0)
    node.offer(1, 1)
    assert node.sent[-1] == (1, 40)


class Endless(FlowQueue):
    def first(self):
        return self

    def take(self, max_bytes, now):
        return [train(self.circuit, 1)]


def test_a_flow_that_is_pulled_is_paced_even_alone_and_leaves_no_backlog():
    node = Node("default")
    node.queue.offer(Endless(0, "default", node.queue.pricer.rate_of), 0.0)
    assert node.run(0.2)[0] == pytest.approx(0.2 * LINK_PPS, abs=4)
    assert node.queue.excess_bits == {}


def steps_for_each_packet(classes, uplink):
    """Counts Python's lines, which unlike a time do not depend on the machine."""
    names = [f"c{number}" for number in range(classes)]
    node = Node(*names, classes=dict.fromkeys(names, 1), uplink=uplink)
    node.links[0].allow(math.inf)
    node.queue.pricer.is_learnt = True
    for circuit in range(classes):
        node.offer(circuit, 2048 // classes)
    node.run(0.01)
    steps, before, tracer = 0, len(node.sent), sys.gettrace()

    def count(*_):
        nonlocal steps
        steps += 1
        return count

    sys.settrace(count)
    try:
        for number in range(100):
            node.offer(number % classes, 1)
            assert node.queue.stuck_bits
            node.run(0.0005)
    finally:
        sys.settrace(tracer)
    return steps / (len(node.sent) - before)


@pytest.mark.parametrize("uplink", [None, "8M"])
def test_the_work_for_each_packet_does_not_grow_with_the_classes(uplink):
    assert steps_for_each_packet(256, uplink) < 1.2 * steps_for_each_packet(4, uplink)
