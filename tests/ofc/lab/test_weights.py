import re

import pytest

from networks import random_mesh, random_network
from ofc import lab
from tests.support.documents import PACKET_BITS, flow, line
from tests.support.processes import invoke, strict_json, write_toml


def weigh(tmp_path, flows, *arguments, capacities=("400pps", "400pps"), **control):
    document = line(*capacities, duration=10, flows=flows, control={"unit": "1pps"} | control)
    return invoke("ofc", "weights", write_toml(tmp_path / "s.toml", document), *arguments)


def line_flows(**keys):
    return [flow(ends, name=ends, **keys) for ends in ("ac", "ab", "bc")]


def test_the_weights_meet_theorem_4(tmp_path):
    done = weigh(tmp_path, line_flows(), "ac=100pps", "AB=75%", "bc=1.2mbit", "--json")
    (phase,) = strict_json(done.stdout)["phases"]
    ac, ab, bc = (each["weight"] for each in phase["flows"].values())
    assert ac == pytest.approx(100 * (ab / 300 + bc / 300), rel=1e-5)
    rates = [each["rate_bps"] / PACKET_BITS for each in phase["flows"].values()]
    assert rates == pytest.approx([100, 300, 300], rel=1e-5)


@pytest.mark.parametrize(
    "keys",
    [{}, {"utility": "log1p"}, {"utility": "alpha", "alpha": 3},
     {"utility": "quadratic", "max_rate": "900pps"}],
)  # fmt: skip
def test_max_min_with_limits_and_a_link_that_has_no_flow_of_its_own(keys):
    flows = [
        flow("ad", **keys),
        flow("ac", **keys),
        flow("bd", **keys),
        flow("cd", max_rate="30pps"),
        flow("ab", min_rate="120pps"),
    ]
    document = line("200pps", "900pps", "500pps", duration=1, flows=flows, control={"unit": "1pps"})
    (found,) = lab.find_weights(lab.parse(document))
    for each, weight in zip(flows, found.weights.values(), strict=True):
        each["weight"] = weight
    rates_bps = lab.solve(lab.parse(document))[0].rates_bps.values()
    assert [bps / PACKET_BITS for bps in rates_bps] == pytest.approx([40, 40, 430, 30, 120], 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_max_min_gives_each_flow_a_full_link_on_which_it_is_the_largest(seed):
    (found,) = lab.find_weights(lab.parse(random_network(seed)), at_s=0)
    optimum, rates = found.optimum, found.optimum.rates_bps
    for each in optimum.phase.flows:
        assert any(
            optimum.loads_bps[link.label] > 0.999 * optimum.phase.capacities_bps[link.label]
            and all(
                rates[other.name] < 1.001 * rates[each.name]
                for other in optimum.phase.flows
                if link in other.path
            )
            for link in each.path
        )


def test_a_flow_at_its_maximum_needs_no_full_link(tmp_path):
    assert weigh(tmp_path, [flow("ab", max_rate="50pps")], "flow1=50pps").exit_code == 0


@pytest.mark.parametrize(
    ("flows", "arguments", "status", "message"),
    [
        (line_flows(), "ac=25% ab=75% bc=50%", 1, '"bc" crosses no full link.*400 kbit/s more'),
        (line_flows(), "ac=50% ab=75% bc=50%", 1, 'puts 2 Mbit/s on "a>b", which carries 1.6'),
        (line_flows(), "ac=0 ab=100% bc=100%", 1, '"ac" wants some rate at any price'),
        (line_flows(max_rate="250pps"), "ac=25% ab=75% bc=75%", 1, 'above the max_rate of "ab"'),
        (line_flows(utility="quadratic", max_rate="300pps"), "ac=25% ab=75% bc=75%", 1, "peak"),
        (line_flows(), "ac=25% ab=75%", 2, "a rate for each flow"),
        (line_flows(), "ac=25% ab=75% bcc=75%", 2, 'Did you mean "bc"'),
        (line_flows(), "ac=25% AC=75%", 2, "two rates"),
        (line_flows(), "ac=fast ab=75% bc=75%", 2, 'the rate of "ac"'),
        (line_flows(), "25%", 2, "names no flow"),
        (line_flows(), "", 2, "either --max-min or"),
        (line_flows(), "--max-min --at 99", 2, "no active flow at 99 s"),
    ],
)
def test_it_says_why_there_are_none(tmp_path, flows, arguments, status, message):
    done = weigh(tmp_path, flows, *arguments.split())
    assert (done.exit_code, done.stdout) == (status, "")
    assert re.search(message, done.stderr)


def test_a_law_that_ignores_weights_has_none(tmp_path):
    done = weigh(tmp_path, line_flows(), "--max-min", algorithm="reno+red")
    assert "takes no notice of weights" in done.stderr


def triangle(*wanted):
    return invoke("ofc", "weights", "triangle", *wanted, "--json")


@pytest.mark.parametrize(
    ("wanted", "rates_mbps"),
    [("ab=16mbit cb=4mbit ac=4mbit", [16, 4, 4]), ("--max-min", [10, 10, 10]),
     ("ab=66.67% cb=33.33% ac=6.667mbit", [13.333, 6.667, 6.667])],
)  # fmt: skip
def test_flows_with_several_paths(wanted, rates_mbps):
    done = triangle(*wanted.split())
    (phase,) = strict_json(done.stdout)["phases"]
    rates = [each["rate_bps"] / 1e6 for each in phase["flows"].values()]
    assert rates == pytest.approx(rates_mbps, rel=1e-3)


@pytest.mark.parametrize(
    ("wanted", "message"),
    [("ab=18mbit cb=4mbit ac=4mbit", "with the best split, it puts 11 Mbit/s"),
     ("ab=16mbit cb=4mbit ac=1mbit", '"ac" has room.*Give it 3 Mbit/s more')],
)  # fmt: skip
def test_it_says_why_no_split_will_do(wanted, message):
    done = triangle(*wanted.split())
    assert done.exit_code == 1
    assert re.search(message, done.stderr)


@pytest.mark.parametrize("seed", range(4))
def test_on_a_mesh_the_weights_give_back_an_optimum_and_the_max_min_rates(seed):
    document = random_mesh(seed) | {"duration": 1}
    document["flows"][0]["max_rate"] = "100kbit"
    optimal = lab.solve(lab.parse(document))[0].rates_bps
    scenario = lab.parse(document | {"flows": [f | {"weight": 1} for f in document["flows"]]})
    (found,) = lab.find_weights(scenario, optimal)
    assert found.optimum.rates_bps == pytest.approx(optimal, rel=2e-3)
    (fair,) = lab.find_weights(scenario)
    assert fair.optimum.rates_bps == pytest.approx(fair.wanted_bps, rel=2e-3)
    assert sorted(round(x, -1) for x in fair.wanted_bps.values()) >= sorted(
        round(x, -1) for x in optimal.values()
    )
