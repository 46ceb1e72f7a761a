"""How `ofc up` and the daemon share the IP device, and `--start-daemon`."""

import os
import re
import signal
import sys
import tempfile
from pathlib import Path

import pytest

from ofcd.runtime.handover import CALLER, control_address
from tests.support.processes import children_of, is_running, wait_for, write_toml
from tests.support.sites import Sites

pytestmark = pytest.mark.slow

NOBODY = 65_534
LOOPBACK = "over loopback"


def as_user(uid):
    """It may read the installation, wherever that is."""
    caps = "+dac_read_search"
    ids = f"--reuid={uid}", f"--regid={uid}", "--clear-groups"
    return ["setpriv", *ids, f"--inh-caps={caps}", f"--ambient-caps={caps}"]


@pytest.fixture
def sites(processes):
    return Sites(processes)


def has_device(pid):
    return "/dev/net/tun" in map(os.path.realpath, Path(f"/proc/{pid}/fd").iterdir())


def test_the_daemon_alone_carries_packets_and_no_other_user_takes_its_place(sites):
    sites.pair()
    assert sites.reaches("a", "10.77.0.2")
    up, daemon = sites.ups["a"], sites.daemons["a"]
    up.send_signal(signal.SIGSTOP)
    assert sites.reaches("b", "10.77.0.1")
    up.send_signal(signal.SIGCONT)
    sites.run("a", f"{sys.executable} -m ofc set ip --weight 3")
    assert 3 in [row["weight"] for row in sites.status("a")["flows"]]

    daemon.end(signal.SIGTERM)
    stranger = [*sites.enter("a"), *as_user(NOBODY)]
    poser = sites.processes.start("ofcd", "run", sites.file, "--node", "a", prefix=stranger)
    wait_for(lambda: "is up" in poser.err and "carries nothing" in up.err)
    assert "Unreachable" in sites.ping("a", "10.77.0.2", "-W 30")
    assert not has_device(poser.pid)
    assert sites.status("a")["device"] is None
    poser.end(signal.SIGTERM)

    up.end(signal.SIGTERM)
    assert "ofc0" not in sites.state("a")
    offer = (
        f"import socket; s = socket.socket(socket.AF_UNIX); s.bind({CALLER + 'x'!r}); "
        f"s.connect({control_address(sites.ofcd('a', sites.file, '--node', 'a').pid)!r}); "
        "print(s.recv(1))"
    )
    for user, answer in ((as_user(NOBODY), "b''\n"), ([], "b'+'\n")):
        caller = sites.processes.tool(*sites.enter("a"), *user, sys.executable, "-c", offer)
        assert (caller.end(), caller.out) == (0, answer)


def test_a_daemon_that_does_not_take_the_device_is_reached_over_loopback(sites):
    sites.pair(ups="b")
    sites.daemons["a"].end(signal.SIGTERM)
    stranger = [*sites.enter("a"), *as_user(NOBODY)]
    other = sites.processes.start("ofcd", "run", sites.file, "--node", "a", prefix=stranger)
    sites.up("a", sites.file, "--node", "a", ready=LOOPBACK)
    assert sites.reaches("a", "10.77.0.2", "-s 9000")
    assert not has_device(other.pid)
    wait_for(lambda: sites.counter("a", "received"))
    other.end(signal.SIGKILL)
    daemon = sites.ofcd("a", sites.file, "--node", "a")
    wait_for(lambda: "carries the packets" in daemon.err)
    assert sites.reaches("b", "10.77.0.1")


def only_child(up):
    """Others, such as nft, come and go."""
    return wait_for(lambda: len(children := children_of(up.pid)) == 1 and children)


@pytest.mark.parametrize("owner", [0, 4242])
def test_a_started_daemon_has_no_privileges_is_restarted_and_is_never_an_orphan(sites, owner):
    address = f"{sites.connect('a')}:443"
    with tempfile.TemporaryDirectory() as name:  # only root may enter the test's own folder
        os.chown(folder := Path(name), owner, owner)
        file = folder / "ofc.toml"
        sites.run("a", f"{sys.executable} -m ofcd init a={address} --out {file}")
        up = sites.up("a", file, "--start-daemon", ready="carries the packets")
        (first,) = only_child(up)
        fields = dict(re.findall(r"(\w+):\t(\w+)", Path(f"/proc/{first}/status").read_text()))
        assert (fields["Uid"], fields["Gid"], fields["NoNewPrivs"]) == (f"{owner}", f"{owner}", "1")
        reading = 1 << 2 if "right to read" in up.err else 0  # this Python may be in /root
        assert int(fields["CapPrm"], 16) == 1 << 10 | reading  # the first is for its low port
        assert {path.stat().st_uid for path in folder.iterdir()} == {owner}
        os.kill(first, signal.SIGKILL)
        wait_for(lambda: up.err.count("carries the packets") == 2)
        (second,) = only_child(up)
        up.end(signal.SIGKILL if owner else signal.SIGTERM)
        wait_for(lambda: not is_running(second))
        assert "ofc0" not in sites.state("a")


def test_a_started_daemon_follows_an_unsigned_file(sites):
    nodes = {"a": {"address": sites.connect("a")}, "b": {"address": "198.18.0.9"}}
    document = {"nodes": nodes, "links": [{"between": ["a", "b"], "capacity": "1mbit"}]}
    file = write_toml(sites.processes.folder / "ofc.toml", document)
    up = sites.up("a", file, "--node", "a", "--start-daemon", ready="clients use")
    document["links"][0]["name"] = "dsl"
    write_toml(file, document)
    wait_for(lambda: "dsl" in up.err)
    write_toml(file, document | {"packet_size": 900})
    wait_for(lambda: up.err.count("clients use") == 2)
    assert sites.status("a")["packet_size"] == 900
    assert up.end(signal.SIGTERM) == 0
