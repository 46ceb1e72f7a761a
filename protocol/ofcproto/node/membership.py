"""What a router needs from the part that spreads a signed file, which is built on top of it."""

from typing import Protocol

from ofcproto.node.neighbour import Neighbour
from ofcproto.wire.messages import Status
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train


class Membership(Protocol):
    """Takes the packets of its type, and has a timer and figures for the status."""

    @property
    def deadline_s(self) -> float: ...

    def poll(self, now: float) -> None: ...

    def on_link_packet(self, packet: bytes, neighbour: Neighbour, now: float) -> None: ...

    def answer_direct(self, train: Train, sender: Endpoint, now: float) -> bool:
        """Take what came from neither a neighbour nor a client. False if it is a stranger's."""

    def add_status(self, page: Status) -> None: ...
