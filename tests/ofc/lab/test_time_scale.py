"""The simulator's time scales with the scenario."""

from dataclasses import dataclass

import pytest

from ofc import lab
from ofc.lab.dynamics import stability
from ofc.lab.scenarios.timing import Timing
from ofcproto.laws import Periodic
from tests.support.documents import flow, line


def slowdowns(speed, **top):
    """Three flows of 100 kB that overlap on five hops. At a speed of 1, links have 10 Mbit/s."""
    flows = [flow("af", size="100kB", start=0.0317 * n / speed) for n in range(3)]
    document = line(*[1e7 * speed] * 5, emulate={"delay": 2e-4 / speed}, flows=flows, duration=1)
    totals = lab.simulate(lab.parse(document | top)).summary.totals
    return [each.completion_s / each.ideal_s for each in totals.flows.values()]


def test_a_data_centre_is_as_near_its_ideal_as_a_slow_network():
    fast = slowdowns(1000)
    assert fast == pytest.approx(slowdowns(1), rel=0.08)  # rounding orders simultaneous events
    assert max(fast) < 1.3


def test_a_tick_of_a_millisecond_models_real_daemons():
    assert min(slowdowns(1000, tick="1ms")) > 10


def test_rates_settle_and_are_sampled_in_microseconds():
    flows = [flow("ac"), flow("ac", weight=3, start="2ms")]
    document = line("100G", "100G", emulate={"delay": "1us"}, flows=flows)
    summary = lab.simulate(lab.parse(document | {"duration": "4ms", "sample": "20us"})).summary
    assert [phase.outcome for phase in summary.phases] == ["settled"] * 2
    assert summary.phases[1].settle_s <= 200e-6


def test_a_law_sees_the_scenarios_time():
    @dataclass(slots=True)
    class Clock:
        price: float = 0.0

        def update(self, link):
            self.price += link.elapsed_s

    @dataclass(frozen=True, kw_only=True)
    class Timed(Periodic):
        def link(self):
            return Clock()

    scenario = lab.parse(line("10G", flows=[flow("ab")], duration="1ms", sample="100us"))
    result = lab.simulate(scenario, algorithm=Timed(interval_s=10e-6))
    assert result.link("a>b")["price"][-1] == pytest.approx(1e-3, rel=0.02)


@pytest.mark.parametrize("emulate", [{}, {"delay": "2ms", "rate": "20mbit"}])
def test_a_short_interval_alone_keeps_a_daemons_timers(emulate):
    control = {"algorithm": "gradient", "step": 0.001, "interval": "0.5ms"}
    document = line("20M", emulate=emulate, control=control, flows=[flow("ab")], duration=1)
    assert Timing.of(lab.parse(document)) == Timing(tick_s=0.001, data_s=0.001)


@pytest.mark.parametrize(("sample", "tick_s"), [("10ms", 1e-3), ("0.8ms", 20e-6)])
def test_the_search_for_the_critical_step_keeps_the_scenarios_timers(sample, tick_s):
    control = {"algorithm": "gradient", "step": 0.001, "interval": "0.5ms"}
    scenario = lab.parse(
        line("10G", control=control, flows=[flow("ab")], duration=1, sample=sample)
    )
    trial = stability._trial(scenario, lab.solve(scenario)[0])
    assert Timing.of(trial).tick_s == Timing.of(scenario).tick_s == tick_s
