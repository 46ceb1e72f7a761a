"""What `ofc web` remembers, on a clock of the test's own."""

import math
import tracemalloc

import pytest

from ofc.apps.web import history as module
from ofc.apps.web.history import FIGURES, History, Series


def status(uptime_s, names=("lte",), **keys):
    link = {"state": "up", "address": "192.0.2.1:7400", "learnt_bps": None}
    link |= {"sent_bytes": 1000 * uptime_s, "received_bytes": 5000 * uptime_s}
    return {
        "uptime_s": uptime_s,
        "packet_size": 1000,
        "links": [link | {"link": f"van>hub:{name}"} | keys for name in names],
        "network": [
            {"link": "van>hub:lte", "line_bps": 2e6, "overhead_bytes": 70},
            {"link": "hub>van:lte", "line_bps": 9e6, "overhead_bytes": 70},
        ],
        "flows": [],
        "direct": [],
        "device_problems": [],
    }


def told(history):
    return [event["text"] for event in reversed(history.events)]


def test_rates_and_capacities_are_those_of_the_wire():
    history = History()
    history.add(status(10), 100)
    history.add(status(12, learnt_bps=1e6), 102)
    (link,) = history.status["links"]
    assert [link[key] for key in FIGURES[:4]] == [40_000, 8_000, 9e6, 1.07e6]


@pytest.mark.parametrize("is_missed", [False, True])
def test_a_restart_is_told_and_gives_no_rate(is_missed):
    history = History()
    history.add(status(50), 100)
    if is_missed:
        history.miss("no daemon", 101)
        history.miss("no daemon", 102)
        assert (history.away, history.status["uptime_s"]) == ("no daemon", 50)
    history.add(status(1), 103)
    assert (history.away, history.status["links"][0]["down_bps"]) == ("", None)
    missed = ["The daemon does not answer."] if is_missed else []
    assert told(history) == ["The daemon started.", *missed, "The daemon started."]


def test_a_daemon_that_was_only_stopped_has_not_restarted():
    history = History()
    history.add(status(50), 100)
    history.miss("no daemon", 103)
    history.add(status(60), 110)
    assert told(history)[-1] == "The daemon answers again."


def test_a_direct_link_that_fails_is_no_dead_line():
    history, shown = History(), []
    states = ["trying", "failed", "trying", "failed", "trying", "direct", "direct", "idle"]
    for second, state in enumerate(states):
        direct = {"link": "van>hub:lte", "listed": False, "state": state, "problem": None}
        now = status(second, state="up" if state == "direct" else "down")
        history.add(now | {"direct": [direct]}, second)
        shown += [link["is_direct"] for link in history.status["links"]]
    assert shown == [True, True]
    assert told(history)[1:] == ["van>hub:lte goes by a relay.", "van>hub:lte goes directly."]
    assert not any(event["is_bad"] for event in history.events)


def test_the_end_of_the_devices_problems_is_told():
    history = History()
    for second, problems in enumerate([["no exit."], ["no exit."], [], []]):
        history.add(status(second) | {"device": {"name": "x"}, "device_problems": problems}, second)
    assert told(history)[1:] == ["IP device: no exit.", "IP device: all is well again."]


def test_each_change_is_told_once():
    history = History()
    changes = [{"state": "waiting"}, {}, {"loss": 0.03}, {"loss": 0.015}, {"receive_loss": 0.2}, {}]
    changes += [{"address": "192.0.2.2:1"}, {"state": "down"}, {"state": "down"}, {}]
    for second, keys in enumerate(changes):
        history.add(status(second, **keys), second)
    assert [text.removeprefix("van>hub:lte ") for text in told(history)[1:]] == [
        "is up.",
        "has begun to lose packets.",
        "has stopped losing packets.",
        "now leads to 192.0.2.2:1.",
        "is down.",
        "is up.",
    ]


def test_a_step_has_the_mean_of_what_was_known():
    series = Series(60, 3)
    for second in range(300):
        series.add([second, 4 if second % 2 else None, *[None] * 6], second)
    rows = series.since(0)
    assert [row[:3] for row in rows] == [[120, 149.5, 4], [180, 209.5, 4], [240, 269.5, 4]]
    assert math.isnan(rows[0][3])
    assert len(series.since(180)) == 2


def test_a_link_stays_within_the_memory_that_the_manual_states():
    history = History()
    tracemalloc.start()
    for minute in range(1700):
        history.add(status(60 * minute, state=("up", "down")[minute % 2]), 60 * minute)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 160_000 + 50_000  # and its hundred events
    assert [len(each.since(0)) for each in history.series["van>hub:lte"].values()] == [600, 1440]


def test_the_links_that_have_been_gone_longest_are_forgotten():
    history = History()
    for second in range(module.MAX_LINKS + 5):
        history.add(status(second, ["lte", f"direct{second}"]), second)
    assert len(history.series) == module.MAX_LINKS
    assert "van>hub:lte" in history.series
    assert "van>hub:direct0" not in history.series
