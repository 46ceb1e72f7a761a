"""Where IP packets enter and leave a channel. `ofcproto.ip` has the sender and the receiver."""

import math

from ofcproto.errors import PacketError
from ofcproto.wire.frames import Frame


class PacketCarrier:
    """Makes and takes frames of the kind PACKET. This base class is for a channel with none."""

    deadline_s = math.inf
    """When to call `poll`."""

    @property
    def queued_bytes(self) -> int:
        return 0

    def take(self, most_packets: int, now: float) -> Frame | None:
        """The next frame to send. It is asked for only when it can leave at once."""
        return None

    def receive(self, frame: Frame, lane: int, now: float) -> None:
        raise PacketError

    def poll(self, now: float) -> None:
        """Do what is due."""
