"""Each shipped scenario shows its paper's finding. The expected values are worked out by hand."""

import dataclasses
import functools
import math

import numpy as np
import pytest

from ofc import lab
from tests.support.documents import PACKET_BITS, PAPER, flow, line


@functools.cache
def run(name, **changes):
    scenario = lab.load(name)
    algorithm = dataclasses.replace(scenario.network.control.algorithm, **changes)
    return lab.simulate(scenario, algorithm=algorithm)


def rates(result):
    """Packets a second, for each phase and flow."""
    phases = result.summary.phases
    return [[each.measured_bps / PACKET_BITS for each in p.flows.values()] for p in phases]


def near(phases, share, scale=1):
    return [pytest.approx([scale * rate for rate in phase], rel=share) for phase in phases]


def swing(result, name, start_s, end_s):
    columns = result.flow(name)
    return columns["allowed_bps"][
        (start_s < columns["time_s"]) & (columns["time_s"] <= end_s)
    ].std()


def backlog(result, capacity_pps):
    return result.link("a>b")["queue_ms"] / 1e3 * capacity_pps


THREE = [list(phase.values()) for phase, _ in PAPER["three-sources"]]


def test_newton_settles_sooner_than_gradient():
    result = run("three-sources-newton")
    assert rates(result) == near(THREE, 0.001)
    for fast, slow in zip(result.summary.phases, run("three-sources").summary.phases, strict=True):
        assert fast.settle_s < slow.settle_s / 2


def test_rem_reads_the_price_from_marks_and_drains_the_backlog():
    result = run("three-sources-rem")
    assert rates(result) == near(THREE, 0.01)
    assert result.summary.phases[2].flows["s3"].measured_price == pytest.approx(74.44, rel=0.01)
    assert result.link("b>c")["queue_ms"][230] < 25


def test_kellys_primal_law_rests_where_the_penalty_meets_the_marginal_utility():
    # 1e4 / (1 + x) = 60 (y / 400)^40 for each full link: two of them until 80 s.
    assert rates(run("three-sources-kelly-primal")) == near(
        [[385.0], [195.75] * 2, [134.03] * 3, [199.1] * 2, [391.5]], 0.002
    )


def test_kellys_dual_law_leaves_a_share_of_softness_over_price_unused():
    assert rates(run("three-sources-kelly-dual")) == near(THREE, 0.003)
    (last,) = rates(run("three-sources-kelly-dual", softness=2.0))[-1]
    price = 1e4 / (1 + last)
    assert last == pytest.approx(400 * price / (price + 2), rel=0.001)


@pytest.mark.parametrize("algorithm", ["newton", "rem", "kelly-dual"])
@pytest.mark.parametrize("interval", [{}, {"interval": "500ms"}], ids=["default", "500ms"])
@pytest.mark.parametrize(("capacity", "weight"), [(200, 2e4), (800, 1e4)])
def test_the_defaults_suit_other_networks_of_that_scale(algorithm, interval, capacity, weight):
    flows = [flow(ends, weight=weight) for ends in ("ac", "ab", "bc")]
    control = {"algorithm": algorithm, "unit": "1pps"} | interval
    links = [f"{capacity}pps"] * 2
    document = line(*links, emulate={"delay": "10ms"}, control=control, duration=40, flows=flows)
    assert rates(lab.simulate(lab.parse(document))) == near([[1, 2, 2]], 0.05, capacity / 3)


def test_a_safe_step_converges_and_a_far_larger_one_does_not():
    assert rates(run("step-safe")) == near(THREE, 0.01)
    summary = run("step-unsafe").summary
    assert {phase.outcome for phase in summary.phases} == {"diverged"}
    assert "above the safe bound of 0.0133" in summary.warnings[1]


def test_unequal_delays_get_equal_rates():
    assert rates(run("unequal-delays")) == near([[400 / 3] * 3], 0.002)


def test_rates_follow_changes_of_capacity_and_weight():
    expected = [[200, 200], [150, 150], [99.67, 200.33], [199.67, 400.33]]
    assert rates(run("changing")) == near(expected, 0.01)


def test_weights_make_max_min_fairness_optimal():
    assert rates(run("max-min")) == near([[200] * 3], 0.002)


SINGLE_LINK = [[12], [4, 8], [3, 6, 3], [2, 4, 2, 4], [3, 3, 6], [4, 8]]


@pytest.mark.parametrize("load", ["declared", "measured"])
def test_count_on_a_single_link(load):
    assert rates(run("count-single-link", load=load)) == near(SINGLE_LINK, 0.03, 1000)


@pytest.mark.slow
def test_count_on_ten_links():
    expected = [[4.8, 7.2], [6.857, 6.857, 5.143], [8, 8, 8, 4], [4.8, 7.2]]
    assert rates(run("count-ten-links")) == near(expected, 0.05, 1000)


@pytest.mark.slow
def test_count_on_measured_load_gives_the_long_flow_its_share():
    long_flow = [phase[-1] for phase in rates(run("count-ten-links", load="measured"))]
    assert long_flow == pytest.approx([7200, 5143, 4000, 7200], rel=0.05)


