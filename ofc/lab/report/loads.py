"""Loads and queues, for the experiments that are about them."""

import numpy as np
from matplotlib.figure import Figure

from ofc.lab.report import canvas, figures
from ofc.lab.report.canvas import DASHED, INK, Entries
from ofc.lab.report.wording import caption
from ofc.lab.results.result import Result

_MOST_LINKS = 4


def draw(result: Result) -> Figure:
    """The busiest links' loads over their attraction regions, and their queues."""
    summary, links = result.summary, result.traces.links
    size, _ = figures.rate_unit(summary)
    rows = [row for row, label in enumerate(links.names) if (links["optimal_price"][row] > 0).any()]
    middles_s = links.times_s - summary.sample_s / 2
    figure, panels = canvas.panels(2 if summary.shows_queue else 1, caption(summary))
    loads, queues = panels[0], panels[-1]
    lines: Entries = []
    keys = {}
    for row, colour in zip(rows[:_MOST_LINKS], figures.LINK_COLOURS, strict=False):
        label, capacities_bps = links.names[row], np.full(len(middles_s), np.nan)
        lines.append((loads.plot(middles_s, links["load_bps"][row] / size, color=colour)[0], label))
        for phase in summary.phases:
            link, span = phase.links[label], [phase.start_s, phase.end_s]
            capacities_bps[(span[0] <= middles_s) & (middles_s < span[1])] = link.capacity_bps
            level = [link.capacity_bps / size] * 2
            (keys["capacity"],) = loads.plot(span, level, color=INK, lw=1, linestyle=DASHED)
            if link.attraction_bps:
                low, high = (edge / size for edge in link.attraction_bps)
                band = loads.fill_between(span, low, high, color=colour, alpha=0.18, lw=0)
                keys["attraction region"] = band  # type: ignore[assignment]
        if summary.shows_queue:
            packets = links["queue_ms"][row] / 1e3 * capacities_bps / (8 * summary.packet_size)
            queues.plot(links.times_s, packets, color=colour)
    some = f" ({_MOST_LINKS} of {len(rows)} full links)" if len(rows) > _MOST_LINKS else ""
    loads.set_title(f"Loads{some}")
    figures.rate_axis(loads, summary)
    canvas.legend(loads, [*lines, *((handle, text) for text, handle in keys.items())])
    if summary.shows_queue:
        queues.set(title="Backlogs", ylabel="packets")
        if target := summary.parameters.get("backlog_target"):
            line = queues.axhline(float(target), color=INK, linewidth=1, linestyle=DASHED)
            canvas.legend(queues, [(line, "target")])
    for axes in panels:
        figures.time_axis(axes, summary, labelled=axes is queues)
    return figure
