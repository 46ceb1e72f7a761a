"""One suite for asyncio's TCP, our library and our tunnel, on both event loops.

What passes over TCP must pass over ours. Where we promise more, the test is in test_library.py or
test_tunnel.py.
"""

import asyncio
import random
import ssl
from contextlib import suppress
from dataclasses import dataclass, field

import pytest
import uvloop

from tests.support.processes import PATIENCE_S
from tests.support.streams import KINDS, Streams, reset, tls_contexts, until

LOOPS = ["asyncio", "uvloop"]
DATA = random.Random(0).randbytes(1_000_000)

pytestmark = pytest.mark.usefixtures("watchful_loop")


@pytest.fixture(params=KINDS)
async def streams(request, pair, port):
    async with Streams(request.param, pair, port) as made:
        yield made


async def read_slowly(reader):
    parts = []
    while part := await reader.read(16_384):
        parts.append(part)
        await asyncio.sleep(0.002)
    return b"".join(parts)


async def close(writer):
    writer.close()
    await writer.wait_closed()


@pytest.mark.parametrize("download", [False, True], ids=["upload", "download"])
async def test_a_slow_reader_gets_the_tail_after_the_writer_has_closed(streams, download):
    ends = await streams.both_ends()
    (_, writer), (reader, other_writer) = ends[::-1] if download else ends
    other_writer.write_eof()
    writer.write(DATA[:400_000])
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(close(writer))
        assert await read_slowly(reader) == DATA[:400_000]
    await close(other_writer)


async def test_a_paused_reader_gets_nothing_until_it_resumes_and_then_everything(streams):
    (_, writer), (reader, far_writer) = await streams.both_ends()
    far_writer.transport.pause_reading()
    assert not far_writer.transport.is_reading()
    reading = asyncio.create_task(reader.read())
    writer.write(DATA[:50_000])
    await close(writer)
    await asyncio.sleep(0.02)
    assert not reading.done()
    far_writer.transport.resume_reading()
    assert await reading == DATA[:50_000]
    await close(far_writer)


async def test_a_half_closed_stream_carries_the_reply(streams):
    (reader, writer), (far_reader, far_writer) = await streams.both_ends()
    assert writer.can_write_eof()
    writer.writelines([b"ask", bytearray(b"ed"), memoryview(b"?")])
    writer.write_eof()
    with pytest.raises(RuntimeError):
        writer.write(b"more")
    assert await far_reader.read() == b"asked?"
    far_writer.write(DATA[:300_000])
    far_writer.close()
    assert far_writer.is_closing()
    assert await reader.read() == DATA[:300_000]
    await close(writer)


@pytest.mark.parametrize("by_server", [False, True], ids=["client", "server"])
async def test_a_reset_is_an_error_and_never_an_end_of_file(streams, by_server):
    ends = await streams.both_ends()
    (_, writer), (reader, far_writer) = ends[::-1] if by_server else ends
    writer.write(b"half")
    assert await reader.readexactly(4) == b"half"
    reset(writer)
    with pytest.raises(ConnectionResetError):
        await reader.read()
    with pytest.raises(ConnectionResetError):
        await far_writer.drain()


async def test_a_writer_that_does_not_read_learns_that_its_peer_has_closed(streams):
    (_, writer), (_, far_writer) = await streams.both_ends()
    far_writer.write(DATA[:200_000])
    far_writer.close()

    async def write_for_ever():
        while True:
            writer.write(DATA)
            await writer.drain()

    with pytest.raises(ConnectionError):
        await write_for_ever()


async def test_addresses_are_pairs_that_tell_clients_apart(streams):
    accepted = asyncio.Queue()
    await streams.serve(lambda _, writer: accepted.put_nowait(writer))
    clients = set()
    for _ in range(2):
        (_, near), far = await streams.connect(), await accepted.get()
        names = [end.get_extra_info(key) for end in (near, far) for key in ("sockname", "peername")]
        assert [(type(host), type(port)) for host, port in names] == [(str, int)] * 4
        assert streams.kind == "tunnel" or names == names[::-1]
        assert near.get_extra_info("no such key", 7) == 7
        clients.add(names[3])
    assert len(clients) == 2


async def test_a_plain_handler_may_return_a_value(streams):
    accepted = asyncio.Queue()
    await streams.serve(lambda *pair: accepted.put_nowait(pair) or 42)
    _, writer = await streams.connect()
    reader, _far_writer = await accepted.get()
    writer.write(b"still open")
    assert await reader.readexactly(10) == b"still open"


@pytest.mark.parametrize("greeting", [b"", b"STARTTLS\n"], ids=["at once", "after a greeting"])
async def test_tls(streams, tmp_path, greeting):
    server_context, client_context = tls_contexts(tmp_path)
    served = asyncio.Event()

    async def shout(reader, writer):
        if greeting:
            writer.write(await reader.readline())
        await writer.start_tls(server_context)
        writer.write((await reader.readexactly(400_000)).upper())
        await close(writer)
        served.set()

    await streams.serve(shout)
    reader, writer = await streams.connect()
    writer.write(greeting)
    assert await reader.readexactly(len(greeting)) == greeting
    await writer.start_tls(client_context, server_hostname="b")
    assert writer.get_extra_info("peercert")["subjectAltName"] == (("DNS", "b"),)
    writer.write(DATA[:400_000])
    await writer.drain()
    assert await reader.read() == DATA[:400_000].upper()
    await close(writer)
    await served.wait()


