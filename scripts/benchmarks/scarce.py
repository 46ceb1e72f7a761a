"""OFC, CUBIC and BBR on scarce links: shared lines, radios, loss, cross traffic and stalls.

Name the cases to run, or none for all but `traces` and `released`, which take 12 minutes:

    scarce.py [shared found separate steady lossy fade square cross_traffic stalls bonded]
    scarce.py traces [ofc] [cubic] [bbr] FILE...    the first minute of mahimahi traces
    scarce.py released CHECKOUT                     a neighbour that runs another version

Needs root, iproute2 and iperf3. shaped.py says how the figures are taken.
"""

import itertools
import random
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from measuring import print_table
from queues import SLOT_BYTES, Queue, radio, slots
from shaped import Figures, Shaped

HEADERS = ["Case", "Used", "Of that, by data", "Queue, 95th percentile", "Loss", "Weights 1:3"]
SENDERS = ("ofc", "cubic", "bbr")
TRACE_S = 60
# Fourteen packets of 1,458 bytes.
SMALL_BUFFER_BITS = 14 * 1458 * 8

Rows = Iterator[list[str]]


def row(title: str, figures: Figures) -> list[str]:
    return [
        title,
        f"{figures.used + figures.control:.1%}",
        f"{figures.used:.1%}",
        f"{figures.high_s * 1e3:.{figures.high_s < 0.02:d}f} ms",
        f"{figures.loss:.1%}",
        f"1:{figures.ratio:.2f}" if figures.ratio else "",
    ]


def one_link(capacity: object = "auto") -> dict[str, Any]:
    return {"links": [{"between": ["a", "b"], "capacity": capacity}]}


def load(bed: Shaped, sender: str = "ofc", **envs: dict[str, str]) -> None:
    """Start flows of weights 1 and 3, or a TCP connection."""
    if sender == "ofc":
        bed.run_daemons(one_link(), **envs)
        bed.begin()
        bed.send("ab", 1, ready="")
        bed.send("ab", 3)
    else:
        bed.begin()
        bed.tcp(sender)


def play(
    title: str, queue: Queue, rtt_s: float, end_s: float, sender: str = "ofc", loss: float = 0.0
) -> Rows:
    """One row, from when the flows have started."""
    with Shaped({"ab": queue}, rtt_s, loss) as bed:
        load(bed, sender)
        start_s = bed.now
        bed.finish(end_s)
    yield row(f"{title}, {sender.upper()}", bed.figures(start_s, end_s))


def repeated(times_s: list[float], buffer_s: float) -> Queue:
    period_s = times_s[-1]
    rounds = range(int(2 * TRACE_S / period_s) + 2)
    mean_bps = 8 * SLOT_BYTES * len(times_s) / period_s
    return Queue(mean_bps, buffer_s, [k * period_s + each for k in rounds for each in times_s])


def office(queues: dict[str, Queue], start_s: float, **line: str) -> tuple[Shaped, float, float]:
    """Flows of weights 1 and 3 between an office a and two branches."""
    with Shaped(queues, 0.02) as bed:
        links = [{"between": ["a", branch], "capacity": "auto"} for branch in "bc"]
        nodes = bed.addresses | {"a": {"address": bed.address("a"), **line}}
        bed.run_daemons({"nodes": nodes, "links": links})
        bed.begin()
        for ends, weight in zip(queues, (1, 3), strict=True):
            bed.send(ends, weight)
        start_s += bed.now
        bed.finish(start_s + 10)
    return bed, start_s, start_s + 10


def _lines(title: str, rate: str | None, start_s: float) -> Rows:
    for key, ways in (("uplink", ("ab", "ac")), ("downlink", ("ba", "ca"))):
        line = {key: rate} if rate else {}
        bed, *span = office(dict.fromkeys(ways, Queue(8e6)), start_s, **line)
        yield row(f"One {key} of 8 Mbit/s, {title}", bed.figures(*span))


def shared() -> Rows:
    yield from _lines("declared", "8mbit", 3)


def found() -> Rows:
    yield from _lines("not declared, from 8 s", None, 8)


def separate() -> Rows:
    queues = {"ab": Queue(7e6), "ac": Queue(2e6)}
    bed, *span = office(queues, 8)
    for queue in queues.values():
        title = f"The branch at {queue.rate_bps / 1e6:.0f} Mbit/s, of two with separate bottlenecks"
        yield row(title, bed.figures(*span, queue))


def steady() -> Rows:
    """Use is from 3 s or 20 round trips on, and loss is over the first 30 s."""
    for rate_bps, rtt_s, buffer_s in (
        (1e5, 0.1, 2),
        (5e5, 0.056, 0),
        (1e7, 0.6, 0),
        (3e7, 0.01, 0),
    ):
        with Shaped(
            {"ab": Queue(rate_bps, buffer_s or SMALL_BUFFER_BITS / rate_bps)}, rtt_s
        ) as bed:
            load(bed)
            start_s = bed.now
            bed.finish(start_s + 30)
        figures = bed.figures(start_s + max(3, 20 * rtt_s), start_s + 30)
        figures.loss = bed.figures(0, start_s + 30).loss
        buffer = f"{buffer_s} s" if buffer_s else "14 packets"
        yield row(f"{rate_bps / 1e6:g} Mbit/s, {rtt_s * 1e3:.0f} ms, {buffer} of buffer", figures)


