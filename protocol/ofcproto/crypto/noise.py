"""Two handshakes of Perrin's "The Noise Protocol Framework", revision 34.

    NNpsk0, for a shared key:       KK, for nodes that know each other's public keys:
        -> psk, e                       -> e, es, ss
        <- e, ee                        <- e, ee, se

States are immutable, so a message that fails to authenticate changes nothing.
"""

import hashlib
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ofcproto.errors import PacketError

NAME = b"Noise_NNpsk0_25519_AESGCM_SHA256"
KNOWN_NAME = b"Noise_KK_25519_AESGCM_SHA256"
PUBLIC_BYTES = 32

# Each handshake key encrypts one payload.
_NONCE = bytes(12)


def _hkdf(chain: bytes, material: bytes, count: int) -> list[bytes]:
    """Noise's HKDF is that of RFC 5869, with the chaining key as the salt and no info."""
    size = SHA256.digest_size
    output = HKDF(SHA256(), count * size, salt=chain, info=None).derive(material)
    return [output[at : at + size] for at in range(0, len(output), size)]


class _State(NamedTuple):
    """Noise's SymmetricState: the chaining key, the handshake hash and the cipher key."""

    chain: bytes = NAME
    digest: bytes = NAME
    key: bytes = b""

    def mix_hash(self, data: bytes) -> "_State":
        return self._replace(digest=hashlib.sha256(self.digest + data).digest())

    def mix_key(self, material: bytes) -> "_State":
        chain, key = _hkdf(self.chain, material, 2)
        return _State(chain, self.digest, key)

    def mix_psk(self, psk: bytes) -> "_State":
        chain, extra, key = _hkdf(self.chain, psk, 3)
        return _State(chain, self.digest, key).mix_hash(extra)

    def mix_public(self, public: bytes) -> "_State":
        return self.mix_hash(public).mix_key(public)

    def mix_shared(self, private: X25519PrivateKey, public: bytes) -> "_State":
        try:
            return self.mix_key(private.exchange(X25519PublicKey.from_public_bytes(public)))
        except ValueError:  # a point of low order
            raise PacketError("unauthentic") from None

    def encrypt(self, payload: bytes) -> tuple["_State", bytes]:
        sealed = AESGCM(self.key).encrypt(_NONCE, payload, self.digest)
        return self.mix_hash(sealed), sealed

    def decrypt(self, sealed: bytes) -> tuple["_State", bytes]:
        try:
            return self.mix_hash(sealed), AESGCM(self.key).decrypt(_NONCE, sealed, self.digest)
        except InvalidTag:
            raise PacketError("unauthentic") from None


class Keys(NamedTuple):
    """The two keys of a session, one for each direction."""

    sending: bytes
    receiving: bytes


class Initiator:
    """The end that sends the first message, which is in `message`."""

    def __init__(self, psk: bytes, prologue: bytes, secret: bytes, payload: bytes) -> None:
        """`secret` is 32 random bytes, used for nothing else."""
        self._private = X25519PrivateKey.from_private_bytes(secret)
        public = self._private.public_key().public_bytes_raw()
        state = _State().mix_hash(prologue).mix_psk(psk).mix_public(public)
        self._state, sealed = state.encrypt(payload)
        self.message = public + sealed

    def finish(self, answer: bytes) -> tuple[Keys, bytes]:
        """Return the session's keys and the answer's payload."""
        public = answer[:PUBLIC_BYTES]
        state = self._state.mix_public(public).mix_shared(self._private, public)
        state, payload = state.decrypt(answer[PUBLIC_BYTES:])
        return Keys(*_hkdf(state.chain, b"", 2)), payload


class Responder:
    """The end that receives the first message, and answers it."""

    def __init__(self, psk: bytes, prologue: bytes, message: bytes) -> None:
        """Raise PacketError unless the message was made with the same key and prologue."""
        self._remote = message[:PUBLIC_BYTES]
        state = _State().mix_hash(prologue).mix_psk(psk).mix_public(self._remote)
        self._state, self.payload = state.decrypt(message[PUBLIC_BYTES:])

    def answer(self, secret: bytes, payload: bytes) -> tuple[Keys, bytes]:
        """Return the session's keys and the message to send back."""
        private = X25519PrivateKey.from_private_bytes(secret)
        public = private.public_key().public_bytes_raw()
        state, sealed = (
            self._state.mix_public(public).mix_shared(private, self._remote).encrypt(payload)
        )
        return Keys(*reversed(_hkdf(state.chain, b"", 2))), public + sealed


class Statics:
    """This node's static key pair, and its neighbour's static public key."""

    def __init__(self, private_key: bytes, remote: bytes) -> None:
        self.private = X25519PrivateKey.from_private_bytes(private_key)
        self.own_public = self.private.public_key().public_bytes_raw()
        self.remote = remote
        self.shared = self.private.exchange(X25519PublicKey.from_public_bytes(remote))


def _known_state(prologue: bytes, initiator: bytes, responder: bytes) -> _State:
    name = KNOWN_NAME.ljust(SHA256.digest_size, b"\0")
    return _State(name, name).mix_hash(prologue).mix_hash(initiator).mix_hash(responder)


class KnownInitiator:
    """The end that sends the first message of KK, which is in `message` and has no payload."""

    def __init__(self, statics: Statics, prologue: bytes, secret: bytes) -> None:
        self._statics = statics
        self._private = X25519PrivateKey.from_private_bytes(secret)
        public = self._private.public_key().public_bytes_raw()
        state = _known_state(prologue, statics.own_public, statics.remote).mix_hash(public)
        state = state.mix_shared(self._private, statics.remote).mix_key(statics.shared)
        self._state, sealed = state.encrypt(b"")
        self.message = public + sealed

    def finish(self, answer: bytes) -> tuple[Keys, bytes]:
        """Return the session's keys and the answer's payload."""
        public = answer[:PUBLIC_BYTES]
        state = self._state.mix_hash(public).mix_shared(self._private, public)
        state = state.mix_shared(self._statics.private, public)
        state, payload = state.decrypt(answer[PUBLIC_BYTES:])
        return Keys(*_hkdf(state.chain, b"", 2)), payload


class KnownResponder:
    """The end that receives the first message of KK, and answers it."""

    def __init__(self, statics: Statics, prologue: bytes, message: bytes) -> None:
        """Raise PacketError unless the message was made with the same keys and prologue."""
        self._statics = statics
        self._remote = message[:PUBLIC_BYTES]
        state = _known_state(prologue, statics.remote, statics.own_public).mix_hash(self._remote)
        state = state.mix_shared(statics.private, self._remote).mix_key(statics.shared)
        self._state, _ = state.decrypt(message[PUBLIC_BYTES:])

    def answer(self, secret: bytes, payload: bytes) -> tuple[Keys, bytes]:
        """Return the session's keys and the message to send back."""
        private = X25519PrivateKey.from_private_bytes(secret)
        public = private.public_key().public_bytes_raw()
        state = self._state.mix_hash(public).mix_shared(private, self._remote)
        state, sealed = state.mix_shared(private, self._statics.remote).encrypt(payload)
        return Keys(*reversed(_hkdf(state.chain, b"", 2))), public + sealed
