"""`ofc doctor` on hosts that have each fault, and whether its commands mend them."""

import os
import re
import time

import pytest

from ofc.apps import doctor
from ofcd.runtime import query
from tests.support.documents import line
from tests.support.processes import invoke, wait_for, with_addresses, write_toml
from tests.support.sites import Sites

_FIREWALL = """nft 'add table inet wall
    add chain inet wall in { type filter hook input priority 0; policy drop; }
    add rule inet wall in iifname { lo, ofc0 } accept
    add chain inet wall through { type filter hook forward priority 0; policy drop; }'"""


@pytest.mark.slow
def test_each_fault_is_found_and_mended_by_its_command(processes):
    sites = Sites(processes)

    def examine():
        run = sites.start("a", "ofc", "doctor")
        return run.end(), [text for text in run.out.splitlines() if text.startswith("FAULT")]

    nodes = {
        "a": {"address": sites.connect("a"), "ip": "10.77.0.1", "subnets": "192.168.1.0/24"},
        "b": {"address": sites.connect("b"), "ip": "10.77.0.2", "subnets": "192.168.2.0/24"},
    }
    nodes["a"]["address"] = sites.connect("a", "lte", metric=1)
    link = {"between": ["a", "b"], "capacity": "5M", "interfaces": ["lte", ""]}
    document = {"packet_size": 1400, "nodes": nodes, "links": [link]}
    file = write_toml(processes.folder / "ofc.toml", document)
    sites.run("a", f"sysctl -w net.ipv4.ip_forward=0 net.ipv4.conf.all.rp_filter=1; {_FIREWALL}")
    sites.run("a", "ip link set lte mtu 1300; ip address add 192.168.2.9/24 dev wan")
    for node in "ab":
        sites.ofcd(node, file, "--node", node)
    sites.up("b", file, "--node", "b")
    wait_for(lambda: sites.links("a")["a>b"]["state"] == "down")
    assert "rp_filter" in sites.links("a")["a>b"]["problem"]

    code, faults = examine()
    assert code == 1
    for words in ("ofc up: ", "links: a>b", "ip_forward=1", "UDP port 7400", "192.168.2.0/24"):
        assert any(words in text for text in faults), faults
    for text in faults:
        if mend := re.search(r"Run: sudo ((sysctl|nft) .*)", text):
            sites.run("a", mend[1])
    sites.run("a", "ip address del 192.168.2.9/24 dev wan")
    sites.up("a", file, "--node", "a")
    sites.reaches("a", "10.77.0.2")
    wait_for(lambda: sites.links("a")["a>b"]["path_bytes"])
    run = sites.start("a", "ofc", "doctor", file)
    assert run.end() == 0, run.out
    assert re.search(r"note   the MTU: .*packet_size = 12\d\d", run.out)
    assert "ok     versions" in run.out
    assert wait_for(lambda: sites.status("a")["hosts"])[0]["address"] == "10.77.0.1"


def test_a_missing_daemon_a_slow_clock_and_small_buffers(tmp_path, monkeypatch):
    monkeypatch.setattr(query, "_TRIES", 1)
    monkeypatch.setattr(doctor, "sysctl", lambda name: "212992" if "rmem" in name else "")
    document = with_addresses(line("1M"))
    file = write_toml(tmp_path / "my net.toml", document)
    os.utime(file, (0, time.time() + 86_400))
    result = invoke("ofc", "doctor", file, "--node", "B")
    assert result.exit_code == 1
    assert f"no daemon answers at {document['nodes']['b']}. Run: " in result.stdout
    assert f"ofcd run '{file}' --node b\n" in result.stdout
    assert "FAULT  the clock: " in result.stdout
    assert "Run: sudo sysctl -w net.core.rmem_max=4194304\n" in result.stdout


@pytest.mark.parametrize(
    ("own", "link", "words"),
    [
        ("1", {"version": "1"}, None),
        ("0.9", {"version": "0.9"}, "the daemon is 0.9, and 1 is installed"),
        ("1", {"version": None}, "runs an older OFC"),
        ("1", {"version": None, "state": "down"}, None),
        ("1", {"version": "1", "file_version": 4}, "has version 4 of the file"),
    ],
)
def test_versions_that_differ_are_named(monkeypatch, own, link, words):
    monkeypatch.setattr(doctor, "version", lambda _: "1")
    link = {"link": "a>b", "state": "up"} | link
    found = list(doctor._versions({"version": own, "file_version": 3}, [link]))
    assert [words in text for text in found] == ([True] if words else [])
