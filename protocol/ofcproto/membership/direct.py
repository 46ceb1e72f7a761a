"""Requests that reach a daemon over no link: to join with a token, and to fetch the file.

A newcomer has no link yet, and a member that was away may find that all of its links have changed.

Each request and its reply are one Noise NNpsk0 handshake, so the daemon keeps no session. Requests
are padded to be longer than any reply, so that it cannot be used as an amplifier.

A fetch needs the daemon's public key, which may have changed too. So a member can first ask for it.
A node that gets no answer can ask whether it has been removed.
"""

import hashlib
import hmac
from enum import IntEnum
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ofcproto.crypto.noise import PUBLIC_BYTES, Initiator, Responder
from ofcproto.errors import PacketError
from ofcproto.membership.messages import FETCH, JOIN, REPLY
from ofcproto.model.nodes import INVITATION_BYTES
from ofcproto.wire.packets import MEMBERSHIP

KEY_QUERY, REMOVAL_QUERY = 16, 17
REQUEST_BYTES = 1200
_HEADER_BYTES = 2 + INVITATION_BYTES
_PAYLOAD_BYTES = REQUEST_BYTES - _HEADER_BYTES - PUBLIC_BYTES - 16
# A reply names its request by the start of the request's ephemeral key.
_REFERENCE_BYTES = 8
# Each key of a query seals one message.
_NONCE = bytes(12)


class Verdict(IntEnum):
    """The first byte of the reply to a join."""

    PENDING = 0
    JOINED = 1
    USED = 2
    EXPIRED = 3
    FAILED = 4
    """The daemon could not change its file. The rest of the reply says why."""


class Credential(NamedTuple):
    """What a request is made with. The daemon finds the pre-shared key by the kind and the id."""

    kind: int
    id: bytes
    psk: bytes


def token_credential(invitation: bytes, secret: bytes) -> Credential:
    return Credential(JOIN, invitation, hmac.digest(secret, b"OFC join", "sha256"))


def member_id(public_key: bytes) -> bytes:
    return hashlib.sha256(b"OFC member " + public_key).digest()[:INVITATION_BYTES]


def member_credential(asker_id: bytes, private_key: bytes, other_key: bytes) -> Credential:
    """The asker and the daemon each derive it from their own private key and the other's public."""
    try:
        other = X25519PublicKey.from_public_bytes(other_key)
        shared = X25519PrivateKey.from_private_bytes(private_key).exchange(other)
    except ValueError:  # a point of low order
        raise PacketError("unauthentic") from None
    return Credential(FETCH, asker_id, hmac.digest(shared, b"OFC fetch" + asker_id, "sha256"))


class Request:
    """One request, from the side that asks. `packet` is what to send."""

    def __init__(self, credential: Credential, payload: bytes, secret: bytes) -> None:
        header = bytes([MEMBERSHIP, credential.kind]) + credential.id
        padded = payload.ljust(_PAYLOAD_BYTES, b"\0")
        self._handshake = Initiator(credential.psk, header, secret, padded)
        self.packet = header + self._handshake.message
        self.reference = self._handshake.message[:_REFERENCE_BYTES]

    def open_reply(self, packet: bytes) -> bytes:
        return self._handshake.finish(packet[2 + _REFERENCE_BYTES :])[1]


def reference_of(reply: bytes) -> bytes:
    """The `reference` of the request that a reply claims to answer."""
    if len(reply) < 2 + _REFERENCE_BYTES + PUBLIC_BYTES or reply[:2] != bytes([MEMBERSHIP, REPLY]):
        raise PacketError
    return reply[2 : 2 + _REFERENCE_BYTES]


def claimed_by(request: bytes) -> tuple[int, bytes]:
    """The kind and id of the credential that a request claims to be made with."""
    if len(request) != REQUEST_BYTES:
        raise PacketError("stranger")
    return request[1], request[2:_HEADER_BYTES]


class OpenedRequest:
    """One authentic request, from the side that answers."""

    def __init__(self, packet: bytes, credential: Credential) -> None:
        header, message = packet[:_HEADER_BYTES], packet[_HEADER_BYTES:]
        self._handshake = Responder(credential.psk, header, message)
        self.reference = message[:_REFERENCE_BYTES]
        self.payload = self._handshake.payload

    def reply(self, payload: bytes, secret: bytes) -> bytes:
        _, message = self._handshake.answer(secret, payload)
        return bytes([MEMBERSHIP, REPLY]) + self.reference + message


def _query_cipher(asker_key: bytes, salt: bytes) -> AESGCM:
    return AESGCM(hmac.digest(asker_key, b"OFC key query" + salt, "sha256"))


def _open_query(asker_key: bytes, salt: bytes, sealed: bytes) -> bytes:
    try:
        return _query_cipher(asker_key, salt).decrypt(_NONCE, sealed, None)
    except InvalidTag:
        raise PacketError("unauthentic") from None


class KeyQuery:
    """Asks a daemon for its public key. `packet` is what to send.

    It is sealed with the asker's public key, so whoever has seen the file can make or answer one.
    That is safe: the answer is public, it needs no X25519, and the file that it leads to is signed.
    """

    def __init__(self, asker_key: bytes, salt: bytes) -> None:
        self._asker_key, self._salt = asker_key, salt
        sealed = _query_cipher(asker_key, salt).encrypt(_NONCE, bytes(_PAYLOAD_BYTES), None)
        self.packet = bytes([MEMBERSHIP, KEY_QUERY]) + member_id(asker_key) + salt + sealed
        self.reference = salt[:_REFERENCE_BYTES]

    def open_reply(self, packet: bytes) -> bytes:
        message = packet[2 + _REFERENCE_BYTES :]
        salt, sealed = message[:PUBLIC_BYTES], message[PUBLIC_BYTES:]
        return _open_query(self._asker_key, self._salt + salt, sealed)


def answer_key_query(packet: bytes, asker_key: bytes, own_key: bytes, salt: bytes) -> bytes:
    message = packet[_HEADER_BYTES:]
    their_salt = message[:PUBLIC_BYTES]
    _open_query(asker_key, their_salt, message[PUBLIC_BYTES:])
    sealed = _query_cipher(asker_key, their_salt + salt).encrypt(_NONCE, own_key, None)
    return bytes([MEMBERSHIP, REPLY]) + their_salt[:_REFERENCE_BYTES] + salt + sealed


def removal_query(asker_key: bytes, their_key: bytes, salt: bytes) -> bytes:
    """The daemon has forgotten a removed node's public key, so the query brings it, sealed."""
    padded = asker_key.ljust(REQUEST_BYTES - _HEADER_BYTES - 16, b"\0")
    sealed = _query_cipher(their_key, salt).encrypt(_NONCE, padded, None)
    return bytes([MEMBERSHIP, REMOVAL_QUERY]) + salt + sealed


def asker_of(query: bytes, own_key: bytes) -> bytes:
    """The public key in a removal query."""
    return _open_query(own_key, query[2:_HEADER_BYTES], query[_HEADER_BYTES:])[:PUBLIC_BYTES]


def removal_notice(salt: bytes, private_key: bytes, other_key: bytes) -> bytes:
    """The answer "you have been removed". Only the asker and the daemon can work it out."""
    proof = hmac.digest(member_credential(salt, private_key, other_key).psk, b"removed", "sha256")
    return bytes([MEMBERSHIP, REPLY]) + salt[:_REFERENCE_BYTES] + proof
