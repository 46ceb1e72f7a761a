"""One end of a keyed link: its handshakes, and the sessions that they make.

- Either end starts a handshake when it has no session, when its session is old, and when it gets
  only packets that it cannot open, which is how a restart looks.
- An answered handshake makes a pending session. Only a packet sealed in it makes it current, so a
  replayed handshake cannot replace a working session.
- The latest session sends. The few before it still receive, so a change of keys loses no packet.
"""

import math
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

from ofcproto import limits
from ofcproto.crypto.noise import Initiator, Responder
from ofcproto.crypto.session import Session
from ofcproto.errors import PacketError
from ofcproto.model.network import Link
from ofcproto.names import fold
from ofcproto.wire.packets import (
    ANSWER,
    ANSWER_BYTES,
    HANDSHAKE,
    HANDSHAKE_BYTES,
    SEAL_BYTES,
    SEALED,
    pack,
)
from ofcproto.wire.trains import Train

# The end that answered waits a little longer, so that the two do not start at once.
_REKEY_S = 120.0
_ANSWERER_REKEY_S = 130.0
# Quick tries cover every key twice. After them the neighbour is probably down.
_QUICK_TRIES = 2 * limits.KEYS
_RETRY_S = 0.25
_SLOW_RETRY_S = 2.0
# Packets that cannot be opened start a handshake only if no good one has come for this long.
_QUIET_S = 1.0
# They are reported as a key mismatch only once the handshake has had time to try every key, and
# the report is cleared when they have stopped coming.
_REPORT_AFTER_S = 1.5
_CLEAR_AFTER_S = 10.0
# A key that was removed from the file still works this long, while a new session is made.
_RETIRE_S = 3.0

# A handshake's payload, against replay: a random id of the daemon's run, and a counter.
_STAMP = struct.Struct("!8sQ")
_ID_BYTES = 3

T = TypeVar("T")


class _Keyed(NamedTuple):
    """A session, and the network key that its handshake used."""

    session: Session
    key: bytes


def _put_bounded(table: dict[bytes, T], name: bytes, value: T, most: int) -> None:
    """Insert as the newest entry, and evict the oldest if there are more than `most`."""
    table.pop(name, None)
    table[name] = value
    if len(table) > most:
        del table[next(iter(table))]


def prologue(initiator: str, responder: str, link: str, header: bytes) -> bytes:
    """Binds a handshake to one link and direction."""
    return header + pack([fold(initiator), fold(responder), fold(link)])


