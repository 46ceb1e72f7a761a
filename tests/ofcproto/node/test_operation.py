"""Reloading and pinging, on the virtual clock."""

import pytest

from ofcproto import limits
from ofcproto.errors import InputError
from ofcproto.wire import messages
from ofcproto.wire.messages import Open, Ping
from ofcproto.wire.packets import Reading, Trace
from tests.support.documents import PACKET_BITS, line
from tests.support.virtual import Net


def joined(*pairs, **top):
    links = [{"between": list(pair), "capacity": "400pps"} for pair in pairs]
    return {"nodes": dict.fromkeys("abcd", ""), "links": links} | top


def flowing(document):
    net = Net(document)
    net.run(0.01)
    sink, source = net.sink("c"), net.source("ac")
    net.run(1)
    return net, source, sink


@pytest.mark.parametrize("top", [{}, {"key_file": "k"}], ids=str)
def test_capacities_and_links_change_host_by_host_and_no_packet_is_lost(top):
    net, source, sink = flowing(joined("ab", "bc", **top))
    changed = joined("ab", "bc", "ac", "cd", **top)
    changed["links"][1] |= {"capacity": "200pps", "emulate": {"delay": "10ms"}}
    for node in "abcd":
        net.reload(node, changed)
        net.run(1)
    assert net.received_bps(sink, 1)["s"] == pytest.approx(195.6 * PACKET_BITS, rel=0.01)
    summary = net.finish(source)
    assert summary["sent"] == summary["received"]
    net.sink("d")
    newcomer = net.source("ad")
    net.run(0.5)
    assert (newcomer.welcome.hops, newcomer.received > 0) == (("a", "c", "d"), True)


def test_a_flow_moves_at_once_when_its_link_is_removed():
    net, source, sink = flowing(joined("ab", "bc", "ad", "dc"))
    for node in "abcd":
        net.reload(node, joined("ab", "ad", "dc"))
    net.run(0.3)
    assert net.received_bps(sink, 1)["s"] == pytest.approx(391 * PACKET_BITS, rel=0.02)
    assert source.welcome.hops == ("a", "d", "c")


def test_a_flow_with_no_path_left_is_told():
    net, source, _ = flowing(joined("ab", "bc"))
    net.reload("a", joined("bc"))
    net.run(1)
    assert isinstance(net.failures[source][1], InputError)
    assert 'no route from "a" to "c"' in str(net.failures[source][1])


class Pinger:
    deadline_s = float("inf")

    def __init__(self, net):
        self.outbox, self.replies, self._net = [], [], net
        net._machines["127.0.0.1", 999] = self

    def receive(self, run, sender, now):
        self.replies.append((messages.decode(run.data), now))

    def ping(self, *request):
        self.replies.clear()
        self._net.inject("a", Ping(*request).encode(), ("127.0.0.1", 999))
        start_s = self._net.now
        self._net.run(0.1)
        return [(reply, now - start_s) for reply, now in self.replies]


def test_a_ping_has_each_hops_price_and_round_trip():
    document = line("800pps", "400pps", emulate={"delay": "10ms"})
    document["links"][1]["name"] = "LTE"
    net, source, _ = flowing(document)
    pongs, times_s = zip(*Pinger(net).ping(1, "C"), strict=True)
    assert {pong.hops for pong in pongs} == {("a", "b", "c:LTE")}
    assert [pong.reading.price for pong in pongs] == pytest.approx([0, source.controller.price, 0])
    assert times_s == pytest.approx([0, 0.02, 0.04], abs=0.001)


@pytest.mark.parametrize(
    ("pairs", "path"),
    [
        (["ac", "ac"], ("a", "c:1")),
        (["bc", "ab", "bc"], ("a", "b", "c:2")),
        (["ac", "ab", "bc"], ("a", "b", "c")),
        (["bc", "ab"], None),
    ],
)
def test_a_ping_goes_round_a_dead_link_unless_its_path_is_fixed(pairs, path):
    document = joined(*pairs)
    document["links"][0]["emulate"] = {"loss": 1}
    cause = "does not answer"
    if pairs.count(pairs[0]) > 1:
        document["links"][-1]["name"] = str(len(pairs) - 1)
        cause = "on another link, but not on this one"
    net = Net(document | {"key_file": "k"})
    net.run(3)

    def answered(*request):
        pongs = [pong for pong, _ in Pinger(net).ping(*request)]
        assert any(cause in pong.reading.error for pong in pongs)
        return [pong.hops for pong in pongs if pong.reading.index == len(pong.hops) - 1]

    assert answered(1, "c") == ([path] if path else [])
    assert answered(2, "c", tuple(dict.fromkeys("a" + pairs[0]))) == []


def test_a_ping_stops_where_the_files_differ_and_its_table_is_bounded(monkeypatch):
    monkeypatch.setattr(limits, "PINGS", 1)
    net = Net(joined("ab", "bc"))
    net.reload("b", joined("ab"))
    pinger = Pinger(net)
    assert pinger.ping(1, "c")[-1][0].reading.error == 'the file of "b" has no link to "c".'
    assert pinger.ping(2, "c")[0][0].code == "full"
    net.run(4)
    assert len(pinger.ping(2, "b")) == 2


@pytest.mark.parametrize("reading", [None, Reading(1)])
@pytest.mark.parametrize(
    ("hops", "at"), [("ab", 0), ("ab", 2), ("ab", 63), ("cb", 1), ("ac", 1), ("aba", 1), ("bc", 0)]
)
def test_a_trace_that_does_not_fit_goes_nowhere(hops, at, reading):
    net, sent = Net(joined("ab", "bc")), []
    net.run(0.1)
    net.tamper = lambda *each: sent.append(each)
    net.inject("b", Trace(1, tuple(hops), at, reading).encode(), net.address("a"))
    assert (sent, sum(net.routers["b"].counters.values())) == ([], 1)


def test_the_client_table_is_bounded(monkeypatch):
    monkeypatch.setattr(limits, "CLIENTS", 1)
    net = Net(line("1M"))
    first, second = net.sink("a", 1), net.sink("a", 2)
    net.run(2)
    assert first not in net.failures
    assert "limit of 1 clients" in str(net.failures[second][1])


def test_one_request_opens_several_paths():
    net = Net(joined("ab", "bc", "ad", "dc"))
    client = Pinger(net)

    def ask(circuit, **paths):
        net.inject("a", Open(circuit, "f", "c", 1, "log", 1, **paths).encode(), ("127.0.0.1", 999))
        net.run(0.001)
        return client.replies.pop()[0]

    upper, lower = tuple("abc"), tuple("adc")
    assert ask(10, paths=5).routes == (upper, lower)
    assert ask(20, routes=(tuple("ADC"), upper)).routes == (lower, upper)
    assert "is given twice" in ask(30, routes=(upper, tuple("aBc"))).text
    assert [ask(11).code, ask(19, paths=2).code] == ["conflict"] * 2
    circuits = net.routers["a"].circuits
    assert {n: each.route.lane for n, each in circuits.items()} == {10: 0, 11: 1, 20: 0, 21: 1}
    net.reload("a", joined("ad", "dc", "ac"))
    assert ask(10, paths=5).routes == (("a", "c"), lower)
