"""Puts one flow's IP packets together again, and back in order.

A path keeps its order, so a piece is taken for lost once every path has brought a later one. A
flow with one path therefore never waits. A path may be idle or dead, so no wait is longer than the
slowest path's round trip. What comes after its turn is still delivered.
"""

import heapq
import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Mapping

from ofcproto.channel.carrier import PacketCarrier
from ofcproto.channel.subflow import Subflow
from ofcproto.errors import PacketError
from ofcproto.ip import segments
from ofcproto.ip.headers import MAX_BYTES
from ofcproto.ip.sender import PLACE_BITS
from ofcproto.wire.frames import Frame

_LEAST_WAIT_S = 0.01
# Any longer, and TCP would time out.
MOST_WAIT_S = 0.2
MOST_HELD_BYTES = 8 * 1024 * 1024
# Charged for each frame that is held, so that small ones count too.
_FRAME_COST = 400
# Packets that have missed their turn, and are kept in case the rest of them comes.
_MOST_OVERTAKEN = 32


class _Assembly:
    """The pieces of one packet that have come."""

    __slots__ = ("began_s", "cost", "length", "missing", "parts")

    def __init__(self, length: int, pieces: int, now: float) -> None:
        self.length = length
        self.began_s = now
        self.missing = (1 << pieces) - 1
        """A bit for each piece."""
        self.parts: list[tuple[int, bytes]] = []
        self.cost = 0

    def whole(self) -> bytes:
        return b"".join([data for _, data in sorted(self.parts)])

    def salvage(self) -> list[bytes]:
        if self.missing & 1:
            return []
        packet, intact = bytearray(self.length), list[tuple[int, int]]()
        for place, data in sorted(self.parts):
            packet[place : place + len(data)] = data
            start = intact.pop()[0] if intact and intact[-1][1] == place else place
            intact.append((start, place + len(data)))
        return segments.salvage(bytes(packet), intact)


class PacketReceiver(PacketCarrier):
    """The receiving end of one flow. It calls `deliver` with each packet, unchecked."""

    def __init__(
        self,
        room: int,
        subflows: Mapping[int, Subflow],
        deliver: Callable[[bytes], None],
        counters: Counter[str],
    ) -> None:
        self.held_bytes = 0
        self._room = room
        self._subflows = subflows
        self._deliver = deliver
        self._counters = counters
        self._next = 0
        self._waiting: OrderedDict[int, _Assembly] = OrderedDict()
        """By number, in the order of their arrival."""
        self._numbers: list[int] = []
        """A heap of the same."""
        self._overtaken: OrderedDict[int, _Assembly] = OrderedDict()
        self._latest: dict[int, int] = {}
        """By lane, the number of the last packet of which it has brought a piece."""

    def receive(self, frame: Frame, lane: int, now: float) -> None:
        _, length, offset, data = frame
        number, place = divmod(offset, 1 << PLACE_BITS)
        room, data = self._room, data[: length - place]
        is_last = place + len(data) == length
        if not (data and place < length <= MAX_BYTES) or place % room:
            raise self._malformed()
        if len(data) % room and not is_last:
            raise self._malformed()
        self._latest[lane] = number
        if len(data) == length and number == self._next and not self._waiting:
            self._next += 1
            self._deliver(data)
            return
        is_late = number < self._next
        table = self._overtaken if is_late else self._waiting
        if (assembly := table.get(number)) is None:
            assembly = table[number] = _Assembly(length, -(-length // room), now)
            if not is_late:
                heapq.heappush(self._numbers, number)
        pieces = (1 << -(-len(data) // room)) - 1 << place // room
        if length != assembly.length or pieces & ~assembly.missing:
            raise self._malformed()
        assembly.missing ^= pieces
        assembly.parts.append((place, data))
        if not is_late:
            assembly.cost += len(data) + _FRAME_COST
            self.held_bytes += len(data) + _FRAME_COST
        elif not assembly.missing:
            self._counters["late"] += 1
            self._deliver(self._overtaken.pop(number).whole())
        self.poll(now)

    def _malformed(self) -> PacketError:
        self._counters["malformed"] += 1
        return PacketError()

    def poll(self, now: float) -> None:
        """Deliver all that need wait no longer."""
        waiting, numbers = self._waiting, self._numbers
        passed = min(self._latest.values()) if len(self._latest) >= len(self._subflows) else -1
        self.deadline_s = math.inf
        while numbers:
            assembly = waiting[number := numbers[0]]
            if passed <= number if assembly.missing else max(passed, self._next) < number:
                due_s = next(iter(waiting.values())).began_s + self._wait_s()
                if now < due_s and self.held_bytes <= MOST_HELD_BYTES:
                    self.deadline_s = due_s
                    break
            del waiting[heapq.heappop(numbers)]
            self.held_bytes -= assembly.cost
            self._next = number + 1
            if not assembly.missing:
                self._deliver(assembly.whole())
                continue
            self._counters["incomplete"] += 1
            self._overtaken[number] = assembly
            for part in assembly.salvage():
                self._deliver(part)
        while len(self._overtaken) > _MOST_OVERTAKEN:
            self._overtaken.popitem(last=False)

    def _wait_s(self) -> float:
        slowest_s = max([subflow.rtt_s for subflow in self._subflows.values()])
        return min(max(slowest_s, _LEAST_WAIT_S), MOST_WAIT_S)
