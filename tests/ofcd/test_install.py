"""Where `ofcd install` puts a network's files, and what it refuses. No command is really run."""

import errno
import os
import pwd
import shutil

import pytest

from ofcd import install
from tests.support.processes import free_ports, invoke, need


@pytest.fixture
def file(tmp_path, monkeypatch):
    need(os.geteuid() == 0, "it needs root")
    monkeypatch.setattr(install, "_FOLDER", tmp_path / "etc")
    monkeypatch.setattr(install, "_DAEMON_UNIT", tmp_path / "ofcd.service")
    monkeypatch.setattr(install, "_UP_UNIT", tmp_path / "ofc-up.service")
    monkeypatch.setattr(install, "_MADE_BY_SYSTEMD", (tmp_path / "log", tmp_path / "state"))
    monkeypatch.setattr(install, "_USER", pwd.getpwuid(1).pw_name)
    monkeypatch.setattr(install, "_run", lambda *_: b"")
    monkeypatch.setattr(shutil, "which", lambda name: name)
    file = tmp_path / "home" / "ofc.toml"
    invoke("ofcd", "init", f"hub=192.0.2.1:{free_ports(1)[0]}", "--out", file)
    file.with_name("letter.txt").touch()
    return file


def state(folder):
    def describe(path):
        return path.stat().st_uid, path.stat().st_mode, path.is_file() and path.read_bytes()

    return {path: describe(path) for path in folder.rglob("*")}


def test_files_in_a_shared_folder_are_moved_and_come_back(file, tmp_path):
    before, moved = state(tmp_path), tmp_path / "etc" / "ofc.toml"
    assert "Moved" in invoke("ofcd", "install", file).stdout
    assert [path.name for path in file.parent.iterdir()] == ["letter.txt"]
    assert {path.stat().st_uid for path in (moved.parent, *moved.parent.iterdir())} == {1}
    again = invoke("ofcd", "install", moved)
    assert again.exit_code == 0
    assert "ofcd status --daemon 127.0.0.1:" in again.stdout
    assert f"run {moved}" in (tmp_path / "ofcd.service").read_text()
    for made_by_systemd in ("log", "state"):
        (tmp_path / made_by_systemd).mkdir()
    assert invoke("ofcd", "uninstall").exit_code == 0
    assert state(tmp_path) == before
    assert "nothing to undo" in invoke("ofcd", "uninstall").stderr


@pytest.mark.parametrize(
    ("present", "error"), [("ofcd.service", "is kept"), ("etc/other.toml", "is in use")]
)
def test_nothing_of_the_owners_is_overwritten(file, tmp_path, present, error):
    (tmp_path / "etc").mkdir()
    (tmp_path / present).write_text("[Unit]\n")
    before = state(tmp_path)
    assert error in invoke("ofcd", "install", file).stderr
    assert state(tmp_path) == before


@pytest.mark.parametrize("moves", range(4))
@pytest.mark.parametrize("is_finished", [False, True])
def test_an_install_that_a_full_disk_has_stopped_can_be_finished_or_undone(
    file, tmp_path, monkeypatch, moves, is_finished
):
    before, done = state(tmp_path), []

    def move(path, to):
        if len(done) == moves:
            to.touch()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path, None, to)
        done.append(path.rename(to))

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "move", move)
        assert "No space left on device" in invoke("ofcd", "install", file).stderr
    if is_finished:
        assert "sudo ofcd invite" in invoke("ofcd", "install", file).stdout
        assert [path.name for path in file.parent.iterdir()] == ["letter.txt"]
    assert invoke("ofcd", "uninstall").exit_code == 0
    assert state(tmp_path) == before


def test_a_new_network_in_the_old_place_does_not_replace_the_installed_one(file, tmp_path):
    invoke("ofcd", "install", file)
    invoke("ofcd", "init", "other=192.0.2.2", "--out", file)
    before = state(tmp_path)
    assert "First run ofcd uninstall" in invoke("ofcd", "install", file).stderr
    assert state(tmp_path) == before
