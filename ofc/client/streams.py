"""Readers and writers, as in asyncio."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Unpack, cast

from ofc.client.background import spawn
from ofc.client.connection import Connection
from ofc.client.connector import dial
from ofc.client.flow import Flow
from ofc.client.options import (
    Access,
    Call,
    FlowOptions,
    ServerOptions,
    parse,
    read_access,
    read_call,
)
from ofc.client.server import HANDLER_FAILED, Server, listen, report_handler_error
from ofc.client.transport import StreamTransport

_LIMIT = 64 * 1024


class _StreamReader(asyncio.StreamReader):
    """Raises a failure only after the bytes that came before it. asyncio's own drops them."""

    _failure: BaseException | None = None

    def exception(self) -> Any:
        return self._failure

    def set_exception(self, exc: Any) -> None:
        super().set_exception(exc)  # fails a read that is waiting, which has seen the whole buffer
        self._failure, self._exception = exc, None

    async def _wait_for_data(self, func_name: str) -> None:
        if self._failure:
            raise self._failure
        await super()._wait_for_data(func_name)  # type: ignore[misc]


class _LoopWithTls:
    """An event loop whose `start_tls` is asyncio's own. uvloop's takes only uvloop's sockets."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = cast(asyncio.BaseEventLoop, loop)
        self.start_tls = partial(asyncio.BaseEventLoop.start_tls, self._loop)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loop, name)


class StreamWriter(asyncio.StreamWriter):
    """asyncio's writer, with a `flow`. `wait_closed` waits until the other side has every byte."""

    transport: StreamTransport
    _flow: Flow

    @property
    def flow(self) -> Flow:
        return self._flow


Handler = Callable[[asyncio.StreamReader, StreamWriter], object]


class _StreamProtocol(asyncio.StreamReaderProtocol):
    """Makes a stream's reader and writer, and on a server calls the handler with them."""

    _over_ssl: bool

    def __init__(self, reader: asyncio.StreamReader, handler: Handler | None = None) -> None:
        super().__init__(reader)
        self._handler = handler
        # The base class holds its reader weakly. A server's has no other owner yet.
        self._server_reader = reader if handler else None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, StreamTransport)
        super().connection_made(transport)
        self._stream = transport
        if self._handler and self._server_reader:
            # `start_tls` takes the server's side if this is set. Had it been set earlier, the base
            # class would have called it with a writer of the wrong class.
            self._client_connected_cb = self._handler
            # A writer closes its stream when it is collected, so keep it, as asyncio's server does.
            self._stream_writer = writer = self.make_writer(self._server_reader)
            try:
                result = self._handler(self._server_reader, writer)
            except Exception as error:
                self._fail(error)
            else:
                if inspect.isawaitable(result):
                    spawn(self._await_handler(result))

    def make_writer(self, reader: asyncio.StreamReader) -> StreamWriter:
        loop = cast(asyncio.AbstractEventLoop, _LoopWithTls(asyncio.get_running_loop()))
        writer = StreamWriter(self._stream, self, reader, loop)
        writer._flow = self._stream.get_extra_info("flow")
        return writer

    async def _await_handler(self, work: Awaitable[object]) -> None:
        try:
            await work
        except BaseException as error:
            self._fail(error)
            if not isinstance(error, Exception):
                raise

    def _fail(self, error: BaseException) -> None:
        # After a plain close, the client would take half a reply for a whole one.
        self._stream.abort(HANDLER_FAILED)
        if isinstance(error, Exception):
            report_handler_error(error)

    def connection_lost(self, exc: Exception | None) -> None:
        if exc and not self._over_ssl:
            self._stream.deliver_unread()
        super().connection_lost(exc)


async def open_connection(
    node: str, port: int | str = 1, *, limit: int = _LIMIT, **options: Unpack[FlowOptions]
) -> tuple[asyncio.StreamReader, StreamWriter]:
    """Open a reliable two-way stream, as a flow of its own."""
    return await open_stream(read_call(node, port, options), limit)


async def open_stream(call: Call, limit: int) -> tuple[asyncio.StreamReader, StreamWriter]:
    reader = _StreamReader(limit)
    connection = await dial(call, "stream")
    connection.open(protocol := _StreamProtocol(reader), last=True)
    return reader, protocol.make_writer(reader)


async def start_server(
    handler: Handler, port: int = 1, *, limit: int = _LIMIT, **options: Unpack[ServerOptions]
) -> Server:
    """Call `handler(reader, writer)` for each stream that comes to an OFC port."""
    if limit <= 0:
        raise ValueError("Limit cannot be <= 0")
    return await serve_streams(read_access(options), parse("port", port), handler, limit)


async def serve_streams(access: Access, port: int | str, handler: Handler, limit: int) -> Server:
    def serve(connection: Connection) -> None:
        connection.accept_streams(
            lambda stream: connection.attach(stream, _StreamProtocol(_StreamReader(limit), handler))
        )

    return await listen(access, port, "stream", serve)
