"""Each test is a scenario that `auto` must handle with nothing set."""

import numpy as np
import pytest

from measuring import worst_error
from networks import join_and_leave, random_network
from ofc import lab
from tests.support.documents import flow, line


def simulate(document, **top):
    return lab.simulate(lab.parse(document | top))


def assert_optimal(result, within_s):
    for phase in result.summary.phases:
        assert phase.settle_s is not None
        assert phase.settle_s <= within_s
    assert worst_error(result) < 0.05


def joining(ends, duration_s, **shape):
    joiner = flow(ends, weight=3, start=duration_s / 3, stop=2 * duration_s / 3, **shape)
    return {
        "duration": duration_s,
        "sample": duration_s / 300,
        "flows": [flow(ends, **shape), joiner],
    }


@pytest.mark.parametrize("capacity_bps", [1e5, 1e7, 1e9, 1e11])
@pytest.mark.parametrize("rtt_s", [0.0004, 0.04, 0.6])
def test_any_speed_and_delay(capacity_bps, rtt_s):
    trip_s = max(rtt_s, 0.02, 10 * 4336 / (capacity_bps / 4))
    network = line(capacity_bps, emulate={"delay": rtt_s / 2})
    assert_optimal(simulate(network | joining("ab", 120 * trip_s)), 10 * trip_s)


@pytest.mark.parametrize("capacity_bps", [1e6, 1e10])
@pytest.mark.parametrize(
    "shape",
    [{"utility": "log1p"}, {"utility": "quadratic", "max_rate": 1.2}]
    + [{"utility": "alpha", "alpha": alpha} for alpha in (0.3, 2, 8)],
    ids=str,
)
def test_every_utility(shape, capacity_bps):
    shape = shape | {key: shape[key] * capacity_bps for key in shape if key == "max_rate"}
    network = line(capacity_bps, 1.5 * capacity_bps, emulate={"delay": "10ms"})
    assert_optimal(simulate(network | joining("ac", 30, **shape)), 3)


@pytest.mark.parametrize("capacity", ["10M", "100G"])
def test_round_trips_of_1_and_600_ms_share_a_link(capacity):
    network = line("1T", capacity)
    network["links"][0]["emulate"] = {"delay": "300ms"}
    flows = [flow("ac", stop=45), flow("bc", start=15), flow("ac", start=30, weight=8)]
    assert_optimal(simulate(network, duration=60, sample=0.1, flows=flows), 6)


@pytest.mark.parametrize("links", [5, 25])
@pytest.mark.parametrize("alpha", [0.5, 1, 3])
def test_equal_links_in_a_row_do_not_overshoot_together(links, alpha):
    network = line(*["1G"] * links, emulate={"delay": 0.02 / links})
    ends = "a" + list(network["nodes"])[-1]
    assert_optimal(simulate(network | joining(ends, 4.5, utility="alpha", alpha=alpha)), 0.5)


def test_a_price_moves_over_when_two_links_are_nearly_alike():
    flows = [flow("ac", weight=20), flow("ab"), flow("bc")]
    events = [{"at": 4, "link": "a>b", "capacity": "1040M"}]
    network = line("960M", "1G", emulate={"delay": "10ms"})
    assert_optimal(simulate(network, duration=8, sample=0.04, flows=flows, events=events), 0.8)


@pytest.mark.parametrize("alpha", [0.5, 1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_random_networks(seed, alpha):
    document = random_network(seed, links=4 + seed)
    for link in document["links"]:
        link["capacity"] *= 1e9 / document["links"][-1]["capacity"]
    document["flows"] = [each | {"utility": "alpha", "alpha": alpha} for each in document["flows"]]
    scenario, trip_s = join_and_leave(document, 50)
    assert_optimal(lab.simulate(scenario), 30 * trip_s)


def test_modest_flows_get_all_they_ask_and_leave_the_rest():
    flows = [flow("ab", name="voice", weight=1000, max_rate="8M"), flow("ab", name="bulk")]
    flows += [flow("ab", name="floor", weight=1e-3, min_rate="4M")]
    result = simulate(line("20M", emulate={"delay": "5ms"}), duration=4, sample=0.05, flows=flows)
    assert_optimal(result, 0.5)
    measured = result.summary.phases[0].flows
    assert (measured["voice"].measured_bps, measured["floor"].measured_bps) == pytest.approx(
        (8e6, 4e6)
    )


@pytest.mark.slow
def test_control_does_not_crowd_out_many_flows():
    flows = [flow("ab") for _ in range(500)]
    result = simulate(line("2M", emulate={"delay": "5ms"}), duration=600, sample=10, flows=flows)
    (phase,) = result.summary.phases
    data_bps = sum(each.measured_bps for each in phase.flows.values())
    assert data_bps > 0.96 * phase.links["a>b"].capacity_bps
    assert_optimal(result, 200)


@pytest.mark.parametrize("trouble", [{"loss": "20%"}, {"jitter": "15ms"}, {"noise": "5%"}], ids=str)
def test_loss_jitter_and_noise(trouble):
    result = simulate(line("50M", emulate={"delay": "20ms"} | trouble) | joining("ab", 18))
    for phase in result.summary.phases:
        late = (result.traces.times_s > phase.start_s + 3) & (result.traces.times_s <= phase.end_s)
        for name, each in phase.flows.items():
            allowed_bps = result.flow(name)["allowed_bps"][late]
            assert allowed_bps.mean() == pytest.approx(each.optimal_bps, rel=0.05)


def test_capacity_that_falls_and_rises_a_hundredfold():
    events = [
        {"at": 4, "link": "a>b", "capacity": "10M"},
        {"at": 8, "link": "a>b", "capacity": "1G"},
    ]
    flows = [flow("ab"), flow("ab", weight=2)]
    network = line("1G", emulate={"delay": "20ms"})
    assert_optimal(simulate(network, duration=12, sample=0.05, flows=flows, events=events), 1.5)


def test_a_real_queue_stays_short_and_drops_nothing():
    network = line("20M", emulate={"delay": "20ms", "rate": "20M", "queue": "50ms"})
    link = simulate(network | joining("ab", 15)).link("a>b")
    assert link["dropped"].sum() == 0
    assert np.percentile(link["queue_ms"], 95) < 5
