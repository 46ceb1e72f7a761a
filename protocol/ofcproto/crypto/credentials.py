"""What one end of a link proves itself with, and the handshake packets that it makes of that.

A handshake may come from any address, so it has to say which link it is for. Its session id is the
link's tag, masked so that an observer cannot recognise a host that has moved.
"""

import hashlib
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ofcproto.crypto import noise
from ofcproto.crypto.keys import public_key_of
from ofcproto.crypto.tags import apply_mask, link_names, link_tag
from ofcproto.errors import PacketError
from ofcproto.wire.packets import HANDSHAKE, HANDSHAKE_BYTES, NODE_HANDSHAKE, NODE_HANDSHAKE_BYTES

# Against replay: a random id of the daemon's run, and a count of its handshakes.
STAMP = struct.Struct("!8sQ")

_HEADER_BYTES = 4
_SEALED_STAMP_BYTES = STAMP.size + 16
_NONCE = slice(_HEADER_BYTES, _HEADER_BYTES + 12)


class Offer(NamedTuple):
    """An authentic handshake. The costly part of answering it waits until it proves to be new."""

    stamp: bytes
    responder: Callable[[], noise.Responder | noise.KnownResponder]


@dataclass(frozen=True)
class _LinkEnd:
    near: str
    far: str
    link: str

    @cached_property
    def _outward(self) -> bytes:
        return link_names(self.near, self.far, self.link)

    @cached_property
    def _inward(self) -> bytes:
        return link_names(self.far, self.near, self.link)

    @cached_property
    def _inward_tag(self) -> bytes:
        return link_tag(self._inward)

    def _header(self, kind: int, mask_key: bytes, secret: bytes) -> bytes:
        return bytes([kind]) + apply_mask(link_tag(self._outward), mask_key, public_key_of(secret))


@dataclass(frozen=True)
class SharedKey(_LinkEnd):
    """One key of the network's `key_file`."""

    kind: ClassVar = HANDSHAKE
    size: ClassVar = HANDSHAKE_BYTES
    key: bytes = field(repr=False)

    def offer(self, secret: bytes, stamp: bytes) -> tuple[bytes, noise.Initiator]:
        header = self._header(self.kind, self.key, secret)
        initiator = noise.Initiator(self.key, header + self._outward, secret, stamp)
        return header + initiator.message, initiator

    def is_tagged(self, packet: bytes) -> bool:
        """False for a released daemon's handshake, whose session id is random."""
        return apply_mask(packet[1:4], self.key, packet[4:36]) == self._inward_tag

    def check(self, packet: bytes) -> Offer | None:
        prologue = packet[:_HEADER_BYTES] + self._inward
        try:
            responder = noise.Responder(self.key, prologue, packet[_HEADER_BYTES:])
        except PacketError:
            return None
        return Offer(responder.payload, lambda: responder)


@dataclass(frozen=True)
class NodeKeys(_LinkEnd):
    """This node's private key, and the neighbour's public `key`.

    The stamp follows the Noise message, sealed with a key that only these two nodes can work out.
    So a forged or replayed handshake is refused before any X25519 operation, and needs no cookie.
    """

    kind: ClassVar = NODE_HANDSHAKE
    size: ClassVar = NODE_HANDSHAKE_BYTES
    key: bytes
    private_key: bytes = field(repr=False)

    @cached_property
    def _statics(self) -> noise.Statics:
        return noise.Statics(self.private_key, self.key)

    def _stamp_cipher(self, names: bytes) -> AESGCM:
        return AESGCM(hashlib.sha256(b"OFC stamp " + self._statics.shared + names).digest())

    @cached_property
    def _inward_cipher(self) -> AESGCM:
        return self._stamp_cipher(self._inward)

    def offer(self, secret: bytes, stamp: bytes) -> tuple[bytes, noise.KnownInitiator]:
        header = self._header(self.kind, self.key, secret)
        initiator = noise.KnownInitiator(self._statics, header + self._outward, secret)
        start = header + initiator.message
        sealed = self._stamp_cipher(self._outward).encrypt(start[_NONCE], stamp, start)
        return start + sealed, initiator

    def check(self, packet: bytes) -> Offer | None:
        start, sealed = packet[:-_SEALED_STAMP_BYTES], packet[-_SEALED_STAMP_BYTES:]
        try:
            stamp = self._inward_cipher.decrypt(start[_NONCE], sealed, start)
        except InvalidTag:
            return None
        prologue, message = start[:_HEADER_BYTES] + self._inward, start[_HEADER_BYTES:]
        return Offer(stamp, lambda: noise.KnownResponder(self._statics, prologue, message))


Credential = SharedKey | NodeKeys
