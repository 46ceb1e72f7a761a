"""One end of a keyed link: its handshakes, and the sessions that they make.

- Either end starts a handshake when it has no session, when its session is old, and when the link
  is silent or brings only packets that it cannot open, which is how a restart looks.
- An answered handshake makes a pending session. Only a packet sealed in it makes it current, so a
  replayed handshake cannot replace a working session.
- The latest session sends. The few before it still receive, so a change of keys loses no packet.
- Packets are taken from any address. A handshake that is completed through an address proves that
  the neighbour is there, and nothing else does.
"""

import math
from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from ofcproto import limits
from ofcproto.control.token_bucket import TokenBucket
from ofcproto.crypto.credentials import STAMP, Credential, Offer, SharedKey
from ofcproto.crypto.noise import Initiator, KnownInitiator
from ofcproto.crypto.session import Session
from ofcproto.crypto.tags import ID_BYTES
from ofcproto.errors import PacketError
from ofcproto.wire.bundles import BundleJoiner
from ofcproto.wire.packets import (
    ANSWER,
    ANSWER_BYTES,
    BUNDLE,
    HANDSHAKE,
    NODE_HANDSHAKE,
    SEAL_BYTES,
    SEALED,
)
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

# The end that answered waits a little longer, so that the two do not start at once.
_REKEY_S = 120.0
_ANSWERER_REKEY_S = 130.0
# Quick tries cover every shared key twice. After them the neighbour is probably down.
_QUICK_TRIES = 2 * limits.KEYS
_RETRY_S = 0.25
_SLOW_RETRY_S = 2.0
# Silence or unreadable packets start a handshake only if no good packet has come for this long.
_QUIET_S = 1.0
# They are reported as a key mismatch only once the handshake has had time to try every key, and
# the report is cleared when they have stopped coming.
_REPORT_AFTER_S = 1.5
_CLEAR_AFTER_S = 10.0
# A key that was removed from the file still works this long, while a new session is made.
_RETIRE_S = 3.0
# Checking a shared-key handshake or an answer takes about 0.1 ms. Of each sort, so many a second
# may fail before the rest are dropped unread.
_FAILURES_PER_S = 100

T = TypeVar("T")


class Whereabouts(Protocol):
    """Where the neighbour is thought to be. A Seal sends through it, and keeps it informed."""

    current: Endpoint | None
    challenge_s: float
    """When `take_challenge` is due."""

    @property
    def targets(self) -> Sequence[Endpoint]:
        """The addresses that are worth a handshake, best first."""

    def send_to(self, endpoint: Endpoint, train: Train) -> None: ...

    def on_packets(self, run: Train, sender: Endpoint, is_newest: bool, now: float) -> None:
        """`is_newest` says that the run has an authentic packet that is later than any before."""

    def take_challenge(self) -> Endpoint: ...

    def on_proof(self, endpoint: Endpoint) -> None: ...


@dataclass
class Slot:
    """What one of this node's session ids stands for."""

    link: str
    credential: Credential
    endpoint: Endpoint
    """Where our handshake, or our answer, was sent."""


@dataclass
class _Initiated(Slot):
    initiator: Initiator | KnownInitiator | None
    """None once it is abandoned. Its answer may yet come, and is no fault."""


@dataclass
class _Keyed(Slot):
    session: Session
    handshake: bytes = b""
    answer: bytes = b""


def _put_bounded(table: dict[bytes, T], name: bytes, value: T, most: int) -> None:
    """Insert as the newest entry, and evict the oldest if there are more than `most`."""
    table.pop(name, None)
    table[name] = value
    if len(table) > most:
        del table[next(iter(table))]


