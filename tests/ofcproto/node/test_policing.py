"""A client that ignores prices hurts only itself, and an honest one is never touched."""

import random

import pytest

from ofcproto.errors import InputError
from ofcproto.laws.utilities import Preference
from ofcproto.wire import trains
from ofcproto.wire.messages import Listen, Open
from ofcproto.wire.packets import PROBE, REVERSE, Probe
from tests.support import cheats
from tests.support.channels import ChannelNet, Talker
from tests.support.documents import GRADIENT, PACKET_BITS, line
from tests.support.virtual import Net

QUICK_GRADIENT = GRADIENT | {"step": 0.004, "interval": "50ms"}
CONTROLS = pytest.mark.parametrize("control", [{}, QUICK_GRADIENT], ids=["auto", "gradient"])
BOTTLENECK = {"rate": "2M", "queue": "50ms", "delay": "5ms"}
PLENTY = bytes(5_000_000)


class Mirror:
    """Echoes the probes that it is given."""

    deadline_s = float("inf")

    def __init__(self):
        self.outbox = []

    def receive(self, run, sender, now):
        if run.kind == PROBE and not (probe := Probe.decode(run.data)).echo:
            self.outbox.append((sender, trains.Train.single(probe.echoed(b"").encode())))


def policed(net):
    return sum(router.counters["policed"] for router in net.routers.values())


@CONTROLS
@pytest.mark.parametrize(
    ("cheat", "weight"),
    [("Greedy", 1), ("Greedy", 4), ("Declaring", 4), ("Denying", 4), ("Smuggling", 4)],
)
def test_an_honest_flow_keeps_its_share(control, cheat, weight):
    document = line("100M", "2M", control=control)
    document["links"][1]["emulate"] = BOTTLENECK
    net = Net(document)
    sink = net.sink("c")
    net.source("ac", name="cheat", kind=getattr(cheats, cheat), weight=1e3 * weight)
    net.run(0.5)
    net.source("bc", name="honest", weight=1e3)
    net.run(3)
    share_bps = 2e6 * 500 / 542 / (1 + weight)
    assert net.received_bps(sink, 2)["honest"] > 0.9 * share_bps
    assert net.routers["a"].counters["policed"] > 0 == net.routers["b"].counters["policed"]


def test_a_client_that_stops_probing_loses_its_allowed_rate():
    net = Net(line("400pps"))
    net.sink("b")
    source = net.source("ab", kind=cheats.Greedy)
    net.run(0.5)
    source._send_probe = lambda now: setattr(source.controller, "deadline_s", now + 1)
    net.run(9)
    counters = net.routers["a"].counters
    before = counters["forwarded"]
    net.run(1)
    assert 0 < counters["forwarded"] - before < 60


@pytest.mark.parametrize("reverse", [False, True])
def test_the_circuits_of_one_flow_share_one_allowed_rate(reverse):
    """Three paths part after a bottleneck, where the flow's share is a half."""
    links = [{"between": list(pair), "capacity": "10M"} for pair in ("bc", "bd", "dc", "be", "ec")]
    document = {"nodes": dict.fromkeys("abcde", ""), "links": line("400pps")["links"] + links}
    net, ends, client = Net(document), "ca" if reverse else "ac", ("127.0.0.1", 999)
    sink = net.sink(ends[1], 2)
    net.source(ends, 2)
    numbers = (2**32 - 1, 0, 1)
    net._machines[client] = Mirror()
    for step in range(1, 150):
        net.inject("c", Listen(1, "stream").encode(), client)
        request = Open(numbers[0], "f", "c", 1, "log", 1, payload_kind="stream", paths=3)
        net.inject("a", request.encode(), client)
        for number in numbers:
            for probe in (Probe(number, number=step), Probe(number, number=step, reverse=True)):
                net.inject("ac"[probe.reverse], probe.encode(), client)
            packet = trains.data_packet(number, step, bytes(489), REVERSE * reverse)
            for _ in range(10):
                net.inject(ends[0], packet, client)
        net.run(0.02)
        if step == 100:
            sink.take_interval(net.now)
            before = net.routers[ends[0]].counters["forwarded"]
    assert sink.take_interval(net.now)[0][0]["received_bps"] > 180 * PACKET_BITS
    assert 180 < net.routers[ends[0]].counters["forwarded"] - before - 190 < 220


def test_the_accepting_end_is_held_to_the_callers_weight():
    net = ChannelNet(line("2M", emulate=BOTTLENECK))
    sink = net.sink("a")
    near, far = net.connect("ab", weight=3)
    net.source("ba")
    far.budget.prefer(Preference(weight=100), net.now)
    spend = far.budget.spend
    far.budget.spend = lambda *cost: spend(*cost[:-1], cost[-1] / 3)
    talkers = net.converse(near, far, b"", PLENTY)
    net.play(3)
    sink.take_interval(net.now)
    (download_bps,) = net.heard_bps(talkers[:1], 2)
    (honest,) = sink.take_interval(net.now)[0]
    assert honest["received_bps"] > 0.9 * 2e6 * 500 / 542 / 4
    assert download_bps > 2 * honest["received_bps"]
    assert net.routers["b"].counters["policed"] > 0


