"""`ofc send` and `ofc receive` as processes."""

import os
import random
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.documents import line
from tests.support.processes import invoke, need, wait_for, with_addresses

DATA = random.Random(0).randbytes(3_000_000)


class Hosts:
    def __init__(self, processes, addresses, port):
        self._processes, self._addresses, self._port = processes, addresses, port
        self.inbox = processes.folder / "inbox"
        self.file = processes.folder / "data.bin"
        self.file.write_bytes(DATA)

    def receive(self, *flags, into="inbox", **options):
        arguments = ("receive", into, "--port", self._port, *flags)
        return self._processes.client(self._addresses[-1], *arguments, ready="listening", **options)

    def send(self, *arguments, to="b", **options):
        arguments = ("send", *arguments, f"{to}:{self._port}")
        return self._processes.client(self._addresses[0], *arguments, **options)

    def wait_for_part(self):
        wait_for(lambda: sum(part.stat().st_size for part in self.inbox.glob(".*part")) > 100_000)

    def stored(self):
        return contents(self.inbox)


def contents(folder):
    return {
        str(path.relative_to(folder)): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


@pytest.fixture
def hosts(processes, pair, port):
    return Hosts(processes, pair, port)


def test_a_tree_arrives_whole(hosts, tmp_path):
    tree = tmp_path / "tree"
    (tree / "empty folder").mkdir(parents=True)
    (tree / "深い" / "ещё").mkdir(parents=True)
    names = ["empty", "深い/ещё/קובץ 🙂", os.fsdecode(b"latin-\xe9"), "line\nbreak", "x" * 255, "-"]
    for index, name in enumerate([*names, *map(str, range(300))]):
        (tree / name).write_bytes(DATA[: index * 100])
    (tree / "1").chmod(0o4500)
    os.utime(tree / "1", (1e9, 1e9))
    expected = contents(tree)
    (tree / "link").symlink_to(hosts.file)
    os.mkfifo(tree / "pipe")
    receiver = hosts.receive("--once")
    sender = hosts.send("tree/", "data.bin")
    assert (sender.end(), receiver.end()) == (0, 0)
    assert contents(hosts.inbox / "tree") == expected
    assert hosts.stored()["data.bin"] == DATA
    status = (hosts.inbox / "tree" / "1").stat()
    assert (status.st_mode & 0o7777, status.st_mtime) == (0o500, 1e9)
    assert "skipped tree/link" in sender.err
    assert "has 307 files" in sender.out
    assert sender.out.endswith("Left out 2 items.\n")
    assert "tree/line?break\n" in receiver.out


def test_a_receiver_without_privileges_fills_a_read_only_directory(hosts, tmp_path):
    need(os.geteuid() or shutil.which("setpriv"), "needs setpriv, to drop root's privileges")
    prefix = () if os.geteuid() else ("setpriv", "--bounding-set=-dac_override")
    hosts.receive(prefix=prefix)
    (tree := tmp_path / "tree").mkdir()
    for name in ("first", "second"):
        tree.chmod(0o755)
        (tree / name).mkdir()
        (tree / name / "file").write_text(name)
        (tree / name / "link").symlink_to("file")
        for folder in (tree / name, tree):
            folder.chmod(0o555)
        assert hosts.send("tree").end() == 0
        assert contents(hosts.inbox / "tree") == contents(tree)
        for folder in (hosts.inbox / "tree", hosts.inbox / "tree" / name):
            assert folder.stat().st_mode & 0o777 == 0o555


def test_a_pipe_at_both_ends(hosts):
    receiver = hosts.receive(into="-")
    sender = hosts.send("-", stdin=subprocess.PIPE)
    sender.communicate(DATA)
    assert (sender.end(), receiver.end()) == (0, 0)
    assert receiver.out_bytes == DATA


def test_an_existing_file_is_replaced_only_with_overwrite(hosts, tmp_path):
    hosts.inbox.mkdir()
    (hosts.inbox / "data.bin").write_bytes(old := bytes(len(DATA)))
    (tmp_path / "other").write_bytes(b"other")
    receiver = hosts.receive("--once")
    sender = hosts.send("data.bin", "other")
    assert (sender.end(), receiver.end()) == (1, 1)
    assert "--overwrite" in sender.err
    assert hosts.stored() == {"data.bin": old, "other": b"other"}
    hosts.receive("--overwrite")
    sender = hosts.send("data.bin", "other")
    assert sender.end() == 0
    assert "had 5 bytes already" in sender.out
    assert hosts.stored() == {"data.bin": DATA, "other": b"other"}


@pytest.mark.parametrize("victim", ["sender", "receiver"])
def test_a_transfer_resumes_after_a_kill(hosts, victim):
    receiver = hosts.receive("--once")
    sender = hosts.send("data.bin", "--max-rate", "2M")
    hosts.wait_for_part()
    if victim == "sender":
        sender.end(signal.SIGKILL)
    else:
        receiver.end(signal.SIGKILL)
        receiver = hosts.receive("--once")
        assert sender.end() == 1
    assert "data.bin" not in hosts.stored()
    sender = hosts.send("data.bin")
    assert (sender.end(), receiver.end()) == (0, 0)
    assert "resuming" in sender.err
    assert hosts.stored() == {"data.bin": DATA}


def test_a_file_that_changes_is_not_accepted_and_its_part_is_not_reused(hosts):
    hosts.receive()
    sender = hosts.send("data.bin", "--max-rate", "4M")
    hosts.wait_for_part()
    with hosts.file.open("r+b") as file:
        file.write(b"changed")
    assert sender.end() == 1
    assert "changed while" in sender.err
    assert "data.bin" not in hosts.stored()
    assert hosts.send("data.bin").end() == 0
    assert hosts.stored() == {"data.bin": hosts.file.read_bytes()}


def test_a_disk_that_takes_no_more(hosts):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    receiver = hosts.receive("--once", preexec_fn=limit)
    sender = hosts.send("data.bin")
    assert (sender.end(), receiver.end()) == (1, 1)
    assert "cannot write data.bin: File too large" in sender.err
    assert list(hosts.stored().values()) == [DATA[:1_000_000]]


def test_ctrl_c_is_told_to_the_other_side_even_while_the_input_blocks(hosts):
    receiver = hosts.receive("--once")
    sender = hosts.send("-", stdin=subprocess.PIPE)
    wait_for(lambda: list(hosts.inbox.iterdir()))
    assert (sender.end(signal.SIGINT), receiver.end()) == (1, 1)
    assert "was stopped" in receiver.err
    assert "stdin" not in hosts.stored()
    sender.stdin.close()


def test_a_transfer_survives_the_restart_of_every_daemon(processes):
    document = with_addresses(line("8M", "8M"))
    daemons = processes.daemons(document)
    hosts = Hosts(processes, list(document["nodes"].values()), 1)
    receiver, sender = hosts.receive("--once"), hosts.send("data.bin", to="c")
    hosts.wait_for_part()
    for daemon in daemons.values():
        daemon.end(signal.SIGKILL)
    assert "data.bin" not in hosts.stored()
    processes.daemons(document)
    assert (sender.end(), receiver.end()) == (0, 0)
    assert hosts.stored() == {"data.bin": DATA}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["send", "no-such-file", "b"], "No such file"),
        (["send", __file__, __file__, "b"], "two of the paths"),
        (["send", __file__, "b", "--as", "../x"], "plain name"),
        (["send", __file__, "b:0"], "65535"),
        (
            ["send", __file__, "b:/backup"],
            "run `ofc receive /backup` and here `ofc send PATH... b`",
        ),
        (["send", __file__, "me@b:"], "run `ofc receive .` and here `ofc send PATH... b`"),
        (["receive", __file__], "Not a directory"),
        (["receive", Path(__file__) / "under"], "Not a directory"),
        (["forward", "localhost", "b"], "has no port"),
        (["expose", "127.0.0.1:99999"], "65535"),
    ],
)
def test_bad_input(arguments, words):
    result = invoke("ofc", *arguments)
    assert result.exit_code == 2
    assert words in result.stderr.replace(",", "")
