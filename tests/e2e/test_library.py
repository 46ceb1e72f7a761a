"""The library, against real daemons, on both event loops.

test_stream_behaviours.py has what it shares with TCP. This has what it adds.
"""

import asyncio
import errno
import gc
import random

import pytest

import ofc
from ofc.client import transport
from ofcproto.channel.stream import MAX_WINDOW
from tests.support.processes import free_ports
from tests.support.streams import Streams, tls_contexts, until

LOOPS = ["asyncio", "uvloop"]
DATA = random.Random(0).randbytes(1_500_000)

pytestmark = pytest.mark.usefixtures("watchful_loop")


@pytest.fixture
async def streams(pair, port):
    async with Streams("library", pair, port) as made:
        yield made


@pytest.fixture
async def ends(streams):
    return await streams.both_ends()


async def echo(reader, writer):
    while data := await reader.read(65_536):
        writer.write(data)
        await writer.drain()
    writer.close()


async def flow_closed(writer):
    async for _ in writer.flow.watch():
        pass


async def read_until_error(reader):
    received = bytearray()
    try:
        while data := await reader.read(16_384):
            received += data
    except ConnectionResetError as error:
        return received, error
    pytest.fail("the stream ended without an error")


async def test_an_echo_with_a_half_close(pair, port):
    before = asyncio.all_tasks()
    async with await ofc.start_server(echo, port, daemon=pair[1]):
        reader, writer = await ofc.open_connection("B", port, daemon=pair[0], weight=3)
        writer.write(DATA)
        writer.write_eof()
        assert await reader.read() == DATA
        assert writer.flow.peer == "b"
        assert writer.get_extra_info("peername") == ("b", port)
        assert writer.get_extra_info("sockname")[0] == "a"
        writer.close()
        await writer.wait_closed()
    await until(lambda: asyncio.all_tasks() <= before)


async def test_a_program_watches_its_flow_and_changes_its_weight(pair, port):
    weights = asyncio.Queue()

    async def drain(reader, writer):
        while await reader.read(65_536):
            weights.put_nowait(writer.flow.weight)

    async def fill(writer):
        while True:
            writer.write(DATA)
            await writer.drain()

    server = await ofc.start_server(drain, port, daemon=pair[1])
    _, writer = await ofc.open_connection("b", port, daemon=pair[0], max_rate="8M")
    filling = asyncio.create_task(fill(writer))
    async for allowed_bps, price in writer.flow.watch():
        if allowed_bps == pytest.approx(8e6, rel=0.03) and price == 0:
            break
    writer.flow.set_weight(5)
    while await weights.get() != 5:
        pass
    with pytest.raises(ofc.InputError):
        writer.flow.set_weight(-1)
    server.abort()
    with pytest.raises(ConnectionResetError, match="was stopped"):
        await filling
    assert [allowance async for allowance in writer.flow.watch()] == []
    await server.wait_closed()


async def test_a_stalled_reader_holds_the_writer_back(ends):
    (_, writer), (_, far_writer) = ends
    writer.write(bytes(2 * MAX_WINDOW))
    draining = asyncio.create_task(writer.drain())
    await until(lambda: not far_writer.transport.is_reading())
    await until(lambda: writer.transport.unacknowledged == writer.transport.get_write_buffer_size())
    assert writer.transport.get_write_buffer_size() > MAX_WINDOW / 2
    assert not draining.done()
    far_writer.transport.abort("enough")
    with pytest.raises(ConnectionResetError, match="enough"):
        await draining


@pytest.mark.parametrize("server_stays", [True, False])
async def test_the_tail_can_be_read_after_the_flow_and_even_the_server_have_closed(
    pair, port, server_stays
):
    accepted = asyncio.Queue()
    async with await ofc.start_server(
        lambda *pair: accepted.put_nowait(pair), port, limit=1000, daemon=pair[1]
    ) as server:
        _, writer = await ofc.open_connection("b", port, daemon=pair[0])
        writer.write(DATA[:120_000])
        writer.close()
        await writer.wait_closed()
        reader, far_writer = await accepted.get()
        if not server_stays:
            server.close()
            await server.wait_closed()
        assert await reader.read() == DATA[:120_000]
        far_writer.close()
        await far_writer.wait_closed()


@pytest.mark.parametrize("size", [100, 130_000], ids=["buffered", "paused"])
@pytest.mark.parametrize("writes", [False, True], ids=["reads", "writes first"])
async def test_what_has_arrived_is_read_before_the_error(streams, pair, port, size, writes):
    async def reply_and_abort(_, writer):
        writer.write(DATA[:size])
        await until(lambda: not writer.transport.unacknowledged)
        writer.transport.abort("that is all")

    await streams.serve(reply_and_abort)
    reader, writer = await ofc.open_connection("b", port, limit=1000, daemon=pair[0])
    await flow_closed(writer)
    if writes:
        writer.write(b"anyone there?")
        with pytest.raises(ConnectionResetError, match="that is all"):
            await writer.wait_closed()
    received, error = await read_until_error(reader)
    assert (received, str(error), error.errno) == (DATA[:size], "that is all", errno.ECONNRESET)


async def test_a_whole_reply_is_read_though_the_request_was_not(ends):
    (reader, writer), (_, far_writer) = ends
    far_writer.write(DATA[:8000])
    far_writer.close()
    writer.write(DATA)
    with pytest.raises(ConnectionResetError, match="before it had read everything"):
        await writer.drain()
    assert await reader.read() == DATA[:8000]


