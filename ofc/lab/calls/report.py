"""The pictures and the page of a run of calls."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

from ofc.lab.calls import figures, wording
from ofc.lab.calls.results import CallResult
from ofc.lab.calls.summary import CallSummary
from ofc.lab.report import page
from ofc.lab.results import replacing
from ofcproto.model.network import describe_parameters

_ROWS_PER_PHASE = 20


def write_report(result: CallResult, folder: Path) -> None:
    """Write `revenue.png`, `routing.png` and `report.html`."""
    pictures = {"revenue": figures.revenue(result), "routing": figures.routing(result)}
    for name, picture in pictures.items():
        with replacing(folder / f"{name}.png") as draft:
            draft.write_bytes(picture)
    with replacing(folder / "report.html") as draft:
        draft.write_text(_render(result.summary, pictures), encoding="utf-8")


def _render(summary: CallSummary, pictures: Mapping[str, bytes]) -> str:
    def picture(name: str) -> str:
        data = base64.b64encode(pictures[name]).decode()
        return f'<img alt="Learnt {name} beside the bound" src="data:image/png;base64,{data}">'

    def table(headers: Sequence[str], rows_of: wording.RowsOf) -> str:
        return page.table(headers, (rows_of(summary, p, _ROWS_PER_PHASE) for p in summary.phases))

    learning = ", ".join(describe_parameters(summary.admission))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(summary.scenario)}: OFC report on calls</title>
<style>{page.STYLE}</style>
</head>
<body>
<h1>{escape(summary.scenario)}</h1>
<p>{escape(summary.description)}</p>
{"".join(f'<p class="notice">{escape(text)}</p>' for text in wording.notices(summary))}
<p>{"<br>".join(wording.verdicts(summary))}</p>
{picture("revenue")}
<h2>Classes</h2>
<p class="aside">Measured values are means over the last quarter of a phase, and revenue is for each
second. A call is refused by the probabilities that prices set, or blocked by a full link.</p>
{table(wording.CLASS_HEADERS, wording.class_rows)}
<h2>Routing</h2>
{picture("routing")}
<p class="aside">Several routings, or sets of prices, may reach the bound. One of them is shown.</p>
{table(wording.ROUTE_HEADERS, wording.route_rows)}
<h2>Links</h2>
{table(wording.LINK_HEADERS, wording.link_rows)}
<h2>Set-up</h2>
<dl><dt>Run</dt><dd>simulated with seed {summary.seed}</dd>
<dt>Learning</dt><dd>{escape(learning)}</dd><dt>OFC</dt><dd>{escape(summary.version)}</dd></dl>
</body>
</html>
"""
