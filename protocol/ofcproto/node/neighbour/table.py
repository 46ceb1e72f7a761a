"""A daemon's neighbours, found by link, by hop, or by the packets that they send.

Without a key, a neighbour is its address. With one, it is whoever holds the key: a sealed packet or
an answer is found by its session id, and a handshake by its link's tag.
"""

import random
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from ofcproto.counters import Counters
from ofcproto.crypto.tags import apply_mask, link_names, link_tag
from ofcproto.events import EventQueue
from ofcproto.model.network import Link, Network
from ofcproto.names import fold
from ofcproto.node.faults import FaultLog
from ofcproto.node.lines import LineTable, SharedLine
from ofcproto.node.neighbour.neighbour import Neighbour
from ofcproto.peer.endpoint import Candidates, PeerEndpoint
from ofcproto.peer.identity import Identity
from ofcproto.peer.strangers import Strangers
from ofcproto.pricing.node_limits import NodeLimits
from ofcproto.pricing.revision import Reviser
from ofcproto.timers import Timers
from ofcproto.token_bucket import TokenBucket
from ofcproto.wire import trains
from ofcproto.wire.packets import ANSWER, BUNDLE, HANDSHAKE, HANDSHAKE_SIZES, NODE_HANDSHAKE, SEALED
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

if TYPE_CHECKING:
    from ofcproto.crypto.slots import Slot

# A released daemon's handshake has no tag. Those from new addresses get so many tries a second,
# on links that are down.
_GUESSES_PER_S = 100

Opened = list[tuple[Neighbour, Sequence[Train]]]


def _open_known(
    known: Neighbour | None, train: Train, sender: Endpoint, now: float
) -> Opened | None:
    if known is None:
        return None
    known.peer.usage.count_received(train)
    return [(known, known.open(train, sender, True, now))]


