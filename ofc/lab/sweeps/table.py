"""A sweep's results: a row for each run, and means with confidence intervals for each point."""

import csv
import math
import statistics
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, Self

from ofc.lab.measures import MEASURES, Values
from ofc.lab.results import replacing
from ofc.lab.sweeps.grid import Grid, show
from ofc.lab.traces import csv_name
from ofc.lab.workers import Failure

Row = dict[str, Any]
Outcomes = Mapping[tuple[int, int], Values | Failure]
"""By the index of a run's point, and its seed."""


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds, and half the width of its 95% confidence interval if there are several."""

    mean: float
    margin: float | None


@dataclass(frozen=True)
class Sweep:
    """The table of `sweep.csv`. `pandas.DataFrame(sweep.rows)` makes a frame of it."""

    scenario: str
    varied: dict[str, list[Any]]
    """Each varied key's values."""
    seeds: list[int]
    columns: list[str]
    rows: list[Row] = field(repr=False)
    """A dict for each run, with every column. A value that the run does not have is None."""

    @classmethod
    def of(cls, grid: Grid, outcomes: Outcomes) -> Self:
        rows: list[Row] = []
        found: dict[str, None] = {}
        for index, point in enumerate(grid.points):
            for seed in grid.seeds:
                if isinstance(outcome := outcomes.get((index, seed)), Failure):
                    message = " ".join(outcome.message.split())
                    rows.append(point.values | {"seed": seed, "status": "failed", "error": message})
                elif outcome is not None:
                    rows.append(point.values | {"seed": seed, "status": "complete"} | outcome)
                    found |= dict.fromkeys(outcome)
        varied = {axis.name: axis.values for axis in grid.axes}
        measures = [*(key for key in MEASURES if key in found), *(k for k in found if "." in k)]
        columns = [*varied, "seed", "status", *measures, "error"]
        rows = [{column: row.get(column) for column in columns} for row in rows]
        return cls(grid.document.name, varied, list(grid.seeds), columns, rows)

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.rows if row["status"] == "failed"]

    @property
    def errors(self) -> Counter[str]:
        """How many runs failed with each message."""
        return Counter(row["error"] for row in self.failures)

    def by_point(self) -> dict[tuple[str, ...], list[Row]]:
        """The rows of each point, whose values are given as they would be typed."""
        points: dict[tuple[str, ...], list[Row]] = {}
        for row in self.rows:
            points.setdefault(tuple(show(row[key]) for key in self.varied), []).append(row)
        return points

    def write_csv(self, path: Path) -> None:
        with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(csv_name, self.columns))
            writer.writerows([self._cell(*item) for item in row.items()] for row in self.rows)

    def _cell(self, column: str, value: Any) -> str:
        if column in self.varied or isinstance(value, str | int):
            return csv_name(value) if isinstance(value, str) else show(value)
        return "" if value is None else f"{value:.10g}"


def estimate(rows: list[Row], column: str) -> Estimate | None:
    """Student's interval over the complete runs.

    None if one of them has no value: the mean of only the runs that settled would flatter a law.
    """
    from scipy.special import stdtrit

    values = [row[column] for row in rows if row["status"] == "complete"]
    if not values or None in values:
        return None
    if (count := len(values)) == 1:
        return Estimate(values[0], None)
    margin = float(stdtrit(count - 1, 0.975)) * statistics.stdev(values) / math.sqrt(count)
    return Estimate(statistics.fmean(values), margin)


def summary_table(sweep: Sweep, keys: list[str], most: int) -> tuple[list[str], list[list[str]]]:
    """Headers, and a row of means for each of the first `most` points. `keys` are of MEASURES."""
    measures = {key: MEASURES[key] for key in keys if key in sweep.columns}
    titles = (f">{m.title} ({m.unit})" if m.unit else f">{m.title}" for m in measures.values())
    headers = [*sweep.varied, ">Runs", *titles]
    points = sweep.by_point()
    rows = []
    for point, runs in islice(points.items(), most):
        failed = sum(run["status"] == "failed" for run in runs)
        count = f"{len(runs) - failed}, {failed} failed" if failed else str(len(runs))
        means = (_mean_text(estimate(runs, key), each.scale) for key, each in measures.items())
        rows.append([*point, count, *means])
    if len(points) > most:
        rows.append([f"{len(points) - most} more points", *[""] * (len(headers) - 1)])
    return headers, rows


def _mean_text(found: Estimate | None, scale: float) -> str:
    if not found:
        return "-"
    margin = "" if found.margin is None else f" ± {float(f'{found.margin * scale:.2g}'):g}"
    return f"{float(f'{found.mean * scale:.4g}'):g}{margin}"
