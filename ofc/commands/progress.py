"""A run's progress on standard error: a live view on a terminal, else a line for each phase."""

import sys
import time
from typing import Self

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ofc.lab.calls.simulation import CallSimulation
from ofc.lab.optimum import Optimum
from ofc.lab.replays import Replay
from ofc.lab.report import wording
from ofc.lab.results.traces import Series
from ofc.lab.simulation import Simulation
from ofcd.runtime import output
from ofcd.runtime.console import make_table, number
from ofcproto.errors import escape

# Drawing takes processor time from the run.
_REDRAW_S = 0.25
_MAX_FLOWS = 12

Run = Replay | Simulation | CallSimulation


class Progress:
    """Shows how far a run has got. A terminal that is stopped or slow does not hold it up."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._drawn_s = time.monotonic()
        self._announced: Optimum | None = None
        self._live = None
        if sys.stderr.isatty():
            console = Console(stderr=True)
            self._live = Live(
                Text("Starting..."), console=console, auto_refresh=False, transient=True
            )

    def __enter__(self) -> Self:
        output.start()
        output.watch_stop_signals()
        if self._live:
            self._live.start(refresh=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def update(self) -> None:
        if time.monotonic() - self._drawn_s < _REDRAW_S:
            return
        self._drawn_s = time.monotonic()
        run, time_s = self._run, self._run.time_s
        if isinstance(run, CallSimulation):
            self._draw(time_s)
            return
        optimum = next(o for o in reversed(run.optima) if o.phase.start_s <= time_s)
        if self._live:
            self._draw(time_s, _flow_table(run.traces.flows, optimum))
        elif optimum is not self._announced:
            self._announced = optimum
            names = list(optimum.rates_bps)
            flows = ", ".join(names) if 0 < len(names) <= _MAX_FLOWS else f"{len(names)} flows"
            if drawn := sum(1 for flow in self._run.scenario.flows if flow.workload):
                workloads = f"{drawn:,} flows of workloads in the whole run"
                flows = f"{flows}, and {workloads}" if names else workloads
            print(f"{wording.span(optimum.phase)}: {escape(flows)}", file=sys.stderr)

    def _draw(self, time_s: float, *tables: Table) -> None:
        scenario = self._run.scenario
        title = Text(f"{escape(scenario.name)}: {time_s:.4g} of {scenario.duration_s:g} s")
        if self._live:
            bar = ProgressBar(scenario.duration_s, time_s, width=60)
            self._live.update(Group(title, bar, *tables), refresh=True)


def _flow_table(flows: Series, optimum: Optimum) -> Table:
    def latest(column: str, name: str) -> float | None:
        values = flows[column][flows.names.index(name)]
        known = values[np.isfinite(values)]
        return float(known[-1]) if known.size else None

    rows = [
        [
            name,
            *map(wording.rate, (latest("received_bps", name), optimal_bps)),
            *map(number, (latest("price", name), optimum.path_prices[name])),
        ]
        for name, optimal_bps in list(optimum.rates_bps.items())[:_MAX_FLOWS]
    ]
    return make_table(["flow", ">received", ">optimal", ">price", ">optimal"], rows)
