"""Chooses how finely a simulation resolves time, from the scenario's own delays and flows."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ofcproto.laws.base import Clocked
from ofcproto.model.capacities import Capacities
from ofcproto.model.scenario import Flow, Scenario
from ofcproto.timers import TICK_S

# What a daemon takes to forward a packet, at a time scale of 1.
HOP_S = 100e-6
# `auto` probes every 20 ticks at most, so a typical transfer gets five probes or more.
_TICKS_PER_TRANSFER = 100
# The same gives each sample or interval a probe.
_TICKS_PER_PERIOD = 20
# A short flow beside long ones may make the run take this many ticks, summed over its flows.
_SPARE_TICKS = 1e6


@dataclass(frozen=True)
class Timing:
    """Two resolutions in seconds. Both are a daemon's millisecond unless the scenario is faster."""

    tick_s: float
    """Of the hosts' timers. The time to cross a host and the gaps between probes follow it."""
    data_s: float
    """Of the data in a queue, which a link's delay does not make any coarser."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Timing":
        """Every seed gets the same, so that runs can be compared."""
        data_s = _resolution_s(scenario.with_seed(0))
        links = scenario.network.links.values()
        delay_s = max((link.emulation.delay_s for link in links), default=0.0)
        return cls(scenario.tick_s or min(max(data_s, delay_s), TICK_S), data_s)

    def apply(self, scenario: Scenario) -> Scenario:
        """The scenario on hosts whose timers have this tick."""
        network, control = scenario.network, scenario.network.control
        algorithm = control.algorithm.on_tick_scale(self.tick_s / TICK_S)
        network = replace(network, control=replace(control, algorithm=algorithm))
        return replace(scenario, network=network)


def alone_s(flow: Flow, capacities: Capacities) -> float:
    """How long a flow would send, if it had its paths to itself."""
    span_s = flow.stop_s - flow.start_s
    if flow.size_bytes is None:
        return span_s
    path_capacity_bps = sum(
        min(capacities.mean_bps(k.label) for k in path) for path in flow.resources
    )
    return min(8 * flow.size_bytes / min(path_capacity_bps, flow.preference.max_rate_bps), span_s)


def _resolution_s(scenario: Scenario) -> float:
    network, flows = scenario.network, scenario.flows
    capacities = Capacities(network)
    times_s = [alone_s(flow, capacities) for flow in flows]
    wanted_s = [TICK_S]
    if transfers_s := [s for flow, s in zip(flows, times_s, strict=True) if flow.size_bytes]:
        affordable_s = sum(times_s) / max(_SPARE_TICKS, _TICKS_PER_TRANSFER * len(flows))
        wanted_s.append(max(statistics.median(transfers_s) / _TICKS_PER_TRANSFER, affordable_s))
    periods_s = [network.sample_s]
    # A short interval alone keeps a daemon's timers, so that such files keep their seeded output.
    is_fast = min(*wanted_s, *periods_s) < TICK_S
    if is_fast and isinstance(algorithm := network.control.algorithm, Clocked):
        periods_s.append(algorithm.link_interval_s(1))
    wanted_s += [period_s / _TICKS_PER_PERIOD for period_s in periods_s if period_s < TICK_S]
    return _round_down(min(wanted_s))


def _round_down(time_s: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    digits, exponent = f"{time_s:.6e}".split("e")
    return float(f"{max(n for n in (1, 2, 5) if n <= float(digits))}e{exponent}")


def with_scaled_interval(scenario: Scenario) -> Scenario:
    """Shorten the interval of Reno, Vegas or RCP with the tick, unless the file gives one.

    These laws follow their round trips, and the interval is the least that they allow for.
    The others have steps that were chosen for their interval, so they keep it.
    """
    control = scenario.network.control
    law = control.algorithm
    if not (control.has_default_interval and isinstance(law, Clocked)) or law.heeds_utility:
        return scenario
    if scenario.lock_step or (tick_s := Timing.of(scenario).tick_s) == TICK_S:
        return scenario
    interval_s = float(f"{law.interval_s * tick_s / TICK_S:.6g}")
    return scenario.with_algorithm(replace(law, interval_s=interval_s))


def interval_notes(scenario: Scenario) -> Iterator[str]:
    """Warn if most flows would be over before the prices have been updated once."""
    control, capacities = scenario.network.control, Capacities(scenario.network)
    if not isinstance(law := control.algorithm, Clocked):
        return
    times_s = [alone_s(flow, capacities) for flow in scenario.flows if flow.size_bytes]
    if times_s and (median_s := statistics.median(times_s)) < law.interval_s:
        yield (
            f"{control.name} updates its prices every {law.interval_s * 1e3:g} ms, but the median "
            f"flow would take {median_s * 1e3:.2g} ms alone. Give the law a shorter interval."
        )
