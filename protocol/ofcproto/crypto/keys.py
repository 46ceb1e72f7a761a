"""Keys as text: a network's shared key, and both halves of a node's key and of a signing key.

A key file has one key to a line, the newest first.
"""

import base64
import hashlib
import re
from collections.abc import Sequence
from typing import NamedTuple

from ofcproto import limits
from ofcproto.errors import InputError

KEY_BYTES = 32

# A checksum tells a damaged key from a different one.
_CHECK_BYTES = 4
_KEY = re.compile(r"([a-zA-Z]{3,7})(\d{1,3})-([\w-]{48})", re.ASCII)
# Curve25519, from RFC 7748.
_PRIME = 2**255 - 19
_A = 486_662


class KeyKind(NamedTuple):
    """What a key is for. Each kind has its own prefix, so that none is taken for another."""

    prefix: str
    name: str
    command: str
    """The command that makes one."""
    comment: str = ""
    """The first line of its file."""


SHARED = KeyKind(
    "ofc", "shared key", "ofcd keygen", "The secret of an OFC network. Every node has a copy."
)
PRIVATE = KeyKind(
    "ofcnode", "private key", "ofcd nodekey", "The secret of one OFC node. Copy it nowhere."
)
PUBLIC = KeyKind("ofcpub", "public key", "ofcd nodekey")
SIGNING = KeyKind(
    "ofcsign",
    "secret signing key",
    "ofcd push --new-signing-key",
    "Whoever has this can change the OFC network. Keep a copy somewhere safe.",
)
VERIFYING = KeyKind("ofcnet", "public signing key", SIGNING.command)
_KINDS = {kind.prefix: kind for kind in (SHARED, PRIVATE, PUBLIC, SIGNING, VERIFYING)}


def _checksum(key: bytes) -> bytes:
    return hashlib.sha256(b"OFC key " + key).digest()[:_CHECK_BYTES]


def fingerprint(key: bytes) -> str:
    """A short name for a key, which is safe to show."""
    return _checksum(key).hex()


def format_key(key: bytes, kind: KeyKind) -> str:
    return f"{kind.prefix}1-{base64.urlsafe_b64encode(key + _checksum(key)).decode()}"


def parse_key(text: str, kind: KeyKind, place: str) -> bytes:
    """No error quotes the text, which may be a secret. `place` is the subject of each."""
    match = _KEY.fullmatch(text)
    if not match or (prefix := match[1].lower()) not in {*_KINDS, kind.prefix}:
        raise InputError(f"{place} is not a key. Make one with {kind.command}, or copy it.")
    if prefix != kind.prefix:
        raise InputError(
            f"{place} is a {_KINDS[prefix].name}, where a {kind.name} belongs. "
            f"Make one with {kind.command}."
        )
    if match[2] != "1":
        raise InputError(f"{place} is newer than this program. Upgrade ofc-net.")
    raw = base64.urlsafe_b64decode(match[3])
    if _checksum(raw[:KEY_BYTES]) != raw[KEY_BYTES:]:
        raise InputError(f"{place} is damaged. Copy it again.")
    return raw[:KEY_BYTES]


def format_keys(keys: Sequence[bytes], kind: KeyKind = SHARED) -> str:
    return "\n".join([f"# {kind.comment}", *(format_key(key, kind) for key in keys), ""])


def parse_keys(text: str, kind: KeyKind = SHARED) -> tuple[bytes, ...]:
    keys: dict[bytes, None] = {}
    for number, line in enumerate(text.splitlines(), start=1):
        if line := line.partition("#")[0].strip():
            keys[parse_key(line, kind, f"line {number}")] = None
    if not keys:
        raise InputError(f"it holds no key. Remove it, and make one with {kind.command}.")
    if len(keys) > limits.KEYS:
        raise InputError(
            f"it holds {len(keys)} keys, and the limit is {limits.KEYS}. Remove the last ones."
        )
    return tuple(keys)


def format_public_key(key: bytes) -> str:
    return format_key(key, PUBLIC)


def parse_public_key(value: object) -> bytes:
    key = parse_key(value.strip() if isinstance(value, str) else "", PUBLIC, "this")
    if _has_low_order(key):
        raise InputError(f"no private key belongs to this. Make one with {PUBLIC.command}.")
    return key


def _has_low_order(public_key: bytes) -> bool:
    """Whether eight times the point is the point at infinity. X25519 refuses such a key."""
    x, z = int.from_bytes(public_key, "little") % 2**255, 1
    for _ in range(3):
        x, z = (x * x - z * z) ** 2 % _PRIME, 4 * x * z * (x * x + _A * x * z + z * z) % _PRIME
    return z == 0


def public_key_of(private_key: bytes) -> bytes:
    """Any 32 random bytes are a private key."""
    # `cryptography` is slow to load.
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    return X25519PrivateKey.from_private_bytes(private_key).public_key().public_bytes_raw()
