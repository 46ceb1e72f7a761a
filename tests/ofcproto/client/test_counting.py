"""The pacer, the sequence tracker and the emulator."""

import itertools
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.client.sequence_tracker import SequenceTracker
from ofcproto.egress import emulator
from ofcproto.flow.pacer import Pacer
from ofcproto.model.network import Emulation, LineRate
from ofcproto.units import Rate
from ofcproto.wire import trains


def paced(rate_pps, duration_s, stalls=()):
    """The (time, count) of each burst, with timers that are up to 1.2 ms late."""
    rng, pacer, now, bursts = random.Random(1), Pacer(0.2, 0.0), 0.0, []
    pacer.set_rate(rate_pps, now)
    stalls = list(stalls)
    while (now := max(now, pacer.deadline_s) + rng.uniform(0, 0.0012)) < duration_s:
        if stalls and now >= stalls[0][0]:
            now += stalls.pop(0)[1]
        bursts.append((now, pacer.take(now)))
    return pacer, bursts


@pytest.mark.parametrize("rate_pps", [2, 400, 7500, 500_000])
def test_the_pacer_keeps_its_rate_in_small_bursts(rate_pps):
    _, bursts = paced(rate_pps, 5)
    assert sum(count for _, count in bursts) == pytest.approx(5 * rate_pps, rel=0.001, abs=1)
    assert all(1 <= count <= 2 + rate_pps * 0.0025 for _, count in bursts)


def test_short_stalls_are_made_up():
    pacer, bursts = paced(4000, 5, [(time_s, 0.02) for time_s in (1, 2, 3)])
    assert sum(count for _, count in bursts) == pytest.approx(20_000, abs=10)
    assert pacer.forfeited == 0


def shaped(**emulation):
    rate = emulation.get("rate")
    return emulator.Emulator(
        Emulation(**emulation), rate and LineRate(rate, 500, 42), random.Random(1)
    )


def packets(first, count):
    return trains.repeat(trains.data_packet(1, 0, bytes(489)), first, count)


def test_30_mbit_passes_a_shallow_40_mbit_queue_even_after_a_suspension():
    link = shaped(rate=Rate(40e6), queue_s=0.003)
    pacer, bursts = paced(7500, 4, [(1, 1.0)])
    for now, count in bursts:
        link.admit(packets(0, count), True, now)
    assert link.dropped == 0
    assert pacer.forfeited == pytest.approx(0.8 * 7500, rel=0.01)


def drain(link):
    arrivals = []
    while (now := link.deadline_s) < float("inf"):
        for train in link.release(now):
            arrivals += [(now, n) for a, k in trains.sequences(train) for n in range(a, a + k)]
    return arrivals


def test_an_emulated_rate_has_a_finite_queue():
    link = shaped(rate=Rate(100, in_packets=True), queue_s=0.095, delay_s=0.5)
    link.admit(packets(0, 30), True, 0.0)
    assert link.queue_s(0.0) == pytest.approx(0.1)
    assert drain(link) == [(pytest.approx(0.51 + n / 100), n) for n in range(10)]
    assert link.dropped == 20


def test_emulated_loss_and_jitter():
    link = shaped(loss=0.2, delay_s=0.01, jitter_s=0.004)
    for train in range(100):
        link.admit(packets(50 * train, 50), True, 0.0)
    times, numbers = zip(*drain(link), strict=True)
    assert link.dropped == pytest.approx(1000, rel=0.1)
    assert len(set(numbers)) == len(numbers) == 5000 - link.dropped
    assert (min(times), max(times)) == pytest.approx((0.006, 0.014), abs=1e-4)
    assert any(a > b for a, b in itertools.pairwise(numbers))


def test_a_long_delay_holds_a_bounded_number_of_bytes(monkeypatch):
    monkeypatch.setattr(emulator, "MAX_HELD_BYTES", 100_000)
    link = shaped(delay_s=60)
    for _ in range(100):
        link.admit(packets(0, 10), True, 0.0)
    assert 900 > link.dropped >= 800


@given(
    st.sampled_from([0, 2**32 - 20]),
    st.lists(st.tuples(st.integers(-9, 80), st.integers(1, 8)), max_size=40),
)
def test_the_ledger_counts_like_a_set(first, stretches):
    tracker, seen, total = SequenceTracker(first), set(), 0
    for start, count in stretches:
        new = {n for n in range(start, start + count) if n >= 0} - seen
        assert tracker.add((first + start) % 2**32, count, 0.0) == len(new)
        seen |= new
        total += count
    tracker.expect((first + 100) % 2**32, 0.0)
    assert (tracker.received, tracker.duplicates) == (len(seen), total - len(seen))
    assert (tracker.lost(0.1), tracker.lost(1.0)) == (0, 100 - len(seen))
