"""One end of a keyed link: its handshakes, and the sessions that they make.

- Either end starts a handshake when it has no session, when its session is old, and when the link
  is silent or brings only packets that it cannot open, which is how a restart looks.
- An answered handshake makes a pending session. Only a packet sealed in it makes it current, so a
  replayed handshake cannot replace a working session.
- The latest session sends. The few before it still receive, so a change of keys loses no packet.
- Packets are taken from any address. Which of them the link leads to is decided by `PeerAddress`.
"""

import math
from collections import Counter
from collections.abc import Callable, MutableMapping, Sequence
from typing import Protocol, TypeVar

from ofcproto import limits
from ofcproto.crypto.credentials import STAMP, Credential, Offer, SharedKey
from ofcproto.crypto.runs import RunLog
from ofcproto.crypto.session import HEADER_BYTES, Session
from ofcproto.crypto.slots import MAX_PACKETS, Initiated, Keyed, Slot, SlotTable
from ofcproto.crypto.tags import ID_BYTES
from ofcproto.errors import PacketError
from ofcproto.token_bucket import TokenBucket
from ofcproto.wire import bundles, trains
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
_REKEY_PACKETS = MAX_PACKETS // 2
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
_Authentic = tuple[Credential, Offer, bytes]
"""A handshake's key, its contents, and the run that made it."""


class PeerAddress(Protocol):
    """Where the neighbour is thought to be. A Seal sends through it, and keeps it informed."""

    current: Endpoint | None
    candidate: Endpoint | None
    former: list[Endpoint]

    @property
    def deadline_s(self) -> float: ...

    @property
    def is_listed(self) -> bool:
        """Whether the file gives the neighbour an address."""

    @property
    def targets(self) -> Sequence[Endpoint]:
        """The addresses that are worth a handshake, best first."""

    def send_to(self, endpoint: Endpoint, train: Train) -> None: ...

    def on_packet(self, sender: Endpoint, is_newest: bool, now: float) -> None: ...

    def on_proof(self, endpoint: Endpoint, sender: Endpoint, now: float) -> None: ...

    def on_new_run(self, endpoint: Endpoint, now: float) -> None: ...

    def take_challenges(self, now: float) -> list[Endpoint]: ...


