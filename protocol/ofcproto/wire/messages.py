"""Messages between a daemon and its local clients.

Clients repeat each request until it is answered, and go on repeating it to keep it in force.
"""

import dataclasses
import math
from typing import Annotated

from msgspec import Meta, Struct, field, structs

from ofcproto import limits
from ofcproto.errors import PacketError
from ofcproto.laws.utilities import Preference
from ofcproto.wire.packets import (
    MESSAGE,
    Amount,
    Branches,
    ClassName,
    Count,
    Hops,
    Name,
    Number,
    PayloadKind,
    Port,
    Reading,
    Wish,
    pack,
    unpack,
)

REFRESH_S = 0.5
REGISTRATION_S = 3.0
PAGE_ROWS = 10
BUSIEST_HOSTS = 10
DEVICE_PROBLEMS, PROBLEM_CHARACTERS = 4, 300

Positive = Annotated[float, Meta(gt=0, le=1e300)]
Routes = Annotated[tuple[tuple[Name, ...], ...], Meta(max_length=limits.RECEIVERS)]
Problem = Annotated[str, Meta(max_length=PROBLEM_CHARACTERS)]
Setting = bool | int | float | str


class Message(Struct, tag=str.lower, frozen=True, omit_defaults=True):
    """The base of all messages. On the wire, a message's type is its class name in lower case."""

    def encode(self) -> bytes:
        return bytes([MESSAGE, 0]) + pack(self)


class Open(Message, frozen=True):
    """A source registers a flow, whose path i is the circuit `circuit` + i.

    `routes` fixes the paths, or `hops` a single one. Otherwise the daemon picks up to `paths`.
    """

    circuit: Number
    flow: Name
    to: Name
    port: Port
    utility: Name
    weight: Positive
    hops: Annotated[tuple[Name, ...], Meta(max_length=limits.HOPS + 1)] = ()
    payload_kind: PayloadKind = field(default="", name="service")
    alpha: Positive | None = None
    min_rate_bps: Amount = 0.0
    max_rate_bps: Positive | None = None
    paths: Annotated[int, Meta(ge=1, le=limits.PATHS)] = 1
    routes: Routes = ()
    traffic_class: ClassName = field(default="", name="class")
    """Empty leaves the choice to the daemon."""
    control: Annotated[str, Meta(max_length=limits.NAME_BYTES)] = ""
    """Names the socket at which the source's process takes changes from `ofc set`."""
    receivers: Annotated[tuple[Name, ...], Meta(min_length=2)] | None = None
    """`to` read as a list. `routes` is then the path to each."""
    bonds: bool = False
    """Leaves the number of paths to the daemon."""

    @property
    def wish(self) -> Wish:
        return Wish(self.weight, self.utility, self.min_rate_bps, self.max_rate_bps, self.alpha)

    def with_preference(self, preference: Preference) -> "Open":
        """The same request with all that the daemon needs to work out the flow's rate."""
        return structs.replace(
            self,
            utility=preference.utility,
            weight=preference.weight,
            alpha=preference.alpha,
            min_rate_bps=preference.min_rate_bps,
            max_rate_bps=preference.max_rate_bps if preference.max_rate_bps < math.inf else None,
        )


class HostUse(Struct, frozen=True):
    """What one host has received and sent through an IP device."""

    address: Name
    down_bps: Count
    up_bps: Count
    received_bytes: Count
    sent_bytes: Count


class DeviceState(Struct, frozen=True):
    """What `ofc up` tells the daemon of its IP device, for `ofcd status`."""

    name: Name
    counters: Annotated[dict[Name, Count], Meta(max_length=32)]
    hits: Annotated[list[tuple[int, Count]], Meta(max_length=limits.MATCH_RULES)]
    """Each rule that has any, by its `MatchRule.key`."""
    problems: Annotated[list[Problem], Meta(max_length=DEVICE_PROBLEMS)] = []
    hosts: Annotated[list[HostUse], Meta(max_length=BUSIEST_HOSTS)] = []
    allowed: Annotated[list[tuple[Problem, Count]], Meta(max_length=limits.MATCH_RULES)] = []
    """Each rule of the node's `allow`, in words, with its packets."""
    refused: Annotated[list[tuple[Problem, Count]], Meta(max_length=limits.MATCH_RULES)] = []


class Listen(Message, frozen=True):
    """A sink asks for the flows to a port."""

    port: Port
    payload_kind: PayloadKind = field(default="", name="service")
    allow: tuple[Name, ...] = ()
    """Nodes that the sink means to admit. The daemon only checks that they exist."""
    device: DeviceState | None = None


class Bye(Message, frozen=True):
    """A sink releases its port."""

    port: Port


class Check(Message, frozen=True):
    """The daemon asks a sink whether it still wants a port."""

    port: Port | None = None


