"""The programs on this host that use the daemon, and the ports that they listen on."""

from dataclasses import dataclass
from typing import ClassVar, Literal
from weakref import WeakValueDictionary

from ofcproto.wire.messages import REGISTRATION_S, DeviceState, Message
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train


class LocalClient:
    """One socket of a local program. Like a neighbour, it can be either side of a circuit."""

    __slots__ = ("__weakref__", "_outbox", "endpoint", "is_policed")
    is_local: ClassVar[Literal[True]] = True

    def __init__(
        self, endpoint: Endpoint, outbox: list[tuple[Endpoint, Train]], is_policed: bool = True
    ) -> None:
        self.endpoint = endpoint
        self.is_policed = is_policed
        """False only for the daemon's own clients."""
        self._outbox = outbox

    def send_data(self, run: Train, now: float) -> None:
        self._outbox.append((self.endpoint, run))

    def send_control(self, packet: Train, now: float, traffic_class: str = "") -> None:
        self._outbox.append((self.endpoint, packet))

    def reply(self, message: Message) -> None:
        self._outbox.append((self.endpoint, Train.single(message.encode())))


@dataclass(slots=True)
class Listener:
    """A client's hold on a port."""

    client: LocalClient
    payload_kind: str
    heard_s: float
    device: DeviceState | None = None
    challenged_s: float | None = None
    """When it was asked whether it is alive, if it has not answered yet."""


class ClientTable:
    """Registered clients and their ports. A registration expires unless it is repeated."""

    def __init__(self, outbox: list[tuple[Endpoint, Train]]) -> None:
        self.registered: dict[Endpoint, tuple[LocalClient, float]] = {}
        """Each client, and when it last registered."""
        self.listeners: dict[int | str, Listener] = {}
        self._outbox = outbox
        self._known: WeakValueDictionary[Endpoint, LocalClient] = WeakValueDictionary()

    def client_at(self, endpoint: Endpoint) -> LocalClient:
        """A circuit can outlive a registration, so a client that returns is the same object."""
        return self._known.setdefault(endpoint, LocalClient(endpoint, self._outbox))

    def register(self, client: LocalClient, now: float) -> None:
        self.registered[client.endpoint] = (client, now)

    def expire(self, now: float) -> None:
        oldest_s = now - REGISTRATION_S
        self.registered = {k: entry for k, entry in self.registered.items() if entry[1] > oldest_s}
        self.listeners = {k: each for k, each in self.listeners.items() if each.heard_s > oldest_s}
