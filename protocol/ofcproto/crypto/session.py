"""Seals (encrypts) and opens (decrypts) packets with the keys of one handshake.

A packet's header is its nonce, which authenticates it without a second pass. A train is cut and
joined by `struct` and `map`, so no Python code runs for each of its packets.
"""

from itertools import repeat

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ofcproto import limits
from ofcproto.crypto.noise import Keys
from ofcproto.errors import PacketError
from ofcproto.wire import bundles
from ofcproto.wire.bundles import Bundle
from ofcproto.wire.packets import SEAL_BYTES, SEALED
from ofcproto.wire.trains import Jumbo, Train, layout

HEADER_BYTES = 12

_COUNTER_MASK = (1 << 64) - 1
_NO_DATA = repeat(None)
_WINDOW_MASK = (1 << limits.REPLAY_WINDOW) - 1
_LOW_BYTES = [bytes([value]) for value in range(256)]


def _headers(first: int, count: int) -> list[bytes]:
    """Consecutive headers. A header is a 96-bit integer whose low 64 bits count packets."""
    low = first & 0xFF
    if low + count > 256:
        return _headers(first, 256 - low) + _headers(first + 256 - low, count - 256 + low)
    stem = (first >> 8).to_bytes(HEADER_BYTES - 1)
    return [stem + last for last in _LOW_BYTES[low : low + count]]


def _first_header(session: bytes) -> int:
    return int.from_bytes(bytes([SEALED]) + session + bytes(8))


class Session:
    """The ciphers, packet counters and replay window that one handshake produced."""

    def __init__(self, keys: Keys, own_id: bytes, remote_id: bytes) -> None:
        self._encrypt = AESGCM(keys.sending).encrypt
        self._decrypt = AESGCM(keys.receiving).decrypt
        self._remote_id = remote_id
        self._next = _first_header(remote_id)
        self.expected = _first_header(own_id)
        """The header that follows the newest one opened."""
        self._missing = 0
        """Bit n is set while the packet n + 1 before the expected one may still come."""
        self.packets = 0
        """How many the two ends have sealed, as far as this end knows."""

    @property
    def window(self) -> range:
        """The counters that are near enough to the newest one opened to be likely."""
        expected = self.expected & _COUNTER_MASK
        return range(expected - limits.REPLAY_WINDOW, expected + limits.REPLAY_WINDOW)

    def seal(self, train: Train, bundle_limit: int = 0) -> Train:
        """Up to `bundle_limit` packets may be sealed as one message."""
        data, size = train
        first = self._next
        if len(data) == size:
            self._next = first + 1
            self.packets += 1
            header = first.to_bytes(HEADER_BYTES)
            return Train(header + self._encrypt(header, data, None), size + SEAL_BYTES)
        count = len(data) // size
        self.packets += count
        if type(train) is Jumbo:
            return self._seal_bundles(train, count)
        maximum = min(count, bundle_limit, bundles.MAX_PACKETS, bundles.MAX_BYTES // size)
        if maximum >= bundles.MIN_PACKETS:
            return self._seal_bundles(train, maximum)
        self._next = first + count
        headers = _headers(first, count)
        parts = headers * 2
        parts[::2] = headers
        packets = layout(f"{size}s", count).unpack(data)
        parts[1::2] = map(self._encrypt, headers, packets, _NO_DATA)
        return Train(b"".join(parts), size + SEAL_BYTES)

    def _seal_bundles(self, train: Train, maximum: int) -> Train:
        data, size, strings = memoryview(train.data), train.size, []
        for at in range(0, len(data), maximum * size):
            count = len(plain := data[at : at + maximum * size]) // size
            nonce = bundles.nonce(self._remote_id, count, self._next & _COUNTER_MASK)
            self._next += count
            strings += bundles.cut(Bundle(nonce, self._encrypt(nonce, plain, None)))
        return Train(b"".join(strings), size + SEAL_BYTES)

    def open_train(self, train: Train) -> bytes | None:
        """The fast path: open a train of new, consecutive, authentic packets, or return None."""
        data, size = train
        count = len(data) // size
        parts = layout(f"{HEADER_BYTES}s{size - HEADER_BYTES}s", count).unpack(data)
        headers, first = parts[::2], int.from_bytes(parts[0])
        if first < self.expected or list(headers) != _headers(first, count):
            return None
        try:
            plain = b"".join(map(self._decrypt, headers, parts[1::2], _NO_DATA))
        except InvalidTag:
            return None
        self._advance(first, count)
        return plain

    def open(self, packet: bytes) -> bytes:
        header = packet[:HEADER_BYTES]
        return self._open_once(header, packet[HEADER_BYTES:], int.from_bytes(header), 1)

    def open_bundle(self, bundle: Bundle) -> bytes:
        first = self.expected & ~_COUNTER_MASK | bundle.counter
        return self._open_once(bundle.nonce, bundle.sealed, first, bundle.packets)

    def _open_once(self, nonce: bytes, sealed: bytes, first: int, count: int) -> bytes:
        try:
            plain = self._decrypt(nonce, sealed, None)
        except InvalidTag:
            raise PacketError("unauthentic") from None
        if first >= self.expected:
            self._advance(first, count)
            return plain
        age, bits = self.expected - first - count, (1 << count) - 1
        if age >= 0 and self._missing >> age & bits == bits:
            self._missing ^= bits << age
        else:
            raise PacketError("replayed")
        return plain

    def _advance(self, first: int, count: int) -> None:
        gap = first - self.expected
        self.packets += gap + count
        if gap or self._missing:
            gap = min(gap, limits.REPLAY_WINDOW)
            self._missing = ((self._missing + 1 << gap) - 1 << count) & _WINDOW_MASK
        self.expected = first + count
