"""An exception from one law, link or packet is reported and counted, and the rest carries on."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.config.reader import read_scenario
from ofcproto.pricing.pricer import Pricer
from ofcproto.wire.messages import Ping
from tests.support.documents import PACKET_BITS, line
from tests.support.virtual import Net


def fail(*_):
    raise RuntimeError("broken")


def faults(net, node):
    return [event.text for event in net.events(node) if event.code == "internal_error"]


def test_a_law_that_raises_keeps_its_price_and_spares_other_links():
    control = {"algorithm": "tests.support.laws:Faulty", "interval": "50ms", "unit": "1pps"}
    net = Net(line("400pps", "400pps", control=control))
    net.expects_faults = True
    left, right = net.sink("a"), net.sink("c")
    net.source("bc", name="first", weight=1e3)
    net.run(2)
    price = net.routers["b"].neighbours["b>c"].pricer.price
    second = net.source("bc", name="second", weight=1e3)
    net.source("ba", name="other", weight=1e3)
    net.run(2)
    assert net.received_bps(left, 1)["other"] == pytest.approx(400 * PACKET_BITS, rel=0.03)
    assert net.routers["b"].neighbours["b>c"].pricer.price == pytest.approx(price, rel=0.01)
    assert min(net.received_bps(right, 1).values()) > 0
    (text,) = faults(net, "b")
    assert 'the law of link "b>c" failed with ZeroDivisionError' in text
    net.finish(second)
    count = net.routers["b"].counters["internal_error"]
    net.run(1)
    assert net.routers["b"].counters["internal_error"] == count > 40


def test_a_link_whose_timer_keeps_failing_neither_spins_nor_stops_the_others():
    net = Net(line("400pps", "400pps"))
    net.expects_faults = True
    net.routers["b"].neighbours["b>c"].keepalive.beat = fail
    sink = net.sink("a")
    net.source("ba")
    net.run(1)
    assert net.received_bps(sink, 1)["s"] > 380 * PACKET_BITS
    assert 0 < net.routers["b"].counters["internal_error"] < 25
    assert len(faults(net, "b")) == 1


def test_a_packet_that_raises_is_counted():
    net = Net(line("400pps"))
    net.expects_faults = True
    sink = net.sink("b")
    net.source("ab")
    net.routers["a"]._tracer.on_ping = fail
    for number in range(3):
        net.inject("a", Ping(number, "b").encode(), ("127.0.0.1", 999))
    net.run(1)
    assert net.received_bps(sink, 1)["s"] > 380 * PACKET_BITS
    assert (net.routers["a"].counters["internal_error"], len(faults(net, "a"))) == (3, 1)


@given(st.lists(st.tuples(st.integers(0, 3), st.floats(0.001, 3)), min_size=30))
def test_a_load_is_never_negative_whatever_the_stalls(steps):
    network = read_scenario(line("1M", control={"algorithm": "kelly-primal"})).network
    pricer, now, loads = Pricer(network, network.links["a>b"], random.Random(0)), 0.0, []
    pricer._law = type(
        "Recorder", (), {"price": 1.0, "update": lambda _, s: loads.append(s.load)}
    )()
    for packets, wait_s in steps:
        pricer.carry(packets * 612.3, False, now)
        now += wait_s
        pricer.update(now)
    assert min(loads) >= 0
