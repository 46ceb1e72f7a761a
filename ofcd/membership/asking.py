"""Runs one exchange of direct requests on a socket of its own. It blocks."""

import selectors
import socket
import time
from contextlib import suppress

from ofcd.runtime.resolver import Resolved, resolve
from ofcproto.errors import PacketError
from ofcproto.membership.direct import REQUEST_BYTES
from ofcproto.membership.direct_client import Exchange
from ofcproto.names import Address


def ask(exchange: Exchange, address: Address, patience_s: float, most_s: float) -> None:
    """Return when the exchange is done, after `patience_s` of silence, or after `most_s` in all.

    A name may have several addresses. Each is asked, until one answers.
    """
    sockets: dict[socket.socket, Resolved] = {}
    try:
        for target in resolve(address):
            with suppress(OSError):
                sockets[socket.socket(target.family, socket.SOCK_DGRAM)] = target
        start_s, asked = time.monotonic(), list(sockets)
        while not exchange.is_done:
            now = time.monotonic()
            end_s = min(max(start_s, exchange.heard_s) + patience_s, start_s + most_s)
            if now >= end_s:
                return
            if now >= exchange.deadline_s:
                exchange.poll(now)
            while exchange.outbox:
                packet = exchange.outbox.pop(0)
                for sock in asked:
                    with suppress(OSError):  # no route yet, which silence will report
                        sock.sendto(packet, socket.MSG_DONTWAIT, sockets[sock].address)
            wait_s = max(0.0, min(exchange.deadline_s, end_s) - now)
            for sock in _readable(asked, wait_s):
                with suppress(OSError, PacketError):
                    reply = sock.recv(REQUEST_BYTES, socket.MSG_DONTWAIT)
                    exchange.receive(reply, time.monotonic())
                    asked = [sock]
    finally:
        for sock in sockets:
            sock.close()


def _readable(sockets: list[socket.socket], wait_s: float) -> list[socket.socket]:
    # A busy daemon's descriptors can be too high for select().
    with selectors.PollSelector() as selector:
        for sock in sockets:
            selector.register(sock, selectors.EVENT_READ, sock)
        return [key.data for key, _ in selector.select(wait_s)]
