"""Runs exchanges of direct requests on sockets of their own. It blocks."""

import selectors
import socket
import time
from collections.abc import Iterable
from contextlib import closing, suppress

from ofcd.runtime.resolver import Resolved, resolve
from ofcproto.errors import PacketError
from ofcproto.membership.direct import REQUEST_BYTES
from ofcproto.membership.direct_client import Exchange
from ofcproto.names import Address


class Asker:
    """A socket for each IP version that this host has, on ports that the kernel picks."""

    def __init__(self) -> None:
        self._sockets: dict[socket.AddressFamily, socket.socket] = {}
        self.change_ports()

    def change_ports(self) -> None:
        """The new ports are bound before the old ones are freed, so they differ."""
        sockets = {}
        for family in (socket.AF_INET, socket.AF_INET6):
            with suppress(OSError):
                sockets[family] = _bound_socket(family)
        self.close()
        self._sockets = sockets

    def addresses(self) -> list[Address]:
        return [Address(*sock.getsockname()[:2]) for sock in self._sockets.values()]

    def close(self) -> None:
        while self._sockets:
            self._sockets.popitem()[1].close()

    def ask(self, exchange: Exchange, address: Address, patience_s: float, max_s: float) -> None:
        """Return when the exchange is done, after `patience_s` of silence, or after `max_s`.

        A name may have several addresses. Each is asked, until one answers.
        """
        sockets = dict(self._sockets)
        asked = [target for target in resolve(address) if target.family in sockets]
        start_s = time.monotonic()
        while not exchange.is_done:
            now = time.monotonic()
            end_s = min(max(start_s, exchange.heard_s) + patience_s, start_s + max_s)
            if now >= end_s:
                return
            if now >= exchange.deadline_s:
                exchange.poll(now)
            while exchange.outbox:
                packet = exchange.outbox.pop(0)
                for family, to in asked:
                    with suppress(OSError):  # no route yet, which silence will report
                        sockets[family].sendto(packet, to)
            wait_s = max(0.0, min(exchange.deadline_s, end_s) - now)
            for sock in _readable(sockets.values(), wait_s):
                with suppress(OSError, PacketError):
                    reply, sender = sock.recvfrom(REQUEST_BYTES)
                    exchange.receive(reply, time.monotonic())
                    asked = [target for target in asked if target.address == sender] or asked


def ask(exchange: Exchange, address: Address, patience_s: float, max_s: float) -> None:
    """Run one exchange, from new ports."""
    with closing(Asker()) as asker:
        asker.ask(exchange, address, patience_s, max_s)


def _bound_socket(family: socket.AddressFamily) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.bind(Resolved.wildcard(family, 0).address)
    except OSError:
        sock.close()
        raise
    return sock


def _readable(sockets: Iterable[socket.socket], wait_s: float) -> list[socket.socket]:
    # A busy daemon's descriptors can be too high for select().
    with selectors.PollSelector() as selector:
        for sock in sockets:
            selector.register(sock, selectors.EVENT_READ, sock)
        return [key.data for key, _ in selector.select(wait_s)]
