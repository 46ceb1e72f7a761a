"""Whole-run figures for each flow and link: the `totals` of `summary.json`.

They come from what the sinks received and missed, by the same code for the simulator and a replay.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec import Struct
from scipy import sparse

from ofc.lab.optimum import Ideal
from ofc.lab.optimum.problem import Floats
from ofc.lab.results import completions
from ofc.lab.results.completions import SizeTotals, WorkloadTotals
from ofc.lab.results.traces import LOST_COLUMN, Traces
from ofc.lab.results.trees import hop_rates
from ofc.lab.scenarios.sizes import load_per_bit
from ofcproto.model.network import hops_of
from ofcproto.model.scenario import Scenario

QueueDelays = Mapping[str, Mapping[float, float]]
"""By link: for each queueing delay in milliseconds, the bits that met it."""

# Keeps logarithms and quotients finite where everything was lost.
_MIN_SURVIVAL = 1e-9


class FlowTotals(Struct, frozen=True):
    """One flow, over the time that it was active."""

    delivered_bps: float
    loss: float
    """Lost data, as a share of the data that was either received or lost."""
    completion_s: float | None = None
    """From the flow's start until its whole size had arrived. None if it never did."""
    ideal_s: float | None = None
    """Its completion time in the ideal run."""
    size_bytes: int | None = None
    start_s: float = 0.0
    workload: str | None = None
    nodes: tuple[str, ...] = ()
    """The path of a flow with a size, or the first of its paths."""


class LinkTotals(Struct, frozen=True):
    """The data that crossed one link, over the whole run. Control packets do not count."""

    utilisation: float | None
    """What arrived over what the link could have carried. None if that is unknown or nothing."""
    loss: float
    queue_p50_ms: float
    queue_p95_ms: float


class Totals(Struct, frozen=True):
    """The whole run, by flow and by link."""

    jain: float | None
    """Jain's fairness index of each flow's delivered rate over its optimal rate."""
    flows: dict[str, FlowTotals]
    links: dict[str, LinkTotals]
    workloads: dict[str, WorkloadTotals] = {}
    completions: WorkloadTotals | None = None
    """All flows with a size together. None if there are none."""
    completions_by_size: list[SizeTotals] = []
    stated_jain: float | None = None
    """Under a law that ignores the flows' utilities, Jain's index against those utilities."""


class Deliveries:
    """Works out the data that reached each link's far end, from what the sinks reported.

    A sink knows how much a path lost, but not where. That loss is divided among the path's links in
    proportion to the drops that they counted. The counts cannot be used as they are, because they
    include control packets.
    """

    def __init__(self, scenario: Scenario, traces: Traces) -> None:
        self._links = links = traces.links
        self._packet_bps = 8 * scenario.network.packet_size / scenario.network.sample_s
        flows = scenario.listed_flows if traces.pool else scenario.flows
        single = [row for row, flow in enumerate(flows) if len(flow.paths) == 1]
        paths = [flows[row].resources[0] for row in single]
        paths += [path for flow in flows if len(flow.paths) > 1 for path in flow.resources]
        loads = np.c_[[load_per_bit(flows[row], scenario.network) for row in single]]
        rates: list[Any] = [
            np.nan_to_num(np.vstack([loads * traces.flows[key][single], traces.paths[key]]))
            for key in ("received_bps", LOST_COLUMN)
        ]
        for row, flow in enumerate(flows[each] for each in single):
            if flow.branches:  # each of its links stands for a path
                hops, *own = zip(*hop_rates(scenario, flow, traces), strict=True)
                paths += hops
                rates = [np.vstack([every, *more]) for every, more in zip(rates, own, strict=True)]
                rates[0][row] = rates[1][row] = 0.0
        if traces.pool:
            paths += [path for flow in traces.pool.flows for path in flow.resources]
            parts = zip(rates, traces.pool.by_path(len(traces.times_s)), strict=True)
            rates = [sparse.vstack([sparse.csc_array(own), rest], "csc") for own, rest in parts]
        self._received, self._lost = rates
        # A hop is one link of one path. Each path's hops are consecutive.
        lengths = [len(path) for path in paths]
        self._hop_links = np.array([links.rows[link.label] for path in paths for link in path])
        self._hop_paths = np.repeat(np.arange(len(paths)), lengths)
        self._last_hops = np.repeat(np.cumsum(lengths) - 1, lengths)

    def _survival(self, samples: slice) -> tuple[Floats, Floats]:
        """For each hop, the share of its path's data that survives it, and the hops after it."""
        received, lost = (part[:, samples].sum(axis=1) for part in (self._received, self._lost))
        survival = np.maximum(1 - _ratio(lost, received + lost), _MIN_SURVIVAL)[self._hop_paths]
        dropped, load = (
            np.nansum(self._links[key][:, samples], axis=1) for key in ("dropped", "load_bps")
        )
        kept = np.maximum(1 - _ratio(dropped * self._packet_bps, load), _MIN_SURVIVAL)
        weights = -np.log(kept)[self._hop_links]
        path_weights = np.bincount(self._hop_paths, weights).astype(np.float64)
        shares = _ratio(weights, path_weights[self._hop_paths])
        so_far = np.cumsum(shares)
        return survival**shares, survival ** (so_far[self._last_hops] - so_far)

    def _at_links(self, samples: slice, survival: Floats) -> Floats:
        """Scale each path's received rate back up by `survival`, and add the paths on each link."""
        shape = (len(self._links.names), self._received.shape[0])
        matrix = sparse.csr_array((1 / survival, (self._hop_links, self._hop_paths)), shape=shape)
        rates: Any = matrix @ self._received[:, samples]
        return np.asarray(rates if isinstance(rates, np.ndarray) else rates.toarray())

    def arrived_bps(self, samples: slice) -> Floats:
        """The data rate at each link's far end, with a column for each sample."""
        return self._at_links(samples, self._survival(samples)[1])

    def losses(self, samples: slice) -> Floats:
        """The share of the data offered to each link that it lost."""
        here, later = self._survival(samples)
        offered = self._at_links(samples, here * later).sum(axis=1)
        return _ratio(offered - self._at_links(samples, later).sum(axis=1), offered)

    def utilisations(self, samples: slice) -> list[float | None]:
        """What arrived over each link's emulated rate, or over its capacity if it has none."""
        emulated, capacity = (self._links[k][:, samples] for k in ("emulated_bps", "capacity_bps"))
        arrived = self.arrived_bps(samples)
        # A link with no emulated rate passes any overload, which a real one would have queued.
        arrived = np.where(np.isnan(emulated), np.fmin(arrived, capacity), arrived)
        possible = np.where(np.isnan(emulated), capacity, emulated).sum(axis=1)
        return [
            min(float(used / maximum), 1.0) if maximum > 0 else None
            for used, maximum in zip(arrived.sum(axis=1), possible, strict=True)
        ]


