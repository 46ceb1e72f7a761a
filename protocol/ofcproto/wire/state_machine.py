"""The interface between the protocol's state machines and the driver that gives them sockets."""

from typing import Any, Protocol

from ofcproto.wire.trains import Train

Endpoint = tuple[int, tuple[Any, ...]]
"""The number of a local socket, and a remote socket address."""


class StateMachine(Protocol):
    """Protocol logic without I/O.

    `now` never goes back. After calling a method, the caller sends and empties `outbox`.
    """

    outbox: list[tuple[Endpoint, Train]]

    @property
    def deadline_s(self) -> float:
        """When `poll` next has work; infinite if never."""

    def receive(self, train: Train, sender: Endpoint, now: float) -> None:
        """Take one train from `trains.split`."""

    def poll(self, now: float) -> None: ...
