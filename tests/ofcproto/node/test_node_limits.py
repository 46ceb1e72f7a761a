"""A class whose `max_rate` is for all of a node's links together, on the virtual clock."""

import pytest

from ofcproto.config.reader import read_scenario
from ofcproto.config.writer import network_document
from ofcproto.errors import InputError
from ofcproto.node.explanation import explain
from tests.support import cheats
from tests.support.documents import line, network
from tests.support.ip_packets import packet, with_ips
from tests.support.virtual import Net

GUEST = {"max_rate": "2M", "max_rate_per": "node"}


def document(*links, **guest):
    """Two links between the same nodes are a bond."""
    tables = [
        {"between": list(ends), "name": f"l{k}", "capacity": "10M", "emulate": {"delay": "5ms"}}
        for k, ends in enumerate(links)
    ]
    classes = {"guest": GUEST | guest, "lobby": {"parent": "guest"}}
    nodes = dict.fromkeys(sorted("".join(links)), "")
    return {"nodes": nodes, "links": tables, "classes": classes, "packet_size": 1400}


def mbps(net, *sinks):
    net.run(1)
    for sink in sinks:
        sink.take_interval(net.now)
    net.run(1)
    rows = [row for sink in sinks for row in sink.take_interval(net.now)[0]]
    return pytest.approx({row["flow"]: row["received_bps"] / 1e6 for row in rows}, rel=0.06)


@pytest.mark.parametrize(("per", "expected"), [("node", 2), ("link", 4)])
def test_the_maximum_holds_over_a_bond(per, expected):
    net = Net(document("ab", "ab", max_rate_per=per))
    sink = net.sink("b")
    net.source("ab", class_="guest", paths=2)
    assert mbps(net, sink) == {"s": expected}


def test_each_direction_has_the_maximum_and_its_flows_share_it_by_weight():
    net = Net(document("ab", "ac"))
    sinks = [net.sink(node) for node in "abc"]
    weights = {"ab": 1, "ac": 3, "ba": 1, "ca": 1}
    sources = {k: net.source(k, name=k, class_="lobby", weight=w) for k, w in weights.items()}
    assert mbps(net, *sinks) == {"ab": 0.5, "ac": 1.5, "ba": 1, "ca": 1}
    for node, ends in ("a", "ab"), ("b", "ba"):
        circuit = net.routers[node].circuits[sources[ends].request.circuit]
        assert explain(circuit, net.network.class_tree) == ("class_max_rate", "a", "guest")


def test_a_lone_path_gets_the_maximum_and_a_flow_that_leaves_the_class_frees_its_part():
    net = Net(document("ab", "bc"))
    sink = net.sink("c")
    first, _ = (net.source("ac", name=name, class_="guest") for name in "xy")
    assert mbps(net, sink) == {"x": 1, "y": 1}
    first.set_class("default")
    assert mbps(net, sink) == {"x": 7.6, "y": 1.96}


def test_a_reload_sets_and_lifts_it_under_running_flows():
    net = Net(document("ab", "ac", max_rate_per="link"))
    sinks = [net.sink(node) for node in "bc"]
    for ends in ("ab", "ac"):
        net.source(ends, name=ends, class_="guest")
    for per, each in ("node", 1), ("link", 2):
        net.reload("a", document("ab", "ac", max_rate_per=per))
        assert mbps(net, *sinks) == {"ab": each, "ac": each}


@pytest.mark.slow
@pytest.mark.parametrize("wishes", [{"min_rate_bps": 9e6}, {"kind": cheats.Greedy}])
def test_neither_minimum_rates_nor_cheating_get_past_it(wishes):
    net = Net(document("ab", "ac"))
    sinks = [net.sink(node) for node in "bc"]
    for ends in ("ab", "ac"):
        net.source(ends, name=ends, class_="guest", **wishes)
    net.run(1)
    assert 1.8 < sum(mbps(net, *sinks).expected.values()) < 2.15


@pytest.mark.slow
@pytest.mark.parametrize(("per", "expected_bps"), [("node", 2e6), ("link", 4e6)])
def test_it_holds_for_the_ip_device_over_a_bond(per, expected_bps):
    net = Net(with_ips(document("ab", "ab", max_rate_per=per, match=[{"protocol": "udp"}])))
    a, b = net.device("a"), net.device("b")
    net.run(0.5)
    for number in range(3000):
        if number == 1500:
            b.received.clear()
        a.send(packet(ports=(1000 + number % 8, 2000), payload=bytes(1200)))
        net.run(0.001)
    assert 0.8 * expected_bps < 8 * sum(map(len, b.received)) / 1.5 < expected_bps


def test_the_key_is_read_written_and_checked():
    read = network(document("ab"))
    assert str(read.classes["guest"]).endswith(" for each node")
    assert read_scenario(network_document(read)).network.classes == read.classes
    assert "max_rate_per" not in str(network_document(network(document("ab", max_rate_per="link"))))
    for table, message in [
        (GUEST | {"max_rate_per": "nodes"}, 'Did you mean "node"'),
        ({"max_rate_per": "node"}, "this class has no max_rate"),
    ]:
        with pytest.raises(InputError, match=f"^classes.guest.max_rate_per: .*{message}"):
            network(line("1M", classes={"guest": table}))
