"""Idle links, and what neighbours tell each other of themselves."""

import pytest

from ofcproto.wire.escapes import ANNOUNCED, FRAGMENTS, HELLO, SUMMARY
from ofcproto.wire.packets import BEAT, ESCAPE, OPENS_BUNDLES, REPORT
from tests.support.lines import Lines


def test_an_idle_link_takes_little_and_keeps_a_nat_open():
    lines, sent_s = Lines({}, key_file="k"), {"a": [], "b": [], "c": []}
    lines.run(15)
    carry, net = lines.net.tamper, lines.net

    def note(sender, receiver, packet):
        sent_s["c" if "c" in sender + receiver else sender].append(net.now)
        return carry(sender, receiver, packet)

    net.tamper = note
    assert lines.run(1200)[0] * 72 < 1.3e6  # bytes a day
    for times_s in sent_s.values():
        assert max(map(float.__sub__, times_s[1:], times_s)) < 25


def test_late_answers_do_not_add_to_an_idle_links_cost():
    lines = Lines({}, key_file="k")
    lines.run(15)
    lines.extra_s["ba0"] = 0.4
    assert lines.run(240)[0] * 360 < 1.5e6


@pytest.mark.parametrize("ends", ["ab", "bc"])
def test_new_traffic_finds_a_dead_quiet_link_within_2_s(ends):
    lines = Lines({}, {"standby": True}, key_file="k")
    sink = lines.net.sink(ends[1])
    lines.run(35)
    lines.spoil(1)
    lines.net.source(ends)
    lines.run(1)
    assert lines.net.received_bps(sink, 0.5)["s"] > 0


def test_a_quiet_link_that_was_last_slow_is_found_dead_as_soon():
    lines = Lines({"emulate": {"rate": "25k"}}, capacity="auto")
    lines.net.sink("b")
    source = lines.net.source("ab")
    lines.run(6)
    lines.net.finish(source)
    lines.run(35)
    lines.spoil(1)
    lines.net.source("ab")
    lines.run(0.6)
    assert lines.row()["state"] == "down"


def test_a_dead_daemon_is_not_said_to_answer_on_its_quiet_link():
    lines = Lines({}, {"standby": True})
    lines.run(35)
    lines.net.kill(lines.net.routers["b"])
    lines.neighbour().peer.wake(lines.net.now)
    lines.run(1)
    assert 'node "b" does not answer' in lines.row()["problem"]


@pytest.mark.parametrize("way", ["ab0", "ba0"])
def test_both_ends_find_out_when_one_direction_of_a_quiet_link_dies(way):
    lines = Lines({})
    lines.run(35)
    lines.loss[way] = 1
    lines.run(25)
    assert [lines.row(node)["state"] for node in "ab"] == ["down", "down"]


def test_a_quiet_neighbour_notices_a_daemon_that_stops():
    lines = Lines({})
    lines.run(35)
    router = lines.net.routers["b"]
    router.neighbours.say_goodbye(lines.net.now)
    lines.net.wake(lines.net.address("b"))
    lines.run(0.001)
    lines.net.kill(router)
    lines.run(1)
    assert lines.row()["state"] == "down"


def test_a_neighbour_that_comes_back_as_an_old_release_gets_the_old_pace_and_no_escape():
    lines, sent = Lines({}), []
    lines.run(15)
    assert lines.neighbour().peer.capabilities == {FRAGMENTS, *ANNOUNCED}

    def as_released(sender, receiver, packet):
        if (sender, receiver) == ("a", "b"):
            sent.append(packet[0])
        if packet[0] == BEAT:
            return [(0, bytes([BEAT, packet[1] & OPENS_BUNDLES]) + packet[2:])]
        return None

    lines.net.tamper = as_released
    lines.net.start_router("b")
    lines.run(15)
    sent.clear()
    lines.run(10)
    assert (sorted(sent), lines.row()["version"]) == ([BEAT] * 10 + [REPORT] * 10, None)


def test_bad_escapes_are_counted_and_dropped():
    net = Lines({}).net
    for packet in ([], [200, 1, 2], [HELLO], [SUMMARY, 0x91, 0xFF]):
        net.inject("b", bytes([ESCAPE, *packet]), net.address("a"))
    counts = {name: count for name, count in net.routers["b"].counters.items() if count}
    assert counts == {"unknown_subtype": 1, "malformed": 3}
