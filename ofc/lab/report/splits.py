"""How the flows with several paths are split."""

from matplotlib.figure import Figure

from ofc.lab.report import canvas, figures
from ofc.lab.report.canvas import COLOURS, DASHED, DOTTED, INK, Entries
from ofc.lab.report.wording import caption, route
from ofc.lab.results.result import Result
from ofc.lab.results.traces import path_name

_MAX_FLOWS = 4


def draw(result: Result) -> Figure:
    """A panel for each flow, with its paths' receive rates over their optima."""
    summary, paths = result.summary, result.traces.paths
    size, _ = figures.rate_unit(summary)
    flows = {name: f for phase in summary.phases for name, f in phase.flows.items() if f.paths}
    middles_s = paths.times_s - summary.sample_s / 2
    figure, panels = canvas.panels(min(len(flows), _MAX_FLOWS), caption(summary))
    for axes, (name, flow) in zip(panels, flows.items(), strict=False):
        entries: Entries = []
        keys = {}
        for lane, (path, colour) in enumerate(zip(flow.paths, COLOURS, strict=False)):
            series = paths.of(path_name(name, lane))
            rates = series["received_bps"] / size
            entries.append((axes.plot(middles_s, rates, color=colour)[0], route(path.nodes)))
            for line in figures.draw_varying(axes, result, series["optimal_bps"] / size):
                keys["optimum"] = line
            for phase in summary.phases:
                if (each := phase.flows.get(name)) and phase.outcome != "varying":
                    span, level = [phase.start_s, phase.end_s], each.paths[lane].optimal_bps
                    key = "optimum" if each.split_is_unique else "one of many optima"
                    dashes = DASHED if each.split_is_unique else DOTTED
                    (keys[key],) = axes.plot(span, [level / size] * 2, c=INK, lw=1, ls=dashes)
        top = axes.get_ylim()[1]
        axes.set(title=f"Paths of {canvas.label(name)}", ylim=(-0.03 * top, top))
        figures.rate_axis(axes, summary)
        canvas.legend(axes, [*entries, *((line, key) for key, line in keys.items())])
        figures.time_axis(axes, summary, labelled=axes is panels[-1])
    if len(flows) > _MAX_FLOWS:
        figure.suptitle(f"The first {_MAX_FLOWS} of {len(flows)} flows with several paths")
    return figure
