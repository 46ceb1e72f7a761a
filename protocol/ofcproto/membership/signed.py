"""A numbered, signed version of a network file.

Its first line is a comment with the number and the signatures, so it is still a network file, and
one copy of it is all that a host needs.
"""

import base64
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from ofcproto import limits
from ofcproto.errors import InputError
from ofcproto.membership.history import History, VersionId

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

MAX_BYTES = 1024 * 1024
MAX_VERSION = 0xFFFF_FFFF

_PREFIX = "# ofc-signed-1 version "
_HEADER = re.compile(rf"{_PREFIX}([1-9]\d{{0,9}})((?: [\w-]{{86}}==){{1,{limits.KEYS}}})\n", re.A)
_ANY_HEADER = re.compile(r"^[ \t]*# ofc-signed-\d+ version (\d{1,10})\b.*\n?", re.A | re.M)

Rank = tuple[int, bytes]
"""A version's number and digest. The higher rank wins, so a tie ends the same everywhere."""


def _signer(secret: bytes) -> "Ed25519PrivateKey":
    # `cryptography` takes 7 MB, and `ofc up` only reads these files.
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    return Ed25519PrivateKey.from_private_bytes(secret)


def verifying_key(secret: bytes) -> bytes:
    """The public half of a signing key."""
    return _signer(secret).public_key().public_bytes_raw()


def split_header(text: str) -> tuple[int | None, str]:
    """The version that an edited file started from, and its text without the signature line."""
    found = _ANY_HEADER.search(text)
    return int(found[1]) if found else None, _ANY_HEADER.sub("", text)


@dataclass(frozen=True)
class SignedFile:
    """A network file's text, with its number and signatures, which may yet prove false."""

    version: int
    text: str
    signatures: tuple[bytes, ...] = ()

    @classmethod
    def sign(cls, version: int, text: str, secrets: Sequence[bytes]) -> "SignedFile":
        """Earlier keys sign too, for nodes that were away when the key was changed."""
        digest = cls(version, text).digest
        keys = map(_signer, secrets)
        return cls.parse(cls(version, text, tuple(key.sign(digest) for key in keys)).raw)

    @classmethod
    def parse(cls, raw: bytes) -> "SignedFile":
        if len(raw) > MAX_BYTES:
            mib = MAX_BYTES >> 20
            raise InputError(f"a signed file has at most {mib} MiB, and this has more. Shrink it.")
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            raise InputError("it is not UTF-8 text.") from None
        if not (header := _HEADER.match(text)):
            raise InputError("it is not signed.")
        if (version := int(header[1])) > MAX_VERSION:
            raise InputError(f"its version is over the limit of {MAX_VERSION}.")
        signatures = tuple(map(base64.urlsafe_b64decode, header[2].split()))
        return cls(version, text[header.end() :], signatures)

    @cached_property
    def raw(self) -> bytes:
        signatures = b" ".join(map(base64.urlsafe_b64encode, self.signatures))
        return f"{_PREFIX}{self.version} {signatures.decode()}\n{self.text}".encode()

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(f"{_PREFIX}{self.version}\n{self.text}".encode()).digest()

    @property
    def rank(self) -> Rank:
        return self.version, self.digest

    @property
    def id(self) -> VersionId:
        return VersionId.of(self.rank)

    @cached_property
    def history(self) -> History:
        return History.parse(self.text)

    @property
    def merged(self) -> tuple[VersionId, ...]:
        """The forks that end here. An older signer copies its parent's history as it is."""
        is_own = [each.version for each in self.history.parents[:1]] == [self.version - 1]
        return self.history.merged if is_own else ()

    def contradicts(self, other: VersionId) -> bool:
        """Whether this file, or one that it was made from, is another with the same number."""
        line = (self.id, *self.history.parents)
        return other not in line and any(each.version == other.version for each in line)

    def is_signed_by(self, key: bytes) -> bool:
        from cryptography.exceptions import InvalidSignature
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

        verifier = Ed25519PublicKey.from_public_bytes(key)
        for signature in self.signatures:
            try:
                verifier.verify(signature, self.digest)
            except InvalidSignature:
                continue
            return True
        return False
