"""Classes through routers, on the virtual clock. The expected rates are worked out by hand."""

import pytest

from ofcproto.client.source import Source
from ofcproto.errors import InputError
from ofcproto.laws.utilities import Preference
from ofcproto.node.explanation import explain_sending
from ofcproto.units import Rate
from ofcproto.wire.packets import PROBE, Probe
from tests.support import cheats
from tests.support.channels import PLENTY, ChannelNet, Talker
from tests.support.documents import line
from tests.support.virtual import Net

# Large packets keep the number of events down.
PACKET_SIZE = 8000
CLASSES = {"gold": 3, "bulk": 1, "guest": {"weight": 50, "max_rate": "2M"}}
EXAMPLE = {
    "gold1": ("ad", "gold", 1),
    "gold2": ("cd", "gold", 1),
    "guest": ("bd", "guest", 1),
    "bulk1": ("ad", "bulk", 100),
    "bulk2": ("bd", "bulk", 100),
    "bulk3": ("cd", "bulk", 300),
}


def document(classes=CLASSES, **top):
    """a, b and c reach d over c>d, which carries 12 Mbit/s. Its round trip is 20 ms."""
    network = line("100M", "100M", "12M", classes=classes, **{"packet_size": PACKET_SIZE} | top)
    network["links"][2] |= {"overhead": 0, "emulate": {"delay": "10ms"}}
    return network


def start(net, flows):
    return {
        name: net.source(ends, name=name, class_=traffic_class, weight=weight)
        for name, (ends, traffic_class, weight) in flows.items()
    }


def mbps(net, sink, settle_s=0.5, duration_s=2):
    net.run(settle_s)
    return {name: bps / 1e6 for name, bps in net.received_bps(sink, duration_s).items() if bps}


def shares(**rates):
    return pytest.approx(rates, rel=0.05)


def prefer(net, source, **wishes):
    source.announce(preference := Preference(**wishes))
    source.change_demand(preference.demand(net.network.unit_bps), net.now)


def why(net, node, source):
    router = net.routers[node]
    return explain_sending(router.circuits[source.request.circuit], router.network.class_tree)


def test_each_flow_gets_its_share_also_after_a_change():
    net = Net(document())
    sink, sources = net.sink("d"), start(net, EXAMPLE)
    assert mbps(net, sink, 1, 4) == shares(
        gold1=3.75, gold2=3.75, guest=2, bulk1=0.5, bulk2=0.5, bulk3=1.5
    )
    sources["gold2"].set_class("bulk")
    prefer(net, sources["gold2"], weight=500)
    assert mbps(net, sink, 1, 8) == shares(
        gold1=7.5, gold2=1.25, guest=2, bulk1=0.25, bulk2=0.25, bulk3=0.75
    )
    assert not any(router.counters["policed"] for router in net.routers.values())


@pytest.mark.parametrize("greed", ["flows", "weight", "min_rate"])
def test_a_class_cannot_take_from_the_others(greed):
    net = Net(document(packet_size=1400))
    sink = net.sink("d")
    sources = start(net, {name: EXAMPLE[name] for name in ("gold2", "guest", "bulk3")})
    before = mbps(net, sink, 0.5, 1)
    if greed == "flows":
        start(net, {f"more{n}": ("cd", "bulk", 100) for n in range(100)})
    elif greed == "weight":
        prefer(net, sources["bulk3"], weight=300_000)
    else:
        prefer(net, sources["bulk3"], min_rate_bps=10e6)
    after = mbps(net, sink, 1, 1)
    assert min(after[name] / before[name] for name in ("gold2", "guest")) > 0.97
    assert sum(after.values()) == pytest.approx(11.75, rel=0.03)


@pytest.mark.parametrize("bottleneck", ["declared", "learnt", "uplink"])
@pytest.mark.slow
def test_the_first_second_of_many_new_streams_costs_only_their_own_class(bottleneck):
    network = document(packet_size=1400)
    network["links"][2]["emulate"]["rate"] = "12M"
    network["links"][2]["capacity"] = {"learnt": "auto", "uplink": "100M"}.get(bottleneck, "12M")
    if bottleneck == "uplink":
        network["nodes"]["c"] = {"uplink": "12M"}
    net = ChannelNet(network)
    sink = net.sink("d")
    start(net, {name: EXAMPLE[name] for name in ("gold1", "guest", "bulk3")})
    before = mbps(net, sink, 2, 1)
    net.listen("d", 2)
    callers = [net.dial("ad", 2, class_="bulk", weight=100) for _ in range(100)]
    net.run(0.1)
    for caller in callers:
        caller.channel.streams.write(caller.channel.streams.open(), bytes(60_000))
    after = mbps(net, sink, 0, 1)
    assert min(after[name] / before[name] for name in ("gold1", "guest")) > 0.97
    assert net.routers["c"].neighbours["c>d"].dropped == 0