def compute_totals(
    scenario: Scenario,
    traces: Traces,
    deliveries: Deliveries,
    queue_delays: QueueDelays,
    ends_s: Mapping[str, float],
    ideal: Ideal,
) -> Totals:
    """`queue_delays` has the links whose queues were measured more often than once a sample."""
    sample_s, whole = scenario.network.sample_s, slice(None)
    completed_s = len(traces.times_s) * sample_s
    received, lost, optimal = (
        np.nansum(traces.flows[key], axis=1) for key in ("received_bps", LOST_COLUMN, "optimal_bps")
    )
    # The optimum is known for whole samples, and a flow may be active for part of one.
    optimal_bps = _ratio(optimal, np.isfinite(traces.flows["optimal_bps"]).sum(axis=1))
    if traces.pool:
        listed, sums = len(scenario.listed_flows), traces.pool.sums(len(traces.times_s))
        received, lost = np.r_[received[:listed], sums[0]], np.r_[lost[:listed], sums[1]]
        optimal_bps = np.r_[optimal_bps[:listed], np.zeros(len(traces.pool.flows))]
    active_s = np.array([min(f.stop_s, completed_s) - f.start_s for f in scenario.flows])
    rates_bps, losses = _ratio(received * sample_s, active_s), _ratio(lost, received + lost)
    times_s = {f.name: ends_s[f.name] - f.start_s for f in scenario.flows if f.name in ends_s}
    ideal_s = completions.ideal_times_s(scenario, ideal)
    flows = {}
    for row, flow in enumerate(scenario.flows):
        if flow.size_bytes and ideal_s.get(flow.name):
            optimal_bps[row] = 8 * flow.size_bytes / ideal_s[flow.name]
        if flow.size_bytes and times_s.get(flow.name):
            rates_bps[row] = 8 * flow.size_bytes / times_s[flow.name]
        flows[flow.name] = FlowTotals(
            float(rates_bps[row]),
            float(losses[row]),
            times_s.get(flow.name),
            ideal_s.get(flow.name),
            flow.size_bytes,
            flow.start_s,
            flow.workload or None,
            hops_of(flow.path) if flow.size_bytes else (),
        )
    links = {}
    for label, utilisation, loss, delays_ms, weights in zip(
        traces.links.names,
        deliveries.utilisations(whole),
        deliveries.losses(whole),
        np.nan_to_num(traces.links["queue_ms"]),
        deliveries.arrived_bps(whole),
        strict=True,
    ):
        if histogram := queue_delays.get(label):
            delays_ms, weights = np.array(list(histogram.items())).T
        p50_ms, p95_ms = (_percentile(delays_ms, weights, share) for share in (0.5, 0.95))
        links[label] = LinkTotals(utilisation, float(loss), p50_ms, p95_ms)
    jain = _jain(_ratio(rates_bps, optimal_bps)[(optimal_bps > 0) & (active_s > 0)])
    timed = completions.timed_flows(scenario, times_s, ideal_s, completed_s)
    pooled = completions.pool(timed) if timed else None
    workloads = completions.by_workload(scenario, timed)
    return Totals(jain, flows, links, workloads, pooled, completions.by_size(timed))


def _ratio(parts: Floats, wholes: Floats) -> Floats:
    """Element by element, with zero where the whole is not positive."""
    return np.divide(parts, wholes, out=np.zeros(len(parts)), where=wholes > 0)


def _percentile(values: Floats, weights: Floats, share: float) -> float:
    """The least value that at least `share` of the weight does not exceed."""
    if not weights.any():
        return 0.0
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, share * cumulative[-1])])


def _jain(values: Floats) -> float | None:
    if not values.any():
        return None
    return min(float(values.sum() ** 2 / (len(values) * (values**2).sum())), 1.0)