class NeighbourTable(dict[str, Neighbour]):
    """One neighbour for each link that leaves this node, by the link's label."""

    def __init__(
        self,
        outbox: list[tuple[Endpoint, Train]],
        counters: Counters,
        events: EventQueue,
        reviser: Reviser,
        rng: random.Random,
        now: float,
    ) -> None:
        self.by_endpoint: dict[Endpoint, Neighbour] = {}
        self.unsealed: dict[Endpoint, Neighbour] = {}
        """The same, for links that have no key and only one address, so nothing to look at."""
        self.timers = Timers[Neighbour | SharedLine]()
        self.strangers = Strangers(counters)
        self.lines = LineTable(reviser, FaultLog(counters, events), rng, self.timers.touch)
        self._reviser = reviser
        self._limits: NodeLimits | None = None
        self.version = ""
        """Of this daemon, as its neighbours are told."""
        self.relays = True
        """Whether packets may pass from one neighbour to another."""
        self._by_hop: dict[str, Neighbour] = {}
        self._by_tag: dict[bytes, list[Neighbour]] = {}
        # An id is free again as soon as its link lets go of the session.
        self._slots: WeakValueDictionary[bytes, Slot] = WeakValueDictionary()
        self._mask_keys: dict[int, Sequence[bytes]] = {}
        """For each kind of handshake that this node takes, the keys that may mask its tag."""
        self._guesses = TokenBucket(_GUESSES_PER_S, _GUESSES_PER_S, now)
        self._outbox = outbox
        self._counters = counters
        self._events = events
        self._rng = rng

    def with_lines(self) -> list[Neighbour | SharedLine]:
        """All that is priced here and shown as a link."""
        return [*self.values(), *self.lines.shown()]

    def at_hop(self, hop: str) -> Neighbour | None:
        return self._by_hop.get(fold(hop))

    def open(self, train: Train, sender: Endpoint, now: float) -> Opened | None:
        """Find who sent a train, and return what is authentic and new. None if no neighbour did."""
        known = self.by_endpoint.get(sender)
        if not self._mask_keys:
            return _open_known(known, train, sender, now)
        kind = train.kind
        if kind in (SEALED, BUNDLE) and len(parts := trains.by_session(train)) > 1:
            return self._open_parts(parts, sender, now)
        if kind in (SEALED, BUNDLE, ANSWER):
            slot = self._slots.get(train.data[1:4])
            owners = [self[slot.link]] if slot and slot.link in self else []
        else:
            owners = self._handshake_owners(train, bool(known), now)
        if known and (not owners or known in owners):
            return _open_known(known, train, sender, now)
        for owner in owners:
            accepted = owner.identity.accepted
            opened = owner.open(train, sender, False, now)
            if owner.identity.accepted > accepted:
                owner.peer.usage.count_received(train)
                return [(owner, opened)]
        return _open_known(known, train, sender, now)

    def _open_parts(self, parts: list[Train], sender: Endpoint, now: float) -> Opened:
        opened: Opened = []
        for part in parts:
            if (found := self.open(part, sender, now)) is None:
                self.strangers.count(sender, part.packets, now)
            opened += found or ()
        return opened

    def _handshake_owners(self, train: Train, is_known: bool, now: float) -> list[Neighbour]:
        data, kind = train.data, train.kind
        if HANDSHAKE_SIZES.get(kind) != len(data) or kind not in self._mask_keys:
            return []
        for key in self._mask_keys[kind]:
            if tagged := self._by_tag.get(apply_mask(data[1:4], key, data[4:36])):
                return tagged
        if kind != HANDSHAKE or is_known or not self._guesses.take(1, 1, now):
            return []
        down = [each for each in self.values() if each.keepalive.is_down]
        return down and self._rng.sample(down, 1 + self._guesses.take(1, len(down) - 1, now))

    def _on_move(self, neighbour: Neighbour, before: Endpoint | None, now: float) -> None:
        address = neighbour.address
        assert address.current
        is_listed = before in (*address.candidates.endpoints, *address.candidates.aliases)
        if before and not is_listed and self.by_endpoint.get(before) is neighbour:
            del self.by_endpoint[before]
        self.by_endpoint[address.current] = neighbour
        neighbour.on_moved(before, now)

    def configure(
        self,
        network: Network,
        node: str,
        candidates: Mapping[str, Candidates],
        keys: Sequence[bytes],
        private_key: bytes | None,
        now: float,
        carriers: Mapping[str, Link | None] = {},
    ) -> set[Neighbour]:
        """Follow the network file, and return the neighbours that it no longer has.

        `carriers` gives each direct link the link whose line it shares, if any.
        """
        self.relays = network.options(node).relay
        self._configure_lines(network, node, carriers)
        self._limits = NodeLimits.of(network, self._limits)
        old = dict(self)
        self.clear()
        by_head = defaultdict(list)
        for link in network.outgoing[node]:
            by_head[link.head].append(link)
            if neighbour := old.pop(link.label, None):
                neighbour.configure(network, link, now)
                neighbour.set_candidates(candidates[link.label], now)
            else:
                address = PeerEndpoint(candidates[link.label], self._outbox)
                identity = Identity(address, self._slots, self._counters)
                faults = FaultLog(self._counters, self._events)
                neighbour = Neighbour(
                    network,
                    link,
                    address,
                    identity,
                    self._events,
                    faults,
                    self._reviser,
                    self._rng,
                    self.timers.touch,
                    now,
                )
                address.on_move = partial(self._on_move, neighbour)
            public_key = network.options(link.head).public_key
            neighbour.identity.set_keys(link, keys, private_key, public_key, now)
            assert bool(neighbour.identity.session) == network.is_keyed
            neighbour.uplink = self.lines.of_link.get(link.label)
            neighbour.downlink = self.lines.of_link.get(link.reverse_label)
            neighbour.limits = self._limits
            neighbour.peer.own_version = self.version
            self[link.label] = neighbour
        for label, neighbour in self.items():
            carrier = carriers.get(label)
            shared = self.get(carrier.label) if carrier and carrier.label not in carriers else None
            neighbour.peer.usage.carrier = shared.peer.usage if shared else None
            neighbour.peer.parallel = [
                self[link.label].peer
                for link in by_head[neighbour.link.head]
                if link is not neighbour.link
            ]
        own = network.options(node).public_key
        mask_keys = {HANDSHAKE: keys, NODE_HANDSHAKE: [own] if own else []}
        self._mask_keys = {kind: each for kind, each in mask_keys.items() if each}
        self._index()
        for gone in old.values():
            gone.detach()
            self.timers.remove(gone)
        return set(old.values())

    def _configure_lines(
        self, network: Network, node: str, carriers: Mapping[str, Link | None]
    ) -> None:
        """A link's name decides its line, so a direct link stands in under that of its carrier."""
        lines, links, stand_ins = self.lines, dict(network.links), {}
        for label, carrier in carriers.items():
            for link in (there := network.links[label], network.links[there.reverse_label]):
                del links[link.label]
                if carrier:
                    stand_ins[link.label] = replace(link, name=link.name or carrier.name)
        links |= {link.label: link for link in stand_ins.values()}
        old = set(lines.values())
        lines.configure(replace(network, links=links) if carriers else network, node)
        for label, link in stand_ins.items():
            if line := lines.of_link.get(link.label):
                lines.of_link[label] = line
        for line in old.difference(lines.values()):
            self.timers.remove(line)

    def set_candidates(self, candidates: Mapping[str, Candidates], now: float) -> None:
        """Follow a change of this host's sockets, or of a name's addresses, and nothing else."""
        for label, neighbour in self.items():
            neighbour.set_candidates(candidates[label], now)
        self._index()

    def say_goodbye(self, now: float) -> None:
        """The daemon is stopping. A last beat wakes each quiet neighbour, so that it notices."""
        for neighbour in self.values():
            neighbour.peer.wake(now)
            neighbour.poll(now)

    def _index(self) -> None:
        self._by_hop = {fold(each.link.hop): each for each in self.values()}
        self._by_tag = defaultdict(list)
        self.by_endpoint = {}
        for each in self.values():
            link = each.link
            self._by_tag[link_tag(link_names(link.head, link.tail, link.name))].append(each)
            self.by_endpoint |= dict.fromkeys(each.address.candidates.aliases, each)
        for each in self.values():
            self.by_endpoint |= dict.fromkeys(each.address.candidates.endpoints, each)
        self.by_endpoint |= {at: each for each in self.values() if (at := each.address.current)}
        self.unsealed = {
            at: each
            for at, each in self.by_endpoint.items()
            if not self._mask_keys and len(each.address.candidates.endpoints) <= 1
        }
