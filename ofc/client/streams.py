"""Readers and writers, as in asyncio."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Unpack

from ofc.client.background import spawn
from ofc.client.connection import Connection
from ofc.client.connector import dial
from ofc.client.errors import ResetError
from ofc.client.flow import Flow
from ofc.client.options import FlowOptions, ServerOptions, parse, read_access, read_call
from ofc.client.server import Server, listen
from ofc.client.transport import StreamTransport
from ofcproto.channel.stream import Stream

_LIMIT = 64 * 1024


class StreamWriter(asyncio.StreamWriter):
    """`wait_closed` returns only when the other side has every byte."""

    transport: StreamTransport

    @property
    def flow(self) -> Flow:
        flow: Flow = self.get_extra_info("flow")
        return flow


Pair = tuple[asyncio.StreamReader, StreamWriter]
Handler = Callable[[asyncio.StreamReader, StreamWriter], Awaitable[None] | None]


def _make_pair(connection: Connection, stream: Stream | None, limit: int) -> Pair:
    """Wrap an accepted stream, or else open the channel's only one."""
    reader = asyncio.StreamReader(limit)
    protocol = asyncio.StreamReaderProtocol(reader)
    transport = (
        connection.attach(stream, protocol) if stream else connection.open(protocol, last=True)
    )
    return reader, StreamWriter(transport, protocol, reader, asyncio.get_running_loop())


async def open_connection(
    node: str, port: int = 1, *, limit: int = _LIMIT, **options: Unpack[FlowOptions]
) -> Pair:
    """Open a reliable two-way stream, as a flow of its own."""
    return _make_pair(await dial(read_call(node, port, options), "stream"), None, limit)


async def start_server(
    handler: Handler, port: int = 1, *, limit: int = _LIMIT, **options: Unpack[ServerOptions]
) -> Server:
    """Call `handler(reader, writer)` for each stream that comes to an OFC port."""

    def serve(connection: Connection) -> None:
        connection.on_stream = lambda stream: spawn(
            _handle(handler, *_make_pair(connection, stream, limit))
        )

    return await listen(read_access(options), parse("port", port), "stream", serve)


async def _handle(handler: Handler, reader: asyncio.StreamReader, writer: StreamWriter) -> None:
    try:
        if (work := handler(reader, writer)) is not None:
            await work
    except BaseException as error:
        # A close would pass for a whole reply.
        writer.transport.abort("the server's handler failed.")
        if not isinstance(error, ResetError):
            raise
