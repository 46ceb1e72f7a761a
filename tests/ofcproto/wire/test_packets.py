import contextlib
import json
import math
import struct
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.config.reader import read_scenario
from ofcproto.crypto.credentials import NodeKeys, SharedKey
from ofcproto.crypto.handshake import Seal
from ofcproto.crypto.keys import parse_keys, parse_public_key, public_key_of
from ofcproto.errors import PacketError
from ofcproto.peer.capabilities import Capabilities
from ofcproto.peer.endpoint import Candidates, PeerEndpoint
from ofcproto.peer.keepalive import KeepAlive
from ofcproto.peer.path_mtu import PathMtu
from ofcproto.wire import escapes, fragments, messages, trains
from ofcproto.wire.holds import Reason
from ofcproto.wire.packets import (
    HEADER,
    Notice,
    Probe,
    Receipt,
    Route,
    Trace,
    TreeReceipt,
    pack,
    unpack,
)
from ofcproto.wire.reassembly import Reassembly
from ofcproto.wire.trains import Train
from tests.support.documents import line

VECTORS = json.loads((Path(__file__).parents[3] / "protocol" / "vectors.json").read_text())


def vectors(kind):
    chosen = VECTORS[kind]
    return pytest.mark.parametrize("vector", chosen, ids=[vector["name"] for vector in chosen])


@vectors("data")
def test_data_vectors(vector):
    packet = bytes.fromhex(vector["hex"])
    fields = vector["fields"]
    flags = 0x80 * fields["reverse"] + 0x40 * fields["mark"]
    payload = bytes.fromhex(fields["payload_hex"])
    assert trains.data_packet(fields["circuit"], fields["sequence"], payload, flags) == packet
    assert trains.sequences(Train.single(packet)) == [(fields["sequence"], 1)]


@vectors("probes")
def test_probe_vectors(vector):
    fields = vector["fields"]
    body = pack(fields["body"]) if fields["body"] else b""
    probe = Probe(**fields | {"hints": tuple(fields["hints"]), "body": body})
    assert probe.encode().hex() == vector["hex"]
    assert Probe.decode(bytes.fromhex(vector["hex"])) == probe
    if body:
        shape = TreeReceipt if fields["body"][4:] else Receipt
        assert (pack(unpack(body, shape)) if probe.echo else unpack(body, Route).encode()) == body


@vectors("notices")
def test_notice_vectors(vector):
    fields = vector["fields"]
    notice = Notice(**fields | {"receivers": tuple(fields.get("receivers", ()))})
    assert notice.encode().hex() == vector["hex"]
    assert Notice.decode(bytes.fromhex(vector["hex"])) == notice


@vectors("messages")
def test_message_vectors(vector):
    message = messages.decode(bytes.fromhex(vector["hex"]))
    assert json.loads(msgspec.json.encode(message)) == vector["fields"]
    assert message.encode().hex() == vector["hex"]


@vectors("terms")
def test_terms_vectors(vector):
    fields = vector["fields"]
    control = {"algorithm": fields["algorithm"], "unit": fields["unit_bps"]}
    control |= {"step": 1} if fields["algorithm"] == "gradient" else {}
    document = line("1M", packet_size=fields["packet_size"], control=control)
    assert f"{read_scenario(document).network.terms:04x}" == vector["hex"]


@vectors("traces")
def test_trace_vectors(vector):
    trace = unpack(bytes.fromhex(vector["hex"])[2:], Trace)
    assert json.loads(msgspec.json.encode(trace)) == vector["fields"]
    assert trace.encode().hex() == vector["hex"]


def test_beat_vectors():
    beat, report = (bytes.fromhex(vector["hex"]) for vector in VECTORS["beats"])
    fields = VECTORS["beats"][1]["fields"]
    watch = KeepAlive(SimpleNamespace(getrandbits={8: fields["start"], 16: 257}.get), 0.0)
    watch.received_packets, watch.received_bytes = fields["packets"], fields["bytes"]
    assert (watch.beat(1.0, 0.0), watch.answer(beat, fields["time_us"] / 1e6)) == (beat, report)


@vectors("escapes")
def test_escape_vectors(vector):
    packet = bytes.fromhex(vector["hex"])
    kinds = escapes.Hello, escapes.Summary, escapes.Introduction, Reason
    body = unpack(packet[2:], kinds[packet[1]])
    fields = json.dumps(msgspec.structs.asdict(body), default=bytes.hex)
    assert json.loads(fields) == vector["fields"]
    assert escapes.encode(packet[1], body) == packet


def converse(credentials, given):
    """A handshake, its answer, and the first sealed packet each way."""
    outbox, seals, peer = [], [], (0, ("192.0.2.1", 7400))
    for credential, role in zip(credentials, ("initiator", "responder"), strict=True):
        entropy = {8: given["start"], 3: given["responder_id"], 32: given[f"{role}_secret"]}.get
        address = PeerEndpoint(Candidates([peer]), outbox)
        seals.append(Seal("", [credential], address, {}, entropy, {}, 0.0))
    near, far = seals
    near.poll(0.0)
    for receiver in (far, near, far):
        receiver.open(outbox[-1][1], peer, True, 0.0)
    last = far.seal(Train.single(given["plain"]), 0.0)
    return [*(train.data for _, train in outbox), last.data]


