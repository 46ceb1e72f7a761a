"""Direct links between nodes behind NAT, on the virtual clock."""

from ipaddress import ip_address, ip_interface

import pytest

from ofcproto import limits
from ofcproto.config.reader import read_scenario
from ofcproto.config.topology import introduction_notes
from ofcproto.errors import InputError
from ofcproto.node.direct import Site
from ofcproto.wire import escapes
from ofcproto.wire.escapes import DIRECT, INTRODUCTION, Introduction
from ofcproto.wire.trains import Train
from tests.support.channels import assert_exchanged, noise
from tests.support.ip_packets import TCP, A, B, packet
from tests.support.punching import Nat, NatNet

SLOW = {"max_rate_bps": 40e3}
A_B = {"between": ["a", "b"], "capacity": "5mbit"}


def one_lan(**nat):
    return dict.fromkeys("ab", Nat(1, **nat))


def two_nats(**nat):
    return {"a": Nat(1, **nat), "b": Nat(2, **nat)}


def flowing(places, wishes=SLOW, **options):
    net = NatNet(places, **options)
    net.receiver = net.sink("b")
    net.sender = net.source("ab", **wishes)
    net.run(1)
    return net


def offer(net, candidates, number, seen=None, hops=("a", "hub", "b")):
    packed = tuple((ip_address(host).packed, port) for host, port in candidates)
    message = Introduction(hops, 1, number, "", False, "", packed, seen)
    packet = Train.single(escapes.encode(INTRODUCTION, message))
    net.routers["a"].neighbours["a>hub"].send_control(packet, net.now)
    net.wake(net.address("a"))


@pytest.mark.parametrize(
    ("places", "top"),
    [
        (one_lan, {}),
        (two_nats, {}),
        (two_nats, {"key_file": "key"}),
        (two_nats, {"control": {"algorithm": "gradient", "step": 0.01}}),
        (lambda: {"a": Nat(1, keeps_ports=False), "b": None}, {}),
        (lambda: {"a": None, "b": Nat(1, keeps_ports=False)}, {}),
    ],
)
def test_a_flow_leaves_the_hub_within_a_second(places, top):
    net = flowing(places(), **top)
    assert net.ways() == {"a b"}
    assert net.direct()["state"] == net.direct("b", "a")["state"] == "direct"
    assert net.direct()["lan"] == (places is one_lan)
    assert net.received_bps(net.receiver, 1)["s"] > 30e3
    assert net.warnings("a") == net.warnings("b") == []


def test_a_link_in_the_file_comes_up_with_no_traffic_and_again_after_a_restart():
    net = NatNet(two_nats(), links=[A_B | {"name": "x"}], direct=False)
    for _ in range(2):
        net.run(3)
        assert net.routers["a"].neighbours["a>b:x"].health.state(net.now) == "up"
        net.places["b"].asked.clear()
        net.places["b"].ports.clear()
        net.start_router("b")


def test_a_link_in_the_file_that_cannot_come_up_says_why_and_flows_go_round_it():
    net = flowing(two_nats(keeps_ports=False), links=[A_B], direct=False)
    net.run(2)
    assert net.ways() == {"a hub b"}
    assert any("random ports" in text for text in net.warnings("a"))


def test_nothing_is_tried_unless_the_file_asks():
    net = flowing(one_lan(), direct=False)
    assert net.ways() == {"a hub b"}
    assert not any(router.direct for router in net.routers.values())


def test_a_link_that_no_relay_can_introduce_gets_a_warning():
    assert introduction_notes(NatNet(two_nats(), links=[A_B]).network) == []
    (note,) = introduction_notes(
        NatNet(two_nats(), links=[A_B], nodes={"hub": {"relay": False}}).network
    )
    assert "no relay can introduce them" in note


def test_direct_needs_keys():
    with pytest.raises(InputError, match="direct: it needs keys"):
        read_scenario({"direct": True, "nodes": {"a": "", "b": ""}, "links": [A_B]})


