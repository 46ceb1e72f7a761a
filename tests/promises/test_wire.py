"""A release's packets, byte for byte: the codecs keep them, and a real daemon answers them."""

import socket
from contextlib import ExitStack

import msgpack
import pytest

from ofcproto.wire import frames, messages
from ofcproto.wire.packets import Notice, Probe, Route, Trace, unpack
from ofcproto.wire.trains import Train
from tests.promises.record import RELEASED
from tests.promises.test_stored_files import is_within
from tests.support.documents import GRADIENT, line
from tests.support.processes import with_addresses


def read_packets(folder):
    lines = (each.rpartition(" = ") for each in (folder / "packets.txt").read_text().splitlines())
    return {name: bytes.fromhex(digits) for name, _, digits in lines}


PACKETS = read_packets(RELEASED)


def every(kind):
    chosen = {name: packet for name, packet in PACKETS.items() if name.startswith(kind)}
    assert chosen
    return pytest.mark.parametrize("packet", chosen.values(), ids=list(chosen))


@every("probes")
def test_probes(packet):
    probe = Probe.decode(packet)
    assert (probe.circuit, probe.encode()) == (0x01020304, packet)
    if probe.body and not probe.echo:
        assert unpack(probe.body, Route).encode() == probe.body


@every("notices")
def test_notices(packet):
    assert Notice.decode(packet).encode() == packet


@every("messages")
def test_messages(packet):
    assert messages.decode(packet).encode() == packet


@every("traces")
def test_traces(packet):
    assert unpack(packet[2:], Trace).encode() == packet


@every("frames")
def test_frames(packet):
    ((sequence, _, frame),) = frames.decode(Train.single(packet))
    (train,) = frames.encode(frame, 0xC0FFEE01, bool(packet[1]), sequence, 472)
    assert train.data == packet


@every("acks")
def test_acknowledgements(packet):
    next_sequence = 26 if packet[1] else 2**32 + 3
    assert frames.Ack.decode(packet, next_sequence).encode(0xC0FFEE01, bool(packet[1])) == packet


class Peer:
    """A socket that stands in for a released client or daemon."""

    def __init__(self, sock, daemon):
        self._socket, self._daemon = sock, daemon

    def send(self, packet):
        self._socket.sendto(packet, self._daemon)

    def ask(self, packet, kind, answerer=None):
        """Send until a packet with the first byte `kind` comes, as a real peer would."""
        for _ in range(300):
            self.send(packet)
            try:
                while (answer := (answerer or self)._socket.recv(2000))[0] != kind:
                    pass
                return answer
            except TimeoutError:
                continue
        pytest.fail("the daemon did not answer")


@pytest.fixture
def start(processes):
    """Starts one node of the line a, b, c, and returns peers for a client and the other nodes."""

    def start(node, **keys):
        document = with_addresses(line("400pps", "400pps", control=GRADIENT, **keys))
        ports = {name: int(at.rpartition(":")[2]) for name, at in document["nodes"].items()}
        processes.daemon(document, node)
        daemon, peers = ("127.0.0.1", ports.pop(node)), {}
        for name, port in (ports | {"client": 0}).items():
            sock = sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            sock.bind(("127.0.0.1", port))
            sock.settimeout(0.05)
            peers[name] = Peer(sock, daemon)
        return peers

    with ExitStack() as sockets:
        yield start


def test_a_daemon_serves_a_released_client_and_neighbour(start):
    peers = start("a")
    client, neighbour = peers["client"], peers["b"]
    report = neighbour.ask(PACKETS["beats: beat"], 0x1A)
    assert (len(report), report[2:4]) == (len(PACKETS["beats: report"]), b"\x01\x02")

    welcome = msgpack.unpackb(client.ask(PACKETS["messages: open"], 0x13)[2:])
    released = msgpack.unpackb(PACKETS["messages: welcome for a source"][2:])
    assert is_within(released, welcome)
    # A released client refuses a parameter that its algorithm does not have.
    assert welcome["settings"]["parameters"] == released["settings"]["parameters"]

    first = PACKETS["probes: first probe, from a source to its daemon"]
    probe = client.ask(first, 0x11, answerer=neighbour)
    assert (probe[2:6], probe[32:35]) == (first[2:6], bytes.fromhex("46bf01"))
    assert msgpack.unpackb(probe[37:]) == [["a", "b", "c"], 1, "s1"]
    data = PACKETS["data: three bytes of payload"]
    assert client.ask(data, 0x10, answerer=neighbour) == data


def test_a_daemon_answers_a_released_handshake(start, processes):
    key = processes.folder / "ofc.key"
    key.touch(0o600)
    key.write_text("ofc1-AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh-UOkAg\n")
    handshake = PACKETS["sealing: handshake"]
    answer = start("b", key_file="ofc.key")["a"].ask(handshake, 0x16)
    assert (len(answer), answer[1:4]) == (55, handshake[1:4])
