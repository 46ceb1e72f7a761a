"""IP packets through channels on the virtual clock, and their reassembly."""

import random
from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.errors import PacketError
from ofcproto.ip.headers import IP_AT, parse
from ofcproto.ip.receiver import MAX_HELD_BYTES, MAX_WAIT_S, PacketReceiver
from ofcproto.ip.sender import PacketSender, mtu_for
from ofcproto.wire.frames import OVERHEAD_BYTES, PLACE_BITS, Frame, Kind
from ofcproto.wire.packets import DATA
from tests.support.channels import ChannelNet, noise
from tests.support.documents import line
from tests.support.ip_packets import packet

PAYLOAD_BYTES = 100


class Tunnel:
    def __init__(self, document, paths=1):
        self.net, self.arrived, self.counters = ChannelNet(document), [], Counter()
        near, far = self.net.connect("ab", paths=paths)
        self.sender = PacketSender(self.net.network.packet_size, 0, self.counters)
        self.sender.attach(near)
        far.carrier = PacketReceiver(
            far.payload_size, far.subflows, self.arrived.append, self.counters
        )

    def offer(self, rate_bps, duration_s, length=1300):
        sent = []
        for number in range(round(rate_bps * duration_s / 8 / length)):
            sent.append(packet(payload=number.to_bytes(4) + noise(length - 4)))
            self.sender.add(sent[-1], parse(sent[-1]), self.net.now)
            self.net.run(8 * length / rate_bps)
        self.net.run(1)
        return sent


def receiver(lanes=1):
    arrived, subflows = [], dict.fromkeys(range(lanes), SimpleNamespace(rtt_s=10.0))
    return PacketReceiver(PAYLOAD_BYTES, subflows, arrived.append, Counter()), arrived


def pieces(number, data):
    return [
        Frame(
            Kind.PACKET,
            len(data),
            number << PLACE_BITS | place,
            data[place : place + PAYLOAD_BYTES],
        )
        for place in range(0, len(data), PAYLOAD_BYTES)
    ]


@pytest.mark.parametrize("packet_size", [64, 500, 1400, 9000])
def test_packets_arrive_whole_at_any_packet_size(packet_size):
    tunnel = Tunnel(line("10M", packet_size=packet_size))
    assert tunnel.offer(2e5, 1) == tunnel.arrived
    assert mtu_for(packet_size) >= 1280
    assert (mtu_for(packet_size) + IP_AT) % (packet_size - OVERHEAD_BYTES) == 0


@pytest.mark.parametrize(("capacity", "is_padded"), [("20M", False), ("1G", True)])
def test_only_a_fast_flow_pads_its_packets_and_only_by_a_little(capacity, is_padded):
    tunnel, sizes = Tunnel(line(capacity, packet_size=1400)), []
    tunnel.offer(1e6, 0.5)
    tunnel.arrived.clear()
    tunnel.net.on_send = lambda train: train.kind == DATA and sizes.append(train.size)
    nearly_full = tunnel.offer(1e6, 0.02, length=2600)
    assert (set(sizes) == {1400}) == is_padded
    half_full = tunnel.offer(1e6, 0.02, length=2000)
    assert sizes[-1] < 1400
    assert tunnel.arrived == nearly_full + half_full


def test_bonded_paths_of_unequal_delay_keep_the_order():
    links = [
        {"between": list(ends), "capacity": "2M", "emulate": {"delay": delay}}
        for ends, delay in (("ab", "5ms"), ("ac", "20ms"), ("cb", "20ms"))
    ]
    tunnel = Tunnel(line("2M", "2M") | {"links": links}, paths=2)
    sent = tunnel.offer(2.8e6, 4)
    assert tunnel.arrived == sorted(tunnel.arrived)
    assert len(tunnel.arrived) > 0.95 * len(sent)


def test_a_lost_packet_is_not_sent_again_and_delays_no_other():
    document = line("10M", packet_size=1400)
    document["links"][0]["emulate"] = {"loss": 0.05}
    tunnel = Tunnel(document)
    sent = tunnel.offer(2e6, 4)
    assert 0.9 < len(tunnel.arrived) / len(sent) < 0.98
    assert tunnel.arrived == sorted(set(tunnel.arrived) & set(sent))


@pytest.mark.parametrize("seed", range(20))
def test_whatever_comes_whole_is_delivered_once_and_in_order(seed):
    rng, (end, arrived) = random.Random(seed), receiver(lanes=2)
    lanes, whole = ([], []), []
    for number in range(200):
        data = number.to_bytes(2) + rng.randbytes(rng.randrange(400))
        kept = [frame for frame in pieces(number, data) if rng.random() > 0.05]
        whole += [data] * (kept == pieces(number, data))
        for frame in kept:
            rng.choice(lanes).append(frame)
    while any(lanes):
        lane = rng.choice([k for k in (0, 1) if lanes[k]])
        end.receive(lanes[lane].pop(0), lane, 0.0)
    end.poll(MAX_WAIT_S)
    assert arrived == whole


def test_the_wait_for_a_silent_path_is_bounded_and_a_late_packet_still_arrives():
    end, arrived = receiver(lanes=2)
    end.receive(*pieces(1, b"second"), 0, 5.0)
    assert (arrived, end.deadline_s) == ([], 5.0 + MAX_WAIT_S)
    end.poll(end.deadline_s)
    end.receive(*pieces(0, b"first"), 1, 6.0)
    assert arrived == [b"second", b"first"]


def test_pieces_that_never_complete_take_bounded_memory():
    end, arrived = receiver(lanes=2)
    for number in range(40_000):
        end.receive(
            Frame(Kind.PACKET, 60_000, number << PLACE_BITS | PAYLOAD_BYTES, bytes(PAYLOAD_BYTES)),
            0,
            0.0,
        )
        assert end.held_bytes <= MAX_HELD_BYTES
    assert arrived == []


@given(
    st.lists(
        st.tuples(st.integers(0, 400), st.integers(0, 3), st.integers(0, 8), st.integers(0, 6))
    )
)
def test_frames_that_make_no_sense_are_refused_and_nothing_else_is_made_of_them(frames):
    end, arrived = receiver()
    for length, number, place, size in frames:
        offset = number << PLACE_BITS | place * PAYLOAD_BYTES // 2
        try:
            end.receive(
                Frame(Kind.PACKET, length, offset, bytes(size * PAYLOAD_BYTES // 2)), 0, 0.0
            )
        except PacketError:
            continue
    assert {len(each) for each in arrived} <= {length for length, *_ in frames}
