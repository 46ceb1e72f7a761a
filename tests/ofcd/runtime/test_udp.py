import errno
import random
import select
import socket
import sys
import time

import pytest

from ofcd.runtime import udp, udp_sender
from ofcd.runtime.udp import UdpSocket
from ofcproto.wire import trains
from ofcproto.wire.trains import Train
from tests.support.processes import need


@pytest.fixture
def sockets():
    opened = []

    def make():
        opened.append(UdpSocket(socket.AF_INET, ("127.0.0.1", 0)))
        return opened[-1]

    yield make
    for sock in opened:
        sock.close()


def read(sock, length):
    arrivals = []
    while sum(len(arrival.data) for arrival in arrivals) < length:
        assert select.select([sock], [], [], 10)[0]
        arrivals += sock.arrivals()
    return arrivals


def packets_of(arrivals):
    runs = [run for arrival in arrivals for run in trains.split(arrival.data, arrival.size)]
    return [data[at : at + size] for data, size in runs for at in range(0, len(data), size)]


@pytest.mark.parametrize("offload", [pytest.param("1", marks=pytest.mark.slow), "0"])
def test_every_size_crosses_whole_at_a_full_train(sockets, monkeypatch, caplog, offload):
    monkeypatch.setenv("OFC_OFFLOAD", offload)
    sender, receiver, rng = sockets(), sockets(), random.Random(0)
    for size in [*range(64, 1500, 1 if offload == "1" else 97), 8972, 32_753, 32_754, 65_507]:
        packets = [rng.randbytes(size) for _ in range(trains.longest(size) + 1)]
        sender.send(Train(b"".join(packets), size), receiver.address)
        assert packets_of(read(receiver, size * len(packets))) == packets
    assert caplog.records == []


