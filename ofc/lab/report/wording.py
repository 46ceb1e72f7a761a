"""The words and tables that the terminal, the figures and the page share."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from ofc.lab.calls.summary import CallSummary
from ofc.lab.comparison import Comparison, Score
from ofc.lab.results.summary import SIGNALS, PhaseSummary, Summary
from ofcd.runtime.console import number
from ofcproto.model.network import describe_parameters
from ofcproto.units import format_rate, format_time

_PLACES = {
    "simulator": "simulated",
    "loopback": "real daemons on loopback",
    "netns": "real daemons in network namespaces",
    "lan": "real daemons on real hosts",
}
Rows = Iterator[list[str]]


def place(summary: Summary) -> str:
    speed = f", at {summary.speed:g} times speed" if summary.speed != 1 else ""
    seed = "" if summary.seed is None else f" with seed {summary.seed}"
    seed += f" and timers of {format_time(summary.tick_s)}" if summary.tick_s else ""
    mode = " in lock-step" if summary.lock_step else ""
    return _PLACES.get(summary.on, summary.on) + mode + speed + seed


def control(summary: Summary) -> str:
    return ", ".join([summary.algorithm, *describe_parameters(summary.parameters)])


def caption(summary: Summary) -> str:
    trouble = "" if summary.kept_up else " The machine could not keep up."
    return f"{summary.scenario}: {summary.algorithm}, {place(summary)}.{trouble}"


def flow_headers(summary: Summary) -> list[str]:
    rates = [">optimal rate", ">measured", ">error"]
    heard = "measured" if summary.has_prices else SIGNALS[summary.signal][1]
    return ["phase", "flow", *rates, ">optimal price", f">{heard}", ">settled in"]


def notices(summary: Summary | CallSummary) -> list[str]:
    """The run's warnings, after a note if it did not finish."""
    if summary.status == "complete":
        return summary.warnings
    progress = f"{summary.completed_s:g} s of {summary.duration_s:g} s"
    cause = f": {summary.error}" if isinstance(summary, Summary) and summary.error else "."
    verb = "was interrupted" if summary.status == "interrupted" else summary.status
    return [f"The run {verb} after {progress}{cause}", *summary.warnings]


def comparison_notices(comparison: Comparison) -> list[str]:
    """Those of the first seed, which is named if the table has the means of several."""
    notices = []
    for score, result in zip(comparison.scores, comparison.results, strict=True):
        seed = f" with seed {result.summary.seed}" if score.seeds > 1 else ""
        notices += [f"{score.algorithm}{seed}: {text}" for text in result.summary.warnings]
    return notices


class Span(Protocol):
    """A phase of any kind."""

    @property
    def start_s(self) -> float: ...

    @property
    def end_s(self) -> float: ...


def span(phase: Span) -> str:
    return f"{phase.start_s:g}-{phase.end_s:g} s"


def in_phase(phase: Span, rows: Iterable[list[str]], left_out: int = 0, what: str = "") -> Rows:
    """Put the phase before the first of its rows, and end with how many were left out."""
    row: list[str] = []
    for index, row in enumerate(rows):
        yield ["" if index else span(phase), *row]
    if left_out > 0:
        yield ["", f"{left_out} {what}", *[""] * (len(row) - 1)]


def starred(text: str, is_unique: bool) -> str:
    """A star marks a value that is only one of many optimal ones."""
    return text if is_unique else f"*{text}"


def route(nodes: Sequence[str]) -> str:
    return " > ".join(nodes)


def whole_phase_note(summary: Summary) -> str:
    if not (summary.totals and summary.totals.workloads):
        return ""
    return (
        " While a workload runs, a link's load is its mean over the whole phase, and its price is "
        "the median of the samples in which it was a bottleneck."
    )


def verdict(summary: Summary) -> str:
    """The headline of a run."""
    gaps = [
        (abs(flow.error), name, span(phase))
        for phase in summary.phases
        for name, flow in phase.flows.items()
        if flow.error is not None
    ]
    sentences = []
    if gaps:
        gap, name, when = max(gaps)
        sentences.append(
            "With each flow's rate averaged over the last quarter of each phase, the largest gap "
            f"from the optimum is {gap:.1%} ({name}, {when}). Single samples can be further off, "
            "above all after a change."
        )
    if workloads := list(summary.totals.workloads.values()) if summary.totals else []:
        completed, count = sum(w.completed for w in workloads), sum(w.flows for w in workloads)
        sentences.append(f"Of the {count} flows from workloads, {completed} completed.")
    return " ".join(sentences) or "No flow was active for long enough to measure its rate."


