"""A transfer succeeds only when the receiver has what was sent, safely on its disk."""

import errno
import fcntl
import os
import random
import resource
import shutil
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ofc.apps.transfer import part, receiver
from ofc.apps.transfer.directory import Directory
from ofc.apps.transfer.folder import Folder
from ofc.commands.bars import describe
from ofcproto.errors import RunError
from tests.support.processes import PATIENCE_S, need, wait_for
from tests.support.transfers import read_files, send, write_files

DATA = random.Random(0).randbytes(100_000)
OLD_NS = 1_000_000_000_123_456_789


@pytest.fixture(autouse=True)
def umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


@pytest.fixture
def tree(tmp_path):
    return write_files(tmp_path / "tree", {"f": DATA, "sub/g": b"g"})


@pytest.fixture
def before(monkeypatch):
    """Run an action once, just before the receiver first calls a method of a part."""

    def hook(method, action):
        original, actions = getattr(part.Part, method), [action]

        def hooked(self, *arguments):
            if actions:
                actions.pop()()
            return original(self, *arguments)

        monkeypatch.setattr(part.Part, method, hooked)

    return hook


@pytest.fixture(params=["Linux", "no /proc", "no hard links"])
def any_system(request, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no /proc":
        monkeypatch.setattr(Folder, "link_open_file", lambda *_: False)
    elif request.param == "no hard links":
        monkeypatch.setattr(os, "link", refuse)


def part_of(folder, name="f"):
    return folder / os.fsdecode(part.part_name(name.encode()))


def attributes(path):
    return stat.S_IMODE(path.lstat().st_mode), path.lstat().st_mtime_ns


def replace(path):
    path.unlink()
    path.write_bytes(bytes(len(DATA)))


def scribble(path):
    with path.open("r+b") as file:
        file.write(b"scribble")
    os.utime(path, ns=(0, 0))  # a coarse clock could otherwise give the same time again


MEDDLING = [Path.unlink, replace, scribble, lambda path: os.truncate(path, 10)]


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_tree_arrives_and_leaves_nothing_else(any_system, inbox, tree, overwrite):
    assert send(inbox, tree, overwrite=overwrite).files == 2
    assert read_files(inbox / "tree") == read_files(tree)


@pytest.mark.parametrize("moment", ["end", "write_out", "publish"])
@pytest.mark.parametrize("meddle", MEDDLING, ids=["delete", "replace", "scribble", "truncate"])
def test_only_the_hashed_bytes_get_the_name(any_system, inbox, tree, before, meddle, moment):
    before(moment, lambda: meddle(part_of(inbox)))
    with pytest.raises(RunError, match="Send it again"):
        send(inbox, tree / "f")
    assert not (inbox / "f").exists()
    assert not send(inbox, tree / "f").failed
    assert read_files(inbox) == {"f": DATA}


@pytest.mark.parametrize("is_disturbed", [False, True])
def test_a_large_part_is_read_back_only_if_it_changed(
    inbox, tree, before, monkeypatch, is_disturbed
):
    monkeypatch.setattr(part, "_WRITE_BEHIND_BYTES", 1000)
    part_of(inbox).write_bytes(DATA[:5000])
    if is_disturbed:
        before("write", lambda: scribble(part_of(inbox)))
        with pytest.raises(RunError, match="wrong hash"):
            send(inbox, tree / "f")
        assert read_files(inbox) == {}
    else:
        monkeypatch.setattr(part, "hash_file", None)
        assert send(inbox, tree / "f").existing_bytes == 5000
        assert read_files(inbox) == {"f": DATA}


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("first_is_slow", [False, True])
def test_two_senders_of_one_file_both_succeed(
    inbox, tree, before, monkeypatch, first_is_slow, overwrite
):
    """The second is told of the first's part, which is named or still locked when it begins."""
    has_begun, may_go_on = threading.Event(), threading.Event()
    before("end", lambda: (has_begun.set(), may_go_on.wait(PATIENCE_S)))
    monkeypatch.setattr(part, "_LOCK_WAIT_S", 0.1 if first_is_slow else PATIENCE_S)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(send, inbox, tree / "f", overwrite=overwrite)
        has_begun.wait(PATIENCE_S)
        on_busy = (lambda: None) if first_is_slow else may_go_on.set
        second = send(inbox, tree / "f", tree / "sub", overwrite=overwrite, on_busy=on_busy)
        may_go_on.set()
        assert (first.result().failed, second.failed) == (0, 0)
    assert read_files(inbox) == read_files(tree)


def test_senders_of_the_same_files_in_any_order_do_not_block_each_other(
    inbox, tmp_path, monkeypatch
):
    monkeypatch.setattr(part, "_LOCK_WAIT_S", 2 * PATIENCE_S)
    monkeypatch.setattr(receiver, "_COMMIT_S", 2 * PATIENCE_S)
    files = {str(index): DATA[: index * 100] for index in range(40)}
    paths = sorted(write_files(tmp_path / "many", files).iterdir())
    store = Directory(str(inbox), False)
    with ThreadPoolExecutor() as pool:
        orders = [random.Random(seed).sample(paths, len(paths)) for seed in range(3)]
        assert [each.failed for each in pool.map(lambda o: send(store, *o), orders)] == [0] * 3
    assert read_files(inbox) == files


def test_a_different_file_that_appears_meanwhile_stops_only_itself(any_system, inbox, tree, before):
    before("end", lambda: (inbox / "tree" / "f").write_bytes(b"mine"))
    with pytest.raises(RunError, match=r"tree/f.*--overwrite"):
        send(inbox, tree)
    assert (inbox / "tree" / "f").read_bytes() == b"mine"
    assert (inbox / "tree" / "sub" / "g").read_bytes() == b"g"


@pytest.fixture
def flushes(monkeypatch):
    """For each inode, what it held at its last flush: a directory's names, or a file's state."""
    flushed, fsync = {}, os.fsync

    def record(file):
        fsync(file)
        flushed[os.fstat(file).st_ino] = state(file)

    monkeypatch.setattr(os, "fsync", record)
    return flushed


def state(file):
    status = os.stat(file)  # noqa: PTH116, because it may be a descriptor
    names = sorted(each.name for each in os.scandir(file)) if stat.S_ISDIR(status.st_mode) else None
    return names, status.st_size, status.st_mode, status.st_mtime_ns


@pytest.mark.parametrize("case", ["new", "already there", "new attributes", "whole part"])
def test_all_is_flushed_before_the_confirmation(inbox, tree, flushes, case):
    (tree / "sub" / "g").chmod(0o400)
    (tree / "empty").mkdir()
    (tree / "link").symlink_to("f")
    if case == "whole part":
        (inbox / "tree").mkdir()
        part_of(inbox / "tree").write_bytes(DATA)
    elif case != "new":
        shutil.copytree(tree, inbox / "tree", symlinks=True)
    if case == "new attributes":
        os.utime(tree / "f", ns=(0, OLD_NS))
    send(inbox, tree, overwrite=case == "new attributes")
    paths = [inbox.parent, inbox, *(path for path in inbox.rglob("*") if not path.is_symlink())]
    assert len(paths) == 7
    for path in paths:
        assert flushes.get(path.stat().st_ino) == state(path), path


def test_a_part_is_flushed_before_it_is_named(inbox, tree, flushes, before):
    seen = []
    before("publish", lambda: seen.append(part_of(inbox).stat().st_ino in flushes))
    send(inbox, tree / "f")
    assert seen == [True]


def test_on_macos_the_drive_is_flushed_before_and_after_the_naming(inbox, tree, monkeypatch):
    is_named = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda *_: is_named.append((inbox / "f").exists()))
    send(inbox, tree / "f")
    assert is_named[:2] == [False, True]
    is_named.clear()
    assert send(inbox, tree / "f").existing_bytes == len(DATA)
    assert is_named


