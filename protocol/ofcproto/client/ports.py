"""Holds ports at the local daemon: any number of them on one socket, for the cost of one.

Any request renews all of a client's ports, and each welcome says how many it holds. So a port is
asked for only when it is new, or when that count shows that the daemon has lost some. A released
daemon gives no count, and there a socket holds one port.
"""

import math
from collections import deque
from collections.abc import Callable

from ofcproto.client.registration import REFUSED_S, RETRY_S, Client
from ofcproto.errors import InputError, OfcError, RunError
from ofcproto.names import printable
from ofcproto.wire.messages import Bye, Check, Listen, Message, Refusal, Welcome
from ofcproto.wire.state_machine import Endpoint

# Requests that are sent at once. Many more would overflow the daemon's socket.
_BATCH = 32

Port = int | str


class SharingError(RunError):
    """The daemon is too old to let one socket hold several ports."""


def _raise_refusal(port: Port, answer: Welcome | OfcError) -> None:
    if isinstance(answer, OfcError):
        raise answer


class PortHolder(Client):
    """A client that listens. `request` is for its oldest port, and is the one that it repeats."""

    request: Listen

    def __init__(self, daemon: Endpoint, request: Listen, timeout_s: float, now: float) -> None:
        super().__init__(daemon, request, timeout_s, now)
        self.ports = {request.port: request}
        self.on_answer: Callable[[Port, Welcome | OfcError], None] = _raise_refusal
        """Is told when a port is granted, or refused for good. It must then release the port."""
        self.can_share: bool | None = None
        """None until the daemon has answered."""
        self._ungranted = {request.port: math.inf}
        """Each with the time of its first refusal."""
        self._to_ask: deque[Port] = deque()
        self._released: deque[Port] = deque()
        """Kept until the daemon's count shows that it has heard."""
        self._ask_s = -math.inf

    def hold(self, request: Listen) -> None:
        self.ports[request.port], self._ungranted[request.port] = request, math.inf

    def release(self, port: Port) -> None:
        del self.ports[port]
        self._ungranted.pop(port, None)
        self._released.append(port)
        self._send(Bye(port).encode())
        if not self.ports:
            self._refresh_s = math.inf
        elif port == self.request.port:
            self.request = next(iter(self.ports.values()))

    def leave(self) -> None:
        for port in reversed(list(self.ports)):
            self.release(port)

    @property
    def deadline_s(self) -> float:
        return min(self._refresh_s, self._ask_s if self.can_share and self._ungranted else math.inf)

    def poll(self, now: float) -> None:
        super().poll(now)
        if self.can_share and self._ungranted and now >= self._ask_s:
            self._ask_s, self._to_ask = now + RETRY_S, self._to_ask or deque(self._ungranted)
            self._ask(_BATCH)

    def _ask(self, count: int) -> None:
        while count and self._to_ask:
            if (port := self._to_ask.popleft()) in self._ungranted:
                self._send_request(port)
                count -= 1

    def _send_request(self, port: Port) -> None:
        request = self.request if port == self.request.port else self.ports.get(port)
        self._send((request if request and self.ports else Bye(port)).encode())

    def _message(self, message: Message, now: float) -> None:
        if isinstance(message, Check):
            self._send_request(message.port or self.request.port)
        elif isinstance(message, Welcome | Refusal) and self.ports:
            self.can_share, port = message.port is not None, message.port or self.request.port
            if not self.can_share:
                for other in [each for each in self.ports if each != port]:
                    self.on_answer(other, SharingError("the daemon has become an older version."))
            if isinstance(message, Welcome):
                self._on_welcome(port, message, now)
            elif port in self.ports:
                self._on_refusal(port, message, now)
            self._ask(1)
        else:
            super()._message(message, now)

    def _on_welcome(self, port: Port, welcome: Welcome, now: float) -> None:
        super()._message(welcome, now)
        if self.request.allow:  # the names are checked once, as a node may leave the network later
            self.request = Listen(port, self.request.payload_kind)
        if self._ungranted.pop(port, None) is not None:
            self.on_answer(port, welcome)
        granted = len(self.ports) - len(self._ungranted)
        if self.can_share and welcome.held < granted:
            self._ungranted = dict.fromkeys(self.ports, math.inf) | self._ungranted
        elif welcome.held <= granted:
            self._released.clear()
        elif not self._ungranted:
            for _ in range(min(_BATCH, len(self._released))):
                if self._released[0] not in self.ports:
                    self._send(Bye(self._released[0]).encode())
                self._released.rotate(-1)

    def _on_refusal(self, port: Port, refusal: Refusal, now: float) -> None:
        self._unanswered_s = 0.0
        self._ungranted[port] = first_s = min(self._ungranted.get(port, now), now)
        if refusal.code == "bad_request":
            self.on_answer(port, InputError(printable(refusal.text)))
        elif now - first_s >= REFUSED_S:
            self.on_answer(port, RunError(printable(refusal.text)))
