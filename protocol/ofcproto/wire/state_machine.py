"""The shape of every state machine that is given a socket."""

from typing import Any, Protocol

from ofcproto.wire.trains import Train

Endpoint = tuple[int, tuple[Any, ...]]
"""The number of a local socket, and a remote socket address."""


class StateMachine(Protocol):
    """`now` never goes back. Whoever calls a method sends and empties `outbox` afterwards."""

    outbox: list[tuple[Endpoint, Train]]

    @property
    def deadline_s(self) -> float:
        """When `poll` next has work; infinite if never."""

    def receive(self, run: Train, sender: Endpoint, now: float) -> None:
        """Take one run from `trains.split`."""

    def poll(self, now: float) -> None: ...
