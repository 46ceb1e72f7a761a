"""The page of a run of flows."""

from collections.abc import Iterator, Mapping

from ofc.lab.report import (
    classes,
    explorer,
    network,
    page,
    run_charts,
    sums,
    wording,
    workloads,
)
from ofc.lab.report.canvas import COLOURS, Picture
from ofc.lab.results.measures import used_links
from ofc.lab.results.result import Result
from ofc.lab.results.summary import PhaseSummary, Summary
from ofcd.runtime.console import number
from ofcproto.units import format_rate, format_time

_ROWS_PER_PHASE = 20
_MAX_PHASES = 40
_RATE_HEADERS = (">in the file", ">real", ">learnt", ">optimal load", ">measured")
_LINK_HEADERS = ("phase", "link", *_RATE_HEADERS, ">optimal price", ">measured")
_MAX_ROWS = 1000


def render(result: Result, pictures: Mapping[str, Picture]) -> str:
    summary = result.summary
    parts = _parts(result, pictures)
    return page.document(summary.scenario, summary.description, wording.notices(summary), parts)


def _parts(result: Result, pictures: Mapping[str, Picture]) -> Iterator[str]:
    summary, traces = result.summary, result.traces
    phases = _longest(sums.whole_phases(result))
    yield page.paragraph(wording.verdict(summary))
    listed, _ = sums.apart(result, len(COLOURS))
    if len(listed.traces.flows.names) > len(COLOURS) and traces.times_s.size:
        yield explorer.section(run_charts.spread(listed))
    yield explorer.section(run_charts.flows("Flows", traces.flows, summary))
    yield explorer.section(run_charts.paths(result))
    yield from classes.section(result, phases)
    yield explorer.section(workloads.group(summary))
    if summary.totals and summary.totals.workloads:
        yield explorer.section(workloads.distribution_group(summary))
    yield from (page.table(headers, [rows]) for headers, rows in workloads.tables(summary))
    yield network.section(summary, phases)
    yield explorer.section(run_charts.links(result))
    yield from _totals(summary)
    if any(phase.flows for phase in phases):
        yield from _flow_table(summary, phases)
    yield page.heading("Links in each phase")
    yield page.aside(
        "A price marked * is one of many that are optimal: only their sums matter."
        + wording.whole_phase_note(summary)
    )
    yield page.table(_LINK_HEADERS, map(_link_rows, phases))
    yield page.figures(pictures)
    yield page.facts(
        {
            "Run": wording.place(summary),
            "Control": wording.control(summary),
            "Kernel TCP": ", ".join(sorted(set(summary.tcp.values()))),
            "Unit of the laws and prices": _unit(summary),
            "Packets": f"{summary.packet_size} bytes",
            "Sample": format_time(summary.sample_s),
            "Machine": summary.machine,
            "OFC": summary.version,
        }
    )


def _flow_table(summary: Summary, phases: list[PhaseSummary]) -> Iterator[str]:
    yield page.heading("Flows in each phase")
    if len(phases) < len(summary.phases):
        yield page.aside(f"These are the {len(phases)} longest of {len(summary.phases)} phases.")
    yield page.aside(
        "Measured values are means over the last quarter of a phase, and rates are what the sink "
        "received. A phase has settled once every allowed rate stays within 10% of its optimum. "
        "Where the optimum varies within a phase, both prices are medians. A path's rate marked * "
        "belongs to one of many optimal splits."
    )
    if any(flow.receivers for phase in phases for flow in phase.flows.values()):
        yield page.aside(
            "A flow with several receivers is measured at the one that got least, of those that "
            "are not cut off. Its price is that of its whole tree, with each link counted once."
        )
    flows = (wording.flow_rows(phase, _ROWS_PER_PHASE) for phase in phases)
    yield page.table(wording.flow_headers(summary), flows)


def _longest(phases: list[PhaseSummary]) -> list[PhaseSummary]:
    longest = sorted(phases, key=lambda phase: phase.start_s - phase.end_s)[:_MAX_PHASES]
    return sorted(longest, key=lambda phase: phase.start_s)


def _unit(summary: Summary) -> str:
    rate = format_rate(summary.unit_bps)
    if not summary.unit_in_packets:
        return rate
    return f"{rate}, which is {summary.unit_bps / (8 * summary.packet_size):g} pps"


def _link_rows(phase: PhaseSummary) -> Iterator[list[str]]:
    used = [(label, link) for label, link in phase.links.items() if link.optimal_load_bps]
    shown = used
    if len(used) > _ROWS_PER_PHASE:
        shown = sorted(used, key=lambda item: -item[1].optimal_price)[:_ROWS_PER_PHASE]
    rows = (
        [
            label,
            *map(wording.rate, (link.configured_bps, link.capacity_bps, link.learnt_bps)),
            *map(wording.rate, (link.optimal_load_bps, link.measured_load_bps)),
            wording.starred(number(link.optimal_price), link.price_is_unique),
            number(link.measured_price),
        ]
        for label, link in shown
    )
    return wording.in_phase(phase, rows, len(used) - len(shown), "cheaper links")


def _totals(summary: Summary) -> Iterator[str]:
    if not (totals := summary.totals):
        return
    yield page.heading("Totals")
    yield (
        "<p>Jain's index of the flows' rates over their optima is "
        f"<b>{wording.fairness(totals.jain)}</b>.</p>"
    )
    if totals.stated_jain:
        yield (
            f"<p>Those optima are for the utility that the law implies. For the flows' own "
            f"utilities, the index is <b>{wording.fairness(totals.stated_jain)}</b>.</p>"
        )
    listed = {name: flow for name, flow in totals.flows.items() if not flow.workload}
    columns = 4 if any(flow.size_bytes for flow in listed.values()) else 3
    yield from _first_rows(
        ["flow", ">delivered", ">loss", ">completed in"][:columns],
        [
            [
                f"{name} (TCP, {summary.tcp[name]})" if name in summary.tcp else name,
                wording.rate(flow.delivered_bps),
                wording.share(flow.loss),
                wording.seconds(flow.completion_s),
            ][:columns]
            for name, flow in listed.items()
        ],
    )
    yield from _first_rows(
        ["link", ">utilisation", ">loss", ">queue, median", ">queue, 95th pct."],
        [
            [
                label,
                *map(wording.share, (link.utilisation, link.loss)),
                *map(wording.milliseconds, (link.queue_p50_ms, link.queue_p95_ms)),
            ]
            for label in used_links(summary)
            if (link := totals.links.get(label))
        ],
    )
    yield page.aside(
        "Totals cover the whole run. Utilisation is what arrived over what the link could have "
        "carried, and percentiles are over packets."
    )


def _first_rows(headers: list[str], rows: list[list[str]]) -> Iterator[str]:
    if rows:
        yield page.table(headers, [rows[:_MAX_ROWS]])
    if len(rows) > _MAX_ROWS:
        yield page.aside(f"These are the first {_MAX_ROWS} of {len(rows)}. summary.json has all.")
