"""What a host of a signed network stores and runs when versions fork, fail or cannot be written."""

import errno
import os
import shutil
import socket
from contextlib import contextmanager
from pathlib import Path

import pytest

from ofc.apps.up.runner import HostReader
from ofcd.configuration import Configuration
from ofcd.membership import store, updates
from ofcd.membership.store import Store
from ofcproto.errors import InputError, RunError
from ofcproto.membership.direct_server import Claim
from ofcproto.membership.tokens import Token
from tests.support.processes import free_ports, invoke

HUB, SIGNER, RELAY = (Path(name, "ofc.toml") for name in ("hub", "signer", "relay"))


def ofcd(*arguments):
    result = invoke("ofcd", *arguments)
    assert result.exit_code == 0, result.stderr
    return result


def admit(file, token):
    updates.grant(Store(file), Claim(Token.parse(token).invitation, os.urandom(32)))


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))


def members(store):
    return set(store.read().current.members.values())


def started(file):
    configuration = Configuration.at_start(file, None, None)
    for sock in configuration.bindings.sockets:
        sock.close()
    return configuration


@contextmanager
def full_disk():
    def fail(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(store, "write_file", fail)
        yield


@pytest.fixture(autouse=True)
def port(tmp_path, monkeypatch):
    """The hub's. Two more folders start with its files, one of them with the signing key."""
    monkeypatch.chdir(tmp_path)
    (port,) = free_ports(1)
    ofcd("init", f"hub=127.0.0.1:{port}", "--out", HUB)
    for name in ("a", "thief"):
        admit(HUB, ofcd("invite", HUB, name).stdout)
    shutil.copytree("hub", "signer")
    shutil.copytree("hub", "relay", ignore=shutil.ignore_patterns("*.signing.key"))
    return port


@pytest.fixture
def _forked():
    ofcd("remove", HUB, "thief")
    updates.receive(Store(RELAY), HUB.read_bytes())
    for _ in range(2):
        ofcd("push", SIGNER)


@pytest.mark.usefixtures("_forked")
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_host_with_the_signing_key_merges_a_fork_and_any_other_keeps_it(by_hand):
    for file in HUB, RELAY:
        if by_hand:
            shutil.copy(SIGNER, file)
        else:
            updates.receive(Store(file), SIGNER.read_bytes())
        updates.snapshot(Store(file))
        assert members(Store(file)) == set(started(file).network.nodes) == {"hub", "a"}
    assert ("thief" in HUB.read_text(), "thief" in RELAY.read_text()) == (False, True)
    assert len(list(Path().glob("*/*.fork-*"))) == 1
    updates.receive(Store(RELAY), HUB.read_bytes())
    assert (RELAY.read_bytes(), list(Path().glob("*/*.fork-*"))) == (HUB.read_bytes(), [])


@pytest.mark.usefixtures("_forked")
def test_a_push_ends_a_fork_and_the_name_can_be_invited_again():
    updates.receive(Store(SIGNER), HUB.read_bytes())
    assert "has retired the key" in ofcd("push", SIGNER).stderr
    assert "thief" not in SIGNER.read_text()
    admit(SIGNER, ofcd("invite", SIGNER, "thief").stdout)
    updates.receive(Store(HUB), SIGNER.read_bytes())
    assert "thief" in updates.snapshot(Store(HUB)).current.members.values()


def test_a_token_that_one_side_withdrew_gains_nothing_on_the_other():
    token = ofcd("invite", HUB, "guest").stdout
    updates.receive(Store(SIGNER), HUB.read_bytes())
    ofcd("remove", HUB, "guest")
    admit(SIGNER, token)
    ofcd("push", SIGNER)
    updates.receive(Store(HUB), SIGNER.read_bytes())
    assert "guest" not in updates.snapshot(Store(HUB)).current.network.nodes


@pytest.mark.usefixtures("_forked")
def test_a_removal_outlasts_a_new_signing_key_on_the_winning_side():
    ofcd("push", SIGNER, "--new-signing-key")
    updates.receive(Store(HUB), SIGNER.read_bytes())
    assert members(Store(HUB)) == {"hub", "a"}


def test_an_old_copy_neither_runs_nor_is_signed_with_a_removed_key():
    ofcd("remove", HUB, "thief")
    HUB.write_text(SIGNER.read_text().partition("\n")[2])
    assert set(started(HUB).network.nodes) == {"hub", "a"}
    assert 'would let ["thief"] in again' in invoke("ofcd", "push", HUB).stderr


def test_an_old_copy_that_runs_is_shown_as_its_own_version():
    ofcd("push", HUB)
    shutil.copy(SIGNER, HUB)
    assert started(HUB).source.base == Store(SIGNER).read().current.signed.id


def test_versions_that_the_disk_will_not_take_are_held_and_stored_later():
    running, before = started(RELAY), RELAY.read_bytes()
    held = running.store
    for command in ("remove", HUB, "thief"), ("push", HUB, "--new-signing-key"), ("push", HUB):
        ofcd(*command)
        with full_disk():
            updates.receive(held, HUB.read_bytes())
            snapshot = updates.snapshot(held)
        assert (snapshot.current.signed.raw, RELAY.read_bytes()) == (HUB.read_bytes(), before)
        assert "No space left" in snapshot.failure
    assert "thief" not in Configuration.read(RELAY, None, running).network.nodes
    assert not updates.snapshot(held).failure
    assert (RELAY.read_bytes(), held.has_unsaved) == (HUB.read_bytes(), False)


def test_a_start_falls_back_on_the_last_file_that_worked_without_the_removed(port):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        working = HUB.read_bytes()
        edit(HUB, f":{port}", f":{taken.getsockname()[1]}")
        ofcd("remove", HUB, "thief", "--yes")
        with pytest.raises(RunError, match="is in use"):
            started(HUB)
        Store(HUB).write_running(working)
        running = started(HUB)
    assert (running.bindings.client_address.port, running.source.base.version) == (port, 5)
    assert set(running.bindings.neighbours) == {"hub>a"}


def test_a_draft_cannot_make_a_running_daemon_restart():
    running = started(HUB)
    edit(HUB, "packet_size = 1400", "packet_size = 1200")
    with pytest.raises(InputError, match="Restart the daemon"):
        Configuration.read(HUB, None, running)


def services(**callers):
    entry = '{} = {{ node = "hub", receive = "in", allow = {} }}'
    return "services = { " + ", ".join(entry.format(*each) for each in callers.items()) + " }"


OLD = services(one=["a", "thief"], two=["*"], gone=["a"])
NEW = services(one=["a", "hub"], two=["a"], new=["a"])


def callers(reader):
    return {name: set(each.callers) for name, each in reader.read().network.services.items()}


@pytest.fixture
def up():
    """The reader of an `ofc up` whose daemon runs the OLD services."""
    edit(HUB, "format = 1", f"format = 1\n{OLD}")
    ofcd("push", HUB)
    Store(HUB).write_running(HUB.read_bytes())
    reader = HostReader(HUB, None)
    assert callers(reader) == {"one": {"a", "thief"}, "two": {"*"}, "gone": {"a"}}
    return reader


def test_ofc_up_runs_what_is_in_force_less_the_access_that_a_newer_version_takes_away(up):
    edit(HUB, OLD, NEW)
    ofcd("push", HUB)
    assert callers(up) == callers(HostReader(HUB, None)) == {"one": {"a"}, "two": {"a"}}
    Store(HUB).write_running(HUB.read_bytes())
    assert callers(up)["new"] == {"a"}


@pytest.mark.parametrize("packet_size", [1400, 1200])
def test_ofc_up_applies_a_saved_edit_and_keeps_it_through_a_join_and_a_push(up, packet_size):
    token = ofcd("invite", HUB, "b").stdout
    Store(HUB).write_running(HUB.read_bytes())
    edit(HUB, OLD, NEW)
    edited = {"one": {"a", "hub"}, "two": {"a"}, "new": {"a"}}
    assert callers(up) == edited
    edit(HUB, "packet_size = 1400", f"packet_size = {packet_size}")
    for step in lambda: admit(HUB, token), lambda: ofcd("push", HUB):
        step()
        assert callers(up) == edited
        Store(HUB).write_running(Store(HUB).read().current.signed.raw)
        assert callers(up) == edited


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("format = 1", "format = 1\npacket_size = 1200"),
        ("format = 1", "format = 1\nclasses.calls.weight = 2"),
        ('address = "127.0.0.1', 'address = "127.0.0.2'),
        ("format = 1", "format = [1"),
    ],
)
def test_ofc_up_leaves_out_an_edit_that_its_daemon_must_share(up, old, new, caplog):
    started = callers(up)
    edit(HUB, OLD, NEW)
    before = up.read()
    edit(HUB, old, new)
    assert up.read().network == before.network
    assert "the edits are not applied" in caplog.text
    assert callers(HostReader(HUB, None)) == started


def test_ofc_up_applies_a_saved_rule_for_a_built_in_class(up):
    edit(HUB, "format = 1", "format = 1\nclasses.high.match = [{ port = 22 }]")
    assert [name for name, _ in up.read().network.match_rules] == ["high"]


def test_ofc_up_ignores_what_an_earlier_network_ran_in_its_folder(up):
    for path in Store(HUB).paths:
        path.unlink()
    ofcd("init", "new=127.0.0.1", "--out", HUB)
    assert up.read().node == "new"