def rate(value_bps: float | None) -> str:
    return "-" if value_bps is None else format_rate(value_bps)


def percent(error: float | None) -> str:
    return "-" if error is None else f"{round(error, 3) + 0.0:+.1%}"


def share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def seconds(value_s: float | None) -> str:
    return "-" if value_s is None else f"{value_s:.4g} s"


def milliseconds(value_ms: float | None) -> str:
    if value_ms is None:
        return "-"
    return f"{number(round(value_ms, 1 if value_ms >= 1 else 3))} ms"


def fairness(jain: float | None) -> str:
    return "-" if jain is None else f"{jain:.3f}"


def class_held_by(price: float, capped_by: str) -> str:
    return f"{capped_by}'s max_rate" if capped_by else "its share" if price else "-"


def settled(phase: PhaseSummary) -> str:
    if phase.settle_s is not None:
        return seconds(phase.settle_s)
    return {"unsettled": "never", "diverged": "diverged"}.get(phase.outcome, "-")


def score_row(score: Score) -> list[str]:
    times = (score.median_settle_s, score.worst_settle_s)
    missing = "never" if score.steady_phases else "-"
    return [
        score.algorithm,
        *(missing if time_s is None else seconds(time_s) for time_s in times),
        share(score.error),
        share(score.utilisation),
        milliseconds(score.queue_ms),
        share(score.loss),
        fairness(score.jain),
        _steps(score),
    ]


def _steps(score: Score) -> str:
    values = " ".join(f"{key}={value:g}" for key, value in score.steps.items())
    if not values:
        return "needs none"
    return values + (f", best of {score.steps_tried}" if score.steps_tried else ", not searched")


def score_table(scores: Sequence[Score]) -> tuple[list[str], list[list[str]]]:
    """The headers and rows. Some columns appear only where they have something to say."""
    headers = ["algorithm", ">median settling", ">worst settling", ">worst error", ">utilisation"]
    headers += [">queue, 95th pct.", ">loss", ">Jain's index", "step"]
    rows = [score_row(score) for score in scores]
    if any(score.completion_mean_s is not None or score.unfinished_flows for score in scores):
        headers[-1:-1] = [">mean completion", ">99th pct.", ">unfinished"]
        for row, score in zip(rows, scores, strict=True):
            row[-1:-1] = _completion_cells(score)
    if any(score.optimum == "own" for score in scores):
        headers.insert(4, "of the optimum for")
        for row, score in zip(rows, scores, strict=True):
            row.insert(4, "its own utility" if score.optimum == "own" else "the flows' utilities")
    return headers, rows


def _completion_cells(score: Score) -> list[str]:
    mean, tail = (
        at_least(seconds(time_s), score.unfinished_flows)
        for time_s in (score.completion_mean_s, score.completion_p99_s)
    )
    if margin_s := score.margins.get("completion_mean_s"):
        mean += f" ± {margin_s:.2g}"
    return [mean, tail, str(score.unfinished_flows)]


def at_least(figure: str, unfinished_flows: int) -> str:
    """Unfinished flows make a completion time a lower bound."""
    return f"≥ {figure}" if unfinished_flows and figure != "-" else figure


def flow_rows(phase: PhaseSummary, maximum: int) -> Iterator[list[str]]:
    """A phase's flows; if they are more than `maximum`, those furthest from their optimum."""
    flows = list(phase.flows.items())
    if len(flows) > maximum:
        flows = sorted(flows, key=lambda item: -abs(item[1].error or 0))[:maximum]
    rows: list[list[str]] = []
    for name, flow in flows:
        rates = map(rate, (flow.optimal_bps, flow.measured_bps))
        prices = map(number, (flow.optimal_price, flow.measured_price))
        rows.append([name, *rates, percent(flow.error), *prices, "" if rows else settled(phase)])
        if flow.receivers:
            nodes = (f"{k}{'' if is_up else ' (cut off)'}" for k, is_up in flow.receivers.items())
            rows.append([f"· to {', '.join(nodes)}", *[""] * 6])
        for path in flow.paths:
            optimal = starred(rate(path.optimal_bps), flow.split_is_unique)
            prices = map(number, (path.optimal_price, path.measured_price))
            rows.append(
                [f"· {route(path.nodes)}", optimal, rate(path.measured_bps), "", *prices, ""]
            )
    return in_phase(phase, rows, len(phase.flows) - maximum, "closer flows")
