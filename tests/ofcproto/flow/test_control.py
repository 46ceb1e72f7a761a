"""One link's pricer and one source's rate controller, without packets."""

import math
import random

import pytest

from ofcproto.config.reader import read_scenario
from ofcproto.flow.rate_controller import RateController
from ofcproto.laws import Gradient
from ofcproto.laws.utilities import Preference
from ofcproto.pricing.pricer import Pricer
from ofcproto.wire.packets import Probe
from tests.support.documents import GRADIENT, PACKET_BITS, line


def pricer(capacity="400pps", **control):
    network = read_scenario(line(capacity, control=GRADIENT | control)).network
    return Pricer(network, network.links["a>b"], random.Random(0))


def declare(link, number, rate_pps, now=0.0, **fields):
    link.declare(Probe(1, rate_bps=rate_pps * PACKET_BITS, number=number, **fields), now)


def test_the_price_moves_by_the_step_times_the_excess():
    link = pricer()
    declare(link, 1, 500)
    link.update(0.5)
    assert link.price == pytest.approx(1.5)
    probe = Probe(1, price=2.0, congested=1)
    link.stamp(probe, 0.5)
    assert (probe.price, probe.congested, probe.bottleneck_bps) == (3.5, 2, 1.6e6)


@pytest.mark.parametrize("numbers", [(5, 4), (5, 5), (2, 65_535)])
def test_a_late_or_repeated_probe_does_not_replace_a_newer_rate(numbers):
    link = pricer()
    declare(link, numbers[0], 500)
    declare(link, numbers[1], 900)
    link.update(0.5)
    assert link.price == pytest.approx(1.5)


def test_a_late_probe_does_not_revive_a_closed_flow():
    link = pricer()
    declare(link, 2, 0, closing=True)
    declare(link, 1, 900)
    link.update(0.5)
    assert (link.price, link.flows) == (0, 0)


def test_a_link_can_average_the_latest_rates():
    link = pricer(average_rates=2)
    for number, rate_pps in enumerate([9000, 500, 700], start=1):
        declare(link, number, rate_pps)
    link.update(0.5)
    assert link.price == pytest.approx(0.015 * 200)


def test_a_link_can_measure_its_load():
    link = pricer(load="measured")
    declare(link, 1, 1)
    link.carry(300 * PACKET_BITS, True, 0.1)
    link.update(0.5)
    assert link.price == pytest.approx(0.015 * 200)
    assert link.backlog_bits == pytest.approx(100 * PACKET_BITS)


def test_a_silent_flow_expires_and_the_link_goes_to_sleep():
    link = pricer()
    declare(link, 1, 500)
    prices = []
    while link.deadline_s < math.inf:
        link.update(link.deadline_s)
        prices.append(link.price)
    assert prices == pytest.approx([1.5, 3, 4.5, 6, 7.5, 1.5, 0])


def test_a_stall_costs_updates_and_is_counted():
    link = pricer()
    declare(link, 1, 500)
    link.update(2.1)
    assert (link.updates, link.missed_updates, link.deadline_s) == (1, 3, 2.5)


@pytest.mark.parametrize(
    ("load", "times_s", "missed"),
    [("declared", [1.45, 1.7, 2.0, 2.5], 0), ("measured", [1.5, 2, 2.5, 3], 1)],
)
def test_the_updates_of_a_short_stall_are_made_up(load, times_s, missed):
    link = pricer(load=load)
    declare(link, 1, 500)
    now = 1.2
    for expected_s in times_s:
        link.update(now)
        now = link.deadline_s
        assert now == pytest.approx(expected_s)
    assert link.missed_updates == missed


def controller(**parameters):
    demand = Preference(weight=1000, max_rate_bps=1e6).demand(1.0)
    return RateController(Gradient(step=1, **parameters), demand, 1.0, 1, 10, 0.0)


def echo(source, now, price):
    probe = source.probe(now)
    probe.price = price
    return probe


def test_a_source_can_average_the_latest_prices():
    source = controller(average_prices=2)
    for now, price in enumerate([50, 1, 3]):
        source.on_echo(echo(source, now, price), now + 0.1)
    assert (source.price, source.rate_bps, source.rtt_s) == pytest.approx((2, 500, 0.1))


def test_a_late_or_repeated_echo_is_ignored():
    source = controller()
    early, late = echo(source, 0, 1), echo(source, 1, 4)
    assert [source.on_echo(each, 2) for each in (late, early, late)] == [True, False, False]
    assert source.rate_bps == pytest.approx(250)


def test_a_source_that_hears_nothing_backs_off_and_returns():
    source = controller()
    assert source.rate_bps == 0
    source.on_echo(echo(source, 0, 1), 0)
    rates = {}
    while (now := source.deadline_s) < 30:
        rates[now] = source.probe(now).rate_bps
    assert [rates[now] for now in (0.875, 1, 1.875, 2, 5)] == pytest.approx(
        [1000, 500, 500, 250, 31.25]
    )
    source.on_echo(echo(source, 30, 1), 30)
    assert source.rate_bps == pytest.approx(1000)


def test_a_later_probe_revives_a_flow_that_a_damaged_one_closed():
    link = pricer()
    declare(link, 2, 0, closing=True)
    declare(link, 3, 500)
    link.update(0.5)
    assert (link.price, link.flows) == (pytest.approx(1.5), 1)
