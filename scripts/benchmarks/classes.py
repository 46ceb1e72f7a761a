"""Classes on real daemons. Takes five minutes.

Name some of shares, greed, lending, requests and echo to run only those. greed and echo need
iproute2 and network namespaces.
"""

import json
import math
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from itertools import product, starmap
from pathlib import Path
from statistics import fmean

import tomli_w

from bottleneck import Testbed
from hosts import Hosts, free_port, link
from measuring import percentile, print_table, run_parts

RTT_S = 0.04
SAMPLE_S = 0.05
CLASSES = {"gold": 3, "bulk": 1, "guest": {"weight": 50, "max_rate": "2mbit"}}
# Each flow's node, class and weight.
FLOWS = {
    "gold1": ("a", "gold", 1),
    "gold2": ("c", "gold", 1),
    "guest": ("b", "guest", 1),
    "bulk1": ("a", "bulk", 100),
    "bulk2": ("b", "bulk", 100),
    "bulk3": ("c", "bulk", 300),
}


def source_options(name: str) -> tuple[object, ...]:
    _, traffic_class, weight = FLOWS[name]
    return "--name", name, "--class", traffic_class, "--weight", weight


class SinkLog:
    """The file to which `ofc sink --json` writes."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def samples(self, duration_s: float) -> dict[str, list[float]]:
        """What the sink receives of each flow in each sample from now on, in Mbit/s."""
        seen = self.path.read_text().count("\n")
        time.sleep(duration_s)
        rates: dict[str, list[float]] = {}
        for row in map(json.loads, self.path.read_text().split("\n")[seen:-1]):
            if row["type"] == "interval":
                rates.setdefault(row["flow"], []).append(row["received_bps"] / 1e6)
        return rates

    def means(self, wait_s: float, duration_s: float = 4) -> dict[str, float]:
        time.sleep(wait_s)
        return {name: fmean(each) for name, each in self.samples(duration_s).items()}


class Office(Hosts):
    """a, b and c reach a sink at d over one link of 12 Mbit/s."""

    def __init__(self) -> None:
        super().__init__()
        links = [link("ac", 100e6), link("bc", 100e6), link("cd", 12e6, RTT_S) | {"overhead": 0}]
        self.network(links, classes=CLASSES, sample=SAMPLE_S)
        self.sink = SinkLog(self.folder / "sink")
        with self.sink.path.open("w") as file:
            self.client("d", "sink", "--json", stdout=file, ready="listening")

    def source(self, name: str) -> subprocess.Popen[bytes]:
        return self.client(FLOWS[name][0], "source", "d", *source_options(name), ready="weight")

    def set(self, name: str, *options: object) -> None:
        assert self.client(FLOWS[name][0], "set", name, *options).wait() == 0


def share_rows() -> Iterator[list[str]]:
    def row(title: str, *shares: float) -> list[str]:
        rates = office.sink.means(1)
        pairs = zip(FLOWS, shares, strict=True)
        return [title, *(f"{rates[name] / share - 1:+.1%} of {share:g}" for name, share in pairs)]

    with Office() as office:
        for name in FLOWS:
            office.source(name)
        yield row("At the start", 3.75, 3.75, 2, 0.5, 0.5, 1.5)
        office.set("gold2", "--class", "bulk", "--weight", 500)
        yield row("`ofc set gold2 --class bulk --weight 500`", 7.5, 1.25, 2, 0.25, 0.25, 0.75)
        office.set("gold1", "--max-rate", "2mbit")
        yield row("`ofc set gold1 --max-rate 2mbit`", 2, 4, 2, 0.8, 0.8, 2.4)


def shares() -> None:
    print_table("Each flow's error, against its share in Mbit/s", ["Case", *FLOWS], share_rows())


FLOOD_SERVER = """
import asyncio, ofc
async def discard(reader, _):
    while await reader.read(1 << 16):
        pass
async def main():
    server = await ofc.start_server(discard, 2)
    print("listening", flush=True)
    await server.serve_forever()
asyncio.run(main())
"""
FLOOD_CLIENT = """
import asyncio, ofc
async def main():
    calls = (ofc.open_connection("b", 2, class_="bulk", weight=100) for _ in range(100))
    streams = await asyncio.gather(*calls)
    print("opened", flush=True)
    for _, writer in streams:
        writer.write(bytes(500_000))
    await asyncio.sleep(60)
