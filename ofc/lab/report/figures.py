"""The figures of receive rates and link prices, with the optimum drawn over them."""

import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ofc.lab.optimum.problem import Floats
from ofc.lab.report import canvas, sums
from ofc.lab.report.canvas import COLOURS, DASHED, DOTTED, FAINT, INK, Dashes, Entries
from ofc.lab.report.wording import caption
from ofc.lab.results.measures import used_links
from ofc.lab.results.result import Result
from ofc.lab.results.summary import SETTLED_WITHIN, SIGNALS, Summary
from ofcproto.units import format_time, rate_scale

# Values that differ by more than this factor go on a logarithmic axis.
_WIDE = 50
# Links have other colours, so that they are not mistaken for flows.
LINK_COLOURS = ("#5D3A9B", "#E69F00", "#56B4E9", "#CC79A7", *COLOURS[:3], FAINT)


def rates(result: Result) -> Figure:
    """Many flows are drawn as their spread. A workload has no optimum, so it then gets a panel."""
    summary, parts = result.summary, [result]
    if len(result.traces.flows.names) > len(COLOURS):
        parts = [part for part in sums.apart(result, len(COLOURS)) if part.traces.flows.names]
    is_crowded = len(parts[0].traces.flows.names) > len(COLOURS)
    figure, panels = canvas.panels(len(parts) + int(is_crowded), caption(summary), not is_crowded)
    for axes, part in zip(panels, parts, strict=False):
        if len(part.traces.flows.names) > len(COLOURS):
            _spread(axes, part, "received_bps", "optimal_bps", "Receive rates")
        else:
            _by_flow(axes, part, "received_bps", "optimal_bps", rate_unit(summary)[0])
            axes.set_title("Receive rates")
            rate_axis(axes, summary)
        time_axis(axes, summary, labelled=is_crowded or part is parts[-1])
    if is_crowded:
        _rates_against_optimum(panels[-1], summary)
    return figure


def prices(result: Result) -> Figure:
    summary = result.summary
    if not summary.has_prices:
        return _counts(result)
    figure, (links, paths) = canvas.panels(2, caption(summary))
    _link_prices(links, result)
    if len(result.traces.flows.names) <= len(COLOURS):
        _by_flow(paths, result, "price", "optimal_price", 1.0)
        paths.set(title="Path prices, as the sources hear them", ylabel="price")
    else:
        _spread(paths, result, "price", "optimal_price", "Path prices")
    time_axis(links, summary, labelled=False)
    time_axis(paths, summary, labelled=True)
    return figure


def _counts(result: Result) -> Figure:
    """Under a law that has no prices, what each source hears in their place."""
    summary, flows = result.summary, result.traces.flows
    figure, (axes,) = canvas.panels(1, caption(summary))
    entries: Entries = [
        (axes.plot(_middles_s(result), flows["price"][row], color=colour)[0], name)
        for row, (name, colour) in enumerate(zip(flows.names, COLOURS, strict=False))
    ]
    some = f" (the first {len(entries)} flows)" if len(entries) < len(flows.names) else ""
    title, quantity = SIGNALS[summary.signal]
    axes.set(title=f"{title}{some}", ylabel=quantity, ylim=(0, None))
    canvas.legend(axes, entries)
    time_axis(axes, summary, labelled=True)
    return figure


def time_axis(axes: Axes, summary: Summary, labelled: bool) -> None:
    axes.set(xlim=(0, summary.duration_s), xlabel="time (s)" if labelled else "")
    starts = [phase.start_s for phase in summary.phases[1:]]
    if len(starts) <= 30:
        for start_s in starts:
            axes.axvline(start_s, color="#d5d5d5", linewidth=0.8, zorder=0.5)
    ticks = [0, *starts, summary.duration_s]
    max_ticks = 6 if canvas.is_narrow() else 12
    if len(starts) >= 2 and np.diff(ticks).min() >= summary.duration_s / max_ticks:
        axes.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])


def rate_unit(summary: Summary) -> tuple[float, str]:
    """A multiple of bit/s, as in the tables."""
    highest_bps = max((f.optimal_bps for p in summary.phases for f in p.flows.values()), default=0)
    # A workload's flows are in no phase.
    capacities_bps = (summary.phases[0].links[label].capacity_bps for label in used_links(summary))
    return rate_scale(highest_bps or min(capacities_bps, default=1e6))


