"""A daemon that is offered more than it can forward, as a fluid queue on the virtual clock."""

import pytest

from ofcproto.config.reader import read_scenario
from ofcproto.congestion.processor import CpuPricer
from ofcproto.flow.rate_controller import RateController
from ofcproto.laws.utilities import Preference
from tests.support.documents import PACKET_BITS, line

TICK_S = 0.001
NETWORK = read_scenario(line("100G")).network


class Host:
    def __init__(self, rtt_s, *preferences, buffer_packets=14_000):
        self.processor = CpuPricer(NETWORK.settings)
        self.now = self.backlog = self.fill = self.forwarded = 0.0
        self.rtt_s, self.buffer_packets, self.echoes = rtt_s, buffer_packets, []
        algorithm, unit_bps = NETWORK.control.algorithm, NETWORK.unit_bps
        self.controllers = [
            RateController(algorithm, preference.demand(unit_bps), unit_bps, circuit, 20, 0.0)
            for circuit, preference in enumerate(preferences)
        ]

    def run(self, duration_s, speed_pps):
        """Return each flow's mean rate, and the share that was lost."""
        sent, lost = [0.0] * len(self.controllers), 0.0
        for _ in range(round(duration_s / TICK_S)):
            self.now += TICK_S
            self._control(self.now)
            for index, controller in enumerate(self.controllers):
                sent[index] += (packets := controller.rate_bps / PACKET_BITS * TICK_S)
                self.backlog += packets
            self.forwarded += (served := min(self.backlog, speed_pps * TICK_S))
            lost += max(0.0, self.backlog - served - self.buffer_packets)
            self.backlog = min(self.backlog - served, self.buffer_packets)
            self.fill = max(self.fill, self.backlog / self.buffer_packets)
            if speed_pps and self.now >= self.processor.review_s:
                self.processor.review(round(self.forwarded), self.fill, self.now)
                self.fill = 0.0
        return [packets / duration_s for packets in sent], lost / sum(sent)

    def _control(self, now):
        self.processor.poll(now)
        for controller in self.controllers:
            if now >= controller.deadline_s:
                probe = controller.probe(now)
                probe.bottleneck_bps = probe.share_bps = 100e9
                self.processor.stamp(probe, now)
                self.echoes.append((now + self.rtt_s, probe))
        while self.echoes and self.echoes[0][0] <= now:
            probe = self.echoes.pop(0)[1]
            self.controllers[probe.circuit].on_echo(probe, now)


@pytest.mark.parametrize("rtt_s", [0.001, 0.05])
@pytest.mark.parametrize("speed_pps", [30e3, 400e3, 2e6])
def test_flows_share_the_processor_by_weight_with_little_loss(speed_pps, rtt_s):
    host = Host(rtt_s, Preference(weight=1), Preference(weight=3))
    host.run(4, speed_pps)
    for speed in (speed_pps, speed_pps / 2, speed_pps):
        host.run(10, speed)
        (light, heavy), loss = host.run(5, speed)
        assert heavy / light == pytest.approx(3, rel=0.03)
        assert light + heavy > 0.85 * speed
        assert loss < 0.01
        assert host.processor.has_limited


def test_a_stall_costs_a_modest_flow_nothing():
    host = Host(0.001, Preference(max_rate_bps=100e6), buffer_packets=700)
    for _ in range(5):
        host.run(0.2, 0)
        (rate_pps,), _ = host.run(1, 1e6)
        assert rate_pps == pytest.approx(25_000, rel=0.03)
        assert host.processor.pricer.price == 0
    assert not host.processor.has_limited
