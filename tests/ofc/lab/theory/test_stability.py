"""The critical step beside its closed form, and the bound of `ofc solve` beside the simulator."""

import dataclasses
import json
import math
import random

import pytest
from click.testing import CliRunner

from ofc import lab
from ofc.cli import main
from ofc.commands import solution
from ofc.lab.theory.bounds import step_bound
from ofcproto.laws import Auto, Count, Gradient, KellyDual, KellyPrimal, Newton, Proximal
from tests.support.documents import flow, line
from tests.support.laws import OwnSource


def one_flow(delay=0, capacity="4000pps", unit="400pps", emulate=None, **control):
    """The flow's rate is 10 units, so its loop gain is 100 times the step."""
    control = {"algorithm": "gradient", "step": 0.001, "interval": 0.1, "unit": unit} | control
    emulate = emulate or {"delay": delay * control["interval"] / 2}
    return line(capacity, emulate=emulate, control=control, duration=20, flows=[flow("ab")])


def closed_form(delay):
    return 2 * math.sin(math.pi / (4 * delay + 2)) / 100


@pytest.mark.parametrize("delay", [0, 1, 2, 2.5, 5, 20])
def test_the_model_gives_the_closed_form(delay):
    found = lab.stability(one_flow(delay), only="model")
    assert found.critical_step == pytest.approx(closed_form(int(delay)), rel=0.001)
    assert (found.phases[0].delay_intervals, found.simulated_step) == (int(delay), None)


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "step"), [(0, 1.0), (2, 1e-4)])
def test_the_search_finds_it_from_any_step_without_the_model(delay, step):
    found = lab.stability(one_flow(delay, step=step), only="search")
    assert found.critical_step == pytest.approx(closed_form(delay), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "algorithm"),
    [
        ("dual-descent", KellyDual(step=0.01, interval_s=0.1)),
        ("dual-descent", KellyPrimal(interval_s=0.1)),
        ("dual-descent", Gradient(step=0.01, interval_s=0.1, average_prices=3, average_rates=2)),
        ("own-clocks", None),
        ("dual-descent", Proximal(price_updates=2)),
    ],
)
def test_the_model_and_the_search_agree_in_lock_step(name, algorithm):
    scenario = dataclasses.replace(lab.load(name), lock_step=True)
    found = lab.stability(scenario, algorithm=algorithm)
    assert found.simulated_step == pytest.approx(found.linear_step, rel=0.05)


@pytest.mark.slow
def test_the_command_prints_both_answers(tmp_path):
    printed = CliRunner().invoke(main, ["stability", "inexact-best-step", "--json"])
    document = json.loads(printed.stdout)
    steps = [document[key] for key in ("critical_step", "linear_step", "simulated_step")]
    assert steps == pytest.approx([0.004] * 3, rel=0.03)
    printed = CliRunner().invoke(main, ["stability", "delay-limit", "--only", "model"])
    assert "The critical step is 0.00445, so the scenario's 0.006 is unstable." in printed.stdout


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [
        (Auto(), "auto"),
        (Count(), "count"),
        (Newton(), "newton"),
        (Proximal(stiffness=0), "proximal"),
        (OwnSource(), "tests.support.laws:OwnSource"),
    ],
)
def test_a_law_with_no_linearisation_is_named(algorithm, name):
    with pytest.raises(lab.InputError, match=f'"{name}" has no linearisation'):
        lab.stability(one_flow(), algorithm=algorithm)


def test_a_flow_at_its_limit_is_stable_at_any_step():
    document = one_flow() | {"flows": [flow("ab", max_rate="100pps")]}
    assert lab.stability(document, only="model").critical_step == math.inf


def solved(document, capsys):
    scenario = lab.parse(document)
    solution.print_json(scenario, lab.solve(scenario))
    found = json.loads(capsys.readouterr().out)
    solution.print_text(scenario, lab.solve(scenario))
    return found, capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "delay", "cause"),
    [
        ({"interval": 0.02, "capacity": "400pps", "unit": "40pps"}, 1, "probes every 20 ms"),
        ({"delay": 3}, 3, "a round trip of 300 ms"),
        ({"average_prices": 8}, 2, "averaged"),
        ({"load": "measured"}, 1, "measured over a whole interval"),
        ({"emulate": {"rate": "4000pps", "queue": "200ms"}}, 2, "200 ms of queues"),
    ],
)
def test_solve_allows_for_each_cause_of_delay(keys, delay, cause, capsys):
    found, text = solved(one_flow(step=0.012, **keys), capsys)
    bound = 0.02 / (2 * delay + 1)
    assert (found["safe_step"], found["safe_step_as_run"]) == pytest.approx((0.02, bound))
    assert cause in found["notes"][1]
    assert f"sure to converge with a step below {bound:.3g}" in text
    assert "The step 0.012 is above the safe bound" in text


@pytest.mark.parametrize(
    "keys",
    [
        {"emulate": {"loss": 0.3}},
        {"emulate": {"noise": 0.1}},
        {"algorithm": "proximal", "delay": 2},
        {"algorithm": "newton"},
    ],
)
def test_nothing_is_called_sure_that_no_theorem_covers(keys, capsys):
    _, text = solved(one_flow(**keys), capsys)
    assert "would converge" in text
    assert "sure" not in text


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_step_just_inside_the_bound_is_stable(seed):
    rng = random.Random(seed)
    interval_s, capacity = rng.choice([0.02, 0.1, 0.5]), rng.choice([400, 4000])
    control = {"algorithm": "gradient", "step": 1, "interval": interval_s, "unit": "40pps"}
    control |= rng.choice([{}, {"average_prices": 3}, {"average_rates": 2}])
    utility = {"utility": "quadratic", "max_rate": f"{2 * capacity}pps"}
    flows = [flow(rng.choice(["ac", "ac", "ab"]), **utility) for _ in range(rng.randint(1, 3))]
    emulate = {"delay": rng.choice([0, 0.1, 0.3, 1]) * interval_s}
    top = {"control": control, "flows": flows, "duration": 600 * interval_s, "sample": interval_s}
    scenario = lab.parse(line(*[f"{capacity}pps"] * 2, emulate=emulate, **top))
    step = 0.95 * step_bound(scenario, lab.solve(scenario)).as_run
    algorithm = dataclasses.replace(scenario.network.control.algorithm, step=step)
    (phase,) = lab.simulate(scenario, algorithm=algorithm).summary.phases
    assert phase.outcome == "settled"


@pytest.mark.slow
def test_a_model_that_is_too_large_leaves_the_search(monkeypatch):
    monkeypatch.setattr("ofc.lab.theory.linear.MAX_STATES", 0)
    document = one_flow() | {"lock_step": True}
    found = lab.stability(document)
    assert (found.linear_step, found.critical_step) == (None, pytest.approx(0.02, rel=0.02))
    assert "Only the simulator was used" in found.notes[0]
    with pytest.raises(lab.InputError, match="--only search"):
        lab.stability(document, only="model")


def test_a_comparison_without_a_search_allows_for_delay():
    document = one_flow(algorithm="newton", emulate={"delay": "500ms"})
    (score,) = lab.compare(document, "gradient", search=False).scores
    assert score.algorithm == "gradient:step=0.00396"  # two intervals of 500 ms: 99% of 0.02 / 5
