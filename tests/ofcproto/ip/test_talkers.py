"""Which hosts a gateway names as its busiest."""

import ipaddress

import pytest

from ofcproto.ip import talkers
from ofcproto.ip.gateway import Gateway
from ofcproto.ip.headers import IP_AT
from tests.support.documents import network
from tests.support.ip_packets import packet

DESK, PHONE, WEB = "10.8.0.5", "10.8.0.6", "198.51.100.7"
NODES = {
    "hub": {"ip": "10.77.0.1", "exit": True},
    "van": {"ip": "10.77.0.2", "subnets": "10.8.0.0/16", "internet_via": "hub"},
}


def gateways():
    van, hub = (Gateway(network({"nodes": NODES}), x, lambda _: None, 0.0) for x in ("van", "hub"))
    hub.is_exit = True
    return van, hub


def test_a_host_has_the_same_figures_at_its_node_and_at_its_exit():
    van, hub = gateways()
    down, up = packet(WEB, DESK, payload=bytes(972)), packet(PHONE, WEB, payload=bytes(72))
    assert (len(down) - IP_AT, len(up) - IP_AT) == (1000, 100)
    for second in range(1, 11):
        hub.outgoing(down, second)
        van.incoming("hub", down)
        van.outgoing(up, second)
        hub.incoming("van", up)
        van.incoming("hub", packet(WEB, "10.9.0.1"))  # refused, so not counted
        desk, phone = van.talkers.busiest(second)
        assert hub.talkers.busiest(second) == [desk, phone]
    assert (desk.address, desk.received_bytes, desk.sent_bytes) == (DESK, 10_000, 0)
    assert (phone.address, phone.received_bytes, phone.sent_bytes) == (PHONE, 0, 1000)
    assert (desk.down_bps, phone.up_bps) == pytest.approx((8000, 800), rel=0.01)
    for second in range(11, 20):
        van.outgoing(up, second)
        busiest = van.talkers.busiest(second)
    assert [host.address for host in busiest] == [PHONE, DESK]


def test_a_scan_neither_grows_the_table_nor_hides_a_busy_host():
    table = talkers.Talkers(0.0)
    desk, scanned = int(ipaddress.ip_address(DESK)), iter(range(1, 10**6))
    for second in range(1, 6):
        for count in range(5000):
            table[next(scanned)].received += 60
            if second > 2 and count % 100 == 99:
                table[desk].received += 1400
        assert len(table) == talkers.MAX_HOSTS
        busiest = table.busiest(second)
    assert (len(busiest), busiest[0].address, busiest[0].received_bytes) == (10, DESK, 210_000)
