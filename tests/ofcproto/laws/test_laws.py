"""The papers' laws on real packets, and what their files may not say."""

import random
import statistics

import pytest

from ofcproto.channel.preference import decode_preference, encode_preference
from ofcproto.config.reader import read_scenario
from ofcproto.config.writer import network_document
from ofcproto.errors import InputError, PacketError
from ofcproto.laws import registry
from ofcproto.laws.utilities import Preference
from ofcproto.pricing.marking import binomial, with_marks
from ofcproto.wire import trains
from ofcproto.wire.packets import MARK, PROBE
from tests.support.channels import ChannelNet
from tests.support.documents import PACKET_BITS, flow, line
from tests.support.virtual import Net

COUNT = {"step_up": 0.01, "step_down": 2, "interval": "20ms"}
# With weights of 1 and 3, and the share of the link that the first flow should get.
LAWS = [
    ({"algorithm": "newton"}, 1 / 4),
    ({"algorithm": "rem"}, 1 / 4),
    ({"algorithm": "kelly-primal", "step": 0.0003}, 1 / 4),
    ({"algorithm": "kelly-dual"}, 1 / 4),
    ({"algorithm": "count"} | COUNT, 1 / 4),
    ({"algorithm": "proximal", "step": 0.05, "stiffness": 0.5}, 1 / 4),
    ({"algorithm": "reno+red", "feedback": "marks"}, 1 / 2),
    ({"algorithm": "reno2+rem"}, 1 / 2),
    ({"algorithm": "vegas+rem"}, 1 / 2),
]
NAMES = [control["algorithm"] for control, _ in LAWS]


def document(control, **emulate):
    return line("200pps", emulate={"delay": "20ms"} | emulate, control=control | {"unit": "1pps"})


@pytest.mark.parametrize(("control", "share"), LAWS, ids=NAMES)
@pytest.mark.slow
def test_each_law_shares_a_link_between_a_channel_and_a_source(control, share):
    net = ChannelNet(document(control))
    near, far = net.connect("ab", weight=2500)
    _, reader = net.converse(near, far, bytes(2_000_000))
    sink, _ = net.sink("b", 2), net.source("ab", 2, weight=7500)
    net.play(12)
    sink.take_interval(net.now)
    (payload_bps,) = net.heard_bps([reader], 4)
    (row,), _ = sink.take_interval(net.now)
    assert payload_bps / 0.95 / PACKET_BITS == pytest.approx(200 * share, rel=0.1)
    assert row["received_bps"] / PACKET_BITS == pytest.approx(200 * (1 - share), rel=0.1)


def test_under_rem_a_source_sees_only_the_mark_bit():
    def hide_price(sender, receiver, packet):
        return [(0, packet[:6] + bytes(4) + packet[10:])] if packet[0] == PROBE else None

    net = Net(document({"algorithm": "rem"}, loss="5%"))
    net.tamper = hide_price
    net.sink("b")
    source = net.source("ab", weight=1e4)
    net.run(20)
    assert source.controller.price == pytest.approx(50, rel=0.1)


def test_reno_takes_a_loss_for_a_mark():
    control = {"algorithm": "reno+red", "feedback": "marks", "unit": "1pps"}
    lossy = line("9000pps", emulate={"delay": "50ms", "loss": ["2%", 0]}, control=control)
    net = Net(lossy)
    sink, _ = net.sink("b"), net.source("ab")
    # The square-root law gives 87 packets a second.
    assert 65 < net.received_bps(sink, 15)["s"] / PACKET_BITS < 130


def test_marks_change_nothing_else():
    run = trains.repeat(trains.data_packet(7, 0, b"x"), 0, 5)
    marked, clear = trains.split(*with_marks(run, 2))
    assert (marked.packets, marked.data[1], clear.data) == (2, MARK, run.data[2 * run.size :])
    assert trains.sequences(marked) == [(0, 2)]


