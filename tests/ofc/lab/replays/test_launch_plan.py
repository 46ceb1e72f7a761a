import pytest

from ofc import lab
from ofc.lab.replays.launch_plan import LaunchPlan
from ofc.lab.replays.testbed import Loopback
from tests.support.documents import flow, line


@pytest.mark.parametrize(
    ("emulate", "is_local", "is_queueless"),
    [({"delay": "5ms"}, True, True), ({"rate": "1M"}, True, False), ({}, False, False)],
)
def test_a_source_is_told_when_its_path_has_no_queue(emulate, is_local, is_queueless):
    scenario = lab.parse(line("1M", emulate=emulate, duration=1, flows=[flow("ab")]))
    (source,) = LaunchPlan(scenario, Loopback(scenario.network).network, 1, is_local).sources()
    assert source.plan.is_queueless == is_queueless
