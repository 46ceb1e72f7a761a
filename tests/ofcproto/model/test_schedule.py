"""Mahimahi traces: reading them, and playing them in the daemon's emulator."""

import random

import pytest

from ofcproto.config.reader import read_scenario
from ofcproto.config.schedules import parse_trace
from ofcproto.config.writer import network_document, trace_files
from ofcproto.egress.emulator import Emulator
from ofcproto.errors import InputError
from ofcproto.wire.trains import Train
from tests.support.documents import line


def traced(raw, **emulate):
    document = line("1G", emulate={"trace": ["t", ""]} | emulate)
    return read_scenario(document, opener={"t": raw}.__getitem__).network


@pytest.mark.parametrize(
    "raw",
    [b"0\n2\n2\n5", b"\r\n0\r\n\r\n 2 \r\n2\r\n5\r\n\r\n", "0\r2\r2.0\r5\r".encode("utf-16")],
)
def test_a_trace_however_it_was_saved(raw):
    assert list(parse_trace(raw)) == [0, 2, 2, 5]


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        (b"", "line 1: the trace is empty"),
        (b"\n \n", "line 1: the trace is empty"),
        (b"5\n\n4\n", "line 3: time goes backwards"),
        (b"0\n0\n\n", "line 2: the last time is the period"),
        (b"1\n1700000000000\n", "line 2: 1700000000000 ms is years"),
        *(
            (b"1\r\n" + bad, "line 2: ")
            for bad in (b"x", b"-2", b"2.5", b"1.000", b"nan", b"2 3", "²".encode(), b"9" * 5000)
        ),
    ],
)
def test_a_wrong_trace_is_refused_with_its_line(raw, words):
    with pytest.raises(InputError) as caught:
        traced(raw)
    assert f"links[0].emulate.trace: t, {words}" in str(caught.value)


def test_a_direction_has_a_trace_or_a_rate():
    with pytest.raises(InputError, match="a trace or a rate"):
        traced(b"1", rate="1M")
    there, back = (link.emulation for link in traced(b"1", rate=["", "1M"]).links.values())
    assert (there.rate.value, back.rate.value, back.trace) == (12e6, 1e6, None)


def test_a_written_network_plays_its_trace_faster():
    network = traced(b"1\n4\n", queue="30 packets")
    copy = read_scenario(network_document(network, 10), opener=trace_files(network).__getitem__)
    slow, fast = (each.links["a>b"].emulation for each in (network, copy.network))
    assert (fast.rate.value, fast.trace.time_of(3)) == (60e6, pytest.approx(0.0008))
    assert fast.queue_s == pytest.approx(slow.queue_s / 10)
    assert copy.network.links["b>a"].emulation.rate is None


def departures_ms(network, arrivals):
    link = network.links["a>b"]
    emulator = Emulator(link.emulation, network.line(link, link.emulation.rate), random.Random(0))
    emulator.rewind(100.0)
    for time_ms, size in arrivals:
        emulator.admit(Train.single(bytes(size)), True, 100 + time_ms / 1e3)
    left = []
    while (due_s := emulator.deadline_s) < float("inf"):
        left += [round((due_s - 100) * 1e3, 3) for _ in emulator.release(due_s)]
    return left


@pytest.mark.parametrize("seed", range(20))
def test_packets_leave_when_a_byte_by_byte_model_says(seed):
    rng = random.Random(seed)
    times_ms = sorted([40, *rng.choices([0, 0, *range(41)], k=rng.randint(0, 30))])
    arrivals = sorted((rng.uniform(0, 300), rng.choice([20, 458, 1458, 4000])) for _ in range(60))
    expected, waiting = [], [[time_ms, size + 42] for time_ms, size in arrivals]
    for chance_ms in (40 * repeat + time_ms for repeat in range(200) for time_ms in times_ms):
        room = 1500
        while room and waiting and waiting[0][0] <= chance_ms:
            taken = min(room, waiting[0][1])
            room, waiting[0][1] = room - taken, waiting[0][1] - taken
            if not waiting[0][1]:
                expected.append(chance_ms)
                del waiting[0]
    raw = "\n".join(map(str, times_ms)).encode()
    assert departures_ms(traced(raw, queue="1h"), arrivals) == expected


def test_the_queue_holds_its_packets_through_an_outage():
    network = traced(b"1000\n" * 100, queue="9.5 packets")
    assert departures_ms(network, [(1 + number, 500) for number in range(50)]) == [1000] * 10
