"""The queue in front of one flow: FQ-CoDel (RFC 8290), with CoDel as in RFC 8289."""

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable

from ofcproto.ip.headers import marked

# The RFCs' defaults.
TARGET_S = 0.005
INTERVAL_S = 0.1
_QUEUES = 1024
# Charged for each packet against the limit, so that a flood of small ones fills it too.
_PACKET_COST = 200
# The limit is this long at the flow's rate, within bounds. CoDel keeps the queue far shorter,
# unless a sender ignores it.
_LIMIT_S = 0.25
_LEAST_LIMIT_BYTES = 512 * 1024
MOST_LIMIT_BYTES = 8 * 1024 * 1024


class _Queue:
    """The packets of the inner flows that share one hash value, and their CoDel state."""

    __slots__ = ("above_until_s", "bytes", "count", "deficit", "drop_s", "dropping", "is_listed",
                 "last_count", "packets")  # fmt: skip

    def __init__(self) -> None:
        self.packets: deque[tuple[bytes, float]] = deque()
        self.bytes = self.deficit = self.count = self.last_count = 0
        self.is_listed = self.dropping = False
        self.above_until_s = math.inf
        """When the delay will have been over the target for an interval."""
        self.drop_s = -math.inf

    def is_due(self, is_above: bool, now: float) -> bool:
        """Whether to drop or mark the packet that has just left."""
        if not is_above:
            self.above_until_s, self.dropping = math.inf, False
            return False
        self.above_until_s = min(self.above_until_s, now + INTERVAL_S)
        if now < (self.drop_s if self.dropping else self.above_until_s):
            return False
        if self.dropping:
            self.count += 1
        else:
            # Start at the pace that last brought the delay down, if that was recent.
            is_recent = now - self.drop_s < 16 * INTERVAL_S
            self.count = self.last_count = max(1, (self.count - self.last_count) * is_recent)
            self.dropping, self.drop_s = True, now
        self.drop_s += INTERVAL_S / math.sqrt(self.count)
        return True


class FqCodel:
    """Serves inner flows in turn, new ones first, and tells those that queue to slow down."""

    def __init__(self, mtu: int, salt: int, counters: Counter[str]) -> None:
        self.bytes = 0
        self._mtu = mtu
        self._salt = salt
        self._counters = counters
        self._packets = 0
        self._queues: dict[int, _Queue] = {}
        self._new: deque[_Queue] = deque()
        self._old: deque[_Queue] = deque()
        self._target_s = TARGET_S
        self._limit_bytes: float = _LEAST_LIMIT_BYTES

    def set_rate(self, rate_bps: float) -> None:
        # On a slow link, one packet alone takes longer than the usual target.
        self._target_s = max(TARGET_S, 1.5 * 8 * self._mtu / rate_bps) if rate_bps else TARGET_S
        self._limit_bytes = min(max(rate_bps / 8 * _LIMIT_S, _LEAST_LIMIT_BYTES), MOST_LIMIT_BYTES)

    def _index(self, inner_flow: Hashable) -> int:
        return hash((self._salt, inner_flow)) % _QUEUES

    def replace_last(
        self, inner_flow: Hashable, packet: bytes, supersedes: Callable[[bytes], bool]
    ) -> bool:
        """Put a packet in the place of its queue's last, which is as long, if it supersedes it."""
        queue = self._queues.get(self._index(inner_flow))
        if not (queue and queue.packets and supersedes(queue.packets[-1][0])):
            return False
        queue.packets[-1] = (packet, queue.packets[-1][1])
        return True

    def add(self, inner_flow: Hashable, packet: bytes, now: float) -> None:
        index = self._index(inner_flow)
        if (queue := self._queues.get(index)) is None:
            queue = self._queues[index] = _Queue()
        queue.packets.append((packet, now))
        queue.bytes += len(packet)
        self.bytes += len(packet)
        self._packets += 1
        if not queue.is_listed:
            queue.is_listed, queue.deficit = True, self._mtu
            self._new.append(queue)
        while self.bytes + _PACKET_COST * self._packets > self._limit_bytes:
            self._shed()

    def _shed(self) -> None:
        """Drop from the longest queues. Finding them is slow, so free a 16th of the limit."""
        wanted = self._limit_bytes / 16
        for queue in sorted(self._queues.values(), key=lambda each: -each.bytes):
            keep_bytes = queue.bytes // 2
            while queue.bytes > keep_bytes:
                wanted -= len(self._remove(queue)[0]) + _PACKET_COST
                self._counters["queue_full"] += 1
                if wanted <= 0:
                    return

    def _remove(self, queue: _Queue) -> tuple[bytes, float]:
        entry = queue.packets.popleft()
        queue.bytes -= len(entry[0])
        self.bytes -= len(entry[0])
        self._packets -= 1
        return entry

    def take(self, now: float) -> bytes | None:
        while turns := self._new or self._old:
            queue = turns[0]
            if queue.deficit <= 0:
                # A queue that is alone need not earn a large packet one round at a time.
                is_alone = len(self._new) + len(self._old) == 1
                queue.deficit = self._mtu + (0 if is_alone else queue.deficit)
                self._old.append(turns.popleft())
            elif packet := self._take_from(queue, now):
                queue.deficit -= len(packet)
                return packet
            elif turns is self._new:
                # Otherwise a flow could stay new, and starve the old ones.
                self._old.append(turns.popleft())
            else:
                turns.popleft().is_listed = False
        return None

    def _take_from(self, queue: _Queue, now: float) -> bytes | None:
        while queue.packets:
            packet, added_s = self._remove(queue)
            if not queue.is_due(now - added_s >= self._target_s and self.bytes > self._mtu, now):
                return packet
            if with_mark := marked(packet):
                self._counters["codel_marked"] += 1
                return with_mark
            self._counters["codel_dropped"] += 1
        queue.is_due(False, now)
        return None

    def drain(self) -> list[bytes]:
        """Take out all that waits."""
        queues = self._queues.values()
        return [self._remove(each)[0] for each in queues for _ in range(len(each.packets))]
