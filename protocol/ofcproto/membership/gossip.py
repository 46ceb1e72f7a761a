"""Passes the newest signed file from neighbour to neighbour.

- Each node offers its file's rank until the neighbour shows that it has heard, and fetches any
  file of a higher rank. So a node that was away catches up as soon as one link is up.
- A node offers only what it has vetted.
- A fork that has retired a key is offered and fetched too, until a newer file takes that over.
- Each neighbour has a download of its own. One that stalls or lies delays no other.
- A node that the file no longer names is sent nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ofcproto.events import Event
from ofcproto.membership import messages
from ofcproto.membership.download import Download
from ofcproto.membership.events import FileConflict, FileRefused, ForkHeld
from ofcproto.membership.history import VersionId
from ofcproto.membership.messages import Chunk, Holding, Offer, Want
from ofcproto.membership.signed import Rank
from ofcproto.membership.vetting import VettedFile
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.wire.trains import Train

_FIRST_GAP_S = 0.2
_MAX_GAP_S = 2.0
# Offers are repeated even when all is settled, in case an old one overtook the last.
_REFRESH_S = 60.0
# How often to look for links that have come up.
_TICK_S = 1.0
# After a refusal, another file from that neighbour waits a little, so that it cannot keep the
# daemon busy. The same file waits long, but not for ever: the cause may pass.
_AFTER_REFUSAL_S = 1.0
_SAME_AGAIN_S = 30.0


class Arrival(NamedTuple):
    """A whole file, which nobody has checked yet."""

    link: str
    sender: str
    rank: Rank
    raw: bytes


@dataclass(slots=True)
class _Peer:
    """What is known of one neighbour's file, and what it knows of ours."""

    rank: Rank = (0, b"")
    holding: Holding | None = None
    knows_ours: bool = False
    offer_s: float = -math.inf
    gap_s: float = _FIRST_GAP_S
    download: Download | None = None
    fetch_s: float = -math.inf
    """No download starts before this. It is infinite while the last one waits to be checked."""
    refused_s: dict[Rank, float] = field(default_factory=dict)
    """When each of the files that it offers was last refused."""

    @property
    def ranks(self) -> tuple[Rank, ...]:
        return self.rank, *(self.holding.forks if self.holding else ())


