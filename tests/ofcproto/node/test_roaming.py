"""Neighbours that dial, move and restart, and strangers that imitate them."""

import random
from collections import Counter

import pytest

from ofcproto import limits
from ofcproto.crypto import credentials, noise
from ofcproto.wire.packets import ANSWER, HANDSHAKE, HANDSHAKE_SIZES, NODE_HANDSHAKE, SEALED
from ofcproto.wire.trains import Train
from tests.support.channels import ChannelNet, assert_exchanged
from tests.support.documents import PACKET_BITS, line
from tests.support.virtual import Net, with_node_keys

HOME, PORT_CHANGED = ("198.51.100.1", 4001), ("198.51.100.1", 4002)
AWAY, ATTACKER = ("203.0.113.9", 5000), ("203.0.113.66", 666)


@pytest.fixture(params=["node", "shared"])
def star(request):
    """Makes a network in which a and c dial b."""

    def make(capacity="100pps", kind=Net, dialling="ac", **top):
        is_shared = request.param == "shared"
        document = line(capacity, capacity, **top, **({"key_file": "k"} if is_shared else {}))
        net = kind(with_node_keys(document, dialling, only=() if is_shared else None))
        net.move("a", HOME)
        return net

    return make


def link(net, label):
    return net.routers[label[0]].neighbours[label]


def where(net, label="b>a"):
    return link(net, label).address.current[1]


def state(net, label):
    return link(net, label).health.state(net.now)


def test_nodes_with_no_address_reach_each_other_through_one_that_has(star):
    net = star()
    net.run(0.1)
    sink, _ = net.sink("c"), net.source("ac")
    net.run(2)
    assert net.received_bps(sink, 1)["s"] > 95 * PACKET_BITS
    assert (where(net), net.elsewhere) == (HOME, [])


def test_an_idle_node_keeps_its_mapping_alive(star):
    net, times = star(), []
    net.tamper = lambda sender, *_: times.append(net.now) if sender == "a" else None
    net.run(130)
    assert max(map(float.__sub__, [*times[1:], net.now], times)) <= 23.01


@pytest.mark.parametrize("ends", ["ac", "ca"])
@pytest.mark.parametrize(("to", "dialling"), [(AWAY, "ac"), (PORT_CHANGED, "")])
@pytest.mark.slow
def test_a_stream_survives_a_move_with_a_short_pause(star, ends, to, dialling):
    net = star("2M", ChannelNet, dialling, emulate={"delay": "20ms"})
    net.run(0.5)
    sent = random.Random(0).randbytes(900_000)
    talkers = net.converse(*net.connect(ends), sent, b"")
    net.play(1.5)
    net.move("a", to)
    pause_s = longest_s = 0.0
    while len(talkers[1].heard) < len(sent) and pause_s < 5:
        before = len(talkers[1].heard)
        net.play(0.05)
        pause_s = pause_s + 0.05 if len(talkers[1].heard) == before else 0.0
        longest_s = max(longest_s, pause_s)
    assert (talkers[1].heard, where(net)) == (sent, to)
    assert longest_s < 1


@pytest.mark.parametrize("restarted", ["a", "b", "ab"])
def test_a_link_returns_after_a_restart_and_a_move_together(star, restarted):
    net = star()
    net.run(2)
    net.move("a", AWAY)
    for node in restarted:
        net.start_router(node)
    net.run(3)
    assert (where(net), state(net, "a>b"), state(net, "b>a")) == (AWAY, "up", "up")


def test_a_released_daemon_is_found_at_a_new_address_though_its_handshake_has_no_tag(monkeypatch):
    monkeypatch.setattr(
        credentials.SharedKey, "_header", lambda _, kind, __, secret: bytes([kind]) + secret[:3]
    )
    net = Net(line("1M", "1M", key_file="k"))
    net.run(2)
    net.move("a", AWAY)
    net.start_router("a")
    net.run(5)
    assert (where(net), state(net, "b>a")) == (AWAY, "up")


