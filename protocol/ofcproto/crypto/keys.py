"""The text of a key file: one key to a line, the newest first."""

import base64
import hashlib
import re
from collections.abc import Sequence

from ofcproto import limits
from ofcproto.errors import InputError

KEY_BYTES = 32

_PREFIX = "ofc1-"
# A checksum tells a damaged key from a different one.
_CHECK_BYTES = 4
_LINE = re.compile(r"(?i:ofc)(\d{1,3})-([\w-]{48})", re.ASCII)


def _checksum(key: bytes) -> bytes:
    return hashlib.sha256(b"OFC key " + key).digest()[:_CHECK_BYTES]


def fingerprint(key: bytes) -> str:
    """A short name for a key, which is safe to show."""
    return _checksum(key).hex()


def format_keys(keys: Sequence[bytes]) -> str:
    lines = [_PREFIX + base64.urlsafe_b64encode(key + _checksum(key)).decode() for key in keys]
    return "\n".join(["# The secret of an OFC network. Every node has a copy.", *lines, ""])


def parse_keys(text: str) -> tuple[bytes, ...]:
    """No error quotes the text, which may be a secret."""
    keys: dict[bytes, None] = {}
    for number, line in enumerate(text.splitlines(), start=1):
        if not (line := line.partition("#")[0].strip()):
            continue
        if not (match := _LINE.fullmatch(line)):
            raise InputError(f"line {number} is not a key. Make one with ofcd keygen, or copy it.")
        if match[1] != "1":
            raise InputError(f"line {number} is newer than this program. Upgrade ofc-net.")
        raw = base64.urlsafe_b64decode(match[2])
        if _checksum(raw[:KEY_BYTES]) != raw[KEY_BYTES:]:
            raise InputError(f"the key on line {number} is damaged. Copy it again.")
        keys[raw[:KEY_BYTES]] = None
    if not keys:
        raise InputError("it holds no key. Remove it, and make one with ofcd keygen.")
    if len(keys) > limits.KEYS:
        raise InputError(
            f"it holds {len(keys)} keys, and the limit is {limits.KEYS}. Remove the last ones."
        )
    return tuple(keys)