class Seal:
    """Encrypts one link: runs its handshakes, and seals and opens packets in its sessions."""

    def __init__(
        self,
        link: str,
        credentials: Sequence[Credential],
        address: Whereabouts,
        slots: MutableMapping[bytes, Slot],
        entropy: Callable[[int], bytes],
        counters: dict[str, int],
        now: float,
    ) -> None:
        """`slots` is shared by the node's links, and must hold its values weakly.

        `entropy(n)` returns n cryptographically random bytes.
        """
        self.trouble = ""
        """Why the neighbour's packets cannot be opened: "wrong_key", "no_key", or empty."""
        self.heard_s = -math.inf
        """When the last authentic packet arrived that was not a replay."""
        self.accepted = 0
        """Grows with every run or handshake that is authentic and new."""
        self.deadline_s = now
        self._link = link
        self._credentials = tuple(credentials)
        self._address = address
        self._slots = slots
        self._entropy = entropy
        self._counters = counters
        self._boot_id = entropy(8)
        self._current: _Keyed | None = None
        self._sessions: dict[bytes, _Keyed] = {}
        self._pending: dict[bytes, _Keyed] = {}
        self._initiated: dict[bytes, _Initiated] = {}
        self._joiner = BundleJoiner()
        self._stamps: dict[bytes, int] = {}
        """The highest handshake counter seen from each run of the neighbour's daemon."""
        self._failures: dict[tuple[object, ...], TokenBucket] = {}
        self._initiations = self._tries = 0
        self._initiate_s = now
        self._last_initiation_s = self._unauthentic_s = -math.inf
        self._rekey_s = self._retire_s = self._report_s = math.inf
        self._likely_trouble = ""

    @property
    def credential(self) -> Credential | None:
        """What the current session came from."""
        return self._current.credential if self._current else None

    def set_credentials(self, credentials: Sequence[Credential], now: float) -> None:
        if tuple(credentials) != self._credentials:
            self._credentials = tuple(credentials)
            self._pending = self._still_valid(self._pending)
            self._abandon_handshakes()
            self._retire_s = now + _RETIRE_S
            self.restart(now)

    def restart(self, now: float) -> None:
        """Start a handshake now, with the best key and address."""
        self._initiate_s, self._tries = now, 0
        self._schedule()

    def on_silence(self, now: float) -> None:
        """The link is down. A neighbour that has restarted may not know where this node is."""
        if now - self.heard_s >= _QUIET_S:
            self._want_handshake(now)

    def poll(self, now: float) -> None:
        if now >= self._retire_s:
            self._retire_s = math.inf
            self._sessions = self._still_valid(self._sessions)
            self._current = next(reversed(self._sessions.values()), None)
            if self._current is None:
                self._want_handshake(now)
        if now >= self._report_s:
            self._report_s, self.trouble = math.inf, self._likely_trouble
        if now >= self._unauthentic_s + _CLEAR_AFTER_S:
            self.trouble = self._likely_trouble = ""
        if now >= self._address.challenge_s:
            endpoint = self._address.take_challenge()
            if (credential := self.credential) and credential in self._credentials:
                self._initiate(credential, endpoint)
        if now >= self._initiate_s:
            self._try_next(now)
        self._schedule()

    def _schedule(self) -> None:
        self.deadline_s = min(
            self._initiate_s, self._retire_s, self._report_s, self._address.challenge_s
        )

    def _still_valid(self, sessions: dict[bytes, _Keyed]) -> dict[bytes, _Keyed]:
        return {k: each for k, each in sessions.items() if each.credential in self._credentials}

    # Sealed packets

    def seal(self, train: Train, now: float, bundle_limit: int = 0) -> Train | None:
        """None while there is no session: the packets are dropped, as on a link that is down."""
        if self._current is None:
            self._counters["no_session"] += train.packets
            self._initiate_s = min(self._initiate_s, self._last_initiation_s + _RETRY_S)
            self._schedule()
            return None
        if now >= self._rekey_s:
            self._want_handshake(now)
        return self._current.session.seal(train, bundle_limit)

    def open(self, run: Train, sender: Endpoint, is_known: bool, now: float) -> list[Train]:
        """Return the packets that are authentic and new.

        The others are counted only if `is_known` says that the sender's address is a neighbour's.
        """
        data, size = run
        kind = run.kind
        keyed = self._sessions.get(data[1:4]) if kind in (SEALED, BUNDLE) else None
        expected = keyed.session.expected if keyed else 0
        plain: bytes | None
        if keyed and kind == BUNDLE and size > SEAL_BYTES:
            plain = self._open_bundles(keyed.session, run, is_known, now)
        elif keyed and len(data) > size > SEAL_BYTES and (plain := keyed.session.open_train(run)):
            self._on_authentic(now)
        else:
            plain = self._open_each(run, sender, is_known, now)
        address = self._address
        if keyed and (sender != address.current or address.challenge_s < math.inf):
            is_newest = keyed is self._current and keyed.session.expected > expected
            address.on_packets(run, sender, is_newest, now)
            self._schedule()
        return [Train(plain, size - SEAL_BYTES)] if plain else []

    def _open_bundles(self, session: Session, run: Train, is_known: bool, now: float) -> bytes:
        opened = []
        for bundle in self._joiner.join(run):
            try:
                opened.append(session.open_bundle(bundle))
            except PacketError as error:
                self._counters[error.counter] += bundle.packets * is_known
            else:
                self._on_authentic(now)
        return b"".join(opened)

    def _open_each(self, run: Train, sender: Endpoint, is_known: bool, now: float) -> bytes:
        (data, size), opened = run, []
        for at in range(0, len(data), size) if size else (0,):
            try:
                opened.append(self._open_packet(data[at : at + size], sender, is_known, now))
            except PacketError as error:
                if is_known:
                    self._counters[error.counter] += 1
                    if error.counter != "replayed":
                        self._on_unauthentic(data[at : at + 1], now)
        return b"".join(opened)

    def _open_packet(self, packet: bytes, sender: Endpoint, is_known: bool, now: float) -> bytes:
        kind, name = packet[0] if packet else 0, packet[1:4]
        if kind == SEALED and len(packet) >= SEAL_BYTES:
            if (keyed := self._sessions.get(name) or self._pending.get(name)) is None:
                raise PacketError("unauthentic")
            plain = keyed.session.open(packet)
            if self._pending.pop(name, None):
                if sender == keyed.endpoint:
                    self._address.on_proof(sender)
                self._make_current(name, keyed, now + _ANSWERER_REKEY_S)
            self._on_authentic(now)
            return plain
        if kind == ANSWER and len(packet) == ANSWER_BYTES:
            self._finish(packet, is_known, now)
        else:
            self._answer(packet, sender, is_known, now)
        return b""

    def _on_authentic(self, now: float) -> None:
        self.heard_s = now
        self.accepted += 1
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
            is_keyed = kind[0] in (HANDSHAKE, NODE_HANDSHAKE, SEALED, BUNDLE)
            self._likely_trouble = "wrong_key" if is_keyed else "no_key"
            self.trouble, self._unauthentic_s = self.trouble and self._likely_trouble, now
            self._schedule()

    # Handshakes that this end starts

    def _want_handshake(self, now: float) -> None:
        if self._initiate_s == math.inf:
            self._rekey_s = math.inf
            self.restart(now)

    def _try_next(self, now: float) -> None:
        """Try the next key at every address. With no address, wait for the neighbour to dial."""
        if not (targets := self._address.targets):
            self._initiate_s, self._last_initiation_s = math.inf, math.inf
            return
        credential = self._credentials[self._tries % len(self._credentials)]
        # A renewal must not take the neighbour from a good address to another.
        for endpoint in targets if self._tries or not self._current else targets[:1]:
            self._initiate(credential, endpoint)
        self._tries += 1
        self._last_initiation_s = now
        self._initiate_s = now + (_RETRY_S if self._tries < _QUICK_TRIES else _SLOW_RETRY_S)

    def _initiate(self, credential: Credential, endpoint: Endpoint) -> None:
        self._initiations += 1
        stamp = STAMP.pack(self._boot_id, self._initiations)
        while True:
            packet, initiator = credential.offer(self._entropy(32), stamp)
            if (name := packet[1:4]) not in self._slots:
                break
        self._slots[name] = slot = _Initiated(self._link, credential, endpoint, initiator)
        _put_bounded(self._initiated, name, slot, limits.HANDSHAKES)
        self._address.send_to(endpoint, Train.single(packet))

    def _abandon_handshakes(self) -> None:
        for each in self._initiated.values():
            each.initiator = None

    def _finish(self, packet: bytes, is_known: bool, now: float) -> None:
        name = packet[1:4]
        if (started := self._initiated.get(name)) is None:
            raise PacketError("replayed")
        if (initiator := started.initiator) is None:
            del self._initiated[name]
            self.accepted += 1
            return
        keys, remote = self._rationed((ANSWER, is_known), lambda: initiator.finish(packet[4:]), now)
        del self._initiated[name]
        self._abandon_handshakes()
        session = Session(keys, name, remote)
        self._slots[name] = keyed = _Keyed(
            self._link, started.credential, started.endpoint, session
        )
        self._address.on_proof(started.endpoint)
        self._make_current(name, keyed, now + _REKEY_S)
        self._on_authentic(now)
        # An empty packet shows the neighbour that the handshake was not a replay.
        self._address.send_to(started.endpoint, session.seal(Train.single(b"")))

    # Handshakes that the neighbour starts

    def _answer(self, packet: bytes, sender: Endpoint, is_known: bool, now: float) -> None:
        if is_known and self._answer_again(packet, sender):
            return
        credential, offer = self._authenticate(packet, is_known, now)
        responder = offer.responder()
        while (name := self._entropy(ID_BYTES)) in self._slots:
            pass
        remote = packet[1:4]
        keys, message = responder.answer(self._entropy(32), name)
        answer, session = bytes([ANSWER]) + remote + message, Session(keys, name, remote)
        self._slots[name] = slot = _Keyed(self._link, credential, sender, session, packet, answer)
        _put_bounded(self._pending, name, slot, limits.HANDSHAKES)
        self.accepted += 1
        self._address.send_to(sender, Train.single(answer))

    def _answer_again(self, packet: bytes, sender: Endpoint) -> bool:
        """If a copy from elsewhere overtook the neighbour's handshake, it still gets its answer."""
        for each in self._pending.values():
            if each.handshake == packet and each.endpoint != sender:
                each.endpoint, each.handshake = sender, b""
                self._address.send_to(sender, Train.single(each.answer))
                return True
        return False

    def _authenticate(self, packet: bytes, is_known: bool, now: float) -> tuple[Credential, Offer]:
        """Find the key of a handshake that is authentic and new."""
        kind, size = packet[0] if packet else 0, len(packet)
        fitting = [each for each in self._credentials if each.kind == kind and each.size == size]
        if kind != HANDSHAKE or not fitting:
            return self._check(packet, fitting)
        is_tagged = any(isinstance(each, SharedKey) and each.is_tagged(packet) for each in fitting)
        return self._rationed(
            (kind, is_tagged, is_known), lambda: self._check(packet, fitting), now
        )

    def _check(self, packet: bytes, fitting: list[Credential]) -> tuple[Credential, Offer]:
        for credential in fitting:
            if offer := credential.check(packet):
                start, number = STAMP.unpack(offer.stamp)
                if number <= self._stamps.get(start, 0):
                    raise PacketError("replayed")
                _put_bounded(self._stamps, start, number, limits.STARTS)
                return credential, offer
        raise PacketError("unauthentic")

    def _rationed(self, sort: tuple[object, ...], check: Callable[[], T], now: float) -> T:
        """Run a costly check. Each sort of packet has its own ration, so none starves another."""
        if (ration := self._failures.get(sort)) is None:
            ration = self._failures[sort] = TokenBucket(_FAILURES_PER_S, _FAILURES_PER_S, now)
        if not ration.affordable(1, now):
            raise PacketError("unauthentic")
        try:
            return check()
        except PacketError:
            ration.spend(1)
            raise

    def _make_current(self, name: bytes, keyed: _Keyed, rekey_s: float) -> None:
        _put_bounded(self._sessions, name, keyed, limits.SESSIONS)
        self._current, self._rekey_s, self._initiate_s = keyed, rekey_s, math.inf
        self._last_initiation_s = -math.inf
        self._schedule()
