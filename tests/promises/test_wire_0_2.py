"""What version 0.2.0 added to the wire, from the bytes that it sent.

`pings.txt` has all that passed between two of its daemons, with the time and the sender, while a
pinged b through the IP device.
"""

from collections import Counter

import msgpack
import pytest

from ofcproto.crypto.noise import Keys
from ofcproto.crypto.session import Session
from ofcproto.ip.headers import IP_AT
from ofcproto.membership import messages as membership
from ofcproto.wire import fragments, frames, messages
from ofcproto.wire.bundles import BundleJoiner
from ofcproto.wire.packets import ACK, BEAT, DATA, MESSAGE, PROBE, REPORT, TRACE, Probe
from ofcproto.wire.reassembly import Reassembly
from ofcproto.wire.trains import Train
from tests.promises.record import RELEASES
from tests.promises.test_stored_files import is_within
from tests.promises.test_wire import read_packets
from tests.support.documents import line
from tests.support.virtual import Net, with_node_keys

PACKETS = read_packets(RELEASES["0.2.0"])
PINGS = [
    (float(time_s), sender, bytes.fromhex(digits))
    for time_s, sender, digits in map(
        str.split, (RELEASES["0.2.0"] / "pings.txt").read_text().splitlines()
    )
]
NETWORK = line("10mbit", classes={"high": {"match": {"protocol": "icmp"}}}) | {
    "nodes": {"a": {"ip": "10.77.0.1"}, "b": {"ip": "10.77.0.2"}}
}
PLAIN = Train(PACKETS["plain: data"], 14)
# In a data packet: where the frame's kind is, and where its data starts and ends.
KIND_AT, FRAME_DATA = 10, slice(23, -5)


def named(kind):
    return pytest.mark.parametrize("name", [name for name in PACKETS if name.startswith(kind)])


@named("messages")
def test_messages(name):
    again = messages.decode(PACKETS[name]).encode()
    assert is_within(msgpack.unpackb(PACKETS[name][2:]), msgpack.unpackb(again[2:]))


@named("membership")
def test_membership(name):
    assert membership.decode(PACKETS[name]).encode() == PACKETS[name]


def test_pieces():
    whole, cut = Train.single(PLAIN.data), PACKETS["pieces: of the plain data as one packet"]
    train = fragments.cut(whole, 40, 1)
    assert (train.data, fragments.join(train, Reassembly(1.0, {}), 0.0)) == (cut, [whole])


def test_sealed_packets_and_bundles():
    keys = bytes(range(32)), bytes(32)
    for name, limit in (("sealing: packets", 0), ("sealing: bundle", 64)):
        train = Session(Keys(*keys), b"aaa", b"bbb").seal(PLAIN, limit)
        assert train.data == PACKETS[name]
        receiver = Session(Keys(*keys[::-1]), b"bbb", b"aaa")
        if limit:
            [bundle] = BundleJoiner(Counter()).join(train, None, receiver.window, 0.0)
        assert (receiver.open_bundle(bundle) if limit else receiver.open_train(train)) == PLAIN.data


class OldNeighbour:
    """Takes the place of one daemon. It answers beats and probes as the release did."""

    def __init__(self, document, node):
        self.net, self.heard = Net(document), []
        self._node, self._other = node, "b" if node == "a" else "a"
        self._packets = self._bytes = 0
        self.net.kill(self.net.routers[node])
        self.net.tamper = self._hear

    def send(self, packet):
        self.net.inject(self._other, packet, self.net.address(self._node))

    def _hear(self, sender, receiver, packet):
        answer = None
        if packet[0] == BEAT:
            counts = int(self.net.now * 1e6), self._packets, self._bytes
            answer = bytes([REPORT, 1]) + packet[2:4] + b"".join(k.to_bytes(4) for k in counts)
        elif packet[0] == PROBE and not packet[1] & 0xC0:
            # An echo has the probe's fixed header, without hints, and then a receipt.
            fields = packet[2:36] + bytes([packet[36] & 0xF8])
            answer = bytes([PROBE, 0x40]) + fields + msgpack.packb([0, 0, 0, 0])
        self.heard.append(packet)
        self._packets, self._bytes = self._packets + 1, self._bytes + len(packet)
        if answer:
            sender = 0, self.net.address(self._node)
            self.net._fly(0.002, sender, self.net.address(self._other), Train.single(answer))
        return []


