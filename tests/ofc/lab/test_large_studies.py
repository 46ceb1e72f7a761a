"""Generated topologies, and studies with many flows."""

import random
import tomllib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ofc import lab
from ofc.lab.optimum import ideal, instants, play_ideal
from ofc.lab.report.workloads import distribution
from ofc.lab.simulation import cost
from ofc.lab.sweeps import summary_table
from ofcproto import limits
from tests.support.documents import flow, line
from tests.support.processes import invoke


def generate(*arguments):
    return tomllib.loads(invoke("ofc", "generate", *arguments).stdout)


def small_tree(duration="30ms"):
    return generate("fat-tree", "--load", "30%", "--size", "500kB", "--duration", duration)


def test_a_fat_tree_has_k_links_at_every_switch_and_uses_every_core():
    document = generate("fat-tree", "--k", "8", "--capacity", "1gbit")
    degrees = Counter(name for link in document["links"] for name in link["between"])
    assert [name for name in document["nodes"] if degrees[name] == 1] == [
        f"h{number}" for number in range(1, 129)
    ]
    assert Counter(degrees.values()) == {1: 128, 8: 80}
    workloads = [{"from": "h*", "to": "h*", "load": "30%", "size": "1MB"}]
    scenario = lab.parse(document | {"duration": "50ms", "workloads": workloads})
    assert scenario.workloads[0].arrivals_per_s == pytest.approx(0.3 * 128e9 / 8e6 * 500 / 542)
    cores = {each.path[2].head for each in scenario.flows if len(each.path) == 6}
    assert cores == {f"core{number}" for number in range(1, 17)}


@pytest.mark.parametrize(
    ("shape", "hosts", "hops"),
    [("leaf-spine", 16, {2, 4}), ("dumbbell", 8, {3}), ("parking-lot", 8, {3, 5})],
)
def test_the_other_topologies_come_with_their_usual_traffic(shape, hosts, hops):
    scenario = lab.parse(generate(shape, "--load", "50%", "--duration", "0.2s"))
    assert sum(name.startswith("h") for name in scenario.network.nodes) == hosts
    assert {len(each.path) for each in scenario.flows} == hops


@pytest.mark.parametrize(("k", "message"), [("7", "even number"), ("4000", "over the limit")])
def test_a_fat_tree_that_cannot_be_made_is_refused(k, message):
    result = invoke("ofc", "generate", "fat-tree", "--k", k)
    assert (result.exit_code, message in result.stderr) == (2, True)


@pytest.mark.parametrize("option", [("--size", "5kB"), ("--duration", "2s")])
def test_traffic_options_are_not_ignored_for_want_of_a_load(option):
    result = invoke("ofc", "generate", "dumbbell", *option)
    assert (result.exit_code, "Add --load" in result.stderr) == (2, True)


@pytest.mark.slow
def test_no_law_wins_a_comparison_by_overloading_generated_links():
    document = generate("dumbbell", "--load", "60%", "--size", "100kB", "--duration", "30ms")
    (result,) = lab.compare(document, ["newton"], search=False, jobs=1).results
    times = result.summary.totals.completions
    assert times.completion_mean_s > 0.9 * times.ideal_mean_s


def test_generated_links_can_have_real_queues():
    document = generate("dumbbell", "--queue", "2ms", "--host-capacity", "10gbit")
    links = lab.parse(
        document | {"duration": 1, "flows": [{"from": "h1", "to": "h5"}]}
    ).network.links
    assert {(x.emulation.rate == x.capacity, x.emulation.queue_s) for x in links.values()} == {
        (True, 0.002)
    }


@pytest.mark.parametrize("keys", [{}, {"utility": "alpha", "alpha": 2, "max_rate": "600M"}])
def test_the_quick_solver_agrees_with_the_general_one(keys):
    document = small_tree("200ms")
    document["workloads"][0] |= keys
    document["workloads"].append(document["workloads"][0] | {"weight": 5})
    scenario, rng = lab.parse(document), random.Random(1)
    (phase,) = scenario.phases()
    quick, general = (instants.Instants(phase, scenario.network, x) for x in (True, False))
    flows = rng.sample(scenario.flows, 25)
    for extra in rng.sample(scenario.flows, 3):
        flows = sorted([*flows[1:], extra], key=quick.kind_of)
        kinds = tuple(map(quick.kind_of, flows))
        rates_bps = general.solve(flows, tuple(map(general.kind_of, flows))).flows[0]
        assert quick.solve(flows, kinds).flows[0] == pytest.approx(rates_bps, rel=2e-3)
    assert quick.take_work() < general.take_work() / 10


@pytest.mark.slow
def test_a_pooled_run_has_the_same_totals_and_can_be_saved(monkeypatch, tmp_path):
    document = small_tree() | {"flows": [{"name": "bulk", "from": "h1", "to": "h9"}]}
    document["workloads"].append(document["workloads"][0] | {"paths": 2, "load": "5%"})
    document["links"][0]["emulate"] |= {"loss": "2%"}
    scenario = lab.parse(document)
    whole = lab.simulate(scenario)
    monkeypatch.setattr(limits, "FLOWS", 5)
    pooled = lab.simulate(scenario)
    assert pooled.traces.flows.names == ("bulk", "workload1 (all flows)", "workload2 (all flows)")
    ours, theirs = pooled.summary.totals, whole.summary.totals
    assert ours.completions == theirs.completions
    for kind, key in (("links", "utilisation"), ("links", "loss"), ("flows", "delivered_bps")):
        values = [[getattr(x, key) for x in getattr(t, kind).values()] for t in (ours, theirs)]
        assert values[0] == pytest.approx(values[1])
    sums = [np.nansum(each.traces.flows["received_bps"], axis=0) for each in (pooled, whole)]
    assert sums[0] == pytest.approx(sums[1])
    pooled.save(tmp_path)
    assert lab.Result.load(tmp_path).summary == pooled.summary


