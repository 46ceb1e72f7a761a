"""A release's file transfer, byte for byte: today's sender and receiver each take one side."""

import os

import msgpack

from ofc.apps.transfer import receiver
from tests.promises.record import RELEASED
from tests.promises.test_stored_files import is_within
from tests.support.transfers import read_files, replay, send, write_files

SENT, ANSWERED = (
    bytes.fromhex(line.rpartition(" = ")[2])
    for line in (RELEASED / "transfer.txt").read_text().splitlines()
)
FILES = {"tree/kept": b"kept", "tree/new": b"new", "tree/resumed": b"first second"}
HELD = {"tree/kept": b"kept", "tree/.ofc1-cf8ad4d9e25bd81545d80a8f1a720298.part": b"first "}


def decode(stream):
    """The messages in a stream, with each chunk's bytes as `data`."""
    found = []
    while stream:
        end = 4 + int.from_bytes(stream[:4])
        found.append(message := msgpack.unpackb(stream[4:end]))
        size = message["size"] if message["type"] == "chunk" else 0
        message["data"], stream = stream[end : end + size], stream[end + size :]
    return found


def test_a_receiver_serves_a_released_sender(tmp_path):
    answered = replay(write_files(tmp_path, HELD), SENT)
    assert is_within(decode(ANSWERED), decode(answered))
    assert read_files(tmp_path) == FILES


def test_a_sender_serves_a_released_receiver(tmp_path, monkeypatch):
    monkeypatch.setattr(receiver, "_FEATURES", ())
    tree = write_files(tmp_path, FILES) / "tree"
    for path in (tree, *tree.iterdir()):
        path.chmod(0o755 if path.is_dir() else 0o644)
        os.utime(path, ns=(0, 10**18))
    (tree / "link").symlink_to("new")
    progress = send(write_files(tmp_path / "inbox", HELD), tree)
    assert is_within(decode(SENT), decode(progress.written))
    assert progress.left_out == 1


def test_a_released_receiver_gets_holes_as_zeros_and_one_offer_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(receiver, "_FEATURES", ())
    tree = write_files(tmp_path / "tree", dict.fromkeys(map(str, range(300)), b""))
    os.truncate(tree / "99", 100_000)
    sent = decode(send(tmp_path / "inbox", tree).written)
    assert {message["type"] for message in sent} == {message["type"] for message in decode(SENT)}
    assert not any(message.get("queued") for message in sent)
    assert read_files(tmp_path / "inbox" / "tree") == read_files(tree)