class Seal:
    """Encrypts one link: runs its handshakes, and seals and opens packets in its sessions."""

    def __init__(
        self,
        link: str,
        credentials: Sequence[Credential],
        address: PeerAddress,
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
        self.has_lapsed = False
        """Whether a session that was in use has ended, and no handshake has been completed."""
        self.runs = RunLog()
        self.deadline_s = now
        self._link = link
        self._credentials = tuple(credentials)
        self._address = address
        self._slots = SlotTable(slots)
        self._entropy = entropy
        self._counters = counters
        self._boot_id = entropy(8)
        self._joiner = BundleJoiner(counters)
        # Parts from other addresses are held apart. The caller counts them as a stranger's.
        self._stray_joiner = BundleJoiner(Counter())
        self._failures: dict[tuple[object, ...], TokenBucket] = {}
        self._initiations = self._tries = 0
        self._initiate_s = now
        self._last_initiation_s = self._unauthentic_s = -math.inf
        self._rekey_s = self._retire_s = self._report_s = math.inf
        self._likely_trouble = ""

    @property
    def credential(self) -> Credential | None:
        """What the current session came from."""
        current = self._slots.current
        return current.credential if current else None

    @property
    def is_retrying(self) -> bool:
        """Whether its quick tries at a handshake have all gone unanswered."""
        return self._initiate_s < math.inf and self._tries >= _QUICK_TRIES

    def set_credentials(self, credentials: Sequence[Credential], now: float) -> None:
        if tuple(credentials) != self._credentials:
            self._credentials = tuple(credentials)
            self._slots.keep_pending(self._has_valid_key)
            self._slots.abandon_initiated()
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
        self._schedule()  # a candidate need no longer wait

    def poll(self, now: float) -> None:
        if now >= self._retire_s:
            self._retire_s = math.inf
            self._slots.keep_sessions(self._has_valid_key)
            if self._slots.current is None:
                self._want_handshake(now)
        if now >= self._slots.deadline_s:
            self._expire(now)
        if now >= self._rekey_s:
            self._rekey_s = math.inf
            self._want_handshake(now)
        if now >= self._report_s:
            self._report_s, self.trouble = math.inf, self._likely_trouble
        if now >= self._unauthentic_s + _CLEAR_AFTER_S:
            self.trouble = self._likely_trouble = ""
        for endpoint in self._address.take_challenges(now):
            if (credential := self.credential) and credential in self._credentials:
                self._initiate(credential, endpoint, now)
        if now >= self._initiate_s:
            self._try_next(now)
        self._schedule()

    def expire_parts(self, now: float) -> None:
        """Give up the bundles that have waited too long for a part."""
        self._joiner.unfinished.expire(now)
        self._stray_joiner.unfinished.expire(now)

    def _schedule(self) -> None:
        sessions_s = min(self._initiate_s, self._rekey_s, self._slots.deadline_s, self._retire_s)
        self.deadline_s = min(sessions_s, self._report_s, self._address.deadline_s)

    # The end of a session

    def _has_valid_key(self, slot: Slot) -> bool:
        return slot.credential in self._credentials

    def _expire(self, now: float) -> None:
        before = self._slots.current
        self._slots.expire(now)
        if self._slots.current is not before:
            self.has_lapsed = self._slots.current is None and now - self.heard_s < _CLEAR_AFTER_S
            self._want_handshake(now)
        self._schedule()

    def _on_limit(self, keyed: Keyed | None, now: float) -> None:
        """Something is too old, or `keyed` has carried enough packets to be renewed.

        Each use checks both, since a process that was stopped reads before it runs its timers.
        """
        if now >= self._slots.deadline_s or (keyed and keyed.session.packets >= MAX_PACKETS):
            self._expire(now)
        elif keyed is self._slots.current:
            self._want_handshake(now)

    # Sealed packets

    def seal(self, train: Train, now: float, bundle_limit: int = 0) -> Train | None:
        """None while there is no session: the packets are dropped, as on a link that is down."""
        slots = self._slots
        keyed = slots.current
        if now >= slots.deadline_s or (keyed and keyed.session.packets >= _REKEY_PACKETS):
            self._on_limit(keyed, now)
        if slots.current is None:
            self._counters["no_session"] += train.packets
            self._initiate_s = min(self._initiate_s, self._last_initiation_s + _RETRY_S)
            self._schedule()
            return None
        return slots.current.session.seal(train, bundle_limit)

    def open(self, train: Train, sender: Endpoint, is_known: bool, now: float) -> list[Train]:
        """Return the packets that are authentic and new, as `trains.split` cuts them.

        The others are counted only if `is_known` says that the sender's address is a neighbour's.
        """
        (data, size), kind, address, slots = train, train.kind, self._address, self._slots
        keyed = slots.sessions.get(data[1:4]) if kind in (SEALED, BUNDLE) else None
        if now >= slots.deadline_s or (keyed and keyed.session.packets >= _REKEY_PACKETS):
            self._on_limit(keyed, now)
            keyed = keyed and slots.sessions.get(data[1:4])
        expected = keyed.session.expected if keyed else 0
        is_in_doubt = bool(address.candidate or address.former)
        if not is_in_doubt and sender != address.current:
            is_in_doubt = True
            for each in slots.sessions.values():
                each.doubted_from = each.session.expected
        plain: bytes | None = None
        opened = []
        if keyed and kind == BUNDLE and size > SEAL_BYTES:
            opened = self._open_bundles(keyed.session, train, sender, is_known, now)
        elif keyed and len(data) > size > SEAL_BYTES and (plain := keyed.session.open_train(train)):
            self._on_authentic(now)
        else:
            plain = self._open_each(train, sender, is_known, now)
        if is_in_doubt and keyed:
            if keyed.session.expected > expected and not keyed.is_superseded:
                address.on_packet(sender, True, now)
            self._schedule()
        return trains.split(plain, size - SEAL_BYTES) if plain else opened

    def _open_bundles(
        self, session: Session, train: Train, sender: Endpoint, is_known: bool, now: float
    ) -> list[Train]:
        joiner, opened = self._joiner if is_known else self._stray_joiner, []
        for bundle in joiner.join(train, sender, session.window, now):
            try:
                opened.append(session.open_bundle(bundle))
            except PacketError as error:
                if is_known:
                    self._counters[error.counter] += bundle.packets
            else:
                self._on_authentic(now)
        return bundles.unpack(opened, train.size - SEAL_BYTES)

    def _open_each(self, train: Train, sender: Endpoint, is_known: bool, now: float) -> bytes:
        (data, size), opened = train, []
        for at in range(0, len(data), size) if len(data) > size else (0,):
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
            if (keyed := self._slots.sessions.get(name) or self._slots.pending.get(name)) is None:
                raise PacketError("unauthentic")
            try:
                plain = keyed.session.open(packet)
            except PacketError as error:
                is_recent = int.from_bytes(packet[:HEADER_BYTES]) >= keyed.doubted_from
                if error.counter == "replayed" and is_recent and not keyed.is_superseded:
                    self._address.on_packet(sender, False, now)
                raise
            if self._slots.pending.pop(name, None):
                self._confirm(name, keyed, sender, now)
            self._on_authentic(now)
            return plain
        if kind == ANSWER and len(packet) == ANSWER_BYTES:
            self._finish(packet, sender, is_known, now)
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
        if self.has_lapsed and kind and kind[0] in (SEALED, BUNDLE):
            return  # a released neighbour goes on in the session that has ended here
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
            self.restart(now)

    def _try_next(self, now: float) -> None:
        """Try the next key at every address. With no address, wait for the neighbour to dial."""
        if not (targets := self._address.targets):
            self._initiate_s, self._last_initiation_s = math.inf, math.inf
            return
        credential = self._credentials[self._tries % len(self._credentials)]
        # A renewal must not take the neighbour from a good address to another.
        for endpoint in targets if self._tries or not self._slots.current else targets[:1]:
            self._initiate(credential, endpoint, now)
        self._tries += 1
        self._last_initiation_s = now
        self._initiate_s = now + (_RETRY_S if self._tries < _QUICK_TRIES else _SLOW_RETRY_S)

    def _initiate(self, credential: Credential, endpoint: Endpoint, now: float) -> None:
        self._initiations += 1
        stamp = STAMP.pack(self._boot_id, self._initiations)
        while True:
            packet, initiator = credential.offer(self._entropy(32), stamp)
            if (name := packet[1:4]) not in self._slots.of_node:
                break
        self._slots.add_initiated(name, Initiated(self._link, credential, endpoint, now, initiator))
        self._address.send_to(endpoint, Train.single(packet))

    def _finish(self, packet: bytes, sender: Endpoint, is_known: bool, now: float) -> None:
        name = packet[1:4]
        if (started := self._slots.initiated.get(name)) is None:
            raise PacketError("replayed")
        if (initiator := started.initiator) is None:
            del self._slots.initiated[name]
            self.accepted += 1
            return
        keys, remote = self._rationed((ANSWER, is_known), lambda: initiator.finish(packet[4:]), now)
        del self._slots.initiated[name]
        session = Session(keys, name, remote)
        keyed = Keyed(self._link, started.credential, started.endpoint, started.started_s, session)
        self._address.on_proof(started.endpoint, sender, now)
        self._slots.abandon_initiated(spared=self._address.former)
        self._make_current(name, keyed, _REKEY_S)
        self._on_authentic(now)
        # An empty packet shows the neighbour that the handshake was not a replay.
        self._address.send_to(started.endpoint, session.seal(Train.single(b"")))

    # Handshakes that the neighbour starts

    def _answer(self, packet: bytes, sender: Endpoint, is_known: bool, now: float) -> None:
        if is_known and self._answer_again(packet, sender):
            return
        credential, offer, run = self._authenticate(packet, is_known, now)
        responder = offer.responder()
        while (name := self._entropy(ID_BYTES)) in self._slots.of_node:
            pass
        remote = packet[1:4]
        keys, message = responder.answer(self._entropy(32), name)
        answer, session = bytes([ANSWER]) + remote + message, Session(keys, name, remote)
        slot = Keyed(self._link, credential, sender, now, session, packet, answer, run)
        self._slots.add_pending(name, slot)
        self._schedule()
        self.accepted += 1
        self._address.send_to(sender, Train.single(answer))

    def _confirm(self, name: bytes, keyed: Keyed, sender: Endpoint, now: float) -> None:
        """The first packet of a session that the neighbour asked for has come."""
        address, known_run = self._address, self.runs.latest
        self.runs.on_completed(keyed.run, sender, keyed.started_s, now)
        is_new_run = self.runs.latest != known_run
        if sender == keyed.endpoint != address.current and is_new_run and known_run:
            for each in self._slots.sessions.values():
                each.is_superseded = True
            address.on_new_run(sender, now)
        elif sender == keyed.endpoint:
            address.on_proof(sender, sender, now)
        self._make_current(name, keyed, _ANSWERER_REKEY_S)
        if is_new_run and address.is_listed:
            # Only the end that starts a handshake names its run, and the new run must learn ours.
            self._want_handshake(now)

    def _answer_again(self, packet: bytes, sender: Endpoint) -> bool:
        """If a copy from elsewhere overtook the neighbour's handshake, it still gets its answer."""
        for each in self._slots.pending.values():
            if each.handshake == packet and each.endpoint != sender:
                each.endpoint, each.handshake = sender, b""
                self._address.send_to(sender, Train.single(each.answer))
                return True
        return False

    def _authenticate(self, packet: bytes, is_known: bool, now: float) -> _Authentic:
        """Find the key of a handshake that is authentic and new."""
        kind, size = packet[0] if packet else 0, len(packet)
        fitting = [each for each in self._credentials if each.kind == kind and each.size == size]
        if kind != HANDSHAKE or not fitting:
            return self._check(packet, fitting)
        is_tagged = any(isinstance(each, SharedKey) and each.is_tagged(packet) for each in fitting)
        return self._rationed(
            (kind, is_tagged, is_known), lambda: self._check(packet, fitting), now
        )

    def _check(self, packet: bytes, fitting: list[Credential]) -> _Authentic:
        for credential in fitting:
            if offer := credential.check(packet):
                return credential, offer, self.runs.take_stamp(offer.stamp)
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

    def _make_current(self, name: bytes, keyed: Keyed, rekey_age_s: float) -> None:
        self._slots.make_current(name, keyed)
        self.has_lapsed = False
        self._rekey_s, self._initiate_s = keyed.started_s + rekey_age_s, math.inf
        self._last_initiation_s = -math.inf
        self._schedule()
