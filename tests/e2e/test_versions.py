"""Versions of a signed file that fork, cannot be applied, or cannot be stored, on real daemons."""

import resource
import shutil
import socket

import pytest

from tests.support.processes import free_ports, need, status, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def taken():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", free_ports(1)[0]))
        yield sock


def address_of(sock):
    return f"127.0.0.1:{sock.getsockname()[1]}"


def state(hosts, name):
    return status(hosts.address(name))


def neighbours_versions(hosts, name):
    return {row["link"]: row["file_version"] for row in state(hosts, name)["links"]}


def test_a_removal_holds_against_a_signer_that_was_away(hosts):
    hosts.ofcd("invite", hosts.file("hub"), "thief")
    hosts.add("second")
    hosts.stop("second")
    shutil.copy(hosts.file("hub").with_name("ofc.signing.key"), hosts.file("second").parent)
    hosts.ofcd("remove", hosts.file("hub"), "thief")
    hosts.edit("format = 1", "format = 1  # by second", "second")
    for _ in range(2):
        hosts.push(name="second")
    hosts.start("second")
    hosts.wait_until_same()
    for name in ("hub", "second"):
        text = hosts.file(name).read_text()
        assert ("thief" in text, "by second" in text) == (False, True)
        assert "has forked" in state(hosts, name)["file_trouble"]
        wait_for(lambda name=name: "has forked" in hosts.daemons[name].err)


def test_a_version_that_needs_a_taken_port_waits_but_its_removals_do_not(hosts, taken):
    hosts.add("relay", "--address", hosts.address("relay"))
    hosts.ofcd("invite", hosts.file("hub"), "thief", "--via", "relay")
    wait_for(lambda: neighbours_versions(hosts, "hub") == {"hub>relay": 4})
    hosts.edit(hosts.address("relay"), moved := address_of(taken))
    hosts.edit("packet_size = 1400", "packet_size = 1200")
    hosts.push("--yes")
    wait_for(lambda: "is in use" in (state(hosts, "relay")["file_trouble"] or ""))
    hosts.ofcd("remove", hosts.file("hub"), "thief")
    for restarts in (False, True):
        if restarts:
            hosts.stop("relay")
            hosts.daemons["relay"] = hosts.processes.start("ofcd", "run", hosts.file("relay"))
            wait_for(lambda: "is up" in hosts.daemons["relay"].err)
        wait_for(lambda: list(hosts.links("relay")) == ["relay>hub"])
        shown = state(hosts, "relay")
        assert [shown[k] for k in ("file_version", "file_newest_version", "packet_size")] == [
            4,
            6,
            1400,
        ]
        wait_for(lambda: neighbours_versions(hosts, "hub") == {"hub>relay": 4})
    assert "version 6 is not yet in force" in hosts.ofcd(
        "status", "--daemon", hosts.address("relay")
    )
    taken.close()
    hosts.addresses["relay"] = moved
    wait_for(lambda: neighbours_versions(hosts, "hub") == {"hub>relay": 6})
    wait_for(lambda: state(hosts, "relay")["packet_size"] == 1200)
    assert state(hosts, "relay")["file_trouble"] is None
    assert not any("Restart the daemon" in daemon.err for daemon in hosts.daemons.values())


def test_a_member_finds_a_hub_that_could_not_move_and_takes_the_correction(hosts, taken):
    hosts.add("a")
    hosts.edit(hosts.address("hub"), address_of(taken))
    hosts.push("--yes")
    wait_for(lambda: state(hosts, "a")["file_version"] == 4)
    for name in ("a", "hub"):
        hosts.stop(name)
    hosts.edit(address_of(taken), hosts.address("hub"))
    hosts.push("--yes")
    for name in ("a", "hub"):
        hosts.start(name)
    wait_for(lambda: neighbours_versions(hosts, "hub") == {"hub>a": 5})


def test_a_relay_with_a_full_disk_enforces_a_removal_and_passes_it_on(hosts):
    need(hasattr(resource, "prlimit"), "it needs Linux")
    hosts.add("relay", "--address", hosts.address("relay"))
    hosts.add("far", "--via", "relay")
    hosts.ofcd("invite", hosts.file("hub"), "thief", "--via", "relay")
    wait_for(lambda: "relay>thief" in hosts.links("relay"))
    hosts.edit("format = 1", "format = 1\n#" + "x" * 20_000)
    pid, unlimited = hosts.daemons["relay"].pid, resource.RLIM_INFINITY
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (20_000, unlimited))
    hosts.ofcd("remove", hosts.file("hub"), "thief")
    wait_for(lambda: "relay>thief" not in hosts.links("relay"))
    wait_for(lambda: "thief" not in hosts.file("far").read_text())
    assert "only in memory" in state(hosts, "relay")["file_trouble"]
    assert "thief" in hosts.file("relay").read_text()
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    hosts.wait_until_same()
    wait_for(lambda: state(hosts, "relay")["file_trouble"] is None)


def test_a_draft_stays_out_of_force_when_someone_joins(hosts, processes):
    service = 'services.inbox = { node = "hub", receive = "in", allow = ["*"] }'
    hosts.edit("format = 1", f"format = 1\n{service}")
    token = hosts.ofcd("invite", hosts.file("hub"), "a")
    up = processes.start("ofc", "up", hosts.file("hub"), "--no-device")
    wait_for(lambda: "inbox" in [row["port"] for row in state(hosts, "hub")["listeners"]])
    hosts.edit(service, "")
    hosts.edit("packet_size = 1400", "packet_size = 1200")
    hosts.join("a", token)
    (processes.folder / "note").write_text("hello")
    assert processes.client(hosts.address("a"), "send", "note", "hub:inbox").end() == 0
    shown = state(hosts, "hub")
    assert [shown[k] for k in ("file_version", "file_edited", "packet_size")] == [3, True, 1400]
    assert "nothing for now" not in up.err.partition("inbox")[2]
    hosts.push()
    wait_for(lambda: state(hosts, "a")["packet_size"] == 1200)
    wait_for(lambda: "nothing for now" in up.err.partition("inbox")[2])
