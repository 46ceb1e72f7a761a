"""The queue in front of an IP flow."""

from collections import Counter

import pytest

from ofcproto.ip.fq_codel import MAX_LIMIT_BYTES, FqCodel
from tests.support.ip_packets import packet


@pytest.fixture
def counters():
    return Counter()


@pytest.fixture
def queue(counters):
    return FqCodel(1400, 1, counters)


def test_inner_flows_get_equal_bytes_and_a_new_one_goes_first(queue):
    for _ in range(100):
        queue.add(1, b"L" * 1400, 0.0)
        for _ in range(7):
            queue.add(2, b"s" * 200, 0.0)
    taken = Counter(b"".join([queue.take(0.0) for _ in range(200)]))
    assert taken[ord("L")] == pytest.approx(taken[ord("s")], abs=1400)
    queue.add(3, b"ping", 0.0)
    assert queue.take(0.0) == b"ping"


@pytest.mark.parametrize(("tos", "counter"), [(0, "codel_dropped"), (2, "codel_marked")])
@pytest.mark.parametrize(("waiting", "signals"), [(4, 0), (50, 24)])
def test_a_standing_queue_is_signalled_ever_faster(queue, counters, tos, counter, waiting, signals):
    """Signal n follows the one before by 100 ms / √(n - 1), so 24 fit in a second."""
    data = packet(tos=tos, payload=bytes(1000))
    for step in range(1000):
        while queue.bytes < waiting * len(data):
            queue.add(1, data, step / 1000)
        queue.take(step / 1000)
    assert counters[counter] == counters.total() == pytest.approx(signals, rel=0.2)


def test_a_flood_of_inner_flows_takes_bounded_memory(queue, counters):
    queue.set_rate(100e9)
    queue.add(-1, b"ping", 0.0)
    for flow in range(30_000):
        queue.add(flow, bytes(1000), 0.0)
        assert queue.bytes <= MAX_LIMIT_BYTES
    assert counters["queue_full"] + len(queue.drain()) == 30_001
    assert queue.take(0.0) is None
