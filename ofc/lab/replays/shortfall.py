"""Notices that a replay's hosts could not keep up, and works out a speed at which they could."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ofc.lab.results.summary import Summary
from ofc.lab.results.traces import Series
from ofcproto.errors import quote
from ofcproto.model.scenario import Scenario
from ofcproto.timers import TICK_S

MIN_SPEED, MAX_SPEED = 1e-3, 1e4

# A pause shorter than this is ordinary scheduling.
_MIN_STALL_S = 0.05
# The shares of a measurement that a stall, unsent packets or missed updates may spoil.
_STALL_SHARE = 0.05
_UNSENT_SHARE = 0.01
_MISSED_SHARE = 0.05
# With no emulation, a received rate that is off the allowed one by more than this share means that
# the hosts lagged.
_LAG_SHARE = 0.02
_MIN_SAMPLES = 4
# The next run will not stall in just the same way, so the named speed leaves this much room.
_MARGIN = 2.0


class Shortfalls:
    """Each cause comes with the speed at which it would just have been harmless."""

    def __init__(self, scenario: Scenario, speed: float) -> None:
        self.causes: dict[str, str] = {}
        """For each process or flow that could not keep up, why."""
        self._scenario = scenario
        self._speed = self._harmless_speed = speed
        self._is_overloaded = False
        self._spoilable_s = _STALL_SHARE * min(np.diff(scenario.boundaries_s())) / 4

    def _slow_to(self, speed: float) -> None:
        self._harmless_speed = min(self._harmless_speed, speed)

    def check_process(self, title: str, row: dict[str, Any]) -> None:
        """Take a process's summary row."""
        causes, stall_s = [], row["worst_lateness_ms"] / 1e3
        if stall_s > max(_MIN_STALL_S, self._spoilable_s / self._speed):
            causes.append(f"stalled for {row['worst_lateness_ms']:.0f} ms")
            self._slow_to(self._spoilable_s / stall_s)
        if row.get("missed_updates", 0) > _MISSED_SHARE * row.get("updates", 0):
            causes.append(f"missed {row['missed_updates']} price updates")
            interval_s = self._scenario.network.control.algorithm.link_interval_s(1)
            self._slow_to(interval_s / max(stall_s, TICK_S))
        overloads = []
        if row.get("unsent", 0) > 2 + _UNSENT_SHARE * row.get("sent", 0):
            overloads.append(f"was too slow to send {row['unsent']} packets")
        if row.get("processor_limited"):
            overloads.append("had to put a price on its own processor")
        if row["socket_drops"]:
            overloads.append(f"overflowed a socket buffer {row['socket_drops']} times")
        self._is_overloaded |= bool(overloads)
        if causes or overloads:
            self.causes[title] = f"{title} {' and '.join(causes + overloads)}"

    def check_pacing(self, flows: Series, exempt: set[str]) -> None:
        """Find flows that were slowed by many short delays, none long enough to be a stall."""
        network = self._scenario.network
        packet_bps = 8 * network.packet_size / network.sample_s
        for start_s, end_s in pairwise(self._scenario.boundaries_s()):
            measured = (flows.times_s > end_s - (end_s - start_s) / 4) & (flows.times_s <= end_s)
            if measured.sum() < _MIN_SAMPLES:
                continue
            rates = (flows[key][:, measured] for key in ("allowed_bps", "received_bps"))
            for name, allowed, received in zip(flows.names, *rates, strict=True):
                gap_bps = abs(np.mean(received - allowed))
                max_bps = max(_LAG_SHARE * allowed.mean(), packet_bps)
                if gap_bps > max_bps and name not in exempt:
                    text = f"flow {quote(name)} did not arrive at the rate that it was allowed"
                    self.causes.setdefault(f"flow {name}", text)
                    if not self._is_overloaded:  # a delay spoils less of a longer measurement
                        self._slow_to(self._speed * max_bps / gap_bps)

    def warning(self, summary: Summary) -> str:
        causes = list(self.causes.values())
        more = f"; and {len(causes) - 3} more" if len(causes) > 3 else ""
        speed = self._harmless_speed
        if self._is_overloaded:
            speed = min(speed, self._speed * _carried_share(summary))
        advice = "No --speed is low enough. Lower the scenario's rates"
        if (speed := speed / _MARGIN) >= MIN_SPEED:
            advice = f"It should keep up at --speed {_round_down(speed):g}. Use that"
        return (
            "The machine could not keep up, so measurements may be off: "
            f"{'; '.join(causes[:3])}{more}. {advice}, or close other programs."
        )


def _carried_share(summary: Summary) -> float:
    """The most that arrived in any phase, over the most that any phase called for."""
    carried_bps = wanted_bps = 0.0
    for phase in summary.phases:
        flows = [flow for flow in phase.flows.values() if flow.measured_bps is not None]
        carried_bps = max(carried_bps, sum(flow.measured_bps or 0.0 for flow in flows))
        wanted_bps = max(wanted_bps, sum(flow.optimal_bps for flow in flows))
    return carried_bps / wanted_bps if carried_bps and wanted_bps else 1.0


def _round_down(speed: float) -> float:
    """To one significant digit."""
    decade = math.pow(10, math.floor(math.log10(speed)))
    return math.floor(speed / decade + 1e-9) * decade