def test_a_crowded_class_does_not_slow_the_answers_of_another():
    net = Net(document(packet_size=1400))
    net.sink("d")
    start(net, {f"bulk{n}": ("ad", "bulk", 1) for n in range(60)})
    gold = net.source("ad", name="gold", class_="gold")
    net.run(2)
    # Its price follows a newcomer without waiting for the crowd's probes.
    newcomer = net.source("ad", name="newcomer", class_="gold")
    net.run(0.2)
    assert [each.multipath.rate_bps for each in (gold, newcomer)] == pytest.approx(
        [4.5e6, 4.5e6], rel=0.05
    )
    newcomer.close(net.now)
    net.run(0.5)
    # Its rate rises at once, although the crowd overloads the link.
    start(net, {f"more{n}": ("ad", "bulk", 100) for n in range(40)})
    prefer(net, gold, max_rate_bps=1e6)
    net.run(0.2)
    prefer(net, gold)
    net.run(0.2)
    assert gold.multipath.rate_bps == pytest.approx(9e6, rel=0.05)


def test_the_share_of_a_class_that_stops_is_lent_and_taken_back():
    net = Net(document())
    net.sink("d")
    sources = start(net, EXAMPLE)
    net.run(2)
    for name in ("gold1", "gold2"):
        sources[name].close(net.now)
    net.run(0.5)
    assert sources["bulk3"].multipath.rate_bps == pytest.approx(6e6, rel=0.05)
    net.run(1)
    gold = net.source("ad", name="back", class_="gold")
    net.run(0.5)
    assert gold.multipath.rate_bps == pytest.approx(7.5e6, rel=0.05)
    assert sources["bulk3"].multipath.rate_bps == pytest.approx(1.5e6, rel=0.05)


def test_the_share_of_a_stream_that_falls_silent_is_lent_and_taken_back():
    net = ChannelNet(document(packet_size=1400))
    net.sink("d", 2)
    bulk = net.source("cd", 2, class_="bulk")
    near, far = net.connect("ad", class_="gold")
    asker, _ = net.converse(near, far, PLENTY[:2_000_000])
    net.play(1.2)
    assert bulk.multipath.rate_bps == pytest.approx(3e6, rel=0.05)
    net.until(lambda: not near.busy and not asker.unwritten)
    net.play(0.5)
    assert bulk.multipath.rate_bps == pytest.approx(12e6, rel=0.05)
    net.play(1)
    net.converse(near, far, PLENTY)
    net.play(0.45)
    assert near.budget.rate_bps == pytest.approx(9e6, rel=0.05)
    assert bulk.multipath.rate_bps == pytest.approx(3e6, rel=0.05)


def echo_times_s(net, near, far, size, count, pause_s):
    """Round trips of `size` bytes, to an end that writes back whatever it reads."""
    asker = Talker(near, near.streams.open(), b"x", ending=False)
    net.talkers.append(asker)
    net.until(lambda: net.opened(far))
    stream, times_s = net.opened(far).pop(), []
    for turn in range(count + 1):
        start_s = net.now
        asker.unwritten = memoryview(bytes(size if turn else 0))
        while len(asker.heard) <= turn * size:
            asker.step(net.now)
            while data := far.streams.read(stream, far.rtt_s, net.now):
                far.streams.write(stream, data)
            net.run(0.00025)
            assert net.now - start_s < 5
        times_s.append(net.now - start_s)
        net.play(pause_s)
    return sorted(times_s[1:])


def test_requests_in_high_do_not_wait_for_bulk_in_low():
    net = ChannelNet(line("5M", emulate={"rate": "5M", "delay": "5ms"}, packet_size=1400))
    near, far = net.connect("ab", class_="high")
    idle_s = echo_times_s(net, near, far, 1000, 3, 0.05)[1]
    sink = net.sink("b", 2)
    for weight in (1, 1000):
        net.source("ab", 2, name=str(weight), class_="low", weight=weight)
    net.run(1)
    sink.take_interval(net.now)
    assert echo_times_s(net, near, far, 1000, 40, 0.035)[37] < idle_s + 0.005
    assert sum(row["received_bps"] for row in sink.take_interval(net.now)[0]) > 4.2e6


