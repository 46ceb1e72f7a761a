"""The figure and the page that compare algorithms."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofc.lab.comparison import Comparison, Score
from ofc.lab.optimum.problem import Floats
from ofc.lab.report import canvas, explorer, page, wording, workloads
from ofc.lab.report.canvas import COLOURS, DOTTED, FAINT
from ofc.lab.report.explorer import Chart, Layer
from ofc.lab.report.figures import optimal_series, time_axis
from ofc.lab.results.result import Result
from ofc.lab.results.summary import SETTLED_WITHIN
from ofcproto.units import rate_scale

# More scores than this in one table would not fit the page.
_MAX_COLUMNS = 7
_GOALS = {
    "settling": "the law settled soonest, and of equals the one with the least mean error",
    "completion": "the fewest flows were unfinished, and then their mean time was least",
}


def figures(comparison: Comparison) -> canvas.Figures:
    scores, results = comparison.scores, comparison.results
    found: canvas.Figures = {"compare": lambda: _draw(scores, results)}
    if any(workloads.completions(result.summary).size for result in results):
        runs = {s.algorithm: result.summary for s, result in zip(scores, results, strict=True)}
        caption = f"{results[0].summary.scenario}, {wording.place(results[0].summary)}."
        found["completions"] = lambda: workloads.draw_together(runs, caption)
    return found


def _draw(scores: Sequence[Score], results: Sequence[Result]) -> Figure:
    rows, errors_in = (2, 5.2) if canvas.is_narrow() else (1, 3.9)
    bars_in = rows * (1 + 0.3 * len(scores))
    figure = canvas.sheet(errors_in + bars_in)
    grid = figure.add_gridspec(2, 1, height_ratios=[errors_in, bars_in])
    upper, lower = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _errors_over_time(upper.subplots(), scores, results)
    measures = (
        ("Worst settling", [score.worst_settle_s for score in scores]),
        ("Worst error", [score.error for score in scores]),
        ("Utilisation", [score.utilisation for score in scores]),
        ("Queue, 95th pct.", [score.queue_ms for score in scores]),
    )
    texts = np.array([wording.score_row(score)[2:6] for score in scores]).T
    panels = lower.subplots(rows, len(measures) // rows, sharey=True).ravel()
    for axes, (title, values), labels in zip(panels, measures, texts, strict=True):
        endless = 1.2 * max(value or 0.0 for value in values) or 1.0
        widths = [
            endless if label == "never" else value or 0.0
            for value, label in zip(values, labels, strict=True)
        ]
        bars = axes.barh(
            range(len(scores)), widths, color=list(COLOURS[: len(scores)]), height=0.65
        )
        for bar, label in zip(bars, labels, strict=True):
            bar.set_alpha(0.3 if label == "never" else 1.0)
        axes.bar_label(bars, list(labels), padding=3, fontsize="small")
        # A label and not a title, since the bars mean nothing without it.
        axes.set_xlabel(title, loc="left")
        axes.xaxis.set_label_position("top")
        axes.set(xlim=(0, 1.7 * max(widths) or 1), xticks=[])
        axes.grid(False)
        axes.spines["bottom"].set_visible(False)
        axes.tick_params(length=0)
    panels[0].set_yticks(range(len(scores)), [canvas.label(score.algorithm) for score in scores])
    panels[0].invert_yaxis()
    return figure


def _errors_over_time(axes: Axes, scores: Sequence[Score], results: Sequence[Result]) -> None:
    entries: canvas.Entries = []
    for score, result, colour in zip(scores, results, COLOURS, strict=False):
        worst = _worst_percent(result)
        middles_s = result.traces.times_s - result.summary.sample_s / 2
        entries.append((axes.plot(middles_s, worst, color=colour)[0], score.algorithm))
    limit = axes.axhline(100 * SETTLED_WITHIN, color=FAINT, linewidth=1, linestyle=DOTTED)
    canvas.legend(axes, [*entries, (limit, "settled")])
    summary = results[0].summary
    axes.set(yscale="log", ylim=(0.08, 1200), ylabel="error (%)")
    axes.set_title(f"{summary.scenario}, simulated: the flow furthest from its optimum")
    axes.yaxis.set_major_formatter("{x:g}")
    time_axis(axes, summary, labelled=True)


def _worst_percent(result: Result) -> Floats:
    """In each sample, the error of the flow that is furthest from its optimum."""
    errors = np.abs(result.traces.flows["allowed_bps"] / optimal_series(result, "optimal_bps") - 1)
    return np.asarray(100 * np.fmax.reduce(errors, axis=0).clip(1e-3, 10))


def render(comparison: Comparison, pictures: dict[str, canvas.Picture]) -> str:
    scores, results = comparison.scores, comparison.results
    summary = results[0].summary
    headers, rows = wording.score_table(scores)
    controls = {
        s.algorithm: wording.control(r.summary) for s, r in zip(scores, results, strict=True)
    }
    return page.document(
        f"{summary.scenario}: algorithms compared",
        summary.description,
        wording.comparison_notices(comparison),
        [
            *_tables(headers, rows),
            page.aside(
                f"{_seeds(scores[0])}"
                "The table's error is of rates averaged over the last quarter of each phase. The "
                "chart's is of the allowed rates in each sample, so it can be larger. A step that "
                f"was searched for is the one with which {_GOALS[comparison.tune]}. Jain's index "
                "is of the rates over the optimum for the flows' utilities. Nothing settles "
                "while a trace or a workload moves the optimum. Utilisation and queue cover the "
                "links that the optimum fills."
            ),
            explorer.section(_group(comparison)),
            page.figures(pictures),
            page.facts({"Run": wording.place(summary), **controls, "OFC": summary.version}),
        ],
    )


def _seeds(score: Score) -> str:
    if score.seeds == 1:
        return ""
    return f"The table has the means over {score.seeds} seeds, and the charts show the first. "


def _tables(headers: list[str], rows: list[list[str]]) -> Iterator[str]:
    """As many as it takes to show every column. Each starts with the algorithms."""
    count = math.ceil((len(headers) - 1) / _MAX_COLUMNS)
    for part in np.array_split(np.arange(1, len(headers)), count):
        columns = [0, *part.tolist()]
        yield page.table(
            [headers[k] for k in columns], [[[row[k] for k in columns] for row in rows]]
        )


def _group(comparison: Comparison) -> explorer.Group:
    results = comparison.results
    errors = np.array([_worst_percent(result) for result in results])
    totals_bps = np.array([np.nansum(r.traces.flows["received_bps"], axis=0) for r in results])
    queues_ms = np.array([np.fmax.reduce(r.traces.links["queue_ms"], axis=0) for r in results])
    size, unit = rate_scale(totals_bps.max(initial=0))
    return explorer.Group(
        "Algorithms",
        [score.algorithm for score in comparison.scores],
        results[0].traces.times_s,
        [
            Chart("The flow furthest from its optimum", "error (%)", [Layer(errors)], is_log=True),
            Chart("Received, all flows", unit, [Layer(totals_bps / size)]),
            Chart("The longest queue", "ms", [Layer(queues_ms)]),
        ],
    )
