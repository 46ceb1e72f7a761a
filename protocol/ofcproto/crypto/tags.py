"""The tag by which a handshake names its link. It only directs the packet, and proves nothing."""

import hashlib

from ofcproto.names import fold
from ofcproto.wire.packets import pack

ID_BYTES = 3


def link_names(initiator: str, responder: str, link: str) -> bytes:
    """Binds a handshake to one link and direction."""
    return pack([fold(initiator), fold(responder), fold(link)])


def link_tag(names: bytes) -> bytes:
    return hashlib.sha256(names).digest()[:ID_BYTES]


def apply_mask(value: bytes, key: bytes, ephemeral: bytes) -> bytes:
    """Turn a link's tag into a session id, or the id back into the tag."""
    mask = hashlib.sha256(b"OFC tag " + key + ephemeral).digest()[:ID_BYTES]
    return (int.from_bytes(value) ^ int.from_bytes(mask)).to_bytes(ID_BYTES)
