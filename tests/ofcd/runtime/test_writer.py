import errno
import os

import pytest

from ofcd.runtime import writer as module
from ofcd.runtime.writer import LineWriter


def numbered(count):
    return [b"%099d\n" % number for number in range(count)]


@pytest.fixture
def pipe():
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as reader:
        yield reader, writing


@pytest.mark.parametrize("blocking", [True, False])
def test_a_late_reader_gets_every_line(pipe, caplog, blocking):
    reader, descriptor = pipe
    os.set_blocking(descriptor, blocking)
    writer, lines = LineWriter("a pipe", lambda: descriptor), numbered(5000)
    for line in lines:
        writer.write(line)
    assert not writer.wait(0.01)
    assert [reader.readline() for _ in lines] == lines
    assert writer.wait(30)
    assert os.get_blocking(descriptor) == blocking
    writer.close()
    assert (reader.read(), caplog.messages) == (b"", [])


def test_a_full_queue_drops_its_oldest_lines_and_says_how_many(pipe, caplog):
    reader, descriptor = pipe
    writer, lines = LineWriter("a pipe", lambda: descriptor, max_bytes=10_000), numbered(20_000)
    for line in lines:
        writer.write(line)
        assert writer.backlog_bytes <= 10_000
    arrived = [*iter(reader.readline, lines[-1]), lines[-1]]
    assert writer.wait(30)
    writer.close()
    assert arrived == sorted(set(arrived) & set(lines))
    assert 0 < writer.dropped_lines == len(lines) - len(arrived)
    assert "too slowly" in caplog.messages[0]
    counts = [int(text.split()[1]) for text in caplog.messages if text.startswith("dropped")]
    assert sum(counts) == writer.dropped_lines


def test_a_disk_that_fills_and_empties_leaves_whole_lines(tmp_path, monkeypatch, caplog):
    path, room, write = tmp_path / "stats", [150], os.write
    disk = os.open(path, os.O_WRONLY | os.O_CREAT)

    def write_to_small_disk(descriptor, data):
        if descriptor != disk:
            return write(descriptor, data)
        if (left := room[0] - path.stat().st_size) <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(descriptor, data[:left])

    monkeypatch.setattr(module.os, "write", write_to_small_disk)
    writer, lines = LineWriter("stats", lambda: disk), numbered(6)
    for number, line in enumerate(lines):
        room[0] = 150 if number < 4 else 10_000
        writer.write(line)
        assert writer.wait(30)
    writer.close()
    assert path.read_bytes() == b"".join(lines[:2] + lines[4:])
    assert caplog.messages == [
        "cannot write to stats: No space left on device. Its lines are dropped.",
        "dropped 2 lines meant for stats.",
    ]