@CONTROLS
@pytest.mark.parametrize(
    "wishes",
    [
        {"utility": "alpha", "alpha": 0.8},
        {"utility": "log1p"},
        {"utility": "quadratic", "weight": 0.05, "max_rate_bps": 3e6},
        {"weight": 1, "min_rate_bps": 1e6},
        {"max_rate_bps": 5e6},
    ],
    ids=str,
)
@pytest.mark.slow
def test_an_honest_source_loses_nothing_through_stalls_and_changing_prices(control, wishes):
    control = control and control | {"average_prices": 3}
    net = Net(line("2M", emulate={"delay": "20ms", "jitter": "5ms"}, control=control))
    net.sink("b")
    source = net.source("ab", **{"weight": 1e3} | wishes)
    for stall_s in (0.05, 0.9):
        net.run(1)
        address = next(key for key, each in net._machines.items() if each is source)
        net.kill(source)
        net.run(stall_s)
        net._machines[address] = source
        net.source("ab", weight=5e3)
    net.run(2)
    assert policed(net) == 0 < source.received


@CONTROLS
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_honest_channels_lose_nothing_in_either_direction(control, seed):
    rng = random.Random(seed)
    emulate = {"delay": rng.choice([0.001, 0.05]), "loss": rng.choice([0, 0.03])}
    net = ChannelNet(line("2M", ["2M", "500k"], emulate=emulate, control=control), seed)
    net.sink("a", 2)
    net.sink("c", 2)
    for ends in ("ac", "ca"):
        net.source(ends, 2, weight=2e3)
    channels = net.connect("ac", weight=1e3)
    for _ in range(8):
        asker, answerer = rng.sample(channels, 2)
        if rng.random() < 0.4:
            asker.prefer(Preference(weight=rng.choice([100, 1e3, 5e3])), net.now)
        for _ in range(rng.choice([1, 1, 40])):
            message = bytes(rng.choice([1, 3000, 30_000]))
            net.talkers.append(Talker(asker, asker.streams.open(), message))
        net.play(rng.choice([0.1, 1]))
        while net.opened(answerer):
            net.talkers.append(Talker(answerer, net.opened(answerer).pop(), b"ok"))
    assert policed(net) == 0 < min(channel.sent_packets for channel in channels)


@pytest.mark.parametrize(
    ("wishes", "message"),
    [
        ({"weight": 4.5}, "weights up to 4"),
        ({"min_rate_bps": 2e5}, "minimum rates up to 100 kbit/s"),
        ({"utility": "alpha", "alpha": 0.1}, "the utilities log and log1p"),
    ],
)
def test_a_cap_refuses_a_flow_that_asks_for_more(wishes, message):
    net = Net(line("1M", caps={"A": {"weight": 4, "min_rate": "100k"}}))
    allowed = [net.source("ab", weight=4, min_rate_bps=1e5), net.source("ba", **wishes)]
    _, error = net.failures[net.source("ab", **wishes)]
    assert isinstance(error, InputError)
    assert f'node "a" allows only {message}' in str(error)
    assert all(source.welcome for source in allowed)


def test_a_running_flow_is_held_to_a_cap_that_a_reload_brings():
    net = Net(line("400pps"))
    sink = net.sink("b")
    net.source("ab", name="heavy", weight=9)
    net.source("ab", name="light")
    net.run(1)
    net.reload("a", line("400pps", caps={"a": 3}))
    net.run(3)
    assert net.received_bps(sink, 2)["light"] == pytest.approx(95 * PACKET_BITS, rel=0.04)
    assert not net.failures
    assert 'the flow "heavy" is held' in net.warnings("a")[0]


def test_policers_go_with_their_flows():
    net = Net(line("1M"))
    net.sink("b")
    source = net.source("ab")
    net.run(0.5)
    assert all(router.policy.policers for router in net.routers.values())
    net.kill(source)
    net.run(4)
    assert not any(router.policy.policers for router in net.routers.values())


@pytest.mark.parametrize("caps", [{}, {"a": 1}], ids=["no cap", "cap"])
@pytest.mark.parametrize("cheat", ["FalseResumer", "BrieflyBoundless", "Fickle"])
def test_no_credit_outlasts_the_rate_that_earned_it(cheat, caps):
    net = Net(line("400pps", caps=caps))
    sink = net.sink("b")
    net.source("ab", name="cheat", kind=getattr(cheats, cheat))
    net.run(0.5)
    net.source("ab", name="honest")
    net.run(2)
    received_bps = net.received_bps(sink, 2)
    assert received_bps["cheat"] < 220 * PACKET_BITS
    assert received_bps["honest"] > 180 * PACKET_BITS


def test_a_flow_that_claims_to_resume_gets_what_the_first_link_would_allow():
    net = Net(line("400pps", "400pps", emulate={"delay": "200ms"}))
    net.sink("b")
    net.sink("c")
    net.source("ab", weight=9)
    net.run(3)
    net.source("ac", name="cheat", kind=cheats.FalseResumer)
    net.run(0.1)
    (circuit,) = (each for each in net.routers["a"].circuits.values() if each.route.flow == "cheat")
    assert 0 < circuit.policer.allowed_bps < 50 * PACKET_BITS


@pytest.mark.parametrize(("caps", "is_warning"), [({}, False), ({"a": 1}, True)])
def test_a_daemon_says_when_its_law_cannot_be_policed(caps, is_warning):
    control = {"algorithm": "tests.support.laws:OwnSource"}
    (event,) = Net(line("1M", control=control, caps=caps)).events("a")
    assert (event.code, event.is_warning) == ("policing_off", is_warning)
    assert "flows are not policed" in event.text
    assert Net(line("1M", caps=caps)).events("a") == []
