"""What the gateway lets through an exit, and past a node's `allow`."""

import ipaddress
import random
import struct
import tracemalloc

import pytest

from ofcproto.ip import firewall, icmp
from ofcproto.ip.gateway import Gateway
from ofcproto.ip.headers import IP_AT, parse
from ofcproto.ip.routes import HostAddress, Prefixes, plan_routing
from ofcproto.model.ip import number_of
from tests.support.documents import network
from tests.support.ip_packets import ICMP, TCP, UDP, packet

HUB, VAN, PC, DESK, WEB = "10.77.0.1", "10.77.0.2", "10.77.0.3", "192.168.8.5", "198.51.100.7"
VAN6, PC6, WEB6, PUBLIC = "fd77::2", "fd77::3", "2001:db8::7", "203.0.113.1"
SYN, ACK, FIN = 0x02, 0x10, 0x11


def site_network(**changes):
    nodes = {
        "hub": {"ip": HUB, "exit": True, "subnets": "172.16.0.0/24"},
        "van": {"ip": [VAN, VAN6], "subnets": "192.168.8.0/24", "internet_via": "hub"},
        "pc": {"ip": [PC, PC6]},
    }
    return network({"nodes": {name: keys | changes.get(name, {}) for name, keys in nodes.items()}})


class Node(Gateway):
    def __init__(self, name, **keys):
        self.written = []
        super().__init__(site_network(**{name: keys}), name, self.written.append, 0.0)
        self.is_exit = True
        self.locate_daemon([], [ipaddress.ip_address(PUBLIC)] if name == "hub" else [])

    def takes(self, sender, data):
        self.written.clear()
        self.incoming(sender, data)
        return bool(self.written)

    def sends(self, data):
        return (self.outgoing(data, 0.0) or [None])[0]


def tcp(source, to, ports, flags):
    data = bytearray(packet(source, to, TCP, ports))
    data[parse(data).transport_at + 13] = flags
    return bytes(data)


def echo(source, to, is_reply, number=5):
    protocol, kinds = (58, (128, 129)) if ":" in source else (ICMP, (8, 0))
    return packet(source, to, protocol, payload=struct.pack("!B3xH2x", kinds[is_reply], number))


def error_about(data):
    return icmp.unreachable(data, parse(data))


def test_only_a_node_that_names_an_exit_sends_it_the_internet():
    van = Node("van")
    ends = [(VAN, WEB), (DESK, WEB), (VAN6, WEB6), (VAN, PC), (VAN, "10.1.1.1"), ("10.5.5.5", WEB)]
    assert [van.sends(packet(*each)) for each in ends] == ["hub", "hub", "hub", "pc", None, None]
    assert Node("pc").sends(packet(PC, WEB)) is None


def test_only_its_exit_may_send_a_node_packets_from_the_internet():
    van = Node("van")
    assert van.takes("hub", packet(WEB, DESK))
    assert van.takes("hub", packet(WEB6, VAN6))
    assert van.takes("hub", error_about(packet(DESK, "10.1.1.1")))
    assert not van.takes("pc", packet(WEB, DESK))
    for source in (PC, DESK, "10.1.1.1", "127.0.0.1"):
        assert not van.takes("hub", packet(source, VAN))


INSIDE = """10.0.0.1 172.16.1.1 192.168.0.1 100.64.0.1 169.254.1.1 127.0.0.1 0.0.0.0 224.0.0.1
    255.255.255.255 10.77.0.3 ::1 :: ::ffff:10.0.0.1 fe80::1 fd00::1 ff02::1"""


@pytest.mark.parametrize("to", INSIDE.split())
def test_an_exit_does_not_lead_to_private_addresses(to):
    assert not Node("hub").takes("van", packet(VAN6 if ":" in to else VAN, to))


def test_an_exit_serves_those_that_name_it_once_its_host_is_ready():
    hub, probe = Node("hub", allow=[]), packet(VAN, HUB, UDP, (900, 7))
    assert hub.takes("van", packet(DESK, WEB))
    assert not hub.takes("pc", packet(PC, WEB))
    assert not hub.takes("van", packet(VAN, PUBLIC))
    assert Node("hub").takes("van", packet(VAN, "172.16.0.9"))
    hub.incoming("van", probe)
    assert hub.echoes == [packet(HUB, VAN, UDP, (7, 900))]
    hub.is_exit = False
    assert not hub.takes("van", packet(DESK, WEB))
    hub.incoming("van", probe)
    assert len(hub.echoes) == 1


def test_an_exit_with_no_ipv6_says_so_at_once():
    hub, request = Node("hub"), packet(VAN6, WEB6)
    ips = site_network().options("hub").device_ips
    hub.locate_daemon([], ips)
    assert hub.takes("van", request)
    hub.locate_daemon([], [ip for ip in ips if ip.version == 4])
    assert not hub.takes("van", request)
    assert hub.takes("van", packet(VAN, WEB))
    (answer,) = hub.echoes
    assert (answer, hub.sends(answer)) == (error_about(request), "van")
    assert Node("van").takes("hub", answer)


