"""Signed networks of real daemons on loopback, made and changed by the commands alone."""

import shutil
import signal
import time

import pytest

from ofcproto.membership.tokens import Terms, Token
from tests.support.processes import invoke, status, wait_for


def test_a_token_works_once_and_a_refused_one_leaves_nothing(hosts, tmp_path):
    hub = hosts.file("hub")
    expired = hosts.ofcd("invite", hub, "late", "--expires", "1ms")
    withdrawn = hosts.ofcd("invite", hub, "gone")
    hosts.ofcd("remove", hub, "gone")
    used = hosts.ofcd("invite", hub, "a")
    for out, cause in ((hub, "exists, and is kept"), (hub / "ofc.toml", "cannot write")):
        assert cause in invoke("ofcd", "join", used, "--out", out).stderr
    hosts.join("a", used)
    wait_for(lambda: hosts.links("hub") == {"hub>late": "invited", "hub>a": "up"})
    assert "file: version 6" in hosts.ofcd("status", "--daemon", hosts.address("a"))
    wait_for(lambda: time.time() > Terms.of(Token.parse(expired).invitation).expiry_s)
    foreign = Token.parse(used)._replace(invitation=b"\xff" * 24).format()
    for token, code, cause, timeout in [
        (used, 2, "used already", "60s"),
        (withdrawn, 2, "withdrawn", "60s"),
        (expired, 2, "expired at", "60s"),
        (foreign, 1, "no daemon at 127.0.0.1", "0.1s"),
    ]:
        out = tmp_path / "new" / "folder" / "ofc.toml"
        result = invoke("ofcd", "join", token, "--out", out, "--timeout", timeout)
        assert (result.exit_code, cause in result.stderr) == (code, True)
        # A daemon that is silent may yet take the key.
        left = [path.name for path in tmp_path.glob("new/*/*")]
        assert left == ["ofc.node.key"] if token == foreign else not (tmp_path / "new").exists()

    # A join that was cut off after the hub took its key is finished by the same command.
    hosts.stop("a")
    for path in hosts.file("a").parent.glob("ofc.toml*"):
        path.unlink()
    assert 'Joined as "a"' in hosts.ofcd("join", used, "--out", hosts.file("a"))


@pytest.mark.slow
@pytest.mark.parametrize("is_direct", [False, True], ids=["relayed", "direct"])
def test_a_removed_node_is_shut_out_and_the_others_flows_go_on(hosts, processes, is_direct):
    if not is_direct:
        hosts.edit("direct = true", "direct = false")
        hosts.push()
    hosts.add("relay", "--address", hosts.address("relay"))
    for name in ("a", "thief"):
        hosts.add(name, "--via", "relay")
    hosts.wait_until_same()
    processes.sink(hosts.address("hub"))
    sources = [
        processes.source(hosts.address(name), "hub", "--name", name, "--max-rate", "1mbit")
        for name in ("a", "thief")
    ]

    def carries(*names):
        hub, relay = (
            {row["flow"] for row in status(hosts.address(node))["flows"]}
            for node in ("hub", "relay")
        )
        return (hub, relay) == (set(names), set() if is_direct else set(names))

    wait_for(lambda: carries("a", "thief"))
    hosts.ofcd("remove", hosts.file("hub"), "thief")
    wait_for(lambda: carries("a") and set(hosts.links("thief").values()) == {"down"})
    assert hosts.links("relay") == {"relay>hub": "up", "relay>a": "up"}
    assert "hub>thief" not in hosts.links("hub")
    assert sources[0].end(signal.SIGINT) == 0
    assert "thief" in hosts.file("thief").read_text()
    assert "has been removed" in hosts.ofcd("status", "--daemon", hosts.address("thief"))


@pytest.mark.slow
def test_links_can_be_replaced_under_a_running_node_and_under_one_that_is_away(hosts):
    hosts.add("b", "--address", hosts.address("b"))
    for name in ("here", "away"):
        hosts.add(name)
    hosts.wait_until_same()
    hosts.stop("away")
    for name in ("here", "away"):
        hosts.edit(f'["hub", "{name}"]', f'["b", "{name}"]  # moved')
    hosts.push()
    wait_for(lambda: hosts.links("here") == {"here>b": "up"})
    assert "is down" not in hosts.daemons["here"].err
    hosts.start("away")
    wait_for(lambda: hosts.links("away") == {"away>b": "up"})
    hosts.wait_until_same()


@pytest.mark.slow
def test_a_setting_that_needs_a_restart_gets_one_and_keys_can_be_changed(hosts):
    hosts.add("a")
    hosts.edit("packet_size = 1400", "packet_size = 1200")
    hosts.push("--new-signing-key")
    for name in ("hub", "a"):
        wait_for(lambda name=name: status(hosts.address(name))["packet_size"] == 1200)
    old = hosts.ofcd("nodekey", hosts.file("a"))
    hosts.edit(old, hosts.ofcd("nodekey", hosts.file("a"), "--add"))
    hosts.push("--yes")
    hosts.wait_until_same()
    hosts.add("b")
    hosts.wait_until_same()
    wait_for(lambda: hosts.links("hub") == {"hub>a": "up", "hub>b": "up"})


@pytest.mark.slow
def test_two_signers_conflict_is_reported_and_the_loser_is_kept(hosts):
    hosts.add("a")
    hosts.stop("a")
    shutil.copy(hosts.file("hub").with_name("ofc.signing.key"), hosts.file("a").parent)
    for name in ("hub", "a"):
        hosts.edit("format = 1", f"format = 1  # by {name}", name)
        hosts.push(name=name)
    wait_for(lambda: status(hosts.address("hub"))["file_version"] == 4)
    hosts.start("a")
    hosts.wait_until_same()
    loser = "a" if "by hub" in hosts.file("a").read_text() else "hub"
    (kept,) = hosts.file(loser).parent.glob("*.replaced-*")
    assert f"by {loser}" in kept.read_text()
    assert "two different files" in hosts.daemons[loser].err
    assert "two different files" in hosts.ofcd("status", "--daemon", hosts.address(loser))


@pytest.mark.slow
def test_a_running_network_becomes_signed(hosts):
    hosts.add("a")
    for name in ("hub", "a"):
        hosts.stop(name)
        lines = hosts.file(name).read_text().splitlines(keepends=True)[1:]
        for path in hosts.file(name).parent.glob("*.sign*"):
            path.unlink()
        hosts.file(name).write_text("".join(x for x in lines if not x.startswith("signing_key")))
        hosts.start(name)
    hosts.push("--new-signing-key")
    shutil.copy(hosts.file("hub"), hosts.file("a"))
    for daemon in hosts.daemons.values():
        hosts.ofcd("reload", daemon.pid)
    hosts.add("b")
    hosts.wait_until_same()


@pytest.mark.slow
def test_the_hub_changes_its_key_while_a_member_is_off_and_a_token_is_open(hosts):
    hosts.add("away")
    hosts.stop("away")
    token = hosts.ofcd("invite", hub := hosts.file("hub"), "late")
    hosts.edit(hosts.ofcd("nodekey", hub), hosts.ofcd("nodekey", hub, "--add"))
    hosts.push()
    hosts.ofcd("nodekey", hub, "--retire")
    hosts.stop("hub")
    for name in ("hub", "away"):
        hosts.start(name)
    hosts.join("late", token)
    wait_for(lambda: hosts.links("hub") == {"hub>away": "up", "hub>late": "up"})