@pytest.mark.parametrize("size", [500, 1428, 60_000])
def test_a_backlog_that_is_longer_than_the_ring_is_read_whole(sockets, size):
    sender, receiver, rng = sockets(), sockets(), random.Random(0)
    if receiver._granted_bytes < udp.BUFFER_BYTES:
        pytest.skip("net.core.rmem_max is too small to hold such a backlog")
    packets = [rng.randbytes(size) for _ in range(1_500_000 // size)]
    sender.send(Train(b"".join(packets), size), receiver.address)
    assert packets_of(read(receiver, size * len(packets))) == packets


def test_a_train_is_one_system_call_each_way(sockets):
    sender, receiver = sockets(), sockets()
    need(sender.gso and receiver.gro, "this kernel has no UDP offload")
    sender.send(Train(bytes(32_000), 500), receiver.address)
    assert [(len(each.data), each.size) for each in read(receiver, 32_000)] == [(32_000, 500)]


@pytest.mark.parametrize("code", [errno.EIO, errno.EINVAL, errno.EMSGSIZE])
def test_a_failed_segmented_send_goes_out_plainly_and_is_logged_once(
    sockets, monkeypatch, caplog, code
):
    sender, receiver = sockets(), sockets()
    need(sender.gso, "this kernel has no UDP offload")

    def refuse(*_):
        raise OSError(code, "refused")

    monkeypatch.setattr(socket.socket, "sendmsg", refuse)
    for _ in range(2):
        sender.send(Train(b"aaabbb", 3), receiver.address)
    assert packets_of(read(receiver, 12)) == [b"aaa", b"bbb"] * 2
    (record,) = caplog.records
    assert "the MTU is 655" in record.getMessage()


@pytest.mark.parametrize(
    ("size", "counted_headers", "calls"),
    [(100, 0, [64] * 4), (100, 28, [63] * 4 + [4]), (20, 48, [61] * 4 + [12])],
)
def test_an_old_kernel_gets_shorter_trains_and_keeps_its_offload(
    sockets, monkeypatch, caplog, size, counted_headers, calls
):
    sender, receiver, sendmsg, lengths = sockets(), sockets(), socket.socket.sendmsg, []
    need(sender.gso, "this kernel has no UDP offload")

    def old(sock, buffers, *rest):
        lengths.append(len(buffers[0]) // size)
        if len(buffers[0]) + counted_headers > 64 * size:
            raise OSError(errno.EINVAL, "refused")
        return sendmsg(sock, buffers, *rest)

    monkeypatch.setattr(socket.socket, "sendmsg", old)
    data = random.Random(0).randbytes(256 * size)
    for _ in range(2):
        sender.send(Train(data, size), receiver.address)
    assert b"".join(arrival.data for arrival in read(receiver, 2 * len(data))) == data * 2
    assert lengths[-len(calls) :] == calls
    assert caplog.records == []


def test_lone_datagrams_are_joined_only_with_their_like(sockets):
    first, second, receiver = sockets(), sockets(), sockets()
    sent = [(first, b"aa"), (first, b"bb"), (second, b"cc"), (second, b""), (second, b"d")]
    for sender, packet in sent:
        sender.send(Train.single(packet), receiver.address)
    arrivals = read(receiver, 7)
    runs = [(each.sender, run.data) for each in arrivals for run in trains.split(*each[:2])]
    assert runs == [(sender.address, packet) for sender, packet in sent]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a socket's drops")
def test_an_overflow_is_counted_and_names_the_sysctl_once(sockets, caplog):
    sender, receiver = sockets(), sockets()
    receiver._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    received = 0
    for burst in (100, 100, 1):
        for _ in range(burst):
            sender.send(Train.single(bytes(500)), receiver.address)
        while select.select([receiver], [], [], 0.2)[0]:
            received += len(packets_of(receiver.arrivals()))
    assert 0 < receiver.receive_drops == 201 - received
    (record,) = caplog.records
    assert "sysctl -w net.core.rmem_max=" in record.getMessage()


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_step_of_the_wall_clock_is_not_taken_for_a_wait(sockets, monkeypatch, step_s):
    sender, receiver = sockets(), sockets()
    sender.send(Train.single(b"x"), receiver.address)
    stepped = time.time() + step_s
    monkeypatch.setattr(udp.time, "time", lambda: stepped)
    assert read(receiver, 1)[0].waited_s == 0


@pytest.mark.parametrize("refused_packets", [2, 100])
def test_gso_is_tried_again_and_its_failure_concerns_one_destination(
    sockets, monkeypatch, refused_packets
):
    sender, troubled, other, sendmsg = sockets(), sockets(), sockets(), socket.socket.sendmsg
    need(sender.gso, "this kernel has no UDP offload")
    now, broken, calls = [0.0], {troubled.address}, []

    def record(sock, buffers, ancillary, flags, to):
        if to in broken:
            raise OSError(errno.EINVAL, "refused")
        calls.append(len(buffers[0]) // 100)
        return sendmsg(sock, buffers, ancillary, flags, to)

    def gso_calls(receiver, packets=128):
        calls.clear()
        sender.send(Train(bytes(100 * packets), 100), receiver.address)
        assert len(packets_of(read(receiver, 100 * packets))) == packets
        return list(calls)

    monkeypatch.setattr(socket.socket, "sendmsg", record)
    monkeypatch.setattr(udp.time, "monotonic", lambda: now[0])
    healthy = gso_calls(other)
    assert gso_calls(troubled, refused_packets) == []
    broken.clear()
    assert (gso_calls(troubled), gso_calls(other)) == ([], healthy)
    now[0] += 1.1
    assert gso_calls(troubled) == healthy


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux blocks a socket's other traffic")
@pytest.mark.parametrize("packets", [1, 3])
def test_a_full_send_buffer_loses_nothing_and_keeps_the_address(sockets, monkeypatch, packets):
    node, neighbours = sockets(), [sockets() for _ in range(20)]
    monkeypatch.setattr(udp_sender, "_MAX_DESTINATIONS", 8)

    def full_on_the_main_socket(call):
        def send(sock, *arguments):
            if sock.fileno() == node.fileno():
                raise OSError(errno.EAGAIN, "full")
            return call(sock, *arguments)

        return send

    for name in ("sendto", "sendmsg"):
        send = full_on_the_main_socket(getattr(socket.socket, name))
        monkeypatch.setattr(socket.socket, name, send)
    for neighbour in neighbours * 2:
        node.send(Train(b"abc" * packets, 3), neighbour.address)
        assert {each.sender for each in read(neighbour, 3 * packets)} == {node.address}
        neighbour.send(Train.single(b"back"), node.address)
        assert packets_of(read(node, 4)) == [b"back"]
    assert (node.send_drops, len(node._senders)) == (0, 8)
    address = node.address
    with pytest.raises(OSError, match="in use"):
        UdpSocket(socket.AF_INET, address)
    node.close()
    UdpSocket(socket.AF_INET, address).close()


def test_a_quiet_socket_hands_over_its_first_datagram_before_it_reads_on(sockets):
    sender, receiver = sockets(), sockets()

    def lengths(count):
        for _ in range(count):
            sender.send(Train.single(bytes(500)), receiver.address)
        return [len(each.data) // 500 for each in read(receiver, 500 * count)]

    lengths(1)
    assert receiver.is_quiet
    assert lengths(20)[0] == 1
    assert not receiver.is_quiet


@pytest.mark.parametrize(("fresh_s", "is_left"), [(10.0, True), (1e-9, False)])
def test_a_beat_ends_a_quiet_turn_unless_it_has_waited(sockets, monkeypatch, fresh_s, is_left):
    monkeypatch.setattr(udp, "_TOGETHER_S", fresh_s)
    monkeypatch.setattr(udp, "_MAX_WAIT_S", 10.0)
    sender, receiver = sockets(), sockets()
    sender.send(Train.single(b"beat"), receiver.address)
    read(receiver, 4)
    for packet in (b"beat", bytes(500)):
        sender.send(Train.single(packet), receiver.address)
    time.sleep(0.05)
    first_turn = packets_of(receiver.arrivals())
    assert first_turn == [b"beat"] + [bytes(500)] * (not is_left)
    if is_left:
        assert packets_of(read(receiver, 500)) == [bytes(500)]
