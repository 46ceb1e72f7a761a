"""Paths that silently drop large packets, and neighbours whose packet_size differs."""

import random
from collections import Counter
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.config.reader import read_scenario
from ofcproto.errors import PacketError
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.status import link_row
from ofcproto.peer.endpoint import PeerEndpoint
from ofcproto.wire import fragments, trains
from ofcproto.wire.packets import FRAGMENT, SEAL_BYTES, SIZE_CHECK, TRACE
from ofcproto.wire.reassembly import Reassembly
from ofcproto.wire.trains import Train
from tests.support.channels import ChannelNet
from tests.support.documents import line
from tests.support.virtual import Net


def narrow(net, maximum):
    net.tamper = lambda _, __, packet: [] if len(packet) > maximum else None


def row(net, label="a>b"):
    return link_row(net.routers[label[0]].neighbours[label], net.now)


@pytest.mark.parametrize(
    ("size", "maximum", "top"),
    [(1400, 1252, {}), (1400, 1252, {"key_file": "k"}), (1400, 1399, {}), (9000, 520, {})],
    ids=str,
)
def test_the_limit_is_found_and_named_and_a_stream_arrives_in_fragments(size, maximum, top):
    net = ChannelNet(line("5M", packet_size=size, emulate={"delay": "20ms"}, **top))
    narrow(net, maximum)
    sent = random.Random(0).randbytes(400_000)
    talkers = net.converse(*net.connect("ab"), sent, sent[:50_000])
    assert net.until(lambda: all(talker.stream.done for talker in talkers)) < 4
    net.play(2)
    assert (talkers[1].heard, talkers[0].heard) == (sent, sent[:50_000])
    assert (row(net)["state"], row(net)["path_bytes"]) == ("up", maximum)
    (warning,) = net.warnings("a")
    assert f"over {maximum} bytes" in warning
    assert f"packet_size = {maximum - SEAL_BYTES * bool(top)}," in warning


def test_a_limit_may_come_shrink_and_go_under_a_flow_which_never_overloads_the_line():
    net = Net(line("2M", packet_size=1400))
    sink, _ = net.sink("b"), net.source("ab")
    net.run(2)
    for maximum in (1252, 600, 1400):
        narrow(net, maximum)
        net.run(8)
        sizes, drop = [], net.tamper
        net.tamper = lambda *each, sizes=sizes, drop=drop: (
            (each[0] == "a" and sizes.append(len(each[2]))) or drop(*each)
        )
        assert net.received_bps(sink, 2)["s"] > 1.6e6
        assert sum(size + 42 for size in sizes) * 8 / 2 < 2.01e6
        assert row(net)["path_bytes"] == (maximum if maximum < 1400 else None)


def test_a_large_control_packet_gets_through_where_data_is_small():
    names = [letter * 60 for letter in "abcdefghijkl"]
    links = [{"between": names[n : n + 2], "capacity": "1M"} for n in range(len(names) - 1)]
    net = Net({"nodes": dict.fromkeys(names, ""), "links": links})
    net.tamper = lambda sender, _, packet: [] if sender == names[3] and len(packet) > 600 else None
    sink, _ = net.sink(names[-1]), net.source([names[0], names[-1]], max_rate_bps=40e3)
    net.run(5)
    assert net.received_bps(sink, 1)["s"] > 30e3


def test_loss_and_outages_are_not_taken_for_a_limit():
    net, rng = Net(line("1M", packet_size=1400)), random.Random(0)
    net.sink("b"), net.source("ab", max_rate_bps=100e3)
    net.tamper = lambda *_: [] if rng.random() < 0.25 or net.now % 10 > 9 else None
    net.run(60)
    assert not [text for text in net.warnings("a") if "drops packets" in text]


def test_small_packets_need_one_check_only():
    net, checks = Net(line("1M")), []
    net.tamper = lambda _, __, packet: checks.append(packet) if packet[0] == TRACE else None
    net.sink("b"), net.source("ab")
    net.run(5)
    assert len(checks) == 4
    assert max(map(len, checks)) < 30


def test_a_released_neighbour_gets_no_pieces_and_the_fault_is_named(monkeypatch):
    real = Neighbour.on_size_check
    monkeypatch.setattr(
        Neighbour, "on_size_check", lambda self, *a: self.link.tail == "a" and real(self, *a)
    )
    net, kinds = Net(line("1M", packet_size=1400)), set()

    def tamper(sender, _, packet):
        kinds.add(packet[0])
        is_new = sender == "b" and packet[:2] == bytes([TRACE, SIZE_CHECK])
        return [] if is_new or len(packet) > 1252 else None

    net.tamper = tamper
    net.sink("b"), net.source("ab")
    net.run(5)
    assert (row(net)["state"], row(net)["path_bytes"], FRAGMENT in kinds) == (
        "too_large",
        1252,
        False,
    )
    assert "Upgrade it, or set packet_size = 1252" in net.warnings("a")[0]


