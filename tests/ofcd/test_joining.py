"""`ofcd join`, `init` and `keygen` when either side fails. The hub is its files, with no socket."""

import itertools
import shutil
from pathlib import Path

import pytest

from ofcd.membership import updates
from ofcd.membership.store import Store
from ofcd.runtime.keys import read_keys, read_node_keys
from ofcproto.membership.signed import verifying_key
from ofcproto.membership.tokens import Terms
from tests.support.forks import killed_at
from tests.support.hubs import Hub
from tests.support.processes import invoke

HUB, NEW = Path("hub/ofc.toml"), Path("new/ofc.toml")


def ofcd(*arguments):
    result = invoke("ofcd", *arguments)
    assert result.exit_code == 0, result.stderr
    return result.stdout.strip()


def join(token, out=NEW):
    return invoke("ofcd", "join", token, "--out", out)


def listing(folder="new"):
    return sorted(path.name for path in Path(folder).iterdir())


def is_member(name, file=NEW):
    (key,) = read_node_keys(file)
    return all(Store(each).read().current.members.get(key) == name for each in (HUB, file))


@pytest.fixture(autouse=True)
def hub(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.fsync", lambda _: None)  # only processes die here, not the host
    ofcd("init", "hub=127.0.0.1", "--out", HUB)
    monkeypatch.setattr("ofcd.membership.joining.ask", (hub := Hub(HUB)).ask)
    return hub


@pytest.mark.parametrize("keeps_signing_key", [True, False])
def test_a_hub_that_takes_the_key_after_the_timeout_is_joined(hub, keeps_signing_key):
    token = ofcd("invite", HUB, "a")
    hub.is_stopped = True
    assert join(token).exit_code == 1
    hub.go_on()
    assert not Store(HUB).read().current.invited
    if not keeps_signing_key:
        Path("hub/ofc.signing.key").unlink()
    assert (join(token).exit_code, is_member("a")) == (0, True)


def test_a_hub_that_stored_the_key_and_then_failed_is_joined(monkeypatch):
    def grant_and_fail(*arguments, grant=updates.grant):
        grant(*arguments)
        raise OSError("the disk is full")

    token = ofcd("invite", HUB, "a")
    monkeypatch.setattr(updates, "grant", grant_and_fail)
    assert "the disk is full" in join(token).stderr
    assert (join(token).exit_code, is_member("a")) == (0, True)


@pytest.mark.slow
def test_a_join_is_finished_wherever_it_was_killed():
    token = ofcd("invite", HUB, "a")
    shutil.copytree("hub", "before")
    for step in itertools.count():
        if not killed_at(step, lambda: ofcd("join", token, "--out", NEW)):
            break
        assert (join(token).exit_code, is_member("a")) == (0, True)
        assert listing() == ["ofc.node.key", "ofc.toml", "ofc.toml.received", "ofc.toml.signed"]
        shutil.rmtree("new")
        shutil.copytree("before", "hub", dirs_exist_ok=True)
    assert step > 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hosts", "files"),
    [
        (["a=x"], ["ofc.node.key", "ofc.signing.key", "ofc.toml", "ofc.toml.signed"]),
        (["a=x", "b=y"], ["ofc.key", "ofc.toml"]),
    ],
)
def test_init_is_finished_wherever_it_was_killed_but_only_by_the_same_command(hosts, files):
    for step in itertools.count():
        if not killed_at(step, lambda: ofcd("init", *hosts, "--out", NEW)):
            break
        if set(listing()) & set(files):
            assert "is kept" in invoke("ofcd", "init", *hosts[1:], "c=z", "--out", NEW).stderr
        ofcd("init", *hosts, "--out", NEW)
        assert listing() == files
        ofcd("push" if len(hosts) == 1 else "check", NEW)
        shutil.rmtree("new")
    assert step > len(files)


@pytest.mark.parametrize(
    ("command", "count"), [(["keygen", "k"], 1), (["keygen", "k", "--add"], 2)]
)
def test_keygen_is_finished_after_it_was_killed(command, count):
    if count == 2:
        ofcd("keygen", "k")
    assert killed_at(0, lambda: ofcd(*command))
    ofcd(*command)
    assert (len(read_keys(Path("k"))), listing(".")) == (count, ["hub", "k"])


def test_an_empty_key_that_an_earlier_release_left_is_replaced():
    Path("new").mkdir()
    Path("new/ofc.node.key").touch()
    assert (join(ofcd("invite", HUB, "a")).exit_code, is_member("a")) == (0, True)


def test_a_members_key_does_not_answer_to_a_new_token():
    assert join(ofcd("invite", HUB, "a")).exit_code == 0
    NEW.unlink()
    token, before = ofcd("invite", HUB, "b"), listing()
    result = join(token)
    assert (result.exit_code, listing()) == (2, before)
    assert 'is the key of "a", which is a member already' in result.stderr
    other = Path("other/ofc.toml")
    assert (join(token, other).exit_code, is_member("b", other)) == (0, True)
    assert "not by this token" in join(token).stderr


def test_a_removed_nodes_key_is_not_let_in_again():
    assert join(ofcd("invite", HUB, "a")).exit_code == 0
    ofcd("remove", HUB, "a")
    NEW.unlink()
    (mark := NEW.with_name("ofc.toml.removed")).touch()
    assert "Delete its .node.key" in join(token := ofcd("invite", HUB, "a")).stderr
    NEW.with_name("ofc.node.key").unlink()
    assert (join(token).exit_code, is_member("a"), mark.exists()) == (0, True, False)


@pytest.mark.parametrize("retires", [False, True])
def test_an_open_token_outlasts_a_change_of_the_hubs_key(retires):
    token, old = ofcd("invite", HUB, "a"), ofcd("nodekey", HUB)
    HUB.write_text(HUB.read_text().replace(old, ofcd("nodekey", HUB, "--add")))
    assert "and push it" in invoke("ofcd", "nodekey", HUB, "--retire").stderr
    ofcd("push", HUB)
    if retires:
        ofcd("nodekey", HUB, "--retire")
    assert (join(token).exit_code, is_member("a")) == (0, True)


def test_a_file_from_another_signing_key_than_the_tokens_is_refused(monkeypatch):
    pinning, other = Terms.pinning, verifying_key(bytes(32))
    with monkeypatch.context() as patch:
        patch.setattr(Terms, "pinning", lambda _, *rest: pinning(other, *rest))
        token = ofcd("invite", HUB, "a")
    assert "not signed with the key that made the token" in join(token).stderr
    assert listing() == ["ofc.node.key"]


def test_invite_can_be_repeated_as_it_was_typed():
    command = "invite", HUB, "a", "--via", "hub", "--capacity", "5mbit"
    assert killed_at(1, lambda: ofcd(*command))
    assert "with another link" in invoke("ofcd", *command[:-1], "6mbit").stderr
    assert (join(ofcd(*command)).exit_code, is_member("a")) == (0, True)


def test_a_killed_change_of_the_signing_key_leaves_no_copy_of_it():
    before, command = listing("hub"), ("push", HUB, "--new-signing-key")
    assert killed_at(0, lambda: ofcd(*command))
    ofcd(*command)
    assert listing("hub") == before
