"""The sending side. An entry that cannot be sent is reported, and the others still go."""

import asyncio
import itertools
import logging
import os
import queue
import select
import stat
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

from ofc.apps.transfer import messages
from ofc.apps.transfer.content import (
    CHUNK_BYTES,
    Block,
    Hash,
    Signature,
    as_bytes,
    hash_file,
    read_blocks,
    signature,
)
from ofc.apps.transfer.messages import FileMessage, Holding
from ofc.apps.transfer.progress import TransferProgress, show_path
from ofc.apps.transfer.store import EntryError
from ofc.apps.transfer.stream import PROTOCOL_ERROR, MessageStream, expect
from ofc.apps.transfer.tree import Item, walk
from ofc.client.connector import STOPPED, dial
from ofc.client.errors import ResetError
from ofc.client.options import Call
from ofcd.runtime.threads import in_thread
from ofcproto.errors import RunError, quote
from ofcproto.names import printable

log = logging.getLogger(__name__)

_CHANGED = "it changed while it was being read. Send it again when nothing writes it"
# What the user is told when the receiver lacks a feature that this transfer needed.
_WITHOUT = {
    messages.LINKS: "takes no links",
    messages.HOLES: "stores holes as zeros",
    messages.ATTRIBUTES: "sets no mode or time on directories, nor on files that it already has",
}


async def send(
    call: Call, roots: Sequence[Item], on_start: Callable[[TransferProgress], None]
) -> TransferProgress:
    """Return once the receiver has confirmed all that was sent."""
    connection = await dial(call, "files")
    connection.open(stream := MessageStream(), last=True)
    progress = TransferProgress(connection.flow.peer)
    progress.unacknowledged_bytes = lambda: stream.transport.unacknowledged
    on_start(progress)
    sender = Sender(stream, progress)
    sending, listening = in_thread(lambda: sender.run(roots)), in_thread(sender.read_replies)
    reason = STOPPED
    try:
        await asyncio.gather(listening, sending)
        await stream.close()
    except RunError as error:
        reason = str(error)
        raise
    finally:
        sending.cancel()
        listening.cancel()
        sender.stop()
        connection.close(reason)
        await connection.closed.wait()
    progress.resent_share = connection.channel.lost_packets / connection.channel.sent_packets
    return progress


