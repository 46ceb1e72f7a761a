"""What a receiver does with its directory, whatever a sender offers."""

import os

import pytest
from blake3 import blake3

from ofc.apps.transfer import tree
from ofc.apps.transfer.directory import Directory
from ofc.apps.transfer.messages import End, Entry
from ofc.apps.transfer.part import part_name
from ofcproto.errors import RunError


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside" / "precious").write_bytes(b"keep")
    (tmp_path / "inbox").mkdir()
    yield tmp_path / "inbox"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["inbox", "outside"]
    assert [path.read_bytes() for path in (tmp_path / "outside").iterdir()] == [b"keep"]


def store(inbox, data, overwrite=False, sent=None, before_commit=lambda: None):
    directory = Directory(str(inbox), overwrite)
    slot = directory.inspect(Entry((b"f",), len(data)))
    offset = slot.holding.part_size
    with directory.open(slot, offset, lambda: None) as writer:
        writer.write((sent or data)[offset:])
        before_commit()
        writer.commit(End(blake3(data).digest()))
    return offset


@pytest.mark.parametrize("directory", [False, True])
@pytest.mark.parametrize(
    "path",
    [
        (b"..", b"outside", b"new"),
        (b"../outside/new",),
        (b"/",),
        (b"", b"new"),
        (b".",),
        (b"a\0b",),
        (b"link", b"new"),
        (b"file", b"new"),
        (b"x" * 300,),
        (part_name(b"f"),),
    ],
    ids=str,
)
def test_names_that_lead_elsewhere_are_refused(inbox, path, directory):
    (inbox / "link").symlink_to("../outside")
    (inbox / "file").touch()
    assert Directory(str(inbox), True).inspect(Entry(path, 1, directory=directory)).holding.refusal


def test_overwriting_a_link_replaces_the_link(inbox):
    (inbox / "f").symlink_to("../outside/precious")
    store(inbox, b"new!", overwrite=True)
    assert (inbox / "f").read_bytes() == b"new!"


def test_a_part_that_is_a_link_is_not_written_through(inbox):
    part = inbox / os.fsdecode(part_name(b"f"))
    part.symlink_to("../outside/precious")
    with pytest.raises(OSError, match="symbolic"):
        store(inbox, b"new")
    part.unlink()
    part.hardlink_to(inbox.parent / "outside" / "precious")
    assert store(inbox, b"keep more") == 0


def test_a_part_of_version_1_is_resumed(inbox):
    (inbox / ".ofc1-252f10c83610ebca1a059c0bae8255eb.part").write_bytes(b"first ")
    assert store(inbox, b"first second") == 6
    assert {path.name: path.read_bytes() for path in inbox.iterdir()} == {"f": b"first second"}


def test_damage_is_never_accepted(inbox):
    with pytest.raises(RunError, match="wrong hash"):
        store(inbox, b"right", sent=b"wrong")
    assert not list(inbox.iterdir())


def test_a_file_that_appears_meanwhile_is_not_replaced(inbox):
    with pytest.raises(RunError, match="--overwrite"):
        store(inbox, b"theirs", before_commit=lambda: (inbox / "f").write_bytes(b"mine"))
    assert (inbox / "f").read_bytes() == b"mine"


def test_a_file_that_cannot_fit_is_refused_before_it_is_sent(inbox):
    assert (
        "no space" in Directory(str(inbox), False).inspect(Entry((b"f",), 1 << 62)).holding.refusal
    )


def test_what_vanishes_from_a_tree_is_reported(tmp_path):
    (tmp_path / "gone").mkdir()
    roots, failures = tree.find_roots([str(tmp_path / "gone")], None), []
    (tmp_path / "gone").rmdir()
    assert len(list(tree.walk(roots, print, lambda _, why: failures.append(why)))) == 1
    assert failures == ["No such file or directory"]