@pytest.mark.slow
@pytest.mark.parametrize("places", [two_nats(keeps_ports=False), one_lan(isolates=True)])
def test_attempts_that_fail_leave_the_flow_alone_and_back_off(places):
    net = flowing(places)
    net.run(2)
    row = net.direct()
    assert (net.ways(), row["state"], row["via"]) == ({"a hub b"}, "failed", "hub")
    assert row["problem"].startswith('node "b" did not answer at ')
    assert list(net.routers["a"].neighbours) == ["a>hub"]
    assert net.routers["a"].direct.for_ping("b", net.now) == (None, row["problem"])
    direct, before = net.routers["a"].direct["a>b"], net.bytes.copy()
    direct.failures = 11
    net.run(5)
    lost = sum(size for (_, far), size in (net.bytes - before).items() if far is None)
    assert 0 < lost * 86_400 / net.direct()["retry_s"] < 500_000


@pytest.mark.slow
def test_a_host_that_moves_tries_again_at_once():
    net = flowing(places := two_nats(keeps_ports=False))
    net.run(2)
    net.routers["a"].direct["a>b"].retry_s += 1000
    net.places["a"], net.hosts_at["a"] = places["b"], "192.168.1.9"
    places["b"].hosts["192.168.1.9"] = "a"
    net.run(5)
    assert net.ways() == {"a b"}


@pytest.mark.slow
@pytest.mark.parametrize("is_download", [False, True])
def test_a_stream_survives_the_break_of_the_direct_way_and_returns_to_it(is_download):
    net = NatNet(two_nats(), link={"capacity": "500kbit"})
    messages = (b"?", noise(200_000)) if is_download else (noise(200_000), b"!")
    talkers = net.converse(*net.connect("ab"), *messages)
    reader = talkers[not is_download]
    net.play(1.5)
    assert net.ways() == {"a b"}
    net.direct_loss = 1.0
    net.play(0.05)
    heard = len(reader.heard)
    assert net.until(lambda: len(reader.heard) > heard) < 0.95
    assert net.ways() == {"a hub b"}
    assert_exchanged(net, talkers, *messages)
    net.direct_loss = 0.0
    net.talkers.clear()
    net.run(20)
    assert net.ways() == {"a b"}


@pytest.mark.slow
def test_flows_return_to_the_relay_from_a_lossy_link():
    net = flowing(two_nats(), {"max_rate_bps": 200e3})
    net.direct_loss = 0.3
    net.run(4)
    assert (net.ways(), net.direct()["state"]) == ({"a hub b"}, "worse")


@pytest.mark.parametrize(
    ("places", "bulk"), [(two_nats, 0), pytest.param(one_lan, 8, marks=pytest.mark.slow)]
)
def test_a_call_through_the_ip_device_loses_nothing_when_the_direct_way_breaks(places, bulk):
    net = NatNet(places(), nodes={"a": {"ip": A}, "b": {"ip": B}}, packet_size=1400)
    near, far, delays_s = net.device("a"), net.device("b"), []
    far.on_packet = lambda got: len(got) < 200 and delays_s.append(net.now - float(got[-8:]))
    net.run(0.1)
    for number in range(120):
        if number == 60:
            assert net.ways() == {"a b"}
            net.direct_loss = 1.0
        near.send(packet(payload=b"%8.3f" % net.now))
        for _ in range(bulk):
            near.send(packet(protocol=TCP, payload=bytes(1200)))
        net.run(0.02)
    net.run(0.5)
    assert net.ways() == {"a hub b"}
    assert len(delays_s) == 120
    assert max(delays_s) < 1


def test_datagrams_lose_nothing_either_way_when_the_direct_way_breaks():
    net = NatNet(two_nats())
    ends, sent = net.connect("ab"), [(1, b"%d" % number) for number in range(100)]
    for number, datagram in enumerate(sent):
        if number == 50:
            assert net.ways() == {"a b"}
            net.direct_loss = 1.0
        for end in ends:
            end.datagrams.send(*datagram)
        net.run(0.02)
    net.run(0.3)
    assert [sorted(net.datagrams(end)) for end in ends] == [sorted(sent)] * 2


def test_a_flow_that_chooses_a_direct_link_never_takes_the_relay():
    net = NatNet(two_nats())
    assert net.source("ab", hops=("a", "b")).welcome is None
    net.routers["a"].direct.for_ping("b", net.now)
    net.run(1)
    sink = net.sink("b")
    net.source("ab", name="fixed", hops=("a", "b"), **SLOW)
    assert net.received_bps(sink, 1)["fixed"] > 20e3
    net.direct_loss = 1.0
    net.run(2)
    assert net.ways() == {"a b"}
    assert not net.routers["a"].counters["internal_error"]


