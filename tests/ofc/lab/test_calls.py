import numpy as np
import pytest

import call_networks
from ofc import lab
from ofc.lab import calls
from ofc.lab.calls.accumulator import CallAccumulator
from ofc.lab.calls.simulation import CallSimulation
from tests.support.documents import line
from tests.support.processes import invoke, strict_json, write_toml

pytestmark = pytest.mark.usefixtures("png_only")


def call(ends, erlangs, **keys):
    return {
        "from": ends[0],
        "to": ends[1],
        "arrivals": erlangs,
        "holding": 1,
        "bandwidth": "1M",
    } | keys


def last_phase(document, seed=0):
    return calls.simulate(lab.parse(document), seed=seed).summary.phases[-1]


def test_the_shipped_scenarios_bound_is_the_one_worked_out_by_hand():
    calm, rush = strict_json(invoke("ofc", "solve", "call-routing", "--json").stdout)["phases"]
    # All 750 gold calls fit, 250 by the detour, which leaves 250 places for bronze.
    assert calm["revenue_per_s"] == pytest.approx(750 * 3 + 250)
    assert [path["probability"] for path in calm["classes"]["gold"]["paths"]] == pytest.approx(
        [2 / 3, 1 / 3]
    )
    assert {label: link["price"] for label, link in calm["links"].items()} == pytest.approx(
        {"a>b": 1, "a>c": 0, "c>b": 1}
    )
    # The rush takes 400 places of a>c, and leaves the detour 100.
    assert rush["revenue_per_s"] == pytest.approx(600 * 3 + 400 * 4 + 400)
    assert "3800 a second" in invoke("ofc", "solve", "call-routing").stdout


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_is_feasible_and_its_prices_prove_it_best(seed):
    (bound,) = calls.solve(lab.parse(call_networks.call_network(seed)))
    loads_bps, earned = dict.fromkeys(bound.link_prices, 0.0), 0.0
    ceiling = sum(bound.link_prices[x] * bps / 1e6 for x, bps in bound.phase.capacities_bps.items())
    for each in bound.phase.classes:
        shares = bound.probabilities[each.name]
        assert 0 <= min(shares) <= sum(shares) < 1 + 1e-8
        earned += each.erlangs * each.revenue_per_s * sum(shares)
        price = min(sum(bound.link_prices[link.label] for link in path) for path in each.paths)
        ceiling += each.erlangs * max(0, each.revenue_per_s - price * each.bandwidth_bps / 1e6)
        for path, share in zip(each.paths, shares, strict=True):
            for link in path:
                loads_bps[link.label] += each.erlangs * each.bandwidth_bps * share
    assert all(loads_bps[x] < bps * (1 + 1e-8) for x, bps in bound.phase.capacities_bps.items())
    assert earned == pytest.approx(bound.revenue_per_s) == ceiling


def test_the_bound_takes_no_needless_detour():
    document = line(
        "9M", "9M", duration=1, calls=[call("ac", 5, paths=[["a", "b", "c"], ["a", "c"]])]
    )
    document["links"].append({"between": ["a", "c"], "capacity": "9M"})
    assert calls.solve(lab.parse(document))[0].probabilities["class1"] == pytest.approx([0, 1])


@pytest.mark.parametrize("distribution", ["exponential", "fixed", "lognormal"])
def test_with_no_learning_a_link_blocks_as_erlang_says(distribution):
    blocking = 1.0
    for places in range(1, 11):
        blocking = 9 * blocking / (places + 9 * blocking)
    only = call("ab", 9, distribution=distribution)
    phase = last_phase(
        line("10M", duration=2e4, calls=[only], admission={"step": 1e-9, "window": 100})
    )
    assert phase.classes["class1"].blocked == pytest.approx(blocking, rel=0.05)
    assert phase.measured_revenue_per_s == pytest.approx(9 * (1 - blocking), rel=0.02)
    assert phase.links["a>b"].measured_load_bps == pytest.approx(9e6 * (1 - blocking), rel=0.02)


def test_prices_and_probabilities_are_learnt_and_follow_a_change():
    # The long calls are few, so only an estimator that weighs holding times gets this right.
    classes = [call("ab", 100, holding=3, revenue=5), call("ab", 800, revenue=2)]
    events = [{"at": 150, "link": "a>b", "capacity": "900M"}]
    result = calls.simulate(lab.parse(line("500M", duration=300, calls=classes, events=events)))
    for phase, share in zip(result.summary.phases, (0.25, 0.75), strict=True):
        assert phase.links["a>b"].measured_price == pytest.approx(2, rel=0.03)
        assert phase.classes["class1"].refused == 0
        assert phase.classes["class2"].measured_probabilities == pytest.approx([share], abs=0.03)
        assert phase.classes["class2"].refused == pytest.approx(1 - share, abs=0.03)


