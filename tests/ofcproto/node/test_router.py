"""Whole networks of routers, sources and sinks, packet by packet on a virtual clock."""

import itertools
import math
import random
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ofcproto import limits
from ofcproto.config.reader import read_scenario
from ofcproto.errors import InputError
from ofcproto.wire import messages, trains
from ofcproto.wire.packets import BEAT, DATA, PROBE, Probe
from ofcproto.wire.reports import BEAT_BYTES
from tests.support.documents import GRADIENT, PACKET_BITS, line
from tests.support.virtual import Net

PAPER_FLOW = {"utility": "log1p", "weight": 1e4, "max_rate_bps": 500 * PACKET_BITS}
CLIENT = ("127.0.0.1", 999)


def running(document=None, **options):
    """A flow from a to c that has settled."""
    net = Net(document or line("400pps", "400pps"), **options)
    sink = net.sink("c")
    source = net.source("ac")
    net.run(1)
    return net, source, sink


@pytest.mark.parametrize(
    "control", [{}, {"load": "measured"}, {"average_rates": 4, "average_prices": 4}], ids=str
)
def test_three_sources_reach_the_optimum_through_lost_late_and_repeated_probes(control):
    net = Net(line("400pps", "400pps", control=GRADIENT | control))
    rng = random.Random(1)

    def mistreat(sender, receiver, packet):
        if packet[0] == PROBE:
            return [(rng.uniform(0, 0.15), packet) for _ in range(rng.choice([0, *[1] * 8, 2]))]
        return None

    net.tamper = mistreat
    sink = net.sink("c")
    sources = [
        net.source(ends, name=f"s{n}", **PAPER_FLOW) for n, ends in enumerate(["ac", "ac", "bc"])
    ]
    net.run(30)
    rates_bps = net.received_bps(sink, 10)
    assert list(rates_bps.values()) == pytest.approx([133.33 * PACKET_BITS] * 3, rel=0.01)
    assert [source.controller.price for source in sources] == pytest.approx([74.44] * 3, rel=0.01)
    assert net.routers["a"].neighbours["a>b"].pricer.price == 0


def test_data_crosses_many_hops_unchanged_and_counts_agree():
    net = Net(line(*["400pps"] * 12))
    seen = {}
    net.tamper = lambda sender, _, packet: seen.setdefault(sender, []).append(packet)
    sink = net.sink("m")
    source = net.source("am")
    net.run(1)
    summary = net.finish(source)
    data = {node: [packet for packet in seen[node] if packet[0] == DATA] for node in "al"}
    assert data["a"] == data["l"]
    assert {len(packet) for packet in data["a"]} == {500}
    assert summary["sent"] == summary["received"] == len(data["a"]) > 300
    (totals,) = sink.take_interval(net.now)[1]
    assert (totals["received"], totals["lost"], totals["closed"]) == (summary["sent"], 0, True)


def test_loss_is_counted_exactly_under_reordering_and_duplicates():
    net = Net(line("400pps", "400pps"))
    rng, dropped = random.Random(2), []

    def mistreat(sender, receiver, packet):
        if sender == "b" and packet[0] == DATA:
            copies = rng.choice([0, 1, 1, 1, 1, 2])
            dropped.extend([packet] * (not copies))
            return [(rng.uniform(0, 0.08), packet) for _ in range(copies)]
        return None

    net.tamper = mistreat
    sink, source = net.sink("c"), net.source("ac")
    intervals, summaries = [], []
    for step in range(20):
        net.run(0.25)
        if step == 15:
            sent = net.finish(source)
        new_intervals, new_summaries = sink.take_interval(net.now)
        intervals += new_intervals
        summaries += new_summaries
    (totals,) = summaries
    assert sum(row["lost"] for row in intervals) == totals["lost"] == sent["lost"] == len(dropped)
    assert min(len(dropped), totals["duplicates"], totals["reordered"]) > 100


def test_8_kbit_is_honoured_evenly():
    net = Net(line("10M"))
    times = []
    net.tamper = lambda *seen: times.append(net.now) if seen[2][0] == DATA else None
    net.sink("b")
    net.source("ab", max_rate_bps=8000)
    net.run(20)
    assert [b - a for a, b in itertools.pairwise(times[1:])] == pytest.approx([0.5] * 38, abs=0.002)


