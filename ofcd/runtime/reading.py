"""Reads a datagram of any size without fragmenting the heap.

`socket.recvmsg` allocates 64 KiB and shrinks that to fit. glibc keeps such a piece for reuse when
it is freed, so the next read needs fresh memory, and a flood of mixed sizes makes a process grow.
"""

import socket
import threading
from typing import Any

READ_BYTES = 65_536
# The longest train, a datagram after it, and two reads' worth that may be left unused at the ends.
_RING_BYTES = 8 * READ_BYTES

Ancillary = list[tuple[int, int, bytes]]
Message = tuple[bytes, Ancillary, int, Any]


class _Rings(threading.local):
    def __init__(self) -> None:
        self.view = memoryview(bytearray(_RING_BYTES))


_rings = _Rings()


class Reader:
    """Reads datagrams end to end into its thread's ring, so that joining them is their one copy.

    A datagram stays there while a train's worth follows it, and until another reader is used.
    """

    __slots__ = ("_at", "_receive", "_ring")

    def __init__(self, sock: socket.socket) -> None:
        self._receive, self._ring, self._at = sock.recvmsg_into, _rings.view, 0

    def recvmsg(self, ancillary_size: int) -> tuple[memoryview, Ancillary, int, Any]:
        at = self._at if self._at <= _RING_BYTES - READ_BYTES else 0
        length, ancillary, flags, sender = self._receive([self._ring[at:]], ancillary_size)
        self._at = end = at + length
        return self._ring[at:end], ancillary, flags, sender


def read_datagram(sock: socket.socket, ancillary_size: int) -> Message:
    """Return what `socket.recvmsg` would."""
    view, ancillary, flags, sender = Reader(sock).recvmsg(ancillary_size)
    return bytes(view), ancillary, flags, sender
