"""Channels that leave their paths to the daemon, and those of a redundant class."""

import random

import pytest

from ofcproto.channel.datagrams import DatagramQueue
from ofcproto.channel.subflow import Subflow
from ofcproto.client.events import WarningCode
from ofcproto.config.reader import read_scenario
from ofcproto.model.network import hops_of
from ofcproto.model.routes import bonded_paths
from ofcproto.wire.frames import Frame, Kind
from queues import Queue
from tests.support.channels import ChannelNet, assert_exchanged, noise
from tests.support.documents import GRADIENT
from tests.support.lanes import Lines, LossyQueue


def document(*links, **top):
    links = [{"between": list(ends[:2]), "name": ends, "capacity": "1M"} for ends in links]
    nodes = dict.fromkeys(sorted(node for link in links for node in link["between"]), "")
    return {"nodes": nodes, "links": links} | top


@pytest.mark.parametrize(
    ("top", "paths", "lanes"),
    [({}, None, 2), ({}, 1, 1), ({}, 3, 3), ({"control": GRADIENT}, None, 1)],
)
def test_a_channel_bonds_the_paths_with_the_fewest_hops_unless_it_chooses(top, paths, lanes):
    net = ChannelNet(document("ab1", "ab2", "ac", "cb", **top))
    assert len(net.connect("ab", paths=paths)[0].subflows) == lanes


@pytest.mark.parametrize(
    ("links", "shared"),
    [(["ab", "ac", "cb"], 0), (["ac1", "ac2", "cb1", "cb2"], 0), (["ac1", "ac2", "cb"], 1)],
)
def test_a_redundant_flow_has_two_paths_that_share_as_little_as_they_can(links, shared):
    network = read_scenario(document(*links)).network
    first, second = bonded_paths(network, "a", "b", redundant=True)
    assert hops_of(first) != hops_of(second)
    assert len({link.label for link in first} & {link.label for link in second}) == shared


def call(lines, count, ends=None, gap_s=0.02, size=200):
    """Return the delay of each datagram that arrives."""
    net, (sender, receiver), delays_s = lines.net, ends or (lines.near, lines.far), []
    sent_s = {}
    for number in range(count + 4):
        if number < count:
            sender.datagrams.send(number, bytes(size))
            sent_s[number] = net.now
        net.play(gap_s)
        while arrived := net.datagrams(receiver):
            delays_s.append(net.now - sent_s.pop(arrived.pop()[0]))  # a duplicate fails here
    return delays_s


def test_a_light_flow_keeps_to_its_fastest_path():
    lines = Lines([Queue(4e6), Queue(4e6)], delays_s=(0.15, 0.01), capacity="4M")
    lines.net.play(0.5)
    delays_s = call(lines, 200, gap_s=0.005, size=1000)
    assert len(delays_s) == 200
    assert max(delays_s) < 0.1


@pytest.mark.parametrize(("rate_bps", "delay_s"), [(5e5, 0.03), (8e6, 0.3)])
def test_a_slow_second_line_does_not_hold_up_the_end_of_a_transfer(rate_bps, delay_s):
    def time_s(*queues):
        lines = Lines(queues, delays_s=(0.01, delay_s), capacity="8M")
        lines.net.play(1)
        _, reader = lines.net.converse(lines.near, lines.far, bytes(200_000))
        return lines.net.until(lambda: len(reader.heard) == 200_000)

    assert time_s(Queue(8e6), Queue(rate_bps, 0.3)) < time_s(Queue(8e6)) + 0.03


@pytest.mark.parametrize("cut", [0, 1])
def test_a_redundant_call_does_not_notice_that_a_line_is_cut(cut):
    lines = Lines([LossyQueue(2e6, 0), LossyQueue(2e6, 0)], class_="high")
    lines.net.play(0.1)
    assert len(call(lines, 30)) == 30
    lines.queues[cut].loss = 1
    delays_s = call(lines, 80)
    assert len(delays_s) == 80
    assert max(delays_s) < 0.05


def test_both_directions_are_copied_and_both_copies_count_against_the_class():
    lines = Lines([Queue(2e6), Queue(2e6)], class_="high", capacity="2M")
    for node, ends in (("a", (lines.near, lines.far)), ("b", (lines.far, lines.near))):
        assert len(call(lines, 75, ends, size=1372)) == 75
        for neighbour in lines.net.routers[node].neighbours.values():
            (load,) = (each for each in neighbour.pricer.class_loads() if each.name == "high")
            assert load.declared_bps == pytest.approx(1400 * 8 * 50, rel=0.2)


@pytest.mark.parametrize(
    "other", [LossyQueue(2e6, 0.3), Queue(1e5), None], ids=["lossy", "slow", "none"]
)
def test_a_redundant_stream_is_as_fast_as_its_better_line(other):
    lines = Lines([each for each in (other, Queue(2e6)) if each], class_="high", capacity="2M")
    data, start_s = noise(400_000), lines.net.now
    assert_exchanged(lines.net, lines.net.converse(lines.near, lines.far, data), data, b"")
    assert lines.net.now - start_s < 0.4 + 8 * len(data) / 1.8e6
    assert not lines.net.caller.warnings


def test_a_released_far_end_gets_no_copies_and_the_user_is_told(monkeypatch):
    echo = Subflow.echo
    monkeypatch.setattr(Subflow, "echo", lambda self, probe, _, now: echo(self, probe, False, now))
    lines = Lines([Queue(2e6), Queue(2e6)], class_="high")
    assert len(call(lines, 20)) == 20
    assert lines.near.sent_packets == 20 + 1  # and the preference
    assert [each.code for each in lines.net.caller.warnings] == [WarningCode.NO_COPIES]


def test_late_copies_and_false_numbers_take_bounded_memory_and_deliver_nothing_twice():
    delivered, rng = [], random.Random(0)
    queue = DatagramQueue(100, delivered.append)
    numbers = [*range(0, 12_000, 2), *(rng.getrandbits(31) for _ in range(500))]
    for number in numbers * 2:
        queue.receive(Frame(Kind.DATAGRAM, number, number << 32 | 1), 0.0)
        queue.receive(Frame(Kind.DATAGRAM, number, number << 32 | 2), 0.0)  # never finished
    assert len({each.session for each in delivered}) == len(delivered) >= 6000
    assert len(queue._unfinished) <= 64
    assert len(queue._delivered._gaps) <= 4096
