"""What a run measured, sample by sample, and its CSV files."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ofc.lab.optimum.problem import Floats
from ofc.lab.results.pooling import Pool, rows_of
from ofcproto import limits
from ofcproto.errors import InputError, quote, suggest
from ofcproto.model.capacities import all_resources
from ofcproto.model.scenario import Scenario
from ofcproto.units import format_time

FLOW_COLUMNS = ("allowed_bps", "received_bps", "price")
LINK_COLUMNS = ("load_bps", "price", "queue_ms", "dropped")
OPTIMUM_COLUMNS = ("optimal_bps", "optimal_price")
CAPACITY_COLUMNS = (
    "optimal_load_bps",
    "optimal_price",
    "capacity_bps",
    "learnt_bps",
    "emulated_bps",
)
# The standard deviation of the allowed rate within a sample. It is not saved.
SWING_COLUMN = "allowed_sd_bps"
# The rate of data that the sink found missing. Only the totals made from it are saved.
LOST_COLUMN = "lost_bps"
_UNSAVED = (SWING_COLUMN, LOST_COLUMN)
MAX_ROWS = 10_000_000
PATH_OPTIMUM_FILE = "path_optimum.csv"
DUALITY_FILE = "duality.csv"
DUALITY_ROWS = ("utility", "dual", "gap", "optimal_utility", "excess", "lyapunov")

# A spreadsheet takes a cell that starts with one of these for a formula, unless an apostrophe
# comes first. A name's own apostrophe is doubled, so that reading undoes exactly this.
_ESCAPED = tuple("=+-@'")


@dataclass(frozen=True)
class Series:
    """Each column is an array with a row for each name and a column for each sample.

    Sample k ends at `times_s[k]`. NaN means that nothing was measured.
    """

    kind: str
    names: tuple[str, ...]
    times_s: Floats
    columns: dict[str, Floats]

    @classmethod
    def empty(
        cls, kind: str, names: Sequence[str], columns: Sequence[str], times_s: Floats
    ) -> "Series":
        shape = (len(names), len(times_s))
        return cls(kind, tuple(names), times_s, {key: np.full(shape, np.nan) for key in columns})

    def __getitem__(self, column: str) -> Floats:
        return self.columns[column]

    @cached_property
    def rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.names)}

    def of(self, name: str) -> dict[str, Floats]:
        """One flow's or link's columns, with `time_s`."""
        if (row := self.rows.get(name)) is None:
            raise KeyError(f"no {self.kind} is called {quote(name)}. {suggest(name, self.names)}")
        return {"time_s": self.times_s} | {key: values[row] for key, values in self._saved.items()}

    @property
    def _saved(self) -> dict[str, Floats]:
        return {key: values for key, values in self.columns.items() if key not in _UNSAVED}

    def of_rows(self, rows: list[int]) -> "Series":
        columns = {key: values[rows] for key, values in self.columns.items()}
        return Series(self.kind, tuple(self.names[row] for row in rows), self.times_s, columns)

    def first(self, samples: int) -> "Series":
        columns = {key: values[:, :samples] for key, values in self.columns.items()}
        return Series(self.kind, self.names, self.times_s[:samples], columns)

    def csv_rows(self) -> Iterator[list[str]]:
        saved = self._saved
        yield ["time_s", self.kind, *saved]
        names = [csv_name(name) for name in self.names]
        digits = [".0f" if key == "dropped" else ".10g" for key in saved]
        for sample, time_s in enumerate(self.times_s.tolist()):
            cells = np.column_stack([values[:, sample] for values in saved.values()])
            measured = np.flatnonzero(~np.isnan(cells[:, 0]))
            for index, row in zip(measured.tolist(), cells[measured].tolist(), strict=True):
                pairs = zip(row, digits, strict=True)
                shown = ("" if math.isnan(value) else f"{value:{d}}" for value, d in pairs)
                yield [f"{time_s:.10g}", names[index], *shown]

    def read_csv(self, text: str) -> None:
        """Fill the arrays from the text of a file."""
        reader = csv.DictReader(io.StringIO(text, newline=""))
        saved = self._saved
        wanted = ["time_s", self.kind, *saved]
        try:
            if missing := [key for key in wanted if key not in (reader.fieldnames or ())]:
                raise ValueError(f"the column {missing[0]} is missing")
            for record in reader:
                if None in record.values():
                    raise ValueError("the row is too short")
                if not any(record.values()):
                    continue
                name = record[self.kind].removeprefix("'")
                sample = round(float(record["time_s"]) / float(self.times_s[0])) - 1
                if name not in self.rows or not 0 <= sample < len(self.times_s):
                    raise ValueError(f"summary.json has no such {self.kind} or time")
                for key, values in saved.items():
                    values[self.rows[name], sample] = _finite(record[key])
        except (ValueError, OverflowError, IndexError, csv.Error) as error:
            raise InputError(f"line {reader.line_num}: {error}.") from None


def sample_times_s(series: int, sample_s: float, duration_s: float) -> Floats:
    """When each sample ends. Refuses a run whose files would be too long."""
    samples = math.floor(duration_s / sample_s + 1e-6)
    if samples * series > MAX_ROWS:
        raise InputError(
            f"sample: the results would have {samples * series} rows, and the limit is {MAX_ROWS}. "
            "Make sample longer, or duration shorter."
        )
    return np.arange(1.0, samples + 1) * sample_s


def csv_name(name: str) -> str:
    return "'" + name if name.startswith(_ESCAPED) else name


def path_name(flow: str, lane: int) -> str:
    return f"{flow}/{lane + 1}"


def _finite(cell: str) -> float:
    if not cell:
        return math.nan
    if not math.isfinite(value := float(cell)):
        raise ValueError(f"{cell} is not a finite number")
    return value


@dataclass(frozen=True)
class Traces:
    """All the time series of a run, for its flows, links and paths."""

    flows: Series
    links: Series
    paths: Series
    """The paths of multipath flows only."""
    duality: Series
    """Total utility, the dual function and what follows from them, in the column `value`."""
    pool: Pool | None = None
    """Set while a run is recorded in which each workload has one row for all its flows."""

    @classmethod
    def empty(
        cls,
        flows: Sequence[str],
        links: Sequence[str],
        paths: Sequence[str],
        sample_s: float,
        duration_s: float,
    ) -> "Traces":
        times_s = sample_times_s(len(flows) + len(links) + len(paths), sample_s, duration_s)
        return cls(
            Series.empty("flow", flows, (*FLOW_COLUMNS, *OPTIMUM_COLUMNS, *_UNSAVED), times_s),
            Series.empty("link", links, (*LINK_COLUMNS, *CAPACITY_COLUMNS), times_s),
            Series.empty("path", paths, (*FLOW_COLUMNS, *OPTIMUM_COLUMNS, LOST_COLUMN), times_s),
            Series.empty("quantity", DUALITY_ROWS, ("value",), times_s),
        )

    @classmethod
    def of(cls, scenario: Scenario, may_pool: bool = False) -> "Traces":
        network = scenario.network
        if scenario.duration_s < network.sample_s:
            raise InputError(
                f"sample: {format_time(network.sample_s)} is longer than the whole scenario, "
                "so nothing would be measured. Make it shorter."
            )
        if scenario.workloads and not scenario.flows:
            raise InputError(
                "workloads: no flow arrives with this seed, so nothing would be measured. "
                "Raise the arrivals or the duration."
            )
        links = list(all_resources(network))
        is_pooled = may_pool and _is_crowded(scenario, len(links))
        own = scenario.listed_flows if is_pooled else scenario.flows
        split = (flow for flow in own if len(flow.paths) > 1)
        paths = [path_name(flow.name, lane) for flow in split for lane in range(len(flow.paths))]
        flows = list(rows_of(scenario, is_pooled))
        traces = cls.empty(flows, links, paths, network.sample_s, scenario.duration_s)
        return replace(traces, pool=Pool(scenario)) if is_pooled else traces

    @property
    def times_s(self) -> Floats:
        return self.flows.times_s

    def files(self) -> dict[str, Series]:
        """By name, the part of the arrays that each CSV file holds."""
        return {
            name: Series(series.kind, series.names, series.times_s, {k: series[k] for k in keys})
            for name, series, keys in (
                ("flows.csv", self.flows, FLOW_COLUMNS),
                ("links.csv", self.links, LINK_COLUMNS),
                ("optimum.csv", self.flows, OPTIMUM_COLUMNS),
                ("capacity.csv", self.links, CAPACITY_COLUMNS),
                ("paths.csv", self.paths, FLOW_COLUMNS),
                (PATH_OPTIMUM_FILE, self.paths, OPTIMUM_COLUMNS),
                (DUALITY_FILE, self.duality, ("value",)),
            )
            if series.names
        }

    def first(self, samples: int) -> "Traces":
        flows, links, paths = (each.first(samples) for each in (self.flows, self.links, self.paths))
        return Traces(flows, links, paths, self.duality.first(samples), self.pool)


def _is_crowded(scenario: Scenario, links: int) -> bool:
    """Whether the workloads' flows are too many for a row each."""
    flows = scenario.flows
    series = len(flows) + links + sum(len(flow.paths) for flow in flows if len(flow.paths) > 1)
    rows = series * math.floor(scenario.duration_s / scenario.network.sample_s + 1e-6)
    return any(flow.workload for flow in flows) and (len(flows) > limits.FLOWS or rows > MAX_ROWS)
