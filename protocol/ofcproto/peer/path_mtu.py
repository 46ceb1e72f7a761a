"""Finds the largest packet that a link's path carries, as RFC 8899 does, and fragments the rest.

A size is tried with a padded packet followed by a small one. Only when the small one comes back
alone does the try count as a miss, so an outage is not taken for a limit. ICMP is not needed.
The padded packet is never fragmented, so the host's own MTU is found like any other limit.

Both packets are traces of one hop, which released daemons answer too. Newer ones add their
`packet_size` to the answer, which also shows that they can join fragments.
"""

import dataclasses
import math
import random
from collections.abc import Generator, Sequence
from typing import Any

import msgspec

from ofcproto.model.network import LineRate, Link
from ofcproto.peer.capabilities import Capabilities
from ofcproto.peer.keepalive import KeepAlive
from ofcproto.wire import fragments
from ofcproto.wire.escapes import FRAGMENTS
from ofcproto.wire.packets import FRAGMENT, SIZE_CHECK, TRACE, Count, Hops, Number, pack, unpack
from ofcproto.wire.reassembly import Reassembly
from ofcproto.wire.trains import Train, Unfragmented

# With a seal, UDP and IP, this makes the 576 bytes that every IPv4 path carries.
SAFE_BYTES = 520

# The misses in a row that show a size to be too large. Fewer will do inside a search, where a
# mistake costs only a few bytes.
_MISSES = 6
_SEARCH_MISSES = 3
# While large packets are being sent, their size is checked at this share of the link's capacity.
_CHECK_SHARE = 0.002
_CHECK_GAP_S = (1.0, 10.0)
# The tries of one check follow each other at this share.
_TRY_SHARE = 0.1
_TRY_GAP_S = (0.01, 0.25)
_LATE_S = 0.25
_MAX_UNANSWERED = 16
# How long a fragment waits for the others, which on a slow link may be far behind.
_HOLD_S = 10.0
_MARK = bytes([TRACE, SIZE_CHECK])
_FRAGMENT = bytes([FRAGMENT])

# Yields a size and the misses that rule it out, and is told whether it got through.
_Check = Generator[tuple[int, int], bool, None]


class _Body(msgspec.Struct, array_like=True):
    """A trace, with the sender's packet_size as a further element."""

    number: Number
    hops: Hops
    at: Count
    reading: Any = None
    packet_size: Count | None = None


def _gap_s(size: int, bps: float, bounds: tuple[float, float]) -> float:
    return min(max(8 * size / bps, bounds[0]), bounds[1])


