"""Where a neighbour is.

On a keyed link, the newest authentic packet from another address makes that address a candidate.
Anyone who can see packets can copy one, so nothing moves yet. If the old address stays silent, the
candidate is challenged with one handshake, and it takes over when that is answered.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ofcproto.names import Address
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

# How long the original of a copied packet has to arrive from the current address.
_GRACE_S = 0.1
# The wait doubles up to this while one address leaves its challenges unanswered.
_LONGEST_WAIT_S = 2.0
# A sealed packet ends in a tag, which no other packet has.
_TAG_BYTES = 16
_MAX_EVIDENCE = 8
# Handshakes go to so many of a host name's addresses at once.
_MAX_TARGETS = 4


class Reach(NamedTuple):
    """How this host can reach one neighbour, given its file, its resolver and its devices."""

    endpoints: Sequence[Endpoint] = ()
    """A host name can have several. There are none if the neighbour has to dial."""
    sockets: Mapping[int, int] | None = None
    """If the link must leave by its own address or device, its socket for each IP version."""
    problem: str = ""
    """What is missing for now, such as a name that does not resolve."""
    aliases: Sequence[Endpoint] = ()
    """The same addresses at other sockets of this host, where their packets may arrive too."""


def address_of(endpoint: Endpoint) -> Address:
    return Address(*endpoint[1][:2])


class NeighbourAddress:
    """The address that a link's packets are sent to, and the evidence for another."""

    def __init__(self, reach: Reach, outbox: list[tuple[Endpoint, Train]]) -> None:
        self.reach = reach
        self.current = next(iter(reach.endpoints), None)
        self.challenge_s = math.inf
        self._outbox = outbox
        self._candidate: Endpoint | None = None
        self._evidence: list[bytes] = []
        """The tags of packets that came from the candidate."""
        self._wait_s = _GRACE_S

    def __str__(self) -> str:
        return str(address_of(self.current)) if self.current else ""

    def set_reach(self, reach: Reach) -> bool:
        """Follow a new file or a new answer from the resolver. Return whether it changes anything.

        Otherwise the neighbour stays where it was last found.
        """
        old, self.reach = self.reach, reach
        if (old.endpoints, old.sockets) == (reach.endpoints, reach.sockets):
            return False
        if self.current not in reach.endpoints:
            kept = self.current and not old.endpoints and self.by_own_socket(self.current)
            self.current = next(iter(reach.endpoints), kept or None)
        self._forget_candidate()
        return True

    def by_own_socket(self, sender: Endpoint) -> Endpoint | None:
        """The sender, as this link would reach it. None if the link has no socket for that."""
        if (sockets := self.reach.sockets) is None:
            return sender
        index = sockets.get(6 if ":" in sender[1][0] else 4)
        return None if index is None else (index, sender[1])

    @property
    def targets(self) -> list[Endpoint]:
        others = [each for each in self.reach.endpoints if each != self.current]
        return [self.current, *others][:_MAX_TARGETS] if self.current else []

    def send(self, train: Train) -> None:
        if self.current:
            self._outbox.append((self.current, train))

    def send_to(self, endpoint: Endpoint, train: Train) -> None:
        self._outbox.append((endpoint, train))

    def on_packets(self, run: Train, sender: Endpoint, is_newest: bool, now: float) -> None:
        if sender == self.current:
            if is_newest or any(tag in run.data for tag in self._evidence):
                self._forget_candidate()
        elif is_newest:
            if sender != self._candidate:
                self._candidate, self._wait_s, self._evidence = sender, _GRACE_S, []
            if len(self._evidence) < _MAX_EVIDENCE:
                self._evidence.append(run.data[-_TAG_BYTES:])
            self.challenge_s = min(self.challenge_s, now + self._wait_s)

    def take_challenge(self) -> Endpoint:
        """Each challenge needs a new packet, and is at most three times as large as that."""
        assert self._candidate
        self.challenge_s, self._wait_s = math.inf, min(2 * self._wait_s, _LONGEST_WAIT_S)
        self._evidence = []
        return self._candidate

    def on_proof(self, endpoint: Endpoint) -> None:
        # The link's sockets may have changed while the handshake was under way.
        if endpoint != self.current and self.by_own_socket(endpoint) == endpoint:
            self.current = endpoint
            self._forget_candidate()

    def _forget_candidate(self) -> None:
        self._candidate, self.challenge_s = None, math.inf