@pytest.mark.parametrize("top", [{}, {"key_file": "k"}], ids=str)
@pytest.mark.parametrize("is_released", [False, True])
def test_a_host_that_fragments_has_a_limit_if_the_neighbour_joins_pieces(
    monkeypatch, top, is_released
):
    on_size_check, send = Neighbour.on_size_check, PeerEndpoint.send

    def answer(self, *arguments):
        return not (is_released and self.link.tail == "b") and on_size_check(self, *arguments)

    def send_or_refuse(self, train):
        if train.size <= 1272 or type(train) is not trains.Unfragmented:
            send(self, train)

    monkeypatch.setattr(Neighbour, "on_size_check", answer)
    monkeypatch.setattr(PeerEndpoint, "send", send_or_refuse)
    net = Net(line("1M", packet_size=1400, **top))
    if is_released:
        net.routers["b"].neighbours["b>a"].path.poll = lambda *_: []
    net.run(5)
    assert (row(net)["state"], row(net)["path_bytes"]) == ("up", None if is_released else 1272)


def test_a_size_check_is_not_joined_with_data():
    check, data = trains.Unfragmented.single(b"cc"), Train.single(b"dd")
    joined = [train for _, train in trains.join((0, each) for each in (data, data, check, data))]
    assert [(type(each), each.data) for each in joined] == [
        (Train, b"dddd"),
        (trains.Unfragmented, b"cc"),
        (Train, b"dd"),
    ]


@pytest.mark.parametrize("top", [{}, {"key_file": "k"}], ids=str)
def test_a_neighbour_with_another_packet_size_is_named_with_no_flow(top):
    net = Net(line("1M", **top))
    net.run(2)
    for size, state in ((1400, "wrong_packet_size"), (500, "up")):
        net.start_router("b", read_scenario(line("1M", packet_size=size, **top)).network)
        net.run(2)
        assert (row(net)["packet_size"], row(net)["state"]) == (size, state)
        assert row(net, "b>a")["state"] == state
    assert 'node "b" has packet_size 1400, and "a" has 500' in net.warnings("a")[0]


def packets_of(runs):
    return [data[at : at + size] for data, size in runs for at in range(0, len(data), size)]


@given(st.integers(521, 65_507), st.integers(520, 9000), st.randoms(use_true_random=True))
def test_pieces_join_in_any_order_and_a_lost_one_costs_one_packet(size, limit, rng):
    packets = [bytes([number]) + rng.randbytes(size - 1) for number in range(3)]
    cut = fragments.cut(Train(b"".join(packets), size), limit, 2**32 - 1)
    assert (cut.size <= limit, trains.split(*cut)) == (True, [cut])
    arriving = packets_of([cut])[1:]
    rng.shuffle(arriving)
    joined = fragments.join(Train(b"".join(arriving), cut.size), Reassembly(1.0, Counter()), 0.0)
    assert sorted(packets_of(joined)) == packets[1:]


@given(st.lists(st.lists(st.sampled_from([0, 1, 2, 3, 255]), max_size=13), max_size=20))
def test_any_piece_is_joined_kept_or_refused(tails):
    unfinished = Reassembly(1.0, Counter())
    for tail in tails:
        with suppress(PacketError):
            assert all(
                x.size
                for x in fragments.join(Train.single(bytes([FRAGMENT, *tail])), unfinished, 0)
            )


def test_damaged_checks_and_pieces_raise_nothing_and_the_link_recovers():
    net, rng = Net(line("1M", packet_size=1400)), random.Random(0)

    def tamper(_, __, packet):
        if len(packet) > 1252:
            return []
        damaged = bytearray(packet)
        damaged[rng.randrange(1, min(len(packet), 24))] = rng.randrange(256)
        copies = [bytes(damaged), packet[: rng.randrange(1, len(packet))]]
        return [(0, each) for each in [*copies * (packet[0] in (TRACE, FRAGMENT)), packet]]

    net.tamper = tamper
    sink, _ = net.sink("b"), net.source("ab")
    net.run(10)
    assert net.routers["b"].counters["malformed"] > 100
    narrow(net, 1252)
    net.run(8)
    assert (row(net)["state"], net.received_bps(sink, 1)["s"] > 0.8e6) == ("up", True)


@pytest.mark.parametrize(
    ("top", "counted"), [({}, "incomplete"), ({"key_file": "k"}, "unauthentic")]
)
def test_pieces_that_are_never_joined_are_counted_and_with_a_key_never_held(top, counted):
    net = Net(line("1M", **top))
    net.run(0.1)
    for number in range(100):
        first, _ = packets_of([fragments.cut(Train.single(bytes(600)), 520, number)])
        net.inject("b", first, net.address("a"))
    net.run(35)
    counts = {name: count for name, count in net.routers["b"].counters.items() if count}
    assert counts == {counted: 100}
