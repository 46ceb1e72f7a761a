"""Flows with several paths, in the solver and the simulator."""

import dataclasses
import random

import numpy as np
import pytest

from networks import random_mesh, round_trip_s
from ofc import lab
from ofc.lab.optimum.conditions import violation
from ofcproto.laws import Gradient
from ofcproto.laws.utilities import Preference
from tests.support.documents import flow, line
from tests.support.processes import invoke, strict_json

pytestmark = pytest.mark.usefixtures("png_only")


# Lin and Shroff's, in Mbit/s.
TRIANGLE = [10, 2.9412, 7.0588, 0, 7.0588, 0]
PRICES = {"a>b": 0.4250, "c>b": 0.3542, "a>c": 0.0708}


def parallel(*capacities, flows, **top):
    links = [
        {"between": ["a", "b"], "name": f"l{index}", "capacity": capacity}
        for index, capacity in enumerate(capacities)
    ]
    return {"nodes": {"a": "", "b": ""}, "links": links, "duration": 10, "flows": flows} | top


def run(name, duration_s=None, **changes):
    scenario = lab.load(name)
    if duration_s:
        flows = tuple(dataclasses.replace(each, stop_s=duration_s) for each in scenario.flows)
        scenario = dataclasses.replace(scenario, duration_s=duration_s, flows=flows)
    algorithm = dataclasses.replace(scenario.network.control.algorithm, **changes)
    return lab.simulate(scenario, algorithm=algorithm)


def splits(result, phase=0):
    flows = result.summary.phases[phase].flows.values()
    return [path.measured_bps / 1e6 for each in flows for path in each.paths]


