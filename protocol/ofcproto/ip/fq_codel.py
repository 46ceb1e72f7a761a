"""The queue of one flow of IP packets: fair queueing by host and then by connection, as in CAKE,
with CoDel (RFC 8289) for each connection."""

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable
from typing import Self

from ofcproto.egress.tree import FairQueue
from ofcproto.ip.headers import marked

# The RFC's defaults.
TARGET_S = 0.005
INTERVAL_S = 0.1
_QUEUES = 1024
# Charged for each packet against the limit, so that a flood of small ones fills it too.
_PACKET_COST = 200
# The limit is so many intervals at the flow's rate, within bounds. CoDel keeps the queue far
# shorter, unless a sender ignores it.
_LIMIT_INTERVALS = 2.5
_MIN_LIMIT_BYTES = 512 * 1024
MAX_LIMIT_BYTES = 8 * 1024 * 1024


def _equal() -> float:
    return 1.0


class _Queue:
    """The packets of the connections that share one hash value, and their CoDel state."""

    __slots__ = ("above_until_s", "bytes", "count", "drop_s", "dropping", "last_count", "packets")

    def __init__(self) -> None:
        self.packets: deque[tuple[bytes, float, int]] = deque()
        """Each with when it came, and what it costs of its connection's turn."""
        self.bytes = self.count = self.last_count = 0
        self.dropping = False
        self.above_until_s = math.inf
        """When the delay will have been over the target for an interval."""
        self.drop_s = -math.inf

    def weigh(self) -> float:
        return 1.0

    def first(self) -> Self | None:
        return self if self.packets else None

    def charge(self, bits: float) -> None:
        """A leaf has no turns of its own to count."""

    def is_due(self, is_above: bool, interval_s: float, now: float) -> bool:
        """Whether to drop or mark the packet that has just left."""
        if not is_above:
            self.above_until_s, self.dropping = math.inf, False
            return False
        self.above_until_s = min(self.above_until_s, now + interval_s)
        if now < (self.drop_s if self.dropping else self.above_until_s):
            return False
        if self.dropping:
            self.count += 1
        else:
            # Start at the pace that last brought the delay down, if that was recent.
            is_recent = now - self.drop_s < 16 * interval_s
            self.count = self.last_count = max(1, self.count - self.last_count if is_recent else 0)
            self.dropping, self.drop_s = True, now
        self.drop_s += interval_s / math.sqrt(self.count)
        return True


class FqCodel:
    """Serves hosts and connections in turn, idle ones first, and slows down those that queue."""

    def __init__(self, mtu: int, salt: int, counters: Counter[str]) -> None:
        self.bytes = 0
        self._mtu = mtu
        self._salt = salt
        self._counters = counters
        self._packets = 0
        self._queues: dict[int, _Queue] = {}
        self._hosts: dict[int, FairQueue[_Queue]] = {}
        self._turns = FairQueue[_Queue]()
        self._target_s, self._interval_s = TARGET_S, INTERVAL_S
        self._limit_bytes: float = _MIN_LIMIT_BYTES

    def set_rate(self, rate_bps: float, target_s: float = TARGET_S) -> None:
        # On a slow link, one packet alone takes longer than the usual target.
        self._target_s = max(target_s, TARGET_S, 1.5 * 8 * self._mtu / rate_bps if rate_bps else 0)
        # A sender takes a round trip to answer, and that includes its own queue.
        self._interval_s = max(INTERVAL_S, 2 * target_s)
        limit_bytes = rate_bps / 8 * _LIMIT_INTERVALS * self._interval_s
        # A fade must not shed a backlog that suited the rate before it.
        limit_bytes = max(limit_bytes, min(self._limit_bytes, 2 * self.bytes), _MIN_LIMIT_BYTES)
        self._limit_bytes = min(limit_bytes, MAX_LIMIT_BYTES)

    def _index(self, key: Hashable) -> int:
        return hash((self._salt, key)) % _QUEUES

    def is_idle(self, connection: Hashable) -> bool:
        queue = self._queues.get(self._index(connection)) if self.bytes else None
        return not (queue and queue.packets)

    def replace_last(
        self, connection: Hashable, packet: bytes, supersedes: Callable[[bytes], bool]
    ) -> bool:
        """Put a packet in the place of its queue's last, which is as long, if it supersedes it."""
        queue = self._queues.get(self._index(connection))
        if not (queue and queue.packets and supersedes(queue.packets[-1][0])):
            return False
        queue.packets[-1] = (packet, *queue.packets[-1][1:])
        return True

    def add(
        self, connection: Hashable, packet: bytes, now: float, host: Hashable = 0, cost: int = 0
    ) -> None:
        """A packet takes its length from its connection's turn, or `cost` if that is more."""
        if (queue := self._queues.get(index := self._index(connection))) is None:
            queue = self._queues[index] = _Queue()
        if not queue.packets:
            if (turns := self._hosts.get(index := self._index(host))) is None:
                turns = self._hosts[index] = FairQueue(_equal)
            turns.add(queue)
            self._turns.add(turns)
        queue.packets.append((packet, now, max(len(packet), cost)))
        queue.bytes += len(packet)
        self.bytes += len(packet)
        self._packets += 1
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

    def _remove(self, queue: _Queue) -> tuple[bytes, float, int]:
        entry = queue.packets.popleft()
        queue.bytes -= len(entry[0])
        self.bytes -= len(entry[0])
        self._packets -= 1
        return entry

    def take(self, now: float) -> bytes | None:
        while queue := self._turns.first():
            packet, added_s, cost = self._remove(queue)
            is_above = now - added_s >= self._target_s and queue.bytes > 0
            if queue.is_due(is_above and self.bytes > self._mtu, self._interval_s, now):
                with_mark = marked(packet)
                self._counters["codel_marked" if with_mark else "codel_dropped"] += 1
                if with_mark is None:
                    continue
                packet = with_mark
            self._turns.charge(cost)
            return packet
        return None

    def drain(self) -> list[bytes]:
        """Take out all that waits."""
        queues = self._queues.values()
        return [self._remove(each)[0] for each in queues for _ in range(len(each.packets))]