def test_a_neighbour_that_returns_to_its_written_address_is_found_there(star):
    net = star(dialling="")
    net.run(1)
    assert where(net) == HOME
    net.move("a", net.address("a"))
    net.tamper = lambda sender, _, packet: [] if sender == "a" and packet[0] != ANSWER else None
    net.run(4)
    assert where(net) == net.address("a")


def test_a_reload_keeps_the_address_that_was_found(star):
    net = star(dialling="")
    net.run(1)
    net.reload("b")
    assert where(net) == HOME


def test_replays_from_another_address_move_nothing_and_get_no_answer(star):
    net, recorded = star(), []
    net.tamper = lambda sender, _, packet: recorded.append(packet) if sender == "a" else None
    net.run(0.1)
    net.sink("c"), net.source("ac")
    net.run(1)
    net.kill(net.routers["a"])
    net.run(2)
    for packet in recorded:
        net.inject("b", packet, ATTACKER)
    net.run(2)
    assert (where(net), net.elsewhere) == (HOME, [])
    (row,) = net.routers["b"].neighbours.strangers.rows(net.now)
    assert (row["address"], row["packets"]) == ("203.0.113.66:666", len(recorded))


def race(net, originals_arrive=True):
    """A copy of each of a's packets reaches b from the attacker, ahead of the original."""

    def tamper(sender, _, packet):
        if sender != "a":
            return None
        net._fly(0.0, (0, ATTACKER), net.address("b"), Train.single(packet))
        copied.append(packet)
        return [(0.01, packet)] * originals_arrive

    copied, net.tamper = [], tamper
    return copied


def test_copies_that_overtake_the_originals_move_nothing(star):
    net = star()
    net.run(0.1)
    sink, _ = net.sink("a"), net.source("ca")
    net.run(2)
    race(net)
    assert net.received_bps(sink, 3)["s"] > 95 * PACKET_BITS
    assert (where(net), net.elsewhere) == (HOME, [])
    net.start_router("a")
    net.run(3)
    assert (where(net), state(net, "a>b")) == (HOME, "up")


def test_an_unproven_address_gets_a_few_handshakes_and_no_data(star):
    net = star()
    net.run(0.1)
    net.sink("a"), net.source("ca")
    net.run(2)
    copied = race(net, originals_arrive=False)
    net.run(10)
    assert where(net) == HOME
    assert 0 < len(net.elsewhere) < 12
    assert {packet[0] for _, packet in net.elsewhere} <= {HANDSHAKE, NODE_HANDSHAKE}
    assert sum(len(packet) for _, packet in net.elsewhere) < sum(map(len, copied))


def test_a_flood_of_false_packets_gets_no_answer_costs_little_and_keeps_nobody_out(
    star, monkeypatch
):
    net, rng, recorded, costly = star(), random.Random(0), [], []
    net.tamper = lambda sender, _, packet: recorded.append(packet) if sender == "a" else None
    net.run(0.1)
    net.tamper = None
    net.kill(net.routers["c"])
    net.run(3)
    for name in ("Responder", "KnownResponder"):
        real = getattr(noise, name)
        monkeypatch.setattr(noise, name, lambda *a, real=real: costly.append(1) or real(*a))
    shapes = [*HANDSHAKE_SIZES.items(), (ANSWER, 55), (SEALED, 28), (SEALED, 3)]
    for number in range(3000):
        kind, size = rng.choice(shapes)
        altered = bytearray(recorded[0])
        altered[rng.randrange(36, len(altered))] ^= 1
        packet = rng.choice([bytes([kind]) + rng.randbytes(size - 1), bytes(altered), recorded[0]])
        net.inject("b", packet, (ATTACKER[0], 1 + number))
        net.run(1e-4)
    assert (net.elsewhere, net.routers["b"].counters["stranger"]) == ([], 3000)
    assert len(costly) <= (270 if net.network.key_file else 0)
    assert len(net.routers["b"].neighbours.strangers.rows(net.now)) == 5
    net.start_router("c")
    net.run(0.01)
    assert state(net, "c>b") == "up"


def test_two_neighbours_may_swap_addresses(star):
    net = star()
    net.move("c", AWAY)
    net.run(1)
    net.move("a", AWAY)
    net.move("c", HOME)
    net.run(3)
    assert (where(net), where(net, "b>c")) == (AWAY, HOME)
    assert {state(net, label) for label in net.network.links} == {"up"}


