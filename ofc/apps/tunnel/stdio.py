"""`ofc connect`: copies between one stream and the standard input and output.

They are read and written on threads, since a descriptor may be a file or a terminal, which the
event loop cannot watch or must not make non-blocking.
"""

import asyncio
import os
import select
import signal
import socket
import stat
import sys
from contextlib import suppress
from functools import partial

from ofc.client.connector import STOPPED
from ofc.client.errors import ResetError
from ofc.client.options import Call
from ofc.client.session import interruptible
from ofc.client.streams import StreamWriter, open_stream
from ofcd.runtime.process import Process
from ofcd.runtime.threads import in_thread
from ofcproto.errors import InputError, RunError

_STDIN, _STDOUT = 0, 1
_CHUNK_BYTES = 256 * 1024
# How long a command that is stopping waits for the other side to hear of it.
_FAREWELL_S = 1.0


class StandardStreams:
    """Takes standard output over, so make it before anything else copies that descriptor."""

    def __init__(self) -> None:
        if sys.__stdin__ is None or sys.__stdout__ is None:
            raise InputError("standard input or output is closed. Redirect it to /dev/null.")
        self.is_complete = False
        """Whether both directions have ended, and each side has all that the other sent."""
        # The reader sees an end of file only when every copy of the descriptor is closed.
        self._output = os.dup(_STDOUT)
        null = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null, _STDOUT)
        os.close(null)

    async def connect(self, call: Call, process: Process) -> None:
        # This is how ssh ends its ProxyCommand. Under nohup the signal stays ignored.
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, process.stop)
        with suppress(BrokenPipeError):
            await interruptible(process, self._copy(call))

    async def _copy(self, call: Call) -> None:
        reader, writer = await open_stream(call, _CHUNK_BYTES)
        upload = asyncio.create_task(_upload(writer))
        closed = asyncio.create_task(writer.wait_closed())
        try:
            while data := await reader.read(_CHUNK_BYTES):
                await in_thread(partial(_write, self._output, data))
            _close(self._output)
            # Nobody should have to type an end of file at a server that has hung up.
            if not os.isatty(_STDIN):
                await asyncio.wait([upload, closed], return_when=asyncio.FIRST_COMPLETED)
            writer.close()
            await asyncio.shield(closed)
            self.is_complete = True
        finally:
            upload.cancel()
            writer.transport.abort(STOPPED)
            with suppress(ResetError, TimeoutError):
                await asyncio.wait_for(closed, _FAREWELL_S)


async def _upload(writer: StreamWriter) -> None:
    """A failure is left in the stream, and is raised after the bytes that have arrived."""
    try:
        while data := await in_thread(_read):
            writer.write(data)
            await writer.drain()
        writer.write_eof()
    except ConnectionResetError as error:
        writer.transport.abort(str(error))
    except OSError as error:
        writer.transport.abort(f"cannot read standard input: {error.strerror}.")


def _read() -> bytes:
    while True:
        with suppress(BlockingIOError):  # another process may have set O_NONBLOCK
            return os.read(_STDIN, _CHUNK_BYTES)
        select.select([_STDIN], [], [])


def _write(descriptor: int, data: bytes) -> None:
    left = memoryview(data)
    while left:
        try:
            left = left[os.write(descriptor, left) :]
        except BlockingIOError:
            select.select([], [descriptor], [])
        except BrokenPipeError:
            raise
        except OSError as error:
            raise RunError(f"cannot write to standard output: {error.strerror}.") from None


def _close(descriptor: int) -> None:
    if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
        # Standard input may be the same socket, which would keep it open.
        with socket.socket(fileno=descriptor) as sock, suppress(OSError):
            sock.shutdown(socket.SHUT_WR)
    else:
        os.close(descriptor)
