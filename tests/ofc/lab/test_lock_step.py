"""Lock-step runs beside the papers' recurrences, which are written out here, and initial values."""

import numpy as np
import pytest

from ofc import lab
from ofc.lab.replays import Replay
from ofcproto.laws import Poljak
from tests.support.documents import PACKET_BITS, flow, line

STEPS = 200
# Flows from a to c, a to b and b to c, on links of 10 and 6.
ROUTES = np.array([[1, 1, 0], [1, 0, 1]])
CAPACITIES, WEIGHTS = np.array([10, 6]), np.array([3.0, 1.0, 2.0])
START = np.array([1.0, 2.0, 7.0])


def document(control, **top):
    flows = [
        flow(ends, weight=weight, min_rate="0.1pps", max_rate="20pps")
        for ends, weight in zip(("ac", "ab", "bc"), WEIGHTS.tolist(), strict=True)
    ]
    control = {"interval": "100ms", "unit": "1pps"} | control
    keys = {"duration": STEPS / 10, "sample": "100ms", "lock_step": True}
    return line("10pps", "6pps", control=control, flows=flows) | keys | top


def play(control, **top):
    """The rates and the prices, with a row for each step."""
    result = lab.simulate(lab.parse(document(control, **top)))
    prices = [result.link(label)["price"] for label in ("a>b", "b>c")]
    return result.traces.flows["allowed_bps"].T / PACKET_BITS, np.array(prices).T


def exactly(values):
    return pytest.approx(np.array(values), rel=1e-10, abs=1e-12)


def rates_from(start):
    return {"rates": {f"flow{n + 1}": f"{rate}pps" for n, rate in enumerate(start)}}


def test_gradient():
    prices, rates = [np.array([0.5, 0.05])], []
    for _ in range(STEPS):
        rates.append(np.clip(WEIGHTS / (prices[-1] @ ROUTES), 0.1, 20))
        prices.append(np.maximum(0, prices[-1] + 0.02 * (ROUTES @ rates[-1] - CAPACITIES)))
    initial = {"prices": {"a>b": 0.5, "B>C": 0.05}}
    found = play({"algorithm": "gradient", "step": 0.02}, initial=initial)
    assert found[0] == exactly(rates)
    assert found[1] == exactly(prices[:-1])


def test_count():
    rates = [START]
    for _ in range(STEPS - 1):
        counts = (ROUTES @ rates[-1] > CAPACITIES) @ ROUTES
        change = np.where(counts, -0.071 * counts, 0.009 * WEIGHTS / rates[-1])
        rates.append(np.clip(rates[-1] + change, 0.1, 20))
    control = {"algorithm": "count", "step_up": 0.009, "step_down": 0.071}
    assert play(control, initial=rates_from(START))[0] == exactly(rates)


def test_poljak():
    rates = [START]
    for step in range(STEPS - 1):
        counts = (ROUTES @ rates[-1] > CAPACITIES) @ ROUTES
        direction = -counts if counts.any() else WEIGHTS / rates[-1]
        length = 0.5 / (1 + step / 30)
        rates.append(np.clip(rates[-1] + length * direction / np.linalg.norm(direction), 0.1, 20))
    control = {"algorithm": "poljak", "step": 0.5, "patience": 3}
    assert play(control, initial=rates_from(START))[0] == exactly(rates)


@pytest.mark.parametrize("updates", [1, 3])
def test_proximal(updates):
    def best(prices, anchors):
        """With both paths in use, x = y + (w / total - q) / c is a quadratic in the total."""
        lead = anchors.sum() - prices.sum()
        return anchors + 5.5 / ((lead + np.sqrt(lead**2 + 8 * 5.5)) / 2) - prices

    prices, anchors, rates = np.array([0.3, 0.4]), np.array([8.0, 6.0]), []
    for step in range(1, STEPS + 1):
        rates.append(best(prices, anchors))
        prices = np.maximum(0, prices + 0.02 * (rates[-1] - [10, 5]))
        if not step % updates:
            anchors = anchors + 0.3 * (best(prices, anchors) - anchors)
    control = {"algorithm": "proximal", "step": 0.02, "anchor_step": 0.3, "price_updates": updates}
    initial = {"prices": {"a>b": 0.3, "a>b:x": 0.4}, "rates": {"flow1": ["8pps", "6pps"]}}
    tables = document(control, initial=initial, flows=[flow("ab", weight=5.5, paths=2)])
    tables["links"][1] = {"between": ["a", "b"], "name": "x", "capacity": "5pps"}
    result = lab.simulate(lab.parse(tables))
    assert exactly(rates) == result.traces.paths["allowed_bps"].T / PACKET_BITS


def test_the_papers_experiment_settles_as_its_bare_recurrence_does():
    result = lab.simulate("three-sources", lock_step=True)
    series, times_s = result.traces.flows, []
    far = (np.abs(series["allowed_bps"] / series["optimal_bps"] - 1) > 0.05).any(axis=0)
    for first in range(0, 400, 80):
        times_s.append((np.flatnonzero(far[first : first + 80])[-1] + 1) / 2)
    assert times_s == [4.5, 3.5, 16, 11, 7.5]


@pytest.mark.parametrize("name", ["three-sources-rem", "reno-marks", "vegas-delay", "triangle"])
def test_other_laws_reach_their_optimum_in_lock_step(name):
    summary = lab.simulate(name, lock_step=True).summary
    assert max(abs(each.error) for p in summary.phases for each in p.flows.values()) < 0.05


def test_the_usual_simulator_starts_from_initial_values_too():
    def first_rate(control, initial):
        top = {"duration": 1, "flows": [flow("ab")], "initial": initial, "sample": "100ms"}
        scenario = lab.parse(line("100M", control=control) | top)
        return lab.simulate(scenario).flow("flow1")["allowed_bps"][0]

    gradient = {"algorithm": "gradient", "step": 1e-9}
    assert first_rate(gradient, {"prices": {"a>b": 0.25}}) == pytest.approx(4e6, rel=0.02)
    count = {"algorithm": "count", "step_up": 1e-9}
    assert first_rate(count, {"rates": {"flow1": "7M"}}) == pytest.approx(7e6, rel=0.02)


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"control": {}}, '"auto" has no interval'),
        ({"control": {"algorithm": "poljak"}, "lock_step": False}, "lock_step = true"),
        ({"flows": [flow("ab", size="1MB")]}, "cannot play flows with a size"),
        ({"duration": 1e8, "sample": 1e6}, "too large for lock-step"),
        ({"initial": {"prices": {"a>z": 1}}}, "initial.prices.a>z: no link"),
        ({"initial": {"prices": {"a>b": -1}}}, "negative"),
        ({"initial": {"prices": 3}}, "expected a table"),
        ({"initial": {"rates": {"flw1": "1M"}}}, 'Did you mean "flow1"'),
        ({"initial": {"rates": {"flow1": ["1M", "1M"]}}}, "give one rate"),
    ],
)
def test_bad_input(top, message):
    with pytest.raises(lab.InputError, match=message):
        lab.simulate(lab.parse(document({"algorithm": "count"}) | top))


def test_only_the_simulator_moves_in_lock_step():
    with pytest.raises(lab.InputError, match="lock_step = true"):
        lab.simulate("three-sources", algorithm=Poljak())
    with pytest.raises(lab.InputError, match="Use ofc simulate"):
        Replay(lab.load("poljak"))
