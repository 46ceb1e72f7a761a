"""Both ends of a measurement's streams. protocol/channels.md describes what they carry."""

import asyncio
import struct
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ofc.apps.up.host import Host
from ofc.apps.up.jobs import Job
from ofc.client.flow import Flow
from ofc.client.options import Access
from ofc.client.streams import StreamWriter, serve_streams
from ofcproto.client.gate import AllowList
from ofcproto.errors import InputError, RunError
from ofcproto.model.ip import MatchRule
from ofcproto.model.network import Network
from ofcproto.names import EVERYONE, MEASURE_PORT

REQUEST = struct.Struct("!cf")
"""What the caller wants, and for how many seconds."""
ECHO, DOWN, UP = b"e", b"d", b"u"
RATE = struct.Struct("!d")
BUFFER_BYTES = 1 << 20
COUNTED_S = 3.0
_LONGEST_S = 30.0
_FILLER = bytes(1 << 17)


async def fill(writer: StreamWriter) -> None:
    """Send as fast as the flow may, until cancelled."""
    while True:
        writer.write(_FILLER)
        await writer.drain()
        await asyncio.sleep(0)


async def _discard(reader: asyncio.StreamReader, duration_s: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(duration_s):
            while await reader.read(BUFFER_BYTES):
                pass


async def count(reader: asyncio.StreamReader, flow: Flow, duration_s: float) -> float:
    """Packets a second at the end of the time, when the flow has settled.

    The stream's own bytes would not do: after a loss they come late and all at once.
    """
    counted_s = min(duration_s / 2, COUNTED_S)
    await _discard(reader, duration_s - counted_s)
    packets, began_s = flow.received_packets, time.monotonic()
    await _discard(reader, counted_s)
    return (flow.received_packets - packets) / max(time.monotonic() - began_s, counted_s)


async def _answer(reader: asyncio.StreamReader, writer: StreamWriter) -> None:
    with suppress(OSError, EOFError):
        async with asyncio.timeout(_LONGEST_S):
            kind, duration_s = REQUEST.unpack(await reader.readexactly(REQUEST.size))
            if kind == DOWN:
                await fill(writer)
            elif kind == UP and 0 < duration_s < _LONGEST_S:
                writer.write(RATE.pack(await count(reader, writer.flow, duration_s)))
                await _discard(reader, _LONGEST_S)  # an abort now could overtake the answer
            while kind == ECHO and (data := await reader.read(1)):
                writer.write(data)
                await writer.drain()
    writer.transport.abort()


def callers(network: Network, node: str) -> list[str]:
    """A rule that lets anyone use some protocol or port does not let anyone fill the line."""
    if (rules := network.options(node).allow) is None:
        return [EVERYONE]
    is_open = any(not rule.callers and rule.match == MatchRule() for rule in rules)
    return [EVERYONE] if is_open else [name for rule in rules for name in rule.callers]


class Responder:
    """The part of `ofc up` that answers measurements."""

    def __init__(self) -> None:
        self._allowed = AllowList(())

    def jobs(self, host: Host, access: Access) -> list[Job]:
        self._allowed.replace(callers(host.network, host.node))
        run = partial(_serve, replace(access, allowed=self._allowed))
        return [Job("the responder of ofc measure", access, run)]


async def _serve(access: Access) -> None:
    try:
        server = await serve_streams(access, MEASURE_PORT, _answer, BUFFER_BYTES)
    except InputError:  # a released daemon takes the port for a service that its file lacks
        raise RunError("the daemon is too old for it. Upgrade it.") from None
    await server.serve_forever()