def ip_frames(packets):
    return [each for each in packets if each[0] == DATA and each[KIND_AT] == 8]


def pings_from(node):
    """The frames of the first two, and the two packets that they hold."""
    sent = ip_frames(packet for _, sender, packet in PINGS if sender == node)[:4]
    return sent, [sent[0][FRAME_DATA], b"".join(each[FRAME_DATA] for each in sent[1:])]


def test_the_codecs_keep_an_ip_flows_probes_and_frames():
    for _, _, packet in PINGS:
        if packet[0] == PROBE:
            assert Probe.decode(packet).encode() == packet
        elif packet[0] == DATA:
            [(sequence, _, frame)] = frames.decode(Train.single(packet))
            [train] = frames.encode(frame, int.from_bytes(packet[2:6]), False, sequence, 472)
            assert train.data == packet


def test_a_device_takes_a_released_neighbours_packets():
    old = OldNeighbour(NETWORK, "a")
    device = old.net.device("b")
    old.net.run(1)
    for time_s, sender, packet in PINGS:
        if sender == "a" and packet[2:6] == PINGS[0][2][2:6]:
            old.net.run(max(1 + time_s - old.net.now, 0))
            old.send(packet)
    old.net.run(0.3)
    assert device.received[:2] == pings_from("a")[1]
    assert [len(each) - IP_AT for each in device.received[:2]] == [84, 1228]
    assert any(each[:2] == bytes([PROBE, 0x40]) for each in old.heard)


def test_a_released_neighbour_gets_ip_packets_in_the_frames_that_it_knows():
    old, (released, packets) = OldNeighbour(NETWORK, "b"), pings_from("a")
    device = old.net.device("a")
    old.net.run(1)
    for packet in packets:
        device.send(packet)
        old.net.run(0.3)
    assert {each[0] for each in old.heard} <= {DATA, PROBE, ACK, TRACE, BEAT, REPORT}
    # The circuit, the sequence number and so the checksum may differ.
    assert [k[KIND_AT:-5] for k in ip_frames(old.heard)] == [k[KIND_AT:-5] for k in released]
    routes = [next(k for k in each if k[0] == PROBE)[37:] for each in (old.heard, [PINGS[0][2]])]
    assert msgpack.unpackb(routes[0])[:4] == msgpack.unpackb(routes[1])[:4]


def test_a_daemon_answers_a_released_node_handshake():
    old, handshake = (
        OldNeighbour(with_node_keys(line("10M")), "a"),
        PACKETS["sealing: node handshake"],
    )
    old.send(handshake)
    assert (55, b"\x16" + handshake[1:4]) in [(len(each), each[:4]) for each in old.heard]


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        ("listen, from the IP device", "welcome for a listener"),
        ("open, from the IP device", "welcome for the IP device"),
        ("open", "welcome for a source"),
    ],
)
def test_a_daemon_serves_a_released_ofc_up_and_source(request_, answer):
    net = OldNeighbour(NETWORK, "b").net
    net.run(1)
    router, client = net.routers["a"], (0, ("127.0.0.1", 5000))
    router.receive(Train.single(PACKETS[f"messages: {request_}"]), client, net.now)
    [welcome] = [
        train.data for to, train in router.outbox if to == client and train.kind == MESSAGE
    ]
    released = msgpack.unpackb(PACKETS[f"messages: {answer}"][2:])
    assert is_within(released, msgpack.unpackb(welcome[2:]))