class Seal:
    """Encrypts one link: runs its handshakes, and seals and opens packets in its sessions."""

    def __init__(
        self,
        link: Link,
        keys: Sequence[bytes],
        entropy: Callable[[int], bytes],
        counters: dict[str, int],
        now: float,
    ) -> None:
        """`entropy(n)` returns n cryptographically random bytes."""
        self.outbox: list[bytes] = []
        """Handshake packets for the caller to send, without sealing, and then to remove."""
        self.trouble = ""
        """Why the neighbour's packets cannot be opened: "wrong_key", "no_key", or empty."""
        self.heard_s = -math.inf
        """When the last authentic packet arrived that was not a replay."""
        self.deadline_s = now
        self._link = link
        self._keys = tuple(keys)
        self._entropy = entropy
        self._counters = counters
        self._boot_id = entropy(8)
        self._current: _Keyed | None = None
        self._sessions: dict[bytes, _Keyed] = {}
        self._pending: dict[bytes, _Keyed] = {}
        self._initiated: dict[bytes, tuple[Initiator, bytes] | None] = {}
        """Our unanswered handshakes. None marks an abandoned one, whose answer may yet come."""
        self._stamps: dict[bytes, int] = {}
        """The highest handshake counter seen from each run of the neighbour's daemon."""
        self._initiations = self._tries = 0
        self._initiate_s = now
        self._last_initiation_s = self._unauthentic_s = -math.inf
        self._rekey_s = self._retire_s = self._report_s = math.inf
        self._likely_trouble = ""

    @property
    def key(self) -> bytes | None:
        """The key that the current session came from."""
        return self._current.key if self._current else None

    def set_keys(self, keys: Sequence[bytes], now: float) -> None:
        if tuple(keys) != self._keys:
            self._keys = tuple(keys)
            self._pending = {k: each for k, each in self._pending.items() if each.key in keys}
            self._initiated = dict.fromkeys(self._initiated)
            self._initiate_s, self._tries, self._retire_s = now, 0, now + _RETIRE_S
            self._schedule()

    def poll(self, now: float) -> None:
        if now >= self._retire_s:
            self._retire_s = math.inf
            self._sessions = {k: s for k, s in self._sessions.items() if s.key in self._keys}
            self._current = next(reversed(self._sessions.values()), None)
            if self._current is None:
                self._want_handshake(now)
        if now >= self._report_s:
            self._report_s, self.trouble = math.inf, self._likely_trouble
        if now >= self._unauthentic_s + _CLEAR_AFTER_S:
            self.trouble = self._likely_trouble = ""
        if now >= self._initiate_s:
            self._initiate(now)
        self._schedule()

    def _schedule(self) -> None:
        self.deadline_s = min(self._initiate_s, self._retire_s, self._report_s)

    def seal(self, train: Train, now: float) -> Train | None:
        """None while there is no session: the packets are dropped, as on a link that is down."""
        if self._current is None:
            self._counters["no_session"] += train.packets
            self._initiate_s = min(self._initiate_s, self._last_initiation_s + _RETRY_S)
            self._schedule()
            return None
        if now >= self._rekey_s:
            self._want_handshake(now)
        return self._current.session.seal(train)

    def open(self, run: Train, now: float) -> list[Train]:
        """Take what came from the neighbour's address, and return the authentic, new packets."""
        data, size = run
        is_train = len(data) > size > SEAL_BYTES and data[0] == SEALED
        if is_train and (keyed := self._sessions.get(data[1:4])):
            plain = keyed.session.open_train(run)
            if plain is not None:
                self._on_authentic(now)
                return [Train(plain, size - SEAL_BYTES)]
        opened = []
        for at in range(0, len(data), size) if size else (0,):
            try:
                opened.append(self._open_packet(data[at : at + size], now))
            except PacketError as error:
                self._counters[error.counter] += 1
                if error.counter != "replayed":
                    self._on_unauthentic(run.data[at : at + 1], now)
        plain = b"".join(opened)
        return [Train(plain, size - SEAL_BYTES)] if plain else []

    def _open_packet(self, packet: bytes, now: float) -> bytes:
        kind, name = packet[0] if packet else 0, packet[1:4]
        if kind == SEALED and len(packet) >= SEAL_BYTES:
            if (keyed := self._sessions.get(name) or self._pending.get(name)) is None:
                raise PacketError("unauthentic")
            plain = keyed.session.open(packet)
            if self._pending.pop(name, None):
                self._make_current(name, keyed, now + _ANSWERER_REKEY_S)
            self._on_authentic(now)
            return plain
        if kind == HANDSHAKE and len(packet) == HANDSHAKE_BYTES:
            self._answer(packet)
        elif kind == ANSWER and len(packet) == ANSWER_BYTES:
            self._finish(packet, now)
        else:
            raise PacketError("unauthentic")
        return b""

    def _on_authentic(self, now: float) -> None:
        self.heard_s = now
        if self._likely_trouble:
            self.trouble, self._likely_trouble, self._report_s = "", "", math.inf
            self._schedule()

    def _on_unauthentic(self, kind: bytes, now: float) -> None:
        if now - self.heard_s < _QUIET_S:
            return
        self._want_handshake(now)
        if kind and kind[0] != ANSWER and kind[0] >> 4 == SEALED >> 4:
            if not self._likely_trouble:
                self._report_s = now + _REPORT_AFTER_S
            self._likely_trouble = "wrong_key" if kind[0] in (HANDSHAKE, SEALED) else "no_key"
            self.trouble, self._unauthentic_s = self.trouble and self._likely_trouble, now
            self._schedule()

    def _want_handshake(self, now: float) -> None:
        if self._initiate_s == math.inf:
            self._initiate_s, self._tries, self._rekey_s = now, 0, math.inf
            self._schedule()

    def _new_id(self) -> bytes:
        while True:
            name = self._entropy(_ID_BYTES)
            if not (name in self._sessions or name in self._pending or name in self._initiated):
                return name

    def _initiate(self, now: float) -> None:
        link, name = self._link, self._new_id()
        key = self._keys[self._tries % len(self._keys)]
        self._tries += 1
        self._initiations += 1
        header = bytes([HANDSHAKE]) + name
        initiator = Initiator(
            key,
            prologue(link.tail, link.head, link.name, header),
            self._entropy(32),
            _STAMP.pack(self._boot_id, self._initiations),
        )
        _put_bounded(self._initiated, name, (initiator, key), limits.HANDSHAKES)
        self.outbox.append(header + initiator.message)
        self._last_initiation_s = now
        self._initiate_s = now + (_RETRY_S if self._tries < _QUICK_TRIES else _SLOW_RETRY_S)

    def _authenticate(self, packet: bytes) -> tuple[Responder, bytes]:
        context = prologue(self._link.head, self._link.tail, self._link.name, packet[:4])
        for key in self._keys:
            with suppress(PacketError):
                return Responder(key, context, packet[4:]), key
        raise PacketError("unauthentic")

    def _answer(self, packet: bytes) -> None:
        responder, key = self._authenticate(packet)
        start, number = _STAMP.unpack(responder.payload)
        if number <= self._stamps.get(start, 0):
            raise PacketError("replayed")
        _put_bounded(self._stamps, start, number, limits.STARTS)
        name, remote = self._new_id(), packet[1:4]
        keys, message = responder.answer(self._entropy(32), name)
        _put_bounded(
            self._pending, name, _Keyed(Session(keys, name, remote), key), limits.HANDSHAKES
        )
        self.outbox.append(bytes([ANSWER]) + remote + message)

    def _finish(self, packet: bytes, now: float) -> None:
        name = packet[1:4]
        if name not in self._initiated:
            raise PacketError("replayed")
        if (handshake := self._initiated[name]) is None:
            del self._initiated[name]
            return
        initiator, key = handshake
        keys, remote = initiator.finish(packet[4:])
        self._initiated = {other: None for other in self._initiated if other != name}
        session = Session(keys, name, remote)
        self._make_current(name, _Keyed(session, key), now + _REKEY_S)
        self._on_authentic(now)
        # An empty packet shows the neighbour that the handshake was not a replay.
        self.outbox.append(session.seal(Train.single(b"")).data)

    def _make_current(self, name: bytes, keyed: _Keyed, rekey_s: float) -> None:
        _put_bounded(self._sessions, name, keyed, limits.SESSIONS)
        self._current, self._rekey_s, self._initiate_s = keyed, rekey_s, math.inf
        self._schedule()
