"""A flow that links pull, at its edges: limits, quotas, changes under it, and older far ends."""

import pytest

from ofcproto.channel.subflow import Subflow
from ofcproto.ip.flow import IDLE_S
from ofcproto.ip.headers import parse
from ofcproto.node.explanation import explain
from ofcproto.wire import frames
from ofcproto.wire.frames import Kind
from ofcproto.wire.messages import FlowChange
from tests.support.ip_packets import TCP, packet, with_ips
from tests.support.virtual import Net

pytestmark = pytest.mark.slow

EF = 46 << 2


def pair(*links, high=None, **top):
    """Each link is given by the keys that differ from the usual."""
    usual = {"between": ["a", "b"], "capacity": "1M", "emulate": {"delay": 0.01}}
    links = [usual | {"name": f"line{n}"} | each for n, each in enumerate(links or [{}])]
    classes = {"high": {"match": {"dscp": "ef"}} | (high or {})}
    document = with_ips(
        {"nodes": {}, "links": links, "classes": classes, "packet_size": 1400} | top
    )
    net = Net(document)
    net.document, net.a, net.b = document, net.device("a"), net.device("b")
    net.run(0.5)
    return net


def offer(net, rate_bps, duration_s, tos=0, size=1250):
    """Send UDP at a fixed rate, and return the rate that arrives meanwhile."""
    before, gap_s = len(net.b.received), 8 * size / rate_bps
    for number in range(round(duration_s / gap_s)):
        net.a.send(packet(payload=number.to_bytes(size - 28), tos=tos))
        net.run(gap_s)
    return 8 * size * (len(net.b.received) - before) / duration_s


def reasons(net):
    circuits = net.routers["a"].circuits.values()
    return {explain(each, net.network.class_tree).held_by for each in circuits}


def amend(net, **change):
    net.a.tunnel.amend(min(net.routers["a"].circuits), FlowChange(**change), net.now)
    net.wake(net.address("a"))


def test_packets_that_come_while_an_idle_flow_closes_go_in_the_next():
    net = pair()
    net.a.send(packet())
    net.run(IDLE_S - 0.1)
    [flow] = net.a.tunnel.flows.values()
    while not flow.channel.close_reason:
        net.run(0.005)
    net.run(0.005)
    for each in (late := [packet(payload=b"light"), packet(protocol=TCP)]):
        net.a.send(each)
    net.run(1)
    assert sorted(net.b.received[1:]) == sorted(late)


def test_the_last_tenth_of_a_quota_is_kept_for_high():
    net = pair({"quota": "200kB/day"})
    usage = net.routers["a"].neighbours["a>b:line0"].peer.usage
    while not usage.is_reserved:
        offer(net, 5e5, 0.1)
    offer(net, 5e5, 0.1)
    assert offer(net, 5e5, 0.5) == 0
    assert offer(net, 2e4, 0.2, EF, 250) > 0


def test_a_standby_carries_nothing_while_the_main_line_is_well():
    net = pair({}, {"standby": True}, high={"redundant": True})
    standby = net.routers["a"].neighbours["a>b:line1"].load
    assert offer(net, 2e6, 0.5) + offer(net, 2e5, 0.5, EF) > 8e5
    assert not standby.is_sending(net.now)


def test_a_rate_that_is_declared_later_holds_on_a_link_that_has_never_been_full():
    net = pair({"capacity": "auto"})
    offer(net, 1e5, 0.5)
    net.document["links"][0]["capacity"] = "500k"
    net.reload("a", net.document)
    assert offer(net, 1.5e6, 1) < 5.5e5


@pytest.mark.parametrize("per", [{}, {"max_rate_per": "node"}])
def test_a_class_keeps_to_its_max_rate(per):
    net = pair({}, {}, high={"max_rate": "200k"} | per)
    offer(net, 6e5, 1.5, EF)
    assert offer(net, 6e5, 1, EF) == pytest.approx(2e5 if per else 4e5, rel=0.2)
    assert reasons(net) == {"class_max_rate"}


@pytest.mark.parametrize("lines", [2, 4])
def test_both_copies_count_against_a_flows_maximum(lines):
    delays = [{"emulate": {"delay": 0.010 + n / 1000}} for n in range(lines)]
    net = pair(*delays, high={"redundant": True})
    offer(net, 1e5, 0.3, EF)
    amend(net, max_rate_bps=4e5)
    net.routers["a"].neighbours[f"a>b:line{lines - 1}"].impair(0.005, 0.0)
    offer(net, 5e5, 0.7, EF)
    copies = net.b.tunnel.gateway.counters["copies"]
    assert offer(net, 5e5, 1, EF) == pytest.approx(2e5, rel=0.2)
    assert net.b.tunnel.gateway.counters["copies"] - copies == pytest.approx(20, rel=0.2)
    assert reasons(net) == {"max_rate"}


