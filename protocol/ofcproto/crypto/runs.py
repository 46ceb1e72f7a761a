"""The runs of a neighbour's daemon. Each names itself in its handshakes by a random id.

A run that has been replaced never comes back, unless two hosts run as the same node.
"""

import math
from typing import NamedTuple

from ofcproto import limits
from ofcproto.crypto.credentials import STAMP
from ofcproto.errors import PacketError
from ofcproto.wire.state_machine import Endpoint

# Two hosts take the link from each other every few seconds, until one is stopped.
_CLASH_S = 15.0


class Clash(NamedTuple):
    """Where two hosts that run as one node were last seen."""

    endpoints: tuple[Endpoint, Endpoint]
    until_s: float


class RunLog:
    """Refuses replayed handshakes, and tells a restart from a second host."""

    def __init__(self) -> None:
        self.latest = b""
        """The run that last completed a handshake of its own. Empty until one has."""
        self.clash: Clash | None = None
        self._numbers: dict[bytes, int] = {}
        self._completed: dict[bytes, Endpoint] = {}
        self._completed_s = -math.inf

    def take_stamp(self, stamp: bytes) -> bytes:
        """Return the run that made an authentic handshake, if that handshake is new."""
        run, number = STAMP.unpack(stamp)
        if number <= self._numbers.get(run, 0):
            raise PacketError("replayed")
        self._numbers.pop(run, None)
        self._numbers[run] = number
        if len(self._numbers) > limits.STARTS:
            del self._numbers[oldest := next(iter(self._numbers))]
            self._completed.pop(oldest, None)
        return bytes(run)

    def on_moved(self, endpoint: Endpoint | None, now: float) -> None:
        """Two hosts may go on taking the link in turn with no further handshake of their own."""
        if self.clash and now < self.clash.until_s and endpoint in self.clash.endpoints:
            self.clash = Clash(self.clash.endpoints, now + _CLASH_S)

    def on_completed(self, run: bytes, sender: Endpoint, answered_s: float, now: float) -> None:
        """A run has sent its first packet in a session that it asked for.

        That shows that it was alive after `answered_s`. If another run has completed since then,
        the order of the two is unknown: this may be the last, late packet before a restart.
        """
        if answered_s < self._completed_s:
            return
        if run != self.latest and run in self._completed:
            self.clash = Clash((self._completed.get(self.latest, sender), sender), now + _CLASH_S)
        self._completed[run] = sender
        self.latest, self._completed_s = run, now
