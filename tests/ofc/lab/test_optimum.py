import random

import pytest

from networks import random_network
from ofc import lab
from ofc.lab import optimum
from ofc.lab.optimum.conditions import violation
from ofcproto.laws.utilities import Preference
from tests.support.documents import PACKET_BITS, PAPER, flow, line
from tests.support.processes import invoke, strict_json, write_toml


def solved(*capacities_pps, flows, **top):
    links = [f"{capacity}pps" for capacity in capacities_pps]
    document = line(*links, duration=10, flows=flows, control={"unit": "1pps"}, **top)
    return lab.solve(lab.parse(document))


def rates_pps(phase):
    return [rate_bps / PACKET_BITS for rate_bps in phase.rates_bps.values()]


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_optimum(name):
    document = strict_json(invoke("ofc", "solve", name, "--json").stdout)
    assert document["format"] == 1
    assert document["safe_step"] == pytest.approx(0.0133, rel=0.01)
    assert "above the safe bound" in document["notes"][0]
    assert [phase["end_s"] for phase in document["phases"]] == [40, 80, 120, 160, 200]
    for phase, (rates, price) in zip(document["phases"], PAPER[name], strict=True):
        flows = phase["flows"]
        found = {key: each["rate_bps"] / PACKET_BITS for key, each in flows.items()}
        assert found == pytest.approx(rates, abs=0.01)
        assert [each["price"] for each in flows.values()] == pytest.approx(
            [price] * len(rates), abs=0.01
        )
    first, _, third, *_ = document["phases"]
    (path,) = first["flows"]["s1"]["paths"]
    assert (path["nodes"], path["rate_bps"]) == (["a", "b", "c"], 1600000)
    assert first["links"]["a>b"]["price"] == pytest.approx(12.47, abs=0.01)
    assert (first["links"]["a>b"]["price_is_unique"], third["links"]["a>b"]["price"]) == (False, 0)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 1, 2, 20])
def test_the_long_flow_on_a_line(alpha):
    flows = [flow(ends, utility="alpha", alpha=alpha) for ends in ("ae", "ab", "bc", "cd", "de")]
    (phase,) = solved(*[1000] * 4, flows=flows)
    assert rates_pps(phase)[0] == pytest.approx(1000 / (1 + 4 ** (1 / alpha)), rel=1e-6)


@pytest.mark.parametrize("alpha", [0.5, 1, 2, 8])
def test_a_million_fold_spread_costs_no_accuracy(alpha):
    wishes = [("ab", 1), ("ab", 3), ("bc", 1), ("bc", 3)]
    flows = [flow(ends, utility="alpha", alpha=alpha, weight=weight) for ends, weight in wishes]
    (phase,) = solved(10, 10**7, flows=flows)
    light = 1 / (1 + 3 ** (1 / alpha))
    expected = [capacity * share for capacity in (10, 1e7) for share in (light, 1 - light)]
    assert rates_pps(phase) == pytest.approx(expected, rel=1e-8)


def test_limits_and_events():
    flows = [flow("ab", max_rate="10pps"), flow("ab", min_rate="60pps"), flow("ab", name="free")]
    events = [
        {"at": 2, "link": "a>b", "capacity": "210pps"},
        {"at": 4, "flow": "free", "weight": 1.5},
    ]
    phases = solved(100, flows=flows, events=events)
    expected = [[10, 60, 30], [10, 100, 100], [10, 80, 120]]
    assert [rates_pps(phase) for phase in phases] == [pytest.approx(each) for each in expected]


def test_quadratic_flows_can_be_priced_out_or_content():
    peaks = [flow("ab", utility="quadratic", max_rate=f"{peak}pps") for peak in (200, 150, 20)]
    assert rates_pps(solved(100, flows=peaks)[0]) == pytest.approx([75, 25, 0])
    (roomy,) = solved(1000, flows=peaks)
    assert (rates_pps(roomy), roomy.link_prices["a>b"]) == ([200, 150, 20], 0)


def test_minimum_rates_may_fill_a_link_and_a_phase_may_be_empty():
    full, empty = solved(100, flows=[flow("ab", min_rate=f"{n}pps", stop=5) for n in (30, 70)])
    assert (rates_pps(full), rates_pps(empty)) == (pytest.approx([30, 70]), [])


@pytest.mark.parametrize("seed", range(40))
def test_random_wild_networks_meet_the_optimality_conditions(seed):
    rng, document = random.Random(seed), random_network(seed)
    for link in document["links"]:
        link["capacity"] = 10 ** rng.uniform(4, 11)
    shapes = [{}, {"utility": "log1p"}, {"utility": "alpha", "alpha": rng.choice([0.5, 2, 4])},
              {"utility": "quadratic", "max_rate": 1e8},
              {"min_rate": 100, "max_rate": 1e6}]  # fmt: skip
    document["flows"] = [each | rng.choice(shapes) for each in document["flows"]]
    assert lab.solve(lab.parse(document))[0].violation < 1e-7


@pytest.mark.parametrize(
    ("rates", "price", "error"),
    [([5, 5], 0.2, 0), ([4, 6], 0.2, 0.25), ([4, 4], 0.25, 0.2), ([10, 10], 0.1, 1)],
)
def test_the_check_sees_a_wrong_answer(rates, price, error):
    demands = [Preference().demand(1)] * 2
    found = violation(demands, [[["l"]]] * 2, {"l": 10}, [[rate] for rate in rates], {"l": price})
    assert found == pytest.approx(error)


def test_a_wrong_answer_is_never_printed(monkeypatch):
    monkeypatch.setattr(optimum.pieces, "polish", lambda problem, prices: prices * 1.01)
    result = invoke("ofc", "solve", "three-sources")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "misses the optimality conditions" in result.stderr


def test_the_solver_alone_is_close(monkeypatch):
    monkeypatch.setattr(optimum.pieces, "polish", lambda problem, prices: prices)
    monkeypatch.setattr(optimum.solver, "MAX_VIOLATION", 1)
    shapes = [{}, {"utility": "log1p"}, {"utility": "quadratic", "max_rate": "3pps"}]
    shapes += [{"utility": "alpha", "alpha": alpha} for alpha in (0.5, 2)]
    assert solved(9, flows=[flow("ab", **shape) for shape in shapes])[0].violation < 1e-3


def test_a_price_too_small_to_send_is_noted(tmp_path):
    document = line("100G", duration=1, flows=[flow("ab", utility="alpha", alpha=12)])
    assert "Set unit" in invoke("ofc", "solve", write_toml(tmp_path / "s.toml", document)).stdout
