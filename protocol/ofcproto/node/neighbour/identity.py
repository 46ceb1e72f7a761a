"""Whether packets really come from a neighbour, and their encryption."""

import math
import secrets
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ofcproto.model.network import Link
from ofcproto.node.counters import Counters
from ofcproto.wire import trains
from ofcproto.wire.packets import HANDSHAKE, HANDSHAKE_BYTES
from ofcproto.wire.trains import Train

if TYPE_CHECKING:
    from ofcproto.crypto.handshake import Seal

# A neighbour that has a key repeats its handshake more often than this.
_HANDSHAKE_GAP_S = 5.0


class Identity:
    """With a key, the link's handshakes and sessions. With none, packets pass as they are."""

    def __init__(self, counters: Counters) -> None:
        self.session: Seal | None = None
        self._counters = counters
        self._unwanted_handshake_s = -math.inf

    def set_keys(self, link: Link, keys: Sequence[bytes], now: float) -> None:
        if not keys:
            self.session = None
        elif self.session:
            self.session.set_keys(keys, now)
        else:
            from ofcproto.crypto.handshake import Seal  # `cryptography` is slow to load

            self.session = Seal(link, keys, secrets.token_bytes, self._counters, now)

    @property
    def key(self) -> bytes | None:
        """The key of the current session, if there is one."""
        return self.session.key if self.session else None

    @property
    def can_send(self) -> bool:
        return self.session is None or self.session.key is not None

    def mismatch(self, heard_s: float, now: float) -> str:
        """How the two ends' keys differ: "wrong_key", "no_key", "has_key", or empty if they agree.

        `heard_s` is when the neighbour last answered a beat.
        """
        if self.session:
            return self.session.trouble
        is_recent = self._unwanted_handshake_s > max(heard_s, now - _HANDSHAKE_GAP_S)
        return "has_key" if is_recent else ""

    def open(self, run: Train, now: float) -> Sequence[Train]:
        """Return the packets that are authentic and new."""
        if self.session:
            opened = self.session.open(run, now)
            return [inner for plain in opened for inner in trains.split(*plain)]
        if run.size == HANDSHAKE_BYTES and run.kind == HANDSHAKE:
            self._unwanted_handshake_s = now
        return (run,)

    def seal(self, train: Train, now: float) -> Train | None:
        """None while a keyed link has no session."""
        return self.session.seal(train, now) if self.session else train

    def take_handshakes(self) -> list[Train]:
        """The handshake packets that wait to be sent."""
        if not (self.session and self.session.outbox):
            return []
        packets = [Train.single(packet) for packet in self.session.outbox]
        self.session.outbox.clear()
        return packets
