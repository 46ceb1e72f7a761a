"""A channel's packets, against the vectors and against rubbish."""

import json
import random
import zlib
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ofcproto.channel.states import ChannelState
from ofcproto.errors import PacketError
from ofcproto.wire import escapes, frames
from ofcproto.wire.frames import Ack, Frame
from ofcproto.wire.trains import Train
from tests.ofcproto.wire.test_trains import packets_of
from tests.support.channels import ChannelNet
from tests.support.documents import line

VECTORS = json.loads((Path(__file__).parents[3] / "protocol/channel-vectors.json").read_bytes())


def vectors(kind):
    return pytest.mark.parametrize("vector", VECTORS[kind], ids=lambda vector: vector["name"])


@vectors("frames")
def test_frame_vectors(vector):
    frame = Frame(vector["kind"], vector["stream"], vector["offset"], bytes.fromhex(vector["data"]))
    train = Train.single(bytes.fromhex(vector["hex"]))
    place = (vector["circuit"], vector["reverse"], vector["sequence"])
    assert frames.encode(frame, *place, 472) == [train]
    assert list(frames.decode(train)) == [(vector["sequence"], 1, frame)]


@vectors("lean_frames")
def test_lean_frame_vectors(vector):
    frame = Frame(vector["kind"], vector["stream"], vector["offset"], bytes.fromhex(vector["data"]))
    packet = bytes.fromhex(vector["hex"])
    assert frames.encode_lean(frame, vector["circuit"], vector["sequence"]) == packet
    assert frames.decode(Train.single(packet)) == [(vector["sequence"], 1, frame)]


@vectors("riders")
def test_rider_vectors(vector):
    report, data, packet = (bytes.fromhex(vector[key]) for key in ("report", "data", "hex"))
    assert escapes.with_rider(report, data) == packet
    assert escapes.split_rider(packet) == (report, data)
    for size in range(4 + len(report)):
        with pytest.raises(PacketError):
            escapes.split_rider(packet[:size])


@vectors("acks")
def test_ack_vectors(vector):
    ack = Ack([tuple(stretch) for stretch in vector["ranges"]], vector["farewell"])
    assert ack.encode(vector["circuit"], vector["reverse"]).hex() == vector["hex"]
    next_sequence = ack.ranges[-1][1] if ack.ranges else 0
    assert Ack.decode(bytes.fromhex(vector["hex"]), next_sequence) == ack


@given(
    size=st.integers(1, 64 * 36),
    first=st.sampled_from([0, 250, (1 << 32) - 5]),
    offset=st.sampled_from([0, 65_500, (1 << 32) - 100]),
    damaged=st.none() | st.integers(0, 64 * 64),
)
def test_a_train_gives_back_all_but_its_damaged_packet(size, first, offset, damaged):
    data = bytes(index % 251 for index in range(size))
    sent = frames.encode(Frame(0, 9, offset, data), 1, False, first, 36)
    lost = None
    if damaged is not None:
        altered, at = bytearray(sent[0].data), damaged % len(sent[0].data)
        if 2 <= at % sent[0].size < sent[0].size - 1:
            altered[at] ^= 0x10
            sent[0], lost = Train(bytes(altered), sent[0].size), at // sent[0].size
    heard = {}
    for sequence, count, frame in (each for train in sent for each in frames.decode(train)):
        for index in range(count):
            part = frame.data[36 * index : 36 * index + 36]
            heard[(sequence + index - first) % (1 << 32)] = (frame.offset + 36 * index, part)
    starts = enumerate(range(0, size, 36))
    assert heard == {n: (offset + at, data[at : at + 36]) for n, at in starts if n != lost}


_PLACES = st.sampled_from([0, 7, (1 << 32) - 3, (1 << 32) - 1])


def one_by_one(decoded):
    return [
        (
            (sequence + n) % (1 << 32),
            Frame(kind, stream, offset + 36 * n, data[36 * n : 36 * n + 36]),
        )
        for sequence, count, (kind, stream, offset, data) in decoded
        for n in range(count)
    ]


@given(st.lists(st.tuples(st.sampled_from([0, 7, 8]), _PLACES, _PLACES, st.integers(1, 80)),
                min_size=1, max_size=4), _PLACES, _PLACES, st.booleans())  # fmt: skip
def test_the_fast_paths_agree_with_coding_packet_by_packet(shapes, circuit, first, reverse):
    sent, packets = [], []
    for kind, stream, offset, count in shapes:
        frame = Frame(kind, stream, offset, random.Random(count).randbytes(36 * count))
        (train,) = frames.encode(frame, circuit, reverse, first, 36)
        singles = one_by_one([(first, count, frame)])
        assert train.data == b"".join(
            frames.encode(each, circuit, reverse, number, 36)[0].data for number, each in singles
        )
        sent, first = sent + singles, first + count
        packets += packets_of(train)
    assert one_by_one(frames.decode(Train(b"".join(packets), train.size))) == sent
    assert [
        each for one in packets for each in one_by_one(frames.decode(Train.single(one)))
    ] == sent


def test_an_intact_train_of_one_stream_is_one_frame():
    frame = Frame(0, 9, 65_500, bytes(range(36)) * 200)
    (train,) = frames.encode(frame, 1, True, 250, 36)
    assert frames.decode(train) == [(250, 200, frame)]


_NUMBERS = st.sampled_from([0, 1, 2, 5, 1 << 16, 1 << 20, (1 << 32) - 1])
_FRAMES = st.builds(
    Frame, st.integers(0, 9), _NUMBERS, _NUMBERS | st.just((1 << 64) - 1), st.binary(max_size=60)
)


@settings(max_examples=40)
@given(st.lists(st.tuples(_FRAMES, _NUMBERS), max_size=20), st.lists(st.binary(max_size=20)))
def test_nonsense_from_a_peer_harms_no_other_flow(nonsense, ack_bodies):
    net = ChannelNet(line("10M"))
    near, far = net.connect("ab")
    near.streams.open()
    (circuit,) = near.subflows
    packets = [frames.encode(frame, circuit, False, number, 472)[0] for frame, number in nonsense]
    for body in (circuit.to_bytes(4) + body for body in ack_bodies):
        packets.append(Train.single(b"\x14\0" + body + zlib.crc32(body).to_bytes(4, "little")))
    for packet in packets:
        for end in (near, far):
            with suppress(PacketError):
                end.receive(packet, net.now)
    near = net.dial("ab").channel
    net.until(lambda: near.state is ChannelState.OPEN)
    _, reader = net.converse(near, net.acceptor.take_events()[-1].channel, b"fine")
    net.until(lambda: reader.heard == b"fine", 1)


def test_trains_that_were_joined_beyond_the_longest_are_decoded_whole():
    data = bytes(range(200)) * 256
    halves = [Frame(frames.Kind.BYTES, 1, k * len(data), data) for k in (0, 1)]
    sent = [frames.encode(each, 7, False, 256 * k, 200)[0] for k, each in enumerate(halves)]
    joined = Train(sent[0].data + sent[1].data, sent[0].size)
    assert frames.decode(joined) == [(0, 256, halves[0]), (256, 256, halves[1])]
