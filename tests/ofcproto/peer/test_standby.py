"""A standby takes over from a line that is dead, lossy or slow, and hands back once it heals."""

import pytest

from ofcproto.config.topology import standby_notes
from tests.support.channels import ChannelNet, noise
from tests.support.lines import Lines
from tests.support.virtual import Net

pytestmark = pytest.mark.slow

STANDBY = {"standby": True}
# More than a line's beats take in a second while it is being tested, and less than a call.
BEATS_BYTES = 4000


def call(lines, ends="ab", **options):
    sink = lines.net.sink(ends[1])
    source = lines.net.source(ends, max_rate_bps=100e3, **options)
    lines.run(1)
    return sink, source


def assert_on(lines, line, source, duration_s=4):
    lines.run(1)  # a loss is counted only after half a second
    sent, lost, used = source.sent, source.lost, lines.run(duration_s)
    assert source.sent - sent >= 24 * duration_s
    assert source.lost - lost <= 0.01 * (source.sent - sent)
    assert used[1 - line] < BEATS_BYTES * duration_s < used[line]


FAULTS = {
    "cut": lambda lines: lines.spoil(1),
    "lossy": lambda lines: lines.spoil(0.3),
    "lossy back": lambda lines: lines.loss.update(ba0=0.3),
    "slow": lambda lines: lines.extra_s.update(ab0=0.4),
}


@pytest.mark.parametrize(
    ("fault", "ends", "paths"),
    [
        ("cut", "ab", 1),
        ("cut", "cb", 2),
        ("lossy", "ab", 1),
        ("lossy", "ab", 2),
        ("lossy", "cb", 1),
        ("lossy back", "bc", 1),
        ("slow", "ab", 1),
    ],
)
def test_a_standby_takes_over_and_hands_back(fault, ends, paths):
    lines = Lines({}, STANDBY)
    _, source = call(lines, ends, paths=paths)
    assert_on(lines, 0, source, 1)
    FAULTS[fault](lines)
    lines.run(4)
    assert_on(lines, 1, source)
    assert [lines.row(line=line)["carrying"] for line in (0, 1)] == [False, True]
    assert any("a>b:l0" in text for text in lines.net.warnings("a"))
    lines.loss, lines.extra_s = {}, {}
    lines.run(11)
    assert_on(lines, 0, source, 2)


def test_a_flapping_line_is_left_alone():
    lines = Lines({}, STANDBY)
    _, source = call(lines)
    lost = []
    for _ in range(5):
        lines.spoil(1)
        lines.run(1.5)
        lines.spoil(0)
        lines.run(2)
        lost.append(source.lost)
    assert lost[-1] == lost[0]


def test_a_standby_that_is_not_needed_goes_quiet_whatever_its_place_in_the_file():
    lines = Lines(STANDBY, {})
    _, source = call(lines, paths=2)
    assert source.welcome.routes[0] == ("a", "b:l1")
    lines.run(10)
    before = lines.row(line=0)["sent_bytes"]
    lines.run(10)
    assert lines.row(line=0)["sent_bytes"] - before < 100


def test_a_lossy_line_is_kept_if_its_standby_is_dead():
    lines = Lines({}, STANDBY)
    sink, _ = call(lines)
    lines.run(10)
    lines.spoil(1, line=1)
    lines.spoil(0.3)
    lines.run(4)
    assert lines.net.received_bps(sink, 3)["s"] > 30e3


def test_a_flow_with_one_path_leaves_a_lossy_line_for_one_that_is_no_standby():
    lines = Lines({}, {})
    _, source = call(lines, "cb")
    lines.spoil(0.3)
    lines.run(4)
    assert_on(lines, 1, source)


def test_a_flow_that_names_a_standby_may_use_it():
    lines = Lines({}, STANDBY)
    assert_on(lines, 1, call(lines, hops=("a", "b:l1"))[1], 1)


def test_what_the_far_end_sends_leaves_the_standby_too():
    lines = Lines({}, STANDBY, kind=ChannelNet)
    net = lines.net
    lines.spoil(1)
    net.converse(*net.connect("ab", paths=2, max_rate_bps=300e3), b"", noise(2_000_000))
    net.play(3)
    assert lines.bytes[1] > 30_000
    lines.spoil(0)
    net.play(14)
    before = lines.bytes.copy()
    net.play(2)
    used = lines.bytes - before
    assert used[1] < 1000 < 50_000 < used[0]


def test_paths_avoid_a_standby_to_another_node_until_they_need_it():
    links = [{"between": list(pair), "capacity": "5mbit"} for pair in ("ab", "ac", "cb")]
    links[0] |= STANDBY
    net = Net({"nodes": dict.fromkeys("abc", ""), "links": links})
    sink, source = net.sink("b"), net.source("ab", paths=2, max_rate_bps=100e3)
    assert source.welcome.routes == (("a", "c", "b"),)
    net.run(1)
    net.tamper = lambda sender, receiver, _: [] if "c" in sender + receiver else None
    net.run(1.5)
    assert net.received_bps(sink, 1)["s"] > 50e3


def test_a_node_with_only_standby_links_is_named():
    (note,) = standby_notes(Lines(STANDBY, STANDBY).net.network)
    assert note.startswith("nodes.b: all its links are standby")