def test_a_long_message_in_high_passes_bulk_before_the_price_has_moved():
    net = ChannelNet(line("10M", emulate={"rate": "10M", "delay": "10ms"}, packet_size=1400))
    near, far = net.connect("ab", class_="high")
    idle_s = echo_times_s(net, near, far, 20_000, 3, 0.3)[1]
    net.sink("b", 2)
    net.source("ab", 2, class_="low")
    net.run(1)
    assert echo_times_s(net, near, far, 20_000, 5, 0.3)[-1] < idle_s + 0.005


@pytest.mark.parametrize("delay_s", [0, 0.02])
def test_a_message_after_a_silence_crosses_an_empty_link_at_its_rate(delay_s):
    net = ChannelNet(line("10M", emulate={"rate": "10M", "delay": delay_s}))
    near, far = net.connect("ab")
    on_the_wire_s = 8 * 20_000 * 542 / 472 / 10e6
    assert echo_times_s(net, near, far, 20_000, 4, 0.3)[-1] < 2 * delay_s + 1.25 * on_the_wire_s
    assert near.lost_packets == net.routers["a"].counters["policed"] == 0


@pytest.mark.slow
def test_classes_follow_a_changing_link_as_fast_as_plain_flows():
    def total_mbps(step_s, *classes):
        emulate = {"rate": "3M", "delay": "40ms", "queue": "500ms"}
        net = Net(line("auto", classes=CLASSES, packet_size=1400, emulate=emulate))
        sink = net.sink("b")
        for name, traffic_class in zip("xy", classes, strict=True):
            net.source("ab", name=name, class_=traffic_class)
        for rate_bps in (3e6, 9e6) * 5:
            net.routers["a"].neighbours["a>b"].set_emulated_rate(Rate(rate_bps))
            net.run(step_s)
        return sum(row["received_bps"] for row in sink.take_interval(net.now)[0]) / 1e6

    # One run's total depends on where the steps fall.
    steps_s = (0.6, 0.7, 0.8, 0.9, 1.0, 1.1)
    plain_mbps = sum(total_mbps(step_s, "", "") for step_s in steps_s)
    assert sum(total_mbps(step_s, "gold", "bulk") for step_s in steps_s) > 0.97 * plain_mbps


def test_siblings_get_what_a_class_leaves_and_minimums_hold():
    classes = {
        "office": {"weight": 2},
        "calls": {"parent": "office", "weight": 9},
        "mail": {"parent": "office"},
        "alarms": {"weight": 0.001, "min_rate": "3M"},
    }
    net = Net(document(classes))
    sink = net.sink("d")
    net.source("cd", name="call", class_="calls", max_rate_bps=1e6)
    start(net, {name: ("cd", name, 1) for name in ("mail", "alarms", "default")})
    assert mbps(net, sink, 1, 3) == shares(call=1, mail=5, alarms=3, default=3)


class Rigid(Source):
    """Sends and declares all that it is told the path has, as a flow that ignores prices."""

    def _send_probe(self, now):
        probe = self.controller.probe(now)
        probe.next_sequence, probe.hints, probe.rate_bps = self.sent, (), 12e6
        self._send(probe.encode())

    def _send_data(self, count):
        super()._send_data(10 * count)


@pytest.mark.parametrize("kind", [cheats.Greedy, cheats.Denying, Rigid])
@pytest.mark.parametrize(("traffic_class", "its_mbps"), [("guest", 2), ("low", 0.04)])
@pytest.mark.slow
def test_policing_holds_a_flow_to_its_class(kind, traffic_class, its_mbps):
    net = Net(document(packet_size=2000))
    sink = net.sink("d")
    net.source("cd", name="honest", class_="gold")
    net.source("ad", name="cheat", class_=traffic_class, kind=kind, weight=1e6)
    # The policer's first burst of 32 packets waits for seconds for so small a class's turn.
    rates = mbps(net, sink, 6, 1.5)
    assert rates["cheat"] < 1.05 * its_mbps + 0.02
    assert rates["honest"] > 0.95 * (12 - its_mbps)