@pytest.mark.parametrize(("places", "ways"), [(one_lan, {"a b"}), (two_nats, {"a b", "a c b"})])
def test_outside_a_lan_a_bonded_flow_keeps_its_other_paths(places, ways):
    links = [{"between": [node, "c"], "capacity": "2mbit"} for node in "ab"]
    net = NatNet(places() | {"c": None}, links=links)
    net.run(2)
    net.sink("b")
    net.source("ab", paths=2, **SLOW)
    net.run(1)
    assert net.ways() == ways


def test_a_link_over_a_standby_is_given_up_when_the_main_line_is_back():
    net = flowing(two_nats())
    relay = net.routers["a"].neighbours["a>hub"].peer
    relay.refusal = lambda *_: "standby"
    net.run(0.5)
    assert "a>b" not in net.routers["a"].neighbours
    del relay.refusal
    net.run(3)
    assert net.ways() == {"a b"}


def test_a_link_that_outlasts_its_lan_is_charged_from_then_on():
    net = flowing(one_lan())
    net.routers["a"].direct.survey = lambda: Site([ip_interface("10.0.0.2/24")], {4: 0}, {0: 7400})
    net.run(1)
    neighbours = net.routers["a"].neighbours
    assert neighbours["a>b"].peer.usage.carrier is neighbours["a>hub"].peer.usage


def test_a_slower_link_is_used_only_when_the_relay_fails():
    net = NatNet(two_nats())
    net.direct_s = 0.06
    net.sink("b")
    net.source("ab", **SLOW)
    net.run(2)
    assert net.ways() == {"a hub b"}
    assert net.direct()["problem"] == "its round trip is 120 ms, and the relay's 40 ms."
    net.kill(net.routers["hub"])
    net.run(1.5)
    assert net.ways() == {"a b"}


@pytest.mark.slow
def test_flows_return_to_the_relay_from_a_much_narrower_link():
    net = NatNet(two_nats(), link={"capacity": "1mbit"})
    net.direct_bps = 200e3
    sink = net.sink("b")
    net.source("ab")
    net.run(20)
    assert net.received_bps(sink, 2)["s"] > 700e3
    assert net.direct()["problem"].startswith("it carries only")


@pytest.mark.slow
def test_links_outlive_the_hub_and_are_forgotten_after_long_disuse():
    net = flowing(two_nats())
    net.kill(net.routers["hub"])
    assert net.received_bps(net.receiver, 2)["s"] > 30e3
    net.finish(net.sender)
    net.run(30)
    source = net.source("ab", name="later", **SLOW)
    net.run(0.3)
    assert net.received_bps(net.receiver, 1)["later"] > 30e3
    net.finish(source)
    net.kill(net.receiver)
    net.start_router("hub")
    net.run(610)
    assert [(list(net.routers[x].neighbours), net.routers[x].direct) for x in "ab"] == [
        (["a>hub"], {}),
        (["b>hub"], {}),
    ]


def test_a_node_keeps_state_only_for_those_that_it_talks_to():
    net = NatNet({node: Nat(number) for number, node in enumerate("abcdef")})
    for far in "bcd":
        net.sink(far)
        net.source(["a", far], name=far, **SLOW)
    net.run(1)
    assert {node: len(router.direct) for node, router in net.routers.items()} == (
        {"hub": 0, "a": 3, "b": 1, "c": 1, "d": 1, "e": 0, "f": 0}
    )


@pytest.mark.slow
@pytest.mark.parametrize("places", [one_lan, two_nats])
def test_only_a_link_that_leaves_the_lan_is_charged_to_the_line_and_its_quota(places):
    nodes, link = {"a": {"uplink": {"lte": "200kbit"}}}, {"name": "lte", "quota": "1GB/day"}
    net = flowing(places(), {"max_rate_bps": 600e3}, nodes=nodes, link=link)
    usage = net.routers["a"].neighbours["a>hub:lte"].peer.usage
    net.run(1)
    before = usage.sent_bytes
    rate_bps = net.received_bps(net.receiver, 1)["s"]
    charged_bps = 8 * (usage.sent_bytes - before)
    assert (net.ways(), net.direct()["metered"]) == ({"a b"}, places is two_nats)
    if places is one_lan:
        assert rate_bps > 500e3 > 10e3 > charged_bps
    else:
        assert 130e3 < rate_bps < charged_bps < 220e3


