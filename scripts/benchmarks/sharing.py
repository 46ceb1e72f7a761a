"""Who gets what on a scarce link: beside TCP, among classes and weights, and on a host that stalls.

    sharing.py [cubic bbr priority ping weights stalls] [TRACE...]

Needs root, iproute2 and ping. Packets have 1,400 bytes. Without traces, the radios are made up.
repeats.py has the other settings.
"""

import json
import random
import signal
import subprocess
import time
from collections.abc import Iterable
from functools import partial

import device
import shaped
from overlays import INNER, ofc_device
from programs import Download, goodputs_bps
from queues import Queue
from repeats import SECONDS, Figures, Line, Rows, least, lines, lte, main, most, near, side_by_side
from shaped import Shaped

RTT_S = 0.02
SETTLING_S = 5
WAYS = {"uplink": ("ab", "ac"), "downlink": ("ba", "ca")}


def radios() -> dict[str, Line]:
    return lines(**{"LTE-like": partial(lte, 6e6)})


def start_daemons(bed: Shaped, capacity: object = "auto", **line: str) -> None:
    """Node a has a link to each other node, and these keys."""
    links = [{"between": ["a", node], "capacity": capacity} for node in bed.nodes[1:]]
    nodes = bed.addresses | {"a": {"address": bed.address("a"), **line}}
    bed.run_daemons({"nodes": nodes, "links": links, "packet_size": 1400})


def start_flows(bed: Shaped, ways: Iterable[str] = ("ab", "ab")) -> None:
    for ends, weight in zip(ways, (1, 3), strict=True):
        bed.send(ends, weight)


def measure(bed: Shaped) -> shaped.Figures:
    start_s = bed.now + SETTLING_S
    bed.finish(start_s + SECONDS)
    return bed.figures(start_s, start_s + SECONDS)


def _beside(control: str, mbps: float, buffer_ms: float, is_first: bool, seed: int) -> Figures:
    """When TCP is first, the daemons start behind its queue, and have never seen it empty."""
    with Shaped({"ab": Queue(mbps * 1e6, buffer_ms / 1e3)}, RTT_S) as bed:
        steps = [
            lambda: Download(bed, "ab", bed.addresses, control),
            lambda: (start_daemons(bed), start_flows(bed)),
        ]
        bed.begin()
        steps[not is_first]()
        time.sleep(random.Random(seed).uniform(4, 8))
        steps[is_first]()
        figures = measure(bed)
    return {"OFC has": near(figures.ofc, 0.5), "weights": near(figures.ratio, 3, "1:{:.2f}")}


def _cross_traffic(control: str, *links: tuple[float, float]) -> Rows:
    for mbps, buffer_ms in links:
        for order in ("first", "second"):
            title = f"{control.upper()} came {order}: {mbps} Mbit/s, {buffer_ms} ms of buffer"
            yield title, partial(_beside, control, mbps, buffer_ms, order == "first")


def cubic() -> Rows:
    return _cross_traffic("cubic", (5, 60), (5, 300), (12, 120), (25, 60), (25, 300))


def bbr() -> Rows:
    return _cross_traffic("bbr", (5, 300), (12, 120), (25, 60))


def priority() -> Rows:
    def received(queue: Queue, greedy: int) -> int:
        with Shaped({"ab": queue}, 2 * RTT_S) as bed:
            start_daemons(bed)
            bed.begin()
            for _ in range(greedy):
                bed.send("ab", 1, "--class=low", ready="")
            time.sleep(10)
            max_bps = queue.rate_bps / 4
            light = ("--class=high", f"--max-rate={max_bps}", f"--duration={SECONDS}", "--json")
            source = bed.launch("a", "ofc", "source", "b", *light, stdout=subprocess.PIPE)
            return json.loads(source.communicate()[0].splitlines()[-1])["received"]

    def run(line: Line, seed: int) -> Figures:
        beside, alone = side_by_side(*(partial(received, line(seed)[0], k) for k in (8, 0)))
        return {"of what it gets alone": least(beside / alone)}

    for name, line in radios().items():
        yield f"A quarter of {name} in `high`, beside eight flows in `low`", partial(run, line)


def ping() -> Rows:
    def run(capacity: str, _: int) -> Figures:
        links = [{"between": ["a", "b"], "capacity": capacity}]
        classes = {"low": {"match": {"port": 873}}}
        with (
            Shaped({"ab": Queue(16e6)}, 0.002) as bed,
            ofc_device(bed, links=links, classes=classes),
        ):
            bed.begin()
            idle_ms = device.high_ms(device.ping(bed, 2))
            load = [Download(bed, "ab", INNER, "cubic", port) for port in [873] + [0] * 6]
            time.sleep(SETTLING_S)
            pinger, [rate_bps] = device.ping(bed, SECONDS), goodputs_bps(SECONDS, load)
            over_ms = device.high_ms(pinger) - idle_ms
        return {"p95 over idle": most(over_ms, "{:.1f} ms"), "goodput": least(rate_bps / 16e6)}

    for capacity in ("16mbit", "auto"):
        title = f"Ping beside six connections of its class and one of another, `{capacity}`"
        yield title, partial(run, capacity)


def weights() -> Rows:
    def run(way: str, line: Line | None, seed: int) -> Figures:
        queue = line(seed)[0] if line else Queue(10e6)
        with Shaped(dict.fromkeys(WAYS[way], queue), RTT_S) as bed:
            start_daemons(bed, **{way: "auto"})
            bed.begin()
            start_flows(bed, WAYS[way])
            time.sleep(random.Random(seed).uniform(2, 4))
            if not line:
                Download(bed, WAYS[way][0], bed.addresses, "cubic")
            figures = measure(bed)
        share = least(figures.ofc) if line else near(figures.ofc, 0.5)
        return {"weights": near(figures.ratio, 3, "1:{:.2f}"), "OFC has": share}

    for way in WAYS:
        for name, line in radios().items():
            yield f"A shared {way} on {name}", partial(run, way, line)
        yield f"A shared {way} of 10 Mbit/s beside CUBIC", partial(run, way, None)


def stalls() -> Rows:
    def run(capacity: str, seed: int) -> Figures:
        with Shaped({"ab": Queue(8e6)}, RTT_S) as bed:
            start_daemons(bed, capacity)
            bed.begin()
            start_flows(bed)
            rng, start_s = random.Random(seed), bed.now + SETTLING_S
            while bed.now < start_s + SECONDS:
                for number, factor in ((signal.SIGSTOP, 1), (signal.SIGCONT, 2)):
                    for process in (*bed.daemons.values(), *bed.clients):
                        process.send_signal(number)
                    time.sleep(factor * rng.uniform(0.002, 0.018))
            bed.finish(start_s + SECONDS)
        figures = bed.figures(start_s, start_s + SECONDS)
        used = least(figures.used + figures.control)
        return {"used": used, "weights": near(figures.ratio, 3, "1:{:.2f}")}

    for capacity in ("8mbit", "auto"):
        yield f"All processes stop a third of the time, `{capacity}`", partial(run, capacity)


if __name__ == "__main__":
    main("Shares of a scarce link", cubic, bbr, priority, ping, weights, stalls)
