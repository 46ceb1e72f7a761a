"""The tables of a run's `totals`."""

from collections.abc import Iterator

from ofc.lab.report import page, wording
from ofc.lab.results.measures import used_links
from ofc.lab.results.summary import Summary

_MOST_ROWS = 1000


def section(summary: Summary) -> Iterator[str]:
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
    yield from _table(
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
    yield from _table(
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


def _table(headers: list[str], rows: list[list[str]]) -> Iterator[str]:
    if rows:
        yield page.table(headers, [rows[:_MOST_ROWS]])
    if len(rows) > _MOST_ROWS:
        yield page.aside(f"These are the first {_MOST_ROWS} of {len(rows)}. summary.json has all.")
