"""IP packets that the links pull: bonding, sending again, copies, light traffic and lean frames."""

import random
from collections import Counter
from itertools import pairwise
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.errors import PacketError
from ofcproto.ip.headers import IP_AT, VIRTIO
from ofcproto.ip.receiver import MAX_HELD_BYTES, RESEND_WAIT_S, PacketReceiver
from ofcproto.wire import frames
from ofcproto.wire.frames import PLACE_BITS, Frame, Kind
from ofcproto.wire.trains import Train
from queues import Impaired, Queue
from tests.support.devices import Tunnel
from tests.support.ip_packets import packet
from tests.support.tcp import Call, Cubic, goodputs_bps

PAYLOAD_BYTES = 100
KINDS = [Kind.PACKET, Kind.KEPT_PACKET, Kind.LOOSE_PACKET]


def two_lines(faulty, loss, seed=0, **options):
    """Lines of 1 Mbit/s. `faulty` names the directions that have this loss."""
    queues = {ends: Queue(1e6, 0.2) for ends in ("ab", "ba", "ab1", "ba1")}
    queues |= {ends: Impaired(1e6, 0.2, loss=loss, seed=seed) for ends in faulty}
    return Tunnel(queues, seed=seed, **options)


@pytest.mark.parametrize("line", ["", "1"])
def test_no_packet_of_a_redundant_call_is_late_when_either_line_is_cut(line):
    path = two_lines([f"ab{line}", f"ba{line}"], lambda at_s: at_s > 2.5, high={"redundant": True})
    call = Call(path)
    Cubic(path)
    path.clock.run(4)
    assert call.late(2.0) == 0


def test_a_redundant_class_with_one_path_sends_each_packet_once():
    path = Tunnel({"ab": Queue(1e6)}, high={"redundant": True})
    call = Call(path)
    path.clock.run(1)
    assert call.late() == 0
    assert path.clock.routers["a"].counters["forwarded"] <= 51


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_what_one_line_loses_reaches_tcp_in_order(seed):
    path, starts = two_lines(["ab1"], lambda at_s: 0.1 if at_s > 2 else 0, seed), []
    download = Cubic(path, size=700_000)
    port = max(port for _, port in path.ports)
    receive = path.ports["b", port]
    path.ports["b", port] = lambda each: (
        starts.append(each[IP_AT + 24 : IP_AT + 28]),
        receive(each),
    )
    [rate_bps] = goodputs_bps(path, 4, [download])
    assert rate_bps > 1.1e6
    # CoDel's own few drops are sent again by TCP. The line loses about twenty.
    assert sum(later < earlier for earlier, later in pairwise(starts)) <= 6


def test_a_call_goes_on_while_the_way_back_is_out():
    back = Impaired(2e6, loss=lambda at_s: 3 < at_s < 7)
    path = Tunnel({"ab": Queue(2e6, 0.5), "ba": back})
    call = Call(path)
    Cubic(path)
    path.clock.run(7)
    assert call.late(2.5) == 0


def test_a_call_costs_the_line_little_more_than_its_packets():
    queues, sizes = {"ab": Queue(10e6), "ba": Queue(10e6)}, []
    path = Tunnel(queues)
    for queue in queues.values():
        queue.serve = lambda size, now, serve=queue.serve: sizes.append(size) or serve(size, now)
    Call(path)
    path.clock.run(8)
    # These packets have 200 bytes with their IP and UDP headers, which the 170 kB allow for too.
    assert sum(sizes) < 170_000 - 400 * 28


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("checksum", [(0, 0, 0), (1, 20, 6), (1, 40, 16)])
def test_a_lean_frame_is_read_as_the_full_one_is(kind, checksum):
    flags, sum_from, sum_at = checksum
    data = VIRTIO.pack(flags, 0, 0, 0, sum_from, sum_at) + packet(payload=bytes(50))[IP_AT:]
    frame = Frame(kind, len(data), 0xABCDEF << PLACE_BITS, data)
    lean, [full] = frames.encode_lean(frame, 7, 9), frames.encode(frame, 7, False, 9, 1000)
    assert frames.decode(Train.single(lean)) == frames.decode(full) == [(9, 1, frame)]
    assert len(lean) - len(data[IP_AT:]) == 15


