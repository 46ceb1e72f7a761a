"""How `ofc set` reaches the process that owns a flow.

A process listens on one abstract Unix socket for all the flows of an event loop, and names it in
each flow's registration. The kernel says which user connects, and only the process's own user and
root are obeyed. The daemon could not check that: its systemd unit hides other users from it.
"""

import asyncio
import logging
import os
import secrets
import socket
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial

import msgspec

from ofc.client.background import spawn
from ofcd.runtime import linux
from ofcproto.errors import InputError, RunError, escape
from ofcproto.wire.messages import FlowChange

log = logging.getLogger(__name__)

Handler = Callable[[FlowChange], None]
"""Applies a change to one flow, or raises InputError."""

_TIMEOUT_S = 5.0
_MAX_BYTES = 4096
# After a failed accept, as when the process is out of descriptors.
_RETRY_S = 0.5


class _Request(msgspec.Struct):
    circuit: int
    change: FlowChange


class _Answer(msgspec.Struct):
    code: str = "done"
    """Otherwise `denied`, `gone` or `bad_request`."""
    text: str = ""


def _address(name: str) -> str:
    return linux.abstract_address(f"ofc/flows/{name}")


class _Listener:
    """Takes changes for the flows of one event loop."""

    def __init__(self) -> None:
        self.name = ""
        """Of its socket. Empty where there can be none."""
        self.handlers: dict[int, Handler] = {}
        """By each flow's first circuit."""
        self.others: Callable[[int, FlowChange], None] | None = None
        """Takes the changes for any other circuit."""
        self.users = 0
        self._socket: socket.socket | None = None
        self._loop = asyncio.get_running_loop()
        if linux.IS_LINUX:
            try:
                self._listen(secrets.token_hex(8))
            except OSError as error:
                self.close()
                log.warning("ofc set will not reach this program: %s.", error.strerror)

    def _listen(self, name: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        self._socket.bind(_address(name))
        self._socket.listen()
        self.name = name
        self._watch()

    def _watch(self) -> None:
        if self._socket:
            self._loop.add_reader(self._socket, self._accept, self._socket)

    def close(self) -> None:
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._socket.close()
        self._socket = None

    def _accept(self, listener: socket.socket) -> None:
        try:
            peer, _ = listener.accept()
        except BlockingIOError:
            return
        except OSError:
            self._loop.remove_reader(listener)
            self._loop.call_later(_RETRY_S, self._watch)
            return
        peer.setblocking(False)
        if linux.peer_credentials(peer).uid in (0, os.geteuid()):
            spawn(self._serve(peer))
            return
        # Another user is answered without being read, so it can hold nothing open here.
        with closing(peer), suppress(OSError):
            text = "only root and the user who started the flow may change it."
            peer.send(msgspec.json.encode(_Answer("denied", text)))

    async def _serve(self, peer: socket.socket) -> None:
        with closing(peer), suppress(OSError, msgspec.DecodeError):
            async with asyncio.timeout(_TIMEOUT_S):
                peer.send(msgspec.json.encode(_Answer()))  # the user is permitted
                data = await self._loop.sock_recv(peer, _MAX_BYTES)
            peer.send(msgspec.json.encode(self._apply(msgspec.json.decode(data, type=_Request))))

    def _apply(self, request: _Request) -> _Answer:
        others = partial(self.others, request.circuit) if self.others else None
        if (handler := self.handlers.get(request.circuit, others)) is None:
            return _Answer("gone", "the flow has ended, or has not started yet.")
        try:
            handler(request.change)
        except InputError as error:
            return _Answer("bad_request", str(error))
        return _Answer()


class FlowHandle:
    """One flow's use of its loop's socket."""

    def __init__(self, listener: _Listener) -> None:
        self.name = listener.name
        """For the flow's registration."""
        self.circuit: int | None = None
        self._listener = listener

    def take_changes(self, circuit: int, handler: Handler) -> None:
        self.circuit = circuit
        self._listener.handlers[circuit] = handler

    def take_others(self, handler: Callable[[int, FlowChange], None]) -> None:
        """For the IP device, whose flows may be in another process."""
        self._listener.others = handler


_by_loop: dict[asyncio.AbstractEventLoop, _Listener] = {}


@contextmanager
def amendable() -> Iterator[FlowHandle]:
    """Keep the running loop's socket open while one flow lasts."""
    loop = asyncio.get_running_loop()
    if (listener := _by_loop.get(loop)) is None:
        listener = _by_loop[loop] = _Listener()
    listener.users += 1
    handle = FlowHandle(listener)
    try:
        yield handle
    finally:
        if handle.circuit is not None:
            listener.handlers.pop(handle.circuit, None)
        listener.users -= 1
        if not listener.users:
            del _by_loop[loop]
            listener.close()


def request_change(name: str, circuit: int, change: FlowChange) -> None:
    """Have the process behind the socket `name` apply a change, and wait until it has."""
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as sock:
            sock.settimeout(_TIMEOUT_S)
            sock.connect(_address(name))
            _await_answer(sock)
            sock.send(msgspec.json.encode(_Request(circuit, change)))
            _await_answer(sock)
    except (OSError, msgspec.DecodeError):
        raise RunError(
            "the flow's program does not answer. Has it ended, or is it stopped?"
        ) from None


def _await_answer(sock: socket.socket) -> None:
    answer = msgspec.json.decode(sock.recv(_MAX_BYTES), type=_Answer)
    if answer.code != "done":
        raise (InputError if answer.code == "bad_request" else RunError)(escape(answer.text))
