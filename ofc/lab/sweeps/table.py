"""A sweep's results: a row for each run, and means with confidence intervals for each point."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ofc.lab.jobs.workers import Failure
from ofc.lab.results.display import Displayed
from ofc.lab.results.folder import write_csv
from ofc.lab.results.measures import MEASURES, Estimate
from ofc.lab.results.traces import csv_name
from ofc.lab.scenarios.physical import NOTABLE_OVERLOAD, OVERLOAD_ADVICE
from ofc.lab.sweeps.grid import Grid, show
from ofc.lab.sweeps.runs import OUTCOMES, Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The measures that an unfinished flow makes too small start with these.
_TIMES = ("completion_", "slowdown_")

Row = dict[str, Any]
Outcomes = Mapping[tuple[int, int], Run | Failure]
"""By the index of a run's point, and its seed."""


@dataclass(frozen=True)
class Sweep(Displayed):
    """The table of `sweep.csv`. `pandas.DataFrame(sweep.rows)` makes a frame of it."""

    scenario: str
    varied: dict[str, list[Any]]
    """Each varied key's values."""
    seeds: list[int]
    columns: list[str]
    rows: list[Row] = field(repr=False)
    """A dict for each run, with every column. A value that the run does not have is None."""
    earlier_runs: int = field(default=0, repr=False)
    """How many of the runs an earlier release made, before the sweep was resumed."""

    @classmethod
    def of(cls, grid: Grid, outcomes: Outcomes) -> Self:
        rows: list[Row] = []
        found: dict[str, None] = {}
        earlier_runs = 0
        for index, point in enumerate(grid.points):
            for seed in grid.seeds:
                if isinstance(outcome := outcomes.get((index, seed)), Failure):
                    message = " ".join(outcome.message.split())
                    rows.append(point.values | {"seed": seed, "status": "failed", "error": message})
                elif outcome is not None:
                    rows.append(point.values | {"seed": seed, "status": "complete"} | outcome)
                    found |= dict.fromkeys(outcome)
                    if "outcome" not in outcome:
                        earlier_runs += 1
                        has_settled = outcome.get("worst_settle_s") is not None
                        rows[-1]["outcome"] = "settled" if has_settled else None
        varied = {axis.name: axis.values for axis in grid.axes}
        measures = [*(key for key in MEASURES if key in found), *(k for k in found if "." in k)]
        columns = [*varied, "seed", "status", *measures, "error"]
        if "worst_settle_s" in found:  # calls have no outcome
            columns.append("outcome")
        rows = [{column: row.get(column) for column in columns} for row in rows]
        return cls(grid.document.name, varied, list(grid.seeds), columns, rows, earlier_runs)

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.rows if row["status"] == "failed"]

    @property
    def errors(self) -> Counter[str]:
        """How many runs failed with each message."""
        return Counter(row["error"] for row in self.failures)

    @property
    def earlier_note(self) -> str | None:
        if not self.earlier_runs:
            return None
        return (
            f"{self.earlier_runs} of the runs were made by an earlier release, whose results can "
            "differ and lack the newer columns. To run them again, delete runs.jsonl."
        )

    @property
    def unfinished_note(self) -> str | None:
        counts = {
            point: sum(run.get("unfinished_flows") or 0 for run in runs)
            for point, runs in self.by_point().items()
        }
        if not (total := sum(counts.values())):
            return None
        worst = max(counts, key=counts.__getitem__)
        place = f", {counts[worst]:.0f} of them at {self._describe(worst)}" if worst else ""
        return (
            f"{total:.0f} flows with a size were unfinished{place}. Each counts with the time for "
            "which it had run, so those completion times are lower bounds. Raise duration."
        )

    @property
    def overload_note(self) -> str | None:
        shares = {
            point: max(run.get("overload") or 0 for run in runs)
            for point, runs in self.by_point().items()
        }
        if max(shares.values(), default=0) <= NOTABLE_OVERLOAD:
            return None
        worst = max(shares, key=shares.__getitem__)
        place = f", most of all at {self._describe(worst)}" if worst else ""
        return (
            f"Flows completed sooner than their links could have carried them{place}, since "
            + OVERLOAD_ADVICE
        )

    @property
    def completion_notes(self) -> list[str]:
        """Why the completion times are too short, if they are."""
        return [note for note in (self.unfinished_note, self.overload_note) if note]

    def caveat(self, keys: Iterable[str]) -> str:
        """For the caption of a figure that shows these measures."""
        unfinished = sum(row.get("unfinished_flows") or 0 for row in self.rows)
        if not (unfinished and any(key.startswith(_TIMES) for key in keys)):
            return ""
        return f" {unfinished:.0f} unfinished flows make some completion times lower bounds."

    def _describe(self, point: tuple[str, ...]) -> str:
        return ", ".join(f"{key}={x}" for key, x in zip(self.varied, point, strict=True))

    def plot(
        self, figure: str = "sweep", *, width: str | float | None = None, titles: bool = True
    ) -> "Figure":
        """`figure` is "sweep", "heatmap", or the column of one measure."""
        return self._plot(figure, width, titles)

    def by_point(self) -> dict[tuple[str, ...], list[Row]]:
        """The rows of each point, whose values are given as they would be typed."""
        points: dict[tuple[str, ...], list[Row]] = {}
        for row in self.rows:
            points.setdefault(tuple(show(row[key]) for key in self.varied), []).append(row)
        return points

    def write_csv(self, path: Path) -> None:
        cells = ([self._cell(*item) for item in row.items()] for row in self.rows)
        write_csv(path, [map(csv_name, self.columns), *cells])

    def _cell(self, column: str, value: Any) -> str:
        if column in self.varied or isinstance(value, str | int):
            return csv_name(value) if isinstance(value, str) else show(value)
        return "" if value is None else f"{value:.10g}"


