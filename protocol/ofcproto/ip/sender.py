"""Queues one flow's IP packets, and hands them to its channel in pieces.

A frame's stream is its packet's length. Its offset is the packet's number, and below that the
place of the frame's data in the packet.
"""

import math
from collections import Counter
from functools import partial

from ofcproto.channel.carrier import PacketCarrier
from ofcproto.channel.channel import Channel
from ofcproto.channel.send_budget import SendBudget
from ofcproto.ip import acks, segments
from ofcproto.ip.fq_codel import FqCodel
from ofcproto.ip.headers import IP_AT, Headers
from ofcproto.wire import frames
from ofcproto.wire.frames import Frame, Kind

PLACE_BITS = 24
# IPv6 needs this much.
_LEAST_MTU = 1280
# A large packet is cut so that it holds up other inner flows for no longer than this.
_LONGEST_S = 0.001
# A flow that may send this many pieces in that time is limited by processors more than by links. It
# pads a packet to fill its last piece, if that adds no more than one part in so many. Packets then
# join into long trains.
_PADDED_PIECES = 16


def mtu_for(packet_size: int) -> int:
    """The least MTU that IPv6 allows and that leaves none of a packet's pieces part empty."""
    room = packet_size - frames.OVERHEAD_BYTES
    return math.ceil((_LEAST_MTU + IP_AT) / room) * room - IP_AT


class PacketSender(PacketCarrier):
    """The sending end of one flow. Packets may be added before it has a channel."""

    def __init__(self, packet_size: int, salt: int, counters: Counter[str]) -> None:
        self.queue = FqCodel(mtu_for(packet_size) + IP_AT, salt, counters)
        self._counters = counters
        self._budget: SendBudget | None = None
        self._room = packet_size - frames.OVERHEAD_BYTES
        self._rate_bps = 0.0
        self._number = -1
        self._packet = b""
        """The one that is being sent."""
        self._length = self._place = 0

    def attach(self, channel: Channel) -> None:
        """Send on a new channel from now on."""
        channel.carrier, self._budget, self._room = self, channel.budget, channel.room
        self._number, self._packet, self._place = -1, b"", 0

    def add(self, packet: bytes, headers: Headers, now: float) -> None:
        if (budget := self._budget) and self._rate_bps != budget.entitled_bps:
            self._rate_bps = budget.entitled_bps
            self.queue.set_rate(self._rate_bps)
        # Only a first fragment has ports, and it must stay ahead of the others.
        inner_flow = headers[: 5 if headers.fragment_id is None else 3]
        if acks.is_plain_ack(packet, headers) and self.queue.replace_last(
            inner_flow, packet, partial(acks.supersedes, packet, headers)
        ):
            self._counters["acks_merged"] += 1
            return
        for part in segments.cut(packet, headers, self._rate_bps / 8 * _LONGEST_S):
            self.queue.add(inner_flow, part, now)

    def _padded(self, packet: bytes) -> bytes:
        is_fast = self._rate_bps / 8 * _LONGEST_S > _PADDED_PIECES * self._room
        padding = -len(packet) % self._room
        is_cheap = padding * _PADDED_PIECES < len(packet)
        return packet + bytes(padding) if is_fast and is_cheap else packet

    def drain(self) -> list[bytes]:
        """Take out all that waits. A packet that is partly sent is dropped."""
        self._packet, self._place = b"", 0
        return self.queue.drain()

    @property
    def queued_bytes(self) -> int:
        return self.queue.bytes + len(self._packet) - self._place

    def take(self, most_packets: int, now: float) -> Frame | None:
        if self._place == len(self._packet):
            if (packet := self.queue.take(now)) is None:
                return None
            self._number += 1
            self._length, self._place = len(packet), 0
            self._packet = self._padded(packet)
        place = self._place
        data = self._packet[place : place + most_packets * self._room]
        self._place += len(data)
        return Frame(Kind.PACKET, self._length, self._number << PLACE_BITS | place, data)
