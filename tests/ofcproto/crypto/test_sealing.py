"""Keyed links: the handshake against another implementation, and whole networks under a relay."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from noise.connection import Keypair, NoiseConnection

from ofcproto import limits
from ofcproto.config.reader import read_scenario
from ofcproto.crypto import handshake as seal
from ofcproto.crypto import noise
from ofcproto.crypto.keys import format_keys, parse_keys
from ofcproto.crypto.session import Session
from ofcproto.errors import InputError, PacketError
from ofcproto.wire import trains
from ofcproto.wire.packets import ANSWER, HANDSHAKE, SEAL_BYTES, SEALED
from ofcproto.wire.trains import Train
from tests.support.channels import ChannelNet
from tests.support.documents import PACKET_BITS, line
from tests.support.virtual import KEY, Net

NEW_KEY = bytes(range(1, 33))


def keyed(*capacities, **top):
    return line(*capacities, key_file="k", **top)


def flowing(document):
    net = Net(document)
    net.run(0.01)
    sink, source = net.sink("b"), net.source("ab")
    net.run(1)
    return net, source, sink


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")
def test_the_handshake_is_noise_nnpsk0_as_another_library_has_it():
    ours, theirs = bytes(range(32, 64)), bytes(range(64, 96))
    other = NoiseConnection.from_name(noise.NAME)
    other.set_as_responder()
    other.set_psks(KEY)
    other.set_prologue(b"context")
    other.set_keypair_from_private_bytes(Keypair.EPHEMERAL, theirs)
    other.start_handshake()
    initiator = noise.Initiator(KEY, b"context", ours, b"hello")
    assert other.read_message(initiator.message) == b"hello"
    answer = bytes(other.write_message(b"back"))
    keys, payload = initiator.finish(answer)
    states = other.noise_protocol.cipher_state_decrypt, other.noise_protocol.cipher_state_encrypt
    assert (*keys, payload) == (states[0].k, states[1].k, b"back")
    responder = noise.Responder(KEY, b"context", initiator.message)
    assert responder.answer(theirs, b"back") == (keys[::-1], answer)


def sessions():
    return (
        Session(noise.Keys(KEY, NEW_KEY), b"aaa", b"bbb"),
        Session(noise.Keys(NEW_KEY, KEY), b"bbb", b"aaa"),
    )


def test_a_sealed_train_is_its_packets_sealed_one_by_one():
    (whole, receiver), (singly, _) = sessions(), sessions()
    for first in range(0, 600, 60):
        train = trains.repeat(trains.data_packet(1, 0, b"secret"), first, 60)
        sealed = whole.seal(train)
        packets = (train.data[at : at + train.size] for at in range(0, len(train.data), train.size))
        assert sealed.data == b"".join(singly.seal(Train.single(each)).data for each in packets)
        assert sealed.size == train.size + SEAL_BYTES
        assert list(trains.split(*sealed)) == [sealed]
        assert receiver.open_train(Train(sealed.data[:-1] + b"?", sealed.size)) is None
        assert receiver.open_train(sealed) == train.data
        assert receiver.open_train(sealed) is None


EDGES = [0, 1, 2, 3, 255, *(limits.REPLAY_WINDOW * k + n for k in (1, 2) for n in range(-2, 4))]


@pytest.fixture(scope="module")
def many_sealed():
    return sessions()[0].seal(Train(b"x" * (max(EDGES) + 3), 1))


@given(st.lists(st.tuples(st.sampled_from(EDGES), st.integers(1, 3)), max_size=30))
def test_a_packet_opens_once_if_it_is_within_the_window(many_sealed, arrivals):
    (data, size), receiver, seen = many_sealed, sessions()[1], set()
    for first, count in arrivals:
        if receiver.open_train(Train(data[first * size : (first + count) * size], size)):
            assert first > max(seen, default=-1)
            seen.update(range(first, first + count))
            continue
        for number in range(first, first + count):
            packet = data[number * size : (number + 1) * size]
            if number in seen or number <= max(seen, default=0) - limits.REPLAY_WINDOW:
                with pytest.raises(PacketError, match="replayed"):
                    receiver.open(packet)
            else:
                assert receiver.open(packet) == b"x"
                seen.add(number)


@pytest.mark.parametrize("restarted", ["", "a", "b", "ab"])
def test_through_a_relay_that_records_replays_and_alters(restarted, monkeypatch):
    rng, secret = random.Random(restarted), b"attack at dawn. " * 20_000
    # Every run of eight bytes in it. Shorter ones turn up in ciphertext by chance.
    excerpts = [secret[at : at + 8] for at in range(16)]
    made, opened, recorded = [], [], {"a": [], "b": []}

    def cut(train):
        return [train.data[at : at + train.size] for at in range(0, len(train.data), train.size)]

    def spy(method, note):
        real = getattr(seal.Seal, method)

        def watched(self, train, *rest):
            result = real(self, train, *rest)
            note(train, result)
            return result

        monkeypatch.setattr(seal.Seal, method, watched)

    spy("seal", lambda plain, out: out and made.extend(cut(out)))
    spy("open", lambda run, plain: plain and opened.append(run.data))

    def relay(sender, receiver, packet):
        assert packet[0] in (HANDSHAKE, ANSWER, SEALED)
        assert not any(excerpt in packet for excerpt in excerpts)
        recorded[sender].append(packet)
        altered = bytearray(packet)
        altered[rng.randrange(len(packet))] ^= 1 << rng.randrange(8)
        handshakes = [each for each in recorded[sender][:50] if each[0] != SEALED]
        others = [bytes(altered), packet[: rng.randrange(1, len(packet))]]
        others += [rng.choice(each or [packet]) for each in (*recorded.values(), handshakes)]
        return [(0, packet), *((rng.choice([0, 0.01]), each) for each in others)][::-1]

    net = ChannelNet(keyed("2M", emulate={"delay": "5ms"}))
    net.tamper = relay
    near, far = net.connect("ab")
    talkers = net.converse(near, far, secret, secret[:50_000])
    for node in restarted:
        net.play(0.4)
        net.start_router(node)
        peer = "ab".replace(node, "")
        for packet in recorded[peer].copy():
            net.inject(node, packet, net.address(peer))
    net.until(lambda: all(talker.stream.done for talker in talkers))
    assert (talkers[1].heard, talkers[0].heard) == (secret, secret[:50_000])
    assert len(set(opened)) == len(opened) > 600
    assert set(opened) <= set(made)
    for router in net.routers.values():
        assert min(router.counters["replayed"], router.counters["unauthentic"]) > 50
        assert net.warnings(router.node) == []


def test_the_good_packets_of_a_spoilt_train_are_kept():
    net = Net(keyed("1M"))
    net.run(0.1)
    near, far = (
        net.routers[label[0]].neighbours[label].identity.session for label in ("a>b", "b>a")
    )
    data, size = near.seal(Train(b"0123", 1), net.now)
    packets = [data[at : at + size] for at in range(0, len(data), size)]
    joined = b"".join([packets[2], packets[0], packets[1][:-2] + b"??", packets[2], packets[3]])
    sender = (0, net.address("a"))
    opened = far.open(Train(joined, size), sender, True, net.now)
    assert opened == [Train(each, 1) for each in (b"2", b"0", b"3")]
    assert far.open(Train(data, size), sender, True, net.now) == [Train(b"1", 1)]


def test_every_start_direction_and_link_has_keys_of_its_own(monkeypatch):
    used, real = [], Session.__init__
    monkeypatch.setattr(Session, "__init__", lambda *a: (used.append(a[1].sending), real(*a))[1])
    net = Net(keyed("1M", "1M"))
    for node in "abcb":
        net.run(0.1)
        net.start_router(node)
    assert len(set(used)) == len(used) >= 12


def test_a_handshake_for_one_link_is_no_good_on_another():
    net, sent = Net(keyed("1M", "1M")), []
    net.tamper = lambda *each: sent.append(each) or []
    net.run(0.01)
    (offer,) = [packet for sender, _, packet in sent if sender == "a"]
    sent.clear()
    net.inject("c", offer, net.address("b"))
    net.inject("a", offer, net.address("b"))
    net.inject("c", offer, ("198.51.100.1", 7400))
    assert sent == net.elsewhere == []
    assert (net.is_empty("c"), net.routers["c"].counters["stranger"]) == (True, 1)
    net.inject("b", offer, net.address("a"))
    assert [packet[0] for *_, packet in sent] == [ANSWER]


def test_sealing_counts_against_capacity():
    net, _, _ = flowing(keyed("2M"))
    sizes = []
    net.tamper = lambda sender, _, packet: sizes.append(len(packet)) if sender == "a" else None
    net.run(3)
    assert max(sizes) == 500 + SEAL_BYTES
    assert 0.97 * 2e6 < sum(size + 42 for size in sizes) * 8 / 3 < 2e6


@pytest.mark.parametrize("delay_s", [0, 0.4])
def test_no_packet_is_lost_while_the_key_is_rotated_and_sessions_are_renewed(delay_s, monkeypatch):
    monkeypatch.setattr(seal, "_REKEY_S", 7.0)
    monkeypatch.setattr(seal, "_ANSWERER_REKEY_S", 7.0)
    net, names = Net(keyed("30pps")), set()
    net.tamper = lambda sender, _, packet: (
        ((sender, packet[0]) == ("a", SEALED) and names.add(packet[1:4])) or [(delay_s, packet)]
    )
    net.run(2)
    net.sink("b")
    source = net.source("ab")
    for keys in ([NEW_KEY, KEY], [NEW_KEY]):
        for node in "ab":
            net.run(9)
            net.reload(node, keys=keys)
    net.run(9)
    summary = net.finish(source)
    assert summary["sent"] == summary["received"] > 1100
    assert len(names) > 6
    for router in net.routers.values():
        assert [each.identity.key for each in router.neighbours.values()] == [NEW_KEY]
        assert net.warnings(router.node) == []


def test_a_retired_key_stops_working():
    net, _, sink = flowing(keyed("100pps"))
    net.reload("b", keys=[NEW_KEY])
    net.run(3.1)
    assert not any(net.received_bps(sink, 2).values())


@pytest.mark.parametrize(
    ("document", "keys", "at_a", "at_b"),
    [
        (keyed("1M"), [NEW_KEY], 'wrong key: "a" cannot open', 'wrong key: "b" cannot open'),
        (line("1M"), [], 'node "b" has no key', 'node "a" has a key, and "b" has none'),
    ],
)
def test_keys_that_differ_are_named_at_a_bounded_rate(document, keys, at_a, at_b):
    net = Net(keyed("1M"))
    net.start_router("b", read_scenario(document).network, keys)
    sinks = [net.sink(node) for node in "ab"]
    source = net.source("ba")
    net.run(5)
    assert at_b in str(net.failures[source][1])
    assert [sink.take_interval(net.now) for sink in sinks] == [([], [])] * 2
    net.run(150)
    assert all(at_a in text for text in net.warnings("a"))
    assert all(at_b in text for text in net.warnings("b"))
    assert 1 <= len(net.warnings("a")) <= len(net.warnings("b")) == 3
    net.reload("b", keyed("1M"))
    net.run(0.1)
    assert net.routers["a"].neighbours["a>b"].health.state(net.now) == "up"


@pytest.mark.parametrize("node", "ab")
@pytest.mark.parametrize("lost", range(4))
def test_a_restart_is_survived_whichever_packets_of_its_handshake_are_lost(node, lost):
    net, _, sink = flowing(keyed("100pps"))
    count = iter(range(10**6))
    net.tamper = lambda *sent: [] if len(sent[2]) < 70 and next(count) == lost else None
    net.start_router(node)
    net.run(3)
    assert net.received_bps(sink, 1)["s"] > 95 * PACKET_BITS


def test_key_files():
    text = format_keys([NEW_KEY, KEY])
    assert parse_keys(text) == parse_keys(text.replace("\n", " \r\n\n")) == (NEW_KEY, KEY)
    for wrong, message in [
        ("", "holds no key"),
        (text[:-3], "line 3 is not a key"),
        (text.replace("AQID", "AQIE"), "line 2 is damaged"),
        (text.replace("ofc1", "ofc2"), "newer than this program"),
        (format_keys([bytes([n]) * 32 for n in range(5)]), "the limit is 4"),
    ]:
        with pytest.raises(InputError, match=message) as raised:
            parse_keys(wrong)
        assert "ofc1" not in str(raised.value)