@pytest.mark.parametrize("kind", [stat.S_ISREG, stat.S_ISDIR])
def test_a_flush_that_fails_fails_the_transfer(inbox, tree, monkeypatch, kind):
    def fail(file):
        if kind(os.fstat(file).st_mode):
            raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(RunError, match="cannot write f: Input/output error"):
        send(inbox, tree / "f")
    assert kind is stat.S_ISDIR or not list(inbox.iterdir())


def test_a_whole_file_is_named_while_the_sender_is_silent(inbox, tree, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send, inbox, tree / "f", pipe)
        try:
            wait_for((inbox / "f").exists)
        finally:
            pipe.write_bytes(b"late")
        assert sending.result().files == 2
    assert read_files(inbox) == {"f": DATA, "pipe": b"late"}


def open_descriptors():
    return len(list(Path("/dev/fd").iterdir()))


def test_many_files_need_few_descriptors(inbox, tmp_path):
    files = {f"{index % 3}/{index}": b"%d" % index for index in range(600)}
    many = write_files(tmp_path / "many", files)
    limits, in_use = resource.getrlimit(resource.RLIMIT_NOFILE), open_descriptors()
    resource.setrlimit(resource.RLIMIT_NOFILE, (2 * in_use + 40, limits[1]))
    try:
        send(inbox, many)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert read_files(inbox / "many") == files
    assert open_descriptors() <= in_use


@pytest.mark.parametrize("is_made_again", [False, True])
def test_each_transfer_looks_the_directory_up_again(inbox, tree, is_made_again):
    store = Directory(str(inbox), False)
    old = inbox.rename(inbox.with_name("old"))
    if is_made_again:
        inbox.mkdir()
    send(store, tree / "f")
    assert (read_files(inbox), read_files(old)) == ({"f": DATA}, {})


@pytest.mark.parametrize("is_deleted", [False, True])
@pytest.mark.parametrize("moved", [".", "tree"])
def test_a_directory_that_moves_in_mid_transfer_fails_it(inbox, tree, before, moved, is_deleted):
    def move():
        old = (inbox / moved).rename(inbox.with_name("old"))
        (inbox / moved).mkdir()
        if is_deleted:
            shutil.rmtree(old)

    before("end", move)
    with pytest.raises(RunError, match="moved or replaced"):
        send(inbox, tree)
    assert not list(inbox.parent.glob("old/**/f"))


