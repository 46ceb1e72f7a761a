"""A run's results, and the folder that keeps them."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ofc.lab.optimum.problem import Floats
from ofc.lab.results.display import Displayed
from ofc.lab.results.folder import decode_summary, reading, write_csv, write_summary
from ofc.lab.results.summary import FORMAT, Summary, samples_within
from ofc.lab.results.traces import (
    DUALITY_FILE,
    PATH_OPTIMUM_FILE,
    Series,
    Traces,
    csv_name,
    path_name,
)
from ofcproto import limits
from ofcproto.errors import InputError
from ofcproto.model.hops import node_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Result(Displayed):
    """A finished run of flows: its summary, and the time series behind it."""

    summary: Summary
    traces: Traces

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Result of {summary.scenario} under {summary.algorithm}, on {summary.on}>"

    def plot(
        self, figure: str = "rates", *, width: str | float | None = None, titles: bool = True
    ) -> "Figure":
        """One of the figures that `save` writes, by the name of its files."""
        return self._plot(figure, width, titles)

    def flow(self, name: str) -> dict[str, Floats]:
        """A flow's columns of the CSV files, as arrays. They are NaN while it is not active."""
        return self.traces.flows.of(name)

    def path(self, flow: str, lane: int) -> dict[str, Floats]:
        """The columns of `paths.csv` for one of a flow's several paths, counted from 0."""
        return self.traces.paths.of(path_name(flow, lane))

    def link(self, label: str) -> dict[str, Floats]:
        """A link's columns of the CSV files, as arrays."""
        return self.traces.links.of(label)

    def duality(self) -> dict[str, Floats]:
        """The quantities of `duality.csv`, as arrays. They are NaN where they do not apply."""
        series = self.traces.duality
        return {"time_s": series.times_s} | dict(zip(series.names, series["value"], strict=True))

    def save(self, folder: Path) -> None:
        """Write the CSV files and `summary.json`."""
        for name, series in self.traces.files().items():
            write_csv(folder / name, series.csv_rows())
        if len(completions := list(_completion_rows(self.summary))) > 1:
            write_csv(folder / "completions.csv", completions)
        write_summary(folder, self.summary)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Result":
        folder = Path(folder)
        with reading(folder / "summary.json") as text:
            summary = _parse_summary(text)
            traces = Traces.empty(
                list(summary.paths),
                list(summary.phases[0].links),
                _path_names(summary),
                summary.sample_s,
                summary.completed_s,
            )
        for name, series in traces.files().items():
            if (folder / name).exists() or name not in (PATH_OPTIMUM_FILE, DUALITY_FILE):
                with reading(folder / name) as text:
                    series.read_csv(text)
            elif name == PATH_OPTIMUM_FILE:  # older versions had neither file
                _fill_from_phases(series, summary)
        return cls(summary, traces)


def _fill_from_phases(paths: Series, summary: Summary) -> None:
    """Older versions kept a path's optimum only for each phase."""
    for phase in summary.phases:
        samples = samples_within(phase.start_s, phase.end_s, summary.sample_s)
        for name, flow in phase.flows.items():
            for lane, path in enumerate(flow.paths):
                if (row := paths.rows.get(path_name(name, lane))) is not None:
                    for key, values in paths.columns.items():
                        values[row, samples.start : samples.stop] = getattr(path, key)


def _completion_rows(summary: Summary) -> Iterator[list[str]]:
    yield ["flow", "workload", "size_bytes", "start_s", "completion_s", "ideal_s", "from", "to"]
    for name, flow in summary.totals.flows.items() if summary.totals else ():
        if flow.size_bytes:
            times_s = (flow.start_s, flow.completion_s, flow.ideal_s)
            yield [
                csv_name(name),
                csv_name(flow.workload or ""),
                str(flow.size_bytes),
                *("" if time_s is None else f"{time_s:.10g}" for time_s in times_s),
                *(csv_name(node_of(hop)) for hop in (flow.nodes[:1] + flow.nodes[-1:] or ("", ""))),
            ]


def _path_names(summary: Summary) -> list[str]:
    counts = {name: len(f.paths) for phase in summary.phases for name, f in phase.flows.items()}
    counts |= summary.path_counts
    return [path_name(name, lane) for name in summary.paths for lane in range(counts.get(name, 0))]


def _parse_summary(text: str) -> Summary:
    summary = decode_summary(text, Summary, FORMAT)
    links = set(summary.phases[0].links) if summary.phases else set()
    counts = {(name, len(f.paths)) for phase in summary.phases for name, f in phase.flows.items()}
    if not (
        links
        and summary.paths
        and len(counts) == len(dict(counts))
        and summary.completed_s >= 0
        and all(count <= limits.PATHS for count in summary.path_counts.values())
        and all(links.issuperset(path) for path in summary.paths.values())
        and all(
            set(p.links) == links and set(p.flows) <= set(summary.paths) for p in summary.phases
        )
    ):
        raise InputError("phases: they do not agree with the run's flows and links.")
    return summary
