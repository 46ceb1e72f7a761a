"""A large IP packet under one head, against the train of fragments that it stands for."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.errors import PacketError
from ofcproto.ip import sender
from ofcproto.peer import bundling
from ofcproto.wire import bundles, frames
from ofcproto.wire.escapes import JUMBOS
from ofcproto.wire.frames import OVERHEAD_BYTES, PLACE_BITS, Frame, Kind
from ofcproto.wire.trains import Jumbo, Train
from tests.support.channels import noise
from tests.support.ip_packets import TCP, packet, with_ips
from tests.support.virtual import Net


@given(
    st.integers(11_000, 65_000),
    st.sampled_from([472, 1372]),
    st.sampled_from([0, 7, (1 << 32) - 3]),
    st.sampled_from([Kind.PACKET, Kind.KEPT_PACKET]),
)
def test_a_jumbo_stands_for_the_train_of_its_padded_fragments(length, payload_size, first, kind):
    frame = Frame(kind, length, 5 << PLACE_BITS, noise(length))
    padded = frame._replace(data=frame.data + bytes(-length % payload_size))
    [train] = frames.encode(padded, 9, False, first, payload_size)
    jumbo = frames.encode_jumbo(frame, 9, first, payload_size)
    assert frames.expand(jumbo) == train
    assert (jumbo.packets, jumbo.kind, jumbo.circuit) == (train.packets, train.kind, 9)
    assert frames.decode(jumbo) == [(first, train.packets, frame)]


@pytest.mark.parametrize(("at", "value"), [(10, Kind.BYTES), (12, 1), (13, 0)])
def test_a_jumbo_whose_head_does_not_fit_it_is_refused(at, value):
    data = bytearray(
        frames.encode_jumbo(Frame(Kind.PACKET, 20_000, 0, bytes(20_000)), 9, 0, 472)[0]
    )
    data[at] = value
    with pytest.raises(PacketError):
        frames.decode(Jumbo(bytes(data), 472 + OVERHEAD_BYTES))


def test_jumbos_are_kept_apart_from_the_bundles_round_them():
    plain = Frame(Kind.PACKET, 4720, 0, bytes(4720))
    [train], jumbo = frames.encode(plain, 9, False, 0, 472), frames.encode_jumbo(plain, 9, 0, 472)
    found = bundles.unpack([train.data, train.data, jumbo.data, jumbo.data], 500)
    assert found == [Train(2 * train.data, 500), jumbo, jumbo]
    assert list(map(type, found)) == [Train, Jumbo, Jumbo]


@pytest.mark.parametrize("case", ["pulled", "paced", "old neighbour", "device in another process"])
def test_large_packets_arrive_the_same_whoever_can_take_a_jumbo(case, monkeypatch):
    # A link bundles only once it is fast, which would take long here.
    monkeypatch.setattr(bundling, "_LOSS_SHARE", 1)
    monkeypatch.setattr(bundling, "_WAIT_S", 0.1)
    monkeypatch.setattr(sender, "_LONGEST_S", 0.1)
    limit = {"max_rate": "50M"} if case == "paced" else {}
    document = {"nodes": {}, "links": [{"between": ["a", "b"], "capacity": "100M"}]}
    classes = {"high": {"match": {"protocol": "tcp"}} | limit}
    net = Net(with_ips(document, packet_size=1400, key_file="key", classes=classes))
    near, far, calls = net.device("a"), net.device("b"), Counter()
    net.run(1.5)
    if case == "old neighbour":
        net.routers["a"].neighbours["a>b"].peer.capabilities.remove(JUMBOS)
    for client in net.hosts["b"]._clients.values():
        client.is_policed = case == "device in another process"
    for name in ("encode_jumbo", "expand"):
        call = getattr(frames, name)
        monkeypatch.setattr(frames, name, lambda *x, k=name, f=call: calls.update([k]) or f(*x))
    sent = [packet(protocol=TCP, payload=noise(20_000, n), segment_bytes=1000) for n in range(60)]
    for each in sent:
        near.send(each)
        net.run(0.01)
    net.run(0.1)
    assert far.received[-30:] == sent[-30:]
    assert (calls["encode_jumbo"] > 30) == (case != "old neighbour")
    assert (calls["expand"] > 30) == (case == "device in another process")