@pytest.mark.parametrize(
    ("family", "seed"), [("call_network", 2), ("long_path", 3), ("flood", 0), ("upheaval", 3)]
)
def test_learnt_revenue_is_within_a_tenth_of_the_bound(family, seed):
    scenario = lab.parse(getattr(call_networks, family)(seed, holding_times=60))
    for phase in calls.simulate(scenario, seed=seed).summary.phases:
        assert 0.9 < phase.share_of_bound < 1.05


def test_reserves_shield_a_dear_call_on_a_long_path():
    document = call_networks.long_path(3, holding_times=60)
    assert last_phase(document).classes["class1"].blocked < 0.01
    assert last_phase(document | {"admission": {"reserve": 0}}).classes["class1"].blocked > 0.05


def test_a_call_that_fits_nowhere_and_a_phase_with_no_calls():
    classes = [call("ab", 3, bandwidth="11M", start=50), call("ab", 1, start=70)]
    summary = calls.simulate(lab.parse(line("10M", duration=100, calls=classes))).summary
    assert [phase.bound_revenue_per_s for phase in summary.phases] == [0, 0, 1]
    assert summary.phases[2].classes["class1"].refused == 1
    assert "wider than any of its paths" in summary.warnings[0]


def test_a_accumulator_spreads_calls_over_the_stretches_that_they_span():
    accumulator = CallAccumulator(np.array([0.0, 1, 3, 4]), 1, 1, 1)
    accumulator.carry(np.array([0.5, 2.0, 3.25]), np.array([9.0, 2.5, 3.5]), np.zeros(3, int))
    assert accumulator.in_progress.tolist() == [[0.5, 1.25, 1.25]]


SMALL = line("20M", duration=40, calls=[call("ab", 30, name="=<b>"), call("ba", 5, name="ü")])


def test_the_files_and_the_report(tmp_path):
    file, out = write_toml(tmp_path / "small.toml", SMALL), tmp_path / "out"
    printed = invoke("ofc", "simulate", file, "--seed", 4, "--out", out).stdout
    assert "of the bound" in printed
    page = (out / "report.html").read_text()
    assert "=&lt;b&gt;" in page
    loaded, again = calls.CallResult.load(out), calls.simulate(file, seed=4)
    assert loaded.summary == again.summary != calls.simulate(file, seed=5).summary
    for ours, theirs in zip(loaded.traces, again.traces, strict=True):
        for column, values in ours.columns.items():
            assert values == pytest.approx(theirs[column])
    earned = loaded.traces.classes["revenue_per_s"][:, 150:].sum(axis=0).mean()
    assert earned == pytest.approx(loaded.summary.phases[0].measured_revenue_per_s)

    (out / "report.html").unlink()
    assert invoke("ofc", "report", out).stdout == printed
    assert (out / "report.html").read_text() == page
    (out / "routes.csv").write_text("time_s\n")
    refused = invoke("ofc", "report", out)
    assert (refused.exit_code, "routes.csv" in refused.stderr) == (2, True)


def test_an_interrupted_run_keeps_what_it_has(tmp_path):
    run = CallSimulation(lab.parse(SMALL))
    run.run(lambda: run.time_s > 10 and run.interrupt()).save(tmp_path)
    loaded = calls.CallResult.load(tmp_path)
    assert (loaded.summary.status, loaded.summary.phases[0].share_of_bound) == ("interrupted", None)
    assert loaded.traces.links.times_s[-1] == pytest.approx(10.2)


@pytest.mark.parametrize(
    ("command", "keys", "words"),
    [
        ("replay", {}, "has calls"),
        ("compare --algorithms auto", {}, "has calls"),
        ("simulate", {"duration": 1e8}, "simulator's limit"),
        ("simulate", {"admission": {"window": "1us"}}, "windows"),
        ("simulate", {"duration": 1e4, "sample": "1ms"}, "rows"),
        ("simulate", {"sample": 41}, "longer than the whole"),
    ],
)
def test_what_cannot_be_run_is_refused(tmp_path, command, keys, words):
    file = write_toml(tmp_path / "small.toml", SMALL | keys)
    refused = invoke("ofc", *command.split(), file, "--out", tmp_path / "out")
    assert (refused.exit_code, words in refused.stderr) == (2, True)
