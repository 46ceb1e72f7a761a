"""Whole nodes with IP devices, on the virtual clock."""

import pytest

from ofcproto.channel.acceptor import Acceptor
from ofcproto.ip.flow import EARLY_PACKETS, IDLE_S, IpAcceptor
from ofcproto.ip.headers import parse
from ofcproto.names import IP_PORT
from ofcproto.wire.packets import PROBE
from tests.support.documents import line
from tests.support.ip_packets import ICMP, A, B, packet, with_ips
from tests.support.virtual import Net

DELAY_S = 0.05


def pair(*capacities, **top):
    net = Net(with_ips(line(*capacities or ["10M"], emulate={"delay": DELAY_S}), **top))
    a, b = net.device("a"), net.device("b")
    net.run(0.5)
    return net, a, b


def numbered(count):
    return [packet(payload=number.to_bytes(4)) for number in range(count)]


def test_a_flows_first_packets_wait_for_no_round_trip_and_the_rest_follow():
    net, a, b = pair()
    sent = numbered(30)
    for each in sent:
        a.send(each)
    net.run(1.2 * DELAY_S)
    assert b.received == sent[:EARLY_PACKETS]
    net.run(1)
    assert b.received == sent
    ((lane,),) = [each.subflows.values() for each in b.tunnel.acceptor.channels.values()]
    assert (lane.tracker.missing, lane.tracker.duplicates) == (0, 0)
    assert not any(each.policer for node in "ab" for each in net.routers[node].circuits.values())


@pytest.mark.parametrize("trouble", ["released far end", "first probe lost"])
def test_early_packets_that_were_not_taken_arrive_once(trouble, monkeypatch):
    net, a, b = pair()
    if trouble == "released far end":
        monkeypatch.setattr(IpAcceptor, "_add_circuit", Acceptor._add_circuit)
    else:
        fates = iter([[]])
        net.tamper = lambda _, __, data: next(fates, None) if data[0] == PROBE else None
    for each in (sent := numbered(13)):
        a.send(each)
    net.run(1)
    assert b.received == sent


def test_an_idle_flow_leaves_nothing_and_the_next_packet_opens_another():
    net, a, b = pair()
    for count in (1, 2):
        a.send(packet())
        net.run(2 * IDLE_S)
        assert len(b.received) == count
        assert not any([a.tunnel.flows, b.tunnel.acceptor.channels, net.routers["a"].circuits])


def test_packets_for_a_node_with_no_device_are_bounced_until_it_has_one():
    net, a, _ = pair()
    net.hosts["b"].detach(net.now)
    a.send(packet())
    net.run(5)
    assert [parse(each).protocol for each in a.received] == [ICMP]
    assert any('cannot reach node "b"' in text for text in net.warnings("a"))
    b = net.device("b")
    a.send(packet())
    net.run(1)
    assert b.received == [packet()]


def test_a_flow_outlasts_a_restart_of_the_far_node():
    net, a, b = pair()
    a.send(packet())
    net.run(1)
    net.start_router("b")
    b = net.device("b")
    for each in (sent := numbered(40)):
        a.send(each)
        net.run(0.1)
    assert b.received[-20:] == sent[-20:]


def test_a_reload_changes_the_rules_and_the_daemon_learns_of_the_counts():
    net, a, b = pair()
    net.reload("a", with_ips(classes={"high": {"match": [{"protocol": "udp"}]}}))
    a.send(packet())
    b.send(packet(B, A))
    net.run(1.1)
    assert list(a.tunnel.flows) == [("b", "high")]
    state = net.routers["a"].clients.listeners[IP_PORT].device
    assert state.counters == {"sent": 1, "received": 1}
    assert [count for _, count in state.hits] == [1]


def test_no_local_client_gets_the_devices_port_or_sends_from_it():
    net = Net(with_ips())
    squatter = net.sink("a", IP_PORT)
    a, b = net.device("a"), net.device("b")
    net.run(2)
    sender = net.source("ab", IP_PORT)
    b.send(packet(B, A))
    net.run(0.1)
    assert a.received == [packet(B, A)]
    assert "in use" in str(net.failures[squatter])
    assert "only from its device" in str(net.failures[sender])
