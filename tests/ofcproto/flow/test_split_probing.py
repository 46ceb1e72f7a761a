"""How often a path probes while its price keeps changing."""

from itertools import pairwise

import pytest
from msgspec import structs

from ofcproto.flow.multipath import MultipathController
from ofcproto.laws import Auto
from ofcproto.laws.utilities import Preference


def probe_times_s(paths, rtt_s):
    """Those of the first path in two seconds, on a link so wide that probes cost nothing."""
    flow = MultipathController(Auto(), Preference().demand(1e6), 1e6, 500)
    for circuit in range(paths):
        flow.add(circuit, 10, 0.0)
    times_s, now = [], 0.0
    while (now := max(now, flow.controllers[0].deadline_s)) < 2:
        times_s.append(now)
        echo = structs.replace(
            flow.probe(0, now).echoed(b""),
            price=0.01 * (1 + len(times_s) % 2),
            bottleneck_bps=1e9,
            share_bps=1e9,
        )
        flow.on_echo(0, echo, now := now + rtt_s)
    return times_s


def min_gap_s(times_s):
    """The second probe follows the first echo at once, so it is left out."""
    return min(later - earlier for earlier, later in pairwise(times_s[1:]))


@pytest.mark.parametrize(
    ("paths", "rtt_s", "gap_s"), [(1, 0.001, 0.02), (2, 0.001, 0.01), (2, 0.04, 0.043)]
)
def test_only_a_short_path_of_a_split_flow_probes_beyond_the_laws_limit(paths, rtt_s, gap_s):
    assert min_gap_s(probe_times_s(paths, rtt_s)) == pytest.approx(gap_s)


def test_it_does_so_only_from_its_savings_so_no_daemon_polices_it():
    assert len(probe_times_s(2, 0.001)) <= 2 / 0.02 + 16 + 2