class PathMtu:
    """What one direction of a link carries. Sizes are of packets before they are sealed."""

    def __init__(
        self,
        link: Link,
        packet_size: int,
        keepalive: KeepAlive,
        capabilities: Capabilities,
        rng: random.Random,
        counters: dict[str, int],
    ) -> None:
        self.packet_size = packet_size
        self.far_packet_size: int | None = None
        """The neighbour's. None until it has answered, and if it is too old to say."""
        self.limit: int | None = None
        """The largest size known to get through, while a larger one does not."""
        self.found: int | None = None
        """The limit as of the last finished search."""
        self.deadline_s = math.inf
        self._has_answered = False
        self._hops = (link.tail, link.hop)
        self._keepalive = keepalive
        self._number = rng.getrandbits(32)
        self._capabilities = capabilities
        self._next_fragmented = self._number
        self._unfinished = Reassembly(_HOLD_S, counters)
        self._largest = packet_size
        self._peak_bps = 0.0
        self._is_check_needed = True
        self._next_check_s = -math.inf
        self._check: _Check | None = None
        self._size = self._misses_left = 0
        self._unanswered: dict[int, int] = {}
        self._small_number = -1
        self._next_try_s = -math.inf

    @property
    def can_fragment(self) -> bool:
        return FRAGMENTS in self._capabilities

    def fit(self, train: Train) -> Train:
        """The train as it can cross the path: itself, or its packets in fragments."""
        if train.size <= SAFE_BYTES:
            return train
        if train.data.startswith(_MARK):
            # For a neighbour that cannot join our fragments, those of IP are better than nothing.
            return Unfragmented(*train) if self.can_fragment or not self._has_answered else train
        self._is_check_needed, self._largest = True, max(self._largest, train.size)
        if self.limit and train.size > self.limit and self.can_fragment:
            first = self._next_fragmented
            self._next_fragmented += train.packets
            return fragments.cut(train, self.limit, first)
        return train

    def join(self, trains: Sequence[Train], now: float) -> Sequence[Train]:
        """Replace the neighbour's fragments with the packets that they complete."""
        if len(trains) == 1 and not trains[0].data.startswith(_FRAGMENT):
            return trains
        whole: list[Train] = []
        for train in trains:
            is_cut = train.kind == FRAGMENT
            whole += fragments.join(train, self._unfinished, now) if is_cut else [train]
        return whole

    def with_fragments(self, line: LineRate) -> LineRate:
        """The line, with the headers that fragmenting adds to a full packet."""
        if not (self.limit and self.limit < self.packet_size and self.can_fragment):
            return line
        count, size = fragments.plan(self.packet_size, self.limit)
        extra = count * size - self.packet_size + (count - 1) * (line.overhead + line.seal_bytes)
        return dataclasses.replace(line, overhead=line.overhead + extra)

    def check_again(self) -> None:
        """The path may have changed."""
        self._is_check_needed, self._next_check_s = True, -math.inf

    def poll(self, capacity_bps: float, now: float) -> list[bytes]:
        """Return the packets to send. It must be called with each beat, and at `deadline_s`."""
        self._unfinished.expire(now)
        # Lost packets lower the learnt capacity, which must not slow the search for their cause.
        self._peak_bps = capacity_bps = max(self._peak_bps, capacity_bps)
        if self._keepalive.is_down or (rtt_s := self._keepalive.rtt_s) is None:
            self._check, self.deadline_s = None, math.inf
            self.check_again()
            return []
        if self._check is None and self._is_check_needed and now >= self._next_check_s:
            self._is_check_needed, self._check, self.deadline_s = False, self._find_limit(), now
            self._size, self._misses_left = next(self._check)
        if now < self.deadline_s:
            return []
        self._next_check_s = now + _gap_s(self._largest, _CHECK_SHARE * capacity_bps, _CHECK_GAP_S)
        self._next_try_s = now + _gap_s(self._size, _TRY_SHARE * capacity_bps, _TRY_GAP_S)
        self.deadline_s = self._next_try_s + 2 * rtt_s + _LATE_S
        packets = [self._request(size) for size in ((self._size, 0) if self._size else (0,))]
        self._small_number = self._number
        return packets

    def _find_limit(self) -> _Check:
        largest = self._largest if self._largest > SAFE_BYTES else 0
        if (yield largest, 1 if self.found else _MISSES):
            self.limit = self.found = None
            return
        if self.found and (self.found == SAFE_BYTES or (yield self.found, _MISSES)):
            self.limit = self.found
            return
        self.limit = low = SAFE_BYTES
        high = largest
        while high - low > 1:
            middle = (low + high) // 2
            if (yield middle, _SEARCH_MISSES):
                self.limit = low = middle
            else:
                high = middle
        # Heavy loss can look like a limit once, but hardly twice.
        self.limit = self.found = None if (yield largest, _MISSES) else low

    def _request(self, size: int) -> bytes:
        self._number = number = (self._number + 1) & 0xFFFF_FFFF
        self._unanswered[number] = size
        if len(self._unanswered) > _MAX_UNANSWERED:
            del self._unanswered[next(iter(self._unanswered))]
        body = pack(_Body(number, self._hops, 1, None, self.packet_size))
        # One more element in the array: the padding, as msgpack's bin 16 whatever its length.
        start = _MARK + bytes([body[0] + 1]) + body[1:] + b"\xc5"
        padding = max(0, size - len(start) - 2)
        return start + padding.to_bytes(2) + bytes(padding)

    def on_trace(self, packet: bytes) -> list[bytes] | None:
        """Take a trace, and return the packets to send. None if it is not a size check."""
        is_marked = packet.startswith(_MARK)
        if not (is_marked or self._unanswered):
            return None
        body: _Body = unpack(packet[2:], _Body)
        if is_marked and body.at:
            self._take_offer(body)
            answer = _Body(body.number, body.hops, 0, [1], self.packet_size)
            return [_MARK + pack(answer)]
        if body.at or (size := self._unanswered.pop(body.number, None)) is None:
            return [] if is_marked else None
        self._take_offer(body)
        self._has_answered = True
        if self._check and size == self._size:
            self._conclude(self._check, True)
        elif self._check and body.number == self._small_number:
            self._misses_left -= 1
            self.deadline_s = self._next_try_s
            if not self._misses_left:
                self._conclude(self._check, False)
        return []

    def _take_offer(self, body: _Body) -> None:
        self.far_packet_size = body.packet_size
        self._capabilities.note(FRAGMENTS, body.packet_size is not None)

    def _conclude(self, check: _Check, got_through: bool) -> None:
        self._small_number, self.deadline_s = -1, self._next_try_s
        try:
            self._size, self._misses_left = check.send(got_through)
        except StopIteration:
            self._check, self.deadline_s = None, math.inf
