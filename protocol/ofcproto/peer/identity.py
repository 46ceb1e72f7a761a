"""Whether packets really come from a neighbour, and their encryption."""

import math
import secrets
from collections.abc import MutableMapping, Sequence
from typing import TYPE_CHECKING

from ofcproto.counters import Counters
from ofcproto.model.network import Link
from ofcproto.peer.endpoint import PeerEndpoint, address_of
from ofcproto.wire.packets import HANDSHAKE_SIZES, NODE_HANDSHAKE
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

if TYPE_CHECKING:
    from ofcproto.crypto.credentials import Credential
    from ofcproto.crypto.handshake import Seal
    from ofcproto.crypto.slots import Slot

# A neighbour that has a key repeats its handshake more often than this.
_HANDSHAKE_GAP_S = 5.0
_HANDSHAKE_KINDS = {size: kind for kind, size in HANDSHAKE_SIZES.items()}


class Identity:
    """With a key, the link's handshakes and sessions. With none, packets pass as they are."""

    def __init__(
        self, address: PeerEndpoint, slots: MutableMapping[bytes, "Slot"], counters: Counters
    ) -> None:
        self.session: Seal | None = None
        self._address = address
        self._slots = slots
        self.counters = counters
        self._unwanted_handshake_s = -math.inf

    def set_keys(
        self, link: Link, keys: Sequence[bytes], own: bytes | None, far: bytes | None, now: float
    ) -> None:
        """Take the shared keys, this node's private key and the neighbour's public one.

        Node keys are preferred. While there are shared keys too, either kind is accepted.
        """
        if not (keys or (own and far)):
            self.session = None
            return
        # `cryptography` is slow to load.
        from ofcproto.crypto.credentials import NodeKeys, SharedKey
        from ofcproto.crypto.handshake import Seal

        names = (link.tail, link.head, link.name)
        credentials: list[Credential] = [NodeKeys(*names, far, own)] if own and far else []
        credentials += [SharedKey(*names, key) for key in keys]
        if self.session:
            self.session.set_credentials(credentials, now)
        else:
            self.session = Seal(
                link.label, credentials, self._address, self._slots, secrets.token_bytes,
                self.counters, now,
            )  # fmt: skip

    @property
    def key(self) -> bytes | None:
        """What the current session came from: a shared key, or the neighbour's public key."""
        credential = self.session and self.session.credential
        return credential.key if credential else None

    @property
    def key_kind(self) -> str | None:
        """Whether `key` is "shared" or that of a "node"."""
        if not (credential := self.session and self.session.credential):
            return None
        return "node" if credential.kind == NODE_HANDSHAKE else "shared"

    @property
    def can_send(self) -> bool:
        return self.session is None or self.session.credential is not None

    @property
    def accepted(self) -> int:
        """Grows with everything that proves to be the neighbour's own and new."""
        return self.session.accepted if self.session else 0

    @property
    def has_lapsed(self) -> bool:
        return bool(self.session and self.session.has_lapsed)

    def clash(self, now: float) -> list[str]:
        """The addresses of two hosts that both run as the neighbour, or nothing."""
        clash = self.session.runs.clash if self.session else None
        if clash is None or now >= clash.until_s:
            return []
        return sorted(str(address_of(each)) for each in clash.endpoints)

    def is_in_doubt(self, now: float) -> bool:
        return bool(self.session and (self.session.is_retrying or self.clash(now)))

    def restart(self, now: float) -> None:
        if self.session:
            self.session.restart(now)

    def mismatch(self, heard_s: float, now: float) -> str:
        """How the two ends' keys differ: "wrong_key", "no_key", "has_key", or empty if they agree.

        `heard_s` is when the neighbour last answered a beat.
        """
        if self.session:
            return self.session.trouble
        is_recent = self._unwanted_handshake_s > max(heard_s, now - _HANDSHAKE_GAP_S)
        return "has_key" if is_recent else ""

    def open(self, train: Train, sender: Endpoint, is_known: bool, now: float) -> Sequence[Train]:
        """Return the packets that are authentic and new."""
        if self.session:
            if (endpoint := self._address.by_own_socket(sender)) is None:
                return ()
            return self.session.open(train, endpoint, is_known, now)
        if train.size in _HANDSHAKE_KINDS and train.kind == _HANDSHAKE_KINDS[train.size]:
            self._unwanted_handshake_s = now
        return (train,)

    def poll(self, is_down: bool, now: float) -> None:
        if session := self.session:
            session.expire_parts(now)
            self._address.set_down(is_down)
            if is_down:
                session.on_silence(now)
            if now >= session.deadline_s:
                session.poll(now)
