"""The IP device, with real programs in network namespaces."""

import re
import signal
import sys
from pathlib import Path

import pytest

from ofc.apps.ip.steps import table_of
from ofcd.runtime.keys import write_new
from tests.support.processes import wait_for, write_toml
from tests.support.sites import Sites

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[2] / "docs/guide/ip.md").read_text()
WITHOUT_PRIVILEGE = ("setpriv", "--bounding-set=-net_admin", "--inh-caps=-net_admin")


@pytest.fixture
def sites(processes):
    return Sites(processes)


def test_the_two_sites_of_the_manual(sites):
    folder, public = sites.processes.folder, sites.connect("office")
    sites.connect_behind_nat("branch")
    network = re.search(r"```toml\n(.*?)```", PAGE, re.S)[1]
    (folder / "ofc.toml").write_text(network.replace("203.0.113.5", public))
    write_new(folder / "network.key")
    forward, ofcd, up = re.search(r"```sh\n(.*?)```", PAGE, re.S)[1].splitlines()
    for node, subnet in (("office", "192.168.10"), ("branch", "192.168.20")):
        sites.connect_to(node, f"{node}-desk", subnet)
        sites.run(node, f"echo 0 > /proc/sys/net/ipv4/ip_forward; {forward}")
        sites.ofcd(node, *ofcd.replace("NODE", node).split()[2:-1])
        sites.up(node, *up.replace("NODE", node).split()[2:-1])

    assert sites.reaches("branch-desk", "192.168.10.2", "-Q 0xb8")
    assert sites.iperf("branch-desk", "office-desk", "192.168.10.2", "-t1", "-R", port=873) > 1e5

    def rules_hit(node):
        return [row["hits"] > 0 for row in sites.status(node)["rules"]]

    wait_for(lambda: rules_hit("office") == rules_hit("branch") == [True, False, True])
    assert {row["class"] for row in sites.status("office")["flows"]} == {"high", "low"}
    assert "5060-5061" in sites.run("office", f"{sys.executable} -m ofcd status")


def test_ping_works_straight_after_joining_and_over_a_relay_and_a_new_address(sites):
    def ofcd(host, words):
        script = f"cd {sites.processes.folder}; mkdir -p {host}; cd {host}"
        return sites.run(host, f"{script}; {sys.executable} -m ofcd {words}").strip()

    ofcd("hub", f"init hub={sites.connect('hub')}")
    for host in ("hub", "a", "b"):
        if host != "hub":
            sites.connect_behind_nat(host)
            ofcd(host, f"join {ofcd('hub', f'invite ofc.toml {host}')}")
        sites.ofcd(host, f"{host}/ofc.toml")
        sites.up(host, f"{host}/ofc.toml")
    assert sites.reaches("b", "10.77.0.1")
    assert sites.reaches("b", "10.77.0.2")
    sites.lease("b", "192.168.1.9")
    assert sites.reaches("a", "10.77.0.3")


@pytest.mark.parametrize("packet_size", [200, 500, 1400])
def test_both_families_carry_tcp_and_packets_of_any_size(sites, packet_size):
    sites.pair(packet_size=packet_size)
    for address in ("10.77.0.2", "fd77::2"):
        assert sites.reaches("a", address, "-s 1232 -M do")
        assert sites.reaches("a", address, "-s 9000")
        assert sites.iperf("a", "b", address, "--reverse", "--bytes", "1M") >= 1e6
    bad = ("malformed", "refused_by_kernel", "wrong_source")
    assert [sites.counter(node, name) for node in "ab" for name in bad] == [0] * 6
    assert sites.run("a", "nstat -asz TcpInCsumErrors").split()[2] == "0"


def test_a_cap_holds_for_a_download_whatever_its_dscp(sites):
    classes = {"guest": {"max_rate": "1mbit"}, "high": {"match": {"dscp": "ef"}}}
    sites.pair(classes=classes, caps={"a": {"classes": ["guest"], "weight": 0.5}})
    assert sites.reaches("a", "10.77.0.2")
    assert 0 < 8 * sites.iperf("a", "b", "10.77.0.2", "-t2", "-R", "--dscp", "ef") < 4e6
    assert {row["class"] for row in sites.status("b")["flows"]} == {"guest"}


