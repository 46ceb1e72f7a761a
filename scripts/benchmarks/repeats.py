"""Runs a benchmark's cases with several seeds, and prints each figure's worst.

The command line names cases and mahimahi traces, in any order. A trace is DOWN, or DOWN,UP; for
NAME.down, the way up is NAME.up if that exists. In the environment:

    SECONDS   the length of a measurement (30)
    REPEATS   how many runs, each with its own seed and its own offset into the traces (1)
    FIRST     the first seed (0), so that copies which run side by side can differ
    CHECKOUT  a folder with another version of OFC, to run instead of this one
"""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from measuring import print_table
from queues import SLOT_BYTES, Queue, radio, satellite

SECONDS = float(os.environ.get("SECONDS", 30))
_FIRST = int(os.environ.get("FIRST", 0))
SEEDS = range(_FIRST, _FIRST + int(os.environ.get("REPEATS", 1)))
BUFFER_S = 0.5
# Leaves time for programs to start and to stop.
_TRACE_S = SECONDS + 90
# Its multiples spread evenly over a trace, however many there are.
_GOLDEN = 0.618


class Figure(NamedTuple):
    value: float
    badness: float
    form: str


def least(value: float, form: str = "{:.0%}") -> Figure:
    return Figure(value, -value, form)


def most(value: float, form: str = "{:.1%}") -> Figure:
    return Figure(value, value, form)


def near(value: float, aim: float, form: str = "{:.0%}") -> Figure:
    return Figure(value, abs(value - aim), form)


Figures = dict[str, Figure]
Rows = Iterator[tuple[str, Callable[[int], Figures]]]
"""Each is a title, and a function of the seed."""
Line = Callable[[int], tuple[Queue, Queue]]
"""Makes the queues down and up, for a seed."""


def _traced(file: Path, seed: int) -> Queue:
    times_s = [int(word) / 1e3 for word in file.read_text().split()]
    period_s = times_s[-1]
    starts_s = [(k - seed * _GOLDEN % 1) * period_s for k in range(int(_TRACE_S / period_s) + 2)]
    slots = [start_s + each for start_s in starts_s for each in times_s if start_s + each >= 0]
    return Queue(8 * SLOT_BYTES * len(times_s) / period_s, BUFFER_S, slots)


def traced(word: str, seed: int) -> tuple[Queue, Queue]:
    down, _, up = word.partition(",")
    if not up and down.endswith(".down") and Path(down).with_suffix(".up").exists():
        up = str(Path(down).with_suffix(".up"))
    return _traced(Path(down), seed), _traced(Path(up), seed) if up else Queue(5e6, BUFFER_S)


def lte(mean_bps: float, seed: int) -> tuple[Queue, Queue]:
    down, up = (
        Queue(rate_bps, BUFFER_S, radio(rate_bps, _TRACE_S, int(rate_bps) + seed))
        for rate_bps in (mean_bps, mean_bps / 2)
    )
    return down, up


def starlink(seed: int) -> tuple[Queue, Queue]:
    return satellite(13e6, _TRACE_S, seed), satellite(3e6, _TRACE_S, seed)


def lines(**made_up: Line) -> dict[str, Line]:
    """The traces of the command line, or else those that are made up."""
    words = [word for word in sys.argv[1:] if Path(word.partition(",")[0]).is_file()]
    return {Path(word).name: partial(traced, word) for word in words} or made_up


def side_by_side(*runs: Callable[[], Any]) -> list[Any]:
    """Each runs in its own process, so that they all meet the same state of the machine."""
    context, started = multiprocessing.get_context("fork"), []
    for run in runs:
        reader, writer = context.Pipe(duplex=False)
        process = context.Process(target=lambda run=run, writer=writer: writer.send(run()))
        process.start()
        writer.close()
        started.append((process, reader))
    for process, _ in started:
        process.join()
    if any(process.exitcode for process, _ in started):
        raise SystemExit("A run has failed.")
    return [reader.recv() for _, reader in started]


def _cell(name: str, figures: list[Figure]) -> str:
    best, *_, worst = sorted(figures * 2, key=lambda figure: figure.badness)
    text = f"{name} {worst.form.format(worst.value)}"
    return f"{text} ({best.form.format(best.value)})" if len(figures) > 1 else text


def _table(rows: Iterable[tuple[str, Callable[[int], Figures]]]) -> Iterator[list[str]]:
    for title, run in rows:
        runs = [run(seed) for seed in SEEDS]
        yield [title, "; ".join(_cell(name, [each[name] for each in runs]) for name in runs[0])]


def main(title: str, *cases: Callable[[], Rows]) -> None:
    by_name = {case.__name__: case for case in cases}
    names = [word for word in sys.argv[1:] if not Path(word.partition(",")[0]).is_file()]
    if unknown := set(names) - set(by_name):
        raise SystemExit(f"{unknown.pop()} is no file, and none of: {', '.join(by_name)}.")
    if checkout := os.environ.get("CHECKOUT"):
        os.environ["PYTHONPATH"] = f"{Path(checkout).resolve()}:{Path(checkout).resolve()}/protocol"
    rows = (row for name in names or by_name for row in by_name[name]())
    header = f"Worst (best) of {len(SEEDS)} runs of {SECONDS:g} s"
    print_table(title, ["Case", header], _table(rows))
