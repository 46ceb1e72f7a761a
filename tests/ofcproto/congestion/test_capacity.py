"""Learning a link's capacity, through a bottleneck that the daemons cannot see into.

The figures that it reaches are in tests/frozen.
"""

import random
import struct

import pytest

from ofcproto.config.reader import read_scenario
from ofcproto.config.writer import network_document
from ofcproto.congestion.sample import DelayMeter
from ofcproto.errors import InputError
from ofcproto.wire.packets import REPORT
from queues import Queue
from tests.support.bottleneck import bottleneck
from tests.support.documents import GRADIENT, line


def loaded(capacity, rate_bps=6e6, **options):
    return bottleneck(capacity, Queue(rate_bps), **options)


def test_a_correct_capacity_is_left_alone():
    pinned, adapting = loaded("6M", adapt=False), loaded("6M")
    assert adapting.measure(4)[0] == pytest.approx(pinned.measure(4)[0], rel=0.005)
    assert (pinned.neighbour.learnt_bps, adapting.neighbour.learnt_bps) == (
        None,
        pinned.neighbour.line.bps,
    )


@pytest.mark.parametrize("drift", [-1e-3, 1e-3])
@pytest.mark.parametrize("excess", [0, 0.002])
def test_a_drifting_clock_is_no_queue_and_hides_none(drift, excess):
    meter, rng, worst_s = DelayMeter(), random.Random(0), 0.0
    for step in range(6000):
        now = step * 0.02
        queue_s = excess * (now % 5)
        delay_s = 0.01 + queue_s + rng.uniform(0, 2e-4)
        arrived_s = 3600 + (now + delay_s) * (1 + drift)
        meter.add(arrived_s - now, delay_s + 0.01, now)
        worst_s = max(worst_s, abs(meter.queue_s - queue_s))
    assert worst_s < 0.001


def test_nonsense_in_reports_is_counted_and_ignored():
    link, rng, spoilt = loaded("20M"), random.Random(0), []
    link.net.run(3)
    carry = link.net.tamper

    def spoil(sender, receiver, packet):
        if (sender, packet[0]) == ("b", REPORT) and link.net.now % 0.1 < 0.02:
            at = rng.choice([4, 8, 12])
            value = (int.from_bytes(packet[at : at + 4]) + rng.randrange(2**24, 2**31)) % 2**32
            packet = packet[:at] + struct.pack("!I", value) + packet[at + 4 :]
            spoilt.append(packet)
        return carry(sender, receiver, packet)

    link.net.tamper = spoil
    assert link.measure(3)[0] > 0.9
    link.net.tamper = carry
    link.net.run(0.1)
    assert link.net.routers["a"].counters["bad_report"] == len(spoilt) > 10


def test_the_files_keys():
    document = line(["AUTO", "1M"])
    document["links"][0]["adapt"] = [True, False]
    network = read_scenario(document).network
    assert [(link.is_auto, network.adapts(link)) for link in network.links.values()] == [
        (True, True),
        (False, False),
    ]
    assert read_scenario(network_document(network, 2)).network.links["a>b"].is_auto
    with pytest.raises(InputError, match='the algorithm "gradient" rules out'):
        read_scenario(document | {"control": GRADIENT})
    for adapt, message in ((False, "adapt = false rules out"), ("maybe", "true or false")):
        document["links"][0]["adapt"] = adapt
        with pytest.raises(InputError, match=message):
            read_scenario(document)
