"""What the benchmarks share."""

import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from unittest.mock import patch

import numpy as np

from ofc.lab import Result, Scenario
from ofc.lab.replays import Replay

Measure = Callable[[], tuple[float, str]]
"""Returns a figure and a remark."""


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, row by row, since a row can take minutes."""
    print(f"\n{title} ({platform.machine()}, {os.cpu_count()} cores)\n")
    print("| " + " | ".join(headers) + " |\n" + "|---" * len(headers) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def compare(title: str, unit: str, cases: dict[str, Measure]) -> None:
    """Run the cases in turn, REPEATS times. The first is the baseline.

    If BESIDE names another checkout of OFC, each case with `ofc` in its name also runs with that.
    """
    turns: dict[str, Measure] = {}
    for name, measure in cases.items():
        turns[name] = measure
        if (other := os.environ.get("BESIDE")) and "`ofc" in name:
            path = f"{Path(other).resolve()}:{Path(other).resolve()}/protocol"
            turns[f"{name}, in {other}"] = patch.dict(os.environ, PYTHONPATH=path)(measure)
    repeats = int(os.environ.get("REPEATS", 3))
    rounds = [[measure() for measure in turns.values()] for _ in range(repeats)]
    results = [sorted(column) for column in zip(*rounds, strict=True)]
    medians = [column[len(column) // 2] for column in results]
    rows = (
        [name, f"{figure:.4g}", f"{column[0][0]:.4g} to {column[-1][0]:.4g}",
         f"{figure / medians[0][0]:.3g}", remark]
        for name, column, (figure, remark) in zip(turns, results, medians, strict=True)
    )  # fmt: skip
    print_table(title, ["Case", f"Median, {unit}", "Range", "Ratio", "In the median run"], rows)


def run_parts(*parts: Callable[[], None]) -> None:
    """Run those that the command line names, or else all."""
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        raise SystemExit(f"There is no {unknown.pop()}. Choose from: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def percentile(values: Iterable[float], rank: float) -> float:
    return float(np.percentile(list(values), rank, method="higher"))


def replay(
    scenario: Scenario, on: str, speed: float = 1.0, watch: Callable[[], None] = lambda: None
) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        result = Replay(scenario, on, speed).run(Path(folder), watch)
    if result.summary.status != "complete":
        raise SystemExit(result.summary.error)
    return result


def worst_error(result: Result) -> float:
    flows = (flow for phase in result.summary.phases for flow in phase.flows.values())
    return max(abs(flow.error) for flow in flows if flow.error is not None)
