"""Where packets go, in which class, and which may enter."""

import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.ip.gateway import ANSWER_BURST, Gateway
from ofcproto.ip.headers import checksum, parse
from ofcproto.ip.routes import UdpEnd
from ofcproto.model.routes import bonded_paths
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


@pytest.mark.parametrize(
    ("source", "to", "answers"),
    [
        (A, "192.168.2.254", 1),
        (A, B, 1),
        (A, "192.168.2.255", 0),
        ("192.168.2.255", B, 0),
        (A, "255.255.255.255", 0),
        (A, "224.0.0.251", 0),
    ],
)
def test_a_broadcast_gets_no_icmp_error(source, to, answers):
    site = Site()
    if site.outgoing(data := packet(source, to), 0.0):
        site.bounce(data, 0.0)
    assert len(site.written) == answers


def test_a_daemons_own_packet_is_not_carried():
    site, own = Site(), [ipaddress.ip_address(each) for each in ("192.0.2.1", A)]
    site.locate_daemon([UdpEnd(own[0], 7400), UdpEnd(None, 7500)], own)

    def is_carried(source, port):
        return bool(site.outgoing(packet(source, "192.168.2.5", ports=(port, 7400)), 0.0))

    assert not any([is_carried("192.0.2.1", 7400), is_carried(A, 7500)])
    assert all([is_carried("192.0.2.1", 7401), is_carried(A, 7400), is_carried("192.0.2.9", 7500)])
    site.incoming("b", packet(B, A, ports=(9, 7500)))
    assert (site.written, site.counters["looped"]) == ([], 3)


def syn(source, to, options, flags=0x02):
    """With a complete checksum, as a LAN's host sends it."""
    data = bytearray(packet(source, to, TCP, payload=options))
    at = parse(data).transport_at
    data[at + 12 : at + 14] = 5 + len(options) // 4 << 4, flags
    ends = ipaddress.ip_address(source).packed + ipaddress.ip_address(to).packed
    data[at + 16 : at + 18] = checksum(ends + data[at:], TCP + len(data) - at)
    return bytes(data)


@pytest.mark.parametrize(("ends", "limit"), [((A, B), 1366), ((A6, B6), 1346)])
@pytest.mark.parametrize(
    "before", [b"", b"\x01", b"\x03\x03\x07", b"\x04\x02", b"\x1e\x04\x02\x04"]
)
@pytest.mark.parametrize("offered", [536, 1400, 1460, 65_535])
def test_the_mss_is_clamped_in_both_directions(ends, limit, before, offered):
    def options(mss):
        return (before + b"\x02\x04" + mss.to_bytes(2)).ljust(8, b"\0")

    site, wanted = Site(), options(min(offered, limit))
    assert site.outgoing(syn(*ends, options(offered)), 0.0)[2] == syn(*ends, wanted)
    site.incoming("b", syn(*ends[::-1], options(offered), flags=0x12))
    assert site.written == [syn(*ends[::-1], wanted, flags=0x12)]
    assert site.outgoing(data := syn(*ends, options(offered), flags=0x10), 0.0)[2] == data


@given(st.binary(min_size=12, max_size=12))
def test_clamping_survives_any_options(options):
    data = syn(A, B, options)
    clamped = Site().outgoing(data, 0.0)[2]
    assert clamped == syn(A, B, clamped[-12:])


def test_only_the_shortest_paths_are_bonded():
    document = line("10M", "10M")
    document["links"].append({"between": ["a", "c"], "capacity": "10M"})
    assert len(bonded_paths(network(document), "a", "c")) == 1
    document["nodes"]["c"] = {"paths": 2}
    assert len(bonded_paths(network(document), "a", "c")) == 2
