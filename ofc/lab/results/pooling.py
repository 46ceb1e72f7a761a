"""Keeps the samples of workloads that have too many flows to give each a row of its own."""

from array import array

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ofcproto.model.scenario import Flow, Scenario

Sparse = sparse.csc_array


def row_name(workload: str) -> str:
    return f"{workload} (all flows)"


def rows_of(scenario: Scenario, is_pooled: bool) -> dict[str, list[Flow]]:
    """The flows behind each row of the time series, by the row's name."""
    rows: dict[str, list[Flow]] = {}
    for flow in scenario.flows:
        name = row_name(flow.workload) if is_pooled and flow.workload else flow.name
        rows.setdefault(name, []).append(flow)
    return rows


class Pool:
    """What each path of the workloads' flows received and lost, in the samples in which it ran."""

    def __init__(self, scenario: Scenario) -> None:
        self.flows = [flow for flow in scenario.flows if flow.workload]
        lanes = [len(flow.paths) for flow in self.flows]
        self._owners = np.repeat(np.arange(len(lanes)), lanes)
        firsts = (np.cumsum(lanes) - lanes).tolist()
        self._first_paths = {f.name: first for f, first in zip(self.flows, firsts, strict=True)}
        self._entries = array("d")

    def add(self, flow: str, lane: int, sample: int, received_bps: float, lost_bps: float) -> None:
        self._entries.extend((self._first_paths[flow] + lane, sample, received_bps, lost_bps))

    def by_path(self, samples: int) -> tuple[Sparse, Sparse]:
        """The received and lost rates, with a row for each path and a column for each sample."""
        paths, columns, received, lost = np.array(self._entries).reshape(-1, 4).T
        places, shape = (paths.astype(int), columns.astype(int)), (len(self._owners), samples)
        return Sparse((received, places), shape=shape), Sparse((lost, places), shape=shape)

    def sums(self, samples: int) -> list[NDArray[np.float64]]:
        """The received and lost rates, summed over the samples and over each flow's paths."""
        parts = (each.sum(axis=1) for each in self.by_path(samples))
        return [np.bincount(self._owners, part).astype(np.float64) for part in parts]
