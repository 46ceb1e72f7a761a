"""The programs on this host that use the daemon, and the ports that they listen on."""

from dataclasses import dataclass
from typing import ClassVar, Literal
from weakref import WeakValueDictionary

from ofcproto.wire.messages import REGISTRATION_S, DeviceState, Message
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train


class LocalClient:
    """One socket of a local program. Like a neighbour, it can be either side of a circuit."""

    __slots__ = ("__weakref__", "_outbox", "endpoint", "is_policed", "ports")
    is_local: ClassVar[Literal[True]] = True

    def __init__(
        self, endpoint: Endpoint, outbox: list[tuple[Endpoint, Train]], is_policed: bool = True
    ) -> None:
        self.endpoint = endpoint
        self.is_policed = is_policed
        """False only for the daemon's own clients."""
        self.ports: set[int | str] = set()
        self._outbox = outbox

    def send_data(self, train: Train, now: float) -> None:
        self._outbox.append((self.endpoint, train))

    def send_control(self, packet: Train, now: float, traffic_class: str = "") -> None:
        self._outbox.append((self.endpoint, packet))

    def reply(self, message: Message) -> None:
        self._outbox.append((self.endpoint, Train.single(message.encode())))


@dataclass(slots=True)
class Listener:
    """A client's hold on a port."""

    client: LocalClient
    payload_kind: str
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

    def hold(self, port: int | str, listener: Listener) -> None:
        if holder := self.listeners.get(port):
            holder.client.ports.remove(port)
        self.listeners[port] = listener
        listener.client.ports.add(port)

    def release(self, port: int | str, client: LocalClient) -> None:
        if port in client.ports:
            client.ports.remove(port)
            del self.listeners[port]

    def expire(self, now: float) -> None:
        """A client's ports go with its registration, so that idle ports cost nothing here."""
        for client, heard_s in list(self.registered.values()):
            if heard_s <= now - REGISTRATION_S:
                del self.registered[client.endpoint]
                for port in list(client.ports):
                    self.release(port, client)