def test_sealing_vectors(monkeypatch):
    fields = VECTORS["sealing"]["fields"]
    given = {key[:-4]: bytes.fromhex(value) for key, value in fields.items() if key[-4:] == "_hex"}
    assert parse_keys(fields["key_line"]) == (given["key"],)
    # The released daemon chose its session id at random.
    monkeypatch.setattr(SharedKey, "_header", lambda *_: b"\x15" + given["initiator_id"])
    ends = [SharedKey(*names, "", given["key"]) for names in ("ab", "ba")]
    sent = converse(ends, given)
    assert [each.hex() for each in sent] == [each["hex"] for each in VECTORS["sealing"]["packets"]]


def test_node_sealing_vectors():
    fields = VECTORS["node_sealing"]["fields"]
    given = {key[:-4]: bytes.fromhex(value) for key, value in fields.items() if key[-4:] == "_hex"}
    a, b = (given[f"{role}_private_key"] for role in ("initiator", "responder"))
    assert parse_public_key(fields["initiator_public_key"]) == public_key_of(a)
    ends = [
        NodeKeys("a", "b", "", public_key_of(b), a),
        NodeKeys("b", "a", "", public_key_of(a), b),
    ]
    expected = [each["hex"] for each in VECTORS["node_sealing"]["packets"]]
    assert [each.hex() for each in converse(ends, given)] == expected


def test_piece_vectors():
    given = VECTORS["pieces"]["fields"]
    packet = Train.single(bytes.fromhex(given["packet_hex"]))
    cut = fragments.cut(packet, given["limit"], given["number"])
    assert cut.data.hex() == "".join(each["hex"] for each in VECTORS["pieces"]["packets"])
    assert fragments.join(cut, Reassembly(1.0, {}), 0.0) == [packet]


def test_size_check_vectors():
    request, answer = (bytes.fromhex(each["hex"]) for each in VECTORS["size_checks"])
    link = read_scenario(line("1M")).network.links["b>a"]
    path = PathMtu(link, 1400, None, Capabilities(), SimpleNamespace(getrandbits=lambda _: 0), {})
    assert (path.on_trace(request), path.far_packet_size) == ([answer], 500)


@vectors("invalid_probes")
def test_invalid_probe_vectors(vector):
    with pytest.raises(PacketError, match=vector["counter"]):
        Probe.decode(bytes.fromhex(vector["hex"]))


def test_the_header_has_the_price_where_data_has_its_sequence_number():
    assert struct.unpack_from("!BBIf", Probe(7, 1.5, congested=2).encode()) == (0x11, 2, 7, 1.5)
    assert HEADER.size + 489 + 1 == len(trains.data_packet(7, 0, bytes(489))) == 500


def test_whatever_a_law_produces_can_be_sent():
    probe = Probe(1, math.inf, 1e300, hints=(math.nan, math.inf, -1e99), congested=99)
    decoded = Probe.decode(probe.encode())
    assert decoded.price > 3e38
    assert decoded.congested == 63


def test_later_versions_may_add_fields():
    assert unpack(pack([["a", "b"], 1, "s", "", [], 0, 0, "", [], "more"]), Route) == Route(
        ("a", "b"), 1, "s"
    )
    packet = b"\x13\0" + pack({"type": "listen", "port": 1, "more": 2})
    assert messages.decode(packet) == messages.Listen(1)


@given(st.sampled_from([b"\x11", b"\x12", b"\x13\0"]), st.binary(max_size=80))
def test_decoders_raise_only_packet_errors(start, rest):
    for decode in (Probe.decode, Notice.decode, messages.decode):
        with contextlib.suppress(PacketError):
            assert decode(start + rest).encode()[0] == start[0]


PACKETS = st.builds(
    lambda kind, flags, circuit, sequence, end: HEADER.pack(kind, flags, circuit, sequence) + end,
    st.sampled_from([0x10, 0x10, 0x10, 0x11]),
    st.sampled_from([0, 0, 0, 0x80]),
    st.sampled_from([1, 1, 1, 1 << 24]),
    st.integers(0, 2**32 - 1),
    st.sampled_from([b"x\x7e", b"y\x7e", b"x\x7e", b"x!"]),
)


@given(st.lists(PACKETS, min_size=1, max_size=20), st.binary(max_size=11))
def test_a_mixed_train_splits_into_runs_of_alike_packets(packets, tail):
    data = b"".join(packets) + tail
    runs = list(trains.split(data, 12))
    assert b"".join(run.data for run in runs) == data
    for run in [part for mixed in runs for part in trains.by_circuit(mixed)]:
        parts = [run.data[at : at + run.size] for at in range(0, len(run.data), run.size)]
        assert len({(part[:6], part[-1], len(part)) for part in parts}) == 1
        assert run.packets == 1 or run.kind == 0x10
        if run.size == 12:
            numbers = [
                n % 2**32 for first, k in trains.sequences(run) for n in range(first, first + k)
            ]
            assert numbers == [int.from_bytes(part[6:10]) for part in parts]


@pytest.mark.parametrize("first", [0, 250, 2**32 - 3, 2**32 + 5])
def test_a_train_is_its_packets_and_stays_one_run(first):
    train = trains.repeat(trains.data_packet(9, 0, b"abc"), first, 10)
    assert train.data == b"".join(trains.data_packet(9, first + n, b"abc") for n in range(10))
    assert list(trains.split(*train)) == [train]
    assert trains.sequences(train) == [(first % 2**32, 10)]
