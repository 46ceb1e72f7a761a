"""The daemon's queue for each class, in front of a link of 12 Mbit/s."""

import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.config.reader import read_scenario
from ofcproto.laws.auto import SPARE
from ofcproto.link.class_scheduler import ClassScheduler
from ofcproto.pricing.pricer import Pricer
from ofcproto.wire.packets import Probe
from tests.ofcproto.link.test_send_queue import contents, train
from tests.support.documents import line

PACKET_BITS = 4000
LINK_PPS = 3000 * (1 - SPARE)
BURST_PACKETS = 9
CLASSES = {
    "office": {"weight": 2},
    "calls": {"parent": "office", "weight": 9},
    "mail": {"parent": "office"},
}


class Link:
    """The circuit numbered n is in the nth of `names`."""

    def __init__(self, *names):
        document = line("12M", classes=CLASSES)
        document["links"][0]["overhead"] = 0
        network = read_scenario(document).network
        self.pricer = Pricer(network, network.links["a>b"], random.Random(0))
        for circuit, name in enumerate(names):
            self.pricer.declare(Probe(circuit, number=1, lifetime_s=60, traffic_class=name), 0.0)
        self.pricer.update(0.0)
        self.scheduler = ClassScheduler(self.pricer, PACKET_BITS)
        self.scheduler.follow_pricer(0.0)
        self.now, self.sent, self.offered = 0.0, [], Counter()

    def offer(self, circuit, count):
        run = train(circuit, count, self.offered[circuit])
        self.offered[circuit] += count
        self.scheduler.send(run, PACKET_BITS, self.pricer.class_of, self._take, self.now)

    def _take(self, run, now):
        self.sent += contents(run)

    def run(self, duration_s):
        end_s = self.now + duration_s
        while (due_s := self.scheduler.deadline_s) <= end_s:
            self.now = max(self.now, due_s)
            self.scheduler.release(self.now)
        self.now = end_s

    def counts(self):
        return Counter(circuit for circuit, _ in self.sent)


def test_one_class_alone_is_never_held():
    link = Link("low", "low")
    link.offer(0, 5000)
    assert len(link.sent) == 5000


def test_high_goes_ahead_of_what_low_has_waiting():
    link = Link("high", "low")
    link.offer(1, 1000)
    link.run(0.1)
    before = len(link.sent)
    link.offer(0, 50)
    link.run(0.1)
    assert [circuit for circuit, _ in link.sent[before : before + 51]] == [0] * 50 + [1]
    assert len(link.sent) == pytest.approx(0.2 * LINK_PPS + BURST_PACKETS, abs=4)


def test_what_a_light_class_leaves_goes_to_its_sibling():
    link = Link("calls", "mail", "default")
    link.offer(1, 2500)
    link.offer(2, 2500)
    for _ in range(250):
        link.offer(0, 1)
        link.run(0.004)
    assert link.counts() == pytest.approx({0: 250, 1: 1750, 2: 1000}, rel=0.05)


def test_a_class_pays_for_its_control_packets():
    link = Link("office", "default")
    link.offer(0, 2500)
    link.offer(1, 2500)
    for _ in range(300):
        link.scheduler.charge("default", PACKET_BITS, link.now)
        link.run(0.003)
    sent = 0.9 * LINK_PPS
    assert link.counts() == pytest.approx({0: sent * 2 / 3, 1: sent / 3 - 300}, abs=10)


def test_only_the_longest_queue_loses_packets():
    link = Link("high", "low")
    link.offer(1, 100)
    link.offer(0, 7000)
    link.run(3)
    assert link.counts() == {0: 7000 - link.scheduler.dropped, 1: 100}
    assert link.scheduler.dropped == pytest.approx(7100 - 2 * 3000, abs=BURST_PACKETS)


def test_a_class_that_leaves_the_file_still_gets_its_queue_sent():
    link = Link("calls", "default")
    link.offer(0, 100)
    link.offer(1, 100)
    link.pricer.set_classes(read_scenario(line("12M")).network.class_tree)
    link.pricer.update(0.0)
    link.scheduler.follow_pricer(0.0)
    link.run(0.1)
    assert link.counts() == {0: 100, 1: 100}


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 60), st.floats(0, 0.01)), max_size=40))
def test_each_flow_leaves_whole_in_order_and_within_the_links_rate(steps):
    link = Link("high", "low", "low", "mail")
    for circuit, count, pause_s in steps:
        link.offer(circuit, count)
        link.run(pause_s)
        assert len(link.sent) <= LINK_PPS * link.now + BURST_PACKETS
    link.run(1)
    for circuit, count in link.offered.items():
        assert [number for each, number in link.sent if each == circuit] == list(range(count))