def test_a_cap_chooses_and_limits_the_classes_of_a_nodes_flows():
    caps = {"a": {"classes": ["guest", "low"]}, "b": {"weight": 4}}
    net = Net(document(caps=caps))
    sink = net.sink("d")
    visitor = net.source("ad", name="visitor", weight=1e9, min_rate_bps=9e6)
    assert visitor.welcome.traffic_class == "guest"
    assert mbps(net, sink, 1) == shares(visitor=2)
    for ends in ("ad", "bd"):
        _, error = net.failures[net.source(ends, class_="high")]
        assert isinstance(error, InputError)
        assert "allows only the classes" in str(error)
    visitor.set_class("gold")
    assert mbps(net, sink) == shares(visitor=2)
    assert ['runs in the class "guest"' in each.text for each in visitor.warnings] == [True]


def test_a_relay_applies_the_cap_of_a_node_that_has_edited_its_own_file():
    net = Net(document(caps={"a": {"classes": ["guest"]}}))
    net.reload("a", document())
    sink = net.sink("d")
    net.source("ad", name="visitor", class_="high")
    assert mbps(net, sink) == shares(visitor=2)


def test_a_reload_changes_and_removes_classes_under_running_flows():
    net = Net(document())
    sink = net.sink("d")
    sources = start(net, {name: EXAMPLE[name] for name in ("gold1", "guest")})
    assert mbps(net, sink) == shares(gold1=10, guest=2)
    for node in "dcba":
        net.reload(node, document({"guest": {"weight": 2}}))
        net.run(0.1)
    assert mbps(net, sink, 1) == shares(gold1=4, guest=8)
    assert 'no class is called "gold"' in sources["gold1"].warnings[0].text
    for node in "abcd":
        net.reload(node, document({"default": {"max_rate": "1M"}, "gold": 1}))
    assert mbps(net, sink, 1) == shares(gold1=11, guest=1)


def test_a_daemon_says_what_holds_each_flow():
    classes = CLASSES | {"lobby": {"parent": "guest"}}
    net = ChannelNet(document(classes))
    net.sink("d", 2)
    alone = net.source("ad", 2, name="alone")
    net.run(1)
    assert why(net, "a", alone) == ("link", "c>d", None)
    assert why(net, "b", alone) is None
    lobby = net.source("bd", 2, name="lobby", class_="lobby")
    capped = net.source("ad", 2, name="capped", max_rate_bps=1e5)
    floored = net.source("ad", 2, name="floored", weight=1e-3, min_rate_bps=1e6)
    squeezed = net.source("ad", 2, name="squeezed", class_="low", min_rate_bps=1e6)
    near, far = net.connect("da", class_="gold")
    net.converse(near, far, b"", PLENTY)
    net.play(2)
    assert why(net, "a", alone) == ("class_share", "c>d", "default")
    assert why(net, "b", lobby) == ("class_max_rate", why(net, "b", lobby).held_at, "guest")
    assert why(net, "a", capped).held_by == "max_rate"
    assert why(net, "a", floored).held_by == "min_rate"
    assert why(net, "a", squeezed) == ("class_share", "c>d", "low")
    assert why(net, "d", net.caller).held_by == "sender"
    assert why(net, "a", net.caller) == ("class_share", "c>d", "gold")


def test_many_classes_that_start_together_share_their_updates():
    names = [f"c{number}" for number in range(128)]
    net = ChannelNet(line("100M", classes=dict.fromkeys(names, 1)))
    net.listen("b")
    for name in names:
        net.dial("ab", class_=name)
    net.run(0.3)
    pricer = net.routers["a"].neighbours["a>b"].pricer
    assert (pricer.classes, pricer.updates < 64) == (128, True)


def test_flows_that_name_no_class_send_what_they_always_did():
    net, probes = Net(line("4M")), []
    net.tamper = lambda sender, receiver, packet: (
        probes.append(packet) if packet[0] == PROBE else None
    )
    net.sink("b")
    source = net.source("ab")
    net.run(0.5)
    forward = [probe for probe in map(Probe.decode, probes) if not probe.echo]
    assert {(probe.limited, probe.body) for probe in forward} == {
        (False, b"\x93\x92\xa1a\xa1b\x01\xa1s")
    }
    assert b"class" not in source.request.encode() + source.welcome.encode()