def fluctuation(result, name):
    rates = result.path(name, 0)["allowed_bps"]
    return rates[len(rates) * 3 // 4 :].std() / 1e6


def test_solve_gives_each_paths_rate_and_the_step_bounds():
    document = strict_json(invoke("ofc", "solve", "triangle", "--json").stdout)
    (phase,) = document["phases"]
    paths = [path for each in phase["flows"].values() for path in each["paths"]]
    assert [path["rate_bps"] / 1e6 for path in paths] == pytest.approx(TRIANGLE, abs=1e-4)
    assert paths[1]["nodes"] == ["a", "c", "b"]
    assert {key: phase["links"][key]["price"] for key in PRICES} == pytest.approx(PRICES, abs=1e-4)
    assert all(phase["links"][key]["price_is_unique"] for key in PRICES)
    assert document["proximal_steps"] == pytest.approx({"1": 1 / 12, "inf": 1 / 3})
    assert "a > c > b" in invoke("ofc", "solve", "triangle").stdout


def test_a_tie_between_paths_is_split_evenly_and_said_to_be_one():
    document = parallel("100pps", "100pps", flows=[flow("ab", paths=2)] * 2)
    (optimum,) = lab.solve(lab.parse(document))
    assert optimum.splits_bps["flow1"] == pytest.approx([2e5, 2e5], rel=1e-4)
    assert optimum.shared_splits == {"flow1", "flow2"}


def test_a_minimum_rate_may_need_both_paths_but_no_more():
    def solve(minimum):
        flows = [flow("ab", paths=2, min_rate=minimum), flow("ab", weight=100)]
        return lab.solve(lab.parse(parallel("100pps", "100pps", flows=flows)))[0]

    assert solve("150pps").splits_bps["flow1"] == pytest.approx([2e5, 4e5])
    with pytest.raises(lab.InputError, match=r'"flow1".* do not fit their paths'):
        solve("201pps")


@pytest.mark.parametrize("seed", range(4))
def test_the_solver_is_exact_on_meshes_of_unlike_flows(seed):
    document, rng = random_mesh(seed), random.Random(seed)
    minimum = min(link["capacity"] for link in document["links"])
    shapes = [
        {"weight": 1e-3},
        {"weight": 1e3, "max_rate": minimum / 3},
        {"utility": "log1p"},
        {"utility": "alpha", "alpha": 3, "min_rate": minimum / 100},
        {"utility": "quadratic", "max_rate": minimum},
        {"utility": "linear"},
        {"utility": "piecewise", "points": [[minimum / 4, 3], [minimum, 5]]},
    ]
    document["flows"] = [each | rng.choice(shapes) for each in document["flows"]]
    document["control"] = {"algorithm": "proximal", "unit": minimum / 3}
    assert lab.solve(lab.parse(document))[0].violation < 1e-7


def test_the_check_sees_a_rate_on_a_dearer_path():
    prices, capacities = {"x": 0.1, "y": 0.2}, {"x": 6, "y": 4}
    error = violation([Preference().demand(1)], [[["x"], ["y"]]], capacities, [[6, 4]], prices)
    assert error == pytest.approx(0.4)


@pytest.mark.parametrize("changes", [{}, {"price_updates": 3, "load": "measured", "step": 0.05}])
def test_the_triangle(changes):
    result = run("triangle", 120 if changes else None, **changes)
    assert splits(result) == pytest.approx(TRIANGLE, rel=0.01, abs=0.01)
    links = result.summary.phases[0].links
    assert {key: links[key].measured_price for key in PRICES} == pytest.approx(PRICES, rel=0.01)


def test_without_the_proximal_term_flows_flap():
    result = run("triangle-flapping")
    assert result.summary.phases[0].outcome == "diverged"
    assert fluctuation(result, "ab") > 3


@pytest.mark.slow
def test_under_noise_rates_stay_near_the_optimum():
    result = run("triangle-noise")
    assert splits(result) == pytest.approx(TRIANGLE, abs=0.3)
    assert 0.1 < fluctuation(result, "ab") < 0.6


@pytest.mark.slow
def test_under_noise_both_steps_must_shrink():
    large = fluctuation(run("two-links", step=0.01), "s")
    assert fluctuation(run("two-links"), "s") > large / 2
    assert fluctuation(run("two-links", anchor_step=0.01), "s") < large / 3


def test_diminishing_steps_quell_noise():
    result = run("two-links", 100, step=0.01, steps="diminishing")
    assert splits(result) == pytest.approx([10, 5], abs=0.15)
    assert fluctuation(result, "s") < 0.1


def test_proximal_serves_a_linear_utility_on_one_path():
    flows = [flow("ab", utility="linear", weight=2), flow("ab", weight=6)]
    document = line("2500pps", control={"algorithm": "proximal"}, duration=40, flows=flows)
    measured = lab.simulate(lab.parse(document)).summary.phases[0].flows.values()
    assert [each.measured_bps for each in measured] == pytest.approx([7e6, 3e6], rel=0.01)


def test_bonding_and_its_result_files(tmp_path):
    result = lab.simulate("bonding")
    # The lines carry 500/542 of their rates in packets, and the call takes 6 Mbit/s of the fibre.
    for phase, expected in enumerate([[18.45, 9.225], [12.45, 9.225], [1.38, 9.225]]):
        assert splits(result, phase) == pytest.approx(expected, rel=0.05)
    lab.save(result, tmp_path)
    assert (tmp_path / "paths.png").exists()
    assert "office &gt; cloud:lte" in (tmp_path / "report.html").read_text()
    loaded = lab.Result.load(tmp_path)
    assert loaded.summary == result.summary
    assert loaded.path("backup", 1)["price"] == pytest.approx(result.path("backup", 1)["price"])


@pytest.mark.parametrize("seed", [100, 102])
def test_auto_reaches_the_optimum_of_a_mesh(seed):
    document = random_mesh(seed)
    trip_s = round_trip_s(lab.parse(document))
    result = lab.simulate(lab.parse(document | {"duration": 120 * trip_s, "sample": trip_s}))
    assert max(abs(each.error) for each in result.summary.phases[0].flows.values()) < 0.05


@pytest.mark.parametrize("seed", [1009, 1018, 1052])
def test_auto_settles_a_mesh_within_fifteen_round_trips(seed):
    document = random_mesh(seed)
    trip_s = round_trip_s(lab.parse(document))
    result = lab.simulate(lab.parse(document | {"duration": 40 * trip_s, "sample": trip_s}))
    assert result.summary.phases[0].settle_s < 15.5 * trip_s


@pytest.mark.parametrize(("seed", "trips"), [(2021, 15), (2209, 15), (2357, 15), (2143, 30)])
def test_auto_settles_a_hard_mesh_and_stays_there(seed, trips):
    document = random_mesh(seed)
    trip_s = round_trip_s(lab.parse(document))
    result = lab.simulate(lab.parse(document | {"duration": 100 * trip_s, "sample": trip_s}))
    (phase,) = result.summary.phases
    assert phase.settle_s < (trips + 0.5) * trip_s
    assert max(abs(each.error) for each in phase.flows.values()) < 0.04


@pytest.mark.parametrize("others", [0, 5])
def test_auto_settles_a_flow_with_the_most_paths(others):
    capacities = [f"{10 + 3 * index}M" for index in range(16)]
    flows = [flow("ab", paths=[["a", f"b:l{3 * index}"]]) for index in range(others)]
    flows.append(flow("ab", paths=16, weight=10))
    document = parallel(*capacities, flows=flows, sample="20ms", duration="1s")
    assert lab.simulate(lab.parse(document)).summary.phases[0].settle_s < 0.3


@pytest.mark.parametrize("capacities", [("5M", "5M"), ("7M", "3M")])
@pytest.mark.parametrize(
    "flows",
    [
        [flow("ab", paths=2, max_rate="8M")],
        [flow("ab", paths=2, max_rate="9.5M")],
        [flow("ab", paths=2, max_rate="8M"), flow("ab", max_rate="1M")],
        [flow("ab", paths=2, max_rate="4M"), flow("ab")],
        [flow("ab", paths=2, max_rate="4M"), flow("ab", paths=2, max_rate="4M")],
        [flow("ab", paths=2, min_rate="7M", weight=0.1), flow("ab", weight=5)],
    ],
)
def test_auto_splits_a_flow_that_is_at_a_limit(capacities, flows):
    document = parallel(*capacities, flows=flows, sample="50ms", duration="4s")
    for link, delay in zip(document["links"], ("2ms", "30ms"), strict=True):
        link["emulate"] = {"delay": delay}
    assert lab.simulate(lab.parse(document)).summary.phases[0].settle_s < 1.5


def test_auto_does_not_flap_between_paths_of_equal_price():
    flows = [flow("ab", paths=2, weight=weight) for weight in (1, 2, 3)]
    document = parallel("10M", "10M", flows=flows, sample="50ms")
    for link, delay in zip(document["links"], ("2ms", "40ms"), strict=True):
        link["emulate"] = {"delay": delay}
    result = lab.simulate(lab.parse(document))
    for name, each in result.summary.phases[0].flows.items():
        assert abs(each.error) < 0.03
        assert np.ptp(result.path(name, 0)["allowed_bps"][100:]) < 0.01 * each.optimal_bps


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        ([["a", "b"], ["a", "b:l0"]], r'\["a", "b:l0"\] is given twice'),
        ([["a", "b"], ["a", "b:l9"]], r'in the path \["a", "b:l9"\], no link'),
        ([["a", "b", "a", "b"]], "has a loop"),
        ([["a", "b"], ["b", "a"]], r'\["b", "a"\] does not join'),
    ],
)
def test_a_bad_path_is_refused_by_name(paths, message):
    with pytest.raises(lab.InputError, match=rf"flows\[0\].paths: .*{message}"):
        lab.parse(parallel("1M", "1M", flows=[flow("ab", paths=paths)]))


def test_a_law_for_one_path_refuses_several():
    with pytest.raises(lab.InputError, match=r'one path for each flow.*"proximal"'):
        lab.simulate("triangle", algorithm=Gradient(step=0.1))
