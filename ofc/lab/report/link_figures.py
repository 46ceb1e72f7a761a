"""The figures of links: their real and learnt capacities, their loads and their queues."""

import numpy as np
from matplotlib.figure import Figure

from ofc.lab.report import canvas, figures, sums
from ofc.lab.report.canvas import COLOURS, DASHED, DOTTED, FAINT, INK, Entries
from ofc.lab.report.wording import caption
from ofc.lab.results.result import Result
from ofcproto.units import format_rate, rate_scale

_MAX_LINKS = 3
# A learnt capacity below this share of the file's is worth a figure.
_GAP = 0.9
_MAX_LOADS = 4


def limited_links(result: Result) -> list[int]:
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
    return sorted(sorted(used, key=lambda row: -fullness[row])[:_MAX_LINKS])


def capacities(result: Result) -> Figure:
    """Of the links whose real capacity is not the file's: real, learnt and used."""
    summary, links, rows = result.summary, result.traces.links, limited_links(result)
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
        figures.time_axis(axes, summary, labelled=False)
    entries = [
        (queues.plot(links.times_s, links["queue_ms"][row], color=colour)[0], links.names[row])
        for row, colour in zip(rows, COLOURS[2:], strict=False)
    ]
    queues.set(title="Queueing delay", ylabel="ms", ylim=(0, None))
    canvas.legend(queues, entries)
    figures.time_axis(queues, summary, labelled=True)
    return figure


def loads(result: Result) -> Figure:
    """The busiest links' loads over their attraction regions, and their queues."""
    summary, links = result.summary, result.traces.links
    size, _ = figures.rate_unit(summary)
    rows = [row for row, label in enumerate(links.names) if (links["optimal_price"][row] > 0).any()]
    middles_s = links.times_s - summary.sample_s / 2
    figure, panels = canvas.panels(2 if summary.shows_queue else 1, caption(summary))
    upper, queues = panels[0], panels[-1]
    lines: Entries = []
    keys = {}
    for row, colour in zip(rows[:_MAX_LOADS], figures.LINK_COLOURS, strict=False):
        label, capacities_bps = links.names[row], np.full(len(middles_s), np.nan)
        lines.append((upper.plot(middles_s, links["load_bps"][row] / size, color=colour)[0], label))
        for phase in summary.phases:
            link, span = phase.links[label], [phase.start_s, phase.end_s]
            capacities_bps[(span[0] <= middles_s) & (middles_s < span[1])] = link.capacity_bps
            level = [link.capacity_bps / size] * 2
            (keys["capacity"],) = upper.plot(span, level, color=INK, lw=1, linestyle=DASHED)
            if link.attraction_bps:
                low, high = (edge / size for edge in link.attraction_bps)
                band = upper.fill_between(span, low, high, color=colour, alpha=0.18, lw=0)
                keys["attraction region"] = band  # type: ignore[assignment]
        if summary.shows_queue:
            packets = links["queue_ms"][row] / 1e3 * capacities_bps / (8 * summary.packet_size)
            queues.plot(links.times_s, packets, color=colour)
    some = f" ({_MAX_LOADS} of {len(rows)} full links)" if len(rows) > _MAX_LOADS else ""
    upper.set_title(f"Loads{some}")
    figures.rate_axis(upper, summary)
    canvas.legend(upper, [*lines, *((handle, text) for text, handle in keys.items())])
    if summary.shows_queue:
        queues.set(title="Backlogs", ylabel="packets")
        if target := summary.parameters.get("backlog_target"):
            line = queues.axhline(float(target), color=INK, linewidth=1, linestyle=DASHED)
            canvas.legend(queues, [(line, "target")])
    for axes in panels:
        figures.time_axis(axes, summary, labelled=axes is queues)
    return figure