@pytest.mark.parametrize("metered", "ab")
def test_a_spent_quota_at_either_end_stops_a_direct_link(metered):
    net = flowing(two_nats(), link={"quota": "1GB/day"})
    net.routers[metered].neighbours[f"{metered}>hub"].peer.usage.set_counts(10**9, 0)
    net.run(3)
    assert net.carried(2)["a", "b"] < 500


@pytest.mark.parametrize("change", ["removed", "not direct", "listed"])
def test_a_reload_holds_on_a_direct_link(change):
    net = flowing(two_nats())
    document = net.document | {"direct": change != "not direct"}
    if change == "removed":
        nodes = {node: table for node, table in document["nodes"].items() if node != "a"}
        document |= {"nodes": nodes, "links": document["links"][1:]}
    elif change == "listed":
        document |= {"links": [*document["links"], A_B]}
    net.reload("b", document)
    net.run(2)
    assert ("b>a" in net.routers["b"].neighbours) == (change == "listed")
    assert (net.carried(1)["b", "a"] > 0) == (change == "listed")
    if change != "removed":
        assert net.received_bps(net.receiver, 1)["s"] > 30e3


def test_a_direct_link_carries_no_other_nodes_flows_and_no_fixed_path():
    net = flowing(two_nats() | {"c": None}, nodes={"b": {"relay": False}})
    net.source("ab", name="fixed", hops=("a", "hub", "b"), **SLOW)
    net.run(1)
    assert net.ways() == {"a b", "a hub b"}
    assert net.source("ac", hops=("a", "b", "hub", "c")).welcome is None


def test_a_hub_that_is_too_old_is_sent_no_introduction():
    net = NatNet(two_nats())
    net.routers["hub"].neighbours["hub>b"].peer.capabilities.discard(DIRECT)
    net.routers["a"].direct.for_ping("b", net.now)
    net.run(0.5)
    assert net.direct()["problem"] == 'node "b" is too old for direct links. Upgrade it.'
    assert not net.routers["b"].direct


def test_candidates_cannot_reach_a_hosts_own_or_link_local_services():
    net = NatNet(two_nats(keeps_ports=False))
    own = [ip_interface(each) for each in ("192.168.1.2/24", "2001:db8::2/64")]
    net.routers["b"].direct.survey = lambda: Site(own, {4: 0, 6: 1}, {0: 7400, 1: 7400})
    hosts = "127.0.0.1 0.0.0.0 169.254.7.7 224.0.0.251 255.255.255.255 192.168.1.2 ::1 :: fe80::1"
    hosts += " ff02::1 ::ffff:127.0.0.1 2001:db8::2"
    bad = [*((host, 5353) for host in hosts.split()), ("198.51.100.1", 53)]
    for number, part in enumerate([bad[:8], bad[8:]]):
        offer(net, part, number, seen=(ip_address("127.0.0.1").packed, 5353))
        net.run(3)
    assert {to[0] for to in net.sent_to} == {"192.0.2.1", "203.0.113.1", "203.0.113.2"}


@pytest.mark.slow
def test_a_member_cannot_have_a_third_party_flooded():
    net = NatNet(two_nats(keeps_ports=False))
    victim = [("198.51.100.1", 2000 + port) for port in range(limits.CANDIDATES + 1)]
    offer(net, victim, 0)
    net.run(1)
    assert net.routers["hub"].counters["malformed"] == 1
    for number in range(60):
        offer(net, victim[1:], number)
        net.run(0.5)
    packets = sum(count for to, count in net.sent_to.items() if to[0] == "198.51.100.1")
    assert 0 < packets < 400


def test_an_introduction_in_another_nodes_name_is_dropped():
    net = NatNet(two_nats() | {"c": None})
    offer(net, [("198.51.100.1", 2000)], 0, hops=("c", "hub", "b"))
    net.run(1)
    assert (net.routers["hub"].counters["no_route"], net.routers["b"].direct) == (1, {})


def test_a_node_at_the_same_private_address_on_another_lan_is_not_mistaken():
    near, far = Nat(1), Nat(2)
    net = flowing({"a": near, "c": near, "d": far, "b": far})
    assert net.hosts_at["c"] == net.hosts_at["b"]
    assert (net.ways(), net.direct()["lan"]) == ({"a b"}, False)
    assert net.bytes["a", "c"] > net.bytes["c", "a"] == 0
