"""The receiving side: any number of transfers at once, each on a thread."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

from ofc.apps.transfer import messages
from ofc.apps.transfer.hashing import CHUNK_BYTES
from ofc.apps.transfer.store import Slot, Store, Writer
from ofc.apps.transfer.tally import Tally, show
from ofc.apps.transfer.wire import GARBLED, Wire, expect, in_thread
from ofc.client.background import spawn
from ofc.client.connection import Connection
from ofc.client.errors import ResetError
from ofc.client.options import Access
from ofc.client.server import listen
from ofcproto.channel.stream import Stream
from ofcproto.client.registration import WORRY_S
from ofcproto.errors import RunError, quote

log = logging.getLogger(__name__)

# Waking the thread for every packet would cost more than writing it.
_GATHER_S = 0.005
_GATHER_BYTES = 512 * 1024
# How long a sender gets to read why its transfer failed.
_LINGER_S = 10.0


class Watcher(Protocol):
    def started(self, tally: Tally) -> None: ...

    def stored(self, name: str) -> None: ...

    def ended(self, tally: Tally) -> None: ...


class _Transfer:
    """What the thread does."""

    def __init__(self, connection: Connection, wire: Wire, store: Store) -> None:
        self.connection = connection
        self.wire = wire
        self.tally = Tally(connection.flow.peer)
        self.writing: tuple[bytes, ...] | None = None
        self._store = store

    def run(self, on_stored: Callable[[str], None], on_busy: Callable[[], None]) -> None:
        wire, tally = self.wire, self.tally
        hello = expect(wire.receive(), messages.Hello)
        if hello.version != messages.VERSION:
            raise RunError(GARBLED)
        tally.files, tally.size = hello.files, hello.size
        slots: dict[int, Slot] = {}
        while not isinstance(message := wire.receive(), messages.Finish):
            if isinstance(message, messages.Offer):
                tally.spared_bytes += sum(slot.entry.size or 0 for slot in slots.values())
                slots = dict(enumerate(map(self._store.inspect, message.entries)))
                wire.send(messages.Holdings([slot.holding for slot in slots.values()]))
                continue
            begin = expect(message, messages.Begin)
            slot = slots.pop(begin.index, None)
            if not slot or slot.entry.directory or slot.holding.refusal:
                raise RunError(GARBLED)
            if begin.offset not in (0, slot.holding.part_size):
                raise RunError(GARBLED)
            if self._receive_file(slot, begin.offset, on_busy):
                on_stored(tally.name)
        tally.failed = max(tally.failed, message.failed)
        wire.send(messages.Confirm())

    def _receive_file(self, slot: Slot, offset: int, on_busy: Callable[[], None]) -> bool:
        self.writing, self.tally.name = slot.entry.path, show(slot.entry.path)
        self.tally.spared_bytes += offset
        try:
            with self._store.open(slot, offset, on_busy) as writer:
                while isinstance(message := self.wire.receive(), messages.Chunk):
                    self._copy(message.size, writer)
                if isinstance(message, messages.Drop):
                    self.tally.failed += 1
                    return False
                writer.commit(expect(message, messages.End))
        except ResetError:
            raise
        except OSError as error:
            raise RunError(f"cannot write {self.tally.name}: {error.strerror}.") from None
        return True

    def _copy(self, size: int, writer: Writer) -> None:
        while size:
            data = self.wire.receive_bytes(size)
            writer.write(data)
            self.tally.moved_bytes += len(data)
            size -= len(data)
            if size and len(data) < _GATHER_BYTES:
                time.sleep(_GATHER_S)


class Receiver:
    def __init__(self, store: Store, once: bool, watcher: Watcher) -> None:
        self._transfers: list[_Transfer] = []
        self._store = store
        self._once = once
        self._watcher = watcher
        self._awaited: _Transfer | None = None
        """The one whose outcome `once` reports."""
        self._failure: str | None = None
        self._idle = asyncio.Event()
        self._loop = asyncio.get_running_loop()

    async def serve(self, access: Access, port: int) -> None:
        """Run for ever, or with `once` until a transfer has ended and no other runs."""
        async with await listen(access, port, "files", self._accept) as server:
            log.info("listening for files on port %d of node %s", port, quote(server.node))
            closing = spawn(self._close_when_done(server.close))
            try:
                await server.wait_closed()
            finally:
                closing.cancel()
        if self._failure:
            raise RunError(self._failure)

    async def _close_when_done(self, close: Callable[[], None]) -> None:
        await self._idle.wait()
        close()

    def _accept(self, connection: Connection) -> None:
        def accept(stream: Stream) -> None:
            connection.attach(stream, wire := Wire())
            spawn(self._receive(_Transfer(connection, wire, self._store)))

        connection.on_stream = accept

    def _evict_for(self, newcomer: _Transfer) -> None:
        """A sender that was killed must not keep its successor from resuming."""
        for old in self._transfers:
            if old.writing == newcomer.writing and old.connection.silent_s > WORRY_S:
                self._awaited = newcomer if old is self._awaited else self._awaited
                old.connection.close("another sender has taken over the file.")

    async def _receive(self, transfer: _Transfer) -> None:
        wire, tally, later = transfer.wire, transfer.tally, self._loop.call_soon_threadsafe

        def on_stored(name: str) -> None:
            later(self._watcher.stored, name)

        def on_busy() -> None:
            later(self._evict_for, transfer)

        self._transfers.append(transfer)
        self._awaited = self._awaited or transfer
        self._watcher.started(tally)
        try:
            await in_thread(lambda: transfer.run(on_stored, on_busy))
            if tally.failed:
                self._fail(transfer, f"the sender could not send {tally.failed} of its files.")
        except RunError as error:
            self._fail(transfer, str(error))
            await asyncio.wait([in_thread(partial(_explain, wire, str(error)))], timeout=_LINGER_S)
        except Exception as error:
            self._fail(transfer, f"an unexpected error: {error!r}")
            wire.transport.abort("the receiver failed.")
        await wire.close()
        self._watcher.ended(tally)
        self._transfers.remove(transfer)
        if self._once and not self._transfers:
            self._idle.set()

    def _fail(self, transfer: _Transfer, why: str) -> None:
        text = f"the transfer from node {quote(transfer.tally.peer)} failed: {why}"
        if self._once and transfer is self._awaited:
            self._failure = text
        else:
            log.warning("%s", text)


def _explain(wire: Wire, why: str) -> None:
    """A close would fail the sender's stream before it has read why."""
    with suppress(ResetError):
        wire.send(messages.Failure(why))
        while True:
            wire.receive_bytes(CHUNK_BYTES)