def test_a_train_may_mix_the_packets_of_two_links(star):
    net = star()
    net.run(0.1)
    sealed = [
        link(net, x).identity.session.seal(Train.single(b"12345"), net.now) for x in ("a>b", "c>b")
    ]
    mixed = Train(sealed[0].data + bytes([SEALED]) * sealed[0].size + sealed[1].data, 33)
    opened = net.routers["b"].neighbours.open(mixed, (0, HOME), net.now)
    assert [(each.link.head, run.data) for each, runs in opened for run in runs] == [
        ("a", b"12345"),
        ("c", b"12345"),
    ]


class Relay:
    """Someone beside the path, who sees what a and b send each other and cannot stop it.

    It gets a copy of each packet there first, and passes on whatever is sent to its own address.
    """

    def __init__(self, net, trail_s):
        self.net, self.trail_s = net, trail_s
        self.is_on_path = False
        """Whether the originals are lost."""
        self.carried = Counter()
        """The kinds of packet that were sent to it."""
        net.tamper, net.elsewhere = self._copy, self

    def _copy(self, sender, receiver, packet):
        if {sender, receiver} != {"a", "b"}:
            return None
        self._deliver(receiver, packet)
        return [] if self.is_on_path else [(self.trail_s, packet)]

    def append(self, sent):
        (host, port), packet = sent
        if host == ATTACKER[0]:
            self.carried[packet[0]] += 1
            self._deliver("ab".replace(chr(port), ""), packet)

    def _deliver(self, node, packet):
        """It has a port for each node."""
        self.net._fly(
            1e-4, (0, (ATTACKER[0], ord(node))), self.net.address(node), Train.single(packet)
        )

    def share_of_time(self, duration_s):
        """For how much of the time either end led to the relay."""
        samples = []
        for _ in range(round(duration_s / 0.02)):
            self.net.run(0.02)
            samples.append(ATTACKER[0] in (where(self.net)[0], where(self.net, "a>b")[0]))
        return sum(samples) / len(samples)


def settled(star, is_busy):
    net = star("30pps")
    net.run(0.1)
    if is_busy:
        net.sink("a"), net.source("ca")
    net.run(1)
    return net


@pytest.mark.parametrize("is_busy", [False, True])
@pytest.mark.parametrize("trail_s", [0.15, 0.6])
def test_a_faster_relay_cannot_keep_a_link_whose_old_path_works(star, is_busy, trail_s):
    relay = Relay(net := settled(star, is_busy), trail_s)
    net.run(3)
    assert relay.carried[HANDSHAKE] + relay.carried[NODE_HANDSHAKE], "it was challenged"
    assert relay.share_of_time(5) == 0


@pytest.mark.parametrize("is_busy", [False, True])
@pytest.mark.parametrize("keeps_copying", [False, True])
@pytest.mark.slow
def test_a_link_that_was_taken_during_an_outage_goes_back(star, is_busy, keeps_copying):
    relay = Relay(net := settled(star, is_busy), 0.01)
    relay.is_on_path = True
    assert relay.share_of_time(2) > 0
    relay.is_on_path = False
    if not keeps_copying:
        net.tamper = None
    net.run(3)
    assert relay.share_of_time(3) == 0


@pytest.mark.parametrize("node", "ab")
def test_a_relay_that_wins_the_race_for_a_renewal_gets_no_link(star, node):
    relay = Relay(net := settled(star, True), 0.01)
    link(net, "a>b" if node == "a" else "b>a").identity.restart(net.now)
    link(net, "a>b" if node == "a" else "b>a").poll(net.now)
    assert relay.share_of_time(2) == 0
    assert relay.carried[ANSWER]


def test_a_relay_that_wins_the_race_for_a_restart_loses_the_link_again(star):
    relay = Relay(net := settled(star, False), 0.01)
    net.start_router("a")
    net.run(1)
    assert relay.carried[ANSWER]
    assert relay.share_of_time(3) == 0


