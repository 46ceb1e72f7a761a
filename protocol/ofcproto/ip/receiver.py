"""Puts one flow's IP packets together again, and back in order.

A path keeps its order, so a fragment is taken for lost once every path has brought a later one. A
flow with one path therefore never waits. A path may be idle or dead, so no wait is longer than the
slowest path's round trip. What comes after its turn is still delivered, but nothing twice.

While the sender sends again what is lost, a gap is waited for instead. Loose packets never wait.
"""

import heapq
import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Mapping

from ofcproto.channel.carrier import PacketCarrier
from ofcproto.channel.subflow import Subflow
from ofcproto.client.sequence_tracker import SequenceTracker
from ofcproto.errors import PacketError
from ofcproto.ip import segments
from ofcproto.ip.headers import MAX_BYTES
from ofcproto.wire.frames import NUMBER_BITS, PLACE_BITS, Frame, Kind
from ofcproto.wire.packets import serial_gap

_MIN_WAIT_S = 0.01
# Any longer, and TCP would time out.
MAX_WAIT_S = 0.2
# Time for a sender to notice a stall, and for its second try to arrive.
RESEND_WAIT_S = 0.35
MAX_HELD_BYTES = 8 * 1024 * 1024
# Charged for each frame that is held, so that small ones count too.
_FRAME_COST = 400
# Packets that have missed their turn, and are kept in case the rest of them comes.
_MAX_OVERTAKEN = 32


class _Assembly:
    """The fragments of one packet that have come."""

    __slots__ = ("began_s", "cost", "length", "missing", "parts")

    def __init__(self, length: int, fragments: int, now: float) -> None:
        self.length = length
        self.began_s = now
        self.missing = (1 << fragments) - 1
        """A bit for each fragment."""
        self.parts: list[tuple[int, bytes]] = []
        self.cost = 0

    def add(self, place: int, data: bytes, payload_size: int) -> int:
        """Keep those of these fragments that are new, and return the memory that they take."""
        fragments = (1 << -(-len(data) // payload_size)) - 1 << place // payload_size
        if not fragments & self.missing:
            return 0
        if fragments & ~self.missing:
            starts = range(0, len(data), payload_size)
            return sum(
                [self.add(place + at, data[at : at + payload_size], payload_size) for at in starts]
            )
        self.missing ^= fragments
        self.parts.append((place, data))
        self.cost += len(data) + _FRAME_COST
        return len(data) + _FRAME_COST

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
        payload_size: int,
        subflows: Mapping[int, Subflow],
        deliver: Callable[[bytes], None],
        counters: Counter[str],
    ) -> None:
        self.held_bytes = 0
        self._payload_size = payload_size
        self._subflows = subflows
        self._deliver = deliver
        self._counters = counters
        self._next = self._last_loose = 0
        self._delivered, self._delivered_loose = SequenceTracker(0), SequenceTracker(0)
        self._is_resent = False
        self._waiting: OrderedDict[int, _Assembly] = OrderedDict()
        """By number, in the order of their arrival."""
        self._numbers: list[int] = []
        """A heap of the same."""
        self._overtaken: OrderedDict[int, _Assembly] = OrderedDict()
        self._latest: dict[int, int] = {}
        """By lane, the number of the last packet of which it has brought a fragment."""

    def receive(self, frame: Frame, lane: int, now: float) -> None:
        kind, length, offset, data = frame
        number, place = divmod(offset, 1 << PLACE_BITS)
        payload_size, data = self._payload_size, data[: length - place]
        is_last = place + len(data) == length
        if not (data and place < length <= MAX_BYTES) or place % payload_size:
            raise self._malformed()
        if len(data) % payload_size and not is_last:
            raise self._malformed()
        if kind == Kind.LOOSE_PACKET:
            self._receive_loose(number, data, length, now)
            return
        number = self._next + serial_gap(number, self._next, NUMBER_BITS)
        self._is_resent = kind == Kind.KEPT_PACKET
        self._latest[lane] = max(number, self._latest.get(lane, 0))
        if len(data) == length and number == self._next and not self._waiting:
            self._next += 1
            self._deliver_once(number, [data], now)
            return
        is_late = number < self._next
        table = self._overtaken if is_late else self._waiting
        if (assembly := table.get(number)) is None:
            assembly = table[number] = _Assembly(length, -(-length // payload_size), now)
            if not is_late:
                heapq.heappush(self._numbers, number)
        if length != assembly.length:
            raise self._malformed()
        cost = assembly.add(place, data, payload_size)
        if not is_late:
            self.held_bytes += cost
            if is_last and not cost:
                self._counters["copies"] += 1
        elif not assembly.missing:
            whole = self._overtaken.pop(number).whole()
            self._counters["late" if self._deliver_once(number, [whole], now) else "copies"] += 1
        self.poll(now)

    def _receive_loose(self, number: int, data: bytes, length: int, now: float) -> None:
        if len(data) != length:
            raise self._malformed()
        self._last_loose += serial_gap(number, self._last_loose, NUMBER_BITS)
        if self._delivered_loose.add(self._last_loose, 1, now):
            self._deliver(data)
        else:
            self._counters["copies"] += 1

    def _deliver_once(self, number: int, packets: list[bytes], now: float) -> bool:
        is_new = bool(packets and self._delivered.add(number, 1, now))
        for packet in packets if is_new else ():
            self._deliver(packet)
        return is_new

    def _malformed(self) -> PacketError:
        self._counters["malformed"] += 1
        return PacketError()

    def poll(self, now: float) -> None:
        """Deliver all that need wait no longer."""
        waiting, numbers = self._waiting, self._numbers
        passed = min(self._latest.values()) if len(self._latest) >= len(self._subflows) else -1
        passed = -1 if self._is_resent else passed
        self.deadline_s = math.inf
        while numbers:
            assembly = waiting[number := numbers[0]]
            if passed <= number if assembly.missing else max(passed, self._next) < number:
                due_s = next(iter(waiting.values())).began_s + self._wait_s()
                if now < due_s and self.held_bytes <= MAX_HELD_BYTES:
                    self.deadline_s = due_s
                    break
            del waiting[heapq.heappop(numbers)]
            self.held_bytes -= assembly.cost
            self._next = number + 1
            if not assembly.missing:
                self._deliver_once(number, [assembly.whole()], now)
                continue
            self._counters["incomplete"] += 1
            self._overtaken[number] = assembly
            self._deliver_once(number, assembly.salvage(), now)
        while len(self._overtaken) > _MAX_OVERTAKEN:
            self._overtaken.popitem(last=False)

    def _wait_s(self) -> float:
        if self._is_resent:
            return RESEND_WAIT_S
        slowest_s = max([subflow.rtt_s for subflow in self._subflows.values()])
        return min(max(slowest_s, _MIN_WAIT_S), MAX_WAIT_S)
