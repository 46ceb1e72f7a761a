"""Where a neighbour is.

On a keyed link, the newest authentic packet from another address makes that address a candidate.
Anyone who can see packets can copy one, and can relay a handshake, so both paths are validated,
as in section 9.3.3 of RFC 9000:

- The link moves only if the candidate completes a handshake, and the old address stays silent.
- For some seconds afterwards the old address is challenged too. If it speaks, the link goes back.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

from ofcproto import limits
from ofcproto.names import Address
from ofcproto.peer.usage import Usage
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

# How long the original of a copied packet has to arrive from the current address.
_GRACE_S = 0.1
# The wait doubles up to this while one address leaves its challenges unanswered.
_MAX_WAIT_S = 2.0
# When originals arrive after their copies, the grace grows to cover the gap, for this long.
_OUTRUN_S = 60.0
# After a move, the old address is challenged at these times, and forgotten at the last.
_CHECKS_S = (0.0, 0.25, 0.75, 1.75, 3.75, 6.0)
# If the link moves on meanwhile, the first few addresses are kept: a relay cannot displace them.
_MAX_FORMER = 4


class Candidates(NamedTuple):
    """How this host can reach one neighbour, given its file, its resolver and its devices."""

    endpoints: Sequence[Endpoint] = ()
    """A host name can have several. There are none if the neighbour has to dial."""
    sockets: Mapping[int, int] | None = None
    """If the link must leave by its own address or device, its socket for each IP version."""
    problem: str = ""
    """What is missing for now, such as a name that does not resolve."""
    aliases: Sequence[Endpoint] = ()
    """`endpoints` at other sockets of this host, where their packets may arrive too."""
    redials: Sequence[Endpoint] = ()
    """`endpoints` from a new port, for a link that has stayed down."""
    closed: Mapping[int, int | None] = {}
    """Each socket that this host has just closed, and the one that the link can use instead."""


def address_of(endpoint: Endpoint) -> Address:
    return Address(*endpoint[1][:2])


class PeerEndpoint:
    """The address that a link's packets are sent to, and the evidence for another."""

    def __init__(self, candidates: Candidates, outbox: list[tuple[Endpoint, Train]]) -> None:
        self.candidates = candidates
        self.current = next(iter(candidates.endpoints), None)
        self.on_move: Callable[[Endpoint | None, float], None] = lambda before, now: None
        self.candidate: Endpoint | None = None
        self.former: list[Endpoint] = []
        """Where the link led until a moment ago, oldest first."""
        self.usage = Usage()
        self._outbox = outbox
        self._turns = 0
        self._is_down = False
        self._has_answered = False
        """Whether `current` has answered since the link was last down."""
        self._proven: Endpoint | None = None
        """An address that has completed a handshake, and waits for the grace to end."""
        self._checks_s: list[float] = []
        self._challenge_s = math.inf
        self._candidate_s = self._outrun_s = -math.inf
        self._grace_s = self._wait_s = _GRACE_S

    def __str__(self) -> str:
        return str(address_of(self.current)) if self.current else ""

    def set_candidates(self, candidates: Candidates) -> bool:
        """Follow a new file or a new answer from the resolver. Return whether it changes anything.

        Otherwise the neighbour stays where it was last found.
        """
        old, self.candidates = self.candidates, candidates
        self._leave_closed_sockets()
        if (old.endpoints, old.sockets) == (candidates.endpoints, candidates.sockets):
            return False
        if self.current not in candidates.endpoints:
            kept = self.current and not old.endpoints and self.by_own_socket(self.current)
            self.current = next(iter(candidates.endpoints), kept or None)
            self._has_answered = False
        self._forget_candidate()
        self.former, self._checks_s = [], []
        return True

    def _leave_closed_sockets(self) -> None:
        closed = self.candidates.closed
        if self.current and self.current[0] in closed:
            index, listed = closed[self.current[0]], next(iter(self.candidates.endpoints), None)
            self.current = listed if index is None else (index, self.current[1])
            self._has_answered = False
        if any(each and each[0] in closed for each in (self.candidate, self._proven)):
            self._forget_candidate()
        self.former = [each for each in self.former if each[0] not in closed]

    def _is_in_file(self, endpoint: Endpoint) -> bool:
        return endpoint in self.candidates.endpoints or endpoint in self.candidates.redials

    def by_own_socket(self, sender: Endpoint) -> Endpoint | None:
        """The sender, as this link would reach it. None if the link has no socket for that."""
        if (sockets := self.candidates.sockets) is None or self._is_in_file(sender):
            return sender
        index = sockets.get(6 if ":" in sender[1][0] else 4)
        return None if index is None else (index, sender[1])

    @property
    def is_ipv6(self) -> bool:
        return bool(self.current and ":" in self.current[1][0])

    @property
    def is_listed(self) -> bool:
        return bool(self.candidates.endpoints)

    @property
    def targets(self) -> list[Endpoint]:
        listed = chain.from_iterable(
            zip_longest(self.candidates.endpoints, self.candidates.redials)
        )
        targets = [each for each in dict.fromkeys([self.current, *listed]) if each]
        return targets[: limits.HANDSHAKES]

    def send(self, train: Train) -> None:
        if self.current:
            self.send_to(self.current, train)

    def send_to(self, endpoint: Endpoint, train: Train) -> None:
        self.usage.count_sent(train)
        self._outbox.append((endpoint, train))

    # With no key, a link that is down tries each of the file's addresses in turn

    def try_next(self) -> None:
        if endpoints := self.candidates.endpoints:
            self._turns += 1
            self.current = endpoints[self._turns % len(endpoints)]

    def on_heard(self, sender: Endpoint) -> None:
        if sender in self.candidates.endpoints:
            self.current = sender

    # Moving

    def on_packet(self, sender: Endpoint, is_newest: bool, now: float) -> None:
        """Take an authentic packet: the newest, or the original of one that has just come."""
        if sender in self.former or (self.candidate and sender == self.current):
            if not is_newest:
                trail_s = now - self._candidate_s
                self._grace_s = min(max(self._grace_s, 2 * trail_s), _MAX_WAIT_S)
                self._outrun_s = now
            self._forget_candidate()
            if sender in self.former:
                del self.former[self.former.index(sender) :]
                self._lead_to(sender, now)
        elif is_newest and sender != self.current:
            self._set_candidate(sender, now)
            self._challenge_s = min(self._challenge_s, now + self._wait_s)

    def on_proof(self, endpoint: Endpoint, sender: Endpoint, now: float) -> None:
        """A handshake through `endpoint` is complete. Its last packet came from `sender`."""
        if endpoint == self.current:
            self._has_answered = True
        elif self.by_own_socket(endpoint) != endpoint or endpoint[0] in self.candidates.closed:
            pass  # the link's sockets have changed while the handshake was under way
        elif endpoint in self.former:
            # A host that has moved may still receive at its old address, and answer from the new.
            if sender == endpoint:
                self.on_packet(sender, True, now)
        elif self._is_in_file(endpoint):
            self.former = []
            self._lead_to(endpoint, now)
        else:
            self._set_candidate(endpoint, now)
            self._proven, self._challenge_s = endpoint, self._candidate_s + self._grace_s
            if now >= self._challenge_s or not self._has_answered:
                self._move(endpoint, _CHECKS_S, now)

    def on_new_run(self, endpoint: Endpoint, now: float) -> None:
        """Another run of the neighbour's daemon has completed a handshake from another address.

        Whatever answers at the old one is a different daemon, so it is not asked.
        """
        self.former = []
        self._move(endpoint, _CHECKS_S[-1:], now)

    def set_down(self, is_down: bool) -> None:
        """A link that is down moves with no grace, since its beats have tried the old path."""
        if is_down != self._is_down:
            self._is_down, self._has_answered = is_down, not is_down
            if is_down and self.candidate:
                self._challenge_s = -math.inf

    @property
    def deadline_s(self) -> float:
        """When `take_challenges` is due."""
        return min([self._challenge_s, *self._checks_s[:1]])

    def take_challenges(self, now: float) -> list[Endpoint]:
        """The addresses to send a handshake to.

        A candidate gets one only after a new packet from it, so it cannot be used to amplify.
        """
        due = []
        if now >= self._challenge_s and self._proven:
            self._move(self._proven, _CHECKS_S, now)
        elif now >= self._challenge_s and self.candidate:
            self._challenge_s, self._wait_s = math.inf, min(2 * self._wait_s, _MAX_WAIT_S)
            due.append(self.candidate)
        if self._checks_s and now >= self._checks_s[0]:
            self._checks_s = [each for each in self._checks_s if each > now]
            if not self._checks_s:
                self.former = []
            # The neighbour ignores a handshake that a later one has overtaken, so these go last.
            due += reversed(self.former)
        return due

    def _set_candidate(self, endpoint: Endpoint, now: float) -> None:
        if self.candidate is None:
            self._candidate_s = now
            if now - self._outrun_s > _OUTRUN_S:
                self._grace_s = _GRACE_S
        if endpoint != self.candidate:
            self.candidate, self._wait_s = endpoint, self._grace_s

    def _move(self, endpoint: Endpoint, checks_s: Sequence[float], now: float) -> None:
        if self.current:
            self.former = [*self.former, self.current][:_MAX_FORMER]
            self._checks_s = [now + each for each in checks_s]
        self._lead_to(endpoint, now)

    def _lead_to(self, endpoint: Endpoint, now: float) -> None:
        before, self.current, self._has_answered = self.current, endpoint, True
        self._forget_candidate()
        self.on_move(before, now)

    def _forget_candidate(self) -> None:
        self.candidate, self._proven, self._challenge_s = None, None, math.inf
