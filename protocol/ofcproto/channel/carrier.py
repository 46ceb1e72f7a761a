"""Where IP packets enter and leave a channel. `ofcproto.ip` has the sender and the receiver."""

import math

from ofcproto.errors import PacketError
from ofcproto.wire.frames import Frame


class PacketCarrier:
    """Makes and takes frames of the kind PACKET. This base class is for a channel with none."""

    deadline_s = math.inf
    """When to call `poll`."""
    is_pulled = False
    """Whether it sends by itself, when `send` is called, rather than through `take`."""

    @property
    def queued_bytes(self) -> int:
        return 0

    def take(self, max_packets: int, now: float) -> Frame | None:
        """The next frame to send. It is asked for only when it can leave at once."""
        return None

    def send(self, credits: list[float], now: float) -> None:
        """`credits` is how many packets the price allows on each lane."""

    def on_ack(self, circuit: int, ranges: list[tuple[int, int]], now: float) -> None:
        """Take the ranges of sequence numbers that a lane has delivered."""

    def receive(self, frame: Frame, lane: int, now: float) -> None:
        raise PacketError

    def poll(self, now: float) -> None:
        """Do what is due."""
