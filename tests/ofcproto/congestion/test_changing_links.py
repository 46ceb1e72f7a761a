"""A link's window when its reports stop or are wrong. tests/frozen has the changing links."""

import random

import pytest

from ofcproto.wire.packets import BEAT, REPORT
from queues import Queue
from tests.support.bottleneck import bottleneck


def in_flight_bits(link):
    neighbour = link.neighbour
    return neighbour.sent_bits


def test_sending_stops_when_reports_do():
    link = bottleneck("auto", Queue(6e6))
    link.net.run(3)
    before = in_flight_bits(link)
    link.silent = True
    link.net.run(0.4)
    assert in_flight_bits(link) - before < 0.05 * 6e6


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("fault", ["lost", "late", "repeated", "boastful", "random tail"])
@pytest.mark.slow
def test_bad_reports_neither_wedge_a_link_nor_lift_its_bound(fault, seed):
    link, rng, boast = bottleneck("auto", Queue(3e6, 2)), random.Random(seed), 0
    link.net.run(3)
    carry = link.net.tamper

    def spoil(sender, receiver, packet):
        nonlocal boast
        [(delay_s, _)] = fates = carry(sender, receiver, packet)
        if packet[0] not in (REPORT, BEAT) or rng.random() < 0.5:
            return fates
        if fault == "random tail":
            return [(delay_s, packet + rng.randbytes(rng.randrange(12)))]
        if packet[0] == BEAT:
            return fates
        if fault == "boastful":
            boast += 50
            packets, size = int.from_bytes(packet[8:12]), int.from_bytes(packet[12:16])
            counts = (packets + boast).to_bytes(4) + (size + 1000 * boast).to_bytes(4)
            return [(delay_s, packet[:8] + counts)]
        late = [(delay_s + rng.uniform(0, 0.5), packet)]
        return {"lost": [], "late": late, "repeated": fates + late}[fault]

    link.net.tamper = spoil
    meanwhile = link.measure(4)
    assert (meanwhile.used > 0.5, meanwhile.high_s < 0.3) == (True, True), meanwhile
    link.net.tamper = carry
    link.net.run(3)
    after = link.measure(2)
    assert (after.used > 0.9, after.high_s < 0.02) == (True, True), after
