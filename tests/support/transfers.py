"""A file sender and a receiver in this process, joined without a network."""

import asyncio
from pathlib import Path

from ofc.apps.transfer import messages, tree
from ofc.apps.transfer.directory import Directory
from ofc.apps.transfer.progress import TransferProgress
from ofc.apps.transfer.receiver import Receiver
from ofc.apps.transfer.sender import Sender
from ofc.apps.transfer.stream import MessageStream
from ofcd.runtime.threads import in_thread
from ofcproto.errors import RunError
from tests.support.processes import PATIENCE_S


class Transport:
    """Hands what is written to the other end at once, and keeps a copy."""

    def __init__(self, other=None):
        self.written = bytearray()
        self._other = other

    def write(self, data):
        self.written += data
        if self._other and data:
            self._other.data_received(data)

    def pause_reading(self):
        pass

    resume_reading = pause_reading


def _receive(stream, store, on_busy=lambda: None):
    try:
        Receiver(stream, TransferProgress("a"), lambda names: None, on_busy).run(store)
    except RunError as error:
        stream.send(messages.Failure(str(error)))


def send(inbox, *paths, overwrite=False, rename=None, on_busy=lambda: None):
    """Return the sender's counts, with the bytes that it wrote as `written`."""
    roots = tree.find_roots(list(map(str, paths)), rename)
    store = Directory(str(inbox), overwrite) if isinstance(inbox, Path) else inbox
    progress = TransferProgress("b")

    async def run():
        near, far = MessageStream(), MessageStream()
        near.transport, far.transport = Transport(far), Transport(near)
        sender = Sender(near, progress)
        receiving = in_thread(lambda: _receive(far, store, on_busy))
        sending = in_thread(lambda: sender.run(roots))
        try:
            async with asyncio.timeout(PATIENCE_S):
                await asyncio.gather(in_thread(sender.read_replies), sending, receiving)
        finally:
            sender.stop()
            far.connection_lost(None)
            await asyncio.wait([sending, receiving], timeout=PATIENCE_S)
        progress.written = bytes(near.transport.written)

    asyncio.run(run())
    return progress


def replay(inbox, sent, overwrite=False):
    """Give a receiver the bytes of a sender that then stops, and return the receiver's bytes."""

    async def run():
        stream = MessageStream()
        stream.transport = Transport()
        stream.data_received(sent)
        stream.eof_received()
        await in_thread(lambda: _receive(stream, Directory(str(inbox), overwrite)))
        return bytes(stream.transport.written)

    return asyncio.run(run())


def write_files(top, files):
    for name, data in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(data)
    return top


def read_files(top):
    paths = (path for path in top.rglob("*") if path.is_file() and not path.is_symlink())
    return {str(path.relative_to(top)): path.read_bytes() for path in paths}
