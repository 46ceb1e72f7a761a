"""Writes what the simulated flows did in each sample into a run's time series."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean

from ofc.lab.results.pooling import Pool, row_name
from ofc.lab.results.traces import LOST_COLUMN, SWING_COLUMN, Series, Traces, path_name
from ofc.lab.simulation.states import FlowState

_COLUMNS = ("allowed_bps", "received_bps", LOST_COLUMN, "price")

Reading = tuple[float, float, float, float | None]
"""A value for each of the columns."""


class FlowRecorder:
    """Gives each flow and path its row, or else each workload the sum of its flows."""

    def __init__(self, traces: Traces, sample_s: float) -> None:
        self._traces, self._sample_s = traces, sample_s
        self._flow_rows = {name: row for row, name in enumerate(traces.flows.names)}
        self._path_rows = {name: row for row, name in enumerate(traces.paths.names)}
        for workload in {flow.workload for flow in traces.pool.flows} if traces.pool else ():
            for column in _COLUMNS[:3]:
                traces.flows[column][self._flow_rows[row_name(workload)]] = 0.0

    def record(self, sources: Iterable[FlowState], sample: int, end_s: float) -> None:
        flows, pool = self._traces.flows, self._traces.pool
        pooled: defaultdict[str, list[Reading]] = defaultdict(list)
        for source in sources:
            flow, reading = source.flow, source.meter.take(end_s)
            lanes = [each.meter.take(end_s) for each in source.senders] if source.is_split else []
            if flow.start_s >= end_s - 1e-9 or source.end_s <= end_s - self._sample_s + 1e-9:
                continue
            if pool and flow.workload:
                pooled[flow.workload].append(reading)
                _add_paths(pool, flow.name, lanes or [reading], sample)
                continue
            _write(flows, row := self._flow_rows[flow.name], sample, reading)
            flows[SWING_COLUMN][row, sample] = source.meter.allowed.deviation
            for lane, own in enumerate(lanes):
                _write(self._traces.paths, self._path_rows[path_name(flow.name, lane)], sample, own)
        for workload, readings in pooled.items():
            _write(flows, self._flow_rows[row_name(workload)], sample, _total(readings))


def _add_paths(pool: Pool, flow: str, lanes: list[Reading], sample: int) -> None:
    for lane, (_, received_bps, lost_bps, _) in enumerate(lanes):
        pool.add(flow, lane, sample, received_bps, lost_bps)


def _total(readings: list[Reading]) -> Reading:
    """The sum of the rates, and the mean price."""
    allowed_bps, received_bps, lost_bps, prices = zip(*readings, strict=True)
    known = [price for price in prices if price is not None]
    return sum(allowed_bps), sum(received_bps), sum(lost_bps), fmean(known) if known else None


def _write(series: Series, row: int, sample: int, reading: Reading) -> None:
    for column, value in zip(_COLUMNS, reading, strict=True):
        series[column][row, sample] = value
