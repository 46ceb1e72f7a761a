"""Where a neighbour is."""

from collections.abc import Sequence

from ofcproto.names import Address
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train


class NeighbourAddress:
    """A host name can have several addresses. All are accepted, and the first is sent to."""

    def __init__(self, endpoints: Sequence[Endpoint], outbox: list[tuple[Endpoint, Train]]) -> None:
        self.endpoints = endpoints
        self._outbox = outbox

    def __str__(self) -> str:
        return str(Address(*self.endpoints[0][1][:2]))

    def send(self, train: Train) -> None:
        self._outbox.append((self.endpoints[0], train))
