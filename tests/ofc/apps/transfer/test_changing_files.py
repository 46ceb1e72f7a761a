"""What happens to a file while the sender reads it."""

import os
import random
import time

import pytest

from ofc.apps.transfer import content, sender
from tests.support.transfers import read_files, send, write_files

DATA = random.Random(1).randbytes(content.CHUNK_BYTES + 1000)


def write(path):
    with path.open("r+b") as file:
        file.write(b"changed")


def write_and_hide_it(path):
    before = path.stat()
    write(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def set_attribute(path):
    try:
        os.setxattr(path, "user.note", b"seen")
    except (OSError, AttributeError):
        pytest.skip("this file system has no extended attributes")


HARMLESS = {
    "link": lambda path: os.link(path, path.with_name("other")),
    "chmod": lambda path: path.chmod(0o600),
    "chown": lambda path: os.chown(path, os.getuid(), os.getgid()),
    "xattr": set_attribute,
    "rename": lambda path: path.rename(path.with_name("other")),
    "unlink": lambda path: path.unlink(),
}
WRITES = {
    "write": write,
    "hidden write": write_and_hide_it,
    "hidden write and chmod": lambda path: (write_and_hide_it(path), path.chmod(0o600)),
    "truncate": lambda path: os.truncate(path, 5),
}


@pytest.fixture(params=["new", "already there"])
def send_during(request, tmp_path, monkeypatch):
    """Sends a file, and does something to it once the sender has read its start."""
    path = write_files(tmp_path / "out", {"f": DATA}) / "f"
    (inbox := tmp_path / "in").mkdir()
    if request.param == "already there":
        write_files(inbox, {"f": DATA})
    real_read, status = content.read_blocks, path.stat()

    def run(action):
        actions = [action]

        def read_blocks(file, *span):
            for piece in real_read(file, *span):
                yield piece
                if actions and os.path.samestat(os.fstat(file), status):
                    time.sleep(0.011)  # file times may be as coarse as the kernel's tick
                    actions.pop()(path)

        for module in (content, sender):
            monkeypatch.setattr(module, "read_blocks", read_blocks)
        failed = send(inbox, path).failed
        assert not actions
        return failed, read_files(inbox).get("f")

    return run


@pytest.mark.parametrize("action", HARMLESS)
def test_a_file_whose_bytes_stay_the_same_arrives(send_during, action):
    assert send_during(HARMLESS[action]) == (0, DATA)


@pytest.mark.parametrize("action", WRITES)
def test_a_file_whose_bytes_change_is_refused(send_during, action):
    assert send_during(WRITES[action])[0] == 1