def test_a_large_tcp_packet_has_no_lean_frame():
    data = VIRTIO.pack(1, 1, 52, 40, 20, 16) + bytes(200)
    assert frames.encode_lean(Frame(Kind.PACKET, len(data), 0, data), 7, 9) is None


@given(st.binary(min_size=9, max_size=40), st.integers(0x20, 0x3F))
def test_any_lean_packet_is_read_or_refused(body, flags):
    try:
        [(_, _, frame)] = frames.decode(Train.single(bytes([0x10, flags]) + body))
    except PacketError:
        return
    assert frame.kind in KINDS


def receiver():
    arrived, subflows = [], dict.fromkeys(range(2), SimpleNamespace(rtt_s=0.05))
    return PacketReceiver(PAYLOAD_BYTES, subflows, arrived.append, Counter()), arrived


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_copies_in_any_order_and_however_late_are_delivered_once(kind, seed):
    rng, (end, arrived), sent, flying = random.Random(seed), receiver(), [], []
    for number in range(300):
        extra = rng.randrange(PAYLOAD_BYTES - 2 if kind == Kind.LOOSE_PACKET else 4 * PAYLOAD_BYTES)
        sent.append(data := number.to_bytes(2) + bytes(extra))
        for lane, step in enumerate((PAYLOAD_BYTES, 2 * PAYLOAD_BYTES)):
            at_s = number / 100 + rng.choice([0, 0.02, 5])
            for place in range(0, len(data), step):
                frame = Frame(kind, len(data), number << PLACE_BITS | place, data[place:][:step])
                flying.append((at_s, frame, lane))
    for at_s, frame, lane in sorted(flying):
        end.receive(frame, lane, at_s)
    end.poll(100.0)
    assert sorted(arrived) == sent


def test_a_gap_is_waited_for_while_it_may_be_sent_again_but_not_by_a_loose_packet():
    end, arrived = receiver()
    for number, lane in ((1, 0), (2, 1)):
        end.receive(Frame(Kind.KEPT_PACKET, 1, number << PLACE_BITS, bytes([number])), lane, 0.0)
    end.receive(Frame(Kind.LOOSE_PACKET, 4, 0, b"call"), 0, 0.0)
    assert (arrived, end.deadline_s) == ([b"call"], RESEND_WAIT_S)
    end.receive(Frame(Kind.KEPT_PACKET, 1, 0, b"\0"), 1, 0.1)
    assert arrived[1:] == [b"\0", b"\1", b"\2"]


@pytest.mark.parametrize("kind", KINDS)
def test_false_numbers_take_bounded_memory_and_stop_no_true_packet(kind):
    rng, (end, arrived) = random.Random(0), receiver()
    for step in range(6000):
        number = rng.randrange(1 << 22)
        end.receive(Frame(kind, 1, (number | 1024) << PLACE_BITS, b"x"), 0, step / 1000)
        assert end.held_bytes <= MAX_HELD_BYTES
    assert max(len(each._gaps) for each in (end._delivered, end._delivered_loose)) <= 4097
    end.receive(Frame(kind, 4, 1 << 22 + PLACE_BITS, b"true"), 0, 7.0)
    end.poll(8.0)
    assert arrived[-1] == b"true"


def test_reports_ride_on_a_downloads_acknowledgements():
    queues, sizes = {"ab": Queue(6e6), "ba": Queue(6e6)}, Counter()
    path = Tunnel(queues)
    Cubic(path)
    path.clock.run(1)
    serve = queues["ba"].serve
    queues["ba"].serve = lambda size, now: sizes.update([size]) or serve(size, now)
    path.clock.run(1)
    # With its headers a report has 86 bytes, and an acknowledgement 137, or 156 with a report.
    assert sizes[156] > 4 * sizes[86]
    assert path.clock.routers["a"].counters["bad_report"] == 0
