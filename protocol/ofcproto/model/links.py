"""One-way links with their rates and emulation, and the paths that they make."""

from dataclasses import dataclass, field
from functools import cached_property

from ofcproto import limits
from ofcproto.errors import InputError, quote
from ofcproto.model.nodes import AUTO_CAPACITY
from ofcproto.model.quota import Quota
from ofcproto.model.schedule import Schedule
from ofcproto.names import Address
from ofcproto.units import Rate, format_time
from ofcproto.wire.messages import Setting
from ofcproto.wire.packets import Route

Overrides = tuple[tuple[str, Setting], ...]
"""The fields of the algorithm that one link or one flow sets for itself, with their values."""


@dataclass(frozen=True, slots=True)
class LineRate:
    """A rate on the wire, converted to the bits of full OFC packets.

    A link's rate also pays for UDP, IP and Ethernet headers and for sealing, and a flow's does
    not. After this conversion the two can be compared.
    """

    rate: Rate
    packet_size: int
    overhead: int
    seal_bytes: int = 0

    @property
    def bps(self) -> float:
        if self.rate.in_packets:
            return self.rate.bps(self.packet_size)
        extra = self.overhead + self.seal_bytes
        return self.rate.value * self.packet_size / (self.packet_size + extra)

    def cost_bits(self, size: int, is_data: bool) -> float:
        if self.rate.in_packets:
            return 8.0 * self.packet_size if is_data else 0.0
        extra = self.overhead + self.seal_bytes
        return 8 * (size + extra) * self.packet_size / (self.packet_size + extra)


@dataclass(frozen=True, slots=True)
class Emulation:
    """A link's `emulate` table: the delay, loss and queue that its daemon imitates."""

    delay_s: float = 0.0
    jitter_s: float = 0.0
    loss: float = 0.0
    rate: Rate | None = None
    queue_s: float = 0.1
    """The longest wait that the queue in front of `rate` allows."""
    noise: float = 0.0
    """The standard deviation of the load that the link's law sees, as a share of capacity."""
    trace: Schedule | None = None
    """Makes the rate vary. `rate` is then the trace's mean, and the queue holds `queue_s` of it."""
    path_noise: Rate | None = None
    """The link's law sees each path's rate with an error that is uniform within this."""

    def __str__(self) -> str:
        parts = (
            self.delay_s and f"delay {format_time(self.delay_s)}",
            self.jitter_s and f"jitter {format_time(self.jitter_s)}",
            self.loss and f"loss {self.loss * 100:g}%",
            self.trace and f"trace {self.trace.name}",
            self.rate and f"rate {self.rate}, queue {format_time(self.queue_s)}",
            self.noise and f"noise {self.noise * 100:g}%",
            self.path_noise and f"path_noise {self.path_noise}",
        )
        return ", ".join(part for part in parts if isinstance(part, str))


@dataclass(frozen=True)
class Link:
    """One direction of a link."""

    tail: str
    head: str
    capacity: Rate
    name: str = ""
    overhead: int | None = None
    """Header bytes for each packet. With None they follow from the address family."""
    addresses: tuple[Address, Address] | None = None
    """The tail's and the head's, where they are not those of the nodes."""
    emulation: Emulation = field(default_factory=Emulation)
    adapt: bool = True
    interface: str = ""
    """The device that the tail sends from. If it is empty, the routing table decides."""
    control: Overrides = ()
    standby: bool = False
    quota: Quota | None = None

    @property
    def is_auto(self) -> bool:
        return self.capacity == AUTO_CAPACITY

    @cached_property
    def hop(self) -> str:
        return f"{self.head}:{self.name}" if self.name else self.head

    @cached_property
    def label(self) -> str:
        return f"{self.tail}>{self.hop}"

    @cached_property
    def reverse_label(self) -> str:
        return f"{self.head}>{self.tail}" + (f":{self.name}" if self.name else "")


Path = tuple[Link, ...]


def hops_of(path: Path) -> tuple[str, ...]:
    return (path[0].tail, *(link.hop for link in path))


def route_body(path: Path, port: int, flow: str) -> bytes:
    """The body of the probes that follow a path."""
    return encode_route(Route(hops_of(path), port, flow))


def encode_route(route: Route) -> bytes:
    body = route.encode()
    if len(body) > limits.ROUTE_BYTES:
        to = "its receivers" if route.branches else quote(route.hops[-1])
        raise InputError(
            f"the names along the path from {quote(route.hops[0])} to {to} "
            f"take {len(body)} bytes, and the limit is {limits.ROUTE_BYTES}. "
            "Use shorter node names."
        )
    return body