asyncio.run(main())
"""


def greed_row(title: str, capacity: str) -> list[str]:
    with Testbed() as bed:
        bed.shape(12e6)
        ab = {"between": ["a", "b"], "capacity": capacity, "emulate": {"delay": RTT_S / 2}}
        document = {"nodes": bed.addresses, "links": [ab], "classes": CLASSES, "sample": SAMPLE_S}
        Path(bed.folder, "network.toml").write_text(tomli_w.dumps(document))
        for node in "ab":
            bed.launch(node, "ofcd", "run", "network.toml", "--node", node, ready="is up")
        sink = SinkLog(bed.folder / "sink")
        with sink.path.open("w") as file:
            bed.launch("b", "ofc", "sink", "--json", stdout=file, ready="listening")
        bed.launch("b", sys.executable, "-c", FLOOD_SERVER, ready="listening")
        for name in ("gold1", "guest", "bulk3"):
            bed.launch("a", "ofc", "source", "b", *source_options(name), ready="weight")
        before = sink.means(2)
        if "flows" in title:
            bed.launch("a", sys.executable, "-c", FLOOD_CLIENT, ready="opened")
        else:
            assert bed.launch("a", "ofc", "set", "bulk3", "--weight", 300_000).wait() == 0
        first, later = sink.means(0, 3), sink.means(0, 6)
    changes = (
        rates[name] / before[name] - 1 for name in ("gold1", "guest") for rates in (first, later)
    )
    return [title, capacity, *(f"{change:+.1%}" for change in changes)]


def greed() -> None:
    cases = product(["opens 100 more flows", "raises a weight a thousandfold"], ["12mbit", "auto"])
    spans = [f"{name}, {span}" for name in ("Gold", "Guest") for span in ("first 3 s", "next 6 s")]
    title = "What the other classes lose, through tc tbf at 12 Mbit/s with a 40 ms round trip"
    print_table(title, ["Bulk", "Capacity", *spans], starmap(greed_row, cases))


def tunnel(hosts: Hosts, ends: str, port: int, *options: object) -> tuple[socket.socket, ...]:
    """Both ends of a TCP connection through a forward."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        hosts.client(ends[1], "expose", server.getsockname()[1], "--port", port, ready="exposing")
        local = free_port()
        hosts.client(ends[0], "forward", local, f"{ends[1]}:{port}", *options, ready="forwarding")
        pair = socket.create_connection(("127.0.0.1", local)), server.accept()[0]
    for each in pair:
        each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return pair


def reached_s(rates: list[float], share: float) -> float:
    """The end of the first sample that is within 10% of the share, as is the 0.5 s from it on."""
    for index, rate in enumerate(rates):
        if max(abs(each / share - 1) for each in (rate, fmean(rates[index : index + 10]))) < 0.1:
            return SAMPLE_S * (index + 1)
    return math.inf


def lending_rows() -> Iterator[list[str]]:
    def row(title: str, times_s: list[float]) -> list[str]:
        return [title, f"{max(times_s[::2]):.2f} s", f"{max(times_s[1::2]):.2f} s"]

    with Office() as office:
        office.source("bulk3")
        near, far = tunnel(office, "ad", 2, "--class", "gold")
        times_s = []
        for _ in range(4):
            # Gold falls silent when its last byte leaves, which is half a round trip before this.
            writer = threading.Thread(target=near.sendall, args=[bytes(size := 4_000_000)])
            writer.start()
            taken_s = reached_s(office.sink.samples(1.5)["bulk3"], 3)
            while size:
                size -= len(far.recv(1 << 20))
            times_s += [RTT_S / 2 + reached_s(office.sink.samples(1.5)["bulk3"], 12), taken_s]
            writer.join()
        yield row("A connection through a forward pauses", times_s)
        times_s = []
        for _ in range(4):
            gold = office.source("gold1")
            taken_s = reached_s(office.sink.samples(1.5)["bulk3"], 3)
            gold.terminate()
            times_s += [reached_s(office.sink.samples(1.5)["bulk3"], 12), taken_s]
        yield row("A source ends, and another starts", times_s)


