"""Estimates a simulation's work and memory, so that a hopeless one is refused at once."""

import math
import os
import resource
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from ofc.lab.optimum import Ideal
from ofc.lab.results.traces import MAX_ROWS
from ofc.lab.scenarios.timing import Timing, alone_s
from ofc.lab.simulation.traced import WINDOW_S
from ofcproto import limits
from ofcproto.errors import InputError
from ofcproto.flow.rate_controller import PROBE_SHARE
from ofcproto.model.capacities import Capacities
from ofcproto.model.scenario import Scenario
from ofcproto.timers import TICK_S

# A step is a probe at one hop, or a price update. It takes a few microseconds.
MAX_STEPS = 200_000_000
# A probe and its echo.
_EXCHANGE_BITS = 1500
# A window's work grows with the paths on the link, so crowded links get longer windows.
_WINDOW_PER_PATH_S = 1e-4
# The memory of Python with the lab's libraries, and of one flow or link in one sample.
_BASE_BYTES = 200e6
_ROW_BYTES = 110


def expected_ends_s(scenario: Scenario, ideal: Ideal) -> dict[str, float]:
    """The ideal ends. Where that run stopped early, a guess for the flows that came after it."""
    capacities = Capacities(scenario.network)
    late = (flow for flow in scenario.flows if flow.workload and flow.start_s >= ideal.until_s)
    return ideal.ends_s | {f.name: f.start_s + 2 * alone_s(f, capacities) for f in late}


def check_memory(scenario: Scenario) -> None:
    """Refuse a run that this machine cannot hold."""
    flows = len(scenario.listed_flows) + sum(each.expected_flows for each in scenario.workloads)
    samples = scenario.duration_s / scenario.network.sample_s
    series = len(scenario.network.links) + min(flows, limits.FLOWS)
    needed = (
        _BASE_BYTES + flows * limits.DRAWN_FLOW_BYTES + min(series * samples, MAX_ROWS) * _ROW_BYTES
    )
    if needed > (max_bytes := _memory_bytes()):
        raise InputError(
            f"{scenario.name} is too large for memory: its {flows:,.0f} flows and {samples:,.0f} "
            f"samples would take about {needed / 1e9:.2g} GB, and there are "
            f"{max_bytes / 1e9:.2g} GB. "
            "Shorten duration and run several seeds, lower the load, or make sample longer."
        )


def _memory_bytes() -> float:
    """The machine's memory, or less if this process or its container has a limit."""
    found = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    found += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    with suppress(OSError, ValueError):  # it says "max" if there is no limit
        found.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(each for each in found if each > 0)


def queue_windows_s(scenario: Scenario, timing: Timing) -> dict[str, float]:
    """For each rate-limited link that flows use, how often its queue passes data on."""
    changes: defaultdict[str, list[tuple[float, int]]] = defaultdict(list)
    for flow in scenario.flows:
        for label in (link.label for path in flow.paths for link in path):
            if scenario.network.links[label].emulation.rate:
                changes[label] += [(flow.start_s, 1), (flow.stop_s, -1)]
    crowds = {k: max(accumulate(step for _, step in sorted(each))) for k, each in changes.items()}
    scale = timing.data_s / TICK_S
    return {k: scale * max(WINDOW_S, paths * _WINDOW_PER_PATH_S) for k, paths in crowds.items()}


def check_cost(scenario: Scenario, windows_s: Mapping[str, float]) -> None:
    network, duration_s = scenario.network, scenario.duration_s
    algorithm = network.control.algorithm
    sharers: defaultdict[str, float] = defaultdict(float)
    for flow in scenario.flows:
        for link in (link for path in flow.resources for link in path):
            sharers[link.label] += (flow.stop_s - flow.start_s) / duration_s
    capacities = Capacities(network)
    shares_bps = {
        label: capacities.mean_bps(label) / max(flows, 1) for label, flows in sharers.items()
    }
    # A link that has no flows sleeps.
    steps = sum(
        2 * min(flows, 1) * duration_s / algorithm.link_interval_s(math.ceil(flows))
        for flows in sharers.values()
    )
    min_gap_s = TICK_S * algorithm.tick_scale
    for flow, path in ((each, path) for each in scenario.flows for path in each.resources):
        rtt_s = 2 * sum(link.emulation.delay_s for link in path)
        share_bps = min(shares_bps[link.label] for link in path)
        gap_s = algorithm.probe_gap_s(_EXCHANGE_BITS / (PROBE_SHARE * share_bps), rtt_s)
        steps += (flow.stop_s - flow.start_s) / max(gap_s, min_gap_s) * (len(path) + 2)
    steps += sum(duration_s / window_s * sharers[label] for label, window_s in windows_s.items())
    if steps > MAX_STEPS:
        raise InputError(
            f"{scenario.name} is too large to simulate: it would take about {steps:,.0f} steps, "
            f"and the limit is {MAX_STEPS:,}. "
            f"Shorten duration to {duration_s * MAX_STEPS / steps:.2g} s, "
            "or use fewer flows or a longer interval or tick."
        )
