"""Shows any kind of result: one of its figures, its tables in a notebook, or its files."""

from collections.abc import Iterable, Mapping, Sequence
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

_MOST_PHASES = 20
_ROWS_PER_PHASE = 10
_MOST_POINTS = 40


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


def html(result: AnyResult) -> str:
    match result:
        case Result():
            return _run_html(result)
        case CallResult():
            summary = result.summary
            table = call_page.table(summary, call_wording.CLASS_HEADERS, call_wording.class_rows)
            return _html([*call_wording.verdicts(summary), *call_wording.notices(summary)], [table])
        case Comparison():
            headers, rows = wording.score_table(result.scores)
            return _html(wording.comparison_notices(result), [page.table(headers, [rows])])
        case Sweep():
            tables = sweep.tables(Curves(result), _MOST_POINTS)
            return _html([sweep.method(result), *sweep.notices(result)], tables)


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


def _run_html(result: Result) -> str:
    summary, phases = result.summary, result.summary.phases[:_MOST_PHASES]
    sentences = [wording.caption(summary), wording.verdict(summary), *wording.notices(summary)]
    if len(phases) < len(summary.phases):
        sentences.append(f"These are the first {len(phases)} of {len(summary.phases)} phases.")
    tables = [
        (wording.flow_headers(summary), [[*wording.flow_rows(p, _ROWS_PER_PHASE)] for p in phases]),
        (classes.HEADERS, [[*classes.rows(phase)] for phase in phases]),
        *((headers, [rows]) for headers, rows in workloads.tables(summary)),
    ]
    return _html(sentences, (page.table(headers, rows) for headers, rows in tables if any(rows)))


def _html(sentences: Iterable[str], tables: Iterable[str]) -> str:
    return "".join([*map(page.paragraph, sentences), *tables])
