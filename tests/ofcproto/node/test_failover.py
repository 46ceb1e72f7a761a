"""Dead links: how they are noticed, and how flows get round them."""

import random

import pytest

from ofcproto.wire.packets import DATA, NOTICE, Notice
from tests.support.channels import ChannelNet
from tests.support.documents import PACKET_BITS, line
from tests.support.virtual import Net

FULL_BPS = pytest.approx(195.6 * PACKET_BITS, rel=0.03)


def mesh(kind=Net, **top):
    """From a to e by b and d. The way round b>d parts at b and joins at d."""
    pairs = ("ab", "bd", "de", "bc", "cd")
    links = [
        {"between": list(pair), "capacity": "200pps", "emulate": {"delay": "10ms"}}
        for pair in pairs
    ]
    net = kind({"nodes": dict.fromkeys("abcde", ""), "links": links} | top)
    net.cut = set()
    net.tamper = lambda sender, receiver, _: [] if sender + receiver in net.cut else None
    net.run(0.2)
    return net


def state(net, label):
    return net.routers[label[0]].neighbours[label].health.state(net.now)


@pytest.mark.parametrize("cut", [["bd"], ["db"], ["bd", "db"]], ids=str)
def test_both_ends_notice_an_idle_link_die_and_heal(cut):
    net = mesh()
    net.cut = cut
    net.run(1.6)
    assert [state(net, label) for label in ("b>d", "d>b", "b>c")] == ["down", "down", "up"]
    net.cut = set()
    net.run(0.4)
    assert [state(net, label) for label in ("b>d", "d>b")] == ["up", "up"]
    net.run(6)
    down, up = net.events("b")
    assert (down.code, down.text[:18], down.is_warning) == ("link_down", 'link "b>d" is down', True)
    assert (up.code, up.text, up.is_warning) == ("link_up", 'link "b>d" is up again.', False)


@pytest.mark.parametrize(
    "emulate", [{"loss": 0.25}, {"delay": "350ms"}, {"jitter": "50ms"}], ids=str
)
def test_a_poor_link_is_not_taken_for_dead(emulate):
    net = Net(line("50pps", emulate={"delay": "50ms"} | emulate))
    net.sink("b")
    net.source("ab")
    net.run(30)
    for router in net.routers.values():
        assert (net.warnings(router.node), router.counters["bad_report"]) == ([], 0)


@pytest.mark.parametrize("top", [{}, {"key_file": "k"}], ids=str)
@pytest.mark.parametrize("cut", [{"bd"}, {"db"}], ids=str)
def test_a_flow_goes_round_a_dead_link_within_a_second_and_returns_without_loss(cut, top):
    net = mesh(**top)
    sink, source = net.sink("e"), net.source("ae")
    net.run(1)
    net.cut = cut
    net.run(0.9)
    assert net.received_bps(sink, 0.1)["s"] > 0
    net.run(1)
    assert net.received_bps(sink, 1)["s"] == FULL_BPS
    assert source.welcome.hops == tuple("abcde")
    lost, net.cut = source.lost, set()
    net.run(4)
    assert source.welcome.hops == tuple("abde")
    assert net.finish(source)["lost"] == lost
    assert not any(router.counters["policed"] for router in net.routers.values())


@pytest.mark.parametrize("download", [False, True])
def test_a_stream_survives_a_detour_in_either_direction(download):
    net, data = mesh(ChannelNet), random.Random(0).randbytes(500_000)
    near, far = net.connect("ae", weight=3)
    talkers = net.converse(near, far, *((b"", data) if download else (data, b"")))
    reader = talkers[not download]
    net.play(1)
    net.cut = {"bd", "db"}
    net.play(0.1)
    heard = len(reader.heard)
    assert net.until(lambda: len(reader.heard) > heard) < 0.9
    net.cut = set()
    net.until(lambda: reader.stream.done)
    assert reader.heard == data
    assert not any(router.counters["policed"] for router in net.routers.values())


def test_a_new_flow_avoids_a_dead_node_and_goes_home_when_its_detour_dies_too():
    links = [{"between": list(pair), "capacity": "200pps"} for pair in ("ab", "bd", "ac", "cd")]
    net = Net({"nodes": dict.fromkeys("abcd", ""), "links": links})
    net.kill(net.routers["b"])
    net.run(2)
    sink, _ = net.sink("d"), net.source("ad")
    net.run(0.5)
    assert net.received_bps(sink, 1)["s"] == FULL_BPS
    net.kill(net.routers["c"])
    net.run(2)
    net.start_router("b")
    net.run(1.5)
    assert net.received_bps(sink, 1)["s"] == FULL_BPS


def test_with_no_way_round_the_source_is_told_at_once():
    net = mesh()
    net.sink("e")
    source, notices = net.source("ae"), []
    receive = source.receive

    def listen(run, sender, now):
        notices.extend([Notice.decode(run.data)] if run.kind == NOTICE else [])
        receive(run, sender, now)

    source.receive = listen
    net.run(1)
    net.cut = {"de"}
    net.run(0.8)
    assert {(notice.code, notice.link) for notice in notices} == {("down", "d>e")}
    net.run(16)
    assert 'node "e" does not answer "d"' in str(net.failures[source][1])


def test_a_path_that_the_user_fixed_is_kept():
    net, senders = mesh(), set()
    net.sink("e")
    net.source("ae", hops=tuple("abde"))
    net.run(0.5)
    net.tamper = lambda sender, receiver, packet: (
        [] if sender + receiver == "bd" else senders.add(sender) if packet[0] == DATA else None
    )
    net.run(2)
    assert senders == {"a", "d"}