class Sender:
    """The sender's half of the file protocol. `run` and `read_replies` each take a thread."""

    def __init__(self, stream: MessageStream, progress: TransferProgress) -> None:
        self._replies: queue.SimpleQueue[FileMessage | None] = queue.SimpleQueue()
        self._stream = stream
        self._progress = progress
        self._features: tuple[str, ...] = ()
        self._missed_features: set[str] = set()

    def read_replies(self) -> None:
        """Read until the confirmation. A failure can come even while `run` waits for its input."""
        message = None
        while not isinstance(message, messages.Confirm):
            message = self._stream.receive()
            if isinstance(message, messages.Failure):
                raise RunError(f"node {quote(self._progress.peer)}: {printable(message.text)}")
            if self._replies.qsize() >= messages.MAX_QUEUED_OFFERS:
                raise RunError(PROTOCOL_ERROR)
            self._replies.put(message)

    def stop(self) -> None:
        """End `run` if it is waiting for a reply."""
        self._replies.put(None)

    def _reply(self) -> FileMessage:
        self._stream.flush()
        if (reply := self._replies.get()) is None:
            raise ResetError(STOPPED)
        return reply

    def _can_use(self, feature: str) -> bool:
        if feature not in self._features:
            self._missed_features.add(feature)
        return feature in self._features

    def run(self, roots: Sequence[Item]) -> None:
        self._say_hello(roots)
        # Links go last. By then the receiver's features are known, and the directories exist
        # that it needs to check where a link leads.
        links: list[Item] = []
        self._offer(self._all_but_links(roots, links))
        if links and not self._can_use(messages.LINKS):
            for link in links:
                self._left_out(link.source or b"", "a link")
        else:
            self._offer(iter(links))
        self._stream.queue(messages.Finish(self._progress.failed))
        expect(self._reply(), messages.Confirm)
        if missed := [text for name, text in _WITHOUT.items() if name in self._missed_features]:
            peer = quote(self._progress.peer)
            log.warning("node %s has an older ofc receive, which %s.", peer, "; ".join(missed))

    def _say_hello(self, roots: Sequence[Item]) -> None:
        files = size = 0
        for entry, _ in walk(roots, lambda *_: None, lambda *_: None):
            files += not (entry.directory or entry.link)
            size += entry.size or 0
        self._progress.size = None if any(root.entry.size is None for root in roots) else size
        self._stream.queue(messages.Hello(messages.VERSION, files, self._progress.size))

    def _all_but_links(self, roots: Sequence[Item], links: list[Item]) -> Iterator[Item]:
        for item in walk(roots, self._left_out, self._failed):
            if item.entry.link:
                links.append(item)
            else:
                yield item

    def _offer(self, items: Iterator[Item]) -> None:
        """Keep offers ahead of the data, so that their round trips overlap."""
        offers: deque[tuple[list[Item], bool]] = deque()
        while True:
            while self._should_offer(len(offers)) and (
                offered := list(itertools.islice(items, messages.MAX_ENTRIES))
            ):
                queued = messages.QUEUE in self._features
                self._stream.send(messages.Offer([item.entry for item in offered], queued))
                offers.append((offered, queued))
            if not offers:
                return
            self._send_offered(*offers.popleft())

    def _should_offer(self, outstanding: int) -> bool:
        """Stay one offer ahead, and go further for as long as there is no answer to act on."""
        if messages.QUEUE not in self._features:
            return outstanding == 0
        max_offers = messages.MAX_QUEUED_OFFERS if self._replies.empty() else 2
        return outstanding < max_offers

    def _send_offered(self, items: list[Item], queued: bool) -> None:
        reply = expect(self._reply(), messages.Holdings)
        if len(reply.holdings) != len(items):
            raise RunError(PROTOCOL_ERROR)
        self._features = reply.features
        if queued:
            self._stream.queue(messages.Next())
        for index, (item, holding) in enumerate(zip(items, reply.holdings, strict=True)):
            try:
                self._send_item(index, item, holding)
            except EntryError as error:
                self._failed(item.source or b"standard input", str(error))

    def _left_out(self, source: bytes, what: str) -> None:
        self._progress.left_out += 1
        log.warning("skipped %s, which is %s.", show_path(source), what)

    def _failed(self, source: bytes, why: str) -> None:
        self._progress.failed += 1
        log.warning("did not send %s: %s.", show_path(source), why.rstrip("."))

    def _send_item(self, index: int, item: Item, holding: Holding) -> None:
        entry = item.entry
        self._progress.name = show_path(entry.path)
        if holding.refusal and not holding.whole_hash:
            raise EntryError(printable(holding.refusal))
        if entry.directory:
            self._can_use(messages.ATTRIBUTES)
        elif entry.link:
            self._progress.links += 1
        else:
            self._open_and_send(index, item, holding)
            self._progress.files += 1

    def _open_and_send(self, index: int, item: Item, holding: Holding) -> None:
        entry, source = item
        if entry.size is None or entry.size > CHUNK_BYTES:
            self._stream.flush()  # opening or hashing this one can take long
        # A file that has since been replaced by a pipe must not block, nor a link be followed.
        flags = os.O_NONBLOCK * (entry.size is not None) | os.O_NOFOLLOW * (len(entry.path) > 1)
        try:
            file = os.dup(0) if source is None else os.open(source, os.O_RDONLY | flags)
            try:
                if entry.size is None:
                    self._send_content(
                        messages.Begin(index, 0), Hash(), self._read_pipe(file), None
                    )
                else:
                    self._send_file(index, file, holding)
            finally:
                os.close(file)
        except ResetError:
            raise
        except OSError as error:
            raise EntryError(error.strerror) from None

    def _send_file(self, index: int, file: int, holding: Holding) -> None:
        before, status = signature(file), os.fstat(file)
        if not stat.S_ISREG(status.st_mode):
            raise EntryError("it is no longer a regular file")
        if holding.whole_hash and hash_file(file).digest() == holding.whole_hash:
            _check_content(file, before, holding.whole_hash)
            if self._can_use(messages.ATTRIBUTES):
                self._stream.queue(messages.Keep(index))
            self._progress.existing_bytes += status.st_size
            return
        if holding.refusal:
            raise EntryError(printable(holding.refusal))
        offset = holding.part_size
        digest = hash_file(file, offset) if offset else Hash()
        if offset and digest.digest() == holding.part_hash:
            log.info("resuming %s from byte %d", self._progress.name, offset)
            self._progress.existing_bytes += offset
        else:
            offset, digest = 0, Hash()
        blocks = _read_file(file, offset, before, digest)
        self._send_content(messages.Begin(index, offset), digest, blocks, status.st_mtime_ns)

    def _send_content(
        self, begin: messages.Begin, digest: Hash, blocks: Iterable[Block], modified_ns: int | None
    ) -> None:
        """`digest` already covers the bytes before `begin.offset`."""
        self._stream.queue(begin)
        try:
            for block in blocks:
                digest.update(data := as_bytes(block))
                if isinstance(block, int) and self._can_use(messages.HOLES):
                    self._progress.hole_bytes += block
                    self._stream.queue(messages.Hole(block))
                else:
                    self._progress.sent_bytes += len(data)
                    self._stream.queue(messages.Chunk(len(data)), data)
        except (OSError, EntryError):
            self._stream.queue(messages.Drop())
            raise
        self._stream.queue(messages.End(digest.digest(), modified_ns))

    def _read_pipe(self, file: int) -> Iterator[bytes]:
        while True:
            self._stream.flush()  # the read can block for ever
            try:
                if not (data := os.read(file, CHUNK_BYTES)):
                    return
            except BlockingIOError:
                select.select([file], [], [])
            else:
                yield data


def _read_file(file: int, offset: int, before: Signature, digest: Hash) -> Iterator[Block]:
    """The caller adds each block to `digest`."""
    for block in read_blocks(file, offset):
        _check_unwritten(file, before)
        yield block
    _check_content(file, before, digest.digest())


def _check_unwritten(file: int, before: Signature) -> None:
    now = signature(file)
    if (now.size, now.modified_ns) != (before.size, before.modified_ns):
        raise EntryError(_CHANGED)


def _check_content(file: int, before: Signature, read_hash: bytes) -> None:
    """A new link, name, mode or owner moves only the change time. So does a writer that puts the
    modification time back, and only a second reading tells the two apart.
    """
    if signature(file) != before:
        _check_unwritten(file, before)
        if hash_file(file).digest() != read_hash:
            raise EntryError(_CHANGED)
