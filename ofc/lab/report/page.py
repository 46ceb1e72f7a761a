"""`report.html`: one file, with no script and nothing to fetch."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape

from ofc.lab.report import wording
from ofc.lab.summary import PhaseSummary, Summary
from ofcd.runtime.console import number
from ofcproto.units import format_rate, format_time

_ROWS_PER_PHASE = 20
_LINK_HEADERS = ("phase", "link", ">in the file", ">real", ">learnt", ">optimal load",
                 ">measured", ">optimal price", ">measured")  # fmt: skip
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0; overflow-wrap: anywhere } h2 { margin-top: 2.5rem; font-size: 1.2rem }
img { width: 100%; height: auto } .scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: .9rem;
        font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: left; white-space: nowrap }
th { border-bottom: 1px solid #1a1a1a } tbody { border-bottom: 1px solid #ddd }
.n { text-align: right } .aside { color: #5c5c5c; font-size: .9rem }
.notice { background: #fff4e0; border-left: 4px solid #d55e00; padding: .5rem 1rem }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.5rem } dd { margin: 0 }
dt { color: #5c5c5c }
"""


def render(summary: Summary, pictures: Mapping[str, bytes]) -> str:
    def picture(name: str) -> str:
        data = base64.b64encode(pictures[name]).decode()
        return f'<img alt="Measured {name} over the optimum" src="data:image/png;base64,{data}">'

    facts = {
        "Run": wording.place(summary),
        "Control": wording.control(summary),
        "Unit of rate": format_rate(summary.unit_bps),
        "Packets": f"{summary.packet_size} bytes",
        "Sample": format_time(summary.sample_s),
        "Machine": summary.machine,
        "OFC": summary.version,
    }
    flows = (wording.flow_rows(phase, _ROWS_PER_PHASE) for phase in summary.phases)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(summary.scenario)}: OFC report</title>
<style>{STYLE}</style>
</head>
<body>
<h1>{escape(summary.scenario)}</h1>
<p>{escape(summary.description)}</p>
{"".join(f'<p class="notice">{escape(text)}</p>' for text in wording.notices(summary))}
<p>{_verdict(summary)}</p>
{"".join(map(picture, pictures))}
<h2>Flows</h2>
<p class="aside">Measured values are means over the last quarter of a phase, and rates are what the
sink received. A phase has settled once every allowed rate stays within 10% of its optimum.
A path's rate marked * belongs to one of many optimal splits.</p>
{table(wording.flow_headers(summary), flows)}
<h2>Links</h2>
<p class="aside">A price marked * is one of many that are optimal: only sums of them matter.</p>
{table(_LINK_HEADERS, map(_link_rows, summary.phases))}
<h2>Set-up</h2>
<dl>{"".join(f"<dt>{key}</dt><dd>{escape(fact)}</dd>" for key, fact in facts.items() if fact)}</dl>
</body>
</html>
"""


def _verdict(summary: Summary) -> str:
    flows = (flow for phase in summary.phases for flow in phase.flows.values())
    errors = [abs(flow.error) for flow in flows if flow.error is not None]
    if not errors:
        return "No phase ran long enough to be measured."
    return f"The largest gap between a measured rate and its optimum is <b>{max(errors):.1%}</b>."


def _link_rows(phase: PhaseSummary) -> Iterator[list[str]]:
    used = [(label, link) for label, link in phase.links.items() if link.optimal_load_bps]
    shown = used
    if len(used) > _ROWS_PER_PHASE:
        shown = sorted(used, key=lambda item: -item[1].optimal_price)[:_ROWS_PER_PHASE]
    for index, (label, link) in enumerate(shown):
        yield [
            "" if index else wording.span(phase.start_s, phase.end_s),
            label,
            *map(wording.rate, (link.configured_bps, link.capacity_bps, link.learnt_bps)),
            *map(wording.rate, (link.optimal_load_bps, link.measured_load_bps)),
            "*" * (not link.price_is_unique) + number(link.optimal_price),
            number(link.measured_price),
        ]
    if cheaper := len(used) - len(shown):
        yield ["", f"{cheaper} cheaper links", *[""] * 7]


def table(headers: Sequence[str], groups: Iterable[Iterable[Sequence[str]]]) -> str:
    classes = [' class="n"' * header.startswith(">") for header in headers]

    def row(tag: str, cells: Iterable[str]) -> str:
        pairs = zip(classes, cells, strict=True)
        return (
            f"<tr>{''.join(f'<{tag}{kind}>{escape(cell)}</{tag}>' for kind, cell in pairs)}</tr>\n"
        )

    head = row("th", (header.lstrip(">") for header in headers))
    bodies = ("".join(row("td", cells) for cells in group) for group in groups)
    body = "".join(f"<tbody>{rows}</tbody>" for rows in bodies if rows)
    return f'<div class="scroll"><table><thead>{head}</thead>{body}</table></div>'
