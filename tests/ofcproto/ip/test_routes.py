"""What a host routes into its device, beside the networks to which it is attached."""

from ipaddress import ip_address, ip_interface, ip_network

from hypothesis import given
from hypothesis import strategies as st

from ofcproto.ip.routes import HostAddress, UdpEnd, plan_routing
from ofcproto.names import Address
from tests.support.documents import network
from tests.support.ip_packets import A, B, with_ips


def on(text, is_up=True):
    written = ip_interface(text)
    return HostAddress(written.ip, written.network, "eth0", is_up)


def plan(host=(), a=(), b=(), **keys):
    document = with_ips()
    document["nodes"]["a"] |= dict(a)
    document["nodes"]["b"] |= dict(b)
    return plan_routing(network(document), "a", host, **keys)


@given(st.lists(st.tuples(st.integers(0, 255), st.integers(22, 31), st.booleans()), max_size=4))
def test_the_longest_prefix_wins_and_a_tie_goes_to_the_attached_network(interfaces):
    host = [on(f"192.168.2.{last}/{length}", is_up) for last, length, is_up in interfaces]
    routing = plan(host, b={"ip": "192.168.2.77"})
    assert set(routing.routes) == {ip_network("192.168.2.0/24"), ip_network("192.168.2.77")}
    for address in ip_network("192.168.2.0/24"):
        ours = max(route.prefixlen for route in routing.routes if address in route)
        theirs = [e.attached.prefixlen for e in host if e.is_up and address in e.attached]
        is_attached = any(address in to for to, _ in routing.attached)
        assert is_attached == (max(theirs, default=0) >= ours)
    assert bool(routing.clashes) == any(each.is_up for each in host)


def test_a_wider_attached_network_is_no_clash():
    routing = plan([on("192.168.9.9/16")])
    assert (routing.attached, routing.lan_sources, routing.clashes) == (set(), [], [])


def test_a_clash_names_the_interface_the_subnet_and_its_node():
    routing = plan([on("192.168.2.9/24"), on("192.168.2.8/24")])
    assert routing.lan_sources == [ip_network("192.168.2.8/31")]
    [clash] = routing.clashes
    assert 'eth0 is attached to 192.168.2.0/24, and 192.168.2.0/24 belongs to "b"' in clash


def test_a_family_is_routed_though_the_node_has_no_ip_of_it():
    ours, theirs = {"ip": A, "subnets": ["fd10::/64"]}, {"ip": B, "subnets": ["fd20::/64"]}
    routing = plan([on("2001:db8::2/64"), on("fd10::1/64")], ours, theirs)
    assert routing.routes == {ip_network("fd20::/64"): ip_address("fd10::1"), ip_network(B): None}


def test_the_daemons_packets_are_known_before_it_runs_and_exactly_once_it_does():
    a, b = {"address": "a.example:443"}, {"address": "192.168.2.1:7400"}
    before = plan([on("192.0.2.1/24")], a, b)
    assert before.daemon_sources == {UdpEnd(None, 443)}
    assert before.daemon_destinations == {UdpEnd(ip_address("192.168.2.1"), 7400)}
    sockets = [Address("192.0.2.1", 443), Address("127.0.0.1", 443), Address("::", 40_000)]
    sockets.append(Address("fe80::1%eth0", 443))
    after = plan([on("192.0.2.1/24")], a, b, sockets=sockets)
    assert after.daemon_sources == {UdpEnd(ip_address("192.0.2.1"), 443), UdpEnd(None, 40_000)}


def test_a_prefix_of_the_lan_that_would_go_round_the_exit_is_named():
    uplink = on("198.51.100.7/24")._replace(interface="wwan0")
    host = [uplink, *map(on, ("10.8.0.1/24", "fe80::1/64", "2001:db8::1/64", "2001:db8::2/64"))]

    def clashes(**keys):
        van = {"subnets": "10.8.0.0/24", "internet_via": "b"}
        return plan(host, van | keys, {"exit": True}).clashes

    [clash] = clashes()
    assert "the LAN on eth0 also has 2001:db8::/64" in clash
    assert not clashes(subnets=["10.8.0.0/24", "2001:db8::/56"])
    assert not clashes(internet_bypass="::/0")
