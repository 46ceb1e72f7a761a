"""Copies bytes between one TCP socket and one stream.

An end of file, a stall and a failure each pass through. A failure passes as a reset, after the
bytes that came before it.

The relay reads and writes its socket itself. The event loops' transports close a socket as soon as
a write fails, which loses a reply that is waiting in the kernel, and they cannot say when the peer
has everything that a reset would drop.
"""

import asyncio
import errno
import socket
import sys
import time
from contextlib import suppress

from ofc.apps.tunnel import tcp_sockets
from ofc.client.transport import DEADLOCK_S, StreamTransport
from ofcproto.channel.reasons import Code

RESET = "the connection was reset."

# A socket that is not being read is checked for errors this often. After the stream has failed,
# the checks start at the shorter time and back off, so that the reset follows the last byte soon.
_CHECK_S = 1.0
_FIRST_CHECK_S = 0.002


class Relay(asyncio.Protocol):
    """The protocol of the stream. It reads nothing until `start` gives it the socket."""

    stream: StreamTransport

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        """None before `start`, and once it is closed."""
        self._unsent = bytearray()
        """From the stream, and not yet taken by the kernel."""
        self._reading = self._writing = False
        """What the loop is watching the socket for."""
        self._socket_eof = self._stream_eof = self._fin_sent = False
        self._stream_full = self._stream_failed = False
        self._timer: asyncio.TimerHandle | None = None
        self._check_s = _CHECK_S
        self._progress = (0, 0.0)
        """After the stream has failed: the bytes left to deliver, and since when."""

    def start(self, sock: socket.socket, error: int = 0) -> None:
        """`error` is the number of an error that the socket has already reported."""
        self._socket = sock
        if error:
            self._socket_failed(sock, error)
        else:
            self._send()

    # The stream's side

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, StreamTransport)
        self.stream = transport
        transport.pause_reading()

    def data_received(self, data: bytes) -> None:
        self._unsent += data
        self._send()

    def eof_received(self) -> bool:
        self._stream_eof = True
        self._send()
        return True

    def pause_writing(self) -> None:
        self._stream_full = True
        self._update()

    def resume_writing(self) -> None:
        self._stream_full = False
        self._update()

    def connection_lost(self, exc: Exception | None) -> None:
        if exc:
            self.stream.deliver_unread()
            self._stream_failed, self._check_s = True, _FIRST_CHECK_S
            self._cancel_timer()
            self._update()

    # The socket's side

    def _on_ready(self, writable: bool) -> None:
        if (sock := self._socket) is None:
            return
        # uvloop calls back only once after an error, so look for one before anything else.
        if error := tcp_sockets.take_error(sock):
            self._socket_failed(sock, error)
        elif writable:
            self._send()
        else:
            self._receive(sock)

    def _receive(self, sock: socket.socket) -> None:
        try:
            data = sock.recv(tcp_sockets.RECEIVE_BUFFER_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            self._socket_failed(sock, error.errno)
            return
        if data:
            self.stream.write(data)
        else:
            self._socket_eof = True
            self.stream.write_eof()
            self._update()

    def _send(self) -> None:
        if (sock := self._socket) is None:
            return
        try:
            if self._unsent:
                del self._unsent[: sock.send(self._unsent)]
            if self._stream_eof and not (self._unsent or self._fin_sent):
                sock.shutdown(socket.SHUT_WR)
                self._fin_sent = True
        except BlockingIOError:
            pass
        except OSError as error:
            self._socket_failed(sock, tcp_sockets.take_error(sock) or error.errno)
            return
        self._update()

    def _update(self) -> None:
        """Close if both directions have ended. Otherwise wait for whatever can move next."""
        if (sock := self._socket) is None:
            return
        if self._socket_eof and self._fin_sent:
            self._release(sock)
            tcp_sockets.close_normally(sock)
            self.stream.close()
            return
        if self._unsent:
            self.stream.pause_reading()
        else:
            self.stream.resume_reading()
        reading = not (self._socket_eof or self._stream_full or self._stream_failed)
        self._watch(sock, reading, writing=bool(self._unsent))
        if not (reading or self._timer):
            self._timer = self._loop.call_later(self._check_s, self._check, sock)

    def _watch(self, sock: socket.socket, reading: bool, writing: bool) -> None:
        if reading and not self._reading:
            self._loop.add_reader(sock.fileno(), self._on_ready, False)
        elif self._reading and not reading:
            self._loop.remove_reader(sock.fileno())
        if writing and not self._writing:
            self._loop.add_writer(sock.fileno(), self._on_ready, True)
        elif self._writing and not writing:
            self._loop.remove_writer(sock.fileno())
        self._reading, self._writing = reading, writing

    def _check(self, sock: socket.socket) -> None:
        self._timer, self._check_s = None, min(2 * self._check_s, _CHECK_S)
        if error := tcp_sockets.take_error(sock):
            self._socket_failed(sock, error)
        elif self._stream_failed and self._is_time_to_reset(sock):
            self._release(sock)
            sock.close()
        else:
            self._update()

    def _is_time_to_reset(self, sock: socket.socket) -> bool:
        """Whether the peer has every byte, or is stuck in a write and so will never read them."""
        left, now = len(self._unsent) + tcp_sockets.unacknowledged_bytes(sock), time.monotonic()
        if left != self._progress[0]:
            self._progress = (left, now)
        stalled = now - self._progress[1] >= DEADLOCK_S
        return not left or (stalled and tcp_sockets.unread_bytes(sock) > 0)

    def _socket_failed(self, sock: socket.socket, error: int | None) -> None:
        """Pass on what the kernel received before the failure, and then the failure."""
        self._release(sock)
        with sock, suppress(OSError):
            while data := sock.recv(tcp_sockets.RECEIVE_BUFFER_BYTES):
                self.stream.write(data)
            # Linux reports EPIPE instead of ECONNRESET if the peer's FIN came before its reset.
            if error == errno.EPIPE and sys.platform == "linux":
                self.stream.write_eof()
        self.stream.abort_when_sent(RESET, Code.SOCKET_FAILED)

    def _release(self, sock: socket.socket) -> None:
        self._watch(sock, reading=False, writing=False)
        self._cancel_timer()
        self._socket = None

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
