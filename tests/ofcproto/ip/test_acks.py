"""Which waiting acknowledgements give their place to a later one."""

import struct
from collections import Counter

import pytest

from ofcproto.ip.headers import parse
from ofcproto.ip.sender import PacketSender
from tests.support.ip_packets import A6, B6, TCP, A, B, packet

TIMESTAMP = b"\x01\x01\x08\x0a" + bytes(8)
SACK = b"\x01\x01\x05\x0a" + bytes(8)


def ack(ends, number, options=TIMESTAMP, flags=0x10, data=b"", **keys):
    tail = options + data
    made = bytearray(packet(*ends, TCP, payload=tail, **keys))
    struct.pack_into(
        "!IBB", made, len(made) - len(tail) - 12, number, 20 + len(options) << 2, flags
    )
    return bytes(made)


def left(*packets):
    sender = PacketSender(1400, 0, Counter())
    for each in packets:
        sender.add(each, parse(each), 0.0)
    return sender.drain()


either_family = pytest.mark.parametrize("ends", [(A, B), (A6, B6)])


@either_family
@pytest.mark.parametrize("options", [b"", TIMESTAMP])
def test_only_the_latest_of_a_run_is_sent_also_across_the_wrap(ends, options):
    run = [ack(ends, number, options) for number in (2**32 - 9, 2**32 - 1, 7)]
    assert left(*run) == run[-1:]


@either_family
@pytest.mark.parametrize("number", [5, 4])
def test_a_duplicate_or_an_older_one_replaces_nothing(ends, number):
    assert len(left(ack(ends, 5), ack(ends, number))) == 2


@either_family
@pytest.mark.parametrize(
    "keys",
    [
        {"options": SACK},
        {"flags": 0x50},
        {"flags": 0x11},
        {"options": b"", "data": TIMESTAMP},
        {"ports": (1000, 2001)},
        {"tos": 2},
    ],
)
def test_what_says_more_is_kept_whether_it_comes_first_or_last(ends, keys):
    assert len(left(ack(ends, 1, **keys), ack(ends, 2))) == 2
    assert len(left(ack(ends, 1), ack(ends, 2, **keys))) == 2


def sack(number, *blocks):
    edges = b"".join(struct.pack("!II", *each) for each in blocks)
    return ack((A, B), number, TIMESTAMP + bytes([1, 1, 5, 2 + len(edges)]) + edges)


@pytest.mark.parametrize(
    ("first", "second", "is_merged"),
    [
        (sack(100, (200, 300)), sack(100, (200, 400)), True),
        (sack(100, (200, 300)), sack(300, (400, 500)), True),
        (sack(2**32 - 50, (10, 20)), sack(2**32 - 50, (10, 30)), True),
        (sack(100, (500, 600), (200, 300)), sack(100, (500, 700), (200, 300)), True),
        (sack(100, (200, 300)), sack(100, (400, 500)), False),
        (sack(100, (200, 400)), sack(100, (200, 300)), False),
        (sack(100, (200, 300)), sack(50, (200, 400)), False),
        (sack(100, (20, 30)), sack(200, (300, 400)), False),
        (sack(100, (250, 300), (200, 400)), sack(100, (600, 700), (200, 400)), False),
    ],
)
def test_a_sack_gives_way_only_to_one_that_says_all_that_it_does(first, second, is_merged):
    assert left(first, second) == ([second] if is_merged else [first, second])
