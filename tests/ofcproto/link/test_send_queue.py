"""The daemon's queue in front of a bounded link."""

from hypothesis import given
from hypothesis import strategies as st

from ofcproto.link.send_queue import SendQueue
from ofcproto.wire.packets import DATA
from ofcproto.wire.trains import Train

SIZE = 20


def train(circuit, count, first=0):
    header = bytes([DATA, 0]) + circuit.to_bytes(4)
    numbers = range(first, first + count)
    return Train(b"".join((header + k.to_bytes(4)).ljust(SIZE, b"~") for k in numbers), SIZE)


def contents(run):
    starts = range(0, len(run.data), SIZE)
    return [(run.circuit, int.from_bytes(run.data[at + 6 : at + 10])) for at in starts]


def test_a_light_flow_does_not_wait_behind_bulk():
    queue = SendQueue()
    for bulk in (1, 2):
        queue.push(train(bulk, 100), 1e9)
    for _ in range(3):
        queue.pop(SIZE)
    queue.push(train(3, 1), 1e9)
    assert [queue.pop(SIZE).circuit for _ in range(3)] == [3, 2, 1]


def test_only_the_longest_queue_loses_packets():
    queue = SendQueue()
    queue.push(train(1, 5), 50 * SIZE)
    queue.push(train(2, 200), 50 * SIZE)
    assert (queue.packets <= 50, queue.packets + queue.dropped) == (True, 205)
    left = []
    while queue.packets:
        left += contents(queue.pop(1e6))
    assert [number for circuit, number in left if circuit == 1] == list(range(5))


def test_a_full_queue_of_many_short_ones_frees_room_for_many_packets_at_once():
    queue = SendQueue()
    for circuit in range(1001):
        queue.push(train(circuit, 1), 1000 * SIZE)
    assert (queue.packets, queue.dropped) == (875, 126)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 9)), max_size=60))
def test_each_flow_leaves_whole_and_in_order(steps):
    queue, pushed, left = SendQueue(), dict.fromkeys((1, 2, 3), 0), []
    for circuit, count in steps:
        if circuit:
            queue.push(train(circuit, count, pushed[circuit]), 1e9)
            pushed[circuit] += count
        elif queue.packets:
            left += contents(queue.pop(count * SIZE))
    while queue.packets:
        left += contents(queue.pop(SIZE))
    assert queue.size == 0
    for circuit, count in pushed.items():
        assert [number for each, number in left if each == circuit] == list(range(count))
