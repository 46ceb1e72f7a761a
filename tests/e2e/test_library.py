"""The library, against real daemons, on both event loops."""

import asyncio
import random

import pytest
import uvloop

import ofc
from tests.support.processes import PATIENCE_S, free_ports

DATA = random.Random(0).randbytes(1_500_000)


@pytest.fixture(params=[asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def run(request):
    return lambda work: request.param(asyncio.wait_for(work, PATIENCE_S))


async def echo(reader, writer):
    while data := await reader.read(65_536):
        writer.write(data)
        await writer.drain()
    writer.close()


def test_an_echo_with_a_half_close(pair, port, run):
    async def main():
        async with await ofc.start_server(echo, port, daemon=pair[1]):
            reader, writer = await ofc.open_connection("B", port, daemon=pair[0], weight=3)
            writer.write(DATA)
            writer.write_eof()
            assert await reader.read() == DATA
            assert writer.flow.peer == "b"
            writer.close()
            await writer.wait_closed()
        assert len(asyncio.all_tasks()) <= 3

    run(main())


def test_a_program_watches_its_flow_and_changes_its_weight(pair, port, run):
    async def main():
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

    run(main())


def test_a_stalled_reader_holds_the_writer_back(pair, port, run):
    async def main():
        resume, heard = asyncio.Event(), asyncio.Queue()

        async def stall(reader, writer):
            await resume.wait()
            heard.put_nowait(await reader.read())
            writer.close()

        async with await ofc.start_server(stall, port, daemon=pair[1]):
            _, writer = await ofc.open_connection("b", port, daemon=pair[0])
            writer.write(DATA * 2)
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(writer.drain(), 0.7)
            assert writer.transport.get_write_buffer_size() > len(DATA)
            resume.set()
            writer.close()
            await writer.wait_closed()
            assert await heard.get() == DATA * 2

    run(main())


def test_a_handler_that_fails_does_not_pass_for_a_short_reply(pair, port, run):
    async def fail(reader, writer):
        writer.write(b"half")
        raise ValueError

    async def main():
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)
        async with await ofc.start_server(fail, port, daemon=pair[1]):
            reader, _ = await ofc.open_connection("b", port, daemon=pair[0])
            with pytest.raises(ConnectionResetError, match="handler failed"):
                await reader.read()

    run(main())


def test_datagrams_go_both_ways(pair, port, run):
    async def shout(flow):
        await flow.send(b"hello")
        async for data in flow:
            await flow.send(data.upper())

    async def main():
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

    run(main())


def test_what_is_missing_or_taken_is_named(pair, port):
    async def refused(error, words, work):
        with pytest.raises(error, match=words):
            await work

    async def main():
        nowhere = f"127.0.0.1:{free_ports(1)[0]}"
        async with await ofc.start_datagram_server(echo, port, daemon=pair[1]):
            await asyncio.gather(
                refused(ofc.InputError, "no node", ofc.open_connection("z", daemon=pair[0])),
                refused(ofc.InputError, "weight", ofc.open_connection("b", weight=0)),
                refused(TypeError, "wieght", ofc.open_connection("b", wieght=1)),
                refused(
                    ConnectionRefusedError, "no daemon", ofc.open_connection("b", daemon=nowhere)
                ),
                refused(
                    ofc.RunError, "nobody listens", ofc.open_connection("b", 9, daemon=pair[0])
                ),
                refused(ofc.RunError, "--udp", ofc.open_connection("b", port, daemon=pair[0])),
                refused(ofc.RunError, "in use", ofc.start_server(echo, port, daemon=pair[1])),
            )

    asyncio.run(main())
