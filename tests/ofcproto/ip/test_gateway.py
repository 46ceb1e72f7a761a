"""Where packets go, in which class, and which may enter."""

import ipaddress

import pytest

from ofcproto.ip.gateway import ANSWER_BURST, Gateway
from ofcproto.ip.routes import device_routes, path_count
from ofcproto.model.ip import number_of
from tests.support.documents import line, network
from tests.support.ip_packets import A6, B6, ICMP, TCP, A, B, packet, with_ips

CLASSES = {
    "high": {"match": [{"dscp": "ef"}, {"protocol": "udp", "port": "5060-5061"}]},
    "low": {"match": [{"subnet": "192.168.2.0/25"}, {"protocol": "icmp"}]},
}


class Site(Gateway):
    def __init__(self, node="a"):
        self.written = []
        super().__init__(network(with_ips(classes=CLASSES)), node, self.written.append, 0.0)

    def class_of(self, *ends, **keys):
        return self.outgoing(packet(*ends, **keys), 0.0)[1]


@pytest.mark.parametrize(
    ("ends", "keys", "wanted"),
    [
        ((A, B), {}, ""),
        ((A, B), {"ports": (9, 5061)}, "high"),
        ((A6, B6), {"ports": (5060, 9)}, "high"),
        ((A, B), {"ports": (9, 5061), "protocol": TCP}, ""),
        ((A, "192.168.2.7"), {}, "low"),
        ((A, "192.168.2.200"), {}, ""),
        ((A, "192.168.2.7"), {"tos": 46 << 2}, "high"),
        ((A, B), {"protocol": ICMP}, "low"),
        ((A6, B6), {"protocol": 58}, "low"),
    ],
)
def test_the_first_rule_that_fits_gives_the_class(ends, keys, wanted):
    site = Site()
    assert (site.class_of(*ends, **keys), sum(site.classifier.hits)) == (wanted, bool(wanted))


def test_a_reply_has_the_class_of_its_requests_dscp():
    site = Site()
    site.incoming("b", packet(B, A, ports=(1, 2), tos=46 << 2))
    assert [site.class_of(ports=ports) for ports in ((2, 1), (2, 3))] == ["high", ""]


@pytest.mark.parametrize("ends", [(A, B), (A6, B6)])
def test_fragments_keep_their_class(ends):
    site = Site()
    fragments = [(5, 0, True), (5, 800, True), (5, 1600, False), (6, 800, False)]
    classes = [site.class_of(*ends, ports=(1, 5060), fragment=each) for each in fragments]
    assert classes == ["high", "high", "high", ""]


@pytest.mark.parametrize(
    ("sender", "data", "counter"),
    [
        ("b", packet(B, A), "received"),
        ("b", packet("192.168.2.9", A), "received"),
        ("b", packet("192.168.3.9", A), "wrong_source"),
        ("b", packet("::10.77.0.2", A6), "wrong_source"),
        ("b", packet(A, A), "wrong_source"),
        ("stranger", packet(B, A), "wrong_source"),
        ("b", packet(B, "192.0.2.1"), "wrong_destination"),
        ("b", packet(B, A)[:-1], "malformed"),
    ],
)
def test_only_a_nodes_own_addresses_enter(sender, data, counter):
    site = Site()
    site.incoming(sender, data)
    assert (site.counters, site.written) == ({counter: 1}, [data] * (counter == "received"))


def test_packets_for_nowhere_are_answered_at_a_limited_rate():
    site = Site()
    for step in range(1000):
        assert site.outgoing(packet(A, "10.77.0.9"), step / 1000) is None
    assert site.counters == {"no_route": 1000}
    assert ANSWER_BURST < len(site.written) <= 2 * ANSWER_BURST


def test_a_daemons_own_packet_is_not_carried():
    document = with_ips()
    document["nodes"]["a"]["address"] = "192.0.2.1:7400"
    site, looped = Gateway(network(document), "a", print, 0.0), []
    site.host_addresses, site.on_loop = (
        {number_of(ipaddress.ip_address("192.0.2.1"))},
        looped.append,
    )
    assert site.outgoing(packet("192.0.2.1", "192.168.2.5", ports=(7400, 7400)), 0.0) is None
    assert site.outgoing(packet("192.0.2.1", "192.168.2.6", ports=(7401, 7400)), 0.0)
    assert looped == [number_of(ipaddress.ip_address("192.168.2.5"))]


def test_routes_leave_out_the_neighbour_and_what_is_attached():
    document = with_ips()
    document["nodes"]["b"]["address"] = "192.168.2.1"
    subnet = ipaddress.ip_network("192.168.2.0/24")

    def routed(attached):
        routes = device_routes(network(document), "a", attached, [subnet[77]])
        return {str(each) for each in subnet if any(each in route for route in routes)}

    assert routed([]) == set(map(str, subnet)) - {"192.168.2.1", "192.168.2.77"}
    assert routed([subnet]) == set()


def test_only_the_shortest_paths_are_bonded():
    document = line("10M", "10M")
    document["links"].append({"between": ["a", "c"], "capacity": "10M"})
    assert path_count(network(document), "a", "c") == 1
    document["nodes"]["c"] = {"paths": 2}
    assert path_count(network(document), "a", "c") == 2