class Settings(Struct, frozen=True, omit_defaults=True):
    """What a client needs to know of the network file."""

    packet_size: Annotated[int, Meta(ge=limits.MIN_PACKET_BYTES, le=limits.MAX_PACKET_BYTES)]
    sample_s: Annotated[float, Meta(ge=limits.MIN_SAMPLE_S, le=limits.MAX_TIME_S)]
    unit_bps: Positive
    algorithm: str
    parameters: dict[str, Setting]
    speed: Positive = 1.0


class Welcome(Message, frozen=True):
    """The daemon accepts an Open or a Listen."""

    node: Name
    settings: Settings
    circuit: Number | None = None
    hops: tuple[Name, ...] = ()
    route_bytes: Count = 0
    """The encoded size of the longest route."""
    routes: Routes = ()
    """The hops of every path. `hops` is the first."""
    traffic_class: ClassName = field(default="", name="class")
    """The class that the flow is in, unless it asked for none and is in the default one."""
    note: str = ""
    """Why the flow has not been given all that it asked for."""
    max_weight: Positive | None = None
    max_min_rate_bps: Amount | None = None
    """These two are the far node's cap. The daemon polices the flow by it."""
    sockets: list[str] = []
    """As in `Status`, for the IP device, which must keep the daemon's packets out of its routes."""
    branches: Branches = ()
    """With `hops`, the tree of a flow that has several receivers."""
    redundant: bool = False
    """Whether the flow's class asks for each frame to go on two paths."""
    port: Port | None = None
    """That of the Listen which this answers."""
    held: Count = 0
    """How many ports the client now holds. Any of its requests renews them all."""


class Refusal(Message, frozen=True):
    """Refuses a request. Programs act on `code`, and show `text` to the user."""

    code: Name
    text: str
    circuit: Number | None = None
    port: Port | None = None


class Query(Message, frozen=True):
    """Asks for the daemon's status, from row `offset` of its tables."""

    offset: Number = 0
    members: bool = False
    """Whether to add the tables of the whole network, which may be long."""


class Ping(Message, frozen=True):
    """Asks each node on the path to `to` for a Reading of its outgoing link."""

    number: Number
    to: Name
    hops: Annotated[tuple[Name, ...], Meta(max_length=limits.HOPS + 1)] = ()


class Pong(Message, frozen=True):
    """One node's answer to a Ping, passed on by the local daemon."""

    number: Number
    hops: Hops
    reading: Reading
    note: str = ""
    """Why the path is not a direct link."""


class FlowChange(Struct, frozen=True, omit_defaults=True):
    """What `ofc set` asks for. None leaves a setting as it is."""

    traffic_class: Name | None = field(default=None, name="class")
    weight: Positive | None = None
    min_rate_bps: Amount | None = None
    max_rate_bps: Amount | None = None
    """Zero removes the maximum."""

    def applied_to(self, request: Open) -> Open:
        changes = {key: value for key, value in structs.asdict(self).items() if value is not None}
        changed = structs.replace(request, **changes)
        return structs.replace(changed, max_rate_bps=changed.max_rate_bps or None)

    def adjust(self, preference: Preference) -> Preference:
        """Raises InputError if the result makes no sense."""
        low_bps, high_bps = self.min_rate_bps, self.max_rate_bps
        return dataclasses.replace(
            preference,
            weight=self.weight or preference.weight,
            min_rate_bps=preference.min_rate_bps if low_bps is None else low_bps,
            max_rate_bps=preference.max_rate_bps if high_bps is None else high_bps or math.inf,
        )


class Amend(Message, frozen=True):
    """Asks whether a local flow, given by its name or its circuit, may be changed so."""

    flow: Name
    change: FlowChange


class Amendment(Message, frozen=True):
    """The daemon allows an Amend."""

    request: Open
    """The flow's registration, with the change, and held to the far node's cap."""
    is_in_force: bool
    """Whether the flow has registered so."""
    traffic_class: Name = field(name="class")
    """The class that the flow is in now."""
    note: str = ""
    """Why the far node's cap leaves the flow less than it asks for."""


Row = dict[str, Setting | None]


class Status(Message, frozen=True):
    """One page of the answer to a Query. `more` says that another follows."""

    offset: Count
    more: bool
    summary: Row
    counters: dict[str, int]
    links: list[Row]
    flows: list[Row]
    listeners: list[Row]
    classes: list[Row] = []
    strangers: list[Row] = []
    device: Row | None = None
    device_problems: list[str] = []
    rules: list[Row] = []
    sockets: list[str] = []
    """Where each UDP socket of the daemon is bound, as HOST:PORT."""
    members: list[Row] = []
    network: list[Row] = []
    allow: list[Row] = []
    refused: list[Row] = []
    hosts: list[Row] = []
    direct: list[Row] = []


_ANY = (
    Open
    | Listen
    | Bye
    | Check
    | Welcome
    | Refusal
    | Query
    | Status
    | Ping
    | Pong
    | Amend
    | Amendment
)


def decode(packet: bytes) -> Message:
    if len(packet) < 3 or packet[0] != MESSAGE:
        raise PacketError
    return unpack(packet[2:], _ANY)
