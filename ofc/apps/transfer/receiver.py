"""The receiver's half of the file protocol, for one transfer. It runs on a thread."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ofc.apps.transfer import messages
from ofc.apps.transfer.content import Block
from ofc.apps.transfer.progress import TransferProgress, show_path
from ofc.apps.transfer.store import EntryError, Inspection, Store, StoreSession
from ofc.apps.transfer.stream import PROTOCOL_ERROR, MessageStream, expect
from ofc.client.errors import ResetError
from ofcproto.errors import RunError

_FEATURES = (messages.HOLES, messages.LINKS, messages.ATTRIBUTES, messages.QUEUE)
# A whole file waits at most this long for others to share its flush.
_COMMIT_S = 0.2
# After a short read the thread sleeps, because waking for each packet costs more than writing it.
_GATHER_S = 0.005
_GATHER_BYTES = 512 * 1024
_MAX_ERRORS_NAMED = 10


class Receiver:
    """Answers one sender, and hands what it sends to a store."""

    _session: StoreSession

    def __init__(
        self,
        stream: MessageStream,
        progress: TransferProgress,
        on_stored: Callable[[list[str]], None],
        on_busy: Callable[[], None],
    ) -> None:
        self.writing: messages.EntryPath | None = None
        """The path of the file that is arriving, or that arrived last."""
        self._stream = stream
        self._progress = progress
        self._on_stored = on_stored
        self._on_busy = on_busy
        self._offered: dict[int, Inspection] = {}
        """The entries of the current offer that the sender has not yet begun or kept."""
        self._queued: deque[list[Inspection]] = deque()
        self._errors: list[str] = []
        self._end: messages.End | messages.Drop | None = None

    def run(self, store: Store) -> None:
        """Return after the confirmation, or raise RunError with the text for the sender."""
        hello = expect(self._stream.receive(), messages.Hello)
        if hello.version != messages.VERSION:
            raise RunError(PROTOCOL_ERROR)
        self._progress.files, self._progress.size = hello.files, hello.size
        with _disk_errors("cannot store files"), store.session() as self._session:
            try:
                finish = self._serve_until_finish()
            except (RunError, OSError):
                with suppress(RunError):  # the first error is the one to report
                    self._commit()
                raise
            self._commit()
            self._session.finish()
        if errors := self._errors:
            rest = len(errors) - _MAX_ERRORS_NAMED
            more = [f"{rest} more files were not stored."] if rest > 0 else []
            raise RunError(" ".join(errors[:_MAX_ERRORS_NAMED] + more))
        self._progress.failed = max(self._progress.failed, finish.failed)
        self._stream.send(messages.Confirm())

    def _serve_until_finish(self) -> messages.Finish:
        while not isinstance(message := self._stream.receive(), messages.Finish):
            if isinstance(message, messages.Offer):
                self._answer(message)
            elif isinstance(message, messages.Next) and self._queued:
                self._make_current(self._queued.popleft())
            elif isinstance(message, messages.Keep):
                self._keep(message)
            else:
                self._receive_file(expect(message, messages.Begin))
        return message

    def _answer(self, offer: messages.Offer) -> None:
        if len(self._queued) >= messages.MAX_QUEUED_OFFERS:
            raise RunError(PROTOCOL_ERROR)
        self._commit()  # hashing what is already here can take long
        inspections = [self._session.inspect(entry) for entry in offer.entries]
        (self._queued.append if offer.queued else self._make_current)(inspections)
        self._stream.send(messages.Holdings([each.holding for each in inspections], _FEATURES))
        links = [each.entry for each in inspections if each.entry.link and not each.holding.refusal]
        self._on_stored([show_path(link.path) for link in links])

    def _make_current(self, inspections: list[Inspection]) -> None:
        self._progress.existing_bytes += sum(old.entry.size or 0 for old in self._offered.values())
        self._offered = dict(enumerate(inspections))

    def _commit(self) -> None:
        self._stream.cancel_alarm()
        outcomes = self._session.commit()
        self._on_stored([show_path(each.path) for each in outcomes if not each.error])
        self._session.check_destination()
        for outcome in outcomes:
            if outcome.error:
                with self._storing(show_path(outcome.path)):
                    raise outcome.error

    def _wait_for_lock(self) -> None:
        self._commit()  # the other transfer may in turn be waiting for one of these parts
        self._on_busy()

    def _take_offered(self, index: int) -> Inspection:
        found = self._offered.pop(index, None)
        if not found or found.entry.directory or found.entry.link:
            raise RunError(PROTOCOL_ERROR)
        self._progress.name = show_path(found.entry.path)
        return found

    @contextmanager
    def _storing(self, name: str) -> Iterator[None]:
        """An error of one file is reported at the end. An error of the disk ends the transfer."""
        with _disk_errors(f"cannot write {name}"):
            try:
                yield
            except EntryError as error:
                self._errors.append(f"cannot store {name}: {error}.")

    def _keep(self, keep: messages.Keep) -> None:
        found = self._take_offered(keep.index)
        if not found.holding.whole_hash:
            raise RunError(PROTOCOL_ERROR)
        self._progress.existing_bytes += found.entry.size or 0
        with self._storing(self._progress.name):
            self._session.keep(found)

    def _receive_file(self, begin: messages.Begin) -> None:
        found = self._take_offered(begin.index)
        if found.holding.refusal or begin.offset not in (0, found.holding.part_size):
            raise RunError(PROTOCOL_ERROR)
        self.writing = found.entry.path
        self._progress.existing_bytes += begin.offset
        blocks = self._read_blocks()
        with (
            self._storing(self._progress.name),
            self._session.open(found, begin.offset, self._wait_for_lock) as writer,
        ):
            for block in blocks:
                writer.write(block)
            if isinstance(self._end, messages.End):
                writer.end(self._end)
        for _ in blocks:  # what is left of a file that could not be stored
            pass
        if self._session.must_commit:
            self._commit()
        else:
            self._stream.set_alarm(_COMMIT_S, self._commit)

    def _read_blocks(self) -> Iterator[Block]:
        """Yield one file's content, and leave the message that ends it in `_end`."""
        while not isinstance(message := self._stream.receive(), messages.End | messages.Drop):
            if isinstance(message, messages.Hole):
                self._progress.hole_bytes += message.size
                yield message.size
                continue
            size = expect(message, messages.Chunk).size
            while size:
                yield (data := self._stream.receive_bytes(size))
                self._progress.sent_bytes += len(data)
                size -= len(data)
                if len(data) < _GATHER_BYTES and self._stream.unread_bytes < min(
                    size, _GATHER_BYTES
                ):
                    time.sleep(_GATHER_S)
        self._progress.failed += isinstance(message, messages.Drop)
        self._end = message


@contextmanager
def _disk_errors(what: str) -> Iterator[None]:
    try:
        yield
    except ResetError:  # an OSError too, but of the stream
        raise
    except OSError as error:
        raise RunError(f"{what}: {error.strerror}.") from None