def test_status_tells_a_light_flow_from_one_that_the_link_holds():
    net = pair()
    for _ in range(20):
        offer(net, 2e6, 0.1)
        net.a.send(packet(tos=EF))
    circuits, tree = net.routers["a"].circuits.values(), net.network.class_tree
    held = {each.traffic_class: explain(each, tree).held_by for each in circuits}
    assert held.pop("high") == "sender"
    assert set(held.values()) <= {"link", "class_share"}


@pytest.mark.parametrize(
    ("link", "top"),
    [
        ({"adapt": False}, {}),
        ({}, {"control": {"algorithm": "gradient", "step": 2}, "classes": {}}),
    ],
)
def test_a_link_that_does_not_adapt_is_filled_and_not_overrun(link, top):
    net = pair(link, **top)
    offer(net, 1.5e6, 2)
    assert 7e5 < offer(net, 1.5e6, 1) < 1.05e6


def test_a_change_of_class_forgets_no_packet_that_is_in_flight():
    net, lost = pair({}, {}), []
    offer(net, 1e5, 0.5)
    net.tamper = lambda *sent: [] if len(sent[2]) > 1250 and not (lost or lost.append(1)) else None
    net.a.send(sent := packet(protocol=TCP, payload=bytes(1250)))
    net.run(0.015)
    amend(net, traffic_class="high")
    net.run(0.5)
    assert (len(lost), net.b.received[-1]) == (1, sent)
    assert net.a.tunnel.gateway.counters["resent"] == 1


def test_copies_that_are_left_with_a_dead_line_keep_no_timer_running():
    net = pair({}, {"capacity": "100k"}, high={"redundant": True})
    offer(net, 8e5, 0.5, EF)
    net.tamper = lambda *_: [] if net.socket else None
    offer(net, 8e5, 1.5, EF)
    net.run(1.5)
    [flow] = net.a.tunnel.flows.values()
    assert flow.bond.deadline_s > net.now + 1


def test_an_older_far_end_gets_plain_frames_once_and_status_says_so(monkeypatch):
    echo, decode, seen = Subflow.echo, frames.decode, set()
    monkeypatch.setattr(Subflow, "echo", lambda self, probe, _, now: echo(self, probe, False, now))

    def note(run):
        seen.update((run.data[1], frame.kind) for *_, frame in decode(run))
        return decode(run)

    monkeypatch.setattr(frames, "decode", note)
    net = pair({}, {}, high={"redundant": True})
    offer(net, 1e5, 0.3, EF, 250)
    offer(net, 1.5e6, 0.5)
    offer(net, 1e5, 1.5, EF)
    assert seen == {(0, Kind.PACKET), (0, Kind.PREFERENCE)}
    assert not net.b.tunnel.gateway.counters["copies"]
    [problem] = net.a.tunnel.acceptor.request.device.problems
    assert "redundant" in problem


def test_a_packet_that_nearly_fills_a_frame_arrives_whole_at_a_high_rate():
    net = pair({"capacity": "1G"})
    offer(net, 1e5, 0.3)
    for each in (sent := [packet(protocol=TCP, payload=bytes([n]) * 1290) for n in range(3)]):
        net.a.send(each)
    net.run(0.1)
    assert net.b.received[-3:] == sent


@pytest.mark.parametrize("packet_size", [64, 500])
def test_a_large_tcp_packet_is_sent_again_whole_when_a_fragment_is_lost(packet_size):
    fast = {"capacity": "1G"}
    net = pair(fast, fast, packet_size=packet_size, key_file="key")
    offer(net, 1e5, 0.5)
    fates = iter([None] * 20 + [[]])
    net.tamper = lambda node, _, __: next(fates, None) if node == "a" else None
    net.a.send(packet(protocol=TCP, payload=bytes(24_000), segment_bytes=1200))
    net.run(1)
    sizes = [len(each) - 50 for each in net.b.received if parse(each).protocol == TCP]
    assert sum(sizes) == 24_000


def test_a_flow_that_moves_to_a_relay_keeps_to_the_relays_rate_and_comes_back(monkeypatch):
    relay = {"between": ["a", "c"]}, {"between": ["c", "b"], "capacity": "400k"}
    net = pair({}, *relay, nodes={"c": ""})
    assert offer(net, 1.5e6, 0.5) > 7e5
    net.tamper = lambda *sent: [] if set(sent[:2]) == {"a", "b"} else None
    offer(net, 1.5e6, 3)
    with monkeypatch.context() as patch:
        patch.delattr(frames, "encode_lean")
        assert offer(net, 1.5e6, 1) == pytest.approx(4e5, rel=0.15)
    relayed = net.routers["c"].neighbours["c>b:line2"]
    assert (relayed.dropped, relayed.queue_s(net.now) < 0.1) == (0, True)
    net.tamper = None
    offer(net, 2e5, 10)
    assert offer(net, 1.5e6, 0.5) > 7e5
