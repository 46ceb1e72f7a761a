import itertools

import numpy as np
import pytest

from ofc import lab
from ofc.lab.report import canvas, splits
from tests.support.documents import flow, line


@pytest.mark.parametrize("limits", [(2.4, 2.6), (1.1, 9), (0.13, 2.6), (11, 990), (2, 9e5)])
def test_a_logarithmic_axis_has_a_scale_that_can_be_read(limits):
    with canvas.style():
        _, (axes,) = canvas.panels(1, "")
        axes.set(xscale="log", xlim=limits)
        canvas.label_log_axis(axes.xaxis)
        labels = [float(label.get_text()) for label in axes.get_xticklabels()]
    assert 2 <= sum(limits[0] <= label <= limits[1] for label in labels) <= 8


def test_under_a_workload_a_path_is_drawn_with_the_optimum_of_each_sample():
    workload = flow("ab", load="40%", size="200kB")
    document = line("5M", "5M", duration=4, flows=[flow("ac", paths=2)], workloads=[workload])
    document["links"].append({"between": ["a", "c"], "capacity": "2M"})
    result = lab.simulate(lab.parse(document))
    drawn = splits.draw(result).axes[0].lines[-1].get_ydata()
    assert drawn == pytest.approx(result.traces.paths["optimal_bps"][-1] / 1e6)
    assert len(set(drawn)) > 2


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_link_that_only_a_finished_workload_used_is_not_called_idle():
    workload = flow("ac", load="40%", size="100kB", stop=1)
    (axes,) = (
        lab.simulate(line("100M", "10M", duration=4, workloads=[workload])).plot("network").axes
    )
    counts = [len(lines.get_paths()) for lines in axes.collections]
    assert dict(zip(legend(axes), counts, strict=False)) == {
        "idle": 2,
        "has room": 1,
        "bottleneck": 1,
    }


@pytest.mark.parametrize(("workloads", "listed"), [(1, 0), (12, 0), (12, 2), (2, 9)])
def test_the_rates_of_workloads_are_drawn_to_the_end(workloads, listed):
    light = [flow("ab", name=f"w{n}", arrivals=0.3, size="20kB") for n in range(workloads)]
    flows = [flow("ab", max_rate="100k")] * listed
    result = lab.simulate(line("10M", duration=2, workloads=light, flows=flows))
    axes = result.plot().axes[min(listed, 1)]
    curves = [curve.get_ydata() for curve in axes.lines if curve.get_color() in canvas.COLOURS]
    drawn = sum(curves)
    rates_bps = np.nansum(result.traces.flows["received_bps"][listed:], axis=0)
    assert drawn * {"kbit/s": 1e3, "Mbit/s": 1e6}[axes.get_ylabel()] == pytest.approx(rates_bps)
    assert axes.get_ylim()[1] >= np.max(curves) > 0


@pytest.mark.parametrize(("leaves", "spines", "hosts"), [(4, 4, 2), (4, 2, 3), (3, 3, 1)])
def test_prices_do_not_cover_each_other_where_links_cross(leaves, spines, hosts):
    ends = [[f"leaf{a}", f"spine{b}"] for a in range(leaves) for b in range(spines)]
    ends += [[f"h{a}{b}", f"leaf{a}"] for a in range(leaves) for b in range(hosts)]
    document = {
        "duration": 0.5,
        "control": {"algorithm": "gradient", "step": 0.01},
        "nodes": dict.fromkeys(itertools.chain(*ends), ""),
        "links": [{"between": each, "capacity": "3M"} for each in ends],
        "flows": [{"from": a, "to": b} for each in ends[:8] for a, b in (each, each[::-1])],
    }
    figure = lab.simulate(document, lock_step=True).plot("network")
    figure.draw_without_rendering()
    prices = [text for text in figure.axes[0].texts if text.get_bbox_patch() and text.get_visible()]
    boxes = [text.get_window_extent() for text in prices]
    assert len(boxes) >= 11
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
