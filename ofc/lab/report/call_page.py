"""The page of a run of calls."""

from collections.abc import Mapping, Sequence

import numpy as np

from ofc.lab.calls.results import CallResult
from ofc.lab.calls.summary import CallSummary
from ofc.lab.report import call_figures as figures
from ofc.lab.report import call_wording as wording
from ofc.lab.report import explorer, page
from ofc.lab.report.canvas import Picture
from ofc.lab.report.explorer import Chart, Layer
from ofc.lab.report.wording import notices
from ofc.lab.results.traces import Series
from ofcproto.model.network import describe_parameters

ROWS_PER_PHASE = 20


def table(summary: CallSummary, headers: Sequence[str], rows_of: wording.RowsOf) -> str:
    return page.table(headers, (rows_of(summary, p, ROWS_PER_PHASE) for p in summary.phases))


def render(result: CallResult, pictures: Mapping[str, Picture]) -> str:
    summary, (classes, routes, links) = result.summary, result.traces
    names = figures.route_names(summary)
    percentages = {"probability": 100 * routes["probability"]}
    routes = Series(routes.kind, tuple(names[x] for x in routes.names), routes.times_s, percentages)

    parts = [
        *map(page.paragraph, wording.verdicts(summary)),
        _charts("Classes", classes, "revenue_per_s", "Revenue", "each second"),
        page.aside(
            "Measured values are means over the last quarter of a phase, and revenue is for each "
            "second. A call is refused by the probabilities that prices set, or blocked by a full "
            "link."
        ),
        table(summary, wording.CLASS_HEADERS, wording.class_rows),
        _charts("Routing", routes, "probability", "Routes", "probability (%)"),
        page.aside("Several routings, or sets of prices, may reach the bound. One is shown."),
        table(summary, wording.ROUTE_HEADERS, wording.route_rows),
        _charts("Links", links, "price", "Link prices", figures.price_unit(summary)),
        table(summary, wording.LINK_HEADERS, wording.link_rows),
        page.figures(pictures),
        page.facts(
            {
                "Run": f"simulated with seed {summary.seed}",
                "Learning": ", ".join(describe_parameters(summary.admission)),
                "OFC": summary.version,
            }
        ),
    ]
    return page.document(summary.scenario, summary.description, notices(summary), parts)


def _charts(heading: str, series: Series, column: str, title: str, unit: str) -> str:
    charts = [Chart(title, unit, [Layer(series[column])])]
    ranks = np.nansum(series[column], axis=1)
    return explorer.section(explorer.Group(heading, series.names, series.times_s, charts, ranks))