class Gossip:
    """One node's part in spreading the file.

    The caller takes each of `arrivals`, vets and stores it, and then calls `settle`.
    """

    def __init__(
        self,
        file: VettedFile,
        neighbours: NeighbourTable,
        report: Callable[[Event, str, float], None],
    ) -> None:
        """`report` takes an event, the topic by which repeats are limited, and the time."""
        self.file = file
        self.in_force = file.signed.id
        self.arrivals: list[Arrival] = []
        self.trouble = ""
        """The latest conflict or refusal, until a file with a higher number is taken."""
        self.deadline_s = -math.inf
        self._neighbours = neighbours
        self._report = report
        self._peers: dict[str, _Peer] = {}
        self._unreported: list[Event] = []
        self._note_forks(None)

    def version_at(self, link: str) -> int | None:
        """The version in force at the neighbour on this link. An older one says only its newest."""
        if (peer := self._peers.get(link)) is None:
            return None
        return (peer.holding.in_force if peer.holding else peer.rank[0]) or None

    def wants(self, rank: Rank) -> bool:
        """Whether a file is newer, or is on the losing side of a fork and may retire a key."""
        ours = self.file.signed
        if rank > ours.rank or rank in self.file.ranks:
            return rank > ours.rank
        return ours.contradicts(VersionId.of(rank)) or any(
            peer.rank == ours.rank and rank in peer.ranks for peer in self._peers.values()
        )

    @property
    def held_fork(self) -> ForkHeld | None:
        revoked = list(self.file.revocations)
        return ForkHeld(self.file.version, revoked) if revoked else None

    @property
    def has_spread(self) -> bool:
        """Whether every neighbour that can be sent the file has it."""
        return all(
            self._peer(neighbour).rank >= self.file.signed.rank
            for neighbour in self._neighbours.values()
            if self._can_send(neighbour)
        )

    def publish(self, file: VettedFile) -> None:
        """Offer this file from now on."""
        if file.version != self.file.version:
            self.trouble = ""
        old, self.file = self.file, file
        self._note_forks(old)
        self._offer_again()

    def set_in_force(self, version: VersionId) -> None:
        if version != self.in_force:
            self.in_force = version
            self._offer_again()

    def _note_forks(self, old: VettedFile | None) -> None:
        signed = self.file.signed
        losers = [old.signed.id] if old and self.file.supersedes(old) else signed.merged
        if losers:
            self._unreported.append(conflict := FileConflict(signed.id, losers[0]))
            self.trouble = conflict.text
        if held := self.held_fork:
            self._unreported.append(held)

    def _offer_again(self) -> None:
        self.deadline_s = -math.inf
        for peer in self._peers.values():
            peer.knows_ours, peer.offer_s, peer.gap_s = False, -math.inf, _FIRST_GAP_S

    def settle(self, arrival: Arrival, refusal: str, now: float) -> None:
        """Say that an arrival has been dealt with, and why it was refused if it was."""
        is_newer = arrival.rank > self.file.signed.rank
        if refusal and is_newer:
            self._complain(FileRefused(arrival.sender, refusal), arrival.sender, now)
        if peer := self._peers.get(arrival.link):
            peer.fetch_s = self.deadline_s = -math.inf
            # A file that is not what was offered must not be fetched over and over either.
            if refusal or is_newer:
                peer.refused_s = {k: at_s for k, at_s in peer.refused_s.items() if k in peer.ranks}
                peer.refused_s[arrival.rank] = now
                peer.fetch_s = now + _AFTER_REFUSAL_S

    def receive(self, packet: bytes, neighbour: Neighbour, now: float) -> None:
        message, peer = messages.decode(packet), self._peer(neighbour)
        if not self._is_member(neighbour):
            return
        match message:
            case Offer():
                self._on_offer(message, neighbour, peer, now)
            case Want():
                self._on_want(message, neighbour, peer, now)
            case Chunk() if peer.download and peer.download.rank == message.rank:
                peer.download.add(message, now)
                if (raw := peer.download.content) is not None:
                    link = neighbour.link
                    self.arrivals.append(Arrival(link.label, link.head, message.rank, raw))
                    peer.download, peer.fetch_s = None, math.inf
        self.deadline_s = min(self.deadline_s, self._advance(neighbour, peer, now))

    def poll(self, now: float) -> None:
        self.deadline_s = now + _TICK_S
        while self._unreported:
            self._report(self._unreported.pop(0), str(self.file.signed.id), now)
        self._peers = {link: peer for link, peer in self._peers.items() if link in self._neighbours}
        for neighbour in self._neighbours.values():
            if self._can_send(neighbour):
                due_s = self._advance(neighbour, self._peer(neighbour), now)
                self.deadline_s = min(self.deadline_s, due_s)

    def _peer(self, neighbour: Neighbour) -> _Peer:
        return self._peers.setdefault(neighbour.link.label, _Peer())

    def _is_member(self, neighbour: Neighbour) -> bool:
        return self.file.has_member(neighbour.link.head)

    def _can_send(self, neighbour: Neighbour) -> bool:
        is_up = neighbour.identity.can_send and not neighbour.keepalive.is_down
        return is_up and self._is_member(neighbour)

    @property
    def _holding(self) -> Holding:
        return Holding(self.in_force.version, self.file.ranks[1:])

    def _on_want(self, want: Want, neighbour: Neighbour, peer: _Peer, now: float) -> None:
        for each in (self.file, *self.file.forks):
            if each.signed.digest == want.digest:
                _send(Chunk.of(each.signed, want.offset), neighbour, now)
                return
        self._offer(neighbour, peer, False, now)

    def _on_offer(self, offer: Offer, neighbour: Neighbour, peer: _Peer, now: float) -> None:
        ours, theirs = self.file.signed, VersionId.of(offer.rank)
        # The losing side reports a fork when it takes the winner.
        if offer.rank < ours.rank and ours.contradicts(theirs):
            self._complain(FileConflict(ours.id, theirs), str(ours.id), now)
        peer.rank, peer.holding = offer.rank, offer.holding
        knows_holding = not offer.holding or offer.heard_checksum == self._holding.checksum
        peer.knows_ours = offer.heard_digest == ours.digest and knows_holding
        peer.gap_s = _FIRST_GAP_S
        if offer.wants_reply or not peer.knows_ours:
            self._offer(neighbour, peer, not peer.knows_ours, now)
        else:
            peer.offer_s = now + _REFRESH_S

    def _offer(self, neighbour: Neighbour, peer: _Peer, wants_reply: bool, now: float) -> None:
        heard = peer.holding.checksum if peer.holding else 0
        offer = Offer(*self.file.signed.rank, peer.rank[1], wants_reply, self._holding, heard)
        _send(offer, neighbour, now)
        peer.offer_s = now + (_REFRESH_S if peer.knows_ours else peer.gap_s)
        peer.gap_s = min(2 * peer.gap_s, _MAX_GAP_S)

    def _advance(self, neighbour: Neighbour, peer: _Peer, now: float) -> float:
        """Send what is due to one neighbour, and return when more will be."""
        if now >= peer.offer_s:
            self._offer(neighbour, peer, True, now)
        if now < peer.fetch_s or (rank := self._wanted(peer, now)) is None:
            peer.download = None
            return peer.offer_s
        if not (peer.download and peer.download.rank == rank):
            peer.download = Download(rank)
        for offset in peer.download.due(now):
            _send(Want(rank[1], offset), neighbour, now)
        return min(peer.offer_s, peer.download.deadline_s)

    def _wanted(self, peer: _Peer, now: float) -> Rank | None:
        for rank in peer.ranks:
            if self.wants(rank) and now >= peer.refused_s.get(rank, -math.inf) + _SAME_AGAIN_S:
                return rank
        return None

    def _complain(self, event: Event, topic: str, now: float) -> None:
        self.trouble = event.text
        self._report(event, topic, now)


def _send(message: Offer | Want | Chunk, neighbour: Neighbour, now: float) -> None:
    neighbour.send_control(Train.single(message.encode()), now)
