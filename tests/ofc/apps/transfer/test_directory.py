"""What a receiver does with its directory, whatever a sender offers."""

import os

import pytest
from blake3 import blake3

from ofc.apps.transfer.directory import Directory
from ofc.apps.transfer.messages import End, Entry
from ofc.apps.transfer.part import part_name
from ofc.apps.transfer.store import EntryError


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside" / "precious").write_bytes(b"keep")
    (tmp_path / "inbox").mkdir()
    yield tmp_path / "inbox"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["inbox", "outside"]
    assert [path.read_bytes() for path in (tmp_path / "outside").iterdir()] == [b"keep"]


def refusal(inbox, entry):
    with Directory(str(inbox), True).session() as session:
        return session.inspect(entry).holding.refusal


def store(inbox, data, overwrite=False, sent=None):
    with Directory(str(inbox), overwrite).session() as session:
        found = session.inspect(Entry((b"f",), len(data)))
        offset = found.holding.part_size
        with session.open(found, offset, lambda: None) as writer:
            writer.write((sent or data)[offset:])
            writer.end(End(blake3(data).digest()))
        assert [outcome.error for outcome in session.commit()] == [None]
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
    assert refusal(inbox, Entry(path, 1, directory=directory))


@pytest.mark.parametrize("target", [b"/", b"..", b"../../outside", b"out/precious", b"new/../f"])
def test_links_that_could_lead_out_of_their_tree_are_refused(inbox, target):
    (inbox / "tree").mkdir()
    (inbox / "tree" / "out").symlink_to("../../outside")
    assert "outside its tree" in refusal(inbox, Entry((b"tree", b"l"), 0, link=target))
    assert "outside its tree" in refusal(inbox, Entry((b"l",), 0, link=b"tree"))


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
    with pytest.raises(EntryError, match="wrong hash"):
        store(inbox, b"right", sent=b"wrong")
    assert not list(inbox.iterdir())


def test_a_file_that_cannot_fit_is_refused_before_it_is_sent(inbox):
    assert "no space" in refusal(inbox, Entry((b"f",), 1 << 62))
    assert not refusal(inbox, Entry((b"f",), 1 << 62, data_size=4096))