def rate_axis(axes: Axes, summary: Summary) -> None:
    """Label values that are in `rate_unit`. A scenario that counts packets gets a second axis."""
    size, unit = rate_unit(summary)
    axes.set_ylabel(unit)
    if not summary.unit_in_packets:
        return
    # Low and Lapsley plot packets per sample, and Kar and others per millisecond.
    span_s = min(summary.sample_s, 1.0) if summary.sample_s >= 0.5 else 1.0
    span_s = 1e-3 if summary.unit_bps == 8000 * summary.packet_size else span_s
    factor = size * span_s / (8 * summary.packet_size)
    scales = (lambda rate: np.multiply(rate, factor), lambda packets: np.divide(packets, factor))
    second = axes.secondary_yaxis("right", functions=scales)
    second.set_ylabel(f"packets per {format_time(span_s).removeprefix('1 ')}")
    if axes.get_yscale() == "log":
        second.set_ylim(*np.multiply(axes.get_ylim(), factor))
        canvas.label_log_axis(second.yaxis)


def _middles_s(result: Result) -> Floats:
    """Flows report means over a sample, which belong at its middle."""
    return result.traces.times_s - result.summary.sample_s / 2


def _by_flow(axes: Axes, result: Result, column: str, optimal: str, size: float) -> None:
    flows, phases = result.traces.flows, result.summary.phases
    entries: Entries = []
    levels = set()
    for row, name in enumerate(flows.names):
        # Later lines are thinner, so that flows with equal values all stay visible.
        width = 2.6 - 1.5 * row / max(len(flows.names) - 1, 1) if len(flows.names) > 1 else 1.5
        values = flows[column][row] / size
        (line,) = axes.plot(_middles_s(result), values, color=COLOURS[row], linewidth=width)
        tcp = result.summary.tcp.get(name)
        entries.append((line, f"{name} (TCP, {tcp})" if tcp else name))
        levels |= {
            (phase.start_s, phase.end_s, float(f"{getattr(phase.flows[name], optimal) / size:.6g}"))
            for phase in phases
            if name in phase.flows and phase.outcome != "varying"
        }
        draw_varying(axes, result, flows[optimal][row] / size)
    _draw_levels(axes, sorted(levels), DASHED)
    # A workload's sum has no optimum, so its own values size the axis.
    has_optimum = np.isfinite(flows[optimal]).any(axis=1)
    typical = _typical(result, flows[optimal] / size)
    typical += _typical(result, flows[column][~has_optimum] / size)
    _value_axis(axes, [level for _, _, level in levels] + typical)
    canvas.legend(
        axes, [*entries, (canvas.key_line(DASHED), "optimum")] if has_optimum.any() else entries
    )


def draw_varying(axes: Axes, result: Result, optimal: Floats) -> list[Line2D]:
    """The optimum of each sample, in the phases where a trace or a workload makes it vary."""
    middles_s = _middles_s(result)
    lines = []
    for phase in result.summary.phases:
        if phase.outcome == "varying":
            inside = (phase.start_s <= middles_s) & (middles_s < phase.end_s)
            lines += axes.plot(
                middles_s[inside], optimal[inside], color=INK, lw=0.7, ls=DASHED, zorder=3
            )
    return lines


def _typical(result: Result, optimal: Floats) -> list[float]:
    """Levels that size an axis for a varying optimum, whose price in an outage is off any scale."""
    varying = any(phase.outcome == "varying" for phase in result.summary.phases)
    positive = optimal[optimal > 0]
    return [float(np.percentile(positive, 80))] if varying and positive.size else []


def _draw_levels(axes: Axes, levels: Sequence[tuple[float, float, float]], dashes: Dashes) -> None:
    if levels:
        starts, ends, values = zip(*levels, strict=True)
        axes.hlines(values, starts, ends, INK, dashes, linewidth=1, zorder=3, clip_on=False)


def _value_axis(axes: Axes, levels: Sequence[float]) -> None:
    positive = [level for level in levels if level > 0]
    if positive and max(positive) > _WIDE * min(positive):
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(min(positive) / 3, max(positive) * 3)
        canvas.label_log_axis(axes.yaxis)
        return
    top = axes.get_ylim()[1]
    # One spike must not flatten the rest.
    top = min(top, 4 * max(positive)) if positive else top
    axes.set_ylim(-0.02 * top, top)


