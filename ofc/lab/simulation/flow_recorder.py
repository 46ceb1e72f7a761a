"""Writes what the simulated flows did in each sample into a run's time series."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean

from ofc.lab.results.pooling import row_name
from ofc.lab.results.traces import LOST_COLUMN, SWING_COLUMN, Series, Traces, path_name
from ofc.lab.simulation.states import FlowState

_COLUMNS = ("allowed_bps", "received_bps", LOST_COLUMN, "price")

Reading = tuple[float, float, float, float | None]
"""A value for each of the columns."""


class FlowRecorder:
    """Gives each flow and path its row, or else each workload the sum of its flows."""

    def __init__(self, traces: Traces, sample_s: float) -> None:
        self._traces, self._sample_s = traces, sample_s
        for workload in {flow.workload for flow in traces.pool.flows} if traces.pool else ():
            for column in _COLUMNS[:3]:
                traces.flows[column][traces.flows.rows[row_name(workload)]] = 0.0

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
                for lane, (_, received_bps, lost_bps, _) in enumerate(lanes or [reading]):
                    pool.add(flow.name, lane, sample, received_bps, lost_bps)
                continue
            _write(flows, flow.name, sample, reading)
            flows[SWING_COLUMN][flows.rows[flow.name], sample] = source.meter.allowed.deviation
            for lane, own in enumerate(lanes):
                _write(self._traces.paths, path_name(flow.name, lane), sample, own)
        for workload, readings in pooled.items():
            _write(flows, row_name(workload), sample, _total(readings))


def _total(readings: list[Reading]) -> Reading:
    """The sum of the rates, and the mean price."""
    allowed_bps, received_bps, lost_bps, prices = zip(*readings, strict=True)
    known = [price for price in prices if price is not None]
    return sum(allowed_bps), sum(received_bps), sum(lost_bps), fmean(known) if known else None


def _write(series: Series, name: str, sample: int, reading: Reading) -> None:
    for column, value in zip(_COLUMNS, reading, strict=True):
        series[column][series.rows[name], sample] = value
