"""A site behind an exit, with names and `allow`, on an internet of network namespaces."""

import re
import signal
import sys

import pytest

from tests.support.exits import DESK, HOSTS, HUB, VAN, WEB, WEB6, Van
from tests.support.processes import wait_for, write_toml

pytestmark = pytest.mark.slow

BLOCK = {"internet_fallback": "block"}
OFC, OFCD = (f"{sys.executable} -m {name}" for name in ("ofc", "ofcd"))


def problems(van, host):
    return " ".join(van.status(host)["device_problems"])


def test_a_lan_takes_the_exit_goes_direct_without_it_and_leaves_nothing(processes):
    van = Van(processes, van={"internet_bypass": "198.18.4.0/24"}, domain="ofc")
    van.connect("bank")
    van.connect_to("hub", "printer", "10.9.0")
    van.serve("bank")
    van.serve("printer")
    before = {host: van.state(host) for host in ("hub", "van")}
    van.begin()
    for host in ("desk", "van"):
        assert van.seen_as(host) == HUB
        van.wait_until_seen_as("2001:db8:1::2", host, WEB6)
        assert van.seen_as(host, "198.18.4.2") == VAN
    van.run("van", "ip route add 10.9.0.2 dev ofc0")
    assert not van.seen_as("van", "10.9.0.2", 0.3)
    assert " 1 received" in van.ping("web", VAN)
    assert "warning" not in van.ups["van"].err + van.ups["hub"].err

    # One ping is a single connection to the kernel, like a call.
    call = processes.tool(*van.enter("desk"), "ping", "-n", "-i", "0.2", "-c", "300", WEB)
    van.ups["hub"].end(signal.SIGKILL)
    van.wait_until_seen_as(VAN)
    van.wait_until_seen_as("2001:db8:2::2", "desk", WEB6)
    answers = call.out.count("bytes from")
    wait_for(lambda: call.out.count("bytes from") > answers)
    wait_for(lambda: "goes the direct way" in problems(van, "van"))
    van.start_up("hub")
    van.wait_until_seen_as(HUB)

    van.run("hub", "nft flush ruleset")
    van.wait_until_seen_as(HUB)
    assert van.ups["van"].end(signal.SIGTERM) == 0
    # An impatient Ctrl-C must not cut the undoing short.
    wait_for(lambda: van.ups["hub"].send_signal(signal.SIGINT) or van.ups["hub"].poll() is not None)
    for host, state in before.items():
        assert van.state(host) == state


def test_a_block_holds_through_kills_until_it_is_lifted(processes):
    van = Van(processes, van=BLOCK)
    before = van.state("van")
    van.begin()
    van.wait_until_seen_as("2001:db8:1::2", "desk", WEB6)
    clear_packets = van.count_clear_packets()
    for host, to in (("van", WEB), ("van", "10.77.0.1"), ("desk", WEB), ("desk", WEB6)):
        processes.tool(*van.enter(host), "ping", "-n", "-i", "0.05", "-c", "1200", to)
    van.daemons["hub"].end(signal.SIGKILL)
    wait_for(lambda: "is blocked" in problems(van, "van"))
    van.start_daemon("hub")
    van.wait_until_seen_as(HUB)
    for ending in (signal.SIGTERM, signal.SIGKILL):
        van.ups["van"].end(ending)
        assert ("sudo ofc down" in van.ups["van"].err) == (ending == signal.SIGTERM)
        assert not any(van.seen_as(host, to, 0.3) for host in ("van", "desk") for to in (WEB, WEB6))
        assert " 1 received" in van.ping("van", DESK)
        if ending == signal.SIGTERM:
            van.start_up("van")
            van.wait_until_seen_as(HUB)
    van.daemons["van"].end(signal.SIGKILL)
    port = re.search(r"udp sport (?!68 )(\d+)", van.run("van", "nft list ruleset"))[1]
    for start, to in (("\\x10", 53), ("G", 443)):
        send = f"s.bind(('', {port})); s.sendto(b'{start}', ('{WEB}', {to}))"
        opening = "from socket import *; s = socket(type=SOCK_DGRAM)"
        assert "PermissionError" in van.run(
            "van", f'! {sys.executable} -Sc "{opening}; {send}" 2>&1'
        )
    assert clear_packets() == 0
    van.run("van", f"{OFC} down")
    assert van.seen_as("van") == VAN
    assert clear_packets() > 0
    assert van.state("van") == before


def test_a_blocked_node_finds_its_hub_by_name_at_boot_and_after_a_move(processes):
    van = Van(processes, van=BLOCK, hub={"address": "hub.example"})
    dns = van.dnsmasq("web", "--log-queries", f"--host-record=hub.example,{HUB}")
    van.start_up("van")
    van.start_daemon("van")
    van.run("van", "! getent hosts secret.example")
    van.start_daemon("hub")
    van.start_up("hub")
    van.wait_until_seen_as(HUB)
    assert "secret" not in dns.err
    dns.end(signal.SIGTERM)
    van.dnsmasq("web", "--host-record=hub.example,198.18.1.9")
    van.lease("hub", "198.18.1.9")
    van.wait_until_seen_as("198.18.1.9")