def test_a_rule_admits_its_callers_to_its_ports():
    van = Node("van", allow=[{"from": "pc", "protocol": "tcp", "port": 22}, {"protocol": "icmp"}])
    assert van.takes("pc", tcp(PC, DESK, (900, 22), SYN))
    assert van.takes("pc", echo(PC6, VAN6, False))
    assert not van.takes("hub", tcp(HUB, VAN, (900, 22), SYN))
    assert not van.takes("pc", tcp(PC, VAN, (22, 80), SYN))
    assert not van.takes("pc", tcp(PC, VAN, (22, 80), ACK))
    assert not van.takes("hub", echo(WEB, VAN, False))
    assert van.firewall.hits == {
        "from pc, protocol tcp, port 22": 1,
        "from any node, protocol icmp": 1,
    }
    assert van.firewall.refusals["from pc to 10.77.0.2, protocol tcp, port 80"] == 2
    assert van.counters["refused"] == 4


@pytest.mark.parametrize(
    ("near", "far", "sender"), [(DESK, PC, "pc"), (VAN6, PC6, "pc"), (VAN, WEB, "hub")]
)
def test_replies_and_related_errors_pass_and_nothing_else(near, far, sender):
    van = Node("van", allow=[])
    for request, reply in (
        (tcp(near, far, (900, 80), SYN), tcp(far, near, (80, 900), SYN | ACK)),
        (packet(near, far, UDP, (900, 53)), packet(far, near, UDP, (53, 900))),
        (echo(near, far, False), echo(far, near, True)),
    ):
        answers = reply, error_about(request)
        assert not any(van.takes(sender, each) for each in answers)
        van.sends(request)
        assert all(van.takes(sender, each) for each in answers)
    assert not van.takes(sender, tcp(far, near, (80, 900), SYN))
    assert not van.takes(sender, echo(far, near, False))
    assert not van.takes(sender, echo(far, near, True, number=6))


def test_a_rule_that_goes_ends_its_connections_and_no_others():
    van = Node("van", allow={"from": "pc"})
    van.takes("pc", tcp(PC, VAN, (900, 22), SYN))
    van.sends(tcp(VAN, PC, (901, 80), SYN))
    van.configure(site_network(van={"allow": []}))
    van.sends(tcp(VAN, PC, (22, 900), ACK))
    assert not van.takes("pc", tcp(PC, VAN, (900, 22), ACK))
    assert van.takes("pc", tcp(PC, VAN, (80, 901), SYN | ACK))


def test_fragments_go_with_their_first():
    van = Node("van", allow={"port": 53})
    for port, number in ((53, 1), (54, 2)):
        parts = [packet(PC, VAN, UDP, (9, port), fragment=(number, at, not at)) for at in (0, 8)]
        assert [van.takes("pc", each) for each in parts] == [port == 53] * 2


def test_an_idle_connection_outlasts_time_and_floods_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(firewall, "TRACKED", 32)
    van, sizes = Node("van", allow={"port": 80}), []
    van.sends(tcp(VAN, PC, (1, 22), SYN))
    van.takes("pc", tcp(PC, VAN, (22, 1), SYN | ACK))
    van.sends(packet(VAN, PC, UDP, (1, 53)))
    for now in (firewall.IDLE_S, 2 * firewall.IDLE_S):
        van.poll(now)
    assert not van.takes("pc", packet(PC, VAN, UDP, (53, 1)))
    tracemalloc.start()
    for port in range(1000, 1384):
        van.sends(tcp(VAN, PC, (port, 443), SYN))
        assert van.takes("pc", tcp(PC, VAN, (443, port), SYN | ACK))
        van.sends(tcp(VAN, PC, (port, 443), FIN))
        assert van.takes("pc", tcp(PC, VAN, (443, port), FIN))
        assert van.takes("pc", tcp(PC, VAN, (port, 80), SYN))
        assert not van.takes("pc", tcp(PC, VAN, (9, port), SYN))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes) < 2 * max(sizes[:128])
    assert van.takes("pc", tcp(PC, VAN, (22, 1), ACK))


def test_an_error_that_is_cut_short_is_refused():
    van = Node("van", allow=[])
    van.sends(request := packet(VAN, PC))
    body = error_about(request)[IP_AT + 20 :]
    taken = [van.takes("pc", packet(PC, VAN, ICMP, payload=body[:n])) for n in range(len(body))]
    assert taken == [n >= 34 for n in range(len(body))]


@pytest.mark.parametrize("seed", range(5))
def test_the_longest_prefix_wins(seed):
    rng = random.Random(seed)
    prefixes = [
        ipaddress.ip_network((rng.randrange(64), rng.randint(26, 32)), False) for _ in range(12)
    ]
    table = Prefixes({each: each for each in prefixes}, None)
    for ip in map(ipaddress.ip_address, range(66)):
        holding = [each for each in prefixes if ip in each]
        assert table.of(number_of(ip)) == max(holding, key=lambda p: p.prefixlen, default=None)


def test_a_subnet_inside_another_nodes_stays_with_its_own():
    nested = site_network(hub={"subnets": "192.168.0.0/16"}, pc={"subnets": "192.168.8.0/25"})
    lan = ipaddress.ip_interface("192.168.8.200/24")
    routing = plan_routing(nested, "van", [HostAddress(lan.ip, lan.network, "lan", True)])
    assert (list(map(str, routing.direct)), routing.clashes) == (["192.168.8.128/25"], [])
    van = Gateway(nested, "van", print, 0.0)
    owners = [van.outgoing(packet(VAN, to), 0.0)[0] for to in (DESK, "192.168.9.1")]
    assert owners == ["pc", "hub"]