def estimate(rows: list[Row], column: str) -> Estimate | None:
    """Over the complete runs."""
    return Estimate.of([row[column] for row in rows if row["status"] == "complete"])


def summary_table(sweep: Sweep, keys: list[str], maximum: int) -> tuple[list[str], list[list[str]]]:
    """Headers, and a row of means for each of the first `maximum` points. `keys` are of MEASURES.

    The settling times come with the runs' outcomes, which explain a missing one.
    """
    has_outcomes = "worst_settle_s" in keys and "outcome" in sweep.columns
    measures = {key: MEASURES[key] for key in keys if key in sweep.columns}
    titles = (f">{each.label}" for each in measures.values())
    headers = [*sweep.varied, ">Runs", *(["Outcome"] if has_outcomes else []), *titles]
    points = sweep.by_point()
    rows = []
    for point, runs in islice(points.items(), maximum):
        failed = sum(run["status"] == "failed" for run in runs)
        count = f"{len(runs) - failed}, {failed} failed" if failed else str(len(runs))
        means = [_mean_text(runs, key) for key in measures]
        rows.append([*point, count, *([outcome_text(runs)] if has_outcomes else []), *means])
    if len(points) > maximum:
        rows.append([f"{len(points) - maximum} more points", *[""] * (len(headers) - 1)])
    return headers, rows


def outcome_text(runs: list[Row]) -> str:
    """Such as "settled", or "1 diverged, 4 settled"."""
    counts = Counter(run.get("outcome") for run in runs)
    found = [(counts[each], each) for each in reversed(OUTCOMES) if counts[each]]
    words = (each if count == len(runs) else f"{count} {each}" for count, each in found)
    return ", ".join(words) or "-"


def _mean_text(runs: list[Row], key: str) -> str:
    if not (found := estimate(runs, key)):
        return "-"
    scale = MEASURES[key].scale
    margin = "" if found.margin is None else f" ± {float(f'{found.margin * scale:.2g}'):g}"
    text = f"{float(f'{found.mean * scale:.4g}'):g}{margin}"
    is_lower_bound = key.startswith(_TIMES) and any(run.get("unfinished_flows") for run in runs)
    return f"≥ {text}" if is_lower_bound else text
