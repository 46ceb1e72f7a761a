"""The sending side. A file that cannot go is reported, and the rest still do."""

import asyncio
import itertools
import logging
import os
import queue
import select
import stat
from collections.abc import Callable, Sequence

from ofc.apps.transfer import messages
from ofc.apps.transfer.hashing import CHUNK_BYTES, Hash, hash_start, signature
from ofc.apps.transfer.messages import Holding, Message
from ofc.apps.transfer.tally import Tally, show
from ofc.apps.transfer.tree import Item, walk
from ofc.apps.transfer.wire import GARBLED, Wire, expect, in_thread
from ofc.client.connector import STOPPED, dial
from ofc.client.errors import ResetError
from ofc.client.options import Call
from ofcproto.errors import RunError, quote
from ofcproto.names import printable

log = logging.getLogger(__name__)


class _Unsent(Exception):
    """Why one file cannot go."""


async def send(call: Call, roots: Sequence[Item], on_start: Callable[[Tally], None]) -> Tally:
    """Return once the receiver has confirmed all that was sent."""
    connection = await dial(call, "files")
    connection.open(wire := Wire(), last=True)
    tally = Tally(connection.flow.peer, on_the_way=lambda: wire.transport.unacknowledged)
    on_start(tally)
    sender = _Sender(wire, tally)
    work, listening = in_thread(lambda: sender.run(roots)), in_thread(sender.listen)
    reason = STOPPED
    try:
        await asyncio.gather(listening, work)
        await wire.close()
    except RunError as error:
        reason = str(error)
        raise
    finally:
        work.cancel()
        listening.cancel()
        sender.replies.put(None)
        connection.close(reason)
        await connection.closed.wait()
    tally.resent_share = connection.channel.lost_packets / connection.channel.sent_packets
    return tally


class _Sender:
    def __init__(self, wire: Wire, tally: Tally) -> None:
        self.replies: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._wire = wire
        self._tally = tally

    def listen(self) -> None:
        """A failure may come at any time, even while the other thread waits on its input."""
        message = None
        while not isinstance(message, messages.Confirm):
            message = self._wire.receive()
            if isinstance(message, messages.Failure):
                raise RunError(f"node {quote(self._tally.peer)}: {printable(message.text)}")
            if not self.replies.empty():
                raise RunError(GARBLED)
            self.replies.put(message)

    def _ask(self, message: Message) -> Message:
        self._wire.send(message)
        if (reply := self.replies.get()) is None:
            raise ResetError(STOPPED)
        return reply

    def run(self, roots: Sequence[Item]) -> None:
        tally = self._tally
        self._count(roots)
        self._wire.send(messages.Hello(messages.VERSION, tally.files, tally.size))
        items = walk(roots, self._skipped, self._failed)
        while batch := list(itertools.islice(items, messages.BATCH)):
            reply = self._ask(messages.Offer([item.entry for item in batch]))
            holdings = expect(reply, messages.Holdings).holdings
            if len(holdings) != len(batch):
                raise RunError(GARBLED)
            for index, (item, holding) in enumerate(zip(batch, holdings, strict=True)):
                try:
                    self._send_item(index, item, holding)
                except _Unsent as unsent:
                    self._failed(item.source or b"standard input", str(unsent))
        expect(self._ask(messages.Finish(tally.failed)), messages.Confirm)

    def _count(self, roots: Sequence[Item]) -> None:
        size = 0
        for entry, _ in walk(roots, lambda *_: None, lambda *_: None):
            self._tally.files += not entry.directory
            size += entry.size or 0
        self._tally.size = None if any(root.entry.size is None for root in roots) else size

    def _skipped(self, source: bytes, what: str) -> None:
        log.warning("skipped %s, which is %s.", show(source), what)

    def _failed(self, source: bytes, why: str) -> None:
        self._tally.failed += 1
        log.warning("did not send %s: %s.", show(source), why.rstrip("."))

    def _send_item(self, index: int, item: Item, holding: Holding) -> None:
        entry, source = item
        self._tally.name = show(entry.path)
        if holding.refusal and not holding.whole_hash:
            raise _Unsent(printable(holding.refusal))
        if entry.directory:
            return
        # What was a file when it was listed must not block or lead elsewhere now.
        flags = os.O_NONBLOCK * (entry.size is not None) | os.O_NOFOLLOW * (len(entry.path) > 1)
        try:
            file = os.dup(0) if source is None else os.open(source, os.O_RDONLY | flags)
            try:
                if entry.size is None:
                    self._send_rest(index, file, None, Holding())
                else:
                    self._send_file(index, file, holding)
            finally:
                os.close(file)
        except ResetError:
            raise
        except OSError as error:
            raise _Unsent(error.strerror) from None

    def _send_file(self, index: int, file: int, holding: Holding) -> None:
        status, before = os.fstat(file), signature(file)
        if not stat.S_ISREG(status.st_mode):
            raise _Unsent("it is no longer a regular file")
        if holding.whole_hash and hash_start(file, status.st_size).digest() == holding.whole_hash:
            _check_unchanged(file, before)
            self._tally.spared_bytes += status.st_size
        elif holding.refusal:
            raise _Unsent(printable(holding.refusal))
        else:
            self._send_rest(index, file, before, holding)

    def _send_rest(
        self, index: int, file: int, before: tuple[int, ...] | None, holding: Holding
    ) -> None:
        """Send all that follows the receiver's part. A pipe has no `before`."""
        offset, digest = holding.part_size, hash_start(file, holding.part_size)
        if offset and digest.digest() == holding.part_hash:
            log.info("resuming %s from byte %d", self._tally.name, offset)
            self._tally.spared_bytes += os.lseek(file, offset, os.SEEK_SET)
        else:
            offset, digest = 0, Hash()
        self._wire.send(messages.Begin(index, offset))
        try:
            while data := _read(file):
                _check_unchanged(file, before)
                digest.update(data)
                self._tally.moved_bytes += len(data)
                self._wire.send(messages.Chunk(len(data)), data)
            _check_unchanged(file, before)
        except (OSError, _Unsent):
            self._wire.send(messages.Drop())
            raise
        modified_ns = os.fstat(file).st_mtime_ns if before else None
        self._wire.send(messages.End(digest.digest(), modified_ns))


def _read(file: int) -> bytes:
    while True:
        try:
            return os.read(file, CHUNK_BYTES)
        except BlockingIOError:
            select.select([file], [], [])


def _check_unchanged(file: int, before: tuple[int, ...] | None) -> None:
    if before and signature(file) != before:
        raise _Unsent("it changed while it was being read. Send it again when it is still")
