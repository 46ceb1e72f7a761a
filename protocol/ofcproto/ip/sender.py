"""Queues one flow's IP packets, and numbers them as they leave."""

import math
from collections import Counter
from collections.abc import Hashable
from functools import partial

from ofcproto.channel.carrier import PacketCarrier
from ofcproto.channel.channel import Channel
from ofcproto.channel.send_budget import SendBudget
from ofcproto.ip import acks, segments
from ofcproto.ip.fq_codel import FqCodel
from ofcproto.ip.headers import IP_AT, Headers, parse, payload_at
from ofcproto.model.ip import TCP
from ofcproto.wire import frames
from ofcproto.wire.frames import PLACE_BITS, Frame, Kind

# IPv6 needs this much.
_MIN_MTU = 1280
# A large packet is cut so that it holds up other inner flows for no longer than this.
_LONGEST_S = 0.001
# A flow that may send this many fragments in that time is limited by processors more than by links.
# It pads a packet to fill its last fragment, if that adds no more than one part in so many. Packets
# then join into long trains.
_PADDED_FRAGMENTS = 16
# A packet up to this long is no part of a bulk transfer, unless it is TCP's.
_SMALL_BYTES = 512
_SYN_FIN_OR_RESET = 0x07


def mtu_for(packet_size: int) -> int:
    """The smallest MTU that IPv6 allows and that fills all of a packet's fragments."""
    payload_size = packet_size - frames.OVERHEAD_BYTES
    return math.ceil((_MIN_MTU + IP_AT) / payload_size) * payload_size - IP_AT


def _connection_of(headers: Headers) -> Hashable:
    """Only a first fragment has ports, and it must stay ahead of the others."""
    return headers[: 5 if headers.fragment_id is None else 3]


class PacketSender(PacketCarrier):
    """The sending end of one flow. Packets may be added before it has a channel."""

    def __init__(self, packet_size: int, salt: int, counters: Counter[str]) -> None:
        self.queue = FqCodel(mtu_for(packet_size) + IP_AT, salt, counters)
        self.target_s = 0.0
        """CoDel's, if it should be longer than usual."""
        self.counters = counters
        self._mtu = mtu_for(packet_size)
        self._budget: SendBudget | None = None
        self._payload_size = packet_size - frames.OVERHEAD_BYTES
        self._rate_bps = 0.0
        self._tuned_to = (0.0, 0.0)
        """The rate and the target that the queue was last given."""
        self._numbers = Counter[bool]()
        """The next of the packets that are kept in order, and of those that are not."""
        self._offset = 0
        self._packet = b""
        """The one that is being sent."""
        self._length = self._place = 0

    def attach(self, channel: Channel) -> None:
        """Send on a new channel from now on."""
        channel.carrier, self._budget, self._payload_size = (
            self,
            channel.budget,
            channel.payload_size,
        )
        self._numbers, self._packet, self._place = Counter(), b"", 0

    def is_light(self, headers: Headers) -> bool:
        """Whether a packet may pass the queue: it is not TCP, and its connection has none there."""
        is_alone = self.queue.is_idle(_connection_of(headers)) and self._place == len(self._packet)
        return headers.protocol != TCP and is_alone

    def add(self, packet: bytes, headers: Headers, now: float, host: Hashable = 0) -> None:
        if self._budget and self._tuned_to != (
            wanted := (self._budget.entitled_bps, self.target_s)
        ):
            self._rate_bps, _ = self._tuned_to = wanted
            self.queue.set_rate(*wanted)
        connection, queue = _connection_of(headers), self.queue
        if not acks.is_plain_ack(packet, headers):
            for part in segments.cut(packet, headers, self._rate_bps / 8 * _LONGEST_S):
                queue.add(connection, part, now, host)
        elif queue.replace_last(connection, packet, partial(acks.supersedes, packet, headers)):
            self.counters["acks_merged"] += 1
        else:
            # It takes a whole turn. On a full uplink more are then merged, and an upload has room.
            queue.add(connection, packet, now, host, self._mtu)

    def needs_no_order(self, packet: bytes) -> bool:
        """Whether a packet does better to overtake others than to wait for them."""
        if len(packet) > min(_SMALL_BYTES, self._payload_size):
            return False
        headers = parse(packet)
        if headers.protocol != TCP or headers.fragment_id is not None:
            return headers.fragment_id is None
        at = headers.transport_at
        return payload_at(packet, at) == len(packet) and not packet[at + 13] & _SYN_FIN_OR_RESET

    def frame(self, packet: bytes, kind: Kind) -> Frame:
        """Give a packet its number."""
        number = self._numbers[is_loose := kind == Kind.LOOSE_PACKET]
        self._numbers[is_loose] += 1
        return Frame(kind, len(packet), number << PLACE_BITS, packet)

    def padded(self, frame: Frame) -> Frame:
        is_fast = self._rate_bps / 8 * _LONGEST_S > _PADDED_FRAGMENTS * self._payload_size
        padding = -len(frame.data) % self._payload_size
        is_cheap = 0 < padding * _PADDED_FRAGMENTS < len(frame.data)
        return frame._replace(data=frame.data + bytes(padding)) if is_fast and is_cheap else frame

    def take_rest(self, now: float) -> Frame | None:
        """What is left of a packet that is partly sent."""
        return self.take(len(self._packet), now) if self._place < len(self._packet) else None

    def drain(self) -> list[bytes]:
        """Take out all that waits. A packet that is partly sent is dropped."""
        self._packet, self._place = b"", 0
        return self.queue.drain()

    @property
    def queued_bytes(self) -> int:
        return self.queue.bytes + len(self._packet) - self._place

    def take(self, max_packets: int, now: float) -> Frame | None:
        if self._place == len(self._packet):
            if (packet := self.queue.take(now)) is None:
                return None
            _, self._length, self._offset, self._packet = self.padded(
                self.frame(packet, Kind.PACKET)
            )
            self._place = 0
        place = self._place
        data = self._packet[place : place + max_packets * self._payload_size]
        self._place += len(data)
        return Frame(Kind.PACKET, self._length, self._offset | place, data)
