"""Events that take a link down and up, or change its delay or loss, in the simulator."""

import numpy as np
import pytest

from ofc import lab
from tests.support.documents import flow, line

OUTAGE = [{"at": 5, "link": "b>a", "state": "down"}, {"at": 10, "link": "a>b", "state": "up"}]


def measured(summary):
    return [phase.flows["flow1"].measured_bps for phase in summary.phases]


@pytest.mark.parametrize("emulate", [{}, {"rate": "2500pps"}])
def test_nothing_crosses_a_link_that_is_down_and_the_flow_returns(emulate):
    document = line("2500pps", emulate=emulate, duration=20, flows=[flow("ab")], events=OUTAGE)
    summary = lab.simulate(lab.parse(document)).summary
    assert [p.flows["flow1"].optimal_bps for p in summary.phases] == pytest.approx([10e6, 0, 10e6])
    assert measured(summary) == pytest.approx([10e6, 0, 10e6], rel=0.05)
    assert summary.phases[1].links["a>b"].utilisation is None
    assert summary.totals.links["a>b"].utilisation > 0.85
    assert not summary.warnings


def test_a_flow_with_two_paths_keeps_the_other():
    document = line("2500pps", duration=20, flows=[flow("ab", paths=2)], events=OUTAGE)
    document["links"].append({"between": ["a", "b"], "name": "lte", "capacity": "1000pps"})
    summary = lab.simulate(lab.parse(document)).summary
    assert measured(summary) == pytest.approx([14e6, 4e6, 14e6], rel=0.04)
    paths = summary.phases[1].flows["flow1"].paths
    assert [path.optimal_bps for path in paths] == pytest.approx([0, 4e6])


def test_a_link_that_comes_up_has_the_loss_that_was_set_while_it_was_down():
    events = [*OUTAGE, {"at": 7, "link": "a>b", "loss": "20%"}]
    document = line("10M", duration=20, flows=[flow("ab", max_rate="1M")], events=events)
    summary = lab.simulate(lab.parse(document)).summary
    assert measured(summary) == pytest.approx([1e6, 0, 0, 0.8e6], rel=0.01)


def test_a_longer_delay_leaves_a_gap_and_a_shorter_one_makes_it_up():
    events = [{"at": 2, "link": "a>b", "delay": "100ms"}, {"at": 4, "link": "a>b", "delay": 0}]
    control = {"algorithm": "gradient", "step": 0.01}
    flows = [flow("ab", max_rate="1M")]
    document = line("10M", duration=6, control=control, flows=flows, events=events)
    received = lab.simulate(lab.parse(document)).flow("flow1")["received_bps"][2:]
    assert received == pytest.approx(1e6 * np.array([1, 1, 0.8, 1, 1, 1, 1.2, 1, 1, 1]), rel=0.002)