@pytest.mark.parametrize("one_way_s", [0.001, 0.3])
@pytest.mark.slow
def test_an_honest_move_takes_the_grace_and_one_round_trip(star, one_way_s):
    net = star()
    net.tamper = lambda *sent: [(one_way_s, sent[2])]
    net.run(3)
    net.sink("c"), net.source("ac")
    net.run(4)
    for to in (AWAY, PORT_CHANGED, ATTACKER):
        net.move("a", to)
        while link(net, "b>a").address.candidate != (0, to):
            net.run(0.002)
        net.run(0.1 + 2 * one_way_s + 0.001)
        assert where(net) == to
        net.run(one_way_s)


def test_an_address_that_was_left_gets_a_few_handshakes_and_then_nothing(star):
    net = settled(star, False)
    net.move("a", AWAY)
    while where(net) != AWAY:
        net.run(0.01)
    net.elsewhere.clear()
    net.run(20)
    assert 0 < len(net.elsewhere) <= 5
    assert {(to, packet[0] in HANDSHAKE_SIZES) for to, packet in net.elsewhere} == {(HOME, True)}


def test_a_host_that_still_receives_at_its_old_address_is_followed_to_the_new(star):
    net = settled(star, True)
    behind = net._behind
    net._behind = lambda public: behind(AWAY if public == HOME else public)
    net.move("a", AWAY)
    net.run(0.5)
    for _ in range(100):
        net.run(0.05)
        assert where(net) == AWAY


def test_recorded_handshakes_do_not_push_out_a_live_one_after_a_restart(star):
    net, recorded = star(), []
    net.tamper = lambda sender, _, packet: (recorded.append(packet) or []) if sender == "a" else []
    net.run(60)
    assert len(recorded) > 2 * limits.HANDSHAKES
    net.tamper = lambda *sent: [(0.05, sent[2])]
    net.start_router("a"), net.start_router("b")
    net.run(0.06)
    for packet in recorded:
        net.inject("b", packet, ATTACKER)
    net.run(0.1)
    assert link(net, "b>a").address.current == (0, HOME)


def test_the_longer_grace_that_a_relay_has_caused_ends_when_the_link_goes_down(star):
    Relay(net := settled(star, True), 1.0)
    net.run(4)
    net.tamper = None
    net.run(2)
    net.move("a", AWAY)
    net.run(1.9)
    assert where(net) == AWAY


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_streams_between_two_nats_survive_moves_while_packets_are_late(star, seed):
    net, rng = star("300k", ChannelNet), random.Random(seed)
    net.run(0.5)
    sent = rng.randbytes(150_000)
    talkers = net.converse(*net.connect("ac"), sent, sent)
    # As on a busy host, each daemon stalls now and then, and its packets leave together afterwards.
    resumes_s = dict.fromkeys("abc", 0.0)

    def stall(sender, _, packet):
        if net.now > resumes_s[sender] and rng.random() < 0.02:
            resumes_s[sender] = net.now + rng.uniform(0.05, 0.7)
        return [(max(0.0, resumes_s[sender] - net.now) + rng.uniform(0, 0.01), packet)]

    net.tamper = stall
    for move in range(4):
        net.play(rng.choice([0.2, 1.5]))
        net.move("a", ("198.51.100.1", 5000 + move))
        net.move("c", (f"203.0.113.{move + 1}", 5000))
    assert not any(talker.stream.done for talker in talkers)
    assert_exchanged(net, talkers, sent, sent)
    assert (where(net), where(net, "b>c")) == (("198.51.100.1", 5003), ("203.0.113.4", 5000))


@pytest.mark.parametrize("to", [HOME, AWAY])
def test_a_laptop_that_has_slept_past_its_session_is_back_soon_and_blames_no_key(to):
    net = Net(with_node_keys(line("1M"), dialling="a"))
    net.move("a", HOME)
    net.run(1.3)
    net.kill(laptop := net.routers["a"])
    net.run(190)
    net._offsets["a"] = -190  # its clock has stood still
    net._machines[net.address("a")] = laptop
    net.move("a", to)
    net.run(3)
    assert (where(net), state(net, "b>a")) == (to, "up")
    assert [each.code for each in net.events("b") if each.is_warning] == ["link_down"]
