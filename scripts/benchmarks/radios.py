"""A call beside downloads through the IP device, on radios and on bonded lines. Needs root.

    radios.py [single both dsl bonded redundant cut faulty fetch hosts overhead] [TRACE...]

The daemons are keyed, with "auto" links and `packet_size = 1400`. A line has a round trip of 40 ms
and 500 ms of buffer. The load is two downloads, with CUBIC or with what TCP= names, and a call in
`high` each way. Goodput is against the bare line's, which is measured at the same time. A call's
packet is late if it is lost or takes over 150 ms. Without traces, the radios are made up.
repeats.py has the other settings.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from statistics import fmean
from typing import Any, NamedTuple

from overlays import INNER, ofc_device
from programs import CONTROL, Addresses, Call, Download, fetch_s, goodputs_bps
from queues import Impaired, Queue
from repeats import (
    BUFFER_S,
    SECONDS,
    Figures,
    Line,
    Rows,
    least,
    lines,
    lte,
    main,
    most,
    side_by_side,
    starlink,
)
from shaped import Shaped

RTT_S = 0.04
LAN = "192.168.2"
Pair = tuple[Queue, Queue]


class Result(NamedTuple):
    down_bps: float
    up_bps: float
    late_down: float
    late_up: float


def steady(down_bps: float, up_bps: float) -> Pair:
    return Queue(down_bps, BUFFER_S), Queue(up_bps, BUFFER_S)


@contextmanager
def network(*pairs: Pair, is_bare: bool = False, **high: Any) -> Iterator[tuple[Shaped, Addresses]]:
    """Down is from a to b. `high` has more keys for that class."""
    queues = dict(zip(("ab", "ba", "ab1", "ba1"), sum(pairs, ()), strict=False))
    with Shaped(queues, RTT_S) as bed:
        if is_bare:
            bed.begin()
            yield bed, bed.addresses
            return
        links = [
            {"between": ["a", "b"], "name": f"line{line}", "capacity": "auto"}
            | {"addresses": [bed.address(node, line) for node in "ab"]}
            for line in range(len(pairs))
        ]
        nodes = {node: {"address": bed.addresses[node], "ip": INNER[node]} for node in "ab"}
        nodes["b"]["subnets"] = [f"{LAN}.0/24"]
        classes = {"high": {"match": {"dscp": "ef"}} | high}
        with ofc_device(bed, nodes=nodes, links=links, classes=classes):
            bed.begin()
            yield bed, INNER


def play(*pairs: Pair, downloads: int = 2, uploads: int = 0, **options: Any) -> Result:
    with network(*pairs, **options) as (bed, addresses):
        calls = [Call(bed, ends, addresses) for ends in ("ab", "ba")]
        down = [Download(bed, "ab", addresses) for _ in range(downloads)]
        up = [Download(bed, "ba", addresses) for _ in range(uploads)]
        return Result(*goodputs_bps(SECONDS, down, up), *(each.late() for each in calls))


def lateness(result: Result) -> Figures:
    return {"late down": most(result.late_down), "late up": most(result.late_up)}


@cache
def against_bare(line: Line, uploads: int, seed: int) -> Figures:
    run = partial(play, line(seed), uploads=uploads)
    ofc, bare, idle = side_by_side(
        run, partial(run, is_bare=True), partial(run, is_bare=True, downloads=0, uploads=0)
    )
    figures = {"goodput down": least(ofc.down_bps / bare.down_bps)}
    if uploads:
        figures["up"] = least(ofc.up_bps / bare.up_bps)
    others = {"bare: late down": most(bare.late_down), "idle": most(idle.late_down)}
    return figures | lateness(ofc) | others


def _each_line(title: str, uploads: int) -> Rows:
    chosen = lines(**{"LTE-like": partial(lte, 6e6), "Starlink-like": starlink})

    def mean(seed: int) -> Figures:
        runs = [against_bare(line, uploads, seed) for line in chosen.values()]
        return {
            name: figure._replace(
                value=fmean(run[name].value for run in runs),
                badness=fmean(run[name].badness for run in runs),
            )
            for name, figure in runs[0].items()
        }

    for name, line in chosen.items():
        yield f"{name}{title}", partial(against_bare, line, uploads)
    if len(chosen) > 1:
        yield f"Their mean{title}", mean


def single() -> Rows:
    return _each_line("", 0)


def both() -> Rows:
    return _each_line(", with an upload", 1)


def dsl() -> Rows:
    line = lambda _: steady(16e6, 1e6)  # noqa: E731
    yield "DSL of 16 and 1 Mbit/s, with an upload", partial(against_bare, line, 1)


def _two_radios(title: str, **high: Any) -> Rows:
    """The first two traces. One alone is bonded with itself at another offset."""
    chosen = list(lines(slow=partial(lte, 5e6), fast=partial(lte, 8.5e6)).values())

    def run(seed: int) -> Figures:
        pairs = chosen[0](seed), chosen[1](seed) if chosen[1:] else chosen[0](seed + 4)
        ofc, *bare = side_by_side(
            partial(play, *pairs, **high), *(partial(play, each, is_bare=True) for each in pairs)
        )
        capacity_bps = sum(down.capacity_bits(0, SECONDS) for down, _ in pairs) / SECONDS
        return {
            "goodput, of the capacity": least(ofc.down_bps / capacity_bps),
            "of the bare lines' sum": least(ofc.down_bps / sum(each.down_bps for each in bare)),
            "of the better": least(ofc.down_bps / max(each.down_bps for each in bare)),
        } | lateness(ofc)

    yield title, run


def bonded() -> Rows:
    return _two_radios("Two bonded radios")


def redundant() -> Rows:
    return _two_radios("Two bonded radios, and a redundant call", redundant=True)


def _impaired(rate_bps: float, loss: Callable[[float], float], seed: int) -> Pair:
    down, up = (Impaired(rate_bps, BUFFER_S, loss=loss, seed=2 * seed + k) for k in (0, 1))
    return down, up


def cut() -> Rows:
    def run(order: int, seed: int) -> Figures:
        dying = _impaired(5e6, lambda time_s: float(time_s > SECONDS / 2 + seed / 7 % 1), seed)
        result = play(*[dying, steady(5e6, 5e6)][::order], redundant=True)
        return {name: most(each.value, "{:.2%}") for name, each in lateness(result).items()}

    yield "A redundant call on two steady lines, and the first is cut", partial(run, 1)
    yield "The second is cut", partial(run, -1)


def faulty() -> Rows:
    def run(loss: Callable[[float], float], seed: int) -> Figures:
        good = steady(8e6, 8e6)
        pair, alone = side_by_side(
            partial(play, good, _impaired(8e6, loss, seed)), partial(play, good)
        )
        share = least(pair.down_bps / alone.down_bps)
        return {"goodput, of the other alone": share} | lateness(pair)

    yield "One of two lines of 8 Mbit/s loses 5%", partial(run, lambda _: 0.05)
    yield "It loses 15%", partial(run, lambda _: 0.15)
    yield "It is down for 1 s in every 3", partial(run, lambda time_s: float(time_s % 3 > 2))


def fetch() -> Rows:
    sizes = {"2 kB": 2000, "200 kB": 200_000, "2 MB": 2_000_000}

    def times_s(is_bare: bool) -> Iterator[float]:
        with network(steady(40e6, 40e6), is_bare=is_bare) as (bed, addresses):
            fetch_s(bed, addresses, 2_000_000)
            for size in sizes.values():
                time.sleep(13)
                yield fetch_s(bed, addresses, size)

    def run(_: int) -> Figures:
        ofc, bare = side_by_side(lambda: list(times_s(False)), lambda: list(times_s(True)))
        return {name: most(a / b, "{:.2f}") for name, a, b in zip(sizes, ofc, bare, strict=True)}

    yield "A fetch after 13 s of silence on 40 Mbit/s, in times the bare line's", run


def hosts() -> Rows:
    def ratio(ends: str) -> float:
        with network(steady(10e6, 10e6)) as (bed, addresses):
            groups = []
            for count in (8, 1):
                host = f"{LAN}.{count}"
                assert bed.launch("b", "ip", "address", "add", host, "dev", "lo").wait() == 0
                groups.append([Download(bed, ends, addresses | {"b": host}) for _ in range(count)])
            time.sleep(3)
            many_bps, one_bps = goodputs_bps(SECONDS, *groups)
            return many_bps / one_bps

    def run(_: int) -> Figures:
        ratios = side_by_side(partial(ratio, "ab"), partial(ratio, "ba"))
        return {way: most(k, "{:.2f}:1") for way, k in zip(("down", "up"), ratios, strict=True)}

    yield "One host with eight connections, against one with one", run


def overhead() -> Rows:
    def line_kb(*ways: str) -> float:
        with network(steady(10e6, 10e6)) as (bed, addresses):
            calls = [Call(bed, ends, addresses) for ends in ways]
            time.sleep(2)
            size, count = bed.sent_bytes, sum(len(each.sent_s) for each in calls)
            time.sleep(SECONDS)
            count = sum(len(each.sent_s) for each in calls) - count
            return 80 * (bed.sent_bytes - size) / (200 * count)

    def run(_: int) -> Figures:
        one, two = side_by_side(partial(line_kb, "ab"), partial(line_kb, "ab", "ba"))
        return {"one way": most(one, "{:.0f} kB"), "both ways": most(two, "{:.0f} kB")}

    yield "On the line, with IP headers, for 80 kB of a call's packets", run


if __name__ == "__main__":
    cases = (single, both, dsl, bonded, redundant, cut, faulty, fetch, hosts, overhead)
    main(f"Through the IP device, with {CONTROL.upper()}", *cases)
