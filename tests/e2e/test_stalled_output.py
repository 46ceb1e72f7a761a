"""Real commands whose output is not read: a full pipe, a FIFO, a terminal stopped with Ctrl-S."""

import fcntl
import os
import pty
import re
import signal
import subprocess
import sys
import termios
from contextlib import ExitStack, suppress

import pytest

from ofcproto.errors import RunError
from tests.support.documents import line
from tests.support.processes import status, strict_json, wait_for, with_addresses, write_toml

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it sets the size of a pipe")
slow = pytest.mark.slow


@pytest.fixture
def stack():
    with ExitStack() as cleanup:
        yield cleanup


@pytest.fixture
def start(stack):
    def popen(*command, stdin=subprocess.DEVNULL, **streams):
        arguments = [sys.executable, "-m", *map(str, command)]
        process = stack.enter_context(subprocess.Popen(arguments, stdin=stdin, **streams))
        stack.callback(process.kill)
        return process

    return popen


@pytest.fixture
def pipe(stack):
    """The two ends of a pipe that holds one page."""
    reading, writing = os.pipe()
    fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096)
    ends = os.fdopen(reading, "rb"), os.fdopen(writing, "wb", buffering=0)
    return tuple(map(stack.enter_context, ends))


@pytest.fixture
def full_pipe(pipe):
    pipe[1].write(b"\n" * fcntl.fcntl(pipe[1], fcntl.F_GETPIPE_SZ))
    return pipe


@pytest.fixture
def stopped_terminal(stack):
    descriptors = pty.openpty()
    for descriptor in descriptors:
        stack.callback(os.close, descriptor)
    termios.tcflow(descriptors[1], termios.TCOOFF)
    return None, descriptors[1]


@pytest.fixture
def daemon(start, tmp_path):
    """Starts a daemon that samples every 2 ms, and returns once it has run for a while."""
    document = with_addresses(line("1M", sample="2ms"))

    def has_run():
        with suppress(RunError):
            return status(document["nodes"]["a"])["uptime_s"] > 0.4

    def run(stats, **streams):
        file = write_toml(tmp_path / "n.toml", document)
        process = start("ofcd", "run", file, "--node", "a", "--stats", stats, **streams)
        wait_for(has_run)
        return process

    return run


def test_a_daemon_serves_and_stops_while_its_statistics_are_not_read(daemon, pipe):
    reader, writer = pipe
    process = daemon("-", stdout=writer, stderr=subprocess.PIPE)
    assert os.get_blocking(writer.fileno())
    writer.close()
    process.terminate()
    assert process.wait(30) == 0
    assert re.search(rb"dropped \d+ lines meant for standard output", process.stderr.read())
    text = reader.read()
    assert text.endswith(b"\n")
    assert [strict_json(row)["type"] for row in text.splitlines()][:2] == ["start", "link"]


@slow
@pytest.mark.parametrize("stalled", ["full_pipe", "stopped_terminal"])
def test_a_daemon_serves_and_stops_while_its_log_is_not_read(daemon, request, stalled):
    _, writer = request.getfixturevalue(stalled)
    process = daemon("-", stdout=writer, stderr=writer)
    process.terminate()
    assert process.wait(30) == 0


@slow
@pytest.mark.parametrize("opened", [True, False])
def test_a_daemon_does_not_wait_for_a_fifo_to_be_opened(daemon, tmp_path, opened):
    os.mkfifo(fifo := tmp_path / "fifo")
    process = daemon(fifo)
    if opened:
        with fifo.open() as reader:
            process.terminate()
            first, *_, last = map(strict_json, reader)
        assert (first["type"], last["type"], last["dropped_lines"]) == ("start", "summary", 0)
    else:
        process.terminate()
    assert process.wait(30) == 0


@slow
@pytest.mark.parametrize("then", ["read", "terminate"])
def test_a_finished_source_waits_for_its_reader(start, processes, pair, port, full_pipe, then):
    reader, writer = full_pipe
    sink = processes.sink(pair[1], "--port", port)
    options = ["--daemon", pair[0], "--json", "--max-rate", "1M", "--duration", "0.5"]
    source = start("ofc", "source", f"b:{port}", *options, stdout=writer, stderr=subprocess.PIPE)
    writer.close()
    assert wait_for(lambda: sink.rows("summary"))[0]["closed"]
    with pytest.raises(subprocess.TimeoutExpired):
        source.wait(2)
    if then == "read":
        rows = [strict_json(row) for row in reader if row.strip()]
        assert [row["type"] for row in rows] == ["interval"] * (len(rows) - 1) + ["summary"]
    else:
        source.terminate()
    assert source.wait(30) == 0
    assert (b"dropped" in source.stderr.read()) == (then == "terminate")


@slow
def test_a_source_ends_when_its_reader_has_gone(start, processes, pair, port):
    processes.sink(pair[1], "--port", port)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    source = start("ofc", "source", f"b:{port}", "--daemon", pair[0], "--max-rate", "1M", **streams)
    source.stdout.readline()
    source.stdout.close()
    assert source.wait(30) == 1
    assert source.stderr.read().count(b"\n") == 1


@slow
def test_output_that_cannot_be_written_is_a_failure(start, pair, port, stack):
    full = stack.enter_context(open("/dev/full", "wb"))  # noqa: PTH123, SIM115
    options = ["--daemon", pair[1], "--port", port]
    sink = start("ofc", "sink", *options, stdout=full, stderr=subprocess.PIPE)
    assert b"listening" in sink.stderr.readline()
    sink.terminate()
    assert sink.wait(30) == 1
    assert sink.stderr.read().endswith(b"standard output: No space left on device.\n")


@slow
def test_an_error_message_does_not_block_a_stopped_command(start, pair, port, tmp_path, full_pipe):
    options = ["--once", "--daemon", pair[1], "--port", port]
    receiver = start("ofc", "receive", tmp_path, *options, stderr=full_pipe[1])
    wait_for(lambda: port in [row["port"] for row in status(pair[1])["listeners"]])
    receiver.send_signal(signal.SIGTERM)
    assert receiver.wait(30) == 1


@slow
def test_the_agent_goes_on_reading_while_its_output_is_not_read(start, full_pipe):
    agent = start("ofc", "agent", stdin=subprocess.PIPE, stdout=full_pipe[1])
    agent.stdin.write(b'{"agent":"Ping","sent_s":1}\n' * 10_000)
    agent.stdin.close()
    assert agent.wait(30) == 0