@pytest.mark.parametrize("node", "abc")
def test_flows_resume_when_any_daemon_restarts(node):
    net, source, sink = running()
    net.kill(net.routers[node])
    net.run(6)
    assert source.controller.rate_bps < 10 * PACKET_BITS
    assert source.warnings
    net.start_router(node)
    net.run(2)
    assert net.received_bps(sink, 1)["s"] == pytest.approx(391 * PACKET_BITS, rel=0.01)
    summary = net.finish(source)
    assert summary["lost"] == summary["sent"] - summary["received"] > 0
    assert not net.failures


def test_a_killed_source_expires_and_leaves_nothing():
    net, source, sink = running()
    net.kill(source)
    net.run(4)
    (totals,) = sink.take_interval(net.now)[1]
    assert totals["closed"] is False
    net.kill(sink)
    net.run(5)
    for router in net.routers.values():
        assert net.is_empty(router.node)
        assert [neighbour.pricer.price for neighbour in router.neighbours.values()] == [0] * len(
            router.neighbours
        )
        assert all(
            neighbour.pricer.deadline_s == math.inf for neighbour in router.neighbours.values()
        )


def test_a_port_is_refused_while_its_sink_lives_and_free_once_it_is_killed():
    net, source, sink = running()
    second = net.sink("c")
    net.run(2)
    assert 'port 1 of node "c" is in use' in str(net.failures[second][1])
    net.kill(sink)
    heir = net.sink("c")
    net.run(0.5)
    assert net.received_bps(heir, 1)["s"] == pytest.approx(391 * PACKET_BITS, rel=0.02)
    summary = net.finish(source)
    assert summary["lost"] == summary["sent"] - summary["received"] < 250


@pytest.mark.parametrize(
    ("dead", "message"),
    [
        ("", 'no sink listens on port 1 of node "d"'),
        ("a", "no daemon answers at 192.0.2.1:7400"),
        ("b", 'node "b" does not answer "a"'),
        ("d", 'node "d" does not answer "c"'),
    ],
)
def test_what_is_missing_is_named_within_seconds(dead, message):
    net = Net(line("1M", "1M", "1M"))
    net.kill(net.routers.get(dead))
    source = net.source("ad")
    net.run(5)
    assert message in str(net.failures[source][1])


def test_a_source_gives_up_when_its_sink_stays_away():
    net, source, sink = running()
    net.kill(sink)
    net.run(17)
    failed_s, error = net.failures[source]
    assert failed_s == pytest.approx(16, abs=0.2)
    assert "no sink listens" in str(error)


def test_an_unknown_node_is_bad_input():
    net = Net(line("1M"))
    _, error = net.failures[net.source(("a", "bb"))]
    assert isinstance(error, InputError)
    assert 'Did you mean "b"' in str(error)


def test_unlike_prices_are_not_added():
    net = Net(line("1M", "1M"))
    net.start_router("b", read_scenario(line("1M", "1M", control=GRADIENT)).network)
    net.sink("c")
    source = net.source("ac")
    net.run(5)
    assert 'the files of "a" and "b" differ' in str(net.failures[source][1])


def test_an_hour_of_clock_offset_changes_nothing():
    def outcome(**options):
        net, source, _ = running(line("2M", "1M", emulate={"delay": "10ms"}), **options)
        net.run(2)
        return source.controller.price, source.controller.rtt_s

    assert outcome(clock_offsets={"b": 3600}) == pytest.approx(outcome(), rel=1e-3)


@pytest.mark.parametrize("price", [-1.0, math.nan, math.inf, -math.inf])
def test_a_bad_price_is_counted_and_dropped(price):
    net, source, _ = running()
    before = source.controller.price

    def spoil(sender, receiver, packet):
        if (sender, packet[0]) == ("c", PROBE):
            return [(0, packet[:6] + struct.pack("!f", price) + packet[10:])]
        return None

    net.tamper = spoil
    net.run(0.5)
    assert net.routers["b"].counters["bad_price"] > 0
    assert source.controller.price == pytest.approx(before, rel=0.01)


