"""The results of a run of calls, and their files."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from ofc.lab.calls.summary import FORMAT, CallSummary
from ofc.lab.calls.traces import CallTraces
from ofc.lab.results.display import Displayed
from ofc.lab.results.folder import Header, decode_summary, reading, write_csv, write_summary
from ofcproto.config.text import decode
from ofcproto.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILES = ("classes.csv", "routes.csv", "links.csv")


def holds_calls(folder: Path) -> bool:
    with suppress(OSError, InputError, msgspec.DecodeError, RecursionError):
        text = decode((folder / "summary.json").read_bytes(), [])
        return msgspec.json.decode(text, type=Header).kind == "calls"
    return False


@dataclass(frozen=True)
class CallResult(Displayed):
    """A finished run of calls: its summary, and the time series behind it."""

    summary: CallSummary
    traces: CallTraces

    def __repr__(self) -> str:
        return f"<CallResult of {self.summary.scenario}, with seed {self.summary.seed}>"

    def plot(
        self, figure: str = "revenue", *, width: str | float | None = None, titles: bool = True
    ) -> "Figure":
        """The figure "revenue" or "routing"."""
        return self._plot(figure, width, titles)

    def save(self, folder: Path) -> None:
        for name, series in zip(_FILES, self.traces, strict=True):
            write_csv(folder / name, series.csv_rows())
        write_summary(folder, self.summary)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "CallResult":
        with reading(Path(folder, "summary.json")) as text:
            summary = _parse_summary(text)
            links = list(summary.phases[0].links)
            traces = CallTraces.empty(summary.paths, links, summary.sample_s, summary.completed_s)
        for name, series in zip(_FILES, traces, strict=True):
            with reading(Path(folder, name)) as text:
                series.read_csv(text)
        return cls(summary, traces)


def _parse_summary(text: str) -> CallSummary:
    summary = decode_summary(text, CallSummary, FORMAT)
    for phase in summary.phases:
        if phase.links.keys() != summary.phases[0].links.keys() or any(
            len(shares) != len(summary.paths.get(name, ()))
            for name, each in phase.classes.items()
            for shares in (each.bound_probabilities, each.measured_probabilities)
            if shares is not None
        ):
            raise InputError("phases: they do not agree with the run's classes and links.")
    return summary