def test_names_and_allow_follow_the_file(processes):
    allow = [{"from": "hub", "protocol": "tcp", "port": 80}]
    van = Van(processes, van={"allow": allow}, domain="ofc")
    (van.folder("van") / "ofc-hosts").mkdir()
    van.dnsmasq("van", "--hostsdir=/var/lib/ofc-hosts", "--local=/ofc/")
    (van.folder("desk") / "resolv.conf").write_text("nameserver 192.168.8.1\n")
    van.serve("desk")
    van.begin()
    assert van.seen_as("hub", DESK) == "10.77.0.1"
    assert " 0 received" in van.ping("hub", "van.ofc", "-W 0.3")
    assert van.reaches("desk", "hub.ofc")
    status = wait_for(lambda: (found := van.status("van"))["refused"] and found)
    assert status["allow"][0]["hits"] > 0
    assert status["refused"][0] == {"what": "from hub to 10.77.0.2, protocol icmp", "packets": 1}
    assert "from hub, protocol tcp, port 80" in (shown := van.run("van", f"{OFCD} status"))
    assert re.search(r"van>hub +[\d.]+% / [\d.]+% +[\d.]+ ms / [\d.]+ ms .*B / .*B +- +\d", shown)

    van.document["nodes"]["van"]["allow"] = [{"protocol": "icmp"}]
    van.document["nodes"] |= {"PC": {"ip": "10.77.0.3"}, "x bank.example #": {"ip": "10.77.0.4"}}
    write_toml(van.file, van.document)
    for daemon in van.daemons.values():
        daemon.send_signal(signal.SIGHUP)
    assert van.reaches("hub", "van.ofc")
    assert not van.seen_as("hub", DESK, 0.3)
    wait_for(lambda: "10.77.0.3" in van.run("desk", "getent hosts pc.ofc || true"))
    assert b"bank" not in (van.folder("van") / "hosts").read_bytes()
    van.ups["van"].end(signal.SIGTERM)
    assert (van.folder("van") / "hosts").read_bytes() == HOSTS
    wait_for(lambda: not van.run("desk", "getent hosts hub.ofc || true"))


def test_what_stops_an_exit_is_named_with_the_command_that_mends_it(processes):
    van = Van(processes)
    van.run(
        "hub",
        """nft 'add table ip filter
        add chain ip filter FORWARD { type filter hook forward priority 0; policy drop; }'
        echo 1 > /proc/sys/net/ipv4/conf/wan/rp_filter""",
    )
    for host in ("hub", "van"):
        van.start_daemon(host)
        van.start_up(host)
    found = wait_for(lambda: van.status("hub")["device_problems"])
    assert [("firewall" in each, "rp_filter" in each) for each in found] == [(1, 0), (0, 1)]
    for each in reversed(found):
        van.run("hub", re.search("Run: sudo (.*)", each)[1])
    van.wait_until_seen_as(HUB)
    wait_for(lambda: not problems(van, "hub"))


def test_a_pushed_exit_waits_for_its_owner_and_a_removed_node_is_let_go(processes):
    van = Van(processes)
    for host in ("hub", "van"):
        (processes.folder / host).mkdir()
    files = {host: processes.folder / host / "ofc.toml" for host in ("hub", "van")}
    van.run("hub", f"cd hub; {OFCD} init hub={HUB} --exit; touch ofc.toml.received")
    van.ofcd("hub", files["hub"])
    site = "--subnet 192.168.8.0/24 --internet-via hub"
    invited = van.run("hub", f"{OFCD} invite hub/ofc.toml van {site}")
    van.run("van", f"cd van; {OFCD} join {re.search('ofcjoin1-[a-z0-9]+', invited)[0]}")
    blocking = '[nodes.van]\ninternet_fallback = "block"'
    files["hub"].write_text(files["hub"].read_text().replace("[nodes.van]", blocking))
    van.run("hub", f"{OFCD} push hub/ofc.toml")
    van.ofcd("van", files["van"])
    for host, file in files.items():
        van.up(host, file)
    wait_for(lambda: "is blocked" in problems(van, "van"))
    assert "waits to be accepted" in problems(van, "hub")
    assert "FAULT  the IP device: the exit" in van.run("van", f"! {OFC} doctor van/ofc.toml")
    van.run("hub", f"{OFC} accept hub/ofc.toml exit")
    van.wait_until_seen_as(HUB, "van")
    van.run("hub", f"{OFCD} remove hub/ofc.toml van")
    for host in ("van", "desk"):
        van.wait_until_seen_as(VAN, host)
    assert "ofc-block" not in van.run("van", "nft list ruleset")
