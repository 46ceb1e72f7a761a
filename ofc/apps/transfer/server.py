"""Listens for senders, and runs any number of transfers at once."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

from ofc.apps.transfer import messages
from ofc.apps.transfer.content import CHUNK_BYTES
from ofc.apps.transfer.progress import TransferProgress
from ofc.apps.transfer.receiver import Receiver
from ofc.apps.transfer.store import Store
from ofc.apps.transfer.stream import MessageStream
from ofc.client.background import spawn
from ofc.client.connection import Connection
from ofc.client.errors import ResetError
from ofc.client.options import Access
from ofc.client.server import listen
from ofcd.runtime.threads import in_thread
from ofcproto.channel.stream import Stream
from ofcproto.client.registration import SILENCE_WARNING_S
from ofcproto.errors import RunError, quote
from ofcproto.names import describe_port

log = logging.getLogger(__name__)

# How long a sender gets to read why its transfer failed.
_LINGER_S = 10.0


class TransferDisplay(Protocol):
    """Shows transfers to the user. It is called on the event loop."""

    def started(self, progress: TransferProgress) -> None: ...

    def stored(self, names: list[str]) -> None: ...

    def ended(self, progress: TransferProgress) -> None: ...


class FileServer:
    """The event loop's side of `ofc receive`."""

    def __init__(self, store: Store, once: bool, display: TransferDisplay) -> None:
        self._transfers: dict[Receiver, Connection] = {}
        self._store = store
        self._once = once
        self._display = display
        self._first: Receiver | None = None
        """The transfer whose outcome is the exit status, with `once`."""
        self._failure: str | None = None
        self._idle = asyncio.Event()
        self._loop = asyncio.get_running_loop()

    async def serve(self, access: Access, port: int | str) -> None:
        """Run for ever, or with `once` until a transfer has ended and no other runs."""
        async with await listen(access, port, "files", self._accept) as server:
            log.info("listening for files on %s", describe_port(port, server.node))
            closing = spawn(self._close_when_idle(server.close))
            try:
                await server.wait_closed()
            finally:
                closing.cancel()
        if self._failure:
            raise RunError(self._failure)

    async def _close_when_idle(self, close: Callable[[], None]) -> None:
        await self._idle.wait()
        close()

    def _accept(self, connection: Connection) -> None:
        ends = connection.ends

        def accept(stream: Stream) -> None:
            log.info("a transfer from node %s to %s", quote(ends.peer), ends.server)
            connection.attach(stream, message_stream := MessageStream())
            spawn(self._receive(connection, message_stream))

        connection.accept_streams(accept)

    def _end_silent_writers(self, waiting: Receiver) -> None:
        """End transfers of the same file whose senders seem dead, so that this one can resume."""
        for other, connection in self._transfers.items():
            if other.writing == waiting.writing and connection.silent_s > SILENCE_WARNING_S:
                self._first = waiting if other is self._first else self._first
                connection.close("another sender has taken over the file.")

    async def _receive(self, connection: Connection, stream: MessageStream) -> None:
        progress, on_loop = TransferProgress(connection.flow.peer), self._loop.call_soon_threadsafe

        def on_stored(names: list[str]) -> None:
            if names:
                on_loop(self._display.stored, names)

        def on_busy() -> None:
            on_loop(self._end_silent_writers, receiver)

        def fail(why: str) -> None:
            text = f"the transfer from node {quote(progress.peer)} failed: {why}"
            if self._once and receiver is self._first:
                self._failure = text
            else:
                log.warning("%s", text)

        receiver = Receiver(stream, progress, on_stored, on_busy)
        self._transfers[receiver] = connection
        self._first = self._first or receiver
        self._display.started(progress)
        try:
            await in_thread(partial(receiver.run, self._store))
            if progress.failed:
                fail(f"the sender could not send {progress.failed} of its files.")
        except RunError as error:
            fail(str(error))
            reporting = in_thread(partial(_report_failure, stream, str(error)))
            await asyncio.wait([reporting], timeout=_LINGER_S)
        except Exception as error:
            fail(f"an unexpected error: {error!r}")
            stream.transport.abort("the receiver failed.")
        await stream.close()
        self._display.ended(progress)
        del self._transfers[receiver]
        if self._once and not self._transfers:
            self._idle.set()


def _report_failure(stream: MessageStream, why: str) -> None:
    """Send the reason, and read on: closing now would reset the stream before it is read."""
    with suppress(ResetError):
        stream.send(messages.Failure(why))
        while True:
            stream.receive_bytes(CHUNK_BYTES)