def lending() -> None:
    title = "Until bulk arrives within 10% of its new share; 40 ms round trip, the worst of four"
    print_table(title, ["Gold", "Lent out", "Taken back"], lending_rows())


def round_trips_ms(near: socket.socket, far: socket.socket, size: int, count: int) -> list[float]:
    trips_ms = []
    for _ in range(count):
        start_s = time.monotonic()
        for sender, receiver in ((near, far), (far, near)):
            sender.sendall(bytes(size))
            receiver.recv(size, socket.MSG_WAITALL)
        trips_ms.append((time.monotonic() - start_s) * 1e3)
        time.sleep(0.03)
    return trips_ms


def requests_row(size: int) -> list[str]:
    with Hosts() as hosts:
        hosts.network([link("ab", 10e6, 0.02)])
        near, far = tunnel(hosts, "ab", 2, "--class", "high")
        idle_ms = round_trips_ms(near, far, size, 100)
        hosts.client("b", "receive", "inbox", ready="listening")
        hosts.client("a", "send", hosts.make_file(30_000_000), "b", "--class", "low")
        time.sleep(2)
        start_s, before = time.monotonic(), hosts.inbox_bytes()
        loaded_ms = round_trips_ms(near, far, size, 200)
        bulk_bps = 8 * (hosts.inbox_bytes() - before) / (time.monotonic() - start_s)
    times = (percentile(each, rank) for each in (idle_ms, loaded_ms) for rank in (50, 95))
    return [f"{size} B", *(f"{ms:.1f} ms" for ms in times), f"{bulk_bps / 1e6:.2f} Mbit/s"]


def requests() -> None:
    headers = ["Size", "Idle, median", "Idle, 95th", "Loaded, median", "Loaded, 95th", "The file"]
    title = "Requests and replies in high, beside ofc send in low, on 10 Mbit/s at 20 ms"
    print_table(title, headers, map(requests_row, (200, 1400, 4000, 20_000)))


ECHO_SERVER = """
import socket
with socket.create_server(("", 7000)) as server:
    print("listening", flush=True)
    while peer := server.accept()[0]:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := peer.recv(65536):
            peer.sendall(data)
"""
ECHO_CLIENT = """
import socket, sys, time
with socket.create_connection((sys.argv[1], 7000)) as peer:
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for _ in range(30):
        time.sleep(0.3)
        start = time.monotonic()
        peer.sendall(bytes(20_000))
        peer.recv(20_000, socket.MSG_WAITALL)
        print((time.monotonic() - start) * 1e3)
"""


def echo_rows() -> Iterator[list[str]]:
    with Testbed() as bed:
        bed.shape(10e6)
        bed.run("m", "tc qdisc replace dev ofc0 root tbf rate 10mbit burst 5kb latency 100ms")
        document = {
            "nodes": bed.addresses,
            "links": [{"between": ["a", "b"], "capacity": "10mbit"}],
        }
        Path(bed.folder, "network.toml").write_text(tomli_w.dumps(document))
        for node in "ab":
            bed.launch(node, "ofcd", "run", "network.toml", "--node", node, ready="is up")
        bed.launch("b", sys.executable, "-c", ECHO_SERVER, ready="listening")
        bed.launch("b", "ofc", "expose", 7000, ready="exposing")
        bed.launch("a", "ofc", "forward", 7000, "b", ready="forwarding")
        medians_ms = []
        for title, host in (("Plain TCP", bed.addresses["b"]), ("Through a forward", "127.0.0.1")):
            client = bed.launch(
                "a", sys.executable, "-c", ECHO_CLIENT, host, stdout=subprocess.PIPE
            )
            times_ms = [float(word) for word in client.communicate(timeout=60)[0].split()]
            medians_ms.append(percentile(times_ms, 50))
            ratio = f"{medians_ms[-1] / medians_ms[0]:.2f}"
            yield [title, f"{medians_ms[-1]:.1f} ms", f"{percentile(times_ms, 95):.1f} ms", ratio]


def echo() -> None:
    title = "A 20 kB echo after 300 ms of silence, through tc tbf at 10 Mbit/s each way"
    print_table(title, ["Path", "Median", "95th percentile", "Over TCP's median"], echo_rows())


if __name__ == "__main__":
    run_parts(shares, greed, lending, requests, echo)