@pytest.mark.parametrize(("trials", "probability"), [(1, 0.3), (40, 0.9), (5000, 0.2), (9, 1.0)])
def test_random_marks_are_binomial(trials, probability):
    rng = random.Random(0)
    draws = [binomial(trials, probability, rng) for _ in range(4000)]
    assert statistics.mean(draws) == pytest.approx(trials * probability, rel=0.05)
    variance = trials * probability * (1 - probability)
    assert statistics.variance(draws) == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("control", [control for control, _ in LAWS], ids=NAMES)
def test_parameters_reach_clients_and_replays_unchanged(control):
    network = read_scenario(document(control)).network
    algorithm = network.control.algorithm
    assert registry.find(control["algorithm"])(**network.settings.parameters) == algorithm
    assert read_scenario(network_document(network)).network.control.algorithm == algorithm


@pytest.mark.parametrize(
    ("written", "name"), [("Kelly_Dual", "kelly-dual"), ("Reno-1/RED", "reno+red")]
)
def test_names_may_be_spelled_as_in_the_papers(written, name):
    assert registry.parse_algorithm(written) == name


def piecewise(*points):
    return {"utility": "piecewise", "points": list(points)}


@pytest.mark.parametrize(
    ("control", "keys", "message"),
    [
        ({"algorithm": "count", "step": 1}, {}, "belongs to .*gradient.*takes: .*step_up"),
        ({"algorithm": "newton", "base": 2}, {}, "control.base: .*belongs to rem"),
        ({"algorithm": "rem", "base": 1}, {}, "would mark no packet"),
        ({"algorithm": "rem", "step": 1, "gain": 1}, {}, "Remove one"),
        ({"algorithm": "reno+delay"}, {}, r'needs a probability.*"reno\+red"'),
        ({"algorithm": "vegas+red"}, {}, r'"vegas\+delay"'),
        ({"algorithm": "reno+red", "min_backlog": 300}, {}, "not below max_backlog"),
        ({"algorithm": "inexact", "step": 1, "tolerance": 1}, {}, "no safe step"),
        ({}, {"utility": "linear"}, r'flows\[0\].utility: .*not strictly concave.*"count".*log1p'),
        ({"algorithm": "count"}, piecewise(["1M", 1], ["2M", 3]), "not concave.*at most 2,"),
        ({"algorithm": "count"}, piecewise(["2M", 1], ["1M", 3]), "by rising rate"),
        ({"algorithm": "count"}, piecewise(["1M", 3], ["2M", 1]), "falls from 3 to 1"),
        ({"algorithm": "count"}, piecewise(["1M", 0]), "no rate is worth more"),
        ({"algorithm": "count"}, piecewise(1, 2), "points: expected rates with their worth"),
        ({"algorithm": "count"}, {"utility": "piecewise"}, "needs its corners"),
        ({"algorithm": "count"}, {"points": "1M=1"}, 'mean nothing to the utility "log"'),
    ],
)
def test_refusals_give_the_reason_and_the_alternatives(control, keys, message):
    with pytest.raises(InputError, match=message):
        read_scenario(line("1M", control=control, duration=1, flows=[flow("ab", **keys)]))


@pytest.mark.parametrize("other", [{"algorithm": "newton"}, {"algorithm": "rem", "base": 1.02}])
def test_neighbours_whose_marks_or_prices_differ_in_meaning_say_so(other):
    net = Net(document({"algorithm": "rem"}))
    net.start_router("b", read_scenario(document(other)).network)
    net.sink("b")
    source = net.source("ab")
    net.run(8)
    assert "differ" in str(net.failures[source][1])


def test_a_channel_carries_a_piecewise_utility():
    wish = Preference("piecewise", 2.0, points=((1e6, 3.0), (5e6, 5.0)))
    data = encode_preference(wish)
    assert decode_preference(data) == wish
    for length in range(len(data)):
        with pytest.raises(PacketError):
            decode_preference(data[:length])
