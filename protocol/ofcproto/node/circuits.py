"""The circuit table, which says where each packet goes next. Entries expire without probes."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct

from ofcproto.errors import PacketError
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.model.hops import Hops
from ofcproto.node.clients import LocalClient
from ofcproto.node.fork import Fork
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.policing import CircuitPolicer
from ofcproto.wire.holds import Reason
from ofcproto.wire.messages import Open
from ofcproto.wire.packets import Probe, Route

Side = Neighbour | LocalClient
"""Where a circuit's packets come from or go to."""

# After a circuit has moved, packets that are still on its old path are taken for this long.
_OLD_PATH_S = 1.0


class _OldPath(NamedTuple):
    upstream: Side
    downstream: Side | Fork | None
    until_s: float


@lru_cache(maxsize=256)
def _interned(*parts: Hashable) -> Hashable:
    """Equal tuples become one object, which is compared without being read from memory."""
    return parts


@dataclass(slots=True)
class LocalFlow:
    """A flow that a local source has registered. It has one circuit for each of its paths."""

    request: Open
    client: LocalClient
    paths: list[Hops]
    """The path that each circuit was given, and returns to after a detour."""
    down: set[int] = field(default_factory=set)
    """The lanes that have met a dead link since their last echo."""
    note: str = ""
    """Why it has not been given all that it asked for."""
    branches: tuple[Hops, ...] = ()
    """With its one path, the tree of a flow that has several receivers."""

    @property
    def circuit_numbers(self) -> list[int]:
        return [(self.request.circuit + lane) & 0xFFFF_FFFF for lane in range(len(self.paths))]


class Direction(Struct, gc=False):
    """What is kept of one direction's latest probe, and of what holds that direction back."""

    price: float | None = None
    """As the probe left this node. None before the first."""
    rate_bps: float = 0.0
    hold: tuple[float, int] | None = None
    reason: Reason | None = None
    """The latest that came, or that this node told."""


@dataclass(slots=True)
class Circuit:
    """One path of one flow, as this daemon sees it. Upstream is towards the flow's source."""

    number: int
    route: Route
    body: bytes
    """The route as probes carry it."""
    hop: int
    """This daemon's place in the route."""
    upstream: Side
    downstream: Side | Fork | None
    """None at the last hop while nobody listens on the port, and on a tree before any probe."""
    flow: LocalFlow | None = None
    """At the first hop only."""
    expires_s: float = 0.0
    declared_bps: float = 0.0
    closed_by: int | None = None
    """The number of its closing probe."""
    last_number: int | None = None
    """Of the latest probe that went downstream."""
    last_probe: bytes = b""
    """That probe as it arrived."""
    policer: CircuitPolicer | None = None
    """At the first and the last hop, where a local client sends."""
    own_limit: Callable[[], str | None] | None = None
    """Set by a source in this process, which has no policer to tell whether it holds itself."""
    old_path: _OldPath | None = None
    traffic_class: str = DEFAULT_CLASS
    """The class that this daemon's file puts it in, which may not be the one in its route."""
    forward: Direction = field(default_factory=Direction)
    reverse: Direction | None = None
    """Made by `direction`, since many flows send only one way."""
    last_echo: Probe | None = None
    """The latest that went to a local client."""
    held: tuple[Reason, float, float] | None = None
    """Where data enters: what lately held the flow back, at what declared rate, and when."""
    told_s: float = 0.0
    tellings: int = 0
    """How many more times to tell the reason that this node last told, at `told_s`."""
    treatment: Hashable = field(init=False)
    """Equal for circuits that are forwarded alike, so that their packets can stay in one train.
    It follows from the two sides, the policer and the old path. Only methods may change those."""

    def __post_init__(self) -> None:
        self._note_treatment()

    def _note_treatment(self) -> None:
        parts = self.upstream, self.downstream, self.old_path, self.policer
        # The cache must not keep clients alive, so it is for relayed circuits alone.
        self.treatment = _interned(*parts) if self.is_relayed and not self.old_path else parts

    @property
    def closed(self) -> bool:
        return self.closed_by is not None

    @property
    def is_relayed(self) -> bool:
        return 0 < self.hop < len(self.route.hops) - 1

    @property
    def refusal(self) -> str:
        """The code of a notice, if the next link is one that this circuit should leave."""
        if not isinstance(self.downstream, Neighbour):
            return ""
        request = self.flow and self.flow.request
        is_pinned = bool(request and (request.routes or request.hops) and not request.routes[1:])
        return self.downstream.peer.refusal(self.traffic_class, is_pinned)

    def direction(self, is_reverse: bool) -> Direction:
        if not is_reverse:
            return self.forward
        self.reverse = self.reverse or Direction()
        return self.reverse

    def set_downstream(self, downstream: Side | Fork | None) -> None:
        if downstream is not self.downstream:  # the last hop calls this for every probe
            self.downstream = downstream
            self._note_treatment()

    def set_policer(self, policer: CircuitPolicer | None) -> None:
        self.policer = policer
        self._note_treatment()

    def keep_until(self, expires_s: float) -> None:
        if expires_s > self.expires_s:
            self.expires_s = expires_s

    def inherit(self, old: "Circuit", now: float) -> None:
        """Take over from the entry that this circuit had before its route changed."""
        self.expires_s, self.declared_bps = old.expires_s, old.declared_bps
        self.last_number, self.last_probe = old.last_number, old.last_probe
        self.closed_by, self.old_path = old.closed_by, old.old_path
        if (old.upstream, old.route.hops) != (self.upstream, self.route.hops):
            self.old_path = _OldPath(old.upstream, old.downstream, now + _OLD_PATH_S)
        place = self.hop, self.route.hops, self.route.branches
        if self.route.branches and place == (old.hop, old.route.hops, old.route.branches):
            self.downstream = old.downstream
        self.set_policer(None if self.is_relayed else old.policer)


