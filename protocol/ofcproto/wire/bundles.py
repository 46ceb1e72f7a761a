"""A bundle is a train that is sealed as one message. It travels as one part for each packet.

A call to the cipher costs several times what encrypting one packet does, and a bundle takes only
one. Its parts are as long as sealed packets, so a link carries the same bytes either way.
"""

import struct
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import methodcaller
from typing import NamedTuple

from ofcproto.wire.escapes import JUMBO_START
from ofcproto.wire.packets import BUNDLE, SEAL_BYTES
from ofcproto.wire.reassembly import Reassembly
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Jumbo, Train, layout, split

# Fewer packets are as quick to seal one by one.
MIN_PACKETS = 8
MAX_PACKETS = 255
MAX_BYTES = 256 * 1024

# Before the index come the type, the session, the count of parts and the first packet's counter.
_PART = struct.Struct("!11sB16s")
_COUNT_AT, _COUNTER_AT, _INDEX_AT, _TAG_BYTES = 4, 5, 11, 16
_INDEXES = [bytes([index]) for index in range(MAX_PACKETS)]
_RAMP = b"".join(_INDEXES)
# The parts of a bundle are sent within a millisecond.
_HOLD_S = 1.0


class Bundle(NamedTuple):
    """`sealed` is the cipher's output, which ends in its tag."""

    nonce: bytes
    sealed: bytes

    @property
    def packets(self) -> int:
        return self.nonce[_COUNT_AT]

    @property
    def counter(self) -> int:
        return int.from_bytes(self.nonce[_COUNTER_AT:_INDEX_AT])


_IMPOSSIBLE = Bundle(bytes([BUNDLE, 0, 0, 0, 1]).ljust(12, b"\0"), b"")


def nonce(session: bytes, packets: int, counter: int) -> bytes:
    """The start of the first part. Its type keeps it apart from any sealed packet's nonce."""
    return bytes([BUNDLE, *session, packets]) + counter.to_bytes(_INDEX_AT - _COUNTER_AT) + b"\0"


def cut(bundle: Bundle) -> list[bytes]:
    """Strings that, when joined, are the bundle's parts."""
    count, sealed = bundle.packets, bundle.sealed
    strings = [bundle.nonce[:_INDEX_AT], b"", sealed[-_TAG_BYTES:], b""] * count
    strings[1::4] = _INDEXES[:count]
    strings[3::4] = layout(f"{(len(sealed) - _TAG_BYTES) // count}s", count).unpack_from(sealed)
    return strings


def unpack(opened: Sequence[bytes], size: int) -> list[Train]:
    """The trains in the plaintexts of successive bundles."""
    found: list[Train] = []
    for is_jumbo, alike in groupby(opened, methodcaller("startswith", JUMBO_START)):
        plain = list(alike)
        found += [Jumbo(each, size) for each in plain] if is_jumbo else split(b"".join(plain), size)
    return found


class BundleJoiner:
    """Collects one link's parts, in any order, and keeps each sender's apart."""

    def __init__(self, counters: dict[str, int]) -> None:
        self.unfinished = Reassembly(_HOLD_S, counters)

    def join(self, train: Train, sender: Endpoint, window: range, now: float) -> Iterator[Bundle]:
        """Yield the bundles that a train of parts completes. Nothing is authentic yet.

        A part that no sender could have made is yielded alone, to fail as any forgery does. So is
        one that would have to wait with a counter outside `window`.
        """
        (data, size), at = train, 0
        share = size - SEAL_BYTES
        while at < len(data):
            head, index, tag = _PART.unpack_from(data, at)
            count = head[_COUNT_AT]
            if index >= count or count * share > MAX_BYTES:
                yield _IMPOSSIBLE
                at += size
                continue
            following = _in_order(train, at, index, min(count - index, (len(data) - at) // size))
            shares: Sequence[bytes]
            shares = layout(f"{SEAL_BYTES}x{share}s", following).unpack_from(data, at)
            at += following * size
            if following < count:
                if int.from_bytes(head[_COUNTER_AT:]) not in window:
                    yield from [_IMPOSSIBLE] * following
                    continue
                shares = self.unfinished.add((sender, head, tag, share), count, index, shares, now)
                if not shares:
                    continue
            yield Bundle(head + b"\0", b"".join((*shares, tag)))


def _in_order(train: Train, at: int, index: int, count: int) -> int:
    """The fast path: `count`, if that many parts of one bundle follow each other from `at`, else 1.

    It need not compare every header, since a part of another bundle would fail the tag.
    """
    data, size = train
    last = at + (count - 1) * size
    is_one_bundle = data[at : at + _INDEX_AT] == data[last : last + _INDEX_AT]
    indexes = data[at + _INDEX_AT : last + size : size]
    return count if is_one_bundle and indexes == _RAMP[index : index + count] else 1
