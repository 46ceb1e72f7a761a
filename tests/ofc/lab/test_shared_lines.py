"""Uplinks and downlinks as resources of the solver and the simulator."""

import pytest

from ofc import lab
from tests.support.documents import flow

AS_PACKETS = 500 / 542


def star(key, capacity="100M", rate="8M", **first):
    ends = ("ab", "ac") if key == "uplink" else ("ba", "ca")
    return {
        "duration": 6,
        "nodes": {"a": {key: rate}, "b": "", "c": ""},
        "links": [{"between": ["a", far], "capacity": capacity} for far in "bc"],
        "flows": [flow(ends[0], **first), flow(ends[1], weight=3)],
    }


@pytest.mark.parametrize("capacity", ["100M", "auto"])
@pytest.mark.parametrize(("key", "label"), [("uplink", "a>*"), ("downlink", "*>a")])
def test_a_line_is_shared_by_weight(key, label, capacity, tmp_path):
    result = lab.simulate(lab.parse(star(key, capacity)))
    (phase,) = result.summary.phases
    optimal = [each.optimal_bps for each in phase.flows.values()]
    assert optimal == pytest.approx([2e6 * AS_PACKETS, 6e6 * AS_PACKETS])
    assert [each.measured_bps for each in phase.flows.values()] == pytest.approx(optimal, rel=0.03)
    line = phase.links[label]
    assert line.measured_price == pytest.approx(line.optimal_price, rel=0.03)
    assert result.summary.totals.links[label].utilisation > 0.92
    result.save(tmp_path)
    assert lab.Result.load(tmp_path).link(label)["price"][-1] > 0


def test_a_line_of_unknown_rate_does_not_limit_the_optimum():
    (optimum,) = lab.solve(lab.parse(star("uplink", "1000pps", "auto")))
    assert list(optimum.rates_bps.values()) == pytest.approx([4e6, 4e6])


def test_weights_are_found_for_a_line():
    (found,) = lab.find_weights(lab.parse(star("uplink")), {"flow1": "80%", "flow2": "20%"})
    assert found.weights["flow1"] / found.weights["flow2"] == pytest.approx(4)


def test_a_line_that_is_slower_than_its_minimum_rates_is_refused_by_name():
    with pytest.raises(lab.InputError, match=r'take 9 Mbit/s of "a>\*"'):
        lab.parse(star("uplink", min_rate="9M"))
