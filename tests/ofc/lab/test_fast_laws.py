"""Laws and the estimate of capacity keep up with a data centre."""

import json

import pytest
import tomli_w
from click.testing import CliRunner

from ofc import lab
from ofc.cli import main
from ofc.lab import comparison
from tests.support.documents import flow, line


def network(speed, capacity=1e7, **control):
    """Two flows that overlap. At a speed of 1, the link carries 10 Mbit/s and the tick is 1 ms."""
    emulate = {"rate": 1e7 * speed, "delay": 1e-3 / speed, "queue": 0.1 / speed}
    flows = [flow("ab", size="1MB", start=start_s / speed) for start_s in (0, 0.5)]
    top = {"duration": 6 / speed, "sample": 0.1 / speed, "tick": 1e-3 / speed}
    capacity = capacity if capacity == "auto" else capacity * speed
    return line(capacity, emulate=emulate, flows=flows, control=control, **top)


def slowdowns(document):
    flows = lab.simulate(document).summary.totals.flows.values()
    return [each.completion_s and each.completion_s / each.ideal_s for each in flows]


@pytest.mark.parametrize(
    "keys",
    [{"algorithm": "reno+red"}, {"algorithm": "rcp"}, {"capacity": "auto"}, {"capacity": 4e7}],
    ids=str,
)
def test_flows_are_as_near_their_ideal_as_in_a_network_a_thousand_times_slower(keys):
    assert slowdowns(network(1000, **keys)) == pytest.approx(slowdowns(network(1, **keys)), rel=0.1)


def test_a_fast_link_is_learnt_within_milliseconds():
    document = network(1000, capacity=4e7)
    document["flows"] = [flow("ab")]
    allowed_bps = lab.simulate(document).flow("flow1")["allowed_bps"]
    assert allowed_bps[20:].mean() == pytest.approx(1e10 * 500 / 542, rel=0.1)


def test_an_interval_that_the_file_gives_is_kept_and_warned_of_if_it_is_too_long():
    def summary(**control):
        return lab.simulate(network(1000, algorithm="rcp", **control)).summary

    kept, scaled = summary(interval="20ms"), summary()
    assert "every 20 ms, but the median flow would take 0.87 ms" in kept.warnings[-1]
    assert "median flow" not in " ".join(scaled.warnings)


@pytest.mark.parametrize("own", ["auto", "rcp"])
def test_a_comparison_scales_the_same_intervals(own):
    scenario = lab.parse(network(1000, algorithm=own))
    plan = comparison.plan(scenario, ["rcp", "reno+red", "rcp:interval=20ms", "newton"], 0, False)
    intervals_s = [each.scenario.network.control.algorithm.interval_s for each in plan.entrants]
    assert intervals_s == [20e-6, 20e-6, 0.02, 0.5]


def test_the_optimum_of_reno_is_for_the_interval_that_it_is_simulated_with(tmp_path):
    document = line(
        "10G",
        "10G",
        duration="2ms",
        sample="100us",
        control={"algorithm": "reno+red"},
        flows=[flow("ab"), flow("ac")],
    )
    (simulated,) = lab.simulate(document).summary.phases
    (solved,) = lab.solve(document)
    prices = {name: each.optimal_price for name, each in simulated.flows.items()}
    assert solved.path_prices == prices
    (path := tmp_path / "fast.toml").write_text(tomli_w.dumps(document))
    printed = json.loads(CliRunner().invoke(main, ["solve", str(path), "--json"]).stdout)
    (flows,) = (phase["flows"] for phase in printed["phases"])
    assert {name: each["price"] for name, each in flows.items()} == pytest.approx(
        prices, rel=1e-6, abs=0
    )
