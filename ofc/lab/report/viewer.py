"""Shows any kind of result: one of its figures, its tables in a notebook, or its files."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ofc.lab.calls.results import CallResult
from ofc.lab.comparison import Comparison
from ofc.lab.report import (
    call_figures,
    call_page,
    call_wording,
    canvas,
    classes,
    comparison,
    files,
    overlay,
    page,
    sums,
    sweep,
    wording,
    workloads,
)
from ofc.lab.report.curves import Curves
from ofc.lab.results.display import Look
from ofc.lab.results.result import Result
from ofc.lab.sweeps import Sweep
from ofcproto.errors import InputError, quote

_MAX_PHASES = 20
_ROWS_PER_PHASE = 10
_MAX_POINTS = 40


AnyResult = Result | CallResult | Comparison | Sweep


def plot(result: AnyResult, figure: str, look: Look) -> Figure:
    match result:
        case Result():
            found = files.run_figures(sums.summed(result))
        case CallResult():
            found = call_figures.of(result)
        case Comparison():
            found = comparison.figures(result)
        case Sweep():
            found = sweep.figures(curves := Curves(result)) | sweep.single_figures(curves)
    return _choose(found, figure, look)


def tables(
    result: Result | CallResult, max_rows: int, max_phases: int | None = None
) -> list[tuple[Sequence[str], list[list[list[str]]]]]:
    """A run's main tables that have rows. Each has its headers, and its rows in groups."""
    if isinstance(result, CallResult):
        summary = result.summary
        groups = [[*call_wording.class_rows(summary, p, max_rows)] for p in summary.phases]
        return [(call_wording.CLASS_HEADERS, groups)]
    phases = result.summary.phases[:max_phases]
    found = [
        (
            wording.flow_headers(result.summary),
            [[*wording.flow_rows(p, max_rows)] for p in phases],
        ),
        (classes.HEADERS, [[*classes.rows(phase)] for phase in phases]),
        *((headers, [rows]) for headers, rows in workloads.tables(result.summary)),
    ]
    return [(headers, groups) for headers, groups in found if any(groups)]


def html(result: AnyResult) -> str:
    match result:
        case Result(summary):
            texts = [wording.caption(summary), wording.verdict(summary), *wording.notices(summary)]
            if (count := len(summary.phases)) > _MAX_PHASES:
                texts.append(f"These are the first {_MAX_PHASES} of {count} phases.")
            shown = [page.table(*each) for each in tables(result, _ROWS_PER_PHASE, _MAX_PHASES)]
        case CallResult(calls):
            texts = [*call_wording.verdicts(calls), *wording.notices(calls)]
            shown = [page.table(*each) for each in tables(result, call_page.ROWS_PER_PHASE)]
        case Comparison():
            headers, rows = wording.score_table(result.scores)
            texts, shown = wording.comparison_notices(result), [page.table(headers, [rows])]
        case Sweep():
            texts = [sweep.method(result), *sweep.notices(result)]
            shown = sweep.tables(Curves(result), _MAX_POINTS)
    return "".join([*map(page.paragraph, texts), *shown])


def write(result: Result | CallResult, folder: Path, look: Look) -> None:
    """Write a run's figures and its page."""
    if isinstance(result, Result):
        files.write_report(result, folder, look)
    else:
        pictures = canvas.render_all(call_figures.of(result), look)
        files.write_page(folder, pictures, call_page.render(result, pictures))


def _choose(figures: canvas.Figures, name: str, look: Look) -> Figure:
    if name not in figures:
        raise InputError(f"there is no figure {quote(name)}. Choose one of: {', '.join(figures)}.")
    return canvas.draw(figures[name], look)


def plot_runs(runs: Sequence[Result] | Mapping[str, Result], name: str, look: Look) -> Figure:
    results = list(runs.values() if isinstance(runs, Mapping) else runs)
    if strangers := [type(each).__name__ for each in results if not isinstance(each, Result)]:
        raise InputError(
            f"an overlay is of Results, not {strangers[0]}. Get them from simulate, replay or "
            "Result.load."
        )
    labelled = {str(k): v for k, v in runs.items()} if isinstance(runs, Mapping) else None
    return _choose(overlay.of(labelled or overlay.named(results)), name, look)
