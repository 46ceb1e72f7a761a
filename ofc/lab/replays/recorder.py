"""Puts the rows that a replay's processes print into traces, in the scenario's time and rates."""

import math
from operator import itemgetter
from typing import Any

import numpy as np

from ofc.lab.replays.launch_plan import sink_title
from ofc.lab.replays.shortfall import Shortfalls
from ofc.lab.results.traces import LOST_COLUMN, Series, Traces, path_name
from ofc.lab.results.trees import Outages
from ofcproto.model.network import Emulation
from ofcproto.model.scenario import Scenario

Row = dict[str, Any]


class Recorder:
    """Collects the JSON rows of a replay's processes, and notes which could not keep up."""

    def __init__(self, scenario: Scenario, speed: float) -> None:
        self.traces = Traces.of(scenario)
        self.shortfalls = Shortfalls(scenario, speed)
        self.ends_s: dict[str, float] = {}
        """When each flow with a size was complete."""
        self.queue_delays: dict[str, dict[float, float]] = {}
        self._scenario = scenario
        self._stops_s = {flow.name: flow.stop_s for flow in scenario.flows}
        self._is_shaped = any(flow.is_kernels for flow in scenario.flows)
        self._trees = {flow.name: flow for flow in scenario.flows if flow.branches}
        self._receipts: dict[tuple[str, str, int], Row] = {}
        """The sinks' rows for flows with several receivers, by flow, sink and sample."""
        self._lossy: set[str] = set()
        self._speed = speed
        self._sample_s = scenario.network.sample_s

    def add(self, title: str, row: Row) -> None:
        if row["type"] == "summary":
            self.shortfalls.check_process(title, row)
        elif row["type"] == "link" and self._is_shaped:  # the shaper reports the load and queue
            self._store(self.traces.links, row | {"load_bps": None, "queue_ms": None})
        elif row["type"] in ("link", "wire"):
            self._store(self.traces.links, row)
        elif row["type"] == "queue":
            waits = row["waits"].items()
            self.queue_delays[row["link"]] = {float(ms) * self._speed: size for ms, size in waits}
        elif row["type"] == "complete":
            if (end_s := row["time_s"] * self._speed) < self._stops_s[row["flow"]]:
                self.ends_s[row["flow"]] = end_s
        elif row["type"] == "interval":
            if row["flow"] in self._trees and "received_bps" in row:
                self._receipts[row["flow"], title, self._sample_of(row)] = row
            else:
                self._store(self.traces.flows, row)
            if row.get("lost"):
                self._lossy.add(row["flow"])
        elif row["type"] == "path":
            self._store(self.traces.paths, row | {"path": path_name(row["flow"], row["lane"])})

    def _sample_of(self, row: Row) -> int:
        # A flow that stops inside a sample reports before its end.
        return int(math.ceil(row["time_s"] * self._speed / self._sample_s - 0.01) - 1)

    def _store_trees(self) -> None:
        """Take the row of the receiver that got least. One with no row got nothing."""
        outages = Outages(self._scenario)
        for name, flow in self._trees.items():
            for sample, end_s in enumerate(self.traces.times_s):
                reached = flow.without(outages.in_sample(end_s)).receivers
                rows = [self._receipts.get((name, sink_title(x), sample), {}) for x in reached]
                if rows and all(rows):
                    self._store(self.traces.flows, min(rows, key=itemgetter("received_bps")))

    def _divide_bonded(self) -> None:
        """TCP cannot tell which path the device took, so the links' loads divide its rate."""
        flows, links, paths = self.traces.flows, self.traces.links, self.traces.paths
        for flow in (each for each in self._scenario.flows if each.by_device and each.paths[1:]):
            rows = [[links.rows[link.label] for link in path] for path in flow.paths]
            loads = np.nan_to_num([links["load_bps"][each].min(axis=0) for each in rows]) + 1
            for lane, share in enumerate(loads / loads.sum(axis=0)):
                for key in ("allowed_bps", "received_bps"):
                    total = flows[key][flows.rows[flow.name]]
                    paths[key][paths.rows[path_name(flow.name, lane)]] = share * total

    def _store(self, series: Series, row: Row) -> None:
        sample = self._sample_of(row)
        index = series.rows.get(row[series.kind])
        if index is None or not 0 <= sample < len(series.times_s):
            return
        for key, values in series.columns.items():
            if (value := row.get(key)) is not None:
                scale = {"bps": 1 / self._speed, "ms": self._speed}.get(key.rpartition("_")[2], 1)
                # A daemon and the shaper may both drop packets of one link.
                earlier = np.nan_to_num(values[index, sample]) if key == "dropped" else 0.0
                values[index, sample] = earlier + value * scale
        if "lost" in row and "received_bps" in row:  # the source hears of a loss later
            lost_bits = row["lost"] * 8 * self._scenario.network.packet_size
            series[LOST_COLUMN][index, sample] = lost_bits / self._sample_s

    def reported_s(self) -> float:
        """The time up to which every daemon's rows have come."""
        known = np.isfinite(self.traces.links["load_bps"])
        counts = [np.flatnonzero(row).max(initial=-1) + 1 for row in known]
        return float(min(counts)) * self._sample_s

    def finish(self, completed_s: float) -> Traces:
        self._store_trees()
        self._divide_bonded()
        traces = self.traces.first(math.floor(completed_s / self._sample_s + 1e-6))
        # A sink says nothing of a flow that has not reached it.
        for series in (traces.flows, traces.paths):
            allowed, received = series["allowed_bps"], series["received_bps"]
            received[np.isnan(received)] = 0.0
            received[np.isnan(allowed)] = series[LOST_COLUMN][np.isnan(allowed)] = np.nan
        links = self._scenario.network.links.values()
        if all(k.emulation == Emulation() for k in links) and not any(self._scenario.impairments()):
            sized = {flow.name for flow in self._scenario.flows if flow.size_bytes}
            self.shortfalls.check_pacing(traces.flows, self._lossy | sized)
        return traces
