"""Quotas: how they are written, when they renew, and what a link carries as one runs out."""

import calendar

import pytest

from ofcproto.config.reader import read_scenario
from ofcproto.errors import InputError
from ofcproto.model.quota import Quota, format_day
from tests.support.lines import Lines

SIZE = 400_000
METERED = {"quota": "400kB/day"}


def quota_of(**keys):
    link = {"between": ["a", "b"], "capacity": "1mbit"} | keys
    network = read_scenario({"nodes": {"a": "", "b": ""}, "links": [link]}).network
    return network.links["b>a"].quota


def test_quotas_as_users_write_them():
    assert quota_of(quota="10GB/month", quota_day=15) == Quota(10**10, "month", 15)
    assert quota_of(quota=" 1.5 GiB per Day ") == Quota(3 * 2**29, "day")


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"quota": "10GB"}, r"links\[0\].quota: .* needs a size and a period"),
        ({"quota": 10**10}, "needs a size and a period"),
        ({"quota": "10GB/week"}, "needs a size and a period"),
        ({"quota": "10Gb/month"}, "bits or bytes"),
        ({"quota": "1GB/month", "quota_day": 32}, "quota_day"),
        ({"quota": "1GB/day", "quota_day": 2}, "quota_day: it needs a quota such as"),
        ({"quota_day": 2}, "quota_day: it needs a quota such as"),
    ],
)
def test_bad_quotas_are_refused_by_name(keys, text):
    with pytest.raises(InputError, match=text):
        quota_of(**keys)


@pytest.mark.parametrize(
    ("day", "today", "period"),
    [
        (15, (2027, 1, 14), ["2026-12-15", "2027-01-15"]),
        (15, (2027, 1, 15), ["2027-01-15", "2027-02-15"]),
        (31, (2027, 3, 1), ["2027-02-28", "2027-03-31"]),
    ],
)
def test_a_month_begins_on_its_day_or_else_on_its_last(day, today, period):
    found = Quota(1, "month", day).period_at(calendar.timegm((*today, 0, 0, 0)))
    assert [*map(format_day, found)] == period


@pytest.mark.slow
@pytest.mark.parametrize("top", [{}, {"key_file": "k"}], ids=str)
def test_the_last_tenth_is_for_high_and_then_only_keep_alives_go(top):
    lines = Lines(METERED, **top)
    net = lines.net
    (
        net.sink("b"),
        net.sink("c"),
        net.source("ab", max_rate_bps=280e3),
        net.source("bc", max_rate_bps=280e3),
    )
    lines.run(8)
    assert 0.9 * SIZE < lines.bytes[0] < 0.95 * SIZE
    assert 'only the class "high"' in lines.row()["problem"]
    (
        net.source("bc", class_="high", max_rate_bps=280e3),
        net.source("ab", class_="high", max_rate_bps=280e3),
    )
    lines.run(10)
    assert SIZE <= lines.bytes[0] < 1.02 * SIZE
    assert lines.run(10)[0] < 400
    for node in "ab":
        row = lines.row(node)
        assert (
            row["quota_used_bytes"] == row["sent_bytes"] + row["received_bytes"] == lines.bytes[0]
        )
        assert (row["state"], row["carrying"]) == ("up", False)
        assert "has spent its quota of 400 kB a day" in net.warnings(node)[-1]


@pytest.mark.slow
def test_a_spent_line_hands_over_to_its_standby_and_takes_back_in_the_next_period():
    lines = Lines(METERED, {"standby": True})
    sink, _ = lines.net.sink("b"), lines.net.source("cb", max_rate_bps=280e3)
    lines.run(12)
    assert (lines.bytes[0] < 0.92 * SIZE, lines.net.received_bps(sink, 1)["s"] > 2e5) == (
        True,
        True,
    )
    for node in "ab":
        lines.neighbour(node).peer.usage.set_counts(0, 0)
    lines.run(3)
    used = lines.run(1)
    assert used[1] < 1000 < 30_000 < used[0]


@pytest.mark.slow
def test_a_neighbour_that_knows_of_no_quota_is_turned_away():
    lines = Lines(METERED, {"standby": True})
    lines.neighbour("b").peer.usage.set_quota(None)
    lines.net.sink("a"), lines.net.source("ba", max_rate_bps=280e3)
    lines.run(14)
    assert 0.9 * SIZE < lines.bytes[0] < SIZE


def test_an_end_that_has_lost_its_count_gets_it_back():
    lines = Lines(METERED)
    lines.neighbour("a").peer.usage.period = period = (0, 86_400)
    lines.neighbour("a").peer.usage.set_counts(300_000, 100_000)
    lines.run(12)
    lines.net.start_router("b")
    lines.neighbour("b").peer.usage.period = period
    lines.run(1)
    assert lines.row("b")["quota_used_bytes"] == pytest.approx(SIZE, rel=0.02)