async def test_a_failed_tls_handshake_fails_both_ends(streams, tmp_path):
    server_context, client_context = tls_contexts(tmp_path)
    (_, writer), (_, far_writer) = await streams.both_ends()
    at_server, at_client = await asyncio.gather(
        far_writer.start_tls(server_context),
        writer.start_tls(client_context, server_hostname="not-b"),
        return_exceptions=True,
    )
    assert isinstance(at_client, ssl.SSLCertVerificationError)
    assert isinstance(at_server, OSError)


async def test_sendfile_between_writes(streams, tmp_path):
    (_, writer), (reader, _) = await streams.both_ends()
    (tmp_path / "file").write_bytes(DATA)
    loop, reading = asyncio.get_running_loop(), asyncio.create_task(read_slowly(reader))
    writer.write(DATA[:300_000])
    with (tmp_path / "file").open("rb") as file:
        if isinstance(loop, uvloop.Loop):
            with pytest.raises(NotImplementedError):
                await loop.sendfile(writer.transport, file)
            writer.write(DATA[300_000:900_000])
        else:
            assert await loop.sendfile(writer.transport, file, 300_000, 600_000) == 600_000
    writer.write(DATA[900_000:])
    await writer.drain()
    await close(writer)
    assert await reading == DATA


async def test_a_buffered_protocol_that_pauses_after_each_read(streams):
    (_, writer), (_, far_writer) = await streams.both_ends()
    transport, received, ended = far_writer.transport, bytearray(), asyncio.Event()

    class Sipper(asyncio.BufferedProtocol):
        buffer = bytearray(1000)

        def get_buffer(self, _):
            assert transport.is_reading()
            return self.buffer

        def buffer_updated(self, count):
            received.extend(self.buffer[:count])
            transport.pause_reading()
            asyncio.get_running_loop().call_soon(transport.resume_reading)

        def connection_lost(self, error):
            assert error is None
            ended.set()

    transport.set_protocol(Sipper())
    writer.write(DATA[:100_000])
    await close(writer)
    await until(ended.is_set)
    assert received == DATA[:100_000]


@dataclass
class Program:
    """One end of a connection, which behaves as its seed says."""

    rng: random.Random
    message: bytes
    ending: str
    """`half-close` and then close after the peer's end; `close` early; or `reset` early."""
    received: bytearray = field(default_factory=bytearray)
    saw_eof: bool = False
    failed: bool = False

    async def run(self, reader, writer):
        seeds = [random.Random(self.rng.random()) for _ in range(2)]
        reading = asyncio.create_task(self._read(reader, writer.transport, seeds[0]))
        try:
            await self._write(writer, seeds[1])
            if self.ending == "half-close":
                writer.write_eof()
                await reading
            else:
                reading.cancel()
            if self.ending == "reset":
                reset(writer)
            await close(writer)
        except (OSError, RuntimeError):  # uvloop raises RuntimeError on a transport that has closed
            self.failed = True
        with suppress(asyncio.CancelledError):
            await reading

    async def _write(self, writer, rng):
        sent = 0
        while sent < len(self.message):
            size = rng.choice([100, 20_000, 300_000])
            writer.write(self.message[sent : sent + size])
            sent += size
            await writer.drain()
            await asyncio.sleep(rng.choice([0, 0, 0.005]))
        await asyncio.sleep(rng.choice([0, 0, 0.03]))

    async def _read(self, reader, transport, rng):
        size, gap_s = rng.choice([(1 << 20, 0), (30_000, 0.005), (3000, 0)])
        try:
            await asyncio.sleep(rng.choice([0, 0.1]))
            while data := await reader.read(size):
                self.received += data
                await asyncio.sleep(gap_s)
                if rng.random() < 0.03 and transport.is_reading():
                    transport.pause_reading()
                    await asyncio.sleep(0.03)
                    with suppress(RuntimeError):
                        transport.resume_reading()
            self.saw_eof = True
        except OSError:
            self.failed = True


async def check_programs(streams, seed, accepted, connecting):
    rng = random.Random(seed)
    endings = ["half-close"] * 2 + ["close", "reset"]
    client, server = programs = [
        Program(rng, rng.randbytes(rng.choice([0, 1, 5000, 140_000, 450_000])), rng.choice(endings))
        for _ in range(2)
    ]
    client.rng, server.rng = random.Random(rng.random()), random.Random(rng.random())
    async with connecting:
        near, far = await streams.connect(), await accepted.get()
    await asyncio.gather(client.run(*near), server.run(*far))
    for us, peer in (programs, programs[::-1]):
        assert peer.message.startswith(us.received), seed
        whole = us.received == peer.message
        # libuv can report a reset as an end of file, so this holds for TCP only on asyncio's loop.
        if streams.kind == "library" or not isinstance(asyncio.get_running_loop(), uvloop.Loop):
            assert whole or not us.saw_eof, f"a cut stream looked whole with seed {seed}"
        # Nothing may fail unless an end resets, or closes while there is more for it to read.
        if us.ending == "half-close" and (
            peer.ending == "half-close" or (peer.ending == "close" and not us.message)
        ):
            assert (whole, us.saw_eof, us.failed) == (True, True, False), seed


@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 90), marks=pytest.mark.slow)], ids=str
)
async def test_every_byte_or_an_error_at_any_speed_and_in_any_order(streams, seeds):
    accepted, connecting = asyncio.Queue(), asyncio.Lock()
    await streams.serve(lambda *pair: accepted.put_nowait(pair))
    async with asyncio.timeout(PATIENCE_S):
        await asyncio.gather(*(check_programs(streams, s, accepted, connecting) for s in seeds))