@pytest.mark.parametrize("source", ["/proc/version", "/sys/class/net/lo/address"])
def test_a_file_whose_size_is_false(inbox, source):
    need((source := Path(source)).exists(), "needs Linux")
    old = bytes(source.stat().st_size)
    (copy := inbox / source.name).write_bytes(old)
    assert (send(inbox, source).failed, copy.read_bytes()) == (1, old)
    assert not send(inbox, source, overwrite=True).failed
    assert copy.read_bytes() == source.read_bytes() != old


def test_directories_keep_their_mode_and_time(inbox, tree):
    (tree / "link").symlink_to("f")
    for path, mode in ((tree / "sub", 0o555), (tree, 0o750)):
        path.chmod(mode)
        os.utime(path, ns=(0, OLD_NS))
    send(inbox, tree)
    assert attributes(inbox / "tree") == (0o750, OLD_NS)
    assert attributes(inbox / "tree" / "sub") == (0o555, OLD_NS)
    assert read_files(inbox / "tree") == read_files(tree)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_new_mode_and_time_follow_with_overwrite(inbox, tree, overwrite):
    send(inbox, tree)
    old = attributes(inbox / "tree" / "f")
    for path, mode in ((tree / "f", 0o600), (tree / "sub", 0o700)):
        path.chmod(mode)
        os.utime(path, ns=(0, OLD_NS))
    assert send(inbox, tree, overwrite=overwrite).sent_bytes == 0
    assert attributes(inbox / "tree" / "f") == ((0o600, OLD_NS) if overwrite else old)
    assert attributes(inbox / "tree" / "sub") == (0o700 if overwrite else 0o755, OLD_NS)


def test_new_attributes_do_not_reach_a_snapshot_made_of_hard_links(inbox, tree):
    send(inbox, tree / "f")
    (snapshot := inbox.with_name("snapshot")).hardlink_to(inbox / "f")
    (tree / "f").chmod(0o600)
    send(inbox, tree / "f", overwrite=True)
    assert (attributes(inbox / "f")[0], attributes(snapshot)[0]) == (0o600, 0o644)


def test_links_inside_the_tree_arrive_and_the_rest_are_counted(inbox, tree):
    inside = {
        "a": "f",
        "b": "./sub/",
        "sub/up": "../f",
        "c": "a",
        "gone": "nothing",
        "loop": "loop",
    }
    inside["sub/top"] = ".."
    outside = {"x": "..", "y": str(tree / "f"), "z": "sub/top/..", "sub/w": "../x/tree"}
    for name, target in (inside | outside).items():
        (tree / name).symlink_to(target)
    os.mkfifo(tree / "pipe")
    for _ in range(2):
        line = describe(send(inbox, tree), 1.0)
        assert "has 2 files and 7 links." in line
        assert line.endswith("Left out 5 items.")
        top = inbox / "tree"
        links = (path for path in top.rglob("*") if path.is_symlink())
        assert {str(path.relative_to(top)): os.readlink(path) for path in links} == inside  # noqa: PTH115


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_link_that_arrived_is_never_followed(inbox, tree, overwrite):
    (tree / "l").symlink_to("sub")
    send(inbox, tree)
    (tree / "l").unlink()
    write_files(tree, {"l/new": b"new"})
    assert bool(send(inbox, tree, overwrite=overwrite).failed) != overwrite
    assert not (inbox / "tree" / "sub" / "new").exists()
    assert (inbox / "tree" / "l").is_symlink() != overwrite


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("is_link", [False, True])
def test_a_link_replaces_something_else_only_with_overwrite(inbox, tree, is_link, overwrite):
    (there := inbox / "tree" / "l").parent.mkdir()
    there.symlink_to("other") if is_link else there.touch()
    (tree / "l").symlink_to("f")
    assert send(inbox, tree, overwrite=overwrite).failed != overwrite
    assert (there.resolve() == inbox / "tree" / "f") == overwrite


@pytest.mark.parametrize("resumed_at", [0, 1_000_000])
@pytest.mark.parametrize("data_at", [None, 0, 2**21, 2**22 - 4096])
def test_holes_stay_holes_and_are_not_sent(inbox, tmp_path, data_at, resumed_at):
    def make(path, size):
        with path.open("wb") as file:
            if data_at is not None:
                os.pwrite(file.fileno(), DATA[:4096], data_at)
            file.truncate(size)

    make(sparse := tmp_path / "f", 2**22)
    need(sparse.stat().st_blocks * 512 < 100_000, "needs a file system with holes")
    make(part_of(inbox), resumed_at)
    progress = send(inbox, sparse)
    assert (progress.existing_bytes, len(progress.written) < 5000) == (resumed_at, True)
    assert read_files(inbox) == {"f": sparse.read_bytes()}
    assert (inbox / "f").stat().st_blocks * 512 < 100_000
