"""The figure of links whose real capacity is not the file's: real, learnt and used, and queues."""

import numpy as np
from matplotlib.figure import Figure

from ofc.lab.report import canvas, sums
from ofc.lab.report.canvas import COLOURS, DOTTED, FAINT, INK, Entries
from ofc.lab.report.figures import time_axis
from ofc.lab.report.wording import caption
from ofc.lab.results.result import Result
from ofcproto.units import format_rate, rate_scale

_MOST_LINKS = 3
# A learnt capacity below this share of the file's is worth a figure.
_GAP = 0.9


def rows_to_show(result: Result) -> list[int]:
    """The fullest of the links that carry flows, and are limited by more than their capacity."""
    links, phases = result.traces.links, sums.whole_phases(result)
    # A capacity of "auto" is NaN.
    configured = np.nan_to_num(links["capacity_bps"], nan=np.inf)
    limited = (links["emulated_bps"] < configured) | (links["learnt_bps"] < _GAP * configured)
    fullness = {
        row: max(
            p.links[label].optimal_load_bps / (p.links[label].capacity_bps or 1) for p in phases
        )
        for row, label in enumerate(links.names)
        if limited[row].any()
    }
    used = [row for row, share in fullness.items() if share]
    return sorted(sorted(used, key=lambda row: -fullness[row])[:_MOST_LINKS])


def draw(result: Result) -> Figure:
    summary, links, rows = result.summary, result.traces.links, rows_to_show(result)
    middles_s = links.times_s - summary.sample_s / 2
    figure, (*panels, queues) = canvas.panels(len(rows) + 1, caption(summary))
    for axes, row in zip(panels, rows, strict=True):
        real, configured = links["emulated_bps"][row], links["capacity_bps"][row]
        # A link that is only taken down has no real rate until then.
        top_bps = 1.3 * np.nanmax(np.where(np.isfinite(real), real, configured)) or 1.0
        size, unit = rate_scale(top_bps)
        entries: Entries = []
        for column, name, style in (
            ("emulated_bps", "real", {"color": INK, "lw": 0.9, "drawstyle": "steps-mid"}),
            ("learnt_bps", "learnt", {"color": COLOURS[1]}),
            ("load_bps", "offered load", {"color": COLOURS[0], "lw": 1.0}),
            ("capacity_bps", "in the file", {"color": FAINT, "ls": DOTTED}),
        ):
            if ((values := links[column][row]) <= top_bps).any():
                (line,) = axes.plot(links.times_s if name == "learnt" else middles_s, values / size)
                line.set(**style)
                entries.append((line, name))
        known = np.isfinite(configured[0])
        written = f"{format_rate(configured[0])} of packets" if known else '"auto"'
        title = f"Capacity of {canvas.label(links.names[row])}; by the file, {written}"
        axes.set(title=title, ylabel=unit, ylim=(0, top_bps / size))
        canvas.legend(axes, entries)
        time_axis(axes, summary, labelled=False)
    entries = [
        (queues.plot(links.times_s, links["queue_ms"][row], color=colour)[0], links.names[row])
        for row, colour in zip(rows, COLOURS[2:], strict=False)
    ]
    queues.set(title="Queueing delay", ylabel="ms", ylim=(0, None))
    canvas.legend(queues, entries)
    time_axis(queues, summary, labelled=True)
    return figure
