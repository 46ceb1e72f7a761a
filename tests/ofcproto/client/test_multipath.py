"""A source with several paths, on real packets."""

import pytest

from ofcproto.client.events import WarningCode
from ofcproto.client.source import Source
from ofcproto.laws.utilities import Preference
from ofcproto.wire.messages import Open
from tests.support.documents import PACKET_BITS
from tests.support.virtual import Net


def start(**control):
    """A direct link of 600 packets a second, and a longer way round of 300."""
    links = [
        {"between": list(ends), "capacity": f"{pps}pps", "emulate": {"delay": delay}}
        for ends, pps, delay in (("ab", 600, "2ms"), ("ac", 300, "15ms"), ("cb", 900, "15ms"))
    ]
    net = Net({"nodes": dict.fromkeys("abc", ""), "links": links, "control": control})
    sink = net.sink("b")
    # The second circuit's number wraps round.
    request = Open(0xFFFF_FFFF, "s", "b", 1, "log", 1.0, paths=2)
    source = net._attach(Source((0, net.address("a")), request, 15.0, net.now))
    net.run(0.001)
    source.start(net.network.control.algorithm, Preference().demand(1e6), net.now)
    return net, source, sink


def split_pps(net, sink, duration_s):
    total_bps = net.received_bps(sink, duration_s)["s"]
    rates_bps = [row["received_bps"] for row in sorted(sink.path_rows, key=lambda r: r["lane"])]
    assert sum(rates_bps) == pytest.approx(total_bps)
    return [rate_bps / PACKET_BITS for rate_bps in rates_bps]


@pytest.mark.parametrize("control", [{}, {"algorithm": "proximal", "step": 0.2}], ids=str)
def test_both_paths_fill_and_count_as_one_flow_with_no_false_loss(control):
    net, source, sink = start(**control)
    net.run(6 if control else 1)
    assert split_pps(net, sink, 1) == pytest.approx([600, 300], rel=0.04)
    assert [row["hops"] for row in source.take_paths(net.now)] == ["a>b", "a>c>b"]
    summary = net.finish(source)
    (received,) = sink.take_interval(net.now)[1]
    assert summary["sent"] == summary["received"] == received["received"]
    assert (summary["lost"], received["lost"], received["reordered"]) == (0, 0, 0)


def test_a_source_leaves_a_silent_path_and_returns():
    net, source, sink = start()
    net.run(1)
    net.tamper = lambda sender, receiver, packet: [] if "c" in (sender, receiver) else None
    net.run(1)
    assert source.multipath.rates_bps[1] == 0
    assert split_pps(net, sink, 1) == pytest.approx([600, 0], rel=0.04)
    net.tamper = None
    net.run(3)
    assert split_pps(net, sink, 1) == pytest.approx([600, 300], rel=0.05)


def test_when_every_path_is_down_a_source_says_so_and_gives_up():
    net, source, _ = start()
    net.run(1)
    net.tamper = lambda sender, receiver, packet: []
    net.run(17)
    (warning,) = source.take_events()
    assert (warning.code, warning.text[:11]) == (WarningCode.SINK_SILENT, "backing off")
    assert net.failures[source][0] == pytest.approx(16, abs=1)