async def test_two_ends_that_close_without_reading_do_not_wait_for_ever(ends, monkeypatch):
    monkeypatch.setattr(transport, "DEADLOCK_S", 0.05)
    for _, writer in ends:
        writer.write(DATA)
        writer.close()
    for _, writer in ends:
        with pytest.raises(ConnectionResetError, match="before it had read everything"):
            await writer.wait_closed()


async def test_a_slow_reader_is_not_taken_for_a_deadlock(ends, monkeypatch):
    monkeypatch.setattr(transport, "DEADLOCK_S", 0.01)
    (_, writer), (reader, far_writer) = ends
    far_writer.transport.pause_reading()
    writer.write(DATA[:300_000])
    writer.close()
    await asyncio.sleep(0.2)
    far_writer.transport.resume_reading()
    assert await reader.read() == DATA[:300_000]


async def test_a_plain_handler_may_keep_only_the_reader(streams):
    """Over TCP this depends on Python's version: some close the stream with its writer."""
    readers = asyncio.Queue()
    await streams.serve(lambda reader, _: readers.put_nowait(reader) or 42)
    _, writer = await streams.connect()
    reader = await readers.get()
    gc.collect(1)
    writer.write(b"still open")
    assert await reader.readexactly(10) == b"still open"


async def fails(_, writer):
    writer.write(b"half")
    raise ValueError


async def fails_and_closes(reader, writer):
    try:
        await fails(reader, writer)
    finally:
        writer.close()


def fails_plainly(_, writer):
    writer.close()
    raise ValueError


@pytest.mark.parametrize("handler", [fails, fails_and_closes, fails_plainly])
async def test_a_handler_that_fails_does_not_pass_for_a_short_reply(
    streams, handler, watchful_loop
):
    await streams.serve(handler)
    reader, _ = await streams.connect()
    with pytest.raises(ConnectionResetError, match="handler failed"):
        await reader.read()
    assert isinstance(watchful_loop.pop()["exception"], ValueError)


async def test_a_handler_that_fails_under_tls_resets_too(streams, tmp_path, watchful_loop):
    server_context, client_context = tls_contexts(tmp_path)

    async def fail(reader, writer):
        await writer.start_tls(server_context)
        await reader.readline()
        await fails(reader, writer)

    await streams.serve(fail)
    reader, writer = await streams.connect()
    await writer.start_tls(client_context, server_hostname="b")
    writer.write(b"go\n")
    with pytest.raises(ConnectionResetError, match="handler failed"):
        await reader.read()
    assert writer.flow.peer == "b"
    assert isinstance(watchful_loop.pop()["exception"], ValueError)


async def test_datagrams_go_both_ways(pair, port):
    async def shout(flow):
        await flow.send(b"hello")
        async for data in flow:
            await flow.send(data.upper())

    async with (
        await ofc.start_datagram_server(shout, port, daemon=pair[1]),
        await ofc.open_datagram_flow("b", port, daemon=pair[0]) as flow,
    ):
        assert await flow.receive() == b"hello"
        for data in (b"", b"a", b"z" * 20_000):
            await flow.send(data)
            assert await flow.receive() == data.upper()
    with pytest.raises(ConnectionResetError):
        await flow.send(b"late")


async def test_datagrams_can_be_read_after_a_plain_handler_has_returned(pair, port):
    async with (
        await ofc.start_datagram_server(lambda flow: flow.try_send(b"bye"), port, daemon=pair[1]),
        await ofc.open_datagram_flow("b", port, daemon=pair[0]) as flow,
    ):
        await flow_closed(flow)
        assert [data async for data in flow] == [b"bye"]


async def test_a_datagram_handler_that_fails_does_not_pass_for_one_that_finished(
    pair, port, watchful_loop
):
    async def fail(flow):
        await flow.receive()
        raise ValueError

    async with (
        await ofc.start_datagram_server(fail, port, daemon=pair[1]),
        await ofc.open_datagram_flow("b", port, daemon=pair[0]) as flow,
    ):
        await flow.send(b"go")
        with pytest.raises(ConnectionResetError, match="handler failed"):
            await anext(aiter(flow))
    assert isinstance(watchful_loop.pop()["exception"], ValueError)


async def refused(error, words, work):
    with pytest.raises(error, match=words):
        await work


async def test_a_wrong_argument_is_named(pair):
    await refused(ofc.InputError, "no node", ofc.open_connection("z", daemon=pair[0]))
    await refused(ofc.InputError, "weight", ofc.open_connection("b", weight=0))
    await refused(TypeError, "wieght", ofc.open_connection("b", wieght=1))


@pytest.mark.slow
async def test_what_is_missing_or_taken_is_named(pair, port):
    nowhere = f"127.0.0.1:{free_ports(1)[0]}"
    async with await ofc.start_datagram_server(echo, port, daemon=pair[1]):
        await asyncio.gather(
            refused(ConnectionRefusedError, "no daemon", ofc.open_connection("b", daemon=nowhere)),
            refused(ofc.RunError, "nobody listens", ofc.open_connection("b", 9, daemon=pair[0])),
            refused(ofc.RunError, "--udp", ofc.open_connection("b", port, daemon=pair[0])),
            refused(ofc.RunError, "in use", ofc.start_server(echo, port, daemon=pair[1])),
        )