class CircuitTable(dict[int, Circuit]):
    """Circuits by number. Change it only by item, or with the methods here."""

    def __init__(self) -> None:
        self._relayed: dict[Hashable, set[int]] = {}
        """The numbers of relayed circuits, by treatment. Only a new entry changes one's."""

    def __setitem__(self, number: int, circuit: Circuit) -> None:
        if old := self.get(number):
            self._unlist(old)
        super().__setitem__(number, circuit)
        if circuit.is_relayed:
            self._relayed.setdefault(circuit.treatment, set()).add(number)

    def __delitem__(self, number: int) -> None:
        self._unlist(self.pop(number))

    def _unlist(self, circuit: Circuit) -> None:
        if circuit.is_relayed:
            (numbers := self._relayed[circuit.treatment]).remove(circuit.number)
            if not numbers:
                del self._relayed[circuit.treatment]

    def are_relayed_alike(self, numbers: Sequence[int]) -> bool:
        """It reads only the first circuit. With thousands, the others are out of the cache."""
        first = self.get(numbers[0])
        alike = self._relayed.get(first.treatment) if first else None
        return alike is not None and alike.issuperset(numbers)

    def lookup(
        self, number: int, origin: Side, is_upstream: bool, now: float
    ) -> tuple[Circuit, Side | Fork]:
        """Find a packet's circuit and next hop. It must have come from the circuit's other side."""
        if (circuit := self.get(number)) is None:
            raise PacketError("no_circuit")
        if origin is not (circuit.downstream if is_upstream else circuit.upstream):
            old = circuit.old_path
            expected = (
                old and now < old.until_s and (old.downstream if is_upstream else old.upstream)
            )
            if origin is not expected:
                raise PacketError("no_circuit")
        if (onward := circuit.upstream if is_upstream else circuit.downstream) is None:
            raise PacketError("no_sink")
        return circuit, onward

    def fork_of(self, number: int) -> Fork | None:
        circuit = self.get(number)
        return circuit.downstream if circuit and isinstance(circuit.downstream, Fork) else None

    def of_flow(self, flow: LocalFlow) -> list[Circuit | None]:
        """Whatever now holds each of a flow's circuit numbers."""
        return [self.get(number) for number in flow.circuit_numbers]

    def is_whole(self, flow: LocalFlow) -> bool:
        return all(circuit and circuit.flow is flow for circuit in self.of_flow(flow))

    def remove_through(self, gone: set[Neighbour]) -> None:
        """Forget other nodes' circuits over links that no longer exist."""
        _interned.cache_clear()  # it would keep their keys in memory
        for circuit in list(self.values()):
            if isinstance(circuit.downstream, Fork):
                circuit.downstream.forget(gone)
            if not circuit.flow and (circuit.upstream in gone or circuit.downstream in gone):
                del self[circuit.number]

    def remove_relayed(self) -> None:
        """Forget the circuits that neither start nor end here."""
        for circuit in list(self.values()):
            if circuit.is_relayed:
                del self[circuit.number]

    def expire(self, now: float) -> None:
        if expired := [circuit.number for circuit in self.values() if circuit.expires_s <= now]:
            for number in expired:
                del self[number]
            live = list(self.items())
            self.clear()  # a dict keeps its memory when entries are only deleted
            self.update(live)