def test_nothing_is_left_behind(sites):
    sites.pair(b={"subnets": ["192.168.20.0/24"]}, ups="b")
    wait_for(lambda: "fe80:" in sites.run("a", "ip -6 route show table local"))
    before = sites.state("a")
    sites.up("a", sites.file, "--node", "a")
    assert "192.168.20.0/24 dev ofc0" in sites.state("a")
    sites.ups["a"].end(signal.SIGKILL)
    # Only the rules outlive a kill. They point at an empty table, and the next start removes them.
    wait_for(lambda: "ofc0" not in sites.state("a"))
    assert [line for line in sites.state("a").splitlines() if "proto 79" not in line] == (
        before.splitlines()
    )
    assert "dev wan" in sites.run("a", "ip route get 192.168.20.1")
    wait_for(lambda: "Unreachable" in sites.ping("b", "10.77.0.1"))
    del sites.document["nodes"]["b"]["ip"][1]
    sites.up("a", write_toml(sites.file, sites.document), "--node", "a")
    assert "proto 79" not in sites.run("a", "ip -6 rule")
    assert sites.reaches("b", "10.77.0.1")
    sites.ups["a"].end(signal.SIGTERM)
    wait_for(lambda: sites.state("a") == before)


def test_the_device_outlasts_the_daemons(sites):
    sites.pair()
    for node in "ab":
        assert sites.reaches("a", "10.77.0.2")
        sites.daemons[node].end(signal.SIGKILL)
        sites.ofcd(node, sites.file, "--node", node)
    assert sites.reaches("a", "10.77.0.2")


def test_a_packet_from_an_address_that_is_not_the_nodes_is_dropped(sites):
    sites.pair()
    assert sites.reaches("a", "10.77.0.2")
    sites.run("a", "ip address add 10.99.0.1/32 dev lo")
    assert " 0 received" in sites.ping("a", "10.77.0.2", "-I 10.99.0.1")
    wait_for(lambda: sites.counter("b", "wrong_source") == 1)


def test_a_changed_file_changes_the_routes(sites):
    sites.pair()
    sites.document["nodes"]["b"]["ip"] = "10.77.0.9"
    write_toml(sites.file, sites.document)
    assert sites.reaches("a", "10.77.0.9")
    assert "10.77.0.2" not in sites.state("a") + sites.state("b")


def test_without_the_privilege_the_services_run_and_the_advice_works(sites):
    sites.pair(ups="b", services={"inbox": {"node": "a", "receive": "inbox", "allow": ["b"]}})
    up = sites.up("a", sites.file, "--node", "a", prefix=WITHOUT_PRIVILEGE, ready="sudo ip")
    wait_for(lambda: "listening for files" in up.err)
    sites.run("a", re.search("sudo ip .*", up.err)[0].replace("sudo ", ""))
    assert sites.reaches("a", "10.77.0.2")
    assert sites.reaches("b", "fd77::1")
    sites.run("a", "ip link del ofc0")  # which leaves the rules
    wait_for(lambda: up.err.count("sudo ip tuntap") == 2)
    sites.run("a", re.findall("sudo ip tuntap.*", up.err)[1].replace("sudo ", ""))
    assert sites.reaches("a", "10.77.0.2")


def test_a_second_ofc_up_says_that_the_device_is_in_use(sites):
    sites.pair()
    sites.up("a", sites.file, "--node", "a", ready="ofc0 is in use")
    twin = next(name for n in range(1, 9999) if table_of(name := f"ofc{n}") == table_of("ofc0"))
    sites.up("a", sites.file, "--node", "a", "--device", twin, ready="the routing table of ofc0")
    assert sites.reaches("a", "10.77.0.2")
