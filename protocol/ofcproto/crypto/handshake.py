"""One end of a keyed link: its handshakes, and the sessions that they make.

- Either end starts a handshake when it has no session, when its session is old, and when it gets
  only packets that it cannot open, which is how a restart looks.
- An answered handshake makes a pending session. Only a packet sealed in it makes it current, so a
  recorded handshake displaces nothing.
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
# They are blamed on the neighbour only once the handshake has had time to try every key.
_BLAME_S = 1.5
_FORGIVE_S = 10.0
# A key that has left the file serves this long, while a session with another is made.
_RETIRE_S = 3.0

# Which start of a daemon a handshake is from, and its number within that start.
_STAMP = struct.Struct("!8sQ")
_ID_BYTES = 3

T = TypeVar("T")


class _Keyed(NamedTuple):
    session: Session
    key: bytes


def _remember(table: dict[bytes, T], name: bytes, value: T, most: int) -> None:
    table.pop(name, None)
    table[name] = value
    if len(table) > most:
        del table[next(iter(table))]


def prologue(initiator: str, responder: str, link: str, header: bytes) -> bytes:
    """Binds a handshake to one link and direction."""
    return header + pack([fold(initiator), fold(responder), fold(link)])


class Seal:
    def __init__(
        self,
        link: Link,
        keys: Sequence[bytes],
        entropy: Callable[[int], bytes],
        counters: dict[str, int],
        now: float,
    ) -> None:
        """`entropy` returns so many bytes that nobody can predict."""
        self.outbox: list[bytes] = []
        """For the neighbour, as they are. Whoever sends them empties it."""
        self.trouble = ""
        """Why the neighbour's packets cannot be opened: "wrong_key", "no_key", or empty."""
        self.heard_s = -math.inf
        """When something genuine and new last came."""
        self.deadline_s = now
        self._link = link
        self._keys = tuple(keys)
        self._entropy = entropy
        self._counters = counters
        self._start = entropy(8)
        self._current: _Keyed | None = None
        self._sessions: dict[bytes, _Keyed] = {}
        self._pending: dict[bytes, _Keyed] = {}
        self._offers: dict[bytes, tuple[Initiator, bytes] | None] = {}
        """None for one that is no longer wanted, though its answer may be on the way."""
        self._stamps: dict[bytes, int] = {}
        """The latest handshake from each of the neighbour's starts."""
        self._offered = self._tries = 0
        self._offer_s = now
        self._offered_s = self._suspected_s = -math.inf
        self._rekey_s = self._retire_s = self._blame_s = math.inf
        self._suspicion = ""

    @property
    def key(self) -> bytes | None:
        """The key that the current session came from."""
        return self._current.key if self._current else None

    def set_keys(self, keys: Sequence[bytes], now: float) -> None:
        if tuple(keys) != self._keys:
            self._keys = tuple(keys)
            self._pending = {k: each for k, each in self._pending.items() if each.key in keys}
            self._offers = dict.fromkeys(self._offers)
            self._offer_s, self._tries, self._retire_s = now, 0, now + _RETIRE_S
            self._schedule()

    def poll(self, now: float) -> None:
        if now >= self._retire_s:
            self._retire_s = math.inf
            self._sessions = {k: s for k, s in self._sessions.items() if s.key in self._keys}
            self._current = next(reversed(self._sessions.values()), None)
            if self._current is None:
                self._renew(now)
        if now >= self._blame_s:
            self._blame_s, self.trouble = math.inf, self._suspicion
        if now >= self._suspected_s + _FORGIVE_S:
            self.trouble = self._suspicion = ""
        if now >= self._offer_s:
            self._offer(now)
        self._schedule()

    def _schedule(self) -> None:
        self.deadline_s = min(self._offer_s, self._retire_s, self._blame_s)

    def seal(self, train: Train, now: float) -> Train | None:
        """None while there is no session: the packets are dropped, as on a link that is down."""
        if self._current is None:
            self._counters["no_session"] += train.packets
            self._offer_s = min(self._offer_s, self._offered_s + _RETRY_S)
            self._schedule()
            return None
        if now >= self._rekey_s:
            self._renew(now)
        return self._current.session.seal(train)

    def open(self, run: Train, now: float) -> list[Train]:
        """Take what came from the neighbour's address, and return what was genuine and new."""
        data, size = run
        is_train = len(data) > size > SEAL_BYTES and data[0] == SEALED
        if is_train and (keyed := self._sessions.get(data[1:4])):
            plain = keyed.session.open_train(run)
            if plain is not None:
                self._hear(now)
                return [Train(plain, size - SEAL_BYTES)]
        opened = []
        for at in range(0, len(data), size) if size else (0,):
            try:
                opened.append(self._take(data[at : at + size], now))
            except PacketError as error:
                self._counters[error.counter] += 1
                if error.counter != "replayed":
                    self._suspect(run.data[at : at + 1], now)
        plain = b"".join(opened)
        return [Train(plain, size - SEAL_BYTES)] if plain else []

    def _take(self, packet: bytes, now: float) -> bytes:
        kind, name = packet[0] if packet else 0, packet[1:4]
        if kind == SEALED and len(packet) >= SEAL_BYTES:
            if (keyed := self._sessions.get(name) or self._pending.get(name)) is None:
                raise PacketError("unauthentic")
            plain = keyed.session.open(packet)
            if self._pending.pop(name, None):
                self._adopt(name, keyed, now + _ANSWERER_REKEY_S)
            self._hear(now)
            return plain
        if kind == HANDSHAKE and len(packet) == HANDSHAKE_BYTES:
            self._answer(packet)
        elif kind == ANSWER and len(packet) == ANSWER_BYTES:
            self._finish(packet, now)
        else:
            raise PacketError("unauthentic")
        return b""

    def _hear(self, now: float) -> None:
        self.heard_s = now
        if self._suspicion:
            self.trouble, self._suspicion, self._blame_s = "", "", math.inf
            self._schedule()

    def _suspect(self, kind: bytes, now: float) -> None:
        if now - self.heard_s < _QUIET_S:
            return
        self._renew(now)
        if kind and kind[0] != ANSWER and kind[0] >> 4 == SEALED >> 4:
            if not self._suspicion:
                self._blame_s = now + _BLAME_S
            self._suspicion = "wrong_key" if kind[0] in (HANDSHAKE, SEALED) else "no_key"
            self.trouble, self._suspected_s = self.trouble and self._suspicion, now
            self._schedule()

    def _renew(self, now: float) -> None:
        if self._offer_s == math.inf:
            self._offer_s, self._tries, self._rekey_s = now, 0, math.inf
            self._schedule()

    def _new_id(self) -> bytes:
        while True:
            name = self._entropy(_ID_BYTES)
            if not (name in self._sessions or name in self._pending or name in self._offers):
                return name

    def _offer(self, now: float) -> None:
        link, name = self._link, self._new_id()
        key = self._keys[self._tries % len(self._keys)]
        self._tries += 1
        self._offered += 1
        header = bytes([HANDSHAKE]) + name
        initiator = Initiator(
            key,
            prologue(link.tail, link.head, link.name, header),
            self._entropy(32),
            _STAMP.pack(self._start, self._offered),
        )
        _remember(self._offers, name, (initiator, key), limits.HANDSHAKES)
        self.outbox.append(header + initiator.message)
        self._offered_s = now
        self._offer_s = now + (_RETRY_S if self._tries < _QUICK_TRIES else _SLOW_RETRY_S)

    def _recognise(self, packet: bytes) -> tuple[Responder, bytes]:
        context = prologue(self._link.head, self._link.tail, self._link.name, packet[:4])
        for key in self._keys:
            with suppress(PacketError):
                return Responder(key, context, packet[4:]), key
        raise PacketError("unauthentic")

    def _answer(self, packet: bytes) -> None:
        responder, key = self._recognise(packet)
        start, number = _STAMP.unpack(responder.payload)
        if number <= self._stamps.get(start, 0):
            raise PacketError("replayed")
        _remember(self._stamps, start, number, limits.STARTS)
        name, remote = self._new_id(), packet[1:4]
        keys, message = responder.answer(self._entropy(32), name)
        _remember(self._pending, name, _Keyed(Session(keys, name, remote), key), limits.HANDSHAKES)
        self.outbox.append(bytes([ANSWER]) + remote + message)

    def _finish(self, packet: bytes, now: float) -> None:
        name = packet[1:4]
        if name not in self._offers:
            raise PacketError("replayed")
        if (offer := self._offers[name]) is None:
            del self._offers[name]
            return
        initiator, key = offer
        keys, remote = initiator.finish(packet[4:])
        self._offers = {other: None for other in self._offers if other != name}
        session = Session(keys, name, remote)
        self._adopt(name, _Keyed(session, key), now + _REKEY_S)
        self._hear(now)
        # An empty packet shows the neighbour that the handshake was no recording.
        self.outbox.append(session.seal(Train.single(b"")).data)

    def _adopt(self, name: bytes, keyed: _Keyed, rekey_s: float) -> None:
        _remember(self._sessions, name, keyed, limits.SESSIONS)
        self._current, self._rekey_s, self._offer_s = keyed, rekey_s, math.inf
        self._schedule()