def test_larger_steps_converge_sooner_and_fluctuate_more_unless_they_shrink():
    small, large, hovering = (run(f"count-{k}") for k in ("small-steps", "large-steps", "hovering"))
    for result in (small, large, hovering):
        assert rates(result)[1] == pytest.approx([6000, 6000], rel=0.03)
    slow_s, *quick_s = (result.summary.phases[1].settle_s for result in (small, large, hovering))
    assert max(quick_s) < slow_s / 2
    assert swing(large, "s1", 12, 15) > 3 * swing(small, "s1", 12, 15)
    assert swing(large, "s1", 12, 15) > 4 * swing(hovering, "s1", 12, 15)


def test_diminishing_steps_calm_the_rates():
    result = run("count-diminishing")
    assert rates(result) == near([[4000, 8000]], 0.02)
    assert swing(result, "s1", 13, 15) < swing(result, "s1", 1, 3) / 2


@pytest.mark.slow
def test_a_backlog_target_holds_the_queue():
    result = run("count-backlog")
    assert rates(result) == near(SINGLE_LINK, 0.02, 1000)
    assert 400 < backlog(result, 12_000).max() < 480
    assert backlog(run("count-backlog", backlog_target=0.0), 12_000).max() > 4000


def test_one_bit_reaches_the_wrong_optimum():
    assert rates(run("count-one-bit")) == near([[6000] * 3], 0.01)
    assert rates(run("count-one-bit", one_bit=False)) == near([[4000, 8000, 8000]], 0.02)


def test_count_serves_straight_pieces():
    assert rates(run("count-piecewise")) == near([[4000, 8000]], 0.02)


# Both flows have a window of 8 packets under Reno. Under Vegas 8 + 16 packets wait.
@pytest.mark.parametrize(
    ("name", "expected", "price", "waiting"),
    [
        ("reno-red", [200, 100], 3 / (3 + 2 * 64), 10 + 1900 * 3 / 131),
        ("reno-rem", [200, 100], 3 / (3 + 2 * 64), 0),
        ("reno2-red", [200, 100], 3 / (8 * 19), 10 + 1900 * 3 / 152),
        ("vegas-delay", [100, 200], 24 / 6, 24),
    ],
)
def test_each_tcp_law_reaches_the_optimum_of_its_implied_utility(name, expected, price, waiting):
    result = run(name)
    assert rates(result) == near([expected], 0.01)
    for each, rate in zip(result.summary.phases[0].flows.values(), expected, strict=True):
        assert (each.optimal_bps, each.optimal_price) == pytest.approx((rate * PACKET_BITS, price))
        assert each.measured_price == pytest.approx(price, rel=0.03)
    assert backlog(result, 300)[-50:].mean() == pytest.approx(waiting, abs=2)


def test_renos_sawtooth_has_the_models_mean():
    result = run("reno-marks")
    assert rates(result) == near([[200, 100]], 0.03)
    assert (result.summary.phases[0].outcome, result.summary.warnings) == ("settled", [])
    assert swing(result, "far", 30, 40) > 10 * swing(run("reno-red"), "far", 30, 40)


def loads_and_region(result):
    region_bps = result.summary.phases[0].links["a>b"].attraction_bps
    return result.link("a>b")["load_bps"] / PACKET_BITS, [bps / PACKET_BITS for bps in region_bps]


def papers_region(capacity, term):
    return [(capacity + math.sqrt(capacity**2 + sign * term)) / 2 for sign in (-1, 1)]


def test_quantised_prices_keep_the_load_in_the_attraction_region():
    result = run("inexact-quantised")
    loads, (low, high) = loads_and_region(result)
    term = 2 * 1250 / (0.5 * 0.1) * 2**2 * 1250**2 / (4 * 1000 * 250)
    assert [low, high] == pytest.approx(papers_region(1000, term))
    assert loads[0] > high
    assert low < loads[15:].min() < loads[15:].max() < high
    assert swing(result, "s1", 5, 10) > 4 * PACKET_BITS


def test_random_marks_keep_the_load_in_the_three_sigma_region():
    loads, (low, high) = loads_and_region(run("inexact-marking"))
    for edge in (low, high):
        assert 1.5 * 2000 / math.sqrt(0.1 * edge) == pytest.approx(0.5 * abs(4000 - edge))
    assert low < loads[10:].min() < loads[10:].max() < high
    # A binomial share of 400 packets, times the demand's slope.
    assert 0.7 * 50 < loads[10:].std() < 1.4 * 50


def test_the_best_step_beats_smaller_ones_and_larger_ones_swing():
    def entry(step):
        loads, (low, high) = loads_and_region(run("inexact-best-step", step=step))
        assert [low, high] == pytest.approx(papers_region(400, 2 * 500 / (0.5 * 0.1)))
        return np.flatnonzero((low < loads) & (loads < high))[0]

    assert entry(0.001) < entry(0.0005) < entry(0.00025)
    swings = [swing(run("inexact-best-step", step=step), "s1", 2, 5) for step in (0.001, 0.0039)]
    assert swings[1] > 10 * swings[0]
