"""Tries each direct link while it is wanted, judges it while it is up, and then forgets it."""

import math
import random
from collections.abc import Callable, Mapping

from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.model.network import Network
from ofcproto.node.circuits import Circuit, CircuitTable
from ofcproto.node.direct.introducer import Introducer
from ofcproto.node.direct.link import FRESH_S, DirectLink
from ofcproto.node.direct.resending import resend_lost
from ofcproto.node.direct.shortcuts import Shortcuts
from ofcproto.node.direct.table import QUICK_TICK_S, LinkTable
from ofcproto.node.neighbour import Neighbour, NeighbourTable
from ofcproto.node.routing import PathSelector
from ofcproto.peer.endpoint import Candidates, address_of
from ofcproto.wire.messages import Row

_TICK_S = 0.5
_FORGET_S = 600.0


class DirectLinks(LinkTable):
    """The table with its timers. It is all that the router sees."""

    def __init__(
        self,
        node: str,
        neighbours: NeighbourTable,
        circuits: CircuitTable,
        selector: PathSelector,
        relink: Callable[[float], None],
        announce: Callable[[Circuit, float], None],
        rng: random.Random,
        now: float,
    ) -> None:
        """`relink` must give the neighbours the current `network`, `candidates` and `carriers`."""
        super().__init__(node, selector.network, neighbours)
        self._circuits = circuits
        self._relink = relink
        self._introducer = Introducer(node, self, neighbours, selector.policy, rng, now)
        self._shortcuts = Shortcuts(node, self, circuits, selector, announce)
        self._applied: tuple[object, object] = None, None
        self.for_ping = self._shortcuts.for_ping

    def configure(self, network: Network, reaches: Mapping[str, Candidates], now: float) -> None:
        super().configure(network, reaches, now)
        self._applied = None, None

    def on_introduction(self, packet: bytes, origin: Neighbour, now: float) -> None:
        if self._introducer.on_introduction(packet, origin, now):
            self._apply(now)

    def _apply(self, now: float) -> None:
        """Bring the neighbours up to date."""
        links = [(k, x.is_on_lan, x.path) for k, x in self.items() if x.has_neighbour]
        candidates = [(k, x.endpoints, x.endpoints or x.problem) for k, x in self.items()]
        before, self._applied = self._applied, (links, candidates)
        if links != before[0]:
            self._relink(now)
        elif candidates != before[1]:
            self._neighbours.set_candidates(self.candidates, now)

    def poll(self, now: float) -> None:
        self.deadline_s = now + _TICK_S if self else math.inf
        if any(each.is_listed or now - each.used_s < FRESH_S for each in self.values()):
            self.look_around(now)
        for label, direct in list(self.items()):
            self._tend(direct, now)
            if direct.attempt:
                self.deadline_s = now + QUICK_TICK_S
            elif not direct.is_listed and now > max(direct.used_s + _FORGET_S, direct.retry_s):
                del self[label]
        self._apply(now)
        self._shortcuts.steer(now)
        for label in self:
            if neighbour := self._neighbours.get(label):
                self.wake(resend_lost(neighbour, self._circuits, now))

    def _tend(self, direct: DirectLink, now: float) -> None:
        relay = self.relay_of(direct)
        if direct.is_on_lan is False and relay and relay.peer.refusal(DEFAULT_CLASS) == "standby":
            direct.expire_address(None, now)  # the main line is back, so start again by that
        if not (direct.attempt or self.working(direct, now)):
            direct.expire_address(self._neighbours.get(direct.link.label), now)
            if direct.is_wanted(now) and now >= direct.retry_s:
                self._introducer.begin(direct, now)
        if direct.attempt:
            self._introducer.advance(direct, direct.attempt, now)
        if not direct.attempt and (neighbour := self.working(direct, now)):
            ip = neighbour.address.current and address_of(neighbour.address.current).ip
            direct.is_on_lan = bool(ip and self.site.is_on_lan(ip))
            if direct.is_listed:
                direct.problem = ""
            else:
                direct.judge(neighbour, relay, now)

    def row(self, direct: DirectLink, now: float) -> Row:
        is_up = self.working(direct, now) is not None
        state = "trying" if direct.attempt else "failed" if direct.problem else "idle"
        if is_up:
            is_worse = direct.problem and not direct.is_needed(now)
            state = "worse" if is_worse else "direct"
        return {
            "link": direct.link.label,
            "state": state,
            "listed": direct.is_listed,
            "via": " ".join(direct.path[1:-1])[:200] or None,
            "lan": direct.is_on_lan if is_up else None,
            "metered": not direct.is_on_lan and any(x.quota for x in self.lines_of(direct.path)),
            "problem": direct.problem[:500] or None,
            "retry_s": max(direct.retry_s - now, 0.0) if state == "failed" else None,
        }