def _link_prices(axes: Axes, result: Result) -> None:
    links, phases = result.traces.links, result.summary.phases
    rows = [links.rows[label] for label in used_links(result.summary)]
    means = np.nan_to_num(links["price"]).sum(axis=1)
    shown = sorted(sorted(rows, key=lambda row: -means[row])[: len(COLOURS)])
    entries: Entries = []
    unique: set[tuple[float, float, float]] = set()
    shared: set[tuple[float, float, float]] = set()
    for place, (row, colour) in enumerate(zip(shown, LINK_COLOURS, strict=False)):
        label = links.names[row]
        width = 2.6 - 1.3 * place / max(len(shown) - 1, 1)
        (line,) = axes.plot(links.times_s, links["price"][row], color=colour, linewidth=width)
        entries.append((line, label))
        draw_varying(axes, result, links["optimal_price"][row])
        for phase in (phase for phase in phases if phase.outcome != "varying"):
            link = phase.links[label]
            level = (phase.start_s, phase.end_s, float(f"{link.optimal_price:.6g}"))
            (unique if link.price_is_unique else shared).add(level)
    _draw_levels(axes, sorted(unique), DASHED)
    _draw_levels(axes, sorted(shared), DOTTED)
    entries.append((canvas.key_line(DASHED), "optimum"))
    if shared:
        entries.append((canvas.key_line(DOTTED), "optimal, but only\ntheir sum is fixed"))
    varying = _typical(result, links["optimal_price"][shown])
    _value_axis(axes, [level for _, _, level in unique | shared] + varying)
    canvas.legend(axes, entries)
    some = f" (the {len(shown)} highest of {len(rows)})" if len(rows) > len(shown) else ""
    axes.set(title=f"Link prices{some}", ylabel="price")


def optimal_series(result: Result, optimal: str) -> Floats:
    """Each flow's optimal rate or price at each sample; NaN where that is zero or it is idle."""
    wanted = result.traces.flows[optimal]
    return np.where(wanted > 0, wanted, np.nan)


def _spread(axes: Axes, result: Result, column: str, optimal: str, title: str) -> None:
    """Many flows at once: how their values, each over its own optimum, are spread."""
    flows, middles_s = result.traces.flows, _middles_s(result)
    wanted = optimal_series(result, optimal)
    entries: Entries = []
    if middles_s.size:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all may be NaN
            ratios = np.nanpercentile(flows[column] / wanted, [0, 10, 50, 90, 100], axis=0)
        for low, high, alpha, label in ((0, 4, 0.18, "all flows"), (1, 3, 0.4, "middle 80%")):
            band = axes.fill_between(
                middles_s, ratios[low], ratios[high], color=COLOURS[0], alpha=alpha, linewidth=0
            )
            entries.append((band, label))
        entries.append((axes.plot(middles_s, ratios[2], color=COLOURS[0])[0], "median"))
    axes.axhline(1, color=INK, linewidth=1, linestyle=DASHED)
    for edge in (1 - SETTLED_WITHIN, 1 + SETTLED_WITHIN):
        limit = axes.axhline(edge, color=FAINT, linewidth=0.8, linestyle=DOTTED)
    canvas.legend(
        axes, [*entries, (canvas.key_line(DASHED), "optimum"), (limit, f"±{SETTLED_WITHIN:.0%}")]
    )
    axes.set(title=f"{title} of {len(flows.names)} flows", ylabel="measured / optimal", ylim=(0, 2))


def _rates_against_optimum(axes: Axes, summary: Summary) -> None:
    flows = [flow for phase in summary.phases for flow in phase.flows.values()]
    points = [(flow.optimal_bps, flow.error) for flow in flows if flow.error is not None]
    size, unit = rate_scale(max((flow.optimal_bps for flow in flows), default=1e6))
    if points:
        optimal, errors = np.array(points).T
        axes.scatter(optimal / size, 100 * errors, s=12, color=COLOURS[0], alpha=0.5, linewidths=0)
        limit = max(6.0, 110 * np.abs(errors).max())
        axes.set_ylim(-limit, limit)
        if optimal.max() > 10 * optimal.min():
            axes.set_xscale("log")
            canvas.label_log_axis(axes.xaxis)
    axes.axhline(0, color=INK, linewidth=1, linestyle=DASHED)
    axes.set(
        title="Settled rates: a point for each flow and phase",
        xlabel=f"optimal rate ({unit})",
        ylabel="error (%)",
    )
