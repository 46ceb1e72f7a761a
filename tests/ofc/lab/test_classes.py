"""Classes in the solver, the simulator and reports."""

import math
import random

import pytest

from ofc import lab
from ofc.lab.optimum.conditions import violation
from ofc.lab.report import write_report
from tests.support.documents import flow, line
from tests.support.processes import invoke, strict_json


def in_class(ends, name, traffic_class, **keys):
    return flow(ends, name=name, **keys) | {"class": traffic_class}


def scenario(*capacities, flows, **top):
    document = line(*capacities, duration=3, sample=0.1, flows=flows, **top)
    for link in document["links"]:
        link |= {"overhead": 0, "emulate": {"delay": "5ms"}}
    return lab.parse(document)


def mbps(optimum):
    return {name: bps / 1e6 for name, bps in optimum.rates_bps.items()}


def assert_simulated(scenario, **rates):
    assert mbps(lab.solve(scenario)[0]) == pytest.approx(rates, rel=1e-5)
    (phase,) = (summary := lab.simulate(scenario).summary).phases
    measured = {name: each.measured_bps / 1e6 for name, each in phase.flows.items()}
    assert measured == pytest.approx(rates, rel=0.05)
    return summary


def test_solve_shows_the_shipped_scenarios_classes():
    phases = strict_json(invoke("ofc", "solve", "classes", "--json").stdout)["phases"]
    flows = phases[1]["flows"]
    assert {name: each["rate_bps"] / 1e6 for name, each in flows.items()} == pytest.approx(
        {"orders": 7.5, "visitor": 2, "mail": 0.5, "logs": 0.5, "backup": 1.5}
    )
    assert flows["visitor"]["class"] == "guest"
    gold, guest, bulk = phases[1]["links"]["office>cloud"]["classes"].values()
    assert bulk == {"load_bps": 2.5e6, "price": 200, "price_is_unique": True, "capped_by": None}
    assert (gold["load_bps"], gold["price"]) == pytest.approx((7.5e6, 1 / 7.5))
    # Both links of guest's path hold it to its maximum, so either could charge the price.
    assert (guest["capped_by"], guest["price_is_unique"]) == ("guest", False)
    assert "guest's max_rate" in invoke("ofc", "solve", "classes").stdout


def test_what_a_class_cannot_use_at_one_link_goes_to_the_others():
    # Of gold's 9 at a>b, the long flow's weight gets it 1. Bulk takes the rest of b>c.
    flows = [
        in_class("ac", "long", "gold"),
        in_class("ab", "short", "gold", weight=8),
        in_class("ab", "first", "bulk"),
        in_class("bc", "second", "bulk"),
    ]
    two_links = scenario("12M", "4M", flows=flows, classes={"gold": 3, "bulk": 1})
    summary = assert_simulated(two_links, long=1, short=8, first=3, second=3)
    gold = summary.phases[0].links["b>c"].classes["gold"]
    assert (gold.optimal_price, gold.measured_bps) == (0, pytest.approx(1e6, rel=0.05))


def test_classes_share_an_uplink():
    document = line("10M", "10M", duration=1, classes={"gold": 3})
    document["nodes"]["b"] = {"uplink": "1000pps"}
    document["flows"] = [in_class("ba", "gold", "gold"), flow("bc", name="plain", weight=1000)]
    assert mbps(lab.solve(lab.parse(document))[0]) == pytest.approx({"gold": 3, "plain": 1})


def test_a_minimum_rate_yields_to_its_class_and_the_run_says_so():
    flows = [
        in_class("ab", "modest", "guest", min_rate="0.5M", max_rate="0.5M"),
        in_class("ab", "hog", "guest", min_rate="5M"),
        flow("ab", name="rest"),
    ]
    capped = scenario("10M", flows=flows, classes={"guest": {"max_rate": "2M"}})
    (warning,) = assert_simulated(capped, modest=0.5, hog=1.5, rest=8).warnings
    assert '["hog"] get less than their minimum rates' in warning


def random_mesh(rng):
    nodes = [f"n{index}" for index in range(6)]
    pairs = {(rng.choice(nodes[:index]), nodes[index]) for index in range(1, 6)}
    pairs |= {tuple(sorted(rng.sample(nodes, 2))) for _ in range(3)}
    classes = {"a": {"weight": 3}, "b": {"max_rate": "4M"}, "c": {"parent": "a", "min_rate": "1M"}}
    flows = [
        in_class(rng.sample(nodes, 2), f"f{index}", rng.choice([*classes, "default"]))
        | {"weight": rng.choice([1, 10])}
        for index in range(16)
    ]
    links = [
        {"between": list(pair), "capacity": rng.uniform(5e6, 30e6), "emulate": {"delay": "5ms"}}
        for pair in sorted(pairs)
    ]
    top = {"duration": 4, "nodes": dict.fromkeys(nodes, ""), "classes": classes}
    return lab.parse(top | {"links": links, "flows": flows})


@pytest.mark.parametrize("seed", range(4))
def test_on_a_mesh_each_class_is_optimal_within_its_slices_and_the_law_finds_that(seed):
    mesh = random_mesh(random.Random(seed))
    result = lab.simulate(mesh)
    (optimum,) = lab.solve(mesh)
    tree, slices = mesh.network.class_tree, {}
    for label, shares in optimum.classes.items():
        wants = {k: math.inf if each.price else each.load_bps / 1e6 for k, each in shares.items()}
        slices[label] = tree.divide(optimum.phase.capacities_bps[label] / 1e6, wants)
    for name in {each.traffic_class for each in mesh.flows}:
        flows = [each for each in mesh.flows if each.traffic_class == name]
        labels = [label for each in flows for label in each.labels]
        assert (
            violation(
                [each.preference.demand(1e6) for each in flows],
                [[each.labels] for each in flows],
                {label: slices[label][name].rate for label in labels},
                [[optimum.rates_bps[each.name] / 1e6] for each in flows],
                {label: optimum.classes[label][name].price for label in labels},
            )
            < 1e-5
        )
    assert max(abs(each.error) for each in result.summary.phases[0].flows.values()) < 0.05


@pytest.mark.slow
def test_the_report_shows_classes_also_of_workloads(tmp_path):
    workloads = [flow("ab", name="web", arrivals="5/s", size="50kB") | {"class": "high"}]
    result = lab.simulate(scenario("10M", flows=[in_class("ab", "s", "low")], workloads=workloads))
    result.save(tmp_path)
    loaded = lab.Result.load(tmp_path)
    assert (loaded.summary.classes["s"], loaded.summary.classes["web.1"]) == ("low", "high")
    write_report(loaded, tmp_path)
    assert (tmp_path / "classes.png").exists()
    assert "Receive rates by class" in (tmp_path / "classes.svg").read_text()
    assert "its share" in (tmp_path / "report.html").read_text()


def test_the_lab_says_that_it_takes_a_maximum_for_a_node_as_one_for_each_link():
    classes = {"guest": {"max_rate": "1M", "max_rate_per": "node"}}
    guests = scenario("10M", flows=[in_class("ab", "guest", "guest")], classes=classes)
    (warning,) = lab.simulate(guests).summary.warnings
    assert 'ignore max_rate_per, and hold ["guest"]' in warning