def lossy() -> Rows:
    queue = Queue(570e3, SMALL_BUFFER_BITS / 570e3)
    yield from play("570 kbit/s with 4.8% random loss", queue, 0.056, 30, loss=0.048)


def fade() -> Rows:
    times_s = slots([(5e5, 10), (3e4, 20), (5e5, 60)], seed=1)
    with Shaped({"ab": Queue(5e5, 0.5, times_s)}, 0.04) as bed:
        load(bed)
        bed.finish(40)
    steps_s = (step / 10 for step in range(95))
    back_s = next((s + 0.5 for s in steps_s if bed.figures(30 + s, 30.5 + s).used > 0.5), 10)
    yield row(f"The 10 s after a fade: half the rate within {back_s:.1f} s", bed.figures(30, 40))


def square() -> Rows:
    for sender in SENDERS:
        queue = repeated(slots([(2e6, 2), (18e6, 2)]), 0.1)
        yield from play("2 and 18 Mbit/s in turn", queue, 0.02, 21, sender)


def cross_traffic() -> Rows:
    for control, is_first in (("cubic", True), ("cubic", False), ("bbr", False)):
        with Shaped({"ab": Queue(10e6)}, 0.02) as bed:
            bed.run_daemons(one_link())
            bed.begin()
            if is_first:
                tcp = bed.tcp(control)
                time.sleep(3)
            bed.send("ab", 1)
            bed.send("ab", 3)
            if not is_first:
                time.sleep(3)
                tcp = bed.tcp(control)
            time.sleep(18)
            tcp.kill()
            end_s = bed.now
            bed.finish(end_s + 8)
        beside, order = bed.figures(end_s - 15, end_s), "first" if is_first else "second"
        yield row(f"Beside {control.upper()}, which came {order}: OFC has {beside.ofc:.0%}", beside)
        yield row("From 5 s after it ends", bed.figures(end_s + 5, end_s + 8))


def stalls() -> Rows:
    rng = random.Random(0)
    for node, capacity in itertools.product("ab", ("auto", "10mbit")):
        with Shaped({"ab": Queue(10e6)}, 0.02) as bed:
            bed.run_daemons(one_link(capacity))
            bed.begin()
            bed.send("ab", 1)
            bed.send("ab", 3)
            while bed.now < 17:
                bed.daemons[node].send_signal(signal.SIGSTOP)
                time.sleep(rng.uniform(0.002, 0.018))
                bed.daemons[node].send_signal(signal.SIGCONT)
                time.sleep(rng.uniform(0.004, 0.036))
            bed.finish(17)
        end = "sending" if node == "a" else "receiving"
        yield row(f"`{capacity}`, the {end} daemon stopped a third of the time", bed.figures(5, 17))


def bonded() -> Rows:
    queues = {"ab": Queue(5e6, 0.5, radio(5e6, 90, 1)), "ab1": Queue(2e6, 0.5, radio(2e6, 90, 2))}
    with Shaped(queues, 0.04) as bed:
        links = [
            {"between": ["a", "b"], "name": f"radio{line}", "capacity": "auto"}
            | {"addresses": [bed.address(node, line) for node in "ab"]}
            for line in (0, 1)
        ]
        bed.run_daemons({"links": links})
        bed.begin()
        bed.send("ab", 1, "--paths=2")
        start_s = bed.now
        bed.finish(40)
    figures, capacities = (
        bed.figures(start_s, 40),
        [k.capacity_bits(start_s, 40) for k in queues.values()],
    )
    figures.ratio, gain = 0, figures.used * sum(capacities) / max(capacities)
    yield row(f"Two bonded radios: {gain:.2f} times what the better could carry", figures)


def traces(*words: str) -> Rows:
    for file in (Path(word) for word in words if word not in SENDERS):
        times_s = [int(line) / 1e3 for line in file.read_text().split()]
        for sender in [word for word in words if word in SENDERS] or SENDERS:
            yield from play(file.name, repeated(times_s, 0.5), 0.04, TRACE_S, sender)


def released(checkout: str) -> Rows:
    root = Path(checkout).resolve()
    env = {"PYTHONPATH": f"{root}:{root / 'protocol'}"}
    for nodes, title in (("b", "The receiver"), ("a", "The sender"), ("ab", "Both")):
        with Shaped({"ab": Queue(5e6, 0.5, radio(5e6, 90, 1))}, 0.04) as bed:
            load(bed, **dict.fromkeys(nodes, env))
            start_s = bed.now
            bed.finish(30)
        yield row(f"{title} of the other version, on a radio", bed.figures(start_s, 30))


if __name__ == "__main__":
    usual = (shared, found, separate, steady, lossy, fade, square, cross_traffic, stalls, bonded)
    cases, words = {case.__name__: case for case in usual}, sys.argv[1:]
    if words[:1] in (["traces"], ["released"]):
        rows = (traces if words[0] == "traces" else released)(*words[1:])
    else:
        rows = (each for name in words or cases for each in cases[name]())
    print_table("Behind a shaper", HEADERS, rows)
