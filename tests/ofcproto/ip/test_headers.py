"""Reading, cutting and answering IP packets."""

import contextlib
import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.errors import PacketError
from ofcproto.ip import icmp, segments
from ofcproto.ip.headers import IP_AT, checksum, marked, parse, payload_at
from ofcproto.model.ip import address_of
from tests.support.channels import noise
from tests.support.ip_packets import A6, B6, ICMP, TCP, A, B, packet

FAMILIES = [(A, B), (A6, B6)]
either_family = pytest.mark.parametrize("ends", FAMILIES, ids=["IPv4", "IPv6"])
SAMPLES = [
    packet(*ends, **keys)
    for ends in FAMILIES
    for keys in (
        {},
        {"protocol": TCP, "payload": bytes(90), "segment_bytes": 20, "tos": 1},
        {"fragment": (1, 0, True)},
        {"protocol": ICMP},
    )
]


def payload_and_sequence(part):
    at = parse(part).transport_at
    return part[payload_at(part, at) :], int.from_bytes(part[at + 4 : at + 8])


@either_family
def test_the_fields_are_read(ends):
    headers = parse(packet(*ends, TCP, (22, 50000), tos=46 << 2))
    assert (str(address_of(headers.source)), str(address_of(headers.destination))) == ends
    assert headers[2:6] == (TCP, 22, 50000, 46)


@pytest.mark.parametrize("whole", SAMPLES)
def test_a_packet_of_the_wrong_length_is_refused(whole):
    for wrong in [*(whole[:length] for length in range(len(whole))), whole + b"x"]:
        with pytest.raises(PacketError):
            parse(wrong)


def test_a_checksum_may_not_be_written_over_an_address():
    with pytest.raises(PacketError):
        parse(bytes([1, 0, 0, 0, 0, 0, 0, 0, 12, 0]) + packet()[IP_AT:])


@given(
    st.sampled_from(SAMPLES), st.dictionaries(st.integers(0, 75), st.integers(0, 255), max_size=4)
)
def test_a_damaged_packet_is_refused_or_can_be_cut_marked_and_answered(whole, damage):
    damaged = bytes(damage.get(at, byte) for at, byte in enumerate(whole))
    headers = None
    with contextlib.suppress(PacketError):
        headers = parse(damaged)
    if headers:
        made = [*segments.cut(damaged, headers, 30), marked(damaged)]
        made += segments.salvage(damaged, [(0, len(damaged) - 25)])
        assert {parse(each)[:5] for each in made if each} == {headers[:5]}
        if answer := icmp.unreachable(damaged, headers):
            assert parse(answer)[:2] == (headers.destination, headers.source)


@either_family
@given(st.integers(1, 9000), st.integers(8, 1400), st.floats(0, 20_000))
def test_the_parts_of_a_large_packet_hold_its_bytes_in_order(ends, length, size, maximum):
    whole = packet(*ends, TCP, payload=noise(length), segment_bytes=size)
    first, joined = payload_and_sequence(whole)[1], b""
    for part in segments.cut(whole, parse(whole), maximum):
        payload, sequence = payload_and_sequence(part)
        assert (sequence, len(joined) % size) == ((first + len(joined)) % 2**32, 0)
        assert len(payload) <= max(maximum, size)
        assert ends[0] != A or checksum(part[IP_AT : IP_AT + 20]) == bytes(2)
        joined += payload
    assert joined == noise(length)


def test_a_hole_costs_only_the_segments_that_it_touches():
    whole = packet(A, B, TCP, payload=noise(1000), segment_bytes=100)
    parts = segments.salvage(whole, [(0, 50 + 250), (50 + 420, len(whole))])
    assert [payload_and_sequence(part)[0] for part in parts] == [
        noise(1000)[:200],
        noise(1000)[500:],
    ]


@either_family
def test_only_a_packet_that_asks_for_ecn_is_marked(ends):
    assert marked(packet(*ends, tos=0xB8)) is None
    assert marked(packet(*ends, tos=0xB8 | 2)) == packet(*ends, tos=0xB8 | 3)


@either_family
def test_an_answer_has_a_right_checksum_and_is_never_answered(ends):
    asked = packet(*ends, payload=bytes(1300))
    answer = icmp.unreachable(asked, parse(asked))
    body, pseudo_header = answer[parse(answer).transport_at :], b""
    if ends[0] == A6:
        pseudo_header = b"".join(ipaddress.ip_address(end).packed for end in ends)
        pseudo_header += len(body).to_bytes(4) + (58).to_bytes(4)
    assert checksum(pseudo_header + body) == bytes(2)
    assert len(answer) - IP_AT == (576 if ends[0] == A else 1280)
    assert icmp.unreachable(answer, parse(answer)) is None
