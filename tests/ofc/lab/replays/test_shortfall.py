"""The speed that a replay names when its hosts could not keep up."""

import re

import pytest

from ofc import lab
from ofc.lab.replays.recorder import Recorder
from ofc.lab.results.summarise import summarise
from tests.support.documents import GRADIENT, flow, line

SCENARIO = lab.parse(line("400pps", duration=40, control=GRADIENT, flows=[flow("ab", name="s")]))
OPTIMA = lab.solve(SCENARIO)


def warning_at(speed, stall_s=0.001, max_bps=1e12):
    """Record a replay on a host that stalls for so long, and can carry so much."""
    recorder, allowed_bps = Recorder(SCENARIO, speed), 1.6e6 * speed
    received_bps = min(allowed_bps, max_bps)
    for sample in range(1, 81):
        row = {"type": "interval", "time_s": sample / 2 / speed, "flow": "s"}
        recorder.add("", row | {"allowed_bps": allowed_bps, "received_bps": received_bps})
    health = {
        "worst_lateness_ms": stall_s * 1e3,
        "socket_drops": 0,
        "sent": received_bps,
        "unsent": allowed_bps - received_bps,
        "updates": 100,
        "missed_updates": 30 if stall_s > 0.5 / speed / 2 else 0,
    }
    recorder.add("it", {"type": "summary"} | health)
    summary = summarise(SCENARIO, OPTIMA, recorder.finish(40), "test")
    return recorder.shortfalls.warning(summary) if recorder.shortfalls.causes else None


@pytest.mark.parametrize(
    ("speed", "host", "named"),
    [
        (10, {"stall_s": 0.3}, 0.8),
        (100, {"stall_s": 0.018}, 10),
        (10, {"max_bps": 1.2e7}, 3),
        (400, {"max_bps": 1.2e7}, 3),
        (1, {"max_bps": 1e5}, 0.03),
    ],
)
def test_the_host_keeps_up_at_the_speed_that_is_named(speed, host, named):
    assert float(re.search(r"at --speed (\S+)\. ", warning_at(speed, **host))[1]) == named
    assert warning_at(named, **host) is None


def test_no_speed_is_named_that_the_command_would_refuse():
    assert "No --speed is low enough" in warning_at(1, max_bps=100)