def test_nobody_else_can_use_a_circuit():
    net, source, _ = running()
    packet = trains.data_packet(source.request.circuit, 0, b"")
    router = net.routers["b"]
    net.inject("b", packet, ("198.51.100.1", 7400))
    net.inject("b", messages.Query().encode(), ("198.51.100.1", 7400))
    net.inject("b", packet, CLIENT)
    assert router.counters["stranger"] == 3
    net.inject("b", packet, net.address("c"))
    net.inject(
        "b", Probe(source.request.circuit, terms=net.network.terms).encode(), net.address("c")
    )
    assert router.counters["no_circuit"] == 2


def test_the_circuit_table_is_bounded(monkeypatch):
    monkeypatch.setattr(limits, "CIRCUITS", 1)
    net, _, sink = running()
    local, passing = net.source("ab"), net.source("cb")
    net.run(5)
    assert all("limit of 1 circuits" in str(net.failures[each][1]) for each in (local, passing))
    assert net.received_bps(sink, 1)["s"] > 380 * PACKET_BITS


def captured():
    net = Net(line("400pps", "400pps"))
    seen = []
    net.tamper = lambda *sent: seen.append(sent)
    source = net.source("ac")
    net.run(0.1)
    net.sink("c")
    net.run(0.3)
    kinds = {(sender, packet[:2]): packet for sender, receiver, packet in seen if receiver == "b"}
    # A beat is whole without what follows it.
    packets = [
        (net.address(sender), packet[:BEAT_BYTES] if packet[0] == BEAT else packet)
        for (sender, _), packet in kinds.items()
    ]
    return [*packets, (CLIENT, source.request.encode()), (CLIENT, messages.Listen(5).encode())]


CAPTURED = captured()


def test_every_truncation_of_every_packet_is_counted():
    assert {packet[0] for _, packet in CAPTURED} == {0x10, 0x11, 0x12, 0x13, 0x18, 0x19, 0x1A, 0x1E}
    net = Net(line("400pps", "400pps"))
    counters = net.routers["b"].counters
    for sender, packet in CAPTURED:
        for length in range(len(packet)):
            net.inject("b", packet[:length], sender)
    assert counters["forwarded"] == 0
    assert sum(counters.values()) == sum(len(packet) for _, packet in CAPTURED)


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.sampled_from(CAPTURED), st.integers(0, 70), st.binary(min_size=1, max_size=4)),
        min_size=20,
        max_size=40,
    )
)
def test_damaged_packets_break_no_daemon_and_no_client(damages):
    net = Net(line("400pps", "400pps"))
    net.sink("c")
    net.source("ac")
    net.run(0.05)
    for (sender, packet), at, noise in damages:
        net.inject("b", packet[:at] + noise + packet[at + len(noise) :], sender)
        net.run(0.005)
    net.run(0.3)
    assert not net.failures
    assert all(
        0 <= o.pricer.price < math.inf for r in net.routers.values() for o in r.neighbours.values()
    )


@pytest.mark.parametrize("both_ways", [False, True])
def test_control_packets_take_under_2_percent_of_a_2_mbit_link(both_ways):
    net = Net(line("2M", emulate={"delay": "20ms"}))
    net.sink("a")
    net.sink("b")
    for ends in ["ab"] * 4 + ["ba"] * 4 * both_ways:
        net.source(ends)
    net.run(3)
    sizes = {DATA: [], PROBE: []}
    net.tamper = lambda sender, _, p: (
        sizes.setdefault(p[0], []).append(len(p) + 42) if sender == "a" else None
    )
    net.run(10)
    assert 0 < sum(sizes[PROBE]) * 8 / 10 < 0.02 * 2e6
    assert 0.97 * 2e6 < sum(sizes[DATA]) * 8 / 10 < 2e6 - sum(sizes[PROBE]) * 8 / 10


def test_data_that_skips_opening_is_handled_as_if_it_were_opened():
    def outcome(skips):
        net = Net(line("10M", "2M", emulate={"delay": "5ms", "loss": 0.01}))
        for router in () if skips else net.routers.values():
            router.neighbours.unsealed = {}
        sink = net.sink("c")
        net.source("ac")
        rates = net.received_bps(sink, 2)
        return rates, [router.counters for router in net.routers.values()]

    assert outcome(True) == outcome(False)
    assert outcome(True)[0]["s"] > 1e6
