"""A daemon's soft state: circuits, and the clients that listen. All of it expires."""

from dataclasses import dataclass, field

from ofcproto.errors import PacketError
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.policing import CircuitPolicer
from ofcproto.wire.messages import Open
from ofcproto.wire.packets import Route
from ofcproto.wire.state_machine import Endpoint

Side = Neighbour | Endpoint
"""A neighbour or a local client."""

_FORMER_S = 1.0


@dataclass(slots=True)
class Circuit:
    route: Route
    body: bytes
    """The route as probes carry it."""
    hop: int
    """This daemon's place in the route."""
    upstream: Side
    downstream: Side | None
    """None at the last hop while nobody listens on the port."""
    expires_s: float
    flow: "Flow | None" = None
    """At the first hop only."""
    rate_bps: float = 0.0
    closed: bool = False
    probe: tuple[int, bytes] | None = None
    """The number of the latest probe that went out along it, and that probe as it came."""
    meter: CircuitPolicer | None = None
    """At either end, what polices the local client."""
    former: "tuple[Side, Side | None, float] | None" = None
    """Its sides before it moved, and until when packets that were on their way are taken."""

    def inherit(self, old: "Circuit", now: float) -> None:
        """Carry on from the same circuit with another route."""
        self.expires_s, self.rate_bps, self.closed = old.expires_s, old.rate_bps, old.closed
        self.probe, self.meter = old.probe, old.meter
        moved = (old.upstream, old.route.hops) != (self.upstream, self.route.hops)
        self.former = (old.upstream, old.downstream, now + _FORMER_S) if moved else old.former

    def onward(self, origin: Side, upstream: bool, now: float) -> Side:
        """Where a packet goes, if it came from the side that it should."""
        if origin != (self.downstream if upstream else self.upstream):
            former = self.former
            if not (former and now < former[2] and origin == former[upstream]):
                raise PacketError("no_circuit")
        onward = self.upstream if upstream else self.downstream
        if onward is None:
            raise PacketError("no_sink")
        return onward


@dataclass(slots=True)
class Flow:
    """What a local source has registered. Its circuits are numbered up from the request's."""

    request: Open
    client: Endpoint
    homes: list[tuple[str, ...]]
    """The path that each circuit was given, and returns to after a detour."""
    down: set[int] = field(default_factory=set)
    """The lanes that have met a dead link since their last echo."""

    def number(self, lane: int) -> int:
        return (self.request.circuit + lane) & 0xFFFF_FFFF


@dataclass(slots=True)
class Listener:
    peer: Endpoint
    payload_kind: str
    heard_s: float
    challenged_s: float | None = None
    """When it was asked whether it is alive, if it has not answered yet."""


@dataclass(slots=True)
class Tables:
    circuits: dict[int, Circuit] = field(default_factory=dict)
    listeners: dict[int, Listener] = field(default_factory=dict)
    clients: dict[Endpoint, float] = field(default_factory=dict)
    """When each client was last heard."""
    pings: dict[int, tuple[Endpoint, float]] = field(default_factory=dict)
    """Who started each trace, and when."""

    def expire(self, now: float, registration_s: float) -> None:
        oldest_s = now - registration_s
        self.circuits = {k: v for k, v in self.circuits.items() if v.expires_s > now}
        self.listeners = {k: v for k, v in self.listeners.items() if v.heard_s > oldest_s}
        self.clients = {k: heard_s for k, heard_s in self.clients.items() if heard_s > oldest_s}
        self.pings = {k: ping for k, ping in self.pings.items() if ping[1] > oldest_s}
