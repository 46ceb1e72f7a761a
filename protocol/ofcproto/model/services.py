"""Services: what a node offers under a name, and which nodes may reach it."""

from dataclasses import dataclass, field

from ofcproto.names import EVERYONE, Address


@dataclass(frozen=True)
class Service:
    """One entry of `[services]`. It has either `connect` or `receive`."""

    name: str
    """Flows carry it in place of a port number."""
    node: str
    connect: Address | None = None
    udp: bool = False
    receive: str | None = None
    """As written: a relative path starts at the network file's folder."""
    listen: dict[str, Address] = field(default_factory=dict)
    """By node, the local address that leads to the service."""
    allow: frozenset[str] = frozenset()
    traffic_class: str = ""
    """Empty if the file names none."""

    @property
    def payload_kind(self) -> str:
        return "files" if self.receive else "datagram" if self.udp else "stream"

    @property
    def callers(self) -> frozenset[str]:
        """The nodes that may reach it, which may include EVERYONE."""
        return self.allow.union(self.listen)

    def admits(self, node: str) -> bool:
        return node in self.listen or node in self.allow or EVERYONE in self.allow
