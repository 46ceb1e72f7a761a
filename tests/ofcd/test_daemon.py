"""A whole daemon on the test's event loop, with real sockets on loopback."""

import asyncio
import os
import signal
import sys
import threading
from types import SimpleNamespace

import pytest

from ofcd import control_socket, daemon
from ofcd.configuration import Configuration
from ofcd.runtime import output
from ofcd.runtime.process import Process
from ofcd.statistics import Statistics
from ofcproto.node.router import Router
from tests.support.documents import line
from tests.support.processes import invoke, status, strict_json, with_addresses, write_toml

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="ofcd reload needs Linux")


async def until(condition):
    async with asyncio.timeout(60):
        while not await asyncio.to_thread(condition):  # noqa: ASYNC110
            await asyncio.sleep(0.01)


@pytest.fixture
async def node(tmp_path):
    document = with_addresses(line("1M", sample="10ms"))
    file, stats = write_toml(tmp_path / "n.toml", document), tmp_path / "stats.jsonl"
    process = Process(supervised=False)
    serving = daemon.serve(Configuration.read(file, "a"), Statistics(stats), None, process)
    task = asyncio.create_task(serving)

    async def stop():
        process.stop()
        await asyncio.wait_for(task, 60)
        output.finish()

    await until(lambda: process.plan)
    yield SimpleNamespace(
        edit=lambda capacity, **top: write_toml(
            file, line(capacity, sample="10ms", **top) | {"nodes": document["nodes"]}
        ),
        status=lambda: status(document["nodes"]["a"]),
        rows=lambda: [strict_json(row) for row in stats.read_text().split("\n")[:-1]],
        stop=stop,
    )
    await stop()


async def capacity_mbps(node):
    (link,) = (await asyncio.to_thread(node.status))["links"]
    return round(link["capacity_bps"] / 1e6)


async def reload():
    return await asyncio.to_thread(control_socket.request_reload, os.getpid())


async def test_statistics_run_from_a_start_to_a_summary(node):
    await until(lambda: len(node.rows()) > 3)
    await node.stop()
    first, *samples, last = node.rows()
    assert (first["type"], last["type"], last["dropped_lines"]) == ("start", "summary", 0)
    assert {row["link"] for row in samples} == {"a>b"}


async def test_sighup_applies_the_file(node):
    node.edit("3M")
    signal.raise_signal(signal.SIGHUP)
    await until(lambda: node.status()["links"][0]["capacity_bps"] > 2e6)


@needs_linux
async def test_a_reload_says_whether_the_file_was_applied(node):
    node.edit("3M", packet_size=1000)
    refused = await reload()
    assert (refused.succeeded, await capacity_mbps(node)) == (False, 1)
    assert "Restart the daemon" in refused.message
    node.edit("3M")
    outcomes = await asyncio.gather(reload(), reload(), reload())
    assert ([each.succeeded for each in outcomes], await capacity_mbps(node)) == ([True] * 3, 3)


@needs_linux
@pytest.mark.parametrize(("owner", "step"), [(Configuration, "read"), (Router, "configure")])
async def test_an_exception_fails_one_reload_only(node, monkeypatch, owner, step):
    with monkeypatch.context() as patch:
        patch.setattr(owner, step, lambda *_: 1 / 0)
        outcome = await reload()
    assert (outcome.succeeded, "ZeroDivisionError" in outcome.message) == (False, True)
    assert (await reload()).succeeded


async def test_a_reload_that_hangs_stops_neither_service_nor_the_exit(node, monkeypatch):
    readers, released = [], threading.Event()

    def hang(*_):
        readers.append(threading.current_thread())
        released.wait()

    monkeypatch.setattr(Configuration, "read", hang)
    signal.raise_signal(signal.SIGHUP)
    await until(lambda: readers)
    assert await capacity_mbps(node) == 1
    await node.stop()
    released.set()
    assert readers[0].daemon


async def test_an_exception_in_a_timer_is_counted_and_logged_once(node, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(Statistics, "_write", lambda *_: 1 / 0)
        await until(lambda: node.status()["counters"]["internal_error"] >= 3)
    assert sum("ZeroDivisionError" in message for message in caplog.messages) == 1
    written = len(node.rows())
    await until(lambda: len(node.rows()) > written)


def test_reloading_a_process_that_is_no_daemon():
    result = invoke("ofcd", "reload", os.getpid())
    assert (result.exit_code, "is not an ofcd" in result.stderr) == (1, True)