def test_an_ideal_run_that_takes_too_long_stops_and_says_so(monkeypatch):
    scenario = lab.parse(line("10M", duration=4, workloads=[flow("ab", arrivals=8, size="20kB")]))
    whole_s = play_ideal(scenario).ends_s
    monkeypatch.setattr(ideal, "_MAX_WORK", 10)
    part_s = play_ideal(scenario).ends_s
    assert 3 < len(part_s) < 15 < len(whole_s)
    assert part_s.items() <= whole_s.items()
    summary = lab.simulate(scenario).summary
    assert summary.totals.completions.completed > 15
    assert f"cover the {len(part_s)} flows" in summary.warnings[0]


def test_a_study_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(cost, "_memory_bytes", lambda: 500e6)
    workloads = [flow("ab", arrivals=10, size="1kB")]
    scenario = lab.parse(line("10M", duration=100, sample="1ms", workloads=workloads))
    with pytest.raises(lab.InputError, match=r"1,000 flows and 100,000 samples .* 1.3 GB.*longer"):
        lab.simulate(scenario)


@pytest.mark.slow
def test_forced_first_flows_are_warned_of():
    def warnings(**keys):
        light = [flow("ab", arrivals=0.2, size="1kB", **keys)] * 50
        return lab.simulate(lab.parse(line("10M", duration=1, workloads=light))).summary.warnings

    assert "adds 50 to the 10 flows" in warnings()[0]
    assert warnings(first="random") == warnings(first="start") == []


def test_completion_times_are_pooled_by_size_and_count_unfinished_flows():
    flows = [flow("ab", size=size) for size in ("5kB", "10kB", "100kB", "1GB")]
    totals = lab.simulate(lab.parse(line("10M", duration=2, flows=flows))).summary.totals
    times_s = [each.completion_s or 2 for each in totals.flows.values()]
    assert (totals.completions.flows, totals.completions.unfinished) == (4, 1)
    assert totals.completions.completion_mean_s == pytest.approx(np.mean(times_s))
    groups = totals.completions_by_size
    assert [(each.max_size_bytes, each.completed) for each in groups] == [
        (1e4, 2),
        (1e5, 1),
        (1e9, 0),
    ]
    assert groups[0].completion_mean_s == pytest.approx(np.mean(times_s[:2]))


@pytest.mark.slow
def test_a_sweep_does_not_favour_a_setting_that_leaves_flows_unfinished():
    flows = [flow("ab", size="100kB"), flow("ab", name="large", size="1MB")]
    document = line("10M", emulate={"delay": "1ms"}, duration=2, flows=flows)
    with ThreadPoolExecutor(1) as executor:
        swept = lab.sweep(document, {"flows.large.max_rate": ["10M", "1M"]}, executor=executor)
    fast, slow = swept.rows
    assert (fast["unfinished_flows"], slow["unfinished_flows"]) == (0, 1)
    assert slow["completion_mean_s"] > fast["completion_mean_s"]
    assert "1 of them at flows.large.max_rate=1M" in swept.unfinished_note
    rows = summary_table(swept, ["completion_mean_s"], 9)[1]
    assert [row[-1].startswith("≥") for row in rows] == [False, True]
    for figure, is_marked in (("completion_mean_s", True), ("loss", False)):
        assert any("unfinished" in x.get_text() for x in swept.plot(figure).texts) == is_marked


@pytest.mark.slow
def test_a_sweep_names_the_setting_that_an_overload_flatters():
    document = line("10M", duration=2, sample=0.1, flows=[flow("ab", size="300kB")] * 4)
    document["control"] = {"algorithm": "gradient", "step": 1e-9}
    with ThreadPoolExecutor(1) as executor:
        swept = lab.sweep(document, {"algorithm": ["auto", "gradient"]}, executor=executor, jobs=1)
    fair, greedy = (row["overload"] for row in swept.rows)
    assert fair < 0.05 < 0.5 < greedy
    assert "most of all at algorithm=gradient" in swept.overload_note


@pytest.mark.slow
def test_the_distribution_of_completion_times_stops_short_of_unfinished_flows():
    flows = [flow("ab", size=size) for size in ("5kB", "10kB", "100kB", "1GB")]
    summary = lab.simulate(lab.parse(line("10M", duration=1, flows=flows))).summary
    times_s, percents = distribution(summary)
    assert list(times_s) == [each.completion_s for each in summary.totals.flows.values()][:3]
    assert list(percents) == [25, 50, 75]


def test_completion_times_that_an_overload_flatters_are_warned_of():
    def warnings(**emulate):
        control = {"algorithm": "gradient", "step": 1e-9}
        flows = [flow("ab", size="300kB")] * 4
        document = line(
            "10M", emulate=emulate, duration=4, sample=0.1, flows=flows, control=control
        )
        return " ".join(lab.simulate(lab.parse(document)).summary.warnings)

    assert "could have carried them" in warnings()
    assert "could have carried them" not in warnings(rate="10M")
